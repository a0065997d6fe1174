"""Process-wide caches that are bounded, thread-safe and empty after a fork."""

from __future__ import annotations

import ctypes
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

from crab_xarray.model.limits import option

T = TypeVar("T")
CacheKey = tuple[Hashable, ...]
_ALL: list[Cache] = []


class Cache:
    """A least-recently-used cache. Each key starts with the key of its file, or the name of its decoder.

    The newest item stays whatever its weight, so one oversized page is not decoded again for each chunk.
    Items free their resources when the last user lets go, which makes eviction safe during a read.
    """

    def __init__(self, capacity: Callable[[], float]) -> None:
        self.capacity = capacity
        self._reset()
        _ALL.append(self)

    def _reset(self) -> None:
        self._items: OrderedDict[CacheKey, tuple[Any, int]] = OrderedDict()
        self._making: dict[CacheKey, threading.Lock] = {}
        self._lock = threading.RLock()
        self._weight = 0

    def peek(self, key: CacheKey) -> Any:
        """Give the item, or None."""
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def get(self, key: CacheKey, make: Callable[[], T], weigh: Callable[[T], int] = lambda _: 1) -> T:
        """Give the item, which is made once however many threads ask."""
        with self._lock:
            if key in self._items:
                return self.peek(key)
            making = self._making.setdefault(key, threading.Lock())
        with making:
            try:
                if (item := self.peek(key)) is None:
                    item = make()
                    self.put(key, item, weigh(item))
                return item
            finally:
                with self._lock:
                    self._making.pop(key, None)

    def pop(self, key: CacheKey) -> Any:
        """Remove the item and give it, or None."""
        with self._lock:
            item, weight = self._items.pop(key, (None, 0))
            self._weight -= weight
            return item

    def put(self, key: CacheKey, item: Any, weight: int) -> None:
        evicted = []  # released after the lock is, since that may wait for a process
        with self._lock:
            self._weight += weight - self._items.get(key, (None, 0))[1]
            self._items[key] = (item, weight)
            while len(self._items) > 1 and self._weight > self.capacity():
                evicted.append(self._items.popitem(last=False)[1])
                self._weight -= evicted[-1][1]

    def drop(self, unwanted: Callable[[CacheKey], bool]) -> list[Any]:
        """Remove items and give them."""
        with self._lock:
            dropped = [self._items.pop(key) for key in list(self._items) if unwanted(key)]
            self._weight -= sum(weight for _, weight in dropped)
        return [item for item, _ in dropped]


def forget(files: Collection[Hashable]) -> None:
    """Release all that is held for these files."""
    for cache in _ALL:
        cache.drop(lambda key: key[0] in files)


def _after_fork() -> None:
    for cache in _ALL:
        # Never freed: a decoder would wait for its threads, which only the parent has.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(cache._items))
        cache._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

CONTENT = Cache(lambda: option("cache_bytes"))
FRAMES = Cache(lambda: 2 * option("cache_bytes"))
INDEXES = Cache(lambda: 32 * 2**20)
SPOOLS = Cache(lambda: option("spool_bytes"))

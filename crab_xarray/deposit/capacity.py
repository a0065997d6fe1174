"""The memory that a catalogue takes: refusing from the footers what cannot fit, and returning what is freed."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import pyarrow as pa

from crab_xarray.errors import LimitError

# Less than any row takes at the peak of loading, so that nothing is refused that would have fitted.
ROW_BYTES = 300
_MANY_ROWS = 1_200_000  # below this, what an allocator keeps is too little to matter
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _machine_memory() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_FILES:
        with suppress(OSError, ValueError):  # no limit is spelt "max"
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def memory_limit() -> float:
    """Give the bytes that this process may use: the least of the machine's and any limit set on it."""
    limits = [_machine_memory()]
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    if "distributed" in sys.modules:
        with suppress(ValueError, AttributeError):
            limits.append(sys.modules["distributed"].get_worker().memory_manager.memory_limit or math.inf)
    return min(limit for limit in limits if limit > 0)


def release_memory(rows: int) -> None:
    """After work on this many rows, hand back what is free: Arrow, NumPy and Python share no heap."""
    if rows >= _MANY_ROWS:
        pa.default_memory_pool().release_unused()
        # NumPy uses the C library's heap, and glibc keeps the holes in it until asked.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)


def fits(rows: int) -> bool:
    return rows * ROW_BYTES <= memory_limit()


def check_fit(label: str, rows: int) -> None:
    """Refuse to load this many rows of data and annotation files if they cannot fit."""
    if (needed := rows * ROW_BYTES) > (limit := memory_limit()):
        raise LimitError(
            f"{label}: its catalogue of {rows:,} rows needs over {needed / 1e9:,.1f} GB of memory, and this process "
            f"has {limit / 1e9:,.1f} GB. Work in pieces with dep.partitions(), dep.map_partitions(func) or "
            "dep.table(lazy=True), or select by sample= or collected= first"
        )

"""From what the user passed as a source to the files in it."""

from __future__ import annotations

import glob
import io
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

import fsspec

from crab_xarray.errors import MissingFileError, naming
from crab_xarray.storage.files import File, LocalFile, ObjectFile
from crab_xarray.storage.remote import Store, public_url

T = TypeVar("T")
StorageOptions = Mapping[str, Any] | None
_BOOKKEEPING = ("_metadata", "_common_metadata", "_temporary", "__MACOSX")


@dataclass(frozen=True)
class Location:
    """A path in a store, or on the local disk when ``store`` is None."""

    store: Store | None
    path: str

    @classmethod
    def of(cls, url: str | os.PathLike[str], options: StorageOptions = None) -> Location:
        url = os.fspath(url)
        if url.startswith(("file://", "local://")):
            url = url.split("://", 1)[1]
            url = url if os.path.exists(url) or not os.path.exists(unquote(url)) else unquote(url)
        if "://" not in url:
            return cls(None, os.path.abspath(os.path.expanduser(url)))
        with naming(public_url(url)):
            fs, path = fsspec.core.url_to_fs(url, **(options or {}))
        return cls(Store(fs), path)

    @property
    def fs(self) -> Any:
        return self.store.fs if self.store else fsspec.filesystem("file")

    @property
    def label(self) -> str:
        return public_url(self.fs.unstrip_protocol(self.path)) if self.store else self.path

    @property
    def is_http(self) -> bool:
        return self.store is not None and "http" in self.store.protocols

    @property
    def _paths(self) -> Any:
        return posixpath if self.store else os.path

    @property
    def parent(self) -> Location:
        return Location(self.store, self._paths.dirname(self.label if self.is_http else self.path))

    @property
    def name(self) -> str:
        return self._paths.basename(self.label.rstrip("/"))

    def __truediv__(self, name: str) -> Location:
        return Location(self.store, self._paths.join(self.path, name))

    def holds(self, other: Location) -> bool:
        """Tell whether a path is inside this folder, once ``..`` and symbolic links are resolved."""
        resolve = posixpath.normpath if self.store else os.path.realpath
        root = resolve(self.path).rstrip(self._paths.sep) + self._paths.sep
        return (resolve(other.path) + self._paths.sep).startswith(root)

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return self.fs.exists(self.path) if self.store else os.path.lexists(self.path)

    def is_folder(self) -> bool:
        return self.path.endswith("/") if self.is_http else self.fs.isdir(self.path)

    def file(self, info: Mapping[str, Any] | None = None) -> File:
        with naming(self.label):
            if self.store:
                return self.store.file(self.path, info)
            if not os.path.isfile(self.path):  # opening a pipe or a device could block for ever
                raise MissingFileError("no such file")
            return LocalFile(self.path)

    def read(self) -> bytes:
        file = self.file()
        with naming(self.label):
            return bytes(file.read(0, file.size))

    def walk(self) -> dict[str, Any]:
        """List the files at any depth, with what the listing says of each, leaving out hidden ones."""
        self.fs.invalidate_cache()
        listing = self.fs.find(self.path, detail=True) if self.store else dict.fromkeys(_walk(self.path))
        return {path: listing[path] for path in sorted(listing) if self._shows(path)}

    def _shows(self, path: str) -> bool:
        parts = re.split(r"[/\\]", path[len(self.path) :])
        return bool(parts[-1]) and not any(part.startswith(".") or part in _BOOKKEEPING for part in parts)


def _walk(root: str) -> Iterator[str]:
    def fail(error: OSError) -> None:
        raise error

    seen = set()
    for folder, folders, names in os.walk(root, onerror=fail, followlinks=True):
        seen.add(os.path.realpath(folder))
        folders[:] = [
            name
            for name in sorted(folders)
            if not name.startswith(".") and os.path.realpath(os.path.join(folder, name)) not in seen
        ]
        yield from (os.path.join(folder, name) for name in names)


@dataclass(frozen=True)
class Candidate:
    """A file that may be CRAB."""

    name: str
    open: Callable[[], File]
    explicit: bool  # named by the user, so it must be CRAB
    place: Location | None = None
    root: Location | None = None  # the folder that its relative URIs must stay in


class InOrder(list[Any]):
    """Sources whose files keep this order, rather than that of their paths."""


def _single(place: Location) -> Candidate:
    return Candidate(place.name, place.file, True, place, place.parent)


def _from_object(handle: Any) -> Candidate:
    # Reopening by name lets the dataset outlive the handle and travel to workers.
    if isinstance(getattr(handle, "fs", None), fsspec.AbstractFileSystem) and getattr(handle, "path", None):
        store = Store(handle.fs)
        if not getattr(handle, "compression", None):
            return _single(Location(None if "file" in store.protocols else store, handle.path))
    if isinstance(getattr(handle, "raw", handle), io.FileIO) and isinstance(handle.name, str):
        status = os.fstat(handle.fileno())
        if os.path.exists(handle.name) and os.path.samestat(os.stat(handle.name), status):
            return _single(Location.of(handle.name))
    return Candidate("", partial(ObjectFile, handle), True)


def _listed(root: Location, listing: Mapping[str, Any]) -> Iterator[Candidate]:
    for path, info in listing.items():
        place = Location(root.store, path)
        yield Candidate(place.name, partial(place.file, info), False, place, root)


def _from_place(place: Location) -> Iterator[Candidate]:
    place.fs.invalidate_cache()
    magic = re.search(r"[*]" if place.is_http else r"[*?[]", place.label)
    if place.is_folder():
        yield from _listed(place, place.walk())
    elif not magic or (not place.is_http and place.exists()):
        yield _single(place)
    else:
        # Folders that exist as spelled are not patterns, brackets or no.
        root = place.parent
        while glob.has_magic(root.path) and not root.is_folder():
            root = root.parent
        if place.store:
            matches = place.fs.glob(place.path, detail=True)
        else:
            pattern = glob.escape(root.path) + place.path[len(root.path) :]
            matches = dict.fromkeys(glob.glob(pattern, recursive=True))
        if not matches:
            raise MissingFileError("no such file, and nothing matches it as a pattern")
        for path, info in matches.items():
            match = Location(place.store, path)
            if info["type"] == "directory" if info else match.is_folder():
                yield from _listed(root, match.walk())
            elif root._shows(path):
                yield from _listed(root, {path: info})


def expand(source: Any, options: StorageOptions) -> Iterator[Candidate]:
    """Give the files in a file, folder, glob, URL, file object, or list of them."""
    if isinstance(source, bytes | bytearray | memoryview):
        yield Candidate("", partial(ObjectFile, io.BytesIO(source)), True)
    elif isinstance(source, Location):
        yield _single(source)
    elif hasattr(source, "read") or isinstance(source, fsspec.core.OpenFile):
        yield _from_object(source)
    elif isinstance(source, str | os.PathLike):
        place = Location.of(source, options)
        with naming(place.label):
            yield from _from_place(place)
    elif isinstance(source, Iterable):
        for item in source:
            yield from expand(item, options)
    else:
        raise TypeError(f"a source is a path, URL, file object or list of them, not {type(source).__name__}")


MANY_ROWS = 20_000  # from here on, work on columns is worth a thread


def concurrently(work: Callable[[Any], T], items: list[Any], threads: bool = True) -> list[T]:
    """Map over items, on threads if that is worth their cost, as when they wait for a network."""
    if len(items) < 2 or not threads:
        return [work(item) for item in items]
    with ThreadPoolExecutor(min(len(items), 16)) as pool:
        return list(pool.map(work, items))

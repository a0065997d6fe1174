"""From what the user passed as a source to the files in it."""

from __future__ import annotations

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

from crab_xarray.errors import ForbiddenError, MissingFileError, naming
from crab_xarray.storage import listing
from crab_xarray.storage.addresses import file_at, parse, store_of
from crab_xarray.storage.files import File, ObjectFile
from crab_xarray.storage.remote import Info, Store
from crab_xarray.storage.web import is_folder_url

T = TypeVar("T")
StorageOptions = Mapping[str, Any] | None


@dataclass(frozen=True)
class Location:
    """A path in a store, or on the local disk when ``store`` is None."""

    store: Store | None
    path: str

    @classmethod
    def of(cls, url: str | os.PathLike[str], options: StorageOptions = None) -> Location:
        return cls(*parse(os.fspath(url), options or {}))

    @property
    def fs(self) -> Any:
        return self.store.fs if self.store else fsspec.filesystem("file")

    @property
    def label(self) -> str:
        return self.store.label(self.path) if self.store else self.path

    @property
    def is_http(self) -> bool:
        return self.store is not None and "http" in self.store.protocols

    @property
    def _paths(self) -> Any:
        return posixpath if self.store else os.path

    @property
    def _bare(self) -> str:
        """The path without any query."""
        return self.path.partition("?")[0] if self.is_http else self.path

    @property
    def parent(self) -> Location:
        return Location(self.store, self._paths.dirname(self._bare))

    @property
    def name(self) -> str:
        return self._paths.basename((self.label if self.is_http else self.path).rstrip("/"))

    def __truediv__(self, name: str) -> Location:
        return Location(self.store, self._paths.join(self.path, name))

    def holds(self, other: Location) -> bool:
        """Tell whether a path is inside this folder, once ``..`` and symbolic links are resolved."""

        def resolve(path: str) -> str:
            if self.store is None:
                return os.path.realpath(path).rstrip(os.sep) + os.sep
            # Under a made-up top, the root of an archive has a name, and ".." shows.
            return posixpath.normpath(f"top/{unquote(path) if self.is_http else path}") + "/"

        return resolve(other._bare).startswith(resolve(self._bare))

    def exists(self) -> bool:
        return self.store.kind(self.path) is not None if self.store else os.path.lexists(self.path)

    def is_folder(self) -> bool:
        if self.is_http:
            return is_folder_url(self.path)
        return self.store.kind(self.path) == "directory" if self.store else os.path.isdir(self.path)

    def file(self, info: Mapping[str, Any] | None = None) -> File:
        return file_at(self.store, self.path, info)

    def read(self) -> bytes:
        file = self.file()
        with naming(self.label):
            return bytes(file.read(0, file.size))

    def children(self) -> dict[str, Info]:
        """List what is directly in this folder, hidden or not. ``type`` is "directory" for a folder."""
        return listing.children(self.store, self.path)

    def walk(self) -> dict[str, Any]:
        """List the files at any depth, with what the listing says of each, leaving out hidden ones."""
        return listing.files(self.store, self.path)

    def remove(self) -> None:
        """Delete this file."""
        if self.store:
            self.store.change(self.path, lambda fs: fs.rm_file(self.path))
        else:
            with naming(self.path):
                os.unlink(self.path)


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
    named = isinstance(getattr(handle, "fs", None), fsspec.AbstractFileSystem) and getattr(
        handle, "path", None
    )
    if named and not getattr(handle, "compression", None):
        return _single(Location(store_of(handle.fs), handle.path))
    if isinstance(getattr(handle, "raw", handle), io.FileIO) and isinstance(handle.name, str):
        status = os.fstat(handle.fileno())
        if os.path.exists(handle.name) and os.path.samestat(os.stat(handle.name), status):
            return _single(Location.of(handle.name))
    return Candidate("", partial(ObjectFile, handle), True)


def _listed(root: Location, files: Mapping[str, Any]) -> Iterator[Candidate]:
    for path, info in files.items():
        place = Location(root.store, path)
        yield Candidate(place.name, partial(place.file, info), False, place, root)


def _is_pattern(place: Location) -> bool:
    """Tell whether a path has wildcards. What exists as it is spelled is no pattern, brackets or no."""
    if place.is_http:
        return "*" in place._bare
    try:
        return bool(re.search(r"[*?[]", place.path)) and not place.exists()
    except ForbiddenError:  # where only a prefix may be listed, S3 does not say what is absent
        return True


def _from_place(place: Location) -> Iterator[Candidate]:
    if _is_pattern(place):
        root = place.parent
        while _is_pattern(root):
            root = root.parent
        pattern = listing.names_below(place.store, root.path, place.path)
        if place.is_http:
            root = Location(root.store, root.path + "/")
        there = root.store is not None or root.is_folder()
        if not there or not (matches := listing.files(root.store, root.path, pattern)):
            raise MissingFileError(f"{place.label}: no such file, and nothing matches it as a pattern")
        yield from _listed(root, matches)
    elif place.is_folder():
        yield from _listed(place, place.walk())
    else:
        yield _single(place)


def expand(source: Any, options: StorageOptions) -> Iterator[Candidate]:
    """Give the files in a file, folder, glob, URL, file object, or list of them."""
    if isinstance(source, bytes | bytearray | memoryview):
        yield Candidate("", partial(ObjectFile, io.BytesIO(source)), True)
    elif isinstance(source, Location):
        yield _single(source)
    elif hasattr(source, "read") or isinstance(source, fsspec.core.OpenFile):
        yield _from_object(source)
    elif isinstance(source, str | os.PathLike):
        yield from _from_place(Location.of(source, options))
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

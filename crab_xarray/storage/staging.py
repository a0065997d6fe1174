"""Writing under hidden names, so that a target appears whole or not at all."""

from __future__ import annotations

import io
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import fsspec

from crab_xarray.errors import ExistsError, StorageError, naming
from crab_xarray.storage.archives import ArchiveStore
from crab_xarray.storage.remote import Store
from crab_xarray.storage.sources import Location


def _hidden(target: Location) -> Location:
    return target.parent / f".{target.name[:80]}.{uuid.uuid4().hex[:12]}.partial"


def _remove(place: Location) -> None:
    with suppress(OSError):
        if not place.is_folder():
            place.remove()
        elif place.store is None:
            place.fs.rm(place.path, recursive=True)
        else:
            # A recursive rm would take a name with brackets for a pattern.
            for path in place.children():
                _remove(Location(place.store, path))
            if not place.store.holds_objects:
                place.store.change(place.path, lambda fs: fs.rmdir(place.path))


def _make_parent(place: Location) -> None:
    folder = place.parent.path
    if place.store is None:
        os.makedirs(folder, exist_ok=True)
    elif not place.store.holds_objects:
        place.store.change(place.path, lambda fs: fs.makedirs(folder, exist_ok=True))


def _await_copy(fs: Any, path: str) -> None:
    """Azure may copy in the background, and fails if the source goes meanwhile."""

    async def status() -> str:
        async with fs.service_client.get_blob_client(*fs.split_path(path)[:2]) as blob:
            return (await blob.get_blob_properties()).copy.status

    while (found := fsspec.asyn.sync(fs.loop, status)) == "pending":
        time.sleep(0.5)
    if found not in (None, "success"):
        raise StorageError(f"the copy to its name ended as {found}")


def _rename(store: Store, source: str, target: str) -> None:
    if not store.holds_objects and type(store.fs).mv is not fsspec.AbstractFileSystem.mv:
        store.change(target, lambda fs: fs.mv(source, target))
        return
    # Unlike the general mv, these two take a name with brackets literally.
    store.ask(target, lambda fs: fs.cp_file(source, target))
    if "abfs" in store.protocols:
        store.ask(target, lambda fs: _await_copy(fs, target))
    Location(store, source).remove()


def _prepare(target: Location) -> None:
    """Make a target's folder, and refuse a store that could not give an upload its name."""
    store = target.store
    if target.is_http or isinstance(store, ArchiveStore):
        raise StorageError(
            f"{target.label}: this store can only be read; write elsewhere and copy the result"
        )
    with naming(target.label):
        _make_parent(target)
    if store is None or store.holds_objects:
        return
    first, second = _hidden(target), _hidden(target)
    try:
        store.change(target.path, lambda fs: fs.pipe_file(first.path, b"\0"))
        try:
            _rename(store, first.path, second.path)
        except StorageError as error:
            raise StorageError(
                f"{target.label}: this store cannot rename a file, so it could be left half written; "
                "write elsewhere and copy the result"
            ) from error
    finally:
        _remove(first)
        _remove(second)


class _Upload(io.RawIOBase):
    """A file being written to a store, whose failures name the target."""

    _handle: Any = None

    def __init__(self, store: Store, path: str, target: str) -> None:
        self._store, self._target, self._written = store, target, 0
        self._handle = store.ask(target, lambda fs: fs.open(path, "wb"))

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._written

    def write(self, data: Any) -> int:
        handle, size = self._handle, memoryview(data).nbytes
        self._store.change(self._target, lambda _: handle.write(data))
        self._written += size
        return size

    def close(self) -> None:
        handle, self._handle = self._handle, None
        super().close()
        if handle is not None:
            self._store.change(self._target, lambda _: handle.close())


def _move(source: Location, target: Location, overwrite: bool) -> None:
    if source.store is not None:
        _rename(source.store, source.path, target.path)
        return
    if not overwrite:
        try:
            os.link(source.path, target.path)  # fails rather than replace a file that has just appeared
            os.unlink(source.path)
            return
        except FileExistsError:
            raise
        except OSError:
            pass  # no hard links on this file system
    os.replace(source.path, target.path)


class Staging:
    """Files that take their names together, when the ``with`` block ends without an error."""

    def __init__(self, overwrite: bool = False) -> None:
        self._overwrite = overwrite
        self._prepared: set[Location] = set()
        self._files: list[tuple[Location, Location, bool]] = []

    def refuse_existing(self, target: Location) -> None:
        if target.is_folder():
            raise ExistsError(f"{target.label}: is a folder; give the path of a file")
        if not self._overwrite and target.exists():
            raise ExistsError(f"{target.label}: exists; pass overwrite=True to replace it")

    def _hide(self, target: Location) -> Location:
        if target.parent not in self._prepared:
            _prepare(target)
            self._prepared.add(target.parent)
        return _hidden(target)

    def reserve(self, target: Location) -> Location:
        """Give the hidden place at which another process is to write a file."""
        self._files.append((hidden := self._hide(target), target, False))
        return hidden

    @contextmanager
    def open(self, target: Location, by_content: bool = False) -> Iterator[Any]:
        """Open a file to write. One named ``by_content`` may replace its twin."""
        if not (by_content or target.is_http):
            self.refuse_existing(target)
        hidden, store = self._hide(target), target.store
        with naming(target.label):
            handle = _Upload(store, hidden.path, target.path) if store else open(hidden.path, "xb")  # noqa: SIM115
        self._files.append((hidden, target, by_content))
        with handle:
            yield handle
            if hidden.store is None:
                handle.flush()
                os.fsync(handle.fileno())

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        try:
            if kind is None:
                for _, target, by_content in self._files:
                    if not by_content:
                        self.refuse_existing(target)
                # Files that others refer to go first.
                for hidden, target, by_content in sorted(self._files, key=lambda file: not file[2]):
                    with naming(target.label):
                        _move(hidden, target, self._overwrite or by_content)
                self._files.clear()
        finally:
            for hidden, _, _ in self._files:
                _remove(hidden)


def _move_all(hidden: Location, target: Location) -> None:
    """Move a folder in a store file by file, and take back what was moved if one fails."""
    moved = []
    try:
        for path in hidden.walk() if hidden.exists() else ():
            moved.append(Location(target.store, target.path + path[len(hidden.path) :]))
            _make_parent(moved[-1])
            _move(Location(hidden.store, path), moved[-1], True)
    except BaseException:
        for place in moved:
            _remove(place)
        raise


@contextmanager
def staged_folder(target: Location) -> Iterator[Location]:
    """Give a hidden folder that becomes ``target``, which must be absent or empty."""
    if not target.is_http and target.exists() and (not target.is_folder() or target.children()):
        raise ExistsError(f"{target.label}: exists; choose a new or empty folder")
    hidden = _hidden(target)
    if target.store is not None:
        _prepare(target)
    try:
        if target.store is None:
            with naming(target.label):
                os.makedirs(hidden.path)
        yield hidden
        with naming(target.label):
            if target.store is not None:
                _move_all(hidden, target)
            elif os.path.isdir(target.path):  # it may be someone's working directory
                for name in os.listdir(hidden.path):
                    os.rename((hidden / name).path, (target / name).path)
            else:
                os.rename(hidden.path, target.path)
    finally:
        _remove(hidden)


def put(place: Location, data: Any) -> None:
    """Write a whole file inside a staged folder."""
    _make_parent(place)
    if place.store is not None:
        place.store.ask(place.path, lambda fs: fs.pipe_file(place.path, bytes(data)))
        return
    with open(place.path, "wb") as handle:
        handle.write(data)

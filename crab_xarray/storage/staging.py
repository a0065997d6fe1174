"""Writing under hidden names, so that a target appears whole or not at all."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from crab_xarray.errors import ExistsError, naming
from crab_xarray.storage.sources import Location


def _hidden(target: Location) -> Location:
    return target.parent / f".{target.name[:80]}.{uuid.uuid4().hex[:12]}.partial"


def _remove(place: Location) -> None:
    with suppress(OSError):
        if place.is_folder():
            place.fs.rm(place.path, recursive=True)
        else:
            place.fs.rm_file(place.path)


def _move(source: Location, target: Location, overwrite: bool) -> None:
    if source.store is not None:
        # Unlike mv, these two take a name with brackets literally.
        source.fs.cp_file(source.path, target.path)
        source.fs.rm_file(source.path)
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
        self._files: list[tuple[Location, Location, bool]] = []

    def refuse_existing(self, target: Location) -> None:
        if target.is_folder():
            raise ExistsError(f"{target.label}: is a folder; give the path of a file")
        if not self._overwrite and target.exists():
            raise ExistsError(f"{target.label}: exists; pass overwrite=True to replace it")

    @contextmanager
    def open(self, target: Location, by_content: bool = False) -> Iterator[Any]:
        """Open a file to write. One named ``by_content`` may replace its twin."""
        if not by_content:
            self.refuse_existing(target)
        hidden = _hidden(target)
        with naming(target.label):
            if target.store is None or not {"s3", "gs"} & set(target.store.protocols):
                target.fs.makedirs(target.parent.path, exist_ok=True)
            handle = hidden.fs.open(hidden.path, "wb") if hidden.store else open(hidden.path, "xb")  # noqa: SIM115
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


@contextmanager
def staged_folder(target: Location) -> Iterator[Location]:
    """Give a hidden folder that becomes ``target``, which must be absent or empty."""
    if target.exists() and (not target.is_folder() or target.fs.ls(target.path)):
        raise ExistsError(f"{target.label}: exists; choose a new or empty folder")
    hidden = _hidden(target)
    try:
        if target.store is None:
            os.makedirs(hidden.path)
        yield hidden
        with naming(target.label):
            if target.store is not None:
                for path in hidden.walk():
                    _move(
                        Location(hidden.store, path),
                        Location(hidden.store, target.path + path[len(hidden.path) :]),
                        True,
                    )
            elif os.path.isdir(target.path):  # it may be someone's working directory
                for name in os.listdir(hidden.path):
                    os.rename((hidden / name).path, (target / name).path)
            else:
                os.rename(hidden.path, target.path)
    finally:
        _remove(hidden)


def put(place: Location, data: Any) -> None:
    """Write a whole file inside a staged folder."""
    if place.store is not None:
        place.fs.pipe_file(place.path, bytes(data))
        return
    os.makedirs(os.path.dirname(place.path), exist_ok=True)
    with open(place.path, "wb") as handle:
        handle.write(data)

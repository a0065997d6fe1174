"""The files of a source: one file, a folder or a zip archive, with archives inside read as folders."""

from __future__ import annotations

import calendar
import fnmatch
import os
import posixpath
import re
import shutil
import tempfile
import unicodedata
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any

from crab_xarray.errors import CrabError, InvalidError, LimitError, MissingFileError, naming, printable
from crab_xarray.model.layout import RAW, SUFFIXES
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location

MAX_NESTING = 3
MAX_MEMBERS = 2_000_000
MAX_READ_BYTES = 2**30
# An archive, with those inside it, may expand to this many bytes and this many times its own size.
FREE_BYTES, MAX_RATIO = 128 * 2**20, 100
FREE_TEXT_BYTES = (
    4 * 2**20
)  # the same for all but media, since parsed text takes far more memory than its file
_KINDS = {"image": "picture", "audio": "sound", "video": "video"}


def media_kind(name: str) -> str | None:
    """Tell by its suffix whether a file is a picture, a sound or a video."""
    return _KINDS.get(SUFFIXES.get(posixpath.splitext(name)[1].lower(), RAW).split("/")[0])


def _fold(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def inner_path(name: str) -> str | None:
    """Tidy a relative path with either kind of slash; None if it leads out of its root."""
    path = posixpath.normpath(name.replace("\\", "/"))
    return None if re.match(r"/|\.\.?(/|$)|[A-Za-z]:/", path) or "\0" in path else path


@dataclass(frozen=True, eq=False)
class SourceFile:
    """One file of `Files`. One that is not in an archive can be pickled.

    Attributes
    ----------
    path : str
        Its path within the source, with forward slashes.
    label : str
        Its name in messages.
    """

    path: str
    label: str
    _place: Location | None = field(default=None, repr=False)
    _member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        """str: The last part of the path."""
        return posixpath.basename(self.path)

    @property
    def stem(self) -> str:
        """str: The name without its last suffix."""
        return posixpath.splitext(self.name)[0]

    @property
    def kind(self) -> str | None:
        """str or None: ``"picture"``, ``"sound"`` or ``"video"``, by its suffix."""
        return media_kind(self.path)

    @property
    def size(self) -> int:
        """int: Its length in bytes."""
        return self._member[1].file_size if self._member else self._outside.file().size

    @property
    def _outside(self) -> Location:
        assert self._place is not None
        return self._place

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open it for reading, in a ``with`` block that names the file in any fault."""
        with naming(self.label):
            if self._member is None:
                with Blob(self._outside.file()).open(2**20) as handle:
                    yield handle
                return
            archive, info = self._member
            # The other methods cannot be expanded a piece at a time.
            if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InvalidError("it is encrypted, or not compressed by deflate; unpack the archive first")
            with naming(self.label, foreign=True):
                member = archive.open(info)
            try:
                with member:
                    yield member
            except zipfile.BadZipFile as error:
                raise InvalidError(f"the archive is damaged: {error}") from None

    def read(self, limit: int | None = None) -> bytes:
        """Read it whole, up to 1 GiB.

        Parameters
        ----------
        limit : int, optional
            Read only this many bytes from its start.

        Returns
        -------
        bytes
        """
        size = self.size if limit is None else min(limit, self.size)
        if size > MAX_READ_BYTES:
            raise LimitError(f"{self.label}: has {size:,} bytes; at most {MAX_READ_BYTES:,} are read at once")
        with naming(self.label):
            if self._member is None:
                return bytes(self._outside.file().read(0, size))
            with self.open() as handle:
                return handle.read(size)

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        """Give a local path for the length of a ``with`` block: the file's own, or a copy's."""
        if self._place is not None and self._place.store is None:
            yield self._place.path
            return
        with tempfile.TemporaryDirectory(prefix="crab-") as folder:
            path = os.path.join(folder, re.sub(r"[^\w.+-]", "_", self.name, flags=re.ASCII)[-200:])
            with self.open() as handle, open(path, "wb") as copy:
                shutil.copyfileobj(handle, copy, 2**20)
            stamp = self._member[1].date_time if self._member else (1970, 1, 1, 0, 0, 0)
            seconds = calendar.timegm(stamp) if 1 <= stamp[1] <= 12 else 0
            os.utime(path, (seconds, seconds))
            yield path


class Files:
    """The files of a source, in order of path. Use it in a ``with`` block.

    Hidden files are passed over. A zip archive in a folder or in another archive is read as a folder of
    that name. Names and links that lead out of the source are left out.

    Parameters
    ----------
    source : str or path
        A file, a folder or a zip archive, as a path or an fsspec URL.
    storage_options : dict, optional
        For fsspec.

    Attributes
    ----------
    label : str
        The source's name in messages.
    lone : SourceFile or None
        The source itself, if it is one file and no archive. The files around it can be reached by `get`
        and `media`.
    skipped : list of str
        What was left out, and why.
    """

    def __init__(
        self, source: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        self._place = place = Location.of(source, storage_options)
        self._stack, self._room, self._text_room, self._members = ExitStack(), 0, 0, 0
        self.label = place.label
        self.skipped: list[str] = []
        self.lone: SourceFile | None = None
        self._is_folder = place.is_folder()
        if not self._is_folder:
            if not place.is_http and not place.exists():
                raise MissingFileError(f"{place.label}: no such file or folder")
            file = SourceFile(place.name, place.label, place)
            if not place.name.lower().endswith(".zip"):
                self.lone = file

    def __enter__(self) -> Files:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _unzip(self, file: SourceFile, prefix: str, depth: int) -> Iterator[SourceFile]:
        if depth > MAX_NESTING:
            raise LimitError(f"{file.label}: archives are nested more than {MAX_NESTING} deep")
        if depth == 1:
            self._room, self._members = FREE_BYTES + MAX_RATIO * file.size, 0
            self._text_room = FREE_TEXT_BYTES + MAX_RATIO * file.size
            place = file._outside
        else:
            place = Location(None, self._stack.enter_context(file.on_disk()))
        with naming(f"{file.label}: cannot be read as a zip archive", foreign=True):
            archive = self._stack.enter_context(zipfile.ZipFile(Blob(place.file()).open(2**16)))
        self._room -= sum(info.file_size for info in archive.infolist())
        self._text_room -= sum(i.file_size for i in archive.infolist() if not media_kind(i.filename))
        self._members += len(archive.infolist())
        if min(self._room, self._text_room) < 0 or self._members > MAX_MEMBERS:
            raise LimitError(
                f"{file.label}: the archive expands to over {MAX_RATIO} times its size, or holds over "
                f"{MAX_MEMBERS:,} files; if you trust it, unpack it and import the folder"
            )
        seen = set()
        for info in archive.infolist():
            path, label = inner_path(info.filename), f"{file.label}/{printable(info.filename, 200)}"
            if info.filename.endswith(("/", "\\")):
                continue
            if path is None or info.external_attr >> 28 == 0o12:
                self.skipped.append(f"{label}, which is a link or leads out of the archive")
            elif path in seen:
                self.skipped.append(f"{label}, which is in the archive twice")
            elif not any(part.startswith(".") or part == "__MACOSX" for part in path.split("/")):
                seen.add(path)
                member = SourceFile(prefix + path, label, None, (archive, info))
                if path.lower().endswith(".zip"):
                    yield from self._unzip(member, member.path + "/", depth + 1)
                else:
                    yield member

    def _walk(self, root: Location) -> Iterator[SourceFile]:
        with naming(root.label):
            paths = [] if root.is_http else root.walk()
        for path in paths:
            place = Location(root.store, path)
            file = SourceFile(path[len(root.path) :].replace(os.sep, "/").lstrip("/"), place.label, place)
            if not root.holds(place):
                self.skipped.append(f"{file.label}, a link that leads out of the folder")
            elif self.lone or not path.lower().endswith(".zip"):
                yield file
            else:
                try:
                    yield from list(self._unzip(file, file.path + "/", 1))
                except CrabError as error:
                    self.skipped.append(str(error))

    @cached_property
    def _all(self) -> dict[str, SourceFile]:
        place = self._place
        if self._is_folder or self.lone:
            found = self._walk(place.parent if self.lone else place)
        else:
            found = self._unzip(SourceFile(place.name, place.label, place), "", 1)
        return {file.path: file for file in sorted(found, key=lambda file: file.path)}

    @cached_property
    def _folded(self) -> dict[str, SourceFile]:
        return {_fold(path): file for path, file in self._all.items()}

    def find(self, *patterns: str) -> list[SourceFile]:
        """List the files whose names match, at any depth. A lone file is given whatever its name.

        Parameters
        ----------
        *patterns : str
            Such as ``"*.txt"``. Letter case does not count.

        Returns
        -------
        list of SourceFile
        """
        if self.lone:
            return [self.lone]
        wanted = re.compile("|".join(map(fnmatch.translate, patterns or ["*"])), re.IGNORECASE)
        return [file for file in self._all.values() if wanted.match(file.name)]

    def get(self, path: str, beside: SourceFile | None = None) -> SourceFile | None:
        """Follow a path that a file gives, with either kind of slash and in any letter case.

        Parameters
        ----------
        path : str
        beside : SourceFile, optional
            Start from this file's folder, not from the top.

        Returns
        -------
        SourceFile or None
            None if it is absent, or outside the source (for a lone file, outside its folder).
        """
        inner = inner_path(posixpath.join(posixpath.dirname(beside.path) if beside else "", path))
        return None if inner is None else self._all.get(inner) or self._folded.get(_fold(inner))

    def media(self, *kinds: str) -> list[SourceFile]:
        """List the media in the source or, for a lone file, in and below its folder.

        Parameters
        ----------
        *kinds : {"picture", "sound", "video"}
            The default is all.

        Returns
        -------
        list of SourceFile
        """
        return [file for file in self._all.values() if file.kind in (kinds or _KINDS.values())]

"""Members of zip and tar archives.

An archive is read through its own `File`, so no position is shared, and a replaced archive is noticed. A
member that is stored plainly is a range of that file. What is compressed is unpacked once a process.
"""

from __future__ import annotations

import hashlib
import posixpath
import struct
import tarfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any

import fsspec
from fsspec.compression import compr

from crab_xarray.errors import CrabError, InvalidError, MissingFileError, naming, quoted
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.cache import INDEXES, SPOOLS
from crab_xarray.storage.files import Buffer, File, Range, Spool
from crab_xarray.storage.remote import Info, Store

KINDS = ("zip", "tar")
_PACKINGS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_MOST_LINKED = 1_000_000  # links to folders of links multiply
_ZIP_HEADER = struct.Struct("<4s22xHH")


def _spooled(label: str, stream: IO[bytes]) -> Spool:
    spool = Spool(label)
    while piece := stream.read(2**20):
        spool.append(piece)
    return spool


class _Unpacked(File):
    """The content of a compressed file."""

    def __init__(self, file: File, packing: str) -> None:
        self._file, self._packing = file, packing
        self.label, self.key = file.label, f"{file.key}|unpacked"
        self.size = self._spool().size

    def _spool(self) -> Spool:
        def unpack() -> Spool:
            if self._packing not in compr:
                raise InvalidError(f"{self.label}: fsspec has no decoder for {self._packing}")
            with naming(self.label, foreign=True):
                return _spooled(self.label, compr[self._packing](Blob(self._file).open(2**20), mode="rb"))

        return SPOOLS.get((self.key,), unpack, lambda spool: spool.size)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        self._file.check()
        return self._spool()._fetch(ranges)


@dataclass
class _Index:
    """An archive's members by path, and its folders' listings. ``content`` is what offsets count in."""

    content: File
    members: dict[str, Info] = field(default_factory=lambda: {"": _folder("")})
    folders: dict[str, dict[str, Info]] = field(default_factory=lambda: {"": {}})

    def add(self, info: Info) -> None:
        name = info["name"]
        if name and (parent := posixpath.dirname(name)) not in self.folders:
            self.add(_folder(parent))
        if name:
            self.members[name] = self.folders[parent][name] = info
        if info["type"] == "directory":
            self.folders.setdefault(name, {})

    def link(self, name: str, target: str) -> None:
        """Give a file, or a folder and all that is in it, a second name."""
        if target not in self.members or f"{name}/".startswith(f"{target}/".lstrip("/")):
            self.add({**_folder(name), "type": "link"})  # it leads nowhere, or round in a circle
            return
        if len(self.members) > _MOST_LINKED:
            raise InvalidError(f"{self.content.label}: its links make more than {_MOST_LINKED:,} members")
        self.add({**self.members[target], "name": name})
        for child in list(self.folders.get(target, ())):
            self.link(name + child[len(target) :], child)


def _folder(name: str) -> Info:
    return {"name": name, "type": "directory", "size": 0}


def member_path(name: str) -> str:
    return posixpath.normpath("/" + name.lstrip("/")).lstrip("/")


def _zip_index(file: File) -> _Index:
    index = _Index(file)
    with naming(file.label, foreign=True), _open_zip(file) as archive:
        members = archive.infolist()
    for member in members:
        name = member_path(member.filename)
        plain = member.compress_type == zipfile.ZIP_STORED and not member.flag_bits & 1
        place = {"stored_as": member.filename, "offset": member.header_offset if plain else None}
        info = {"name": name, "type": "file", "size": member.file_size, **place}
        index.add(_folder(name) if member.filename.endswith("/") else info)
    return index


def _open_zip(file: File) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(Blob(file).open())
    except zipfile.BadZipFile as error:
        if isinstance(error.__context__, CrabError):  # zipfile takes a failed read for a bad archive
            raise error.__context__ from None
        raise


def _open_tar(file: File) -> tarfile.TarFile:
    return tarfile.TarFile(fileobj=Blob(file).open())


def _tar_index(file: File) -> _Index:
    head = bytes(file.read(0, 262))
    packing = next((name for magic, name in _PACKINGS.items() if head.startswith(magic)), None)
    index = _Index(_Unpacked(file, packing) if packing and head[257:] != b"ustar" else file)
    with naming(file.label, foreign=True), _open_tar(index.content) as archive:
        members, end = archive.getmembers(), archive.offset
    # At a damaged header, or at the file's end, tarfile stops without a word.
    if index.content.read(end, end + tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise InvalidError(f"{file.label}: the archive is cut short or damaged at byte {end:,}")
    links = {}
    for member in members:
        name = member_path(member.name)
        if member.isdir():
            index.add(_folder(name))
        elif member.isreg():
            place = {"stored_as": member.name, "offset": None if member.issparse() else member.offset_data}
            index.add({"name": name, "type": "file", "size": member.size, **place})
        elif member.islnk() or member.issym():
            start = posixpath.dirname(name) if member.issym() else ""
            links[name] = member_path(posixpath.join(start, member.linkname))
    for name, target in links.items():
        for _ in range(32):
            target = links.get(target, target)
        index.link(name, target)
    return index


class ArchiveFileSystem(fsspec.AbstractFileSystem):
    """The listing of one version of an archive. It holds nothing open, and is read when first needed."""

    cachable = False
    root_marker = ""

    def __init__(self, archive: File, kind: str) -> None:
        super().__init__()
        self.archive, self.protocol = archive, kind

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return member_path(path.partition("://")[2] if path.startswith(("zip://", "tar://")) else path)

    @cached_property
    def index(self) -> _Index:
        read = _zip_index if self.protocol == "zip" else _tar_index
        key = (self.archive.key, self.protocol, "members")
        return INDEXES.get(key, lambda: read(self.archive), lambda index: 500 * len(index.members))

    def info(self, path: str, **options: Any) -> Info:
        if (info := self.index.members.get(self._strip_protocol(path))) is None:
            raise FileNotFoundError(path)
        return info

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        info = self.info(path)
        listing = self.index.folders.get(info["name"], {info["name"]: info})
        return list(listing.values() if detail else listing)


class ArchiveStore(Store):
    """A zip or tar archive, which is only read."""

    def __init__(self, fs: ArchiveFileSystem, cache: Any = None) -> None:
        super().__init__(fs, cache)
        self.takes_turns = False
        self.identity = hashlib.sha256(fs.archive.key.encode(errors="backslashreplace")).hexdigest()[:32]

    def label(self, path: str) -> str:
        return f"{self.protocols[0]}://{path}::{self._fs.archive.label}"

    def _file(self, path: str, info: Info | None) -> File:
        info = self.info(path)
        if info["type"] != "file":
            raise MissingFileError(f"{self.label(path)}: is not a file in the archive")
        return Member(self, path, info)


class Member(File):
    """A file in an archive."""

    remote = True  # to a decoder that needs a path, it is not on disk

    def __init__(self, store: ArchiveStore, path: str, info: Info) -> None:
        super().__init__(store.label(path), info["size"], store.identity)
        self._kind, self._stored_as, self._offset = store.protocols[0], info["stored_as"], info["offset"]
        self._archive = store.fs.index.content
        self.versioned = store.fs.archive.versioned
        if self._kind == "zip" and self._offset is not None:
            header = bytes(self._archive.read(self._offset, self._offset + _ZIP_HEADER.size))
            if len(header) < _ZIP_HEADER.size or not header.startswith(b"PK\3\4"):
                raise InvalidError(f"{self.label}: the header of {quoted(self._stored_as)} is damaged")
            self._offset += _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(header)[1:])
        if self._offset is not None and self._offset + self.size > self._archive.size:
            raise InvalidError(f"{self.label}: the archive is cut short")

    def check(self) -> None:
        self._archive.check()

    def _unpack(self) -> Spool:
        with naming(self.label, foreign=True):
            if self._kind == "zip":
                with _open_zip(self._archive) as archive, archive.open(self._stored_as) as stream:
                    return _spooled(self.label, stream)
            with _open_tar(self._archive) as tar:
                sparse = tar.extractfile(self._stored_as)
                assert sparse is not None
                return _spooled(self.label, sparse)

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        if self._offset is not None:
            return self._archive._fetch([(self._offset + a, self._offset + b) for a, b in ranges])
        self.check()
        return SPOOLS.get((self.key,), self._unpack, lambda spool: spool.size)._fetch(ranges)

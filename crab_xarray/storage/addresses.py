"""From a URL, or a file system of the caller's, to a store and a path in it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.cached import CachingFileSystem

from crab_xarray.errors import InvalidError, MissingFileError, naming
from crab_xarray.storage import archives
from crab_xarray.storage.archives import ArchiveFileSystem, ArchiveStore
from crab_xarray.storage.disk_cache import BY_BLOCK, WHOLE_FILE, DiskCache
from crab_xarray.storage.files import File, LocalFile, ObjectFile
from crab_xarray.storage.ftp import FtpStore
from crab_xarray.storage.remote import Info, Store, protocols_of
from crab_xarray.storage.retries import patiently, public_url
from crab_xarray.storage.web import WebStore

FILE_URL = re.compile(r"(?i)(?:file|local):(?://(?:localhost(?=/))?|(?=/))")
_CACHES = (*WHOLE_FILE, *BY_BLOCK)


def file_url_path(url: str, windows: bool = os.name == "nt") -> str:
    """Give the path in a ``file:`` URL, still percent-encoded."""
    path = FILE_URL.sub("", url, count=1)
    if not windows:
        return path
    if drive := re.match(r"(?i)/?([a-z])(?::|\||%3A)(?=[/\\]|$)", path):
        return f"{drive[1]}:{path[drive.end() :] or '/'}"
    return path if path.startswith(("/", ".", "~")) else f"//{path}"  # a server's share


def file_at(store: Store | None, path: str, info: Info | None = None) -> File:
    if store:
        return store.file(path, info)
    with naming(path):
        if not os.path.isfile(path):  # opening a pipe or a device could block for ever
            raise MissingFileError("no such file")
        return LocalFile(path)


def _archive(file: File, kind: str) -> Store:
    return ArchiveStore(ArchiveFileSystem(file, kind))


def store_of(fs: Any, cache: DiskCache | None = None) -> Store | None:
    """Give the store for a file system, or None for the local disk."""
    protocols = protocols_of(fs)
    if isinstance(fs, CachingFileSystem):
        return store_of(fs.fs, DiskCache.of(protocols[0], fs.storage_options.get("cache_storage")))
    if "file" in protocols:
        return Store(fs, cache) if cache else None
    if isinstance(fs, ArchiveFileSystem):
        return ArchiveStore(fs, cache)
    if protocols[0] in archives.KINDS:
        opened = getattr(fs, "of", None)
        if isinstance(opened, fsspec.core.OpenFile) and not opened.compression:
            return _archive(file_at(store_of(opened.fs), opened.path), protocols[0])
        return _archive(ObjectFile(fs.fo, fs), protocols[0])
    return (WebStore if "http" in protocols else FtpStore if "ftp" in protocols else Store)(fs, cache)


def _chained(head: str, rest: str, options: Mapping[str, Any]) -> tuple[Store | None, str]:
    """Open a cache or an archive. As in fsspec, options go by protocol, and loose ones are the first's."""
    protocol, _, path = head.partition("://")
    own = {**options, **options.get(protocol, {})}
    below = {name: options[name] for name in re.findall(r"(?:^|::)(\w+)(?=:)", rest) if name in options}
    store, inner = parse(rest, {**(own.get("target_options") or {}), **below})
    if protocol in _CACHES:
        fs = store.fs if store else fsspec.filesystem("file")
        return store_of(fs, DiskCache.of(protocol, own.get("cache_storage"))), inner
    if own.get("mode", "r") != "r":
        raise InvalidError(f"{public_url(rest)}: an archive can only be read")
    return _archive(file_at(store, inner), protocol), archives.member_path(path)


def parse(url: str, options: Mapping[str, Any]) -> tuple[Store | None, str]:
    """Give the store and the path that a URL names. Only a web folder's path ends in a slash."""
    head, chain, rest = url.partition("::")
    if chain and (head.removesuffix("://") in _CACHES or re.match(r"(zip|tar)(://|$)", head)):
        return _chained(head, rest, options)
    if local := FILE_URL.match(url):
        url = file_url_path(url)
        # Such URLs are often written without encoding, so the spelling that exists is the one meant.
        spellings = (url, unquote(url), os.path.dirname(url), os.path.dirname(unquote(url)))
        url = spellings[next((n % 2 for n, path in enumerate(spellings) if os.path.exists(path)), 0)]
    if local or "://" not in url:
        return None, os.path.abspath(os.path.expanduser(url))
    if web := re.match(r"(?i)(https?)://", url):  # fsspec would take an IPv6 address for a chain
        own = {name: value for name, value in options.items() if name not in ("http", "https")}
        own |= options.get(web[1].lower(), {})
        return store_of(fsspec.filesystem("http", **own)), web[0].lower() + url[web.end() :]
    with naming(public_url(url)):
        fsspec.get_filesystem_class(re.split("://|::", url)[0])
    fs, path = patiently(public_url(url), lambda: fsspec.core.url_to_fs(url, **options))
    return store_of(fs), path.rstrip("/") or path

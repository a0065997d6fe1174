"""Files and folder listings on web servers."""

from __future__ import annotations

import hashlib
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from html.parser import HTMLParser
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

import fsspec
from fsspec.asyn import sync

from crab_xarray.errors import MissingFileError, StorageError
from crab_xarray.storage.cache import SPOOLS
from crab_xarray.storage.files import Buffer, File, Range, Spool
from crab_xarray.storage.remote import Info, Store, origin
from crab_xarray.storage.retries import Interrupted, Refusal, public_url, together

_REDIRECTS = (301, 302, 303, 307, 308)
_CODINGS = ("gzip", "x-gzip", "deflate", "br", "zstd")
_LONGEST_LISTING = 2**28


def _verbatim(url: str) -> Any:
    """Escape only what must be: a signature covers the URL's exact spelling."""
    import yarl

    parts = urlsplit(url)
    rest = (
        urljoin("http://host/", "/." + parts.path)[len("http://host") :] if "/." in parts.path else parts.path
    )
    rest += f"?{parts.query}" if parts.query else ""
    rest = quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", rest), "%/:=&?+!$,;'@()*[]", errors="surrogateescape")
    return yarl.URL(str(yarl.URL(f"{parts.scheme}://{parts.netloc}")).rstrip("/") + rest, encoded=True)


@asynccontextmanager
async def _request(
    fs: Any, first: str, headers: dict[str, str], method: str = "GET", decode: bool = True
) -> AsyncIterator[Any]:
    """Follow redirects, giving the caller's headers and password to the first host alone."""
    import aiohttp

    url = first
    for hop in range(10):
        options = {"timeout": aiohttp.ClientTimeout(sock_connect=30, sock_read=120), **fs.kwargs}
        options |= {"headers": {**options.get("headers", {}), **headers}, "allow_redirects": False}
        options |= {"auto_decompress": decode} | ({"params": None} if hop else {})
        async with (await fs.set_session()).request(method, _verbatim(url), **options) as reply:
            if reply.status not in _REDIRECTS:
                yield reply
                return
            url = urljoin(url, reply.headers.get("Location", ""))
        if origin(url) == origin(first):
            url = url.replace(urlsplit(url).netloc, urlsplit(first).netloc, 1)
        else:
            fs = fsspec.filesystem("http")
    raise StorageError("too many redirects")


class _Links(HTMLParser):
    """The targets of a page's links."""

    def __init__(self, page: str) -> None:
        super().__init__()
        self.targets: list[str] = []
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.targets += [value.strip() for name, value in attrs if (tag, name) == ("a", "href") and value]


def _below(page: str, link: str) -> str | None:
    """Give a link relative to its page's folder, or None unless it leads down from there."""
    try:
        folder, target = urlsplit(urljoin(page, ".")), urlsplit(urljoin(page, link))
    except ValueError:
        return None
    depth, parts = folder.path.count("/"), target.path.split("/")
    names = [unquote(part) for part in target.path.removesuffix("/").split("/")]
    if (
        target.netloc.rpartition("@")[2].lower() != folder.netloc.lower()
        or names[:depth] != [unquote(part) for part in folder.path.split("/")[:depth]]
        or len(names) == depth
        or any(name in ("", ".", "..") or "/" in name or "\\" in name for name in names[depth:])
    ):
        return None
    return "/".join(parts[depth:]) + (f"?{target.query}" if target.query and parts[-1] else "")


class WebStore(Store):
    """A web server. A folder's URL ends in a slash, and its listing is the links on that page."""

    def label(self, path: str) -> str:
        return public_url(path)

    def _file(self, path: str, info: Info | None) -> File:
        return HttpFile(self, path)

    def kind(self, path: str) -> str | None:
        try:
            self.children(path) if is_folder_url(path) else self.file(path)
        except MissingFileError:
            return None
        return "directory" if is_folder_url(path) else "file"

    def children(self, path: str, top: bool = True) -> dict[str, Info]:
        path = path.rstrip("/") + "/"
        url, page = self.ask(path, lambda fs: sync(fs.loop, self._page, fs, path), listing=True)
        names = [unquote(urlsplit(urljoin(folder, ".")).path).split("/")[-2] for folder in (path, url)]
        if not top and names[0] != names[1]:  # as to a page for logging in
            raise StorageError(f"{self.label(path)}: its listing is redirected to {public_url(url)}")
        found: dict[str, str] = {}
        for link in sorted(filter(None, (_below(url, link) for link in _Links(page).targets)), key=len):
            found.setdefault(unquote(link.partition("?")[0]), path + link)
        return {url: {"type": "directory" if is_folder_url(url) else "file"} for url in found.values()}

    def followed(self, path: str, info: Info) -> tuple[str, Info]:
        """Some listings leave the slash off a folder, and the server redirects to it."""
        name = unquote(path.rpartition("/")[2])
        if not name or "." in name or "?" in path:
            return path, info

        async def is_folder(fs: Any) -> bool:
            async with _request(fs, path, {"Range": "bytes=0-0"}, decode=False) as reply:
                if reply.status >= 400 and reply.status not in (404, 410, 416):
                    raise Refusal(reply.status, reply.headers)
                return reply.url.path.endswith(f"/{name}/")

        folder = self.ask(path, lambda fs: sync(fs.loop, is_folder, fs))
        return (path + "/", {"type": "directory"}) if folder else (path, info)

    async def _page(self, fs: Any, url: str) -> tuple[str, str]:
        async with _request(fs, url, {"Accept": "text/html, */*;q=0.1"}) as reply:
            if reply.status != 200:
                raise Refusal(reply.status, reply.headers)
            if "html" not in reply.headers.get("Content-Type", "html").lower():
                raise StorageError("the server does not list this folder as a page of links")
            page = bytearray()
            async for piece in reply.content.iter_chunked(2**20):
                page += piece
                if len(page) > _LONGEST_LISTING:
                    raise StorageError(f"its listing is longer than {_LONGEST_LISTING:,} bytes")
            url = str(reply.url.with_user(None))
            with suppress(LookupError):
                return url, page.decode(reply.charset or "utf-8", "surrogateescape")
            return url, page.decode(errors="surrogateescape")


def is_folder_url(url: str) -> bool:
    return url.endswith("/") and "?" not in url


@dataclass(frozen=True)
class _Version:
    """What a reply says of the file. Anything may be missing, and caches differ in what they pass on."""

    size: int | None
    tag: str
    modified: str

    @classmethod
    def of(cls, reply: Any, size: int | None) -> _Version:
        tag = reply.headers.get("ETag", "").removeprefix("W/").strip('"')
        return cls(size, tag, reply.headers.get("Last-Modified", ""))

    def agrees(self, other: _Version) -> bool:
        if None not in (self.size, other.size) and self.size != other.size:
            return False
        if self.tag and other.tag:
            return self.tag == other.tag
        return not (self.modified and other.modified) or self.modified == other.modified


class HttpFile(File):
    """A file on a web server. If ranges of it cannot be had, it is fetched once a process."""

    remote = True

    def __init__(self, store: Store, url: str) -> None:
        self.store, self.path, self.label = store, url, public_url(url)
        self._digest = ""  # of a file that comes whole, whose content is then its version
        ((self._version, spool),) = self._together([self._probe])
        size, version = self._version.size or 0, self._version.tag or self._version.modified
        # The label hides the query, which may be all that tells two files apart.
        where = hashlib.sha256(f"{url}|{store.identity}".encode(errors="backslashreplace")).hexdigest()
        super().__init__(self.label, size, (version := self._digest or version) and f"{version}|{where}")
        if spool is not None:
            SPOOLS.put((self.key,), spool, spool.size)

    def _together(self, requests: Sequence[Any]) -> list[Any]:
        return together(self.label, self.store.fs.loop, requests)

    def _ask(self, span: Range | None, method: str = "GET") -> Any:
        headers = {"Accept-Encoding": "identity"}
        headers |= {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
        # A part of a compressed stream cannot be decoded.
        return _request(self.store.fs, self.path, headers, method, decode=span is None)

    async def _probe(self) -> tuple[_Version, Spool | None]:
        spool = version = None
        async with self._ask((0, 1)) as reply:
            if reply.status not in (200, 206, 416):
                raise Refusal(reply.status, reply.headers)
            if reply.status == 200 and not _is_coded(reply):
                spool, self._digest = await self._spool(reply)
            elif not _is_coded(reply):
                version = _Version.of(reply, _content_range(reply)[2])
                await reply.read()
        if version is not None and version.size is None:
            async with self._ask(None, "HEAD") as reply:
                told = reply.status == 200 and not _is_coded(reply)
                version = _Version(reply.content_length if told else None, version.tag, version.modified)
        if version is not None and version.size is not None:
            return version, None
        if spool is None:
            spool, self._digest = await self._whole()
        return _Version(spool.size, "", ""), spool

    async def _spool(self, reply: Any) -> tuple[Spool, str]:
        spool, digest = Spool(self.label), hashlib.sha256()
        async for piece in reply.content.iter_chunked(2**20):
            spool.append(piece)
            digest.update(piece)
        return spool, digest.hexdigest()

    async def _whole(self) -> tuple[Spool, str]:
        async with self._ask(None) as reply:
            if reply.status != 200:
                raise Refusal(reply.status, reply.headers)
            return await self._spool(reply)

    def _again(self) -> Spool:
        ((spool, digest),) = self._together([self._whole])
        if digest != self._digest:
            raise self.changed()
        return spool

    def _fetch(self, ranges: Sequence[Range]) -> list[Buffer]:
        if self._digest:
            return SPOOLS.get((self.key,), self._again, lambda spool: spool.size)._fetch(ranges)
        return self._together([partial(self._range, *span) for span in ranges])

    async def _range(self, start: int, stop: int) -> Buffer:
        pieces = []
        while start < stop:  # a server may send less than was asked for
            async with self._ask((start, stop)) as reply:
                pieces.append(await self._part(reply, start, stop))
            start += len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    async def _part(self, reply: Any, start: int, stop: int) -> Buffer:
        """Give at least one byte from ``start`` on."""
        if reply.status not in (200, 206, 416):
            raise Refusal(reply.status, reply.headers)
        first, end, size = _content_range(reply)
        if reply.status == 416 or _is_coded(reply) or not self._version.agrees(_Version.of(reply, size)):
            raise self.changed()
        if reply.status == 200:
            spool, _ = await self._spool(reply)
            if spool.size != self.size:
                raise self.changed()
            return spool.read(start, stop)
        if not first <= start < end:
            raise StorageError("the server sent another range than was asked for")
        if len(body := await reply.read()) != end - first:
            raise Interrupted("the reply is not as long as its Content-Range says")
        return body[start - first : stop - first]


def _is_coded(reply: Any) -> bool:
    return reply.headers.get("Content-Encoding", "").strip().lower() in _CODINGS


def _content_range(reply: Any) -> tuple[int, int, int | None]:
    """Give the half-open range of a reply, empty if it states none, and the file's size if it is stated."""
    text = reply.headers.get("Content-Range", "").strip()
    if not (span := re.fullmatch(r"(?i)bytes[ =](?:(\d+)-(\d+)|\*)/(?:(\d+)|\*)", text)):
        return 0, 0, None
    return int(span[1] or 0), int(span[2] or -1) + 1, int(span[3]) if span[3] else None

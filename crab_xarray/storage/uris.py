"""Which ``data_uri`` values are followed, and with what credentials."""

from __future__ import annotations

import os
import posixpath
import re
import uuid
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from crab_xarray.errors import ForbiddenError, quoted
from crab_xarray.storage.addresses import file_url_path
from crab_xarray.storage.remote import origin
from crab_xarray.storage.retries import public_url
from crab_xarray.storage.sources import Location

NEARBY = ("", "file")
_NETWORK = ("http", "https", "s3", "gs")


def scheme_of(uri: str) -> str:
    return match[1].lower() if (match := re.match(r"\s*([A-Za-z][\w+.-]*)://", uri)) else ""


def parse_allowed(allow_uris: object) -> tuple[str, ...] | None:
    """Give the allowed prefixes, or None for the default rule."""
    if allow_uris is None or allow_uris is True:
        return None
    prefixes = [allow_uris] if isinstance(allow_uris, str | os.PathLike) else allow_uris or []
    return tuple(map(os.fspath, prefixes))  # type: ignore[call-overload]


@dataclass(frozen=True)
class UriRule:
    """The rule for the URIs in one file."""

    place: Location | None
    root: Location | None
    prefixes: tuple[str, ...] | None
    # What a URI leads to is looked up once for each opening.
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _parse(self, uri: str) -> tuple[str, str]:
        uri = uri.strip()
        if "::" in re.sub(r"\[[0-9a-fA-F:]+\]", "", uri) or "\0" in uri:
            raise self._refusal(uri, "chained fsspec URLs are never followed")
        scheme = scheme_of(uri)
        return scheme + uri[len(scheme) :], scheme

    def locate(self, uri: str) -> Location:
        """Give the place that a URI names, whether or not it may be followed."""
        uri, scheme = self._parse(uri)
        return self._index(uri, scheme) if scheme in NEARBY else self._far(uri, scheme)

    def resolve(self, uri: str) -> Location:
        """Give the place that a URI names, if it may be followed."""
        uri, scheme = self._parse(uri)
        if scheme in NEARBY:
            place = self._index(uri, scheme)
            inside = self.root is not None and self.root.store is place.store and self.root.holds(place)
            allowed = inside if self.prefixes is None else self._listed(place)
        else:
            allowed = scheme in _NETWORK if self.prefixes is None else self._listed_url(uri)
        if not allowed:
            why = (
                "it is outside the folder that was opened"
                if scheme in NEARBY
                else "its scheme is not allowed"
            )
            raise self._refusal(uri, why if self.prefixes is None else "it is not among the allowed prefixes")
        return self.locate(uri)

    def _refusal(self, uri: str, why: str) -> ForbiddenError:
        return ForbiddenError(f"data_uri {quoted(public_url(uri))} is not followed: {why} (see allow_uris)")

    def _index(self, uri: str, scheme: str) -> Location:
        if scheme:
            return Location(None, os.path.abspath(unquote(file_url_path(uri))))
        if os.path.isabs(uri):
            return Location(None, uri)
        if self.place is None:
            raise self._refusal(uri, "a file object has no folder to start from")
        place = self.place.parent / uri
        if place.store is None:
            return place if place.exists() else self.place.parent / unquote(uri)
        start = len("://".join(place.path.split("://")[:1])) + 3 if "://" in place.path else 0
        if not place.is_http:
            return Location(place.store, place.path[:start] + posixpath.normpath(place.path[start:]))
        host, _, rest = place.path[start:].partition("/")
        rest, mark, query = rest.partition("?")
        rest = quote(posixpath.normpath("/" + unquote(rest).lstrip("/")))
        return Location(place.store, place.path[:start] + host + rest + mark + query)

    def _listed(self, place: Location) -> bool:
        if place.store is not None:
            return self._listed_url(place.path if place.is_http else place.label)
        local = [p for p in self.prefixes or () if "://" not in p or p.startswith("file://")]
        return any(Location.of(prefix).holds(place) for prefix in local)

    def _listed_url(self, url: str) -> bool:
        if ".." in re.split(r"[/\\]", unquote(url)):
            return False
        # "https://a.org" must not admit "https://a.org.example".
        return any(
            "://" in prefix and url.startswith(prefix) and origin(prefix)[1] in ("", origin(url)[1])
            for prefix in self.prefixes or ()
        )

    def _far(self, url: str, scheme: str) -> Location:
        home = self.place
        if home is None or home.store is None or scheme not in home.store.protocols:
            return Location.of(url)
        if scheme not in ("s3", "s3a", "gs", "gcs") and origin(url) != origin(home.label):
            return Location.of(url)
        return Location(home.store, home.fs._strip_protocol(url))

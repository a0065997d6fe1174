"""Finding the codec for a MIME type."""

from __future__ import annotations

from functools import lru_cache
from importlib.metadata import entry_points

from crab_xarray.codecs.base import Codec
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.layout import parse_mime

GROUP = "crab_xarray.codecs"
registered: dict[str, Codec] = {}


def register_codec(mime_type: str, codec: Codec) -> None:
    """Decode a MIME type with a function of your own, in place of any installed codec.

    The codec travels to Dask workers with the arrays that need it.

    Parameters
    ----------
    mime_type : str
        Letter case and parameters are ignored.
    codec : callable
        ``codec(blob, declared)`` gives an array, or a `Decoder` that can decode parts. ``declared`` is
        None when `write` asks what a media file holds.
    """
    if not callable(codec):
        raise TypeError(f"a codec must be callable, not {type(codec).__name__}")
    registered[parse_mime(mime_type)] = codec


@lru_cache(maxsize=256)
def _installed(mime_type: str) -> Codec:
    points = [point for point in entry_points(group=GROUP) if parse_mime(point.name) == mime_type]
    if not points:
        raise InvalidError(
            f"no codec reads MIME type {quoted(mime_type)}; add one with crab_xarray.register_codec, or "
            f"install a package that lists one in the entry-point group {GROUP!r}"
        )
    # Whoever installs a codec for a built-in type means to use it.
    return min(points, key=lambda point: (point.module.startswith("crab_xarray."), point.value)).load()


def find_codec(mime_type: str) -> Codec:
    return registered.get(mime_type) or _installed(mime_type)

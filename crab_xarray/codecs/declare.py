"""What a row must say of a media file."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import closing
from itertools import permutations
from typing import Any

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder
from crab_xarray.codecs.conform import match_axes, open_decoder, unfold_pages
from crab_xarray.codecs.registry import find_codec
from crab_xarray.errors import InvalidError, MediaWarning, quoted, warn
from crab_xarray.model import extras
from crab_xarray.model.domain import parse_domain
from crab_xarray.model.layout import parse_dtype
from crab_xarray.storage.blob import Blob

_SIGNATURES = {
    "image/png": rb"\x89PNG",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/tiff": rb"II[*+]\0|MM\0[*+]",
    "image/gif": rb"GIF8[79]a",
    "image/bmp": rb"BM.{4}\0{4}",
    "audio/wav": rb"(RIF[FX]|[RB][FW]64).{4}WAVE",
    "audio/aiff": rb"FORM.{4}AIF[FC]",
    "audio/flac": rb"fLaC",
}


def true_type(blob: Blob, by_suffix: str) -> str:
    """Give the type that a picture's or a sound's first bytes show, which is what viewers go by."""
    family = by_suffix.partition("/")[0]
    head = blob.read(0, 12) if family in ("image", "audio") else b""
    shown = (name for name, mark in _SIGNATURES.items() if re.match(mark, head, re.S))
    return next((name for name in shown if name.startswith(family)), by_suffix)


def check_types(domain_types: Sequence[str] | None, ndim: int) -> None:
    if domain_types is not None and (isinstance(domain_types, str) or len(domain_types) != ndim):
        raise InvalidError(
            f"domain_types must list one type for each of {ndim} axes, not {quoted(domain_types)}"
        )


def _domain(kind: str, step: float | None) -> str:
    return f"{kind} {step!r} {'s' if kind == 'temporal' else 'm'}" if step else kind


def _own_axes(decoder: Decoder, mime_type: str, unfold: bool) -> list[tuple[int, str]]:
    """Give the extent and domain type of each axis, as the file has them."""
    sizes = dict(zip(decoder.axes or (), map(int, decoder.shape), strict=True))
    space = "angular" if mime_type.startswith("video/") else "spatial"
    rgb = "y" in sizes and sizes.get("channel") in (3, 4) and decoder._is_rgb
    texts = {
        "y": _domain(space, decoder._pixel[0]),
        "x": _domain(space, decoder._pixel[1]),
        "time": _domain("temporal", decoder.rate and 1 / decoder.rate),
        "channel": "chromatic" if rgb else "feature",
    }
    axes = []
    for role, size in sizes.items():
        if role == "page" and unfold and decoder._page_axes:
            axes += [(page.size, _domain(page.kinds[0], page.step)) for page in decoder._page_axes]
        elif size != 1 or role not in ("page", "channel"):
            axes.append((size, texts.get(role, "feature")))
    return axes


def _media_layout(
    decoder: Decoder, mime_type: str, given: Sequence[str] | None
) -> tuple[list[int], Sequence[str]]:
    """Give the extents and domain types of a media file."""
    if decoder.axes is None:
        check_types(given, len(decoder.shape))
        return list(decoder.shape), given or [""] * len(decoder.shape)
    own = _own_axes(decoder, mime_type, unfold=True)
    if given is None:
        return [size for size, _ in own], [text for _, text in own]
    if len(given) < len(own):
        own = _own_axes(decoder, mime_type, unfold=False)
    sizes = dict(zip(decoder.axes, map(int, decoder.shape), strict=True))
    if mime_type.startswith("video/") and len(given) == 3:
        sizes["channel"], own = 1, own[:3]
    kinds = tuple(parse_domain(text).kind for text in given)
    extents = [size for size, _ in own] + [1] * (len(given) - len(own))
    fitting = []
    for order in dict.fromkeys(permutations(extents)) if len(extents) == len(given) <= 7 else ():
        declared = Declared(mime_type, order, kinds, decoder.dtype)
        if mapping := match_axes(tuple(sizes.values()), decoder.axes, declared, False):
            fitting.append((unfold_pages(decoder._page_axes, mapping[0], declared)[0], list(order)))
    if not fitting:
        raise InvalidError(f"domain_types {quoted(given)} do not suit media whose axes are {sizes}")
    return max(fitting, key=lambda found: found[0])[1], given


def _open(blob: Blob, mime_type: str) -> Decoder:
    if not blob.size and mime_type.startswith(("audio/", "image/", "video/")):
        raise InvalidError("the file is empty (0 bytes)")
    return open_decoder(find_codec(mime_type), blob, None)


def scaled_types(blob: Blob, mime_type: str, pixel_size: float) -> list[str]:
    """Give the domain types of a picture or video whose pixels have this size in metres."""
    mime_type = true_type(blob, mime_type)
    with closing(_open(blob, mime_type)) as decoder:
        types = list(_media_layout(decoder, mime_type, None)[1])
    for axis in [i for i, text in enumerate(types) if text.startswith(("spatial", "angular"))][-2:]:
        types[axis] = f"spatial {pixel_size!r} m"
    return types


def declare(blob: Blob, mime_type: str, given: Sequence[str] | None, bit_depth: int | None) -> dict[str, Any]:
    """Give the columns that describe a media file."""
    with closing(_open(blob, mime_type)) as decoder:
        extents, domain_types = _media_layout(decoder, mime_type, given)
        members = decoder._members(domain_types)
    if decoder._notice:
        warn(MediaWarning, f"{blob._file.label}: {decoder._notice}")
    return {
        "mime_type": decoder._mime_type or mime_type,
        "numerical_format": parse_dtype(np.dtype(decoder.dtype).name).name,
        "domain_types": json.dumps(list(domain_types)),
        "value_domain": "magnitude",
        "bit_depth": bit_depth or decoder.bit_depth or np.dtype(decoder.dtype).itemsize * 8,
        "extents": extents,
        "x_xarray": extras.dumps(members),
    }

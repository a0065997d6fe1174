"""What a row must say of a media file."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import closing
from itertools import permutations
from typing import Any

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder
from crab_xarray.codecs.conform import match_axes, open_decoder
from crab_xarray.codecs.registry import find_codec
from crab_xarray.errors import InvalidError, MediaWarning, quoted, warn
from crab_xarray.model import extras
from crab_xarray.model.domain import parse_domain
from crab_xarray.model.layout import parse_dtype
from crab_xarray.storage.blob import Blob


def check_types(domain_types: Sequence[str] | None, ndim: int) -> None:
    if domain_types is not None and (isinstance(domain_types, str) or len(domain_types) != ndim):
        raise InvalidError(
            f"domain_types must list one type for each of {ndim} axes, not {quoted(domain_types)}"
        )


def _media_layout(
    decoder: Decoder, mime_type: str, given: Sequence[str] | None
) -> tuple[list[int], Sequence[str]]:
    """Give the extents and domain types of a media file."""
    if decoder.axes is None:
        check_types(given, len(decoder.shape))
        return list(decoder.shape), given or [""] * len(decoder.shape)
    sizes = dict(zip(decoder.axes, map(int, decoder.shape), strict=True))
    roles = [role for role, size in sizes.items() if size != 1 or role not in ("page", "channel")]
    if given is None:
        space = "angular" if mime_type.startswith("video/") else "spatial"
        texts = {
            "y": space,
            "x": space,
            "time": f"temporal {1 / decoder.rate!r} s" if decoder.rate else "temporal",
        }
        texts |= {"channel": "chromatic"} if "y" in sizes and sizes.get("channel") in (3, 4) else {}
        return [sizes[role] for role in roles], [texts.get(role, "feature") for role in roles]
    if mime_type.startswith("video/") and len(given) == 3:
        sizes["channel"], roles = 1, roles[:3]
    kinds = tuple(parse_domain(text).kind for text in given)
    extents = [sizes[role] for role in roles] + [1] * (len(given) - len(roles))
    for order in permutations(extents) if len(extents) == len(given) <= 6 else ():
        if match_axes(
            tuple(sizes.values()), decoder.axes, Declared(mime_type, order, kinds, decoder.dtype), False
        ):
            return list(order), given
    raise InvalidError(f"domain_types {quoted(given)} do not suit media whose axes are {sizes}")


def _open(blob: Blob, mime_type: str) -> Decoder:
    if not blob.size and mime_type.startswith(("audio/", "image/", "video/")):
        raise InvalidError("the file is empty (0 bytes)")
    return open_decoder(find_codec(mime_type), blob, None)


def scaled_types(blob: Blob, mime_type: str, pixel_size: float) -> list[str]:
    """Give the domain types of a picture or video whose pixels have this size in metres."""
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

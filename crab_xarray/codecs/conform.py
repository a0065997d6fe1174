"""Bringing what a codec decodes into the declared axis order and number type."""

from __future__ import annotations

import math
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import permutations
from typing import Any

import numpy as np

from crab_xarray.codecs.base import (
    ArrayDecoder,
    Codec,
    Declared,
    Decoder,
    OuterKey,
    PageAxis,
    as_array,
    mismatch,
)
from crab_xarray.errors import InvalidError
from crab_xarray.model.domain import SPACE_KINDS
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.blob import Blob

# For each EXIF orientation that swaps the axes: whether the stored y and x run backwards.
_TURNS = {5: (False, False), 6: (True, False), 7: (True, True), 8: (False, True)}
Mapping = list[list[int]]  # for each decoded axis, the declared axes that it unfolds into


def _match_plane(height: int, width: int, channels: int, declared: Declared) -> tuple[int, int] | None:
    kinds, extents = declared.kinds, declared.extents
    space = [axis for axis, kind in enumerate(kinds) if kind in SPACE_KINDS]
    if len(space) >= 2:
        pairs = [(space[-2], space[-1])]
    else:  # a spectrogram, a line scan, or no kinds at all
        others = [axis for axis, kind in enumerate(kinds) if kind != "chromatic"]
        if channels > 1 and len(others) == len(kinds) and extents[-1:] == (channels,):
            others.pop()
        pairs = list(zip(others, others[1:], strict=False))[::-1]  # noqa: RUF007
    return next(((y, x) for y, x in pairs if (extents[y], extents[x]) == (height, width)), None)


def unfold_pages(pages: Sequence[PageAxis], axes: Sequence[int], declared: Declared) -> tuple[int, list[int]]:
    """Put declared axes in the order of a header's, and count the kinds that agree: -1 if the sizes do not."""
    best = (-1, list(axes))
    for order in permutations(axes) if len(axes) == len(pages) else ():
        pairs = list(zip(order, pages, strict=True))
        if all(declared.extents[axis] == page.size for axis, page in pairs):
            agreeing = sum(declared.kinds[axis] in page.kinds for axis, page in pairs)
            best = (agreeing, list(order)) if agreeing > best[0] else best
    return best


def match_axes(
    shape: tuple[int, ...], roles: tuple[str, ...], declared: Declared, turn: bool
) -> Mapping | None:
    """Match decoded axes to declared ones by kind; None if they disagree."""
    sizes = dict(zip(roles, shape, strict=True))
    kinds, extents = declared.kinds, declared.extents
    found: dict[str, list[int]] = {role: [] for role in roles}
    channels = sizes.get("channel", 1)
    if "y" in sizes:
        rows, columns = ("x", "y") if turn else ("y", "x")
        if not (plane := _match_plane(sizes[rows], sizes[columns], channels, declared)):
            return None
        found[rows], found[columns] = [plane[0]], [plane[1]]
    free = [axis for axis in range(len(extents)) if [axis] not in found.values()]
    if channels > 1:
        fitting = [axis for axis in free if extents[axis] == channels and kinds[axis] != "temporal"]
        if not fitting:
            return None
        found["channel"] = [max(fitting, key=lambda axis: (kinds[axis] == "chromatic", axis))]
    rest = [axis for axis in free if [axis] not in found.values() and extents[axis] != 1]
    lead = "time" if "time" in sizes else "page"
    if math.prod(extents[axis] for axis in rest) != sizes.get(lead, 1):
        return None
    if lead == "time" and rest and (len(rest) > 1 or ("temporal" in kinds and kinds[rest[0]] != "temporal")):
        return None
    found[lead] = rest
    return [found[role] for role in roles]


def convert(values: np.ndarray, decoder: Decoder, declared: Declared) -> np.ndarray:
    """Cast to the declared type. Nothing wraps, and audio keeps its full scale."""
    source, target = values.dtype, declared.dtype
    if source == target:
        return values
    if declared.mime_type.startswith("audio/"):
        if source.kind in "iu" and target.kind in "fc":
            full = 2.0 ** ((decoder.bit_depth or source.itemsize * 8) - 1)
            return ((values - (full if source.kind == "u" else 0.0)) / full).astype(target)
        if source.kind == "f" and target.kind in "iu" and np.isfinite(values).all():
            full = 2.0 ** (min(declared.bit_depth or 64, target.itemsize * 8) - 1)
            # Lossy decoders overshoot full scale, and every player clips them.
            whole = np.clip(np.rint(values * np.float64(full)), -full, min(full - 1, np.nextafter(full, 0)))
            return (whole + (full if target.kind == "u" else 0)).astype(target)
    with np.errstate(all="ignore"):
        real = values.real if target.kind != "c" else values
        cast = real.astype(target)
    fits = np.isfinite(cast) == np.isfinite(values) if target.kind in "fc" else cast == values
    if not fits.all() or (real.dtype != source and values.imag.any()):
        raise InvalidError(f"the blob holds {source} values that do not fit the declared {target}")
    return cast


def _close(decoder: Decoder, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's processes alone
        decoder.close()


def open_decoder(codec: Codec, blob: Blob, declared: Declared | None) -> Decoder:
    decoded = codec(blob, declared)
    return decoded if isinstance(decoded, Decoder) else ArrayDecoder(np.asarray(decoded))


class Conformed:
    """An open entry in its declared layout, safe to share between threads."""

    def __init__(self, codec: Codec, blob: Blob, declared: Declared) -> None:
        self._decoder = decoder = open_decoder(codec, blob, declared)
        self._declared, self._check = declared, blob._file.check
        self._lock = nullcontext() if decoder._thread_safe else threading.Lock()
        self.close: Callable[[], object] = weakref.finalize(self, _close, decoder, os.getpid())
        self.nbytes = decoder.array.nbytes if isinstance(decoder, ArrayDecoder) else 0
        self._reversed: list[int] = []
        shape, mapping = tuple(decoder.shape), None
        if decoder.axes is None:
            wide = [axis for axis, size in enumerate(declared.extents) if size != 1]
            if [size for size in shape if size != 1] == [declared.extents[axis] for axis in wide]:
                same_rank = len(shape) == len(declared.extents)
                if not same_rank or shape == declared.extents:
                    mapping = [[] if size == 1 else [wide.pop(0)] for size in shape]
        elif (
            mapping := match_axes(shape, decoder.axes, declared, False)
        ) is None and decoder.orientation in _TURNS:
            mapping = match_axes(shape, decoder.axes, declared, True)
            flips = zip("yx", _TURNS[decoder.orientation], strict=True)
            self._reversed = [decoder.axes.index(role) for role, flip in flips if flip]
        if mapping is None:
            self.close()
            raise mismatch(shape, declared)
        if decoder._page_axes:
            mapping[0] = unfold_pages(decoder._page_axes, mapping[0], declared)[1]
        self._mapping = mapping

    def hints(self) -> dict[str, Any]:
        """Give the ``x_xarray`` members that make reading this blob faster."""
        with self._lock:
            return self._decoder._hints()

    def disagreements(self, axes: Sequence[Axis]) -> list[str]:
        """Say how a row with these axes differs from what a player shows."""
        with self._lock:
            return self._decoder._disagreements(axes)

    def read(self, key: OuterKey, chunked: bool = False) -> np.ndarray:
        """Decode an outer selection of the declared axes."""
        extents, lengths = self._declared.extents, [len(positions) for positions in key]
        check_allocation(math.prod(lengths) * self._declared.dtype.itemsize)
        if 0 in lengths:
            return np.empty(lengths, self._declared.dtype)
        inner: list[range | np.ndarray] = []
        for axis, axes in enumerate(self._mapping):
            if len(axes) > 1:
                grid = np.ix_(*(as_array(key[a]) for a in axes))
                inner.append(np.ravel_multi_index(grid, [extents[a] for a in axes]).ravel())
            elif axis in self._reversed:
                inner.append(extents[axes[0]] - 1 - as_array(key[axes[0]])[::-1])
            else:
                inner.append(key[axes[0]] if axes else range(1))
        with self._lock:
            values = np.asarray((self._decoder._read_chunk if chunked else self._decoder.read)(tuple(inner)))
        self._check()
        if values.shape != tuple(map(len, inner)):
            raise InvalidError(
                f"the codec gave shape {values.shape} for a selection of {tuple(map(len, inner))}"
            )
        order = [axis for axes in self._mapping for axis in axes]
        values = np.flip(values, tuple(self._reversed)) if self._reversed else values
        values = values.reshape([lengths[axis] for axis in order]).transpose(np.argsort(order).tolist())
        return convert(values.reshape(lengths), self._decoder, self._declared)

"""Finding each entry's own samples in a stack, whatever was done to its axes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.accessor.axes import between, is_long, stated_in
from crab_xarray.backend.shims import is_ragged
from crab_xarray.errors import AxisChangedWarning, CrabWarning, InvalidError, LossWarning
from crab_xarray.model.axis_link import links_of
from crab_xarray.ragged.array import RaggedArray

Notify = Callable[[type[CrabWarning], str], None]
Kept = slice | np.ndarray  # a slice always starts at 0
_BLOCK_BYTES = 32 * 2**20


@dataclass(frozen=True)
class _Padded:
    """A dimension with padding: each entry's size, and the coordinate that still has the values as opened."""

    sizes: list[Any]
    spans: dict[Any, tuple[Any, Any]]  # for each size, the bounds of the true samples
    along: str
    own: bool  # joining stacks can give each entry its own coordinate


class Padding:
    """The padded dimensions of an array, by their present names."""

    def __init__(self, array: xr.DataArray, notify: Notify) -> None:
        self._coords = coords = array.coords.to_dataset()
        self._count, self._lengths = array.sizes.get("entry", 1), array.sizes
        self._dims: dict[Any, _Padded] = {}
        self._kept: dict[tuple[Any, ...], Kept] = {}
        self.lost_axis = False  # one was selected or reduced away, so padding may remain in some entries
        self.fitted = False  # one has padding that the user asked for, and that is stored
        for name, link in links_of(coords.variables).items():
            if link.fit is None or coords.variables[name].dims not in ((), ("entry",)):
                continue
            along, sure = stated_in(coords, link)
            dims = [dim for dim in coords.variables[along].dims if dim != "entry"] if along else []
            if along is None and link.fit == "origin" and (stem := name.removesuffix("_size")) in array.dims:
                notify(
                    AxisChangedWarning,
                    f"{link.along!r} is gone, so padding along {stem!r} may be stored as data. Keep the coordinate "
                    f"'{stem}_stored', or drop {name!r} to store the padding",
                )
            if along is None or len(dims) != 1:
                self.lost_axis = True
            elif link.fit != "origin":
                self.fitted = True
            elif dims[0] in self._dims:
                raise InvalidError(
                    f"padded axes were joined in {dims[0]!r}, so their padding cannot be found. Unstack them, or "
                    f"drop {name!r} and the other sizes to store the padding too"
                )
            elif not sure and link.was_moved(coords.variables[along].values):
                raise InvalidError(
                    f"{along!r} was rescaled, shifted or resampled, so {name!r} no longer tells where the padding "
                    f"starts. Keep the coordinate '{along}_stored', or drop {name!r} to store the padding too"
                )
            else:
                sizes = np.broadcast_to(coords.variables[name].values, self._count)
                known, axis = np.unique(sizes[sizes == sizes]).astype(np.int64), coords.variables[along]
                spans = dict(zip(known.tolist(), zip(*link.true_span(known), strict=True), strict=True))
                self._dims[dims[0]] = _Padded(sizes.tolist(), spans, along, axis.ndim > 1)
                if axis.ndim == 1 and not is_long(coords, along) and axis.isnull().any():
                    notify(
                        LossWarning,
                        f"samples that have no {along!r}, as after pad, count as padding and are not stored; drop "
                        f"{name!r} to store everything",
                    )
        stripped = [
            name
            for name in (f"{dim}_size" for dim in array.dims)
            if name in coords.variables and not coords.variables[name].attrs
        ]
        if stripped and "sha256" in coords.variables and not is_ragged(array.variable):
            notify(
                AxisChangedWarning,
                f"{stripped[0]!r} has lost its attrs, as in xarray.where, so padding is stored as data. Put them "
                "back with assign_coords(original.coords)",
            )

    def kept(self, dim: str, i: int) -> Kept:
        """Give the positions of an entry's own samples."""
        if (padded := self._dims.get(dim)) is None or (size := padded.sizes[i]) != size:
            return slice(None)
        if (key := (dim, size, padded.own and i + 1)) not in self._kept:
            coords = self._coords.isel(entry=i) if padded.own else self._coords
            found = between(coords, padded.along, *padded.spans[int(size)])
            leading = not len(found) or (isinstance(found, range) and not found.start)
            self._kept[key] = slice(len(found)) if leading else np.asarray(found)
        return self._kept[key]

    def leading(self, dims: Sequence[str]) -> np.ndarray | None:
        """Count each entry's own samples along these dimensions, or give None unless they always come first."""
        counts = np.empty((self._count, len(dims)), np.int64)
        for number, dim in enumerate(dims):
            if (padded := self._dims.get(dim)) is None:
                counts[:, number] = self._lengths[dim]
                continue
            _, first, which = np.unique(padded.sizes, return_index=True, return_inverse=True)
            kept = [self.kept(dim, i) for i in first.tolist()]
            stops = [key.stop for key in kept if isinstance(key, slice) and key.stop is not None]
            if padded.own or len(stops) < len(kept):
                return None
            counts[:, number] = np.array(stops, np.int64)[which]
        return counts

    def true_bytes(self, variable: xr.Variable) -> float:
        """Estimate the mean size of an entry without its padding."""
        sides = [
            np.fmin(self._dims[dim].sizes, length) if dim in self._dims else length
            for dim, length in variable.sizes.items()
            if dim != "entry"
        ]
        return (
            float(np.sum(math.prod(sides, start=np.ones(self._count))))
            / max(self._count, 1)
            * variable.dtype.itemsize
        )

    def entries(self, variable: xr.Variable) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
        """Give each entry's number, its own values, and the padded values if those were ever made."""
        dims = [str(dim) for dim in variable.dims if dim != "entry"]
        axis = variable.dims.index("entry") if "entry" in variable.dims else None
        counts = None if self.fitted else self.leading(dims)
        for first, block in self._blocks(variable):
            ragged = isinstance(block, RaggedArray)
            if ragged:
                lower, upper = block.bounds(axis)
                usual = counts is not None and upper.all() and not lower.any()
                if usual and np.array_equal(upper, counts[first : first + len(upper)]):  # type: ignore[index]
                    yield from zip(itertools.count(first), block.entries(axis), itertools.repeat(None))
                    continue
                pairs = zip(block.entries(axis), lower.any(axis=1) | self.fitted, strict=True)
            else:
                block = block[None] if axis is None else np.moveaxis(block, axis, 0)
                pairs = ((block[j, ...], False) for j in range(len(block)))  # type: ignore[assignment]
            for j, (values, displaced) in enumerate(pairs):
                kept = [self.kept(dim, first + j) for dim in dims]
                padded = None if ragged else values
                if ragged and (displaced or not _holds(values.shape, kept)):
                    values = padded = np.asarray(block if axis is None else block[(*[slice(None)] * axis, j)])
                for number, key in enumerate(kept):
                    values = values[(*[slice(None)] * number, key)]
                yield first + j, values, padded

    def _blocks(self, variable: xr.Variable) -> Iterator[tuple[int, Any]]:
        if "entry" not in variable.dims:
            yield 0, _loaded(variable)
            return
        each = (
            int(self.true_bytes(variable))
            if is_ragged(variable)
            else variable.size * variable.dtype.itemsize // max(self._count, 1)
        )
        step = max(1, _BLOCK_BYTES // max(each, 1))
        # Whole chunks, so that none is computed twice.
        sizes = variable.chunksizes["entry"] if variable.chunks else [step] * -(-self._count // step)
        start = 0
        for stop in np.minimum(np.cumsum(sizes), self._count).tolist():
            if stop > start and ((stop - start) * each >= _BLOCK_BYTES // 4 or stop == self._count):
                for first in range(start, stop, 8 * step):
                    yield first, _loaded(variable.isel(entry=slice(first, min(first + 8 * step, stop))))
                start = stop


def _loaded(variable: xr.Variable) -> Any:
    loaded = variable.compute()
    return loaded.data if isinstance(loaded.data, RaggedArray) else loaded.values


def _holds(shape: Sequence[int], kept: Sequence[Kept]) -> bool:
    """Tell whether all the wanted samples lie within a ragged entry's true ones."""
    return len(shape) == len(kept) and all(
        isinstance(key, slice) and (key.stop or 0) <= size for key, size in zip(kept, shape, strict=True)
    )


def ends_in_nan(values: np.ndarray) -> bool:
    """Tell whether the last layer along some axis is all NaN."""
    layers = (values.take(-1, axis) for axis in range(values.ndim))
    return bool(values.size) and values.dtype.kind in "fc" and any(np.isnan(layer).all() for layer in layers)


def has_spilled(own: np.ndarray, padded: np.ndarray) -> bool:
    """Tell whether values seem to have moved into an entry's padding."""
    if own.size == padded.size:
        return False
    gaps = np.isnan(own).sum() if own.dtype.kind in "fc" else 0
    if gaps and np.isnan(padded).sum() - gaps < padded.size - own.size:
        return True
    if not np.may_share_memory(own, padded):  # its samples are not the leading ones
        return False
    # A shift or a roll reaches the first or the last layer of padding, which is then no longer uniform.
    corner, fill = tuple(map(slice, own.shape)), padded[(-1,) * padded.ndim]
    for axis, (size, length) in enumerate(zip(own.shape, padded.shape, strict=True)):
        if size < length:
            layers = padded[
                (*corner[:axis], slice(size, None, max(length - 1 - size, 1)), *corner[axis + 1 :])
            ]
            if ((layers != fill) if fill == fill else (layers == layers)).any():
                return True
    return False

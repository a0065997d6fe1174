"""Building the dataset of one group of entries."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.backend import shims
from crab_xarray.backend.coordinates import Coordinates, fit_of
from crab_xarray.backend.direct import DirectVariable
from crab_xarray.backend.fit import Fit
from crab_xarray.backend.keyframes import chunk_encoding
from crab_xarray.backend.ragged_stack import RaggedStack, ragged_chunks
from crab_xarray.backend.regions import add_regions
from crab_xarray.backend.stack import CHUNK_BYTES, DataStack, RegionStack, padded_dtype
from crab_xarray.deposit.access import Group
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.model import extras
from crab_xarray.model.axis_link import PADDED
from crab_xarray.model.layout import Axis


@dataclass(frozen=True)
class DatasetOptions:
    """How to present a group. ``token`` is the fingerprint of the files and the selection."""

    token: str
    single: bool = False
    mask_and_scale: bool = True
    log_scale: str = "first_gap"
    shape: Mapping[str, int] | None = None
    fit: str = "pad"
    ragged: bool = False


def preferred_chunks(shape: Sequence[int], itemsize: int, order: Sequence[int]) -> list[int]:
    """Keep axes whole, from the last of ``order`` backwards, for as long as a chunk stays small."""
    chunks, room = [1] * len(shape), max(CHUNK_BYTES // itemsize, 1)
    for axis in reversed(order):
        chunks[axis] = max(min(shape[axis], room), 1)
        room //= chunks[axis]
    return chunks


def _common_attrs(stored: Sequence[Mapping[str, Any]], member: str) -> dict[str, Any]:
    first, *others = [extra.get(member, {}) for extra in stored] or [{}]
    return extras.unpack_attrs({k: v for k, v in first.items() if all(other.get(k) == v for other in others)})


class _Builder:
    """Makes one group's dataset. ``shape`` always starts with the entry axis, even when ``dims`` does not."""

    def __init__(self, group: Group, options: DatasetOptions) -> None:
        self.group, self.options, self.data_rows = group, options, group.data_rows
        self.fit = Fit.of(options.shape, options.fit, group.dims)
        lengths = dict(enumerate(group.extents.max(axis=0, initial=0).tolist())) | dict(self.fit.sizes)
        self.shape = (len(group), *lengths.values())
        self.dims = group.dims if options.single else ("entry", *group.dims)
        self.coords = Coordinates()
        self.token = hashlib.sha256(repr((options, group.dims)).encode() + group.members).hexdigest()
        self.extras, self.extra = group.extras()
        self.chunks: dict[str, int] = {}

    def axes(self) -> list[Axis]:
        data_rows, shared = self.data_rows, []
        for number, name in enumerate(self.group.dims):
            variants, variant = [Axis(name)], np.zeros(self.shape[0], np.int64)
            if data_rows is not None and len(data_rows):
                variants = [
                    layout.axes[number].with_log_scale(self.options.log_scale) for layout in data_rows.layouts
                ]
                variant = data_rows.layout
            extents, length = self.group.extents[:, number], self.shape[number + 1]
            shared.append(self.coords.add_axis(variants, variant, extents, length, fit_of(self.fit, number)))
        return shared

    def variable(self, stack: DataStack | RegionStack, attrs: dict[str, Any], **encoding: Any) -> xr.Variable:
        if not self.chunks:
            order = list(range(len(self.shape)))
            if self.data_rows and any(
                layout.mime_type.startswith(("video/", "audio/")) for layout in self.data_rows.layouts
            ):
                # A stream decodes whole frames, wherever time stands among the declared axes.
                order[1:] = sorted(order[1:], key=lambda axis: self.group.dims[axis - 1] != "time")
            sizes = preferred_chunks(self.shape, stack.dtype.itemsize, order)
            if self.options.ragged:
                sizes = ragged_chunks(RaggedStack.of(stack, self.group.extents, self.fit)) or sizes
            self.chunks = dict(zip(self.dims[::-1], sizes[::-1], strict=False))
        alone = self.data_rows is not None and len(self.data_rows) == 1
        label = self.data_rows.where(0) if self.data_rows and alone else self.group.label
        shown = RaggedStack.of(stack, self.group.extents, self.fit) if self.options.ragged else stack
        data = shims.lazy(shown, label, self.options.single)
        lengths = dict(zip(self.dims, self.shape[-len(self.dims) :], strict=False))
        encoding = chunk_encoding(self.chunks, lengths, self.extras, CHUNK_BYTES) | encoding
        return DirectVariable(self.dims, data, attrs, encoding)

    def data(self, data_rows: DataRows) -> xr.Variable:
        if not len(data_rows):
            return self.variable(
                DataStack(f"data-{self.token}", self.shape, np.dtype(np.float32), data_rows), {}
            )
        layout, scaled = data_rows.layouts[0], self.options.mask_and_scale
        free = np.setdiff1d(np.arange(len(layout.axes)), [axis for axis, _ in self.fit.sizes])
        ragged = scaled and bool((self.group.extents != self.shape[1:])[:, free].any())
        unpack = scaled and layout.packing is not None
        dtype = layout.unpack(np.zeros(0, layout.dtype)).dtype if unpack else layout.dtype
        dtype = padded_dtype(dtype) if ragged else dtype
        attrs = layout.data_attrs(data_rows.bit_depth) | _common_attrs(self.extras, "attrs")
        packing = dict(zip(("scale_factor", "add_offset"), layout.packing or (), strict=False))
        # Not under xarray's own keys: those would pack NaN padding into integers on saving.
        stored = {"crab_dtype": layout.dtype.name, "crab_packing": layout.packing if unpack else None}
        token = self.token + data_rows.fingerprint()
        stack = DataStack(
            f"data-{token}", self.shape, dtype, data_rows, self.fit, np.nan if ragged else 0, unpack
        )
        return self.variable(stack, attrs if unpack else attrs | packing, **stored)

    def regions(self, axes: Sequence[Axis], names: np.ndarray) -> dict[str, xr.Variable]:
        raster = add_regions(self.coords, self.group, self.fit, axes, self.shape[1:], names)
        variables = {"labels": np.int32, "mask": np.bool_}  # the wider first, in case it sets the chunks
        stacks = {
            n: RegionStack(f"{n}-{self.token}", self.shape, np.dtype(t), raster) for n, t in variables.items()
        }
        return dict(reversed([(name, self.variable(stack, {})) for name, stack in stacks.items()]))

    def build(self) -> xr.Dataset:
        coords, known = self.coords, self.group.identity()
        names = known.pop("entry")
        coords.add_index("entry", names)
        coords.add_all("entry", known)
        if pairs := self.group.derivations():  # so that writing a derived entry unchanged keeps its mark
            coords.variables["sha256"].encoding["crab_derivations"] = pairs
        axes = self.axes()
        variables = {} if self.data_rows is None else {"data": self.data(self.data_rows)}
        if self.group.has_log:
            variables |= self.regions(axes, names)
        # The log has the last word on its fields, even where it has since discarded one.
        live = set(self.group.field_names)
        stored = [
            {n: c for n, c in extra.get("coords", {}).items() if n not in live} for extra in self.extras
        ]
        fitted = {axis for axis, _ in self.fit.sizes}
        sizes = {dim: self.shape[axis + 1] for axis, dim in enumerate(self.group.dims) if axis not in fitted}
        for name in dict.fromkeys(name for extra in self.extras for name in extra.get("copies", ())):
            if name in coords.indexes:
                coords.add_copy(name)
        coords.add_stored(stored, self.extra, sizes)
        if self.options.single:
            del coords.indexes["entry"]
            coords.add("entry", ("entry",), names)
            coords.variables = {
                n: v.isel(entry=0, missing_dims="ignore") for n, v in coords.variables.items()
            }
        coords.variables["entry"].encoding[PADDED] = tuple(
            dim for dim in sizes if f"{dim}_size" in coords.variables
        )
        dataset = shims.assemble(variables, coords.variables, coords.indexes)
        dataset.attrs = _common_attrs(self.extras, "dataset_attrs")
        return dataset


def build_dataset(group: Group, options: DatasetOptions) -> xr.Dataset:
    return _Builder(group, options).build()

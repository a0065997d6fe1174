"""What a file must state of a selection: its true rate, and its values in their stored type."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from crab_xarray.accessor import views
from crab_xarray.accessor.axes import PREFIX, stated_in
from crab_xarray.accessor.times import TimeAxis, seconds
from crab_xarray.backend.stack import CHUNK_BYTES
from crab_xarray.errors import AxisChangedWarning, InvalidError, warn
from crab_xarray.model.axis_link import AxisLink

_SQUEEZE = 0.011  # by which a timeline may have shortened a step


def time_axis(dataset: xr.Dataset, dim: Hashable) -> TimeAxis:
    """Describe time as it was opened, whatever its coordinate has since been changed to."""
    if dim not in dataset.variables or dataset.variables[dim].dtype.kind not in "iufmM":
        raise InvalidError(f"{dim!r} has no coordinate of times, so the rate is unknown")
    along, own = stated_in(dataset, AxisLink(str(dim)))[0], dataset.variables[dim]
    if along not in (None, dim) and (stored := dataset.variables[along]).dims == (dim,):
        bounds = dataset.variables.get(f"{PREFIX}{dim}_start")
        attrs = {name: value for name, value in own.attrs.items() if name != "units"}
        attrs |= {"units": bounds.attrs["units"]} if bounds is not None and "units" in bounds.attrs else {}
        dataset = dataset.assign_coords({dim: (dim, stored.values, attrs)})
    return TimeAxis.of(dataset, str(dim))


def even_rate(dataset: xr.Dataset, axis: TimeAxis) -> float | None:
    """Give the samples in a second, or None if they have gaps or are uneven."""
    rate = _even_rate(dataset, axis)
    declared = views.domain_of(dataset, axis.dim)
    if rate and declared.step and declared.unit == "s":
        stride = 1 / (rate * declared.step)
        if abs(stride - round(stride)) > 1e-4 * stride:
            warn(
                AxisChangedWarning,
                f"{axis.dim!r} was recorded at {1 / declared.step:g} Hz, but its coordinate now gives {rate:g} Hz, "
                "which is used. If you only changed its unit, state the rate with rate=",
            )
    return rate


def _even_rate(dataset: xr.Dataset, axis: TimeAxis) -> float | None:
    count, rate = int(axis.edges[-1]), axis.rate(dataset)
    if len(axis.edges) > 2:
        return None
    if count < 2:
        return rate
    some = np.unique(np.linspace(0, count - 1, min(count, 10**5)).astype(np.int64))
    times = axis.at(some)
    steps = seconds(times - times[0]) / axis.step
    if np.allclose(steps, some, 0, 0.01):
        return rate
    if times.dtype.kind == "M" and np.allclose(np.diff(steps), np.diff(some), _SQUEEZE, 0):
        return rate
    # The step was taken for the declared one, but the samples were interpolated to a rate close to it.
    ratio = steps[-1] / some[-1]
    return rate / ratio if np.allclose(steps / ratio, some, 0, 0.01) else None


def frame_seconds(dataset: xr.Dataset, dim: Hashable) -> tuple[float, np.ndarray | None]:
    """Give a video's usual rate, and each frame's seconds from the first if the rate does not give them."""
    if (own := dataset.variables.get(f"frame_{dim}")) is not None and own.dims == (dim,):
        dataset = xr.Dataset(coords={dim: (dim, own.values, {"units": "s"})})
    axis = time_axis(dataset, dim)
    if (rate := even_rate(dataset, axis)) is not None:
        return rate, None
    times, rate = axis.at(np.arange(axis.edges[-1])), axis.rate(dataset)
    return rate, seconds(times - times[0]) / (axis.step * rate)


def stored_type(array: xr.DataArray) -> np.dtype:
    """Give the type that the values had before padding made floats of them."""
    if array.dtype.kind == "f" and array.encoding.get("crab_packing") is None:
        stored = np.dtype(array.encoding.get("crab_dtype", array.dtype))
        if stored.kind in "biu":
            return stored
    return array.dtype.newbyteorder("=")


def blocks(array: xr.DataArray, dims: Sequence[Hashable], multiple: int = 1) -> Iterator[np.ndarray]:
    """Read along the first of ``dims``, a bounded block at a time, in the stored type."""
    variable, dtype = array.variable, stored_type(array)
    count, order = variable.sizes[dims[0]], [variable.dims.index(dim) for dim in dims]
    length = max(CHUNK_BYTES // (variable.size // count * variable.dtype.itemsize * multiple), 1) * multiple
    for start in range(0, count, length):
        values = variable[{dims[0]: slice(start, start + length)}].values.transpose(order)
        with np.errstate(invalid="ignore"):
            exact = values.astype(dtype, copy=False)
        if dtype.kind != values.dtype.kind and not np.array_equal(exact, values):
            raise InvalidError(
                f"some values are padding or NaN, or are no longer {dtype}; select the others, or convert with astype"
            )
        yield exact

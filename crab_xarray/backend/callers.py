"""Shims for xarray's openers, which do not tell a backend that they are the caller."""

from __future__ import annotations

import sys
from collections.abc import Callable
from numbers import Integral
from types import FrameType
from typing import Any

import xarray as xr

from crab_xarray.storage.sources import InOrder


def _opener() -> FrameType | None:
    """Give the frame of the xarray function that called the backend."""
    codes = [function.__code__ for function in (xr.open_dataset, xr.open_datatree, xr.open_groups)]
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code not in codes:
        frame = frame.f_back
    return frame


def _variables_of(caller: Callable[..., Any]) -> dict[str, Any]:
    """Give the local variables of the function that called the opener, if it is this one."""
    frame = (opener := _opener()) and opener.f_back
    return dict(frame.f_locals) if frame and frame.f_code is caller.__code__ else {}


def allow_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """Keep xarray from warning that the user's ``chunks`` split stored ones: ours are only a default."""
    chunks = opener.f_locals.get("chunks") if (opener := _opener()) else None
    asked = chunks if isinstance(chunks, dict) else dict.fromkeys(dataset.dims, chunks)
    for name in dataset.data_vars:
        preferred = dataset.variables[name].encoding.get("preferred_chunks", {})
        preferred |= {dim: 1 for dim in preferred if isinstance(asked.get(dim), Integral | tuple)}
    return dataset


def opening_dataarray() -> bool:
    """Tell whether ``open_dataarray`` is the caller, which accepts only one variable."""
    return bool(_variables_of(xr.open_dataarray))


def whole_source(path: Any) -> Any:
    """Give all the paths of an ``open_mfdataset`` that joins entries, and end its loop over them.

    Files that are opened one by one cannot be combined afterwards: annotations would miss their data,
    region numbers would clash, and the masks of the smaller stacks would be padded with NaN, which is true.
    """
    local = _variables_of(xr.open_mfdataset)
    paths, nested = local.get("paths1d"), local.get("combine") == "nested"
    if not isinstance(paths, list) or paths[0] is not path:
        return path
    dims = local.get("concat_dim") or [None]
    joins_entries = len(dims) == 1 and isinstance(dims[0], str | None) and dims[0] in ("entry", None)
    by_file = local.get("preprocess") or local.get("attrs_file") or local.get("errors") != "raise"
    if by_file or not joins_entries or (nested and "ids" not in local):
        return path
    source = InOrder(paths) if nested else list(paths)
    del paths[1:], local.get("ids", [])[1:]
    return source

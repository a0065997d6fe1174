"""Shims for xarray's openers, which do not tell a backend that they are the caller."""

from __future__ import annotations

import sys
import traceback
from numbers import Integral
from types import FrameType
from typing import Any

import xarray as xr

from crab_xarray.storage.sources import InOrder


def _frames() -> list[FrameType]:
    """Give the calls of xarray's openers that led here, innermost first.

    They are known by module and name, since a user may have wrapped or patched the functions.
    """
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    return [
        f
        for f in frames
        if f.f_globals.get("__name__") == "xarray.backends.api" and f.f_code.co_name[:5] == "open_"
    ]


def _variables_of(caller: str) -> dict[str, Any]:
    """Give the local variables of the opener that called ``open_dataset``, if it is this one."""
    return next((dict(f.f_locals) for f in _frames()[1:2] if f.f_code.co_name == caller), {})


def allow_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """Keep xarray from warning that the user's ``chunks`` split stored ones: ours are only a default."""
    chunks = next((frame.f_locals.get("chunks") for frame in _frames()), None)
    asked = chunks if isinstance(chunks, dict) else dict.fromkeys(dataset.dims, chunks)
    for name in dataset.data_vars:
        preferred = dataset.variables[name].encoding.get("preferred_chunks", {})
        preferred |= {dim: 1 for dim in preferred if isinstance(asked.get(dim), Integral | tuple)}
    return dataset


def opening_dataarray() -> bool:
    """Tell whether ``open_dataarray`` is the caller, which accepts only one variable."""
    return bool(_variables_of("open_dataarray"))


def whole_source(path: Any) -> Any:
    """Give all the paths of an ``open_mfdataset`` that joins entries, and end its loop over them.

    Files that are opened one by one cannot be combined afterwards: annotations would miss their data,
    region numbers would clash, and the masks of the smaller stacks would be padded with NaN, which is true.
    """
    local = _variables_of("open_mfdataset")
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

"""Dense arrays beside ragged ones: keeping them small, and saying when one had to be made."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Hashable
from functools import lru_cache

import numpy as np

from crab_xarray.errors import DenseWarning, warn
from crab_xarray.ragged.boxes import along


def alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Compare arrays that broadcast, taking NaN to equal NaN."""
    return bool(((a == b) | ((a != a) & (b != b))).all())


def unstretched(values: np.ndarray, ndim: int) -> np.ndarray:
    """Undo broadcasting, and add leading axes up to ``ndim``."""
    values = values[(*(slice(None) if stride else slice(1) for stride in values.strides), ...)]
    return values.reshape((1,) * (ndim - values.ndim) + values.shape)


def compact(values: np.ndarray) -> np.ndarray:
    """Give the smallest array that broadcasts to the same values."""
    if not values.size:
        return np.zeros((1,) * values.ndim, values.dtype)
    for axis in range(values.ndim):
        if values.shape[axis] > 1 and alike(values, first := values[along(axis, slice(1))]):
            values = first.copy()
    return values


@lru_cache(maxsize=256)
def _first_block(operation: str, array: Hashable) -> dict[str, Hashable]:
    return {}


def _is_repeat(operation: str) -> bool:
    """Tell whether another block of this Dask array, or this same call of xarray, has given the warning.

    Python would show it each time, since xarray and Dask keep resetting what it has shown.
    """
    frames = [(f, f.f_globals.get("__name__", "")) for f, _ in traceback.walk_stack(sys._getframe())][::-1]
    tasks = (frame.f_locals.get("self") for frame, module in frames if module == "dask._task_spec")
    key = next(filter(None, (getattr(task, "key", None) for task in tasks)), None)
    if isinstance(key, tuple) and _first_block(operation, key[0]).setdefault("key", key) != key:
        return True
    call = next((frame for frame, module in frames if module.startswith("xarray.")), None)
    # Kept with the call's own variables, so that it is forgotten when the call returns.
    given = set() if call is None else call.f_locals.setdefault("_crab_made_dense", set())
    repeat = operation in given
    given.add(operation)
    return repeat


def note_dense(operation: str) -> None:
    if not _is_repeat(operation):
        warn(
            DenseWarning,
            f"{operation} has no ragged form, so it ran on the padded array. That takes the padded size in "
            "memory, and later reductions may count the padding",
        )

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
    """Tell whether this is a Dask task, and another block of its array has given the warning.

    Python would show it for each block, since xarray and Dask keep resetting what it has shown.
    """
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    tasks = [f.f_locals.get("self") for f in frames if f.f_globals.get("__name__") == "dask._task_spec"]
    key = next((task.key for task in reversed(tasks) if hasattr(task, "key")), None)
    return isinstance(key, tuple) and _first_block(operation, key[0]).setdefault("key", key) != key


def note_dense(operation: str) -> None:
    if not _is_repeat(operation):
        warn(
            DenseWarning,
            f"{operation} has no ragged form, so it ran on the padded array. That takes the padded size in "
            "memory, and later reductions may count the padding",
        )

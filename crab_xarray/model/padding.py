"""Finding an entry's own samples by coordinates alone, and noticing when those have been changed."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from crab_xarray.model.layout import parse_scale

# The attr of a derived coordinate, such as ``x_size``, that names the coordinate it speaks of.
AXIS = "crab_axis"
# Beside it, how that coordinate lay: its least and most value, its least gap, and whether all gaps are equal.
GRID = "crab_grid"


def centre_offset(length: int | np.ndarray, size: np.ndarray) -> np.ndarray:
    """Give where an entry starts when centred; an odd sample over is padded or cut at the far end."""
    return np.sign(length - size) * (np.abs(length - size) // 2)


def true_span(attrs: Mapping[Any, Any], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From ``<axis>_size``, give bounds such that ``start <= coordinate < stop`` holds no padding."""
    length = int(attrs["length"])
    sizes = np.full_like(sizes, length) if attrs["fit"] == "resize" else sizes
    lower = centre_offset(length, sizes) if attrs["fit"] == "pad" else np.zeros_like(sizes)
    lower, upper = np.maximum(lower, 0), np.minimum(lower + sizes, length)

    def at(positions: Any) -> np.ndarray:
        if "edges" in attrs:  # the coordinates from position -1 to one past the end
            return np.asarray(attrs["edges"])[positions + 1]
        return parse_scale(json.loads(attrs["scale"])).at(positions)

    return (at(lower), at(upper)) if at(0) < at(1) else (at(upper - 1), at(lower - 1))


def grid_attrs(edges: Any, length: int, regular: bool) -> dict[str, np.ndarray]:
    """Describe a coordinate, given as a function of positions -1 to ``length``."""
    # A regular scale has its least gap at one end.
    values = edges(np.unique([-1, 0, length - 1, length]) if regular else np.arange(-1, length + 1))
    if values.dtype.kind not in "if":
        return {}
    gaps = np.abs(np.diff(values))[[0, -1] if regular else slice(None)]
    return {
        GRID: np.array([values.min(), values.max(), gaps.min(), np.allclose(gaps, gaps[0], 1e-6, 0)], float)
    }


def was_moved(attrs: Mapping[Any, Any], values: np.ndarray) -> bool:
    """Tell whether a coordinate was evidently rescaled or shifted, not just selected, coarsened or extended."""
    if GRID not in attrs or not values.size or not attrs[GRID][2]:
        return False
    if values.dtype.kind not in "iuf":
        return True
    least, most, gap, _ = attrs[GRID]
    values = values[values == values].astype(float, copy=False)
    inside, gaps = (values >= least) & (values <= most), np.abs(np.diff(values))
    spacing = gaps.min(where=gaps > 0, initial=np.inf) / gap
    slack = 0.001 + 4 * np.spacing(max(abs(least), abs(most))) / gap  # far from 0, rounding blurs the gaps
    return spacing < 1 - slack or not (inside.all() or (inside.any() and spacing < 1 + slack))


def left_grid(attrs: Mapping[Any, Any], bounds: np.ndarray) -> bool:
    """Tell whether bounds were evidently changed."""
    least, most, gap, even = attrs[GRID]
    if bounds.dtype.kind not in "iuf":
        return True
    steps = (bounds - least) / gap
    return bool(
        ((bounds < least) | (bounds > most) | (bool(even) & (abs(steps - steps.round()) > 0.01))).any()
    )

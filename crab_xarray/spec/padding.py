"""Telling an entry's own samples from padding, by coordinates alone."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from crab_xarray.spec.layout import parse_scale

# The attr of a derived coordinate, such as ``x_size``, that names the coordinate it speaks of.
AXIS = "crab_axis"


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

"""How a derived coordinate, such as ``x_size`` or ``region_x_start``, refers to its axis."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crab_xarray.model.layout import parse_scale

# Users' Zarr and netCDF files hold these attrs, so they never change.
_ATTRS = {"along": "crab_axis", "grid": "crab_grid", "stored": "crab_stored", "check": "crab_check"} | {
    n: n for n in ("whole", "length", "fit", "scale", "edges")
}
# In the encoding of ``entry``: the axes that were padded on opening. Arithmetic with one entry drops the sizes,
# and ``xarray.where`` drops attrs, but this outlasts both.
PADDED = "crab_padded"


def centre_offset(length: int | np.ndarray, size: np.ndarray) -> np.ndarray:
    """Give where an entry starts when centred; an odd sample over is padded or cut at the far end."""
    return np.sign(length - size) * (np.abs(length - size) // 2)


def grid_of(edges: Any, length: int, regular: bool) -> np.ndarray | None:
    """Describe a coordinate, given as a function of positions -1 to ``length``."""
    # A regular scale has its least gap at one end.
    values = edges(np.unique([-1, 0, length - 1, length]) if regular else np.arange(-1, length + 1))
    if values.dtype.kind not in "if":
        return None
    gaps = np.abs(np.diff(values))[[0, -1] if regular else slice(None)]
    return np.array([values.min(), values.max(), gaps.min(), np.allclose(gaps, gaps[0], 1e-6, 0)], float)


@dataclass(frozen=True, eq=False)
class AxisLink:
    """The attrs of a derived coordinate. They describe the axis as it was opened, whatever was done since."""

    along: str  # the coordinate that it speaks of
    grid: Any = None  # that coordinate's least and most value, least gap, and whether all gaps are equal
    whole: int | None = None  # of bounds: whether every region covers the axis
    check: Any = None  # of bounds: their count and sum, which show whether the user has changed them
    stored: int | None = (
        None  # this is a copy of that coordinate, which keeps its values when the user changes it
    )
    length: Any = None  # of sizes, like the rest: the padded length
    fit: str | None = None  # where entries lie in it: "origin", "pad" (centred) or "resize"
    scale: Any = None  # the coordinate's rule as JSON, or else
    edges: Any = None  # its values from position -1 to one past the end

    @classmethod
    def read(cls, attrs: Mapping[Any, Any]) -> AxisLink | None:
        found = {name: attrs[key] for name, key in _ATTRS.items() if key in attrs}
        return cls(**found) if "along" in found else None

    def attrs(self) -> dict[str, Any]:
        return {_ATTRS[name]: value for name, value in vars(self).items() if value is not None}

    def true_span(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From ``<axis>_size``, give bounds such that ``start <= coordinate < stop`` holds no padding."""
        length = int(self.length)
        sizes = np.full_like(sizes, length) if self.fit == "resize" else sizes
        lower = centre_offset(length, sizes) if self.fit == "pad" else np.zeros_like(sizes)
        # Joining stacks can make an axis longer than it was.
        grows = self.fit == "origin" and self.edges is None
        lower, upper = np.maximum(lower, 0), sizes if grows else np.minimum(lower + sizes, length)

        def at(positions: Any) -> np.ndarray:
            if self.edges is not None:
                return np.asarray(self.edges)[positions + 1]
            return parse_scale(json.loads(self.scale)).at(positions)

        return (at(lower), at(upper)) if at(0) < at(1) else (at(upper - 1), at(lower - 1))

    def was_moved(self, values: np.ndarray) -> bool:
        """Tell whether a coordinate was evidently rescaled or shifted, not just selected, coarsened or extended."""
        if self.grid is None or not values.size or not self.grid[2]:
            return False
        if values.dtype.kind not in "iuf":
            return True
        least, most, gap, _ = self.grid
        values = values[values == values].astype(float, copy=False)
        inside, gaps = (values >= least) & (values <= most), np.abs(np.diff(values))
        spacing = gaps.min(where=gaps > 0, initial=np.inf) / gap
        slack = (
            0.001 + 4 * np.spacing(max(abs(least), abs(most))) / gap
        )  # far from 0, rounding blurs the gaps
        return spacing < 1 - slack or not (inside.all() or (inside.any() and spacing < 1 + slack))

    def left_grid(self, bounds: np.ndarray) -> bool:
        """Tell whether bounds were evidently changed."""
        least, most, gap, even = self.grid
        if bounds.dtype.kind not in "iuf":
            return True
        steps = (bounds - least) / gap
        return bool(
            ((bounds < least) | (bounds > most) | (bool(even) & (abs(steps - steps.round()) > 0.01))).any()
        )


def links_of(variables: Mapping[Any, Any]) -> dict[str, AxisLink]:
    """Give the link of each derived coordinate."""
    return {str(name): link for name, v in variables.items() if (link := AxisLink.read(v.attrs))}


def bounds_check(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Sum up bounds, in a way that no reordering of the regions changes."""
    sums = (np.sort(bounds).astype(float).sum() for bounds in (start, stop))
    return np.array([len(start), *sums])


def reference(variables: Mapping[Any, Any], along: str) -> tuple[str | None, bool]:
    """Name the variable that has the values which a coordinate was opened with, and say whether that is sure.

    It is the coordinate itself while that equals its stored copy, or when there is no copy.
    """
    copy = next((n for n, link in links_of(variables).items() if link.stored and link.along == along), None)
    if copy is None or along not in variables:
        return (along if along in variables else copy), copy is not None or along.endswith("_index")
    own, stored = variables[along], variables[copy]
    kinds = {own.dtype.kind, stored.dtype.kind}
    comparable = (len(kinds) == 1 or kinds <= set("iuf") or kinds <= set("OUT")) and set(own.dims) <= set(
        stored.dims
    )
    # Reindexing leaves gaps in the copy, and joining stacks may repeat it for each entry.
    same = comparable and bool(((own == stored) | stored.isnull()).all())
    return along if same else copy, True

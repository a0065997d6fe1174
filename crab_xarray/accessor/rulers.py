"""Where the samples of an axis lie in a plot."""

from __future__ import annotations

import math
from collections.abc import Hashable
from contextlib import suppress
from datetime import UTC
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from crab_xarray.accessor import views
from crab_xarray.accessor.times import TimeAxis
from crab_xarray.errors import InvalidError, printable

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_DAY = 86400
# By the tick's unit, from years to seconds. Seconds alone would not read as a time of day.
_DATES: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d", "%H:%M", "%H:%M", "%H:%M:%S.%f"],
    "zero_formats": ["", "%Y", "%b", "%d %b", "%H:%M", "%H:%M:%S.%f"],
    "offset_formats": ["", "%Y", "%Y-%m", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d"],
    "usetex": False,
}


class Ruler:
    """Where an axis's samples are drawn. An axis of labels, or out of order, is drawn by position."""

    def __init__(self, dataset: xr.Dataset, dim: Hashable) -> None:
        self.dim, self.count = dim, dataset.sizes[dim]
        self._coordinate = dataset.variables.get(dim)
        self.unit, self._base_unit, self._factor, self._zoom, self.log = "", "", 1.0, 1, False
        self.dates: TimeAxis | None = None
        if self._coordinate is not None and self._coordinate.dtype.kind == "M":
            with suppress(InvalidError):
                self.dates = TimeAxis.of(dataset, str(dim))
                return
        if self._coordinate is not None and self._coordinate.dtype.kind in "iuf":
            gaps = np.diff(self._coordinate[:: max(self.count // 10**5, 1)].values.astype(float))
            if not ((gaps > 0).all() or (gaps < 0).all()):
                self._coordinate = None
        else:
            self._coordinate = None
        if self._coordinate is None:
            return
        self.unit = str(self._coordinate.attrs.get("units", ""))
        step = dataset.variables.get(f"{dim}_step")
        if step is not None and not step.ndim and step > 0 and f"{dim}_domain_type" not in dataset.variables:
            self.unit, self._factor = str(step.attrs.get("units", "")), float(step)  # the entry's own scale
        ends = self.centres(np.array([0, self.count - 1]))
        self.log = views.domain_of(dataset, dim).base is not None and ends.min() > 0
        self._base_unit = self.unit

    def add_prefix(self, other: Ruler) -> None:
        """Give a small unit a prefix, and the same one as the picture's other axis."""
        if self.unit in ("m", "rad"):
            alike = [ruler for ruler in (self, other) if ruler._base_unit == self._base_unit]
            size = max(np.abs(r.centres(np.array([0, r.count - 1]))).max() / r._zoom for r in alike)
            if 0 < size < 0.5:
                power = min(math.ceil(-math.log10(size * 2) / 3), 3)
                self.unit, self._zoom = "m\u00b5n"[power - 1] + self.unit, 1000**power
                self._factor *= self._zoom

    @property
    def placed(self) -> bool:
        """Whether samples are drawn at their coordinates."""
        return self._coordinate is not None

    def drawn(self, values: np.ndarray) -> np.ndarray:
        """Give where values of the coordinate are drawn."""
        return np.asarray(date2num(values)) if self.dates else values * self._factor

    def centres(self, positions: np.ndarray) -> np.ndarray:
        if self._coordinate is None:
            return positions.astype(float)
        return self.drawn(self.dates.at(positions) if self.dates else self._coordinate[positions].values)

    def extents(self, runs: np.ndarray) -> np.ndarray:
        """Give the two outer edges of each run of samples, from its first position and one past its last."""
        if self.dates is None:
            return self.edges(runs.ravel()).reshape(runs.shape)
        half = np.nan_to_num(self.dates.step, nan=1.0) / 2 / _DAY
        return self.centres(runs - np.array([0, 1])) + np.array([-half, half])

    @property
    def limits(self) -> np.ndarray:
        return self.extents(np.array([0, self.count]))

    def cells(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Cut the axis into about ``most`` cells. Give their first positions, and the cells that follow a gap."""
        starts, after = np.arange(0, self.count, -(-self.count // most)), np.zeros(0, np.int64)
        if self.dates is not None:
            after = self.dates.edges[1:-1]
            # Any further gap is narrower than a cell.
            after = np.sort(after[np.argsort(self.centres(after - 1) - self.centres(after))[:most]])
            starts = np.union1d(starts, after)
        return starts, starts.searchsorted(after)

    def edges(self, positions: np.ndarray) -> np.ndarray:
        """Give the place halfway between each sample and the one before it."""
        if self.count == 1:
            return self.centres(np.array([0])) + (positions - 0.5) * self._factor
        before = np.clip(positions - 1, 0, self.count - 2)
        low, high = self.centres(before), self.centres(before + 1)
        share = positions - 0.5 - before
        return low * (high / low) ** share if self.log else low + (high - low) * share

    @property
    def label(self) -> str:
        unit = "UTC" if self.dates else self.unit
        return printable(f"{self.dim} [{unit}]" if unit else self.dim)

    def mark(self, axis: Axis) -> None:
        """Give a plot's axis this one's scale, ticks and label."""
        if self.dates:
            axis.axis_date(UTC)
            axis.set_major_locator(locator := AutoDateLocator(UTC, minticks=3, maxticks=9))
            axis.set_major_formatter(ConciseDateFormatter(locator, UTC, **_DATES))
        elif self.log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
            axis.set_major_locator(
                LogLocator(subs=(1,) if np.ptp(np.log10(self.limits)) > 3.5 else (1, 2, 5))
            )
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(NullLocator())
        axis.set_label_text(self.label, **AS_TYPED)

    def aspect(self, across: Ruler) -> float:
        """Give the aspect that keeps shapes true, or makes pixels square when the units do not compare."""
        if self._base_unit == across._base_unit != "":
            return across._zoom / self._zoom
        down, along = (np.ptp(r.limits) / r.count for r in (self, across))
        return float(along / down)

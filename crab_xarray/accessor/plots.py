"""``Dataset.crab.plot``. Text from files is never parsed as mathematics."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from crab_xarray.accessor import views
from crab_xarray.accessor.axes import between, is_long, spans
from crab_xarray.accessor.masks import main_array
from crab_xarray.accessor.regions import bounded_axes, field_of, region_table
from crab_xarray.errors import printable

_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_SAMPLES = 2000
_MOST_PATCHES = 200  # further regions are drawn as one collection, which is far faster
_MOST_LABELS = 60


class _PlotAxis:
    """Where an axis's samples are drawn. An axis of labels, or out of order, is drawn by position."""

    def __init__(self, dataset: xr.Dataset, dim: Hashable) -> None:
        self.dim, self.count = dim, dataset.sizes[dim]
        self._coordinate = dataset.variables.get(dim)
        self.unit, self._base_unit, self._factor, self._zoom, self.log = "", "", 1.0, 1, False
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

    def add_prefix(self, other: _PlotAxis) -> None:
        """Give a small unit a prefix, and the same one as the picture's other axis."""
        if self.unit in ("m", "rad"):
            alike = [ruler for ruler in (self, other) if ruler._base_unit == self._base_unit]
            size = max(np.abs(r.centres(np.array([0, r.count - 1]))).max() / r._zoom for r in alike)
            if 0 < size < 0.5:
                power = min(math.ceil(-math.log10(size * 2) / 3), 3)
                self.unit, self._zoom = "m\u00b5n"[power - 1] + self.unit, 1000**power
                self._factor *= self._zoom

    def centres(self, positions: np.ndarray) -> np.ndarray:
        if self._coordinate is None:
            return positions.astype(float)
        return self._coordinate[positions].values * self._factor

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
        return printable(f"{self.dim} [{self.unit}]" if self.unit else self.dim)

    def aspect(self, across: _PlotAxis) -> float:
        """Give the aspect that keeps shapes true, or makes pixels square when the units do not compare."""
        if self._base_unit == across._base_unit != "":
            return across._zoom / self._zoom
        down, along = (np.ptp(r.edges(np.array([0, r.count]))) / r.count for r in (self, across))
        return float(along / down)


def _runs(dataset: xr.Dataset, along: str, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Give each region's first position on an axis, and one past its last."""
    coordinate = dataset.variables[along]
    ordered = is_long(dataset, along)
    if not ordered:
        index = pd.Index(coordinate.values)
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if ordered:
        return np.stack(spans(coordinate, starts, stops), 1)
    found = (between(dataset, along, *bounds) for bounds in zip(starts, stops, strict=True))
    return np.array([(run[0], run[-1] + 1) if len(run) else (0, 0) for run in found], int).reshape(-1, 2)


def _boxes(dataset: xr.Dataset, by: str | None, rulers: list[_PlotAxis]) -> tuple[list[Any], np.ndarray]:
    """Give the labels of the regions that the picture shows, and for each ruler their two edges."""
    table = region_table(dataset)
    axes = bounded_axes(dataset) if len(table) else []
    for axis in axes:
        if not (coordinate := dataset.variables[axis.along]).ndim:
            table = table[
                (table[axis.start] <= coordinate.values[()]) & (coordinate.values[()] < table[axis.stop])
            ]
    if by is None:
        texts = [
            name for name in table if name != "entry" and any(isinstance(v, str) for v in table[name][:100])
        ]
        by = next((name for name in ("taxon", "label") if name in table), texts[0] if texts else None)
    names = [None] * len(table) if by is None or not len(table) else field_of(table, by).tolist()
    runs = {ruler.dim: np.tile([0, ruler.count], (len(table), 1)) for ruler in rulers}
    for axis in axes:
        for dim in dataset.variables[axis.along].dims:
            runs[dim] = _runs(dataset, axis.along, table[axis.start].to_numpy(), table[axis.stop].to_numpy())
    shown = np.flatnonzero(np.logical_and.reduce([run[:, 0] < run[:, 1] for run in runs.values()]))
    edges = [ruler.edges(runs[ruler.dim][shown].ravel()).reshape(-1, 2) for ruler in rulers]
    return [names[row] if names[row] == names[row] else None for row in shown], np.sort(edges)


def _tags(names: list[Any]) -> list[Any]:
    """Give the label to write on each region; in a crowd, only the first of each kind gets one."""
    if len(names) <= _MOST_LABELS:
        return names
    return [None if again else name for name, again in zip(names, pd.Series(names).duplicated(), strict=True)]


def _tag(ax: Axes, name: Any, x: float, y: float, drop: int = 0, **place: Any) -> None:
    if name is not None and len(ax.texts) < _MOST_LABELS:
        box = {"facecolor": views.colour_of(name), "edgecolor": "none", "pad": 1.5}
        offset: dict[str, Any] = {
            "xytext": (2, -2 - 13 * drop),
            "textcoords": "offset points",
            "va": "top",
            "annotation_clip": False,
        }
        ax.annotate(
            printable(name, 80), (x, y), color="white", size=8, bbox=box, **offset, **place, **_AS_TYPED
        )


def _draw_rest(
    ax: Axes, names: list[Any], xs: np.ndarray, ys: np.ndarray, coloured: str, **look: Any
) -> None:
    if len(names) > _MOST_PATCHES:
        corners = np.stack([xs[:, [0, 1, 1, 0]], ys[:, [0, 0, 1, 1]]], -1)[_MOST_PATCHES:]
        look[coloured] = [views.colour_of(name) for name in names[_MOST_PATCHES:]]
        ax.add_collection(PolyCollection(list(corners), **look), autolim=False)


def _draw_boxes(ax: Axes, dataset: xr.Dataset, by: str | None, columns: _PlotAxis, rows: _PlotAxis) -> None:
    names, (xs, ys) = _boxes(dataset, by, [columns, rows])
    halo = withStroke(linewidth=2.8, foreground="white", alpha=0.8)
    look: dict[str, Any] = {"linewidth": 1.6, "clip_on": False, "zorder": 3, "path_effects": [halo]}
    for name, (left, right), (low, high) in zip(names[:_MOST_PATCHES], xs, ys, strict=False):
        colour = views.colour_of(name)
        ax.add_patch(Rectangle((left, low), right - left, high - low, fill=False, edgecolor=colour, **look))
    for name, (left, _), (low, high) in zip(_tags(names), xs, ys, strict=True):
        _tag(ax, name, left, low if ax.yaxis_inverted() else high)
    _draw_rest(ax, names, xs, ys, "edgecolors", facecolors="none", **look)


def _scale_bar(ax: Axes, unit: str) -> None:
    from matplotlib.font_manager import FontProperties
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    room = np.ptp(ax.get_xlim()) / 4
    length = max(
        n * 10.0 ** math.floor(math.log10(room))
        for n in (1, 2, 5)
        if n * 10.0 ** math.floor(math.log10(room)) <= room
    )
    look = {"size_vertical": np.ptp(ax.get_ylim()) / 120, "pad": 0.3, "borderpad": 0.6, "sep": 3}
    bar = AnchoredSizeBar(
        ax.transData,
        length,
        f"{length:g} {printable(unit)}",
        "lower right",
        fontproperties=FontProperties(size=8),
        **look,
    )
    bar.txt_label.get_children()[0].set(**_AS_TYPED)
    bar.patch.set(alpha=0.75, edgecolor="none")
    ax.add_artist(bar)


def _image(ax: Axes, dataset: xr.Dataset, roles: views.Roles, by: str | None, style: dict[str, Any]) -> None:
    columns, rows = _PlotAxis(dataset, roles.columns), _PlotAxis(dataset, roles.rows)
    columns.add_prefix(rows)
    rows.add_prefix(columns)
    array = views.thinned(main_array(dataset), roles, _MOST_SAMPLES)
    values = views.load(array, roles.dims)
    low, high = views.value_range(array, values)
    if roles.channel is not None:
        values = views.to_bytes(values, low, high)
    else:
        style = (
            {"cmap": "gray", "vmin": low, "vmax": high} | style
            if "norm" not in style
            else {"cmap": "gray"} | style
        )
    (left, right), (top, bottom) = (ruler.edges(np.array([0, ruler.count])) for ruler in (columns, rows))
    steps = [np.diff(ruler.centres(np.arange(min(ruler.count, _MOST_SAMPLES)))) for ruler in (columns, rows)]
    if all(np.allclose(gaps, gaps[:1], 1e-3, 0) for gaps in steps):
        ax.imshow(values, extent=(left, right, bottom, top), **style)
    else:
        _mesh(ax, values, columns, rows, style)
        ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_aspect(rows.aspect(columns))
    ax.set_xlabel(columns.label, **_AS_TYPED)
    ax.set_ylabel(rows.label, **_AS_TYPED)
    _draw_boxes(ax, dataset, by, columns, rows)
    if columns.unit:
        _scale_bar(ax, columns.unit)


def _mesh(ax: Axes, values: np.ndarray, columns: _PlotAxis, rows: _PlotAxis, style: dict[str, Any]) -> Any:
    ys, xs = (
        ruler.edges(np.minimum(np.arange(shown + 1) * -(-ruler.count // shown), ruler.count))
        for ruler, shown in zip((rows, columns), values.shape, strict=False)
    )
    style = {"rasterized": True} | style
    return ax.pcolormesh(xs, ys, values, **style)


def _value_label(array: xr.DataArray) -> str:
    name = str(array.attrs.get("long_name") or array.attrs.get("value_domain") or array.name).split(" 1 ")[0]
    return printable(f"{name} [{array.attrs['units']}]" if array.attrs.get("units") else name)


def _spectrogram(
    ax: Axes, dataset: xr.Dataset, roles: views.Roles, by: str | None, style: dict[str, Any]
) -> None:
    columns, rows = _PlotAxis(dataset, roles.columns), _PlotAxis(dataset, roles.rows)
    array = views.thinned(main_array(dataset), roles, _MOST_SAMPLES)
    mesh = _mesh(ax, views.load(array, roles.dims), columns, rows, {"cmap": "magma"} | style)
    for ruler, axis, set_scale in ((columns, ax.xaxis, ax.set_xscale), (rows, ax.yaxis, ax.set_yscale)):
        if ruler.log:
            set_scale("log")
            wide = np.ptp(np.log10(ruler.edges(np.array([0, ruler.count])))) > 3.5
            axis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(NullLocator())
        axis.set_label_text(ruler.label, **_AS_TYPED)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02).set_label(_value_label(array), **_AS_TYPED)
    _draw_boxes(ax, dataset, by, columns, rows)


def _waveform(
    ax: Axes, dataset: xr.Dataset, roles: views.Roles, by: str | None, style: dict[str, Any]
) -> None:
    ruler, array = _PlotAxis(dataset, roles.columns), main_array(dataset)
    positions, lows, highs = views.envelope(array, roles, _MOST_SAMPLES)
    xs = ruler.centres(positions)
    shades = ["#1f4e79", "#c8742b", "#4c8c4a", "#8a5a9e", "#a23b3b", "#3c8f96", "#7a6a2f", "#555555"]
    for number, (low, high) in enumerate(zip(lows, highs, strict=True)):
        look: dict[str, Any] = {
            "color": shades[number % 8],
            "linewidth": 0.6,
            "alpha": 1 if len(lows) == 1 else 0.75,
        } | style
        exact = len(positions) == ruler.count
        ax.plot(*((xs, low) if exact else (xs.repeat(2), np.stack([low, high], 1).ravel())), **look)
    if len(lows) > 1:
        names = [printable(f"{roles.channel} {name}") for name in array[roles.channel].values]
        for text in ax.legend(ax.lines[-len(names) :], names, loc="lower right", fontsize=8).get_texts():
            text.set(**_AS_TYPED)
    ax.set_xlim(*ruler.edges(np.array([0, ruler.count])))
    ax.set_xlabel(ruler.label, **_AS_TYPED)
    ax.set_ylabel(_value_label(array), **_AS_TYPED)
    labels, (xs,) = _boxes(dataset, by, [ruler])
    for name, (left, right) in zip(labels[:_MOST_PATCHES], xs, strict=False):
        ax.axvspan(left, right, color=views.colour_of(name), alpha=0.2, linewidth=0)
    for number, (name, (left, _)) in enumerate(zip(_tags(labels), xs, strict=True)):
        _tag(ax, name, left, 1, number % 2, xycoords=ax.get_xaxis_transform())
    ys = np.tile([0, 1], (len(xs), 1))
    _draw_rest(ax, labels, xs, ys, "facecolors", alpha=0.2, linewidths=0, transform=ax.get_xaxis_transform())


def _title(dataset: xr.Dataset) -> str:
    parts = []
    if "entry" in dataset.coords:
        words = str(dataset["entry"].values).split("__", 5)
        parts.append(" ".join([*words[2:4], *words[5:]]) if len(words) > 4 else words[0])
    for name, coordinate in dataset.coords.items():
        if not coordinate.ndim and "domain_type" in coordinate.attrs:
            value = format(coordinate.values[()], "g" if coordinate.dtype.kind in "iuf" else "")
            parts.append(f"{name} = {value} {coordinate.attrs.get('units', '')}".strip())
    return printable(", ".join(parts), 100)


def plot(dataset: xr.Dataset, ax: Axes | None, by: str | None, style: dict[str, Any]) -> Axes:
    dataset, roles = views.first_view(views.one_entry(dataset))
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.8) if roles.image else (8, 3.2), layout="constrained")[1]
    (_image if roles.image else _waveform if roles.rows is None else _spectrogram)(
        ax, dataset, roles, by, style
    )
    ax.set_title(_title(dataset), size=9, **_AS_TYPED)
    return ax

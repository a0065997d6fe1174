"""``Dataset.crab.plot``. Text from files is never parsed as mathematics."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from crab_xarray.accessor import overlays, views
from crab_xarray.accessor.masks import main_array
from crab_xarray.accessor.rulers import AS_TYPED, Ruler
from crab_xarray.accessor.titles import title_of
from crab_xarray.errors import printable

_MOST_SAMPLES = 2000
_TRACES = ("#1f4e79", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#661100", "#555555")


def _scale_bar(ax: Axes, unit: str) -> None:
    from matplotlib.font_manager import FontProperties
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    length = views.round_length(np.ptp(ax.get_xlim()) / 4)
    look = {"size_vertical": np.ptp(ax.get_ylim()) / 120, "pad": 0.3, "borderpad": 0.6, "sep": 3}
    bar = AnchoredSizeBar(
        ax.transData,
        length,
        f"{length:g} {printable(unit)}",
        "lower right",
        fontproperties=FontProperties(size=8),
        **look,
    )
    bar.txt_label.get_children()[0].set(**AS_TYPED)
    bar.patch.set(alpha=0.75, edgecolor="none")
    ax.add_artist(bar)


def _image(ax: Axes, dataset: xr.Dataset, roles: views.Roles, style: dict[str, Any]) -> list[Ruler]:
    columns, rows = Ruler(dataset, roles.columns), Ruler(dataset, roles.rows)
    columns.add_prefix(rows)
    rows.add_prefix(columns)
    array = views.thinned(main_array(dataset), roles, _MOST_SAMPLES)
    values = views.load(array, roles.dims)
    low, high = views.value_range(array, values)
    if roles.channel is not None:
        values = views.to_bytes(values, low, high)
    else:
        style = {"cmap": "gray"} | ({} if "norm" in style else {"vmin": low, "vmax": high}) | style
    (left, right), (top, bottom) = columns.limits, rows.limits
    steps = [np.diff(ruler.centres(np.arange(min(ruler.count, _MOST_SAMPLES)))) for ruler in (columns, rows)]
    if all(np.allclose(gaps, gaps[:1], 1e-3, 0) for gaps in steps):
        ax.imshow(values, extent=(left, right, bottom, top), **style)
    else:
        ys, xs = (
            ruler.edges(np.minimum(np.arange(shown + 1) * -(-ruler.count // shown), ruler.count))
            for ruler, shown in zip((rows, columns), values.shape, strict=False)
        )
        style = {"rasterized": True} | style
        ax.pcolormesh(xs, ys, values, **style)
        ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_aspect(rows.aspect(columns))
    ax.set_xlabel(columns.label, **AS_TYPED)
    ax.set_ylabel(rows.label, **AS_TYPED)
    if columns.unit:
        _scale_bar(ax, columns.unit)
    return [columns, rows]


def _value_label(array: xr.DataArray) -> str:
    name = str(array.attrs.get("long_name") or array.attrs.get("value_domain") or array.name).split(" 1 ")[0]
    return printable(f"{name} [{array.attrs['units']}]" if array.attrs.get("units") else name)


def _spectrogram(ax: Axes, dataset: xr.Dataset, roles: views.Roles, style: dict[str, Any]) -> list[Ruler]:
    rulers, array = [Ruler(dataset, roles.columns), Ruler(dataset, roles.rows)], main_array(dataset)
    key, edges, gaps = {}, [], []
    for ruler in rulers:
        starts, after_gap = ruler.cells(_MOST_SAMPLES)
        sides = ruler.extents(np.c_[starts, np.r_[starts[1:], ruler.count]])
        key[ruler.dim] = starts if len(after_gap) else slice(None, None, -(-ruler.count // _MOST_SAMPLES))
        edges.append(np.insert(np.r_[sides[:, 0], sides[-1, 1]], after_gap, sides[after_gap - 1, 1]))
        gaps.append(after_gap)
    values = np.insert(views.load(array.variable[key], roles.dims).astype(float), gaps[0], np.nan, axis=1)
    look: dict[str, Any] = {"cmap": "magma", "rasterized": True}
    if decibels := array.attrs.get("units") == "dB" and "norm" not in style and np.isfinite(values).any():
        # The few deepest troughs would take half of the colours. Silence is no gap, and so is not left blank.
        finite = values[np.isfinite(values)]
        look["vmin"] = min(np.percentile(finite, 5), style.get("vmax", np.inf))
        values[np.isneginf(values)] = min(finite.min(), style.get("vmin", np.inf))
    mesh = ax.pcolormesh(*edges, values, **look | style)
    for ruler, axis in zip(rulers, (ax.xaxis, ax.yaxis), strict=True):
        ruler.mark(axis)
    ax.set(xlim=np.sort(rulers[0].limits), ylim=np.sort(rulers[1].limits))
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend="min" if decibels else None)
    bar.set_label(_value_label(array), **AS_TYPED)
    return rulers


def _waveform(ax: Axes, dataset: xr.Dataset, roles: views.Roles, style: dict[str, Any]) -> list[Ruler]:
    ruler, array = Ruler(dataset, roles.columns), main_array(dataset)
    starts, after_gap = ruler.cells(_MOST_SAMPLES)
    lows, highs = views.envelope(array, roles, starts)
    points = 1 if len(starts) == ruler.count else 2
    xs = ruler.centres(starts).repeat(points)
    for number, (low, high) in enumerate(zip(lows, highs, strict=True)):
        look: dict[str, Any] = {
            "color": _TRACES[number % 8],
            "linewidth": 0.6,
            "alpha": 1 - (len(lows) > 1) / 4,
        }
        ys = np.insert(np.stack([low, high], 1)[:, :points].ravel(), after_gap * points, np.nan)
        known = np.r_[False, np.isfinite(ys), False]
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():  # a line cannot show these
            look |= {"marker": ".", "markersize": 3, "markevery": alone.tolist()}
        ax.plot(np.insert(xs, after_gap * points, xs[after_gap * points]), ys, **look | style)
    if len(lows) > 1:
        names = [printable(f"{roles.channel} {name}") for name in array[roles.channel].values]
        for text in ax.legend(ax.lines[-len(names) :], names, loc="lower right", fontsize=8).get_texts():
            text.set(**AS_TYPED)
    ruler.mark(ax.xaxis)
    ax.set_xlim(*ruler.limits)
    ax.set_ylabel(_value_label(array), **AS_TYPED)
    return [ruler]


def plot(dataset: xr.Dataset, ax: Axes | None, by: str | None, style: dict[str, Any]) -> Axes:
    view, roles = views.first_view(dataset := views.one_entry(dataset))
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.8) if roles.image else (8, 3.4), layout="constrained")[1]
    draw = _image if roles.image else _waveform if roles.rows is None else _spectrogram
    rulers = draw(ax, view, roles, style)
    overlays.draw_regions(ax, dataset, by, rulers, [dim for dim in dataset.dims if dim not in view.dims])
    ax.set_title(title_of(view, "image" if roles.image else "element"), size=9, **AS_TYPED)
    return ax

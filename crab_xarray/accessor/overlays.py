"""Drawing regions on a plot: their boxes, their labels and the paths of tracks."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.transforms import Transform

from crab_xarray.accessor import labelling
from crab_xarray.accessor.axes import PREFIX
from crab_xarray.accessor.outlines import TRACK, Outlines
from crab_xarray.accessor.rulers import AS_TYPED, Ruler
from crab_xarray.model.axis_link import links_of

_MOST_PATCHES = 200  # further regions are drawn as one collection, which is far faster
_PAD = 1.5  # points around a label
_HALO = [withStroke(linewidth=2.4, foreground="white", alpha=0.6)]


class _Placer(Artist):
    """Moves labels apart just before each drawing, when the size and zoom of the plot are known."""

    def __init__(self, tags: Sequence[Annotation], corners: np.ndarray, to_screen: Transform) -> None:
        super().__init__()
        self._tags, self._corners, self._to_screen = tags, corners, to_screen
        self.set(zorder=0, in_layout=False)

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        point, down = renderer.points_to_pixels(1), np.array([1, -1])
        corners = (self._to_screen.transform(self._corners.reshape(-1, 2)) * down).reshape(-1, 2, 2)
        boxes = np.hstack([corners.min(1), corners.max(1)])
        for tag in self._tags:
            tag.set_visible(True)
        sizes = np.array([tag.get_window_extent(renderer).size for tag in self._tags]) + 2 * _PAD * point
        left, bottom, right, top = self.axes.bbox.extents
        texts = [tag.get_text() for tag in self._tags]
        places = labelling.place(texts, sizes, boxes, (left, -top, right, -bottom))
        for tag, place, anchor in zip(self._tags, places, corners[:, 0], strict=True):
            tag.set_visible(place is not None)
            if place is not None:
                tag.xyann = tuple(((place - anchor) / point + _PAD) * down)


def _write(ax: Axes, texts: list[Any], colours: list[str], corners: np.ndarray, to_screen: Transform) -> None:
    rows = labelling.worth_writing(texts, np.ptp(corners, axis=1).prod(1))
    look: dict[str, Any] = {"textcoords": "offset points", "va": "top", "size": 8, "zorder": 4} | AS_TYPED
    tags = [
        ax.annotate(
            texts[row],
            tuple(corners[row, 0]),
            (0, 0),
            xycoords=to_screen,
            color=labelling.ink_on(colours[row]),
            bbox={"facecolor": colours[row], "edgecolor": "none", "pad": _PAD},
            annotation_clip=False,
            in_layout=False,
            **look,
        )
        for row in rows
    ]
    if tags:
        ax.add_artist(_Placer(tags, corners[rows], to_screen))


def _edges(dataset: xr.Dataset, found: Outlines, rulers: Sequence[Ruler]) -> tuple[Outlines, np.ndarray]:
    """Keep the regions in view, and give for each its two corners as (region, corner, ruler)."""
    band = links_of(dataset.variables).get(f"{PREFIX}frequency_start")
    # On a computed spectrogram, bounds are times and frequencies. Anywhere else they count whole samples.
    free: dict[Hashable, Any] = (
        {a.along: a for a in found.axes if a.along == a.name} if band and band.grid is None else {}
    )
    free = {ruler.dim: free[ruler.dim] for ruler in rulers if ruler.dim in free and ruler.placed}
    found, sides = found.in_view(tuple(free)), []
    for ruler in rulers:
        if (axis := free.get(ruler.dim)) is None:
            sides.append(np.sort(ruler.extents(found.runs[ruler.dim])))
        else:
            bounds = ruler.drawn(found.table[[axis.start, axis.stop]].to_numpy())
            sides.append(np.clip(bounds, *np.sort(ruler.limits)))
    corners = np.stack(sides, -1)
    shown = np.flatnonzero((corners[:, 0] < corners[:, 1]).all(1))
    return found[shown], corners[shown]


def _paths(found: Outlines, here: np.ndarray, along: Sequence[Hashable]) -> list[np.ndarray]:
    """Give the rows, in order, of each track that is in the frame or is the only one."""
    if TRACK not in found.table or not along:
        return []
    tracks = found.tracks()
    shown = [rows for rows in tracks if len(rows) > 1 and (len(tracks) == 1 or here[rows].any())]
    return [rows[np.argsort(found.runs[along[0]][rows, 0])] for rows in shown[:_MOST_PATCHES]]


def draw_regions(
    ax: Axes, dataset: xr.Dataset, by: str | None, rulers: Sequence[Ruler], hidden: Sequence[Hashable]
) -> None:
    """Draw the regions at the start of the ``hidden`` axes: as boxes, or along one ruler as shaded spans."""
    found, corners = _edges(dataset, Outlines.of(dataset), rulers)
    here = np.logical_and.reduce([np.ones(len(found), bool), *(found.runs[d][:, 0] == 0 for d in hidden)])
    paths = _paths(found, here, hidden) if len(rulers) == 2 else []
    rows = np.r_[np.flatnonzero(here), [path[0] for path in paths]].astype(int)
    texts, colours = found[rows].labelled(dataset, by)
    for path, colour in zip(paths, colours[here.sum() :], strict=True):
        look: dict[str, Any] = {"color": colour, "linewidth": 1.2, "path_effects": _HALO, "zorder": 3}
        ax.plot(*corners[path].mean(1).T, ".-", markersize=3, scalex=False, scaley=False, **look)
    corners, texts, colours = corners[here], texts[: here.sum()], colours[: here.sum()]
    if len(rulers) == 1:
        corners = np.concatenate([corners, np.broadcast_to([[0], [1]], corners.shape)], -1)
        look = {"transform": ax.get_xaxis_transform(), "alpha": 0.3, "linewidth": 0.5, "edgecolor": "black"}
    else:
        look = {
            "transform": ax.transData,
            "linewidth": 1.4,
            "path_effects": _HALO,
            "zorder": 3,
            "facecolor": "none",
        }
    coloured = "facecolor" if len(rulers) == 1 else "edgecolor"
    for (low, high), colour in zip(corners[:_MOST_PATCHES], colours, strict=False):
        look[coloured] = colour
        ax.add_artist(Rectangle(tuple(low), high[0] - low[0], high[1] - low[1], **look))
    if len(rest := corners[_MOST_PATCHES:]):
        shapes = list(np.stack([rest[:, [0, 1, 1, 0], 0], rest[:, [0, 0, 1, 1], 1]], -1))
        look[coloured] = colours[_MOST_PATCHES:]
        ax.add_collection(PolyCollection(shapes, **look), autolim=False)
    _write(ax, texts, colours, corners, look["transform"])

"""The pixels of a .roi file."""

from __future__ import annotations

import numpy as np

from crab_xarray.errors import InvalidError, LimitError
from crab_xarray.interop.ifcb._adc import GEOMETRY, Adc


class Images:
    """Where a sample's images are. ``rows`` are their lines, from 0, and ``boxes`` their x, y, width and height."""

    def __init__(self, adc: Adc, stitch: bool) -> None:
        self._lines = lines = np.flatnonzero(adc.has_image)
        numbers = np.stack([adc.columns[name][lines] for name in GEOMETRY], axis=1).astype(np.int64)
        self._pieces, self._starts = numbers[:, :4], numbers[:, 4]
        self._stops = self._starts + numbers[:, 2] * numbers[:, 3]
        low, high = numbers[:, :2], numbers[:, :2] + numbers[:, 2:4]
        first = np.zeros(len(lines), bool)
        if stitch:
            overlap = np.minimum(high[1:], high[:-1]) - np.maximum(low[1:], low[:-1])
            same = np.diff(adc.columns["trigger_number"][lines]) == 0
            for piece in np.flatnonzero(same & (overlap > 2).all(axis=1)):
                first[piece] = not first[piece - 1]
        self._kept = kept = np.flatnonzero(~np.roll(first, 1))
        self.rows, self.stitched = lines[kept], first[kept]
        last = kept + self.stitched
        corner = np.minimum(low[kept], low[last])
        self.boxes = np.c_[corner, np.maximum(high[kept], high[last]) - corner]

    @property
    def end(self) -> int:
        """The byte after the last image."""
        return int(self._stops.max(initial=0))

    def check(self, size: int, table: str, pixels: str) -> None:
        """Refuse a .roi file of this size unless it holds every image. The two names are for messages."""
        order = np.argsort(self._starts, kind="stable")
        if len(bad := np.flatnonzero(self._starts[order] < np.r_[0, self._stops[order]][:-1])):
            roi = self._lines[order[bad[0]]] + 1
            raise InvalidError(f"{table}: ROI {roi} starts before the file does, or inside another image")
        if self.end > size:
            raise InvalidError(f"{pixels}: is cut short, with {size:,} of {self.end:,} bytes")
        if self.boxes[:, 2:].prod(axis=1).sum() > 16 * size + 2**24:
            raise LimitError(f"{table}: its images would be stitched to over 16 times their size")

    def _pair(self, data: np.ndarray, image: int) -> np.ndarray:
        left, top, width, height = self.boxes[image]
        canvas, gap = np.zeros((height, width), np.uint8), np.ones((height, width), bool)
        for piece in self._kept[image] + np.arange(2):
            x, y, w, h = self._pieces[piece] - [left, top, 0, 0]
            canvas[y : y + h, x : x + w] = data[self._starts[piece] : self._stops[piece]].reshape(h, w)
            gap[y : y + h, x : x + w] = False
        if gap.any():
            near = np.pad(gap, 1)
            rim = (near[:-2, 1:-1] | near[2:, 1:-1] | near[1:-1, :-2] | near[1:-1, 2:]) & ~gap
            canvas[gap] = round(canvas[rim].mean())
        return canvas.reshape(-1)

    def pixels(self, content: bytes, wanted: np.ndarray) -> np.ndarray:
        """Give the images that ``wanted`` numbers, at least one, back to back."""
        data = np.frombuffer(content, np.uint8)
        starts, stops = self._starts[self._kept[wanted]], self._stops[self._kept[wanted]]
        if not self.stitched[wanted].any() and np.array_equal(starts[1:], stops[:-1]):
            return data[starts[0] : stops[-1]]
        spans = zip(wanted.tolist(), starts.tolist(), stops.tolist(), strict=True)
        return np.concatenate([self._pair(data, i) if self.stitched[i] else data[a:b] for i, a, b in spans])

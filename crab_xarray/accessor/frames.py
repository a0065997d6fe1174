"""Frames for people to look at: 8 bits deep, with their regions drawn on, and encoded as video."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw, ImageFont

from crab_xarray.accessor import clips, labelling, views
from crab_xarray.accessor.outlines import Outlines
from crab_xarray.errors import InvalidError, LossWarning, warn

_TICKS = 90_000  # in a second of uneven video


def eight_bits(
    array: xr.DataArray, dims: Sequence[Hashable], name: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Give one mapping to 8 bits for all frames, and warn if it rescales."""
    dtype = clips.stored_type(array)
    if dtype == np.uint8:
        return np.asarray
    if dtype.kind == "b":
        return lambda values: values * np.uint8(255)
    if dtype.kind not in "iuf":
        raise InvalidError(f"{dtype} values cannot be shown; convert them first")
    low, high = np.inf, -np.inf
    for block in clips.blocks(array, dims):
        if (finite := block[np.isfinite(block)]).size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    low, high = (low, high) if low < high else (low, low + 1) if low == high else (0, 1)
    warn(
        LossWarning,
        f"{name}: {dtype} values from {low:g} to {high:g} are shown as 0 to 255. Convert them to uint8 to choose "
        "the scale; a .tiff without boxes keeps the values",
    )
    return lambda values: views.to_bytes(values, low, high)


class Painter:
    """Draws a selection's regions on its frames."""

    def __init__(self, dataset: xr.Dataset, roles: views.Roles, by: str | None) -> None:
        found = Outlines.of(dataset).in_view()
        self._runs, (self._texts, self._colours) = found.runs, found.labelled(dataset, by)
        self._boxes = np.stack([found.runs[roles.columns], found.runs[roles.rows]], 2).reshape(-1, 4)
        side = max(dataset.sizes[roles.columns], dataset.sizes[roles.rows])
        self._line, self._font = max(side // 400, 1), ImageFont.load_default(max(side // 60, 10))

    def __call__(self, pixels: np.ndarray, place: dict[Hashable, int]) -> np.ndarray:
        """Give in RGB the frame that lies at ``place`` on the other axes."""
        here = np.ones(len(self._boxes), bool)
        for dim, position in place.items():
            here &= (self._runs[dim][:, 0] <= position) & (position < self._runs[dim][:, 1])
        rows = np.flatnonzero(here)
        image = Image.fromarray(rgb(pixels))
        pen, boxes = ImageDraw.Draw(image), self._boxes[rows]
        for row, box in zip(rows, boxes, strict=True):
            pen.rectangle((box - [0, 0, 1, 1]).tolist(), outline=self._colours[row], width=self._line)
        areas = (boxes[:, 2:] - boxes[:, :2]).prod(1)
        rows = rows[labelling.worth_writing([self._texts[row] for row in rows], areas)]
        texts, height = [str(self._texts[row]) for row in rows], self._font.getbbox("Ag")[3] + 2
        sizes = np.array([(int(self._font.getlength(text)) + 5, height) for text in texts]).reshape(-1, 2)
        # In a close crop, a label would hide the animal.
        fit = np.flatnonzero((sizes <= [image.width, image.height / 4]).all(1))
        corners = labelling.place(
            [texts[i] for i in fit], sizes[fit], self._boxes[rows[fit]], (0, 0, *image.size)
        )
        for i, corner in zip(fit, corners, strict=True):
            if corner is not None:
                (x, y), colour = corner, self._colours[rows[i]]
                pen.rectangle((x, y, x + sizes[i, 0] - 1, y + height - 1), colour)
                pen.text((x + 2, y), texts[i], labelling.ink_on(colour), self._font)
        return np.asarray(image)


def rgb(pixels: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.broadcast_to(np.atleast_3d(pixels)[..., :3], (*pixels.shape[:2], 3)))


def _timed(rate: float, times: np.ndarray | None) -> tuple[Fraction, Fraction, Iterator[int]]:
    """Give the nominal rate, the seconds in a tick, and each frame's ticks."""
    if not 1e-4 <= rate <= 1e5:
        raise InvalidError(f"an MP4 cannot play {rate:g} frames a second; choose a speed with rate=")
    nominal = (
        Fraction(rate).limit_denominator(1001)
        if rate >= 1
        else 1 / Fraction(1 / rate).limit_denominator(1001)
    )
    if times is None:
        return nominal, 1 / nominal, itertools.count()
    gaps = np.diff(ticks := np.rint(times * _TICKS).astype(np.int64))
    if gaps.min() < 1 or ticks[-1] >= 2**31:
        raise InvalidError(
            f"an MP4 cannot keep the times of uneven frames that span {times[-1]:g} s; save each part of "
            "ds.crab.segments, or play the frames evenly with rate="
        )
    return nominal, Fraction(1, _TICKS), iter(ticks.tolist())


def write_mp4(
    path: str, frames: Iterable[np.ndarray], size: tuple[int, int], rate: float, times: np.ndarray | None
) -> None:
    """Write H.264 that a browser plays. ``size`` is (width, height), and is kept even when odd."""
    import av

    nominal, tick, ticks = _timed(rate, times)
    with av.open(f"file:{path}", "w", "mp4", options={"movflags": "+faststart"}) as file:
        # Reordered frames would give uneven video a wrong length.
        options = {"crf": "18", "preset": "veryfast", "g": "60"} | ({} if times is None else {"bf": "0"})
        stream = file.add_stream("libx264", nominal, options, time_base=tick)
        stream.width, stream.height = size
        stream.pix_fmt = "yuv444p" if (size[0] | size[1]) & 1 else "yuv420p"
        # Untagged, large frames would be shown with another matrix than the BT.601 that converts them.
        stream.codec_context.colorspace, stream.codec_context.color_range = 6, 1

        def write(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = max(round(1 / (nominal * tick)), 1)
                file.mux(packet)

        for pixels in frames:
            frame = av.VideoFrame.from_ndarray(rgb(pixels), "rgb24")
            frame = frame.reformat(format=stream.pix_fmt, dst_colorspace="ITU601", dst_color_range="MPEG")
            frame.pts, frame.time_base = next(ticks), tick
            write(frame)
        write(None)

"""What the two video codecs share: pixel formats, and the choice between grey and colour."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder, Key, outer
from crab_xarray.codecs.conform import match_axes
from crab_xarray.errors import InvalidError
from crab_xarray.spec.limits import option

# FFmpeg's default changed in 9.1; stating it keeps colours the same from one version to the next.
CHROMA = "in_chroma_loc=center"


class LostFrame(InvalidError):
    """The decoder did not give the frame that the index promised."""


def declares(declared: Declared | None, frames: int) -> bool:
    """Tell whether the declared extents have room for just this many frames."""
    if declared is None:
        return True
    if "temporal" in declared.kinds:
        return declared.extents[declared.kinds.index("temporal")] == frames
    return frames in declared.extents or (frames == 1 and len(declared.extents) <= 3)


class VideoDecoder(Decoder):
    """Video as (time, y, x, channel). A subclass supplies `_frame`."""

    axes = ("time", "y", "x", "channel")

    def __init__(self) -> None:
        # Dask tends to run chunks from last to first. Then the frames that are decoded on the way from
        # a keyframe are wanted next, so up to `_room` bytes of them are kept.
        self._kept: dict[int, Any] = {}
        self._room = 0.0
        self._last_start = -1

    def _describe(
        self, size: tuple[int, int, int], depth: int, degrees: float, declared: Declared | None
    ) -> None:
        self.orientation = {90: 8, 270: 6}.get(round(degrees) % 360, 1)
        grey = declared is not None and any(
            match_axes((*size, 1), self.axes, declared, turn) is not None for turn in (False, True)
        )
        # RGB is computed from YUV in any case, so it is computed at the declared depth.
        self.bit_depth = depth = 8 if declared is not None and declared.dtype == np.uint8 else max(depth, 8)
        self.shape = (*size, 1 if grey else 3)
        self.dtype = np.dtype(np.uint8 if depth == 8 else "<u2")
        self._planar = depth > 8 and not grey
        self._format = (
            ("gray" if grey else "rgb24") if depth == 8 else f"{'gray' if grey else 'gbrp'}{depth}le"
        )

    @abstractmethod
    def _frame(self, number: int, out: np.ndarray) -> None:
        """Decode a frame into a contiguous array, in the layout of ``self._format``."""

    def read(self, key: Key) -> np.ndarray:
        out = np.empty([len(positions) for positions in key], self.dtype)
        direct = not self._planar and math.prod(out.shape[1:]) == math.prod(self.shape[1:])
        frame = np.empty((3, *self.shape[1:3]) if self._planar else self.shape[1:], self.dtype)
        backwards = 0 < self._last_start - key[0][-1] <= 2 * len(key[0])
        self._last_start, self._room = int(key[0][0]), 2 * option("cache_bytes") * backwards
        try:
            for place, number in zip(out, key[0], strict=True):
                self._frame(int(number), place if direct else frame)
                if not direct:
                    place[...] = outer(
                        frame[[2, 0, 1]].transpose(1, 2, 0) if self._planar else frame, key[1:]
                    )
        except BaseException:
            self._stop()
            raise
        return out

    @abstractmethod
    def _stop(self) -> None:
        """Forget the decoder's position."""

    def close(self) -> None:
        self._kept.clear()
        self._stop()

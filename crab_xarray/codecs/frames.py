"""What the two video codecs share: pixel formats, and reading frames in any order from several threads."""

from __future__ import annotations

import math
import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder, OuterKey, Positions, outer
from crab_xarray.codecs.conform import match_axes
from crab_xarray.errors import InvalidError
from crab_xarray.storage.cache import FRAMES

# FFmpeg's default changed in 9.1; stating it keeps colours the same from one version to the next.
CHROMA = "in_chroma_loc=center"
_RECENT = 4  # reads that are remembered
_BEHIND = 32  # a read up to this many frames before a recent one is a step back, not a jump
_OVERHEAD = 4096  # bytes that a kept picture costs beyond its pixels
_HELD = 32 * 2**20  # bytes of pictures that a chunk may leave to render while another thread decodes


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
    """Video as (time, y, x, channel).

    Video decodes only forwards, but Dask runs chunks in any order, and mostly from last to first. So the
    frames passed on the way from a keyframe are kept for the other chunks, and for a user who steps back.
    One thread at a time has the turn to decode; the others render the pictures that it keeps.
    """

    axes = ("time", "y", "x", "channel")
    _thread_safe = True

    def __init__(self) -> None:
        self._name = object()
        self._changed = threading.Condition()
        self._busy = False
        self._recent_reads: deque[tuple[int, int]] = deque(maxlen=_RECENT)
        self._rereading = 0  # for how many more reads every frame is kept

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
    def _origin(self, number: int) -> int:
        """Give the first frame that decoding this one would pass."""

    @abstractmethod
    def _decode(self, number: int, out: np.ndarray | None) -> Any:
        """Give a frame's picture, which may be ``out``."""

    @abstractmethod
    def _render(self, picture: Any, out: np.ndarray | None) -> np.ndarray:
        """Give a picture's values, in ``out`` if there is one. This needs no turn."""

    @abstractmethod
    def _weight(self) -> int:
        """Give the bytes of one picture."""

    @abstractmethod
    def _stop(self) -> None:
        """Forget the decoder's position."""

    def _blank(self) -> np.ndarray:
        return np.empty((3, *self.shape[1:3]) if self._planar else self.shape[1:], self.dtype)

    def _is_reread(self, first: int, last: int, chunked: bool) -> bool:
        reach = last if chunked else last + _BEHIND
        with self._changed:
            again = any(first <= end and start <= reach for start, end in self._recent_reads)
            self._recent_reads.append((first, last))
            self._rereading = _RECENT if again else max(self._rereading - 1, 0)
            return self._rereading > 0

    def _keep(self, number: int, picture: Any) -> None:
        with self._changed:
            FRAMES.put((self._name, number), picture, self._weight() + _OVERHEAD)
            self._changed.notify_all()

    def _keep_passed(self, number: int, step: int) -> None:
        room = int(FRAMES.capacity() // (self._weight() + _OVERHEAD))
        for earlier in range(number - step, self._origin(number) - 1, -step)[:room][::-1]:
            if FRAMES.peek((self._name, earlier)) is None:
                self._keep(earlier, self._decode(earlier, None))

    def _pictures(
        self, numbers: Positions, places: np.ndarray | None, chunked: bool
    ) -> Generator[tuple[int, Any], None, None]:
        """Give each frame's place among ``numbers`` and its picture."""
        reread = self._is_reread(int(numbers[0]), int(numbers[-1]), chunked)
        take = FRAMES.peek if reread else FRAMES.pop
        step = numbers.step if isinstance(numbers, range) else 0
        step = 1 if reread else step * chunked
        hold = _HELD // self._weight() if chunked else 0
        missing: list[tuple[int, int]] = []
        for i, number in enumerate(map(int, numbers)):  # these first, or decoding might evict them
            if (picture := take((self._name, number))) is None:
                missing.append((i, number))
            else:
                yield i, picture
        held: deque[tuple[int, Any]] = deque()
        turn = False
        try:
            for i, number in missing:
                with self._changed:
                    while (picture := take((self._name, number))) is None and self._busy and not turn:
                        self._changed.wait()
                    if picture is None:
                        self._busy = turn = True
                if picture is None:
                    if step:
                        self._keep_passed(number, step)
                    picture = self._decode(number, None if reread or places is None else places[i])
                    if reread:
                        self._keep(number, picture)
                held.append((i, picture))
                if len(held) > hold * turn:
                    yield held.popleft()
        except BaseException:
            if turn:
                self._stop()
            raise
        finally:
            with self._changed:
                self._busy &= not turn
                self._changed.notify_all()
        yield from held

    def _read_chunk(self, key: OuterKey) -> np.ndarray:
        return self.read(key, chunked=True)

    def read(self, key: OuterKey, chunked: bool = False) -> np.ndarray:
        out = np.empty([len(positions) for positions in key], self.dtype)
        direct = not self._planar and math.prod(out.shape[1:]) == math.prod(self.shape[1:])
        with closing(self._pictures(key[0], out if direct else None, chunked)) as pictures:
            for i, picture in pictures:
                frame = self._render(picture, out[i] if direct else None)
                if not direct:
                    out[i] = outer(frame[[2, 0, 1]].transpose(1, 2, 0) if self._planar else frame, key[1:])
        return out

    def _forget(self) -> None:
        FRAMES.drop(lambda key: key[0] is self._name)

    def close(self) -> None:
        self._forget()
        self._stop()

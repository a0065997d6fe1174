"""What the two video codecs share: what they declare, and reading frames in any order from several threads."""

from __future__ import annotations

import sys
import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from crab_xarray.codecs import containers
from crab_xarray.codecs.base import Declared, Decoder, OuterKey, Positions, outer
from crab_xarray.codecs.conform import match_axes
from crab_xarray.codecs.numbering import Listing, Numbering, as_declared, as_played
from crab_xarray.codecs.timing import Timing
from crab_xarray.errors import InvalidError
from crab_xarray.model.layout import Axis
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.cache import FRAMES

# FFmpeg's default place for chroma changed in 9.1; stating it keeps colours the same from one version to the
# next. An interlaced frame's fields each have their own chroma.
CHROMA, FIELDS = "in_chroma_loc=center", "interl=-1"
NO_VIDEO = "the file has no video stream"
_DEPTHS = (8, 9, 10, 12, 14, 16)  # for which FFmpeg has grey and RGB formats
_MOST_THREADS = 16  # FFmpeg's own limit when it chooses
_RECENT = 4  # reads that are remembered
_BEHIND = 32  # a read up to this many frames before a recent one is a step back, not a jump
_OVERHEAD = 4096  # bytes that a kept picture costs beyond its pixels
_HELD = 32 * 2**20  # bytes of pictures that a chunk may leave to render while another thread decodes


class LostFrame(InvalidError):
    """The decoder did not give the frame that the index promised."""


class Disordered(LostFrame):
    """The decoder gave frames in another order than their timestamps."""


def decoder_threads(strict: bool = True) -> int:
    """Give a Dask worker's own number of threads, since other workers have the other cores; else 0 for all."""
    if not strict:  # only a frame's flag then tells of damage, and FFmpeg's threads sometimes lose it
        return 1
    if (get_worker := getattr(sys.modules.get("distributed"), "get_worker", None)) is not None:
        with suppress(ValueError):
            return min(get_worker().state.nthreads, _MOST_THREADS)
    return 0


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

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        self._blob, self._declared = blob, declared
        self._demuxer = containers.video_demuxer(blob, declared)
        self._mime_type = containers.MIME_TYPES[self._demuxer]
        self._numbering: Numbering | None = None  # None while the container's own index serves
        self._examined = declared is None  # whether decoding has borne out the numbering
        self._cut = False
        self._shortfall = ""  # why a frame may be missing, once decoding has shown that some are
        self._timing = Timing(None, None)
        self._name = object()
        self._changed = threading.Condition()
        self._busy = False
        self._recent_reads: deque[tuple[int, int]] = deque(maxlen=_RECENT)
        self._rereading = 0  # for how many more reads every frame is kept

    def _number(self) -> Numbering:
        """Number the frames as the row declares them, or without a row as a player shows them."""
        if self._declared is None:
            numbering = as_played(self, self._list(True))
            self._timing = Timing.of(numbering.clock(self._delay), *self._clock())
            self.rate = self._timing.rate
            if numbering.stop < len(numbering.listing.times) or containers.is_cut_short(
                self._blob, self._demuxer
            ):
                self._notice = (
                    f"the video is unfinished or cut short; its {numbering.count:,} whole frames are kept"
                )
        else:
            numbering = as_declared(self, self._demuxer == "mov", lambda n: declares(self._declared, n))
        self._adopt(numbering)
        return numbering

    def _fits(self, size: tuple[int, ...], *channels: int) -> bool:
        return self._declared is not None and any(
            match_axes((*size, count), self.axes, self._declared, turn) is not None
            for count in channels
            for turn in (False, True)
        )

    def _describe(self, count: int, height: int, width: int, pixels: str, depth: int) -> None:
        self._coded, self._corner = (height, width), (0, 0)
        if not self._fits((count, height, width), 1, 3):
            rows, columns = containers.visible_window(self._blob, self._demuxer, height, width)
            self._corner, height, width = (rows.start, columns.start), len(rows), len(columns)
        grey = self._fits((count, height, width), 1)
        depth *= 2 if pixels.startswith("bayer") else 1  # FFmpeg shares a sensor's bits among its colours
        # RGB is computed from YUV in any case, so it is computed at the declared depth.
        depth = 8 if self._declared is not None and self._declared.dtype == np.uint8 else depth
        self.bit_depth = depth = next((bits for bits in _DEPTHS if bits >= depth), 16)
        self.shape = (count, height, width, 1 if grey else 3)
        self.dtype = np.dtype(np.uint8 if depth == 8 else "<u2")
        self._planar = depth > 8 and not grey
        self._format = (
            ("gray" if grey else "rgb24") if depth == 8 else f"{'gray' if grey else 'gbrp'}{depth}le"
        )
        # Grey video keeps its stored values in every other codec, whatever range it states.
        stored = grey and containers.is_monochrome_h264(self._h264_parameters())
        self._scaling = FIELDS + (":in_range=pc" if stored else "")

    @staticmethod
    def _check_size(number: int, size: tuple[int, int], expected: tuple[int, int]) -> None:
        if size != expected:
            raise InvalidError(f"frame {number} has shape {size}, not {expected}")

    def _turn(self, degrees: float) -> None:
        self.orientation = {90: 8, 270: 6}.get(round(degrees) % 360, 1)

    def _members(self, domain_types: Sequence[str]) -> dict[str, Any]:
        return {"axes": self._timing.axes(domain_types), **self._hints()}

    def _hints(self) -> dict[str, Any]:
        keyframes = (self._numbering or self._number()).keyframes()
        lengths = np.diff(np.r_[keyframes, self.shape[0]]).tolist()
        return {"keyframes": [[length, len(list(same))] for length, same in groupby(lengths)]}

    def _disagreements(self, axes: Sequence[Axis]) -> list[str]:
        with closing(type(self)(self._blob, None)) as shown:
            found = []
            if shown._corner != self._corner or shown.shape[1:3] != self.shape[1:3]:
                found.append(
                    f"the row declares frames of {self.shape[1:3]}, but a player shows {shown.shape[1:3]}"
                )
            if shown.shape[0] != self.shape[0]:
                return [
                    *found,
                    f"the row declares {self.shape[0]} frames, but a player shows {shown.shape[0]}",
                ]
            times = (shown._timing.disagreement(axis) for axis in axes if axis.domain.kind == "temporal")
            return [*found, *filter(None, times)]

    @abstractmethod
    def _list(self, edits: bool) -> Listing:
        """See `numbering.Stream`."""

    @abstractmethod
    def _play(self, listing: Listing, first: int, stop: int, strict: bool) -> list[int] | None:
        """See `numbering.Stream`."""

    @abstractmethod
    def _clock(self) -> tuple[float, list[float]]:
        """Give the ticks in a second, and the rates that the container states, the likeliest first."""

    @abstractmethod
    def _delay(self, listing: Listing) -> int:
        """Give how many frames the decoder holds back in order to reorder them."""

    @abstractmethod
    def _h264_parameters(self) -> bytes:
        """Give bytes that hold the sequence parameter set, or none for another codec."""

    def _adopt(self, numbering: Numbering) -> None:
        """Find frames by this numbering from here on."""
        self._stop()
        self._numbering = numbering
        self._cut |= numbering.cut

    @abstractmethod
    def _origin(self, number: int) -> int:
        """Give the first frame that decoding this one would pass."""

    @abstractmethod
    def _reach(self, number: int, out: np.ndarray | None) -> Any:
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

    def _decode(self, number: int, out: np.ndarray | None) -> Any:
        try:
            return self._reach(number, out)
        except LostFrame as lost:
            if self._examined:
                raise LostFrame(f"{lost}{self._shortfall}") from None
            self._examine(lost)
        try:
            return self._reach(number, out)
        except LostFrame as lost:
            raise LostFrame(f"{lost}{self._shortfall}") from None

    def _examine(self, lost: LostFrame) -> None:
        """Decode to learn what packets do not tell: that the stream is a cut, or that its times mislead."""
        self._stop()
        current = self._numbering or self._number()
        try:
            played = as_played(self, current.listing, thorough=isinstance(lost, Disordered))
        except InvalidError:
            raise lost from None
        if played.count < self.shape[0]:
            self._shortfall = f": the row declares {self.shape[0]} frames, but a decoder gives {played.count}"
        self._examined = played.times is not None or played.count == self.shape[0]
        self._forget()
        self._adopt(played if played.count == self.shape[0] else replace(current, cut=played.cut))

    def _blank(self) -> np.ndarray:
        return np.empty((3, *self._coded) if self._planar else (*self._coded, self.shape[3]), self.dtype)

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
        direct = not self._planar and out.shape[1:] == (*self._coded, self.shape[3])
        top, left = self._corner
        with closing(self._pictures(key[0], out if direct else None, chunked)) as pictures:
            for i, picture in pictures:
                frame = self._render(picture, out[i] if direct else None)
                if not direct:
                    frame = frame[[2, 0, 1]].transpose(1, 2, 0) if self._planar else frame
                    out[i] = outer(frame[top:, left:], key[1:])
        return out

    def _forget(self) -> None:
        FRAMES.drop(lambda key: key[0] is self._name)

    def close(self) -> None:
        self._forget()
        self._stop()

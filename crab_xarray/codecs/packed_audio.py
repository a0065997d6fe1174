"""MP3, Ogg, Matroska and unusual FLAC, through ffmpeg.

These streams do not state their exact length, and their decoders carry state from frame to frame. So one
pass, which keeps no samples, notes each frame's place and checksum. A window is then decoded after a seek
and checked against those sums; if it differs by a bit, it is decoded from the start.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder, OuterKey, outer, within
from crab_xarray.codecs.ffmpeg import Input, Process, demuxer_for, parse_framecrc
from crab_xarray.errors import InvalidError
from crab_xarray.model.layout import Axis
from crab_xarray.storage.blob import Blob

_NEAR = 200  # frames that are cheaper to decode and drop than to seek past
_RUN_UP = 1.0  # seconds decoded before a window, for the decoder's state to settle
_BATCH = 256
_STREAM = re.compile(
    r"^  Stream #0:\d+\S*: Audio: (\w+).*?, (\d+) Hz, [^,]+, (u8|s16|s32|flt|dbl)p?(?: \((\d+) bit\))?", re.M
)
_INTEGER_BITS = {"u8": 8, "s16": 16, "s32": 32}
# ffmpeg moves the channels of Vorbis and Opus into loudspeaker order. These are where each stored one went.
_STORED_ORDER = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 4, 5, 3),
    7: (0, 2, 1, 5, 6, 4, 3),
    8: (0, 2, 1, 6, 7, 4, 5, 3),
}


class Sound(Decoder):
    """Samples at a steady rate. The file holds ``_held`` of them, which a row may not all declare."""

    axes = ("time", "channel")
    _held: int | None = None

    def _count_held(self) -> int | None:
        return self._held

    def _disagreements(self, axes: Sequence[Axis]) -> list[str]:
        found = []
        if (held := self._count_held()) not in (None, self.shape[0]):
            found.append(f"the row declares {self.shape[0]:,} samples, but the sound holds {held:,}")
        for domain in (axis.domain for axis in axes if axis.domain.kind == "temporal"):
            # The margin allows for a rounded step, or a calibrated clock.
            if domain.step and domain.unit == "s" and self.rate and abs(domain.step * self.rate - 1) > 1e-3:
                found.append(f"the row declares {1 / domain.step:g} Hz, but the sound has {self.rate:g} Hz")
        return found


class PackedAudio(Sound):
    """Sound whose samples can be counted only by decoding it from the start."""

    _wire: np.dtype

    def __init__(self, blob: Blob, demuxer: str, declared: Declared | None) -> None:
        self._input = Input(blob, demuxer)
        self._process: Process | None = None
        self._next, self._seekable = 0, True
        self._last = (-1, np.empty(0))
        with self._input.run([], ["-map", "0:a:0", "-frames:a", "1", "-f", "null"]) as run:
            run.output()
        if not (stream := _STREAM.search(run.log)):
            raise InvalidError("the blob has no audio stream that can be decoded")
        self.rate = int(stream[2])
        if stream[3] in _INTEGER_BITS:
            self.bit_depth = bits = int(stream[4] or _INTEGER_BITS[stream[3]])
            self.dtype = np.dtype(
                "uint8" if stream[3] == "u8" else f"int{8 if bits <= 8 else 16 if bits <= 16 else 32}"
            )
            self._format, self._wire = "s32le", np.dtype("<i4")
        else:
            self.dtype = self._wire = np.dtype("<f8" if stream[3] == "dbl" else "<f4")
            self.bit_depth = self.dtype.itemsize * 8
            self._format = f"f{self.bit_depth}le"
        self._scan(declared)
        moved = stream[1] == "vorbis" or (
            stream[1] == "opus" and not re.search("channels|ambisonic", stream[0])
        )
        self._order = _STORED_ORDER.get(self.shape[1]) if moved else None

    def _run(self, before: list[str], after: list[str]) -> Process:
        strict = ["-xerror", "-err_detect", "crccheck+explode"] if self.dtype.kind != "f" else []
        return self._input.run([*strict, *before], ["-map", "0:a:0", "-c:a", f"pcm_{self._format}", *after])

    def _scan(self, declared: Declared | None) -> None:
        # A blob that expands far beyond its declared extents is not followed to its end.
        most = (
            []
            if declared is None
            else ["-af", f"atrim=end_sample={2 * max(declared.extents, default=1) + 2**20}"]
        )
        with self._run([], [*most, "-f", "framecrc"]) as run:
            header, frames = parse_framecrc(run.output())
        if not frames:
            raise InvalidError("the audio has no samples")
        self._tick = Fraction(header["tb"])
        self._times = np.array([int(frame[1]) for frame in frames])
        self._sums = [int(frame[4], 16) for frame in frames]
        sizes = np.array([int(frame[3]) for frame in frames]) // self._wire.itemsize
        channels = round(float(np.median(sizes / np.array([max(int(frame[2]), 1) for frame in frames]))))
        self._edges = np.r_[0, np.cumsum(sizes // channels)]
        self.shape = (int(self._edges[-1]), channels)

    def _restart(self, frame: int) -> None:
        self.close()
        seconds = float(self._times[frame] * self._tick)
        if self._seekable and frame > _NEAR and seconds > _RUN_UP:
            between = float((self._times[frame - 1] + self._times[frame]) * self._tick / 2)
            seek = ["-noaccurate_seek", "-seek_timestamp", "1", "-ss", f"{seconds - _RUN_UP:.6f}"]
            self._process = self._run(seek, ["-af", f"aselect=gte(t\\,{between:.9f})", "-f", self._format])
            self._next = frame
        else:
            self._process, self._next = self._run([], ["-f", self._format]), 0

    def _pull(self, stop: int) -> np.ndarray:
        assert self._process is not None
        edges = (self._edges[self._next : stop + 1] - self._edges[self._next]).tolist()
        values = np.empty((edges[-1], self.shape[1]), self._wire)
        self._process.fill(values)
        for low, high, expected in zip(edges, edges[1:], self._sums[self._next : stop], strict=False):
            if zlib.adler32(values[low:high].data, 0) != expected:
                raise InvalidError("the audio decodes differently each time")
        self._next = stop
        return values

    def _frames(self, start: int, stop: int) -> np.ndarray:
        """Decode whole frames."""
        if self._process is None or start < self._next or (self._seekable and start > self._next + _NEAR):
            self._restart(start)
        try:
            while self._next < start:
                self._pull(min(start, self._next + _BATCH))
            return self._pull(stop)
        except InvalidError:
            self.close()
            if not self._seekable:
                raise
            self._seekable = False
            return self._frames(start, stop)

    def read(self, key: OuterKey) -> np.ndarray:
        times, done = key[0], 0
        out = np.empty((len(times), len(key[1])), self.dtype)
        while done < len(times):
            # Neighbouring windows share a frame, so the last batch is kept.
            if not 0 <= times[done] - self._last[0] < len(self._last[1]):
                first, last = np.searchsorted(self._edges, [times[done], times[-1]], "right") - 1
                values = self._frames(int(first), int(min(last + 1, first + _BATCH)))
                if self.dtype.kind != "f":
                    values = (values >> 32 - (self.bit_depth or 0)) + (128 if self.dtype.kind == "u" else 0)
                self._last = (int(self._edges[first]), values[:, self._order] if self._order else values)
            start, values = self._last
            which, inner = within(times, start, start + len(values))
            out[which] = outer(values, (inner, key[1]))
            done = which.stop
        return out

    def close(self) -> None:
        if self._process is not None:
            self._process.close()
        self._process = None


def open_audio(blob: Blob, declared: Declared | None) -> Decoder:
    return PackedAudio(blob, demuxer_for(blob, declared), declared)

"""Video through ffmpeg. Each frame's timestamp is checked against an index of the packets."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from fractions import Fraction
from importlib.util import find_spec
from itertools import pairwise

import numpy as np

from crab_xarray.codecs.base import Declared, Decoder
from crab_xarray.codecs.ffmpeg import Input, Process, demuxer_for, parse_framecrc
from crab_xarray.codecs.frames import CHROMA, LostFrame, VideoDecoder, declares
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

_KEYFRAME, _HIDDEN = 1, 4
_NO_TIME = -(2**63)
_NEAR = 12  # frames that are cheaper to read and drop than to seek past


class FfmpegVideo(VideoDecoder):
    """Video decoded by at most one ffmpeg process, which needs the whole blob."""

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        super().__init__()
        self._input = Input(blob, demuxer_for(blob, declared))
        self._process: Process | None = None
        self._next = 0
        has_edits = self._input.demuxer == "mov"
        self._index(["-ignore_editlist", "1"] if has_edits else [], declared)
        if has_edits and not declares(declared, self.shape[0]):
            every_frame = dict(vars(self))
            self._index([], declared)
            if not declares(declared, self.shape[0]):
                vars(self).update(every_frame)

    def _index(self, options: list[str], declared: Declared | None) -> None:
        self._options = ["-noautorotate", *options]
        with self._input.run(options, ["-map", "0:V:0", "-c", "copy", "-copyinkf", "-f", "framecrc"]) as run:
            header, packets = parse_framecrc(run.output())
        if not packets:
            raise InvalidError("the video has no frames")
        times = np.array([int(packet[1]) for packet in packets])
        flags = np.array(
            [int(p[5][3:], 16) if p[5:] and p[5].startswith(b" F=") else _KEYFRAME for p in packets]
        )
        self._tick = Fraction(header["tb"])
        library = tuple(map(int, re.findall(r"\d+", header.get("software", ""))))
        self._scale = f"scale={CHROMA}" if library >= (61, 7) else "scale"  # the option came in 7.1
        self._timed = _NO_TIME not in times and len(np.unique(times)) == len(times)
        self._times = np.sort(times[flags & _HIDDEN == 0])
        keys = np.sort(times[flags & _KEYFRAME != 0])
        width, height = map(int, header["dimensions"].split("x"))
        stream = run.log.partition("\nOutput #0")[2]
        depth = re.search(r"^  Stream #0:0.*?: Video: .*?, [a-z]+(?:\d{3}p)?(\d+)[lb]e\b", stream, re.M)
        turn = re.search(r"^ +display ?matrix: rotation of (-?[\d.]+)", stream, re.M | re.I)
        facts = (int(depth[1]) if depth else 8, float(turn[1]) if turn else 0, declared)
        self._describe((len(self._times), height, width), *facts)
        if self._timed and len(self._times) and (not len(keys) or self._times[0] < keys[0]):
            # A stream cut inside a group of pictures starts with frames that cannot be decoded.
            with self._start(None, None) as process:
                first = process.frame_info()
            self._times = self._times[self._times >= int(first[0])] if first else self._times[:0]
            self._describe((len(self._times), height, width), *facts)
        self._keys = np.searchsorted(self._times, keys) if self._timed else np.zeros(1, int)
        span = (self._times[-1] - self._times[0]) * self._tick if self._timed and self.shape[0] > 1 else 0
        stated = re.search(r", ([\d.]+) fps", stream)
        self.rate = float((self.shape[0] - 1) / span) if span else None
        if stated and (not span or abs(span - (self.shape[0] - 1) / float(stated[1])) <= self._tick):
            self.rate = float(stated[1])  # the container's clock is too coarse to say otherwise

    def _start(self, seek: int | None, first: int | None) -> Process:
        before = ["-xerror", "-err_detect", "explode", *self._options]
        if seek is not None:
            moment = f"{float(self._times[seek] * self._tick) + 1e-6:.6f}"
            before += ["-noaccurate_seek", "-seek_timestamp", "1", "-ss", moment]
        chosen = [] if first is None else [f"select=gte(pts\\,{self._times[first]})"]
        filters = ["showinfo=checksum=0", *chosen, self._scale, f"format={self._format}"]
        self._anchored, self._skipping = seek is None, True
        after = ["-map", "0:V:0", "-vf", ",".join(filters), "-fps_mode", "passthrough"]
        return self._input.run(before, [*after, "-c:v", "rawvideo", "-threads", "1", "-f", "image2pipe"])

    def _pull(self, number: int, out: np.ndarray) -> None:
        assert self._process is not None
        while self._next <= number:
            if (info := self._process.frame_info()) is None:
                self._process.finish()
                raise LostFrame(f"frame {self._next} cannot be decoded")
            # A "keyframe" that only starts a gradual refresh does not give the same pixels.
            self._anchored |= info[3] == b"I"
            late = int(info[0]) - self._times[self._next] if self._timed else 0
            if late < 0 and self._skipping:
                continue
            if late or not self._anchored:
                raise LostFrame(f"frame {self._next} cannot be decoded")
            self._skipping = False
            if (size := (int(info[2]), int(info[1]))) != self.shape[1:3]:
                raise InvalidError(f"frame {self._next} has shape {size}, not {self.shape[1:3]}")
            self._process.fill(out)
            self._next += 1

    def _earlier_keys(self, number: int) -> list[int]:
        return self._keys[: np.searchsorted(self._keys, number, "right")][-2:].tolist()

    def _is_onward(self, number: int) -> bool:
        near = max(self._earlier_keys(number), default=0) <= self._next + _NEAR
        return self._process is not None and self._next <= number and near

    def _origin(self, number: int) -> int:
        return self._next if self._is_onward(number) else max(self._earlier_keys(number), default=0)

    def _decode(self, number: int, out: np.ndarray | None) -> np.ndarray:
        out = self._blank() if out is None else out
        if self._is_onward(number):
            with suppress(InvalidError):
                self._pull(number, out)
                return out
        earlier = self._earlier_keys(number)
        # Containers can overstate their keyframes, so try further back, and last from the start.
        # Demuxers seek by decoding or by presentation time; the middle of a group suits both.
        ends = [*earlier, int(self._keys[self._keys > number].min(initial=self.shape[0]))]
        for seek in [*[(start + stop) // 2 for start, stop in pairwise(ends) if start > 0][::-1], None]:
            self._stop()
            self._next = number if self._timed else 0
            self._process = self._start(seek, number if self._timed else None)
            try:
                self._pull(number, out)
                break
            except InvalidError:
                if seek is None:
                    raise
        return out

    def _render(self, picture: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        if out is not None and not np.may_share_memory(picture, out):
            out[...] = picture
        return picture

    def _weight(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def _stop(self) -> None:
        if self._process is not None:
            self._process.close()
        self._process = None


def open_ffmpeg_video(blob: Blob, declared: Declared | None) -> Decoder:
    return FfmpegVideo(blob, declared)


def open_video(blob: Blob, declared: Declared | None) -> Decoder:
    """Decode with PyAV where it is installed, since it reads by range, and else with ffmpeg."""
    if declared is not None and find_spec("av") is not None:
        from crab_xarray.codecs import packets, pyav

        # An older PyAV may be installed for some other package's sake.
        if packets.VERSION >= 18:
            with suppress(packets.Unindexable):
                return pyav.open_pyav_video(blob, declared)
    return FfmpegVideo(blob, declared)

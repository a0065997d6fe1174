"""Video through ffmpeg. Each frame's timestamp is checked against an index of the packets."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from fractions import Fraction
from importlib.util import find_spec
from itertools import pairwise

import numpy as np

from crab_xarray.codecs import containers
from crab_xarray.codecs.base import Declared, Decoder
from crab_xarray.codecs.ffmpeg import Input, Process, parse_framecrc, sample_depths
from crab_xarray.codecs.frames import CHROMA, NO_VIDEO, Disordered, LostFrame, VideoDecoder, decoder_threads
from crab_xarray.codecs.numbering import NO_TIME, Listing, Numbering
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

_KEYFRAME, _CORRUPT, _HIDDEN = 1, 2, 4
_NEAR = 12  # frames that are cheaper to read and drop than to seek past
_MOST_DELAY = 16  # frames, in H.264 and HEVC
_VIDEO = ["-map", "0:V:0"]


def _edit_options(edits: bool) -> list[str]:
    return [] if edits else ["-ignore_editlist", "1"]


class FfmpegVideo(VideoDecoder):
    """Video decoded by at most one ffmpeg process, which needs the whole blob."""

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        super().__init__(blob, declared)
        self._input = Input(blob, self._demuxer)
        self._process: Process | None = None
        self._next = 0
        try:
            count = self._number().count
        except InvalidError as error:
            if re.search(r"matches no streams|for option .map.|does not contain any stream", str(error)):
                error = InvalidError(NO_VIDEO)
            containers.explain(blob, self._demuxer)
            raise error from None
        pixels = re.search(r"^  Stream #0:0.*?: Video: .*?, (\w+)", self._log, re.M)
        name = pixels[1] if pixels else ""
        self._describe(count, *self._size, name, 8 if name == "yuv420p" else sample_depths().get(name, 8))
        if turn := re.search(r"^ +display ?matrix: rotation of (-?[\d.]+)", self._log, re.M | re.I):
            self._turn(float(turn[1]))

    def _list(self, edits: bool) -> Listing:
        with self._input.run(
            _edit_options(edits), [*_VIDEO, "-c", "copy", "-copyinkf", "-f", "framecrc"]
        ) as run:
            header, packets = parse_framecrc(run.output())
        if not (packets := [packet for packet in packets if int(packet[3])]):
            raise InvalidError("the video has no frames")
        decoding, times = np.array([(int(packet[0]), int(packet[1])) for packet in packets]).T
        flags = np.array(
            [int(p[5][3:], 16) if p[5:] and p[5].startswith(b" F=") else _KEYFRAME for p in packets]
        )
        self._tick, self._codec = Fraction(header["tb"]), header["codec_id"]
        # The options for chroma and cropping came in 7.1.
        self._modern = tuple(map(int, re.findall(r"\d+", header.get("software", "")))) >= (61, 7)
        width, height = map(int, header["dimensions"].split("x"))
        self._size, self._log = (height, width), run.log.partition("\nOutput #0")[2]
        key, hidden, suspect = (flags & flag != 0 for flag in (_KEYFRAME, _HIDDEN, _CORRUPT))
        return Listing(edits, self._codec, height * width, times, decoding, key, hidden, suspect)

    def _clock(self) -> tuple[float, list[float]]:
        found = (re.search(rf", ([\d.]+)(k?) {name}", self._log) for name in ("tbr", "fps"))
        return float(1 / self._tick), [float(rate[1]) * (1000 if rate[2] else 1) for rate in found if rate]

    def _delay(self, listing: Listing) -> int:
        # ffmpeg gives an untimed frame the time of the packet that made it come out.
        first = int(listing.firsts[0])
        times = self._play(listing, first, first + _MOST_DELAY + 1, False) or [NO_TIME]
        places = np.flatnonzero(listing.decoding_times[first : first + _MOST_DELAY + 1] == times[0])
        return int(places[0]) if len(places) else 0

    def _h264_parameters(self) -> bytes:
        if self._codec != "h264":
            return b""
        # Matroska starts with the parameter sets as they are, even where the first picture lacks them.
        with self._input.run([], [*_VIDEO, "-c", "copy", "-frames:v", "1", "-f", "matroska"]) as run:
            return containers.codec_private(Blob(run.output()))

    def _run(
        self, listing: Listing, strict: bool, seek: list[str], drop: list[str], after: list[str]
    ) -> Process:
        """Decode all but the packets for which a ``drop`` expression holds."""
        before = [
            "-noautorotate",
            "-threads",
            str(decoder_threads(strict)),
            *_edit_options(listing.edits),
            *seek,
        ]
        before += ["-apply_cropping", "codec"] if self._modern else []
        before += ["-err_detect", "explode"] if strict else []
        before += [] if listing.suspect.any() else ["-xerror"]  # which would stop at a sound packet too
        before += ["-bsf:v", "noise=amount=0:drop=" + "+".join(drop).replace(",", "\\,")] if drop else []
        return self._input.run(before, [*_VIDEO, "-fps_mode", "passthrough", *after])

    def _play(self, listing: Listing, first: int, stop: int, strict: bool) -> list[int] | None:
        drop = [f"lt(n,{first})", f"gte(n,{stop})"]
        times: list[int] = []
        with self._run(listing, strict, [], drop, ["-vf", "showinfo=checksum=0", "-f", "null"]) as run:
            for info in iter(run.frame_info, None):
                if not info:
                    return None
                self._check_size(len(times), (int(info[2]), int(info[1])), self._size)
                times.append(NO_TIME if info[0] == b"NOPTS" else int(info[0]))
            with suppress(InvalidError):
                run.finish()
                return times
        return None

    def _adopt(self, numbering: Numbering) -> None:
        super()._adopt(numbering)
        self._times = numbering.times
        # A palette travels with the first packet alone.
        self._keys = (
            np.zeros(1, int) if self._times is None or ", pal8" in self._log else numbering.keyframes()
        )

    def _start(self, seek: int | None, first: int) -> Process:
        numbering, times = self._numbering, self._times
        assert numbering is not None
        listing, start, options = numbering.listing, int(numbering.firsts[0]), []
        if seek is not None and times is not None and self._demuxer == "mpegts":
            # It has no index, so a seek would not land on a keyframe.
            start = int(numbering.firsts[listing.times[numbering.firsts] <= times[seek]].max(initial=start))
        elif seek is not None and times is not None:
            moment = f"{float(times[seek] * self._tick) + 1e-6:.6f}"
            start, options = 0, ["-noaccurate_seek", "-seek_timestamp", "1", "-ss", moment]
        drop = [f"lt(n,{start})"] if start else []
        if numbering.stop < len(listing.times):
            drop.append(f"eq(pts,{listing.times[-1]})" if options else f"gte(n,{numbering.stop})")
        chosen = [] if times is None else [f"select=gte(pts\\,{times[first]})"]
        scale = f"scale={self._scaling}" + (f":{CHROMA}" if self._modern else "")
        filters = ",".join(["showinfo=checksum=0", *chosen, scale, f"format={self._format}"])
        self._anchored, self._skipping, self._passed = seek is None, True, -1
        after = ["-vf", filters, "-c:v", "rawvideo", "-threads", "1", "-f", "image2pipe"]
        return self._run(listing, not self._cut, options, drop, after)

    def _place(self, time: bytes) -> int:
        """Give the number of the frame that was just decoded, or -1 for one to pass over."""
        if self._times is None:
            return self._next
        if time == b"NOPTS":
            raise Disordered(f"frame {self._next} cannot be decoded")
        place = int(np.searchsorted(self._times, int(time)))
        listed = place < len(self._times) and self._times[place] == int(time)
        if self._passed >= 0 and not self._examined and not (listed and place == self._passed + 1):
            raise Disordered(f"frame {self._next} cannot be decoded")
        if not listed and place > self._next:
            raise LostFrame(f"frame {self._next} cannot be decoded")
        self._passed = place if listed and self._anchored else -1
        return place if listed else -1

    def _pull(self, number: int, out: np.ndarray) -> None:
        assert self._process is not None
        while self._next <= number:
            if not (info := self._process.frame_info()):
                raise LostFrame(f"frame {self._next} cannot be decoded")
            # A "keyframe" that only starts a gradual refresh does not give the same pixels.
            self._anchored |= info[3] == b"I"
            late = self._place(info[0]) - self._next
            if late < 0 and self._skipping:
                continue
            if late or not self._anchored:
                raise (Disordered if late else LostFrame)(f"frame {self._next} cannot be decoded")
            self._skipping = False
            self._check_size(self._next, (int(info[2]), int(info[1])), self._coded)
            self._process.fill(out)
            self._next += 1

    def _earlier_keys(self, number: int) -> list[int]:
        return self._keys[: np.searchsorted(self._keys, number, "right")][-2:].tolist()

    def _is_onward(self, number: int) -> bool:
        near = max(self._earlier_keys(number), default=0) <= self._next + _NEAR
        return self._process is not None and self._next <= number and near

    def _origin(self, number: int) -> int:
        return self._next if self._is_onward(number) else max(self._earlier_keys(number), default=0)

    def _reach(self, number: int, out: np.ndarray | None) -> np.ndarray:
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
            self._next = 0 if self._times is None else number
            self._process = self._start(seek, number)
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
        return math.prod(self._coded) * self.shape[3] * self.dtype.itemsize

    def _stop(self) -> None:
        if self._process is not None:
            self._process.close()
        self._process = None


def open_ffmpeg_video(blob: Blob, declared: Declared | None) -> Decoder:
    return FfmpegVideo(blob, declared)


def open_video(blob: Blob, declared: Declared | None) -> Decoder:
    """Decode with PyAV, since it reads by range, and with ffmpeg what PyAV cannot."""
    if find_spec("av") is not None:  # it is required, but an install may skip dependencies
        from crab_xarray.codecs import packets, pyav

        # An older PyAV may be installed for some other package's sake.
        if packets.VERSION >= 18:
            with suppress(packets.Unsupported):
                return pyav.open_pyav_video(blob, declared)
    return FfmpegVideo(blob, declared)

"""Video through PyAV, which reads the blob by range."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from typing import Any

import av
import numpy as np

from crab_xarray.codecs.base import Declared, Decoder
from crab_xarray.codecs.ffmpeg import demuxer_for
from crab_xarray.codecs.frames import CHROMA, LostFrame, VideoDecoder, declares
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

VERSION = int(av.__version__.split(".")[0])
# Before version 19, a tag that is not UTF-8 is an error by default.
_LENIENT = {"metadata_errors": "ignore"} if VERSION < 19 else {}


class Unindexable(InvalidError):
    """The frames cannot be numbered by their timestamps."""


class PyAvVideo(VideoDecoder):
    """Frames are numbered a group of pictures at a time.

    An MP4's own index says which packets each group has. Those packets take the same places in
    presentation order, so one group's timestamps are enough to find a frame. Other containers do not count
    their frames, and are scanned once.
    """

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        super().__init__()
        self._blob, self._demuxer = blob, demuxer_for(blob, declared)
        self._container: Any = None
        self._frames: Iterator[Any] | None = None
        self._graphs: dict[tuple[str, int, int], list[Any]] = {}
        self._next = 0
        try:
            self._describe_stream(declared)
        except BaseException:
            self.close()
            raise

    def _open(self, options: dict[str, str]) -> None:
        self._close_container()
        self._options = options
        # A small probe: the container's header describes the stream.
        settings = {"protocol_whitelist": "none", "probesize": "32768", "fpsprobesize": "0", **options}
        self._container = av.open(
            self._blob.open(), format=self._demuxer, container_options=settings, **_LENIENT
        )
        pictures = av.stream.Disposition.attached_pic
        streams = [stream for stream in self._container.streams.video if not stream.disposition & pictures]
        if not streams or streams[0].codec_context is None:
            raise InvalidError("the blob has no video stream that can be decoded")
        self._stream = streams[0]
        for other in self._container.streams:
            if other.index != self._stream.index:
                other.discard = av.stream.Discard.all

    def _describe_stream(self, declared: Declared | None) -> None:
        mp4 = self._demuxer == "mov"
        self._open({"ignore_editlist": "1"} if mp4 else {})
        count = self._read_index() if mp4 else -1
        if count < 1 or not declares(declared, count):
            count = self._scan()
        if mp4 and not declares(declared, count):
            self._open({})
            count = self._scan()
        context = self._stream.codec_context
        if not declares(declared, count) or context.format is None:
            raise Unindexable("the declared extents do not hold the stream's packets")
        size = (count, context.height, context.width)
        depth = context.format.components[0].bits
        self._picture_bytes = max(
            context.height * context.width * context.format.padded_bits_per_pixel // 8, 1
        )
        self._describe(size, depth, 0, declared)
        plane = [size for size in declared.extents if size in self.shape[1:3]] if declared else []
        if context.height != context.width and plane[-2:] != list(size[1:]):
            # Only a decoded frame tells the rotation, and only a shape that does not fit needs it.
            self._open(self._options)
            self._describe(size, depth, next(self._container.decode(self._stream)).rotation, declared)

    def _packets(self) -> Iterator[Any]:
        return (packet for packet in self._container.demux(self._stream) if packet.size)

    def _read_index(self) -> int:
        entries = self._stream.index_entries
        listed = [(entry.is_keyframe, entry.timestamp, entry.pos, entry.size) for entry in entries]
        if not listed or not listed[0][0] or max(at + size for _, _, at, size in listed) > self._blob.size:
            return -1
        self._starts = [number for number, entry in enumerate(listed) if entry[0]] + [len(listed)]
        self._marks = [listed[number][1:3] for number in self._starts[:-1]]
        self._groups: dict[int, tuple[int, list[int]]] = {}
        self._recent: dict[int, list[Any]] = {}
        return len(listed)

    def _scan(self) -> int:
        self._open(self._options)
        groups: list[tuple[int, list[int]]] = []
        self._marks, self._recent = [], {}
        for packet in self._packets():
            if packet.pts is None or packet.is_corrupt or not (groups or packet.is_keyframe):
                raise Unindexable("a packet has no timestamp or is damaged")
            if packet.is_keyframe:
                groups.append((packet.pts, []))
                self._marks.append((packet.pts, packet.pos))
            if not packet.is_discard:
                groups[-1][1].append(packet.pts)
        self._groups = {number: (key, sorted(times)) for number, (key, times) in enumerate(groups)}
        times = [time for _, group in self._groups.values() for time in group]
        if not times or (np.diff(times) <= 0).any():
            raise Unindexable("the timestamps repeat")
        self._starts = np.cumsum([0, *(len(group) for _, group in groups)]).tolist()
        return len(times)

    def _seek(self, group: int) -> Iterator[Any]:
        """Give the packets from a group's keyframe on, which is known by its place in the file."""
        position = self._marks[group][1]
        later = self._marks[group + 1][0] if group + 1 < len(self._marks) else self._marks[group][0] + 2**31
        # Demuxers seek by decoding or by presentation time; the middle of the group suits both.
        for time in ((self._marks[group][0] + later) // 2, self._marks[group][0], None):
            if time is None:
                self._open(self._options)
            else:
                self._container.seek(time, stream=self._stream)
            packets = self._packets()
            first = next((packet for packet in packets if packet.pos >= position), None)
            if first is not None and first.pos == position:
                yield first
                yield from packets
                return
        raise LostFrame("a keyframe is missing")

    def _group(self, group: int) -> list[Any]:
        """Fetch a group's packets, and number its frames if that is still to do."""
        if group not in self._recent:
            packets = self._seek(group)
            if group in self._groups:
                end = self._marks[group + 1][1] if group + 1 < len(self._marks) else math.inf
                found = list(takewhile(lambda packet: packet.pos < end, packets))
            else:
                count = self._starts[group + 1] - self._starts[group]
                found = list(islice(packets, count))
                times = sorted({packet.pts for packet in found if packet.pts is not None})
                if len(times) != count:
                    raise LostFrame("frames are missing, or their timestamps repeat")
                self._groups[group] = (found[0].pts, times)
            self._recent = {**dict(list(self._recent.items())[-1:]), group: found}
        return self._recent[group]

    def _locate(self, number: int) -> tuple[int, int]:
        """Give a frame's timestamp, and the group from which decoding reaches it."""
        group = bisect_right(self._starts, number) - 1
        if group not in self._groups:
            self._group(group)
        key, times = self._groups[group]
        time = times[number - self._starts[group]]
        # In an open group, frames shown before the keyframe need the group before.
        return time, max(group - (time < key), 0)

    def _run(self, first: int) -> Iterator[Any]:
        # A context of its own, since seeking flushes the stream's.
        source = self._stream.codec_context
        context = av.CodecContext.create(source.codec)
        context.extradata, context.thread_type = source.extradata, "AUTO"
        context.options = {"err_detect": "explode"}  # or damage would be concealed with guessed pixels
        for name in ("width", "height", "colorspace", "color_range"):
            setattr(context, name, getattr(source, name))
        packets = chain.from_iterable(map(self._group, range(first, len(self._marks))))
        for number, frame in enumerate(chain.from_iterable(map(context.decode, chain(packets, [None])))):
            # A "keyframe" that only starts a gradual refresh does not give the same pixels.
            if first and not number and frame.pict_type != av.video.frame.PictureType.I:
                return
            yield frame

    def _is_onward(self, number: int, group: int) -> bool:
        return self._frames is not None and self._next <= number and self._starts[group] <= self._next + 2

    def _origin(self, number: int) -> int:
        group = self._locate(number)[1]
        if self._is_onward(number, group):
            return self._next
        self._locate(self._starts[group])
        key, times = self._groups[group]
        return self._starts[group] + bisect_left(times, key)

    def _decode(self, number: int, out: np.ndarray | None) -> Any:
        time, group = self._locate(number)
        onward = [None] if self._is_onward(number, group) else []
        # Containers can overstate their keyframes, so try further back, and last from the start.
        for start in dict.fromkeys([*onward, group, max(group - 1, 0), 0]):
            if start is not None:
                self._frames = self._run(start)
            try:
                frame = next((f for f in self._frames or () if f.is_corrupt or f.pts >= time), None)
            except av.InvalidDataError:
                continue
            if frame is not None and not frame.is_corrupt and frame.pts == time:
                if (size := (frame.height, frame.width)) != self.shape[1:3]:
                    raise InvalidError(f"frame {number} has shape {size}, not {self.shape[1:3]}")
                self._next = number + 1
                return frame
        raise LostFrame(f"frame {number} cannot be decoded")

    def _render(self, picture: Any, out: np.ndarray | None) -> np.ndarray:
        kind = (picture.format.name, picture.colorspace, picture.color_range)
        idle = self._graphs.setdefault(kind, [])  # a graph serves one thread at a time
        try:
            graph = idle.pop()
        except IndexError:
            graph = self._converter(*kind)
        graph.push(picture)
        planes = graph.pull().planes
        idle.append(graph)
        out = self._blank() if out is None else out
        for plane, place in zip(planes, out.reshape(len(planes), picture.height, -1), strict=True):
            strides = (plane.line_size, self.dtype.itemsize)
            place[...] = np.ndarray(place.shape, self.dtype, plane, 0, strides)
        return out

    def _converter(self, pixels: str, colorspace: int, color_range: int) -> Any:
        """Build the same filters as in the ffmpeg codec, so that both give the same colours."""
        graph = av.filter.Graph()
        graph.threads = 1  # the decoder's threads already fill the cores
        size = f"{self.shape[2]}x{self.shape[1]}"
        source = (
            f"video_size={size}:pix_fmt={pixels}:time_base=1/1:colorspace={colorspace}:range={color_range}"
        )
        filters = [("buffer", source), ("scale", CHROMA), ("format", self._format), ("buffersink", None)]
        graph.link_nodes(*(graph.add(*arguments) for arguments in filters)).configure()
        return graph

    def _weight(self) -> int:
        return self._picture_bytes

    def _stop(self) -> None:
        self._frames = None

    def close(self) -> None:
        super().close()
        self._close_container()

    def _close_container(self) -> None:
        if self._container is not None:
            self._container.close()
        self._container = None


def open_pyav_video(blob: Blob, declared: Declared | None) -> Decoder:
    return PyAvVideo(blob, declared)

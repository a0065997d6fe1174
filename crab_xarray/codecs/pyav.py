"""Video through PyAV, which reads the blob by range."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import av
import numpy as np

from crab_xarray.codecs.base import Declared, Decoder, mismatch
from crab_xarray.codecs.ffmpeg import demuxer_for
from crab_xarray.codecs.frames import CHROMA, LostFrame, VideoDecoder, declares
from crab_xarray.codecs.packets import Packets, Unindexable, Unsteady
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob


class PyAvVideo(VideoDecoder):
    """Video decoded in this process, from only the packets that it needs."""

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        super().__init__()
        demuxer = demuxer_for(blob, declared)
        self._packets, self._declared = Packets(blob, demuxer), declared
        self._frames: Iterator[Any] | None = None
        self._graphs: dict[tuple[str, int, int], list[Any]] = {}
        self._next = 0
        try:
            self._describe_stream(self._count(demuxer == "mov", blob._file.remote))
        except BaseException:
            self.close()
            raise

    def _count(self, mp4: bool, remote: bool) -> int:
        packets, declared = self._packets, self._declared
        packets.open({"ignore_editlist": "1"} if mp4 else {})
        count = packets.read_index() if mp4 else -1
        if remote and not mp4 and declared is not None and "temporal" in declared.kinds:
            count = packets.read_cues(declared.extents[declared.kinds.index("temporal")])
        if count < 1 or not declares(declared, count):
            count = packets.scan()
        if mp4 and not declares(declared, count):
            packets.open({})
            count = packets.scan()
        return count

    def _describe_stream(self, count: int) -> None:
        context, declared = self._packets.stream.codec_context, self._declared
        if not declares(declared, count) or context.format is None:
            raise Unindexable("the declared extents do not hold the stream's packets")
        size = (count, context.height, context.width)
        depth = context.format.components[0].bits
        self._picture_bytes = max(size[1] * size[2] * context.format.padded_bits_per_pixel // 8, 1)
        self._describe(size, depth, 0, declared)
        plane = [size for size in declared.extents if size in self.shape[1:3]] if declared else []
        if context.height != context.width and plane[-2:] != list(size[1:]):
            # Only a decoded frame tells the rotation, and only a shape that does not fit needs it.
            self._describe(size, depth, self._packets.rotation(), declared)

    def _locate(self, number: int) -> tuple[int, int]:
        try:
            return self._packets.locate(number)
        except Unsteady:
            self._stop()
            self._forget()
            if (count := self._packets.scan()) != self.shape[0] and self._declared is not None:
                raise mismatch((count, *self.shape[1:]), self._declared) from None
            return self._packets.locate(number)

    def _run(self, first: int) -> Iterator[Any]:
        # A context of its own, since seeking flushes the stream's.
        source = self._packets.stream.codec_context
        context = av.CodecContext.create(source.codec)
        context.extradata, context.thread_type = source.extradata, "AUTO"
        context.options = {"err_detect": "explode"}  # or damage would be concealed with guessed pixels
        for name in ("width", "height", "colorspace", "color_range"):
            setattr(context, name, getattr(source, name))
        packets = chain.from_iterable(map(self._packets.group, range(first, len(self._packets.starts) - 1)))
        for number, frame in enumerate(chain.from_iterable(map(context.decode, chain(packets, [None])))):
            # A "keyframe" that only starts a gradual refresh does not give the same pixels.
            if first and not number and frame.pict_type != av.video.frame.PictureType.I:
                return
            yield frame

    def _is_onward(self, number: int, group: int) -> bool:
        return (
            self._frames is not None
            and self._next <= number
            and self._packets.starts[group] <= self._next + 2
        )

    def _origin(self, number: int) -> int:
        group = self._locate(number)[1]
        return self._next if self._is_onward(number, group) else self._packets.keyframe(group)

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
        self._packets.close()


def open_pyav_video(blob: Blob, declared: Declared | None) -> Decoder:
    return PyAvVideo(blob, declared)

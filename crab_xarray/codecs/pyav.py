"""Video through PyAV, which reads the blob by range."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, dropwhile, takewhile
from typing import Any, TypeVar

import av
import numpy as np

from crab_xarray.codecs import containers
from crab_xarray.codecs.base import Declared, Decoder, mismatch
from crab_xarray.codecs.frames import CHROMA, Disordered, LostFrame, VideoDecoder, declares, decoder_threads
from crab_xarray.codecs.numbering import NO_TIME, Listing, Numbering
from crab_xarray.codecs.packets import Packets, Unsteady, Unsupported
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

T = TypeVar("T")
# What a decoder needs from the container. Uncompressed, Ut Video and ProRes tell their layout by the tag.
_SETTINGS = ("extradata", "width", "height", "colorspace", "color_range", "bits_per_coded_sample", "pix_fmt")


class PyAvVideo(VideoDecoder):
    """Video decoded in this process, from only the packets that it needs."""

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        super().__init__(blob, declared)
        self._packets = Packets(blob, self._demuxer)
        self._frames: Iterator[tuple[int, Any]] | None = None
        self._graphs: dict[tuple[str, int, int], list[Any]] = {}
        self._next = 0
        try:
            self._describe_stream()
        except BaseException as error:
            self.close()
            if isinstance(error, InvalidError):
                containers.explain(blob, self._demuxer)
            raise

    def _count(self) -> int:
        """Count by the container's own index if that fits the row, since then little is read."""
        packets, declared = self._packets, self._declared
        if declared is not None and self._demuxer == "mov":
            if (count := packets.read_index()) > 0 and declares(declared, count):
                return count
            packets.open(edits=True)
            if (count := packets.read_index()) > 0 and declares(declared, count):
                return count
        remote = self._demuxer == "matroska" and self._blob._file.remote
        if declared is not None and remote and "temporal" in declared.kinds:
            count = packets.read_cues(declared.extents[declared.kinds.index("temporal")])
            if count > 0:
                return count
        return self._number().count

    def _describe_stream(self) -> None:
        self._packets.open(edits=self._demuxer != "mov")
        source, declared = self._packets.stream.codec_context, self._declared
        if source.format is None or not source.width:
            raise Unsupported("PyAV cannot decode the video's first frames")
        self._codec, self._reorders = source.codec, source.has_b_frames
        self._settings = {name: getattr(source, name) for name in _SETTINGS}
        with suppress(UnicodeError):  # a tag that is not text says nothing that the pixel format does not
            self._settings["codec_tag"] = source.codec_tag
        pixels, size = source.format, (source.height, source.width)
        self._picture_bytes = max(size[0] * size[1] * pixels.padded_bits_per_pixel // 8, 1)
        self._palette = self._packets.first() if pixels.has_palette else None
        depth = max(component.bits for component in pixels.components)
        self._describe(self._count(), *size, pixels.name, depth)
        plane = [size for size in declared.extents if size in self.shape[1:3]] if declared else []
        if declared and self.shape[1] != self.shape[2] and tuple(plane[-2:]) != self.shape[1:3]:
            # Only a decoded frame tells the rotation, and only a shape that does not fit needs it.
            self._turn(self._packets.rotation())

    def _list(self, edits: bool) -> Listing:
        return self._packets.scan(edits)

    def _clock(self) -> tuple[float, list[float]]:
        stream = self._packets.stream
        return float(1 / stream.time_base), [float(r) for r in (stream.base_rate, stream.average_rate) if r]

    def _delay(self, listing: Listing) -> int:
        return self._packets.stream.codec_context.reorder_depth

    def _h264_parameters(self) -> bytes:
        return (self._settings["extradata"] or b"") if self._codec.name == "h264" else b""

    def _adopt(self, numbering: Numbering) -> None:
        super()._adopt(numbering)
        self._packets.adopt(numbering)

    def _decoded(self, packets: Iterable[Any], strict: bool) -> Iterator[Any]:
        # A context of its own, since seeking flushes the stream's.
        context: Any = av.CodecContext.create(self._codec)
        for name, value in self._settings.items():
            setattr(context, name, value)
        context.thread_type, context.thread_count = "AUTO", decoder_threads(strict)
        if strict:
            context.options = {"err_detect": "explode"}  # or damage would be concealed with guessed pixels
        if self._palette is not None:
            context.thread_count = 1  # so that its frame comes out at once
            context.decode(self._palette)
        return chain.from_iterable(map(context.decode, chain(packets, [None])))

    def _play(self, listing: Listing, first: int, stop: int, strict: bool) -> list[int] | None:
        times: list[int] = []
        size = (self._settings["height"], self._settings["width"])
        try:
            for frame in self._decoded(self._packets.between(listing, first, stop), strict):
                if frame.is_corrupt:
                    return None
                self._check_size(len(times), (frame.height, frame.width), size)
                times.append(NO_TIME if frame.pts is None else frame.pts)
        except av.PatchWelcomeError:
            raise Unsupported("PyAV cannot decode this kind of video") from None
        except av.FFmpegError:
            return None
        return times

    @property
    def _counted(self) -> bool:
        """Whether frames are known by their place in decoding order, not by their timestamps."""
        return self._numbering is not None and self._numbering.times is None

    def _steadily(self, work: Callable[[], T]) -> T:
        """Do some work, after a scan if the container's own index proves not to number the frames."""
        try:
            return work()
        except Unsteady:
            self._forget()
            if (count := self._number().count) != self.shape[0] and self._declared is not None:
                raise mismatch((count, *self.shape[1:]), self._declared) from None
            return work()

    def _group_of(self, number: int) -> int:
        """Give the group from which decoding reaches a frame."""
        if self._numbering is not None and self._counted:
            # Other codecs may pack two pictures in one packet.
            plain = self._codec.name in ("h264", "hevc") or not self._reorders
            if not (plain and self._numbering.one_to_one):
                return 0
        return self._packets.locate(number)[1]

    def _run(self, first: int) -> Iterator[tuple[int, Any]]:
        """Give the frames from a group on, each with its number."""
        packets = self._packets
        # Counting must see the frames that an open group shows before its keyframe.
        start = max(first - self._counted, 0)
        groups = map(packets.group, range(start, len(packets.starts) - 1))
        frames = self._decoded(chain.from_iterable(groups), not self._cut)
        if (head := next(frames, None)) is None:
            return
        # A "keyframe" that only starts a gradual refresh does not give the same pixels.
        if start and head.pict_type != av.video.frame.PictureType.I:
            return
        # The frames after a damaged one build on it.
        frames = takewhile(lambda frame: not frame.is_corrupt, chain([head], frames))
        key = packets.times(first)[0]
        if first:
            frames = dropwhile(lambda frame: frame.pts is None or frame.pts < key, frames)
        if self._counted:
            yield from enumerate(frames, packets.starts[first])
            return
        number = -1
        for frame in frames:
            if frame.pts is None:
                raise Disordered
            if number < 0 or (self._examined and not self._is_at(number + 1, frame.pts)):
                number = packets.number_of(frame.pts, first) - 1
            if not self._is_at(number := number + 1, frame.pts):
                raise Disordered
            yield number, frame

    def _is_at(self, number: int, time: int) -> bool:
        return number < self.shape[0] and self._packets.locate(number)[0] == time

    def _is_onward(self, number: int, group: int) -> bool:
        return (
            self._frames is not None
            and self._next <= number
            and self._packets.starts[group] <= self._next + 2
        )

    def _origin(self, number: int) -> int:
        def find() -> int:
            group = self._group_of(number)
            return self._next if self._is_onward(number, group) else self._packets.keyframe(group)

        return self._steadily(find)

    def _reach(self, number: int, out: np.ndarray | None) -> Any:
        return self._steadily(lambda: self._picture(number))

    def _picture(self, number: int) -> Any:
        group, failure = self._group_of(number), LostFrame
        onward = [None] if self._is_onward(number, group) else []
        # Containers can overstate their keyframes, so try further back, and last from the start.
        for start in dict.fromkeys([*onward, group, max(group - 1, 0), 0]):
            if start is not None:
                self._frames = self._run(start)
            try:
                found, frame = next((pair for pair in self._frames or () if pair[0] >= number), (-1, None))
            except Disordered:
                failure = Disordered
            except av.FFmpegError:
                continue
            else:
                if frame is not None and found == number:
                    self._check_size(number, (frame.height, frame.width), self._coded)
                    self._next = number + 1
                    return frame
        raise failure(f"frame {number} cannot be decoded")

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
        size = f"{self._coded[1]}x{self._coded[0]}"
        source = (
            f"video_size={size}:pix_fmt={pixels}:time_base=1/1:colorspace={colorspace}:range={color_range}"
        )
        scale = f"{self._scaling}:{CHROMA}"
        filters = [("buffer", source), ("scale", scale), ("format", self._format), ("buffersink", None)]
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

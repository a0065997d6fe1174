"""Numbering the frames of a video, and fetching its packets a group of pictures at a time, with PyAV."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise, takewhile
from typing import Any

import av
import numpy as np

from crab_xarray.codecs.frames import NO_VIDEO, LostFrame
from crab_xarray.codecs.numbering import NO_TIME, Listing, Numbering
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

VERSION = int(av.__version__.split(".")[0])
# Before version 19, a tag that is not UTF-8 is an error by default.
_LENIENT = {"metadata_errors": "ignore"} if VERSION < 19 else {}
_LONGEST = 1000  # frames between two cues, beyond which the list is taken to be incomplete


class Unsupported(InvalidError):
    """PyAV cannot open or decode the video, though ffmpeg may."""


class Unsteady(InvalidError):
    """The frames were numbered by the container's own index, and need a scan after all."""


class Packets:
    """A container's video stream. `read_index`, `read_cues` or `adopt` numbers its frames.

    Where timestamps do not identify frames, a packet's time is its place in the listing.
    """

    def __init__(self, blob: Blob, demuxer: str) -> None:
        self._blob, self._demuxer = blob, demuxer
        self._container: Any = None
        self._edits = True
        self.starts: list[int] = []  # each group's first frame, and then the count
        self._firsts: list[int] = []  # each group's first packet, and then their count
        self._marks: list[tuple[int, int]] = []  # each keyframe's time and place in the file
        self._groups: dict[int, tuple[int, list[int]]] = {}  # a keyframe's time, and those of its group
        self._recent: dict[int, list[Any]] = {}
        self._step = 0.0  # the ticks of one frame, while frames are numbered by cues
        self._labels: np.ndarray | None = None  # each packet's time, once all are listed
        self._onward: tuple[int, Iterator[Any]] | None = None  # the group at which the demuxer stands

    def open(self, edits: bool | None = None) -> None:
        self.close()
        self._edits = self._edits if edits is None else edits
        settings = {"protocol_whitelist": "none"} | ({} if self._edits else {"ignore_editlist": "1"})
        if self._demuxer != "mpegts":  # a small probe, where a header describes the stream
            settings |= {"probesize": "32768", "fpsprobesize": "0"}
        try:
            self._container = av.open(
                self._blob.open(), format=self._demuxer, container_options=settings, **_LENIENT
            )
        except av.FFmpegError as error:
            raise Unsupported(f"the blob cannot be decoded as its MIME type: {error.strerror}") from None
        pictures = av.stream.Disposition.attached_pic
        streams = [stream for stream in self._container.streams.video if not stream.disposition & pictures]
        if not streams:
            raise Unsupported(NO_VIDEO)
        if streams[0].codec_context is None:
            raise Unsupported("PyAV has no decoder for the video")
        self.stream = streams[0]
        for other in self._container.streams:
            if other.index != self.stream.index:
                other.discard = av.stream.Discard.all

    def close(self) -> None:
        self._onward = None
        if self._container is not None:
            self._container.close()
        self._container = None

    def first(self) -> Any:
        """Give the first packet, which alone carries a palette."""
        self.open()
        return next(self._packets(), None)

    def rotation(self) -> float:
        self.open()
        with suppress(av.FFmpegError, StopIteration):
            return next(self._container.decode(self.stream)).rotation
        return 0

    def _packets(self) -> Iterator[Any]:
        with suppress(av.InvalidDataError, av.EOFError):  # where a file is cut short
            yield from (packet for packet in self._container.demux(self.stream) if packet.size)

    def read_index(self) -> int:
        """Use an MP4's index, or give -1.

        It says which packets each group has. Those take the same places in presentation order, so one group's
        timestamps are enough to find a frame.
        """
        entries = self.stream.index_entries
        listed = [(entry.is_keyframe, entry.timestamp, entry.pos, entry.size) for entry in entries]
        if not listed or not listed[0][0] or max(at + size for _, _, at, size in listed) > self._blob.size:
            return -1
        self._firsts = [number for number, entry in enumerate(listed) if entry[0]] + [len(listed)]
        self._marks = [listed[number][1:3] for number in self._firsts[:-1]]
        self.starts = np.cumsum([0, *(not entry.is_discard for entry in entries)])[self._firsts].tolist()
        return self.starts[-1]

    def read_cues(self, count: int) -> int:
        """Use Matroska's list of keyframes if it shows ``count`` frames at a steady rate, or give -1.

        Matroska does not count its frames. But where every keyframe is on the rate's grid and the declared
        count just fills it, a frame's time gives its number. Each group is checked when it is fetched.
        """
        first, rate = next(self._packets(), None), self.stream.average_rate
        if first is None or first.pts is None or not first.is_keyframe or not rate:
            return -1
        self._container.seek(first.pts, stream=self.stream)  # which reads the cues
        self._marks = [(entry.timestamp, entry.pos) for entry in self.stream.index_entries]
        self._step = float(1 / (rate * self.stream.time_base))
        if self._step < 4 or len(self._marks) < 2 or self._marks[0][0] != first.pts:
            return -1
        self.starts = [*self._numbers(time for time, _ in self._marks), count]
        if not all(0 < length <= _LONGEST for length in np.diff(self.starts)):
            return -1
        end = (self._container.duration or 0) / av.time_base / self.stream.time_base
        # The end is the longest track's, so if it is not the video's, the last group must tell.
        if abs(end - first.pts - count * self._step) > 1.5 and not self._number_by_time(len(self._marks) - 1):
            return -1
        return count

    def _numbers(self, times: Iterable[int]) -> list[int]:
        """Give places on the grid, or -1. Timestamps are rounded to ticks."""
        places = (np.fromiter(times, float) - self._marks[0][0]) / self._step
        return (
            np.where(abs(places - places.round()) * self._step <= 1, places.round(), -1).astype(int).tolist()
        )

    def _number_by_time(self, group: int) -> bool:
        key, end = self._marks[group][0], self._end(group)[0]
        numbers = list(range(self.starts[group], self.starts[group + 1]))
        try:
            times = [packet.pts for packet in self.group(group)]
            if None not in times and sum(time >= key for time in times) < len(numbers) and end < math.inf:
                # An open group holds the last frames of the one before.
                times += [packet.pts for packet in self.group(group + 1)]
        except LostFrame:
            return False
        if None in times:
            return False
        times = sorted(time for time in times if (key <= time or not group) and time < end)
        if fits := self._numbers(times) == numbers:
            self._groups[group] = (key, times)
        return fits

    def scan(self, edits: bool) -> Listing:
        """Read every packet once."""
        self.open(edits)
        context = self.stream.codec_context
        # AVI has no times of showing, and for these codecs PyAV makes up ones that ignore reordering.
        untimed = self._demuxer == "avi" and context.name in ("h264", "hevc")
        rows = [
            (
                NO_TIME if untimed or packet.pts is None else packet.pts,
                NO_TIME if packet.dts is None else packet.dts,
                -1 if packet.pos is None else packet.pos,
                *(packet.is_keyframe, packet.is_discard, packet.is_corrupt),
            )
            for packet in self._packets()
        ]
        if not rows:
            raise Unsupported("the video has no frames")
        times, decoding, places, *flags = np.array(rows, np.int64).T
        key, hidden, suspect = (flag != 0 for flag in flags)
        pixels = context.width * context.height
        return Listing(edits, context.name, pixels, times, decoding, key, hidden, suspect, places)

    def between(self, listing: Listing, first: int, stop: int) -> Iterator[Any]:
        """Give a range of the listed packets."""
        self.open(listing.edits)
        return islice(self._packets(), first, stop)

    def adopt(self, numbering: Numbering) -> None:
        """Find packets by a numbering."""
        listing, firsts = numbering.listing, numbering.firsts
        assert listing.places is not None
        self.open(listing.edits)
        self._firsts, self._recent, self._step = [*firsts.tolist(), numbering.stop], {}, 0
        timed = numbering.times is not None
        seekable = listing.times if self._demuxer == "matroska" else listing.decoding_times
        self._marks = list(zip(seekable[firsts].tolist(), listing.places[firsts].tolist(), strict=True))
        self._labels = labels = listing.times if timed else np.arange(len(listing.times))
        shown = ~listing.hidden & (True if numbering.times is None else np.isin(labels, numbering.times))
        self._groups = {
            group: (int(labels[first]), sorted(labels[first:stop][shown[first:stop]].tolist()))
            for group, (first, stop) in enumerate(pairwise(self._firsts))
        }
        self.starts = np.cumsum([0, *(len(times) for _, times in self._groups.values())]).tolist()

    def _end(self, group: int) -> tuple[float, float]:
        return self._marks[group + 1] if group + 1 < len(self._marks) else (math.inf, math.inf)

    def _past(self, packet: Any, mark: tuple[float, float]) -> float:
        """Tell whether a packet is before a keyframe, is it (0) or is after it. A cue has no exact place."""
        if not self._step:
            return -1 if packet.pos is None else packet.pos - mark[1]
        return packet.pts - mark[0] if packet.is_keyframe and packet.pts is not None else -1

    def _jumps(self, group: int) -> Iterator[None]:
        """Move the demuxer to each place from which a group's keyframe may be near."""
        time, place = self._marks[group]
        later = int(min(self._end(group)[0], time + 2**31))
        # Demuxers seek by decoding or by presentation time; the middle of the group suits both.
        targets = [(time + later) // 2, time] if time != NO_TIME else []
        by_place = self._demuxer == "mpegts"  # which has no index
        for target in ([place] if by_place else targets) if place >= 0 else []:
            try:
                self._container.seek(target, stream=self.stream, unsupported_byte_offset=by_place)
            except av.FFmpegError:
                continue
            yield

    def _seek(self, group: int) -> Iterator[Any]:
        """Give the packets from a group's keyframe on."""
        onward, self._onward = self._onward, None
        if onward is not None and onward[0] == group:
            return onward[1]
        mark = self._marks[group]
        # An edit list can show one packet twice.
        by_time = self._demuxer == "mov" and self._edits
        for _ in self._jumps(group):
            packets = self._packets()
            first = next((packet for packet in packets if self._past(packet, mark) >= 0), None)
            if first is not None and not self._past(first, mark) and (not by_time or first.dts == mark[0]):
                return chain([first], packets)
        self.open()
        if not self._step:
            return islice(self._packets(), self._firsts[group], None)
        packets = self._packets()
        first = next((packet for packet in packets if self._past(packet, mark) >= 0), None)
        if first is None or self._past(first, mark):
            raise LostFrame("a keyframe is missing")
        return chain([first], packets)

    def _fetch(self, group: int) -> list[Any]:
        packets = self._seek(group)
        if self._step:
            return list(takewhile(lambda packet: self._past(packet, self._end(group)) < 0, packets))
        first, stop = self._firsts[group : group + 2]
        if len(found := list(islice(packets, stop - first))) < stop - first:
            raise LostFrame("frames are missing")
        self._onward = (group + 1, packets)
        if self._labels is not None:  # times that a demuxer works out may differ after a seek
            for packet, label in zip(found, self._labels[first:stop].tolist(), strict=True):
                packet.pts = None if label == NO_TIME else label
        elif group not in self._groups:
            times = sorted({p.pts for p in found if p.pts is not None and not p.is_discard})
            if len(times) != self.starts[group + 1] - self.starts[group]:
                raise Unsteady("the timestamps repeat")
            self._groups[group] = (found[0].pts, times)
        return found

    def group(self, group: int) -> list[Any]:
        """Fetch a group's packets, and number an MP4's frames if that is still to do."""
        if group not in self._recent:
            self._recent = {**dict(list(self._recent.items())[-1:]), group: self._fetch(group)}
        return self._recent[group]

    def times(self, group: int) -> tuple[int, list[int]]:
        """Give the time of a group's keyframe, and those of its frames in order."""
        if group not in self._groups and not self._step:
            self.group(group)
        elif group not in self._groups and not self._number_by_time(group):
            raise Unsteady("a frame is not where a steady rate would put it")
        return self._groups[group]

    def locate(self, number: int) -> tuple[int, int]:
        """Give a frame's timestamp, and the group from which decoding reaches it."""
        group = bisect_right(self.starts, number) - 1
        key, times = self.times(group)
        time = times[number - self.starts[group]]
        # In an open group, frames shown before the keyframe need the group before.
        return time, max(group - (time < key), 0)

    def number_of(self, time: int, group: int) -> int:
        """Give the number of the first frame, in a group or after it, that is not before a time."""
        while group + 2 < len(self.starts) and (self.times(group)[1] or [NO_TIME])[-1] < time:
            group += 1
        return self.starts[group] + bisect_left(self.times(group)[1], time)

    def keyframe(self, group: int) -> int:
        """Give the number of a group's keyframe."""
        key, times = self.times(group)
        return self.starts[group] + bisect_left(times, key)

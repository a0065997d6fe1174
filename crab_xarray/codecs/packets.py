"""Numbering the frames of a video, and fetching its packets a group of pictures at a time, with PyAV."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from typing import Any

import av
import numpy as np

from crab_xarray.codecs.frames import LostFrame
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

VERSION = int(av.__version__.split(".")[0])
# Before version 19, a tag that is not UTF-8 is an error by default.
_LENIENT = {"metadata_errors": "ignore"} if VERSION < 19 else {}
_LONGEST = 1000  # frames between two cues, beyond which the list is taken to be incomplete


class Unindexable(InvalidError):
    """The frames cannot be numbered by their timestamps."""


class Unsteady(InvalidError):
    """The frames were numbered by cues, and need a scan after all."""


class Packets:
    """A container's video stream. `read_index`, `read_cues` or `scan` numbers its frames, and counts them."""

    def __init__(self, blob: Blob, demuxer: str) -> None:
        self._blob, self._demuxer = blob, demuxer
        self._container: Any = None
        self._options: dict[str, str] = {}
        self.starts: list[int] = []  # each group's first frame, and then the count
        self._marks: list[tuple[int, int]] = []  # each keyframe's time and place in the file
        self._groups: dict[int, tuple[int, list[int]]] = {}  # a keyframe's time, and those of its group
        self._recent: dict[int, list[Any]] = {}
        self._step = 0.0  # the ticks of one frame, while frames are numbered by cues

    def open(self, options: dict[str, str] | None = None) -> None:
        self.close()
        self._options = self._options if options is None else options
        # A small probe: the container's header describes the stream.
        settings = {"protocol_whitelist": "none", "probesize": "32768", "fpsprobesize": "0", **self._options}
        self._container = av.open(
            self._blob.open(), format=self._demuxer, container_options=settings, **_LENIENT
        )
        pictures = av.stream.Disposition.attached_pic
        streams = [stream for stream in self._container.streams.video if not stream.disposition & pictures]
        if not streams or streams[0].codec_context is None:
            raise InvalidError("the blob has no video stream that can be decoded")
        self.stream = streams[0]
        for other in self._container.streams:
            if other.index != self.stream.index:
                other.discard = av.stream.Discard.all

    def close(self) -> None:
        if self._container is not None:
            self._container.close()
        self._container = None

    def rotation(self) -> float:
        self.open()
        return next(self._container.decode(self.stream)).rotation

    def _packets(self) -> Iterator[Any]:
        return (packet for packet in self._container.demux(self.stream) if packet.size)

    def read_index(self) -> int:
        """Use an MP4's index, or give -1.

        It says which packets each group has. Those take the same places in presentation order, so one group's
        timestamps are enough to find a frame.
        """
        entries = self.stream.index_entries
        listed = [(entry.is_keyframe, entry.timestamp, entry.pos, entry.size) for entry in entries]
        if not listed or not listed[0][0] or max(at + size for _, _, at, size in listed) > self._blob.size:
            return -1
        self.starts = [number for number, entry in enumerate(listed) if entry[0]] + [len(listed)]
        self._marks = [listed[number][1:3] for number in self.starts[:-1]]
        return len(listed)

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

    def scan(self) -> int:
        """Read every packet once."""
        self.open()
        groups: list[tuple[int, list[int]]] = []
        self._marks, self._recent, self._step = [], {}, 0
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
        self.starts = np.cumsum([0, *(len(group) for _, group in groups)]).tolist()
        return len(times)

    def _end(self, group: int) -> tuple[float, float]:
        return self._marks[group + 1] if group + 1 < len(self._marks) else (math.inf, math.inf)

    def _past(self, packet: Any, mark: tuple[float, float]) -> float:
        """Tell whether a packet is before a keyframe, is it (0) or is after it. A cue has no exact place."""
        if not self._step:
            return packet.pos - mark[1]
        return packet.pts - mark[0] if packet.is_keyframe and packet.pts is not None else -1

    def _seek(self, group: int) -> Iterator[Any]:
        """Give the packets from a group's keyframe on."""
        mark = self._marks[group]
        later = int(min(self._end(group)[0], mark[0] + 2**31))
        # Demuxers seek by decoding or by presentation time; the middle of the group suits both.
        for time in ((mark[0] + later) // 2, mark[0], None):
            if time is None:
                self.open()
            else:
                self._container.seek(time, stream=self.stream)
            packets = self._packets()
            first = next((packet for packet in packets if self._past(packet, mark) >= 0), None)
            if first is not None and not self._past(first, mark):
                yield first
                yield from packets
                return
        raise LostFrame("a keyframe is missing")

    def group(self, group: int) -> list[Any]:
        """Fetch a group's packets, and number an MP4's frames if that is still to do."""
        if group not in self._recent:
            packets = self._seek(group)
            if self._step or group in self._groups:
                found = list(takewhile(lambda packet: self._past(packet, self._end(group)) < 0, packets))
            else:
                count = self.starts[group + 1] - self.starts[group]
                found = list(islice(packets, count))
                times = sorted({packet.pts for packet in found if packet.pts is not None})
                if len(times) != count:
                    raise LostFrame("frames are missing, or their timestamps repeat")
                self._groups[group] = (found[0].pts, times)
            self._recent = {**dict(list(self._recent.items())[-1:]), group: found}
        return self._recent[group]

    def _numbered(self, number: int) -> int:
        """Give the group of a frame, once its frames are numbered."""
        group = bisect_right(self.starts, number) - 1
        if group not in self._groups and not self._step:
            self.group(group)
        elif group not in self._groups and not self._number_by_time(group):
            raise Unsteady(f"frame {number} is not where a steady rate would put it")
        return group

    def locate(self, number: int) -> tuple[int, int]:
        """Give a frame's timestamp, and the group from which decoding reaches it."""
        group = self._numbered(number)
        key, times = self._groups[group]
        time = times[number - self.starts[group]]
        # In an open group, frames shown before the keyframe need the group before.
        return time, max(group - (time < key), 0)

    def keyframe(self, group: int) -> int:
        """Give the number of a group's keyframe."""
        key, times = self._groups[self._numbered(self.starts[group])]
        return self.starts[group] + bisect_left(times, key)

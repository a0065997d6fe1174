"""Which packets of a video become frames, and in what order. Both routes decide that here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from crab_xarray.errors import InvalidError

NO_TIME = -(2**63)
_TRIAL_PIXELS = 2**26  # how much of a video's start is decoded to see that packets and frames correspond
_TRIAL_PACKETS = 24  # but at least this, which is more than a decoder reorders


@dataclass(frozen=True, eq=False)
class Listing:
    """A video stream's packets in file order, as columns of one length."""

    edits: bool  # an MP4's edit list was followed
    codec: str
    pixels: int  # of one frame
    times: np.ndarray  # when each is shown, or NO_TIME
    decoding_times: np.ndarray
    key: np.ndarray
    hidden: np.ndarray
    suspect: np.ndarray  # the demuxer missed bytes in or near it
    places: np.ndarray | None = None  # in the file

    @cached_property
    def firsts(self) -> np.ndarray:
        """The first packet of each group of pictures. Nothing before the first keyframe can be decoded."""
        return np.flatnonzero(self.key) if self.key.any() else np.zeros(1, np.int64)

    def shown_times(self, stop: int) -> np.ndarray:
        """Give the times of the visible packets before ``stop``, in order within each group."""
        which = np.arange(self.firsts[0], stop)
        which = which[~self.hidden[which] & (self.times[which] != NO_TIME)]
        times = self.times[which]
        return times[np.lexsort([times, np.searchsorted(self.firsts, which, "right")])]

    def visible(self, stop: int) -> int:
        return int((~self.hidden[self.firsts[0] : stop]).sum())


@dataclass(frozen=True, eq=False)
class Numbering:
    """The ``count`` frames that decoding a listing's packets up to ``stop`` gives.

    ``times`` rise strictly and identify the frames. Without them, frames are counted as they are decoded.
    """

    listing: Listing
    stop: int
    count: int
    times: np.ndarray | None
    cut: bool = False  # H.264 that starts in an open group, and so mentions pictures that it lacks
    doubtful: bool = False  # only the row gives this count, so a packet's place may not be its frame's

    @property
    def firsts(self) -> np.ndarray:
        return self.listing.firsts[self.listing.firsts < self.stop]

    @property
    def one_to_one(self) -> bool:
        return not self.doubtful and self.count == self.stop - self.listing.firsts[0]

    def keyframes(self) -> np.ndarray:
        """Give the frames at which decoding can start, beginning with 0."""
        found = np.zeros(0, np.int64)
        if self.times is not None:
            found = np.searchsorted(self.times, self.listing.times[self.firsts])
        elif self.one_to_one:
            found = self.firsts - self.firsts[0]
        return np.union1d([0], found[found < self.count])

    def clock(self, delay: Callable[[Listing], int]) -> np.ndarray:
        """Give each frame's time in ticks, or nothing. These may repeat or run backwards.

        Where packets have only times of decoding, as in AVI, a frame is shown ``delay`` packets later.
        """
        if self.times is not None:
            return self.times
        ticks = self.listing.shown_times(self.stop)
        if len(ticks) < self.count:
            ticks = self.listing.decoding_times[self.firsts[0] : self.stop]
            ticks = ticks[ticks != NO_TIME]
            if np.unique(gaps := np.diff(ticks)).size > 1 and (late := delay(self.listing)) < len(ticks):
                ticks = np.r_[ticks[late:], ticks[-1] + int(np.median(gaps)) * np.arange(1, late + 1)]
        if len(ticks) < self.count:
            return ticks[:0]
        if len(ticks) - self.count < min(_TRIAL_PACKETS, self.count / 2):  # the first cannot be decoded
            return ticks[-self.count :]
        return ticks[np.arange(self.count) * len(ticks) // self.count]  # a packet for each field


class Stream(Protocol):
    """What a route must be able to do for its frames to be numbered."""

    def _list(self, edits: bool) -> Listing:
        """Read every packet without decoding."""

    def _play(self, listing: Listing, first: int, stop: int, strict: bool) -> list[int] | None:
        """Decode a range of packets and give the frames' times, or None if the decoder finds damage."""


def _rises(times: np.ndarray) -> bool:
    return bool(len(times) and times[0] != NO_TIME and (times[1:] > times[:-1]).all())


def _by_packets(listing: Listing, stop: int) -> Numbering:
    times = listing.shown_times(stop)
    # A second field has no time, and neither has a Matroska frame from before a cut.
    if (
        _rises(times)
        and len(times) * 2 >= listing.visible(stop)
        and listing.times[listing.firsts[0]] != NO_TIME
    ):
        return Numbering(listing, stop, len(times), times)
    return Numbering(listing, stop, listing.visible(stop), None)


def _trial(stream: Stream, listing: Listing, first: int, stop: int) -> tuple[np.ndarray, bool] | None:
    """Give the times of the frames in a range of packets, and whether it starts with a cut."""
    for strict in (True, False) if listing.codec == "h264" else (True,):
        if (times := stream._play(listing, first, stop, strict)) is not None:
            return np.array(times, np.int64), not strict
    return None


def _whole_packets(stream: Stream, listing: Listing) -> int | None:
    """Give where to stop so as to leave out a half-written last packet; None if that does not help."""
    stop = len(listing.times)
    for end in (stop - 1,) if listing.suspect[-1] else (stop, stop - 1):
        before = listing.firsts[listing.firsts < end]
        if len(before) and _trial(stream, listing, int(before[-1]), end) is not None:
            return end
    return None


def _by_ends(stream: Stream, listing: Listing, trial: int) -> Numbering | None:
    """Number by packets, if decoding the start, the end and every suspect place bears that out."""
    firsts = listing.firsts
    if (stop := _whole_packets(stream, listing)) is None or stop <= trial:
        return None
    for group in np.unique(np.searchsorted(firsts, np.flatnonzero(listing.suspect[:stop]), "right")):
        around = np.r_[firsts, stop][np.clip([group - 2, group + 1], 0, len(firsts))].clip(max=stop)
        if _trial(stream, listing, *around.tolist()) is None:
            return None
    if (head := _trial(stream, listing, int(firsts[0]), trial)) is None:
        return None
    (played, cut), whole, expected = head, _by_packets(listing, stop), _by_packets(listing, trial)
    lost = expected.count - len(played)
    if whole.times is None:
        return replace(whole, cut=cut) if len(played) == listing.visible(trial) else None
    if expected.times is None or not len(played) or not np.array_equal(played, expected.times[lost:]):
        return None
    times = whole.times[whole.times >= played[0]]
    return Numbering(listing, stop, len(times), times, cut)


def as_played(stream: Stream, listing: Listing, thorough: bool = False) -> Numbering:
    """Number the frames that a player shows. All are decoded only if they are few or irregular."""
    first, total = int(listing.firsts[0]), len(listing.times)
    trial = first + max(_TRIAL_PIXELS // max(listing.pixels, 1), _TRIAL_PACKETS)
    if not thorough and trial < total and (found := _by_ends(stream, listing, trial)):
        return found
    for stop in (total - 1,) if listing.suspect[-1] else (total, total - 1):
        if stop > first and (result := _trial(stream, listing, first, stop)) and len(result[0]):
            played, cut = result
            listed = _by_packets(listing, stop).times
            timed = _rises(played) and listed is not None and np.isin(played, listed).all()
            return Numbering(listing, stop, len(played), played if timed else None, cut)
    raise InvalidError("the video is damaged or unfinished: its frames cannot all be decoded")


def as_declared(stream: Stream, has_edits: bool, fits: Callable[[int], bool]) -> Numbering:
    """Number as many frames as a row declares. Writers differ on those that a player does not show."""
    listed = cache(stream._list)
    choices = (False, True) if has_edits else (True,)

    def candidates() -> Iterator[Numbering]:
        counted = []
        for edits in choices:
            numbering = _by_packets(listed(edits), len(listed(edits).times))
            if numbering.times is None:  # a packet that gives no frame would shift the rest unseen
                counted.append(replace(numbering, doubtful=True))
            else:
                yield numbering
        for edits in choices[::-1]:
            with suppress(InvalidError):
                played.append(as_played(stream, listed(edits)))
                yield played[-1]
        yield from counted
        total = len(listed(choices[0]).times)
        yield Numbering(listed(choices[0]), total, total, None, doubtful=True)

    played: list[Numbering] = []
    found = next((numbering for numbering in candidates() if fits(numbering.count)), None)
    return found or (played[0] if played else _by_packets(listed(True), len(listed(True).times)))

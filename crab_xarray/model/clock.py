"""Wall-clock times of the samples of many recordings, held by the recording and not by the sample."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

SECOND = 10**9
MOST_OVERRUN, MOST_OVERRUN_SHARE = SECOND, 0.01


def squeeze(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the factor that ends each recording, in order, by the next one's start; and which overrun too far."""
    room = np.r_[np.diff(starts), np.inf][: len(starts)]
    over = lengths - room
    # The slack is for a length that is exactly at a limit, but not as a float.
    refused = over > np.minimum(MOST_OVERRUN, MOST_OVERRUN_SHARE * lengths) + 1
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where((over > 1) & ~refused, room / lengths, 1.0), refused


@dataclass(frozen=True, eq=False, repr=False)
class Clock:
    """The rule that gives each sample of a timeline its time. Times rise strictly.

    Recording ``k`` holds positions ``offsets[k]`` to ``offsets[k + 1]``, ``steps[k]`` nanoseconds apart from
    ``starts[k]``, unless ``uneven[k]`` lists each sample's nanoseconds from there.
    """

    starts: np.ndarray
    offsets: np.ndarray
    steps: np.ndarray
    uneven: dict[int, np.ndarray]
    increasing = True

    @cached_property
    def _digest(self) -> str:
        parts = [self.starts, self.offsets, self.steps, *self.uneven.values()]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def __repr__(self) -> str:
        return f"Clock({self._digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Clock) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @property
    def joins(self) -> np.ndarray:
        """The positions before which there may be a gap."""
        within = [self.offsets[k] + np.arange(len(times)) for k, times in self.uneven.items()]
        return np.unique(np.concatenate([self.offsets, *within]))

    def within(self, which: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Give the times of samples that are counted within their recordings, or just beyond them."""
        elapsed = np.array(samples * self.steps[which])
        for k in self.uneven.keys() & set(np.unique(which).tolist()) if self.uneven else ():
            own, times = which == k, self.uneven[k]
            nearest = np.clip(samples[own], 0, len(times) - 1)
            elapsed[own] = times[nearest] + (samples[own] - nearest) * self.steps[k]
        return np.asarray(self.starts[which] + np.rint(elapsed).astype(np.int64)).view("datetime64[ns]")

    def at(self, positions: Any) -> np.ndarray:
        positions = np.asarray(positions, np.int64)
        which = np.asarray(np.searchsorted(self.offsets[1:-1], positions, "right"))
        return self.within(which, np.asarray(positions - self.offsets[which]))

"""Timing, and the table of results."""

import gc
import statistics
import time
from dataclasses import dataclass


def timed(*works, repeats=5, before=None):
    """Give the median seconds of each work. They take turns, so that drift affects all alike."""
    times = [[] for _ in works]
    for _ in range(repeats):
        for work, found in zip(works, times, strict=True):
            if before:
                before()
            gc.collect()
            start = time.perf_counter()
            work()
            found.append(time.perf_counter() - start)
    return [statistics.median(found) for found in times]


def made(path, make):
    if not path.exists():
        make(path)
    return path


def size(nbytes):
    return f"{nbytes / 1e6:,.0f} MB" if nbytes >= 1e7 else f"{nbytes / 1e6:.2g} MB"


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


@dataclass
class Result:
    """``target`` bounds peer / ours from below, or with ``within``, ours / peer from above."""

    work: str
    peer_name: str
    ours: float
    peer: float
    target: float | None = None
    within: bool = False
    show: object = duration

    @property
    def ratio(self):
        return self.ours / self.peer if self.within else self.peer / self.ours

    def row(self):
        ratio = f"{self.ratio:.2f}x {'cost' if self.within else 'speed'}"
        return (
            f"| {self.work} | {self.peer_name} | {self.show(self.ours)} | {self.show(self.peer)} | {ratio} |"
        )

    def misses(self):
        met = self.target is None or (self.ratio <= self.target if self.within else self.ratio >= self.target)
        return (
            [] if met else [f"Missed: {self.work} is at {self.ratio:.2f}x, for a target of {self.target:g}x"]
        )


def bytes_under(limit, work, peer_name, ours, peer):
    """Compare two sizes, where the target is a number of bytes rather than a ratio."""
    return Result(work, peer_name, ours, peer, limit / peer, True, size)


HEADER = "| Work | Peer | Ours | Peer's | Ratio |\n|---|---|---|---|---|"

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


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


@dataclass
class Result:
    """``target`` bounds peer / ours from below, or with ``within``, ours / peer from above."""

    work: str
    peer_name: str
    ours: float
    peer: float
    target: float
    within: bool = False
    show: object = duration

    def row(self):
        ratio = self.ours / self.peer if self.within else self.peer / self.ours
        met = ratio <= self.target if self.within else ratio >= self.target
        noun, bound = ("cost", "at most") if self.within else ("speed", "at least")
        cells = [
            self.work,
            self.peer_name,
            self.show(self.ours),
            self.show(self.peer),
            f"{ratio:.2f}x {noun}",
        ]
        return "| " + " | ".join([*cells, f"{bound} {self.target:g}x", "met" if met else "**missed**"]) + " |"


HEADER = "| Work | Peer | Ours | Peer's | Ratio | Target | |\n|---|---|---|---|---|---|---|"

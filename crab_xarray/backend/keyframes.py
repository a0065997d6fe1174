"""Default chunks of video that start at keyframes, so that no two workers decode the same frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from crab_xarray.model.limits import option

# A chunk may grow to this to hold a group of pictures whole: two seconds of 720p are 166 MB.
GROUP_BYTES = 256 * 2**20
_MOST_GROUPS = 10**7


def _bounds(runs: Any) -> np.ndarray | None:
    """Give each group's first frame and then the count. The member is only a hint, so a bad one is none."""
    if not isinstance(runs, list) or not runs:
        return None
    for run in runs:
        if not (
            isinstance(run, list) and len(run) == 2 and all(type(n) is int and 0 < n < 2**31 for n in run)
        ):
            return None
    lengths, repeats = np.array(runs).T
    return np.r_[0, np.repeat(lengths, repeats).cumsum()] if repeats.sum() <= _MOST_GROUPS else None


def _shared_starts(extras: Sequence[Mapping[str, Any]], length: int) -> list[int] | None:
    """Give the frames that are keyframes in every clip that is long enough to have them."""
    clips = [bounds for extra in extras if (bounds := _bounds(extra.get("keyframes"))) is not None]
    if not clips or len(clips) < len(extras):
        return None
    starts = max(clips, key=lambda bounds: bounds[-1])
    for bounds in clips:
        starts = starts[np.isin(starts, bounds) | (starts > bounds[-1])]
    return starts[starts < length].tolist()


def _cuts(bounds: Sequence[int], usual: int, most: int) -> list[int]:
    """Join short groups up to ``usual`` frames, and split those of over ``most`` evenly."""
    cuts = [0]
    for start, stop in pairwise(bounds):
        if stop - cuts[-1] > usual and start > cuts[-1]:
            cuts.append(start)
        parts = -((start - stop) // most)
        cuts += [start + (stop - start) * part // parts for part in range(1, parts)]
        if parts > 1:
            cuts.append(stop)
    return cuts if cuts[-1] == bounds[-1] else [*cuts, bounds[-1]]


def chunk_encoding(
    chunks: Mapping[str, int],
    sizes: Mapping[str, int],
    extras: Sequence[Mapping[str, Any]],
    usual_bytes: int,
) -> dict[str, Any]:
    """Give a variable's encoding for ``chunks`` of about ``usual_bytes``, with time cut at keyframes."""
    plain = {"preferred_chunks": dict(chunks)}
    length, usual = sizes.get("time", 0), chunks.get("time", 0)
    whole_frames = all(chunks[dim] == size for dim, size in sizes.items() if dim not in ("entry", "time"))
    if usual >= length or not whole_frames or not (starts := _shared_starts(extras, length)):
        return plain
    most = max(usual * int(min(GROUP_BYTES, option("max_read_bytes"))) // usual_bytes, usual)
    if len(starts) == 1 and length > most:
        return plain
    lengths = [stop - start for start, stop in pairwise(_cuts([*starts, length], usual, most))]
    if len(set(lengths[:-1])) <= 1 and lengths[-1] <= lengths[0]:
        return {"preferred_chunks": {**chunks, "time": lengths[0]}}
    # Zarr takes uneven Dask chunks only if its own chunks divide them all.
    stored = {**chunks, "time": int(np.gcd.reduce(lengths[:-1]))}
    return {
        "preferred_chunks": {**chunks, "time": tuple(lengths)},
        "chunks": tuple(stored[dim] for dim in sizes),
    }

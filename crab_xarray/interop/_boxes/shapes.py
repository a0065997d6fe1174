"""Outlines, masks and key points, which fields hold as JSON in COCO's forms."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

MAX_MASK = 2**28  # pixels
Box = tuple[float, float, float, float]  # left, top, right, bottom


def dumps(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _refuse(word: str) -> None:
    raise ValueError(word)


def loads(text: object) -> Any:
    """Give the list or object that a field holds, or None."""
    if isinstance(text, str) and text[:1] in ("[", "{"):
        with suppress(ValueError, RecursionError):
            return json.loads(text, parse_constant=_refuse)
    return None


def are_numbers(values: object, multiple: int = 1) -> bool:
    """Tell whether something is a list of finite numbers, a multiple of some count long."""
    return (
        isinstance(values, list)
        and not len(values) % multiple
        and all(type(value) in (int, float) and abs(value) < 1e15 for value in values)
    )


def rings(shape: object) -> list[list[float]]:
    """Give the polygons of a segmentation; none if it is something else."""
    sound = isinstance(shape, list) and all(ring and are_numbers(ring, 2) for ring in shape)
    return shape if sound and isinstance(shape, list) else []


def _unpack(text: str) -> list[int]:
    """Read packed counts: five bits a character, lowest first, each less the count two before it."""
    counts: list[int] = []
    value = shift = 0
    for code in (ord(character) - 48 for character in text):
        if not 0 <= code < 64 or shift > 45:
            return []
        value, shift = value | (code & 31) << shift, shift + 5
        if code < 32:
            counts.append(value - ((code & 16) << (shift - 4)) + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return [] if shift else counts


def runs(shape: object) -> np.ndarray | None:
    """Give the counts of a run-length mask; None if it is none, or they do not fill its size."""
    if not isinstance(shape, dict):
        return None
    size, counts = shape.get("size"), shape.get("counts")
    counts = _unpack(counts) if isinstance(counts, str) else counts
    if not (are_numbers(size) and are_numbers(counts)) or size is None or counts is None:
        return None
    whole = len(size) == 2 and min(size) > 0 and all(n >= 0 and n == int(n) for n in size + counts)
    return np.array(counts, np.int64) if whole and sum(counts) == math.prod(size) < 2**53 else None


def bounds(shape: Any) -> Box | None:
    """Give the box around a segmentation, if it covers anything."""
    if polygons := rings(shape):
        flat = [value for ring in polygons for value in ring]
        return min(flat[::2]), min(flat[1::2]), max(flat[::2]), max(flat[1::2])
    if (counts := runs(shape)) is None or not (filled := counts[1::2] > 0).any():
        return None
    height, ends = int(shape["size"][0]), np.cumsum(counts)[1::2]
    (left, top), (right, bottom) = (divmod(at[filled], height) for at in (ends - counts[1::2], ends - 1))
    wraps = (left < right).any()  # a run that goes on in the next column touches both edges
    return (
        int(left[0]),
        0 if wraps else int(top.min()),
        int(right[-1]) + 1,
        height if wraps else int(bottom.max()) + 1,
    )


def area(shape: Any) -> float | None:
    if polygons := rings(shape):
        sides = ((np.array(ring[::2], float), np.array(ring[1::2], float)) for ring in polygons)
        return float(sum(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in sides))
    return None if (counts := runs(shape)) is None else float(counts[1::2].sum())


def short(value: float) -> float:
    """Round away float noise, and spell a whole number without a point."""
    value = round(float(value), 3)
    return int(value) if value.is_integer() else value

"""The colours of labels, and where to write them so that none covers another."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.errors import printable

# Okabe and Ito's colours come first. The rest stay apart from them, also to colour-blind eyes.
PALETTE: tuple[str, ...] = ("#e69f00", "#56b4e9", "#009e73", "#f0e442", "#0072b2", "#d55e00", "#cc79a7")
PALETTE += ("#000000", "#330099", "#661100", "#ccffee")
UNLABELLED = "#59636e"
MOST_LABELS = 60
_PREFERRED = 7


def _assigned(labels: list[Any]) -> dict[Any, str]:
    colours: dict[Any, str] = {}
    free: list[int] = []
    for label in labels:
        free = free or list(range(len(PALETTE)))
        wish = hashlib.sha256(str(label).encode(errors="replace")).digest()[0]
        slot = min(free, key=lambda n: (n - wish) % _PREFERRED if n < _PREFERRED else n)
        free.remove(slot)
        colours[label] = PALETTE[slot]
    return colours


def colours_of(shown: Iterable[Any], known: Iterable[Any] = ()) -> dict[Any, str]:
    """Give each label a colour of its own, for as long as the palette lasts.

    ``known`` are the labels of the whole dataset. If the palette holds them all, its pictures agree.
    """
    labels = {label for label in shown if label is not None}
    if (
        len(labels) > len(PALETTE)
        and pd.to_numeric(pd.Series(list(labels), dtype=object), "coerce").notna().all()
    ):
        return dict.fromkeys(labels, PALETTE[1]) | {None: UNLABELLED}  # scores, which are no classes
    everything = labels | {label for label in known if not pd.isna(label)}
    chosen = everything if len(everything) <= len(PALETTE) else labels
    return _assigned(sorted(chosen, key=str)) | {None: UNLABELLED}


def ink_on(colour: str) -> str:
    """Give the colour of text that can be read on another."""
    light = np.dot((np.array(list(bytes.fromhex(colour[1:]))) / 255) ** 2.2, (0.2126, 0.7152, 0.0722))
    return "#000000" if light > 0.18 else "#ffffff"


def wording(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.4g}"
    return printable(value, 80)


def worth_writing(texts: Sequence[str | None], areas: np.ndarray) -> list[int]:
    """Choose the regions to label: the largest with each text, and in no crowd the rest too."""
    order = [int(row) for row in np.argsort(-areas, kind="stable") if texts[row] is not None]
    again = pd.Series([texts[row] for row in order], dtype=object).duplicated().to_numpy()
    rows = np.array(order, int)
    return [*rows[~again], *(rows[again] if len(rows) <= MOST_LABELS else ())][:MOST_LABELS]


def _touch(spots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell which rectangles, as (left, top, right, bottom), overlap which."""
    ours, theirs = spots[:, None], others[None]
    return ((ours[..., :2] < theirs[..., 2:] - 0.01) & (theirs[..., :2] < ours[..., 2:] - 0.01)).all(-1)


def place(
    texts: Sequence[str], sizes: np.ndarray, boxes: np.ndarray, frame: Sequence[float]
) -> list[tuple[float, float] | None]:
    """Give the top left corner of each label, or None if there is no room. Earlier labels go first.

    ``boxes`` and ``frame`` are (left, top, right, bottom), with y downwards. A label never covers another.
    One whose text is already there must also suit its box, and hide no small box.
    """
    boxes = np.clip(boxes, np.tile(frame[:2], 2), np.tile(frame[2:], 2))
    sides = boxes[:, 2:] - boxes[:, :2]
    taken, written = np.empty((0, 4)), set()
    coded = len(set(texts)) <= len(PALETTE)  # otherwise no colour ties a distant label to its box
    corners: list[tuple[float, float] | None] = []
    for number, (text, size) in enumerate(zip(texts, sizes, strict=True)):
        (width, height), (left, top, right, bottom) = size, boxes[number]
        roomy = bottom - top >= 3 * height
        tries = [(left, top - height), *[(left, top)] * int(roomy), (left, bottom)]
        if (first := text not in written) and coded:
            tries += [(right, top), (left - width, top), (right - width, top - height)]
            tries += [(left, top + row * height) for row in (0, 1, -2, 2, -3, 3, -4, 4, 5, 6)]
        near = np.array(tries)
        near[:, 0] = np.maximum(np.minimum(near[:, 0], frame[2] - width), frame[0])
        spots = np.hstack([near, near + size])
        free = (
            ~_touch(spots, taken).any(1) & (spots[:, 1] >= frame[1] - 0.5) & (spots[:, 3] <= frame[3] + 0.5)
        )
        small = (sides.prod(1) < 6 * width * height) & (np.arange(len(boxes)) != number)
        clear = free & ~_touch(spots, boxes[small]).any(1)
        if first:
            clear[6:] = False  # near its box and over another is better than far from it
        usable = (clear if clear.any() else free) if first else clear & (right - left >= 0.8 * width)
        if not usable.any() or right <= left or bottom <= top:
            corners.append(None)
            continue
        spot = spots[usable.argmax()]
        taken = np.vstack([taken, spot])
        written.add(text)
        corners.append((float(spot[0]), float(spot[1])))
    return corners

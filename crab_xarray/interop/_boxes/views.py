"""A picture as an annotator saw it, which may be resized or turned by its EXIF tag, and as it is stored."""

from __future__ import annotations

import warnings
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from PIL import Image, JpegImagePlugin

from crab_xarray.errors import CrabError
from crab_xarray.interop._boxes import shapes

Size = tuple[float, float]  # width and height
CORNERS = ["x_start", "y_start", "x_stop", "y_stop"]
_ORIENTATION = 274
# For each EXIF orientation: whether the stored x and y run backwards. From 5 on, they swap as well.
_BACKWARDS = {2: (1, 0), 3: (1, 1), 4: (0, 1), 6: (0, 1), 7: (1, 1), 8: (1, 0)}
_INVERSE = {6: 8, 8: 6}


def header(handle: IO[bytes]) -> tuple[Size, int] | None:
    """Give a picture's stored size and its orientation, if they can be read."""
    jpeg = handle.read(2) == b"\xff\xd8"
    handle.seek(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            if not jpeg:
                return Image.open(handle, formats=("PNG", "TIFF", "BMP", "GIF", "JPEG2000", "WEBP")).size, 1
            image = JpegImagePlugin.JpegImageFile(handle)
            turn = image.getexif().get(_ORIENTATION, 1)
    except CrabError:
        raise
    except Exception:  # Pillow has many ways to refuse a header
        return None
    return image.size, int(turn) if turn in range(1, 9) else 1


def orientation(stored: Any, udt: str, entry: Any) -> int:
    """Give the turn that a viewer applies to an entry, unless the entry is declared turned already."""
    if entry.mime_type != "image/jpeg":
        return 1
    with stored.blob(entry.sha256 if isinstance(entry.sha256, str) else udt).open() as handle:
        found = header(handle)
    return found[1] if found and found[0] == (entry.width, entry.height) else 1


def turned(size: Size, turn: int) -> Size:
    return (size[1], size[0]) if turn > 4 else size


class Change(NamedTuple):
    """Takes coordinates from a picture of one size, as shown with an EXIF orientation, to the stored one."""

    old: Size
    new: Size
    turn: int

    def back(self) -> Change:
        return Change(self.new, self.old, _INVERSE.get(self.turn, self.turn))

    def points(self, flat: Any) -> np.ndarray:
        shares = np.reshape(np.asarray(flat, float), (-1, 2)) / self.old
        shares = shares[:, ::-1] if self.turn > 4 else shares
        return (np.where(_BACKWARDS.get(self.turn, (0, 0)), 1 - shares, shares) * self.new).ravel()

    def _list(self, flat: Any) -> list[float]:
        return [shapes.short(value) for value in self.points(flat).tolist()]

    def _mask(self, mask: dict[str, Any], counts: np.ndarray) -> dict[str, Any]:
        height, width = map(int, mask["size"])
        if max(height * width, self.new[0] * self.new[1]) > shapes.MAX_MASK:
            return mask  # it states its own size, so it stays readable
        pixels = np.repeat(np.arange(len(counts)) % 2 == 1, counts).reshape(width, height)
        pixels = pixels.T if self.turn > 4 else pixels
        for axis, (size, flip) in enumerate(zip(self.new, _BACKWARDS.get(self.turn, (0, 0)), strict=True)):
            nearest = ((np.arange(size) + 0.5) * pixels.shape[axis] / size).astype(np.int64)
            pixels = (np.flip(pixels, axis) if flip else pixels).take(nearest, axis)
        edges = np.flatnonzero(np.diff(pixels.ravel(), prepend=False))
        return {"size": list(pixels.shape[::-1]), "counts": np.diff([0, *edges, pixels.size]).tolist()}

    def field(self, name: str, text: Any) -> Any:
        """Change ``segmentation``, ``holes`` or ``keypoints``. What has not their form stays as it is."""
        shape = shapes.loads(text)
        if name == "keypoints" and shapes.are_numbers(shape, 3):
            triples = (shape[at : at + 3] for at in range(0, len(shape), 3))
            shape = [
                n
                for *xy, seen in triples
                for n in (*(self._list(xy) if seen else map(shapes.short, xy)), seen)
            ]
        elif name == "keypoints" and isinstance(shape, dict):
            shape = {key: self._list(xy) if shapes.are_numbers(xy, 2) else xy for key, xy in shape.items()}
        elif name == "holes" and isinstance(shape, list):
            shape = [[self._list(ring) for ring in shapes.rings(holes)] for holes in shape]
        elif shapes.rings(shape):
            shape = [self._list(ring) for ring in shape]
        elif (counts := shapes.runs(shape)) is not None:
            shape = self._mask(shape, counts)
        else:
            return text
        return shapes.dumps(shape)


def apply(table: pd.DataFrame, changes: list[tuple[np.ndarray, Change]]) -> pd.DataFrame:
    """Change the boxes and shapes of some rows, given by position."""
    if not changes:
        return table
    boxes = np.array(table[CORNERS].to_numpy(float, na_value=np.nan))
    texts = {n: np.array(table[n], object) for n in ("segmentation", "holes", "keypoints") if n in table}
    scale = np.ones(len(table))
    for rows, change in changes:
        pairs = change.points(boxes[rows]).reshape(-1, 2, 2).round(6)
        boxes[rows] = np.c_[pairs.min(axis=1), pairs.max(axis=1)]
        scale[rows] = np.prod(change.new) / np.prod(change.old)
        for name, column in texts.items():
            column[rows] = [change.field(name, text) for text in column[rows]]
    if "area" in table and pd.api.types.is_numeric_dtype(table["area"]):
        table = table.assign(area=table["area"] * scale)
    return table.assign(**dict(zip(CORNERS, boxes.T, strict=True)), **texts)

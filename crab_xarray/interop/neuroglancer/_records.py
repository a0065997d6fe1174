"""The binary records of annotations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.storage.files import Buffer

GEOMETRY = {
    "point": ("point",),
    "line": ("point_a", "point_b"),
    "axis_aligned_bounding_box": ("point_a", "point_b"),
    "ellipsoid": ("center", "radii"),
    "polyline": ("points",),
}
_TYPES = {
    **{
        name: np.dtype(name).newbyteorder("<")
        for name in ("uint32", "int32", "float32", "uint16", "int16", "uint8", "int8")
    },
    "bool": np.dtype(np.uint8),
    "rgb": np.dtype((np.uint8, 3)),
    "rgba": np.dtype((np.uint8, 4)),
}
_CUT_SHORT = "a record is cut short"


def property_dtype(properties: Sequence[Mapping[str, Any]]) -> np.dtype:
    """Lay properties out from the widest to the narrowest, padded to four bytes."""
    for item in properties:
        if item["type"] not in _TYPES:
            raise InvalidError(f"property {quoted(item['id'])} has the unknown type {quoted(item['type'])}")
    ordered = sorted(properties, key=lambda item: -_TYPES[item["type"]].base.itemsize)
    formats = [_TYPES[item["type"]] for item in ordered]
    size = sum(kind.itemsize for kind in formats)
    return np.dtype(
        {"names": [item["id"] for item in ordered], "formats": formats, "itemsize": size + -size % 4}
    )


def package_dtype(properties: Sequence[Mapping[str, Any]]) -> np.dtype | None:
    """Give the layout of the neuroglancer package, which aligns uint32 to three bytes, if it is another.

    It lists properties in the order in which it lays them out, so any other order is not its work.
    """
    formats = [_TYPES[item["type"]] for item in properties]
    steps = [3 if kind == np.uint32 else kind.base.itemsize for kind in formats]
    offsets, size = [], 0
    for kind, step in zip(formats, steps, strict=True):
        offsets.append(size := size + -size % step)
        size += kind.itemsize
    names = [item["id"] for item in properties]
    layout = np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size + -size % 4})
    return layout if steps == sorted(steps, reverse=True) and layout != property_dtype(properties) else None


@dataclass(frozen=True)
class Batch:
    """Annotations as columns. ``vectors`` lists each one's coordinates, flat."""

    ids: np.ndarray
    vectors: pa.Array
    properties: np.ndarray
    related: list[pa.Array] | None = None


def _gather(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, ends: Any, dtype: Any) -> np.ndarray:
    """Join the ranges of ``data``, none of which may pass the end of its record."""
    if (starts + lengths > ends).any():
        raise InvalidError(_CUT_SHORT)
    if not len(starts) or not lengths.any():
        return np.zeros(len(starts) if np.dtype(dtype).itemsize == 0 else 0, dtype)
    edges = np.stack([starts, starts + lengths], axis=1).ravel()
    pieces = pa.Array.from_buffers(
        pa.large_binary(), len(edges) - 1, [None, pa.py_buffer(edges), pa.py_buffer(data)]
    )
    return np.frombuffer(
        pieces.take(np.arange(0, len(edges), 2)).buffers()[2], np.uint8, int(lengths.sum())
    ).view(dtype)


def _lists(values: np.ndarray, counts: np.ndarray) -> pa.Array:
    return pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(counts)].astype(np.int64), values)


class Format:
    """The layout of one collection's records."""

    def __init__(
        self, kind: str, rank: int, properties: Sequence[Mapping[str, Any]], relationships: int
    ) -> None:
        self.kind, self.rank, self.relationships = kind, rank, relationships
        self.properties = property_dtype(properties)
        self.other_layout = package_dtype(properties)
        self._used: set[int] = set()  # the bytes of the properties that are not zero in some record

    def fits(self, *layouts: np.dtype) -> bool:
        """Tell whether the records parsed so far are zero outside the properties that all layouts place alike."""
        places = set.intersection(*(set((layout.fields or {}).values()) for layout in layouts))
        return self._used <= {byte for kind, at, *_ in places for byte in range(at, at + kind.itemsize)}

    def _parse(self, data: np.ndarray, at: np.ndarray, ends: Any) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        floats = np.full(len(at), len(GEOMETRY[self.kind]) * self.rank)
        if self.kind == "polyline":
            floats, at = (
                _gather(data, at, np.full(len(at), 4), ends, "<u4").astype(np.int64) * self.rank,
                at + 4,
            )
        vectors = _lists(_gather(data, at, floats * 4, ends, "<f4"), floats)
        size = np.full(len(at), self.properties.itemsize)
        values = _gather(data, at + floats * 4, size, ends, self.properties)
        if self.other_layout is not None and len(values):
            self._used.update(np.flatnonzero(values.view(np.uint8).reshape(len(at), -1).any(axis=0)).tolist())
        return vectors, values, at + floats * 4 + size

    def parse_list(self, content: Buffer) -> Batch:
        """Parse a cell of the spatial index, or the annotations of one related object."""
        data, count = np.frombuffer(content, np.uint8), int.from_bytes(content[:8], "little")
        if len(data) < 8 + 12 * count:
            raise InvalidError(f"a list of {count:,} annotations is cut short")
        ids_at = len(data) - 8 * count
        if self.kind == "polyline":
            starts = [8]
            for _ in range(count):
                points = int.from_bytes(content[starts[-1] : starts[-1] + 4], "little")
                starts.append(
                    min(starts[-1] + 4 + 4 * self.rank * points + self.properties.itemsize, len(data) + 1)
                )
            edges = np.array(starts)
        else:
            edges = 8 + np.arange(count + 1) * (
                4 * self.rank * len(GEOMETRY[self.kind]) + self.properties.itemsize
            )
        if edges[-1] != ids_at:
            raise InvalidError(f"a list of {count:,} annotations does not have the length that info implies")
        return Batch(data[ids_at:].view("<u8"), *self._parse(data, edges[:-1], ids_at)[:2])

    def parse_singles(self, ids: np.ndarray, contents: Sequence[Buffer]) -> Batch:
        """Parse entries of the id index, which alone hold the related ids."""
        data, lengths = (
            np.frombuffer(b"".join(contents), np.uint8),
            np.array([len(c) for c in contents], np.int64),
        )
        ends = np.cumsum(lengths)
        vectors, properties, at = self._parse(data, ends - lengths, ends)
        related = []
        for _ in range(self.relationships):
            counts = _gather(data, at, np.full(len(at), 4), ends, "<u4").astype(np.int64)
            related.append(_lists(_gather(data, at + 4, counts * 8, ends, "<u8"), counts))
            at = at + 4 + counts * 8
        if (at != ends).any():
            raise InvalidError("a record does not have the length that info implies")
        return Batch(ids, vectors, properties, related)

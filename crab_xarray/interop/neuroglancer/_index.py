"""Indices from uint64 keys to bytes, as a folder of files or as shards."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.errors import CrabError, InvalidError, StorageError, naming, quoted, require
from crab_xarray.interop._common import inside
from crab_xarray.model import columnar
from crab_xarray.model.limits import option
from crab_xarray.storage.files import Buffer, File
from crab_xarray.storage.sources import Location, concurrently
from crab_xarray.storage.staging import put

MURMUR = "murmurhash3_x86_128"
_MOST_INFLATED = 2**30


class Unlisted(StorageError):
    """A web server does not say which files a folder holds."""


def gunzip(data: Buffer) -> bytes:
    most = int(min(_MOST_INFLATED, option("max_read_bytes")))
    stream = zlib.decompressobj(31)
    try:
        content = stream.decompress(data, most)
    except zlib.error as error:
        raise InvalidError(f"it is not sound gzip ({error})") from None
    if not stream.eof:
        raise InvalidError(f"its gzip data is cut short, or expands to over {most:,} bytes")
    return content


def _bits(grid: Sequence[int]) -> list[tuple[int, int]]:
    return [(axis, bit) for bit in range(64) for axis, size in enumerate(grid) if 2**bit < size]


def morton(cells: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """Give the compressed Morton codes of cells."""
    codes = np.zeros(len(cells), np.uint64)
    for place, (axis, bit) in enumerate(_bits(grid)):
        codes |= (cells[:, axis] >> bit & 1).astype(np.uint64) << np.uint64(place)
    return codes


def unmorton(codes: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    cells = np.zeros((len(codes), len(grid)), np.int64)
    for place, (axis, bit) in enumerate(_bits(grid)):
        cells[:, axis] |= (codes >> np.uint64(place) & np.uint64(1)).astype(np.int64) << bit
    return cells


class Sharding:
    """A checked sharding specification, which gives each key one shard and one minishard."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self.preshift, self.minishard_bits, self.shard_bits = bits = [
            spec[f"{n}_bits"] for n in ("preshift", "minishard", "shard")
        ]
        self.hash = spec["hash"]
        encodings = [spec.get(name, "raw") for name in ("minishard_index_encoding", "data_encoding")]
        sound = (
            all(type(n) is int and 0 <= n <= 64 for n in bits) and bits[1] <= 32 and bits[1] + bits[2] <= 64
        )
        if not sound or self.hash not in ("identity", MURMUR) or not set(encodings) <= {"raw", "gzip"}:
            raise InvalidError(f"the sharding {quoted(spec)} is not valid")
        self._index, self._value = (gunzip if name == "gzip" else lambda data: data for name in encodings)
        self.header = 16 << self.minishard_bits

    def locate(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the shard and the minishard of each key."""
        hashed = ids >> np.uint64(self.preshift)
        if self.hash == MURMUR:
            digest, raw = require("mmh3", "neuroglancer").hash_bytes, hashed.astype("<u8").tobytes()
            hashed = np.frombuffer(
                b"".join([digest(raw[i : i + 8], 0, False) for i in range(0, len(raw), 8)]), "<u8"
            )[::2]
        shard = hashed >> np.uint64(self.minishard_bits) & np.uint64(2**self.shard_bits - 1)
        return shard, (hashed & np.uint64(2**self.minishard_bits - 1)).astype(np.int64)

    def name(self, shard: int) -> str:
        return f"{shard:0{-(-self.shard_bits // 4)}x}.shard"

    def read(
        self, file: File, minishards: Sequence[int] | None, keep: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, list[Buffer]]:
        """Read the wanted keys of one shard."""
        slots = [(0, self.header)] if minishards is None else [(16 * m, 16 * m + 16) for m in minishards]
        pairs = np.frombuffer(b"".join(file.read_ranges(slots)), "<u8").reshape(-1, 2).tolist()
        spans = sorted((self.header + start, self.header + stop) for start, stop in pairs if start != stop)
        _check_apart(spans, file)
        ids: list[int] = []
        ranges: list[tuple[int, int]] = []
        for raw in map(self._index, file.read_ranges(spans)):
            if len(raw) % 24:
                raise InvalidError("a minishard index is not three equal runs of numbers")
            deltas, gaps, sizes = np.frombuffer(raw, "<u8").reshape(3, -1)
            names, stops = np.cumsum(deltas), np.cumsum(gaps + sizes) + np.uint64(self.header)
            chosen = keep(names)
            ids += names[chosen].tolist()
            ranges += zip((stops - sizes)[chosen].tolist(), stops[chosen].tolist(), strict=True)
        order = sorted(range(len(ids)), key=ranges.__getitem__)
        _check_apart(ranges := [ranges[i] for i in order], file)
        return np.array(ids, np.uint64)[order], list(map(self._value, file.read_ranges(ranges, gap=4096)))


def _check_apart(ranges: Sequence[tuple[int, int]], file: File) -> None:
    # Ranges that overlap would let a small file stand for any amount of data.
    if sum(abs(stop - start) for start, stop in ranges) > file.size:
        raise InvalidError("the shard's index points outside it, or to the same bytes twice")


class Index:
    """One of a collection's indices, for reading."""

    def __init__(self, root: Location, spec: Mapping[str, Any], allow_uris: Any) -> None:
        self._root, self._allowed, self._key = root, allow_uris, str(spec["key"])
        self.folder = inside(root, self._key, allow_uris)
        self.sharding = Sharding(spec["sharding"]) if spec.get("sharding") else None

    def names(self) -> list[str]:
        """List the files, without any ``.gz``."""
        try:
            with naming(self.folder.label):
                paths = list(self.folder.children())
        except CrabError as error:
            if not self.folder.is_http and not isinstance(error, FileNotFoundError):
                raise
            paths = []
        if not paths and self.folder.is_http:
            raise Unlisted(
                f"{self.folder.label}: the web server does not list this folder; copy it and read the copy"
            )
        return sorted({path.rstrip("/").rpartition("/")[2].removesuffix(".gz") for path in paths})

    def _file(self, name: str) -> File | None:
        try:
            return inside(self._root, f"{self._key}/{name}", self._allowed).file()
        except FileNotFoundError:
            return None  # absent means empty

    def files(self, names: Sequence[str]) -> dict[str, Buffer]:
        def fetch(name: str) -> Buffer | None:
            if (file := self._file(name) or self._file(f"{name}.gz")) is None:
                return None
            with naming(file.label):
                data = file.read(0, file.size)
                return gunzip(data) if file.label.endswith(".gz") else data

        found = concurrently(fetch, list(names), self.folder.store is not None)
        return {name: data for name, data in zip(names, found, strict=True) if data is not None}

    def read(
        self, ids: np.ndarray | None = None, keep: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> tuple[np.ndarray, list[Buffer]]:
        """Read these keys, or all that pass ``keep``."""
        if self.sharding is None:
            names = (
                [n for n in self.names() if re.fullmatch("[0-9]+", n)]
                if ids is None
                else list(map(str, ids.tolist()))
            )
            found = self.files([name for name in names if int(name) < 2**64])
            return np.array(list(map(int, found)), np.uint64), list(found.values())
        sharding = self.sharding
        jobs: list[tuple[str, Any]]
        if ids is not None:
            shard, minishard = sharding.locate(ids)
            jobs = [
                (sharding.name(int(s)), np.unique(minishard[shard == s]).tolist()) for s in np.unique(shard)
            ]
        elif self.folder.is_http and sharding.shard_bits <= 12:  # web servers seldom list folders
            jobs = [(sharding.name(s), None) for s in range(2**sharding.shard_bits)]
        else:
            jobs = [(name, None) for name in self.names() if name.endswith(".shard")]

        def wanted(found: np.ndarray) -> np.ndarray:
            return (
                np.isin(found, ids) if ids is not None else keep(found) if keep else np.ones(len(found), bool)
            )

        def fetch(job: tuple[str, Any]) -> tuple[np.ndarray, list[Buffer]]:
            if (file := self._file(job[0])) is None:
                return np.zeros(0, np.uint64), []
            with naming(file.label):
                return sharding.read(file, job[1], wanted)

        parts = concurrently(fetch, jobs, self.folder.store is not None)
        return np.concatenate([np.zeros(0, np.uint64), *(p[0] for p in parts)]), [
            v for p in parts for v in p[1]
        ]


def write_index(
    root: Location,
    key: str,
    ids: np.ndarray,
    values: pa.Array,
    sharded: bool,
    names: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Write an index; give its members for ``info``."""
    if not sharded:
        files = list(zip(names or map(str, ids.tolist()), values.to_pylist(), strict=True))
        concurrently(lambda file: put(root / key / file[0], file[1]), files, root.store is not None)
        return {"key": key}
    shard_bits = (values.nbytes >> 27).bit_length()
    spec = {
        "@type": "neuroglancer_uint64_sharded_v1",
        "preshift_bits": 0,
        "hash": MURMUR,
        "shard_bits": shard_bits,
    }
    spec |= {
        "minishard_bits": (len(ids) >> 8 + shard_bits).bit_length(),
        "minishard_index_encoding": "raw",
        "data_encoding": "raw",
    }
    sharding = Sharding(spec)
    shard, minishard = sharding.locate(ids)
    order = np.lexsort([ids, minishard, shard])
    for run in columnar.runs(shard[order]):
        rows = order[run]
        taken = values.take(rows).cast(pa.large_binary())
        edges = np.frombuffer(taken.buffers()[1], np.int64, len(rows) + 1).astype(np.uint64)
        slots, indices, at = np.zeros((1 << sharding.minishard_bits, 2), "<u8"), [], int(edges[-1])
        for part in columnar.runs(minishard[rows]):
            index = np.zeros((3, part.stop - part.start), "<u8")
            index[0], index[1, 0] = np.diff(ids[rows[part]], prepend=np.uint64(0)), edges[part.start]
            index[2] = np.diff(edges[part.start : part.stop + 1])
            slots[minishard[rows[part.start]]] = (at, at := at + index.nbytes)
            indices.append(index.tobytes())
        content = [slots.tobytes(), taken.buffers()[2][: int(edges[-1])], *indices]
        put(root / key / sharding.name(int(shard[rows[0]])), b"".join(content))
    return {"key": key, "sharding": spec}

"""Reading a collection of annotations."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError, naming, quoted
from crab_xarray.interop._common import Losses, fixed_lists, inside
from crab_xarray.interop.neuroglancer._index import Index, Unlisted, gunzip, morton, unmorton
from crab_xarray.interop.neuroglancer._records import GEOMETRY, Batch, Format
from crab_xarray.model import columnar
from crab_xarray.model.domain import unique_names
from crab_xarray.model.limits import MAX_AXES, load_json
from crab_xarray.storage.files import Buffer
from crab_xarray.storage.sources import Location

_FEW_CELLS = 4096  # with more, listing what exists beats asking for each


class Collection:
    """A folder with an ``info`` file."""

    def __init__(self, source: Any, allow_uris: Any, storage_options: Any) -> None:
        self.root = Location.of(os.fspath(source).removeprefix("precomputed://"), storage_options)
        self.root = self.root.parent if self.root.name == "info" and not self.root.is_folder() else self.root
        place = inside(self.root, "info", allow_uris)
        with naming(place.label):
            zipped = not place.is_http and not place.exists() and (self.root / "info.gz").exists()
            self.info = info = load_json(
                gunzip(inside(self.root, "info.gz").read()) if zipped else place.read(), "it"
            )
            try:
                self._describe(info, allow_uris)
            except (KeyError, TypeError, AttributeError) as error:
                raise InvalidError(f"a member is missing or of the wrong type ({error})") from None

    def _describe(self, info: Mapping[str, Any], allow_uris: Any) -> None:
        if info["@type"] != "neuroglancer_annotations_v1":
            raise InvalidError(f"its @type is {quoted(info['@type'])}, not neuroglancer_annotations_v1")
        self.kind, self.rank = info["annotation_type"].lower(), len(info["dimensions"].keys())
        if self.kind not in GEOMETRY or not 0 < self.rank <= MAX_AXES:
            raise InvalidError(f"annotation_type {quoted(self.kind)} in {self.rank} dimensions is not known")
        self.properties = info.get("properties") or []
        self.related = {
            str(item["id"]): Index(self.root, item, allow_uris) for item in info.get("relationships") or []
        }
        self.format = Format(self.kind, self.rank, self.properties, len(self.related))
        self.by_id = Index(self.root, info["by_id"], allow_uris) if info.get("by_id") else None
        self.origin = np.array(info["lower_bound"], float).reshape(self.rank)
        self.levels = []
        for level in info.get("spatial") or []:
            grid = [int(size) for size in level["grid_shape"]]
            if len(grid) != self.rank or min(grid) < 1 or sum((size - 1).bit_length() for size in grid) > 63:
                raise InvalidError(f"grid_shape {quoted(grid)} is not valid")
            size = np.array(level["chunk_size"], float).reshape(self.rank)
            self.levels.append((Index(self.root, level, allow_uris), grid, size))

    def _cells(self, bounds: np.ndarray | None) -> Iterator[tuple[Index, Buffer]]:
        for index, grid, size in self.levels:
            first, last = np.zeros(self.rank, np.int64), np.array(grid) - 1
            # Some writers get the bounds wrong, so a level of one cell is always read.
            if (
                bounds is not None
                and last.any()
                and (size > 0).all()
                and np.isfinite([*size, *self.origin]).all()
            ):
                ends = (
                    np.ceil((bounds[0] - self.origin) / size) - 1,
                    np.floor((bounds[1] - self.origin) / size),
                )
                first, last = (np.clip(end, 0, last).astype(np.int64) for end in ends)
            count = math.prod((last - first + 1).tolist())
            direct = count <= (2**20 if index.folder.is_http else 1 if bounds is None else _FEW_CELLS)
            cells = (
                np.array(list(itertools.product(*map(range, first, last + 1)))).reshape(-1, self.rank)
                if direct
                else None
            )

            def within(found: np.ndarray, first: np.ndarray = first, last: np.ndarray = last) -> np.ndarray:
                return np.asarray(((found >= first) & (found <= last)).all(axis=1))

            if index.sharding is not None:
                wanted = None if cells is None or count > _FEW_CELLS else morton(cells, grid)
                contents = index.read(wanted, lambda codes, grid=grid: within(unmorton(codes, grid)))[1]  # type: ignore[misc]
            else:
                if cells is None:
                    names = [
                        n for n in index.names() if re.fullmatch("_".join(["[0-9]{1,18}"] * self.rank), n)
                    ]
                    cells = np.array([name.split("_") for name in names], np.int64).reshape(-1, self.rank)
                contents = list(
                    index.files(["_".join(map(str, cell)) for cell in cells[within(cells)].tolist()]).values()
                )
            yield from ((index, content) for content in contents)

    def _list(self, index: Index, content: Buffer) -> Batch:
        with naming(index.folder.label):
            return self.format.parse_list(content)

    def _singles(self, ids: np.ndarray | None) -> Batch:
        found = self.by_id.read(ids) if self.by_id else (np.zeros(0, np.uint64), [])
        with naming((self.by_id.folder if self.by_id else self.root).label):
            return self.format.parse_singles(*found)

    def extent(self, vectors: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Give the bounding box of each annotation."""
        points = vectors.flatten().to_numpy().astype(float).reshape(-1, self.rank)
        if self.kind == "ellipsoid":
            return points[0::2] - np.abs(points[1::2]), points[0::2] + np.abs(points[1::2])
        owner = pc.list_parent_indices(vectors).to_numpy()[:: self.rank]
        low, high = np.full((2, len(vectors), self.rank), np.nan)
        np.fmin.at(low, owner, points)
        np.fmax.at(high, owner, points)
        return low, high

    def load(self, bounds: np.ndarray | None, losses: Losses) -> Batch:
        """Read each annotation once, in order of id, and in the layout that the records' bytes show."""
        layout, other = self.format.properties, self.format.other_layout
        if other is None:
            return self._load(bounds)
        try:
            batch = self._load(bounds)
        except InvalidError:
            if other.itemsize == layout.itemsize:
                raise
        else:
            if (
                other.itemsize != layout.itemsize
                or not self.format.fits(other)
                or self.format.fits(layout, other)
            ):
                return batch
            if self.format.fits(layout):
                losses.add(
                    "properties were read as the specification lays them out, but their bytes also fit the "
                    "neuroglancer package's wrong padding of uint32; if that package wrote them, they are wrong"
                )
                return batch
        self.format.properties = other
        return self._load(bounds)

    def _load(self, bounds: np.ndarray | None) -> Batch:
        everything = None
        if bounds is None or not self.levels:
            try:
                everything = self._singles(None)
            except Unlisted:
                if not self.levels:  # the spatial index also tells the ids
                    raise
        nothing = self._singles(np.zeros(0, np.uint64))
        batch = _joined([everything or nothing, *(self._list(*cell) for cell in self._cells(bounds))])
        if bounds is not None:
            low, high = self.extent(batch.vectors)
            rows = np.flatnonzero(((low <= bounds[1]) & (high >= bounds[0])).all(axis=1))
            batch = Batch(batch.ids[rows], batch.vectors.take(rows), batch.properties[rows])
        singles = everything or (self._singles(batch.ids) if self.related else nothing)
        if not (ids := pd.Index(singles.ids)).is_unique:
            raise InvalidError(f"{self.root.label}: its id index holds an id twice")
        place = ids.get_indexer(batch.ids)
        related = [columnar.take(lists, place) for lists in singles.related or []]
        return Batch(batch.ids, batch.vectors, batch.properties, related)

    def columns(self, batch: Batch) -> dict[str, pa.Array]:
        """Give the id, geometry, properties with their enum labels, and relationships."""
        names, flat = (
            GEOMETRY[self.kind],
            batch.vectors.flatten().to_numpy().astype(float).reshape(-1, self.rank),
        )
        found = [("id", pa.array(batch.ids))]
        if self.kind == "polyline":
            edges = np.r_[0, np.cumsum(pc.list_value_length(batch.vectors).to_numpy())] // self.rank
            found.append(("points", pa.ListArray.from_arrays(edges.astype(np.int32), fixed_lists(flat))))
        else:
            found += [(name, fixed_lists(flat[number :: len(names)])) for number, name in enumerate(names)]
        labels = []
        for item in self.properties:
            values = np.ascontiguousarray(batch.properties[item["id"]])
            found.append(
                (
                    item["id"],
                    fixed_lists(values)
                    if values.ndim > 1
                    else pa.array(values != 0 if item["type"] == "bool" else values),
                )
            )
            if item.get("enum_values") and values.ndim == 1:
                known = dict(
                    zip(
                        np.array(item["enum_values"], values.dtype).tolist(),
                        map(str, item["enum_labels"]),
                        strict=True,
                    )
                )
                texts = pa.array([text or None for text in known.values()], pa.string())
                labels.append(
                    (f"{item['id']}_label", columnar.take(texts, pd.Index(list(known)).get_indexer(values)))
                )
        found += [*zip(self.related, batch.related or [], strict=True), *labels]
        return dict(zip(unique_names(name for name, _ in found), (array for _, array in found), strict=True))


def _joined(batches: Sequence[Batch]) -> Batch:
    ids, rows = np.unique(np.concatenate([batch.ids for batch in batches]), return_index=True)
    properties = np.concatenate([batch.properties for batch in batches])
    return Batch(ids, pa.concat_arrays([batch.vectors for batch in batches]).take(rows), properties[rows])


def _tuples(value: Any) -> Any:
    return (
        tuple(map(_tuples, value))
        if value and isinstance(value[0], list)
        else None
        if value is None
        else tuple(value)
    )


def read(
    source: str | os.PathLike[str],
    bounds: Sequence[Sequence[float]] | Mapping[str, Sequence[float]] | None = None,
    allow_uris: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a collection of precomputed annotations.

    Parameters
    ----------
    source : str or path
        The folder that holds ``info``, as a path or an fsspec URL.
    bounds : (lower, upper) or dict, optional
        Two corners, or ``(lower, upper)`` by dimension name, in the collection's coordinates. Only the cells
        that intersect are fetched, and only annotations whose bounding box touches the bounds are given.
    allow_uris : list of str, optional
        Prefixes outside the folder to which ``info`` may point.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    pandas.DataFrame
        A row for each annotation: ``id``; the geometry as tuples in ``point``, ``point_a`` and ``point_b``,
        ``center`` and ``radii``, or ``points``; each property; each relationship as a tuple of ids, or None
        where the id index lacks the annotation; and ``<property>_label`` for enums. ``attrs["info"]`` holds
        the metadata.
    """
    collection = Collection(source, allow_uris, storage_options)
    with Losses("Reading Neuroglancer") as losses, naming(collection.root.label):
        names = list(collection.info["dimensions"])
        if isinstance(bounds, Mapping):
            if unknown := set(bounds) - set(names):
                raise InvalidError(f"it has no dimension {quoted(min(unknown))}; its dimensions are {names}")
            bounds = list(zip(*(bounds.get(name, (-math.inf, math.inf)) for name in names), strict=True))
        corners = None if bounds is None else np.array(bounds, float)
        if corners is not None and (corners.shape != (2, len(names)) or not (corners[0] <= corners[1]).all()):
            raise InvalidError(f"bounds must be a lower and an upper corner in {names}")
        columns = collection.columns(collection.load(corners, losses))
    frame = pd.DataFrame(
        {
            name: columnar.objects(map(_tuples, array.to_pylist()))
            if pa.types.is_nested(array.type)
            else array.to_pandas()
            for name, array in columns.items()
        }
    )
    frame.attrs["info"] = collection.info
    return frame

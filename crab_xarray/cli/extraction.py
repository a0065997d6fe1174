"""Cutting a deposit's regions out as files."""

from __future__ import annotations

import itertools
import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor import clips, saving, views
from crab_xarray.accessor.labelling import wording
from crab_xarray.accessor.outlines import TRACK, label_field
from crab_xarray.accessor.regions import field_of, region_table
from crab_xarray.backend.stack import CHUNK_BYTES
from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import CrabError, InvalidError, MissingFileError, StorageError
from crab_xarray.interop.base import format_rows, safe_name
from crab_xarray.interop.base._entries import entry_table
from crab_xarray.model.columns import FIELD
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import put, staged_folder

Row = dict[Any, Any]
Files = Iterator[tuple[str, list[Row]]]

TABLE = "regions.csv"
_OWN = ("udt", "uuid", "start", "stop", "has_data", "same_source", "pending_move")


def _folders(labels: pd.Series) -> pd.Series:
    """Give each label a folder of its own, even where names ignore case."""
    taken, names = {TABLE, "unlabelled"}, {}
    for label in sorted(labels.dropna().unique(), key=str):
        name = stem = safe_name(label if isinstance(label, str) else wording(label))
        for number in itertools.count(2):
            if unicodedata.normalize("NFC", name).casefold() not in taken:
                break
            name = f"{stem}_{number}"
        taken.add(unicodedata.normalize("NFC", name).casefold())
        names[label] = name
    return labels.astype(object).map(names).astype(object).fillna("unlabelled")


def _hull(regions: Sequence[Row]) -> tuple[list[int], list[int]]:
    starts, stops = ([region[end] for region in regions] for end in ("start", "stop"))
    return np.min(starts, 0).tolist(), np.max(stops, 0).tolist()


def _saved(name: str, window: dict[Any, slice]) -> Row:
    row: Row = {"file": name}
    for dim, part in window.items():
        row |= {f"clip_{dim}_start": part.start, f"clip_{dim}_stop": part.stop}
    return row


def _rows(regions: Sequence[Row], dims: Sequence[Hashable], shared: Row) -> Iterator[tuple[int, Row]]:
    for region in regions:
        own = {
            f"{dim}_{end}": region[end][axis] for axis, dim in enumerate(dims) for end in ("start", "stop")
        }
        yield region["row"], own | shared


@dataclass(frozen=True)
class Extraction:
    """The options of ``crab-xarray extract``, whose margin is ``pixels`` and ``seconds``."""

    deposit: Deposit
    by: str | None
    pixels: int
    seconds: float
    formats: Sequence[str]
    boxes: bool
    tracks: bool

    def _window(self, dataset: xr.Dataset, start: list[int], stop: list[int]) -> dict[Hashable, slice]:
        """Widen a box by the margins. Frequencies and channels get none."""
        array, window = dataset["data"], {}
        roles = views.roles_of(array)
        for dim, low, high in zip(array.dims, start, stop, strict=True):
            kind = views.domain_of(array, dim).kind
            if dim == roles.channel and roles.image:
                low, high = 0, array.sizes[dim]
            elif roles.image and dim in (roles.rows, roles.columns):
                low, high = low - self.pixels, high + self.pixels
            elif kind == "temporal" and self.seconds and roles.image:
                rate, times = clips.frame_seconds(dataset, dim)
                times = np.arange(array.sizes[dim]) / rate if times is None else times
                reach = self.seconds + 1e-6
                low, high = times.searchsorted([times[low] - reach, times[high - 1] + reach]).tolist()
            elif kind == "temporal" and self.seconds:
                samples = round(self.seconds * clips.time_axis(dataset, dim).rate(dataset))
                low, high = low - samples, high + samples
            elif kind == "temporal" and self.pixels and not roles.image:
                raise InvalidError("a margin in time needs its unit, as in --margin 0.5s")
            window[dim] = slice(max(low, 0), min(high, array.sizes[dim]))
        return window

    def _suffix(self, array: xr.DataArray) -> str:
        roles = views.roles_of(array)
        many = [dim for dim in array.dims if dim not in roles.dims and array.sizes[dim] > 1]
        if not roles.image:
            sound = views.domain_of(array, roles.columns).kind == "temporal" and not many
            sound &= roles.rows is None or views.domain_of(array, roles.rows).kind in ("", "feature")
            suited = ["wav", "flac"] if sound else ["tiff"]
        elif not many:
            suited = ["png", "tiff"][:: 1 if array.dtype in (np.uint8, np.uint16, np.bool_) else -1]
        elif len(many) == 1 and views.domain_of(array, many[0]).kind == "temporal":
            suited = ["mp4", "tiff"][:: 1 if array.dtype == np.uint8 else -1]
        else:
            suited = ["tiff"]
        return "." + next((name for name in self.formats if name in suited), suited[0])

    def _save(self, dataset: xr.Dataset, regions: Sequence[Row], name: str, folder: Location) -> Row:
        """Save what holds some regions of an entry, and give its columns of the table."""
        window = self._window(dataset, *_hull(regions))
        suffix, roles = self._suffix(dataset["data"].isel(window)), views.roles_of(dataset["data"])
        for dim in (roles.rows, roles.columns) if suffix == ".mp4" else ():
            # Many players refuse odd sizes, so one more true pixel is taken where there is one.
            low, high = window[dim].start, window[dim].stop
            if (high - low) % 2:
                window[dim] = (
                    slice(low, high + 1) if high < dataset.sizes[dim] else slice(max(low - 1, 0), high)
                )
        clip = saving.Clip(dataset.isel(window), name + suffix, self.boxes and roles.image, self.by)
        place = folder / clip.name
        if place.store is None:
            os.makedirs(place.parent.path, exist_ok=True)
        try:
            saving.write(clip, suffix, place)
        except CrabError:
            if place.exists():
                place.remove()
            raise
        return _saved(clip.name, window)

    def _files(self, stem: str, regions: list[Row]) -> Iterator[tuple[str, list[Row]]]:
        """Give the names of an entry's files with their regions, in the order in which the entry is read."""
        files: dict[Any, list[Row]] = {}
        for region in sorted(regions, key=lambda region: tuple(region["start"])):
            files.setdefault(region["row"] if pd.isna(region[TRACK]) else (region[TRACK],), []).append(region)
        for number, members in enumerate(files.values(), 1):
            label = Counter(member["folder"] for member in members).most_common(1)[0][0]
            yield f"{label}/{stem}_{number:0{len(str(len(files)))}}", members

    def _any_entry(self, udt: str, files: Files, folder: Location) -> Iterator[tuple[int, Row]]:
        dataset: xr.Dataset | None = None
        dims: tuple[Hashable, ...] = ()
        for name, members in files:
            try:
                if not members[0]["has_data"]:
                    raise InvalidError("its entry has no data here")
                if dataset is None:
                    dataset = self.deposit.to_dataset(udt=udt).drop_vars(["mask", "labels"], errors="ignore")
                shown, dims = dataset, dataset["data"].dims
                if self.boxes and not pd.isna(track := members[0][TRACK]):
                    shown = dataset.isel(
                        region=np.flatnonzero(field_of(region_table(dataset), TRACK) == track)
                    )
                row = self._save(shown, members, name, folder)
            except CrabError as error:
                if isinstance(error, StorageError) and not isinstance(error, MissingFileError):
                    raise
                row = {"problem": str(error)}
            yield from _rows(members, dims, row)

    def _small_pictures(self) -> Iterator[tuple[str, tuple[str, ...], np.ndarray]]:
        """Read in batches the entries that become plain PNGs: a dataset for each costs ten times as much."""
        if self.boxes or "tiff" in self.formats:
            return
        with suppress(CrabError):  # `_any_entry` gets what is left, and says which entry is at fault
            for group in access.stack_groups(self.deposit, False, None, None, True).values():
                rows = group.data_rows
                if rows is None or group.dims not in (("y", "x"), ("y", "x", "channel")):
                    continue
                plain = [one.packing is None and one.dtype in (np.uint8, np.uint16) for one in rows.layouts]
                suited = np.array(plain)[rows.layout] & (rows.nbytes > 0) & (rows.nbytes <= CHUNK_BYTES)
                which = np.flatnonzero(suited & np.isin(group.extents[:, 2:], (3, 4)).all(1))
                names = group.identity()["entry"]
                for place, pixels in rows.views(which):
                    yield names[which[place]], group.dims, pixels

    def _write(self, plans: dict[str, Files], folder: Location) -> Iterator[tuple[int, Row]]:
        """Save every file, and give each region's number with its columns of the table."""
        for udt, dims, pixels in self._small_pictures():
            for name, members in plans.pop(udt, ()):
                (start, stop), window = _hull(members), [slice(0, size) for size in pixels.shape]
                for axis in 0, 1:
                    high = min(stop[axis] + self.pixels, pixels.shape[axis])
                    window[axis] = slice(max(start[axis] - self.pixels, 0), high)
                put(folder / f"{name}.png", saving.png_bytes(pixels[tuple(window)]))
                yield from _rows(members, dims, _saved(f"{name}.png", dict(zip(dims, window, strict=True))))
        for udt, files in plans.items():
            yield from self._any_entry(udt, files, folder)

    def run(self, target: Location, progress: Callable[[int, int], None]) -> pd.DataFrame:
        """Fill a new folder, and give the table that is saved in it."""
        regions = self.deposit.regions.reset_index(drop=True)
        if not len(regions):
            raise InvalidError("no region matches, so there is nothing to extract")
        fields = regions.drop(columns=list(_OWN))
        by = self.by or label_field(fields)
        plan = regions[["udt", "start", "stop", "has_data"]].assign(
            row=regions.index,
            folder=_folders(field_of(fields, by)) if by else "unlabelled",
            track=field_of(fields, TRACK) if self.tracks else None,
        )
        entries, by_entry, rows = entry_table(self.deposit)[0], defaultdict(list), {}
        stems = dict(zip(entries["udt"], entries["stem"], strict=True))
        for region in plan.to_dict("records"):
            by_entry[region["udt"]].append(region)
        plans = {udt: self._files(stems.get(udt, ""), own) for udt, own in by_entry.items()}
        with staged_folder(target) as folder:
            for number, row in self._write(plans, folder):
                rows[number] = row
                progress(len(rows), len(regions))
            written = pd.DataFrame([rows[number] for number in regions.index], dtype=object)
            places = sorted(
                written.columns.difference(["file", "problem"], False), key=lambda n: n[:5] == "clip_"
            )
            written = written.reindex(columns=["file", *places, "problem"])
            fields = fields.rename(columns=lambda name: FIELD + name if name in written else name)
            parts = [written[["file"]], regions[["udt", "uuid"]], fields, written.iloc[:, 1:]]
            table = pd.concat(parts, axis=1)
            put(folder / TABLE, format_rows(table, ",", multiline=True).encode(errors="replace"))
        return table

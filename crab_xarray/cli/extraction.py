"""Cutting a deposit's regions out as files."""

from __future__ import annotations

import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crab_xarray.accessor import clips, saving, views
from crab_xarray.accessor.labelling import wording
from crab_xarray.accessor.outlines import TRACK, label_field
from crab_xarray.accessor.regions import field_of, region_table
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import CrabError, InvalidError, MissingFileError, StorageError
from crab_xarray.interop.base import format_rows, safe_name
from crab_xarray.interop.base._entries import entry_table
from crab_xarray.model.columns import FIELD
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import put, staged_folder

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


@dataclass(frozen=True)
class Extraction:
    deposit: Deposit
    by: str | None
    pixels: int
    seconds: float
    formats: Sequence[str]
    boxes: bool
    tracks: bool

    def _window(self, dataset: xr.Dataset, start: np.ndarray, stop: np.ndarray) -> dict[Hashable, slice]:
        """Widen a box by the margins. Frequencies and channels get none."""
        array, window = dataset["data"], {}
        roles = views.roles_of(array)
        for dim, low, high in zip(array.dims, start.tolist(), stop.tolist(), strict=True):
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

    def _save(
        self, dataset: xr.Dataset, regions: Sequence[Any], name: str, folder: Location
    ) -> dict[str, Any]:
        """Save what holds some regions of an entry, and give its columns of the table."""
        start, stop = np.min([r["start"] for r in regions], 0), np.max([r["stop"] for r in regions], 0)
        window = self._window(dataset, start, stop)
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
        row: dict[str, Any] = {"file": clip.name}
        for dim, part in window.items():
            row |= {f"clip_{dim}_start": part.start, f"clip_{dim}_stop": part.stop}
        return row

    def _clips(self, regions: list[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
        """Give an entry's regions by the file that they go in, in the order in which the entry is read."""
        files: dict[Any, list[dict[str, Any]]] = {}
        for region in sorted(regions, key=lambda region: (tuple(region["start"]), region["row"])):
            alone = not self.tracks or pd.isna(region[TRACK])
            files.setdefault(region["row"] if alone else (region[TRACK],), []).append(region)
        return iter(files.values())

    def _entry(
        self, udt: str, stem: str, regions: list[dict[str, Any]], folder: Location
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        dataset = None
        for number, members in enumerate(self._clips(regions), 1):
            try:
                if not members[0]["has_data"]:
                    raise InvalidError("its entry has no data here")
                if dataset is None:
                    dataset = self.deposit.to_dataset(udt=udt)
                    dataset = dataset.drop_vars(["mask", "labels"], errors="ignore")
                label = Counter(member["folder"] for member in members).most_common(1)[0][0]
                shown = dataset
                if self.boxes and self.tracks and not pd.isna(track := members[0][TRACK]):
                    shown = dataset.isel(
                        region=np.flatnonzero(field_of(region_table(dataset), TRACK) == track)
                    )
                row = self._save(shown, members, f"{label}/{stem}_{number:0{len(str(len(regions)))}}", folder)
            except CrabError as error:
                if isinstance(error, StorageError) and not isinstance(error, MissingFileError):
                    raise
                row = {"problem": str(error)}
            for member in members:
                bounds = zip(
                    dataset["data"].dims if dataset else (), member["start"], member["stop"], strict=False
                )
                own = {
                    f"{dim}_{end}": at
                    for dim, *ends in bounds
                    for end, at in zip(("start", "stop"), ends, strict=True)
                }
                yield member["row"], own | row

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
            **{TRACK: field_of(fields, TRACK) if self.tracks else None},
        )
        entries = entry_table(self.deposit)[0]
        stems, rows = dict(zip(entries["udt"], entries["stem"], strict=True)), {}
        by_entry: dict[str, list[dict[str, Any]]] = {}
        for region in plan.to_dict("records"):
            by_entry.setdefault(region["udt"], []).append(region)
        with staged_folder(target) as folder:
            for udt, own in by_entry.items():
                for row, columns in self._entry(udt, stems.get(udt, ""), own, folder):
                    rows[row] = columns
                    progress(len(rows), len(regions))
            written = pd.DataFrame([rows[row] for row in regions.index], dtype=object)
            places = sorted(
                set(written) - {"file", "problem"},
                key=lambda name: (name.startswith("clip_"), list(written).index(name)),
            )
            written = written.reindex(columns=["file", *places, "problem"])
            taken = {*written, *_OWN}
            fields = fields.rename(columns=lambda name: FIELD + name if name in taken else name)
            table = pd.concat(
                [written[["file"]], regions[["udt", "uuid"]], fields, written.iloc[:, 1:]], axis=1
            )
            put(folder / TABLE, format_rows(table, ",", multiline=True).encode(errors="replace"))
        return table

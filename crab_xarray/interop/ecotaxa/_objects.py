"""Which entry each row is about."""

from __future__ import annotations

import hashlib
import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.codecs.declare import scaled_types
from crab_xarray.interop import base
from crab_xarray.interop.ecotaxa._columns import PIXEL_SIZE, column
from crab_xarray.interop.ecotaxa._tables import ifcb_images
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.pack_media import media_type

_FURTHER = "@image"


def _word(text: object) -> str:
    return re.sub(r"[\W_]+", "_", str(text or "").lower()).strip("_")[:100] or "unknown"


def _element(name: str) -> str:
    """Other software ends an element at a double underscore, and no two ids may become one."""
    element = re.sub(r"%|@|(?<![^_])_", lambda match: f"%{ord(match[0]):02X}", name)
    return element if len(element) < 600 else hashlib.sha256(name.encode(errors="replace")).hexdigest()


def _last_part(path: str) -> str:
    return posixpath.basename(path.strip().replace("\\", "/")).casefold()


class Objects:
    """The rows in order of ``img_rank``, with the UDT that each one's image gets.

    ``image`` counts an object's images from 0, and ``ifcb`` marks the images of an IFCB.
    """

    def __init__(self, rows: pd.DataFrame, tables: Sequence[base.SourceFile], origin: np.ndarray) -> None:
        ranks = (
            rows["img_rank"].to_numpy(float, na_value=np.nan) if "img_rank" in rows else np.zeros(len(rows))
        )
        order = np.argsort(ranks, kind="stable")
        self.rows = rows = rows.iloc[order].reset_index(drop=True)
        self._tables = [tables[number] for number in origin[order]]
        self.ids, self._names = column(rows, "object_id"), column(rows, "img_file_name")
        samples, roi = ifcb_images(self.ids)
        self.ifcb = roi >= 0
        seconds = rows["collected"].to_numpy("M8[s]").astype(np.int64).clip(0)
        device, serial = (column(rows, name) for name in ("acq_instrument", "sample_id"))
        words = {text: _word(text) for text in {*device, *serial}}
        self._keys = keys = [
            f"{sample.udt}__{n}"
            if sample
            else f"udt1__ecotaxa__{words[a]}__{words[b]}__{t}__{_element(name)}"
            for sample, n, a, b, t, name in zip(samples, roi, device, serial, seconds, self.ids, strict=True)
        ]
        seen: dict[str, dict[object, int]] = defaultdict(dict)
        marks = zip(keys, self._names, np.nan_to_num(ranks[order], nan=-1), strict=True)
        self.image = np.array(
            [
                seen[key].setdefault((name and _last_part(name), rank), len(seen[key]))
                for key, name, rank in marks
            ]
        )
        self.udts = np.array(
            [f"{key}{_FURTHER}{n + 1}" if n else key for key, n in zip(keys, self.image, strict=True)], object
        )

    def _files(self, job: base.Import) -> list[base.SourceFile | None]:
        """Find each row's picture: where its table says, or else by its name or id if only one fits."""
        media, by_name = job.media, defaultdict(list)
        for picture in [media.lone] if media is not job.files and media.lone else media.media("picture"):
            by_name[picture.name.casefold()].append(picture)
            by_name[picture.stem.casefold()].append(picture)
        found = []
        for name, key, table in zip(self._names, self.ids, self._tables, strict=True):
            file = media.get(name.strip(), table if media is job.files else None) if name else None
            # In an archive, a picture of that name in another folder is another sample's.
            if not file and (not name or media is not job.files or re.match(r"[\\/]|.:", name)):
                fitting = by_name.get(_last_part(name) if name else key.casefold(), [])
                file = fitting[0] if len(fitting) == 1 else None
            found.append(file if file and file.kind == "picture" else None)
        return found

    def _pixel_sizes(self) -> np.ndarray:
        sizes = np.full(len(self.rows), np.nan)
        for name in self.rows:
            if unit := PIXEL_SIZE.fullmatch(name):
                given = pd.to_numeric(self.rows[name], errors="coerce").to_numpy(float, na_value=np.nan)
                sound = np.isnan(sizes) & (given > 0) & (given < 1e6)
                sizes[sound] = given[sound] / (1e3 if unit[1] == "mm" else 1e6)
        return sizes

    def store(self, job: base.Import, held: np.ndarray, pixel_size: float | None) -> np.ndarray:
        """Store the pictures but for those of rows that have a UDT in ``held``, and give every row's UDT."""
        files = self._files(job)
        first: dict[str, int] = {}
        for row, file in enumerate(files):
            if file and held[row] is None:
                first.setdefault(file.path, row)
        sizes, times = self._pixel_sizes(), self.rows["collected"].to_numpy("M8[us]")

        def describe(file: base.SourceFile, entry: Entry) -> Entry:
            size = pixel_size
            if (row := first.get(file.path)) is not None:
                size = size or (float(f"{sizes[row]:.15g}") if sizes[row] > 0 else None)
                entry = replace(
                    entry, udt=self.udts[row], collected=None if np.isnat(times[row]) else times[row]
                )
            if size is None:
                return entry
            blob = Blob(Location.of(entry.data).file())
            return replace(entry, domain_types=scaled_types(blob, media_type(file.name) or "", size))

        named = {file.path: file for file in files if file}
        spare = [] if job.media.lone else [f for f in job.media.media("picture") if f.path not in named]
        job.store_media(files=[*(named[path] for path in first), *spare], describe=describe)
        if not first and job.existing is not None:
            return held
        known, udts = set(job.entries.index), held.copy()
        for row, file in enumerate(files):
            if file and udts[row] is None:
                udt = self.udts[first[file.path]]
                udts[row] = udt if udt in known else job.match([file.path])[0]
        return udts

    def held(self, job: base.Import, regions: pd.DataFrame, loosely: bool) -> np.ndarray:
        """Find the rows' entries in the existing deposit, whose ``regions`` are given.

        Since an id is unique only within a project, one in another sample or a file's name counts only ``loosely``.
        """
        entries = job.entries
        by_id: dict[str, dict[str, Any]] = defaultdict(dict)
        known, ids = set(entries.index), column(regions, "object_id")
        for udt, name, sample in zip(regions["udt"], ids, column(regions, "sample_id"), strict=True):
            if name is not None and _FURTHER not in udt and udt in known:
                by_id[name][udt] = sample
        udts = np.array([udt if udt in known else None for udt in self.udts], object)
        samples = column(self.rows, "sample_id").tolist()
        for row in np.flatnonzero(pd.isna(udts)):
            fitting = by_id.get(self.ids[row], {})
            same = [udt for udt, sample in fitting.items() if sample == samples[row] is not None]
            if len(found := same or list(fitting) * loosely) == 1:
                udt = f"{found[0]}{_FURTHER}{self.image[row] + 1}" if self.image[row] else found[0]
                udts[row] = udt if udt in known else None
        others = {udt for fitting in by_id.values() for udt in fitting}
        for names in (self._names, self.ids.where(self.image == 0, None)) if loosely else ():
            rows = np.flatnonzero(pd.isna(udts) & names.notna().to_numpy())
            for row, udt in zip(rows, job.match(names[rows]) if len(rows) else (), strict=True):
                # An entry that has another object_id fits only under the name that an export gave it.
                if udt not in others or names[row].startswith(entries.at[udt, "stem"]):
                    udts[row] = udt
        return udts

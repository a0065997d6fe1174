"""Finding samples in a tree, and reading one."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import CrabError, MissingFileError
from crab_xarray.interop import base
from crab_xarray.interop.ifcb._adc import GEOMETRY, header_number, read_adc, read_header
from crab_xarray.interop.ifcb._images import Images
from crab_xarray.interop.ifcb._volume import flow_factor, ml_analyzed
from crab_xarray.model.ifcb_ids import IfcbId, parse_ifcb_id
from crab_xarray.storage.sources import Location

PARTS = ("hdr", "adc", "roi")
_SET_ASIDE = re.compile(r"(^|/)(skip|beads)/", re.IGNORECASE)
_NUMBERS = {"temperature": "temperature", "humidity": "humidity"}
_NUMBERS |= {"gps_latitude": "gpslatitude", "gps_longitude": "gpslongitude"}
_TEXTS = {"run_type": "runtype", "gps_time_from_fix": "gpstimefromfix"}


@dataclass
class Sample:
    """A sample's own files by suffix, and the class and feature files that are about it."""

    name: IfcbId
    parts: dict[str, base.SourceFile] = field(default_factory=dict)
    classes: list[base.SourceFile] = field(default_factory=list)

    def require(self, *suffixes: str) -> None:
        if missing := [suffix for suffix in suffixes if suffix not in self.parts]:
            beside = next(iter(self.parts.values())).label
            raise MissingFileError(
                f"{re.sub(r'(?i)[.](hdr|adc|roi|adc.mod)$', '', beside)}.{missing[0]}: is missing"
            )


def is_part(file: base.SourceFile) -> bool:
    return file.name.rpartition(".")[2].lower() in PARTS


def with_suffix(source: Any, options: Any) -> Any:
    """Let a sample be named by its stem alone."""
    place = Location.of(source, options)
    name = parse_ifcb_id(place.name)
    return f"{source}.adc" if name and name.roi is None and not place.exists() else source


def corrected_tables(source: Any, options: Any) -> list[base.SourceFile]:
    """List the tables in the folder ``adcmod`` beside a data folder."""
    with suppress(CrabError, OSError):
        root = Location.of(source, options)
        if root.is_folder() and (place := root.parent / "adcmod").is_folder():
            with base.Files(place.fs.unstrip_protocol(place.path), options) as files:
                return files.find("*.adc.mod")
    return []


def find_samples(
    files: base.Files, losses: base.Losses, corrected: Iterable[base.SourceFile] = ()
) -> dict[str, Sample]:
    """Give samples by UDT. For a lone file it is the sample beside it that has its stem."""
    if files.lone:
        stem = re.match(r"IFCB\d+_\d+_\d+_\d+|[^_.]*_[^_.]*|", files.lone.name)
        beside = (files.get(f"{stem and stem[0]}.{suffix}") for suffix in PARTS)
        found = [*filter(None, beside), *filter(is_part, [files.lone])]
    else:
        found = files.find(*(f"*.{suffix}" for suffix in PARTS))
        corrected = [*corrected, *files.find("*.adc.mod")]
    copies: dict[tuple[str, str], Sample] = {}
    for file in found:
        if (name := parse_ifcb_id(file.stem)) is None or name.roi is not None:
            losses.count("files do not have a sample's name, and are left out", 1, file.label)
        else:
            sample = copies.setdefault((posixpath.dirname(file.path) + "/", name.sample_udt), Sample(name))
            sample.parts[file.name[-3:].lower()] = file
    samples: dict[str, Sample] = {}
    for (folder, udt), sample in sorted(copies.items(), key=lambda item: -len(item[1].parts)):
        if _SET_ASIDE.search(folder):
            losses.count(
                "samples are in skip or beads folders, and are left out", 1, folder + sample.name.stem
            )
        elif samples.setdefault(udt, sample) is not sample:
            losses.count("samples are there twice, and are read once", 1, folder + sample.name.stem)
    for file in corrected:
        if (name := parse_ifcb_id(file.name[: -len(".adc.mod")])) and name.udt in samples:
            samples[name.udt].parts["adc"] = file
    return samples


def image_udts(sample_udts: Any, roi: Any) -> pa.Array:
    return pc.binary_join_element_wise(sample_udts, pa.array(roi).cast(pa.string()), "__")


class Reading:
    """A sample's table and header. ``size`` is that of its .roi file, where the images must be there.

    ``partial`` names the table if it is not whole.
    """

    def __init__(
        self,
        sample: Sample,
        losses: base.Losses,
        stitch: bool,
        fast_flow: bool | None,
        decimal: str | None,
        size: int | None = None,
    ) -> None:
        self.name, file = sample.name, sample.parts["adc"]
        self.adc = read_adc(file, self.name.old_style, decimal)
        self.images = Images(self.adc, stitch and self.name.old_style)
        header, whole = read_header(sample.parts.get("hdr")), True
        if size is not None:
            self.images.check(size, file.label, sample.parts["roi"].label)
            whole = size <= self.images.end + 2 * self.name.old_style or file.name.lower().endswith(".mod")
        self.partial = []
        if self.adc.cut or not whole:
            cause = "is cut short" if self.adc.cut else "is cut short, or not that of its .roi file"
            self.partial.append(f"{file.label} {cause}, and is read as far as ROI {len(self.adc)}")
        if size is not None and not self.name.old_style and "runtime" not in header:
            what = "headers are cut short or have no runTime, so the volume is the table's"
            losses.count(what, 1, sample.parts["hdr"].label)
        volume, factor = ml_analyzed(self.name, self.adc, header, whole), flow_factor(header)
        if factor != 1 and fast_flow is None:
            what = "samples were run fast, so ml_analyzed is flow_factor times too low unless fast_flow=True"
            losses.count(what, 1, self.name.stem)
        if np.isnan(volume) and len(self.images.rows):
            losses.count("samples have no sound run time, and so no ml_analyzed", 1, file.label)
        self._about = {
            "ml_analyzed": volume * factor if fast_flow else volume,
            "flow_factor": factor,
            **{ours: header_number(header, key) for ours, key in _NUMBERS.items() if key in header},
            **{ours: header[key] for ours, key in _TEXTS.items() if header.get(key)},
        }

    def lines(self) -> pd.DataFrame:
        """Give the table as the file has it."""
        roi = np.arange(1, len(self.adc) + 1)
        return pd.DataFrame({"sample_id": self.name.stem, "roi": roi, **self.adc.columns, **self._about})

    def fields(self) -> pd.DataFrame:
        """Give a row for each image."""
        rows = self.images.rows
        columns = {name: column[rows] for name, column in self.adc.columns.items()}
        if self.images.stitched.any():
            columns |= dict(zip(GEOMETRY, self.images.boxes.T.astype(float), strict=False))
            columns["stitched"] = pd.array(self.images.stitched, "boolean")
        udts = image_udts(self.name.sample_udt, rows + 1).to_pandas()
        return pd.DataFrame(
            {"udt": udts, "sample_id": self.name.stem, "roi": rows + 1, **columns, **self._about}
        )

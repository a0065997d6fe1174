"""From CRAB to Onda."""

from __future__ import annotations

import math
import os
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from crab_xarray.annotations.fields import to_objects
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, naming, quoted
from crab_xarray.interop._common import (
    AxisScale,
    Losses,
    Progress,
    field_arrays,
    kept_in_footers,
    name_of,
    scales_of,
)
from crab_xarray.interop.onda import _packed, _tables
from crab_xarray.interop.onda._model import (
    FOOTER_KEY,
    RECORDS_FIELD,
    SAMPLE_TYPES,
    Annotation,
    Manifest,
    Signal,
    check_name,
    dumps,
    loads,
)
from crab_xarray.model.domain import base_unit, unique_names, whole_rate
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import put, staged_folder

_UNIT_WORDS = {
    "V": "volt", "Pa": "pascal", "m": "meter", "s": "second", "Hz": "hertz", "K": "kelvin", "A": "ampere",
    "W": "watt", "N": "newton", "J": "joule", "rad": "radian", "dB": "decibel", "%": "percent",
    "": "unitless",
}  # fmt: skip
_PREFIX_WORDS = {-9: "nano", -6: "micro", -3: "milli", -2: "centi", 0: "", 3: "kilo", 6: "mega"}


def _unit(text: str) -> str:
    symbol, power = base_unit(text)
    return (
        _PREFIX_WORDS[power] + _UNIT_WORDS[symbol]
        if symbol in _UNIT_WORDS and power in _PREFIX_WORDS
        else text
    )


def _describe(array: xr.DataArray, time: AxisScale, manifest: Manifest, losses: Losses) -> Signal:
    """Describe an entry as a signal; what was kept from Onda counts as far as the entry still agrees."""
    others = [dim for dim in array.dims if dim != time.name]
    names = array[others[0]].values.tolist() if others else [0]
    channels = [
        name if isinstance(name, str) else f"channel_{number + 1}" for number, name in enumerate(names)
    ]
    if not all(isinstance(name, str) for name in names) and names != list(range(len(names))):
        losses.add(f"the coordinates of {others[0]} became channel numbers")
    recording = str(uuid.uuid5(uuid.NAMESPACE_URL, str(array["entry"].values)))
    coding = (
        float(array.attrs.get("scale_factor", 1)),
        float(array.attrs.get("add_offset", 0)),
        array.dtype.name,
    )
    rate, start = whole_rate(time.step) or 1 / time.step, round(time.origin * 1e9)
    signal = Signal(
        recording,
        "signal",
        "signal",
        channels,
        _unit(array.attrs.get("units", "")),
        *coding,
        rate,
        start,
        start,
        True,
    )
    signal.stop = signal.time(time.size)
    if "onda" not in array.attrs:
        signal.extra["crab_udt"] = str(array["entry"].values)
        return signal
    kept = loads(array.attrs["onda"])
    was = Signal(**kept["signal"]).check()
    if kept["recording"]:
        manifest.recordings[was.recording] = kept["recording"]
    if kept["schema"]:
        manifest.schemas.setdefault("signals", kept["schema"])
    if (
        kept["count"] == time.size
        and math.isclose(was.rate, rate)
        and math.isclose(was.start, start, rel_tol=1e-15, abs_tol=1)
    ):
        signal = replace(signal, rate=was.rate, start=was.start, stop=was.stop)
    names_of = ("recording", "label", "sensor_type", "compressed", "settings", "extra")
    return replace(signal, **{name: getattr(was, name) for name in names_of})


def _storable(values: np.ndarray, signal: Signal, old: bool, losses: Losses) -> np.ndarray:
    """Bring samples to a type that the version has, and adjust the signal to match."""
    if values.dtype.name not in SAMPLE_TYPES:
        if values.dtype.kind == "c" or values.itemsize > 8:
            raise InvalidError(f"Onda has no sample type for {values.dtype}")
        values = values.astype(np.uint8 if values.dtype == bool else np.float32)
    if old and (values.dtype.kind == "f" or signal.offset):
        shift = signal.offset / (signal.resolution or math.nan)
        if values.dtype.kind != "f" and values.itemsize < 8 and shift.is_integer() and abs(shift) < 2**31:
            values = values.astype(
                np.int32 if values.itemsize < 4 and abs(shift) < 2**30 else np.int64
            ) + int(shift)
        else:
            physical = values.astype(np.float64) * signal.resolution + signal.offset
            if not np.isfinite(physical).all():
                raise InvalidError('v0.1 has only integer samples, which cannot be NaN; use version="arrow"')
            signal.resolution = 2.0 ** (math.frexp(np.abs(physical).max(initial=0))[1] - 30)
            values = np.rint(physical / signal.resolution).astype(np.int32)
            if not np.array_equal(values * signal.resolution, physical):
                losses.add(
                    "v0.1 has only integer samples without an offset, so values were rounded to 31 bits"
                )
        signal.offset = 0.0
    signal.sample_type = values.dtype.name
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<"))


def _name_file(signal: Signal, old: bool, taken: set[str]) -> None:
    signal.check()
    for what, name in (
        ("signal name", signal.label),
        ("sensor type", signal.sensor_type),
        ("unit", signal.unit),
    ):
        check_name(name, what)
    for channel in signal.channels:
        check_name(channel, "channel name", True, old)
    if len(set(signal.channels)) < len(signal.channels):
        raise InvalidError("Onda forbids two channels of one name")
    if old and (signal.start or signal.offset or not signal.rate.is_integer()):
        raise InvalidError(
            'in v0.1 a signal starts at 0, at a whole number of samples a second; use version="arrow"'
        )
    (stem,) = unique_names([f"samples/{signal.recording}/{signal.label}"], taken)
    taken.add(stem)
    signal.path = stem + ((".raw", ".zst") if old else (".lpcm", ".lpcm.zst"))[signal.compressed]


def _annotations(
    regions: pd.DataFrame, signals: Mapping[str, tuple[Signal, int]], losses: Losses
) -> list[Annotation]:
    """Give each annotation once. One that was edited on any of its signals goes out as edited."""
    columns = {name: to_objects(array) for name, array in field_arrays(regions, losses).items()}
    found: dict[Any, tuple[bool, Annotation]] = {}
    for row, (udt, name, lower, upper) in enumerate(
        regions[["udt", "uuid", "start", "stop"]].itertuples(index=False)
    ):
        signal, axis = signals[udt]
        values = {field: column[row] for field, column in columns.items() if column[row] is not None}
        box, records = [lower[axis], upper[axis]], loads(values.pop(RECORDS_FIELD, "[]"))
        span: dict[str, Any] = {"start": signal.time(box[0]), "stop": signal.time(box[1])}
        if len(lower) > 1 and upper[1 - axis] - lower[1 - axis] < len(signal.channels):
            losses.add(
                "an annotation covers a whole recording, so bounds on channels became a column 'channels'"
            )
            values["channels"] = signal.channels[lower[1 - axis] : upper[1 - axis]]
        used = {field for record in records for field in (*record["fields"].values(), record["keyed"])}
        added = {field: value for field, value in values.items() if field not in used}
        for record in records:
            was = Annotation(**record["annotation"])
            now = replace(was, values=was.values | added, **({} if record["box"] == box else span))
            sources = [*record["fields"].items(), *([("value", record["keyed"])] if record["keyed"] else [])]
            for column, field in sources:
                if (value := values.get(field)) not in (
                    was.values[column],
                    dumps(was.values[column]),
                ) and was.values[column] == was.values[column]:
                    now.values[column] = value
            key, edited = (0, record["number"], was.recording), dumps(now) != dumps(was)
            if key in found and edited and found[key][0] and found[key][1].values != now.values:
                losses.add("an annotation was edited differently on two signals, and one edit stands")
            if key not in found or edited > found[key][0]:
                found[key] = (edited, now)
        if not records:
            found[1, row, ""] = (True, Annotation(signal.recording, **span, values=values, id=name))
    return [found[key][1] for key in sorted(found)]


def _kept_beside(dep: Deposit, manifest: Manifest, udts: set[str]) -> dict[str, Signal]:
    """Restore what had no place in CRAB; give the signals that never had samples."""
    lost: dict[str, Signal] = {}
    texts, whole = kept_in_footers(dep, FOOTER_KEY)
    for kept in map(loads, texts):
        lost |= {udt: Signal(**signal) for udt, signal in kept["signals"].items() if whole or udt in udts}
        recordings = {signal.recording for signal in lost.values()}
        manifest.recordings |= {
            name: r for name, r in kept["recordings"].items() if whole or name in recordings
        }
        manifest.annotations += [Annotation(**annotation) for annotation in kept["annotations"] if whole]
        manifest.schemas |= kept["schemas"]
    return lost


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    version: str = "arrow",
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> None:
    """Write a deposit's time and time-by-channel entries, with their regions, as an Onda dataset.

    Parameters
    ----------
    dep : Deposit
        An entry that did not come from Onda becomes a recording of its own.
    target : str or path
        A new or empty folder.
    version : {"arrow", "0.1"}, default "arrow"
        Today's Arrow tables, or the first MessagePack layout.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the entries done and their total.
    """
    if version not in ("arrow", "0.1"):
        raise InvalidError(f"version must be 'arrow' or '0.1', not {quoted(version)}")
    old, manifest, place = version == "0.1", Manifest(), Location.of(target, storage_options)
    entries, regions = dep.entries.query("rendition == 0"), dep.regions
    signals: dict[str, tuple[Signal, int]] = {}
    taken: set[str] = set()
    with Losses("CRAB to Onda") as losses, staged_folder(place) as out:
        lost = _kept_beside(dep, manifest, set(regions["udt"]))
        for done, (udt, scales) in enumerate(
            zip(entries["udt"], scales_of(dep, list(entries["udt"])), strict=True)
        ):
            if progress:
                progress(done, len(entries))
            times = [axis for axis, scale in enumerate(scales) if scale.unit == "s" and scale.size]
            if len(times) != 1 or len(scales) > 2:
                continue
            array = dep.to_dataset(udt=udt, mask_and_scale=False)["data"]
            values = np.moveaxis(array.values, times[0], 0)
            with naming(f"{place.label}: entry {udt}"):
                signal = _describe(array, scales[times[0]], manifest, losses)
                content = _storable(values, signal, old, losses).reshape(-1).view(np.uint8).data
                _name_file(signal, old, taken)
            put(out / signal.path, pa.compress(content, "zstd") if signal.compressed else content)
            signals[udt] = (signal, times[0])
            del array, values, content
        if skipped := len(entries) - len(signals):
            losses.add(f"{skipped:,} entries are not evenly sampled in time, or have more than two axes")
        for udt, signal in lost.items():
            with naming(f"{place.label}: entry {udt}"):
                _name_file(signal, old, taken)
            signals.setdefault(udt, (signal, 0))
        if len(entries) and not signals and not manifest.recordings and not manifest.annotations:
            raise InvalidError(
                f"{name_of(dep)}: no entry has the axes (time) or (time, channel) with a step in seconds"
            )
        if not (carried := regions["udt"].isin(list(signals))).all():
            losses.add(f"{(~carried).sum():,} regions are on entries that were not written")
        manifest.signals = [signal for signal, _ in signals.values()]
        manifest.annotations[:0] = _annotations(regions[carried], signals, losses)
        if old:
            for signal in manifest.signals:
                signal.extra.pop("crab_udt", None)
            _packed.write(out, manifest, losses)
        else:
            _tables.write(out, place.name.removesuffix(".onda"), manifest, losses)

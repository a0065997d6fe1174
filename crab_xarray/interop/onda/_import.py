"""From Onda to CRAB."""

from __future__ import annotations

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.deposit.core import open_deposit
from crab_xarray.errors import InvalidError, MissingFileError, naming
from crab_xarray.interop._common import Losses, Progress, Region, inside, write_regions
from crab_xarray.interop.base import Files
from crab_xarray.interop.onda import _packed, _tables
from crab_xarray.interop.onda._model import FOOTER_KEY, RECORDS_FIELD, Annotation, Manifest, Signal, dumps
from crab_xarray.model.domain import Scale, unique_names
from crab_xarray.model.limits import check_allocation, option
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import staged_folder
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.write import write_entries

_TABLE = re.compile(r"(.*onda\.)?(signal|annotation)s?\.arrow")
_MOST_KEYS = 64


def recognise(files: Files) -> str | None:
    found = [file for file in files.find() if file.name == _packed.NAME or _TABLE.fullmatch(file.name)]
    return f"a dataset with {found[0].name}" if found else None


def _read_manifest(source: Location) -> tuple[Location, Manifest]:
    root = source if source.is_folder() else source.parent
    manifest, packed = Manifest(), root / _packed.NAME
    if root is source:
        places = (
            [packed]
            if packed.exists()
            else [Location(root.store, p) for p in root.walk() if p.endswith(".arrow")]
        )
        places = [place for place in places if _TABLE.fullmatch(place.name)] or places
    else:  # either table stands for the pair
        twins = [
            re.sub(r"(signal|annotation)(?=s?\.arrow$)", kind, source.name)
            for kind in ("signal", "annotation")
        ]
        places = [
            root / name for name in dict.fromkeys(twins) if name == source.name or (root / name).exists()
        ]
    if not places:
        raise MissingFileError(f"{source.label}: holds neither {_packed.NAME} nor Onda's Arrow tables")
    for place in places:
        with naming(place.label):
            try:
                if place.name == _packed.NAME:
                    return root, _packed.read(place)
                _tables.read(place, posixpath.dirname(place.path[len(root.path) :].lstrip("/")), manifest)
            except (KeyError, TypeError, AttributeError) as error:
                raise InvalidError(f"a required member is missing or of the wrong type ({error})") from None
    return root, manifest


def _samples(signal: Signal, place: Location) -> np.ndarray:
    dtype = np.dtype(signal.sample_type).newbyteorder("<")
    frame = len(signal.channels) * dtype.itemsize
    with naming(place.label):
        if signal.compressed:
            content: Any = _packed.decompress(
                place, min(2 * signal.count * frame + 2**20, option("max_read_bytes"))
            )
        else:
            check_allocation(place.file().size)
            content = place.read()
        if len(content) % frame:
            raise InvalidError(f"its {len(content):,} bytes are no whole number of {frame}-byte samples")
    return np.frombuffer(content, dtype).reshape(-1, len(signal.channels))


def _array(signal: Signal, values: np.ndarray, manifest: Manifest) -> xr.DataArray:
    times = Scale(1 / signal.rate, origin=signal.start / 1e9).at(np.arange(len(values)))
    coords = {
        "time": ("time", times, {"units": "s", "domain_type": f"temporal {1 / signal.rate!r} s"}),
        "feature": np.array(signal.channels, object),
    }
    kept = {"signal": signal, "count": len(values), "schema": manifest.schemas.get("signals")}
    attrs: dict[str, Any] = {
        "units": signal.unit,
        "onda": dumps(kept | {"recording": manifest.recordings.get(signal.recording)}),
    }
    if values.dtype.kind != "f" or (signal.resolution, signal.offset) != (1, 0):
        attrs |= {"scale_factor": signal.resolution, "add_offset": signal.offset}
    return xr.DataArray(values, coords, ("time", "feature"), attrs=attrs)


def _fields(
    annotations: Sequence[tuple[int, Annotation]], box: tuple[int, int], by_key: bool
) -> dict[str, Any]:
    """Give the fields of a box. A second annotation on it gets ``value_2``, and so on."""
    values: dict[str, Any] = {}
    records = []
    for number, annotation in annotations:
        shown = {
            n: v if isinstance(v, str | int | float) else dumps(v)
            for n, v in annotation.values.items()
            if v is not None
        }
        names = dict(zip(shown, unique_names(shown, [*values, RECORDS_FIELD]), strict=True))
        values |= {names[name]: value for name, value in shown.items()}
        keyed = None
        if by_key and shown.get("key") and "value" in shown:
            (keyed,) = unique_names([str(shown["key"])], [*values, RECORDS_FIELD])
            values[keyed] = shown["value"]
        records.append(
            {"annotation": annotation, "number": number, "box": box, "fields": names, "keyed": keyed}
        )
    return values | {RECORDS_FIELD: dumps(records)}


def _regions(manifest: Manifest, udts: list[str], counts: list[int]) -> tuple[list[Region], list[Annotation]]:
    """Give the regions, and the annotations that overlap no signal."""
    by_recording = defaultdict(list)
    for number, annotation in enumerate(manifest.annotations):
        by_recording[annotation.recording].append((number, annotation))
    by_key = len({str(annotation.values.get("key")) for annotation in manifest.annotations}) <= _MOST_KEYS
    rows, names, boxes, placed = [], [], [], set()
    for signal, udt, count in zip(manifest.signals, udts, counts, strict=True):
        spans = defaultdict(list)
        for number, annotation in by_recording[signal.recording]:
            if box := signal.samples(annotation.start, annotation.stop, count):
                spans[box].append((number, annotation))
                placed.add(number)
        rows += [_fields(spans[box], box, by_key) for box in sorted(spans)]
        names += [udt] * len(spans)
        boxes += [
            [(lower, 0), (upper, len(signal.channels)), (count, len(signal.channels))]
            for lower, upper in sorted(spans)
        ]
    unplaced = [annotation for number, annotation in enumerate(manifest.annotations) if number not in placed]
    return list(zip(names, boxes, rows, strict=True)), unplaced


def to_crab(
    source: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    allow_uris: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> None:
    """Convert an Onda dataset to a deposit, a signal at a time.

    Each signal becomes a ``(time, feature)`` entry that opens in its physical unit. Each annotation becomes
    a region on every signal of its recording that it overlaps, even if the sample file is absent.

    Parameters
    ----------
    source : str or path
        A dataset's folder, in the MessagePack (v0.1 to v0.4) or the Arrow layout, or one of its tables.
    folder : str or path
        A new or empty folder.
    allow_uris : list of str, optional
        Prefixes outside the dataset from which sample files may be read.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the signals done and their total.
    """
    root, manifest = _read_manifest(Location.of(source, storage_options))
    signals = manifest.signals
    udts = unique_names(
        f"udt1__onda__signal__{s.recording}__0__{re.sub('_+', '_', s.label).strip('_') or 'signal'}"
        for s in signals
    )
    counts, lost = [signal.count for signal in signals], {}

    with Losses("Onda to CRAB") as losses, staged_folder(Location.of(folder, storage_options)) as out:

        def entries() -> Iterator[Entry]:
            for number, (signal, udt) in enumerate(zip(signals, udts, strict=True)):
                if progress:
                    progress(number, len(signals))
                try:
                    if "file_format" in signal.extra:
                        losses.add(f"the samples of {signal.path} are in a format other than LPCM")
                        lost[udt] = signal
                        continue
                    values = _samples(signal, inside(root, signal.path, allow_uris))
                except FileNotFoundError:
                    lost[udt] = signal
                    continue
                if abs(len(values) - signal.count) > 1:
                    losses.add(
                        f"{signal.path} has {len(values):,} samples where its span needs {signal.count:,}"
                    )
                counts[number] = len(values)
                yield Entry(udt, _array(signal, values, manifest))

        data = out / "data.parquet"
        write_entries(data, entries())
        written = open_deposit(data).entries
        digests = dict(zip(written["udt"], map(bytes.fromhex, written["sha256"]), strict=True))
        if not digests:
            data.remove()
        regions, unplaced = _regions(manifest, udts, counts)
        if absent := sum("file_format" not in signal.extra for signal in lost.values()):
            losses.add(f"{absent:,} signals have no sample file, and are known only by their annotations")
        if unplaced:
            losses.add(f"{len(unplaced):,} annotations overlap no signal, and are kept only for export")
        stored = {signal.recording for signal, udt in zip(signals, udts, strict=True) if udt not in lost}
        rest = {name: kept for name, kept in manifest.recordings.items() if name not in stored}
        kept = {"signals": lost, "annotations": unplaced, "recordings": rest, "schemas": manifest.schemas}
        write_regions(out / "annotations.parquet", regions, 2, digests, {FOOTER_KEY: dumps(kept).encode()})

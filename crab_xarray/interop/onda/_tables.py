"""The Arrow layout: a table of signals and a table of annotations."""

from __future__ import annotations

import posixpath
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError
from crab_xarray.interop._common import Losses
from crab_xarray.interop.onda._model import Annotation, Manifest, Signal, dumps
from crab_xarray.model.columns import plain
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import put

_CUSTOM = "recording_custom"  # our own column, for what older versions call `custom`


def _tagged(name: str, kind: pa.DataType, tag: str) -> pa.Field:
    return pa.field(
        name, kind, False, {"ARROW:extension:name": f"JuliaLang.{tag}", "ARROW:extension:metadata": ""}
    )


_RECORDING, _ID = (_tagged(name, pa.binary(16), "UUID") for name in ("recording", "id"))
_SPAN = _tagged(
    "span",
    pa.struct([_tagged(end, pa.duration("ns"), "Dates.Period") for end in ("start", "stop")]),
    "TimeSpan",
)
_SIGNAL_COLUMNS = {
    "file_path": pa.string(),
    "file_format": pa.string(),
    "sensor_type": pa.string(),
    "sensor_label": pa.string(),
    "channels": pa.list_(pa.string()),
    "sample_unit": pa.string(),
    "sample_resolution_in_unit": pa.float64(),
    "sample_offset_in_unit": pa.float64(),
    "sample_type": pa.string(),
    "sample_rate": pa.float64(),
}


def _uuids(table: pa.Table, name: str) -> list[str]:
    """Julia stores a UUID as a little-endian integer; Arrow's own UUID type is in the usual order."""
    order = 1 if getattr(table[name].type, "extension_name", "") == "arrow.uuid" else -1
    values = plain(table[name]).to_pylist()
    return [
        str(uuid.UUID(value) if isinstance(value, str) else uuid.UUID(bytes=value[::order]))
        for value in values
    ]


def _spans(table: pa.Table) -> list[tuple[int, int]]:
    ends = [pc.struct_field(plain(table["span"]), end) for end in ("start", "stop")]
    return list(zip(*(end.cast(pa.duration("ns")).cast(pa.int64()).to_pylist() for end in ends), strict=True))


def _others(table: pa.Table, known: Sequence[str], manifest: Manifest, kind: str) -> list[dict[str, Any]]:
    rest = table.drop_columns([name for name in table.column_names if name in known])
    earlier = [pa.ipc.read_schema(pa.py_buffer(manifest.schemas[kind]))] if kind in manifest.schemas else []
    schema = pa.unify_schemas([*earlier, rest.schema.remove_metadata()], promote_options="permissive")
    manifest.schemas[kind] = schema.serialize().to_pybytes()
    return rest.to_pylist() if rest.num_columns else [{} for _ in range(len(table))]


def read(place: Location, folder: str, manifest: Manifest) -> None:
    """Add a table of either kind; ``folder`` is its place within the dataset."""
    table = pa.ipc.open_file(pa.py_buffer(place.read())).read_all()
    table.validate(full=True)
    required = ["recording", "span", "file_path" if "sample_type" in table.column_names else "id"]
    if missing := [name for name in required if name not in table.column_names or table[name].null_count]:
        raise InvalidError(f"column {missing[0]} is missing or holds nulls")
    recordings, spans = _uuids(table, "recording"), _spans(table)
    if "id" in required:
        values = _others(table, required, manifest, "annotations")
        for recording, (start, stop), value, name in zip(
            recordings, spans, values, _uuids(table, "id"), strict=True
        ):
            if not 0 <= start <= stop:
                raise InvalidError(f"annotation {name} has a span {start, stop} that does not run forward")
            manifest.annotations.append(Annotation(recording, start, max(stop, start + 1), value, name))
        return
    known = [
        *required,
        *_SIGNAL_COLUMNS,
        _CUSTOM,
        *(["kind"] if "sensor_type" not in table.column_names else []),
    ]
    rows = table.select([name for name in table.column_names if name in known[2:]]).to_pylist()
    for recording, span, row, extra in zip(
        recordings, spans, rows, _others(table, known, manifest, "signals"), strict=True
    ):
        if row.get(_CUSTOM) is not None:
            manifest.recordings[recording] = {"custom": row[_CUSTOM]}
        path = row["file_path"] if "://" in row["file_path"] else posixpath.join(folder, row["file_path"])
        extra |= {} if row["file_format"] in ("lpcm", "lpcm.zst") else {"file_format": row["file_format"]}
        signal = Signal(
            recording,
            row.get("sensor_label") or row["kind"],
            row.get("sensor_type") or row["kind"],
            row["channels"],
            row["sample_unit"],
            float(row["sample_resolution_in_unit"]),
            float(row["sample_offset_in_unit"]),
            row["sample_type"],
            float(row["sample_rate"]),
            *span,
            compressed=row["file_format"] == "lpcm.zst",
            path=path,
            extra=extra,
        )
        manifest.signals.append(signal.check())


def _write(
    place: Location,
    label: str,
    required: Mapping[pa.Field, list[Any]],
    extras: list[dict[str, Any]],
    kept: bytes | None,
    losses: Losses,
) -> None:
    columns = [(column, pa.array(values, column.type)) for column, values in required.items()]
    known = pa.ipc.read_schema(pa.py_buffer(kept)) if kept else pa.schema([])
    for name in dict.fromkeys(name for extra in extras for name in extra):
        values = [extra.get(name) for extra in extras]
        title = f"field_{name}" if any(column.name == name for column in required) else name
        for kind in [*([known.field(name).type] if name in known.names else []), None, pa.string()]:
            try:
                array = pa.array(values, kind)
                break
            except (pa.ArrowException, OverflowError, TypeError):
                if kind is None:
                    losses.add(f"column {name} has values of several types, which became text")
                    values = [
                        value if value is None or isinstance(value, str) else dumps(value) for value in values
                    ]
        same = name in known.names and known.field(name).type == array.type and not array.null_count
        columns.append((known.field(name).with_name(title) if same else pa.field(title, array.type), array))
    schema = pa.schema([column for column, _ in columns], {"legolas_schema_qualified": label})
    with pa.ipc.new_file(sink := pa.BufferOutputStream(), schema) as writer:
        writer.write_table(pa.table([array for _, array in columns], schema=schema))
    put(place, sink.getvalue())


def _common(items: Sequence[Signal | Annotation]) -> dict[pa.Field, list[Any]]:
    return {
        _RECORDING: [uuid.UUID(item.recording).bytes[::-1] for item in items],
        _SPAN: [{"start": item.start, "stop": item.stop} for item in items],
    }


def write(folder: Location, stem: str, manifest: Manifest, losses: Losses) -> None:
    signals, annotations = manifest.signals, manifest.annotations
    rows = [
        (s.path, s.extra.get("file_format", "lpcm.zst" if s.compressed else "lpcm"), s.sensor_type, s.label, s.channels,
         s.unit, s.resolution, s.offset, s.sample_type, s.rate)
        for s in signals
    ]  # fmt: skip
    columns = {
        pa.field(name, kind, False): [row[i] for row in rows]
        for i, (name, kind) in enumerate(_SIGNAL_COLUMNS.items())
    }
    customs = {
        name: kept["custom"] for name, kept in manifest.recordings.items() if kept.get("custom") is not None
    }
    if set(customs) - {signal.recording for signal in signals}:
        losses.add("the Arrow layout has no place for the custom value of a recording without signals")
    extras = [
        {n: v for n, v in s.extra.items() if n != "file_format"}
        | ({_CUSTOM: customs[s.recording]} if s.recording in customs else {})
        for s in signals
    ]
    place = folder / f"{stem}.onda.signal.arrow"
    _write(
        place,
        "onda.signal@2>onda.samples-info@2",
        _common(signals) | columns,
        extras,
        manifest.schemas.get("signals"),
        losses,
    )

    # An id that had to be made is the same on every export.
    ids = [
        uuid.UUID(a.id) if a.id else uuid.uuid5(uuid.UUID(a.recording), f"{n} {dumps(a)}")
        for n, a in enumerate(annotations)
    ]
    required = _common(annotations) | {_ID: [name.bytes[::-1] for name in ids]}
    place = folder / f"{stem}.onda.annotation.arrow"
    _write(
        place,
        "onda.annotation@1",
        required,
        [a.values for a in annotations],
        manifest.schemas.get("annotations"),
        losses,
    )

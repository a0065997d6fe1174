"""The MessagePack layouts: reading v0.1 to v0.4, and writing v0.1."""

from __future__ import annotations

import os
import re
import uuid
from typing import Any

import pyarrow as pa

from crab_xarray.errors import InvalidError, quoted, require
from crab_xarray.interop._common import Losses
from crab_xarray.interop.onda._model import Annotation, Manifest, Signal
from crab_xarray.model.limits import option
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import put

NAME = "recordings.msgpack.zst"
_MOST_MANIFEST_BYTES = 2**30


def decompress(place: Location, most: float) -> bytearray:
    """Read Zstandard frames, which need not state their size, up to a limit."""
    out = bytearray()
    with pa.CompressedInputStream(pa.PythonFile(Blob(place.file()).open(2**20), "r"), "zstd") as stream:
        while piece := stream.read(2**22):
            out += piece
            if len(out) > most:
                raise InvalidError(f"it expands to over {most:,.0f} bytes, far more than it should")
    return out


def _signal(recording: str, name: str, signal: dict[str, Any], duration: int | None) -> Signal:
    extension = signal["file_extension"]
    return Signal(
        recording,
        name,
        name,
        list(signal["channel_names"]),
        signal["sample_unit"],
        float(signal["sample_resolution_in_unit"]),
        float(signal.get("sample_offset_in_unit", 0)),
        signal["sample_type"],
        float(signal["sample_rate"]),
        int(signal.get("start_nanosecond", 0)),
        int(signal["stop_nanosecond"] if duration is None else duration),
        extension.endswith("zst"),
        f"samples/{recording}/{name}.{extension}",
        signal.get("file_format_settings", signal.get("file_options")),
        {} if extension in ("raw", "zst", "lpcm", "lpcm.zst") else {"file_format": extension},
    ).check()


def read(place: Location) -> Manifest:
    msgpack = require("msgpack", "onda")
    packed = decompress(place, min(_MOST_MANIFEST_BYTES, option("max_read_bytes")))
    header, recordings = msgpack.unpackb(packed, strict_map_key=False)
    if not (version := re.fullmatch(r"v?0\.([1-4])(\.\d+)?", str(header["onda_format_version"]))):
        raise InvalidError(
            f"onda_format_version {quoted(header['onda_format_version'])} is not one of v0.1 to v0.4"
        )
    inclusive, manifest = int(version[1]) <= 2, Manifest()
    for key, recording in recordings.items():
        name, duration = str(uuid.UUID(key)), recording["duration_in_nanoseconds"] if inclusive else None
        custom = recording.get("custom")
        manifest.recordings[name] = {
            "duration": duration,
            "custom": None if custom is None else msgpack.packb(custom),
        }
        manifest.signals += [
            _signal(key, label, signal, duration) for label, signal in recording["signals"].items()
        ]
        spans = [tuple(sorted(annotation.items())) for annotation in recording["annotations"]]
        # From v0.2 on, annotations are a set.
        for values in map(dict, spans if version[1] == "1" else dict.fromkeys(spans)):
            start, stop = int(values.pop("start_nanosecond")), int(values.pop("stop_nanosecond"))
            if not 0 <= start <= stop:
                raise InvalidError(
                    f"recording {name} has an annotation whose span {start, stop} does not run forward"
                )
            manifest.annotations.append(Annotation(name, start, max(stop + inclusive, start + 1), values))
    return manifest


def _pair(annotation: Annotation, losses: Losses) -> list[tuple[str, str]]:
    values = {name: value for name, value in annotation.values.items() if value is not None}
    if annotation.id is not None:
        losses.add("v0.1 has no annotation ids")
    if not all(isinstance(value, str) for value in values.values()):
        losses.add("v0.1 holds annotation values as text")
    pairs = [(values.pop("key"), values.pop("value"))] if {"key", "value"} <= set(values) else []
    return [(str(key), str(value)) for key, value in [*pairs, *values.items()]] or [("region", "")]


def write(folder: Location, manifest: Manifest, losses: Losses) -> None:
    msgpack = require("msgpack", "onda")
    recordings: dict[str, Any] = {}

    def recording(name: str, duration: int) -> dict[str, Any]:
        kept = manifest.recordings.get(name, {})
        custom = None if kept.get("custom") is None else msgpack.unpackb(kept["custom"], strict_map_key=False)
        blank: dict[str, Any] = {
            "duration_in_nanoseconds": duration,
            "signals": {},
            "annotations": [],
            "custom": custom,
        }
        return recordings.setdefault(name, blank)

    for signal in manifest.signals:
        found = recording(signal.recording, signal.stop)
        if abs(found["duration_in_nanoseconds"] - signal.stop) > 1 or signal.label in found["signals"]:
            raise InvalidError(
                f"recording {signal.recording}: in v0.1 the signals of a recording must have one duration and "
                'different names; use version="arrow"'
            )
        if signal.extra or signal.sensor_type != signal.label:
            losses.add("v0.1 has no place for sensor types or for a signal's further columns")
        found["signals"][signal.label] = {
            "channel_names": signal.channels,
            "sample_unit": signal.unit,
            "sample_resolution_in_unit": signal.resolution,
            "sample_type": signal.sample_type,
            "sample_rate": int(signal.rate),
            "file_extension": "zst" if signal.compressed else "raw",
            "file_format_settings": signal.settings if signal.compressed else None,
        }
    for name, kept in manifest.recordings.items():
        recording(name, kept.get("duration") or 0)
    for annotation in manifest.annotations:
        span = {"start_nanosecond": annotation.start, "stop_nanosecond": annotation.stop - 1}
        pairs = [{"key": key, "value": value, **span} for key, value in _pair(annotation, losses)]
        recording(annotation.recording, 0)["annotations"] += pairs
    if folder.store is None:
        os.makedirs((folder / "samples").path, exist_ok=True)
    header = {"onda_format_version": "v0.1.0", "ordered_keys": False}
    put(folder / NAME, pa.compress(msgpack.packb([header, recordings]), "zstd", asbytes=True))

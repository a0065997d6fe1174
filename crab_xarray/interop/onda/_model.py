"""An Onda dataset of any version, in one form. Every stop here is exclusive."""

from __future__ import annotations

import base64
import datetime
import json
import math
import re
import uuid
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from typing import Any

import pandas as pd

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.limits import load_json

INTEGER_TYPES = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
SAMPLE_TYPES = (*INTEGER_TYPES, "float32", "float64")
FOOTER_KEY = b"x_onda"
RECORDS_FIELD = "onda_annotations"


@dataclass
class Signal:
    """One signal of a recording, as either layout describes it."""

    recording: str
    label: str
    sensor_type: str
    channels: list[str]
    unit: str
    resolution: float
    offset: float
    sample_type: str
    rate: float
    start: int
    stop: int
    compressed: bool
    path: str = ""
    settings: Any = None
    extra: dict[str, Any] = field(default_factory=dict)

    def check(self) -> Signal:
        self.recording = str(uuid.UUID(self.recording))
        texts = [self.label, self.sensor_type, self.unit, self.path, *self.channels]
        rules = {
            f"sample_type {quoted(self.sample_type)} is not one of {', '.join(SAMPLE_TYPES)}": self.sample_type
            in SAMPLE_TYPES,
            "sample_rate must be positive": 0 < self.rate < math.inf,
            "its resolution and offset must be finite": math.isfinite(self.resolution + self.offset),
            "its span must run forward from 0 or later": 0 <= self.start <= self.stop < 2**63,
            "it must have channels, and its names must be text": self.channels
            and all(isinstance(t, str) for t in texts),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InvalidError(f"signal {quoted(self.label)} of recording {self.recording}: {rule}")
        return self

    @property
    def _per_nanosecond(self) -> Fraction:
        return Fraction(repr(float(self.rate))) / 10**9

    @property
    def count(self) -> int:
        return math.floor((self.stop - self.start) * self._per_nanosecond)

    def samples(self, start: int, stop: int, count: int) -> tuple[int, int] | None:
        """Give the samples that a span touches, in exact arithmetic."""
        if start >= self.stop or stop <= self.start:
            return None
        rate = self._per_nanosecond
        lower, upper = (
            max(math.floor((start - self.start) * rate), 0),
            min(math.floor((stop - 1 - self.start) * rate) + 1, count),
        )
        return (lower, upper) if lower < upper else None

    def time(self, sample: int) -> int:
        return self.start + math.ceil(sample / self._per_nanosecond)


@dataclass
class Annotation:
    """One annotated span of a recording."""

    recording: str
    start: int
    stop: int
    values: dict[str, Any]
    id: str | None = None


@dataclass
class Manifest:
    """All that a dataset's tables say, without its samples."""

    signals: list[Signal] = field(default_factory=list)
    annotations: list[Annotation] = field(default_factory=list)
    # For each recording, "duration" and "custom" (as MessagePack) where the version has them.
    recordings: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The serialised Arrow schemas of the columns beyond the required ones, by table.
    schemas: dict[str, bytes] = field(default_factory=dict)


def dumps(value: Any) -> str:
    """Give JSON from which Arrow can rebuild the same values."""

    def spell(item: Any) -> Any:
        if isinstance(item, bytes | uuid.UUID):
            return {"$bytes": base64.b64encode(item if isinstance(item, bytes) else item.bytes).decode()}
        for kind, tag in ((datetime.datetime, "$time"), (datetime.date, "$date")):
            if isinstance(item, kind):
                return {tag: item.isoformat()}
        if isinstance(item, datetime.timedelta):
            return {"$nanoseconds": pd.Timedelta(item).value}
        return asdict(item) if isinstance(item, Signal | Annotation | Manifest) else str(item)

    return json.dumps(value, default=spell)


def loads(text: str | bytes) -> Any:
    readers = {
        "$bytes": base64.b64decode,
        "$time": pd.Timestamp,
        "$date": datetime.date.fromisoformat,
        "$nanoseconds": pd.Timedelta,
    }

    def revive(item: dict[str, Any]) -> Any:
        tag = next(iter(item), None)
        return readers[tag](item[tag]) if len(item) == 1 and tag in readers else item

    return load_json(text, "what was kept from Onda", object_hook=revive)


def check_name(name: str, what: str, channel: bool = False, old: bool = False) -> str:
    """Refuse a name that Onda forbids, with the rule."""
    rule = "use lower-case letters, digits and underscores, with no underscore at either end"
    marks = ("-." if old else "-+()/.") if channel else ""
    depths = [name[: i + 1].count("(") - name[: i + 1].count(")") for i in range(len(name))]
    if not re.fullmatch(rf"(?!_)[{re.escape(marks)}a-z0-9_]+(?<!_)", name) or min(depths) < 0 or depths[-1]:
        more = (
            f"; a channel may also use {' '.join(marks)}" + ("" if old else ", with balanced parentheses")
            if marks
            else ""
        )
        raise InvalidError(f"Onda forbids the {what} {quoted(name)}: {rule}{more}")
    return name

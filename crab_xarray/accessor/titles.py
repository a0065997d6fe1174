"""Saying in words what a picture shows."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from crab_xarray.errors import printable
from crab_xarray.model import udt as udts


def elided(text: str, most: int) -> str:
    """Cut out the middle, since names differ at either end."""
    return text if len(text) <= most else f"{text[: most // 2]}\u2026{text[1 - (most - most // 2) :]}"


def _moment(value: Any) -> str:
    when = pd.Timestamp(value).round("ms")
    share = f".{when.microsecond:06}".rstrip(".0")
    return f"{when.day} {when.month_name()} {when.year}, {when:%H:%M:%S}{share} UTC"


def _instrument(text: str) -> str:
    """Spell ``vendor/device/serial``. The maker goes first when there is too much."""
    *names, serial = ("" if part == "unknown" else part for part in text.split("/", 2))
    words = [name.replace("_", " ") for name in names if name]
    words = words[-1:] if len(" ".join([*words, serial])) > 44 else words
    named = " ".join(words)
    return f"{named[:1].upper()}{named[1:]} {serial}".strip()


def _scalar(dataset: xr.Dataset, name: str) -> str:
    variable = dataset.variables.get(name)
    return "" if variable is None or variable.ndim else str(variable.values)


def title_of(dataset: xr.Dataset, noun: str) -> str:
    """Give the instrument and element on one line, and the time and place in the entry on the next."""
    udt = _scalar(dataset, "entry")
    sample = udts.sample_text(udt)
    element = udt[len(sample) + 2 :] if sample else udt
    what = [_instrument(udts.instrument(udt) or _scalar(dataset, "instrument"))]
    what.append(f"{noun} {element}" if element.isdecimal() else elided(element, 36))
    times, places = [], []
    for name, coordinate in dataset.coords.items():
        if "domain_type" not in coordinate.attrs:
            continue
        if coordinate.dtype.kind == "M":
            first = coordinate.variable[(0,) * coordinate.ndim].values[()]
            times.append(f"from {_moment(first.astype('M8[s]'))}" if coordinate.ndim else _moment(first))
        elif not coordinate.ndim:
            value = format(coordinate.values[()], "g" if coordinate.dtype.kind in "iuf" else "")
            unit = coordinate.attrs.get("units", "")
            timed = unit and coordinate.attrs["domain_type"].startswith("temporal")
            places.append(f"{'at' if timed else name} {value} {unit}".strip())
    collected = dataset.variables.get("collected")
    if not times and collected is not None and not collected.ndim and collected.dtype.kind == "M":
        times = [_moment(collected.values[()])] if collected.notnull() else []
    lines = (printable(", ".join(filter(None, parts)), 100) for parts in (what, times + places))
    return "\n".join(filter(None, lines))

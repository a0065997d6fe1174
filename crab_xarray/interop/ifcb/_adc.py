"""The .adc table and the .hdr file."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import csv

from crab_xarray.errors import InvalidError
from crab_xarray.interop import base
from crab_xarray.model.ifcb_ids import NEW_COLUMNS, OLD_COLUMNS

GEOMETRY = ("roi_x", "roi_y", "roi_width", "roi_height", "start_byte")
_MAX_COLUMNS = 64
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[\d.,]*(e[-+]?\d+)?\s*", re.IGNORECASE)
_PLAIN = {
    "read_options": csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
    "parse_options": csv.ParseOptions(quote_char=False),
    "convert_options": csv.ConvertOptions(
        column_types={f"f{i}": pa.float64() for i in range(_MAX_COLUMNS)}, null_values=[""]
    ),
}


@dataclass(frozen=True)
class Adc:
    """The columns as floats, where ROI number ``n`` is at ``n - 1``. ``cut`` says the last line is not whole."""

    columns: dict[str, np.ndarray]
    cut: bool = False

    def __len__(self) -> int:
        return len(self.columns["start_byte"])

    @property
    def has_image(self) -> np.ndarray:
        return (self.columns["roi_width"] > 0) & (self.columns["roi_height"] > 0)


def plain_columns(data: bytes, needed: int) -> list[np.ndarray] | None:
    """Read a table that is as the instrument writes it; None for any other."""
    if data.endswith(b"\n"):
        with suppress(pa.ArrowException):
            table = csv.read_csv(pa.py_buffer(data), **_PLAIN)
            full = not any(column.null_count for column in table.columns[:needed])
            if full and needed <= table.num_columns <= _MAX_COLUMNS:
                return [column.to_numpy() for column in table.columns]
    return None


def any_columns(file: base.SourceFile, needed: int, decimal: str | None) -> tuple[list[np.ndarray], bool]:
    """Read a table that is cut short or has been through a spreadsheet, and tell whether it is cut."""
    above, rows = base.read_rows(
        file, lambda cells: len(cells) >= needed and all(map(_NUMBER.fullmatch, cells[:needed])), ",;\t|"
    )
    # To take a damaged line for a title would shift every ROI number.
    if (above and not rows) or any(sum(map(bool, map(_NUMBER.fullmatch, cells))) > 3 for cells in above):
        raise InvalidError(f"{file.label}: its first line does not have {needed} numbers")
    if not rows:
        return [np.empty(0)] * needed, False
    if (width := len(rows[0][1])) > _MAX_COLUMNS:
        raise InvalidError(f"{file.label}: line {rows[0][0]} has {width:,} cells, which is too many")
    line, last = rows[-1]
    if cut := len(last) < width:
        rows[-1:] = [(line, last[:-1])] if len(last) > needed else []
    names = [str(number + 1) for number in range(width)]
    table = base.Table(file.label, names, rows, decimal)
    return [table.numbers(name) for name in names], cut


def read_adc(file: base.SourceFile, old_style: bool, decimal: str | None = None) -> Adc:
    names = OLD_COLUMNS if old_style else NEW_COLUMNS
    needed, cut = names.index("start_byte") + 1, False
    if (values := plain_columns(file.read(), needed)) is None:
        values, cut = any_columns(file, needed, decimal)
    while len(values) > needed and np.isnan(values[-1]).all():
        values.pop()
    more = (f"adc_column_{number}" for number in range(len(names), len(values)))
    columns = dict(zip((*names, *more), values, strict=False))
    for name in GEOMETRY:
        column = columns[name]
        sound = (np.abs(column) < (2**48 if name == "start_byte" else 2**20)) & (column == np.floor(column))
        if len(bad := np.flatnonzero(~sound | ((column < 0) & (name in GEOMETRY[2:4])))):
            raise InvalidError(f"{file.label}: ROI {bad[0] + 1}: {name} cannot be {column[bad[0]]:g}")
    return Adc(columns, cut)


def read_header(file: base.SourceFile | None) -> dict[str, str]:
    """Give the settings by their keys in lower case. An old-style header has none."""
    lines = base.read_text(file).split("\n") if file else []
    pairs = (line.partition(":") for line in lines)
    return {key.strip(' \t"').lower(): value.strip(' \t",;') for key, _, value in pairs if value}


def header_number(header: dict[str, str], key: str) -> float:
    try:
        value = float(header.get(key, "").replace(",", "."))
    except ValueError:
        return np.nan
    return value if np.isfinite(value) else np.nan

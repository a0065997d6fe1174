"""From bytes to rows of cells, and from a table to safe text."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop.base._files import SourceFile
from crab_xarray.interop.base._losses import Losses

Row = tuple[int, list[str]]
FORMULA = r"'*[=+\-@\t\r]"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GUARDED = re.compile("'" + FORMULA)
_RUNS = re.compile(rf"(?![-+]\d+(\.\d+)?$){FORMULA}")
_BREAKS = re.compile("[\t\r\n\v\f\x1c-\x1e\x85\u2028\u2029]+")


def read_text(file: SourceFile, encoding: str | None = None, limit: int | None = None) -> str:
    """Read a text file, with every kind of line end as a line feed.

    A byte order mark decides the encoding. Without one it is UTF-16 if the zero bytes show that, else
    UTF-8 if that fits, and else Windows-1252, which includes Latin-1.

    Parameters
    ----------
    file : SourceFile
    encoding : str, optional
        The encoding of a file that has no mark.
    limit : int, optional
        Read only this many bytes, to recognise a file. Nothing is then refused.

    Returns
    -------
    str
    """
    data = file.read(limit)
    if limit is None and data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InvalidError(f"{file.label}: is a workbook or an archive; save it as text or CSV")
    chosen = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if chosen is None and max(even, odd) > len(data[:400]) / 4:
        chosen = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(chosen or "utf-8", "strict" if limit is None else "replace")
    except LookupError:
        raise InvalidError(f"{quoted(encoding)} is not an encoding") from None
    except UnicodeError as error:
        if chosen:
            raise InvalidError(f"{file.label}: is not {chosen} text: {error}") from None
        # Windows-1252 leaves five bytes undefined, which Latin-1 has.
        text = data.decode("cp1252", "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if limit is None and "\0" in text:
        raise InvalidError(f"{file.label}: holds zero bytes, so it is not a text file")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _cells(line: str, separator: str) -> list[str]:
    """Split one line. Quotes count only around a whole cell, so that a stray one shifts nothing."""
    if '"' not in line:
        return line.split(separator)
    found = re.findall(rf'(?: *+"((?:[^"]|"")*+)" *|([^{separator}]*))[{separator}]', line + separator)
    return [bare or inner.replace('""', '"') for inner, bare in found]


def _records(text: str, separator: str, multiline: bool) -> Iterable[Row]:
    if separator == " ":
        return ((number, line.split()) for number, line in enumerate(text.split("\n"), 1))
    if multiline and '"' in text:
        reader = csv.reader(io.StringIO(text), delimiter=separator, strict=True)
        try:
            return [(reader.line_num, cells) for cells in reader]
        except csv.Error:
            pass  # the quotes are not a spreadsheet's
    return ((number, _cells(line, separator)) for number, line in enumerate(text.split("\n"), 1))


def split_rows(text: str, separator: str, multiline: bool = False) -> Iterator[Row]:
    """Split text into rows, leaving out empty ones and the apostrophe before a formula.

    Parameters
    ----------
    text : str
        From `read_text`.
    separator : str
        One character. A space stands for any run of white space.
    multiline : bool, default False
        Whether a quoted cell can hold a line end.

    Yields
    ------
    line : int
        Counted from 1.
    cells : list of str
    """
    guarded = _GUARDED.search(text) is not None
    for line, cells in _records(text, separator, multiline):
        if any(map(str.strip, cells)):
            yield line, [cell[1:] if _GUARDED.match(cell) else cell for cell in cells] if guarded else cells


def _spell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if _RUNS.match(value) else value
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="0")
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    return str(value) if isinstance(value, int | np.number) else _spell(str(value))


def format_rows(
    rows: pd.DataFrame | Iterable[Sequence[Any]],
    separator: str = "\t",
    multiline: bool = False,
    losses: Losses | None = None,
) -> str:
    """Spell rows so that no cell shifts, and no spreadsheet runs one as a formula.

    Floats keep every digit and have no exponent, and a missing value is an empty cell.

    Parameters
    ----------
    rows : pandas.DataFrame or iterable of sequences
        A frame's column names make the first row.
    separator : str, default tab
    multiline : bool, default False
        Whether the format has quoting for tabs and line ends. If not, they become spaces.
    losses : Losses, optional
        Counts the cells that were changed so.

    Returns
    -------
    str
    """
    if isinstance(rows, pd.DataFrame):
        rows = [list(rows.columns), *rows.astype(object).itertuples(index=False, name=None)]
    needs_quotes = re.compile(rf'[{separator}"\r\n]' if multiline else rf'^ *"|[{separator}]')

    def cell(value: Any) -> str:
        if isinstance(value, str) and not multiline and _BREAKS.search(value):
            if losses is not None:
                losses.count("texts have a space in place of a tab or line end", 1, quoted(value))
            value = _BREAKS.sub(" ", value)
        text = _spell(value).replace("\0", "")
        return '"' + text.replace('"', '""') + '"' if needs_quotes.search(text) else text

    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)

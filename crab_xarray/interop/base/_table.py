"""A text table as people save it from a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.errors import InvalidError, LimitError, quoted
from crab_xarray.interop.base import _values
from crab_xarray.interop.base._files import SourceFile
from crab_xarray.interop.base._text import Row, read_text, split_rows
from crab_xarray.model.columns import flags
from crab_xarray.model.domain import unique_names

_TITLE_ROWS = 30
_HEAD = 2**18
_MAX_COLUMNS = 20_000
Start = Sequence[str] | Callable[[list[str]], bool]


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "", name).casefold()


class Table:
    """Cells as text, which become numbers and times on request. Make one with `read_table`.

    Columns are named in any letter case, and spaces and underscores in a name do not count.

    Parameters
    ----------
    label : str
        The file's name in messages.
    names : list of str
    rows : list of (int, list of str)
        As `split_rows` gives them. Short rows are filled up.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        These two decide what the cells leave open.

    Attributes
    ----------
    names : list of str
        The columns as the file spells them, trimmed and made unique.
    lines : numpy.ndarray
        The line of each row.
    above : list of list of str
        The rows above the table.
    """

    def __init__(
        self,
        label: str,
        names: Sequence[str],
        rows: Sequence[Row],
        decimal: str | None = None,
        dayfirst: bool | None = None,
    ) -> None:
        self.label, self._decimal, self._dayfirst = label, decimal, dayfirst
        self.lines = np.array([line for line, _ in rows], np.int64)
        self.above: list[list[str]] = []
        widths = [len(cells) for _, cells in rows]
        width = max([len(names), *widths])
        if width > _MAX_COLUMNS or width * len(rows) > 10**7 + 20 * sum(widths):
            raise LimitError(f"{label}: a row has {width:,} cells, which is too many")
        columns = {}
        cells = zip_longest(*(cells for _, cells in rows), fillvalue="")
        for number, (name, column) in enumerate(zip_longest(names, cells)):
            text = pa.array(column or [""] * len(rows), pa.string())
            text = pc.if_else(pc.equal(pc.utf8_trim_whitespace(text), ""), None, text)
            if name is None and text.null_count < len(text):
                row = int(np.argmax(flags(text.is_valid())))
                raise self.fault(
                    row, f"it has more cells than the header's {len(names)}; is a separator in a text?"
                )
            if (name or "").strip() or text.null_count < len(text):
                columns[number] = name.strip() or f"column_{number + 1}", text
        self.names = unique_names(name for name, _ in columns.values())
        self._columns = dict(zip(self.names, (text for _, text in columns.values()), strict=True))
        self._keys = {_key(name): name for name in reversed(self.names)}

    def __len__(self) -> int:
        return len(self.lines)

    def fault(self, row: int, cause: str) -> InvalidError:
        """Make an error that names the file and a row's line.

        Parameters
        ----------
        row : int
        cause : str

        Returns
        -------
        CrabError
        """
        return InvalidError(f"{self.label}: line {self.lines[row]}: {cause}")

    def _fault_in(self, name: str, row: int, cause: str) -> InvalidError:
        return self.fault(row, f"in column {quoted(name)}, {cause}")

    def find(self, *names: str) -> str | None:
        """Give the file's spelling of the first of these columns that it has.

        Parameters
        ----------
        *names : str

        Returns
        -------
        str or None
        """
        found = (name if name in self._columns else self._keys.get(_key(name)) for name in names)
        return next(filter(None, found), None)

    def _cells(self, name: str | None) -> pa.Array:
        found = name and self.find(name)
        return self._columns[found] if found else pa.nulls(len(self), pa.string())

    def text(self, name: str | None) -> pd.Series:
        """Give a column verbatim. A blank cell is missing, and so are all of an absent column.

        Parameters
        ----------
        name : str or None

        Returns
        -------
        pandas.Series
        """
        return self._cells(name).to_pandas()

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that most of the table's numbers show."""
        cells = pa.concat_arrays([column[:2000] for column in self._columns.values()])
        counts = _values.count_marks(_values.tidy_numbers(cells))
        return None if counts["."] == counts[","] else max(counts, key=lambda mark: counts[mark])

    def numbers(self, name: str | None, required: bool = False) -> np.ndarray:
        """Read a column of numbers, with either decimal mark. Other text is an error.

        Parameters
        ----------
        name : str or None
        required : bool, default False
            Refuse a missing or infinite value.

        Returns
        -------
        numpy.ndarray
            Floats, with NaN for a blank, ``NA`` and the like.
        """
        cells, fault = _values.tidy_numbers(self._cells(name)), partial(self._fault_in, str(name))
        if self._decimal:
            values = _values.read_as(cells, self._decimal, fault)
        else:
            values = _values.to_numbers(cells, lambda: self._mark, fault)
        if required and len(rows := np.flatnonzero(~np.isfinite(values))):
            raise fault(rows[0], "a number is missing")
        return values

    def times(self, date: str | None, time: str | None = None) -> np.ndarray:
        """Read a column of dates in any usual spelling, with their times.

        Parameters
        ----------
        date : str or None
        time : str, optional
            A column of times of day. Bare digits are ``HHMMSS``, less leading zeros; but ``HHMM`` if no
            cell has more than four.

        Returns
        -------
        numpy.ndarray
            ``datetime64[us]`` in UTC, with NaT where there is no date.
        """
        dates = _values.to_dates(self.text(date), self._dayfirst, partial(self._fault_in, str(date)))
        clock = _values.to_clock(self.text(time), partial(self._fault_in, str(time)))
        return np.where(np.isnat(clock), dates, dates.astype("M8[D]") + clock)

    def _typed(self, name: str) -> Any:
        cells = _values.tidy_numbers(self._columns[name])
        present = cells.drop_null()
        if not len(present):
            return self.text(name)
        if pc.all(pc.is_in(present, pa.array(["true", "false"]))).as_py():
            return pd.array(pc.equal(cells, "true").to_pylist(), "boolean")
        # Codes with leading zeros, and those too long for a float, would lose digits.
        if pc.any(pc.match_substring_regex(present, r"^[-+]?(0\d|\d{16,}$)")).as_py():
            return self.text(name)
        if not self._decimal and _values.count_marks(present)[","] and self._mark == ".":
            return self.text(name)  # a list, such as 1,2
        try:
            values = self.numbers(name)
        except InvalidError:
            return self.text(name)
        whole = pc.all(pc.match_substring_regex(present, r"^[-+]?\d+$")).as_py()
        return pd.array(values, "Int64") if whole else values

    def frame(self, text: Collection[str] = (), skip: Collection[str | None] = ()) -> pd.DataFrame:
        """Give the table, with numbers or booleans in each column that holds nothing else.

        Parameters
        ----------
        text : collection of str
            Columns that stay text.
        skip : collection of str
            Columns to leave out.

        Returns
        -------
        pandas.DataFrame
        """
        as_text, skipped = ({self.find(name) for name in names if name} for names in (text, skip))
        columns = {
            n: self.text(n) if n in as_text else self._typed(n) for n in self.names if n not in skipped
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)))


def _find_start(text: str, start: Start, separators: str) -> tuple[str, int] | None:
    """Give the separator under which the table starts soonest, and the line on which it does."""
    wanted = set() if callable(start) else set(map(_key, start))
    fits = start if callable(start) else lambda cells: wanted <= set(map(_key, cells))
    found = []
    for separator in separators:
        for line, cells in islice(split_rows(text[:_HEAD], separator), _TITLE_ROWS):
            if fits(cells):
                found.append((line, separators.index(separator)))
                break
    return (separators[min(found)[1]], min(found)[0]) if found else None


def is_table(file: SourceFile, start: Start, separators: str = "\t,;|") -> bool:
    """Tell from its first bytes whether `read_table` or `read_rows` would find a table in a file.

    Parameters
    ----------
    file : SourceFile
    start : sequence of str, or callable
    separators : str
        As for `read_rows`.

    Returns
    -------
    bool
    """
    return _find_start(read_text(file, limit=_HEAD), start, separators) is not None


def read_rows(
    file: SourceFile,
    start: Start,
    separators: str = "\t,;|",
    multiline: bool = False,
    encoding: str | None = None,
) -> tuple[list[list[str]], list[Row]]:
    """Read a file's rows, whatever its encoding, separator and line ends.

    Parameters
    ----------
    file : SourceFile
    start : sequence of str, or callable
        Names that the header must have, or a test of the cells of the table's first row. It is looked for
        in the first 30 rows, and decides the separator.
    separators : str
        Those to try, the likeliest first. A space stands for any run of white space.
    multiline : bool, default False
        Whether a quoted cell can hold a line end.
    encoding : str, optional
        As for `read_text`.

    Returns
    -------
    above : list of list of str
        The rows before the start, such as a title. If a test finds no start, these are all the rows.
    rows : list of (int, list of str)
        The line and cells of each row from the start on, without empty rows.
    """
    text = read_text(file, encoding)
    if (found := _find_start(text, start, separators)) is None:
        if callable(start):
            return [cells for _, cells in split_rows(text, separators[0])], []
        cause = (
            f"no header has the columns {', '.join(map(quoted, start))}" if text.strip() else "it is empty"
        )
        raise InvalidError(f"{file.label}: {cause}")
    separator, first = found
    *title, body = text.split("\n", first - 1)
    rows = [(line + first - 1, cells) for line, cells in split_rows(body, separator, multiline)]
    # Text is verbatim, unless the whole file is padded.
    if rows and all(cell != cell.strip() for cell in rows[0][1][1:2]):
        rows = [(line, [cell.strip() for cell in cells]) for line, cells in rows]
    return [cells for _, cells in split_rows("\n".join(title), separator)], rows


def read_table(
    file: SourceFile,
    header: Start,
    separators: str = "\t,;|",
    multiline: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    skip: Callable[[list[str]], bool] | None = None,
    whole_rows: bool = False,
) -> Table:
    """Read a table that has a header. A title above it, empty rows and repeats of it are passed over.

    Parameters
    ----------
    file : SourceFile
    header : sequence of str, or callable
    separators : str
    multiline : bool, default False
    encoding : str, optional
        As for `read_rows`.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        These two decide what the cells leave open.
    skip : callable, optional
        Tells from its cells that a row holds no data, as with a row of types.
    whole_rows : bool, default False
        Refuse a file that was cut short: its last row is the shortest, and has no line end.

    Returns
    -------
    Table
    """
    above, rows = read_rows(file, header, separators, multiline, encoding)
    if not rows:
        raise InvalidError(f"{file.label}: no header was found")
    names = rows[0][1]
    body = [row for row in rows[1:] if row[1] != names and not (skip and skip(row[1]))]
    table = Table(file.label, names, body, decimal, dayfirst)
    table.above = above
    short = whole_rows and body and len(rows[-1][1]) < min(len(cells) for _, cells in rows[:-1])
    if short and not read_text(file, encoding).endswith("\n"):
        raise table.fault(len(table) - 1, "the file ends in the middle of this row")
    return table

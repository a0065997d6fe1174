"""What the commands share: options, tables, JSON and progress bars."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from crab_xarray.errors import printable

if TYPE_CHECKING:
    import pandas as pd

_WIDE = 100_000


def parse_value(text: str) -> Any:
    """Read a value as JSON if it is JSON, and else as text."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def pairs(items: tuple[str, ...]) -> list[tuple[str, str]]:
    found = [item.partition("=") for item in items]
    if not all(key and sign for key, sign, _ in found):
        raise click.BadParameter("expected KEY=VALUE")  # not echoed, since it may hold a secret
    return [(key, value) for key, _, value in found]


def _storage_options(context: Any, parameter: Any, items: tuple[str, ...]) -> dict[str, Any]:
    def value(text: str) -> Any:
        parsed = parse_value(text)
        return parsed if isinstance(parsed, bool | dict | list) else text  # a key of digits is still text

    return {key: value(text) for key, text in pairs(items)}


storage_option = click.option(
    "-o",
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_storage_options,
    help="An fsspec option, such as anon=true or endpoint_url=URL. Repeat for more.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the target if it exists.")


def _cell(value: Any) -> Any:
    """Give a table cell as a JSON value; integers keep every digit."""
    import pandas as pd

    if isinstance(value, dict):
        return {key: _cell(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_cell(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        return (value.tz_convert(None) if value.tz else value).isoformat() + "Z"
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and abs(value) == float("inf"):
        return str(value)
    return (
        value
        if isinstance(value, str | int | float)
        else value.hex()
        if isinstance(value, bytes)
        else str(value)
    )


def records(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for row in frame.astype(object).itertuples(index=False, name=None):
        yield dict(zip(frame.columns, map(_cell, row), strict=True))


def print_json(rows: Iterator[dict[str, Any]]) -> None:
    sys.stdout.write("[")
    for number, row in enumerate(rows):
        sys.stdout.write(("," if number else "") + "\n " + json.dumps(row))
    sys.stdout.write("\n]\n")


def words(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return (
        "" if value is None else ",".join(map(words, value)) if isinstance(value, list) else printable(value)
    )


def print_table(rows: list[dict[str, Any]], total: int, noun: str) -> None:
    """Print rows under a heading for each entry, since a UDT is too long for a column."""
    from itertools import groupby

    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() else _WIDE, highlight=False)
    for udt, group in groupby(rows, lambda row: row.get("udt")):
        some = list(group)
        names = [name for name in some[0] if name != "udt" and any(words(row[name]) for row in some)]
        table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2))
        for name in names:
            table.add_column(Text(printable(name)), overflow="fold")
        for row in some:
            table.add_row(*(Text(words(row[name])) for name in names))  # Text is never read as markup
        console.print(Text(printable(udt or "(no entry)"), "bold"), soft_wrap=True)
        console.print(table)
    more = f"; the first {len(rows):,} are shown (see --limit)" if len(rows) < total else ""
    click.echo(f"{total:,} {noun}{'' if total == 1 else 's'}{more}")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show progress on a terminal, and nothing elsewhere."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)

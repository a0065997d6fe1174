"""The commands that read a deposit: info, regions, history and verify."""

from __future__ import annotations

import datetime
import json
import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

import crab_xarray as cx
from crab_xarray.cli import output

if TYPE_CHECKING:
    from crab_xarray.deposit.core import Deposit


def _where(context: Any, parameter: Any, items: tuple[str, ...]) -> dict[str, Any]:
    from crab_xarray.annotations.queries import Typed

    terms: dict[str, Any] = {}
    for name, text in output.pairs(items):
        low, dots, high = text.partition("..")
        with suppress(ValueError, TypeError):
            if dots and (low or high):
                terms[name] = slice(*(json.loads(end) + 0 if end else None for end in (low, high)))
                continue
        if isinstance(terms.setdefault(name, Typed()), slice):
            raise click.BadParameter(f"give {name} either a range or values")
        terms[name] += [text, output.parse_value(text)]  # the field's own type decides which fits
        with suppress(ValueError):
            terms[name] += [datetime.datetime.fromisoformat(text)] if text[4:5] == "-" else []
    return terms


def _options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


source_options = _options(
    click.argument("source", nargs=-1, required=True),
    click.option("--udt", multiple=True, help="Only this entry, by UDT in any text form. Repeat for more."),
    click.option("--sample", multiple=True, help="Only the entries of this sample. Repeat for more."),
    click.option(
        "--as-of", metavar="TIME", help="Replay the log up to this time: ISO 8601, or Unix seconds."
    ),
    output.storage_option,
    output.json_option,
)
table_options = _options(
    click.option(
        "--where",
        multiple=True,
        metavar="FIELD=VALUE",
        callback=_where,
        help="Match a value, or a range such as score=0.9..1.",
    ),
    click.option(
        "--limit",
        type=click.IntRange(0),
        help="The most rows to print.  [default: 200 in a table, all in JSON]",
    ),
)


def _open(source: tuple[str, ...], udt: tuple[str, ...], sample: tuple[str, ...], **options: Any) -> Deposit:
    with output.progress_bar("Opening"):
        deposit = cx.open_deposit(source[0] if len(source) == 1 else source, **options)
        return deposit.select(udt or None, sample or None)


def _most(limit: int | None, as_json: bool) -> int | None:
    return 200 if limit is None and not as_json else limit


@click.command()
@source_options
def info(as_json: bool, **selection: Any) -> None:
    """Summarise a deposit: entries, groups and fields.

    SOURCE is one or more files, folders, globs or URLs such as s3://bucket/survey/.
    """
    from crab_xarray.deposit import access

    deposit = _open(**selection)
    with output.progress_bar("Reading") as progress:
        facts = access.describe(deposit, not as_json, progress)
    click.echo(json.dumps(facts, indent=1) if as_json else facts)


@click.command()
@source_options
@table_options
def regions(as_json: bool, where: dict[str, Any], limit: int | None, **selection: Any) -> None:
    """List the live regions with their accepted fields.

    SOURCE is one or more files, folders, globs or URLs. Bounds are half-open sample positions.
    """
    from crab_xarray.deposit import access

    deposit = _open(**selection).select(where=where)
    with output.progress_bar("Reading") as progress:
        total, records = access.regions(deposit, output.records, _most(limit, as_json), progress)
    if as_json:
        return output.print_json(records)
    rows = list(records)
    for row in rows:
        held, same, pending = row.pop("has_data"), row.pop("same_source"), row.pop("pending_move")
        notes = {"no data": not held, "other source": held and not same, "move pending": pending}
        row["(notes)"] = [note for note, applies in notes.items() if applies]
    output.print_table(rows, total, "region")


@click.command()
@source_options
@table_options
def history(as_json: bool, where: dict[str, Any], limit: int | None, **selection: Any) -> None:
    """List the log's rows, and what each did.

    SOURCE is one or more files, folders, globs or URLs. --where also finds values that are no longer accepted.
    """
    from crab_xarray.deposit import access

    deposit, most = _open(**selection), _most(limit, as_json)
    with output.progress_bar("Reading") as progress:
        total, records = access.history(deposit, output.records, most, progress, where, by_entry=not as_json)
    if as_json:
        return output.print_json(records)
    rows = []
    for row in records:
        fields = list(row)[list(row).index("region") + 1 :]
        changes = [f"{name}={output.words(row[name])}" for name in fields if row[name] is not None]
        changes += [f"discard {name}" for name in row["discarded"]] + [f"to {row['moved_to']}"] * bool(
            row["moved_to"]
        )
        rows.append(
            {
                "udt": row["udt"],
                "time (UTC)": row["last_modified"][:19].replace("T", " "),
                "action": row["action"],
                "box": [f"{start}:{stop}" for start, stop in zip(row["start"], row["stop"], strict=True)],
                "changes": "; ".join(changes),
                "by": row["annotator"] or row["software"],
                "file": os.path.basename(row["file"]),
            }
        )
    output.print_table(rows, total, "row")


@click.command()
@source_options
@click.option(
    "--allow-uri",
    "allow_uris",
    multiple=True,
    metavar="PREFIX",
    help="Follow only data_uris with this prefix.",
)
@click.option("--no-uris", is_flag=True, help="Follow no data_uri.")
def verify(as_json: bool, allow_uris: tuple[str, ...], no_uris: bool, **selection: Any) -> None:
    """Check every row and every byte.

    SOURCE is one or more files, folders, globs or URLs. The exit status is 1 if there are errors; warnings
    alone leave it 0.
    """
    from crab_xarray.deposit import access

    deposit = _open(**selection, allow_uris=False if no_uris else allow_uris or None)
    with output.progress_bar("Verifying") as progress:
        problems = access.verify(deposit, progress)
    if as_json:
        output.print_json(output.records(problems))
    else:
        output.print_table(list(output.records(problems)), len(problems), "problem")
    if (problems["severity"] == "error").any():
        raise SystemExit(1)

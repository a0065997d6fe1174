"""The extract command."""

from __future__ import annotations

import re
from typing import Any

import click

from crab_xarray.cli import output
from crab_xarray.cli.inspecting import _open, _where
from crab_xarray.errors import printable

_MOST_PROBLEMS = 10


def _margins(context: Any, parameter: Any, items: tuple[str, ...]) -> tuple[int, float]:
    pixels, seconds = 0, 0.0
    for text in items:
        if found := re.fullmatch(r"([0-9]{1,9})(?:px)?", text):
            pixels = int(found[1])
        elif found := re.fullmatch(r"([0-9]{1,9}\.?[0-9]*|\.[0-9]+) ?(m?s)", text):
            seconds = float(found[1]) / (1000 if found[2] == "ms" else 1)
        else:
            raise click.BadParameter("give pixels, such as 10, or a time, such as 0.5s or 200ms")
    return pixels, seconds


@click.command()
@click.argument("source", nargs=-1, required=True)
@click.argument("target")
@click.option("--udt", multiple=True, help="Only this entry. Repeat for more.")
@click.option("--sample", multiple=True, help="Only the entries of this sample. Repeat for more.")
@click.option(
    "--where",
    multiple=True,
    metavar="FIELD=VALUE",
    callback=_where,
    help="Match a value, or a range such as score=0.9..1.",
)
@click.option("--by", metavar="FIELD", help="The field that names the folders.  [default: taxon, or label]")
@click.option(
    "--margin",
    multiple=True,
    callback=_margins,
    help="What to add on each side: pixels, such as 10, or a time, such as 0.5s. Repeat to give both.",
)
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["wav", "flac", "png", "tiff", "mp4"]),
    help="For the regions that it suits.  [default: wav, png and mp4, or tiff for deeper values]",
)
@click.option("--boxes", is_flag=True, help="Draw the regions on pictures and video.")
@click.option("--tracks", is_flag=True, help="Save the regions that share a track as one clip.")
@output.storage_option
def extract(
    target: str,
    where: dict[str, Any],
    by: str | None,
    margin: tuple[int, float],
    formats: tuple[str, ...],
    boxes: bool,
    tracks: bool,
    **selection: Any,
) -> None:
    """Save each region as a clip or picture, in folders by label.

    SOURCE is one or more files, folders, globs or URLs. TARGET is a new or empty folder, in which regions.csv
    lists what was written. The exit status is 1 if a region could not be saved.
    """
    from crab_xarray.cli.extraction import TABLE, Extraction
    from crab_xarray.storage.sources import Location

    deposit = _open(**selection).select(where=where)
    place = Location.of(target, selection["storage_options"] if "://" in target else None)
    with output.progress_bar("Extracting") as progress:
        table = Extraction(deposit, by, *margin, formats, boxes, tracks).run(place, progress)
    failed, files = table[table["problem"].notna()], table["file"].nunique()
    click.echo(
        f"Saved {len(table) - len(failed):,} of {len(table):,} regions as {files:,} file{'s' * (files != 1)} in "
        f"{printable(place.label)}; {TABLE} lists them"
    )
    for udt, problem in failed[["udt", "problem"]].drop_duplicates()[:_MOST_PROBLEMS].itertuples(index=False):
        click.echo(printable(f"  {udt}: {problem}"), err=True)
    if len(failed):
        raise SystemExit(1)

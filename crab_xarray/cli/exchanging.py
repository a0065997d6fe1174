"""The commands that convert to and from other formats."""

from __future__ import annotations

import json
from typing import Any

import click
from click.core import ParameterSource

import crab_xarray as cx
from crab_xarray.cli import output
from crab_xarray.errors import printable

# The formats that each option is for.
_APPLIES = {
    "deposit": ("neuroglancer", "neurarrow"),
    "by": ("neurarrow",),
    "allow_other_space": ("neurarrow",),
    "allow_uris": ("onda", "neuroglancer"),
    "onda_version": ("onda",),
    "sharded": ("neuroglancer",),
    "relationships": ("neuroglancer",),
}


def _check_options(format: str, required: tuple[str, ...], applies: dict[str, tuple[str, ...]]) -> None:
    context = click.get_current_context()
    for parameter in context.command.params:
        given = context.get_parameter_source(str(parameter.name)) is not ParameterSource.DEFAULT
        if given and format not in applies.get(str(parameter.name), (format,)):
            raise click.UsageError(f"{parameter.opts[0]} does not apply to {format}")
        if not given and parameter.name in required:
            raise click.UsageError(f"{format} needs {parameter.opts[0]}")


@click.command("import")
@click.argument("format", type=click.Choice(["onda", "neuroglancer", "neurarrow"], case_sensitive=False))
@click.argument("source")
@click.argument("target")
@click.option(
    "--deposit", metavar="SOURCE", help="neuroglancer, neurarrow: the deposit that the annotations go on."
)
@click.option("--udt", help="neuroglancer, neurarrow: the entry that they go on.")
@click.option(
    "--by",
    type=click.Choice(["fragment", "point"]),
    default="fragment",
    show_default=True,
    help="neurarrow: what becomes a region.",
)
@click.option(
    "--allow-other-space", is_flag=True, help="neurarrow: overlay a table that names another space."
)
@click.option(
    "--allow-uri",
    "allow_uris",
    multiple=True,
    metavar="PREFIX",
    help="onda, neuroglancer: follow paths out of SOURCE that have this prefix.",
)
@output.storage_option
def import_(
    format: str,
    source: str,
    target: str,
    deposit: str,
    udt: str,
    by: str,
    allow_other_space: bool,
    allow_uris: tuple[str, ...],
    storage_options: dict[str, Any],
) -> None:
    """Convert from another format to CRAB.

    From onda, TARGET is a new deposit folder. From the others it is a new annotation file.
    """
    from crab_xarray.interop import neurarrow, neuroglancer, onda

    required = {"onda": (), "neuroglancer": ("deposit", "udt"), "neurarrow": ("deposit",)}[format]
    _check_options(format, required, _APPLIES | {"udt": _APPLIES["deposit"]})
    with output.progress_bar("Importing") as progress:
        if format == "onda":
            onda.to_crab(source, target, allow_uris, storage_options, progress)
        elif format == "neuroglancer":
            neuroglancer.to_crab(
                source,
                target,
                cx.open_deposit(deposit, storage_options=storage_options),
                udt,
                allow_uris,
                storage_options,
            )
        else:
            neurarrow.to_crab(
                source,
                target,
                cx.open_deposit(deposit, storage_options=storage_options),
                udt,
                by,
                allow_other_space,
                storage_options,
            )
    click.echo(f"Wrote {printable(target)}")


@click.command()
@click.argument(
    "format", type=click.Choice(["onda", "neuroglancer", "neurarrow", "beat"], case_sensitive=False)
)
@click.argument("source")
@click.argument("target")
@click.option("--udt", help="Only this entry; neuroglancer needs one.")
@click.option(
    "--onda-version",
    type=click.Choice(["arrow", "0.1"]),
    default="arrow",
    show_default=True,
    help="onda: the layout.",
)
@click.option("--sharded", is_flag=True, help="neuroglancer: write shards, not a file for each annotation.")
@click.option(
    "--relationship",
    "relationships",
    multiple=True,
    metavar="FIELD",
    help="neuroglancer: write this integer field as related objects.",
)
@output.storage_option
def export(
    format: str,
    source: str,
    target: str,
    udt: str,
    onda_version: str,
    sharded: bool,
    relationships: tuple[str, ...],
    storage_options: dict[str, Any],
) -> None:
    """Convert a deposit to another format.

    TARGET is a new folder for onda and neuroglancer, a .parquet or .arrow file for neurarrow, and for beat a
    prefix that gets the deposit's declaration.
    """
    from crab_xarray.interop import beat, neurarrow, neuroglancer, onda
    from crab_xarray.storage.sources import Location
    from crab_xarray.storage.staging import Staging

    _check_options(format, ("udt",) if format == "neuroglancer" else (), _APPLIES)
    with output.progress_bar("Exporting") as progress:
        deposit = cx.open_deposit(source, storage_options=storage_options).select(udt)
        if format == "onda":
            onda.from_crab(deposit, target, onda_version, storage_options, progress)
        elif format == "neuroglancer":
            neuroglancer.from_crab(
                deposit,
                target,
                udt,
                sharded,
                relationships,
                storage_options=storage_options,
                progress=progress,
            )
        elif format == "neurarrow":
            neurarrow.from_crab(deposit, target, storage_options=storage_options)
        else:
            declaration = beat.declare(deposit)
            place = Location.of(target, storage_options) / f"dataformats/{declaration.name}.json"
            with Staging() as staging, staging.open(place) as handle:
                handle.write(
                    json.dumps(
                        {"#description": declaration.description, **declaration.fields}, indent=2
                    ).encode()
                )
    click.echo(f"Wrote {printable(target)}")

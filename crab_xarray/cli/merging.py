"""The merge command."""

from __future__ import annotations

from typing import Any

import click

from crab_xarray.cli import output
from crab_xarray.errors import printable


@click.command()
@click.argument("sources", nargs=-1, required=True)
@click.argument("target")
@output.overwrite_option
@output.storage_option
def merge(sources: tuple[str, ...], target: str, overwrite: bool, storage_options: dict[str, Any]) -> None:
    """Join deposits into fewer, faster files.

    SOURCES are files, folders, globs or URLs, and are left as they are. TARGET is a new folder.
    """
    from crab_xarray.writing.merge import merge_files

    with output.progress_bar("Merging") as progress:
        merge_files(list(sources), target, overwrite, storage_options, progress)
    click.echo(f"Wrote {printable(target)}")

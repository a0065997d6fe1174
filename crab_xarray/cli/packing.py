"""The pack command."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import Any

import click

import crab_xarray as cx
from crab_xarray.cli import output
from crab_xarray.errors import InvalidError, MissingFileError, printable


def _word(context: Any, parameter: Any, text: str) -> str:
    if not re.fullmatch(r"[^_\s]+(_[^_\s]+)*", text):
        raise click.BadParameter("use words joined by single underscores")
    return text


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False))
@click.argument("target")
@click.option(
    "--vendor",
    default="unknown",
    show_default=True,
    callback=_word,
    help="The instrument's maker, for the UDTs.",
)
@click.option(
    "--device", default="unknown", show_default=True, callback=_word, help="The instrument's model."
)
@click.option(
    "--serial", default="unknown", show_default=True, callback=_word, help="The instrument's serial number."
)
@click.option(
    "--collected", metavar="TIME", help="When it was collected.  [default: each file's modification time]"
)
@output.overwrite_option
@output.storage_option
def pack(
    folder: str,
    target: str,
    collected: str | None,
    overwrite: bool,
    storage_options: dict[str, Any],
    **instrument: str,
) -> None:
    """Turn a folder of media files into a deposit.

    Each video, sound or image in FOLDER is stored unchanged, with its relative path as the element of its
    UDT. TARGET is a .parquet file, or a folder that gets data.parquet.
    """
    from crab_xarray.model.columns import parse_time
    from crab_xarray.model.layout import RAW, SUFFIXES
    from crab_xarray.storage.sources import Location

    root = Location.of(folder)
    listed = list(root.walk())
    paths = [path for path in listed if SUFFIXES.get(os.path.splitext(path)[1].lower(), RAW) != RAW]
    if not paths:
        raise MissingFileError(f"{root.label}: holds no video, sound or image of a known type")
    # Other software ends an element at a double underscore.
    elements = [
        re.sub("__+", "_", os.path.relpath(path, root.path).replace(os.sep, "/")).lstrip("_")
        for path in paths
    ]
    if len(set(elements)) < len(paths):
        raise InvalidError(f"{root.label}: two names differ only in their underscores; rename one")
    stem = "udt1__{vendor}__{device}__{serial}".format(**instrument)

    with output.progress_bar("Packing") as progress:

        def entries() -> Iterator[cx.Entry]:
            for done, (path, element) in enumerate(zip(paths, elements, strict=True)):
                progress(done, len(paths))
                seconds = parse_time(os.path.getmtime(path) if collected is None else collected) // 10**6
                yield cx.Entry(f"{stem}__{seconds}__{element}", path)

        cx.write(
            target if target.endswith(".parquet") else f"{target}/", entries(), overwrite, storage_options
        )
    others = f"; passed over {len(listed) - len(paths):,} other files" if len(listed) > len(paths) else ""
    click.echo(f"Packed {len(paths):,} files into {printable(target)}{others}")

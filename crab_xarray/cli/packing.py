"""The pack command."""

from __future__ import annotations

import re
from typing import Any

import click

from crab_xarray.cli import output
from crab_xarray.errors import printable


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
    "--collected",
    metavar="TIME",
    help="When it was collected, or 'auto' for the time in each file's name or header.  "
    "[default: each file's modification time]",
)
@click.option("--time-format", metavar="PATTERN", help="A strptime pattern to search names for.")
@click.option(
    "--timezone",
    metavar="ZONE",
    help="The zone of times that have none, such as Europe/Oslo.  [default: UTC]",
)
@click.option(
    "--pixel-size", metavar="LENGTH", help="For pictures and video, such as 0.35um.  [default: a TIFF's own]"
)
@click.option("--label-from-folder", is_flag=True, help="Label each file with the name of its folder.")
@click.option("--skip-bad", is_flag=True, help="Leave out unreadable files instead of writing nothing.")
@click.option(
    "--max-file-bytes",
    type=click.IntRange(min=1),
    default=2**30,
    metavar="N",
    help="The most media in one data file of a target folder.  [default: 1 GiB]",
)
@output.overwrite_option
@output.storage_option
def pack(folder: str, target: str, **options: Any) -> None:
    """Turn a folder of media files into a deposit.

    Each video, sound or image in FOLDER is stored unchanged, with its relative path as the element of its
    UDT. TARGET is a .parquet file, or a folder that gets data.parquet and as many more as are needed.
    """
    from crab_xarray.writing.pack import pack as pack_folder
    from crab_xarray.writing.pack_times import HEADER, MODIFIED, NAME

    with output.progress_bar("Packing") as progress:
        packed = pack_folder(folder, target, progress=progress, **options)
    others = f"; passed over {len(packed.left_out):,} other files" if packed.left_out else ""
    click.echo(f"Packed {packed.entries:,} files into {printable(target)}{others}")
    for name, cause in packed.left_out.items():
        click.echo(printable(f"  {name}: {cause}"))
    if options["collected"] == "auto" or options["time_format"]:
        counts = (f"{packed.times[source]:,} from the {source}" for source in (NAME, HEADER, MODIFIED))
        click.echo(f"Times: {', '.join(counts)}")

"""The demo command."""

from __future__ import annotations

import itertools
import json
import os
import shlex
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import crab_xarray as cx
from crab_xarray.cli import output
from crab_xarray.errors import InvalidError, MissingFileError, printable, require

if TYPE_CHECKING:
    import xarray as xr

_PANELS = 6
_SHOWN_GROUPS = 6
_SHOWN_LABELS = 8
_SAMPLES_MEASURED = 2**30


def _show(text: object) -> None:
    click.echo("\n".join(map(printable, str(text).split("\n"))) + "\n")


def _label_field(dataset: xr.Dataset) -> str | None:
    from crab_xarray.accessor.outlines import label_field

    return label_field(dataset.crab.regions)


def _has_class_folders(source: Path) -> bool:
    """Tell whether a folder holds several others, which hold only files."""

    def folders(path: Path) -> list[Path]:
        return [own for own in path.glob("[!.]*") if own.is_dir() and own.name != "__MACOSX"]

    return len(classes := folders(source)) > 1 and not any(map(folders, classes))


def _as_deposit(source: str, out: Path, storage_options: dict[str, Any]) -> str:
    """Give the source if it is CRAB, and else a new deposit that is imported or packed from it."""
    from crab_xarray.interop import base
    from crab_xarray.interop.base._format import keywords_of
    from crab_xarray.storage.sources import Location

    place = Location.of(source, storage_options)
    try:
        cx.open_deposit(source, storage_options=storage_options)
        return source
    except (MissingFileError, InvalidError) as error:
        # A broken CRAB file in a folder must not make it a folder of something else.
        if not place.exists() or (place.is_folder() and isinstance(error, InvalidError)):
            raise
        found = base.recognise(source, storage_options)
        if not found and (place.store or not place.is_folder()):
            raise
    target = str(next(path for n in itertools.count(1) if not (path := out / f"source-{n}").exists()))
    if not found:
        labelled = _has_class_folders(Path(place.path))
        with output.progress_bar("Packing") as progress:
            packed = cx.pack(
                source, target, collected="auto", label_from_folder=labelled, skip_bad=True, progress=progress
            )
        how = ", each labelled with its folder's name" * labelled
        _show(f"Packed {packed.entries:,} media files into {target}{how}")
        return target
    format = base.formats()[name := next(iter(found))]
    keywords = keywords_of(format, "import")
    if format.to_crab is None or any(keywords.values()):
        raise InvalidError(
            f"{source}: {format.title} needs more options; see crab-xarray import {name} --help"
        )
    with output.progress_bar("Importing") as progress:
        offered = {"storage_options": storage_options, "progress": progress}
        format.to_crab(source, target, **{key: offered[key] for key in offered if key in keywords})
    others = f"; passed over: {', '.join(list(found)[1:])}" if len(found) > 1 else ""
    _show(f"Imported {format.title} ({found[name]}) into {target}{others}")
    return target


def _per_label(dataset: xr.Dataset) -> str:
    """Compute a statistic for each label, or for the whole if there are none."""
    if "data" not in dataset or not dataset["data"].size:
        return ""
    by, share = _label_field(dataset), ""
    if dataset["data"].size > _SAMPLES_MEASURED:
        dim = "entry" if dataset.sizes["entry"] > 1 else dataset["data"].dims[1]
        kept = max(_SAMPLES_MEASURED * dataset.sizes[dim] // dataset["data"].size, 1)
        dataset, share = dataset.isel({dim: slice(kept)}), f", in the first {kept:,} along {dim}"
    data = dataset["data"]
    # The mean of a sound is only its recorder's offset.
    sound = set(data.dims) - {"feature"} == {"entry", "time"}
    name, statistic = ("Standard deviation", "std") if sound else ("Mean value", "mean")
    if by is None or not len(dataset.crab.regions):
        return f"\n  {name}{share}: {getattr(data, statistic)().compute().item():.6g}"
    if by in dataset.coords and dataset[by].notnull().any():
        title, result = "of an entry", getattr(data, statistic)(data.dims[1:]).groupby(by).mean()
    else:
        masks = dataset.crab.masks(by).isel({by: slice(_SHOWN_LABELS)})
        title, result = "inside the masks", getattr(data.where(masks), statistic)(data.dims)
    lines = result[:_SHOWN_LABELS].compute().to_series().to_string(header=False)
    more = dataset.crab.regions[by].nunique() - _SHOWN_LABELS
    lines += f"\nand {more:,} more" if more > 0 else ""
    return f"\n  {name} {title}, by {by}{share}:\n" + textwrap.indent(lines, "    ")


def _summary(name: str, dataset: xr.Dataset) -> str:
    count, regions = dataset.sizes["entry"], dataset.sizes.get("region", 0)
    counts = f"{count:,} entr{'y' if count == 1 else 'ies'}, {regions:,} region{'s' * (regions != 1)}"
    return f"Group {name}: {counts}{_per_label(dataset)}"


def _examples(datasets: list[xr.Dataset]) -> list[xr.Dataset]:
    """Choose entries to draw: from every group, and with as many different labels as fit."""
    choices = []
    for order, dataset in enumerate(datasets):
        regions, by = dataset.crab.regions, _label_field(dataset)
        labelled = regions.dropna(subset=by).drop_duplicates(by) if by else regions[:0]
        names = list(dict.fromkeys([*labelled["entry"], *dataset["entry"].values[:_PANELS]]))
        choices += [(rank, order, name) for rank, name in enumerate(names[:_PANELS])]
    return [
        datasets[order].sel(entry=name)
        for _, order, name in sorted(sorted(choices)[:_PANELS], key=lambda c: c[1])
    ]


def _draw(examples: list[xr.Dataset], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = -(-len(examples) // 3)
    figure = Figure(figsize=(13, 3.4 * rows), layout="constrained")
    for place, example in enumerate(examples):
        example.crab.plot(figure.add_subplot(rows, min(len(examples), 3), place + 1))
    figure.savefig(path, dpi=90)


@click.command()
@click.argument("source", required=False)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="demo-output",
    show_default=True,
    help="The folder for what is written.",
)
@click.option("--data-only", is_flag=True, help="Stop after writing the deposit.")
@output.storage_option
def demo(source: str | None, out: Path, data_only: bool, storage_options: dict[str, Any]) -> None:
    """Open a deposit, compute with Dask, and save a picture.

    SOURCE is a deposit, a folder of media files, or anything that the import command recognises; those two
    are copied into a new deposit first. Without SOURCE, a small synthetic deposit is written.
    """
    import xarray as xr

    from crab_xarray.cli.synthetic import write_deposit
    from crab_xarray.storage.sources import Location
    from crab_xarray.storage.staging import staged_folder

    out.mkdir(parents=True, exist_ok=True)
    picture = out / ("demo.png" if source is None else "source.png")
    then = "Then read docs/tutorial.md"
    if source is None:
        then += ", or bring your own data with: make demo SOURCE=folder"
        source = str(out / "deposit")
        if not Path(source).exists():  # one from an earlier run may have been annotated since
            with staged_folder(Location.of(source)) as folder:
                write_deposit(Path(folder.path))
        _show(f"The synthetic deposit is in {source}")
    else:
        source = _as_deposit(source, out, storage_options)
    if data_only:
        return
    require("matplotlib", "plot")
    options: dict[str, Any] = {"engine": "crab", "storage_options": storage_options}
    names = list(xr.open_datatree(source, **options).children)
    datasets = [
        xr.open_dataset(source, group=name, ragged=True, chunks={}, **options)
        for name in names[:_SHOWN_GROUPS]
    ]
    with xr.set_options(display_max_rows=6):
        _show(datasets[0] if datasets else "It holds no entry.")
    for name, dataset in zip(names, datasets, strict=False):
        _show(_summary(name, dataset))
    if len(names) > _SHOWN_GROUPS:
        _show(f"There are {len(names) - _SHOWN_GROUPS:,} more groups.")
    drawable = [
        dataset
        for dataset in datasets
        if len(set(dataset.dims) - {"entry", "region"}) and all(dataset[v].size for v in dataset)
    ]
    if drawable:
        _draw(_examples(drawable), picture)
    _show(f"Saved a picture: {picture}" if drawable else "There is no entry to draw.")
    group = f", group={json.dumps(names[0])}" if names[1:] else ""
    # The demo's own environment is seldom the one on the path.
    python = os.path.relpath(sys.executable) if Path(sys.executable).is_relative_to(Path.cwd()) else "python"
    steps = [
        "Next, try:",
        f"  {shlex.join([python, '-m', 'crab_xarray', 'info', source])}",
        f"  {shlex.quote(python)}",
        "  >>> import xarray as xr",
        f'  >>> xr.open_dataset({json.dumps(source, ensure_ascii=False)}, engine="crab"{group}, ragged=True)',
        then,
    ]
    click.echo("\n".join(map(printable, steps)))

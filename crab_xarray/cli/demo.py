"""The demo command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from crab_xarray.cli import output
from crab_xarray.errors import printable, require

if TYPE_CHECKING:
    import xarray as xr

_PANELS = 6
_SHOWN_GROUPS = 8
_SAMPLES_MEASURED = 2**30


def _show(text: object) -> None:
    click.echo("\n".join(map(printable, str(text).split("\n"))) + "\n")


def _label_field(dataset: xr.Dataset) -> str | None:
    regions = dataset.crab.regions.drop(columns="entry")
    texts = [name for name in regions if regions[name].map(lambda value: isinstance(value, str)).any()]
    return next((name for name in ("taxon", "label") if name in texts), texts[0] if texts else None)


def _per_taxon(dataset: xr.Dataset) -> None:
    if "data" not in dataset or (by := _label_field(dataset)) is None:
        return
    if dataset["data"].size > _SAMPLES_MEASURED:
        kept = {
            dim: slice(max(_SAMPLES_MEASURED * dataset.sizes[dim] // dataset["data"].size, 1))
            for dim in dataset["data"].dims
        }
        dim = "entry" if dataset.sizes["entry"] > 1 else dataset["data"].dims[1]
        dataset = dataset.isel({dim: kept[dim]})
        click.echo(
            f"(The group is large, so only its first {dataset.sizes[dim]:,} along {printable(dim)} are used.)"
        )
    data = dataset["data"]
    if by in dataset.coords and dataset[by].notnull().any():
        title, result = "Mean value of an entry", data.mean(data.dims[1:]).groupby(by).mean()
    else:
        title, result = "Mean value inside the masks", data.where(dataset.crab.masks(by)).mean(data.dims)
    _show(f"{title} by {by}, computed by Dask:\n{result.compute().to_series().to_string(header=False)}")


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
@click.option("--data-only", is_flag=True, help="Stop after writing the synthetic deposit.")
@output.storage_option
def demo(source: str | None, out: Path, data_only: bool, storage_options: dict[str, Any]) -> None:
    """Open a deposit, compute with Dask, and save a picture.

    Without SOURCE, a small synthetic deposit is written first.
    """
    import xarray as xr

    from crab_xarray.cli.synthetic import write_deposit
    from crab_xarray.storage.sources import Location
    from crab_xarray.storage.staging import staged_folder

    out.mkdir(parents=True, exist_ok=True)
    picture = out / ("demo.png" if source is None else "source.png")
    if source is None:
        source = str(out / "deposit")
        if not Path(source).exists():  # one from an earlier run may have been annotated since
            with staged_folder(Location.of(source)) as folder:
                write_deposit(Path(folder.path))
        _show(f"The synthetic deposit is in {source}")
    if data_only:
        return None
    require("matplotlib", "plot")
    names = list(xr.open_datatree(source, engine="crab", storage_options=storage_options).children)
    datasets = []
    for name in names[:_SHOWN_GROUPS]:
        datasets.append(
            xr.open_dataset(source, engine="crab", group=name, chunks={}, storage_options=storage_options)
        )
        _show(f'xr.open_dataset({source!r}, engine="crab", group={name!r}, chunks={{}})\n{datasets[-1]}')
        _per_taxon(datasets[-1])
    drawable = [
        dataset
        for dataset in datasets
        if len(set(dataset.dims) - {"entry", "region"}) and all(dataset[v].size for v in dataset)
    ]
    if not drawable:
        return click.echo("There is no entry to draw.")
    _draw(_examples(drawable), picture)
    click.echo(f"Saved a picture of data with its regions: {picture}")

"""`read` and `to_crab`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, MissingFileError, quoted, require
from crab_xarray.interop import base
from crab_xarray.interop.ifcb import _batches
from crab_xarray.interop.ifcb._batches import Batch, Faults, Settings, Source
from crab_xarray.interop.ifcb._classes import PATTERNS, lists_images, read_classes, sample_named
from crab_xarray.interop.ifcb._samples import (
    Reading,
    Sample,
    corrected_tables,
    find_samples,
    is_part,
    with_suffix,
)
from crab_xarray.model.ifcb_ids import parse_ifcb_id
from crab_xarray.writing.pack_media import parse_pixel_size

Path = str | os.PathLike[str]
_NOTHING = "holds no IFCB sample or class file; their names start as in D20220522T000439_IFCB134"


def _class_files(files: base.Files) -> list[base.SourceFile]:
    if files.lone:
        return [] if is_part(files.lone) else [files.lone]
    found = (file for file in files.find(*PATTERNS) if "multiblob" not in file.name.lower())
    return [file for file in found if sample_named(file) or lists_images(file)]


def read(
    source: Path,
    *,
    fast_flow: bool | None = False,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read the tables of samples, or else class and feature files. No .roi file is needed.

    Parameters
    ----------
    source : str or path
        A sample's stem or one of its files, a class or feature file, a folder or a zip archive.
    fast_flow : bool, default False
    encoding, decimal : str, optional
    storage_options : dict, optional
        As for `to_crab`.

    Returns
    -------
    pandas.DataFrame
        ``sample_id`` and ``roi``. Then for samples, a row for each line with or without an image, the table's
        columns, ``ml_analyzed`` and what the header says of the run. For other files, ``label``, ``score`` and
        ``predicted``, or the measurements.
    """
    source = with_suffix(source, storage_options)
    with base.Files(source, storage_options) as files, base.Losses("Reading IFCB files") as losses:
        wanted = not files.lone or is_part(files.lone)
        samples = find_samples(files, losses, corrected_tables(source, storage_options)) if wanted else {}
        tables, faults = [], Faults()
        for sample in sorted(samples.values(), key=lambda sample: sample.name.stem):
            with faults.noting():
                sample.require("adc")
                tables.append((reading := Reading(sample, losses, False, fast_flow, decimal)).lines())
                faults.partial += reading.partial
        for file in [] if samples else _class_files(files):
            with faults.noting():
                for said in read_classes(file, {"encoding": encoding, "decimal": decimal}):
                    table = said.table.rename(columns=lambda name: name.removeprefix("field_"))
                    table = table.loc[:, ~table.columns.duplicated(keep="last")]
                    tables.append(
                        table.assign(predicted=said.kind != "manual") if "label" in table else table
                    )
        if not tables:
            raise InvalidError(str(faults) or f"{files.label}: {_NOTHING}")
        faults.tell(losses)
        return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def _domain_types(pixel_size: str | float | None) -> tuple[str, str]:
    if (metres := parse_pixel_size(pixel_size)) is None:
        return "spatial", "spatial"
    if metres > 1e-4:
        raise InvalidError(
            f"pixel size {quoted(pixel_size)} is {metres:g} m; 2.8 pixels to the micrometre is '0.357um'"
        )
    return f"spatial {metres!r} m", f"spatial {metres!r} m"


def _tables(job: base.Import, samples: Sequence[Sample], settings: Settings, faults: Faults) -> list[Source]:
    """Give the fields and labels of pictures that came another way."""
    fields = []
    for sample in job.steps(samples):
        with faults.noting():
            if sample.parts:
                sample.require("adc", "hdr")
                choices = settings.stitch, settings.fast_flow, settings.text["decimal"]
                fields.append((reading := Reading(sample, job.losses, *choices)).fields())
                faults.partial += reading.partial
    files = [file for sample in samples for file in sample.classes]
    return _batches.field_tables(fields) + _batches.class_tables(files, settings, faults)


def _store(job: base.Import, samples: Sequence[Sample], settings: Settings, faults: Faults) -> None:
    batches = [
        Batch(some, settings, job.existing, job.part(), None if job.existing is None else job.part())
        for some in _batches.in_batches(samples)
    ]
    files = (file for sample in samples for file in (*sample.parts.values(), *sample.classes))
    zipped = any(".zip/" in file.label.lower() for file in files)  # an open archive cannot be pickled
    next(steps := job.steps(batches), None)
    for reports, failed in _batches.run(batches, zipped, lambda: next(steps, None)):
        faults.update(failed)
        for report in reports:
            job.include(report)


def to_crab(
    source: Path,
    target: Path,
    *,
    dep: Deposit | None = None,
    classes: Path | Sequence[Path] = (),
    media: Path | None = None,
    pixel_size: str | float | None = None,
    stitch: bool = True,
    fast_flow: bool | None = None,
    thresholds: bool = False,
    annotator: str | None = None,
    label_field: str = "label",
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import samples, with the class and feature files among them.

    About 128 MB of samples make one task for the current Dask scheduler. A sample whose file is missing, or
    whose images are not all there, is named in the warning and left out.

    Parameters
    ----------
    source : str or path
        A sample's stem or one of its files, a class or feature file, a folder or a zip archive.
    target : str or path
        A deposit's folder; one that exists gets only what it lacks. With ``dep``, a new annotation file.
    dep : Deposit, optional
        Store no images, and put the fields and labels on these entries.
    classes : str, path or list of them, optional
        Further class and feature files, or folders of them.
    media : str or path, optional
        Where the samples are, if the source has only class files.
    pixel_size : str or float, optional
        Such as ``"0.357um"``, or in metres. The files do not give it.
    stitch : bool, default True
        Join the two halves of an organism in old-style samples.
    fast_flow : bool, optional
        Whether ``ml_analyzed`` allows for a sample that was run fast. By default it does not, as in WHOI's
        software, and such samples are counted in the warning.
    thresholds : bool, default False
        Take the class after the classifier's thresholds, where a file has it, and not the best score's.
    annotator : str, optional
        Who made the manual labels.
    label_field : str, default "label"
        The field that gets the class.
    encoding, decimal : str, optional
        The encoding and the decimal mark of tables that do not show them.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    text = {"encoding": encoding, "decimal": decimal}
    settings = Settings(_domain_types(pixel_size), stitch, fast_flow, thresholds, text)
    source, media = with_suffix(source, storage_options), media and with_suffix(media, storage_options)
    options: dict[str, Any] = {"dep": dep, "media": media, "annotator": annotator, "label_field": label_field}
    options |= {"storage_options": storage_options, "progress": progress}
    with ExitStack() as stack, base.Import("IFCB", source, target, kinds=["picture"], **options) as job:
        files = _class_files(job.files)
        for place in [classes] if isinstance(classes, str | os.PathLike) else classes:
            if not (found := _class_files(more := stack.enter_context(base.Files(place, storage_options)))):
                raise MissingFileError(f"{more.label}: {_NOTHING}")
            files += found
        if any(file.name.lower().endswith((".h5", ".hdf5")) for file in files):
            require("h5py", "ifcb")
        only_classes = dep is not None and job.files.lone and not is_part(job.files.lone)
        corrected = corrected_tables(media or source, storage_options)
        samples = {} if only_classes else find_samples(job.media, job.losses, corrected)
        if not samples and not files:
            raise MissingFileError("; ".join([f"{job.media.label}: {_NOTHING}", *job.losses.notes]))
        raw, faults = bool(samples), Faults()
        for file in (files := list({file.label: file for file in files}.values())):
            if name := sample_named(file):
                samples.setdefault(name.udt, Sample(name)).classes.append(file)
        ordered = sorted(samples.values(), key=lambda sample: (sample.name.seconds, sample.name.serial))
        tables = _batches.class_tables([file for file in files if not sample_named(file)], settings, faults)
        if dep is None and (raw or job.existing is not None):
            _store(job, ordered, settings, faults)
        elif tables := _tables(job, ordered, settings, faults) + tables:
            job.store_media()
        lacking = not job.report.entries and job.existing is None
        in_vain = not tables and not job.report.annotations and (dep is not None or not raw)
        if (lacking or in_vain) and (causes := [*filter(None, [str(faults)]), *job.losses.notes]):
            raise InvalidError(f"no image or label could be imported: {'; '.join(causes)}")
        for table, software in tables:
            job.add(table, software)
        faults.tell(job.losses)
    return job.report


def _recognise(files: base.Files) -> str | None:
    found = [files.lone] if files.lone else files.find("*.adc", "*.roi")
    samples = {file.stem for file in found if is_part(file) and parse_ifcb_id(file.stem)}
    tables = [
        file for file in files.find(*PATTERNS) if file.name.lower().endswith(tuple(p[1:] for p in PATTERNS))
    ]
    classes = [file for file in tables if sample_named(file)] or [f for f in tables[:5] if lists_images(f)]
    counts = {"sample": len(samples), "class or feature file": len(classes)}
    return " and ".join(f"{n:,} {what}{'s' * (n > 1)}" for what, n in counts.items() if n) or None


FORMAT = base.Format(
    "IFCB",
    to_crab,
    recognise=_recognise,
    import_options=[
        base.Option("classes", "A class or feature file, or a folder of them.", multiple=True),
        base.Option("pixel_size", "The size of a pixel, such as 0.357um."),
        base.Option("stitch", "Whether to join the halves of an organism in old-style samples.", bool),
        base.Option("fast_flow", "Whether ml_analyzed allows for samples that were run fast.", bool),
        base.Option("thresholds", "Whether to take the class after the classifier's thresholds.", bool),
    ],
)

"""`to_crab`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop import base
from crab_xarray.interop.ecotaxa._columns import (
    CATEGORY,
    CLOCK,
    DAY,
    EMAIL,
    IFCB,
    NAME,
    OWN,
    STATUS,
    alike,
    column,
    column_for,
    day_and_clock,
    rounded,
)
from crab_xarray.interop.ecotaxa._objects import Objects
from crab_xarray.interop.ecotaxa._tables import find_tables, ifcb_images, read_tables
from crab_xarray.writing.pack_media import parse_pixel_size

SOFTWARE = "https://github.com/ecotaxa/ecotaxa"
Path = str | os.PathLike[str]


def _fields(objects: Objects) -> dict[str, pd.Series]:
    rows, ifcb = objects.rows, objects.ifcb
    fields = dict(rows.drop(columns=["collected", "annotated", DAY, CLOCK], errors="ignore").items())
    for name, spelt in zip(("object_date", "object_time"), day_and_clock(rows["collected"]), strict=True):
        if name in fields:
            fields[name] = spelt.where(fields[name].notna())
    if "label" in fields:
        fields["table_label"] = fields.pop("label")
    if STATUS in fields:  # an IFCB's own table has a column of that name
        fields["status"], fields[STATUS] = fields[STATUS].mask(ifcb), fields[STATUS].where(ifcb)
    for name in dict.fromkeys((*OWN, *IFCB)):
        if (theirs := column_for(name)) in fields and (name in OWN or ifcb.all()):
            fields[name] = fields.pop(theirs)
    if ifcb.all() and "roi" in fields:  # the server has only floats
        fields["roi"] = pd.Series(ifcb_images(objects.ids)[1]).where(fields["roi"].notna()).astype("Int64")
    return fields


def _largest(regions: pd.DataFrame) -> pd.DataFrame:
    """Give by UDT the region that covers most of each entry."""
    if regions["udt"].duplicated().any():
        order = np.argsort(regions["start"].map(sum) - regions["stop"].map(sum))
        regions = regions.iloc[order].drop_duplicates("udt")
    return regions.set_index("udt")


def _without_copies(fields: dict[str, pd.Series], held: pd.DataFrame) -> None:
    """Leave out the deposit's own values that have come back from the server, rounded or outdated."""
    for name in held:
        if (theirs := column_for(name)) != name and theirs in fields:
            back = fields[theirs]
            fields[theirs] = back.mask(alike(held[name], back) | rounded(held[name], back))
        elif name in fields and name in ("predicted_label", *IFCB) and name != "status":
            fields[name] = fields[name].mask(held[name].notna())
        elif name in fields and name != "score":
            fields[name] = fields[name].mask(rounded(held[name], fields[name]))


def _annotations(
    objects: Objects, held: pd.DataFrame, label_column: str, predicted: bool | None
) -> pd.DataFrame:
    rows, fields = objects.rows, _fields(objects)
    status, label = column(rows, STATUS), column(rows, label_column)
    label = label.map(str, na_action="ignore").mask((status == "discarded") & (label_column == CATEGORY))
    by_machine = status == "predicted" if label_column == CATEGORY else pd.Series(False, rows.index)
    if predicted is not None:
        by_machine = by_machine.mask(status.isna() | (label_column != CATEGORY), predicted)
    by_machine |= label.isna() & (status != "discarded")
    _without_copies(fields, held)
    # A prediction that went out with the object is not the server's, and the score belongs to it alone.
    sent, known = column(rows, "object_predicted_label"), column(held, "predicted_label").notna()
    echo = alike(label, sent)
    if "score" in fields:
        fields["score"] = fields["score"].mask(sent.notna() & (known | (by_machine & label.notna() & ~echo)))
    # Only an object's first image is labelled, or a count of labels would be one of images.
    further = objects.image > 0
    label = label.mask((echo & known & by_machine) | further)
    signed = ~by_machine & ~further & (label_column == CATEGORY)
    about = {
        "label": label,
        "predicted": by_machine | further,
        "annotator": column(rows, EMAIL).fillna(column(rows, NAME)).where(signed),
        "annotated": rows["annotated"].where(signed),
    }
    if further.any():
        kept = ("object_id", "sample_id", "img_file_name", "img_rank")
        fields = {name: values if name in kept else values.mask(further) for name, values in fields.items()}
    return pd.DataFrame(about | {f"field_{name}": values for name, values in fields.items()})


def to_crab(
    source: Path,
    target: Path,
    *,
    dep: Deposit | None = None,
    media: Path | None = None,
    pixel_size: str | float | None = None,
    annotator: str | None = None,
    label_column: str = CATEGORY,
    label_field: str = "label",
    predicted: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Import objects, each as a picture with one region that covers it.

    Parameters
    ----------
    source : str or path
        A zip archive, a folder or one table.
    target : str or path
        A deposit's folder; one that exists gets only what it lacks. With ``dep``, a new annotation file.
    dep : Deposit, optional
        Store no images, and find each object here by its ``object_id``, or else by its image's name.
    media : str or path, optional
        The folder or archive of the images, if they are not with the tables.
    pixel_size : str or float, optional
        Such as ``"0.75um"``, or in metres. The default comes from a column whose name gives the unit.
    annotator : str, optional
        For people's labels that have no email address.
    label_column : str, default "object_annotation_category"
        The column that holds the label.
    label_field : str, default "label"
        The field that gets it.
    predicted : bool, optional
        Whether a machine made the labels that have no status. By default a person did.
    encoding : str, optional
        That of tables which are not Unicode or Latin-1.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        These two decide what the cells leave open.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    metres, label_column = parse_pixel_size(pixel_size), label_column.strip().lower()
    options: dict[str, Any] = {"dep": dep, "media": media, "annotator": annotator, "label_field": label_field}
    options |= {"storage_options": storage_options, "progress": progress}
    with base.Import("EcoTaxa", source, target, kinds=["picture"], **options) as job:
        tables = find_tables(job.files, job.losses)
        rows, origin = read_tables(tables, {"encoding": encoding, "decimal": decimal, "dayfirst": dayfirst})
        if not len(rows):
            raise InvalidError(f"{job.files.label}: lists no object")
        if label_column != CATEGORY and label_column not in rows:
            raise InvalidError(f"{job.files.label}: has no column {quoted(label_column)}")
        objects, udts = Objects(rows, tables, origin), np.full(len(rows), None)
        regions = pd.DataFrame({"udt": []}) if job.existing is None else job.existing.regions
        if job.existing is not None:
            has_images = dep is None and not job.files.lone and bool(job.media.media("picture"))
            udts = objects.held(job, regions, loosely=not has_images)
        if dep is None:
            udts = objects.store(job, udts, metres)
        held = _largest(regions).reindex(udts).reset_index(drop=True)
        table = _annotations(objects, held, label_column, predicted)
        stays = (column(objects.rows, STATUS) == "discarded") & column(held, label_field).notna()
        if len(kept := objects.ids[stays & table["label"].isna()]):
            what = "objects have the status discarded, and keep the label that they have in the deposit"
            job.losses.count(what, len(kept), kept.iloc[0])
        if len(lost := np.flatnonzero(pd.isna(udts) & ((objects.image == 0) | (dep is None)))):
            what = "objects match no entry" if job.existing is not None else "objects have no image"
            job.losses.count(what, len(lost), objects.ids[lost[0]])
        if pd.isna(udts).all():
            raise InvalidError(f"{job.files.label}: nothing could be placed: {'; '.join(job.losses.notes)}")
        table = pd.concat([pd.Series(udts, name="udt"), table], axis=1)[pd.notna(udts)]
        job.add(table.drop_duplicates() if table["udt"].duplicated().any() else table, SOFTWARE)
    return job.report

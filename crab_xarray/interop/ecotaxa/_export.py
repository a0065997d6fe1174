"""`from_crab`."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop import base
from crab_xarray.interop.ecotaxa._columns import (
    ANNOTATION,
    CATEGORY,
    CATEGORY_ID,
    CLOCK,
    DAY,
    EMAIL,
    HIERARCHY,
    IDS,
    NAME,
    OWN,
    PIXEL_SIZE,
    POSITION,
    STANDARD,
    STATUS,
    TAKEN,
    alike,
    column,
    column_for,
    day_and_clock,
)
from crab_xarray.interop.ecotaxa._tables import ifcb_images
from crab_xarray.model.domain import parse_domain

# How many free columns the server holds. It counts an object's numbers and texts apart.
_ROOM = {"object [f]": 500, "object [t]": 20, "sample": 60, "acq": 30, "process": 30}
_LONGEST = 250
_ROWS = 5000
Columns = dict[str, pd.Series]


def _rows(job: base.Export) -> pd.DataFrame:
    """Give a row for each annotation of a whole picture, and one for each picture that has none."""
    regions = job.regions
    if len(boxes := regions["file"][~regions["whole"]]):
        job.losses.count("regions cover only part of a picture, and are left out", len(boxes), boxes.iloc[0])
    whole = regions[regions["whole"]]
    job.report.annotations = len(whole)
    about = job.entries[["file", "stem", "sample", "collected"]].add_prefix("entry ").reset_index()
    return about.merge(whole, "left", "udt")


def _ids(rows: pd.DataFrame, losses: base.Losses) -> tuple[pd.Series, np.ndarray]:
    """Give each row's object_id, and the row of its object's first image."""
    stems, given = column(rows, "entry stem"), column(rows, "object_id").map(str, na_action="ignore")
    parent = rows["udt"].str.replace(r"@image\d+$", "", regex=True)
    firsts = pd.Series(rows.index, rows["udt"]).groupby(level=0).first()
    first = np.where(parent != rows["udt"], firsts.reindex(parent).fillna(-1).astype(int), -1)
    first = np.where(first < 0, rows.index, first)
    ids = given.fillna(stems)
    own, again = first == rows.index, rows["udt"].duplicated()
    # The server would make one object of two with one id.
    shared = ids.where(own & ~again).duplicated(keep=False)
    unfit = own & (again | shared | (ids.str.len() > _LONGEST))
    if unfit.any():
        turn = rows.groupby("udt").cumcount()
        losses.count(
            "objects get another object_id, since theirs is taken or too long",
            unfit.sum(),
            ids[unfit].iloc[0],
        )
        ids = ids.mask(unfit, stems + turn.map(lambda n: f"-{n + 1}" if n else ""))
    return ids.iloc[first].reset_index(drop=True), first


def _annotation(rows: pd.DataFrame) -> Columns:
    label = column(rows, "label").map(
        lambda value: str(value) if str(value).strip() else None, na_action="ignore"
    )
    person = label.notna() & ~column(rows, "predicted").isin([True])
    # What EcoTaxa said of a category does not hold for a label that has been changed since.
    unchanged = alike(label, column(rows, CATEGORY)) | column(rows, CATEGORY).isna()
    doubted = (column(rows, "status").isin(["dubious"]) | (column(rows, STATUS) == "dubious")) & unchanged
    status = np.select([person & doubted, person, label.notna()], ["dubious", "validated", "predicted"], "")
    annotator = column(rows, "annotator")
    email = annotator.where(annotator.map(lambda name: "@" in (name or "")))
    same = alike(email, column(rows, EMAIL)) | (annotator.isna() & unchanged & column(rows, EMAIL).isna())
    name = column(rows, NAME).where(same).fillna(column(rows, "annotator_name").where(annotator.isna()))
    day, clock = day_and_clock(rows["annotated"].where(person))
    return {
        STATUS: pd.Series(status).mask(status == ""),
        CATEGORY: label,
        HIERARCHY: column(rows, HIERARCHY).where(unchanged & label.notna()),
        NAME: name.fillna(annotator).where(person),
        EMAIL: email.where(person),
        DAY: day,
        CLOCK: clock,
    }


def _plain(values: pd.Series) -> pd.Series:
    """Make a field numbers if it can be, and else text."""
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind == "integer":
        return (
            values.astype("Int64")
            if values.dropna().map(lambda n: abs(n) < 2**53).all()
            else values.astype("string")
        )
    if kind in ("floating", "mixed-integer-float", "boolean"):
        numbers = pd.Series(values.to_numpy(float, na_value=np.nan))
        return numbers.where(np.isfinite(numbers))
    return values.astype(object).map(str, na_action="ignore").astype(object)


def _free(rows: pd.DataFrame, fields: list[str], losses: base.Losses) -> Columns:
    columns: Columns = {}
    if CATEGORY_ID in fields:
        losses.add(f"{CATEGORY_ID} is left out, since the server would let it win over a changed label")
    for field in sorted(fields, key=lambda name: (name not in OWN, column_for(name) != name)):
        if field in TAKEN or field == "annotator_name":
            continue
        values = rows[field]
        if field == "status":
            values = values.mask(values.isin(["predicted", "validated", "dubious", "discarded"]))
        if not values.notna().any():
            continue
        values, name = _plain(values), column_for(field)
        twin = columns[name] if name in columns and columns[name].dtype == values.dtype else None
        if twin is not None and (alike(twin, values) | twin.isna() | values.isna()).all():
            values = columns.pop(name).fillna(values)
        while name in columns:
            name += "_2"
        columns[name] = values
    for name, limit in zip(POSITION, (90, 180, np.inf, np.inf), strict=True):
        if name in columns:
            numbers = pd.to_numeric(columns[name], errors="coerce").astype(float)
            if len(bad := columns[name][columns[name].notna() & ~(numbers.abs() <= limit)]):
                losses.count(f"values of {name} are not valid, and are left out", len(bad), bad.iloc[0])
            columns[name] = numbers.where(numbers.abs() <= limit)
    return columns


def _micrometres(dep: Deposit, udts: pd.Series) -> pd.Series:
    def size(types: tuple[str, ...]) -> float:
        domains = [parse_domain(text) for text in types if text.startswith("spatial")]
        steps = {domain.step if domain.unit == "m" and domain.base is None else None for domain in domains}
        return float(f"{step * 1e6:.15g}") if len(steps) == 1 and (step := steps.pop()) else np.nan

    types = dep.entries.drop_duplicates("udt").set_index("udt")["domain_types"].reindex(udts)
    sizes = {kind: size(kind) for kind in set(types)}
    return pd.Series([sizes[kind] for kind in types], dtype=float)


def _context(rows: pd.DataFrame, columns: Columns, losses: base.Losses) -> Columns:
    """Give the times, and the ids of samples, acquisitions and processes."""
    samples = pd.Series(
        [name and name.stem for name in ifcb_images(column(rows, "entry stem"))[0]], dtype=object
    )
    if samples.notna().any():
        given = columns.get("acq_instrument", column(rows, ""))
        columns["acq_instrument"] = given.fillna(samples.map(lambda _: "IFCB", na_action="ignore"))
    fallback = samples.fillna(column(rows, "entry sample").str.removeprefix("udt1__").str[-_LONGEST:])
    sample = column(rows, "sample_id").map(str, na_action="ignore").fillna(fallback)
    found = {"sample_id": sample}
    for name in IDS[2:]:
        if name in rows or any(other.startswith(name[:-2]) for other in columns):
            found[name] = column(rows, name).map(str, na_action="ignore").fillna(sample)
    for name, values in columns.items():
        owner = found.get(name.split("_")[0] + "_id")
        if owner is not None and (values.groupby(owner).nunique() > 1).any():
            losses.count(
                "columns differ within their sample, acquisition or process, of which the server keeps one value",
                1,
                name,
            )
    collected = rows["entry collected"]
    day, clock = day_and_clock(collected.mask(collected == pd.Timestamp(0)))
    stated_day, stated_clock = (column(rows, name).astype(str) for name in ("object_date", "object_time"))
    stated = stated_day.str.fullmatch(r"\d{8}").isin([True]) & stated_clock.str.fullmatch(r"\d{6}").isin(
        [True]
    )
    return {
        "object_date": day.mask(stated, stated_day),
        "object_time": clock.mask(stated, stated_clock),
        **found,
    }


def _type(values: pd.Series) -> str:
    return "[f]" if pd.api.types.is_numeric_dtype(values) else "[t]"


def _within_limits(columns: Columns, losses: base.Losses) -> Columns:
    used: Counter[str] = Counter()
    kept = {}
    for name, values in columns.items():
        if name not in STANDARD:
            group = f"object {_type(values)}" if name.startswith("object_") else name.split("_")[0]
            used[group] += 1
            if used[group] > _ROOM[group]:
                losses.count("fields are more than the server holds, and are left out", 1, name)
                continue
        if _type(values) == "[t]" and name not in ("object_id", "img_file_name"):
            # One less, for the apostrophe before a formula.
            long = [
                text for text in values.dropna().unique() if len(text) + (text[0:1] in "'=+-@\t\r") > _LONGEST
            ]
            if long:
                cut = values.isin(long)
                losses.count(f"texts are cut to the server's {_LONGEST} characters", cut.sum(), name)
                values = values.mask(cut, values.str[: _LONGEST - 1])
        kept[name] = values
    return kept


def _text(table: pd.DataFrame) -> Iterator[bytes]:
    yield base.format_rows([list(table), [_type(table[n]) for n in table]], multiline=True).encode(
        "utf-8-sig", "replace"
    )
    for start in range(0, len(table), _ROWS):
        rows = table[start : start + _ROWS].astype(object).itertuples(index=False, name=None)
        yield base.format_rows(rows, multiline=True).encode(errors="replace")


def from_crab(
    dep: Deposit,
    target: str | os.PathLike[str],
    *,
    media: bool | None = None,
    label_field: str = "label",
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> base.Report:
    """Write pictures and their labels as an archive that EcoTaxa imports.

    Parameters
    ----------
    dep : Deposit
    target : str or path
        A new ``.zip``, a new or empty folder, or for the table alone a new ``ecotaxa*.tsv``.
    media : bool, optional
        False leaves the images out, for an import that updates objects on the server.
    label_field : str, default "label"
        The field that becomes the category.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Returns
    -------
    Report
    """
    options: dict[str, Any] = {"storage_options": storage_options, "progress": progress}
    with base.Export(
        "EcoTaxa", dep, target, kinds=["picture"], label_field=label_field, suffixes=[".tsv"], **options
    ) as job:
        if job.single and media:
            raise InvalidError(
                f"{quoted(os.fspath(target))} is one table; for images, name a .zip or a folder"
            )
        if job.single and not os.path.basename(target).startswith("ecotaxa"):
            job.losses.add("the server reads a table only if its name starts with ecotaxa")
        rows, media = _rows(job), not job.single and media is not False
        ids, first = _ids(rows, job.losses)
        files = column(rows, "entry file").map(
            lambda name: (
                name if re.search(r"(?i)\.(png|jpe?g|gif)$", name) else f"{os.path.splitext(name)[0]}.png"
            )
        )
        udts, later = rows["udt"], first != rows.index
        number = udts.str.extract(r"@image(\d+)$")[0].where(later).fillna("1").astype(int) - 1
        rows = rows.iloc[first].reset_index(drop=True)
        free = _free(rows, job.fields, job.losses)
        if (
            not any(map(PIXEL_SIZE.fullmatch, free))
            and (sizes := _micrometres(dep, rows["udt"])).notna().any()
        ):
            free["process_pixel_um"] = sizes
        annotation = {name: values for name, values in _annotation(rows).items() if values.notna().any()}
        columns = {"img_file_name": files, "img_rank": number} if media else {}
        columns |= {"object_id": ids, **_context(rows, free, job.losses), **annotation, **free}
        columns = {
            name: values.astype(object) if name in (*ANNOTATION, *IDS) else values
            for name, values in columns.items()
        }
        table = pd.DataFrame(_within_limits(columns, job.losses))
        job.write("ecotaxa_export.tsv", _text(table if media else table[~later]))
        for udt, name in job.steps(list(dict(zip(udts, files, strict=True)).items()) * media):
            job.write_media(udt, name)
    return job.report

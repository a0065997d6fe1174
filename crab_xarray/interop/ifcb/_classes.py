"""Class and feature files."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from crab_xarray.errors import InvalidError, LimitError, naming, quoted, require
from crab_xarray.interop import base
from crab_xarray.model.ifcb_ids import IfcbId, parse_ifcb_id

PATTERNS = ("*.h5", "*.hdf5", "*.mat", "*.csv")
THRESHOLDED = "label_above_threshold"
# Of two kinds of file about one image, the later lies over the earlier.
KINDS = ("features", "auto", "mat", "prob", "csv", "h5", "manual")
_STEM = re.compile(r"(D\d{8}T\d{6}_(?i:IFCB)\d+|IFCB\d+_\d{4}_\d{3}_\d{6})(?!\d)")
_FEATURES = re.compile(r"_(fea(?:tures)?(?:_v\d+)?)\.csv$", re.IGNORECASE)
_MAX_VALUES = 2**26


@dataclass(frozen=True)
class Statement:
    """What one voice in a file says. ``table`` has ``sample_id``, ``roi``, and a row for each image."""

    kind: str
    model: str
    table: pd.DataFrame

    @property
    def software(self) -> str | None:
        role = "features" if self.kind == "features" else "classifier"
        return None if self.kind == "manual" else f"urn:ifcb:{role}:{quote(self.model or self.kind, '')}"


def sample_named(file: base.SourceFile) -> IfcbId | None:
    """Give the sample with whose stem a file's name starts."""
    found = _STEM.match(file.name)
    return parse_ifcb_id(found[1]) if found else None


def _is_header(cells: list[str]) -> bool:
    keys = {re.sub(r"[\s_]", "", cell).lower() for cell in cells}
    return len(keys) > 1 and bool(keys & {"roi", "roinumber"} or keys >= {"filename", "classname"})


def lists_images(file: base.SourceFile) -> bool:
    """Tell whether a file of any name is a table of classes by image id."""
    if not file.name.lower().endswith((".csv", ".tsv", ".txt")) or not base.is_table(file, _is_header):
        return False
    return _STEM.search(base.read_text(file, limit=2**16)) is not None


def _texts(values: Any) -> np.ndarray:
    """Flatten text as HDF5 and MATLAB hold it; an empty cell becomes None."""
    cells = (np.ravel(cell)[0] if np.size(cell) else "" for cell in np.ravel(values))
    texts = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells]
    return np.array([text or None for text in texts], object)


def _best(scores: np.ndarray, names: Any, count: int) -> dict[str, np.ndarray]:
    scores = np.asarray(scores, np.float64) if count else np.empty((0, len(names)))
    if scores.shape != (count, len(names)) or not len(names):
        raise InvalidError(
            f"scores of shape {scores.shape} do not fit {count} images of {len(names)} classes"
        )
    best = np.where(np.isnan(scores), -np.inf, scores).argmax(axis=1)
    score = scores[np.arange(count), best]
    return {"label": np.where(np.isnan(score), None, np.array(names, object)[best]), "score": score}


def _hdf5(file: base.SourceFile) -> tuple[str, dict[str, Any]]:
    h5py = require("h5py", "ifcb")
    with naming(file.label, foreign=True), h5py.File(io.BytesIO(file.read()), "r") as content:

        def held(name: str) -> Any:
            return content[name] if isinstance(content.get(name, getlink=True), h5py.HardLink) else None

        def values(name: str) -> Any:
            if (item := held(name)) is None or item.external or item.is_virtual:
                raise InvalidError(f"holds no dataset {name}")
            if item.nbytes > 8 * _MAX_VALUES or item.size > _MAX_VALUES:
                raise LimitError(f"{name} has {item.size:,} values, which is too many")
            return item[()]

        roi = np.ravel(values("roi_numbers"))
        columns = {"roi": roi, **_best(values("output_scores"), _texts(values("class_labels")), len(roi))}
        if held("class_name") is not None:
            columns[THRESHOLDED] = _texts(values("class_name"))
        about = {} if held("metadata") is None else held("metadata").attrs
        model = about.get("model_id", "") if held("classifier_name") is None else values("classifier_name")
        return next(iter(_texts(model)), None) or "", columns


def _listed(numbers: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Look classes up from 1. The default class is no judgement."""
    given = ~np.isnan(numbers)
    if len(bad := numbers[given & ~np.isin(numbers, np.arange(1, len(names) + 1))]):
        raise InvalidError(f"class {bad[0]:g} is not in its list of {len(names)}")
    labels = np.r_[None, names][np.where(given, numbers, 0).astype(int)]
    labels[labels == "unclassified"] = None
    return labels


def _matlab(file: base.SourceFile) -> list[tuple[str, str, dict[str, Any]]]:
    from scipy.io import loadmat

    with naming(file.label, foreign=True):
        if (data := file.read()).startswith(b"MATLAB 7.3"):
            raise InvalidError("is of MATLAB's version 7.3; save it again with -v7")
        content = loadmat(io.BytesIO(data))
        if {"classlist", "class2use_manual"} <= set(content):
            rows, names = np.asarray(content["classlist"], float), _texts(content["class2use_manual"])
            found = [("manual", "", {"roi": rows[:, 0], "label": _listed(rows[:, 1], names)})]
            if rows.shape[1] > 2:
                own = _texts(content.get("class2use_auto", []))
                labels = _listed(rows[:, 2], own if len(own) else names)
                found.append(("auto", "", {"roi": rows[:, 0], "label": labels}))
            return found
        if not {"roinum", "TBscores", "class2useTB"} <= set(content):
            raise InvalidError("holds neither classlist nor TBscores")
        roi, scores, names = np.ravel(content["roinum"]), content["TBscores"], _texts(content["class2useTB"])
        spare = len(names) == scores.shape[1] + 1
        columns = {"roi": roi, **_best(scores, names[: len(names) - spare], len(roi))}
        if "TBclass_above_threshold" in content:
            columns[THRESHOLDED] = _texts(content["TBclass_above_threshold"])
        model = next(iter(_texts(content.get("classifierName", []))), None) or ""
        return [("mat", re.split(r"[\\/]", model)[-1], columns)]


def _by_image_id(table: base.Table) -> dict[str, Any]:
    names = table.text("file_name").fillna("").str.strip().str.replace(r"^.*[\\/]|\.\w+$", "", regex=True)
    parts = names.str.extract(r"^(.*)_(\d{1,9})$")
    known = [stem for stem in parts[0].dropna().unique() if (one := parse_ifcb_id(stem)) and one.roi is None]
    if len(bad := np.flatnonzero(~parts[0].isin(known))):
        raise table.fault(bad[0], f"{quoted(names[bad[0]])} is not the id of an IFCB image")
    others = table.frame(skip=["file_name", "class_name", "score"])
    return {
        **{f"field_{re.sub(r'[ _]+', '_', name.lower())}": others[name] for name in others},
        "sample_id": parts[0],
        "roi": parts[1].astype(int),
        "label": table.text("class_name"),
        "score": table.numbers("score"),
    }


def _measured(table: base.Table, name: str) -> Any:
    try:
        return table.numbers(name)
    except InvalidError:
        if table.text(name).str.contains(r"\d").any():
            raise
        return table.text(name)  # someone's remarks


def _text(file: base.SourceFile, options: Mapping[str, Any]) -> tuple[str, str, dict[str, Any]]:
    if not base.is_table(file, _is_header):
        raise InvalidError(f"{file.label}: no header has roi, roi_number, or file_name and class_name")
    table = base.read_table(file, _is_header, ",;\t|", multiline=True, whole_rows=True, **options)
    if table.find("file_name") and table.find("class_name"):
        return "csv", "", _by_image_id(table)
    key = table.find("roi_number", "roi")
    roi, others = table.numbers(key, required=True), [name for name in table.names if name != key]
    # The name goes first, since either kind may spell its first column either way.
    version = _FEATURES.search(file.name)
    if version or (key != table.find("roi") and ".prob" not in file.name.lower()):
        columns = {f"field_{name}": _measured(table, name) for name in others}
        return "features", version[1].lower() if version else "", {"roi": roi, **columns}
    with naming(file.label):
        return "prob", "", {"roi": roi, **_best(np.array([*map(table.numbers, others)]).T, others, len(roi))}


def read_classes(file: base.SourceFile, text_options: Mapping[str, Any]) -> list[Statement]:
    """Read any kind of class or feature file."""
    suffix, sample = file.name.rpartition(".")[2].lower(), sample_named(file)
    if suffix in ("h5", "hdf5"):
        found = [("h5", *_hdf5(file))]
    else:
        found = _matlab(file) if suffix == "mat" else [_text(file, text_options)]
    statements = []
    for kind, model, columns in found:
        if sample is None and "sample_id" not in columns:
            raise InvalidError(
                f"{file.label}: its name must start with its sample's, as in D20220522T000439_IFCB134"
            )
        with naming(file.label):
            table = pd.DataFrame({"sample_id": sample and sample.stem, **columns})
            roi = table["roi"].to_numpy(float)
            if len(bad := roi[~((roi >= 1) & (roi < 1e9) & (roi == np.floor(roi)))]):
                raise InvalidError(f"{bad[0]:g} is not a ROI number")
            table["roi"] = roi.astype(np.int64)
            if len(twice := table["roi"][table.duplicated(["sample_id", "roi"])]):
                raise InvalidError(f"lists ROI {twice.iloc[0]} twice")
        if kind in ("manual", "auto"):
            table = table[table["label"].notna()].reset_index(drop=True)
        statements.append(Statement(kind, model, table))
    return statements

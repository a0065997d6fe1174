"""EcoTaxa's columns, and the fields that they stand for."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from crab_xarray.model.ifcb_ids import NEW_COLUMNS, OLD_COLUMNS

CATEGORY, STATUS = "object_annotation_category", "object_annotation_status"
NAME, EMAIL = "object_annotation_person_name", "object_annotation_person_email"
HIERARCHY, CATEGORY_ID = "object_annotation_hierarchy", "object_annotation_category_id"
DAY, CLOCK = "object_annotation_date", "object_annotation_time"
ANNOTATION = (STATUS, CATEGORY, CATEGORY_ID, HIERARCHY, NAME, EMAIL, DAY, CLOCK)
POSITION = ("object_lat", "object_lon", "object_depth_min", "object_depth_max")
IDS = ("object_id", "sample_id", "acq_id", "process_id")
TAKEN = (*IDS, *ANNOTATION, "object_date", "object_time", "img_file_name", "img_rank")
STANDARD = (*TAKEN, *POSITION, "object_link", "acq_instrument")
PIXEL_SIZE = re.compile(r"(?:process|acq|sample)_(?:.*_)?pixel(?:_size)?_(mm|[uµμ]m)")

# These fields go out as object_<name>, and come back under their own names.
OWN = ("score", "predicted_label", "taxon")
IFCB = (*NEW_COLUMNS, *OLD_COLUMNS, "roi", "ml_analyzed", "flow_factor")
_SPELT = {"latitude": "object_lat", "longitude": "object_lon"}


def column_for(field: str) -> str:
    """Give the column that carries a field. No other field can pass for an id, a time or an annotation."""
    name = "_".join(field.removeprefix("field_").lower().split())
    if not re.match(r"(object|sample|acq|process)_.", name):
        name = _SPELT.get(name) or f"object_{name}"
    return (f"object_field_{name.removeprefix('object_')}" if name in TAKEN and name != field else name)[:240]


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """Give a column as objects, with None where it has no value or is absent."""
    values = table[name].to_numpy(object, na_value=None) if name in table else np.full(len(table), None)
    return pd.Series(values, table.index, object)


def day_and_clock(times: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Spell times as the server wants them."""
    codes, distinct = pd.factorize(times.dt.floor("s"))
    texts = [re.sub("[-:]", "", text).split("T") for text in np.datetime_as_string(distinct.to_numpy(), "s")]
    spelt = np.array([*texts, [None, None]], object)[codes]
    return pd.Series(spelt[:, 0], times.index, object), pd.Series(spelt[:, 1], times.index, object)


def alike(ours: pd.Series, theirs: pd.Series) -> np.ndarray:
    """Tell where two columns agree, as far as the server keeps numbers and text."""
    if pd.api.types.is_numeric_dtype(ours) and pd.api.types.is_numeric_dtype(theirs):
        first, second = (side.to_numpy(float, na_value=np.nan) for side in (ours, theirs))
        return np.isclose(first, second, rtol=1e-12, atol=0)
    first, second = (side.astype(str).str.lower().to_numpy(object) for side in (ours, theirs))
    return (first == second) & ours.notna().to_numpy() & theirs.notna().to_numpy()


def rounded(ours: pd.Series, theirs: pd.Series) -> np.ndarray:
    """Tell where ``theirs`` is our number with fewer digits, as a spreadsheet saves it."""
    found = np.zeros(len(ours), bool)
    if all(pd.api.types.is_numeric_dtype(side) for side in (ours, theirs)):
        exact, short = (side.to_numpy(float, na_value=np.nan) for side in (ours, theirs))
        with np.errstate(all="ignore"):
            rows = np.flatnonzero((exact != short) & (np.abs(short / exact - 1) < 0.01))
            exact, short = np.abs(exact[rows]), np.abs(short[rows])
            power = np.floor(np.log10(exact))
            # A shorter number may be a correction, but for those that are shown as 1.23E-05.
            fewest = np.where((power < -4) | (power > 10), 3, 6)
            for digits in range(3, 16):
                step = 10 ** (power + 1 - digits)
                on_step = np.isclose(np.round(short / step) * step, short, rtol=1e-14, atol=0)
                found[rows] |= (digits >= fewest) & on_step & (np.abs(exact - short) <= 0.5001 * step)
    return found

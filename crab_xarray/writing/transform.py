"""`Deposit.transform`: from each entry to an array, written where it is made."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.deposit import access
from crab_xarray.deposit.access import Share
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import InvalidError, naming, quoted
from crab_xarray.model import extras
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import DATA_SCHEMA
from crab_xarray.storage.sources import Location, StorageOptions
from crab_xarray.storage.staging import Staging
from crab_xarray.writing.labelled import Described, Splitter, main_variable
from crab_xarray.writing.lineage import UNKNOWN, Lineage, Origin
from crab_xarray.writing.parquet import DataWriter, data_file
from crab_xarray.writing.parts import series
from crab_xarray.writing.rows import add_described, unmasked

TASK_BYTES = 32 * 2**20
_TASK_ROWS = 20_000  # of an archive, whose catalogue the client never loads


def with_element(udt: str, suffix: str) -> str:
    """Give the UDT of a result, in the sample of its entry."""
    if (sample := udts.sample_text(udt)) is None:  # only hashes are known of it
        digest = hashlib.sha256(f"{udts.short_udt(udt)}_{suffix}".encode()).digest()
        return udts.short_udt(b"\x03" + udts.compact_udt(udt)[1:] + digest[:8])
    if sample == udt:
        return f"{udt}__{suffix.lstrip('_')}"
    return f"{udt}_{suffix}" if suffix[0].isalnum() else udt + suffix


def _of_plain(share: Share, i: int, values: np.ndarray) -> Described:
    """Describe a result that has no coordinates. It has its entry's axes only if it has their sizes."""
    axes, shape = share.data_rows.layout_of(i).axes, share.data_rows.shape(i)
    if len(axes) == values.ndim + 1 and axes[-1].domain.kind == "chromatic":
        axes, shape = axes[:-1], shape[:-1]
    if values.shape == shape:
        members = share.extras[i].get("axes", [])[: values.ndim]
        return Described(values, [axis.text for axis in axes], extras.dumps({"axes": members}))
    kinds = [axis.domain.kind for axis in axes] if len(axes) == values.ndim else [""] * values.ndim
    return Described(values, kinds)


def _of_labelled(share: Share, i: int, array: xr.DataArray) -> Described:
    if "entry" in array.dims:
        raise InvalidError("the function must return one entry, without an entry dimension")
    # A long axis is handed over without its coordinate, but it has a scale.
    own = zip(share.data_rows.layout_of(i).axes, share.data_rows.shape(i), strict=True)
    texts = {(axis.name, size): axis.text for axis, size in own if not axis.bare}
    given = [
        None if dim in array.coords else texts.get((str(dim), size)) for dim, size in array.sizes.items()
    ]
    # It is at its true size, and the task knows its origin.
    return next(Splitter(array, given, lineage=Lineage([])).entries())


@dataclass(frozen=True)
class _Work:
    """What every task does."""

    func: Callable[[Any], Any]
    element: str | None
    raw: bool
    target: Location

    def _results(self, share: Share) -> Iterator[Described]:
        data_rows = share.data_rows
        for i, result in share.apply(self.func, self.raw):
            if result is None:
                continue
            udt, digest = data_rows.udt[i].as_py(), data_rows.sha256[i].as_py()
            with naming(data_rows.where(i)):
                result = main_variable(result) if isinstance(result, xr.Dataset) else result
                if isinstance(result, xr.DataArray):
                    described = _of_labelled(share, i, result)
                else:
                    described = _of_plain(share, i, unmasked(result))
                name = udt if self.element is None else with_element(udt, self.element)
            origin = Origin(udt, digest.hex() if digest else UNKNOWN, share.derived_from[i].as_py())
            collected = None if np.isnat(share.collected[i]) else share.collected[i]
            yield replace(described, udt=name, collected=collected, origin=origin)

    def add(self, part: Deposit | Share, writer: DataWriter) -> None:
        for share in access.shares(part, TASK_BYTES) if isinstance(part, Deposit) else [part]:
            add_described(writer, self._results(share), self.target)


def _stem(element: str | None) -> str:
    """Name the files of a transform, so that those of different elements lie side by side."""
    if element is None:
        return "derived"
    if not isinstance(element, str) or not element.strip("_") or "__" in element or not element.isprintable():
        raise InvalidError(f"element {quoted(element)} must be printable text without a double underscore")
    plain = re.fullmatch(r"[a-z0-9_]{1,32}", element)  # some file systems ignore case
    return f"derived-{element if plain else hashlib.sha256(element.encode()).hexdigest()[:16]}"


def transform(
    dep: Deposit,
    func: Callable[[Any], Any],
    target: Any,
    element: str | None,
    raw: bool,
    overwrite: bool,
    options: StorageOptions,
) -> None:
    stem, place = _stem(element), Location.of(target, options)
    work, archive = _Work(func, element, raw, place), len(dep.partitions()) > 1
    parts: Any = dep.partitions(max_rows=_TASK_ROWS) if archive else access.shares(dep, TASK_BYTES)
    if place.name.endswith(".parquet") and not place.is_folder():
        with Staging(overwrite) as staging, data_file(staging, place, DATA_SCHEMA) as writer:
            for part in parts:
                work.add(part, writer)
        return
    with series(place, stem, overwrite) as files:
        if len(parts):
            files.run({number: (partial(work.add, part),) for number, part in enumerate(parts)})
        else:
            with data_file(files.staging, files.only(), DATA_SCHEMA):
                pass

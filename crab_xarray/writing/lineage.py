"""Telling whether what is written under a UDT still has the values that were read from it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.backend.shims import is_whole_as_read
from crab_xarray.model.axis_link import PADDED, AxisLink
from crab_xarray.model.udt import try_binary

UNKNOWN = "0" * 64  # stands for the hash of a rendition that states none


@dataclass(slots=True)
class Origin:
    """The rendition that an array was read from, and the one that this was itself derived from, if any."""

    udt: Any
    sha256: str
    inherited: str | None = None
    untouched: bool = False  # the values are known to be the rendition's own, however that was encoded

    def derived_from(self, udt: Any, digests: Collection[bytes]) -> str | None:
        """Give the mark of a row under ``udt``, whose content has one of these hashes."""
        if udt != self.udt and try_binary(udt) != try_binary(self.udt):
            return None
        unchanged = self.untouched or bytes.fromhex(self.sha256) in digests
        return self.inherited if unchanged else self.sha256


def _tidy_hash(value: Any) -> str:
    text = value.lower() if isinstance(value, str) else ""
    return text if len(text) == 64 and not text.strip("0123456789abcdef") else UNKNOWN


def _was_read(array: xr.DataArray) -> bool:
    """Tell whether an array came from a deposit, by what outlasts arithmetic and dropped coordinates."""
    return "crab_dtype" in array.encoding or any(
        PADDED in coordinate.encoding or "domain_type" in coordinate.attrs or AxisLink.read(coordinate.attrs)
        for coordinate in array.coords.variables.values()
    )


@dataclass(frozen=True)
class Lineage:
    """For each entry of an array, the UDT, hash and mark that it was read with."""

    rows: list[tuple[Any, str, str | None]]
    untouched: bool = False
    blind: bool = False  # it was read from a deposit, but has lost its hashes

    @classmethod
    def of(cls, array: xr.DataArray) -> Lineage:
        coords = {name: v for name, v in array.coords.variables.items() if v.dims in ((), ("entry",))}
        names = coords.get("entry_stored", coords.get("entry"))
        if names is None or not ("sha256" in coords or _was_read(array)):
            return cls([])
        if "entry" in coords and (gaps := names.isnull()).any():  # joined to entries that had no copy
            names = names.where(~gaps, coords["entry"].to_base_variable())
        if "sha256" not in coords:
            udts = np.broadcast_to(names.values, array.sizes.get("entry", 1)).tolist()
            return cls([(udt, UNKNOWN, None) for udt in udts], blind=True)
        pairs = coords["sha256"].encoding.get("crab_derivations", b"").hex()
        marks = {pairs[at : at + 64]: pairs[at + 64 : at + 128] for at in range(0, len(pairs), 128)}
        udts, hashes = (
            np.broadcast_to(v.values, array.sizes.get("entry", 1)).tolist() for v in (names, coords["sha256"])
        )
        rows = [(udt, own, marks.get(own)) for udt, own in zip(udts, map(_tidy_hash, hashes), strict=True)]
        return cls(rows, is_whole_as_read(array.variable))

    def part(self, entries: slice) -> Lineage:
        return replace(self, rows=self.rows[entries])

    def origin(self, i: int) -> Origin | None:
        return Origin(*self.rows[i], self.untouched) if self.rows else None

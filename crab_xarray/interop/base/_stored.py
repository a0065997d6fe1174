"""What a format may ask about the media of an entry."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit
from crab_xarray.interop.base._entries import roles_of
from crab_xarray.model import columnar
from crab_xarray.model.domain import base_unit
from crab_xarray.storage.blob import Blob


class Stored:
    """The media of a deposit's entries. Get one as ``stored`` of an `Import` or an `Export`."""

    def __init__(self, dep: Deposit) -> None:
        self._dep = dep

    @cached_property
    def _rows(self) -> dict[str, tuple[Any, int]]:
        stored = access.stored_rows(self._dep)
        found: dict[str, tuple[Any, int]] = {}
        for rows in (stored.load(number).data_rows for number in range(len(stored))):
            keys = [*rows.udt.to_pylist(), *columnar.hex_text(rows.sha256, 32).to_pylist()]
            found |= {key: (rows, number % len(rows)) for number, key in enumerate(keys) if key}
        return found

    def blob(self, key: str) -> Blob:
        """Give an entry's bytes as they are stored.

        Parameters
        ----------
        key : str
            Its ``sha256`` or, if it has none, its UDT.

        Returns
        -------
        Blob
        """
        rows, row = self._rows[key]
        return rows.blob(row)

    def frame_times(self, udt: str) -> np.ndarray | None:
        """Give the seconds from a video's first frame to each frame, also after a dropout.

        Parameters
        ----------
        udt : str

        Returns
        -------
        numpy.ndarray or None
            None if the entry does not say.
        """
        targets = access.target_finder(self._dep).named([udt])
        roles = roles_of(targets)
        axis, size = targets.axes[0][roles.time[0]], int(targets.extents[0, roles.time[0]])
        unit, power = base_unit(axis.unit)
        if axis.values_json is not None:
            times = axis.coordinates(size)
            if times.dtype.kind in "mM":
                return (times - times[0]) / np.timedelta64(1, "s")
            if unit == "s":
                return (times - times[0]) * 10.0**power
        return np.arange(size) / roles.rate[0] if np.isfinite(roles.rate[0]) else None

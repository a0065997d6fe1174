"""A selection's entries, cut into runs that a task can read without the catalogue."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.deposit.compute import labelled
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.model import columnar

_OVERHEAD = 1024  # what an entry costs beyond its bytes


@dataclass(frozen=True, eq=False)
class Share:
    """Some entries' default renditions. Every column has the length of ``data_rows``."""

    data_rows: DataRows
    extras: list[Mapping[str, Any]]
    collected: np.ndarray
    derived_from: pa.Array

    def apply(self, func: Callable[[Any], Any], raw: bool) -> Iterator[tuple[int, Any]]:
        """Give each row's number and the function's result, in order of file."""
        for i, view in self.data_rows.views(np.arange(len(self.data_rows))):
            values = view if view.flags.writeable else view.copy()
            try:
                result = func(values if raw else labelled(self.data_rows, i, values, self.extras[i]))
            except Exception as error:
                error.add_note(f"raised by the function on {self.data_rows.where(i)}")
                raise
            yield i, result


def shares_of(view: View, size: int) -> list[Share]:
    catalogue, rows = view.contents.catalogue, view.default_rows
    cost = np.minimum(catalogue.data_rows.nbytes[rows] + _OVERHEAD, size)
    return [
        Share(
            catalogue.data_rows.take(some),
            [catalogue.extras[number] for number in catalogue.extra[some]],
            catalogue.collected[some].astype("datetime64[us]"),
            catalogue.derived_from.take(some),
        )
        for some in (rows[run] for run in columnar.runs((np.cumsum(cost) - cost) // size))
    ]

"""Which entries can share a stack, and what each stack is called."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from crab_xarray.deposit.contents import View
from crab_xarray.model import columnar
from crab_xarray.model.domain import unique_names
from crab_xarray.model.layout import Layout


def _stacking(layout: Layout) -> Hashable:
    axes = tuple((axis.name, axis.domain.kind, axis.values_json) for axis in layout.axes)
    return axes, layout.dtype, layout.value_domain, layout.packing


def group_rows(view: View) -> dict[str, np.ndarray]:
    """Give the data rows of each group, by name. Each further rendition goes to a further group."""
    data_rows = view.contents.catalogue.data_rows
    numbers: dict[Hashable, int] = {}
    kinds = np.array(
        [numbers.setdefault(_stacking(layout), len(numbers)) for layout in data_rows.layouts], np.int64
    )
    kind = kinds[data_rows.layout[view.rows]]
    rank = view.ranks(kind)
    group = columnar.group([kind, rank])
    order = np.lexsort([group, rank])
    members = [view.rows[order[run]] for run in columnar.runs(group[order])]
    layouts = [data_rows.layout_of(rows[0]) for rows in members]
    names = unique_names("_".join([*layout.dims, layout.dtype.name]) for layout in layouts)
    return dict(zip(names, members, strict=True))

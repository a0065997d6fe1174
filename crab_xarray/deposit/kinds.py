"""The kinds of entry that footers show. By them a partition knows of groups that lie outside it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from crab_xarray.deposit import spans
from crab_xarray.deposit.contents import Source
from crab_xarray.model.columns import DATA_TYPE
from crab_xarray.model.layout import Layout, parse_layout
from crab_xarray.model.limits import load_json
from crab_xarray.storage.crabfile import CrabFile

_COLUMNS = ("numerical_format", "domain_types", "value_domain")


class Kind(NamedTuple):
    """A group's name without its number, its dimensions, and what sets it apart from others of that name."""

    stem: str
    dims: tuple[str, ...]
    meaning: str

    @classmethod
    def of(cls, layout: Layout) -> Kind:
        axes = ", ".join(axis.domain.kind or "unstated" for axis in layout.axes)
        stem = "_".join([*layout.dims, layout.dtype.name])
        return cls(stem, layout.dims, f"axes ({axes}) and values of {layout.value_domain}")


def _stated(file: CrabFile, group: int) -> Iterator[tuple[Any, ...]]:
    """Give values of `_COLUMNS` that some row surely has, and the number of axes if that shows."""
    ends = [sorted(set(spans.bounds(file, group, name, str) or ())) for name in _COLUMNS]
    values: list[Any] = [None] if spans.is_all_null(file, group, "value_domain") else ends[2]
    if sum(len(own) > 1 for own in ends) < 2:  # else nothing tells which values go together
        extents = file.footer.statistics(group, "extents") if len(ends[1]) == 1 else None
        ndim = extents.num_values / spans.rows_in(file, group) if extents is not None else None
        yield from itertools.product(ends[0], ends[1], values, [ndim])


def stated_kinds(source: Source) -> tuple[Kind, ...]:
    """Give the kinds that statistics show, in the order of the files. There may be more."""
    groups = [(file, group) for file in source.of_kind(DATA_TYPE) for group in file.row_groups]
    stated = (found for group in groups if spans.rows_in(*group) for found in _stated(*group))
    kinds = []
    for dtype, domains, values, ndim in dict.fromkeys(stated):
        with suppress(ValueError, TypeError):  # a bad row, or statistics that were cut short
            count = int(ndim) if ndim and ndim.is_integer() else len(load_json(domains, "domain_types"))
            kinds.append(Kind.of(parse_layout(None, dtype, domains, values, {}, count)))
    return tuple(dict.fromkeys(kinds))

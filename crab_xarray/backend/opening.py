"""From the arguments of ``open_dataset`` to the datasets of a source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.backend.dataset import DatasetOptions, Group, build_dataset, groups_without_data
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.core import Deposit, open_deposit, pick_renditions
from crab_xarray.deposit.groups import group_rows
from crab_xarray.deposit.search import as_udts
from crab_xarray.errors import InvalidError, UnknownError, quoted
from crab_xarray.model.columns import DATA_TYPE


def _choose(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InvalidError(f"{name} must be {' or '.join(map(repr, choices))}, not {quoted(value)}")


def _narrowed(view: View, rows: np.ndarray) -> View:
    entry_ids = view.entry_ids[np.isin(view.entry_ids, view.contents.entry_id[rows])]
    return replace(view, rows=rows).keep(entry_ids)


def _listing(groups: Mapping[str, Group]) -> str:
    shown = [f"{name} ({len(group.entry_ids):,})" for name, group in list(groups.items())[:20]]
    return ", ".join(shown) + (", ..." if len(groups) > 20 else "")


def _groups(
    view: View, named: bool, sha256: Any, group: str | None, tree: bool
) -> tuple[View, dict[str, Group]]:
    """Choose what to open. ``named`` is true when the caller listed UDTs."""
    source = view.contents.source
    lost = view.entry_ids[view.default_row[view.entry_ids] < 0]
    if named:
        for entry_id in lost:
            if len(view.rows) or isinstance(view.explain_absence(entry_id), InvalidError):
                raise view.explain_absence(entry_id)
    elif not len(view.rows) and (bad := [fault for fault in view.faults() if fault.kind == DATA_TYPE]):
        raise view.explain_absence(bad[0].entry_id)
    if sha256 is not None:
        chosen = pick_renditions(view, view.rows, sha256)
        # Entries that were asked for by name stay, as their largest rendition.
        others = view.rows[~np.isin(view.contents.entry_id[view.rows], view.contents.entry_id[chosen])]
        view = _narrowed(view, view.rows[np.isin(view.rows, np.r_[chosen, others] if named else chosen)])
    if named and group is None and not tree and len(view.rows):
        view = _narrowed(view, view.default_rows)
    groups = {name: Group.of_rows(view, rows) for name, rows in group_rows(view).items()}
    if not groups and (named or not source.of_kind(DATA_TYPE)):
        groups = groups_without_data(view)
    if group is not None and (name := group.strip("/")):
        if name not in groups:
            raise UnknownError(
                f"{source.label}: no group is named {quoted(group)}; the groups are {_listing(groups)}"
            )
        groups = {name: groups[name]}
    return view, groups


def open_groups(
    source: Any,
    *,
    tree: bool,
    drop_variables: str | Iterable[str] | None = None,
    udt: Any = None,
    sample: Any = None,
    collected: Any = None,
    where: Mapping[str, Any] | None = None,
    sha256: Any = None,
    group: str | None = None,
    shape: Mapping[str, int] | None = None,
    fit: str = "pad",
    mask_and_scale: bool | None = True,
    log_scale: str = "first_gap",
    **opening: Any,
) -> dict[str, xr.Dataset]:
    """Give a dataset for each group; unless ``tree``, there must be just one."""
    _choose("fit", fit, ("pad", "resize"))
    _choose("log_scale", log_scale, ("first_gap", "first_bin"))
    if isinstance(source, Deposit):
        if given := [name for name, value in opening.items() if value is not None]:
            raise TypeError(f"pass {given[0]} to open_deposit; this deposit is open already")
        deposit = source
    else:
        deposit = open_deposit(source, **opening)
    deposit = deposit.select(udt, sample, collected, where)
    view, groups = _groups(deposit._view, udt is not None, sha256, group, tree)
    label = view.contents.source.label
    if not tree and len(groups) > 1:
        raise InvalidError(
            f"{label}: its entries form {len(groups)} groups that cannot share one array: {_listing(groups)}. Open "
            f'one with xr.open_dataset(source, engine="crab", group="{next(iter(groups))}"), one entry with '
            'udt=..., or all with xr.open_datatree(source, engine="crab")'
        )
    if groups and (unknown := set(shape or ()) - {dim for found in groups.values() for dim in found.dims}):
        raise InvalidError(
            f"{label}: shape names {quoted(min(unknown))}, which is no axis of {_listing(groups)}"
        )
    deposit._checked()
    single = udt is not None and as_udts(udt)[1] and bool(groups)
    if not groups and not tree:
        groups = {"": Group.of_rows(view, view.rows)}
    scaled = mask_and_scale is None or bool(mask_and_scale)
    options = DatasetOptions(deposit.__dask_tokenize__(), single, scaled, log_scale, shape, fit)
    dropped = [drop_variables] if isinstance(drop_variables, str) else list(drop_variables or ())
    datasets = {}
    for name, members in groups.items():
        datasets[name] = build_dataset(view, members, options).drop_vars(dropped, errors="ignore")
        datasets[name].set_close(deposit._closer)
        datasets[name].encoding["source"] = label
    return datasets

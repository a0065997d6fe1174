"""From the arguments of ``open_dataset`` to the datasets of a source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from crab_xarray.backend.dataset import DatasetOptions, build_dataset
from crab_xarray.backend.recordings import all_recordings
from crab_xarray.backend.timeline import build_timeline, timed_groups
from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit, open_deposit
from crab_xarray.errors import InvalidError, quoted

# xarray's keywords for CF metadata. CRAB has none, so they change nothing.
_DECODERS = ("decode_times", "decode_timedelta", "use_cftime", "concat_characters", "decode_coords")


def _choose(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InvalidError(f"{name} must be {' or '.join(map(repr, choices))}, not {quoted(value)}")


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
    ragged: bool = False,
    timeline: bool = False,
    mask_and_scale: bool | None = True,
    log_scale: str = "first_gap",
    **opening: Any,
) -> dict[str, xr.Dataset]:
    """Give a dataset for each group; unless ``tree``, there must be just one."""
    opening = {name: value for name, value in opening.items() if name not in _DECODERS}
    _choose("fit", fit, ("pad", "resize"))
    _choose("log_scale", log_scale, ("first_gap", "first_bin"))
    if isinstance(source, Deposit):
        if given := [name for name, value in opening.items() if value is not None]:
            raise TypeError(f"pass {given[0]} to open_deposit; this deposit is open already")
        deposit = source
    else:
        deposit = open_deposit(source, **opening)
    if timeline and shape:
        raise InvalidError("shape= cannot be combined with timeline=True")
    # A selection must not change a sample's time, which depends on when the next recording starts.
    everything = all_recordings(deposit) if timeline and not (udt is sample is where is None) else None
    deposit = deposit.select(udt, sample, None if timeline else collected, where)
    groups = access.stack_groups(deposit, udt is not None, sha256, group, tree or timeline)
    if timeline:
        groups = timed_groups(groups, access.label(deposit), collected, tree)
    elif deposit is not source:
        access.unload(deposit, groups)
    found = {name: members for name, members in groups.items() if name}
    if found and (unknown := set(shape or ()) - {dim for members in found.values() for dim in members.dims}):
        label = next(iter(found.values())).label
        raise InvalidError(
            f"{label}: shape names {quoted(min(unknown))}, which is no axis of {access.listing(found)}"
        )
    single = udt is not None and access.as_udts(udt)[1] and bool(found)
    scaled = mask_and_scale is None or bool(mask_and_scale)
    options = DatasetOptions(deposit.__dask_tokenize__(), single, scaled, log_scale, shape, fit, bool(ragged))
    dropped = [drop_variables] if isinstance(drop_variables, str) else list(drop_variables or ())
    datasets = {}
    for name, members in groups.items():
        built = (
            build_timeline(members, options, everything, collected)
            if timeline
            else build_dataset(members, options)
        )
        datasets[name] = built.drop_vars(dropped, errors="ignore")
        datasets[name].set_close(access.closer(deposit))
        datasets[name].encoding["source"] = members.label
    return datasets

"""The volume of water that a sample's images stand for."""

from __future__ import annotations

import numpy as np

from crab_xarray.interop.ifcb._adc import Adc, header_number
from crab_xarray.model.ifcb_ids import IfcbId

_ML_PER_SECOND = 0.25 / 60
_JUNE_2015 = 1_433_116_800


def table_times(adc: Adc) -> tuple[float, float]:
    """Give the run time and the inhibit time that a new-style table shows, or NaN."""
    if len(adc) < 2 or not np.nan_to_num(adc.columns.get("inhibit_time", 0)).any():
        return np.nan, np.nan
    trigger, clock, grabbed, run, inhibit = (
        adc.columns[name]
        for name in ("trigger_number", "adc_time", "grab_time_end", "run_time", "inhibit_time")
    )
    if (offset := np.median((run - clock)[:50])) > 10:
        run, inhibit = run - offset, inhibit - inhibit[0]
    step = np.diff(inhibit, prepend=0)
    # Grabbing a frame can take seconds, and the run time is read after it.
    good = (np.fmin(np.abs(run - clock), np.abs(run - grabbed)) < 1) & (step >= 0) & (step < 5)
    good &= np.diff(run, prepend=0) >= 0
    if not len(rows := np.flatnonzero(good & (inhibit > 0))):
        return np.nan, np.nan
    usual = step[good & (step > 0)]
    later = np.count_nonzero(np.diff(trigger[rows[-1] :]))
    return run[rows[-1]], inhibit[rows[-1]] + later * (np.median(usual) if len(usual) else 0)


def _old_times(name: IfcbId, adc: Adc) -> tuple[float, float]:
    if not len(adc):
        return np.nan, np.nan
    first = np.sort(np.unique(adc.columns["trigger_number"], return_index=True)[1])
    opened, grabbed = (adc.columns[column][first] for column in ("trigger_open_time", "frame_grab_time"))
    opened, grabbed = (np.where(times < 0, times + 86_400, times) for times in (opened, grabbed))
    least = 0.05 if name.serial == "ifcb5" and name.seconds >= _JUNE_2015 else 0.073
    return grabbed[-1], np.maximum(opened[1:] - grabbed[:-1], least).sum() + least


def _chosen(stated: float, shown: float) -> float:
    return stated if np.isnan(shown) or abs(stated - shown) <= 0.02 * shown else shown


def ml_analyzed(name: IfcbId, adc: Adc, header: dict[str, str], whole: bool = True) -> float:
    """Give millilitres at the normal flow, or NaN. The header does not speak for a table that is not ``whole``."""
    with np.errstate(all="ignore"):
        run, inhibit = _old_times(name, adc) if name.old_style else table_times(adc)
        if whole and not name.old_style:
            run = _chosen(header_number(header, "runtime"), run)
            inhibit = _chosen(header_number(header, "inhibittime"), inhibit)
        return float(_ML_PER_SECOND * (run - inhibit)) if 0 <= inhibit < run < np.inf else np.nan


def flow_factor(header: dict[str, str]) -> float:
    """Tell how many times faster than normal the sample was pumped."""
    fast = header.get("runsamplefast", "").lower() == "true" or header_number(header, "runsamplefast") > 0
    factor = header_number(header, "runfastfactor")
    return factor if fast and factor > 0 else 1.0

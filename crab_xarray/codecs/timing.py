"""A video's rate, and its frames' true times where one rate does not give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crab_xarray.model import extras
from crab_xarray.model.domain import parse_domain
from crab_xarray.model.layout import Axis

PLAYABLE_RATES = (0.01, 1000.0)  # an array with any other rate is encoded at a stand-in
_RESET = 8  # frames by which a clock must go back to have been set anew
_ROUNDING = 1 + 1e-6


def _standard(rate: float) -> list[float]:
    """Give the nearest whole rate and the nearest NTSC one, the nearer first."""
    near = [float(round(rate)), round(rate * 1.001) * 1000 / 1001]
    return sorted((other for other in near if other), key=lambda other: abs(other - rate))


def _exact(rate: float) -> float:
    """Undo rounding to two decimals: 29.97 is 30000/1001."""
    return next((other for other in _standard(rate) if abs(other - rate) <= min(0.0051, rate / 2500)), rate)


def _rising(times: np.ndarray, step: float) -> np.ndarray:
    """Let a clock that was set back run on, and move a frame that is not after the last one step later."""
    gaps = np.diff(times)
    times = times + np.r_[0, np.where(gaps < -_RESET * step, step - gaps, 0).cumsum()]
    if (np.diff(times) > 0).all():
        return times
    grid = np.arange(len(times)) * step
    return np.maximum.accumulate(times - grid) + grid


@dataclass(frozen=True, eq=False)
class Timing:
    """The nominal rate and each frame's seconds from the first, which rise. Both are None if unknown."""

    rate: float | None
    times: np.ndarray | None

    @classmethod
    def of(cls, ticks: np.ndarray, per_second: float, stated: Sequence[float]) -> Timing:
        """Find the rate from the frames' ticks. ``stated`` are the container's rates, the likeliest first."""
        rates = [_exact(rate) for rate in stated if rate > 0]
        times = (ticks - ticks[:1]) / per_second
        if not (gaps := np.diff(times)[np.diff(times) > 0]).size:
            return cls(min(rates, default=None), None)
        usual = float(np.median(gaps))
        # Ticks are coarse, so the usual gap is an average too.
        steady = gaps[abs(gaps - usual) <= min(max(usual / 10, 1.5 / per_second), usual / 2)]
        step = float(steady.mean()) if steady.size else usual
        times = _rising(times, step)
        mean = float((len(times) - 1) / times[-1])
        choices = [*rates[:1], *_standard(mean), *rates[1:], mean]
        errors = [float(abs(times - np.arange(len(times)) / rate).max()) for rate in choices]
        for frames, seconds in ((0.25, 1 / per_second), (0.5, np.inf)):
            for rate, error in zip(choices, errors, strict=True):
                if error <= min(frames / rate, seconds) * _ROUNDING:
                    return cls(rate, times)
        if steady.size < 0.75 * gaps.size:
            return cls(mean, times)
        # A steady camera with dropouts.
        near = [rate for rate in (*rates[:1], *_standard(1 / step)) if abs(rate * step - 1) < 0.01]
        return cls(near[0] if near else 1 / step, times)

    def _stray(self, coordinates: np.ndarray) -> int | None:
        """Give the frame that these coordinates put furthest from its time, if by over half a frame."""
        if self.times is None or self.rate is None:
            return None
        errors = abs(coordinates - coordinates[0] - self.times) * self.rate
        return int(errors.argmax()) if errors.max() > 0.5 * _ROUNDING else None

    def axes(self, domain_types: Sequence[str]) -> list[dict[str, Any]]:
        """Give the ``axes`` of ``x_xarray``, or nothing if the domain types say it all."""
        domains = [parse_domain(text) for text in domain_types]
        for place, domain in enumerate(domains):
            if domain.kind != "temporal" or domain.unit != "s" or not domain.step or domain.base:
                continue
            # Another step is the caller's own clock, as for a time-lapse.
            if self.times is None or self.rate is None or abs(domain.step * self.rate - 1) > 0.01:
                break
            if self._stray(np.arange(len(self.times)) * domain.step) is not None:
                own = {"values": extras.pack_array(self.times.round(9)), "measured": True}
                return [own if other == place else {} for other in range(len(domains))]
        return []

    def disagreement(self, axis: Axis) -> str | None:
        """Say where a time axis in seconds departs from the frames' times."""
        step, low, high = axis.scale.step, *PLAYABLE_RATES
        from_array = axis.recorded or axis.bare or (axis.values_json is not None and not axis.measured)
        if self.times is None or from_array or axis.unit != "s" or not step or not low <= 1 / step <= high:
            return None
        coordinates = axis.coordinates(len(self.times))
        if (frame := self._stray(coordinates)) is None:
            return None
        return (
            f"the row puts frame {frame} at {coordinates[frame]:.6g} s, "
            f"but a player shows it at {self.times[frame]:.6g} s"
        )

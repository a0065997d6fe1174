"""Power spectra of windows of samples, on NumPy arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from crab_xarray.model.domain import Domain, Scale

_BATCH = 2**17  # samples that are transformed at once, and stay in the processor's cache


@dataclass(frozen=True)
class Spectra:
    """How windows become decibels: a periodic Hann taper, no detrending, and a one-sided density.

    As in SciPy, ``dtype`` is single precision for samples of up to 16 bits.
    """

    window: int
    rate: float
    bins_per_octave: float | None
    dtype: np.dtype

    @cached_property
    def _edges(self) -> np.ndarray:
        """The edges of the log bands. They end at half the rate, and take in every bin but that of 0 Hz."""
        assert self.bins_per_octave
        count = max(math.ceil(math.log2(self.window) * self.bins_per_octave - 1e-9), 1)
        return self.rate / 2 * 2.0 ** (np.arange(-count, 1) / self.bins_per_octave)

    @property
    def domain(self) -> Domain:
        if self.bins_per_octave is None:
            return Domain("frequency", self.rate / self.window, "Hz")
        base = 2 ** (1 / self.bins_per_octave)
        return Domain("frequency", float(self._edges[0]) * math.sqrt(base) * (base - 1), "Hz", base)

    @property
    def frequencies(self) -> np.ndarray:
        count = self.window // 2 + 1 if self.bins_per_octave is None else len(self._edges) - 1
        return Scale(self.domain.step, self.domain.base).at(np.arange(count))

    @cached_property
    def _bands(self) -> np.ndarray:
        """The share of each bin's density in each band's."""
        width = self.rate / self.window
        bins = np.clip((np.arange(self.window // 2 + 2) - 0.5) * width, 0, self.rate / 2)[:, None]
        shared = np.minimum(bins[1:], self._edges[1:]) - np.maximum(bins[:-1], self._edges[:-1])
        return np.maximum(shared, 0) / np.diff(bins, axis=0) * width / np.diff(self._edges)

    def __call__(self, samples: np.ndarray, starts: np.ndarray, axis: int) -> np.ndarray:
        """Give the windows at ``starts`` along an axis, with frequency as the axis after it."""
        samples = np.moveaxis(samples, axis, -1)
        out = np.empty((*samples.shape[:-1], len(starts), len(self.frequencies)), self.dtype)
        taper = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(self.window) / self.window)
        density = np.full(self.window // 2 + 1, 2 / (self.rate * (taper**2).sum()))
        density[[0] if self.window % 2 else [0, -1]] /= 2  # these have no mirror image
        # Applied in decibels, where it cannot take a faint power below the least float.
        gain = 10 * np.log10(density if self.bins_per_octave is None else density[1])
        bands = (
            None
            if self.bins_per_octave is None
            else (self._bands.T * density / density[1]).T.astype(self.dtype)
        )
        taper, gain, step = taper.astype(self.dtype), gain.astype(self.dtype), max(_BATCH // self.window, 1)
        for place in np.ndindex(samples.shape[:-1]) if len(starts) else ():
            for first in range(0, len(starts), step):
                some, own = starts[first : first + step], out[(*place, slice(first, first + step))]
                windows = sliding_window_view(
                    samples[place][some[0] : some[-1] + self.window].astype(self.dtype), self.window
                )
                hops = np.diff(some)
                even = len(hops) and (hops == hops[0]).all()
                size = np.abs(
                    scipy.fft.rfft(
                        (windows[:: hops[0]] if even else windows[some - some[0]]) * taper, overwrite_x=True
                    )
                )
                with np.errstate(divide="ignore"):  # log10 is several times slower on most processors
                    np.log(size if bands is None else np.square(size) @ bands, out=own)
                own *= (20 if bands is None else 10) / math.log(10)
                own += gain
        return np.moveaxis(out, (-2, -1), (axis, axis + 1))

"""``Dataset.crab``. It is registered on import, so its work is imported only when called."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from crab_xarray.accessor.pages import HtmlPage


@xr.register_dataset_accessor("crab")
class CrabAccessor:
    """Regions, masks and pictures, from the dataset's own variables alone."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def regions(self) -> pd.DataFrame:
        """pandas.DataFrame: The regions on the dataset's entries, indexed by ``region``.

        The columns are ``entry``, ``<axis>_start`` and ``<axis>_stop`` in coordinate units, and each field.
        """
        from crab_xarray.accessor.regions import public_table

        return public_table(self._dataset)

    @property
    def valid(self) -> xr.DataArray:
        """xarray.DataArray: True on each entry's own samples and false on padding; lazy, and shaped like ``data``.

        ``(ds.data < 150).where(ds.crab.valid).mean(["y", "x"])`` leaves the padding out.
        """
        from crab_xarray.accessor.masks import valid

        return valid(self._dataset)

    @property
    def segments(self) -> pd.DataFrame:
        """pandas.DataFrame: Each unbroken run of the time axis: ``start``, ``stop`` and ``samples``."""
        from crab_xarray.accessor.times import segments

        return segments(self._dataset)

    def mask(self, **fields: Any) -> xr.DataArray:
        """Mask the regions whose fields match.

        Parameters
        ----------
        **fields
            For each field a value, a list, or a slice of numbers that includes both ends. With none, every
            region matches. ``region`` selects by number.

        Returns
        -------
        xarray.DataArray
            Lazy, boolean, and chunked like ``data``.
        """
        from crab_xarray.accessor.masks import mask

        return mask(self._dataset, fields)

    def masks(self, by: str = "taxon") -> xr.DataArray:
        """Make one mask for each value of a field.

        Parameters
        ----------
        by : str, default "taxon"
            The field, which becomes the first dimension.

        Returns
        -------
        xarray.DataArray
            Lazy and boolean.
        """
        from crab_xarray.accessor.masks import masks

        return masks(self._dataset, by)

    def crop(self, region: int, margin: int | Mapping[str, int] = 0) -> xr.Dataset:
        """Select the samples of one region.

        Parameters
        ----------
        region : int
            Its number, as in ``region`` and ``labels``.
        margin : int or dict, default 0
            Samples to add on each side, on every axis or by axis. A margin stops at the entry's edge.

        Returns
        -------
        xarray.Dataset
        """
        from crab_xarray.accessor.regions import crop

        return crop(self._dataset, region, margin)

    def track(self, name: Any, margin: int | Mapping[str, int] = 0, *, crop: bool = True) -> xr.Dataset:
        """Select one track of a video: the regions that share a value of the field ``track``.

        Parameters
        ----------
        name : int or str
            That value.
        margin : int or dict, default 0
            Pixels to add on each side, or samples by axis, as in ``{"time": 5, "x": 20}``. A margin stops at
            the entry's edge.
        crop : bool, default True
            Cut the frames to the rectangle that holds all of the track's boxes.

        Returns
        -------
        xarray.Dataset
            Lazy: every frame from the first box to the last. Its regions, ``mask`` and ``labels`` are the
            track's alone.
        """
        from crab_xarray.accessor.tracks import track

        return track(self._dataset, name, margin, crop)

    def trim(self) -> xr.Dataset:
        """Cut away the padding that all remaining entries have.

        Returns
        -------
        xarray.Dataset
        """
        from crab_xarray.accessor.regions import trim

        return trim(self._dataset)

    def spectrogram(
        self, window: int, overlap: float = 0.5, bins_per_octave: float | None = None
    ) -> xr.Dataset:
        """Make the spectrogram of a recording, a clip, a stack or a timeline.

        Parameters
        ----------
        window : int
            The samples in a window. No window crosses a gap or enters padding.
        overlap : float, default 0.5
            The share of a window that the next one repeats, rounded down to whole samples.
        bins_per_octave : float, optional
            Gather the frequencies into bands on a log axis. Each keeps the power that falls in it.

        Returns
        -------
        xarray.Dataset
            Lazy. ``data`` has ``time`` (window centres) and then ``frequency``, and is ``10 * log10`` of the
            one-sided power spectral density of the stored values, with a periodic Hann window and no
            detrending. Regions come along, bounded by their ``low_freq_hz`` and ``high_freq_hz``.
        """
        from crab_xarray.accessor.spectrogram import spectrogram

        return spectrogram(self._dataset, window, overlap, bins_per_octave)

    def resample(self, every: Any, how: str = "mean") -> xr.Dataset:
        """Reduce ``data`` over bins of time. Unlike xarray's, this never holds the whole time axis.

        Parameters
        ----------
        every : str, timedelta or float
            The length of a bin, such as ``"1min"``; a number is seconds. Bins start from midnight, or from 0.
        how : {"mean", "power", "rms", "sum", "min", "max"}, default "mean"
            ``"power"`` is for decibels: the mean of the powers, in decibels again. NaN and padding are skipped.

        Returns
        -------
        xarray.Dataset
            Lazy, in float64, with each bin labelled by its start and NaN where it holds no sample. It has no
            regions.
        """
        from crab_xarray.accessor.resampling import resample

        return resample(self._dataset, every, how)

    def plot(self, ax: Axes | None = None, by: str | None = None, **style: Any) -> Axes:
        """Draw one entry with its regions, as an image, a frame, a waveform or a spectrogram.

        Of a video or a stack, the first frame is drawn; select another with ``sel`` or ``isel``. The tracks in
        that frame show their paths through the rest of the selection. A timeline gets a date axis with blank gaps.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is a new figure.
        by : str, optional
            The field that labels and colours regions. The default is ``taxon``, else ``label``, else the
            first field of text.
        **style
            For ``imshow``, ``pcolormesh`` or ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from crab_xarray.errors import require

        require("matplotlib", "plot")
        from crab_xarray.accessor.plots import plot

        return plot(self._dataset, ax, by, style)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        boxes: bool = False,
        by: str | None = None,
        rate: float | None = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Save one entry or clip as a sound, picture or video file, without its padding.

        Values and rate are kept exactly, except that MP4 is lossy. What a format cannot hold is an error.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in ``.wav``, ``.flac``, ``.mp4``, ``.png``, ``.tif`` or ``.tiff``.
        boxes : bool, default False
            Draw the regions on a picture or video, which then is 8-bit RGB.
        by : str, optional
            The field that labels and colours the boxes, as in `plot`.
        rate : float, optional
            The samples or frames a second to state in place of the data's own, as for a time-lapse. Nothing
            is resampled.
        overwrite : bool, default False
            Replace a file that exists.
        storage_options : dict, optional
            For fsspec.
        """
        from crab_xarray.accessor.saving import save

        save(self._dataset, path, boxes, by, rate, overwrite, storage_options)

    def gallery(self, by: str | None = None, limit: int = 24) -> HtmlPage:
        """Show thumbnails with scale bars. Only the entries shown are read.

        Parameters
        ----------
        by : str, optional
            The coordinate or field to group by. For a field of boxes, the boxes are shown.
        limit : int, default 24
            The most thumbnails in a group.

        Returns
        -------
        HtmlPage
            It displays in a notebook, and ``.save(path)`` writes it as one HTML file.
        """
        from crab_xarray.accessor.pages import gallery

        return gallery(self._dataset, by, limit)

    def play(self) -> HtmlPage:
        """Make a player for the selected video or audio of one entry.

        Returns
        -------
        HtmlPage
            It displays in a notebook, and ``.save(path)`` writes it as one HTML file.
        """
        from crab_xarray.accessor.pages import play

        return play(self._dataset)

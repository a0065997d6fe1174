"""`Entry`: one array to write."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Entry:
    """One entry for `write`.

    Parameters
    ----------
    udt : str or bytes
        Its UDT, best in the full form.
    data : numpy.ndarray, xarray.DataArray, path or None
        An array, or the path or URL of a media file, which is stored unchanged. None stores only
        ``data_uri``, whose media file is read once to learn its extents and hash.
    domain_types : list of str, optional
        One for each axis. The default comes from a DataArray's coordinates or from the media file.
    collected : float, datetime or str, optional
        When the data was collected. The default is the time in the UDT.
    mime_type : str, optional
        For an array, how to encode it: ``video/mp4``, ``audio/flac``, ``image/png`` or ``image/tiff``,
        all without loss, or ``video/mp4; crf=23`` for lossy video. The default is raw. For a media file,
        the default follows its suffix.
    data_uri : str, optional
        Where the data is, or is as well.
    bit_depth : int, optional
        The original bit depth.
    """

    udt: str | bytes
    data: Any
    domain_types: Sequence[str] | None = None
    collected: Any = None
    mime_type: str | None = None
    data_uri: str | None = None
    bit_depth: int | None = None

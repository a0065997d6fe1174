"""The interface between the reader and a codec."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crab_xarray.errors import ExtentsError
from crab_xarray.model.layout import Axis
from crab_xarray.storage.blob import Blob

Positions = range | np.ndarray
OuterKey = tuple[Positions, ...]


@dataclass(frozen=True)
class Declared:
    """What a data row says about its array.

    Attributes
    ----------
    mime_type : str
        In lower case, without parameters, and with aliases resolved.
    extents : tuple of int
        The shape that the entry must have.
    kinds : tuple of str
        The kind of each axis, such as ``"temporal"``, or ``""`` when the row gives none.
    dtype : numpy.dtype
        The ``numerical_format``.
    bit_depth : int or None
        The original bit depth.
    """

    mime_type: str
    extents: tuple[int, ...]
    kinds: tuple[str, ...]
    dtype: np.dtype
    bit_depth: int | None = None


@dataclass(frozen=True)
class PageAxis:
    """One of the axes that a stack's pages unfold into: ``t``, ``z``, ``c`` or ``series``. Steps are in SI."""

    role: str
    size: int
    step: float | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds that a row may give it, ours first. Three chromatic channels would be taken for RGB."""
        return {"t": ("temporal",), "z": ("spatial",), "c": ("feature", "chromatic")}.get(
            self.role, ("feature",)
        )


class Decoder(ABC):
    """An open blob whose parts can be decoded on their own.

    The reader never calls one decoder from two threads at once, and never pickles it.

    Attributes
    ----------
    shape : tuple of int
        The shape of the whole decoded array.
    dtype : numpy.dtype
        The type of the decoded values.
    axes : tuple of str or None
        The role of each axis: ``"time"``, ``"page"``, ``"y"``, ``"x"`` or ``"channel"``. The reader then
        brings the axes into the declared order. None means that they are in that order already.
    bit_depth : int or None
        The bits in use. For integer audio it sets full scale.
    rate : float or None
        Samples or frames a second, if known.
    orientation : int
        The EXIF orientation, which is applied only when just the turned shape fits.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[str, ...] | None = None
    bit_depth: int | None = None
    rate: float | None = None
    orientation: int = 1
    _thread_safe = False
    _mime_type: str | None = None  # what the bytes are, where the decoder can tell and a suffix may lie
    _page_axes: tuple[PageAxis, ...] = ()  # from the slowest to the fastest, where a header states them
    _pixel: tuple[float | None, float | None] = (None, None)  # metres along y and x
    _is_rgb = True  # whether three or four channels of a picture are red, green, blue and alpha
    _notice: str | None = None  # how the file differs from its own header, for whoever writes it

    @abstractmethod
    def read(self, key: OuterKey) -> np.ndarray:
        """Decode an outer selection.

        Parameters
        ----------
        key : tuple of range or numpy.ndarray
            For each axis the positions wanted: ascending, distinct and not empty.

        Returns
        -------
        numpy.ndarray
            With one axis for each item of ``key``.
        """

    def _read_chunk(self, key: OuterKey) -> np.ndarray:
        """Decode one Dask chunk of several, whose neighbours will be wanted too."""
        return self.read(key)

    def _members(self, domain_types: Sequence[str]) -> dict[str, Any]:
        """Give the ``x_xarray`` members of a row that declares this blob with these types."""
        return {}

    def _hints(self) -> dict[str, Any]:
        """Give those members that only make reading faster, and so hold whatever the row declares."""
        return {}

    def _disagreements(self, axes: Sequence[Axis]) -> list[str]:
        """Say how a row with these axes differs from what a player shows."""
        return []

    def close(self) -> None:  # noqa: B027
        """Release processes and handles."""


Codec = Callable[[Blob, Declared | None], np.ndarray | Decoder]


def outer(array: np.ndarray, key: OuterKey, start: int = 0) -> np.ndarray:
    """Take an outer selection from the axes from ``start`` on."""
    slices = [slice(k.start, k.stop, k.step) if isinstance(k, range) else slice(None) for k in key]
    array = array[(*[slice(None)] * start, *slices, ...)]
    for axis, positions in enumerate(key, start):
        if not isinstance(positions, range):
            array = array.take(positions, axis)
    return array


def as_array(positions: Positions) -> np.ndarray:
    return (
        np.arange(positions.start, positions.stop, positions.step)
        if isinstance(positions, range)
        else positions
    )


def count_below(positions: Positions, bound: int | np.ndarray) -> np.ndarray:
    """Count the ascending positions that are less than each bound."""
    if isinstance(positions, range):
        return np.clip(-((positions.start - np.asarray(bound)) // positions.step), 0, len(positions))
    return np.asarray(np.searchsorted(positions, bound))


def within(positions: Positions, start: int, stop: int) -> tuple[slice, Positions]:
    """Give which of the positions are in a window, and those positions counted from its start."""
    which = slice(bisect_left(positions, start), bisect_left(positions, stop))
    part = positions[which]
    if isinstance(part, range):
        return which, range(part.start - start, part.stop - start, part.step) if part else range(0)
    return which, part - start


def mismatch(shape: tuple[int, ...], declared: Declared) -> ExtentsError:
    return ExtentsError(f"the blob decodes to shape {shape}, but the declared extents are {declared.extents}")


class ArrayDecoder(Decoder):
    """An array that is decoded already."""

    def __init__(self, array: np.ndarray, axes: tuple[str, ...] | None = None) -> None:
        self.array, self.axes, self.shape, self.dtype = array, axes, array.shape, array.dtype

    def read(self, key: OuterKey) -> np.ndarray:
        return np.array(outer(self.array, key))

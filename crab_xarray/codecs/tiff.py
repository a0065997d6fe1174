"""TIFF through tifffile, a page and a tile at a time."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np
import tifffile

from crab_xarray.codecs.base import Declared, Decoder, OuterKey, as_array, outer, within
from crab_xarray.codecs.raw import RawDecoder
from crab_xarray.errors import InvalidError, naming
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.blob import Blob

_THUMBNAIL_OR_MASK = 0b101
_BATCH = 32 * 2**20


class TiffDecoder(Decoder):
    """The pages of a TIFF, which all have one shape and type."""

    axes = ("page", "y", "x", "channel")

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        self._blob = blob
        try:
            self._file = tifffile.TiffFile(blob.open(4096), name="blob", size=blob.size)
            self._pages: list[Any] = [p for p in self._file.pages if not p.subfiletype & _THUMBNAIL_OR_MASK]
        except tifffile.TiffFileError as error:
            raise InvalidError(f"the blob is not TIFF, or is cut short ({error})") from None
        if not self._pages or self._pages[0].dtype is None:
            raise InvalidError("the TIFF has no page of a known number type")
        first = self._pages[0]
        if any((page.shaped, page.dtype) != (first.shaped, first.dtype) for page in self._pages):
            raise InvalidError("the TIFF's pages differ in shape or type")
        planes, depth, height, width, samples = first.shaped
        self._run = self._unlisted_pages()
        self._palette = first.photometric == tifffile.PHOTOMETRIC.PALETTE
        # Palette entries have 16 bits, of which 8-bit readers take the high byte.
        self._shift = 8 if declared is not None and declared.dtype == np.uint8 else 0
        self.shape = (
            max(len(self._pages), self._run) * depth,
            height,
            width,
            3 if self._palette else planes * samples,
        )
        stored = np.dtype(np.uint8) if first.dtype == bool else first.dtype
        self.dtype = np.dtype(np.uint16) if self._palette else stored.newbyteorder("=")
        self.bit_depth = 16 if self._palette else int(np.max(first.bitspersample))
        self.orientation = int(first.tags.valueof(274, 1))

    def _unlisted_pages(self) -> int:
        """Count the pages of a stack that lists only its first, as ImageJ does past 4 GB."""
        first = self._pages[0]
        if len(self._pages) == 1 and first.is_final and (self._file.is_imagej or self._file.is_shaped):
            return self._file.series[0].size // first.size
        return 0

    def read(self, key: OuterKey) -> np.ndarray:
        out = np.empty([len(positions) for positions in key], self.dtype)
        for place, number in zip(out, key[0], strict=True):
            index, z = divmod(int(number), self._pages[0].shaped[1])
            page = self._pages[0 if self._run else index]
            channels = range(1) if self._palette else key[3]
            if page.is_final and page.dtype != bool:
                values = self._stored(page, index * page.nbytes if self._run else 0, z, (*key[1:3], channels))
            else:
                values = self._segments(page, z, (*key[1:3], channels))
            if self._palette:
                values = outer(page.colormap.T >> self._shift, (key[3],), 1)[values[..., 0].astype(np.intp)]
            place[...] = values
        return out

    def _stored(self, page: Any, skip: int, z: int, key: OuterKey) -> np.ndarray:
        """Read an uncompressed page by range."""
        start = page.dataoffsets[0] + skip
        if start + page.nbytes > self._blob.size:
            raise InvalidError("the TIFF is cut short")
        part = Blob(self._blob._file, self._blob._offset + start, page.nbytes)
        planar = page.shaped[0] > 1
        inner = (key[2] if planar else range(1), range(z, z + 1), *key[:2], range(1) if planar else key[2])
        values = RawDecoder(part, page.shaped, page.dtype).read(inner)
        values = values.byteswap() if self._file.byteorder == ">" else values
        return values[:, 0, :, :, 0].transpose(1, 2, 0) if planar else values[0, 0]

    def _segments(self, page: Any, z: int, key: OuterKey) -> np.ndarray:
        """Decode the strips or tiles that the selection touches."""
        planes, *extents, samples = page.shaped
        tile = (page.tiledepth, page.tilelength, page.tilewidth)
        size = tile if page.is_tiled else (1, min(page.rowsperstrip, extents[1]), extents[2])
        if math.prod(size) > 4 * math.prod(extents) + 2**26:
            raise InvalidError(f"the TIFF's tiles of {size} are far larger than its pages")
        check_allocation(math.prod(size) * samples * page.dtype.itemsize)
        grid = [-(-extent // step) for extent, step in zip(extents, size, strict=True)]
        touched = [np.unique(as_array(k) // step).tolist() for k, step in zip(key[:2], size[1:], strict=True)]
        cells = list(product(list(key[2]) if planes > 1 else [0], [z // size[0]], *touched))
        numbers = np.ravel_multi_index(tuple(np.array(cells).T), (planes, *grid)).tolist()
        if numbers[-1] >= min(len(page.dataoffsets), len(page.databytecounts)):
            raise InvalidError("the TIFF lists too few strips or tiles")
        ranges = [(page.dataoffsets[n], page.dataoffsets[n] + page.databytecounts[n]) for n in numbers]
        if max(stop for _, stop in ranges) > self._blob.size:
            raise InvalidError("the TIFF is cut short")
        out = np.full([len(positions) for positions in key], page.nodata, page.dtype)
        batch = max(1, _BATCH // max(1, *(stop - start for start, stop in ranges)))
        for first in range(0, len(cells), batch):
            for at, data in enumerate(self._blob._read_ranges(ranges[first : first + batch]), first):
                if not len(data):  # a sparse file leaves out empty tiles
                    continue
                plane, _, row, column = cells[at]
                segment = page.decode(
                    bytes(data), numbers[at], jpegtables=page.jpegtables, jpegheader=page.jpegheader
                )[0]
                rows, inner_rows = within(key[0], row * size[1], (row + 1) * size[1])
                columns, inner_columns = within(key[1], column * size[2], (column + 1) * size[2])
                channels, inner = within(key[2], plane, plane + 1) if planes > 1 else (slice(None), key[2])
                out[rows, columns, channels] = outer(segment[z % size[0]], (inner_rows, inner_columns, inner))
        return out

    def close(self) -> None:
        self._file.close()


def open_tiff(blob: Blob, declared: Declared | None) -> Decoder:
    with naming("the TIFF", foreign=True):  # tifffile trusts the tags
        return TiffDecoder(blob, declared)

"""TIFF through tifffile, a page and a tile at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import imagecodecs
import numpy as np

from crab_xarray.codecs.base import Declared, Decoder, OuterKey, as_array, outer, within
from crab_xarray.codecs.raw import RawDecoder
from crab_xarray.codecs.tiff_pages import TiffPages
from crab_xarray.errors import InvalidError, naming
from crab_xarray.model.domain import SPACE_KINDS, parse_domain
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.blob import Blob

_BATCH = 32 * 2**20
_RGB, _PALETTE, _CMYK, _YCBCR = 2, 3, 5, 6
_JPEG = (6, 7, 33007, 34892)
_DAMAGED = "the TIFF is damaged or of an unsupported kind"


class TiffDecoder(Decoder):
    """The pages of a TIFF, which all have one shape and type.

    Where a file can be read in several ways, the row's extents choose, and ``_differences`` tell how that is
    not what a viewer shows. ``_colour`` is the photometric interpretation that is turned into RGB, if any.
    """

    axes = ("page", "y", "x", "channel")

    def __init__(self, blob: Blob, declared: Declared | None) -> None:
        self._blob, self._declared = blob, declared
        self._tiff = tiff = TiffPages(blob)
        first = tiff.pages[0]
        planes, depth, height, width, samples = first.shaped
        self.dtype = np.dtype(np.uint8) if first.dtype == bool else first.dtype.newbyteorder("=")
        self.bit_depth, self.orientation = tiff.bit_depth, tiff.orientation
        self._pixel, self._notice = tiff.pixel, tiff.notice
        if declared is None and not tiff.held:
            raise InvalidError("the TIFF is cut short: it holds no whole page")
        colours = self._colours(planes * samples)
        ways = list(product((tiff.held, tiff.stated, len(tiff.pages)), colours))
        size = declared and math.prod(declared.extents)
        fitting = (way for way in ways if way[0] * depth * height * width * way[1][1] == size)
        count, (self._colour, channels) = next(fitting, ways[0])
        self.shape = (count * depth, height, width, channels)
        self._is_rgb = bool(self._colour) or first.photometric == _RGB or self._is_rgb_jpeg()
        self._differences = []
        if count != tiff.held:
            self._differences.append(f"the row declares {count:,} pages, but the TIFF holds {tiff.held:,}")
        if self._colour == _PALETTE:
            self._use_palette()
            if colours[0][0] is None:
                self._differences.append(
                    "the row declares the colours of a display table, not the intensities"
                )
        self._order: np.ndarray | None = None
        if tiff.header and depth == 1 and (grid := tiff.header.grid(count)):
            self._page_axes = grid[0]
            wide = sorted(size for size in (*(axis.size for axis in grid[0]), *self.shape[1:]) if size != 1)
            if declared is None or wide == sorted(size for size in declared.extents if size != 1):
                self._order = grid[1]
        self._rendered = (-1, np.empty(0))

    def _is_rgb_jpeg(self) -> bool:
        first = self._tiff.pages[0]
        return first.photometric == _YCBCR and first.compression in _JPEG and first.shaped[0] == 1

    def _colours(self, stored: int) -> list[tuple[int | None, int]]:
        """List the ways to give the values, each with its number of channels. A viewer's is first."""
        kind, plain = self._tiff.pages[0].photometric, (None, stored)
        if kind == _PALETTE and stored == 1 and self._tiff.colormap is not None:
            return [plain, (kind, 3)] if self._tiff.from_microscope else [(kind, 3), plain]
        if kind == _CMYK and stored == 4 and self.dtype.kind == "u" and self.dtype.itemsize <= 2:
            return [(kind, 3), plain]
        if kind == _YCBCR and stored == 3 and self.dtype == np.uint8 and not self._is_rgb_jpeg():
            return [(kind, 3)]
        return [plain]

    def _use_palette(self) -> None:
        # Entries have 16 bits, of which 8-bit readers take the high byte. Some writers store only 8.
        table = self._tiff.colormap
        assert table is not None
        shallow = table.max() < 256
        narrow = self._declared is not None and self._declared.dtype == np.uint8
        self._table = table.T >> 8 if narrow and not shallow else table.T
        self.dtype, self.bit_depth = (np.dtype(np.uint8), 8) if shallow else (np.dtype(np.uint16), 16)

    def _members(self, domain_types: Sequence[str]) -> dict[str, Any]:
        """Name a microscope's channels, whose kind does not."""
        kinds = [parse_domain(text).kind for text in domain_types]
        own = [axis.kinds[0] for axis in self._page_axes] + ["spatial"] * 2
        roles = [axis.role for axis in self._page_axes] + ["y", "x"]
        if kinds != own or "c" not in roles:
            return {}
        return {"axes": [{"name": "channel"} if role == "c" else {} for role in roles]}

    def _disagreements(self, axes: Sequence[Axis]) -> list[str]:
        assert self._declared is not None
        found, rows = list(self._differences), list(zip(axes, self._declared.extents, strict=True))
        as_rgb = any(axis.domain.kind == "chromatic" and size in (3, 4) for axis, size in rows)
        if as_rgb and not self._is_rgb and self._tiff.pages[0].photometric not in (0, 1):
            found.append("the row declares colours that pass for RGB, but the TIFF's are of another kind")
        plane = [row for row in rows if row[0].domain.kind in SPACE_KINDS][-2:]
        steps = list(zip(plane, self._pixel, strict=False)) if self._tiff.header else []
        rest = [row for row in rows if row not in plane]
        for page in self._page_axes if len(self._page_axes) > 1 else ():
            if not any(size == page.size and axis.domain.kind in (*page.kinds, "") for axis, size in rest):
                stated = ", ".join(f"{page.role} = {page.size}" for page in self._page_axes)
                found.append(f"the row's axes are not those that the TIFF states ({stated})")
                break
        for page in self._page_axes:
            steps += [(row, page.step) for row in rest if row[0].domain.kind in page.kinds]
        for (axis, _), step in steps:
            if step and not math.isclose(axis.domain.step or 0, step, rel_tol=1e-3):
                unit = "s" if axis.domain.kind == "temporal" else "m"
                found.append(
                    f"the row declares {axis.name} as {axis.text!r}, but the TIFF states {step:g} {unit}"
                )
        return found

    def read(self, key: OuterKey) -> np.ndarray:
        out = np.empty([len(positions) for positions in key], self.dtype)
        for place, number in zip(out, key[0], strict=True):
            index, z = divmod(int(number), self._tiff.pages[0].shaped[1])
            place[...] = self._plane(index if self._order is None else int(self._order[index]), z, key[1:])
        return out

    def _plane(self, index: int, z: int, key: OuterKey) -> np.ndarray:
        page, skip = self._tiff.locate(index)
        if self._colour == _YCBCR:
            return outer(self._render(page), key)
        stored = (*key[:2], key[2] if self._colour is None else range(page.shaped[0] * page.shaped[4]))
        if page.is_final and page.dtype != bool:
            values = self._stored(page, skip, z, stored)
        else:
            values = self._segments(page, z, stored)
        if self._colour == _PALETTE:
            if values.max() >= len(self._table):
                raise InvalidError("the TIFF's colormap is too short for its values")
            return outer(self._table, key[2:], 1)[values[..., 0].astype(np.intp)]
        if self._colour == _CMYK:
            full = 2 ** (self.bit_depth or 8) - 1
            paper = full - values.astype(np.uint32)
            return outer((paper[..., :3] * paper[..., 3:] + full // 2) // full, key[2:], 2)
        return values

    def _render(self, page: Any) -> np.ndarray:
        """Have libtiff turn YCbCr into RGB, since it knows the subsampling and the tags that set the range."""
        if self._rendered[0] != page.index:
            check_allocation(max(self._blob.size, 4 * self.shape[1] * self.shape[2]))
            if not self._tiff.is_whole(page):
                raise InvalidError("the TIFF is cut short")
            data = self._blob.read()
            with naming(_DAMAGED, foreign=True):
                pixels = imagecodecs.tiff_decode(data, index=page.index, asrgb=True)
            # libtiff mirrors by the orientation tag, while we give the stored order.
            mirrored = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(self.orientation, ())
            self._rendered = (page.index, np.flip(pixels[..., :3], mirrored))
        return self._rendered[1]

    def _stored(self, page: Any, skip: int, z: int, key: OuterKey) -> np.ndarray:
        """Read an uncompressed page by range."""
        start = page.dataoffsets[0] + skip
        if start + page.nbytes > self._blob.size:
            raise InvalidError("the TIFF is cut short")
        part = Blob(self._blob._file, self._blob._offset + start, page.nbytes)
        planar = page.shaped[0] > 1
        inner = (key[2] if planar else range(1), range(z, z + 1), *key[:2], range(1) if planar else key[2])
        values = RawDecoder(part, page.shaped, page.dtype).read(inner)
        values = values.byteswap() if self._tiff.file.byteorder == ">" else values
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
                with naming(_DAMAGED, foreign=True):
                    segment = page.decode(
                        bytes(data), numbers[at], jpegtables=page.jpegtables, jpegheader=page.jpegheader
                    )[0]
                rows, inner_rows = within(key[0], row * size[1], (row + 1) * size[1])
                columns, inner_columns = within(key[1], column * size[2], (column + 1) * size[2])
                channels, inner = within(key[2], plane, plane + 1) if planes > 1 else (slice(None), key[2])
                out[rows, columns, channels] = outer(segment[z % size[0]], (inner_rows, inner_columns, inner))
        return out

    def close(self) -> None:
        self._tiff.file.close()


def open_tiff(blob: Blob, declared: Declared | None) -> Decoder:
    return TiffDecoder(blob, declared)

"""Which pages a TIFF holds, and what its tags say of them."""

from __future__ import annotations

import math
import operator
import struct
from typing import Any

import numpy as np
import tifffile

from crab_xarray.codecs import tiff_headers
from crab_xarray.errors import InvalidError, naming
from crab_xarray.storage.blob import Blob

_THUMBNAIL_OR_MASK = 0b101
_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT, _EXIF = 274, 282, 283, 296, 34665
_MOST_UNLISTED = 2**24


def _inverse(resolution: Any) -> float | None:
    usable = isinstance(resolution, tuple) and len(resolution) == 2 and resolution[0]
    return resolution[1] / resolution[0] if usable else None


class TiffPages:
    """The listed ``pages``, which are alike and at least one.

    The header speaks of ``stated`` pages, and the first ``held`` are whole. Either may be more than are
    listed, since ImageJ lists only the first page past 4 GB, and the others only at the end of the file.
    """

    def __init__(self, blob: Blob) -> None:
        self._blob = blob
        # tifffile trusts the tags, so all that is taken from them is made plain here.
        with naming("the blob is not TIFF, or is damaged or cut short", foreign=True):
            # For ScanImage it would guess where the pages are, and give them without their tags.
            self.file = tifffile.TiffFile(blob.open(4096), name="blob", size=blob.size, is_scanimage=False)
            self.pages, broken = self._listed()
            if not self.pages or (first := self.pages[0]).dtype is None:
                raise InvalidError("it has no page of a known number type")
            if min(map(operator.index, first.shaped)) < 1:
                raise InvalidError("its pages are empty")
            self.bit_depth = int(np.max(first.bitspersample))
            self.orientation = int(first.tags.valueof(_ORIENTATION, 1))
            self.colormap = (
                None if first.colormap is None else np.array(first.colormap, np.uint16).reshape(3, -1)
            )
            sizes = (_inverse(first.tags.valueof(_Y_RESOLUTION)), _inverse(first.tags.valueof(_X_RESOLUTION)))
            unit, from_camera = int(first.tags.valueof(_RESOLUTION_UNIT, 2)), _EXIF in first.tags
            imagej = dict(self.file.imagej_metadata or {}) if self.file.is_imagej else None
            text, software, is_ome = str(first.description), str(first.software), first.is_ome
            alone = len(self.pages) == 1 and first.is_final
            shaped = math.prod(self.file.shaped_metadata[0]["shape"]) if alone and self._is_truncated() else 0
            whole = [self.is_whole(page) for page in self.pages]
        if any((page.shaped, page.dtype) != (first.shaped, first.dtype) for page in self.pages):
            raise InvalidError("the TIFF's pages differ in shape or type")
        self.held = [*whole, False].index(False)
        self.stated = max(len(self.pages), shaped // first.size, tiff_headers.imagej_images(imagej or {}))
        self._run = bool(self.held) and self.stated > len(self.pages) and self._is_one_run()
        if self._run:
            start = first.dataoffsets[0]
            stop = min([blob.size, *(page.offset for page in self.pages if page.offset > start)])
            self.held = min(self.stated, (stop - start) // first.nbytes, _MOST_UNLISTED)
        self.header, known = None, max(self.held, len(self.pages))
        if is_ome:
            self.header = tiff_headers.ome_header(text, first.shaped[0] * first.shaped[4], known)
        if self.header is None and imagej is not None:
            self.header = tiff_headers.imagej_header(imagej, sizes, known)
        self.header = self.header or tiff_headers.scanimage_header(f"{software}\n{text}", known)
        self.from_microscope = is_ome or imagej is not None
        self.pixel = self.header.pixel if self.header else (None, None)
        if self.pixel == (None, None):
            self.pixel = tiff_headers.tagged_pixel(sizes, unit, from_camera)
        self.notice = self._shortfall(broken)

    def _listed(self) -> tuple[list[Any], bool]:
        """Give the pages, and whether their chain breaks off."""
        found: list[Any] = []
        try:
            for page in self.file.pages:
                found.append(page.aspage())
        except (tifffile.TiffFileError, struct.error):
            if not found:
                raise
        # A page whose tags are cut off has no place for its pixels.
        while len(found) > 1 and not (found[-1].dataoffsets and found[-1].dtype):
            found.pop()
        form, broken = self.file.tiff, False
        if found:
            at = found[-1].offset
            (tags,) = struct.unpack(form.tagnoformat, self._blob.read(at, at + form.tagnosize))
            at += form.tagnosize + tags * form.tagsize
            broken = any(self._blob.read(at, at + form.offsetsize))
        return [page for page in found if not page.subfiletype & _THUMBNAIL_OR_MASK], broken

    def _is_truncated(self) -> bool:
        return '"truncated": true' in (self.pages[0].shaped_description or "")

    def _is_one_run(self) -> bool:
        first = self.pages[0]
        return all(
            page.is_final and page.dataoffsets[0] == first.dataoffsets[0] + number * first.nbytes
            for number, page in enumerate(self.pages)
        )

    def _shortfall(self, broken: bool) -> str | None:
        stated = max(self.stated, self.header.stated if self.header and self.header.whole else 0)
        used = f"the {self.held:,} whole pages that it holds are used"
        if self.held < stated:
            return f"it states {stated:,} pages, but is cut short or unfinished; {used}"
        return f"its list of pages breaks off; {used}" if broken and not self._run else None

    def is_whole(self, page: Any) -> bool:
        if page.is_final:
            return page.dataoffsets[0] + page.nbytes <= self._blob.size
        return (
            max(map(operator.add, page.dataoffsets, page.databytecounts), default=math.inf) <= self._blob.size
        )

    def locate(self, index: int) -> tuple[Any, int]:
        """Give the page that describes a plane, and how many bytes after that page's own its pixels are."""
        if self._run:
            return self.pages[0], index * self.pages[0].nbytes
        if index >= len(self.pages):
            raise InvalidError("the TIFF is cut short")
        return self.pages[index], 0

"""From one media file to an `Entry`: its UDT, its time and its pixel size."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass, field

import numpy as np

from crab_xarray.codecs.declare import scaled_types
from crab_xarray.errors import InvalidError, naming, quoted
from crab_xarray.model.domain import parse_domain
from crab_xarray.model.ifcb_ids import IfcbId, parse_ifcb_id
from crab_xarray.model.layout import RAW, SUFFIXES
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.pack_times import MODIFIED, NAME, TimeFinder

UNKNOWN = "udt1__unknown__unknown__unknown"
AUTO, GIVEN = "auto", "given"


def media_type(path: str) -> str | None:
    """Give the MIME type of a video, sound or picture by its suffix."""
    found = SUFFIXES.get(os.path.splitext(path)[1].lower())
    return None if found == RAW else found


def as_text(name: str) -> str:
    """Spell the bytes of a file name that are not UTF-8 as ``%F4``, since their encoding is unknown."""
    return re.sub("[\udc80-\udcff]", lambda match: f"%{ord(match[0]) - 0xDC00:02X}", name)


def element_of(relative_path: str) -> str:
    # Other software ends an element at a double underscore.
    return re.sub("__+", "_", as_text(relative_path).replace(os.sep, "/")).lstrip("_")


def instrument_udt(vendor: str, device: str, serial: str) -> str:
    """Give the start of an instrument's UDTs."""
    for role, word in (("vendor", vendor), ("device", device), ("serial", serial)):
        if not re.fullmatch(r"[^_\s]+(_[^_\s]+)*", str(word)):
            raise InvalidError(f"{role} {quoted(word)} must be words joined by single underscores")
    return as_text(f"udt1__{vendor}__{device}__{serial}")


def parse_pixel_size(size: str | float | None) -> float | None:
    """Give text such as ``0.35um``, or a number of metres, in metres."""
    if size is None or (not isinstance(size, str) and 0 < size < math.inf):
        return size and float(size)
    try:
        domain = parse_domain(f"spatial {size}")
        if domain.unit == "m" and domain.base is None:
            return domain.step
    except InvalidError:
        pass
    raise InvalidError(f"pixel size {quoted(size)} is not a length such as 0.35um or 2mm")


@dataclass(frozen=True)
class MediaNaming:
    """How local media files become entries.

    ``collected`` is `AUTO`, Unix microseconds, or None for the modification time in whole seconds.
    ``pixel_size`` is in metres.
    """

    instrument: str = UNKNOWN
    collected: int | str | None = AUTO
    times: TimeFinder = field(default_factory=TimeFinder)
    pixel_size: float | None = None

    def _time(self, path: str, mime_type: str) -> tuple[int, str]:
        if self.collected is None:
            return int(os.path.getmtime(path)) * 10**6, MODIFIED
        if isinstance(self.collected, int):
            return self.collected, GIVEN
        return self.times.find(path, mime_type)

    def ifcb_image(self, path: str) -> IfcbId | None:
        """Give the id of a picture that takes an IFCB's UDT: not if the user chose a time or an instrument."""
        if self.collected != AUTO or self.instrument != UNKNOWN:
            return None
        found = parse_ifcb_id(os.path.splitext(os.path.basename(path))[0])
        return found if found and found.roi is not None and "image/" in (media_type(path) or "") else None

    def entry(self, path: str, element: str, by_id: bool = True) -> tuple[Entry, str]:
        """Give a file's entry, and where its time came from. ``by_id`` lets an IFCB id replace the element."""
        with naming(path):
            if (mime_type := media_type(path)) is None:
                raise InvalidError("its suffix is not that of a video, sound or picture")
            if ifcb := self.ifcb_image(path):
                micros, source = ifcb.seconds * 10**6, NAME
                udt = ifcb.udt if by_id else f"{ifcb.sample_udt}__{element}"
            else:
                micros, source = self._time(path, mime_type)
                udt = f"{self.instrument}__{micros // 10**6}__{element}"
            types = None
            if self.pixel_size is not None and not mime_type.startswith("audio/"):
                types = scaled_types(Blob(Location.of(path).file()), mime_type, self.pixel_size)
        return Entry(udt, path, types, np.datetime64(micros, "us")), source

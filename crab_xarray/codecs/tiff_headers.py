"""The axes and scale that ImageJ, OME and ScanImage headers give to a TIFF's pages."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from crab_xarray.codecs.base import PageAxis
from crab_xarray.model.domain import base_unit

_UNITS = {
    **dict.fromkeys(("micron", "microns", "micrometer", "micrometre", "\\u00b5m"), ("m", 1e-6)),
    **dict.fromkeys(("inch", "inches", "in"), ("m", 0.0254)),
    **dict.fromkeys(("sec", "second", "seconds"), ("s", 1.0)),
    **dict.fromkeys(("h", "hr", "hour", "hours"), ("s", 3600.0)),
    "meter": ("m", 1.0), "\u00e5": ("m", 1e-10), "msec": ("s", 1e-3), "min": ("s", 60.0), "d": ("s", 86400.0),
}  # fmt: skip
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_SCREEN_DPI = (1, 72, 96)
_MOST_PRINT_DPI = 350
Plane = tuple[float | None, float | None]


@dataclass(frozen=True)
class Header:
    """What a microscope's software states. Steps are in metres and seconds.

    ``axes`` run from the slowest to the fastest. ``places`` has a row for each plane that the file holds: its
    page, then its position on each axis.
    """

    axes: tuple[PageAxis, ...]
    places: np.ndarray
    pixel: Plane = (None, None)
    whole: bool = True  # no plane is in another file

    @property
    def stated(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def grid(self, pages: int) -> tuple[tuple[PageAxis, ...], np.ndarray] | None:
        """Give the axes that this many pages fill, and the pages in their order; None if they fill no box."""
        places = self.places[self.places[:, 0] < pages]
        used = [np.unique(column) for column in places.T]
        filled = {
            len(places),
            len(used[0]),
            math.prod(map(len, used[1:])),
            len(np.unique(places[:, 1:], axis=0)),
        }
        if filled != {pages}:
            return None
        axes = tuple(
            PageAxis(axis.role, len(at), axis.step if at[-1] - at[0] < len(at) else None)
            for axis, at in zip(self.axes, used[1:], strict=True)
            if len(at) > 1
        )
        return axes, places[np.lexsort(places.T[:0:-1]), 0]


def _step(value: Any, unit: Any, base: str) -> float | None:
    name, power = base_unit(str(unit))
    name, factor = _UNITS.get(str(unit).lower(), (name, 10.0**power))
    try:
        step = float(value) * factor
    except (TypeError, ValueError, OverflowError):
        return None
    if name != base or not 0 < step < math.inf:
        return None
    # A resolution is stored as a rounded fraction, whose inverse just misses the size that was typed.
    short = float(f"{step:.4g}")
    return short if math.isclose(short, step, rel_tol=1e-6) else float(f"{step:.12g}")


def _count(value: Any, least: int = 1) -> int:
    return max(int(value), least) if re.fullmatch(r"[0-9]{1,9}", str(value)) else least


def _places(sizes: list[int], page: int, first: int, count: int) -> np.ndarray:
    planes = np.arange(first, min(first + max(count, 0), math.prod(sizes)))
    return np.column_stack([page + planes - first, *np.unravel_index(planes, sizes)])


def _in_order(axes: list[PageAxis], pages: int, pixel: Plane) -> Header | None:
    sizes = [axis.size for axis in axes]
    return Header(tuple(axes), _places(sizes, 0, 0, pages), pixel) if math.prod(sizes) < 2**40 else None


def tagged_pixel(sizes: Plane, unit: Any, from_camera: bool) -> Plane:
    """Give the pixel size in the resolution tags, unless it is only a default for screens or printers."""
    y, x = (_step(size, _RESOLUTION_UNITS.get(unit), "m") for size in sizes)
    dpi = 0.0254 / x if x else 0
    default = any(abs(dpi - usual) < 0.1 for usual in _SCREEN_DPI) or (from_camera and dpi <= _MOST_PRINT_DPI)
    return (None, None) if default or sizes == (1, 1) else (y, x)


def imagej_images(values: Mapping[str, Any]) -> int:
    product = math.prod(_count(values.get(name)) for name in ("channels", "slices", "frames"))
    return product if product > 1 else _count(values.get("images"))


def imagej_header(values: Mapping[str, Any], sizes: Plane, pages: int) -> Header | None:
    """Read ImageJ's description; ``sizes`` are the inverse resolutions along y and x."""
    unit = values.get("unit")
    known = {
        "t": PageAxis(
            "t", _count(values.get("frames")), _step(values.get("finterval"), values.get("tunit", "s"), "s")
        ),
        "z": PageAxis(
            "z", _count(values.get("slices")), _step(values.get("spacing"), values.get("zunit", unit), "m")
        ),
        "c": PageAxis("c", _count(values.get("channels"))),
    }
    order = str(values.get("order", "")).lower().removeprefix("xy")
    axes = [known[role] for role in (order[::-1] if sorted(order) == sorted(known) else "tzc")]
    if all(axis.size == 1 for axis in axes):
        axes = [PageAxis("series", imagej_images(values))]
    return _in_order(
        axes, pages, (_step(sizes[0], values.get("yunit", unit), "m"), _step(sizes[1], unit, "m"))
    )


def scanimage_header(text: str, pages: int) -> Header | None:
    """Read which channels ScanImage saved, which take turns page by page."""
    saved = re.search(r"channels?Save *= *\[([\d;, ]+)\]", text)
    if not saved or (channels := len(re.findall(r"\d+", saved[1]))) < 2:
        return None
    return _in_order(
        [PageAxis("series", -(-pages // channels)), PageAxis("c", channels)], pages, (None, None)
    )


def _ome_image(
    pixels: ElementTree.Element, own: str | None, samples: int, start: int, pages: int
) -> Header | None:
    def size(axis: str) -> float | None:
        return _step(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"), "m")

    interval = _step(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"), "s")
    known = {
        "T": PageAxis("t", _count(pixels.get("SizeT")), interval),
        "Z": PageAxis("z", _count(pixels.get("SizeZ")), size("Z")),
        "C": PageAxis("c", max(_count(pixels.get("SizeC")) // samples, 1)),
    }
    order = pixels.get("DimensionOrder", "")[:1:-1]
    if sorted(order) != sorted(known) or math.prod(sizes := [known[name].size for name in order]) >= 2**40:
        return None
    blocks, whole, left = [_places(sizes, 0, 0, 0)], True, pages
    for data in pixels.findall("{*}TiffData") or [ElementTree.Element("TiffData")]:
        first = [_count(data.get(f"First{name}"), 0) for name in order]
        if own and (data.findtext("{*}UUID") or own).strip() != own:
            whole = False
        elif all(at < extent for at, extent in zip(first, sizes, strict=True)):
            count = _count(data.get("PlaneCount", 1 if "IFD" in data.attrib else pages), 0)
            page = _count(data.get("IFD", start), 0)
            blocks.append(_places(sizes, page, int(np.ravel_multi_index(first, sizes)), min(count, left)))
            left -= len(blocks[-1])
    return Header(tuple(known[name] for name in order), np.concatenate(blocks), (size("Y"), size("X")), whole)


def ome_header(text: str, samples: int, pages: int) -> Header | None:
    """Read OME-XML. Several images count only if they are alike, and then make the slowest axis."""
    try:
        root = ElementTree.fromstring(text if "<!ENTITY" not in text else "")
    except (ElementTree.ParseError, ValueError):
        return None
    images: list[Header] = []
    used = 0
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        if (image := _ome_image(pixels, root.get("UUID"), samples, used, pages - used)) is None:
            return None
        images += [image] if len(image.places) else []
        used += len(image.places)
    if not images or len({(image.axes, image.pixel) for image in images}) > 1:
        return None
    places = np.concatenate([np.insert(image.places, 1, i, axis=1) for i, image in enumerate(images)])
    axes = (PageAxis("series", len(images)), *images[0].axes)
    return Header(axes, places, images[0].pixel, all(image.whole for image in images))

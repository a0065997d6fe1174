"""What the text columns of a data row say about its array."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model import extras
from crab_xarray.model.domain import Domain, Scale, axis_names, parse_domain, parse_value_domain
from crab_xarray.model.limits import MAX_AXES, load_json

RAW = "application/octet-stream"
_ALIASES = {
    "": RAW,
    "binary/octet-stream": RAW,
    "video/quicktime": "video/mp4",
    "video/m4v": "video/mp4",
    "video/msvideo": "video/avi",
    "video/vnd.avi": "video/avi",
    "video/mkv": "video/matroska",
    "video/webm": "video/matroska",
    "audio/mka": "audio/matroska",
    "audio/webm": "audio/matroska",
    "audio/wave": "audio/wav",
    "audio/vnd.wave": "audio/wav",
    "audio/pn-wav": "audio/wav",
    "audio/mp3": "audio/mpeg",
    "audio/mpeg3": "audio/mpeg",
    "audio/mpeg-3": "audio/mpeg",
    "audio/vorbis": "audio/ogg",
    "audio/vorbis+ogg": "audio/ogg",
    "application/ogg": "audio/ogg",
    "image/jpg": "image/jpeg",
    "image/pjpeg": "image/jpeg",
    "image/jpx": "image/jp2",
    "image/j2k": "image/jp2",
    "image/j2c": "image/jp2",
    "image/jpeg2000": "image/jp2",
    "image/tif": "image/tiff",
    "image/ms-bmp": "image/bmp",
    "audio/aif": "audio/aiff",
    "audio/aifc": "audio/aiff",
    "audio/bw64": "audio/wav",
    "audio/opus": "audio/ogg",
}
SUFFIXES = {
    ".mp4": "video/mp4", ".m4v": "video/mp4", ".mov": "video/mp4", ".mkv": "video/matroska",
    ".flac": "audio/flac", ".wav": "audio/wav", ".mp3": "audio/mpeg", ".mka": "audio/matroska",
    ".ogg": "audio/ogg", ".oga": "audio/ogg", ".jpg": "image/jpeg", ".jpeg": "image/jpeg",
    ".jp2": "image/jp2", ".png": "image/png", ".tif": "image/tiff", ".tiff": "image/tiff", ".bin": RAW,
    ".avi": "video/avi", ".ts": "video/mp2t", ".mts": "video/mp2t", ".m2ts": "video/mp2t",
    ".bmp": "image/bmp", ".gif": "image/gif", ".aiff": "audio/aiff", ".aif": "audio/aiff",
    ".aifc": "audio/aiff", ".bwf": "audio/wav", ".bw64": "audio/wav", ".rf64": "audio/wav",
    ".w64": "audio/wav", ".opus": "audio/ogg", ".webm": "video/matroska",
}  # fmt: skip


def parse_mime(text: str | None) -> str:
    """Reduce a MIME type to the spelling under which its codec is registered."""
    name = "".join((text or "").split(";")[0].split()).lower()
    plain = name.replace("/x-", "/")
    return _ALIASES.get(plain, plain if plain in SUFFIXES.values() else name)


def parse_dtype(text: str | None) -> np.dtype:
    """Parse ``numerical_format``."""
    name = "".join((text or "").split())
    name = name if re.fullmatch(r"[<|=]?[biufc]\d+", name) else name.lower().removeprefix("numpy.")
    known = re.fullmatch(r"bool_?|(u?int|float|complex)\d{1,3}|half|single|double|[<|=]?[biufc]\d{1,2}", name)
    # Lower-casing must not turn NumPy's text type "U8" into the integer type "u8".
    if known and not re.fullmatch(r"\s*[<|=]?U\d+\s*", text or ""):
        try:
            return np.dtype(name)
        except TypeError:
            pass
    raise InvalidError(f"numerical_format {quoted(text)} is not a NumPy number type on this platform")


@lru_cache(maxsize=4)  # opening asks for them many times
def _stored_values(text: str) -> np.ndarray:
    return extras.unpack_array(json.loads(text)).ravel()


@dataclass(frozen=True)
class Axis:
    """One axis: its name, and either a scale or explicit coordinate values."""

    name: str
    domain: Domain = field(default_factory=Domain)
    scale: Scale = field(default_factory=Scale)
    text: str = field(default="", compare=False)
    values_json: str | None = None
    attrs_json: str | None = None
    bare: bool = False  # written from a dimension that had no coordinate
    recorded: bool = False  # the scale is from x_xarray, and so is not open to interpretation
    measured: bool = (
        False  # the values are a recording's own frame times, which do not keep it out of a stack
    )

    @property
    def unit(self) -> str:
        """The unit of the coordinate, which x_xarray may keep in other than the base unit."""
        return self.domain.unit if self.attrs_json is None else str(self.attrs().get("units", ""))

    def coordinates(self, size: int | None) -> np.ndarray:
        """Give the first ``size`` coordinate values; None gives all that are stored."""
        if self.values_json is None:
            return self.scale.at(np.arange(size or 0))
        return _stored_values(self.values_json)[:size].copy()

    def attrs(self) -> dict[str, Any]:
        """Give the attrs of the coordinate."""
        attrs: dict[str, Any] = {"domain_type": self.text} if self.text else {}
        if self.attrs_json is not None:
            return attrs | extras.unpack_attrs(json.loads(self.attrs_json))
        return {"units": self.domain.unit, **attrs} if self.domain.unit else attrs

    def with_log_scale(self, log_scale: str) -> Axis:
        """Apply the reader's choice, unless the writer recorded its own."""
        if log_scale == "first_bin" and self.scale.base is not None and not self.recorded:
            return replace(self, scale=replace(self.scale, first_bin=True))
        return self


@dataclass(frozen=True)
class Layout:
    """Everything about an entry's array but its extents."""

    mime_type: str
    dtype: np.dtype
    axes: tuple[Axis, ...]
    value_domain: str = "magnitude"
    units: str = ""
    packing: tuple[float, float] | None = None  # scale_factor and add_offset

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(axis.domain.kind for axis in self.axes)

    def data_attrs(self, bit_depths: np.ndarray) -> dict[str, Any]:
        attrs: dict[str, Any] = {"bit_depth": int(bit_depths.max(initial=0)) or self.dtype.itemsize * 8}
        return attrs | {"value_domain": self.value_domain} | ({"units": self.units} if self.units else {})

    def unpack(self, values: np.ndarray) -> np.ndarray:
        """Apply ``scale_factor`` and ``add_offset``."""
        if self.packing is None:
            return values
        return values.astype(np.result_type(values.dtype, np.float64)) * self.packing[0] + self.packing[1]


def parse_scale(stored: Mapping[str, Any]) -> Scale:
    """Read a scale from JSON."""
    scale = Scale(**stored)
    whole = all(isinstance(n, int) and abs(n) <= 2**62 for n in (scale.start, scale.stride)) and scale.stride
    real = all(number is None or 0 < number < math.inf for number in (scale.step, scale.base))
    if not (whole and real and scale.base != 1 and abs(scale.origin) < math.inf):
        raise InvalidError(f"{quoted(stored)} is not a usable scale")
    scale = replace(scale, step=scale.step and float(scale.step), base=scale.base and float(scale.base))
    return replace(
        scale, origin=float(scale.origin), first_bin=bool(scale.first_bin), product=bool(scale.product)
    )


def _axis(name: str, text: str, extra: Mapping[str, Any]) -> Axis:
    domain = parse_domain(text)
    axis = Axis(
        extras.check_name(extra.get("name", name)),
        domain,
        parse_scale(extra["scale"]) if "scale" in extra else Scale(domain.step, domain.base),
        text,
        json.dumps(extra["values"]) if "values" in extra else None,
        json.dumps(extra["attrs"]) if "attrs" in extra else None,
        bool(extra.get("bare")),
        "scale" in extra,
        bool(extra.get("measured")),
    )
    axis.attrs(), axis.coordinates(None)  # fail now, where the row is known
    return axis


@lru_cache(maxsize=256)
def parse_axes(domain_types: str | None, ndim: int, extra_json: str = "[]") -> tuple[Axis, ...]:
    """Give the axes of an entry; surplus domain types are ignored."""
    if ndim > MAX_AXES:
        raise InvalidError(f"{ndim} axes are over the limit of {MAX_AXES}")
    listed = load_json(domain_types, "domain_types") if domain_types and domain_types.strip() else None
    listed = [] if listed is None else listed
    if not isinstance(listed, list) or not all(isinstance(item, str | None) for item in listed):
        raise InvalidError(f"domain_types {quoted(domain_types)} is not a JSON list of text")
    texts = [item or "" for item in (listed + [""] * ndim)[:ndim]]
    names = axis_names([parse_domain(text).kind for text in texts])
    axes = tuple(map(_axis, names, texts, json.loads(extra_json) or [{}] * ndim))
    if len({axis.name for axis in axes}) != ndim:
        raise InvalidError(f"x_xarray does not name {ndim} different axes")
    return axes


def parse_layout(
    mime_type: str | None,
    numerical_format: str | None,
    domain_types: str | None,
    value_domain: str | None,
    extra: Mapping[str, Any],
    ndim: int,
) -> Layout:
    """Parse the text columns of a data row."""
    packing = None
    if "scale_factor" in extra or "add_offset" in extra:
        packing = (float(extra.get("scale_factor", 1)), float(extra.get("add_offset", 0)))
    axes = parse_axes(domain_types, ndim, json.dumps(extra.get("axes", [])))
    dtype = parse_dtype(numerical_format)
    return Layout(parse_mime(mime_type), dtype, axes, *parse_value_domain(value_domain), packing)

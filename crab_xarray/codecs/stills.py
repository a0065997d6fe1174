"""PNG, JPEG, JPEG 2000, BMP and GIF. Each header is checked against the declared extents before decoding."""

from __future__ import annotations

import io
import logging
import math
import re
import struct
from collections.abc import Sequence
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin

from crab_xarray.codecs.base import ArrayDecoder, Declared, Decoder, mismatch
from crab_xarray.errors import InvalidError, naming
from crab_xarray.model import extras
from crab_xarray.model.domain import parse_domain
from crab_xarray.model.layout import Axis
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.blob import Blob

_ORIENTATION = 0x0112
_JPEG_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_GIF_DELAY = 100  # milliseconds, which browsers give to a frame that states none

# libpng says this of every interlaced file, and then handles it.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


def _admit(height: int, width: int, channels: int, declared: Declared | None) -> None:
    if declared is not None and height * width * channels > math.prod(declared.extents):
        raise mismatch((height, width) if channels == 1 else (height, width, channels), declared)
    check_allocation(height * width * channels)


def _image(pixels: np.ndarray, bit_depth: int, orientation: int = 1) -> Decoder:
    decoder = ArrayDecoder(pixels, ("y", "x", "channel")[: pixels.ndim])
    decoder.bit_depth, decoder.orientation = bit_depth, orientation
    return decoder


def open_png(blob: Blob, declared: Declared | None) -> Decoder:
    data = blob.read()
    if data[:8] != b"\x89PNG\r\n\x1a\n" or len(data) < 33:
        raise InvalidError("the blob is not PNG")
    width, height, depth, colour = struct.unpack_from(">IIBB", data, 16)
    channels = {0: 1, 4: 2, 6: 4}.get(colour, 3)
    _admit(height, width, channels, declared)
    try:
        pixels = np.atleast_3d(imagecodecs.png_decode(data))
    except (RuntimeError, ValueError) as error:
        raise InvalidError(f"the PNG is damaged or cut short ({error})") from None
    # libpng turns a transparency chunk into an alpha channel, which only a palette really has.
    declared_channels = math.prod(declared.extents) // (height * width) if declared else None
    if declared_channels == channels or (declared is None and colour != 3):
        pixels = pixels[..., :channels]
    if colour == 0 and depth < 8:  # and it stretches grey to 8 bits
        pixels[..., 0] //= 255 // (2**depth - 1)
    return _image(pixels[..., 0] if pixels.shape[2] == 1 else pixels, 8 if colour == 3 else depth)


def _jpeg_frame(data: bytes) -> tuple[int, ...]:
    """Give the marker, bit depth, height, width and channels of the frame header."""
    at = 2
    while data[:2] == b"\xff\xd8" and 0 <= (at := data.find(b"\xff", at)) <= len(data) - 10:
        marker = data[at + 1]
        if 0xC0 <= marker <= 0xCF and marker not in (0xC4, 0xC8, 0xCC):
            return marker, *struct.unpack_from(">BHHB", data, at + 4)
        at += 1 if marker in (0, 0xFF) else 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    raise InvalidError("the blob is not JPEG")


def _without_trailer(data: bytes) -> bytes:
    """Cut a JPEG after its end marker. Cameras append previews, depth maps and whole videos."""
    at = 2
    while marker := _JPEG_MARKER.search(data, at):
        if marker[0] == b"\xff\xd9":
            return data[: marker.end()]
        at = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2], "big")
    # libjpeg would fill in what is missing with grey.
    raise InvalidError("the JPEG is damaged or cut short (no end marker)")


def open_jpeg(blob: Blob, declared: Declared | None) -> Decoder:
    data = blob.read()
    marker, depth, height, width, channels = _jpeg_frame(data)
    _admit(height, width, min(channels, 3), declared)
    data, orientation = _without_trailer(data), 1
    with naming("the JPEG is damaged or cut short", foreign=True):
        if depth != 8 or marker & 3 == 3:  # Pillow reads neither deep nor lossless JPEG
            pixels = imagecodecs.jpeg8_decode(data)
        else:
            image: Image.Image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
            orientation = image.getexif().get(_ORIENTATION, 1)
            pixels = np.asarray(image if channels == 1 else image.convert("RGB"))
    return _image(pixels, depth, orientation)


def open_jp2(blob: Blob, declared: Declared | None) -> Decoder:
    data = blob.read()
    at = data.find(b"\xff\x4f\xff\x51", 0 if data[:2] == b"\xff\x4f" else data.find(b"jp2c"))
    if at < 0 or len(data) < at + 43 or (at and data[4:8] != b"jP  "):
        raise InvalidError("the blob is not JPEG 2000")
    right, bottom, left, top = struct.unpack_from(">IIII", data, at + 8)
    channels, depth = struct.unpack_from(">HB", data, at + 40)
    _admit(bottom - top, right - left, channels, declared)
    try:
        pixels = imagecodecs.jpeg2k_decode(data, planar=False)
    except (RuntimeError, ValueError) as error:
        raise InvalidError(
            f"the JPEG 2000 is damaged, cut short or of an unsupported kind ({error})"
        ) from None
    return _image(pixels, (depth & 127) + 1)


def _declared_mode(declared: Declared | None, pixels: int, own: str) -> str:
    """Give the mode with the declared number of channels, unless that would lose colour."""
    channels = math.prod(declared.extents) / pixels if declared and pixels else 0
    return "RGB" if channels == 3 else "RGBA" if channels == 4 else own


def open_bmp(blob: Blob, declared: Declared | None) -> Decoder:
    data = blob.read()
    with naming("the blob is not BMP, or is cut short", foreign=True):
        image = BmpImagePlugin.BmpImageFile(io.BytesIO(data))
    _admit(image.height, image.width, 1, declared)
    mode = _declared_mode(declared, image.height * image.width, "RGB" if image.mode == "P" else image.mode)
    with naming("the BMP is damaged or cut short", foreign=True):
        pixels = np.asarray(image.convert(mode))
    return _image((pixels != 0).astype(np.uint8), 1) if mode == "1" else _image(pixels, 8)


class _Animation(ArrayDecoder):
    """The frames of a GIF as a player composes them. ``_times`` are their starts, if those are uneven."""

    bit_depth = 8

    def __init__(self, frames: np.ndarray, delays: list[int]) -> None:
        super().__init__(frames, ("time", "y", "x", "channel")[: frames.ndim])
        self.rate = 1000 / float(np.median(delays[:-1]))
        times = np.cumsum([0, *delays[:-1]]) / 1000
        self._times = times if np.abs(times * self.rate - np.arange(len(times))).max() > 0.5 else None

    def _members(self, domain_types: Sequence[str]) -> dict[str, Any]:
        own = parse_domain(f"temporal {1 / (self.rate or 1)!r} s")
        marks = [parse_domain(text) == own for text in domain_types]
        if self._times is None or not any(marks):
            return {}
        axis = {"values": extras.pack_array(self._times), "measured": True}
        return {"axes": [axis if mark else {} for mark in marks]}

    def _disagreements(self, axes: Sequence[Axis]) -> list[str]:
        count, step = self.shape[0], 1 / (self.rate or 1)
        times = np.arange(count) * step if self._times is None else self._times
        return [
            f"the row's times are up to {error:g} s from those of the frames"
            for axis in axes
            if axis.domain.kind == "temporal"
            and axis.unit == "s"
            and len(stated := axis.coordinates(count)) == count
            if (error := np.abs(stated - stated[0] - times).max()) > step * 0.501
        ]


def open_gif(blob: Blob, declared: Declared | None) -> Decoder:
    data = blob.read()
    with naming("the blob is not GIF, or is cut short", foreign=True):
        image = GifImagePlugin.GifImageFile(io.BytesIO(data))
        count = image.n_frames
    _admit(count * image.height, image.width, 1, declared)
    check_allocation(4 * count * image.height * image.width)
    frames, delays = np.empty((count, image.height, image.width, 4), np.uint8), []
    for number in range(count):
        with naming("the GIF is damaged or cut short", foreign=True):
            image.seek(number)
            frames[number] = np.asarray(image.convert("RGBA"))
        delays.append(image.info.get("duration") or _GIF_DELAY)
    grey = (frames[..., :2] == frames[..., 1:3]).all()
    own = "RGBA" if (frames[..., 3] < 255).any() else "L" if grey else "RGB"
    mode = _declared_mode(declared, frames[..., 0].size, own)
    frames = np.ascontiguousarray(frames[..., 0] if mode == "L" else frames[..., : len(mode)])
    return _image(frames[0], 8) if count == 1 else _Animation(frames, delays)

"""PNG, JPEG and JPEG 2000. Each header is checked against the declared extents before decoding."""

from __future__ import annotations

import io
import logging
import math
import struct

import imagecodecs
import numpy as np
from PIL import Image, JpegImagePlugin

from crab_xarray.codecs.base import ArrayDecoder, Declared, Decoder, mismatch
from crab_xarray.errors import InvalidError
from crab_xarray.model.limits import check_allocation
from crab_xarray.storage.blob import Blob

_ORIENTATION = 0x0112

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


def open_jpeg(blob: Blob, declared: Declared | None) -> Decoder:
    data = blob.read()
    marker, depth, height, width, channels = _jpeg_frame(data)
    _admit(height, width, min(channels, 3), declared)
    try:
        # libjpeg fills in what is missing with grey, and Pillow can be told to as well.
        if data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):
            raise ValueError("no end marker")
        if depth != 8 or marker & 3 == 3:  # Pillow reads neither deep nor lossless JPEG
            return _image(imagecodecs.jpeg8_decode(data), depth)
        image: Image.Image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
        orientation = image.getexif().get(_ORIENTATION, 1)
        return _image(np.asarray(image if channels == 1 else image.convert("RGB")), 8, orientation)
    except (OSError, RuntimeError, SyntaxError, ValueError) as error:
        raise InvalidError(f"the JPEG is damaged or cut short ({error})") from None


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

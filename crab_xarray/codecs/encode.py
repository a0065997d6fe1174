"""Encoding arrays as media."""

from __future__ import annotations

import io
import re
import subprocess
from collections.abc import Iterable, Sequence

import numpy as np

from crab_xarray.codecs.ffmpeg import executable
from crab_xarray.codecs.timing import PLAYABLE_RATES
from crab_xarray.errors import InvalidError, quoted
from crab_xarray.model.domain import SPACE_KINDS
from crab_xarray.model.layout import parse_mime
from crab_xarray.storage.files import Spool


def quality_of(mime_type: str) -> int | None:
    """Give the ``crf`` parameter by which a caller asks for lossy video."""
    found = re.search(r";\s*crf\s*=\s*(\d+)", mime_type, re.IGNORECASE)
    return int(found[1]) if found else None


def encode_video(
    frames: Iterable[np.ndarray], shape: Sequence[int], rate: float, quality: int | None
) -> bytes:
    """Encode uint8 frames of shape (y, x, 1 or 3) as H.264: lossless, or at a quality that browsers play."""
    height, width, channels = shape
    source = f"-f rawvideo -pix_fmt {'gray' if channels == 1 else 'rgb24'} -s {width}x{height} -r {rate}"
    if quality is not None:
        coding = f"libx264 -crf {quality} -pix_fmt {'yuv444p' if (height | width) & 1 else 'yuv420p'}"
    else:
        coding = "libx264 -qp 0 -color_range pc" if channels == 1 else "libx264rgb -qp 0"
    options = (
        f"-v error -y {source} -i pipe:0 -c:v {coding} -g 60 -preset veryfast -movflags +faststart -f mp4"
    )
    out, log = Spool("video"), Spool("log")  # MP4 must be written to something seekable
    command = [executable(), *options.split(), f"file:{out.path}"]
    with (
        open(log.path, "r+b") as said,
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=said, bufsize=0) as child,
    ):
        assert child.stdin is not None
        try:
            for frame in frames:
                view = np.ascontiguousarray(frame).data.cast("B")
                while len(view):
                    view = view[child.stdin.write(view) :]
        except BrokenPipeError:
            pass
        child.stdin.close()
        if child.wait():
            said.seek(0)
            raise InvalidError(f"ffmpeg cannot encode the video: {said.read(500).decode(errors='replace')}")
    with open(out.path, "rb") as result:
        return result.read()


def _channels_last(array: np.ndarray, kinds: Sequence[str], others: int) -> np.ndarray:
    """Move the channel axis to the end, or add one; ``others`` is how many axes there are without it."""
    if array.ndim == others:
        return array[..., None]
    choices = [axis for axis, kind in enumerate(kinds) if kind not in (*SPACE_KINDS, "temporal")]
    if array.ndim != others + 1 or not choices:
        raise InvalidError(
            f"an array of shape {array.shape} and kinds {tuple(kinds)} does not suit this MIME type"
        )
    return np.moveaxis(array, max(choices, key=lambda axis: (kinds[axis] == "chromatic", axis)), -1)


def _mp4(array: np.ndarray, kinds: Sequence[str], rate: float | None, quality: int | None) -> bytes:
    if "temporal" in kinds:
        time = kinds.index("temporal")
        array, kinds = np.moveaxis(array, time, 0), ["temporal", *kinds[:time], *kinds[time + 1 :]]
    frames = _channels_last(array, kinds, 3)
    if frames.dtype != np.uint8 or frames.shape[3] not in (1, 3):
        raise InvalidError(f"MP4 takes uint8 frames in grey or RGB, not {array.dtype} of shape {array.shape}")
    low, high = PLAYABLE_RATES
    return encode_video(frames, frames.shape[1:], rate if rate and low <= rate <= high else 30.0, quality)


def _flac(array: np.ndarray, kinds: Sequence[str], rate: float | None) -> bytes:
    import soundfile

    samples = _channels_last(array, kinds, 1)
    bits = 8 * min(samples.itemsize, 3)
    low, high = int(samples.min().real), int(samples.max().real)
    if samples.dtype.kind not in "iu" or samples.shape[1] > 8 or low < -(2**23) or high >= 2**23:
        raise InvalidError(
            f"FLAC takes up to 8 channels of integers of up to 24 bits, not these {array.dtype} values"
        )
    bits += 8 * (high >= 2 ** (bits - 1))
    out, subtype = io.BytesIO(), {8: "PCM_S8", 16: "PCM_16", 24: "PCM_24"}[bits]
    # The row's domain type gives the time axis, so a rate that FLAC cannot state does no harm.
    stated = (
        round(rate)
        if rate and rate >= 1 and (rate <= 65535 or (rate <= 655350 and round(rate) % 10 == 0))
        else 48000
    )
    with soundfile.SoundFile(out, "w", stated, samples.shape[1], subtype, format="FLAC") as file:
        for start in range(0, len(samples), 2**20):
            file.write(samples[start : start + 2**20].astype(np.int32) << 32 - bits)
    return out.getvalue()


def _png(array: np.ndarray, kinds: Sequence[str]) -> bytes:
    import imagecodecs

    pixels = _channels_last(array, kinds, 2)
    if pixels.dtype not in (np.uint8, np.uint16, np.bool_) or pixels.shape[2] > 4:
        raise InvalidError(
            f"PNG takes up to 4 channels of uint8 or uint16, not {array.dtype} of shape {array.shape}"
        )
    pixels = np.ascontiguousarray(pixels, np.uint8 if pixels.dtype == bool else None)
    return bytes(imagecodecs.png_encode(pixels[..., 0] if pixels.shape[2] == 1 else pixels))


def _tiff(array: np.ndarray, kinds: Sequence[str]) -> bytes:
    import tifffile

    space = [axis for axis, kind in enumerate(kinds) if kind in SPACE_KINDS]
    plane = (
        space[-2:]
        if len(space) >= 2
        else [axis for axis, kind in enumerate(kinds) if kind != "chromatic"][-2:]
    )
    if len(plane) < 2:
        raise InvalidError(f"TIFF takes at least two axes, not shape {array.shape}")
    colour = [axis for axis, kind in enumerate(kinds) if kind == "chromatic" and array.shape[axis] == 3][:1]
    pixels = np.moveaxis(array, plane + colour, range(-2 - len(colour), 0))
    pixels = pixels.reshape(-1, *pixels.shape[-2 - len(colour) :]).astype(
        np.uint8 if array.dtype == bool else array.dtype
    )
    tile = (256, 256) if min(pixels.shape[1:3]) > 512 else None
    out, photometric = io.BytesIO(), "rgb" if colour else "minisblack"
    with tifffile.TiffWriter(out) as file:
        for page in pixels:
            file.write(page, photometric=photometric, compression="zlib", tile=tile, metadata=None)
    return out.getvalue()


def encode(array: np.ndarray, mime_type: str, kinds: Sequence[str], rate: float | None) -> bytes:
    """Encode an array whose axes have these kinds."""
    if not array.size:
        raise InvalidError("an empty array can only be stored raw")
    match parse_mime(mime_type):
        case "video/mp4":
            return _mp4(array, kinds, rate, quality_of(mime_type))
        case "audio/flac":
            return _flac(array, kinds, rate)
        case "image/png":
            return _png(array, kinds)
        case "image/tiff":
            return _tiff(array, kinds)
    raise InvalidError(
        f"arrays can be encoded as video/mp4, audio/flac, image/png or image/tiff, not {quoted(mime_type)}"
    )

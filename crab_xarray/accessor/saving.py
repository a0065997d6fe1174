"""``Dataset.crab.save``: one entry or clip as a sound, picture or video file."""

from __future__ import annotations

import math
import numbers
import os
import shutil
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image

from crab_xarray.accessor import clips, frames, views
from crab_xarray.accessor.masks import main_array
from crab_xarray.backend.stack import CHUNK_BYTES
from crab_xarray.errors import InvalidError, MediaWarning, naming, quoted, warn
from crab_xarray.storage.files import Spool
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging

_FOUR_GB = 2**32 - 2**25  # less room for headers
_TILE = 256
_FIGURE = "ds.crab.plot().figure.savefig(path) draws it"


@dataclass(frozen=True)
class Clip:
    """One entry without its padding, and what the caller asked of its file."""

    dataset: xr.Dataset
    name: str
    boxes: bool = False
    by: str | None = None
    rate: float | None = None

    @property
    def array(self) -> xr.DataArray:
        return main_array(self.dataset)

    def picture(self) -> tuple[views.Roles, list[Hashable]]:
        """Give the axes of a frame, and those that count frames."""
        roles = views.roles_of(self.array)
        return roles, [dim for dim in self.array.dims if dim not in roles.dims]

    def pages(self, shown: bool) -> Iterator[np.ndarray]:
        """Give each frame: as stored, or ``shown`` in 8 bits with any boxes."""
        (roles, others), array = self.picture(), self.array
        dims = [*others, *roles.dims]
        if shown:
            convert = frames.eight_bits(array, dims, self.name)
            paint = frames.Painter(self.dataset, roles, self.by) if self.boxes else None
        shape = [array.sizes[dim] for dim in roles.dims]
        blocks = clips.blocks(array, dims) if others else [np.concatenate(list(clips.blocks(array, dims)))]
        pages = (page for block in blocks for page in block.reshape(-1, *shape))
        for place, page in zip(np.ndindex(*(array.sizes[dim] for dim in others)), pages, strict=True):
            page = convert(page) if shown else page
            yield paint(page, dict(zip(others, place, strict=True))) if shown and paint else page


def _sound_rate(clip: Clip, time: Hashable) -> int:
    rate = clip.rate
    try:
        axis = clips.time_axis(clip.dataset, time)
        rate = rate or clips.even_rate(clip.dataset, axis)
    except InvalidError as error:
        if rate is None:
            raise InvalidError(f"{error}, or state the rate with rate=") from None
    else:
        if len(axis.edges) > 2:
            before, after = axis.at(axis.edges[1] + np.array([-1, 0]))
            raise InvalidError(
                f"a sound file cannot hold the gap from {before} to {after}; save each part of ds.crab.segments"
            )
        if rate is None:
            raise InvalidError("the samples are unevenly spaced; state a rate with rate=")
    # A step that was written with fewer digits still means the whole rate.
    if abs(rate - round(rate)) > min(rate * 1e-5, 0.25) or rate >= 2**31:
        raise InvalidError(f"a sound file states a whole rate, not {rate:.10g} Hz; choose one with rate=")
    return round(rate)


def _subtype(array: xr.DataArray, flac: bool) -> tuple[str, int]:
    """Give the sample format that holds the values unchanged, and its bits if it is one of integers."""
    dtype = clips.stored_type(array)
    if dtype.kind == "f" and dtype.itemsize <= 8 and not flac:
        return "DOUBLE" if dtype.itemsize == 8 else "FLOAT", 0
    if dtype.kind not in "iu":
        advice = "; save it as .wav, or convert with astype" * (dtype.kind == "f")
        raise InvalidError(f"{'FLAC' if flac else 'WAV'} cannot hold {dtype} values unchanged{advice}")
    if dtype == (np.int8 if flac else np.uint8):
        return "PCM_S8" if flac else "PCM_U8", 8
    depth = min(int(array.attrs.get("bit_depth") or 64), 8 * dtype.itemsize) + (dtype.kind == "u")
    bits = min(max(-(-depth // 8) * 8, 16), 24 if flac else 32)
    return f"PCM_{bits}", bits


def _sound(clip: Clip, path: str, flac: bool) -> None:
    import soundfile

    array = clip.array
    kinds = {dim: views.domain_of(array, dim).kind for dim in array.dims}
    dims = sorted(kinds, key=lambda dim: kinds[dim] != "temporal")
    if "temporal" not in kinds.values() or len(dims) > 2 or "frequency" in kinds.values():
        raise InvalidError(f"sound has time and perhaps channels, and this has the axes {array.dims}")
    if clip.boxes:
        raise InvalidError("boxes can only be drawn on pictures and video")
    rate, (subtype, bits) = _sound_rate(clip, dims[0]), _subtype(array, flac)
    channels = array.size // array.sizes[dims[0]]
    long = array.size * (bits // 8 or array.dtype.itemsize) > _FOUR_GB
    kind = "FLAC" if flac else "RF64" if long else "WAV"
    try:
        file = soundfile.SoundFile(path, "w", rate, channels, subtype, format=kind)
    except soundfile.LibsndfileError as error:
        raise InvalidError(
            f"{kind} cannot hold {channels} channels at {rate} Hz: {error.error_string}"
        ) from None
    peak = 0.0
    with file:
        for block in clips.blocks(array, dims):
            low, high = block.min().item(), block.max().item()
            if not math.isfinite(low + high):
                raise InvalidError("some samples are NaN or infinite; select the others, or use fillna")
            if not bits:
                peak, block = max(peak, -low, high), block.astype(np.result_type(block, np.float32))
            elif subtype == "PCM_U8":
                block = block.astype(np.int32) - 128 << 24
            elif -(2 ** (bits - 1)) <= low and high < 2 ** (bits - 1):
                block = block.astype(np.int32) << 32 - bits  # soundfile takes integers at full scale
            else:
                raise InvalidError(
                    f"values from {low} to {high} do not fit {bits} bits. FLAC holds up to 24, and WAV up to 32 "
                    "as the attr bit_depth says, or float64"
                )
            file.write(np.ascontiguousarray(block))
    if peak > 2:  # lossy codecs overshoot a little
        warn(
            MediaWarning,
            f"{clip.name}: floats reach {peak:g} and are saved unchanged, but players clip them at 1. Divide "
            "them, or convert them to integers",
        )


def png_bytes(pixels: np.ndarray) -> bytes:
    import imagecodecs

    dtype = np.uint16 if pixels.itemsize == 2 else np.uint8
    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels, dtype)))


def _png(clip: Clip, path: str) -> None:
    (roles, others), dtype = clip.picture(), clips.stored_type(clip.array)
    if not roles.image:
        raise InvalidError(f"a selection with the axes {clip.array.dims} is no picture; {_FIGURE}")
    if many := [dim for dim in others if clip.array.sizes[dim] > 1]:
        raise InvalidError(f"a PNG holds one picture; select one along {many[0]!r}, or save as .tiff or .mp4")
    if not clip.boxes and dtype not in (np.uint8, np.uint16, np.bool_):
        raise InvalidError(f"PNG cannot hold {dtype} values unchanged; save as .tiff, or {_FIGURE}")
    (pixels,) = clip.pages(clip.boxes)
    if pixels.dtype == bool and pixels.ndim == 2:
        Image.fromarray(pixels).save(path, "PNG")
    else:
        Path(path).write_bytes(png_bytes(pixels))


def _tiles(array: xr.DataArray, roles: views.Roles, others: list[Hashable]) -> Iterator[np.ndarray]:
    for place in np.ndindex(*(array.sizes[dim] for dim in others)):
        for block in clips.blocks(array.isel(dict(zip(others, place, strict=True))), roles.dims, _TILE):
            for top, left in np.ndindex(*(-(-size // _TILE) for size in block.shape[:2])):
                yield block[top * _TILE :, left * _TILE :][:_TILE, :_TILE]


def _tiff(clip: Clip, path: str) -> None:
    import tifffile

    (roles, others), array = clip.picture(), clip.array
    dtype = np.dtype(np.uint8) if clip.boxes else clips.stored_type(array)
    if roles.rows is None or (clip.boxes and not roles.image):
        raise InvalidError(f"a selection with the axes {array.dims} is no picture; {_FIGURE}")
    if dtype.kind not in "biufc":
        raise InvalidError(f"TIFF cannot hold {dtype} values")
    colour = [3] if clip.boxes else [array.sizes[roles.channel]] if roles.channel else []
    plane = [array.sizes[roles.rows], array.sizes[roles.columns], *colour]
    shape = [*(array.sizes[dim] for dim in others), *plane]
    tiled = not clip.boxes and math.prod(plane) * array.dtype.itemsize > CHUNK_BYTES
    parts = _tiles(array, roles, others) if tiled else clip.pages(clip.boxes)
    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    sizes = [views.pixel_size(clip.dataset, dim) for dim in (roles.columns, roles.rows)]
    scale: dict[str, Any] = {}
    if all(size and 1e-11 < size < 1e4 for size in sizes):
        scale = {"resolution": [0.01 / size for size in sizes if size], "resolutionunit": "CENTIMETER"}
    with tifffile.TiffWriter(path, bigtiff=math.prod(shape) * dtype.itemsize > _FOUR_GB) as file:
        file.write(
            (np.ascontiguousarray(part, dtype) for part in parts),
            shape=shape,
            dtype=dtype,
            photometric="rgb" if colour else "minisblack",
            compression="zlib",
            tile=(_TILE, _TILE) if tiled else None,
            **scale,
        )


def _mp4(clip: Clip, path: str) -> None:
    (roles, others), array = clip.picture(), clip.array
    moving = [dim for dim in others if array.sizes[dim] > 1] or others[:1]
    if not roles.image or len(moving) != 1:
        raise InvalidError(f"video has time, two axes of space and perhaps colour, and this has {array.dims}")
    try:
        rate, times = (clip.rate, None) if clip.rate else clips.frame_seconds(clip.dataset, moving[0])
    except InvalidError as error:
        raise InvalidError(f"{error}, or state the rate with rate=") from None
    frames.write_mp4(
        path, clip.pages(True), (array.sizes[roles.columns], array.sizes[roles.rows]), rate, times
    )


_WRITERS = {
    ".wav": lambda clip, path: _sound(clip, path, False),
    ".flac": lambda clip, path: _sound(clip, path, True),
    ".mp4": _mp4,
    ".png": _png,
    ".tif": _tiff,
    ".tiff": _tiff,
}


def write(clip: Clip, suffix: str, place: Location) -> None:
    """Write a file that is still hidden. Encoders seek, so one in a store goes through a local copy."""
    if not clip.array.size or not clip.array.ndim:
        raise InvalidError("there is nothing to save: the selection is empty or a single value")
    if place.store is None:
        _WRITERS[suffix](clip, place.path)
        return
    _WRITERS[suffix](clip, (spool := Spool(clip.name)).path)
    with open(spool.path, "rb") as source, Staging(True) as staging, staging.open(place) as target:
        shutil.copyfileobj(source, target, CHUNK_BYTES)


def save(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    boxes: bool,
    by: str | None,
    rate: float | None,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
) -> None:
    target = Location.of(path, storage_options)
    if (suffix := os.path.splitext(target.name)[1].lower()) not in _WRITERS:
        raise InvalidError(f"{target.label}: the name must end in one of {', '.join(_WRITERS)}")
    if rate is not None and not (isinstance(rate, numbers.Real) and 0 < rate < math.inf):
        raise InvalidError(f"rate counts samples or frames in a second, and cannot be {quoted(rate)}")
    with Staging(overwrite) as staging:
        staging.refuse_existing(target)
        with naming(target.label):
            clip = Clip(views.one_entry(dataset), target.label, boxes, by, rate)
            write(clip, suffix, staging.reserve(target))

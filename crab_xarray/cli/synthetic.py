"""The demo's deposit. Every pixel, sound and label in it is synthetic."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import crab_xarray as cx

TAXA = ("Chaetoceros", "Ceratium", "Coscinodiscus")
_START = 1_750_000_000
_PIXEL = "spatial 5e-07 m"


def _udt(device: str, element: object) -> str:
    return f"udt1__synthetic__{device}__1__{_START}__{element}"


def _cell(taxon: str, random: np.random.Generator) -> np.ndarray:
    """Draw a dark shape on a bright, noisy ground."""
    size = random.lognormal(0, 0.22)
    height, width = (
        round(side * size) for side in {TAXA[0]: (48, 130), TAXA[1]: (80, 110)}.get(taxon, (84, 88))
    )
    y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    if taxon == TAXA[0]:
        chain = (np.abs(y) < 0.26) & (np.abs(x) < 0.8) & (np.cos(x * 19) > -0.75)
        shade = 0.75 * chain + 0.35 * (
            (np.cos(x * 19 + np.abs(y) * 5) < -0.93) & (np.abs(x) < 0.85) & (np.abs(y) < 0.85)
        )
    elif taxon == TAXA[1]:
        horns = (np.abs(np.abs(y) - 0.75 * np.sqrt(np.maximum(x + 0.05, 0))) < 0.06) & (x > 0) & (x < 0.8)
        shade = 0.8 * ((x**2 + y**2 < 0.1) | horns | ((np.abs(y) < 0.06) & (x < 0) & (x > -0.88)))
    else:
        radius = np.hypot(x, y)
        shade = (radius < 0.8) * (0.3 + 0.12 * np.cos(np.arctan2(y, x) * 18) + 0.45 * (radius > 0.7))
    for axis in (0, 1):
        shade = (np.roll(shade, 1, axis) + 2 * shade + np.roll(shade, -1, axis)) / 4
    return np.clip(205 - 160 * shade + random.normal(0, 4, shade.shape), 0, 255).astype(np.uint8)


def _dive() -> np.ndarray:
    """Draw a jellyfish that drifts across blue water."""
    t, y, x = np.ogrid[:60, :120, :160]
    bell = np.exp(-((((x - 40 - t) / 16) ** 2 + ((y - 50 - 6 * np.sin(t / 6)) / 12) ** 2) ** 2))
    water = np.stack(np.broadcast_arrays(10 + 0 * y, 80 - y / 3, 130 - y / 2), axis=-1)
    return (water + bell[..., None] * np.array([210, 110, 90])).clip(0, 255).astype(np.uint8)


def _song(random: np.random.Generator) -> np.ndarray:
    """Make four seconds of noise at 8 kHz with two rising calls."""
    t = np.arange(32000) / 8000
    sound = random.normal(0, 0.03, t.size)
    for start, pitch in ((0.5, 200), (2.3, 500)):
        since = np.clip(t - start, 0, 1)
        sound += 0.5 * np.sin(np.pi * since) ** 2 * np.sin(2 * np.pi * pitch * (2**since) / np.log(2))
    return (sound * 32767).astype(np.int16)


def _spectrogram(sound: np.ndarray) -> np.ndarray:
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(sound / 32768, 256), 512)[:32000:160]
    bins = 50 * 2 ** (np.arange(48) / 8)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(512) / 8000, bins)) * np.hanning(512)[:, None]
    return (20 * np.log10(np.abs(frames @ waves) + 0.1)).astype(np.float32)


def _entries(taxa: list[str], random: np.random.Generator) -> Iterator[cx.Entry]:
    for number, taxon in enumerate(taxa):
        yield cx.Entry(_udt("cytometer", number), _cell(taxon, random), [_PIXEL] * 2)
    video = ["temporal 0.03333333333333333 s", "angular 0.005 rad", "angular 0.005 rad", "chromatic"]
    yield cx.Entry(_udt("camera", "dive"), _dive(), video, mime_type="video/mp4; crf=16")
    yield cx.Entry(
        _udt("hydrophone", "song"), song := _song(random), ["temporal 0.000125 s"], mime_type="audio/flac"
    )
    base = 2 ** (1 / 8)
    spectrum = xr.DataArray(_spectrogram(song), dims=("time", "frequency"), attrs={"units": "dB"})
    yield cx.Entry(
        _udt("hydrophone", "spectrogram"),
        spectrum,
        ["temporal 0.02 s", f"frequency {50 * (base - 1)!r} Hz log {base!r}"],
    )
    z, y, x = np.ogrid[:8, :64, :64]
    stack = 4000 * np.exp(-((x - 36) ** 2 + (y - 28) ** 2) / (120 + 20 * z)) + random.poisson(60, (8, 64, 64))
    yield cx.Entry(
        _udt("microscope", "stack"),
        stack.astype(np.uint16),
        ["spatial 2e-06 m", _PIXEL, _PIXEL],
        mime_type="image/tiff",
    )


def write_deposit(folder: Path) -> None:
    """Write the data, a first pass of labels, and a review with a correction, a move and a deletion."""
    random = np.random.default_rng(0)
    taxa = [TAXA[number % 3] for number in range(36)]
    cx.write(folder / "data.parquet", _entries(taxa, random))
    with cx.annotate(
        cx.open_deposit(folder), folder / "first-pass.parquet", software="urn:synthetic:first-pass"
    ) as log:
        guesses = [TAXA[2], *taxa[1:]]
        cells = [
            log.add(_udt("cytometer", number), taxon=taxon, score=round(random.uniform(0.6, 1), 3))
            for number, taxon in enumerate(guesses)
        ]
        jelly = log.add(
            _udt("camera", "dive"), {"time": (0, 30), "y": (10, 50), "x": (0, 60)}, taxon="Aurelia"
        )
        glint = log.add(_udt("camera", "dive"), {"y": (90, 110), "x": (120, 150)}, taxon="Aurelia")
        log.add(_udt("microscope", "stack"), {"y": (10, 46), "x": (18, 54)}, taxon="Emiliania")
        for start, low, taxon in ((0.5, 14, "Megaptera"), (2.3, 25, "Orcinus")):
            log.add(
                _udt("hydrophone", "song"),
                {"time": (int(start * 8000), int(start * 8000) + 8000)},
                taxon=taxon,
            )
            box = {"time": (int(start * 50), int(start * 50) + 50), "frequency": (low, low + 13)}
            log.add(_udt("hydrophone", "spectrogram"), box, taxon=taxon)
    with cx.annotate(
        cx.open_deposit(folder), folder / "review.parquet", software="urn:synthetic:review"
    ) as log:
        log.update(cells[0], taxon=taxa[0])
        log.move(jelly, {"time": (0, 30), "y": (28, 72), "x": (18, 92)})
        log.delete(glint)

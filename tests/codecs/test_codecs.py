"""One contract for every codec, and the values of public files."""

import hashlib
import io
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import dask
import imagecodecs
import numpy as np
import pytest
import soundfile
import tifffile
import xarray as xr
from helpers import VIDEO, YX, ffmpeg, media, noise, numbered_video, opened, save, selections, udt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

import crab_xarray as cx
from crab_xarray.codecs import registry
from crab_xarray.codecs.pyav import open_pyav_video
from crab_xarray.codecs.video import open_ffmpeg_video

RGB, SOUND = [*YX, "chromatic"], ["temporal 0.000125 s", "feature"]


def wrapped(folder, blob, mime_type, shape, dtype, types, **changes):
    save(folder / "d.parquet", [media(0, blob, mime_type, shape, dtype, types, **changes)])
    return opened(folder, udt=udt(0), cache=False).data


def written(write, *arguments, **options):
    write(out := io.BytesIO(), *arguments, **options)
    return out.getvalue()


@pytest.mark.parametrize("number", range(50))
def test_public_files(number, real, tmp_path, monkeypatch):
    item = json.loads((real / "media/manifest.json").read_text())[number]
    blob, expected = (real / "media" / item["file"]).read_bytes(), item["expected"]
    described = [item[name] for name in ("mime_type", "extents", "numerical_format", "domain_types")]
    values = None
    for codec in (open_ffmpeg_video, open_pyav_video) if "video" in item["mime_type"] else (None,):
        monkeypatch.setitem(registry.registered, item["mime_type"], codec)
        data = wrapped(tmp_path, blob, *described, bit_depth=item["bit_depth"])
        earlier, values = values, data.values
        assert earlier is None or np.array_equal(earlier, values)  # both video codecs give the same colours
        assert (values.dtype, list(values.shape)) == (item["numerical_format"], item["extents"])
        if "sha256" in expected:
            assert hashlib.sha256(values.tobytes()).hexdigest() == expected["sha256"]
        for probe in expected.get("probes", ()):
            assert values[tuple(slice(*ends) for ends in probe["index"])].mean() == pytest.approx(
                probe["mean"], abs=expected["tolerance"]
            )
        for key in (slice(-2, None), slice(len(values) // 2, None, 3)):
            assert np.array_equal(data[key], values[key])
    with (
        pytest.warns(cx.MediaWarning, match="no length") if "unknown_total" in item["file"] else nullcontext()
    ):
        cx.write(tmp_path / "packed/", cx.Entry(udt(0), real / "media" / item["file"]))
    packed = cx.open_deposit(tmp_path / "packed").entries.iloc[0]
    shown = values[1:] if "hides_frame" in item["file"] else values
    assert (np.prod(packed.extents), packed.numerical_format, packed.bit_depth) == (
        shown.size,
        values.dtype,
        item["bit_depth"],
    )


def transcoded(folder, name, shape, *options):
    """Encode noise with ffmpeg, and decode it from start to end as the reference."""
    source = ["-f", "s16le", "-ar", 44100, "-ac", 2, "-i", "-"]
    ffmpeg(*source, *options, folder / name, feed=(noise(*shape, dtype="i2") * 99).tobytes())
    lossless = "flac" in options
    values = np.frombuffer(
        ffmpeg("-i", folder / name, "-f", "s16le" if lossless else "f32le", "-"), "i2" if lossless else "f4"
    )
    return (folder / name).read_bytes(), values.reshape(-1, 2), SOUND


def video(folder, name):
    blob = numbered_video(folder / name, 40, "-g", 9, "-bf", 2)
    return (
        blob,
        np.frombuffer(ffmpeg("-i", folder / name, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"), "u1").reshape(
            40, 32, 64, 3
        ),
        VIDEO,
    )


def stack(pixels, **options):
    stored = pixels.transpose(0, 3, 1, 2) if options.get("planarconfig") == "separate" else pixels
    return written(tifffile.imwrite, stored, photometric="rgb", **options), pixels, ["feature", *RGB]


def jpeg():
    blob = written(Image.fromarray(noise(20, 30, 3)).save, "JPEG")
    return blob, imagecodecs.jpeg8_decode(blob), RGB


DEEP, PCM, LONG = noise(3, 40, 50, 3, dtype="u2") * 500, noise(300_000, 2, dtype="i2") - 60, (130_000, 2)
CASES = {
    "application/octet-stream": lambda _: (
        (a := noise(3, 40, 3000, dtype="f4")).tobytes(),
        a,
        ["feature", *YX],
    ),
    "video/mp4; codecs=avc1": lambda f: video(f, "a.mp4"),
    "video/x-matroska": lambda f: video(f, "a.mkv"),
    "video/mp4; by=ffmpeg": lambda f: video(f, "a.mp4"),
    "video/matroska; by=ffmpeg": lambda f: video(f, "a.mkv"),
    "Audio/X-FLAC": lambda _: (written(soundfile.write, PCM, 8000, format="FLAC"), PCM, SOUND),
    "audio/x-wav": lambda _: (written(soundfile.write, PCM, 8000, format="WAV"), PCM, SOUND),
    "audio/mpeg": lambda f: transcoded(f, "a.mp3", LONG, "-q:a", 5),
    "audio/ogg": lambda f: transcoded(f, "a.ogg", LONG, "-c:a", "libvorbis"),
    "audio/matroska; codecs=flac": lambda f: transcoded(f, "a.mka", (340_000, 2), "-c:a", "flac"),
    "audio/matroska; codecs=aac": lambda f: transcoded(f, "a.mka", LONG, "-c:a", "aac"),
    "audio/matroska; codecs=mp3": lambda f: transcoded(f, "a.mka", LONG, "-c:a", "libmp3lame"),
    "audio/x-matroska; codecs=vorbis": lambda f: transcoded(f, "a.mka", LONG, "-c:a", "libvorbis"),
    "image/jpg": lambda _: jpeg(),
    "image/png": lambda _: (imagecodecs.png_encode(DEEP[0]), DEEP[0], RGB),
    "image/jp2": lambda _: (imagecodecs.jpeg2k_encode(DEEP[0], reversible=True), DEEP[0], RGB),
    "image/tiff; plain": lambda _: stack(DEEP, byteorder=">"),
    "image/tiff; tiles": lambda _: stack(DEEP, tile=(16, 32), compression="lzw", predictor=True),
    "image/tiff; planes": lambda _: stack(DEEP, planarconfig="separate", rowsperstrip=7, compression="zlib"),
    "image/tiff; plain planes": lambda _: stack(DEEP, planarconfig="separate"),
    "image/tiff; one listed page": lambda _: stack(DEEP, truncate=True),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    folder, mime_type = tmp_path_factory.mktemp("codec"), request.param
    blob, values, types = CASES[mime_type](folder)
    with pytest.MonkeyPatch.context() as patch:
        # So that a short sound is read like a long one, with seeks and in several batches.
        patch.setattr("crab_xarray.codecs.packed_audio._NEAR", 50)
        patch.setattr("crab_xarray.codecs.packed_audio._BATCH", 64)
        if "by=ffmpeg" in mime_type:
            patch.setitem(registry.registered, mime_type.split(";")[0], open_ffmpeg_video)
        data = wrapped(folder, blob, mime_type, values.shape, values.dtype, types)
        yield data, xr.DataArray(values, dims=data.dims), (blob, mime_type, values.shape, values.dtype, types)


class TestContract:
    def test_whole_after_pickling(self, case):
        case[0][0].load()
        assert_array_equal(pickle.loads(pickle.dumps(case[0])).values, case[1].values, strict=True)

    @settings(max_examples=settings().max_examples // 5)
    @given(data=st.data())
    def test_any_selection(self, case, data):
        key = data.draw(selections(case[1].sizes))
        assert_array_equal(case[0].isel(key), case[1].isel(key))

    def test_threads(self, case):
        starts = np.random.default_rng(0).integers(0, len(case[1]), 6)
        with ThreadPoolExecutor(4) as pool:
            for start, values in zip(
                starts, pool.map(lambda start: case[0][start : start + 3].values, starts), strict=True
            ):
                assert_array_equal(values, case[1][start : start + 3])

    def test_wrong_extents(self, case, tmp_path):
        blob, mime_type, shape, dtype, types = case[2]
        with pytest.raises(cx.CrabError, match=rf"d\.parquet: entry {udt(0)}.*\({shape[0] + 1}, "):
            wrapped(tmp_path, blob, mime_type, (shape[0] + 1, *shape[1:]), dtype, types)[0].load()

    @pytest.mark.parametrize(
        "damage", [lambda blob: blob[: len(blob) * 6 // 10], lambda blob: bytes(range(256)) * 9]
    )
    def test_damage(self, case, damage, tmp_path):
        with pytest.raises(cx.CrabError, match=rf"d\.parquet: entry {udt(0)}"):
            wrapped(tmp_path, damage(case[2][0]), *case[2][1:]).load()


def test_the_declared_order_wins(tmp_path):
    png, wav = imagecodecs.png_encode(DEEP[0, :3, :3]), written(soundfile.write, PCM[:2], 8000, format="WAV")
    assert_array_equal(
        wrapped(tmp_path, png, "image/png", (3, 3, 3), "u2", ["chromatic", *YX]),
        DEEP[0, :3, :3].transpose(2, 0, 1),
    )
    assert_array_equal(wrapped(tmp_path, wav, "audio/wav", (2, 2), "i2", SOUND[::-1]), PCM[:2].T)
    mono = written(soundfile.write, PCM[:6, 0], 8000, format="WAV")
    assert_array_equal(wrapped(tmp_path, mono, "audio/wav", (6, 1), "i2", SOUND), PCM[:6, :1])
    with pytest.raises(cx.CrabError, match=r"\(6, 1\).*\(3, 2\)"):
        wrapped(tmp_path, mono, "audio/wav", (3, 2), "i2", SOUND).load()
    blob, frames, _ = video(tmp_path, "a.mp4")
    planar = wrapped(tmp_path, blob, "video/mp4", (40, 3, 32, 64), "f4", [VIDEO[0], "chromatic", *YX])
    assert_array_equal(planar[7], frames[7].transpose(2, 0, 1))
    np.testing.assert_allclose(
        wrapped(tmp_path, blob, "video/mp4", (40, 32, 64), "u1", VIDEO[:3]), frames[..., 1], atol=2
    )


def test_the_declared_type_wins(tmp_path):
    ints = written(soundfile.write, np.int16([-32768, 16384]), 8000, format="WAV")
    floats = written(soundfile.write, np.float32([-1, 0.5, 1]), 8000, "FLOAT", format="WAV")
    assert wrapped(tmp_path, ints, "audio/wav", (2,), "f4", SOUND).values.tolist() == [-1, 0.5]
    assert wrapped(tmp_path, ints, "audio/wav", (2,), "i4", SOUND).values.tolist() == [-32768, 16384]
    assert wrapped(tmp_path, floats, "audio/wav", (3,), "i2", SOUND).values.tolist() == [-32768, 16384, 32767]
    with pytest.raises(cx.CrabError, match="do not fit"):
        wrapped(tmp_path, ints, "audio/wav", (2,), "u2", SOUND).load()


@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_rotation_only_when_just_that_fits(orientation, tmp_path):
    from PIL import ImageOps

    (exif := Image.Exif())[0x0112] = orientation
    image = Image.open(io.BytesIO(blob := written(Image.fromarray(noise(8, 16)).save, "JPEG", exif=exif)))
    assert_array_equal(wrapped(tmp_path, blob, "image/jpeg", (8, 16), "u1", YX), np.asarray(image))
    assert_array_equal(
        wrapped(tmp_path, blob, "image/jpeg", (16, 8), "u1", YX)[3:, [5, 0]],
        np.asarray(ImageOps.exif_transpose(image))[3:, [5, 0]],
    )


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_shallow_palettes(bits, tmp_path):
    pixels = noise(5, 9) % 2**bits
    palette = Image.fromarray(pixels).convert("P")
    palette.putpalette([value for i in range(2**bits) for value in (i, 2 * i, 3 * i)])
    blob = written(palette.save, "PNG", bits=bits)
    assert_array_equal(
        wrapped(tmp_path, blob, "image/png", (5, 9, 3), "u1", RGB), pixels[..., None] * [1, 2, 3]
    )


def test_an_unknown_type_fails_only_when_read(tmp_path, client, monkeypatch):
    monkeypatch.setattr(registry, "registered", {})
    data = wrapped(tmp_path, b"3 1 2", "text/x-numbers", (3,), "i2", ["feature"])
    with pytest.raises(cx.CrabError, match=r"text/x-numbers.*register_codec"):
        data.load()
    cx.register_codec("Text/X-Numbers", lambda blob, declared: np.array(blob.read().split(), int))
    with dask.config.set(scheduler=client):
        assert data.chunk(2).values.tolist() == [3, 1, 2]

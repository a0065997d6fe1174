"""Sound as recorders leave it."""

import io
import struct

import numpy as np
import pytest
import soundfile
from helpers import ffmpeg
from numpy.testing import assert_array_equal

import crab_xarray as cx

PCM = np.random.default_rng(0).integers(-30000, 30000, (10_000, 2)).astype("<i2")
SOUND = ["temporal 0.000125 s", "feature"]
NOTE = b"LIST" + struct.pack("<I", 12) + b"INFOICMT\0\0\0\0"


def wav(data, stated=None, width=2, valid=None, kind=b"RIFF", after=b""):
    stated = len(data) if stated is None else stated
    form = struct.pack("<HHIIHH", 0xFFFE if valid else 1, 2, 8000, 16000 * width, 2 * width, 8 * width)
    if valid:
        form += struct.pack("<HHI", 22, valid, 3) + bytes.fromhex("0100000000001000800000aa00389b71")
    head = b"fmt " + struct.pack("<I", len(form)) + form
    if kind != b"RIFF":
        head, stated = b"ds64" + struct.pack("<IQQQI", 28, 0, stated, 0, 0) + head, 2**32 - 1
    return kind + struct.pack("<I", 36) + b"WAVE" + head + b"data" + struct.pack("<I", stated) + data + after


def flac(rows, length, values=PCM):
    blob = rows.bytes_of(soundfile.write, values, 8000, format="FLAC")
    return blob[:22] + length.to_bytes(4, "big") + blob[26:]


@pytest.mark.parametrize("stated", [0, 400, 80_000, 2**32 - 1])
@pytest.mark.parametrize(("kind", "after"), [(b"RIFF", b"\x01"), (b"RIFF", NOTE), (b"RF64", b"")])
def test_a_wav_gives_all_that_it_holds(rows, stated, kind, after):
    with pytest.warns(cx.MediaWarning, match=r"0\.wav: its header states .* 10,000 samples"):
        assert_array_equal(rows.written(wav(PCM.tobytes(), stated, kind=kind, after=after), ".wav"), PCM)


@pytest.mark.parametrize("after", [b"", NOTE, bytes(300), b"TAG" + bytes(125), b"abcd\2\0\0\0xy"])
@pytest.mark.parametrize("kind", [b"RIFF", b"BW64"])
def test_what_follows_the_samples_is_not_sound(rows, kind, after):
    data = rows.written(wav(PCM.tobytes(), kind=kind, after=after), ".wav")
    assert_array_equal(data, PCM)
    assert data.time[8000] == 1


@pytest.mark.parametrize("count", [0, 100])
def test_a_row_that_believed_the_header_opens_and_is_reported(rows, count):
    blob = wav(PCM.tobytes(), 4 * count)
    assert_array_equal(rows.declared(blob, "audio/wav", (count, 2), "i2", SOUND), PCM[:count])
    assert rows.problems == f"not_as_played: the row declares {count} samples, but the sound holds 10,000"


def test_a_wrong_rate_is_reported(rows):
    rows.declared(wav(PCM.tobytes()), "audio/wav", PCM.shape, "i2", ["temporal 0.001 s", "feature"])
    assert "1000 Hz, but the sound has 8000 Hz" in rows.problems


def test_valid_bits(rows):
    values = PCM.astype("<i4") * 200
    blob = wav((values << 8).tobytes(), width=4, valid=24)
    data = rows.written(blob, ".wav")
    assert_array_equal(data, values)
    assert data.bit_depth == 24
    assert_array_equal(rows.declared(blob, "audio/wav", PCM.shape, "i4", SOUND, bit_depth=32), values << 8)
    assert_array_equal(rows.declared(blob, "audio/wav", PCM.shape, "f8", SOUND), values / 2**23)
    assert_array_equal(rows.written(wav(values.tobytes(), width=4, valid=24), ".wav"), values)


@pytest.mark.parametrize("length", [0, 5000, 20_000])
@pytest.mark.parametrize("after", [b"", b"TAG" + b"x" * 125, bytes(200_000)], ids=len)
def test_a_flac_gives_all_that_it_holds(rows, length, after):
    with pytest.warns(cx.MediaWarning, match="10,000 samples"):
        data = rows.written(flac(rows, length) + after, ".flac")
    assert_array_equal(data[9000:], PCM[9000:])
    assert_array_equal(data, PCM)


@pytest.mark.parametrize("length", [0, 10_000])
def test_a_flac_cut_within_a_frame_gives_the_whole_frames(rows, length):
    with pytest.warns(cx.MediaWarning, match="8,192 samples"):
        assert_array_equal(rows.written(flac(rows, length)[:-100], ".flac"), PCM[: 2 * 4096])


def test_flac_rows_that_believed_the_header(rows):
    assert_array_equal(rows.declared(flac(rows, 5000), "audio/flac", (5000, 2), "i2", SOUND), PCM[:5000])
    assert "holds 10,000" in rows.problems
    rows.declared(flac(rows, 20_000), "audio/flac", (20_000, 2), "i2", SOUND)
    assert rows.problems.startswith("undecodable: the audio is cut short: it holds 10,000 of the 20,000")


@pytest.mark.parametrize(
    ("subtype", "endian", "expected"),
    [
        ("PCM_16", "FILE", PCM),
        ("PCM_16", "LITTLE", PCM),
        ("PCM_24", "FILE", PCM.astype("i4") << 8),
        ("PCM_S8", "FILE", (PCM >> 8).astype("i1")),
    ],
)
def test_aiff(rows, subtype, endian, expected):
    blob = rows.bytes_of(soundfile.write, PCM, 44100, subtype, endian, "AIFF")
    data = rows.written(blob, ".aif")
    assert_array_equal(data.values, expected, strict=True)
    assert data.time[441] == 0.01
    at = blob.index(b"SSND") + 4
    with pytest.warns(cx.MediaWarning):
        assert_array_equal(
            rows.written(blob[:at] + struct.pack(">I", 80) + blob[at + 4 :], ".aiff"), expected
        )


@pytest.mark.parametrize(
    ("subtype", "channels"), [*(("VORBIS", count) for count in (3, 4, 5, 6, 7, 8)), ("OPUS", 3), ("OPUS", 9)]
)
def test_ogg_channels_keep_their_stored_order(rows, subtype, channels):
    levels = np.arange(1, channels + 1)
    tone = np.sin(np.arange(2400) / 80)[:, None] * levels / 10
    data = rows.written(rows.bytes_of(soundfile.write, tone, 48000, subtype, format="OGG"), ".ogg")
    assert_array_equal(data.values.std(0).argsort() + 1, levels)


def test_a_flac_cut_from_a_longer_stream(rows, tmp_path):
    soundfile.write(tmp_path / "whole.flac", np.tile(PCM, (3, 1)), 8000)
    ffmpeg("-i", tmp_path / "whole.flac", "-ss", 1, "-c", "copy", tmp_path / "cut.flac")
    with pytest.warns(cx.MediaWarning):
        data = rows.written((tmp_path / "cut.flac").read_bytes(), ".flac")
    assert_array_equal(data, np.tile(PCM, (3, 1))[2 * 4096 :])


@pytest.mark.parametrize("stated", [0, 1032])
@pytest.mark.parametrize(
    ("suffix", "subtype"),
    [("aiff", "FLOAT"), ("aiff", "DOUBLE"), ("aiff", "ULAW"), ("wav", "IMA_ADPCM"), ("wav", "MS_ADPCM")],
)
def test_other_codings_give_all_that_they_hold(rows, suffix, subtype, stated):
    blob = rows.bytes_of(soundfile.write, PCM / 2**15, 8000, subtype, format=suffix)
    data = rows.written(blob, f".{suffix}")
    expected = soundfile.read(io.BytesIO(blob), dtype=data.dtype.name)[0]
    assert_array_equal(data, expected)
    name, order = (b"SSND", "big") if suffix == "aiff" else (b"data", "little")
    at = blob.index(name) + 4
    size = (stated or 2**31 * (suffix == "aiff")).to_bytes(4, order)
    with pytest.warns(cx.MediaWarning, match=f"{len(expected):,} samples that it holds"):
        assert_array_equal(rows.written(blob[:at] + size + blob[at + 4 :], f".{suffix}"), expected)


def test_a_wave64_that_is_cut_short_gives_a_notice(rows):
    blob = rows.bytes_of(soundfile.write, PCM, 8000, format="W64")
    assert_array_equal(rows.written(blob, ".w64"), PCM)
    with pytest.warns(cx.MediaWarning, match="9,000 samples"):
        assert_array_equal(rows.written(blob[:-4000], ".w64"), PCM[:9000])

"""From a folder to a deposit."""

import hashlib
import json
import os
import struct
import sys

import numpy as np
import pandas as pd
import pytest
import soundfile
from click.testing import CliRunner
from helpers import ffmpeg, frame_numbers, noise, numbered_video
from PIL import Image

import crab_xarray as cx
from crab_xarray.cli.main import main
from crab_xarray.model.ifcb_ids import parse_ifcb_id
from crab_xarray.writing.pack import pack
from crab_xarray.writing.pack_times import TimeFinder

IFCB = "udt1__usa_mc_lane_research_laboratories__imaging_flow_cytobot"
MODIFIED = 1_600_000_000


def card(tmp_path, *names, **options):
    for name in names:
        (path := tmp_path / "card" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(noise(6, 8)).save(path, **options)
        os.utime(path, (MODIFIED + 0.5,) * 2)
    return tmp_path / "card"


def entries(target):
    found = cx.open_deposit(target).entries
    return found.set_index(found.udt.str.split("__").str[5])


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("20231007_234400.WAV", {}, "2023-10-07T23:44:00"),
        ("S4A_20231007_234400_001.wav", {"timezone": "-08:00"}, "2023-10-08T07:44:00"),
        ("20231007_234400.wav", {"timezone": "Europe/Oslo"}, "2023-10-07T21:44:00"),
        ("a_20190916T061248Z.flac", {"timezone": "Europe/Oslo"}, "2019-09-16T06:12:48"),
        ("a_20190916T061248.250Z.flac", {}, "2019-09-16T06:12:48.25"),
        ("2019-09-16T06-12-48-0700.mp4", {}, "2019-09-16T13:12:48"),
        ("20190916_061248-0100.jpg", {}, "2019-09-16T06:12:48"),
        ("67416022.210310033655.wav", {}, "2021-03-10T03:36:55"),
        ("IFCB1_2014_032_120000_00002.png", {"timezone": "+02:00"}, "2014-02-01T12:00:00"),
        ("20231307_234400.wav", {}, None),
        ("120231007234400.wav", {}, None),
        ("99.99.99-07.10.23_2344.wav", {"time_format": "%d.%m.%y_%H%M"}, "2023-10-07T23:44"),
        ("2023/280/2344.wav", {"time_format": "%Y/%j/%H%M"}, "2023-10-07T23:44"),
    ],
)
def test_times_in_names(name, options, expected):
    assert TimeFinder(**options).in_name(name) == (expected and pd.Timestamp(expected).value // 1000)


def test_a_time_that_occurs_twice_is_told():
    with pytest.warns(cx.TimeWarning, match="clocks"):
        TimeFinder(timezone="Europe/Oslo").in_name("20231029_023000.wav")


def test_ifcb_ids():
    assert parse_ifcb_id("D20130526T095207_IFCB013_00007").udt == f"{IFCB}__ifcb013__1369561927__7"
    assert parse_ifcb_id("IFCB1_1970_002_000001").udt == f"{IFCB}__ifcb1__86401"
    assert parse_ifcb_id("IFCB1_2014_366_120000") is None


def test_times_in_headers(tmp_path):
    (exif := Image.Exif()).get_ifd(0x8769).update({0x9003: "2021:02:03 04:05:06", 0x9291: "25"})
    card(tmp_path, "exif.jpg", "20200101_010000.5.jpg", exif=exif)
    folder = card(tmp_path, "none.png")
    chunks = {
        "guano": (b"guan", b"GUANO|Version: 1.0\nTimestamp: 2021-02-03T04:05:06.5-03:00\n"),
        "bext": (b"bext", bytes(320) + b"2021:02:0304-05-06" + bytes(264)),
        "moth": (b"LIST", b"INFOICMT0000Recorded at 04:05:06 03/02/2021 (UTC-2) by"),
    }
    for name, (kind, text) in chunks.items():
        soundfile.write(path := folder / f"{name}.wav", np.zeros(10, "i2"), 8000)
        path.write_bytes(path.read_bytes() + kind + struct.pack("<I", len(text)) + text)
    ffmpeg(
        "-f",
        "lavfi",
        "-i",
        "color=s=16x16:d=0.1",
        "-metadata",
        "creation_time=2021-02-03T04:05:06Z",
        folder / "v.mp4",
    )
    with pytest.warns(cx.TimeWarning, match="1 of 7 files, such as none.png"):
        packed = pack(folder, tmp_path / "out", collected="auto", timezone="+01:00", pixel_size="0.35um")
    assert packed.times == {"name": 1, "header": 5, "modification time": 1}
    found = entries(tmp_path / "out")
    assert found.collected.to_dict() == {
        "20200101_010000.5.jpg": pd.Timestamp("2020-01-01T00:00:00.5"),
        "exif.jpg": pd.Timestamp("2021-02-03T03:05:06.25"),
        "guano.wav": pd.Timestamp("2021-02-03T07:05:06.5"),
        "bext.wav": pd.Timestamp("2021-02-03T03:05:06"),
        "moth.wav": pd.Timestamp("2021-02-03T06:05:06"),
        "v.mp4": pd.Timestamp("2021-02-03T04:05:06"),
        "none.png": pd.Timestamp(MODIFIED + 0.5, unit="s"),
    }
    assert found.domain_types["v.mp4"][1:3] == found.domain_types["none.png"] == ("spatial 3.5e-07 m",) * 2


def test_the_default_is_the_modification_time(tmp_path):
    name = "D20130526T095207_IFCB013_00007.png"
    with pytest.warns(cx.TimeWarning, match="another time"):
        pack(card(tmp_path, name), tmp_path / "a.parquet")
    found = entries(tmp_path / "a.parquet")
    assert found.udt[name] == f"udt1__unknown__unknown__unknown__{MODIFIED}__{name}"
    assert found.collected[name] == pd.Timestamp(MODIFIED, unit="s")
    pack(tmp_path / "card", tmp_path / "b", collected="2020-01-01T01:00:00.25", timezone="+01:00")
    assert entries(tmp_path / "b").collected[name] == pd.Timestamp("2020-01-01T00:00:00.25")


def test_a_public_training_set(real, tmp_path):
    pack(real / "folders/ifcb-png", tmp_path, collected="auto", label_from_folder=True)
    dep, files = cx.open_deposit(tmp_path), json.loads((real / "folders/expected.json").read_text())["files"]
    regions = dep.regions.set_index("udt")
    assert len(regions) == len(files)
    assert dep.verify().empty
    for name, expected in files.items():
        time, serial, roi = name.rpartition("/D")[2].removesuffix(".png").split("_")
        udt = f"{IFCB}__{serial.lower()}__{pd.Timestamp(time).value // 10**9}__{int(roi)}"
        assert (regions.label[udt], list(regions.stop[udt])) == (expected["label"], expected["shape"])
        assert hashlib.sha256(np.asarray(dep.read(udt)).tobytes()).hexdigest() == expected["sha256"]


def test_one_image_in_two_classes_keeps_both_labels(tmp_path):
    folder = card(tmp_path, *(f"train/{label}/D20130526T095207_IFCB013_00007.png" for label in "ab"))
    with pytest.warns(cx.MediaWarning, match="repeat"):
        pack(folder, tmp_path / "out", collected="auto", label_from_folder=True)
    assert sorted(cx.open_deposit(tmp_path / "out").regions.label) == ["a", "b"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_any_encoding(tmp_path):
    folder = card(tmp_path, os.fsdecode(b"\xe9t\xe9/c\xf4te.png"), "\xe9t\xe9/c\xf4te.png")
    pack(folder, tmp_path / "out", label_from_folder=True)
    assert set(entries(tmp_path / "out").index) == {"%E9t%E9/c%F4te.png", "\xe9t\xe9/c\xf4te.png"}
    assert set(cx.open_deposit(tmp_path / "out").regions.label) == {"%E9t%E9", "\xe9t\xe9"}


def test_a_card_of_mixed_formats(tmp_path):
    folder, sound = card(tmp_path, "a.BMP", "b.gif"), noise(40, 2, dtype="i2")
    soundfile.write(folder / "c.aiff", sound, 2000)
    for name, coding in {"d.avi": "mjpeg", "e.MTS": "libx264"}.items():
        numbered_video(folder / name, 6, "-c:v", coding, "-strict", -1)
    assert pack(folder, tmp_path / "out").left_out == {}
    dep = cx.open_deposit(tmp_path / "out")
    found = {name: np.asarray(dep.read(udt)) for name, udt in entries(tmp_path / "out").udt.items()}
    for name, expected in {"a.BMP": noise(6, 8), "b.gif": noise(6, 8), "c.aiff": sound}.items():
        np.testing.assert_array_equal(found[name], expected)
    assert list(frame_numbers(found["d.avi"])) == list(frame_numbers(found["e.MTS"])) == list(range(6))
    assert dep.verify().empty


@pytest.mark.filterwarnings("ignore::crab_xarray.TimeWarning")
def test_bytes_count_for_more_than_a_suffix(tmp_path):
    folder, sound = card(tmp_path, "a.png", "b.bmp"), noise(40, 2, dtype="i2")
    (folder / "a.png").rename(folder / "a.jpg")
    (folder / "b.bmp").rename(folder / "b.tif")
    soundfile.write(folder / "c.wav", sound, 2000, format="FLAC")
    pack(folder, tmp_path / "out", pixel_size="1um", collected="auto")
    dep = cx.open_deposit(tmp_path / "out")
    assert list(dep.entries.mime_type) == ["image/png", "image/bmp", "audio/flac"]
    for udt, expected in zip(dep.entries.udt, [noise(6, 8), noise(6, 8), sound], strict=True):
        np.testing.assert_array_equal(dep.read(udt), expected)


def test_what_is_left_out_is_named(tmp_path):
    folder = card(tmp_path, "a.png", "b.png", ".hidden.png", "._a.png")
    for name, content in {"c.wav": b"", "d.jpg": b"text", "e.sud": b"", "Thumbs.db": b""}.items():
        (folder / name).write_bytes(content)
    with pytest.raises(cx.CrabError, match=r"c\.wav: the file is empty.*; d\.jpg: the blob is not JPEG"):
        pack(folder, tmp_path / "out", max_file_bytes=1)
    assert not list(tmp_path.glob("out/*"))
    arguments = ["pack", str(folder), str(tmp_path / "out"), "--skip-bad", "--collected", "auto"]
    said = CliRunner().invoke(main, arguments).stdout
    assert [line.split(":")[0].strip() for line in said.splitlines()[1:-1]] == [
        "e.sud",
        ".hidden.png",
        "c.wav",
        "d.jpg",
    ]
    assert "2 from the modification time" in said
    assert list(entries(tmp_path / "out").index) == ["a.png", "b.png"]


def test_a_large_folder_is_split_and_replaced_whole(tmp_path):
    folder, target = card(tmp_path, *(f"{number}.bmp" for number in range(5))), tmp_path / "out"
    size = (folder / "0.bmp").stat().st_size
    assert len(pack(folder, target, max_file_bytes=2 * size).files) == len(os.listdir(target)) == 3
    assert len(entries(target)) == 5
    with pytest.raises(FileExistsError):
        pack(folder, target)
    pack(folder, target, overwrite=True)
    assert os.listdir(target) == ["data.parquet"]


@pytest.mark.parametrize(
    "options",
    [
        {"pixel_size": "0.35"},
        {"pixel_size": -1},
        {"timezone": "Atlantis"},
        {"time_format": "%H%M"},
        {"time_format": "%Y", "collected": "2020-01-01"},
        {"collected": "soon"},
        {"vendor": "a__b"},
    ],
)
def test_bad_options(tmp_path, options):
    with pytest.raises(cx.CrabError):
        pack(card(tmp_path, "a.png"), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()

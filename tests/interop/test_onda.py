import json
import uuid
from collections import Counter

import msgpack
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
import zstandard
from helpers import noise, opened, udt
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.interop import onda

RECORDING = "41459161-42bb-4e13-912f-6881ae356677"
TYPES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


def unzstd(path):
    return zstandard.ZstdDecompressor().stream_reader(path.read_bytes()).read()


def manifest(folder):
    return msgpack.unpackb(unzstd(folder / "recordings.msgpack.zst"), strict_map_key=False)


def table(folder, kind):
    (path,) = folder.glob(f"*.onda.{kind}.arrow")
    found = pa.ipc.open_file(path).read_all()
    spans = found["span"].cast(pa.struct({"start": pa.int64(), "stop": pa.int64()}))
    return found.schema, found.set_column(found.column_names.index("span"), "span", spans).to_pylist()


def first_version(folder, **changes):
    """Write a v0.1 dataset with a signal of each type; give its recordings and samples."""
    samples = {
        name: np.array([[np.iinfo(name).min, np.iinfo(name).max]] * 19 + [[3, 4]], name) for name in TYPES
    }
    (folder / "samples" / RECORDING).mkdir(parents=True)
    signals = {}
    for number, (name, values) in enumerate(samples.items()):
        extension = ("raw", "zst")[number % 2]
        content = (
            zstandard.ZstdCompressor(write_content_size=False).compress(values.tobytes())
            if number % 2
            else values.tobytes()
        )
        (folder / f"samples/{RECORDING}/{name}.{extension}").write_bytes(content)
        signals[name] = {
            "channel_names": ["a", "l-eeg.m1"],
            "sample_unit": "microvolt",
            "sample_resolution_in_unit": 0.25,
            "sample_type": name,
            "sample_rate": 10,
            "file_extension": extension,
            "file_format_settings": {"level": 3} if number % 2 else None,
        } | changes
    spans = [
        ("stage", "rem", 100_000_001, 300_000_000),
        ("event", "spike", 100_000_001, 300_000_000),
        ("stage", "wake", 100_000_002, 399_999_999),
    ]
    annotations = [
        dict(zip(("key", "value", "start_nanosecond", "stop_nanosecond"), span, strict=True))
        for span in spans
    ]
    recordings = {
        RECORDING: {
            "duration_in_nanoseconds": 2 * 10**9,
            "signals": signals,
            "annotations": annotations,
            "custom": {1: [b"\0", 2**63, None]},
        }
    }
    recordings[str(uuid.UUID(int=5))] = {
        "duration_in_nanoseconds": 7,
        "signals": {},
        "annotations": [],
        "custom": "empty",
    }
    content = msgpack.packb([{"onda_format_version": "v0.1.0", "ordered_keys": False}, recordings])
    (folder / "recordings.msgpack.zst").write_bytes(zstandard.compress(content))
    return recordings, samples


def test_v0_1_round_trip(tmp_path):
    recordings, samples = first_version(tmp_path / "a.onda")
    onda.to_crab(tmp_path / "a.onda", tmp_path / "crab")
    dep = cx.open_deposit(tmp_path / "crab")
    for name, values in zip(dep.entries.udt, samples.values(), strict=True):
        assert_array_equal(dep.to_dataset(udt=name, mask_and_scale=False).data.values, values, strict=True)
        ds = dep.to_dataset(udt=name)
        assert (ds.data.sel(feature="l-eeg.m1", time=1.9), ds.data.units) == (1, "microvolt")
        assert list(np.flatnonzero(ds.mask[:, 0])) == [1, 2, 3]  # the stop is inclusive
    assert dep.regions.loc[0, ["stage", "event", "stage_2"]].tolist() == ["rem", "spike", "wake"]
    onda.from_crab(dep, tmp_path / "b.onda", version="0.1")
    assert manifest(tmp_path / "b.onda")[1] == recordings
    assert unzstd(tmp_path / f"b.onda/samples/{RECORDING}/uint64.zst") == samples["uint64"].tobytes()
    assert (tmp_path / f"b.onda/samples/{RECORDING}/int8.raw").read_bytes() == samples["int8"].tobytes()

    with cx.annotate(dep, tmp_path / "crab") as log:
        log.update(dep.regions.uuid[3], event="blink")
    with pytest.warns(cx.CrabWarning, match="without signals"):
        onda.from_crab(cx.open_deposit(tmp_path / "crab"), tmp_path / "c")
    assert [(row["value"], row["span"]["stop"]) for row in table(tmp_path / "c", "annotation")[1]] == [
        ("rem", 300_000_001),
        ("blink", 300_000_001),
        ("wake", 400_000_000),
    ]


@pytest.mark.parametrize("name", ["old_test_v0_2.onda", "old_test_v0_3.onda"])
def test_manifests_without_samples(name, real, tmp_path):
    expected = json.loads((real / "onda/expected.json").read_text())[name]
    with pytest.warns(cx.CrabWarning, match="5 signals have no sample file"):
        onda.to_crab(real / "onda" / name, tmp_path / "crab")
    dep = cx.open_deposit(tmp_path / "crab")
    for label, signal in expected["signals"].items():
        regions = dep.select(
            udt=(entry := f"udt1__onda__signal__{expected['recording']}__0__{label}")
        ).regions
        values = regions.key + "=" + regions.value if "key" in regions else regions.value
        assert Counter(values) == expected["annotation_value_counts"]
        assert min(regions.start) == (797_999, 0)
        assert dep.to_dataset(udt=entry).mask.shape == (signal["samples_per_channel"], signal["channels"])
    if "custom" in expected:
        onda.from_crab(dep, tmp_path / "back", "0.1")
        was, now = (
            manifest(folder)[1][expected["recording"]] for folder in (real / "onda" / name, tmp_path / "back")
        )
        assert (now["custom"], len(now["signals"])) == (expected["custom"], 5)
        assert now["annotations"] == was["annotations"]


def test_arrow_round_trip(real, tmp_path):
    expected, source = (
        json.loads((real / "onda/expected.json").read_text())["pyonda_tables"],
        real / "onda/pyonda_tables",
    )
    onda.to_crab(source / "demo.onda.signal.arrow", tmp_path / "crab")
    dep = cx.open_deposit(tmp_path / "crab")
    for label, signal in expected["signals"].items():
        ds = dep.to_dataset(udt=(name := f"udt1__onda__signal__{expected['recording']}__0__{label}"))
        assert (ds.data[1].values.tolist(), dep.read(name)[-1].tolist()) == (
            signal["decoded_sample_1"],
            signal["encoded_last_sample"],
        )
        assert (list(ds.feature.values), ds.time.size, ds.data.isnull().sum()) == (
            signal["channels"],
            signal["samples_per_channel"],
            signal["nan_count"],
        )
        assert ds.time[1] == pytest.approx(signal["span"]["start"] / 1e9 + 1 / signal["sample_rate"])
    assert dep.select(where={"value": "spike"}).regions[["start", "stop"]].values.tolist() == [
        [(384, 0), (640, 3)],
        [(0, 0), (72, 2)],
        [(0, 0), (2, 1)],
    ]
    onda.from_crab(dep, tmp_path / "back")
    assert table(tmp_path / "back", "annotation")[1] == table(source, "annotation")[1]
    schema, rows = table(tmp_path / "back", "signal")
    for now, was in zip(rows, table(source, "signal")[1], strict=True):
        read = unzstd if was["file_format"] == "lpcm.zst" else lambda path: path.read_bytes()
        assert read(tmp_path / "back" / now.pop("file_path")) == read(source / was.pop("file_path"))
        assert now == was
    assert schema.metadata[b"legolas_schema_qualified"] == b"onda.signal@2>onda.samples-info@2"
    assert schema.field("recording").metadata[b"ARROW:extension:name"] == b"JuliaLang.UUID"
    onda.to_crab(tmp_path / "back", tmp_path / "again")
    assert list(cx.open_deposit(tmp_path / "again").entries.sha256) == list(dep.entries.sha256)
    with pytest.raises(cx.CrabError, match='version="arrow"'):
        onda.from_crab(dep, tmp_path / "old", "0.1")


@pytest.mark.parametrize("version", ["arrow", "0.1"])
def test_decoded_audio(version, demo, tmp_path):
    dep = cx.open_deposit(demo).select(sample="udt1__synthetic__hydrophone__1__1750000000")
    with pytest.warns(cx.CrabWarning, match="could not carry") as caught:
        onda.from_crab(dep, tmp_path / "out", version)
    assert len(caught) == 1
    onda.to_crab(tmp_path / "out", tmp_path / "back")
    back = cx.open_deposit(tmp_path / "back")
    assert_array_equal(back.read(back.entries.udt[0])[:, 0], dep.read(dep.entries.udt[0]))
    np.testing.assert_allclose(
        back.to_dataset(udt=back.entries.udt[1]).data, dep.read(dep.entries.udt[1]), atol=1e-6
    )
    assert list(back.regions.start[:2]) == [(4000, 0), (18400, 0)]


@pytest.mark.parametrize(
    ("channel", "unit", "rule"),
    [("Fp1", "V", "lower-case"), ("(a", "V", "balanced"), ("a", "l/m", "unit 'l/m'")],
)
def test_forbidden_names(channel, unit, rule, tmp_path):
    array = xr.DataArray(
        noise(1, 4),
        {"feature": [channel], "time": ("time", np.arange(4) / 2, {"units": "s"})},
        attrs={"units": unit},
    )
    cx.write(tmp_path / "d.parquet", cx.Entry(udt(0), array))
    with pytest.raises(cx.CrabError, match=rule):
        onda.from_crab(cx.open_deposit(tmp_path), tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["d.parquet"]


def test_bad_datasets(tmp_path):
    for number, (change, cause) in enumerate(
        [
            ({"sample_type": "object"}, "sample_type"),
            ({"sample_rate": 0}, "positive"),
            ({"channel_names": list("abc")}, "whole number"),
            ({"channel_names": None}, "wrong type"),
        ]
    ):
        first_version(tmp_path / str(number), **change)
        with pytest.raises(cx.CrabError, match=cause):
            onda.to_crab(tmp_path / str(number), tmp_path / "out")
    first_version(tmp_path / "a")
    (path := tmp_path / f"a/samples/{RECORDING}/int8.raw").rename(tmp_path / "outside")
    path.symlink_to(tmp_path / "outside")
    with pytest.raises(cx.CrabError, match="leads out of the dataset"):
        onda.to_crab(tmp_path / "a", tmp_path / "out")
    onda.to_crab(tmp_path / "a", tmp_path / "out", allow_uris=[tmp_path])
    assert opened(tmp_path / "out", group="time_feature_int8").data.shape == (1, 20, 2)
    path.with_name("int16.zst").write_bytes(zstandard.compress(bytes(10**8)))
    with pytest.raises(cx.CrabError, match="expands to over"):
        onda.to_crab(tmp_path / "a", tmp_path / "other", allow_uris=[tmp_path])

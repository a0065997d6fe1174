import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import T0, entry, media, noise, note, opened, save, udt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from servers import total

import crab_xarray as cx

ZERO = np.datetime64(T0, "s").astype("M8[ns]")  # 2023-11-14T22:13:20
STARTS = [0, 10, 25]


def at(seconds):
    return ZERO + np.rint(np.asarray(seconds) * 1e9).astype("m8[ns]")


def mooring(folder, rate, starts=STARTS, seconds=10):
    sounds = [noise(round(seconds * rate), seed=i, dtype="i1") for i in range(len(starts))]
    rows = [
        entry(udt("s", start), sound, [f"temporal {1 / rate} s"])
        for start, sound in zip(starts, sounds, strict=True)
    ]
    save(folder / "d.parquet", rows[::-1], row_group_size=1, compression="none", use_dictionary=False)
    save(folder / "a.parquet", [note(udt("s", starts[-1]), (rate, 2 * rate), sounds[-1].shape, label="call")])
    return np.concatenate(sounds), np.concatenate(
        [at(start + np.arange(len(sounds[0])) / rate) for start in starts]
    )


@pytest.fixture(scope="module", params=[100, 48000], ids=["short", "long"])
def case(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mooring")
    values, times = mooring(folder, request.param)
    return folder, xr.DataArray(values, {"time": times}), request.param


@pytest.mark.parametrize("chunks", [None, {}])
def test_recordings_are_joined(case, chunks):
    folder, plain, rate = case
    ds = pickle.loads(pickle.dumps(opened(folder, timeline=True, chunks=chunks)))
    assert (ds.data.dims, ds.data.dtype, ds.time.dtype, "entry" in ds.variables) == (
        ("time",),
        "i1",
        "M8[ns]",
        False,
    )
    assert_array_equal(ds.data, plain)
    assert_array_equal(ds.time, plain.time)
    assert ds.crab.segments.values.tolist() == [
        [*map(pd.Timestamp, at([0, 20])), 20 * rate],
        [*map(pd.Timestamp, at([25, 35])), 10 * rate],
    ]
    assert ds.crab.regions[["entry", "time_start", "time_stop"]].values.tolist() == [
        [udt("s", 25), *map(pd.Timestamp, at([26, 27]))]
    ]
    for mask in ds.mask, ds.crab.mask(label="call"):
        assert_array_equal(np.flatnonzero(mask), np.arange(21 * rate, 22 * rate))
    assert_array_equal(ds.crab.crop(1).data, plain[21 * rate : 22 * rate])
    assert ds.isel(time=slice(15 * rate, 25 * rate)).crab.segments.samples.tolist() == [5 * rate] * 2
    assert ds.data.where(ds.mask).sum() == plain[21 * rate : 22 * rate].sum()


moments = st.integers(-2000, 37000).map(lambda ms: pd.Timestamp(at(ms / 1000)))
spellings = st.sampled_from(
    [
        lambda t: t,
        pd.Timestamp.isoformat,
        pd.Timestamp.to_pydatetime,
        pd.Timestamp.to_datetime64,
        lambda t: t.floor("s").isoformat(),
    ]
)


@given(moments, moments, spellings)
def test_selection_is_as_on_an_ordinary_axis(case, start, stop, spell):
    ds, plain = opened(case[0], timeline=True), case[1]
    for label, method in (
        (slice(spell(start), spell(stop)), None),
        (spell(start), "nearest"),
        ([start, stop], "nearest"),
    ):
        assert_array_equal(ds.data.sel(time=label, method=method), plain.sel(time=label, method=method))


def test_selection_by_value(case):
    ds, plain = opened(case[0], timeline=True), case[1]
    for label in "2023-11-14T22:13:24", at(4.5), datetime.datetime(2023, 11, 14, 22, 13, 24):
        assert_array_equal(ds.data.sel(time=label), plain.sel(time=label))
    with pytest.raises(KeyError):
        ds.sel(time=at(22))


def test_zones_and_numbers_on_a_long_axis(tmp_path):
    values, _ = mooring(tmp_path, 48000)
    ds = opened(tmp_path, timeline=True)
    assert_array_equal(
        ds.data.sel(time=slice("2023-11-14T22:13:21Z", "2023-11-15T00:13:22+02:00")), values[48000:144000]
    )
    early, late = np.array(["1500", "9999"], "M8[D]")
    assert ds.sel(time=slice(early, late)).sizes == ds.sizes
    assert ds.sel(time=slice(late, None)).sizes["time"] == 0
    assert ds.time.sel(time=late, method="nearest") == ds.time[-1]
    with pytest.raises(KeyError, match="no time"):
        ds.sel(time=slice(pd.NaT, None))
    with pytest.raises(TypeError, match="dates"):
        ds.sel(time=slice(1, 2))
    with cx.set_options(max_read_bytes=10**6), pytest.raises(cx.CrabError, match=r"crab\.resample"):
        ds.indexes["time"]


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_clip_reads_only_its_recordings(chunks, tmp_path, reads):
    mooring(tmp_path, 48000)
    ds = opened(f"counted://{tmp_path}", timeline=True, chunks=chunks)
    reads.clear()
    assert ds.sel(time=slice(at(9.5), at(10.5))).data.values.size == 48001
    assert total(reads) < 70_000


def test_a_year_opens_and_is_read_from_s3(tmp_path, s3, client):
    count, sound = 300 * 48000, noise(48000, dtype="i1")
    rows = [
        media(
            udt("s", 300 * i),
            None,
            "audio/flac",
            (count,),
            "i1",
            [f"temporal {1 / 48000} s"],
            data_uri="absent.flac",
        )
        for i in range(0, 105_000, 5000)
    ]
    save(tmp_path / "d.parquet", [*rows, entry(udt("s", -1), sound, [f"temporal {1 / 48000} s"])])
    s3.fs.put(str(tmp_path / "d.parquet"), f"{s3.bucket}/d.parquet")
    ds = opened(f"{s3.bucket}/d.parquet", timeline=True, chunks={}, storage_options=s3.options)
    assert ds.sizes["time"] == 21 * count + 48000
    assert_array_equal(ds.data.sel(time="2023-11-14T22:13:19").compute(scheduler=client), sound)


def test_drift_is_spread_whatever_is_selected(tmp_path):
    values, _ = mooring(tmp_path, 100, [0, 100, 200], seconds=100.5)
    ds = opened(tmp_path, timeline=True)
    assert_array_equal(ds.data, values)
    assert_allclose((ds.time[:10051] - ZERO).astype(float), np.linspace(0, 100e9, 10051), atol=1)
    assert ds.crab.segments.samples.tolist() == [30150]
    for options in {"udt": udt("s", 0)}, {"collected": (T0 + 50, T0 + 100)}:
        assert_array_equal(opened(tmp_path, timeline=True, **options).time, ds.time[:10050])
    assert opened(tmp_path, timeline=True, collected=(T0 + 99, T0 + 101)).sizes["time"] == 20100


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            entry(udt("s", 9), np.zeros(100), ["temporal 0.1 s"]),
            f"{udt('s', 0)} runs 1 s past the start of entry {udt('s', 9)}",
        ),
        (entry(udt("s", 20), np.zeros(100), ["temporal 0.5 s"]), "2 rates: 10 Hz .* 2 Hz .*udt="),
        (entry(udt("s", 20).replace("SN1", "SN2"), np.zeros(100), ["temporal 0.1 s"]), "2 instruments.*udt="),
        (entry(udt("s", 20), np.zeros(100), ["temporal"]), "rises in seconds"),
        (entry(udt("s", 20), np.zeros(100, "i2"), ["temporal 0.1 s"]), "group="),
    ],
)
def test_what_cannot_be_joined(other, message, tmp_path):
    save(
        tmp_path / "d.parquet",
        [entry(udt("s", 0), np.zeros(100), ["temporal 0.1 s"]), other, entry("picture", noise(2, 2))],
    )
    with pytest.raises(cx.CrabError, match=message):
        opened(tmp_path, timeline=True)


def test_video_with_boxes_and_uneven_frames(tmp_path):
    frames = xr.DataArray(
        noise(3, 4, 5), {"time": ("time", [0, 0.1, 0.5], {"units": "s"})}, ("time", "y", "x")
    )
    cx.write(tmp_path, [cx.Entry(udt("v", start), frames) for start in (0, 7)])
    save(tmp_path / "a.parquet", [note(udt("v", 7), (1, 3, 0, 2, 1, 3), (3, 4, 5))])
    ds = opened(tmp_path, timeline=True)
    assert_array_equal(ds.time, at([0, 0.1, 0.5, 7, 7.1, 7.5]))
    assert_array_equal(ds.crab.crop(1).data, frames[1:, :2, 1:3])
    assert_array_equal(ds.crab.mask(), ds.mask)


@pytest.mark.parametrize("how", ["mean", "sum", "min", "max", "rms", "power"])
def test_resampling_equals_xarrays(case, how):
    found = opened(case[0], timeline=True, chunks={"time": 7 * case[2]}).crab.resample("3s", how).data
    plain = case[1].astype(float).to_series()
    bins = {"rms": plain**2, "power": 10 ** (plain / 10)}.get(how, plain).resample("3s")
    expected = bins.agg("mean" if how in ("rms", "power") else how).where(bins.count() > 0)
    assert_array_equal(found.time, expected.index)
    assert_allclose(
        found, np.sqrt(expected) if how == "rms" else 10 * np.log10(expected) if how == "power" else expected
    )


def test_lengths_of_bins(case):
    ds = opened(case[0], timeline=True)
    for every in 10, "00:00:10", "10000ms", np.timedelta64(10, "s"), datetime.timedelta(seconds=10):
        assert_array_equal(ds.crab.resample(every, "max").time, at([0, 10, 20, 30]))
    for every in "1MS", "60", "1ME", np.timedelta64(1, "M"), np.inf, None:
        with pytest.raises(cx.CrabError, match="fixed length of time"):
            ds.crab.resample(every, "max")

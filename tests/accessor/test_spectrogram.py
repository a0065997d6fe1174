import dask.array as da
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from dask.callbacks import Callback
from helpers import T0, entry, note, opened, save, udt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import crab_xarray as cx

RATE = 200
TYPES = [f"temporal {1 / RATE} s", "feature"]


def sound(count, seed=0):
    return np.random.default_rng(seed).normal(5, 100, (count, 2))


def expected(values, window, overlap=0.5):
    options = {"nperseg": window, "noverlap": int(window * overlap), "detrend": False, "axis": 0}
    frequencies, times, power = scipy.signal.spectrogram(values, RATE, "hann", **options)
    with np.errstate(divide="ignore"):
        return times, frequencies, 10 * np.log10(power.transpose(2, 0, 1))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    save(
        folder / "d.parquet",
        [
            entry(udt("s", start), sound(count, start), TYPES)
            for start, count in ((0, 400), (2, 200), (9, 300))
        ],
    )
    band = {"low_freq_hz": 20.0, "high_freq_hz": 50.0, "label": "call"}
    save(
        folder / "a.parquet",
        [note(udt("s", 0), (100, 200), (400,), **band), note(udt("s", 9), (0, 100), (300,), 1, label="ship")],
    )
    return folder


@given(
    st.integers(2, 150),
    st.sampled_from([0, 0.3, 0.5, 0.9]),
    st.none() | st.integers(20, 400),
    st.integers(0, 50),
)
def test_equal_to_scipy(folder, window, overlap, chunk, first):
    ds = opened(folder, udt=udt("s", 0), annotations=False, chunks=chunk and {"time": chunk}).isel(
        time=slice(first, None)
    )
    found, (times, frequencies, decibels) = (
        ds.crab.spectrogram(window, overlap),
        expected(sound(400)[first:], window, overlap),
    )
    assert found.data.dims[:2] == ("time", "frequency")
    assert_allclose(found.time, times + first / RATE)
    assert_allclose(found.frequency, frequencies)
    assert_allclose(found.data, decibels, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"chunks": {"entry": 1}}, {"mask_and_scale": False}, {"ragged": True}]
)
def test_no_window_enters_padding(folder, options, tmp_path):
    found = opened(folder, **options).crab.spectrogram(64)
    own = expected(sound(200, 2), 64)[2]
    assert_allclose(found.isel(entry=1).crab.trim().data, own, atol=1e-6)
    assert found.data[1].count() == own.size
    cx.write(tmp_path, found)
    assert_allclose(cx.open_deposit(tmp_path).read(udt("s", 2)), own, atol=1e-6)


@pytest.mark.parametrize("chunks", [None, {"time": 70}])
def test_no_window_crosses_a_gap(folder, chunks):
    found = opened(folder, timeline=True, chunks=chunks).crab.spectrogram(63)
    runs = [expected(np.concatenate([sound(400), sound(200, 2)]), 63), expected(sound(300, 9), 63)]
    assert_allclose(found.data, np.concatenate([run[2] for run in runs]), atol=1e-6)
    seconds = (found.time - np.datetime64(T0, "s")) / np.timedelta64(1, "s")
    assert_allclose(seconds, np.r_[runs[0][0], 9 + runs[1][0]])
    assert found.crab.segments.samples.tolist() == [len(run[0]) for run in runs]
    call = (seconds >= 0.5) & (seconds < 1) & (found.frequency >= 20) & (found.frequency < 50)
    assert_array_equal(found.crab.mask(label="call")[..., 0], call)
    assert_array_equal(found.labels[..., 0], call + 2 * ((seconds >= 9) & (seconds < 9.5)))
    assert_array_equal(found.mask, found.labels > 0)


def test_a_long_spectrogram_has_a_lazy_axis(tmp_path):
    values = np.random.default_rng(0).integers(-99, 99, 600_000).astype("i1")
    save(tmp_path / "d.parquet", [entry(udt("s", start), values, TYPES[:1]) for start in (0, 4000)])
    found = opened(tmp_path, timeline=True).crab.spectrogram(4, 0.75)
    assert found.crab.segments.samples.tolist() == [599_997] * 2
    late = found.sel(time=slice(np.datetime64(T0 + 4000, "s"), None)).isel(time=slice(97))
    wanted = expected(values[:100, None].astype(float), 4, 0.75)[2][..., 0]
    assert_allclose(10 ** (late.data / 10), 10 ** (wanted / 10), 1e-5, 1e-9)


def test_a_changed_axis_keeps_its_regions(folder):
    ds = opened(folder, udt=udt("s", 0))
    plain, moved = ds.crab.spectrogram(32), ds.assign_coords(time=ds.time * 1000 - 7).crab.spectrogram(32)
    assert_allclose(moved.time, plain.time * 1000 - 7)
    assert_array_equal(moved.data, plain.data)
    assert_array_equal(moved.crab.mask(), plain.mask)


def test_log_bands_keep_the_power_and_are_stored(tmp_path):
    tone = 3 * np.sin(2 * np.pi * 40 * np.arange(2000) / RATE)
    cx.write(tmp_path / "a.parquet", cx.Entry(udt(0), tone, TYPES[:1]))
    found = opened(tmp_path / "a.parquet", udt=udt(0)).crab.spectrogram(100, bins_per_octave=3)
    widths = found.frequency * (2 ** (1 / 6) - 2 ** (-1 / 6))
    assert_allclose((10 ** (found.data / 10) * widths).sum("frequency"), tone.var())
    assert abs(np.log2(found.data[0].idxmax() / 40)) < 1 / 3
    cx.write(tmp_path / "b.parquet", found)
    back = opened(tmp_path / "b.parquet", udt=udt(0))
    assert " log " in back.frequency.domain_type
    xr.testing.assert_allclose(back.data.reset_coords(drop=True), found.data.reset_coords(drop=True))


@pytest.mark.parametrize("arguments", [(1,), (0.5,), (8, 1), (8, 0.5, 0)])
def test_bad_arguments(folder, arguments):
    with pytest.raises(cx.CrabError):
        opened(folder).crab.spectrogram(*arguments)


def test_too_short_a_clip_has_no_windows(folder):
    assert opened(folder, udt=udt("s", 0)).isel(time=slice(10)).crab.spectrogram(64).data.values.shape == (
        0,
        33,
        2,
    )


def test_resampling_a_stack_skips_padding(folder):
    found = opened(folder, mask_and_scale=False).crab.resample(0.75).data[1, :, 0]
    assert_allclose(found, [sound(200, 2)[:150, 0].mean(), sound(200, 2)[150:, 0].mean(), np.nan])


def test_a_time_axis_in_another_unit_keeps_its_rate(folder):
    whole = opened(folder, udt=udt("s", 0))
    changed = whole.assign_coords(time=(whole.time * 1000).assign_attrs(units="ms"))
    found = changed.crab.spectrogram(64)
    times, frequencies, levels = expected(whole.data.values, 64)
    assert_allclose(found.frequency, frequencies)
    assert_allclose(found.time, times * 1000)
    assert_allclose(found.data, levels)


def test_chunks_are_freed_in_whatever_order_they_are_read():
    samples = da.ones(60 * 20_000, chunks=20_000).map_blocks(np.random.default_rng(0).normal)
    time = ("time", np.arange(samples.size) / 1000, {"units": "s", "domain_type": "temporal 0.001 s"})
    ds, held = xr.Dataset({"data": ("time", samples)}, {"time": time}), []

    def note(key, graph, state):
        held.append(sum(np.size(value) > 10_000 for value in state["cache"].values()))

    with Callback(pretask=note):
        ds.crab.spectrogram(64).crab.resample("1min", "power").compute(scheduler="synchronous")
    assert 0 < max(held) <= 3

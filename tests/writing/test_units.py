import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import T0, entry, noise, note, opened, save, udt
from hypothesis import given, settings
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.errors import UnitsWarning

SIZE = 12
STEPS = np.arange(SIZE)
AXES = {
    "linear": STEPS * 3.5714285714285716e-07,
    "rate": STEPS / 44100,
    "log": 4 * 1.3**STEPS,
    "shrinking": 8 * (1 - 0.5**STEPS),
    "offset": 1.7e9 + STEPS / 4,
    "whole": 100 + 2 * STEPS,
    "descending": 5 - STEPS * 0.1,
    "listed": np.cumsum(STEPS % 3 + 0.1),
    "listed down": -np.cumsum(STEPS % 3 + 0.1),
    "dates": np.datetime64("2020-01-01", "ns") + STEPS**2 * np.timedelta64(7, "ms"),
    "durations": STEPS * np.timedelta64(3, "s"),
    "unordered": STEPS * 5 % SIZE + 0.5,
}
runs = st.lists(st.integers(0, SIZE), min_size=2, max_size=2, unique=True).map(sorted)


def boxes(*source):
    regions = cx.open_deposit(list(source)).regions
    return sorted(zip(regions.udt, regions.start, regions.stop, strict=True))


@pytest.fixture(scope="module")
def scaled(tmp_path_factory):
    path = tmp_path_factory.mktemp("scaled") / "d.parquet"
    arrays = [xr.DataArray(noise(SIZE), {"x": ("x", values)}, "x") for values in AXES.values()]
    cx.write(path, [cx.Entry(udt(i), array) for i, array in enumerate(arrays)])
    return path


@settings(max_examples=6)
@given(st.lists(runs, min_size=1, max_size=8))
def test_every_box_comes_back_to_the_same_samples(scaled, tmp_path_factory, spans):
    folder, dep = tmp_path_factory.mktemp("back"), cx.open_deposit(scaled)
    spans = {(0, SIZE), *map(tuple, spans)}
    expected = sorted((udt(i), (a,), (b,)) for i in range(len(AXES)) for a, b in spans)
    with cx.annotate(dep, folder / "first.parquet") as log:
        for name, start, stop in expected:
            log.add(name, {"x": (*start, *stop)}, n=1)
    first = cx.open_deposit([scaled, folder / "first.parquet"])
    frames = {
        "table": [first.table()],
        "regions": [first.regions],
        "dataset": [first.to_dataset(udt=udt(i)).crab.regions for i in range(len(AXES))],
    }
    for name, tables in frames.items():
        with cx.annotate(dep, path := folder / f"{name}.parquet") as log:
            for table in tables:
                log.add_table(table)
        assert boxes(scaled, path) == expected
        assert list(cx.open_deposit(path).regions.columns) == list(first.regions.columns)


@settings(max_examples=15)
@given(runs, st.sampled_from([0, 0.3]), st.sampled_from([0, 1, None]))
def test_sel_holds_the_samples_between_its_ends(scaled, tmp_path_factory, run, nudge, open_end):
    expected = []
    with cx.annotate(cx.open_deposit(scaled), path := tmp_path_factory.mktemp("sel") / "a.parquet") as log:
        for i, values in enumerate(list(AXES.values())[:-1]):
            rising = np.sort(values)
            rising = np.r_[rising, [rising[-1] + (rising[-1] - rising[0])]]
            ends = list(rising[run] - np.diff(rising).min() * nudge)
            inside = ((values >= ends[0]) | (open_end == 0)) & ((values < ends[1]) | (open_end == 1))
            log.add(udt(i), sel={"x": slice(*(None if k == open_end else ends[k] for k in (0, 1)))})
            expected.append((udt(i), (inside.argmax(),), (inside.argmax() + inside.sum(),)))
    assert boxes(scaled, path) == sorted(expected)


@pytest.fixture
def sound(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(3000), [f"temporal {1 / 300} s"]), entry(1, noise(4, 6))])
    return cx.open_deposit(tmp_path)


def test_times_and_a_band_on_a_recording(sound, tmp_path):
    start = pd.Timestamp(T0, unit="s")
    later = [start + pd.Timedelta(round(n / 300 * 1e9)) for n in (2, 5)]  # both are rounded up
    with cx.annotate(sound, tmp_path) as log:
        log.add(udt(0), sel={"time": slice(*later), "frequency": slice(50, 90.5)})
        region = log.add(udt(0), sel={"time": slice(0.5, None), "frequency": slice(1, 2)})
        log.move(region, sel={"time": slice("2023-11-14T23:13:21+01:00", 99), "frequency": slice(3, 4)})
        log.add_table(
            pd.DataFrame(
                {
                    "udt": udt(0),
                    "time_start": ["2023-11-14T22:13:22"],
                    "time_stop": start.tz_localize("UTC") + pd.Timedelta("3s"),
                    "frequency_start": 7,
                    "frequency_stop": 8,
                }
            )
        )
        log.add(udt(1), {"y": (1, 2)}, sel={"x": slice(0.25, 0.6)})
        log.add(udt(1), sel="a table")
    found = cx.open_deposit(tmp_path).regions
    assert found[["start", "stop", "low_freq_hz", "high_freq_hz"]][:3].values.tolist() == [
        [(2,), (5,), 50, 90.5],
        [(300,), (3000,), 3, 4],
        [(600,), (900,), 7, 8],
    ]
    assert (found.start[3], found.stop[3], found.sel[4]) == ((1, 1), (2, 3), "a table")


@pytest.mark.parametrize(
    ("name", "sel", "message"),
    [
        (0, {"time": slice(11, 12)}, "runs from 0.0 to 9.99"),
        (0, {"time": slice(2, 1)}, "no sample"),
        (0, {"time": slice(1, 2, 3)}, "no step"),
        (0, {"time": slice("soon", None)}, "ISO 8601"),
        (0, {"time": slice(np.nan, 1)}, "each end"),
        (0, {"frequency": slice(5, 4)}, "start below"),
        (0, {"time": slice(1, 2), "frequency": (4, 5)}, "to a slice"),
        (1, {"frequency": slice(4, 5)}, "no axis 'frequency'"),
        (1, {"x": slice("2020-01-01", None)}, "cannot be bounded"),
    ],
)
def test_bad_selections(name, sel, message, sound, tmp_path):
    with pytest.raises(cx.CrabError, match=message), cx.annotate(sound, tmp_path) as log:
        log.add(udt(name), sel=sel)


def test_a_table_that_lost_its_units_says_so(sound, tmp_path):
    notes = [note(0, (300, 900), (3000,), sure=True), note(1, (0, 4, 0, 6), (4, 6), sample="net")]
    save(tmp_path / "a.parquet", notes)
    table = cx.open_deposit(tmp_path).table()
    saved = pd.read_csv(io.StringIO(table.to_csv(index=False)))
    with cx.annotate(sound, path := tmp_path / "b.parquet") as log:
        log.add_table(saved, units="coordinates")
        log.add_table(table[:1])
        with pytest.raises(cx.CrabError, match="units='coordinates'"):
            log.add_table(saved[1:].assign(y_stop=2, y_start=0.5))
    assert boxes(path) == boxes(tmp_path / "a.parquet")
    assert list(cx.open_deposit(path).regions.columns[7:]) == ["sample", "sure"]
    with cx.annotate(sound, path := tmp_path / "c.parquet") as log, pytest.warns(UnitsWarning, match="in s"):
        log.add_table(saved[:1])
    assert boxes(path) == [(udt(0), (1,), (3,))]


@pytest.mark.parametrize("options", [{}, {"log_scale": "first_bin"}, {"shape": {"x": 9}}])
def test_a_stack_of_mixed_scales(options, tmp_path):
    rows = [entry(i, noise(6, 5), ["frequency 3 Hz log 3", f"spatial {i + 2} m"]) for i in range(2)]
    save(data := tmp_path / "d.parquet", rows)
    save(tmp_path / "a.parquet", [note(0, (1, 3, 2, 4), (6, 5), ok=True), note(1, (2, 6, 1, 5), (6, 5), n=3)])
    table = opened(tmp_path, **options).crab.regions
    with cx.annotate(cx.open_deposit(tmp_path), path := tmp_path / "b.parquet") as log:
        if "shape" in options:
            with pytest.raises(cx.CrabError, match=r"Deposit\.table"):
                log.add_table(table)
            return
        log.add_table(table)
    assert boxes(data, path) == boxes(data, tmp_path / "a.parquet")
    back = cx.open_deposit(path).regions
    assert (str(back.ok[0]), str(back.n[1])) == ("True", "3")


def test_empty_input_loses_nothing(sound, tmp_path):
    with cx.annotate(sound, tmp_path) as log:
        log.add(udt(0), n=1)
        assert log.add_labels(udt(1), np.zeros((4, 6), int), part="blob").empty
        for table in (pd.DataFrame(), sound.table(), sound.regions):
            assert log.add_table(table).empty
    assert boxes(tmp_path) == [(udt(0), (0,), (3000,))]
    with cx.annotate(sound.select(udt=[]), tmp_path / "none.parquet") as log:
        log.add_table(pd.DataFrame({"udt": []}))
    assert not (tmp_path / "none.parquet").exists()


def test_boxes_from_a_timeline_find_their_recordings(tmp_path):
    # The first runs half a second into the second, so a timeline squeezes it.
    rows = [entry(udt(0, s), noise(n), ["temporal 0.1 s"]) for s, n in ((0, 1005), (100, 500), (900, 50))]
    save(data := tmp_path / "d.parquet", rows)
    time = opened(data, timeline=True).time
    with cx.annotate(cx.open_deposit(data), path := tmp_path / "a.parquet") as log:
        log.add(None, sel={"time": slice(time[700], time[802])})
        table = pd.DataFrame(
            {"time_start": time.values[[1000, 1505]], "time_stop": time.values[[1010, 1507]]}
        )
        assert list(log.add_table(table).index) == [0, 0, 1]
        with pytest.raises(cx.CrabError, match="add_table puts"):
            log.add(None, sel={"time": slice(time[1000], time[1010])})
        with pytest.raises(cx.CrabError, match="no recording has samples"):
            log.add_table(table.assign(instrument="acme/cam/other"))
        with pytest.raises(cx.CrabError, match="'udt'"):
            log.add_table(pd.DataFrame({"time_start": [1], "time_stop": 2}))
    spans = [(0, 700, 802), (0, 1000, 1005), (100, 0, 5), (900, 0, 2)]
    assert boxes(path) == [(udt(0, s), (a,), (b,)) for s, a, b in spans]
    with cx.annotate(cx.open_deposit(data), again := tmp_path / "b.parquet") as log:
        log.add_table(opened([data, path], timeline=True).crab.regions)
    assert boxes(again) == boxes(path)


@pytest.mark.parametrize("timeline", [False, True])
def test_a_box_on_a_spectrogram_goes_back_to_its_recording(timeline, tmp_path):
    save(data := tmp_path / "d.parquet", [entry(udt(0, 9), noise(2000), ["temporal 0.001 s"])])
    options = {"timeline": True} if timeline else {"udt": udt(0, 9)}
    seen = opened(data, **options).crab.spectrogram(100)  # centres every 50 samples, bins every 10 Hz
    box = {
        "time": slice(seen.time[3], seen.time[9]),
        "frequency": slice(seen.frequency[5], seen.frequency[8]),
    }
    with cx.annotate(cx.open_deposit(data), first := tmp_path / "a.parquet") as log:
        log.add(None if timeline else udt(0, 9), sel=box)
    again = opened([data, first], **options).crab.spectrogram(100)
    assert np.argwhere(again.mask.values).tolist() == [[t, f] for t in range(3, 9) for f in range(5, 8)]
    with cx.annotate(cx.open_deposit(data), second := tmp_path / "b.parquet") as log:
        log.add_table(again.crab.regions)
    for path in (first, second):
        found = cx.open_deposit(path).regions[["start", "stop", "low_freq_hz", "high_freq_hz"]]
        assert found.values.tolist() == [[(200,), (500,), 50, 80]]


def test_a_box_that_is_whole_by_mistake_draws_a_warning(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(40), ["spatial 0.5e-6 m"])])
    with cx.annotate(cx.open_deposit(tmp_path), tmp_path) as log:
        with pytest.warns(UnitsWarning, match="runs from 0 to 2e-05 m"):
            log.add(udt(0), sel={"x": slice(0, 6.5)})
        with pytest.warns(UnitsWarning, match="Give bounds in m"):
            log.add_table(pd.DataFrame({"udt": [udt(0)], "x_start": 0, "x_stop": 6.5}), units="coordinates")
        with pytest.warns(UnitsWarning, match=r"slice\(start, stop\)"):
            log.add(udt(0), sel={"x": (1e-6, 5e-6)})
        for stop in (1e-3, np.inf, None):
            log.add(udt(0), sel={"x": slice(0, stop)})


def test_bounds_narrowed_to_float32_keep_their_samples(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(500), ["spatial 0.325e-6 m"])])
    starts = np.arange(499)
    table = pd.DataFrame({"x_start": starts * 0.325e-6, "x_stop": (starts + 1) * 0.325e-6}, dtype="float32")
    with cx.annotate(cx.open_deposit(tmp_path), tmp_path) as log:
        log.add_table(table.assign(udt=udt(0)), units="coordinates")
    assert boxes(tmp_path) == [(udt(0), (i,), (i + 1,)) for i in range(499)]


def test_a_lazy_table_goes_back_once_it_is_computed(tmp_path):
    data = tmp_path / "d.parquet"
    save(data, [entry(0, noise(40), ["spatial 0.5e-6 m"])])
    with cx.annotate(cx.open_deposit(data), tmp_path / "first.parquet") as log:
        log.add(udt(0), box={"x": (3, 9)})
    lazy = cx.open_deposit(tmp_path).table(lazy=True)
    with cx.annotate(cx.open_deposit(data), second := tmp_path / "again/second.parquet") as log:
        with pytest.raises(cx.CrabError, match="compute a lazy table first"):
            log.add_table(lazy)
        log.add_table(lazy.compute())
    assert boxes(data, second) == [(udt(0), (3,), (9,))]

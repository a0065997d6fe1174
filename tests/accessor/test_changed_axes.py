"""After any xarray operation the accessor is right, or says that it cannot be."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import entry, noise, note, opened, ragged, save, udt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import crab_xarray as cx

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
SHAPES = [(8, 12), (6, 9), (8, 7)]
# They do not overlap, so that `labels` shows each whole.
BOXES = [(0, 1, 4, 2, 6), (0, 5, 8, 7, 12), (1, 0, 3, 3, 9), (2, 3, 5, 0, 2), (2, 0, 2, 3, 7)]
START = np.datetime64("2020-01-01", "ns")


def relabelled(change):
    def apply(ds, dim):
        return ds.assign_coords({dim: change(ds[dim])}) if ds[dim].dtype.kind in "if" else ds

    return apply


def reindexed(ds, dim):
    index = ds.indexes.get(dim)
    return (
        ds.reindex({dim: index[1:][::-1]}) if index is not None and index.is_unique and len(index) > 1 else ds
    )


KEEPING = {
    "re-zero": relabelled(lambda c: c - c[0]),
    "centre": relabelled(lambda c: c - c.mean()),
    "rescale": relabelled(lambda c: c * 1e3),
    "negate": relabelled(lambda c: -c),
    "dates": relabelled(lambda c: START + (c.values * 1e9).astype("m8[ns]")),
    "number": lambda ds, dim: ds.assign_coords({dim: np.arange(ds.sizes[dim])}),
    "drop": lambda ds, dim: ds.drop_vars(dim, errors="ignore"),
    "rename": lambda ds, dim: ds.rename({dim: f"{dim}2"}),
    "clip": lambda ds, dim: ds.isel({dim: slice(min(1, ds.sizes[dim] - 1), None)}),
    "flip": lambda ds, dim: ds.isel({dim: slice(None, None, -1)}),
    "roll all": lambda ds, dim: ds.roll({dim: 2}, roll_coords=True),
    "pad": lambda ds, dim: ds.pad({dim: 1}) if ds[dim].dtype.kind == "f" else ds,
    "reindex": reindexed,
    "transpose": lambda ds, dim: ds.transpose(dim, ...),
    "load": lambda ds, dim: ds.compute(),
}
MOVING = {
    f"{name} {n}": lambda ds, dim, name=name, n=n: getattr(ds, name)({dim: n})
    for name in ("shift", "roll")
    for n in (1, -2, 5)
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed")
    save(
        folder / "d.parquet",
        [entry(i, noise(*s), ["spatial 0.1 m", "spatial 0.3 m"]) for i, s in enumerate(SHAPES)],
    )
    save(folder / "a.parquet", [note(i, box, SHAPES[i], n, n=n + 1) for n, (i, *box) in enumerate(BOXES)])
    return folder


def chain(ds, steps):
    for name, axis in steps:
        ds = (KEEPING | MOVING)[name](ds, ds.labels.dims[axis])
    return ds


def steps(names, most):
    return st.lists(st.tuples(st.sampled_from(sorted(names)), st.integers(0, 2)), min_size=1, max_size=most)


@given(steps(KEEPING, 4), st.integers(1, 5))
def test_masks_and_crops_follow_changed_coordinates(folder, steps, number):
    ds = chain(opened(folder), steps)
    own = (ds.labels == number).values
    assert_array_equal(ds.crab.mask(n=number), own)
    assert ds.crab.trim().data.count() == ds.data.count()
    assert_array_equal(ds.crab.valid, ds.data.notnull())
    if own.any():
        assert sorted(ds.crab.crop(number).data.values.ravel()) == sorted(ds.data.values[own])


@given(steps(KEEPING, 2), steps(MOVING, 1), st.booleans())
def test_moved_values_are_noticed(folder, before, move, chunked):
    ds = chain(opened(folder), before + move)
    ds = ds.chunk(dict.fromkeys(ds.labels.dims, 5)) if chunked else ds
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cx.AxisChangedWarning)
        mask = ds.crab.mask()
    assert cx.AxisChangedWarning in [w.category for w in caught] or (mask == (ds.labels > 0)).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds * 2,
        lambda ds: ds + 1,
        lambda ds: ds.where(ds.data > 40),
        lambda ds: ds.astype(float),
        lambda ds: ds.isel(region=[0, 2, 1, 3, 4]),
    ],
)
def test_values_that_only_changed_draw_no_warning(folder, change):
    ds = opened(folder)
    assert_array_equal(change(ds).crab.mask(), ds.mask)


def test_a_move_after_arithmetic_is_noticed(folder):
    with pytest.warns(cx.AxisChangedWarning, match="shift or a roll"):
        (opened(folder) * 2).roll(x=1).crab.mask()


@pytest.mark.parametrize("seconds", [20, 200])  # the longer axis is not held in memory
def test_a_clip_with_its_own_clock(seconds, tmp_path):
    save(tmp_path / "d.parquet", [entry(0, np.zeros(8000 * seconds, "i1"), ["temporal 0.000125 s"])])
    save(tmp_path / "a.parquet", [note(0, (40000, 64000), (8000 * seconds,), label="call")])
    clip = opened(tmp_path, udt=udt(0)).sel(time=slice(4, 14))
    zeroed = clip.assign_coords(time=clip.time - 4)
    dated = clip.assign_coords(time=START + pd.to_timedelta(clip.time.values, unit="s"))
    for ds in zeroed, dated:
        assert np.flatnonzero(ds.crab.mask())[[0, -1]].tolist() == [8000, 31999]
        assert ds.crab.crop(1).sizes["time"] == 24000
    assert zeroed.crab.regions[["time_start", "time_stop"]].values.tolist() == [[1, 4]]
    assert dated.crab.regions.time_stop.tolist() == [pd.Timestamp("2020-01-01T00:00:08")]


def test_bounds_may_be_changed_with_their_axis_or_alone(folder):
    ds = opened(folder)
    names = ["y", "region_y_start", "region_y_stop"]
    assert_array_equal(ds.assign_coords({name: ds[name] + 0.2 for name in names}).crab.mask(), ds.mask)
    taller = ds.assign_coords(region_y_start=("region", np.zeros(5)))
    assert taller.crab.mask(n=2).sum() == 8 * 5


def test_lost_region_coordinates_are_refused(folder):
    ds = opened(folder)
    for lost in ds.rename(region_entry="image"), ds.drop_vars("region"), ds.rename(region_y_start="top"):
        with pytest.raises(cx.CrabError, match="keep it"):
            lost.crab.mask()


@pytest.fixture
def sites(tmp_path):
    for site in "ab":
        save(tmp_path / site / "d.parquet", [entry(site, noise(3, 3))])
        save(tmp_path / site / "log.parquet", [note(site, (0, 1, 0, 2), (3, 3))])
    return [tmp_path / site for site in "ab"]


@pytest.mark.parametrize("new_defaults", [False, True])
@pytest.mark.parametrize(
    "combine",
    [
        lambda paths: xr.concat(map(opened, paths), "entry"),
        lambda paths: xr.concat(map(opened, paths), "region", join="outer"),
        lambda paths: xr.merge(map(opened, paths), join="outer", compat="override"),
        lambda paths: xr.combine_nested(list(map(opened, paths)), "entry"),
        lambda paths: xr.open_mfdataset(paths, engine="crab", parallel=True),
        lambda paths: xr.open_mfdataset(paths, engine="crab", preprocess=lambda ds: ds),
        lambda paths: xr.concat(map(opened, paths), "entry", join="override").crab.mask(),
    ],
)
def test_combining_says_what_to_do(combine, new_defaults, sites):
    with (
        xr.set_options(use_new_combine_kwarg_defaults=new_defaults),
        pytest.raises((cx.CombineWarning, cx.CrabError), match=r"open_dataset\(\[a, b\]"),
    ):
        combine(sites)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("annotations", "shape"), [(None, (3, 3)), (False, (2, 3))])
def test_combining_with_entries_that_have_no_regions(annotations, shape, sites, tmp_path):
    save(tmp_path / "plain.parquet", [entry("c", image := noise(*shape))])
    first, plain = opened(sites[0], annotations=annotations), opened(tmp_path / "plain.parquet")
    for combine in (
        lambda a, b: xr.concat([a, b], "entry", join="outer"),
        lambda a, b: xr.concat([a.isel(entry=0), b.isel(entry=0)], "entry", join="outer"),
        lambda a, b: xr.merge([a, b], join="outer"),
        xr.Dataset.combine_first,
    ):
        for pair in ((first, plain), (plain, first)):
            with pytest.raises(cx.CombineWarning, match=r"open_dataset\(\[a, b\]"):
                combine(*pair)
    values = xr.concat([first.data, plain.data], "entry", join="outer")
    assert_array_equal(values[1, : shape[0]], image)
    assert xr.concat([first.data[0], plain.data[0]], "entry", join="outer").variable.equals(values.variable)
    xr.merge([first, opened(sites[0], annotations=False).rename(data="again")])  # the same entries


def test_parts_of_one_dataset_combine(tmp_path):
    ragged(tmp_path)
    ds, sizes = opened(tmp_path), cx.open_deposit(tmp_path).measure()["count"].reset_coords(drop=True)
    parts = [ds.isel(entry=slice(2)), opened(tmp_path).isel(entry=slice(2, None))]
    assert_array_equal(xr.concat(parts, "entry").crab.mask(), ds.mask)
    assert_array_equal(ds.assign(n_pixels=sizes.sel(region=[2, 4])).n_pixels.dropna("region"), [6, 6])
    assert ds.reindex(region=[4, 2]).crab.mask().sum() == 12
    assert not ds.identical(opened(tmp_path, where={"part": "eye"}))


def test_mixed_rates_are_announced(tmp_path):
    save(tmp_path / "d.parquet", [entry(i, np.zeros(8), [f"temporal {i} s"]) for i in (1, 2)])
    with pytest.warns(cx.UnitsWarning, match="counts samples"):
        opened(tmp_path)


def test_decoder_keywords_and_saving_a_page(folder, tmp_path):
    ds = opened(folder)
    assert opened(folder, decode_times=False, decode_coords="all", decode_timedelta=False).identical(ds)
    assert_array_equal(opened(folder, decode_cf=False).mask, ds.mask)
    with pytest.raises(cx.CrabError, match=r"ds\.crab\.save"):
        ds.crab.gallery().save(tmp_path / "clip.mp4")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "where", [{"code": "5"}, {"field_n": 2}, {"n": [2.0]}, {"n": slice(3, None)}, {"code": None}]
)
def test_masks_match_as_selections_do(where, tmp_path):
    save(tmp_path / "d.parquet", [entry(i, noise(3, 3)) for i in range(2)])
    save(tmp_path / "a.parquet", [note(0, (0, 1), (3,), code="5", n=2), note(1, (0, 1), (3,), n=3)])
    dep = cx.open_deposit(tmp_path)
    found = opened(tmp_path).crab.mask(**where).any(["y", "x"])
    assert found.entry[found.values].values.tolist() == dep.select(where=where).entries.udt.tolist() != []


def test_equal_masks_share_their_tasks(folder):
    a, b = (opened(folder, chunks={}).crab for _ in "ab")
    assert a.mask(n=1).data.name == b.mask(n=[1]).data.name != a.mask(n=2).data.name

"""``ragged=True`` on files, and the route that a padded stack takes unseen."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import YX, entry, noise, opened, padded, ragged, save, selections, udt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import crab_xarray as cx
from crab_xarray.backend import direct, ragged_stack, stack
from crab_xarray.ragged.array import RaggedArray

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CHUNKS = [None, {}, {"entry": 4, "x": 4}]
each_chunking = pytest.mark.parametrize("chunks", CHUNKS, ids=str)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ragged")
    return folder, ragged(folder)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def views(survey):
    ways = [{}, {"mask_and_scale": False}, {"shape": {"y": 6}}, {"shape": {"y": 5, "x": 7}}]
    ways += [{"shape": {"x": 4}, "fit": "resize"}, {"udt": udt(1)}]
    return [
        (opened(survey[0], **way).load(), opened(survey[0], ragged=True, cache=False, **way)) for way in ways
    ]


@given(st.data())
def test_made_dense_it_is_the_padded_stack(views, data):
    plain, ours = views[data.draw(st.integers(0, 5))]
    name = data.draw(st.sampled_from(["data", "mask", "labels"]))
    plain, ours = plain[name].variable, ours[name].variable
    order = data.draw(st.permutations(plain.dims))
    key = data.draw(selections(plain.sizes))
    key = {
        d: sorted(np.mod(k, plain.sizes[d])) if isinstance(k, list) and d != "entry" else k
        for d, k in key.items()
    }
    ours = ours.transpose(*order).isel(key)
    ours = ours.chunk(3) if data.draw(st.booleans()) else ours
    assert_array_equal(ours.values, plain.transpose(*order).isel(key).values, strict=True)
    assert isinstance(ours.compute().data, RaggedArray) or not ours.ndim


@each_chunking
def test_padding_never_counts(survey, chunks):
    folder, images = survey
    ds = opened(folder, ragged=True, chunks=chunks)
    sizes = [image.size for image in images]
    assert_allclose((ds.data < 60).mean(["y", "x"]), [(image < 60).mean() for image in images])
    assert_array_equal(ds.mask.mean(["y", "x"]), 1)
    assert_array_equal(ds.mask.count(["y", "x"]), sizes)
    assert_array_equal(ds.labels.min(["y", "x"]) > 0, True)
    assert_array_equal(ds.labels.max("x").count("y"), [len(image) for image in images])
    assert_allclose(
        ds.data.where(ds.labels > 6, 0).sum(), opened(folder).pipe(lambda d: d.data.where(d.labels > 6).sum())
    )
    assert ds.data.where(ds.data > 200).sum(["y", "x"], min_count=1).isnull().all()
    assert_allclose(
        (ds.data * opened(folder, chunks=chunks).data).mean(["y", "x"]),
        [np.mean(i**2.0) for i in images],
        1e-6,
    )
    assert_allclose((ds.data[0] < 60).mean(), (images[0] < 60).mean())


@each_chunking
def test_rearranged_entries_stay_ragged(survey, chunks):
    folder, images = survey
    fractions = np.array([(image < 60).mean() for image in images])
    changes = {
        (0, 1, 2, 3, 4, 5, 0): lambda ds: xr.concat([ds.data, ds.data[:1]], "entry"),
        (3, 1): lambda ds: xr.concat([ds.data[3], ds.data[1]], "entry", coords="all"),
        (5, 4, 3, 2, 1, 0): lambda ds: ds.data.sortby("n", ascending=False),
        (0, 2, 4): lambda ds: ds.data.where(ds.label == "a", drop=True),
        (4, 5): lambda ds: ds.swap_dims(entry="n").data.chunk(n=2).sel(n=[4, 5]),
        (0, 1): lambda ds: xr.DataArray(ds.data.T).chunk(2).isel(entry=[0, 1]),
        (2,): lambda ds: pickle.loads(pickle.dumps(ds)).data.reindex(entry=[udt(2), udt(99)])[:1],
    }
    for which, change in changes.items():
        changed = change(opened(folder, ragged=True, chunks=chunks))
        assert_allclose((changed < 60).mean(["y", "x"]), fractions[list(which)])


@each_chunking
@pytest.mark.parametrize("flox", [True, False])
def test_groups(survey, chunks, flox):
    folder, images = survey
    ds = opened(folder, ragged=True, chunks=chunks)
    groups = [images[0::2], images[1::2]]
    with xr.set_options(use_flox=flox):
        pooled = (ds.data < 60).groupby("label").mean(["entry", "y", "x"])
        assert_allclose(pooled, [(np.concatenate(group, axis=None) < 60).mean() for group in groups])
        by_image = (ds.data < 60).mean(["y", "x"]).groupby("label").mean()
        assert_allclose(by_image, [np.mean([(i < 60).mean() for i in group]) for group in groups])
        expected = [np.nanmean(padded(images)[first::2], axis=0) for first in (0, 1)]
        assert_allclose(ds.data.groupby("label").mean(), expected, 1e-6)
        assert_array_equal(ds.mask.groupby("label").mean(...), 1)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "float32", "complex64"])
def test_deviations_across_blocks_that_have_no_sample_there(dtype):
    rows = [(noise(n, seed=i) % 3).astype(dtype) for i, n in enumerate([1, 3, 0, 1, 2, 3, 1, 3, 2])]
    if dtype == "float32":
        rows[4][0] = np.nan
    chains = xr.DataArray(RaggedArray(np.concatenate(rows), [[len(r)] for r in rows]), dims=["entry", "x"])
    expected = np.array([np.var([row[x] for row in rows if x < len(row)], ddof=1) for x in range(3)])
    chains = chains.chunk(entry=1)
    assert_allclose(chains.var("entry", skipna=False, ddof=1), expected, 1e-5)
    assert_allclose(chains.data.std(axis=0, ddof=1).compute(), expected**0.5, 1e-5)


@each_chunking
def test_a_median_of_all_pixels(survey, chunks):
    folder, images = survey
    data = opened(folder, ragged=True, chunks=chunks).data
    expected = [np.median(np.concatenate(images[first::2], axis=None)) for first in (0, 1)]
    assert_allclose(data.groupby("label").median(...), expected)
    assert data.median() == data.fillna(0).median(skipna=False) == np.median(np.concatenate(images, None))


@each_chunking
def test_an_array_like_it_has_its_padding(survey, chunks):
    ds, sizes = opened(survey[0], ragged=True, chunks=chunks), np.array([i.size for i in survey[1]])
    assert_array_equal(xr.ones_like(ds.data).sum(["y", "x"]), sizes)
    assert_array_equal(xr.full_like(ds[["mask"]], 2, dtype=int).mask.sum(["y", "x"]), 2 * sizes)


@pytest.mark.parametrize("chunks", CHUNKS[::2], ids=str)
@pytest.mark.filterwarnings("error::crab_xarray.DenseWarning")
def test_what_aligning_makes_up_is_padding(survey, chunks):
    folder, images = survey
    ours, plain = opened(folder, ragged=True, chunks=chunks), opened(folder).labels.reset_coords(drop=True)
    ours = ours.labels.reset_coords(drop=True)
    changes = [
        (lambda a: a.reindex(entry=[udt(98), udt(1), udt(99), udt(0)]), [[], images[1], [], images[0]]),
        (lambda a: a[:, 1:, 1:2].reindex_like(a), [image[1:, 1:2] for image in images]),
        (
            lambda a: xr.concat([a[:3, :2, :2], a[3:]], "entry", join="outer"),
            [image[:2, :2] for image in images[:3]] + images[3:],
        ),
    ]
    for change, expected in changes:
        changed = change(ours).compute()
        assert_array_equal(changed.isnull().count(["y", "x"]), [np.size(e) for e in expected])
        assert_array_equal(changed.values, change(plain).values, strict=True)


@each_chunking
def test_a_vectorized_function_is_said_to_get_padding(survey, chunks):
    data = opened(survey[0], ragged=True, chunks=chunks).data
    options = {"dask": "parallelized", "dask_gufunc_kwargs": {"allow_rechunk": True}, "output_dtypes": [int]}
    with pytest.warns(cx.DenseWarning, match="vectorize"):
        sizes = xr.apply_ufunc(np.size, data, input_core_dims=[["y", "x"]], vectorize=True, **options).values
    assert_array_equal(sizes, data[0].size)


@each_chunking
@pytest.mark.filterwarnings("error::crab_xarray.DenseWarning")
def test_histograms_and_ranges(survey, chunks):
    folder, images = survey
    array, edges = opened(folder, ragged=True, chunks=chunks).data.fillna(0).data, np.arange(0, 257, 32)
    assert_array_equal(np.histogram(array, edges)[0], np.histogram(np.concatenate(images, None), edges)[0])
    assert_array_equal(np.ptp(array, (1, 2)), [np.ptp(image) for image in images])


@each_chunking
def test_reprs_show_the_true_size(survey, chunks):
    folder, images = survey
    ds, true = opened(folder, ragged=True, chunks=chunks), sum(image.size for image in images)
    assert ds.data[[1, 1], :2].nbytes == 4 * 2 * images[1][:2].size
    for _ in ("lazy", "cached", "loaded"):
        assert f"Size: {true}B" in repr(ds.mask) and f"bool {true}B" in repr(ds)
        assert "mask" in ds._repr_html_()
        ds = ds.load() if _ == "cached" else ds
        assert ds.mask.data is not None


@each_chunking
@pytest.mark.filterwarnings("ignore")
def test_saving_stores_the_padded_form(survey, chunks, tmp_path):
    ds = opened(survey[0], ragged=True, chunks=chunks).reset_coords(drop=True).drop_dims("region")
    ds.to_zarr(tmp_path / "s.zarr")
    ds.to_netcdf(tmp_path / "s.nc")
    for name in ("s.zarr", "s.nc"):
        with xr.open_dataset(tmp_path / name) as saved:
            assert_array_equal(saved.data, padded(survey[1]))
            assert_array_equal(saved.mask, ~np.isnan(padded(survey[1])), strict=True)


def test_one_warning_for_all_blocks(survey):
    ds = opened(survey[0], ragged=True, chunks={"entry": 1})
    with pytest.warns(cx.DenseWarning, match="cumsum") as caught:
        assert_array_equal(ds.data.cumsum("x"), np.nancumsum(padded(survey[1]), axis=2))
    assert len(caught) == 1


def test_one_warning_for_one_call_of_xarray(survey):
    data = opened(survey[0], ragged=True).data
    for _ in range(2):
        with pytest.warns(cx.DenseWarning) as caught:
            found = data.rolling(x=2).mean()
        assert len(caught) == 1
    assert_allclose(found[..., 1:], (padded(survey[1])[..., 1:] + padded(survey[1])[..., :-1]) / 2)


@each_chunking
@pytest.mark.filterwarnings("error::crab_xarray.DenseWarning")
def test_weights_and_sets_leave_the_padding_out(survey, chunks):
    folder, images = survey
    ds = opened(folder, ragged=True, chunks=chunks)
    ramp = xr.DataArray(np.arange(ds.sizes["x"]) + 1.0, dims="x")
    expected = [np.average(image < 60, axis=1, weights=ramp[: image.shape[1]]).mean() for image in images]
    assert_allclose((ds.data < 60).weighted(ramp).mean(["y", "x"]), expected)
    assert_allclose(ds.data.weighted(ds.mask).std(["y", "x"]), [image.std() for image in images], 1e-5)
    assert_array_equal(ds.labels.isin([0]).sum(["y", "x"]), 0)
    assert_allclose(ds.data.isin(range(60)).mean(["y", "x"]), [(image < 60).mean() for image in images])


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """Files of several types, with real NaNs, a channel and an entry that is cropped away."""
    found = []
    for dtype in ("bool", "uint8", "int32", "int64", "float32", "complex64"):
        images = [(noise(2 + i % 3, 6 - i, 2, seed=i) % 7).astype(dtype) for i in range(5)]
        if images[0].dtype.kind in "fc":
            images[0][0], images[3][...] = np.nan, np.nan
        rows = [entry(i, image, [*YX, "chromatic"]) for i, image in enumerate(images)]
        path = save(tmp_path_factory.mktemp(dtype) / "d.parquet", rows)
        lazy = opened(path, cache=False).data.reset_coords(drop=True)
        found.append((lazy, lazy.compute()))
    return found


@given(st.data())
def test_the_unseen_route_answers_as_the_padded_stack_does(kinds, data):
    lazy, loaded = kinds[data.draw(st.integers(0, 5))]
    key = {
        "entry": data.draw(selections({"entry": 5}))["entry"],
        "x": slice(data.draw(st.integers(0, 4)), None),
    }
    lazy, loaded = lazy.isel(key), loaded.isel(key)
    names = [
        "count",
        "sum",
        "mean",
        "std",
        "var",
        *(["min", "max", "median", "quantile"] * (lazy.dtype.kind != "c")),
    ]
    name = data.draw(st.sampled_from(names))
    dims = data.draw(st.lists(st.sampled_from(lazy.dims), min_size=1, max_size=lazy.ndim, unique=True))
    options = {"std": {"ddof": 1}, "sum": {"min_count": data.draw(st.sampled_from([None, 1, 3]))}}.get(
        name, {}
    )
    options |= {"q": [0.2, 0.5]} if name == "quantile" else {}
    chunks = data.draw(st.sampled_from([None, {"entry": 2}, {"entry": 1, "y": 2}]))
    if chunks and not (name in ("median", "quantile") and len(dims) == lazy.ndim):
        chunks = {dim: size for dim, size in chunks.items() if dim in lazy.dims}
        lazy, loaded = lazy.chunk(chunks), loaded.chunk(chunks)
    if not lazy.size:
        return
    with xr.set_options(use_bottleneck=data.draw(st.booleans())), pytest.MonkeyPatch.context() as patch:
        if not (name == "count" and lazy.chunks):
            patch.delattr(stack.DataStack, "read")  # no padded block may be read
        patch.setattr(direct, "_BATCH", data.draw(st.sampled_from([30, 2**20])))
        found, expected = (getattr(array, name)(dim=dims, **options) for array in (lazy, loaded))
        # NumPy's quantiles have a narrower type if the first of them has only NaN to go by.
        assert found.dtype == (np.float64 if name == "quantile" else expected.dtype)
        assert found.attrs == expected.attrs
        assert found.chunks == expected.chunks or name in ("median", "quantile")
        found = found.compute()
    assert type(found.data) is np.ndarray
    expected = expected.compute()
    xr.testing.assert_allclose(found, expected.where(~np.isinf(expected)), rtol=1e-5, atol=1e-5)


def test_only_the_true_size_must_fit_in_memory(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(3000, 1)), entry(1, noise(1, 3000))])
    with cx.set_options(max_read_bytes=100_000):
        assert_allclose(opened(tmp_path).data.mean(["y", "x"]), noise(3000).mean())
        ds = opened(tmp_path, ragged=True).load()
        assert float((ds.data * ds.x - ds.data.mean(["y", "x"])).fillna(0).count()) == 6000
        with pytest.raises(cx.CrabError, match="max_read_bytes"):
            ds.data.to_numpy()


def test_chunks_are_bounded_by_true_bytes(tmp_path, monkeypatch):
    images = [noise(20, 20) if i == 0 else noise(5, 5) for i in range(60)]
    save(tmp_path / "d.parquet", [entry(i, image) for i, image in enumerate(images)])
    monkeypatch.setattr(ragged_stack, "CHUNK_BYTES", 3000)
    blocks = dask.compute(*opened(tmp_path, ragged=True, chunks={}).data.data.to_delayed().flat)
    assert 1500 < max(block.nbytes for block in blocks) <= 3000
    assert len({len(block) for block in blocks[:-1]}) == 1


def test_the_padding_warning_names_the_option(survey, monkeypatch):
    monkeypatch.setattr(stack, "_WASTE_BYTES", 0)
    with pytest.warns(cx.PaddingWarning, match="ragged=True"):
        opened(survey[0], log_scale="first_bin").data[0, 6:].load()


def test_trees_packing_and_equal_sizes(tmp_path):
    packed = xr.DataArray(
        noise(2, 3, 4), dims=["entry", "y", "x"], attrs={"scale_factor": 0.5, "add_offset": 1.0}
    )
    for i, values in enumerate([packed[0], packed[1, :2]]):
        cx.write(tmp_path / f"{i}.parquet", values.assign_coords(entry=udt(i)))
    save(tmp_path / "even.parquet", [entry(5 + i, noise(4, seed=i), ["temporal 1 s"]) for i in range(3)])
    ours, plain = (xr.open_datatree(tmp_path, engine="crab", ragged=flag) for flag in (True, False))
    assert len(ours.children) == 2
    for name, node in ours.children.items():
        axes = node["data"].dims[1:]
        expected = plain[name]["data"].load()
        xr.testing.assert_allclose(node["data"].max(axes), expected.max(axes))
        assert_array_equal(node["data"].values, expected.values, strict=True)
        assert isinstance(node["data"].data, RaggedArray)
    assert_array_equal(ours["time_uint8"]["data"].cumsum("time"), plain["time_uint8"]["data"].cumsum("time"))


def test_on_workers(survey, client):
    folder, images = survey
    ds = opened(folder, ragged=True, chunks={"entry": 2})
    with dask.config.set(scheduler=client):
        kept = (ds.data < 60).persist()
        assert_allclose(kept.mean(["y", "x"]), [(image < 60).mean() for image in images])
        assert_allclose(
            opened(folder, chunks={}).data.std(["y", "x"]), [image.std() for image in images], 1e-6
        )


@pytest.mark.parametrize("chunks", [None, {}], ids=str)
def test_the_real_threshold_fraction(real, chunks):
    ds, deposit = opened(real / "crab/ifcb", ragged=True, chunks=chunks), cx.open_deposit(real / "crab/ifcb")
    fractions = (ds.data < 150).mean(["y", "x"]).values
    assert_allclose(fractions, [(deposit.read(name) < 150).mean() for name in ds.entry.values])
    assert round(fractions.mean(), 3) == 0.170

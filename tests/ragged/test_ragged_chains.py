"""Chains of random operations, against a padded NumPy array and a mask of its true samples."""

import pickle
import warnings
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import indexers
from hypothesis import given, settings
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.backend import shims
from crab_xarray.ragged import boxes
from crab_xarray.ragged.array import RaggedArray

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
DTYPES = ["bool", "uint8", "int16", "uint64", "float32", "float64", "complex128"]
REDUCTIONS = ["sum", "mean", "std", "var", "min", "max", "count", "any", "all", "median", "quantile"]


@dataclass
class Pair:
    """The array under test, its padded form, and which samples of that are true."""

    ours: xr.DataArray
    plain: xr.DataArray
    true: xr.DataArray

    def both(self, change):
        return Pair(change(self.ours), change(self.plain), self.true)

    def moved(self, change):
        return Pair(change(self.ours), change(self.plain), change(self.true))


@st.composite
def stacks(draw, chunked):
    dtype, axes, count = (
        np.dtype(draw(st.sampled_from(DTYPES))),
        draw(st.integers(1, 4)),
        draw(st.integers(1, 4)),
    )
    random = np.random.default_rng(draw(st.integers(0, 999)))
    extents = random.integers(1, 5 if axes < 4 else 3, (count, axes))
    if draw(st.booleans()):
        extents[:, -1] = 2  # a channel
    if count > 1 and draw(st.booleans()):
        extents[random.integers(count), 0] = 0
    entries = [random.integers(-3 * (dtype.kind in "ifc"), 6, shape).astype(dtype) for shape in extents]
    for values in entries if dtype.kind in "fc" and draw(st.booleans()) else ():
        values[random.random(values.shape) < 0.3] = np.nan
    fill = np.nan if dtype.kind in "fc" else 0
    plain = np.full((count, *extents.max(axis=0)), fill, dtype)
    true = np.zeros(plain.shape, bool)
    for i, values in enumerate(entries):
        plain[i][tuple(map(slice, values.shape))], true[i][tuple(map(slice, values.shape))] = values, True
    dims = ["entry", *"abcd"[:axes]]
    ours = xr.DataArray(RaggedArray(np.concatenate(entries, axis=None), extents, fill), dims=dims)
    if chunked:
        cut = draw(st.lists(st.sampled_from(dims), max_size=3))
        ours = ours.chunk({dim: draw(st.integers(1, 3)) for dim in cut})
    return Pair(ours, xr.DataArray(plain, dims=dims), xr.DataArray(true, dims=dims))


def step(draw, pair):
    """Apply one operation that must stay ragged."""
    sizes, kind = pair.plain.sizes, pair.plain.dtype.kind
    dim = draw(st.sampled_from(list(sizes)))
    ramp = xr.DataArray(np.arange(sizes[dim]) % 3, dims=dim)
    choice = draw(
        st.sampled_from(["map", "map", "select", "select", "transpose", "join", "stack", "overlap"])
    )
    if choice == "map":
        changes = [
            lambda a: a * 2,
            lambda a: a + ramp,
            lambda a: ramp * a,
            lambda a: a == 2,
            lambda a: a * a,
            lambda a: a.where(ramp > 0),
            lambda a: a.where(a != 1, 4),
            lambda a: a.fillna(1),
            lambda a: a.isnull(),
            lambda a: abs(a).astype("float64"),
            lambda a: a.copy(data=pickle.loads(pickle.dumps(a.data))) if a.chunks is None else a.persist(),
        ]
        if kind in "iuf":
            changes += [lambda a: a.clip(1, 3), lambda a: (a / 3).round(), lambda a: np.maximum(a, ramp)]
        return pair.both(draw(st.sampled_from(changes)))
    if choice == "select":
        key = draw(indexers(sizes[dim], scalars=len(sizes) > 1))
        if isinstance(key, list) and dim != "entry":
            key = sorted(position % sizes[dim] for position in key)
        if isinstance(key, slice):  # Dask and xarray misread some bounds of reversed slices
            key = list(range(sizes[dim])[key]) or slice(None)
        return pair.moved(lambda a: a.isel({dim: key}))
    if choice == "transpose":
        order = draw(st.permutations(list(sizes)))
        return pair.moved(lambda a: a.transpose(*order))
    if choice == "join" and "entry" in sizes:
        return pair.moved(lambda a: xr.concat([a, a.isel(entry=slice(None, None, -1))], "entry"))
    if choice == "stack" and "new" not in sizes and len(sizes) < 5:
        return pair.moved(lambda a: xr.concat([a, a], "new"))
    if choice == "overlap" and kind == "f" and np.isnan(pair.plain.values[~pair.true.values]).all():
        flip = {dim: slice(None, None, -1)}
        return Pair(pair.ours - pair.ours[flip], pair.plain - pair.plain[flip], pair.true & pair.true[flip])
    return pair


def by_numpy(name, values, skipna):
    """Reduce the true samples of one result; None where NumPy has no answer."""
    if name == "count":
        return np.count_nonzero(values == values)
    if name not in ("any", "all") and skipna:
        values = values[values == values]
    if not len(values) and name in ("min", "max", "quantile"):
        return np.nan if values.dtype.kind in "fc" else None
    return np.quantile(values, 0.3) if name == "quantile" else getattr(np, name)(values)


def check_reduction(draw, pair):
    plain, kind = pair.plain, pair.plain.dtype.kind
    unordered = {"c": ["min", "max", "median", "quantile"], "b": ["quantile"]}.get(kind, [])
    name = draw(st.sampled_from([name for name in REDUCTIONS if name not in unordered]))
    dims = draw(st.lists(st.sampled_from(plain.dims), min_size=1, unique=True))
    if name in ("median", "quantile") and pair.ours.chunks and len(dims) == plain.ndim:
        return  # Dask has no median of everything
    skipna = name in ("count", "any", "all") or kind not in "fc" or draw(st.booleans())
    options = ({} if skipna else {"skipna": False}) | ({"q": 0.3} if name == "quantile" else {})
    found = getattr(pair.ours, name)(dim=dims, **options)
    kept = [dim for dim in plain.dims if dim not in dims]
    assert list(found.dims) == kept
    values, true = (a.transpose(*kept, ...).values for a in (plain, pair.true))
    result = found.values
    for place in np.ndindex(result.shape):
        if (expected := by_numpy(name, values[place][true[place]], skipna)) is not None:
            np.testing.assert_allclose(result[place], expected, rtol=1e-4, atol=1e-4, err_msg=name)
    assert result.dtype == found.dtype
    if "entry" in kept and not pair.true.any(dims).all() and pair.true.any(set(plain.dims) - {"entry"}).all():
        # What is left keeps its padding apart, so that a second reduction is right too.
        seen = pair.true.any(dims) & (result == result)
        assert int(found.count()) == int(seen.sum())


def check_chain(data, chunked):
    pair = data.draw(stacks(chunked))
    for _ in range(data.draw(st.integers(0, 4))):
        pair = step(data.draw, pair)
    assert shims.is_ragged(pair.ours.variable)
    assert pair.ours.dims == pair.plain.dims
    loaded = pair.ours.compute().data
    np.testing.assert_array_equal(np.asarray(loaded), pair.plain.values, strict=True)
    assert loaded.nbytes == int(pair.true.sum()) * loaded.dtype.itemsize
    pair.true = pair.true.transpose(*pair.plain.dims)
    with xr.set_options(use_bottleneck=data.draw(st.booleans())):
        check_reduction(data.draw, pair)


@settings(max_examples=settings.default.max_examples * 3)
@given(st.data(), st.booleans())
def test_chains_in_memory(data, loop):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(boxes, "_LOOP", 0 if loop else 64)  # small entries otherwise never take the loop
        check_chain(data, chunked=False)


@given(st.data())
def test_chains_in_any_chunks(data):
    with dask.config.set(scheduler="sync"):
        check_chain(data, chunked=True)


@settings(max_examples=8)
@given(st.data())
def test_chains_on_workers(client, data):
    with dask.config.set(scheduler=client):
        check_chain(data, chunked=True)


def sample():
    return RaggedArray(np.arange(1, 11), [[2, 2], [2, 3]]), np.array(
        [[[1, 2, 0], [3, 4, 0]], [[5, 6, 7], [8, 9, 10]]]
    )


@pytest.mark.parametrize(
    ("name", "work"),
    [
        ("cumsum", lambda a: np.cumsum(a, axis=2)),
        ("reshape", lambda a: a.reshape(2, 6)),
        ("concatenate", lambda a: np.concatenate([a, a], axis=2)),
        ("einsum", lambda a: np.einsum("eyx,xk->ek", a, np.eye(3))),
        ("add.accumulate", lambda a: np.add.accumulate(a, axis=1)),
        ("indexing", lambda a: a[[0, 1], [1, 0]]),
        ("indexing", lambda a: a[:, :, [0, 2, 1]]),
        ("add of entries that differ", lambda a: a + a[::-1]),
    ],
)
def test_anything_else_gives_the_padded_answer_and_one_warning(name, work):
    ragged, padded = sample()
    with pytest.warns(cx.DenseWarning, match=name) as caught:
        found = work(ragged)
    assert len(caught) == 1
    np.testing.assert_array_equal(np.asarray(found), work(padded))
    limited, quiet = cx.set_options(max_read_bytes=90), warnings.catch_warnings(action="ignore")
    with limited, quiet, pytest.raises(cx.CrabError, match="max_read_bytes"):
        work(ragged)


@pytest.mark.parametrize("dtype", [bool, np.uint8, float])
@pytest.mark.parametrize(
    ("subscripts", "shape"),
    [
        ("...a,...a->...", (3,)),
        ("...ab,...ba->...", (2, 3, 2)),
        ("eyx,x->ye", (3,)),
        ("eyx,ey->", (2, 2)),
        ("e...,...->...e", (2, 3)),
    ],
)
def test_sums_of_products_are_as_with_zero_padding(subscripts, shape, dtype):
    ragged, padded = (array.astype(dtype) for array in sample())
    weights = (np.arange(np.prod(shape)).reshape(shape) * 40).astype(dtype)
    with warnings.catch_warnings(action="error"):
        found = np.einsum(subscripts, ragged, weights)
    np.testing.assert_array_equal(np.asarray(found), np.einsum(subscripts, padded, weights), strict=True)


def test_assignment_changes_only_that_array():
    ragged, padded = sample()
    before = ragged.copy()
    ragged += 1
    ragged[ragged > 9] = -1
    with pytest.warns(cx.DenseWarning, match="assignment"):
        ragged[0, 0] = 50
    np.testing.assert_array_equal(np.asarray(before), padded)
    assert np.asarray(ragged).tolist() == [[[50, 50, 50], [4, 5, 1]], [[6, 7, 8], [9, -1, -1]]]
    assert ragged.sum() == 100 + 9 + 30 - 2


def test_entries_are_read_only_views():
    flat = np.arange(5.0)
    ragged = RaggedArray(flat, [[2], [0], [3]], starts=[[1], [0], [0]])
    entries = list(ragged.entries())
    assert [values.tolist() for values in entries] == [[0, 1], [], [2, 3, 4]]
    assert np.shares_memory(entries[2], flat) and not entries[2].flags.writeable
    assert [bound.ravel().tolist() for bound in ragged.T.bounds(1)] == [[1, 0, 0], [3, 0, 3]]
    assert RaggedArray.from_padded([[1, 9], [2, 3]], [[1], [2]]).sum() == 6


@pytest.mark.parametrize(
    ("extents", "options"),
    [([[2], [2]], {}), ([2, 3], {}), ([[6], [-1]], {}), ([[2], [3]], {"shape": (2, 2)})],
)
def test_extents_must_fit(extents, options):
    with pytest.raises(cx.CrabError):
        RaggedArray(np.arange(5), extents, **options)


def test_long_entries_do_not_overflow_narrow_sums():
    sizes = [[300], [70_000], [2**17 + 1]]
    flat = np.full(np.sum(sizes), 255, np.uint8)
    flat[::7] = 3
    entries = np.split(flat, np.cumsum(sizes)[:-1])
    for function in (np.sum, np.std, np.count_nonzero):
        np.testing.assert_allclose(function(RaggedArray(flat, sizes), axis=1), list(map(function, entries)))

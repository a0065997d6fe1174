import hashlib
import json
import warnings

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import YX, entry, noise, opened, ragged, save, udt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.ragged.array import RaggedArray
from crab_xarray.writing import labelled, parquet
from crab_xarray.writing.batches import PlainEntries, RawBatch


def parents(path):
    return [
        json.loads(cell or "{}").get("derived_from") for cell in pq.read_table(path)["x_xarray"].to_pylist()
    ]


def digests(arrays):
    return [hashlib.sha256(array).hexdigest() for array in arrays]


def read_all(source):
    dep = cx.open_deposit(source)
    return dep.read(list(dep.entries.udt.unique()))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("stack")), ragged(folder)


def test_changed_values_never_displace_their_original(tmp_path):
    images = ragged(tmp_path)
    ds = opened(tmp_path, chunks={})
    cx.write(wide := tmp_path / "wide.parquet", ds.data.astype(float) / 3)
    cx.write(tmp_path / "same.parquet", ds.compute())
    one = ds.data[2]
    cx.write(tmp_path / "some.parquet", [cx.Entry(cx.short_udt(udt(2)), one + 1), cx.Entry(udt(9), one + 1)])
    cx.write(tmp_path / "copy.parquet", opened(wide).load())
    cx.write(tmp_path / "again.parquet", opened(wide).data * 1j)
    assert parents(wide) == parents(tmp_path / "copy.parquet") == digests(images)
    assert parents(tmp_path / "same.parquet") == [None] * 6
    assert parents(tmp_path / "some.parquet") == [digests(images)[2], None]
    assert parents(tmp_path / "again.parquet") == digests(read_all(wide))
    np.testing.assert_equal(cx.open_deposit(tmp_path).read([udt(i) for i in range(6)]), images)
    np.testing.assert_equal(read_all([wide, tmp_path / "again.parquet"]), read_all(wide))


@pytest.mark.parametrize("chunks", [None, {}])
def test_another_encoding_of_the_same_values_is_not_derived(chunks, tmp_path):
    cx.write(png := tmp_path / "png.parquet", [cx.Entry(udt(0), noise(4, 4), YX, mime_type="image/png")])
    data = opened(png, chunks=chunks).data
    for name, array in {"raw": data, "flipped": data[:, ::-1], "cut": data[:, :3]}.items():
        cx.write(tmp_path / name, array)
        assert (parents(tmp_path / name) == [None]) == (name == "raw")
    cx.write(
        tmp_path / "tiff", [cx.Entry(udt(0), opened(tmp_path / "raw").data[0].load(), mime_type="image/tiff")]
    )
    assert parents(tmp_path / "tiff") == [None]


@pytest.mark.parametrize(
    "work",
    [
        lambda a: (a - a[0]).assign_coords(a.coords),
        lambda a: xr.where(a > 50, 1, 0).assign_coords(a.coords),
        lambda a: a.drop_vars("sha256") / 3,
    ],
)
def test_originals_stay_when_coordinates_were_lost(work, stack, tmp_path):
    folder, images = stack
    cx.write(tmp_path, result := work(opened(folder).data))
    assert None not in parents(tmp_path / "data.parquet")
    np.testing.assert_equal(read_all([folder, tmp_path]), images)
    assert_array_equal(read_all(tmp_path)[4], result[4, :4, :5] if "x_size" in result.coords else result[4])


def test_a_selected_region_is_left_out(stack, tmp_path):
    cx.write(tmp_path, opened(stack[0]).isel(region=0))
    np.testing.assert_equal(read_all(tmp_path), stack[1])


def test_labelled_columns_equal_rows(stack, tmp_path, monkeypatch):
    own = {
        "tag": ("entry", np.array([1, True, 1.0, "a", 1, "a"], object)),
        "gain": ("entry", [0.0, -0.0] * 3),
    }
    data = (opened(stack[0]).data / 2).assign_coords(own).assign_attrs(units="V")
    cx.write(tmp_path / "columns", data)
    monkeypatch.setattr(PlainEntries, "take", lambda *_: False)
    monkeypatch.setattr(labelled, "_REMEMBERED", -1)
    cx.write(tmp_path / "rows", data)
    assert pq.read_table(tmp_path / "columns").equals(pq.read_table(tmp_path / "rows"))
    assert repr(opened(tmp_path / "columns").tag.values) == repr(own["tag"][1])


RELABELLINGS = {
    "re-zero": lambda a, x: a.assign_coords({x: np.arange(a.sizes[x]) - 3.5}),
    "date": lambda a, x: a.assign_coords({x: np.datetime64("2020-01-01", "ns") + np.arange(a.sizes[x])}),
    "drop": lambda a, x: a.drop_vars(x, errors="ignore"),
    "rename": lambda a, x: a.rename({x: x + "2"}),
    "transpose": lambda a, x: a.T,
    "load": lambda a, x: a.compute(),
}


@settings(max_examples=25)
@given(st.lists(st.sampled_from(list(RELABELLINGS)), max_size=3), st.booleans(), st.sampled_from([None, {}]))
def test_padding_is_found_after_any_relabelling(stack, tmp_path_factory, steps, is_ragged, chunks):
    folder, images = stack
    array = opened(folder, ragged=is_ragged, chunks=chunks).data
    for step in steps:
        array = RELABELLINGS[step](array, next(dim for dim in array.dims if dim.startswith("x")))
    cx.write(path := tmp_path_factory.mktemp("out") / "d.parquet", array)
    np.testing.assert_equal(read_all(path), [a.T if steps.count("transpose") % 2 else a for a in images])


@pytest.mark.parametrize(
    "work",
    [
        lambda a: a.shift(x=1, fill_value=0),
        lambda a: a.roll(y=-1) < 50,
        lambda a: a.reindex(entry=[udt(0), udt(77)]),
        lambda a: a.drop_vars(["x", "x_stored"]),
        lambda a: a.drop_vars("x_stored").assign_coords(x=a.x.values * 1000),
        lambda a: a.stack(pixel=["y", "x"]),
        lambda a: a.mean("entry"),
        lambda a: a - a[0],
        lambda a: a.pad(x=2, constant_values=0),
        lambda a: xr.where(a > 50, 1, 0),
    ],
)
def test_what_cannot_be_right_is_said(work, stack, tmp_path):
    array = work(opened(stack[0]).data)
    with warnings.catch_warnings(action="error"), pytest.raises((cx.CrabError, cx.CrabWarning)):
        cx.write(tmp_path, array)


def test_each_entry_keeps_its_scale_on_a_renamed_axis(tmp_path):
    save(tmp_path / "d.parquet", [entry(i, noise(4), [f"spatial {i + 2} m"]) for i in range(2)])
    cx.write(path := tmp_path / "out.parquet", opened(tmp_path).data.rename(x="depth"))
    assert opened(path).depth_step.values.tolist() == [2, 3]


@pytest.mark.parametrize("chunks", [None, {"entry": 4}])
def test_a_ragged_array_is_never_padded(chunks, stack, tmp_path, monkeypatch):
    folder, images = stack
    data = opened(folder, ragged=True, chunks=chunks).data
    cx.write(tmp_path / "flipped.parquet", data.isel(x=slice(None, None, -1)))
    np.testing.assert_equal(read_all(tmp_path / "flipped.parquet"), [a[:, ::-1] for a in images])
    monkeypatch.setattr(RaggedArray, "__array__", lambda *_, **__: pytest.fail("it was padded"))
    cx.write(tmp_path / "mask.parquet", data.isel(x=slice(1, None)) < 50)
    np.testing.assert_equal(read_all(tmp_path / "mask.parquet"), [a[:, 1:] < 50 for a in images])


@pytest.mark.parametrize(
    "items", [lambda ds: [], lambda ds: ds.isel(entry=[]), lambda ds: ds.data[:0].chunk()]
)
def test_nothing_can_be_written(items, stack, tmp_path):
    cx.write(tmp_path, items(opened(stack[0])))
    assert len(cx.open_deposit(tmp_path / "data.parquet")) == 0


names = st.builds(udt, st.text("a_1é", min_size=1, max_size=4), st.integers(0, 1))
shapes = st.tuples(st.integers(0, 9), st.integers(0, 9))


@settings(max_examples=20)
@given(
    st.lists(st.tuples(names, shapes), max_size=9),
    st.sampled_from(["u1", "f4", "?"]),
    st.sampled_from([None, 5.5]),
)
def test_columns_equal_rows(tmp_path_factory, rows, dtype, collected):
    folder, arrays = tmp_path_factory.mktemp("batch"), [noise(*shape, dtype=dtype).T for _, shape in rows]
    udts, flat = (
        [name for name, _ in rows],
        np.concatenate([np.zeros(0, dtype), *(a.ravel() for a in arrays)]),
    )
    ways = {
        # Naming the type sends an entry down the general path.
        "rows": [
            cx.Entry(u, a, YX, collected, "application/octet-stream")
            for u, a in zip(udts, arrays, strict=True)
        ],
        "plain": [cx.Entry(u, a, YX, collected) for u, a in zip(udts, arrays, strict=True)],
        "batch": [RawBatch(udts, flat, np.array([a.shape for a in arrays]), YX, collected)],
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"GROUP_BYTES": 100, "GROUP_ROWS": 3, "MAX_CELL_BYTES": 200}.items():
            patch.setattr(parquet, name, value)
        for name, items in ways.items():
            cx.write(folder / name, items)
    for name in ("plain", "batch"):
        assert pq.read_table(folder / name).equals(pq.read_table(folder / "rows"))


def test_an_array_may_be_reused_between_entries(tmp_path):
    def entries(buffer):
        for i in range(3):
            buffer[:] = i
            yield cx.Entry(udt(i), buffer)

    cx.write(tmp_path, entries(np.zeros(2, "u1")))
    assert_array_equal(read_all(tmp_path), [[0, 0], [1, 1], [2, 2]])


@pytest.mark.parametrize(
    "derive",
    [
        lambda a: (a - a[0]) < 5,
        lambda a: (a - a[0]).fillna(0).astype("int16")[::-1].sortby("entry"),
        lambda a: xr.where(a - a[0] < 5, 1, 0),
        lambda a: (a < 5).reset_coords(drop=True).chunk(entry=2),
    ],
)
def test_padding_without_nan_or_sizes_is_not_stored_silently(derive, stack, tmp_path):
    folder, images = stack
    data = opened(folder).data
    with pytest.warns(cx.AxisChangedWarning, match=r"assign_coords\(original.coords\)"):
        cx.write(tmp_path / "padded.parquet", derive(data))
    for found, image in zip(read_all([folder, tmp_path]), images, strict=True):
        assert_array_equal(found, image)
    cx.write(tmp_path / "true.parquet", derive(data).assign_coords(data.coords))
    assert [found.shape for found in read_all(tmp_path / "true.parquet")] == [image.shape for image in images]


def test_entries_joined_to_annotated_ones_are_marked_too(stack, tmp_path):
    folder, images = stack
    save(tmp_path / "plain.parquet", [entry(9, plain := noise(*images[0].shape))])
    first = opened(folder, udt=[udt(0)]).data
    cx.write(tmp_path / "new.parquet", first.combine_first(opened(tmp_path / "plain.parquet").data) + 0.5)
    assert all(parents(tmp_path / "new.parquet"))
    assert_array_equal(cx.open_deposit(tmp_path).read(udt(9)), plain)

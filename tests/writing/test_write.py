import hashlib
import subprocess
import sys
import time
from pathlib import Path

import crabdeposit
import dask.array
import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import (
    PEAK,
    T0,
    VIDEO,
    YX,
    binary,
    entry,
    noise,
    note,
    opened,
    padded,
    python,
    ragged,
    save,
    selections,
    udt,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.writing import parquet


def assert_same(found, expected):
    ignored = ["sha256", "entry", "collected", "sample", "instrument", "y_size", "x_size"]
    xr.testing.assert_equal(
        found.drop_vars(ignored, errors="ignore"), expected.drop_vars(ignored, errors="ignore")
    )


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    types = ["temporal 0.03333333333333333 s", "frequency 4 Hz log 2", "spatial 0.3 m", "chromatic"]
    folder = tmp_path_factory.mktemp("cube")
    save(folder / "d.parquet", [entry(i, noise(9, 6, 5, 3, seed=i), types) for i in range(3)])
    return folder


@given(
    st.data(),
    st.sampled_from([None, {}]),
    st.sampled_from(["first_gap", "first_bin"]),
    st.sampled_from(["as is", "scale", "mean", "coarsen", "turn"]),
)
def test_round_trip(cube, tmp_path_factory, data, chunks, log_scale, work):
    array = opened(cube, chunks=chunks, log_scale=log_scale).data
    array = {
        "as is": lambda: array,
        "scale": lambda: array * 0.1,
        "mean": lambda: array.mean("time"),
        "coarsen": lambda: array.coarsen(time=2, boundary="trim").mean(),
        "turn": lambda: array.T.rename(x="depth"),
    }[work]()
    array = array.isel(
        data.draw(selections({dim: size for dim, size in array.sizes.items() if dim != "entry"}))
    )
    cx.write(path := tmp_path_factory.mktemp("out") / "d.parquet", array)
    back = opened(path).data
    assert_same(back, array.transpose("entry", ...))
    assert back.dtype == array.dtype
    assert_array_equal(back.entry, array.entry)
    assert all(back[dim].attrs.get("units") == array[dim].attrs.get("units") for dim in back.dims)


@pytest.mark.parametrize(
    ("dim", "values", "units", "text"),
    [
        ("time", np.arange(50) * 0.1, "s", "temporal 0.1 s"),
        ("time", 7.25 + np.arange(5) / 3, "seconds", "temporal 0.3333333333333333 s"),
        ("x", [0.0, 0.5, 1.0], "um", "spatial 5e-07 m"),
        ("x", np.float32([0, 0.25, 0.5]), "rad", "angular 0.25 rad"),
        ("x", [0, 1, 5.0], "m", "spatial 2.5 m"),
        ("x", [10, 12, 14], "m", "spatial 2 m"),
        ("frequency", [4.0, 8, 16, 32], "Hz", "frequency 4 Hz log 2"),
        ("frequency", [4, 8, 16, 32], "Hz", "frequency 4 Hz log 2"),
        ("frequency", np.geomspace(1, 1000, 4), "Hz", "frequency 9 Hz log 10"),
        ("frequency", [0.0, 4, 6, 7], "Hz", "frequency 4 Hz log 0.5"),
        ("time", np.array(["2020-01-01", "2020-01-02"], "M8[ns]"), None, "temporal 86400 s"),
        ("sensor name", ["salt", "heat"], None, "feature"),
    ],
)
def test_domain_types_from_coordinates(dim, values, units, text, tmp_path):
    attrs = {"units": "m s-1", "note": "\u00e9", "gain": 0.5, "taps": np.arange(3)}
    array = xr.DataArray(
        noise(len(values)),
        {dim: (dim, values, {"units": units} if units else {}), "depth": 5.5},
        dim,
        attrs=attrs,
    )
    cx.write(tmp_path / "d.parquet", [cx.Entry(udt(0), array)])
    (found,) = cx.open_deposit(tmp_path).entries.domain_types[0]
    assert found == text or float(found.split()[1]) == pytest.approx(float(text.split()[1]), 1e-14)
    back = opened(tmp_path, udt=udt(0)).data
    assert_same(back, array)
    np.testing.assert_equal({name: back.attrs[name] for name in attrs}, attrs)


def test_padding_is_not_stored(tmp_path):
    images = ragged(tmp_path / "in")
    ds = opened(tmp_path / "in", chunks={})
    cx.write(tmp_path / "all.parquet", ds)
    assert pq.read_table(tmp_path / "all.parquet")["data"].to_pylist() == [
        image.tobytes() for image in images
    ]
    for number, part in enumerate(
        [
            ds.data.isel(x=slice(2, None, 2)) + 0.5,
            ds.data.isel(y=[0, 1, 3, 6]),
            ds.data.isel(y=5),
            ds.data.mean(["y", "x"]),
        ]
    ):
        cx.write(tmp_path / f"{number}.parquet", part)
        assert_same(opened(tmp_path / f"{number}.parquet").data, part)
    cx.write(tmp_path / "flipped.parquet", ds.isel(x=slice(None, None, -1)))
    assert_array_equal(opened(tmp_path / "flipped.parquet", udt=udt(4)).data.sortby("x"), images[4])


def test_differing_scales_and_packing_are_kept(tmp_path):
    arrays = [
        xr.DataArray(
            np.int16([1, 2]),
            {"x": ("x", [0, step], {"units": "m"})},
            attrs={"scale_factor": 0.1, "add_offset": 5},
        )
        for step in (0.5, 2.0)
    ]
    cx.write(tmp_path / "a.parquet", [cx.Entry(udt(i), array) for i, array in enumerate(arrays)])
    cx.write(tmp_path / "b.parquet", opened(tmp_path / "a.parquet"))
    ds = opened(tmp_path / "b.parquet")
    assert (ds.x_step.values.tolist(), ds.data[0].values.tolist()) == ([0.5, 2], [5.1, 5.2])
    assert_array_equal(
        opened(tmp_path / "b.parquet", mask_and_scale=False).data[1].values, np.int16([1, 2]), strict=True
    )


@pytest.mark.parametrize(
    ("mime_type", "array", "types"),
    [
        ("video/mp4", noise(5, 17, 23, 3) * 2, VIDEO),
        ("video/mp4", noise(5, 16, 24) * 2, VIDEO[:3]),
        ("audio/flac", noise(2, 500, dtype="i4") * -60000, ["feature", "temporal 0.001 s"]),
        ("audio/flac", noise(500, dtype="i1") - 99, ["temporal"]),
        ("image/png", noise(3, 5, 6, dtype="u2") * 500, ["chromatic", *YX]),
        ("image/tiff", noise(2, 4, 5, 6, dtype="f4") / 7, ["temporal", "spatial", *YX]),
        ("image/tiff", noise(5, 6, 3), None),
    ],
)
def test_encodings_are_lossless(mime_type, array, types, tmp_path):
    cx.write(tmp_path, [cx.Entry(udt(0), array, types, mime_type=mime_type)])
    dep = cx.open_deposit(tmp_path)
    assert dep.entries.mime_type[0] == mime_type
    assert_array_equal(dep.read(udt(0)), array, strict=True)


@pytest.mark.parametrize(
    "bad",
    [
        cx.Entry("no udt", noise(2)),
        cx.Entry(udt(1), np.array(["a"])),
        cx.Entry(udt(1), noise(2), YX),
        cx.Entry(udt(1), noise(2), ["spatial -1 m"]),
        cx.Entry(udt(1), noise(2, 2, dtype="f4"), mime_type="image/png"),
        cx.Entry(udt(1), None),
        cx.Entry(udt(1), "absent.png"),
    ],
)
def test_a_failure_leaves_the_old_file(bad, tmp_path):
    cx.write(path := tmp_path / "d.parquet", [cx.Entry(udt(0), noise(2))])
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cx.write(path, [])
    with pytest.raises(cx.CrabError, match=r"d\.parquet: entry"):
        cx.write(path, [cx.Entry(udt(2), noise(3)), bad], overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_killed_writer_leaves_the_old_file(tmp_path):
    cx.write(tmp_path / "d.parquet", [cx.Entry(udt(0), np.uint8([7]))])
    code = f"""
import os, sys, numpy, crab_xarray as cx
def entries():
    for i in range(3):
        yield cx.Entry("{udt("")}%d" % i, numpy.zeros(2**25, "u1"))
    os.kill(os.getpid(), 9)
cx.write(sys.argv[1], entries(), overwrite=True)"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "d.parquet"]).returncode == -9
    assert len(list(tmp_path.iterdir())) == 2
    for source in (tmp_path, f"{tmp_path}/*"):
        assert opened(source).data.values.tolist() == [[7]]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_writing_and_verifying_stream(tmp_path):
    code = f"""{PEAK}
import sys, dask.array, xarray, crab_xarray as cx
cx.write, cx.open_deposit
before = peak()
names = ["{udt("")}%d" % i for i in range(200)]
ones = dask.array.ones((200, 2**22), dtype="u1", chunks=(2, -1))
cx.write(sys.argv[1], xarray.DataArray(ones, {{"entry": names}}, ("entry", "x")))
assert cx.open_deposit(sys.argv[1]).verify().empty
print(peak() - before)"""
    assert int(python(code, tmp_path / "d.parquet")) < 400
    assert (tmp_path / "d.parquet").stat().st_size > 800 * 2**20
    (tmp_path / "d.parquet").unlink()


def test_layout_and_other_readers(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "GROUP_BYTES", 250)
    images, data, log = (
        [noise(10, 10, seed=i) for i in range(5)],
        tmp_path / "d.parquet",
        tmp_path / "a.parquet",
    )
    cx.write(
        data, [cx.Entry(udt(i, i % 2), dask.array.from_array(image), YX) for i, image in enumerate(images)]
    )
    with cx.annotate(cx.open_deposit(data), log, "a@example.org") as edits:
        edits.discard_field(edits.add(udt(3, 1), {"y": (1, 2)}, taxon="t"), "score")
    metadata = pq.read_metadata(data)
    column = metadata.row_group(0).column(2)
    assert (metadata.num_row_groups, column.compression, column.is_stats_set, column.has_dictionary_page) == (
        3,
        "UNCOMPRESSED",
        False,
        False,
    )
    assert metadata.row_group(0).column(5).has_dictionary_page
    assert metadata.metadata[b"contains_udts"] == b"".join(
        b"\x02" + binary(udt(0, s))[1:21] for s in range(2)
    )
    assert int.from_bytes(metadata.metadata[b"last_modified"], "little") == pytest.approx(
        time.time(), abs=300
    )

    peer = crabdeposit.Deposit()
    for path in (data, log):
        peer.add_deposit_uri(str(path))
    record, (first, second) = peer.get_data_record(udt(3, 1)), peer.get_annotation_records(udt(3, 1))
    assert_array_equal(record.as_array(), images[3])
    assert (record.sha256(), record.last_modified.timestamp()) == (hashlib.sha256(images[3]).digest(), T0 + 1)
    assert (list(first.extents), first.field_dict, second.discard_field_list) == (
        [(1, 2), (0, 10)],
        {"taxon": "t"},
        ["score"],
    )
    # Polars' own reader refuses any footer that is not UTF-8, and CRAB's list of UDTs is binary.
    for read in (
        lambda path: polars.read_parquet(path, use_pyarrow=True),
        lambda path: polars.from_arrow(duckdb.read_parquet(str(path)).to_arrow_table()),
    ):
        assert read(data)["data"].to_list() == [image.tobytes() for image in images]
        assert read(log)["field_taxon"].to_list() == ["t", None]


def test_files_beside_and_references(tmp_path, monkeypatch):
    from PIL import Image

    monkeypatch.setattr(parquet, "MAX_CELL_BYTES", 50)
    (tmp_path / "in").mkdir()
    Image.fromarray(noise(3, 4)).save(tmp_path / "in/a.png")
    cx.write(tmp_path / "in", [cx.Entry(udt(0), noise(8, 8)), cx.Entry(udt(1), None, data_uri="a.png")])
    assert pq.read_table(tmp_path / "in/data.parquet")["data"].null_count == 2
    cx.merge(tmp_path / "in", tmp_path / "out")
    (tmp_path / "in").rename(tmp_path / "moved")
    for folder in ("moved", "out"):
        dep = cx.open_deposit(tmp_path / folder, verify=True)
        np.testing.assert_equal(dep.read([udt(0), udt(1)]), [noise(8, 8), noise(3, 4)])


def test_merge(tmp_path):
    images = ragged(tmp_path / "a")
    ragged(tmp_path / "b", 4)
    save(tmp_path / "b/x.parquet", [entry(9, noise(2, 2), x_depth=2**62 + 1)], {"x_site": "north"})
    save(tmp_path / "b/y.parquet", [note(9, (0, 1), (2,), to=4) | {"x_tool": "pen"}], {"x_site": "north"})
    save(tmp_path / "b/z.parquet", [note(9, (0, 2), (2,), discard=["label"])], {"x_site": "south"})
    sources, target = [tmp_path / "a", tmp_path / "b"], tmp_path / "out"
    cx.merge(sources, target)
    before, after = cx.open_deposit(sources), cx.open_deposit(target)
    assert after.regions.equals(before.regions)
    assert after.history().drop(columns="file").equals(before.history().drop(columns="file"))
    assert_array_equal(after.to_dataset().data, padded([*images, noise(2, 2)]))
    data, log = (pq.ParquetFile(target / name) for name in ("data.parquet", "annotations.parquet"))
    assert data.read()["x_depth"].to_pylist() == [None] * 6 + [2**62 + 1]
    assert (log.metadata.num_rows, log.read()["x_tool"].drop_null()) == (14, pa.chunked_array([["pen"]]))
    assert [log.metadata.metadata[key] for key in (b"x_site", b"x_site_2")] == [b"north", b"south"]
    with pytest.raises(FileExistsError):
        cx.merge(sources, target)
    cx.merge(target / "data.parquet", target, overwrite=True)
    assert len(cx.open_deposit(target)) == 7


def test_a_deposit_written_by_version_0_1_opens():
    folder = Path(__file__).parents[1] / "fixtures/v0.1"
    dep = cx.open_deposit(folder, verify=True)
    assert dep.verify().empty
    assert dep.read(udt("raw")).tolist() == dep.read(udt("png")).tolist() == [[1, 2, 3], [4, 5, 6]]
    signal = dep.to_dataset(udt=udt("signal")).data
    assert signal.sel(sensor="salt").values.tolist() == [10.5, 11.5, 12.5]
    assert (signal.time.values.tolist(), signal.depth, signal.units, signal.site) == (
        [2, 2.5, 3],
        40,
        "K",
        "north",
    )
    assert dep.regions[["udt", "start", "stop", "taxon"]].values.tolist() == [
        [udt("raw"), (1, 0), (2, 3), "right"]
    ]
    assert list(dep.history().action) == ["create", "update", "update", "create", "move", "create", "delete"]


@pytest.mark.parametrize("chunks", [None, {"entry": 2}])
def test_a_change_to_some_entries_leaves_one_stack(chunks, tmp_path):
    ragged(tmp_path / "in")
    data = opened(tmp_path / "in", chunks=chunks).data
    for name, step, dtype in (("whole", 1, "uint8"), ("half", 0.5, "float32")):
        changed = data.copy(data=data.data + np.float32([0, 0, 0, 0, step, 0])[:, None, None])
        cx.write(tmp_path / f"{name}.parquet", changed)
        assert_array_equal(opened(tmp_path / f"{name}.parquet").data, changed)
        assert set(cx.open_deposit(tmp_path / f"{name}.parquet").entries.numerical_format) == {dtype}


def test_values_that_moved_into_the_padding_draw_a_warning(tmp_path):
    ragged(tmp_path / "in")
    ds = opened(tmp_path / "in")
    cx.write(tmp_path / "gaps.parquet", ds.data.where(ds.data > 50))
    with pytest.warns(cx.CrabWarning, match="in its padding") as caught:
        cx.write(tmp_path / "shifted.parquet", ds.data.shift(y=1))
    assert len(caught) == 1

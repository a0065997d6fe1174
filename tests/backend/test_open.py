import io
import pickle
import tracemalloc

import dask
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import VIDEO, entry, media, noise, note, opened, padded, python, ragged, save, selections, udt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from servers import total

import crab_xarray as cx
from crab_xarray.backend import shims


def test_the_entry_point_is_light():
    code = """
import sys, xarray
before = set(sys.modules)
from importlib.metadata import entry_points
entry_points(group="xarray.backends")["crab"].load()
print(*(set(sys.modules) - before))"""
    loaded = python(code).split()
    heavy = (
        "dask",
        "s3fs",
        "soundfile",
        "imageio_ffmpeg",
        "tifffile",
        "imagecodecs",
        "PIL",
        "av",
        "crab_xarray.codecs",
    )
    assert "crab_xarray.backend.entrypoint" in loaded
    assert not [name for name in loaded if name in heavy]


@pytest.mark.parametrize("kind", ["folder", "glob", "list", "url", "memory", "handle", "bytes", "fsspec"])
def test_sources(kind, tmp_path):
    folder = tmp_path / "d\u00e9p\u00f4t [1] a"
    images = ragged(folder / "deep")
    (folder / "notes.txt").write_text("not CRAB")
    (folder / "._data.parquet").write_text("a resource fork")
    pq.write_table(pa.table({"a": [1]}), folder / "other.parquet")
    files = [folder / "deep/data.parquet", folder / "deep/log.parquet"]
    for file in files:
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/{file.name}", file.read_bytes())
    with open(files[0], "rb") as handle, fsspec.open(f"memory://{tmp_path.name}/data.parquet") as remote:
        source = {
            "folder": folder,
            "glob": f"{folder}/**/*.parquet",
            "list": files[::-1],
            "url": folder.as_uri(),
            "memory": f"memory://{tmp_path.name}",
            "handle": [handle, files[1]],
            "bytes": [io.BytesIO(file.read_bytes()) for file in files],
            "fsspec": [remote, files[1]],
        }[kind]
        ds = pickle.loads(pickle.dumps(opened(source, chunks={})))
    assert_array_equal(ds.data, padded(images))
    assert list(ds.label.values) == list("ababab")


def test_other_openers(tmp_path):
    images = ragged(tmp_path)
    assert_array_equal(xr.open_dataarray(tmp_path, engine="crab"), padded(images))
    assert xr.open_dataarray(tmp_path, engine="crab", drop_variables="data").name == "mask"
    assert list(xr.open_groups(tmp_path, engine="crab")) == ["/", "/y_x_uint8"]
    assert_array_equal(
        xr.open_datatree(tmp_path / "data.parquet", chunks={})["y_x_uint8"]["data"], padded(images)
    )
    for i in range(3):
        save(tmp_path / f"many/{i}.parquet", [entry(f"{i}{j}", np.full((2, 2), 2 * i + j)) for j in range(2)])
    for options in ({}, {"combine": "nested", "concat_dim": "entry"}):
        ds = xr.open_mfdataset(f"{tmp_path}/many/*.parquet", engine="crab", **options)
        assert ds.data.mean(["y", "x"]).values.tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("options", [{}, {"combine": "nested", "concat_dim": "entry"}])
@pytest.mark.parametrize("kind", ["glob", "folders", "files", "log apart"])
def test_open_mfdataset_joins_ragged_files_and_their_annotations(kind, options, tmp_path):
    # The names do not sort as they are stored, and one site annotates the other's entry.
    images = [np.full(shape, i, "u1") for i, shape in enumerate([(2, 3), (2, 3), (2, 3), (4, 2), (1, 5)])]
    rows = [entry(8 + i, image) for i, image in enumerate(images)]
    data = [save(tmp_path / "a/d.parquet", rows[:3]), save(tmp_path / "b/d.parquet", rows[3:])]
    logs = [
        save(tmp_path / "a/log.parquet", [note(11, (0, 4, 0, 1), (4, 2), taxon="x")]),
        save(tmp_path / "b/log.parquet", [note(8, (0, 1, 0, 2), (2, 3), taxon="y")]),
    ]
    sources = {
        "glob": f"{tmp_path}/*/*.parquet",
        "folders": [tmp_path / "a", tmp_path / "b"],
        "log apart": data,
    }
    extra = {"annotations": logs} if kind == "log apart" else {}
    with xr.open_mfdataset(sources.get(kind, logs + data), engine="crab", **options, **extra) as ds:
        assert_array_equal(ds.data, padded(images))
        assert (ds.mask.dtype, ds.mask.sum(["y", "x"]).values.tolist()) == (bool, [2, 0, 0, 4, 0])
        assert ds.labels.max(["y", "x"]).values.tolist() == [1, 0, 0, 2, 0]
        assert ds.crab.regions.taxon.tolist() == ["y", "x"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("chunks", "expected"), [({"entry": 2}, (2, 4, 6)), (3, (3, 3, 3)), ({"y": -1, "x": "auto"}, (5, 4, 6))]
)
def test_any_chunks_are_taken_without_a_warning(chunks, expected, tmp_path):
    save(tmp_path / "d.parquet", [entry(i, np.zeros((4, 6))) for i in range(5)])
    assert opened(tmp_path, chunks=chunks).data.data.chunksize == expected
    tree = xr.open_datatree(tmp_path, engine="crab", chunks=chunks)
    assert tree["y_x_float64"]["data"].data.chunksize == expected


def test_open_mfdataset_keeps_its_own_options(tmp_path):
    paths = [save(tmp_path / f"{i}.parquet", [entry(i, np.full((2, 2), i))]) for i in (2, 0, 1)]

    def firsts(**options):
        ds = xr.open_mfdataset(paths, engine="crab", **options)
        return ds.data.isel(y=0, x=0).values.ravel().tolist()

    assert firsts() == firsts(parallel=True) == [0, 1, 2]
    assert firsts(combine="nested", concat_dim="entry") == [2, 0, 1]
    assert firsts(preprocess=lambda ds: ds - ds.max()) == [0, 0, 0]
    assert firsts(udt=udt(1)) == [1]
    assert len(paths) == 3


def test_other_files_are_left_alone(tmp_path):
    pq.write_table(pa.table({"data": [1]}), tmp_path / "other.parquet")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "a.nc")
    engine = xr.backends.list_engines()["crab"]
    for source in (
        tmp_path / "other.parquet",
        tmp_path / "a.nc",
        tmp_path,
        tmp_path / "absent",
        io.BytesIO(b"x"),
        3,
    ):
        assert not engine.guess_can_open(source)


def test_options(tmp_path):
    images = ragged(tmp_path)
    data, log = tmp_path / "data.parquet", tmp_path / "log.parquet"
    assert list(opened(tmp_path, annotations=False)) == list(opened(data)) == ["data"]
    assert list(opened(data, annotations=log)) == ["data", "mask", "labels"]
    assert not {"mask", "sha256"} & set(opened(tmp_path, drop_variables=["mask", "sha256"]).variables)
    stored = opened(tmp_path, mask_and_scale=False).data
    assert (stored.dtype, stored.attrs["bit_depth"]) == (np.uint8, 8)
    assert_array_equal(stored, padded(images, 0))
    some = opened(tmp_path, udt=[udt(4), udt(1)])
    assert_array_equal(some.data, padded([images[4], images[1]]))
    assert list(some.region_entry.values) == [udt(4), udt(4), udt(1), udt(1)]
    assert opened(tmp_path, udt=udt(2)).data.dtype == np.uint8
    assert opened(tmp_path, chunks={"entry": 6, "y": -1}).data.chunks == ((6,), (7,), (9,))


DTYPES = [
    "bool",
    "int8",
    "uint16",
    "int32",
    "uint64",
    "float16",
    "float32",
    "float64",
    "longdouble",
    "complex64",
    "clongdouble",
]


@pytest.mark.parametrize("dtype", DTYPES)
def test_raw_number_types(dtype, tmp_path):
    images = [(noise(3, 4) % 5).astype(dtype), noise(2, 5).astype(dtype)]
    save(tmp_path / "d.parquet", [entry(i, image) for i, image in enumerate(images)])
    assert_array_equal(opened(tmp_path, udt=udt(0)).data.values, images[0], strict=True)
    stack = opened(tmp_path).data
    assert_array_equal(stack[1, :2], images[1])
    assert stack[1, 2].isnull().all()


def test_padding_never_rounds(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, [[2**60 + 1]]), entry(1, [[1, 2]])])
    with pytest.raises(cx.CrabError, match="mask_and_scale=False"):
        opened(tmp_path).load()
    assert opened(tmp_path, mask_and_scale=False).data[0, 0, 0] == 2**60 + 1


def test_groups_and_renditions(tmp_path):
    small, large = entry(0, noise(2, 3)), entry(0, noise(4, 6))
    save(
        tmp_path / "a.parquet",
        [
            small,
            entry(1, noise(4, 6)),
            entry(2, np.ones(3, "f4"), ["temporal"], value_domain="magnitude 1 Pa"),
        ],
    )
    save(tmp_path / "b.parquet", [large, small])
    save(tmp_path / "log.parquet", [note(0, (1, 2, 1, 4), (4, 6)) | {"sha256": large["sha256"]}])
    tree = xr.open_datatree(tmp_path, engine="crab")
    assert {name: node.sizes["entry"] for name, node in tree.children.items()} == {
        "y_x_uint8": 2,
        "time_float32": 1,
        "y_x_uint8_2": 1,
    }
    assert tree["time_float32"]["data"].units == "Pa"
    with pytest.raises(ValueError, match=r"y_x_uint8_2.*group=.*open_datatree"):
        opened(tmp_path)
    with pytest.raises(KeyError, match="time_float32"):
        opened(tmp_path, group="nothing")
    assert opened(tmp_path, udt=udt(0)).data.shape == (4, 6)
    assert opened(tmp_path, group="y_x_uint8_2").data.shape == (1, 2, 3)
    picked = opened(tmp_path, udt=udt(0), sha256=small["sha256"].hex())
    assert picked.mask.values.tolist() == [[True, True, False], [False] * 3]
    assert cx.open_deposit(tmp_path).regions.same_source.tolist() == [True]
    assert cx.open_deposit(
        [tmp_path / "a.parquet", tmp_path / "log.parquet"]
    ).regions.same_source.tolist() == [False]


def test_differing_scales(tmp_path):
    save(
        tmp_path / "d.parquet",
        [entry(0, noise(2, 2)), entry(1, noise(2, 2), ["spatial 2 m", "spatial 250 mm"])],
    )
    ds = opened(tmp_path)
    assert (ds.y.values.tolist(), ds.y_step.values.tolist(), ds.x.values.tolist()) == (
        [0, 1],
        [0.5, 2],
        [0, 0.25],
    )
    assert "x_step" not in ds
    assert "units" not in ds.y.attrs


def test_regions_labels_and_names(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(2, 4))])
    boxes = [(0, 1, 0, 2), (0, 2, 0, 4), (0, 1, 1, 3)]
    save(
        tmp_path / "a.parquet",
        [note(0, box, (2, 4), i, x=i, y_start=i, **{"a/b": i}) for i, box in enumerate(boxes)],
    )
    ds = opened(tmp_path, udt=udt(0))
    assert ds.labels.values.tolist() == [[1, 3, 3, 2], [2, 2, 2, 2]]
    assert (ds.region_x_start.values.tolist(), ds.region_x_stop.values.tolist()) == (
        [0, 0, 0.25],
        [0.5, 1, 0.75],
    )
    assert (ds.field_x, ds.a_b, ds.region_field_y_start.values.tolist()) == (1, 1, [0, 1, 2])


def test_seventy_thousand_labels(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, np.zeros((280, 250), "u1"))])
    save(
        tmp_path / "a.parquet",
        [note(0, (i // 250, i // 250 + 1, i % 250, i % 250 + 1), (280, 250), i) for i in range(70_000)],
    )
    assert_array_equal(opened(tmp_path).labels.values.ravel(), np.arange(1, 70_001))


@pytest.mark.parametrize("chunks", [None, {}])
def test_one_frame_of_a_huge_mask(chunks, tmp_path):
    shape = (20_000, 1080, 1920, 3)
    save(
        tmp_path / "d.parquet",
        [media(0, b"-", "video/mp4", shape, "u1", VIDEO) | {"data": None, "data_uri": "dive.mp4"}],
    )
    save(tmp_path / "a.parquet", [note(0, (5000, 9000, 10, 20), shape[:2])])
    mask = opened(tmp_path, udt=udt(0), chunks=chunks).mask
    tracemalloc.start()
    frame = mask.isel(time=6000).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frame.sum() == 10 * 1920 * 3
    assert peak < 3.5 * frame.nbytes


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    images = ragged(folder := tmp_path_factory.mktemp("stack"))
    labels = padded([np.full(image.shape, 2 * i + 1) for i, image in enumerate(images)], 0)
    labels[:, 1:3, 2:5] += 1
    dims = ("entry", "y", "x")
    return folder, xr.Dataset(
        {"data": (dims, padded(images)), "labels": (dims, labels), "mask": (dims, labels > 0)}
    )


@given(selections({"entry": 6, "y": 7, "x": 9}), st.sampled_from([None, {}, "split"]), st.data())
def test_any_selection(stack, key, chunks, data):
    ds = opened(stack[0]).chunk(entry=4, x=2) if chunks == "split" else opened(stack[0], chunks=chunks)
    ds, expected = ds.isel(key), stack[1].isel(key)
    again = data.draw(selections({dim: size for dim, size in expected.sizes.items() if size}))
    for name in expected:
        assert_array_equal(ds[name].isel(again), expected[name].isel(again))
        assert_array_equal(ds[name].T, expected[name].T)


def test_points(stack):
    key = {"entry": xr.DataArray([5, 0, 5], dims="p"), "x": xr.DataArray([1, 8, 0], dims="p")}
    assert_array_equal(opened(stack[0]).data.isel(key).chunk(), stack[1].data.isel(key))


@pytest.mark.parametrize("chunks", [None, {}])
def test_reads_only_what_is_selected(chunks, tmp_path, reads):
    cx.write(tmp_path / "d.parquet", [cx.Entry(udt(i), noise(100, 100, seed=i)) for i in range(1000)])
    column = pq.read_metadata(tmp_path / "d.parquet").row_group(0).column(2)
    ds = opened(f"counted://{tmp_path}", chunks=chunks)
    repr(ds), ds._repr_html_(), repr(ds.data), ds.data._repr_html_()
    first, last = column.data_page_offset, column.data_page_offset + column.total_compressed_size
    assert reads
    assert all(stop <= first or start >= last for _, start, stop in reads)
    reads.clear()
    assert_array_equal(ds.data.isel(entry=[0, 999]), [noise(100, 100, seed=i) for i in (0, 999)])
    assert total(reads) < 25_000


def test_chunks_are_bounded_by_padded_bytes(tmp_path):
    save(tmp_path / "d.parquet", [entry(i, noise(*((900, 900) if i == 7 else (5, 5)))) for i in range(400)])
    save(tmp_path / "a.parquet", [note(0, (0, 1), (5,))])
    ds = opened(tmp_path, chunks={})
    assert 2**24 < np.prod(ds.data.data.chunksize) * 4 <= 2**25
    assert ds.mask.chunks == ds.labels.chunks == ds.data.chunks
    assert all(ds[name].chunks is None for name in ds.coords)
    with pytest.warns(cx.CrabWarning, match=r"Deposit\.map.*measure.*shape=") as caught:
        assert ds.data.count() == 900 * 900 + 399 * 25
    assert len(caught) == 1


def test_without_the_resident_shim_groupby_fails(stack, monkeypatch):
    assert opened(stack[0], chunks={}).data.groupby("label").count().sum() == stack[1].data.count()
    monkeypatch.delattr(shims.ResidentVariable, "_in_memory")
    with pytest.raises(ValueError, match="chunked"):
        opened(stack[0], chunks={}).data.groupby("label").count()


@pytest.mark.parametrize("shim", [True, False])
def test_the_fingerprint_shim_tells_old_from_new(shim, tmp_path, monkeypatch):
    if not shim:
        monkeypatch.delattr(shims.LazyVariable, "chunk")
    save(tmp_path / "d.parquet", [entry(0, noise(4, 4))])
    save(tmp_path / "logs/a.parquet", [note(0, (0, 1, 0, 1), (4, 4))])
    old = opened(tmp_path, chunks={})
    assert opened(tmp_path, chunks={}).mask.data.name == old.mask.data.name
    save(tmp_path / "logs/b.parquet", [note(0, (2, 4, 2, 4), (4, 4))])
    assert (opened(tmp_path, chunks={}).mask != old.mask).sum() == (4 if shim else 0)


@pytest.mark.parametrize("store", ["a.zarr", "a.nc"])
@pytest.mark.parametrize("chunks", [None, {}])
def test_saving(store, chunks, tmp_path):
    images = ragged(tmp_path / "in")
    odd = {"big": 2**62 + 1, "flag": True, "list": [1, 2], "blob": b"\0"}
    save(
        tmp_path / "in/odd.parquet", [note(0, (0, 1), (1,), 500, **odd), note(1, (0, 1), (1,), 500, to=None)]
    )
    ds = opened(tmp_path / "in", chunks=chunks)
    assert (int(ds.big.values[0]), ds.crab.mask(big=2**62 + 1).sum()) == (2**62 + 1, images[0].size)
    ds.to_zarr(tmp_path / store, consolidated=False) if store == "a.zarr" else ds.to_netcdf(tmp_path / store)
    back = xr.open_dataset(tmp_path / store, **({"consolidated": False} if store == "a.zarr" else {}))
    assert_array_equal(back.data, padded(images))
    assert_array_equal(back.mask.values, ds.mask.values, strict=True)
    assert_array_equal(back.collected, ds.collected)
    assert int(back.big.values[0]) == 2**62 + 1


def test_on_worker_processes(stack, client):
    with dask.config.set(scheduler=client):
        ds = opened(stack[0], chunks={}).compute()
        assert_array_equal(ds.data.where(ds.labels % 2 == 0), stack[1].data.where(stack[1].labels % 2 == 0))


def test_annotations_alone(stack):
    ds = opened(stack[0] / "log.parquet")
    assert list(ds) == ["mask", "labels"]
    assert_array_equal(ds.labels, stack[1].labels)
    assert (ds.instrument[0], ds.collected[0]) == ("acme/cam/SN1", np.datetime64("2023-11-14T22:13:20"))


def test_fit_pad(tmp_path):
    save(
        tmp_path / "d.parquet",
        [entry(0, np.uint8([[1, 2, 3, 4, 5, 6]])), entry(1, np.uint8([[7], [8], [9]]))],
    )
    save(tmp_path / "a.parquet", [note(0, (0, 1, 0, 3), (1, 6))])
    ds = opened(tmp_path, shape={"y": 3, "x": 4}, chunks={})
    assert ds.data.dtype == np.uint8
    assert ds.data.values.tolist() == [
        [[0] * 4, [2, 3, 4, 5], [0] * 4],
        [[0, 7, 0, 0], [0, 8, 0, 0], [0, 9, 0, 0]],
    ]
    assert ds.data.where(ds.mask).sum() == 5
    assert_array_equal(ds.crab.mask(), ds.mask)
    assert ds.isel(entry=1).crab.trim().data.values.tolist() == [[7], [8], [9]]
    with pytest.raises(cx.CrabError, match="no axis"):
        opened(tmp_path, shape={"time": 3})


@given(st.integers(1, 30), st.integers(1, 30), st.data())
def test_fit_resize_agrees_with_pillow(tmp_path_factory, height, width, data):
    from PIL import Image

    image, folder = noise(11, 16, dtype="f4"), tmp_path_factory.mktemp("resize")
    save(folder / "d.parquet", [entry(0, image)])
    save(folder / "a.parquet", [note(0, (0, 11, 8, 16), (11, 16))])
    ds = opened(folder, udt=udt(0), shape={"y": height, "x": width}, fit="resize")
    expected = xr.DataArray(
        np.asarray(Image.fromarray(image).resize((width, height), Image.BILINEAR)), dims=("y", "x")
    )
    key = data.draw(selections(expected.sizes))
    np.testing.assert_allclose(ds.data.isel(key), expected.isel(key), rtol=1e-5)
    assert ds.mask.sum() == height * (width - width // 2) == ds.crab.mask().sum()
    assert width == 16 or ds.x_step == pytest.approx(0.25 * 16 / width)

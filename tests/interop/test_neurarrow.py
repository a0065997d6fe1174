import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import entry, noise, save, udt

import crab_xarray as cx
from crab_xarray.interop import neurarrow

FILES = [
    "h01.pointclouds.parquet",
    "example_no_context.skeletons.arrow",
    "toy.skeletons.parquet",
    "toy.skeletons.arrow",
    "toy.connections.parquet",
    "toy.dotprops.arrow",
]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("target", ["a.arrow", "a.parquet", "hive"])
def test_public_tables(name, target, real, tmp_path):
    expected = json.loads((real / "neurarrow/expected.json").read_text())[name]
    ds = neurarrow.read(real / "neurarrow" / name)
    assert (ds.attrs, list(ds.sizes.values())) == (expected["metadata"], [expected["rows"]])
    for column, values in (expected.get("columns") or expected["first_3_rows"]).items():
        found = [None if value != value else value for value in ds[column].values.tolist()[: len(values)]]
        assert found == (
            [None if value is None else dict(value) for value in values] if column == "attr" else values
        )
    if not expected["conforms"]:
        with pytest.raises(cx.CrabError, match="context"):
            neurarrow.write(ds, tmp_path / target)
        return
    neurarrow.write(ds, tmp_path / target)
    (dim,) = ds.dims
    xr.testing.assert_identical(neurarrow.read(tmp_path / target).sortby(dim), ds.sortby(dim))
    if target == "a.parquet":
        for column in pq.read_schema(tmp_path / target):
            wanted = expected["fields"][column.name].replace("item", "element")
            assert (str(column.type) + " not null" * (not column.nullable)).split(" ('")[0].rstrip(
                ">"
            ) == wanted.split(" ('")[0].rstrip(">")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ds: ds.assign_attrs(version="one"), "PEP 440"),
        (lambda ds: ds.assign_attrs(unit="um"), "unit"),
        (lambda ds: ds.assign_attrs(owner="me"), "attr:"),
        (lambda ds: ds.assign(size=ds.x), "attr:"),
        (lambda ds: ds.assign({"org.example:size": ds.x}), "version"),
        (lambda ds: ds.drop_vars("z"), "need the field z"),
        (lambda ds: ds.assign(x=ds.radius), "null"),
        (lambda ds: ds.isel(sample_id=[0, 1, 1]), "unique"),
        (lambda ds: ds.isel(sample_id=[1, 2]), "one null parent"),
        (lambda ds: ds.isel(sample_id=[0, 2]), "same fragment"),
        (lambda ds: ds.isel(sample_id=[0, 1, 2]).assign(parent_id=("sample_id", [None, 3, 2])), "cycle"),
    ],
)
def test_writing_is_strict(change, cause, real, tmp_path):
    with pytest.raises(cx.CrabError, match=cause):
        neurarrow.write(change(neurarrow.read(real / "neurarrow/toy.skeletons.arrow")), tmp_path / "a.arrow")
    assert not list(tmp_path.iterdir())


def test_reading_is_lenient(tmp_path):
    columns = {
        "sample_id": [1, -5],
        "fragment_id": pa.array([1, 1], pa.int32()),
        "parent_id": [-1, 1],
        "x": [0, 1],
        "other": ["a", "b"],
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    ds = neurarrow.read(tmp_path / "a.parquet")
    assert (ds.sample_id.values.tolist(), ds.parent_id.values.tolist(), ds.x.dtype) == (
        [1, 2**64 - 5],
        [None, 1],
        np.float64,
    )


def test_regions_round_trip(real, demo, tmp_path):
    dep = cx.open_deposit(real / "crab/ifcb")
    neurarrow.from_crab(dep, tmp_path / "a.pointclouds.parquet")
    cloud = neurarrow.read(tmp_path / "a.pointclouds.parquet")
    assert (cloud.unit, cloud.x[0], cloud.y[0], cloud.z[0]) == (
        "meter",
        pytest.approx(44 / 2.8e6),
        pytest.approx(17 / 2.8e6),
        0,
    )
    neurarrow.to_crab(tmp_path / "a.pointclouds.parquet", tmp_path / "a.parquet", dep)
    back = cx.open_deposit([real / "crab/ifcb/data.parquet", tmp_path / "a.parquet"])
    pd.testing.assert_frame_equal(back.regions.drop(columns="uuid"), dep.regions.drop(columns="uuid"))

    mixed, dive = cx.open_deposit(demo), "udt1__synthetic__camera__1__1750000000__dive"
    with pytest.warns(cx.CrabWarning, match="count samples"):
        neurarrow.from_crab(mixed, tmp_path / "b.arrow")
    with pytest.warns(cx.CrabWarning, match="other entries"):
        neurarrow.to_crab(tmp_path / "b.arrow", tmp_path / "b.parquet", mixed, dive)
    assert cx.open_deposit(tmp_path / "b.parquet").regions[["start", "stop", "taxon"]].values.tolist() == [
        [(0, 28, 18, 0), (30, 72, 92, 3), "Aurelia"]
    ]


def test_others_tables(tmp_path):
    dep = cx.open_deposit(save(tmp_path / "d.parquet", [entry(0, noise(20, 20), ["spatial 1e-7 m"] * 2)]))
    columns = {
        "fragment_id": [2**63] * 2 + [4],
        "x": [0.3, 0.75, 1],
        "y": [0.1, 0.1, 1.5],
        "z": [0.0] * 3,
        "attr:kind": list("abc"),
    }
    attrs = {"context": "c", "unit": "micrometer", "space": "brain", "frag:4:name": "soma"}
    source = tmp_path / "a.arrow"
    neurarrow.write(
        xr.Dataset(
            {k: ("sample_id", np.array(v, "u8" if "id" in k else None)) for k, v in columns.items()},
            {"sample_id": [1, 2, 3]},
            attrs,
        ),
        source,
    )
    with pytest.raises(cx.CrabError, match="allow_other_space"):
        neurarrow.to_crab(source, tmp_path / "a.parquet", dep, udt(0))
    with pytest.warns(cx.CrabWarning, match="bounding box"):
        neurarrow.to_crab(source, tmp_path / "a.parquet", dep, udt(0), allow_other_space=True)
    regions = cx.open_deposit(tmp_path / "a.parquet").regions
    assert regions[["start", "stop", "fragment_id"]].values.tolist() == [
        [(1, 3), (2, 8), 2**63],
        [(15, 10), (16, 11), 4],
    ]
    assert regions.name[1] == "soma"
    neurarrow.to_crab(source, tmp_path / "b.parquet", dep, udt(0), by="point", allow_other_space=True)
    assert cx.open_deposit(tmp_path / "b.parquet").regions[["start", "kind"]].values.tolist() == [
        [(1, 3), "a"],
        [(1, 7), "b"],
        [(15, 10), "c"],
    ]

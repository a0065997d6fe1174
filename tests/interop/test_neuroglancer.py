import json
import shutil
from collections import Counter

import neuroglancer as ng
import numpy as np
import pandas as pd
import pytest
from helpers import entry, media, noise, note, save, udt
from neuroglancer.read_precomputed_annotations import AnnotationReader
from neuroglancer.write_annotations import AnnotationWriter

import crab_xarray as cx
from crab_xarray.interop import neuroglancer

GEOMETRY = {"pointA": "point_a", "pointB": "point_b"}


@pytest.mark.parametrize(
    "name",
    ["boxes_2d", "boxes_3d_sharded", "ellipsoids_3d", "h01_points", "lines_3d", "points_4d", "polylines_3d"],
)
def test_public_collections(name, real):
    expected = json.loads((real / "neuroglancer/expected.json").read_text())[name]
    frame = neuroglancer.read(real / "neuroglancer" / name)
    rows = {row["id"]: row for row in json.loads(json.dumps(frame.to_dict("records")))}
    # The count of the partial collection is of its spatial index, which lacks the one annotation of its id index.
    assert len(rows) == expected["count"] + (name == "h01_points")
    for number, annotation in expected["by_id"].items():
        wanted = (
            annotation.pop("props")
            | {k: list(map(int, v)) for k, v in annotation.pop("related").items()}
            | annotation
        )
        assert {key: rows[int(number)][GEOMETRY.get(key, key)] for key in wanted} == wanted
    if name == "h01_points":
        assert Counter(map(str, frame.class_label[frame.id != 3867588737])) == expected["class_label_counts"]
        assert rows[3867588737]["class_label_label"] == "dendrite"
    for relationship, objects in expected.get("related_index", {}).items():
        for number, members in objects.items():
            assert {key for key, row in rows.items() if int(number) in (row[relationship] or ())} == set(
                map(int, members)
            ) & set(rows)
    if "sum_pointA" in expected:
        assert list(np.sum(list(frame.point_a), axis=0)) == expected["sum_pointA"]
        assert (
            Counter(str(n) for ids in frame.segment for n in ids)
            == expected["related_index_counts"]["segment"]
        )


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("boxes"), np.random.default_rng(0)
    save(folder / "d.parquet", [entry(0, noise(300, 500), ["spatial 2e-7 m", "spatial 1e-7 m"])])
    y, x = np.divmod(random.permutation(280 * 480)[:1500], 480)
    table = {"udt": udt(0), "y_start": y, "y_stop": y + 1 + x % 20, "x_start": x, "x_stop": x + 1 + y % 20}
    fields = {
        "Taxon name": np.array(["a", "b", None])[x % 3],
        "score": y / 7,
        "n": x,
        "cell": (y % 5).astype("u8") + 2**63,
    }
    with cx.annotate(cx.open_deposit(folder), folder) as log:
        log.add_table(pd.DataFrame(table | fields))
    return cx.open_deposit(folder)


@pytest.mark.parametrize("sharded", [False, True])
def test_export(sharded, boxes, tmp_path, reads):
    for name in ("a", "b"):
        neuroglancer.from_crab(boxes, tmp_path / name, udt(0), sharded, relationships=["cell"], limit=60)
    files = [path for path in (tmp_path / "a").rglob("*") if path.is_file()]
    assert all(
        path.read_bytes() == (tmp_path / "b" / path.relative_to(tmp_path / "a")).read_bytes()
        for path in files
    )
    regions, info = boxes.regions, json.loads((tmp_path / "a/info").read_text())
    assert info["dimensions"] == {"y": [2e-7, "m"], "x": [1e-7, "m"]}
    assert len(info["spatial"]) >= 3

    peer = AnnotationReader(f"file://{tmp_path}/a")
    for row in regions[::97].itertuples():
        found = peer.by_id[row.Index + 1]
        properties = dict(zip((item["id"] for item in info["properties"]), found.props, strict=True))
        assert (tuple(found.point_a), tuple(found.point_b), list(found.segments[0])) == (
            row.start,
            row.stop,
            [row.cell],
        )
        assert (properties["n"], properties["score"]) == (row.n, np.float32(row.score))
        assert (
            info["properties"][-1]["enum_labels"][properties["taxon_name"]]
            == regions["Taxon name"].fillna("")[row.Index]
        )
    assert {int(found.id) for found in peer.relationships["cell"][2**63 + 2]} == set(
        regions.index[regions.cell == 2**63 + 2] + 1
    )
    assert {int(found.id) for found in peer.get_within_spatial_bounds()} == set(range(1, 1501))

    start, stop = np.array(list(regions.start)), np.array(list(regions.stop))
    for lower, upper in (((10, 20), (40, 60)), ((150, 250), (150, 250))):
        reads.clear()
        near = neuroglancer.read(f"counted://{tmp_path}/a", bounds=(lower, upper))
        assert list(near.id - 1) == list(np.flatnonzero(((start <= upper) & (stop >= lower)).all(axis=1)))
        assert list(near.cell) == [(cell,) for cell in regions.cell[near.id - 1]]
        assert 0 < sum(b - a for _, a, b in reads) < sum(path.stat().st_size for path in files) / 2

    neuroglancer.to_crab(tmp_path / "a", tmp_path / "back.parquet", boxes, udt(0))
    columns = ["start", "stop", "Taxon name", "score", "n", "cell"]
    pd.testing.assert_frame_equal(
        cx.open_deposit(tmp_path / "back.parquet").regions[columns], regions[columns]
    )
    (tmp_path / "a/crab_regions.parquet").unlink()
    neuroglancer.to_crab(tmp_path / "a", tmp_path / "plain.parquet", boxes, udt(0))
    plain = cx.open_deposit(tmp_path / "plain.parquet").regions.rename(columns={"taxon_name": "Taxon name"})
    pd.testing.assert_frame_equal(plain[columns[:3]], regions[columns[:3]])


@pytest.mark.parametrize("listings", [False, True])
@pytest.mark.parametrize("sharded", [False, True])
def test_reading_from_a_web_server(sharded, listings, tmp_path, web):
    save(tmp_path / "in/d.parquet", [entry(0, noise(8, 8))])
    save(
        tmp_path / "in/a.parquet", [note(0, (i, i + 1, 0, 2), (8, 8), time=i, cell=10 + i) for i in range(5)]
    )
    dep, web.listings = cx.open_deposit(tmp_path / "in"), listings
    neuroglancer.from_crab(dep, tmp_path / "out", udt(0), sharded=sharded, relationships=["cell"])
    assert list(neuroglancer.read(f"{web.url}/out").cell) == [(10 + i,) for i in range(5)]
    if not sharded and not listings:
        info = json.loads((tmp_path / "out/info").read_text())
        (tmp_path / "out/info").write_text(json.dumps(info | {"spatial": []}))
        with pytest.raises(cx.CrabError, match="does not list"):
            neuroglancer.read(f"{web.url}/out")


def test_what_the_viewer_lacks(demo, tmp_path):
    dep, dive = cx.open_deposit(demo), "udt1__synthetic__camera__1__1750000000__dive"
    with pytest.warns(cx.CrabWarning, match="axis y counts samples"):
        neuroglancer.from_crab(dep, tmp_path / "a", dive)
    assert neuroglancer.read(tmp_path / "a").point_b[0] == (30, 72, 92, 3)
    neuroglancer.from_crab(
        cx.open_deposit(demo / "data.parquet"),
        tmp_path / "none",
        "udt1__synthetic__cytometer__1__1750000000__0",
        True,
    )
    assert neuroglancer.read(tmp_path / "none").empty


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("ellipsoids_3d", (46, 55, 8), (54, 65, 12)),
        ("polylines_3d", (0, 0, 0), (20, 5, 2)),
        ("lines_3d", (-10, 0, 5), (30, 40, 6)),
    ],
)
def test_import_converts_units_and_rounds_outward(name, low, high, real, tmp_path):
    source = real / "neuroglancer" / name
    scales = [
        size * {"m": 1, "nm": 1e-9, "um": 1e-6}[unit]
        for size, unit in json.loads((source / "info").read_text())["dimensions"].values()
    ]
    types = [f"spatial {3 * scale!r} m" for scale in scales[::-1]]
    dep = cx.open_deposit(save(tmp_path / "d.parquet", [media(0, b"-", "x/y", (99, 99, 99), "u1", types)]))
    neuroglancer.to_crab(source, tmp_path / "a.parquet", dep, udt(0))
    region = cx.open_deposit(tmp_path).regions.iloc[0]
    assert (region.start, region.stop) == (
        tuple(max(n // 3, 0) for n in low[::-1]),
        tuple(-(-n // 3) for n in high[::-1]),
    )
    assert region.neuroglancer_id == 1
    assert name != "ellipsoids_3d" or region.neuroglancer_radii == [4, 5, 2]


def test_points_that_share_a_sample(real, tmp_path):
    dep = cx.open_deposit(save(tmp_path / "d.parquet", [entry(0, noise(3, 4), ["spatial 1 mm"] * 2)]))
    with pytest.warns(cx.CrabWarning, match="no axis z.*share a box"):
        neuroglancer.to_crab(real / "neuroglancer/h01_points", tmp_path, dep, udt(0))
    regions = cx.open_deposit(tmp_path).regions
    assert len(regions) + sum(len(json.loads(text)) for text in regions.same_box.dropna()) == 10044


def test_bad_collections(real, tmp_path):
    shutil.copytree(real / "neuroglancer/boxes_2d", folder := tmp_path / "a", copy_function=shutil.copyfile)
    info = json.loads((folder / "info").read_text())
    for change, cause in (
        ({"by_id": {"key": "../b"}}, "leads out"),
        ({"properties": []}, "length|cut short"),
        ({"dimensions": 3}, "wrong type"),
    ):
        (folder / "info").write_text(json.dumps(info | change))
        with pytest.raises(cx.CrabError, match=f"{folder}.*({cause})"):
            neuroglancer.read(folder)


def written(path, kinds, *rows):
    """Write points with the neuroglancer package."""
    properties = [ng.AnnotationPropertySpec(id=f"p{n}", type=kind) for n, kind in enumerate(kinds)]
    space = ng.CoordinateSpace(names=["y", "x"], units="", scales=[1, 1])
    writer = AnnotationWriter(space, "point", properties=properties)
    for row in rows:
        writer.add_point([1, 2], **{f"p{n}": value for n, value in enumerate(row)})
    writer.write(path)
    return path


@pytest.mark.parametrize(
    "kinds",
    [
        ["float32", "uint32", "int16"],
        ["uint32", "uint32"],
        ["uint32", "uint8", "int32", "uint32"],
        ["float32", "float32", "uint32", "uint8"],
        ["uint32", "uint16"],
    ],
    ids="-".join,
)
def test_the_packages_own_padding_of_uint32(kinds, tmp_path):
    rows = [[n + 7 for n in range(len(kinds))], [n + 100 for n in range(len(kinds))]]
    frame = neuroglancer.read(written(tmp_path, kinds, *rows))
    assert frame[[f"p{n}" for n in range(len(kinds))]].values.tolist() == rows


def test_padding_that_shows_no_layout_is_told(tmp_path):
    with pytest.warns(cx.CrabWarning, match="wrong padding of uint32"):
        neuroglancer.read(written(tmp_path, ["float32", "uint32", "int16"], [0.5, 1000, 0]))


def test_an_empty_collection(boxes, tmp_path):
    assert neuroglancer.read(written(tmp_path / "theirs", ["float32", "uint32"])).empty
    save(tmp_path / "d.parquet", [entry(0, noise(3, 5), ["spatial"] * 2)])
    nothing = cx.open_deposit(tmp_path / "d.parquet")
    for sharded in (False, True):
        neuroglancer.from_crab(nothing, tmp_path / str(sharded), udt(0), sharded)
    for name in ("theirs", "False", "True"):
        assert neuroglancer.read(tmp_path / name).empty
        with pytest.warns(cx.CrabWarning, match="there are no annotations"):
            neuroglancer.to_crab(tmp_path / name, tmp_path / "new.parquet", boxes, udt(0))

import hashlib
import pickle

import numpy as np
import pytest
from helpers import T0, binary, entry, media, noise, note, opened, ragged, save, udt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.deposit import statistics


def test_tables_reads_and_reprs(tmp_path):
    images = ragged(tmp_path)
    save(tmp_path / "more.parquet", [note(0, (0, 1), (1,), 999, label="<script>\x1b[31m")])
    dep = pickle.loads(pickle.dumps(cx.open_deposit(tmp_path)))
    assert list(dep.entries.extents) == [image.shape for image in images]
    assert dep.regions.loc[1, ["udt", "start", "stop", "part"]].tolist() == [udt(0), (1, 2), (3, 5), "eye"]
    dep.read(udt(3))[:] = 0
    for array, i in zip(dep.read([udt(3), binary(udt(0)), udt(3)]), (3, 0, 3), strict=True):
        assert_array_equal(array, images[i], strict=True)
    assert dep.to_dataset(udt=udt(1), chunks={}).data.sum() == images[1].sum()
    assert "y_x_uint8: 6" in repr(dep)
    assert "\x1b" not in repr(dep)
    assert "&lt;script&gt;" in dep._repr_html_()


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ({"udt": [udt(1, 2), udt(0, 0)]}, [5, 0]),
        ({"sample": udt(0, 1).rpartition("__")[0]}, [2, 3]),
        ({"sample": [b"\x02" + binary(udt(0, 2))[1:21], udt(0, 77)]}, [4, 5]),
        ({"collected": (T0 + 1, T0 + 2)}, [2, 3]),
        ({"collected": (None, "2023-11-14T22:13:21")}, [0, 1]),
        ({"where": {"n": slice(1, 3), "odd": True}}, [1, 3]),
        pytest.param(
            {"where": {"n": [0, 4.0, "5", 2.5]}},
            [0, 4],
            marks=pytest.mark.filterwarnings("ignore:.*the text '5' matches nothing"),
        ),
        ({"where": {"n": 9}}, []),
        ({"where": {"odd": 0.5}}, []),
        ({"sample": udt(0, 9)}, []),
        ({"udt": []}, []),
    ],
)
def test_select(query, wanted, loaded, tmp_path):
    for s in range(3):
        save(
            tmp_path / f"d{s}.parquet", [entry(udt(i, s), [[2 * s + i]]) for i in range(2)], row_group_size=1
        )
        save(
            tmp_path / f"a{s}.parquet",
            [note(udt(i, s), (0, 1), (1,), n=2 * s + i, odd=bool(i)) for i in range(2)],
        )
    dep = cx.open_deposit(tmp_path)
    assert not loaded or len(dep) == 6
    assert list(dep.select(**query).regions.n) == wanted
    assert opened(tmp_path, chunks={}, **query).data.values.ravel().tolist() == wanted


def test_unknown_names(tmp_path):
    ragged(tmp_path)
    dep = cx.open_deposit(tmp_path)
    for call in (
        lambda: dep.select(udt=udt(77)),
        lambda: dep.read(udt(77)),
        lambda: dep.select(udt=udt(1)).read(udt(2)),
    ):
        with pytest.raises(KeyError, match="unknown UDT"):
            call()
    with pytest.raises(cx.CrabError, match=r"lable.*label"):
        dep.select(where={"lable": "a"})


def test_one_udt_among_200_files(tmp_path, reads):
    for s in range(200):
        save(tmp_path / f"{s}.parquet", [entry(udt(i, s), [[s]]) for i in range(3)])
    assert opened(f"counted://{tmp_path}", udt=udt(1, 123)).data.shape == (1, 1)
    counts = {name: sum(read[0] == name for read in reads) for name, _, _ in reads}
    assert {name for name, count in counts.items() if count > 2} == {"123.parquet"}
    save(tmp_path / "unlisted.parquet", [entry(udt(9, 123), [[-1]])], footer=False, write_statistics=False)
    assert len(cx.open_deposit(tmp_path).select(sample=udt(0, 123))) == 4


def test_lost_data_and_pending_moves(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(4, 4))])
    save(tmp_path / "a.parquet", [note(0, (0, 1, 0, 1), (4, 4), 1, to=7, taxon="x"), note(1, (0, 2), (9,))])
    regions = cx.open_deposit(tmp_path).regions
    assert (list(regions.has_data), list(regions.pending_move)) == ([True, False], [True, False])
    assert opened(tmp_path).mask.sum() == 1
    assert opened(tmp_path, udt=udt(1)).mask.values.tolist() == [True] * 2 + [False] * 7
    with pytest.raises(cx.CrabError, match="no data"):
        cx.open_deposit(tmp_path).read(udt(1))
    save(tmp_path / "late.parquet", [note(0, (2, 4, 2, 4), (4, 4), 0, 7)])
    assert cx.open_deposit(tmp_path).regions.loc[0, ["start", "taxon", "pending_move"]].tolist() == [
        (2, 2),
        "x",
        False,
    ]


def test_verify(tmp_path):
    image = noise(4, 4)
    rows = [
        entry("sound", image),
        entry("hash", image, sha256=bytes(32)),
        entry("short", image, data=b"abc"),
        entry("uri", image, data=None, data_uri="absent.bin"),
        media("png", b"no picture", "image/png", (2, 2), "u1", None),
        entry("dtype", image, numerical_format="object"),
    ]
    save(tmp_path / "d.parquet", rows, {"contains_udts": b"\x02" + bytes(20)})
    save(
        tmp_path / "a.parquet", [note("sound", (0, 1), (4,), to=5, by="someone"), note("lost", (0, 1), (4,))]
    )
    problems = cx.open_deposit(tmp_path).verify()
    assert sorted(zip(problems.problem, problems.udt.fillna("").str.rpartition("__")[2], strict=True)) == [
        ("bad_row", "dtype"),
        ("malformed_annotator", "sound"),
        ("pending_move", "sound"),
        ("region_without_data", "lost"),
        ("undecodable", "png"),
        ("unreachable_uri", "uri"),
        ("wrong_extents", "short"),
        ("wrong_footer_list", ""),
        ("wrong_hash", "hash"),
    ]
    assert_array_equal(opened(tmp_path, udt=udt("hash")).data, image)
    assert_array_equal(opened(tmp_path, udt=udt("sound"), verify=True).data, image)
    with pytest.raises(cx.CrabError, match=r"d\.parquet.*hash.*SHA-256"):
        opened(tmp_path, udt=udt("hash"), verify=True).data[0].load()


def test_the_formats_own_example_is_sound(tmp_path):
    name = "udt1__usa_mc_lane_research_laboratories__imaging_flow_cytobot__225__1748567116__19"
    same = {
        "udt_bin": binary(name.replace("225", "ifcb225")),
        "sha256": hashlib.sha256(noise(400, 600)).digest(),
    }
    types = ["spatial 3.5714285714285716e-07 m"] * 2 + ["chromatic 1.5e-07 m"]
    save(tmp_path / "d.parquet", [entry(name, noise(400, 600), types, **same)])
    rows = [
        note(name, (0, 400, 0, 600), (400, 600), id=1, **more) | same
        for more in ({}, {"by": "a@example.org", "taxon": "t"})
    ]
    save(tmp_path / "a.parquet", rows)
    assert cx.open_deposit(tmp_path).verify().empty
    assert opened(tmp_path, udt=name, verify=True).load().taxon == "t"


def test_map(tmp_path):
    images, dep = ragged(tmp_path), cx.open_deposit(tmp_path)
    result = dep.map(
        lambda image: {"peak": image.max(), "width": image.x[-1], "name": str(image.entry.values)[-1]}
    )
    assert result.peak.chunks is not None
    assert_array_equal(result.peak, [image.max() for image in images])
    assert_array_equal(result.width, [(image.shape[1] - 1) / 4 for image in images])
    assert "".join(result.name.values) == "012345"
    assert dep.map(np.size, raw=True).value.groupby("label").sum().values.tolist() == [
        sum(a.size for a in images[i::2]) for i in range(2)
    ]
    assert dep.select(where={"n": -1}).map(np.mean).sizes["entry"] == 0
    with pytest.raises(cx.CrabError, match=r"0\.5.*one type"):
        dep.map(lambda a: 0.5 if a.size > 40 else 0, raw=True).compute()


def test_tasks_follow_bytes(tmp_path):
    cx.write(
        tmp_path / "d.parquet", [cx.Entry(udt(i), np.full((100, 100), i % 256, "u1")) for i in range(5000)]
    )
    result = cx.open_deposit(tmp_path).map(np.max, raw=True).value
    assert 3 <= result.data.npartitions <= 4
    assert_array_equal(result, np.arange(5000) % 256)


@given(
    st.sampled_from(["u1", "i2", "f4", "f8", "bool"]),
    st.sampled_from([(9, 8), (420, 400)]),
    st.integers(0, 99),
)
def test_measure_agrees_with_numpy(tmp_path_factory, dtype, shape, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("measure")
    image = (random.integers(0, 256, shape) + (1e9 if dtype == "f8" else 0)).astype(dtype)
    image[0, 0] = np.nan if dtype[0] == "f" else 0
    ends = {
        tuple(np.concatenate([np.sort(random.choice(n + 1, 2, False)) for n in shape]).tolist())
        for _ in range(3)
    }
    boxes = sorted((ends | {(0, shape[0], 0, shape[1])}) - {(0, 1, 0, 1)})
    save(folder / "d.parquet", [entry(0, image)])
    save(folder / "a.parquet", [note(0, box, shape, time, taxon="t") for time, box in enumerate(boxes)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistics.slabs, "__defaults__", (30_000,))
        result = cx.open_deposit(folder).measure().compute()
    parts = [image[a:b, c:d].astype(float) for a, b, c, d in boxes]
    for name in ("sum", "mean", "min", "max", "std"):
        np.testing.assert_allclose(result[name], [getattr(np, f"nan{name}")(part) for part in parts], 1e-7)
    assert_array_equal(result["count"], [np.isfinite(part).sum() for part in parts])
    assert_array_equal(result["size"], [part.size / 8 for part in parts])
    assert (result["size"].units, result.taxon[0]) == ("m2", "t")

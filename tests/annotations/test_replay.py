import datetime
import math
import random
from collections import Counter

import pandas as pd
import plain_replay
import pyarrow as pa
import pytest
from helpers import NULL, T0, entry, noise, note, opened, save, udt
from hypothesis import given, settings
from hypothesis import strategies as st

import crab_xarray as cx

BOXES = [
    ((0, 4, 0, 4), (4, 4)),
    ((0, 8, 0, 8), (8, 8)),
    ((0, 2, 1, 3), (4, 4)),
    ((0, 4, 2, 6), (8, 8)),
    ((1, 2), (3,)),
    ((2, 4, 0, 5), (6, 5)),
    ((3, 9, 0, 1), (4, 4)),
]
EXTENTS = (12, 10)


@st.composite
def rows(draw):
    return note(
        udt(0, draw(st.sampled_from([0, 0, 0, 1]))),
        *draw(st.sampled_from(BOXES)),
        time=draw(st.integers(0, 4)),
        id=draw(st.integers(0, 9)),
        to=draw(st.sampled_from([None, None, b"", NULL]) | st.integers(0, 11)),
        by=draw(st.sampled_from([None, "a@example.org"])),
        discard=draw(st.sampled_from([(), (), ("a",), ("b",)])),
        a=draw(st.sampled_from([None, "x", "y"])),
        b=draw(st.sampled_from([None, 1, 2])),
    )


def found(dep):
    return Counter(
        (
            row.udt,
            row.start,
            row.stop,
            row.pending_move,
            *(None if pd.isna(value) else value for value in (row.a, row.b)),
        )
        for row in dep.regions.itertuples()
    )


def expected(log):
    regions = Counter()
    for (name, ends), (fields, pending) in plain_replay.replay(log).items():
        ends = [min(end, 1) for end in (*ends, *[0, 1] * 2)]
        start = tuple(math.floor(end * size) for end, size in zip(ends[0::2], EXTENTS, strict=False))
        stop = tuple(math.ceil(end * size) for end, size in zip(ends[1::2], EXTENTS, strict=False))
        regions[name, start, stop, pending, fields.get("a"), fields.get("b")] += 1
    return regions


def scatter(folder, log, seed):
    chance = random.Random(seed)
    shuffled = chance.sample(log + chance.sample(log, len(log) // 2), len(log) + len(log) // 2)
    for part in range(3):
        if some := shuffled[part::3]:
            save(folder / f"log{part}.parquet", some, row_group_size=2)
    for sample in range(2):
        save(
            folder / f"d{sample}.parquet",
            [entry(udt(0, sample), noise(*EXTENTS)), entry(udt(0, sample), noise(6, 5))],
        )
    return folder


@settings(max_examples=settings().max_examples * 2)
@given(st.lists(rows(), min_size=1, max_size=14), st.integers(0, 99), st.integers(-1, 4))
def test_replay_agrees_with_the_plain_one(tmp_path_factory, log, seed, cut):
    one, other = (scatter(tmp_path_factory.mktemp("log"), log, s) for s in (seed, seed + 1))
    dep, twin = cx.open_deposit(one), cx.open_deposit(other)
    assert found(dep) == expected(log)
    assert found(cx.open_deposit(one, as_of=T0 + cut)) == expected(
        [r for r in log if r["last_modified"] <= T0 + cut]
    )
    assert [row["uuid"].hex() for row in plain_replay.in_order(log)] == list(
        dep.history().uuid.str.replace("-", "")
    )
    pd.testing.assert_frame_equal(dep.regions, twin.regions)
    # A search that skips files gives what reading them all gives.
    assert found(cx.open_deposit(one).select(udt=udt(0, 1))) == found(dep.select(udt=udt(0, 1)))


def test_history_and_disputes(tmp_path):
    a, b, box, other = "a@example.org", "b@example.org", (0, 2, 0, 2), (1, 3, 1, 3)
    log = [
        note(0, box, (4, 4), 0, 0, taxon="x", score=0.5),
        note(0, box, (4, 4), 1, 1, by=a, taxon="z"),
        note(0, box, (4, 4), 2, 2, by=a, taxon="y", discard=["score"]),
        note(0, other, (4, 4), 3, 3, by=b, taxon="y"),
        note(0, box, (4, 4), 4, 4, to=3),
        note(1, box, (4, 4), 5, 5, to=99, taxon="x"),
        note(1, box, (4, 4), 6, 6, to=NULL),
    ]
    dep = cx.open_deposit(path := save(tmp_path / "a.parquet", log))
    history = dep.history()
    assert list(history.action) == ["create", "update", "update", "create", "move", "pending_move", "delete"]
    assert history.loc[2, ["annotator", "software", "file", "set", "discarded"]].tolist() == [
        a,
        "urn:test",
        str(path),
        ("taxon",),
        ("score",),
    ]
    assert history.moved_to[4] == history.uuid[3] == history.region[0] == dep.regions.uuid[0]
    assert len(dep.history(udt(1))) == 2
    assert list(dep.history(where={"taxon": "z"}).last_modified) == [pd.Timestamp(T0 + 1, unit="s")]
    assert dep.disputes("taxon")[["source", "value"]].values.tolist() == [
        [a, "y"],
        [b, "y"],
        ["urn:test", "x"],
    ]
    assert dep.disputes("score").empty


@pytest.mark.parametrize(
    "moment",
    [
        T0 + 1,
        T0 + 1.5,
        "2023-11-14T22:13:21",
        "2023-11-15T00:13:21+02:00",
        datetime.datetime(2023, 11, 14, 22, 13, 21),
    ],
)
def test_as_of_forms(moment, tmp_path):
    save(tmp_path / "a.parquet", [note(0, (0, 1), (1,), time, n=time) for time in range(3)])
    assert opened(tmp_path, as_of=moment).n == 1


@pytest.mark.parametrize(
    ("values", "kinds"),
    [
        ([2**63 + 1, -1, None], [pa.uint64(), pa.int8(), pa.string()]),
        ([2**62 + 1, 0.5, 3], [pa.int64(), pa.float32(), pa.uint8()]),
        ([2**62 + 1, None, 7], [pa.int64(), pa.float64(), pa.int16()]),
        (["x", 5, [1, 2]], [pa.large_string(), pa.int32(), pa.list_(pa.int64())]),
    ],
)
def test_sites_that_type_one_field_differently(values, kinds, tmp_path):
    for folder, names in (("one", "abc"), ("other", "cba")):
        for i, name in enumerate(names):
            row = note(i, (0, 1), (1,), id=i, v=values[i], **{f"site{i}": i})
            save(tmp_path / folder / f"{name}.parquet", [row], types={"field_v": kinds[i]})
    dep = cx.open_deposit(tmp_path / "one")
    assert [None if value is pd.NA else value for value in dep.regions.v.tolist()] == values
    pd.testing.assert_frame_equal(dep.regions, cx.open_deposit(tmp_path / "other").regions)
    assert list(dep.select(where={"v": values[0]}).regions.udt) == [udt(0)]
    assert dep.select(where={"v": 2**62}).regions.empty
    assert str(opened(tmp_path / "one").v.values[0]) == str(values[0])
    cx.merge(tmp_path / "one", tmp_path / "merged")
    pd.testing.assert_frame_equal(cx.open_deposit(tmp_path / "merged").regions, dep.regions)


def test_huge_bounds_scale_exactly(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(7, 1))])
    save(tmp_path / "a.parquet", [note(0, (3 * 2**59 - 1, 4 * 2**59 + 1), (7 * 2**59,))])
    assert cx.open_deposit(tmp_path).regions[["start", "stop"]].values.tolist() == [[(2, 0), (5, 1)]]

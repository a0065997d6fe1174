"""Large catalogues: UDTs held once, 64-bit offsets, and refusing what cannot fit."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from helpers import binary, entry, noise, note, opened, ragged, save, udt
from hypothesis import given
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.deposit import capacity, names, planning
from crab_xarray.errors import LimitError
from crab_xarray.model import columnar, columns

TEXTS = [udt(0), udt(1), udt(0, 1), "short", None]
# The fourth ends as the first does, so that their hashes collide.
BINARIES = [*map(binary, TEXTS[:3]), b"\x03\0" + binary(udt(0))[2:], None]
pairs = st.sampled_from([(i, i) for i in range(3)] * 8 + [(a, b) for a in range(5) for b in range(5)])


@given(st.lists(pairs, max_size=4, unique=True), st.lists(st.lists(pairs, max_size=3), max_size=2))
def test_udts_held_once_equal_those_of_each_row(data, logs):
    files = [data, *logs]

    def table(rows):
        forms = [TEXTS[a] for a, _ in rows], [BINARIES[b] for _, b in rows]
        return pa.table(list(forms), schema=pa.schema(names.FORMS))

    held, whole = names.Names([table(files[0])]), table([row for rows in files for row in rows])
    for rows in files[1:]:
        held.add(table(rows))
    assert held.ids().tolist() == columnar.identities(*whole.columns).tolist()
    assert {form: held.of(form).to_pylist() for form in names.FORMS} == whole.to_pydict()


@pytest.mark.filterwarnings("ignore::crab_xarray.LossWarning")
def test_wide_offsets_change_no_result(tmp_path, monkeypatch):
    ragged(tmp_path)
    save(tmp_path / "more.parquet", [entry(udt(0, 1), noise(3, 3)), entry(0, noise(2, 2))])
    moved = note(0, (1, 3, 2, 5), (4, 9), 200, 200, to=101, by="a@example.org", label="c", tags=["x"])
    save(tmp_path / "moves.parquet", [moved])
    save(tmp_path / "lost.parquet", [note(9, (0, 1), (2,), id=201, label=5)])

    def results(name):
        dep = cx.open_deposit(sorted(tmp_path.glob("*.parquet")))
        cx.merge(sorted(tmp_path.glob("*.parquet")), tmp_path / name)
        frames = [dep.entries, dep.regions, dep.table(), dep.history(), dep.disputes("label"), dep.verify()]
        frames += [dep.select(sample=udt(0), where={"label": "a"}).regions, dep.table(lazy=True).compute()]
        frames += [cx.open_deposit(tmp_path / name).regions]
        datasets = [dep.to_dataset(group="y_x_uint8", chunks={}), dep.measure(), dep.map(np.mean)]
        return dep._view.contents.texts.type, repr(dep), frames, [d.compute() for d in datasets]

    narrow = results("narrow")
    monkeypatch.setattr(columns, "WIDE_BYTES", 1)
    wide = results("wide")
    assert (narrow[0], wide[0], wide[1]) == (pa.string(), pa.large_string(), narrow[1])
    for found, expected in zip(wide[2], narrow[2], strict=True):
        pd.testing.assert_frame_equal(found, expected)
    for found, expected in zip(wide[3], narrow[3], strict=True):
        xr.testing.assert_identical(found, expected)


def test_a_catalogue_that_cannot_fit_is_refused_from_the_footers(tmp_path, reads, monkeypatch):
    for sample in range(4):
        save(tmp_path / f"{sample}.parquet", [entry(udt(i, sample), noise(2, 2)) for i in range(5)])
    monkeypatch.setattr(capacity, "memory_limit", lambda: 6 * capacity.ROW_BYTES)
    monkeypatch.setattr(planning, "MAX_ROWS", 5)
    dep = cx.open_deposit(f"counted://{tmp_path}")
    reads.clear()
    for load in dep.to_dataset, dep.measure, dep.table, lambda: dep.map(np.mean), lambda: dep.entries:
        with pytest.raises(LimitError, match="partitions"):
            load()
    assert not reads
    assert len(dep) == 20 and "20" in repr(dep) and dep._repr_html_() and dep.verify().empty
    assert np.array_equal([dep.read(udt(0, i % 4)) for i in range(9)], [noise(2, 2)] * 9)
    with pytest.raises(KeyError, match="unknown UDT"):
        dep.read(udt(9))
    assert opened(tmp_path, sample=udt(0, 2)).sizes["entry"] == 5
    cx.merge(tmp_path, tmp_path / "merged")
    assert len(cx.open_deposit(tmp_path / "merged")) == 20


def test_a_partition_does_all_that_a_deposit_does(tmp_path):
    images = ragged(tmp_path / "in", 3)
    save(tmp_path / "in" / "later.parquet", [entry(udt(0, 1), noise(2, 2))])
    dep = cx.open_deposit(tmp_path / "in")
    part, same = pickle.loads(pickle.dumps(dep.partitions(max_rows=1)[0])), dep.select(sample=udt(0))
    for work in (
        lambda d: d.table(),
        lambda d: d.table(lazy=True).compute(),
        lambda d: d.disputes("label"),
        lambda d: d.history(udt(1)),
        lambda d: d.select(where={"label": "a"}, collected=(0, None)).regions,
        lambda d: d.map_partitions(lambda inner: inner.entries).compute(),
    ):
        pd.testing.assert_frame_equal(work(part), work(same))
    for work in (
        lambda d: d.to_dataset(ragged=True, chunks={}),
        lambda d: d.measure(),
        lambda d: d.map(np.max),
    ):
        xr.testing.assert_equal(work(part).compute(), work(same).compute())
    part.transform(lambda image: image + 1, tmp_path / "out", "plus", raw=True)
    assert np.array_equal(
        cx.open_deposit(tmp_path / "out").to_dataset().data.max(), np.max([*map(np.max, images)]) + 1
    )

    def annotate(part):
        with cx.annotate(part, f"{tmp_path}/notes/") as log:
            for name in part.entries.udt:
                log.add(name, box={"y": (0, 1)}, seen=True)
        return part.entries.udt

    found = []
    for _ in range(2):  # as when Dask runs a task again
        dep.map_partitions(annotate, ("udt", "str"), max_rows=1).compute()
        found.append(cx.open_deposit([tmp_path / "in", tmp_path / "notes"]).regions)
    pd.testing.assert_frame_equal(*found)
    assert found[0].seen.count() == 4


@pytest.mark.parametrize("shuffled_data", [False, True])
def test_a_partition_is_charged_only_for_its_share_of_a_shuffled_file(shuffled_data, tmp_path, monkeypatch):
    names = [udt(i, sample) for i in range(2) for sample in range(6)]
    save(tmp_path / "log.parquet", [note(name, (0, 2, 0, 2), (2, 2), label="a") for name in names])
    rows = [entry(name, noise(2, 2)) for name in (names if shuffled_data else names[::6] + names[1:6])]
    save(tmp_path / "data.parquet", rows, row_group_size=12 if shuffled_data else 1)
    monkeypatch.setattr(capacity, "memory_limit", lambda: 6 * capacity.ROW_BYTES)
    dep = cx.open_deposit(tmp_path)
    assert dep.table(lazy=True, max_rows=4).label.count().compute() == 12
    with pytest.raises(LimitError):
        dep.partitions(max_rows=12)[0].table()
    if not shuffled_data:  # which a lone partition reads whole
        monkeypatch.setattr(planning, "MAX_ROWS", 4)
        dep.select(sample=udt(0)).transform(np.negative, tmp_path / "out", raw=True)
        assert cx.open_deposit(tmp_path / "out").entries.udt.tolist() == [udt(0), udt(1)]

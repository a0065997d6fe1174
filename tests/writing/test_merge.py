"""Merging one partition at a time."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import T0, entry, noise, note, save, udt

import crab_xarray as cx
from crab_xarray.deposit import planning
from crab_xarray.writing import merge

BOX = (0, 2, 0, 2), (2, 2)


@pytest.fixture(params=[5, 1000])
def source(request, tmp_path, monkeypatch):
    """Shuffled rows of six samples, with repeats, a move across samples, and a field of two types."""
    monkeypatch.setattr(planning, "MAX_ROWS", request.param)
    places = np.random.default_rng(0).permutation([(i, s) for i in range(3) for s in range(6)]).tolist()
    rows = [entry(udt(i, s), noise(2, 2, seed=10 * s + i)) for i, s in places]
    save(tmp_path / "in/data.parquet", rows, row_group_size=7)
    save(tmp_path / "in/again.parquet", [*rows[:4], entry(udt(9, 5), noise(2, 2), x_depth=3)])
    notes = [note(udt(i, s), *BOX, 9 - s, 10 * s + i, n=s) for i, s in places]
    save(tmp_path / "in/log.parquet", notes + notes[:3])
    save(tmp_path / "in/more.parquet", [note(udt(0, 5), *BOX, 20, 99, to=1, n="many")])
    return tmp_path / "in"


def test_a_merged_deposit_is_the_same_and_in_order_of_time(source, tmp_path, monkeypatch):
    monkeypatch.setattr(merge, "_FEWEST_ROWS", 2)
    cx.merge(source, target := tmp_path / "out")
    assert {path.stem for path in target.iterdir()} == {"data", "annotations", "annotations-2"}
    before, after = cx.open_deposit(source), cx.open_deposit(target)
    assert after.history().drop(columns="file").equals(before.history().drop(columns="file"))
    assert sorted(map(str, after.regions.values.tolist())) == sorted(map(str, before.regions.values.tolist()))
    names = before.entries.udt
    assert np.array_equal(after.read(names), before.read(names))
    data = pq.read_table(target / "data.parquet").to_pandas()
    assert [int(name.split("__")[4]) - T0 for name in data.udt] == [*np.repeat(range(6), 3), 5]
    assert data.set_index("udt").x_depth.dropna().to_dict() == {udt(9, 5): 3}
    log = pq.read_metadata(target / "annotations.parquet")
    ends = [log.row_group(group).column(0).statistics for group in range(log.num_row_groups)]
    assert [(end.min, end.max) for end in ends] == [(udt(0, s), udt(2, s)) for s in range(6)]
    assert after.verify().empty


def test_bad_rows_anywhere_leave_no_target(source, tmp_path):
    save(source / "bad.parquet", [entry(udt(5, s), noise(2, 2), extents=None) for s in (3, 4)])
    save(source / "worse.parquet", [note(udt(0, 5), (2, 1), (2,))])
    with pytest.raises(cx.CrabError, match=r"would lose 3 bad rows.*bad\.parquet"):
        cx.merge(source, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]

"""The lazy table, here and on worker processes."""

import numpy as np
import pandas as pd
import pytest
from helpers import VIDEO, entry, noise, note, ragged, save, udt
from servers import total

import crab_xarray as cx

BOX = (0, 2, 0, 2), (2, 2)


def values(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Four samples that differ in their axes, their fields and the types of those."""
    folder = tmp_path_factory.mktemp("uneven")
    held = [
        {"n": 2**62 + 1, "size": 1, "odd": 1, "sure": True},
        {"label": "a", "size": 2.5, "odd": "one", "tags": ["x"]},
        {"n": 3, "label": "b"},
    ]
    for sample, fields in enumerate(held):
        save(folder / f"data-{sample}.parquet", [entry(udt(i, sample), noise(2, 2)) for i in range(2)])
        notes = [note(udt(0, sample), *BOX, **fields), note(udt(0, sample), (0, 1, 1, 2), (2, 2), 1)]
        save(folder / f"log-{sample}.parquet", notes)
    save(folder / "data-3.parquet", [entry(udt(0, 3), noise(2, 2, 2, 3), VIDEO)])
    return folder


@pytest.mark.parametrize("selection", [{}, {"where": {"label": "b"}}, {"udt": [udt(0, 0), udt(0, 2)]}])
def test_the_lazy_table_is_the_eager_one(uneven, selection):
    dep = cx.open_deposit(uneven).select(**selection)
    lazy, eager = dep.table(lazy=True, max_rows=1), dep.table()
    assert lazy.npartitions == (2 if "udt" in selection else 4)
    assert values(lazy.compute()[eager.columns]) == values(eager)
    for part in lazy.partitions:
        assert part.compute().dtypes.to_dict() == lazy.dtypes.to_dict()


def test_values_keep_their_types_in_any_projection(uneven):
    lazy = cx.open_deposit(uneven).table(lazy=True, max_rows=1)
    assert lazy.entry_n.compute().tolist() == [2**62 + 1] * 2 + [pd.NA] * 2 + [3] * 2
    assert lazy.odd.dropna().compute().tolist() == [1, "one"]
    assert (len(lazy), lazy["size"].dtype, lazy.sure.dtype) == (6, float, "boolean")
    assert lazy[lazy.label == "a"].x_stop.compute().tolist() == [0.5]
    assert list(cx.open_deposit(uneven).table(["n", "udt"], lazy=True).compute()) == ["n", "udt"]
    with pytest.raises(KeyError, match="no column is named 'm'"):
        cx.open_deposit(uneven).table(["m"], lazy=True)


def test_only_the_fields_of_a_query_are_read(tmp_path, reads):
    save(tmp_path / "data.parquet", [entry(i, noise(200, 200, seed=i)) for i in range(4)])
    remarks = [np.random.default_rng(i).bytes(50_000) for i in range(4)]
    save(tmp_path / "log.parquet", [note(i, *BOX, label="ab"[i % 2], remark=remarks[i]) for i in range(4)])
    lazy = cx.open_deposit(f"counted://{tmp_path}").table(lazy=True)
    reads.clear()
    assert lazy.groupby(["sample", "label"]).size().compute().tolist() == [2, 2]
    assert total(reads) < 5000
    assert lazy.remark.compute().tolist() == remarks


def test_unread_columns_still_order_rows_that_tie(tmp_path):
    save(tmp_path / "log.parquet", [note(0, *BOX, id=1, a=1, label="z"), note(0, *BOX, id=1, a=2, label="y")])
    dep = cx.open_deposit(tmp_path)
    assert dep.table(lazy=True).label.compute().tolist() == dep.regions.label.tolist() == ["y"]


def test_bounds_of_regions_without_data(tmp_path):
    ragged(tmp_path, 1)
    save(tmp_path / "lost.parquet", [note(7, *BOX)])
    with pytest.warns(cx.LossWarning, match="1 regions are on entries without data"):
        cx.open_deposit(tmp_path).table(lazy=True).compute()
    save(tmp_path / "lost.parquet", [note(udt(7, 1), *BOX)])
    assert cx.open_deposit(tmp_path).table(lazy=True).dim_1_stop.dropna().compute().tolist() == [2]


def test_workers_count_an_archive_on_s3(client, s3, tmp_path):
    for sample in range(4):
        save(
            tmp_path / f"{sample}.parquet", [entry(udt(i, sample), np.full((2, 2), sample)) for i in range(3)]
        )
    notes = [note(udt(i, s), *BOX, label="aab"[i]) for i in range(3) for s in range(4)]
    save(tmp_path / "log.parquet", notes)
    s3.fs.put(f"{tmp_path}/", s3.bucket, recursive=True)
    dep = cx.open_deposit(s3.bucket, storage_options=s3.options)
    counts = dep.table(lazy=True, max_rows=6).groupby(["sample", "label"]).size()
    expected = {(udt(0, s)[:-3], label): count for s in range(4) for label, count in [("a", 2), ("b", 1)]}
    assert counts.compute(scheduler=client).to_dict() == expected
    means = dep.map_partitions(
        lambda part: part.map(np.mean, raw=True).value.to_series(), ("value", float), max_rows=6
    )
    assert means.compute(scheduler=client).tolist() == np.repeat(range(4), 3).tolist()
    assert dep._loaded is None

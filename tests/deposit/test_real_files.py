import hashlib
import json

import numpy as np
import pytest
import xarray as xr
from helpers import opened

import crab_xarray as cx

WRITERS = ["duckdb", "polars", "pandas", "zstd-v2", "spec", "crabdeposit-0.3", "crabdeposit-0.2"]


@pytest.mark.parametrize("writer", ["ifcb", *WRITERS])
def test_every_writer_gives_the_expected_values(real, writer):
    expected = json.loads((real / "crab/expected.json").read_text())
    source = real / "crab/ifcb" if writer == "ifcb" else real / f"crab/writers/{writer}-*.parquet"
    names = {"ifcb": ["roi_x", "roi_y", "adc_time", "pmt_b", "label", "score"]}.get(
        writer, ["label", "score"]
    )
    ds, dep = opened(source, chunks={}).compute(), cx.open_deposit(source)
    assert sorted(ds.entry.values) == sorted(item["udt"] for item in expected)
    for item in expected:
        one, image = ds.sel(entry=item["udt"]), dep.read(item["udt"])
        assert hashlib.sha256(image).hexdigest() == item["sha256"]
        assert list(image.shape) == item["shape"] == [one[f"{dim}_size"] for dim in one.data.dims]
        assert (one.data.sum(), one.data.count()) == (item["sum"], image.size)
        assert one.collected == np.datetime64(item["collected"], "s")
        for name in () if writer.startswith("crabdeposit") else names:
            assert one[name] == item["fields"][name] if name in item["fields"] else one[name].isnull()
    assert dep.verify().empty


def test_grouping_by_label(real):
    expected = json.loads((real / "crab/expected.json").read_text())
    means = [
        e["sum"] / np.prod(e["shape"]) for e in expected if e["fields"].get("label") == "Mesodinium_rubrum"
    ]
    ds = opened(real / "crab/ifcb", chunks={})
    found = ds.data.mean(["y", "x"]).groupby("label").mean().sel(label="Mesodinium_rubrum")
    assert float(found) == pytest.approx(np.mean(means))
    assert ds.data.where(ds.label == "Mesodinium_rubrum", drop=True).sizes["entry"] == len(means)
    assert xr.open_dataset(real / "crab/writers/duckdb-data.parquet").sizes["entry"] == 26


def test_every_cell_survives_a_merge(real, tmp_path):
    cx.merge([real / "crab/ifcb", real / "crab/writers/[dpz]*.parquet"], tmp_path / "merged")
    xr.testing.assert_identical(opened(tmp_path / "merged").load(), opened(real / "crab/ifcb").load())

"""The tidy table, an entry's own fields, and which rendition is the default."""

import hashlib
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import T0, binary, entry, noise, note, opened, ragged, save, udt

import crab_xarray as cx


def test_the_table_has_a_row_for_each_live_region(tmp_path):
    ragged(tmp_path, 2)
    sound = "udt1__acme__mic__SN2__1700000060"
    save(tmp_path / "sound.parquet", [entry(sound, noise(100), ["temporal 0.5 s"])])
    gone = note(1, (1, 3, 2, 5), (5, 8), 200, to=bytes(16))
    save(tmp_path / "more.parquet", [note(sound, (5, 8), (50,), label="call"), gone])
    table, nan = cx.open_deposit(tmp_path).table(), np.nan
    expected = {
        "udt": [udt(0), udt(0), udt(1), sound],
        "instrument": ["acme/cam/SN1"] * 3 + ["acme/mic/SN2"],
        "sample": [f"udt1__acme__cam__SN1__{T0}"] * 3 + [sound],
        "collected": pd.to_datetime([T0] * 3 + [T0 + 60], unit="s"),
        "y_start": [0, 0.5, 0, nan],
        "y_stop": [2, 1.5, 2.5, nan],
        "x_start": [0, 0.5, 0, nan],
        "x_stop": [2.25, 1.25, 2, nan],
        "time_start": [nan, nan, nan, 5],
        "time_stop": [nan, nan, nan, 8],
        "label": ["a", nan, "b", "call"],
        "n": pd.array([0, None, 1, None]),
        "part": [nan, "eye", nan, nan],
        "entry_label": ["a", "a", "b", nan],
        "entry_n": pd.array([0, 0, 1, None]),
        "entry_part": [nan] * 4,
    }
    assert table.uuid.tolist() == cx.open_deposit(tmp_path).regions.uuid.tolist()
    table["entry_part"] = table.entry_part.astype(float)
    pd.testing.assert_frame_equal(table.drop(columns="uuid"), pd.DataFrame(expected), check_dtype=False)


def test_selecting_small_regions_keeps_the_fields_of_their_entries(tmp_path):
    images = ragged(tmp_path, 3)
    eyes = cx.open_deposit(tmp_path).select(where={"part": "eye"})
    for labelled in eyes.to_dataset(), opened(tmp_path, where={"part": "eye"}), eyes.map(np.mean):
        assert labelled.label.values.tolist() == ["a", "b", "a"]
    assert eyes.table().entry_label.tolist() == ["a", "b", "a"]
    sums = [int(image[1:3, 2:5].sum()) for image in images]
    found = eyes.measure()["sum"].compute().groupby("entry_label").sum()
    assert found.values.tolist() == [sums[0] + sums[2], sums[1]]


def digest(image):
    return hashlib.sha256(image.tobytes()).hexdigest()


@pytest.mark.parametrize(
    "read",
    [
        lambda dep: dep.read(udt(0)),
        lambda dep: dep.read([udt(1), udt(0)]),
        lambda dep: dep.to_dataset(udt=udt(0)),
        lambda dep: dep.map(np.mean),
        lambda dep: dep.measure(),
    ],
)
def test_an_arbitrary_default_warns_once(read, tmp_path):
    twin = ragged(tmp_path, 2)[0] + 1
    save(tmp_path / "twin.parquet", [entry(0, twin), entry(1, noise(2, 2))])
    dep = cx.open_deposit(tmp_path)
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(dep.read(udt(0), sha256=digest(twin)), twin)
        assert dep.read(udt(1)).shape == (5, 8)
        with pytest.warns(cx.RenditionWarning, match=f"two renditions of one shape.*sha256='{digest(twin)}'"):
            read(dep)
        read(dep)


def test_a_derived_rendition_ranks_last_whatever_its_size(tmp_path):
    original, larger, alike = noise(2, 2), noise(4, 4), noise(2, 2, seed=1)
    mark = json.dumps({"version": 1, "derived_from": digest(original)})
    save(tmp_path / "a.parquet", [entry(0, image, x_xarray=mark) for image in (larger, alike)])
    save(tmp_path / "b.parquet", [entry(0, original)])
    with warnings.catch_warnings(action="error"):
        dep = cx.open_deposit(tmp_path)
        assert np.array_equal(dep.read(udt(0)), original)
        assert np.array_equal(opened(tmp_path).data[0], original)
    assert dep.entries.sort_values("rendition").sha256.tolist() == [*map(digest, (original, larger, alike))]


def test_udts_without_the_1_name_the_same_entries(tmp_path):
    def old(name):
        return name.replace("udt1__", "udt__")

    rows = [entry(udt(0, s), noise(2, 2, seed=s), udt=old(udt(0, s))) for s in range(2)]
    save(tmp_path / "data.parquet", rows, row_group_size=1)
    save(tmp_path / "log.parquet", [note(udt(0, 1), (0, 2, 0, 2), (2, 2), label="fiber<detritus")])
    assert cx.binary_udt(old(udt(0))) == binary(udt(0))
    for name in udt(0, 1), old(udt(0, 1)):
        assert np.array_equal(cx.open_deposit(tmp_path).read(name), noise(2, 2, seed=1))
        table = cx.open_deposit(tmp_path).select(sample=name[:-3]).table(["instrument", "label", "y_stop"])
        assert table.values.tolist() == [["acme/cam/SN1", "fiber<detritus", 1]]
    assert [len(part.regions) for part in cx.open_deposit(tmp_path).partitions(max_rows=1)] == [0, 1]
    assert cx.open_deposit(tmp_path).verify().empty


def test_magnitudes_with_and_without_a_scale(tmp_path):
    domains = ["magnitude", "magnitude 0.5 dBSPL", "magnitude 2 lux"]
    save(tmp_path / "data.parquet", [entry(i, noise(2, 2), value_domain=d) for i, d in enumerate(domains)])
    for i, unit in enumerate([None, "dBSPL", "lux"]):
        data = opened(tmp_path, udt=udt(i)).data
        assert np.array_equal(data, noise(2, 2)) and data.value_domain == domains[i]
        assert unit is None or data.units.endswith(unit)

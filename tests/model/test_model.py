import numpy as np
import pyarrow as pa
import pytest
from helpers import binary, entry, note, opened, save, udt
from hypothesis import given
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.model.columnar import identities

IFCB = "udt1__usa_mc_lane_research_laboratories__imaging_flow_cytobot__IFCB225__1748567116__19"
IFCB_BINARY = bytes.fromhex("032dc621accf3dc224a43f022373c200006839044c9400f1b21cb527d7")
IFCB_SHORT = "udt1_2dc621accf3d_c224a43f022373c2_00006839044c_9400f1b21cb527d7"


@pytest.mark.parametrize("form", [IFCB, IFCB_BINARY, IFCB_SHORT])
def test_udt_forms_convert_and_select(form, tmp_path):
    assert cx.binary_udt(form) == IFCB_BINARY
    assert cx.short_udt(form) == IFCB_SHORT
    assert cx.compact_udt(form) == bytes.fromhex("022dc621accf3dc224a43f022373c200006839044c")
    save(tmp_path / "d.parquet", [entry(0, [[1]]), entry(IFCB, [[2]])])
    ds = opened(tmp_path, udt=form)
    assert (ds.data.dims, ds.data.item(), ds.entry.item()) == (("y", "x"), 2, IFCB)
    assert ds.instrument.item() == "usa_mc_lane_research_laboratories/imaging_flow_cytobot/IFCB225"
    assert ds["sample"].item() == IFCB_SHORT.rpartition("_")[0]


@pytest.mark.parametrize("bad", ["", "udt1__a__b__c", "udt1_00", b"\x03short", 7, f"udt1__a__b__c__{2**48}"])
def test_no_udt(bad):
    with pytest.raises(cx.CrabError, match="not a UDT"):
        cx.binary_udt(bad)


def test_rows_belong_together_by_either_form(tmp_path):
    text = IFCB.replace("IFCB225", "225")
    save(tmp_path / "d.parquet", [entry(text, [[1, 2]], udt_bin=IFCB_BINARY)])
    save(tmp_path / "other.parquet", [entry(0, [[3, 4]])])
    save(tmp_path / "a.parquet", [note(text, (0, 1, 0, 2), (1, 2), a=1)])
    save(tmp_path / "b.parquet", [note(IFCB, (0, 1, 0, 2), (1, 2), b=2)])
    for form in (text, IFCB, IFCB_SHORT, binary(text)):
        ds = opened(tmp_path, udt=form)
        assert (ds.entry.item(), ds.a.item(), ds.b.item()) == (text, 1, 2)


@pytest.mark.parametrize(
    ("kinds", "dims"),
    [
        (["spatial"], "x"),
        (["temporal", "angular", "angular", "chromatic"], "time y x channel"),
        (["spatial"] * 3, "z y x"),
        (["feature", "feature", "magnitude", "salinity"], "feature feature_2 magnitude salinity"),
        (["frequency"], "frequency dim_1 dim_2"),
        (["spatial", "spatial", "chromatic 1.5e-07 m"], "y x"),
        (["entry"], "entry_2"),
    ],
)
def test_dimension_names(kinds, dims, tmp_path):
    save(tmp_path / "d.parquet", [entry(0, np.zeros([3] * len(dims.split())), kinds)])
    ds = opened(tmp_path, udt=udt(0))
    assert ds.data.dims == tuple(dims.split())
    assert (list(ds.band.values) == ["red", "green", "blue"]) if "channel" in dims else "band" not in ds


@pytest.mark.parametrize(
    ("text", "log_scale", "values", "units"),
    [
        ("feature", "first_gap", [0, 1, 2, 3], None),
        ("temporal 0.03333333333333333 s", "first_gap", [0, 1 / 30, 2 / 30, 0.1], "s"),
        ("spatial 0.3 m", "first_gap", [0, 0.3, 0.6, 3 * 0.3], "m"),
        ("frequency 4 Hz log 2", "first_gap", [4, 8, 16, 32], "Hz"),
        ("frequency 9 Hz log 10", "first_gap", [1, 10, 100, 1000], "Hz"),
        ("frequency 9 Hz log 10", "first_bin", [9, 90, 900, 9000], "Hz"),
        ("frequency 4 Hz log 0.5", "first_gap", [0, 4, 6, 7], "Hz"),
        ("frequency 4 Hz log 1", "first_gap", [0, 4, 8, 12], "Hz"),
        ("  FREQUENCY  2 kHz ", "first_gap", [0, 2000, 4000, 6000], "Hz"),
        ("Spatial 1E-6 M", "first_gap", [0, 1e-6, 2e-6, 3e-6], "m"),
        ("spatial 1 um", "first_gap", [0, 1e-6, 2e-6, 3e-6], "m"),
        ("spatial 1\u00b5m", "first_gap", [0, 1e-6, 2e-6, 3e-6], "m"),
    ],
)
def test_coordinates(text, log_scale, values, units, tmp_path):
    save(tmp_path / "d.parquet", [entry(0, np.zeros(4), [text])])
    data = opened(tmp_path, udt=udt(0), log_scale=log_scale).data
    coordinate = data[data.dims[0]]
    assert coordinate.values.tolist() == values
    assert (coordinate.attrs.get("units"), coordinate.attrs["domain_type"]) == (units, text)


@given(
    st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), min_size=1, max_size=8), st.integers(0, 30)
)
def test_rows_are_one_entry_when_either_form_agrees(pairs, tail):
    texts = pa.array(["cut", *(udt(a) + "x" * tail for a, _ in pairs)])[1:]
    found = identities(texts, pa.array([binary(udt(b)) for _, b in pairs]))
    linked = np.array([[a == c or b == d for c, d in pairs] for a, b in pairs])
    assert ((found[:, None] == found) == np.linalg.matrix_power(linked, len(pairs))).all()

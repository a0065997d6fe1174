import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import note, ragged, save, udt

import crab_xarray as cx
from crab_xarray.interop import beat


def declared(prefix, fields, name="user/a/1", encoding="utf-8"):
    (path := prefix / f"dataformats/{name}.json").parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(fields), encoding)
    return beat.load(prefix, name)


def test_beats_own_verdicts(real):
    expected = json.loads((real / "beat/expected.json").read_text())
    cases = [
        (prefix, *item) for prefix in ("core_prefix", "backend_prefix") for item in expected[prefix].items()
    ]
    assert len(cases) == 70
    for prefix, name, verdict in cases:
        if verdict["valid"]:
            assert sorted(beat.load(real / "beat" / prefix, name).fields) == sorted(verdict["fields"])
        else:
            with pytest.raises(ValueError, match=name):
                beat.load(real / "beat" / prefix, name)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"a": {"1b": "bool"}}, "field a.1b: a name"),
        ({"a": [1] * 6 + ["bool"]}, "field a: an array is 1 to 5"),
        ({"a": [1.5, "bool"]}, "field a: an array"),
        ({"a": "../../../x/1"}, "field a: .* neither"),
        ({"#other": 1}, "field #other"),
        ({"a": json.loads('{"a":' * 40 + "{}" + "}" * 40)}, "nested more than 32"),
    ],
)
def test_errors_name_the_field_and_the_rule(fields, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        declared(tmp_path, fields)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_declarations_as_windows_saves_them(encoding, tmp_path):
    assert declared(tmp_path, {"a": "bool"}, encoding=encoding).fields == {"a": "bool"}


def test_references_cannot_multiply_without_end(tmp_path):
    declared(tmp_path, {"a": "bool"}, "user/a/0")
    with pytest.raises(ValueError, match="expands to over"):
        for n in range(1, 8):
            declared(tmp_path, dict.fromkeys("abcdefghijklmnopqrst", f"user/a/{n - 1}"), f"user/a/{n}")


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        ("int8", [127, np.int8(1), 2.0, True], [128, np.int16(1), 0.5, "1", None, [1], float("nan")]),
        ("uint64", [2**64 - 1, np.uint8(1)], [-1, 2**64, np.int8(1)]),
        ("float32", [0.5, 3, float("nan"), np.int16(1)], [0.1, 2**24 + 1, np.float64(1), 1e300, 1j]),
        ("float64", [np.int64(5)], [np.int64(2**53 + 1), 2**53 + 1]),
        ("complex64", [1j, 0.5], [0.1j]),
        ("bool", [True, np.True_], [2, np.uint8(1)]),
        ("string", ["a", np.str_("a")], [1, b"a", None]),
        (
            [2, 0, "int8"],
            [[[1], [2]], np.zeros((2, 5), "i1"), [[], []]],
            [
                [],
                [1, 2],
                [[1], [2, 3]],
                [[1.5], [2]],
                np.zeros((2, 1)),
                np.zeros((3, 1), "i1"),
                [[[1]], [[1]]],
            ],
        ),
        ([0, {"x": "bool"}], [[], [{"x": True}]], [[{}], [{"x": True, "y": 1}], {"x": True}]),
        ([0, "string"], [np.array(["a"])], ["ab", [1]]),
    ],
)
def test_validate(kind, good, bad, tmp_path):
    declaration = declared(tmp_path, {"v": kind})
    for value in good:
        declaration.validate({"v": value})
    for record in [{}, {"v": good[0], "v2": 1}, *({"v": value} for value in bad)]:
        with pytest.raises(ValueError, match="field v"):
            declaration.validate(record)


def test_annotating_with_a_schema(tmp_path):
    ragged(tmp_path / "in")
    schema = declared(
        tmp_path, {"n": "uint8", "at": {"x": "float32"}, "grid": [2, 0, "int16"], "z": "complex64"}
    )
    fields = {"n": 3, "at": {"x": 0.5}, "grid": np.int8([[1], [2]]), "z": 1j}
    with cx.annotate(cx.open_deposit(tmp_path / "in"), tmp_path / "a.parquet", schema=schema) as log:
        region = log.add(udt(0), **fields)
        log.update(region, n=4)
        log.add_table(pd.DataFrame([{"udt": udt(1), **fields}]))
        for edit in (
            lambda: log.add(udt(0), n=1),
            lambda: log.update(region, n=256),
            lambda: log.update(region, m=1),
            lambda: log.discard_field(region, "n"),
            lambda: log.add_table(pd.DataFrame([{"udt": udt(1), **fields, "n": -1}])),
        ):
            with pytest.raises(ValueError, match="field"):
                edit()
    types = {column.name: column.type for column in pq.read_schema(tmp_path / "a.parquet")}
    assert (types["field_n"], types["field_at"], types["field_grid"]) == (
        pa.uint8(),
        pa.struct({"x": pa.float32()}),
        pa.list_(pa.list_(pa.int16())),
    )
    assert cx.open_deposit(tmp_path / "a.parquet").regions.loc[0, ["n", "grid", "z"]].tolist() == [
        4,
        [[1], [2]],
        {"real": 0, "imag": 1},
    ]


@pytest.mark.parametrize("source", ["real", "mixed", "lost"])
def test_records_validate(source, real, demo, tmp_path):
    save(
        tmp_path / "log/a.parquet",
        [note(0, (0, 1), (2,), big=2**63, nested={"x": [1.5]}), note(1, (0, 1), (2,), flag=True)],
        types={"field_big": pa.uint64()},
    )
    dep = cx.open_deposit(
        {"real": real / "crab/ifcb", "mixed": [demo, tmp_path / "log"], "lost": tmp_path / "log"}[source]
    )
    declaration, records = declared(tmp_path, beat.declare(dep).fields), list(beat.records(dep))
    for record in records:
        declaration.validate(record)
    assert sum(len(record["regions"]) for record in records) == len(dep.regions)
    if source == "real":
        first, last = records[0], records[-1]["regions"][0]
        assert (first["data"].sum(), first["collected"], first["regions"][0]["present"]["label"]) == (
            499893,
            1369561927,
            False,
        )
        assert (last["fields"]["label"], last["fields"]["roi_x"]) == ("Mesodinium_rubrum", 812)

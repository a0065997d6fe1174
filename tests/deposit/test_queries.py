"""Queries that cannot match, and selections that are empty."""

import datetime
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from helpers import entry, noise, note, opened, ragged, save, udt

import crab_xarray as cx
from crab_xarray.cli.main import main

WHEN = datetime.datetime(2025, 6, 1, 12)


@pytest.fixture(scope="module")
def typed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("typed")
    save(folder / "data.parquet", [entry(0, noise(2, 2))])
    save(folder / "log.parquet", [note(0, (0, 2, 0, 2), (2, 2), score=0.9, code="5", sure=True, when=WHEN)])
    save(folder / "tags.parquet", [note(0, (0, 2, 0, 2), (2, 2), tags=["a", "b"])])
    # This writer had to guess a type for a field of which it has no value.
    save(folder / "more.parquet", [note(0, (0, 1, 0, 1), (2, 2), code=None)], types={"field_code": pa.int8()})
    return folder


ASKS = [
    lambda folder, where: len(cx.open_deposit(folder).select(where=where)),
    lambda folder, where: len(cx.open_deposit(folder).history(where=where)),
    lambda folder, where: opened(folder, where=where).sizes["entry"],
    lambda folder, where: len(cx.open_deposit(folder).partitions()[0].select(where=where)),
]


@pytest.mark.parametrize(
    ("field", "wrong", "spelling", "right"),
    [
        ("score", (0.8, 1), "slice(0.8, 1)", slice(0.8, 1)),
        ("score", ">0.8", "slice(0.8, None)", slice(0.8, None)),
        ("score", "0.8-1", "slice(0.8, 1)", slice(0.8, 1)),
        ("score", ["0.9"], "write 0.9", [0.9]),
        ("score", slice(1, 0.8), "lower end first", slice(0.8, 1)),
        ("score", lambda score: score > 0.8, "slice(0.8, 1)", slice(0.8, 1)),
        ("score", pd.Interval(0.8, 1), "slice(0.8, 1)", slice(0.8, 1)),
        ("score", {"gt": 0.8}, "type dict", {0.9: "sure"}.keys()),
        ("code", re.compile("5"), "type Pattern", {"five": "5"}.values()),
        ("code", b"5", "type bytes", "5"),
        ("code", WHEN, "type datetime", "5"),
        ("tags", "a", "[['a', 'b']]", [["a", "b"]]),
        ("code", 5, "write '5'", "5"),
        ("code", slice(1, 9), "give a value", ["4", "5"]),
        ("sure", "true", "True or False", True),
        ("when", "2025-06-01T12:00", "pandas.Timestamp(", pd.Timestamp(WHEN)),
    ],
)
def test_a_term_that_cannot_match_shows_the_right_spelling(typed, field, wrong, spelling, right):
    for ask in ASKS:
        with pytest.warns(cx.QueryWarning, match=re.escape(spelling)) as caught:
            assert ask(typed, {field: wrong}) == 0
        assert len(caught) == 1
        with warnings.catch_warnings(action="error"):
            assert ask(typed, {field: right}) == 1


def test_times_that_cannot_be_meant(typed):
    dep = cx.open_deposit(typed)
    for ends, advice in [((2000, 2100), "write '2000'"), (("2100", "2000"), "earlier time first")]:
        with pytest.warns(cx.QueryWarning, match=advice):
            assert not len(dep.select(collected=ends))
    assert len(dep.select(collected=("2000", "2100"))) == 1


def test_where_must_be_a_mapping(typed):
    with pytest.raises(cx.CrabError, match="where must be a dict such as"):
        cx.open_deposit(typed).select(where="score > 0.8")


@pytest.mark.parametrize("command", ["regions", "history"])
def test_commands_show_their_own_spelling(typed, command):
    def run(term):
        return CliRunner().invoke(main, [command, str(typed), "--where", term]).output

    for term, spelling in {"score=>0.8": "0.8..,", "score=0.8,1": "0.8..1,", "sure=yes": "true or"}.items():
        assert f"matches nothing; write {spelling}" in run(term)
    for term in "score=0.8..", "score=0.9", "code=5", "sure=true", "when=2025-06-01T12:00", "score=null":
        assert "Warning" not in (printed := run(term))
        assert udt(0) in printed


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    ragged(folder := tmp_path_factory.mktemp("full"), 2)
    return folder


@pytest.mark.parametrize(
    "how", [{"udt": []}, {"sample": []}, {"collected": (0, 1)}, {"where": {"label": []}}, "no rows"], ids=str
)
def test_every_call_works_on_nothing(full, how, tmp_path):
    whole = cx.open_deposit(full)
    if how == "no rows":
        for path in full.iterdir():
            pq.write_table(pq.read_table(path)[:0].replace_schema_metadata(), tmp_path / path.name)
    dep = cx.open_deposit(tmp_path) if how == "no rows" else cx.open_deposit(full).select(**how)
    assert (len(dep), dep.read([]), len(pickle.loads(pickle.dumps(dep)))) == (0, [], 0)
    assert "Deposit" in repr(dep) and dep._repr_html_()
    for frame_of in (
        lambda d: d.entries,
        lambda d: d.regions,
        lambda d: d.history(where={"label": "a"}),
        lambda d: d.disputes("label"),
        lambda d: d.verify(),
        lambda d: d.table(["udt", "collected", "sample", "label", "entry_n"]),
        lambda d: d.table(["udt", "label"], lazy=True).compute(),
        lambda d: d.map_partitions(lambda part: part.regions).compute(),
        lambda d: d.select(where={"n": slice(0, 1)}, collected=(0, None)).regions,
    ):
        assert (len(frame := frame_of(dep)), list(frame)) == (0, list(frame_of(whole)))
    assert dep.table().empty and sum(map(len, dep.partitions())) == 0
    assert dep.map(np.mean).compute().value.shape == dep.measure().compute()["mean"].shape == (0,)
    assert (
        dep.to_dataset().sizes["entry"]
        == dep.to_dataset(ragged=True, chunks={}).compute().sizes["entry"]
        == 0
    )
    dep.transform(np.negative, tmp_path / "out")
    assert not list(tmp_path.glob("out/*.parquet")) or not len(cx.open_deposit(tmp_path / "out"))
    if how == "no rows":
        cx.merge(tmp_path, tmp_path / "merged")
        assert not len(cx.open_deposit(tmp_path / "merged"))
        for command in "info", "regions", "history", "verify":
            assert CliRunner().invoke(main, [command, str(tmp_path)]).exit_code == 0

"""What all formats share: tables from spreadsheets, archives, names, and who overwrites whom."""

import ast
import io
import time
import tracemalloc
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from helpers import entry, noise, save, udt
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from test_fuzz import EDITS, edited, fuzz, pytestmark, words  # noqa: F401

import crab_xarray as cx
from crab_xarray.interop import audacity, base, raven

CLEAN = "name\tdepth (m)\tday\ncrabe doré\t3402.700\t2024-02-13\nœuf\t0.5\t2024-03-01\n"


def parsed(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with base.Files(path) as files:
        table = base.read_table(files.lone, ["name", "depth (m)"], **options)
        return (
            list(table.text("name")),
            list(table.numbers("depth (m)")),
            list(map(str, table.times("day").astype("M8[D]"))),
        )


def respelt(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "commas": respelt("\t", ","),
    "semicolons and decimal commas": respelt("\t", ";", ".", ","),
    "quoted decimal commas": respelt("\t", ",", "3402.700", '"3402,7"', "0.5", '"0,5"'),
    "thousands": respelt("3402", "3,402"),
    "thousands by points": respelt(".", ",", "3402", "3.402"),
    "thousands by spaces": respelt("3402", "3\u00a0402"),
    "thousands by spaces, with a comma": respelt("3402.", "3 402,", "0.5", "0,5"),
    "exponent": respelt("3402.700", "3.4027E+03"),
    "capitals": respelt("name\tdepth (m)\tday", "NAME\tDepth_(M)\tDay"),
    "old Mac": respelt("\n", "\r"),
    "doubled returns": respelt("\n", "\r\r\n"),
    "title": "Cruise 7, leg 2\t\t\n\n" + CLEAN,
    "empty rows": respelt("\n", "\n\t\t\n\n"),
    "header again": respelt("œuf", "name\tdepth (m)\tday\nœuf"),
    "padded": respelt("\t", " , "),
    "day first": respelt("2024-02-13", "13/02/2024", "2024-03-01", "01/03/2024"),
    "month first": respelt("2024-02-13", "2/13/24", "2024-03-01", "3/1/24 4:05 PM"),
    "dotted": respelt("2024-02-13", "13.02.2024", "2024-03-01", "1.3.2024"),
    "month names": respelt("2024-02-13", "13-Feb-24", "2024-03-01", "March 1st, 2024"),
    "digits": respelt("2024-02-13", "20240213", "2024-03-01", "45352"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_spreadsheets_variant_reads_as_the_clean_table(name, tmp_path):
    clean = ["crabe doré", "œuf"], [3402.7, 0.5], ["2024-02-13", "2024-03-01"]
    assert parsed(tmp_path / "t.csv", VARIANTS[name]) == clean


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            respelt("3402.700", "3,402", "0.5", "5"),
            r"line 2: in column 'depth \(m\)', '3,402' may be .* decimal=",
        ),
        (respelt("2024-02-13", "01/02/2024"), "line 2: .* dayfirst="),
        (respelt("2024-02-13", "13/02/2024", "2024-03-01", "02/13/2024"), "dayfirst="),
        (respelt("0.5", "deep"), "line 3: .* 'deep' is not a number"),
        (respelt("œuf", "œuf\tbleu"), "line 3: it has more cells"),
        (respelt("depth", "height"), "no header has the columns"),
        (b"PK\3\4" + bytes(99), "save it as text"),
        ("", "it is empty"),
    ],
)
def test_what_is_unclear_is_named(content, cause, tmp_path):
    with pytest.raises(cx.CrabError, match=rf"t\.csv: .*{cause}"):
        parsed(tmp_path / "t.csv", content)


def test_options_decide_what_is_unclear(tmp_path):
    word = "ёж"
    text = f"name;depth (m);day\n{word};3,402;01/02/2024\n".encode("cp1251")
    found = parsed(tmp_path / "t", text, encoding="cp1251", decimal=",", dayfirst=True)
    assert found == ([word], [3.402], ["2024-02-01"])
    assert parsed(tmp_path / "t", text, decimal=".", dayfirst=False)[1:] == ([3402], ["2024-01-02"])


@given(st.lists(st.text("=+-@'\"\t\n, 1é", max_size=6), max_size=3), st.booleans())
def test_text_stays_text(cells, multiline):
    separator = "," if multiline else "\t"
    text = base.format_rows([["first", *cells, "last"]], separator, multiline)
    ((_, back),) = base.split_rows(text, separator, multiline)
    same = (lambda cell: cell) if multiline else str.split
    assert list(map(same, back)) == list(map(same, ["first", *cells, "last"]))


def test_formulas_are_written_behind_an_apostrophe():
    row = ["=1+1", "+A1", "-A1", "@SUM(1)", "'=x", "-5", -5.0]
    assert base.format_rows([row]) == "'=1+1\t'+A1\t'-A1\t'@SUM(1)\t''=x\t-5\t-5.0\n"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


def nested(depth):
    return zipped({"in.zip": nested(depth - 1)} if depth > 1 else {"a.txt": "1\t2\tcall\n"})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nested(4), "nested more than 3 deep"),
        (lambda: zipped({"a.txt": "1\t2\n" * 2**21}), "expands to over 100 times"),
        (lambda: zipped(dict.fromkeys(("a.zip", "b.zip"), zipped({"a.txt": "1\t2\n" * 800_000}))), "expands"),
        (lambda: zipped({"a.txt": "1\t2\n"}, zipfile.ZIP_BZIP2), "not compressed by deflate"),
        (lambda: nested(1)[:-30], "cannot be read as a zip archive"),
    ],
)
def test_archives_past_a_limit_are_refused_quickly(make, cause, tmp_path):
    (path := tmp_path / "in.zip").write_bytes(make())
    start = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(cx.CrabError, match=rf"in\.zip.*{cause}"):
            audacity.read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22 and time.process_time() - start < 2
    finally:
        tracemalloc.stop()


def test_archives_at_and_past_the_other_limits(tmp_path, monkeypatch):
    (path := tmp_path / "in.zip").write_bytes(nested(3))
    assert list(audacity.read(path).source_file) == ["in.zip/in.zip/a.txt"]
    for limit, value in (("MAX_MEMBERS", 2), ("FREE_BYTES", -(10**6))):
        with monkeypatch.context() as patch, pytest.raises(cx.CrabError, match="if you trust it, unpack it"):
            patch.setattr(base._files, limit, value)
            audacity.read(path)


def test_no_name_leads_out_of_the_source(tmp_path):
    (source := tmp_path / "in").mkdir()
    (tmp_path / "outside.txt").write_text("not ours")
    (source / "link.txt").symlink_to(tmp_path / "outside.txt")
    names = ["../outside.txt", "/outside.txt", "..\\outside.txt", "C:\\outside.txt", "a/../../outside.txt"]
    (source / "a.zip").write_bytes(zipped(dict.fromkeys([*names, "Sub/e\u0301.txt"], "x")))
    with base.Files(source) as files:
        assert [file.path for file in files.find()] == ["a.zip/Sub/e\u0301.txt"] and len(files.skipped) == 6
        assert not any(map(files.get, [*names, "link.txt", str(tmp_path / "outside.txt")]))
        assert files.get("a.zip\\sub\\É.txt").read() == b"x"


def test_no_name_leads_out_of_the_target(tmp_path):
    names = ["../../up.png", "C:\\x.png", "=cmd.png", "nul.png", "a/same.png", "b/SAME.png"]
    dep = cx.open_deposit(
        save(tmp_path / "d.parquet", [entry(n, noise(2, 2), ["spatial"] * 2) for n in names])
    )
    with base.Export("Test", dep, tmp_path / "out", kinds=["picture"]) as job:
        for key, name in job.entries["file"].items():
            job.write_media(key, name)
        with pytest.raises(cx.CrabError, match="leads out"):
            job.write("a/../../up.txt", "")
    written = {path.name.lower() for path in (tmp_path / "out").iterdir()}
    assert len(written) == 6 and {"up.png", "c__x.png", "cmd.png", "nul_.png"} < written
    assert sorted(path.name for path in tmp_path.iterdir()) == ["d.parquet", "out"]


def test_names_match_as_another_computer_spells_them(tmp_path):
    for name in ("in/a/e\u0301te\u0301.png", "in/a/one.png", "in/b/one.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (2, 2)).save(tmp_path / name)
    with base.Import("Test", tmp_path / "in", tmp_path / "out") as job:
        job.store_media()
        found = job.match(["ÉTÉ.jpg", "D:\\dive\\b\\one.png", "one.png", "two.png", None])
    assert [name and name.split("__")[-1] for name in found] == [
        "a/e\u0301te\u0301.png",
        "b/one.png",
        *[None] * 3,
    ]


def test_a_score_goes_with_its_prediction(tmp_path):
    save(tmp_path / "d.parquet", [entry(n, noise(2, 2), ["spatial"] * 2) for n in range(2)])

    def predict(software, **columns):
        with base.Import("Test", tmp_path, tmp_path, dep=cx.open_deposit(tmp_path)) as job:
            job.add(pd.DataFrame({"udt": [udt(0), udt(1)], "predicted": True, **columns}), software)
        regions = cx.open_deposit(tmp_path).regions.sort_values("udt")
        return job.report.rows, list(regions.predicted_label), list(regions.score.fillna(-1))

    predict("urn:first", label=["a", "a"], score=[0.9, 0.8])
    assert predict("urn:second", label=["a", "b"])[1:] == (["a", "b"], [0.9, -1])
    assert predict("urn:first", label=["a", "a"], score=[0.9, 0.8]) == (0, ["a", "b"], [0.9, -1])


def test_an_import_and_an_export_in_a_store(s3, tmp_path):
    soundfile.write(sound := io.BytesIO(), np.zeros(2000, np.int16), 1000, format="WAV")
    (tmp_path / "in.zip").write_bytes(zipped({"a.wav": sound.getvalue(), "a.txt": "0.5\t1.0\tcall\n"}))
    options = {"storage_options": s3.options}
    assert [audacity.to_crab(tmp_path / "in.zip", f"{s3.bucket}/dep", **options).rows for _ in "12"] == [1, 0]
    raven.from_crab(cx.open_deposit(f"{s3.bucket}/dep", **options), f"{s3.bucket}/out.zip", **options)
    assert raven.read(f"{s3.bucket}/out.zip", **options)[["stop_s", "label"]].values.tolist() == [[1, "call"]]


def test_parsers_give_a_result_or_a_clear_error(tmp_path):
    selections = (
        "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tTag\tn\n"
    )
    selections += (
        "1\tW\t1\t1.5\t2\ta.wav\t0.5\tx\t3\n1\tS\t1\t1.5\t2\ta.wav\t0.5\tx\t4\n2\tS\t2\t3\t4\tb.wav\n"
    )
    samples = [
        (raven.read, "a.txt", selections.encode()),
        (audacity.read, "a.txt", b"1.5\t2\tx\n\\\t1\t-1\n3\t4\n"),
        (audacity.read, "a.zip", nested(2)),
        (lambda path: parsed(path, path.read_bytes(), multiline=True), "t", VARIANTS["month first"].encode()),
    ]
    pieces = words("\t", "\n", '"', ",", ".", "-", "e999", "9" * 20, "\\", "/", ":", "\u0663", "nan").map(
        str.encode
    )

    def check(sample, edits):
        read, name, content = sample
        (tmp_path / name).write_bytes(edited(content, edits))
        with suppress(cx.CrabError), warnings.catch_warnings(action="ignore", category=cx.CrabWarning):
            found = read(tmp_path / name)
            assert not isinstance(found, pd.DataFrame) or found.start_s.dtype == float

    typed = st.lists(
        st.tuples(st.floats(0, 1, exclude_max=True), pieces, st.booleans()), min_size=1, max_size=2
    )
    fuzz(check, st.sampled_from(samples), EDITS | typed)


def test_no_format_builds_log_rows_or_reaches_into_a_deposit():
    root = Path(base.__file__).parents[1]
    inner = ("deposit.access", "writing.logrows", "writing.stated", "writing.parquet", "annotations.log")
    for path in set(root.rglob("*.py")) - set(root.glob("base/*.py")) - {root / "_common.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                assert not f"{node.module}.{alias.name}.".startswith(
                    tuple(f"crab_xarray.{n}." for n in inner)
                ), path

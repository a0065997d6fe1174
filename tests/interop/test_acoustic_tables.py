"""Raven and Audacity."""

import hashlib
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import soundfile
from numpy.testing import assert_allclose

import crab_xarray as cx
from crab_xarray.interop import audacity, raven
from crab_xarray.interop.base.contract import Contract

HEAD = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)\tAnnotation"
BOX = ["start_s", "stop_s", "low_freq_hz", "high_freq_hz"]
PERSON = "annotator-a@example.org"


def sounds(folder, channels=1, rate=1000, **seconds):
    folder.mkdir(exist_ok=True)
    for number, (name, length) in enumerate(seconds.items()):
        values = np.full((round(length * rate), channels), number + 1, np.int16)
        soundfile.write(folder / f"{name}.wav", values, rate)
    return folder


def table(path, *rows, more=()):
    """Each row is a begin, an end, a label and then the columns of ``more``."""
    lines = [
        [number, "Spectrogram 1", 1, begin, end, 10.0, 200.0, *rest]
        for number, (begin, end, *rest) in enumerate(rows, 1)
    ]
    path.write_text("".join("\t".join(map(str, line)) + "\n" for line in [[HEAD, *more], *lines]), "utf-8")
    return path


def spans(source):
    regions = cx.open_deposit(source).regions
    columns = regions.udt, regions.start, regions.stop, regions.label
    return sorted(
        (udt.split("__")[-1][:-4], a[0], b[0], text) for udt, a, b, text in zip(*columns, strict=True)
    )


class TestRaven(Contract):
    format = raven.FORMAT
    labels = ("upcall", "baleine à bosse")
    text = ("*.txt",)
    export_options = {"media": True}  # noqa: RUF012

    def make_source(self, folder):
        sounds(folder, a=2, b=1)
        table(folder / "a.Table.1.selections.txt", (0.25, 0.5, "upcall"), (1.0, 1.5, "baleine à bosse"))


class TestAudacity(TestRaven):
    format = audacity.FORMAT

    def make_source(self, folder):
        sounds(folder, 2, a=2, b=1)
        (folder / "a.txt").write_text("0.25\t0.5\tupcall\n\\\t10\t-1\n1.0\t1.0\tbaleine à bosse\n", "utf-8")


def expected(folder):
    return json.loads((folder / "expected.json").read_text())["files"]


def test_real_tables(real):
    files = {name: facts for name, facts in expected(real / "raven").items() if name.endswith(".txt")}
    everything = raven.read(real / "raven")
    assert len(files) == 8 and set(everything.source_file) == {n for n in files if files[n]["boxes"]}
    for name, facts in files.items():
        found, boxes = everything[everything.source_file == name], facts["boxes"]
        assert len(found) == facts["selections"]
        assert found[BOX].to_numpy().tolist() == [box["box"] for box in boxes]
        assert found.label.fillna("").tolist() == [box["label"] for box in boxes]
        assert found.Selection.tolist() == [box["selection"] for box in boxes]
        assert found.file.fillna("").tolist() == [box.get("Begin File", "") for box in boxes]
        assert found.channel.dropna().unique().tolist() == facts["channels"]
    seal = everything[everything.label == "Seal"].iloc[0]
    assert (seal["Avg Amp (u)"], seal["Avg Power (dB)"]) == (-27874.8, 116.4)  # one from each view
    empty = raven.read(real / "raven/EmptyExample.Table.1.selections.txt")
    assert empty.empty and list(empty)[:7] == ["file", "channel", *BOX, "label"]


def test_real_recording_goes_in_and_out(real, tmp_path):
    import crowsetta

    files, stem = expected(real / "raven"), "Samana_PU194_20090306_151000"
    name = f"{stem}_annot_2022-11-24_17_allcalls.txt"
    boxes = np.array([box["box"] for box in files[name]["boxes"]])
    raven.to_crab(real / "raven" / name, tmp_path / "dep")
    dep = cx.open_deposit(tmp_path / "dep")
    samples = dep.read(dep.entries.udt[0]).astype("<i2").tobytes()
    assert hashlib.sha256(samples).hexdigest() == files[f"{stem}.wav"]["sha256_int16_le"]
    assert sorted(start[0] for start in dep.regions.start) == np.rint(boxes[:, 0] * 2000).tolist()
    raven.from_crab(dep, tmp_path / "table.txt")
    with pytest.warns(cx.CrabWarning, match="fields have no place"):
        audacity.from_crab(dep, tmp_path / "labels.txt")
    formats = crowsetta.formats.bbox
    for theirs in (
        formats.Raven.from_file(tmp_path / "table.txt"),
        formats.AudBBox.from_file(tmp_path / "labels.txt"),
    ):
        assert_allclose([(b.onset, b.offset, b.low_freq, b.high_freq) for b in theirs.to_bbox()], boxes)
        assert [box.label for box in theirs.to_bbox()] == [box["label"] for box in files[name]["boxes"]]
    assert raven.to_crab(tmp_path / "table.txt", tmp_path / "again.parquet", dep=dep).rows == 0


def test_samples_are_ravens_own(real, tmp_path):
    name = "AMAR173.4.20190916T061248Z"
    sounds(tmp_path, rate=32000, **{name: 59})
    raven.to_crab(shutil.copy(real / f"raven/{name}.Table.1.selections.txt", tmp_path), tmp_path / "dep")
    boxes = expected(real / "raven")[f"{name}.Table.1.selections.txt"]["boxes"]
    theirs = [(name, b["Beg File Samp (samples)"], b["End File Samp (samples)"], b["label"]) for b in boxes]
    assert spans(tmp_path / "dep") == theirs


def test_real_labels(real):
    for name, facts in expected(real / "audacity").items():
        found = audacity.read(real / "audacity").groupby("source_file").get_group(name)
        assert_allclose(found[BOX], [[*box["s"], *box.get("hz", [np.nan] * 2)] for box in facts["boxes"]], 0)
        assert found.label.tolist() == [box["label"] for box in facts["boxes"]]


# The sounds last 2, 1.5 and 2 s, so the second selection starts in rec9 and ends in rec10.
OVER_THREE = [
    ("rec10", 0, 250, "y"),
    ("rec11", 500, 750, "z"),
    ("rec9", 500, 1000, "x"),
    ("rec9", 1750, 2000, "y"),
]
TIMES = [(0.5, 1.0, "x"), (1.75, 2.25, "y"), (4.0, 4.25, "z")]
COLUMNS = {
    "Begin File": ["rec9.wav", "rec9.wav", "rec11.wav"],
    "Begin Path": [r"E:\sea\REC9.WAV", r"E:\sea\REC9.WAV", r"E:\sea\REC11.WAV"],
    "File Offset (s)": [0.5, 1.75, 0.5],
    "End File": ["rec9.wav", "rec10.wav", "rec11.wav"],
    "Beg File Samp (samples)": [500, 1750, 500],
}


@pytest.mark.parametrize(
    "more",
    [
        ["Begin Path", "File Offset (s)"],
        ["Begin File", "File Offset (s)", "End File"],
        ["Begin File", "Beg File Samp (samples)"],
        ["Begin File"],
        [],
    ],
    ids=str,
)
def test_a_table_over_several_sounds(tmp_path, more):
    source = sounds(tmp_path / "in", rec9=2, rec10=1.5, rec11=2)
    rows = [(*row, *(COLUMNS[name][number] for name in more)) for number, row in enumerate(TIMES)]
    table(source / "rec9.Table.1.selections.txt", *rows, more=more)
    with warnings.catch_warnings(record=True, action="always") as caught:
        raven.to_crab(source, tmp_path / "dep")
    assert spans(tmp_path / "dep") == OVER_THREE
    assert ["continued on the next" in str(item.message) for item in caught] == [True] * (not more)


def test_the_order_of_sounds_can_be_given(tmp_path):
    path = table(sounds(tmp_path, c=2, b=1.5, a=2) / "night.txt", *TIMES)
    raven.to_crab(path, tmp_path / "dep", sounds=["c.wav", "b", "a.wav"])
    names = {"rec9": "c", "rec10": "b", "rec11": "a"}
    assert spans(tmp_path / "dep") == sorted((names[name], *rest) for name, *rest in OVER_THREE)
    with pytest.raises(cx.CrabError, match=r"no one sound is named 'd\.wav'"):
        raven.to_crab(path, tmp_path / "other", sounds=["c.wav", "d.wav"])


def test_a_place_that_cannot_be_known_is_not_guessed(tmp_path):
    source = sounds(tmp_path / "in", a=2, c=2)  # b, of 1.5 s, is missing
    path = table(source / "t.txt", (1.75, 2.25, "y", "a.wav"), (4.0, 4.25, "z", "c.wav"), more=["Begin File"])
    with pytest.raises(cx.CrabError, match="do not fit the lengths"):
        raven.to_crab(source, tmp_path / "dep")
    with pytest.warns(cx.CrabWarning, match="1 selections have no File Offset"):
        assert_allclose(raven.read(path).start_s, [1.75, np.nan])
    rows = (1.75, 2.25, "y", "a.wav", 1.75), (4.0, 4.25, "z", "c.wav", 0.5)
    table(path, *rows, more=["Begin File", "File Offset (s)"])
    assert raven.read(path)[["file", "start_s", "stop_s"]].values.tolist()[1] == ["c.wav", 0.5, 0.75]
    with pytest.warns(cx.CrabWarning, match="1 annotations pass the edge"):
        raven.to_crab(source, tmp_path / "dep")
    assert spans(tmp_path / "dep") == [("a", 1750, 2000, "y"), ("c", 500, 750, "z")]


def test_tables_of_one_sound_each_stay_on_it(tmp_path):
    source = sounds(tmp_path / "in", a=2, b=2)
    table(source / "a.txt", (1.5, 2.5, "last window"), (3.0, 3.5, "beyond"))
    table(source / "b.txt", (0.0, 1.0, "own"))
    table(source / "b_2.txt", (1.0, 2.0, "of another sound"))
    with pytest.warns(cx.CrabWarning, match="1 annotations match no entry.*1 annotations lie outside"):
        raven.to_crab(source, tmp_path / "dep")
    assert spans(tmp_path / "dep") == [("a", 1500, 2000, "last window"), ("b", 0, 1000, "own")]


def test_channels_bands_and_shared_boxes_come_out_again(tmp_path):
    rows = [
        "1\tWaveform 1\t2\t0.5\t1.0\t10.0\t50.0\tfin",
        "1\tSpectrogram 1\t2\t0.5\t1.0\t10.0\t50.0\tfin",
        "1\tSpectrogram 1\t2\t0.5\t1.0\t300.0\t400.0\tminke",  # from another table, joined by hand
        "3\tSpectrogram 1\t1\t1.5\t1.5\t70.0\t70.0\t=click",
    ]
    (sounds(tmp_path / "in", 2, a=2) / "a.txt").write_text("\n".join([HEAD, *rows]))
    raven.to_crab(tmp_path / "in", out := tmp_path / "dep")
    dep = cx.open_deposit(out)
    assert sorted(zip(dep.regions.start, dep.regions.stop, strict=True)) == [
        ((500, 1), (1000, 2)),
        ((1500, 0), (1501, 1)),
    ]
    with cx.annotate(dep, out, PERSON) as log:
        log.add(dep.entries.udt[0], {"time": slice(0, 100)}, label="ship")
    raven.from_crab(cx.open_deposit(out), tmp_path / "out")
    path = tmp_path / "out/a.Table.1.selections.txt"
    assert path.read_text().startswith(HEAD.removesuffix("Annotation")) and "\t'=click" in path.read_text()
    assert raven.read(path)[["Selection", "channel", *BOX, "label"]].values.tolist() == [
        [1, 2, 0.5, 1.0, 10, 50, "fin"],
        [2, 2, 0.5, 1.0, 300, 400, "minke"],
        [3, 1, 1.5, 1.5, 70, 70, "=click"],
        [4, 1, 0, 0.1, 0, 500, "ship"],
        [4, 2, 0, 0.1, 0, 500, "ship"],
    ]


def test_a_detector_never_overwrites_a_person(tmp_path):
    table(sounds(tmp_path / "in", a=2) / "a.txt", (0.0, 1.0, "fin"))
    raven.to_crab(tmp_path / "in", out := tmp_path / "dep", annotator=PERSON)
    found = table(
        tmp_path / "a_detector.txt", (0.0, 1.0, "ship", 0.6), (1.0, 2.0, "sei", 0.9), more=["Confidence"]
    )
    raven.to_crab(found, out, dep=cx.open_deposit(out), predicted=True)
    regions = cx.open_deposit(out).regions.sort_values("start")
    assert regions[["label", "predicted_label", "score"]].values.tolist() == [
        ["fin", "ship", 0.6],
        ["sei", "sei", 0.9],
    ]
    raven.from_crab(cx.open_deposit(out), path := tmp_path / "a.txt")
    assert raven.to_crab(path, out, dep=cx.open_deposit(out)).rows == 0
    path.write_text(path.read_text().replace("sei", "blue", 1))
    raven.to_crab(path, out, dep=cx.open_deposit(out), annotator=PERSON)
    assert cx.open_deposit(out).history().iloc[-1][["annotator", "label"]].tolist() == [PERSON, "blue"]


def test_no_column_takes_the_place_of_another(tmp_path):
    more = ["label", "low_freq_hz", "file", "taxon"]
    table(sounds(tmp_path / "in", a=2) / "a.txt", (0.0, 1.0, "fin", "sure", 7, "x", "whale"), more=more)
    for field, names in ("label", ["label", "label_2", "taxon"]), ("taxon", ["taxon", "label", "taxon_2"]):
        raven.to_crab(tmp_path / "in", tmp_path / field, label_field=field)
        row = cx.open_deposit(tmp_path / field).regions.iloc[0]
        assert list(row[[*names, "low_freq_hz", "low_freq_hz_2", "file"]]) == [
            "fin",
            "sure",
            "whale",
            10,
            7,
            "x",
        ]


def test_label_columns(tmp_path):
    path = tmp_path / "t.txt"
    path.write_text("Begin Time (s)\tEnd Time (s)\tKind\tfile\n1\t2\t007\tx\n")
    with pytest.warns(cx.CrabWarning, match="no usual label column.*'Kind'"):
        assert raven.read(path).label.isna().all()
    assert raven.read(path, label_column="kind")[["label", "field_file"]].values.tolist() == [["007", "x"]]
    with pytest.raises(cx.CrabError, match=r"t\.txt: has no column 'Species'"):
        raven.read(path, label_column="Species")


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1\t2\r3\t4\t\r5\t6\t \r7\t7\t3", [(1, 2, ""), (3, 4, ""), (5, 6, ""), (7, 7, "3")]),
        ("1.5\tcall\n2.5\t3\n", [(1.5, 1.5, "call"), (2.5, 2.5, "3")]),
        ("\ufeff1,500000\t2,250000\t a, b \n", [(1.5, 2.25, " a, b ")]),
        ('Night 1;;\nstart;end;text\n1,5;2;"a;b"\n', [(1.5, 2, "a;b")]),
        ('1\t2\t"open\n3\t4\tshut"\n', [(1, 2, '"open'), (3, 4, 'shut"')]),
        ("", []),
    ],
)
def test_label_files(tmp_path, text, rows):
    (tmp_path / "a.txt").write_bytes(text.encode())
    found = audacity.read(tmp_path / "a.txt")
    assert list(zip(found.start_s, found.stop_s, found.label.fillna(""), strict=True)) == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\t2\ta\n3\tx\tb\n", "line 2: in column 'end', 'x' is not a number"),
        ("1x\t2\ta\n3\t4\tb\n", "'1x 2 a' is not a label"),
        ("1\t2\ta\n\\\t1\t2\n\\\t3\t4\n", "line 3: a label has a second line"),
        ("Dear colleague\n", "is not a label"),
        ("1,500\t2,250\ta\n", "may be a fraction or thousands"),
    ],
)
def test_bad_label_files(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(cx.CrabError, match=rf"a\.txt: .*{cause}"):
        audacity.read(tmp_path / "a.txt")


def test_labels_without_text_keep_their_files_name(tmp_path):
    source = sounds(tmp_path / "in", a=2)
    (source / "a.blue.txt").write_text("0.5\t1\t\n\\\t-1\t80\n")
    (source / "a.fin.txt").write_text("1.5\t1.5\n")
    audacity.to_crab(source, tmp_path / "dep")
    dep = cx.open_deposit(tmp_path / "dep")
    audacity.from_crab(dep, tmp_path / "out", label_field="source_file")
    assert (
        tmp_path / "out/a.txt"
    ).read_text() == "0.5\t1.0\ta.blue.txt\n\\\t-1.0\t80.0\n1.5\t1.5\ta.fin.txt\n"


def test_a_file_with_another_name_is_paired_on_request(tmp_path):
    sounds(tmp_path / "in", a=2, b=2)
    (path := tmp_path / "Labels 1.txt").write_text("0.5\t1\tx\n")
    audacity.to_crab(path, out := tmp_path / "dep", media=tmp_path / "in/b.wav")
    assert spans(out) == [("b", 500, 1000, "x")]
    dep, selections = cx.open_deposit(out), table(tmp_path / "Table 1.txt", (0.0, 0.25, "y"))
    with pytest.raises(cx.CrabError, match="name the entry with udt="):
        raven.to_crab(selections, out, dep=dep)
    raven.to_crab(selections, out, dep=dep, udt=dep.entries.udt[0])
    assert spans(out) == [("b", 0, 250, "y"), ("b", 500, 1000, "x")]
    assert isinstance(raven.read(selections).channel.dtype, pd.Int64Dtype)


@pytest.mark.parametrize("format", [raven, audacity])
def test_tables_that_are_not_read_are_counted(format, tmp_path):
    source = sounds(tmp_path / "in", a=2, b=2)
    if format is raven:
        table(source / "a.txt", (0.5, 1, "upcall"))
    else:
        (source / "a.txt").write_text("0.5\t1\tupcall\n")
    (source / "b.csv").write_text("Start,End,Label\n0.5,1,gunshot\n")
    (source / "b.Table.1.selections.xlsx").write_bytes(b"PK\3\4")
    (source / "stations.csv").write_text("name,depth\n")
    with pytest.warns(cx.LossWarning, match="2 files are named after a sound"):
        format.to_crab(source, tmp_path / "out")
    assert spans(tmp_path / "out") == [("a", 500, 1000, "upcall")]


def test_a_raven_cell_spans_lines_only_where_a_spreadsheet_made_it_so(tmp_path):
    path = tmp_path / "a.txt"
    assert list(raven.read(table(path, (1, 2, '"up\ncall"'), (3, 4, "b"))).label) == ["up\ncall", "b"]
    assert list(raven.read(table(path, (1, 2, '"up'), (3, 4, 'call"'))).label) == ['"up', 'call"']


def test_a_raven_table_that_was_cut_short_is_refused(tmp_path):
    text = table(path := tmp_path / "a.txt", (1, 2, "a"), (3, 45.5, "b")).read_text()
    path.write_text(text[: text.index("5.5")])
    with pytest.raises(cx.CrabError, match="line 3: the file ends in the middle"):
        raven.read(path)

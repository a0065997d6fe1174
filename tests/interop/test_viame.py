import csv
import io
import subprocess

import imageio_ffmpeg
import numpy as np
import pandas as pd
import pytest
from boxes_helpers import CORNERS, FILM, PERSON, boxes, expected, film, pictures
from hypothesis import given
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.interop import viame
from crab_xarray.interop.base.contract import Contract

RICH = (
    "# metadata,fps: 5\n"
    "3,reef.png,4,1,2,11,12,0.5,31.5,(note) seen twice,(atr) label a b,(kp) head 1.5 2\n"
    "3,sand.png,9,1,2,11,12,0.75,-1,ling,0.25,cod,0.75,(trk-atr) sure true,(atr) depth 20.5,"
    "(poly) 1 2 11 2 11 12,(hole) 8 3 10 3 10 5,(poly) 1 9 2 9 2 12,(mask) m.png\n"
)


class TestViame(Contract):
    format = viame.FORMAT
    labels = ("cod", "crabe doré")
    text = ("*.csv",)

    def make_source(self, folder):
        pictures(folder, "reef.png", "sand.png")
        rows = "0,reef.png,0,1,2,11,12,1,-1,cod,1\n1,reef.png,0,5.5,6,20,30,1,-1,crabe doré,1\n"
        (folder / "boxes.csv").write_text(rows, "utf-8")


def saved(path, text):
    path.write_text(text, "utf-8")
    return path


def test_every_real_file(real):
    for name, right in expected(real, "viame").items():
        table = viame.read(real / "viame" / name)
        tracks = table.groupby("track")
        assert (len(table), len(tracks), tracks.size().max()) == (
            right["boxes"],
            right["tracks"],
            right["longest_track"],
        )
        assert tracks["label"].last().value_counts().to_dict() == right["top_label_by_track"]
        assert table[CORNERS].sum().tolist() == pytest.approx(right["corner_sums"])
        assert (table[CORNERS] < 0).any(axis=1).sum() == right["negative_corners"]
        assert table["time_s" if right["fps"] else "file"].nunique() == right["column_2_values"]
        for (_, row), box in zip(table.iterrows(), right["first"], strict=False):
            assert [row["track"], row["frame"], row["confidence"]] == [
                box["track"],
                box["frame"],
                box["confidence"],
            ]
            assert (row[CORNERS].tolist(), row["label"]) == (box["x0_y0_x1_y1"], box["rest"][0])
            assert row["time_s"] == float(box["source"][6:]) if right["fps"] else row["file"] == box["source"]


def test_real_tracks_survive_a_round_trip(real, tmp_path):
    before = viame.read(source := real / "viame/viame.csv")
    pictures(tmp_path / "media", *set(before["file"]), "negative.jpg", size=(1000, 760))
    assert viame.to_crab(source, tmp_path / "dep", media=tmp_path / "media").entries == 15
    viame.from_crab(dep := cx.open_deposit(tmp_path / "dep"), tmp_path / "out.csv")
    pd.testing.assert_frame_equal(viame.read(tmp_path / "out.csv"), before, check_like=True)
    assert viame.to_crab(tmp_path / "out.csv", tmp_path / "again.parquet", dep=dep).rows == 0


def test_every_kind_of_cell_comes_out_again(tmp_path):
    pictures(tmp_path, "reef.png", "sand.png")
    before = viame.read(source := saved(tmp_path / "in.csv", RICH))
    assert before["label"].tolist() == ["cod", "cod"] and before["score"].tolist() == [0.75, 0.75]
    assert before.loc[0, ["length", "note", "own_label"]].tolist() == [31.5, "seen twice", "a b"]
    assert before.loc[1, ["track_sure", "depth", "holes"]].tolist() == [True, 20.5, "[[[8,3,10,3,10,5]]]"]
    viame.to_crab(source, tmp_path / "dep")
    viame.from_crab(cx.open_deposit(tmp_path / "dep"), tmp_path / "out.csv")
    after = viame.read(tmp_path / "out.csv", fps=5)
    pd.testing.assert_frame_equal(after, before, check_like=True)
    with pytest.warns(cx.LossWarning, match="1 tracks are on both sides"):
        viame.from_crab(
            cx.open_deposit(tmp_path / "dep"), tmp_path / "split", validation=0.5, split_by="entry"
        )


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_spreadsheets_spelling_gives_the_same(tmp_path, separator):
    rows = [
        [c.replace(".", ",") if c[0].isdigit() else c for c in row] for row in csv.reader(RICH.splitlines())
    ]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(
        row + [""] * (20 - len(row)) for row in [["Survey of 2024"], [], *rows]
    )
    found = viame.read(saved(tmp_path / "a.csv", text.getvalue()))
    pd.testing.assert_frame_equal(found, viame.read(saved(tmp_path / "b.csv", RICH)))


def test_frames_count_at_the_annotation_rate(tmp_path):
    dep, row = film(tmp_path / "data.parquet"), "1,{},3,1,2,11,12,1,-1,cod,1\n"
    for number, (text, options) in enumerate(
        [
            ("# metadata,FPS: 5\n" + row.format(""), {}),
            (row.format("00:00:00.600000"), {}),
            (row.format(""), {"fps": 5}),
        ]
    ):
        viame.to_crab(
            saved(tmp_path / "dive_tracks.csv", text),
            new := tmp_path / f"{number}.parquet",
            dep=dep,
            **options,
        )
        found = cx.open_deposit(tmp_path / "data.parquet", annotations=new)
        assert boxes(found) == [((15, 2, 1), (16, 12, 11))]
    for time in ("", "00:00.6"):
        with pytest.raises(cx.CrabError, match="fps="):
            viame.to_crab(saved(tmp_path / "dive.csv", row.format(time)), tmp_path / "no.parquet", dep=dep)
    with pytest.raises(cx.CrabError, match="udt="):
        viame.to_crab(
            other := saved(tmp_path / "other.csv", row.format("")), tmp_path / "no.parquet", dep=dep, fps=5
        )
    assert viame.to_crab(other, tmp_path / "named.parquet", dep=dep, udt=FILM, fps=5).rows == 1
    for fps, cells in ((None, "00:00:00.600000,15"), (5, "00:00:00.600000,3")):
        viame.from_crab(found, out := tmp_path / f"{fps}.csv", fps=fps)
        assert out.read_text().splitlines()[2] == f"1,{cells},1,2,11,12,1,-1,cod,1"
        assert f",fps: {fps or 25}," in out.read_text()
    with pytest.warns(cx.LossWarning, match="1 boxes fall between"):
        viame.from_crab(found, tmp_path / "2.csv", fps=2)


def test_a_dropout_in_the_video_moves_no_box(tmp_path):
    (source := tmp_path / "in").mkdir()
    options = r"-f lavfi -i color=s=32x32:r=10:d=2 -vf setpts=PTS+gte(N\,10)/TB -fps_mode passthrough -preset ultrafast"
    subprocess.run(
        [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *options.split(), source / "a.mp4"], check=True
    )
    saved(source / "annotations.csv", "# fps: 5\n1,,4,1,2,11,12,1,-1,cod,1\n1,,11,1,2,11,12,1,-1,cod,1\n")
    viame.to_crab(source, tmp_path / "dep")
    assert [start[0] for start, _ in boxes(tmp_path / "dep")] == [8, 12]
    viame.from_crab(cx.open_deposit(tmp_path / "dep"), out := tmp_path / "out")
    with pytest.raises(cx.CrabError, match="media="):  # the only video there has a table of its own
        viame.to_crab(saved(out / "b.csv", (out / "a.csv").read_text()), tmp_path / "no")
    assert viame.read(out / "a.csv")["time_s"].tolist() == [0.8, 2.2]
    assert (out / "a.mp4").read_bytes() == (source / "a.mp4").read_bytes()


def test_a_detector_leaves_a_persons_label_and_both_are_written(tmp_path):
    pictures(tmp_path, "reef.png")
    viame.to_crab(
        saved(tmp_path / "a.csv", "0,reef.png,0,1,2,11,12,1,-1,cod,1"),
        out := tmp_path / "dep",
        annotator=PERSON,
    )
    text = "# by: write_detected_object_set_viame_csv\n0,reef.png,0,1,2,11,12,1,-1,ling,1"
    viame.to_crab(saved(tmp_path / "b.csv", text), out, dep=cx.open_deposit(out))
    assert boxes(out, "label", "predicted_label") == [((2, 1), (12, 11), "cod", "ling")]
    viame.from_crab(cx.open_deposit(out), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().endswith(",cod,1,ling,1\n")


def test_a_persons_correction_leaves_the_machines_score(tmp_path):
    pictures(tmp_path, "re\u0301cif.png")  # as macOS spells it
    viame.to_crab(
        saved(tmp_path / "a.csv", "0,récif.png,0,1,2,11,12,0.4,-1,ling,0.4"), out := tmp_path / "dep"
    )
    viame.to_crab(
        saved(tmp_path / "b.csv", "0,récif.png,0,1,2,11,12,1,-1,cod,1"), out, dep=cx.open_deposit(out)
    )
    assert boxes(out, "label", "predicted_label", "score") == [((2, 1), (12, 11), "cod", "ling", 0.4)]


def test_tracks_of_two_sequences_stay_apart(tmp_path):
    pictures(source := tmp_path / "in", "a/1.png", "b/1.png")
    for folder in "ab":
        saved(source / folder / "t.csv", f"1,1.png,0,1,2,11,12,1,-1,{folder},1")
    viame.to_crab(source, tmp_path / "dep")
    viame.from_crab(cx.open_deposit(tmp_path / "dep"), tmp_path / "out.csv")
    table = viame.read(tmp_path / "out.csv")
    assert sorted(table["label"]) == ["a", "b"] and table["track"].is_unique and table["frame"].is_unique


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,a.png,0,1,2,11", "line 1: it has 6 cells"),
        ("0,a.png\n0,a.png,0,1,2,11,12,1,-1", "fewer than"),
        ("0,a.png,0,1,x,11,12,1,-1", "line 1: .*'top'"),
        ("0,a.png,0.5,1,2,11,12,1,-1", "the frame is 0.5"),
        ("0,a.png,0,1,2,11,12,1,-1,cod", "no score"),
        ("0,a.png,0,1,2,11,12,1,-1,(poly) 1 2 3", "odd count"),
        ("# fps: 5\n# fps: 10\n0,,0,1,2,11,12,1,-1", "both 5 and 10"),
        ("name,depth\ncod,3", "no row"),
    ],
)
def test_a_bad_row_is_named(tmp_path, text, cause):
    with pytest.raises(cx.CrabError, match=f"a.csv: .*{cause}"):
        viame.read(saved(tmp_path / "a.csv", text))


PIECES = [
    "",
    ",",
    ";",
    '"',
    "\n",
    "#",
    " ",
    "-",
    "e999",
    "9" * 30,
    "\u0663",
    "(atr) ",
    "(kp) ",
    "(hole) ",
    "(poly)",
    "fps: 0",
]


@given(st.lists(st.tuples(st.integers(0, len(RICH)), st.integers(0, 9), st.sampled_from(PIECES)), max_size=3))
def test_any_text_is_read_or_refused(tmp_path, edits):
    text = RICH
    for at, cut, piece in edits:
        text = text[:at] + piece + text[at + cut :]
    try:
        table = viame.read(saved(tmp_path / "a.csv", text))
    except cx.CrabError as error:
        assert "a.csv" in str(error)
    else:
        assert table.columns.is_unique and np.isfinite(table[CORNERS].to_numpy()).all()


def test_a_table_without_boxes_gives_negative_pictures(tmp_path):
    pictures(source := tmp_path / "in", "reef.png", "sand.png")
    saved(source / "none.csv", "# 1: Detection or Track-id,2: Video or Image Identifier\n")
    report = viame.to_crab(source, tmp_path / "out")
    assert (report.entries, report.annotations) == (2, 0)


def test_tables_under_other_suffixes_are_counted(tmp_path):
    for name in ("a.csv", "b.txt", "c.xlsx"):
        saved(tmp_path / name, RICH)
    saved(tmp_path / "images.txt", "reef.png\n")
    with pytest.warns(cx.LossWarning, match="2 tables are not saved as .csv"):
        assert len(viame.read(tmp_path)) == 2

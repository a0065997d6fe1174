import json

import numpy as np
import pytest
import yaml
from boxes_helpers import CORNERS, FILM, boxes, expected, film, pictures
from hypothesis import given
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.interop import yolo
from crab_xarray.interop.base.contract import Contract

BOX = "0 0.5 0.5 0.25 0.2"  # on 40 by 30 pixels: x from 15 to 25, and y from 12 to 18


class TestYolo(Contract):
    format = yolo.FORMAT
    labels = ("cod", "crabe doré")
    text = ("*.txt", "*.yaml")

    def make_source(self, folder):
        pictures(folder, "images/train/reef.v2.png", "images/train/sand.png")
        (folder / "labels/train").mkdir(parents=True)
        (folder / "labels/train/reef.v2.txt").write_text(f"{BOX}\n1 0.2 0.2 0.1 0.1")
        (folder / "data.yaml").write_text("train: ../train\nnames:\n  0: cod\n  1: crabe doré\n", "utf-8")


def one_set(folder, text, names="names: [cod, no]"):
    folder.mkdir(exist_ok=True)
    pictures(folder, "reef.png")
    (folder / "reef.txt").write_text(text, "utf-8")
    (folder / "data.yaml").write_text(names)
    return folder


def test_the_real_set_is_read_and_survives_a_round_trip(real, tmp_path):
    right, table = expected(real, "yolo"), yolo.read(real / "yolo")
    wanted = [[path, *box.values()] for path, file in right.items() for box in file["boxes"]]
    assert [
        [*row[:3], row[3:]] for row in table[["file", "class", "label", *CORNERS]].to_numpy().tolist()
    ] == wanted

    yolo.to_crab(source := real / "yolo/aquarium/data.yaml", tmp_path / "dep")
    dep = cx.open_deposit(tmp_path / "dep")
    assert len(dep) == len(right)
    assert [(start[:2], stop[:2], label) for start, stop, label in boxes(dep, "label")] == sorted(
        ((y0 // 1, x0 // 1), (-(-y1 // 1), -(-x1 // 1)), label) for _, _, label, (x0, y0, x1, y1) in wanted
    )
    yolo.from_crab(dep, out := tmp_path / "out", names=source)
    assert [path.read_text() for path in (out / "labels/train").iterdir()] == [""]
    assert len(list((out / "images/test").iterdir())) == 4
    assert yaml.safe_load((out / "data.yaml").read_text())["names"][6] == "stingray"
    assert sorted(yolo.read(out)["class"]) == sorted(row[1] for row in wanted)
    assert yolo.to_crab(out, tmp_path / "again.parquet", dep=dep).rows == 0


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (f"{BOX} 0.75\n{BOX} 1", {"score": [0.75, 1]}),
        (f"{BOX} 1\n{BOX} 12", {"track": [1, 12]}),
        (f"{BOX} 0.75 1\n{BOX} 0.5 2", {"score": [0.75, 0.5], "track": [1, 2]}),
        ("1 .375 .4 .625 .4 .5 .6", {"segmentation": ["[[15,12,25,12,20,18]]"], "label": ["no"]}),
        ("0 .375 .4 .625 .4 .5 .6 0.9", {"segmentation": ["[[15,12,25,12,20,18]]"], "score": [0.9]}),
        ("0 .5 .4 .625 .5 .5 .6 .375 .5", {"segmentation": ["[[20,12,25,15,20,18,15,15]]"]}),
        ("Boxes\nclass;x;y;w;h\n;;;;\n0;0,5;0,5;0,25;0,2;", {"label": ["cod"]}),
        (
            '0,0.5,0.5,0.25,0.2\n0, 0.5, 0.5, 0.25, 0.2\n0,"0,5","0,5","0,25","0,2"\n0.0\t5E-1\t,5\t,25\t,2',
            {},
        ),
    ],
)
def test_each_kind_of_line(tmp_path, text, columns):
    table = yolo.read(one_set(tmp_path, text))
    assert table[CORNERS].drop_duplicates().to_numpy().tolist() == [[15, 12, 25, 18]]
    for name in {"score", "track", *columns}:
        assert table[name].dropna().tolist() == columns.get(name, [])


def test_a_pose_is_a_box_with_key_points(tmp_path):
    table = yolo.read(one_set(tmp_path, f"{BOX} 0.5 0.5 2 0 0 0", "names: [cod]\nkpt_shape: [2, 3]"))
    assert table[["x_start", "keypoints"]].to_numpy().tolist() == [[15, "[20,15,2,0,0,0]"]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{BOX}\n0 0.5 0.5", "line 2: it has 3 numbers"),
        ("cod 0.5 0.5 0.1 0.1", "'cod' is not a number"),
        ("2 0.5 0.5 0.1 0.1", "class 2 has no name"),
        ("0 20 15 10 6", "pixels"),
        (f"{BOX} 0.9 1", "task="),
        ("nothing here", "not a number"),
    ],
)
def test_a_bad_or_unclear_line_is_named(tmp_path, text, cause):
    with pytest.raises(cx.CrabError, match=f"reef.txt: .*{cause}"):
        yolo.read(one_set(tmp_path, text))


def test_outlines_come_out_again(tmp_path):
    yolo.to_crab(one_set(tmp_path / "in", f"1 .375 .4 .625 .4 .5 1.0\n{BOX}"), tmp_path / "dep")
    yolo.from_crab(dep := cx.open_deposit(tmp_path / "dep"), tmp_path / "out")
    assert sorted(map(json.loads, yolo.read(tmp_path / "out")["segmentation"])) == [
        [[15, 12, 25, 12, 20, 30]],
        [[15, 12, 25, 12, 25, 18, 15, 18]],
    ]
    with pytest.warns(cx.LossWarning, match="segmentation"):
        yolo.from_crab(dep, tmp_path / "boxes", task="detect")
    assert "segmentation" not in yolo.read(tmp_path / "boxes")


def test_an_older_set_and_a_label_file_whose_picture_is_missing(tmp_path):
    (source := tmp_path / "in").mkdir()
    pictures(source, "train/1.png", "train/2.png")
    (source / "val").mkdir()
    for name, text in {
        "train/1.txt": BOX,
        "val/1.txt": "0 .1 .1 .1 .1",
        "obj.names": "cod",
        "train.txt": "1.png",
    }.items():
        (source / name).write_text(text)
    with pytest.warns(cx.LossWarning, match="1 annotations match no entry"):
        assert yolo.to_crab(source, tmp_path / "dep").entries == 2
    assert boxes(tmp_path / "dep", "label") == [((12, 15), (18, 25), "cod")]
    with pytest.warns(cx.LossWarning, match="no pixels"):
        table = yolo.read(source)
    assert table["x_start"].isna().tolist() == [False, True] and table["x_centre"].tolist() == [0.5, 0.1]


def test_a_trackers_files_go_on_frames_and_come_out_again(tmp_path):
    dep = film(tmp_path / "data.parquet")
    (labels := tmp_path / "labels").mkdir()
    (labels / "dive_1.txt").write_text(f"{BOX} 0.5 3")
    (labels / "frame_000007.txt").write_text(f"{BOX} 0.25 3")
    yolo.to_crab(labels / "dive_1.txt", tmp_path / "a.parquet", dep=dep, names=["cod"])
    yolo.to_crab(labels / "frame_000007.txt", tmp_path / "b.parquet", dep=dep, udt=FILM, names=["cod"])
    wanted = [((0, 12, 15), (1, 18, 25), 3, 0.5), ((7, 12, 15), (8, 18, 25), 3, 0.25)]
    assert boxes(tmp_path, "track", "score") == wanted
    yolo.from_crab(
        cx.open_deposit(tmp_path),
        out := tmp_path / "out",
        scores=True,
        tracks=True,
        all_frames=True,
        media=False,
    )
    assert len(list(out.glob("labels/train/*.txt"))) == 50
    yolo.to_crab(out, back := tmp_path / "back.parquet", dep=dep)
    assert boxes(cx.open_deposit(tmp_path / "data.parquet", annotations=back), "track", "score") == wanted


WORDS = [
    "0",
    "1",
    "7",
    "0.5",
    ".25",
    "1e999",
    "-1",
    "nan",
    "0,5",
    "9" * 30,
    "\u0663",
    " ",
    " ",
    "\t",
    ",",
    '"',
    "\n",
    "#",
]
YAML = [
    "names:",
    " ",
    "\n",
    "[",
    "]",
    "{",
    "}",
    "0: ",
    "a",
    ",",
    "- ",
    "&x ",
    "*x",
    "!!python/name:id ",
    "nc: ",
    "kpt_shape: ",
]


@pytest.mark.filterwarnings("ignore::crab_xarray.LossWarning")
@given(
    st.lists(st.sampled_from(WORDS), max_size=8), st.just(["names: [a]"]) | st.lists(st.sampled_from(YAML))
)
def test_any_text_is_read_or_refused(tmp_path, words, parts):
    try:
        table = yolo.read(one_set(tmp_path, f"{BOX} {' '.join(words)}", "".join(parts)))
    except cx.CrabError as error:
        assert "reef.txt" in str(error) or "data.yaml" in str(error)
    else:
        assert len(table) and np.isfinite(table[CORNERS].to_numpy()).all()


def test_class_names_as_a_spreadsheet_saves_them(tmp_path):
    pictures(tmp_path, "reef.png")
    (tmp_path / "reef.txt").write_text("0 0.5 0.5 0.2 0.2\n1 0.5 0.5 0.4 0.4\n")
    (tmp_path / "classes.txt").write_text('cod,\n,\n"ling, blue",\n')
    assert list(yolo.read(tmp_path)["label"]) == ["cod", "ling, blue"]
    assert list(yolo.read(tmp_path, names=["", "ling"])["label"]) == ["0", "ling"]


@pytest.mark.parametrize("heading", ["Classes", "class_name", "# reef survey", "Fish of the reef:"])
def test_a_heading_above_the_class_names_is_refused(tmp_path, heading):
    pictures(tmp_path, "reef.png")
    (tmp_path / "reef.txt").write_text("0 0.5 0.5 0.2 0.2\n")
    (tmp_path / "classes.txt").write_text(f"{heading}\ncod\n")
    with pytest.raises(cx.CrabError, match=r"classes\.txt.*looks like a heading"):
        yolo.read(tmp_path)
    assert list(yolo.read(tmp_path, names=[heading, "cod"])["label"]) == [heading]

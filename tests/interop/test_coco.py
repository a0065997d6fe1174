import json

import numpy as np
import pytest
from boxes_helpers import CORNERS, FILM, PERSON, boxes, coco_file, expected, film, pictures
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from pycocotools import mask as rle
from pycocotools.coco import COCO

import crab_xarray as cx
from crab_xarray.interop import coco
from crab_xarray.interop._boxes import shapes
from crab_xarray.interop.base.contract import Contract

pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")


class TestCoco(Contract):
    format = coco.FORMAT
    labels = ("cod", "crabe doré")
    text = ("*.json",)

    def make_source(self, folder):
        pictures(folder, "reef.png", "sand.png")
        items = [{"bbox": [1, 2, 10, 10]}, {"bbox": [5.5, 6, 14.5, 24], "category_id": 5}]
        coco_file(folder / "set.json", items, ["reef.png", "sand.png"])


def packed(pixels):
    mask = rle.encode(np.asfortranarray(pixels, np.uint8))
    return mask | {"counts": mask["counts"].decode()}


def test_the_real_file_is_read_imported_and_read_by_pycocotools(real, tmp_path):
    ((name, right),) = expected(real, "coco").items()
    table = coco.read(real / "coco" / name)
    assert list(table)[:9] == [
        "file",
        "frame",
        "track",
        "x_start",
        "x_stop",
        "y_start",
        "y_stop",
        "label",
        "score",
    ]
    sized = np.c_[table[CORNERS[:2]], table[CORNERS[2:]].to_numpy() - table[CORNERS[:2]].to_numpy()]
    assert list(zip(table["file"], table["label"], sized.tolist(), strict=True)) == [
        tuple(box.values()) for box in right["first"]
    ]
    assert sized.sum(axis=0).tolist() == right["bbox_sums"]
    assert table["label"].value_counts().to_dict() == right["labels"]

    report = coco.to_crab(real / "coco" / name, tmp_path / "dep", media=real / "yolo")
    assert (report.entries, report.annotations) == (right["images"], right["annotations"])
    coco.from_crab(dep := cx.open_deposit(tmp_path / "dep"), tmp_path / "out")
    peer = COCO(tmp_path / "out/annotations.json")
    assert list(peer.anns) == list(range(1, 13)) and len(peer.cats) == right["categories"]
    wanted = [
        (box["file_name"], box["label"], [x // 1, y // 1, np.ceil(x + w) - x // 1, np.ceil(y + h) - y // 1])
        for box in right["first"]
        for x, y, w, h in [box["x_y_w_h"]]
    ]
    found = [
        (peer.imgs[a["image_id"]]["file_name"], peer.cats[a["category_id"]]["name"], a["bbox"])
        for a in peer.anns.values()
    ]
    assert sorted(found) == sorted(wanted)
    name = wanted[0][0]
    assert (tmp_path / "out" / name).read_bytes() == (real / "yolo/aquarium/test/images" / name).read_bytes()
    assert coco.to_crab(tmp_path / "out", tmp_path / "again.parquet", dep=dep).rows == 0


def test_shapes_negatives_and_other_keys_come_out_again(tmp_path):
    pictures(tmp_path, "reef.png", "empty.png", "unlisted.png")
    pixels = np.zeros((30, 40), np.uint8)
    pixels[3:9, 20:25] = 1
    items = [
        {
            "bbox": [1, 1, 10, 10],
            "segmentation": [[1, 1, 11, 1, 1.25, 11]],
            "area": 50,
            "attributes": {"x": [1]},
        },
        {"segmentation": packed(pixels), "iscrowd": 1, "label": "own", "track_id": 4},
        {"bbox": [0, 0, 1, 5], "segmentation": {"size": [30, 40], "counts": [0, 5, 1195]}, "score": 0.5},
        {"bbox": [0, 0, 1, 5], "category_id": None},
    ]
    image = {
        "id": "0",
        "file_name": "a/reef.png",
        "coco_url": "u",
        "license": 3,
        "date_captured": "2019-03-04 05:06:07",
    }
    source = coco_file(tmp_path / "in.json", items, [image, "empty.png"], licenses=[{"id": 3, "name": "CC0"}])
    coco.to_crab(source, tmp_path / "dep")
    coco.from_crab(cx.open_deposit(tmp_path / "dep"), tmp_path / "out.json")
    peer = COCO(tmp_path / "out.json")
    images = {image["file_name"]: image for image in peer.imgs.values()}
    assert set(images) == {"reef.png", "empty.png"} and peer.dataset["licenses"][0]["name"] == "CC0"
    assert (images["reef.png"]["coco_url"], images["reef.png"]["date_captured"]) == (
        "u",
        image["date_captured"],
    )
    for item in items:
        (found,) = (a for a in peer.anns.values() if a["segmentation"] == item.get("segmentation", []))
        assert item.keys() - {"category_id"} <= {key for key in found if found[key] == item.get(key)}
        if "iscrowd" in item:
            assert (peer.annToMask(found) == pixels).all()
            assert (found["bbox"], found["area"]) == ([20, 3, 5, 6], 30)
    assert coco.read(tmp_path / "out.json")["label"].isna().sum() == 1


@given(arrays(bool, st.tuples(st.integers(1, 40), st.integers(1, 6))))
def test_masks_are_measured_as_pycocotools_does(pixels):
    rows, columns = np.nonzero(pixels)
    box = (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1) if pixels.any() else None
    assert (shapes.bounds(packed(pixels)), shapes.area(packed(pixels))) == (box, pixels.sum())


def test_results_need_their_images_and_leave_a_persons_label(tmp_path):
    pictures(tmp_path, "reef.png")
    truth = coco_file(tmp_path / "truth.json", [{"bbox": [1, 2, 3, 4]}])
    (results := tmp_path / "results.json").write_text(
        '[{"image_id":0,"category_id":5,"bbox":[1,2,3,4],"score":1.0}]'
    )
    with pytest.raises(cx.CrabError, match="images="):
        coco.read(results)
    coco.to_crab(truth, out := tmp_path / "dep", annotator=PERSON)
    coco.to_crab(results, out, dep=cx.open_deposit(out), images=truth)
    assert boxes(out, "label", "predicted_label", "score") == [((2, 1), (6, 4), "cod", "crabe doré", 1)]


def test_pictures_of_one_name_stay_in_their_splits(tmp_path):
    (source := tmp_path / "in").mkdir()
    pictures(source, "train/1.png", "val/1.png")
    coco_file(source / "train/_annotations.coco.json", [{"bbox": [1, 1, 1, 1]}], ["1.png"])
    coco_file(source / "instances_val.json", [{"bbox": [2, 2, 1, 1]}], ["1.png"])
    coco_file(source / "lost.json", [{"bbox": [3, 3, 1, 1]}], ["test/1.png"])
    with pytest.warns(cx.LossWarning, match="1 annotations match"):
        coco.to_crab(source, tmp_path / "dep")
    regions = cx.open_deposit(tmp_path / "dep").regions
    found = dict(zip(regions["udt"].str.split("__").str[-1], regions["start"], strict=True))
    assert found == {"train/1.png": (1, 1), "val/1.png": (2, 2)}


def test_a_resized_picture_is_scaled_and_a_turned_one_refused(tmp_path):
    pictures(tmp_path, "reef.png")
    item = {"bbox": [10, 20, 20, 10], "segmentation": [[10, 20, 30, 20, 30, 30]], "area": 100}
    image = {"id": 0, "file_name": "reef.png", "width": 80, "height": 60}
    with pytest.warns(cx.LossWarning, match="80 by 60, but it is 40 by 30"):
        coco.to_crab(coco_file(tmp_path / "a.json", [item], [image]), tmp_path / "dep")
    assert boxes(tmp_path / "dep", "segmentation", "area") == [
        ((10, 5), (15, 15), "[[5,10,15,10,15,15]]", 25)
    ]
    with pytest.raises(cx.CrabError, match="turned"):
        coco.to_crab(
            coco_file(tmp_path / "a.json", [item], [image | {"width": 30, "height": 40}]), tmp_path / "no"
        )


def test_video_frames_count_at_the_annotation_rate_and_come_out_as_pictures(tmp_path):
    dep = film(tmp_path / "data.parquet")
    images = [{"id": n, "file_name": f"{n}.png", "video_id": 9, "frame_index": n} for n in (0, 3)]
    items = [{"image_id": n, "bbox": [1, 2, 3, 4], "track_id": 7} for n in (0, 3)]
    source = coco_file(
        tmp_path / "a.json", items, images, videos=[{"id": 9, "name": "dive", "annotation_fps": 5}]
    )
    coco.to_crab(source, tmp_path / "new.parquet", dep=dep)
    assert boxes(tmp_path, "track") == [((0, 2, 1), (1, 6, 4), 7), ((15, 2, 1), (16, 6, 4), 7)]
    with cx.annotate(dep, tmp_path / "more.parquet", PERSON) as log:
        log.add(FILM, {"time": (20, 22), "x": (0, 5)}, label="eel")
    coco.from_crab(cx.open_deposit(tmp_path), out := tmp_path / "out")
    table = coco.read(out)
    assert table[["frame", "track"]].to_numpy().tolist() == [[0, 7], [15, 7], [20, 8], [21, 8]]
    assert [np.asarray(Image.open(out / name))[0, 0] for name in table["file"]] == [0, 15, 20, 21]
    coco.to_crab(out, back := tmp_path / "back.parquet", dep=dep)
    starts = [start for start, _ in boxes(cx.open_deposit(tmp_path / "data.parquet", annotations=back))]
    assert [start[0] for start in starts] == [0, 15, 20, 21]


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        ({"bbox": [1, 2, 3]}, "id 0: its bbox"),
        ({"bbox": [1, 2, 3, float("nan")]}, "not a number"),
        ({"bbox": [1, 2, 3, 4], "score": "high"}, "its score"),
        ({"segmentation": {"size": [2, 2], "counts": [1, 9]}}, "do not fill"),
    ],
)
def test_a_bad_annotation_is_named(tmp_path, item, cause):
    with pytest.raises(cx.CrabError, match=f"a.json: .*{cause}"):
        coco.read(coco_file(tmp_path / "a.json", [item]))


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.just("\ud800"),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["size", "counts", "id"]), inner)
    ),
    max_leaves=6,
)


@pytest.mark.filterwarnings("ignore::crab_xarray.LossWarning")
@given(st.data())
def test_any_value_in_any_place_is_read_or_refused(tmp_path, data):
    image = {
        "id": 0,
        "file_name": "a.png",
        "width": 4,
        "video_id": 1,
        "frame_index": 0,
        "license": 1,
        "other": 1,
    }
    item = {"id": 0, "image_id": 0, "category_id": 1, "bbox": [0, 0, 1, 1], "score": 1, "segmentation": []}
    item |= {"track_id": 1, "predicted": True, "area": 1}
    category, video = {"id": 1, "name": "a", "supercategory": ""}, {"id": 1, "name": "v", "annotation_fps": 5}
    content = {
        "images": [image],
        "annotations": [item],
        "categories": [category],
        "videos": [video],
        "licenses": [],
    }
    parts = [(part, key) for part in (item, image, category, video, content) for key in part]
    for part, key in data.draw(st.lists(st.sampled_from(parts), min_size=1, max_size=2)):
        part[key] = data.draw(VALUES)
    (path := tmp_path / "a.json").write_text(json.dumps(content))
    try:
        table = coco.read(path)
    except cx.CrabError as error:
        assert "a.json" in str(error)
    else:
        assert not np.isinf(table[CORNERS].to_numpy()).any()

"""What holds for COCO, YOLO and VIAME alike."""

import json

import numpy as np
import pytest
from boxes_helpers import CORNERS, PERSON, boxes, coco_file, pictures
from PIL import Image, ImageOps
from pycocotools import mask as rle

import crab_xarray as cx
from crab_xarray.interop import audacity, base, coco, ecotaxa, raven, viame, yolo

UDT = "udt1__acme__cam__1__1750000000__0"
FORMATS = pytest.mark.parametrize("format", [coco, yolo, viame], ids=lambda module: module.FORMAT.title)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Five samples of three pictures, of which two have a box."""
    folder = tmp_path_factory.mktemp("survey")
    udts = [f"udt1__acme__cam__{sample}__1750000000__{n}" for sample in range(5) for n in range(3)]
    cx.write(
        folder / "data.parquet",
        [cx.Entry(udt, np.full((6, 8), n, np.uint8), ["spatial"] * 2) for n, udt in enumerate(udts)],
    )
    with cx.annotate(cx.open_deposit(folder), folder / "log.parquet", PERSON) as log:
        for udt in udts:
            if udt[-1] != "0":
                log.add(udt, {"x": (1, 3)} if udt[-1] == "1" else None, label=udt.split("__")[3])
    return cx.open_deposit(folder)


@FORMATS
def test_no_sample_is_on_both_sides(format, survey, tmp_path):
    format.from_crab(survey, out := tmp_path / "out", validation=0.4)
    sides = {side: [p.name for p in out.rglob("*.png") if p.parent.name == side] for side in ("train", "val")}
    train, val = ({name.split("_")[0] for name in names} for names in sides.values())
    assert (len(sides["train"]), len(sides["val"]), train & val) == (9, 6, set())
    assert list(base.recognise(out)) == [format.FORMAT.title.lower()]
    format.to_crab(out, tmp_path / "back")
    assert sorted(boxes(tmp_path / "back", "label")) == sorted(boxes(survey, "label"))
    assert len(cx.open_deposit(tmp_path / "back")) == 15


def test_no_real_file_of_another_format_is_taken_for_one_of_these(real):
    ours = {"coco": coco, "yolo": yolo, "viame": viame}
    for path in real.rglob("*"):
        if path.suffix in (".csv", ".json", ".txt", ".tsv") and path.is_file():
            with base.Files(path) as files:
                found = {name for name, format in ours.items() if format.FORMAT.recognise(files)}
            assert found <= {path.relative_to(real).parts[0]}, path


def dark_box(pixels):
    rows, columns = np.nonzero(np.asarray(pixels) < 128)
    return [int(n) for n in (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1)]


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
def test_boxes_follow_the_exif_turn_of_their_picture(tmp_path):
    stored, items, images, shown = np.full((32, 48), 255, np.uint8), [], [], {}
    stored[8:16, 8:32] = 0
    (source := tmp_path / "in").mkdir()
    for turn in range(1, 9):
        (exif := Image.Exif())[274] = turn
        Image.fromarray(stored).save(path := source / f"{turn}.jpg", exif=exif)
        upright = ImageOps.exif_transpose(Image.open(path))
        left, top, right, bottom = shown[path.name] = dark_box(upright)
        mask = rle.encode(np.asfortranarray(np.asarray(upright) < 128))
        mask["counts"] = mask["counts"].decode()
        items.append(
            {"image_id": turn, "bbox": [left, top, right - left, bottom - top], "segmentation": mask}
        )
        images.append({"id": turn, "file_name": path.name, "width": upright.width, "height": upright.height})
    coco.to_crab(coco_file(source / "a.json", items, images), tmp_path / "dep")
    dep = cx.open_deposit(tmp_path / "dep")
    for start, stop, text in boxes(dep, "segmentation"):
        mask = (
            rle.frPyObjects(mask, 32, 48) if isinstance((mask := json.loads(text))["counts"], list) else mask
        )
        assert (start, stop) == ((8, 8), (16, 32)) and (rle.decode(mask) == (stored == 0)).all()
    for format in (coco, yolo, viame):
        with pytest.warns(cx.LossWarning) if format is not coco else np.errstate():
            format.from_crab(dep, out := tmp_path / format.FORMAT.title)
        table = format.read(out)
        assert dict(zip(table["file"].str[-5:], table[CORNERS].to_numpy().tolist(), strict=True)) == shown
        format.to_crab(out, tmp_path / f"{out.name}-back")
        assert boxes(tmp_path / f"{out.name}-back") == boxes(dep)


def test_the_demo_deposit_goes_out_by_its_taxa(demo, tmp_path):
    dep = cx.open_deposit(demo)
    with pytest.warns(cx.LossWarning, match="label_field="):
        coco.from_crab(dep, tmp_path / "a.json")
    with pytest.warns(cx.LossWarning, match="no picture or video"):
        coco.from_crab(dep, tmp_path / "b.json", label_field="taxon")
    counts = coco.read(tmp_path / "b.json")["label"].value_counts().to_dict()
    assert counts == {"Chaetoceros": 12, "Ceratium": 12, "Coscinodiscus": 12, "Aurelia": 30}


@pytest.mark.parametrize(
    "format", [raven, audacity, coco, yolo, viame, ecotaxa], ids=lambda m: m.FORMAT.title
)
def test_blank_labels_are_told_of_when_another_field_has_the_class(format, tmp_path):
    if format in (raven, audacity):
        entry, axis = cx.Entry(UDT, np.zeros(9, np.int16), ["temporal 0.001 s"]), "time"
    else:
        entry, axis = cx.Entry(UDT, np.zeros((9, 9), np.uint8), ["spatial"] * 2), "x"
    for cause, boxed in {
        "no region has a label.*'species'.*label_field=": [{"species": "cod"}],
        "1 regions have a taxon but no label.*label_field='taxon'": [{"label": "ling"}, {"taxon": "Gadus"}],
    }.items():
        cx.write((folder := tmp_path / str(len(boxed))) / "data.parquet", entry)
        with cx.annotate(cx.open_deposit(folder), folder, PERSON) as log:
            for start, fields in enumerate(boxed):
                log.add(UDT, {axis: (start, 5)}, **fields)
        with pytest.warns(cx.LossWarning, match=cause):
            format.from_crab(cx.open_deposit(folder), tmp_path / f"out{len(boxed)}")


def test_fractions_are_not_taken_for_pixels(tmp_path):
    pictures(source := tmp_path / "in", "reef.png")
    coco_file(source / "a.json", [{"bbox": [0.1, 0.2, 0.3, 0.4]}])
    (source / "a.csv").write_text("0,reef.png,0,0.1,0.2,0.4,0.6,1,-1,cod,1\n")
    for format in (coco, viame):
        with pytest.raises(cx.CrabError, match="seem to be fractions"):
            format.to_crab(source, tmp_path / "out")

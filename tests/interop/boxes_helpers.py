"""What the tests of COCO, YOLO and VIAME share. Every picture and label here is synthetic."""

import json

import numpy as np
from PIL import Image

import crab_xarray as cx

PERSON = "annotator-a@example.org"
FILM = "udt1__acme__camera__1__1750000000__dive.mp4"
CORNERS = ["x_start", "y_start", "x_stop", "y_stop"]


def pictures(folder, *names, size=(40, 30)):
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", size, 7 + number).save(folder / name)


def film(path, frames=50, rate=25):
    """Store a video whose every pixel is its frame's number."""
    values = np.broadcast_to(np.arange(frames, dtype=np.uint8)[:, None, None], (frames, 30, 40))
    cx.write(path, cx.Entry(FILM, values.copy(), [f"temporal {1 / rate} s", "angular", "angular"]))
    return cx.open_deposit(path)


def boxes(dep, *fields):
    """List each region as its start, its stop and some fields. Colour channels are left out."""
    regions = (dep if isinstance(dep, cx.Deposit) else cx.open_deposit(dep)).regions
    rows = regions[["start", "stop", *fields]].astype(object)
    return sorted(rows.where(rows.notna(), None).itertuples(index=False, name=None), key=lambda row: row[:2])


def coco_file(path, annotations, images=("reef.png",), **more):
    listed = [
        {"id": n, "file_name": name} if isinstance(name, str) else name for n, name in enumerate(images)
    ]
    annotations = [{"id": n, "image_id": 0, "category_id": 1} | item for n, item in enumerate(annotations)]
    categories = [{"id": 1, "name": "cod"}, {"id": 5, "name": "crabe doré"}]
    content = {"images": listed, "annotations": annotations, "categories": categories} | more
    path.write_text(json.dumps(content, indent=1, ensure_ascii=False), "utf-8")
    return path


def expected(real, name):
    return json.loads((real / name / "expected.json").read_text())["files"]

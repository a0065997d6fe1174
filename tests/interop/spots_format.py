"""Boxes on pictures, in a table with the columns image, left, top, right, bottom and name."""

import pandas as pd

from crab_xarray.interop import base

COLUMNS = {"image": "file", "left": "x_start", "top": "y_start", "right": "x_stop", "bottom": "y_stop"}


def parse(file):
    table = base.read_table(file, list(COLUMNS), multiline=True)
    boxes = {ours: table.numbers(theirs, required=True) for theirs, ours in list(COLUMNS.items())[1:]}
    return pd.DataFrame({"file": table.text("image"), **boxes, "label": table.text("name")})


def to_crab(source, target, *, dep=None, media=None, annotator=None, progress=None):
    options = {"dep": dep, "media": media, "annotator": annotator, "progress": progress}
    with base.Import("Spots", source, target, kinds=["picture"], **options) as job:
        boxes = pd.concat(map(parse, job.files.find("*.spots")))
        job.store_media(boxes["file"])
        job.add(boxes)
    return job.report


def from_crab(dep, target, *, separator=","):
    with base.Export("Spots", dep, target, kinds=["picture"]) as job:
        boxes = job.regions[[*COLUMNS.values(), "label"]].set_axis([*COLUMNS, "name"], axis=1)
        job.write("boxes.spots", base.format_rows(boxes, separator, multiline=True))
        for udt, name in job.entries["file"].items():
            job.write_media(udt, name)
        job.count_dropped()
    return job.report


def recognise(files):
    found = [file for file in files.find("*.spots") if base.is_table(file, list(COLUMNS))]
    return f"{len(found)} tables" if found else None


SEPARATOR = base.Option("separator", "What stands between the cells.", (",", ";"))
FORMAT = base.Format("Spots", to_crab, from_crab, recognise, export_options=[SEPARATOR])

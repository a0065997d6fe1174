"""Converting to other formats."""

import tempfile

import numpy as np
import pandas as pd
import workloads
from harness import Result, made, timed
from workloads import udt

import crab_xarray as cx
from crab_xarray.interop import neuroglancer


def _boxes(count):
    y, x = np.divmod(np.random.default_rng(1).permutation(3980**2)[:count], 3980)
    bounds = {"y_start": y, "y_stop": y + 1 + x % 20, "x_start": x, "x_stop": x + 1 + y % 20}
    return pd.DataFrame(bounds | {"score": y / 4000, "cell": x, "taxon": np.array(["a", "b"])[x % 2]})


def _their_writer(boxes):
    import neuroglancer as ng
    from neuroglancer.write_annotations import AnnotationWriter

    properties = [
        ng.AnnotationPropertySpec(id="score", type="float32"),
        ng.AnnotationPropertySpec(id="taxon", type="uint8", enum_values=[0, 1], enum_labels=["a", "b"]),
    ]
    space = ng.CoordinateSpace(names=["y", "x"], units="", scales=[1, 1])
    writer = AnnotationWriter(space, "axis_aligned_bounding_box", ["cell"], properties)
    for top, bottom, left, right, score, cell, taxon in boxes.itertuples(index=False):
        values = {"score": score, "cell": [cell], "taxon": int(taxon == "b")}
        writer.add_axis_aligned_bounding_box([top, left], [bottom, right], **values)
    return writer


def _compare(root, count, sharded):
    """We start from a closed deposit, and the peer from a table in memory."""
    boxes = _boxes(count)

    def make(folder):
        cx.write(folder / "data.parquet", cx.Entry(udt(0), np.zeros((4000, 4000), np.uint8), workloads.TYPES))
        with cx.annotate(cx.open_deposit(folder), folder) as log:
            log.add_table(boxes.assign(udt=udt(0)))

    folder = made(root / f"boxes-{count}", make)

    def ours():
        with tempfile.TemporaryDirectory() as target:
            neuroglancer.from_crab(cx.open_deposit(folder), target, udt(0), sharded, ["cell"])

    def theirs():
        writer = _their_writer(boxes)
        if not sharded:  # it has no shards, and would write a file for each box
            with tempfile.TemporaryDirectory() as target:
                writer.write(target)

    return timed(ours, theirs, repeats=1 if sharded else 3)


def export(root):
    work = "boxes from a closed deposit to Neuroglancer"
    peer = "neuroglancer's writer, from memory"
    yield Result(f"3,000 {work}, a file each", peer, *_compare(root, 3000, False))
    yield Result(f"100,000 {work}, sharded", f"{peer}, only encoding", *_compare(root, 10**5, True), 1)


SUITES = [export]

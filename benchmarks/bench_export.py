"""Converting to other formats."""

import tempfile

import numpy as np
import pandas as pd
import workloads
from harness import Result, made, timed
from workloads import udt

import crab_xarray as cx

random = np.random.default_rng(1)


def export(root):
    from crab_xarray.interop import neuroglancer

    def make(folder):
        cx.write(folder / "data.parquet", cx.Entry(udt(0), np.zeros((4000, 4000), np.uint8), workloads.TYPES))
        y, x = np.divmod(random.permutation(3980**2)[: 10**6], 3980)
        boxes = {
            "udt": udt(0),
            "y_start": y,
            "y_stop": y + 1 + x % 20,
            "x_start": x,
            "x_stop": x + 1 + y % 20,
        }
        with cx.annotate(cx.open_deposit(folder), folder) as log:
            log.add_table(
                pd.DataFrame(boxes | {"score": y / 4000, "cell": x, "taxon": np.array(["a", "b"])[x % 2]})
            )

    folder = made(root / "boxes", make)

    def work():
        with tempfile.TemporaryDirectory() as target:
            neuroglancer.from_crab(
                cx.open_deposit(folder), target, udt(0), sharded=True, relationships=["cell"]
            )

    yield Result(
        "1,000,000 boxes to Neuroglancer, sharded", "one minute", *timed(work, repeats=1), 60, 1, True
    )


SUITES = [export]

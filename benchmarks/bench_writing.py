"""Writing the plankton images."""

import contextlib
import datetime
import tempfile
from pathlib import Path

import xarray as xr
from harness import Result, timed
from workloads import COUNT, START, TYPES, plankton, plankton_folder, udt

import crab_xarray as cx


def writing(root):
    import crabdeposit

    images = [(udt(i), image) for i, image in enumerate(plankton(COUNT))]
    data = xr.open_dataset(
        plankton_folder(root), engine="crab", ragged=True, mask_and_scale=False
    ).data.load()
    moment = datetime.datetime.fromtimestamp(START, datetime.UTC)
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        path = Path(scratch) / "data.parquet"

        def ours():
            cx.write(path, (cx.Entry(name, image, TYPES) for name, image in images))

        def stack():
            cx.write(path, data)

        def theirs():
            builder = crabdeposit.DepositBuilder()
            builder.set_data_provider(
                crabdeposit.DataRecord(name, image, moment, domain_types=TYPES) for name, image in images
            )
            builder.set_data_export_uri(str(path))
            with contextlib.redirect_stdout(None):  # it prints, which would break the table
                builder.build()

        *times, peer = timed(ours, stack, theirs, repeats=3, before=lambda: path.unlink(missing_ok=True))
    work = f"`cx.write` of {COUNT:,} images from memory to a fresh file, on two threads, synced to disk"
    builder = "crabdeposit's builder, on one thread, not synced"
    yield Result(work, builder, times[0], peer, 2)
    yield Result("The same from a loaded ragged array, with its coordinates", builder, times[1], peer)


SUITES = [writing]

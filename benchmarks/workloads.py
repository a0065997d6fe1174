"""Synthetic files for the benchmarks."""

import contextlib
import datetime
import subprocess

import imageio_ffmpeg
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from harness import made

import crab_xarray as cx

TYPES = ["spatial 3.5714285714285716e-07 m"] * 2
START = 1_750_000_000
COUNT = 50_000


def udt(number):
    sample, element = divmod(number, 2500)
    return f"udt1__synthetic_instrument_company__imaging_flow_cytometer__unit1__{START + sample * 1200}__{element}"


def plankton(count):
    """Give noisy images with log-normal sides, whose medians are 55 and 100."""
    random = np.random.default_rng(0)
    for sides in np.maximum(random.lognormal(np.log([55, 100]), 0.48, (count, 2)), 8).astype(int):
        yield random.integers(120, 220, sides, np.uint8)


def write_ours(folder, count, first=0, name="data.parquet"):
    cx.write(
        folder / name, (cx.Entry(udt(first + i), image, TYPES) for i, image in enumerate(plankton(count)))
    )


def write_whole_regions(folder):
    deposit = cx.open_deposit(folder)
    with cx.annotate(deposit, folder / "regions.parquet") as log:
        names = deposit.entries.udt
        log.add_table(pd.DataFrame({"udt": names, "taxon": [f"taxon {i % 40}" for i in range(len(names))]}))


def write_with_crabdeposit(path, count):
    import crabdeposit

    moment = datetime.datetime.fromtimestamp(START, datetime.UTC)
    records = (
        crabdeposit.DataRecord(udt(i), image, moment, domain_types=TYPES)
        for i, image in enumerate(plankton(count))
    )
    builder = crabdeposit.DepositBuilder()
    builder.set_data_provider(records)
    builder.set_data_export_uri(str(path))
    with contextlib.redirect_stdout(None):  # it prints, which would break the table
        builder.build()


def write_log(path, count):
    """Write a shuffled log with about four rows a region, of which 1% delete and 1% move."""
    random = np.random.default_rng(0)
    region = random.integers(0, count // 4, count)
    names = [udt(i) for i in range(count // 20 + 1)]
    corner = (region % 5 * 10).astype(np.uint64)
    uuids = pa.array(list(map(bytes, random.integers(0, 256, (count, 16), np.uint8))))
    order = np.argsort(region // 5, kind="stable")
    neighbour = np.empty(count, np.int64)
    neighbour[order] = np.roll(order, 1)
    fate = random.random(count)
    favour = pa.concat_arrays([uuids, pa.array([bytes(16)])]).take(
        pa.array(np.where(fate < 0.01, count, neighbour), mask=fate > 0.02)
    )

    def lists(*columns):
        return pa.FixedSizeListArray.from_arrays(np.stack(columns, 1).ravel(), len(columns)).cast(
            pa.list_(pa.uint64())
        )

    side = np.full(count, 100, np.uint64)
    columns = {
        "udt": pa.array(names).take(region // 5),
        "udt_bin": pa.array(map(cx.binary_udt, names)).take(region // 5),
        "uuid": uuids,
        "last_modified": (START + random.integers(0, 10**7, count)).astype(np.uint64),
        "extents": lists(corner, corner + 20, corner, corner + 30),
        "origin_extents": lists(side, side),
        "annotator": pa.array(["a@example.org", None]).take(random.integers(0, 2, count)),
        "annotation_software": pa.repeat("urn:synthetic:benchmark", count),
        "discard_in_favour": favour,
        "field_taxon": pa.array([f"taxon {i}" for i in range(40)]).take(random.integers(0, 40, count)),
        "field_score": random.random(count),
    }
    pq.write_table(pa.table(columns), path, row_group_size=131072)


def write_video(path, frames):
    source = f"-v error -f lavfi -i testsrc2=size=1280x720:rate=30,noise=alls=6:allf=t -frames:v {frames}"
    options = f"{source} -c:v libx264 -preset veryfast -g 60 -pix_fmt yuv420p"
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *options.split(), path], check=True)


def plankton_folder(root):
    def make(folder):
        write_ours(folder, COUNT)
        write_whole_regions(folder)

    return made(root / "plankton", make)

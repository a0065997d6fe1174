"""Run the benchmarks and print a table: python benchmarks/run.py [--keep FOLDER] [name ...]"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import duckdb
import imageio_ffmpeg
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import workloads
import xarray as xr
from harness import HEADER, Result, timed
from workloads import udt

import crab_xarray as cx
from crab_xarray.codecs.pyav import open_pyav_video
from crab_xarray.codecs.video import open_ffmpeg_video, open_video

COUNT = 50_000
random = np.random.default_rng(1)


def made(path, make):
    if not path.exists():
        make(path)
    return path


def plankton(root):
    def make(folder):
        workloads.write_ours(folder, COUNT)
        workloads.write_whole_regions(folder)

    return made(root / "plankton", make)


def reads(root):
    import crabdeposit
    import lance

    theirs = made(root / "crabdeposit.parquet", partial(workloads.write_with_crabdeposit, count=COUNT))
    peer, dep = crabdeposit.Deposit(), cx.open_deposit(theirs)
    peer.add_deposit_uri(str(theirs))
    dep.read(udt(0))
    picks = [udt(i) for i in random.integers(0, COUNT, 21)]
    ours_next, peer_next = iter(picks), iter(picks)
    # close() empties our caches before each read.
    times = timed(
        lambda: dep.read(next(ours_next)),
        lambda: peer.get_data_record(next(peer_next)),
        repeats=21,
        before=dep.close,
    )
    yield Result("One entry of crabdeposit's file, cold", "crabdeposit", *times, 20)

    path = plankton(root) / "data.parquet"
    table = lance.dataset(
        made(root / "lance", lambda target: lance.write_dataset(pq.read_table(path), target))
    )
    dep = cx.open_deposit(path)

    def take(rows):
        found = table.take(rows, columns=["data", "extents"]).to_pydict()
        return [
            np.frombuffer(cell, np.uint8).reshape(shape)
            for cell, shape in zip(found["data"], found["extents"], strict=True)
        ]

    assert np.array_equal(dep.read(udt(7)), take([7])[0])
    draws = random.integers(0, COUNT, (7, 1000)).tolist()
    names = [[udt(i) for i in rows] for rows in draws]
    a, b = iter(names), iter(draws)
    times = timed(
        lambda: [dep.read(name) for name in next(a)], lambda: [take([row]) for row in next(b)], repeats=7
    )
    yield Result("One entry of our file", "Lance `take`", *(t / 1000 for t in times), 5)
    a, b = iter(names), iter(draws)
    yield Result(
        "1,000 entries of our file",
        "Lance `take`",
        *timed(lambda: dep.read(next(a)), lambda: take(next(b)), repeats=7),
        2,
    )


def loop(path, work):
    results = []
    for batch in pq.ParquetFile(path).iter_batches(2048, columns=["data", "extents"]):
        for cell, shape in zip(batch["data"].to_pylist(), batch["extents"].to_pylist(), strict=True):
            results.append(work(np.frombuffer(cell, np.uint8).reshape(shape)))
    return results


def compute(root):
    folder = plankton(root)
    path, dep = folder / "data.parquet", cx.open_deposit(folder)

    def statistics(image):
        return image.size, image.sum(), image.mean(), image.min(), image.max(), image.std()

    np.testing.assert_allclose(
        dep.measure()[["count", "sum", "mean", "min", "max", "std"]].to_dataarray().T, loop(path, statistics)
    )
    yield Result(
        "`map(np.mean, raw=True)`",
        "pyarrow loop",
        *timed(lambda: dep.map(np.mean, raw=True).compute(), lambda: loop(path, np.mean)),
        0.8,
    )
    yield Result(
        "`measure()`",
        "pyarrow loop",
        *timed(lambda: dep.measure().compute(), lambda: loop(path, statistics)),
        2,
    )


def opening(root):
    folder = plankton(root)
    small = [name for name in pq.read_schema(folder / "data.parquet").names if name != "data"]

    def columns():
        return pq.read_table(folder / "data.parquet", columns=small)

    times = timed(lambda: xr.open_dataset(folder / "data.parquet", engine="crab"), columns, repeats=11)
    yield Result("`open_dataset`", "pyarrow, small columns", *times, 5, True)
    times = timed(
        lambda: xr.open_dataset(folder, engine="crab"),
        lambda: (columns(), pq.read_table(folder / "regions.parquet")),
        repeats=11,
    )
    yield Result("`open_dataset` with 50,000 regions", "pyarrow, the same and the log", *times, 5, True)


def replay(root):
    path = made(root / "log-1000000.parquet", partial(workloads.write_log, count=10**6))
    query = """select udt, extents, origin_extents, arg_max(uuid, last_modified), arg_max(field_taxon, last_modified),
        arg_max(field_score, last_modified) from read_parquet(?) group by all"""
    times = timed(
        lambda: cx.open_deposit(path).regions, lambda: duckdb.sql(query, params=[str(path)]).to_arrow_table()
    )
    yield Result("Replay of 1,000,000 rows", "DuckDB `arg_max`", *times, 2, True)


def video(root):
    frames = 600
    source = made(root / "video.mp4", partial(workloads.write_video, frames=frames))
    path = made(root / "video.parquet", lambda target: cx.write(target, cx.Entry(udt(0), source)))

    def ours():
        with xr.open_dataset(path, engine="crab", udt=udt(0), chunks={}) as ds:
            return ds.data.max(["y", "x", "channel"]).values

    def theirs():
        stream = imageio_ffmpeg.read_frames(str(source))
        next(stream)
        return [np.frombuffer(frame, np.uint8).max() for frame in stream]

    def seek(frame):
        output = "-v error -frames:v 1 -f rawvideo -pix_fmt rgb24 -"
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-ss", str(frame / 30), "-i", source, *output.split()]
        return subprocess.run(command, capture_output=True, check=True).stdout

    picks = random.permutation(frames)[:75].reshape(3, 25)  # no frame twice, so none comes from a cache
    for name, codec, target in (("PyAV", open_pyav_video, 1), ("ffmpeg", open_ffmpeg_video, 1.3)):
        cx.register_codec("video/mp4", codec)
        yield Result(f"Whole 720p video under Dask, {name}", "`read_frames`", *timed(ours, theirs), 0.9)
        with xr.open_dataset(path, engine="crab", udt=udt(0)) as ds:
            assert ds.data[90].values.tobytes() == seek(90)
            a, b = iter(picks), iter(picks)
            times = timed(
                lambda ds=ds, a=a: [ds.data[i].values for i in next(a)],
                lambda b=b: [seek(i) for i in next(b)],
                repeats=3,
            )
        yield Result(f"One random frame, {name}", "`ffmpeg -ss`", *(t / 25 for t in times), target, True)
    cx.register_codec("video/mp4", open_video)


def workers(root):
    from distributed import Client

    def make(path):
        image = random.integers(0, 16, (1000, 1000, 3), np.uint8).cumsum(axis=1, dtype=np.uint8)
        cx.write(path, (cx.Entry(udt(i), np.roll(image, i, 0), mime_type="image/png") for i in range(240)))

    dep, times = cx.open_deposit(made(root / "pictures.parquet", make)), []
    for count in (2, 1):
        with Client(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
            job = dep.map(np.max, raw=True)
            job.compute()  # the workers' imports are not the job's cost
            times += timed(job.compute, repeats=3)
    yield Result("Decoding 240 PNGs, two workers", "one worker", *times, 1.6)


_MEASURE = """
import sys, time, xarray, crab_xarray as cx, crab_xarray.backend.opening
def memory(name): return int(open("/proc/self/status").read().split(name)[1].split()[0]) * 1024
def work(path=sys.argv[1]):
    return cx.open_deposit(path).regions if "log-" in path else xarray.open_dataset(path, engine="crab")
import dask.array
before, times = memory("VmRSS:"), []
for _ in range(3):
    start = time.perf_counter()
    work()
    times.append(time.perf_counter() - start)
    peak = memory("VmHWM:") - before if len(times) == 1 else peak
print(sorted(times)[1], peak)"""


def scaling(root):
    def entries(count):
        def make(folder):
            workloads.write_ours(folder, count)
            workloads.write_whole_regions(folder)

        return plankton(root) if count == COUNT else made(root / f"entries-{count}", make)

    def files(count):
        return made(
            root / f"files-{count}",
            lambda folder: [workloads.write_ours(folder, 20, 2500 * i, f"{i}.parquet") for i in range(count)],
        )

    def rows(count):
        return made(root / f"log-{count}.parquet", partial(workloads.write_log, count=count))

    for name, source, count in (
        ("entries", entries, COUNT),
        ("log rows", rows, 10**6),
        ("files", files, 1000),
    ):
        runs = [
            subprocess.run([sys.executable, "-c", _MEASURE, source(n)], capture_output=True, check=True)
            for n in (count, count // 10)
        ]
        times, memory = zip(*(map(float, run.stdout.split()) for run in runs), strict=True)
        yield Result(f"Opening {count:,} {name}: time", "a tenth as many", *times, 12, True)
        yield Result(
            f"Opening {count:,} {name}: memory",
            "a tenth as many",
            *memory,
            12,
            True,
            lambda n: f"{n / 1e6:.0f} MB",
        )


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


def main():
    suites = {
        suite.__name__: suite for suite in (reads, compute, opening, replay, video, workers, scaling, export)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(suites)}")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the workloads between runs")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "lance is not fork-safe")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, pyarrow {pa.__version__}"
    )
    print(f"\n{HEADER}")
    with tempfile.TemporaryDirectory() as scratch:
        (root := arguments.keep or Path(scratch)).mkdir(exist_ok=True)
        for name in arguments.names or suites:
            for result in suites[name](root):
                print(result.row(), flush=True)


if __name__ == "__main__":
    main()

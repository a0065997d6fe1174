"""Opening, reading, replaying and computing."""

import subprocess
import sys
from functools import partial

import duckdb
import numpy as np
import pyarrow.parquet as pq
import workloads
import xarray as xr
from harness import Result, made, timed
from workloads import COUNT, plankton_folder, udt

import crab_xarray as cx

random = np.random.default_rng(1)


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

    path = plankton_folder(root) / "data.parquet"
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
    folder = plankton_folder(root)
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
    folder = plankton_folder(root)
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

        return plankton_folder(root) if count == COUNT else made(root / f"entries-{count}", make)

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


SUITES = [reads, compute, opening, replay, scaling]

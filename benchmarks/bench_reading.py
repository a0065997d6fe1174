"""Opening, reading, replaying and computing.

"Fresh" means that each side opens its files within the time, with no cache of its own. "Warm" means that both
were open and had read before. Imports are never timed, and files are in the system's page cache.
"""

import subprocess
import sys
from functools import partial

import dask.system
import duckdb
import numpy as np
import pyarrow.parquet as pq
import workloads
import xarray as xr
from harness import Result, made, timed
from workloads import COUNT, plankton_folder, udt

import crab_xarray as cx

random = np.random.default_rng(1)


def crabdeposit_file(root):
    return made(root / "crabdeposit.parquet", partial(workloads.write_with_crabdeposit, count=COUNT))


def on_each(picks, *works, before=None):
    """Time each work on the same picks, one pick a turn."""
    turns = [partial(lambda work, own: work(next(own)), work, iter(picks)) for work in works]
    return timed(*turns, repeats=len(picks), before=before)


def first_reads(root):
    import crabdeposit

    path = crabdeposit_file(root)
    dep = cx.open_deposit(path)

    def open_peer():
        peer = crabdeposit.Deposit()
        peer.add_deposit_uri(str(path))
        return peer

    picks = [udt(i) for i in random.integers(0, COUNT, 42)]
    times = on_each(
        picks[:21],
        lambda name: cx.open_deposit(path).read(name),
        lambda name: open_peer().get_data_record(name),
        before=dep.close,  # which empties our caches of this file
    )
    yield Result(
        "`open_deposit` and a first `read` of crabdeposit's file, both fresh", "crabdeposit", *times, 5
    )
    peer = open_peer()
    for number in range(5):
        dep.read(udt(number)), peer.get_data_record(udt(number))
    times = on_each(picks[21:], dep.read, peer.get_data_record)
    yield Result("A later `read` of that file, both warm", "crabdeposit", *times, 20)


def reads(root):
    import lance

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

    assert all(np.array_equal(dep.read(udt(row)), take([row])[0]) for row in range(5))
    draws = [(rows, [*map(udt, rows)]) for rows in random.integers(0, COUNT, (7, 1000)).tolist()]
    times = on_each(
        draws, lambda d: [dep.read(name) for name in d[1]], lambda d: [take([row]) for row in d[0]]
    )
    yield Result("A later `read` of our file, both warm", "Lance `take`", *(t / 1000 for t in times), 5)
    times = on_each(draws, lambda draw: dep.read(draw[1]), lambda draw: take(draw[0]))
    yield Result("1,000 entries of our file, both warm", "Lance `take`", *times, 2)


def loop(path, work):
    results = []
    for batch in pq.ParquetFile(path).iter_batches(2048, columns=["data", "extents"]):
        for cell, shape in zip(batch["data"].to_pylist(), batch["extents"].to_pylist(), strict=True):
            results.append(work(np.frombuffer(cell, np.uint8).reshape(shape)))
    return results


def compute(root):
    theirs, threads = crabdeposit_file(root), f"{dask.system.CPU_COUNT} threads"
    folder = plankton_folder(root)

    def fresh(source, work):
        with cx.open_deposit(source) as dep:
            return work(dep).compute()

    def statistics(image):
        return image.size, image.sum(), image.mean(), image.min(), image.max(), image.std()

    for name, path in ("crabdeposit's file", theirs), ("our file", folder / "data.parquet"):
        means = partial(fresh, path, lambda dep: dep.map(np.mean, raw=True))
        times = timed(means, partial(loop, path, np.mean))
        work = f"`open_deposit` and `map(np.mean, raw=True)` of {name}, both fresh, {threads}"
        yield Result(work, "pyarrow loop, 1 thread", *times, 0.8)

    measure = partial(fresh, folder, cx.Deposit.measure)
    found = measure()[["count", "sum", "mean", "min", "max", "std"]].to_dataarray().T
    np.testing.assert_allclose(found, loop(path, statistics))
    with dask.config.set(scheduler="synchronous"):
        (alone,) = timed(measure)
    ours, peer = timed(measure, partial(loop, path, statistics))
    for seconds, used, target in (ours, threads, 2), (alone, "1 thread", None):
        work = f"`open_deposit` and `measure()`, both fresh, {used}"
        yield Result(work, "pyarrow loop, 1 thread", seconds, peer, target)


def opening(root):
    folder = plankton_folder(root)
    small = [name for name in pq.read_schema(folder / "data.parquet").names if name != "data"]

    def columns():
        return pq.read_table(folder / "data.parquet", columns=small)

    close = cx.open_deposit(folder).close
    times = timed(
        lambda: xr.open_dataset(folder / "data.parquet", engine="crab"), columns, repeats=11, before=close
    )
    yield Result("`open_dataset`, both fresh", "pyarrow, small columns", *times, 5, True)
    times = timed(
        lambda: xr.open_dataset(folder, engine="crab"),
        lambda: (columns(), pq.read_table(folder / "regions.parquet")),
        repeats=11,
        before=close,
    )
    yield Result(
        "`open_dataset` with 50,000 regions, both fresh", "pyarrow, the same and the log", *times, 5, True
    )


def replay(root):
    query = """select udt, extents, origin_extents, arg_max(uuid, last_modified), arg_max(field_taxon, last_modified),
        arg_max(field_score, last_modified) from read_parquet(?) group by all"""
    for count in 300_000, 10**6:
        path = made(root / f"log-{count}.parquet", partial(workloads.write_log, count=count))
        times = timed(
            lambda path=path: cx.open_deposit(path).regions,
            lambda path=path: duckdb.sql(query, params=[str(path)]).to_arrow_table(),
        )
        yield Result(f"Replay of {count:,} rows, both fresh", "DuckDB `arg_max`", *times, 2, True)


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
        yield Result(f"Opening {count:,} {name}: time, both fresh", "a tenth as many", *times, 12, True)
        yield Result(
            f"Opening {count:,} {name}: rise in memory",
            "a tenth as many",
            *memory,
            12,
            True,
            lambda n: f"{n / 1e6:.0f} MB",
        )


SUITES = [first_reads, reads, compute, opening, replay, scaling]

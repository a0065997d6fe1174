"""Whole archives: the lazy table and `map_partitions`. Every run is a fresh process, timed after its imports.

``CRAB_BENCH_SCALE=0.1`` makes every workload a tenth of its size.
"""

import hashlib
import json
import os
import pickle
import statistics
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from harness import Result, bytes_under, made

SCALE = float(os.environ.get("CRAB_BENCH_SCALE", 1))
PER_SAMPLE, TAXA, SIDE, START = 25_000, 40, 4, 1_750_000_000
SAMPLES = max(round(120 * SCALE), 1)


def sample_udt(sample):
    return f"udt1__synthetic_instrument_company__imaging_flow_cytometer__unit1__{START + sample * 1200}"


def binaries(rows):
    return pa.FixedSizeBinaryArray.from_buffers(
        pa.binary(rows.shape[1]), len(rows), [None, pa.py_buffer(np.ascontiguousarray(rows))]
    ).cast(pa.binary())


def each(value, kind=None):
    return pa.repeat(pa.scalar(value, kind), PER_SAMPLE)


@cache
def constants():
    """Give the elements' names and hashes, and 256 flat images with theirs."""
    elements = [str(element) for element in range(PER_SAMPLE)]
    hashes = np.frombuffer(
        b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in elements), np.uint8
    )
    cells = [bytes([level]) * SIDE**2 for level in range(256)]
    digests = [hashlib.sha256(cell).digest() for cell in cells]
    return pa.array(elements), hashes.reshape(-1, 8), pa.array(cells), pa.array(digests)


def sample_tables(sample):
    """Give a sample's data rows and its log, which has one whole region on each image."""
    import crab_xarray as cx

    (elements, hashes, cells, digests), random = constants(), np.random.default_rng(sample)
    head = np.frombuffer(b"\x03" + cx.binary_udt(sample_udt(sample))[1:], np.uint8)
    levels, extents = random.integers(0, 256, PER_SAMPLE), partial(each, kind=pa.list_(pa.uint64()))
    shared = {
        "udt": pc.binary_join_element_wise(sample_udt(sample), elements, "__"),
        "udt_bin": binaries(np.hstack([np.tile(head, (PER_SAMPLE, 1)), hashes])),
        "sha256": digests.take(levels),
        "last_modified": each(START + sample * 1200, pa.uint64()),
    }
    data = {
        "data": cells.take(levels),
        "mime_type": each("application/octet-stream"),
        "numerical_format": each("uint8"),
        "domain_types": each(json.dumps(["spatial 3.6e-07 m"] * 2)),
        "bit_depth": each(8, pa.uint64()),
        "extents": extents([SIDE, SIDE]),
    }
    log = {
        "uuid": binaries(random.integers(0, 256, (PER_SAMPLE, 16), np.uint8)),
        "extents": extents([0, SIDE, 0, SIDE]),
        "origin_extents": extents([SIDE, SIDE]),
        "annotator": each(None, pa.string()),
        "annotation_software": each("urn:synthetic:benchmark"),
        "discard_in_favour": each(None, pa.binary()),
        "field_taxon": pa.array([f"taxon {i}" for i in range(TAXA)]).take(
            random.integers(0, TAXA, PER_SAMPLE)
        ),
        "field_score": random.random(PER_SAMPLE),
    }
    return pa.table(shared | data), pa.table(shared | log)


def save(path, table, samples):
    import crab_xarray as cx

    kind, key = ("DATA", "contains") if "data" in table.column_names else ("ANNOTATION", "references")
    listed = b"".join(cx.compact_udt(sample_udt(sample)) for sample in samples)
    table = table.replace_schema_metadata({"data_type": f"CRAB_{kind}_V1", f"{key}_udts": listed})
    leaves = [f"{name}.list.element" if "extents" in name else name for name in table.column_names]
    pq.write_table(
        table,
        path,
        row_group_size=131072,
        compression={leaf: "none" if leaf == "data" else "zstd" for leaf in leaves},
        use_dictionary=[leaf for leaf in leaves if leaf not in ("data", "udt", "udt_bin", "uuid", "sha256")],
    )


def paired(root, samples):
    def make(folder):
        for part in "data", "logs":
            (folder / part).mkdir(parents=True)
        for sample in range(samples):
            for part, table in zip(["data", "logs"], sample_tables(sample), strict=True):
                save(folder / part / f"{sample:05}.parquet", table, [sample])

    return made(root / f"archive-{samples}", make)


def write_shuffled(path):
    log = pa.concat_tables(sample_tables(sample)[1] for sample in range(SAMPLES))
    save(path, log.take(np.random.default_rng(0).permutation(len(log))), range(SAMPLES))


def count_with_duckdb(folder):
    import duckdb

    query = f"""SELECT taxon, count(*) FROM (
        SELECT arg_max(field_taxon, last_modified) AS taxon FROM '{folder}/logs/*.parquet' GROUP BY udt, extents
    ) GROUP BY taxon"""
    start = time.perf_counter()
    return {"answer": dict(duckdb.sql(query).fetchall()), "seconds": time.perf_counter() - start}


def counts(dep):
    return dep.table(lazy=True).groupby("taxon").size()


def count_here(*sources):
    import dask.dataframe  # noqa: F401
    import distributed  # noqa: F401  (Dask imports it when it first computes)

    from crab_xarray import open_deposit

    start = time.perf_counter()
    return {
        "answer": counts(open_deposit(sources)).compute().to_dict(),
        "seconds": time.perf_counter() - start,
    }


def open_whole(folder):
    import dask.array  # noqa: F401
    import xarray as xr

    import crab_xarray.backend.opening  # noqa: F401

    start = time.perf_counter()
    dataset = xr.open_dataset(folder, engine="crab")
    return {
        "answer": dataset.sizes["entry"] + dataset.sizes["region"],
        "seconds": time.perf_counter() - start,
    }


def read_small_columns(folder):
    start, paths = time.perf_counter(), sorted(Path(folder).glob("*/*.parquet"))
    files = map(pq.ParquetFile, paths)
    tables = [file.read([name for name in file.schema_arrow.names if name != "data"]) for file in files]
    return {"answer": sum(map(len, tables)), "seconds": time.perf_counter() - start}


def entry_means(part):
    return (
        part.to_dataset(ragged=True).data.mean(["y", "x"]).to_series().rename("mean").reset_index(drop=True)
    )


def on_two_workers(folder):
    from distributed import Client

    from crab_xarray import open_deposit

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with Client(host="127.0.0.1", dashboard_address=None, **options) as client:
        client.run(exec, "import dask.dataframe, crab_xarray.deposit.core")
        start = time.perf_counter()
        dep = open_deposit(folder)
        queries = counts(dep), dep.map_partitions(entry_means, ("mean", float)).mean()
        found, mean = (query.compute() for query in queries)
        seconds = time.perf_counter() - start
        assert abs(mean - 127.5) < 3
        graph = max(len(pickle.dumps(dict(query.optimize().dask))) for query in queries)
        return {"answer": int(found.sum()), "seconds": seconds, "graph": graph}


def fresh(work, *arguments):
    """Run a function of this module in a new process, and add that process's peak memory to what it gives."""
    code = f"import bench_partitions as b; b.report(b.{work.__name__}(*{list(map(str, arguments))}))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def report(found):
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    print(json.dumps(found | {"peak": peak}))


def partitions(root):
    folder = paired(root.resolve(), SAMPLES)
    shuffled = made(root.resolve() / f"shuffled-{SAMPLES}.parquet", write_shuffled)
    works = [(count_here, folder), (count_with_duckdb, folder), (count_here, folder / "data", shuffled)]
    rounds = [[fresh(*work) for work in works] for _ in range(3)]
    assert all(run["answer"] == rounds[0][1]["answer"] for runs in rounds for run in runs)
    ours, theirs, mixed = (
        statistics.median(run["seconds"] for run in runs) for runs in zip(*rounds, strict=True)
    )
    work = f"Counts by taxon, {SAMPLES * PER_SAMPLE:,} entries in {SAMPLES} pairs of files, fresh"
    yield Result(work, "DuckDB's `arg_max` by region", ours, theirs, 3, True)
    peaks = [max(run["peak"] for run in runs) for runs in zip(*rounds, strict=True)]
    yield bytes_under(1.5e9, "Peak memory of those counts", "DuckDB's", *peaks[:2])
    work = f"The counts from one shuffled log over {SAMPLES} samples, fresh"
    yield Result(work, "a log for each sample", mixed, ours, 3, True)


def million(root):
    folder = paired(root.resolve(), samples := max(SAMPLES // 3, 1))
    ours, theirs = zip(
        *((fresh(open_whole, folder), fresh(read_small_columns, folder)) for _ in range(3)), strict=True
    )
    assert ours[0]["answer"] == theirs[0]["answer"]
    times = (statistics.median(run["seconds"] for run in runs) for runs in (ours, theirs))
    work = f"`open_dataset` on {samples * PER_SAMPLE:,} entries with regions, both fresh"
    yield Result(work, "pyarrow, small columns and the log", *times, 5, True)
    peaks = (max(run["peak"] for run in runs) for runs in (ours, theirs))
    yield bytes_under(9e8, "Peak memory of that process", "the same peer's", *peaks)


def archive(root):
    small, large = (fresh(on_two_workers, paired(root.resolve(), count)) for count in (SAMPLES, 10 * SAMPLES))
    assert large["answer"] == 10 * small["answer"] == 10 * SAMPLES * PER_SAMPLE
    work = f"Counts and a `map_partitions` mean of {large['answer']:,} entries, on two fresh workers of 2 GB"
    peer = f"itself at {small['answer']:,}"
    yield Result(work, peer, large["seconds"], small["seconds"], 12, True)
    yield bytes_under(5e8, "Peak memory of that client", peer, large["peak"], small["peak"])
    yield bytes_under(5e6, "The larger of its two graphs", peer, large["graph"], small["graph"])


SUITES = [partitions, million, archive]

"""Ordinary xarray on images of different sizes. Both sides are fresh: each opens the files as it is timed."""

import subprocess
import sys
from functools import partial

import numpy as np
import pyarrow.parquet as pq
import xarray as xr
from dask.system import CPU_COUNT
from harness import Result, size, timed
from workloads import plankton_folder

YX = ["y", "x"]


def images(folder):
    for batch in pq.ParquetFile(folder / "data.parquet").iter_batches(2048, columns=["data", "extents"]):
        for cell, shape in zip(batch["data"].to_pylist(), batch["extents"].to_pylist(), strict=True):
            yield np.frombuffer(cell, np.uint8).reshape(shape)


def loop(folder, work):
    return [work(image) for image in images(folder)]


def masked_loop(folder):
    """The workload has one region an image, in the images' order."""
    boxes = pq.read_table(folder / "regions.parquet", columns=["extents"])["extents"].to_pylist()
    means = []
    for image, (top, bottom, left, right) in zip(images(folder), boxes, strict=True):
        mask = np.zeros(image.shape, bool)
        mask[top:bottom, left:right] = True
        means.append(image[mask].mean())
    return means


def compared(name, source, work, peer, target, **options):
    def ours():
        with xr.open_dataset(source, engine="crab", **options) as dataset:  # closing empties our caches
            return work(dataset).values

    np.testing.assert_allclose(ours(), peer(), rtol=1e-5)
    threads = f"{CPU_COUNT if 'chunks' in options else min(CPU_COUNT, 8)} threads"
    return Result(
        f"{name}, fresh, {threads}", "pyarrow loop, 1 thread", *timed(ours, peer, repeats=7), target
    )


def ragged(root):
    folder = plankton_folder(root)
    data = folder / "data.parquet"  # all that the loop reads, unless it needs the regions

    def reduction(name):
        return lambda dataset: getattr(dataset.data, name)(YX), partial(loop, folder, getattr(np, name))

    yield compared('`ds.data.mean(["y", "x"])`, default open', data, *reduction("mean"), 1)
    chunked = {"ragged": True, "chunks": {}}
    for name, target in {"mean": 1.5, "max": 1.5, "sum": 1, "std": 1}.items():
        yield compared(f"`{name}`, `ragged=True`", data, *reduction(name), target, **chunked)


def ragged_chains(root):
    folder = plankton_folder(root)
    chunked = {"ragged": True, "chunks": {}}
    yield compared(
        "Threshold fraction, `ragged=True`",
        folder / "data.parquet",
        lambda dataset: (dataset.data < 150).mean(YX),
        partial(loop, folder, lambda image: (image < 150).mean()),
        1,
        **chunked,
    )
    yield compared(
        "Masked mean (a region covers each image), `ragged=True`",
        folder,
        lambda dataset: dataset.data.where(dataset.mask).mean(YX),
        partial(masked_loop, folder),
        1,
        **chunked,
    )


_LOAD = """
import sys, xarray
def memory(name): return int(open("/proc/self/status").read().split(name)[1].split()[0]) * 1024
dataset = xarray.open_dataset(sys.argv[1], engine="crab", ragged=True, chunks=eval(sys.argv[2]))
before = memory("VmRSS:")
dataset.data.load()
print(memory("VmHWM:") - before)"""


def ragged_memory(root):
    path = plankton_folder(root) / "data.parquet"
    true_bytes = 4 * sum(image.size for image in images(path.parent))
    for chunks in ("None", "{}"):
        run = subprocess.run([sys.executable, "-c", _LOAD, path, chunks], capture_output=True, check=True)
        work = f"`ds.data.load()`, `ragged=True`, `chunks={chunks}`: peak memory"
        yield Result(work, "the true samples as `float32`", int(run.stdout), true_bytes, 2, True, size)


SUITES = [ragged, ragged_chains, ragged_memory]

"""Long sound records on one timeline."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile
from harness import Result, bytes_under, made

import crab_xarray as cx

RATE, SECONDS, START = 48_000, 300, 1_750_000_020
_RUN = """
import sys, time, numpy as np, xarray as xr, dask.array, scipy.signal, soundfile
import crab_xarray.backend.opening, crab_xarray.accessor.resampling
from pathlib import Path
folder, start = Path(sys.argv[1]), time.perf_counter()
{work}
print(time.perf_counter() - start, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024, check)
"""


def fresh(work, folder):
    """Give the seconds, the whole process's peak memory, and a check value of some work in a new process."""
    output = subprocess.run(
        [sys.executable, "-c", _RUN.format(work=work), folder], capture_output=True, text=True, check=True
    )
    return [float(word) for word in output.stdout.split()]


def udt(number):
    return f"udt1__synthetic__hydrophone__1__{START + SECONDS * number}"


def write_sound(path, seed):
    soundfile.write(path, np.random.default_rng(seed).integers(-300, 300, RATE * SECONDS, np.int16), RATE)


def mooring(root):
    def make(folder, count=100_000):
        folder.mkdir()
        write_sound(folder / "sound.flac", 0)
        cx.write(folder / "one.parquet", cx.Entry(udt(0), None, data_uri="sound.flac"))
        table, names = (
            pq.read_table(folder / "one.parquet").take(np.zeros(count, int)),
            [udt(i) for i in range(count)],
        )
        times = pa.array((START + SECONDS * np.arange(count)).astype("M8[s]")).cast(
            table["last_modified"].type
        )
        for name, values in ("udt", names), ("udt_bin", map(cx.binary_udt, names)), ("last_modified", times):
            table = table.set_column(
                table.schema.get_field_index(name), name, pa.array(list(values), table[name].type)
            )
        pq.write_table(table.replace_schema_metadata({"data_type": "CRAB_DATA_V1"}), folder / "data.parquet")
        (folder / "one.parquet").unlink()

    folder, first = made(root / "mooring", make), f"np.datetime64({START + SECONDS * 70_000 + 5}, 's')"
    joined = f"""ds = xr.open_dataset(folder, engine="crab", timeline=True)
check = ds.data.sel(time=slice({first}, {first} + 10)).values.sum()"""
    stacked = (
        """check = xr.open_dataset(folder, engine="crab").data[70_000].sel(time=slice(5, 15)).values.sum()"""
    )
    ours, peer = np.median([[fresh(work, folder) for work in (joined, stacked)] for _ in range(3)], axis=0)
    assert ours[2] == peer[2]
    work = "Open 100,000 recordings as a timeline and read 10 s, fresh"
    yield Result(work, "the same without `timeline`", ours[0], peer[0], 2, True)
    yield bytes_under(500e6, f"{work}: peak memory", "the same without `timeline`", ours[1], peer[1])


def spectra(root):
    def make(folder):
        folder.mkdir()
        write_sound(folder / "0.flac", 0)
        for i in range(1, 72):
            (folder / f"{i}.flac").hardlink_to(folder / "0.flac")
        cx.write(folder, (cx.Entry(udt(i), None, data_uri=f"{i}.flac") for i in range(72)))

    folder = made(root / "six-hours", make)
    lazy = """ds = xr.open_dataset(folder, engine="crab", timeline=True, chunks={})
check = ds.crab.spectrogram(1024).crab.resample("1min", "power").data.values[:, 2:-2].mean()"""
    loop = f"""found = []
for path in folder.glob("*.flac"):
    for minute in soundfile.read(path, dtype="int16")[0].reshape(5, -1):
        found.append(10 * np.log10(scipy.signal.spectrogram(minute, {RATE}, "hann", 1024, 512, detrend=False)[2].mean(1)))
check = np.mean(np.array(found)[:, 2:-2])"""
    ours, peer = fresh(lazy, folder), fresh(loop, folder)
    assert abs(ours[2] - peer[2]) < 0.01
    work, name = (
        "One-minute mean spectra of 6 hours of FLAC, fresh, two threads",
        "soundfile and SciPy loop, one thread",
    )
    yield Result(work, name, ours[0], peer[0], 1.5)
    yield bytes_under(1e9, f"{work}: peak memory", name, ours[1], peer[1])


SUITES = [mooring, spectra]

"""Decoding video and pictures."""

import subprocess
from functools import partial

import imageio_ffmpeg
import numpy as np
import workloads
import xarray as xr
from harness import Result, made, timed
from workloads import udt

import crab_xarray as cx
from crab_xarray.codecs.pyav import open_pyav_video
from crab_xarray.codecs.video import open_ffmpeg_video, open_video

random = np.random.default_rng(1)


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


SUITES = [video, workers]

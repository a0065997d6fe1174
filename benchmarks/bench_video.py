"""Decoding video and pictures.

"Fresh" means that each run opens its file with nothing of it decoded or indexed. Imports are done, workers
are started, and the operating system has the file in memory, on both sides.
"""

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
from crab_xarray.storage import cache

FRAMES = 600
random = np.random.default_rng(1)


def video_files(root):
    source = made(root / "video.mp4", partial(workloads.write_video, frames=FRAMES))
    return source, made(root / "clip.parquet", lambda target: cx.write(target, cx.Entry(udt(0), source)))


def brightest(path):
    with xr.open_dataset(path, engine="crab", udt=udt(0), chunks={}) as ds:
        return ds.data.max(["y", "x", "channel"]).values


def forget():
    for held in cache._ALL:
        held.drop(lambda key: True)


def on_workers(work):
    """Time some work on two one-thread worker processes, and on one."""
    from distributed import Client

    times, options = [], {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for count in (2, 1):
        with Client(n_workers=count, **options) as client:
            work()  # the workers' imports are not the job's cost
            # Workers keep frames from run to run, and two would keep twice as many.
            times += timed(work, repeats=3, before=lambda client=client: (forget(), client.run(forget)))
    return times


def video(root):
    source, path = video_files(root)
    ours = partial(brightest, path)

    def theirs():
        stream = imageio_ffmpeg.read_frames(str(source))
        next(stream)
        return [np.frombuffer(frame, np.uint8).max() for frame in stream]

    def seek(frame):
        output = "-v error -frames:v 1 -f rawvideo -pix_fmt rgb24 -"
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-ss", str(frame / 30), "-i", source, *output.split()]
        return subprocess.run(command, capture_output=True, check=True).stdout

    def one(frame):
        forget()  # the peer cannot stay open either
        with xr.open_dataset(path, engine="crab", udt=udt(0)) as ds:
            return ds.data[frame].values

    picks = random.permutation(FRAMES)[:30].reshape(3, 10)
    for name, codec, target in (("PyAV", open_pyav_video, 1), ("ffmpeg", open_ffmpeg_video, 1.3)):
        cx.register_codec("video/mp4", codec)
        assert one(90).tobytes() == seek(90)
        times = timed(ours, theirs, before=forget)
        yield Result(f"Whole 720p video under Dask, {name}, fresh, all cores", "`read_frames`", *times, 0.9)
        a, b = iter(picks), iter(picks)
        times = timed(
            lambda a=a: [one(i) for i in next(a)], lambda b=b: [seek(i) for i in next(b)], repeats=3
        )
        work, peer = f"One random frame, {name}, fresh", "`ffmpeg -ss`, with its process's start"
        yield Result(work, peer, *(t / 10 for t in times), target, True)
    cx.register_codec("video/mp4", open_video)


def video_workers(root):
    times = on_workers(partial(brightest, video_files(root)[1]))
    work = "Whole 720p video, two worker processes of one thread, default chunks, fresh"
    yield Result(work, "one such worker", *times, 1.6)


def workers(root):
    def make(path):
        image = random.integers(0, 16, (1000, 1000, 3), np.uint8).cumsum(axis=1, dtype=np.uint8)
        cx.write(path, (cx.Entry(udt(i), np.roll(image, i, 0), mime_type="image/png") for i in range(240)))

    path = made(root / "pictures.parquet", make)
    times = on_workers(lambda: cx.open_deposit(path).map(np.max, raw=True).compute())
    yield Result(
        "Decoding 240 PNGs, two worker processes of one thread, fresh", "one such worker", *times, 1.6
    )


SUITES = [video, video_workers, workers]

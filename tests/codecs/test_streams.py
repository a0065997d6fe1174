"""Seeking in video and long audio, and the life of ffmpeg's processes."""

import gc
import math
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import soundfile
import xarray as xr
from helpers import (
    PEAK,
    VIDEO,
    entry,
    ffmpeg,
    frame_numbers,
    indexers,
    media,
    note,
    numbered_video,
    opened,
    python,
    save,
    udt,
)
from hypothesis import given, settings
from numpy.testing import assert_array_equal

import crab_xarray as cx
from crab_xarray.codecs import ffmpeg as runner
from crab_xarray.codecs import registry
from crab_xarray.codecs.pyav import PyAvVideo, open_pyav_video
from crab_xarray.codecs.video import FfmpegVideo, open_ffmpeg_video
from crab_xarray.storage.cache import FRAMES

H264 = ["-c:v", "libx264", "-g", 16, "-bf", 3, "-x264-params"]
FIXED = "scenecut=0:b-adapt=0"
KINDS = {
    "closed.mp4": [*H264, FIXED],
    "open.mp4": [*H264, f"{FIXED}:open-gop=1:keyint=14"],
    "open.mkv": [*H264, f"{FIXED}:open-gop=1:keyint=14"],
    "h265.mp4": [
        "-c:v",
        "libx265",
        "-x265-params",
        "keyint=14:min-keyint=14:b-adapt=0:bframes=3:log-level=0:pools=none",
    ],
    "variable.mp4": [*H264, FIXED, "-vf", "setpts=N+floor(N/7)*5", "-fps_mode", "passthrough"],
    "late.mkv": [*H264, FIXED, "-output_ts_offset", 3.3],
    "fragments.mp4": [*H264, FIXED, "-movflags", "frag_keyframe+empty_moov"],
    "refresh.mp4": [*H264, "intra-refresh=1:bframes=0"],
}
CODECS = {"ffmpeg": open_ffmpeg_video, "pyav": open_pyav_video}


def wrap(folder, blob, name, shape=(100, 32, 64, 3)):
    save(
        folder / "d.parquet",
        [media(0, blob, "video/mp4" if name.endswith("mp4") else "video/matroska", shape, "u1", VIDEO)],
        compression="none",  # so that a remote cell is read by range
        use_dictionary=False,
    )
    return opened(folder, udt=udt(0), cache=False)


@pytest.fixture(scope="module", params=CODECS)
def codec(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            registry, "registered", dict.fromkeys(("video/mp4", "video/matroska"), CODECS[request.param])
        )
        yield request.param


@pytest.fixture(scope="module")
def encoded(tmp_path_factory):
    """Give the bytes of one of the kinds, which both codecs share."""
    folder = tmp_path_factory.mktemp("encoded")
    return cache(lambda kind, count=100: numbered_video(folder / kind, count, *KINDS[kind]))


@pytest.fixture(scope="module", params=KINDS)
def clip(request, codec, encoded, tmp_path_factory):
    with wrap(
        tmp_path_factory.mktemp("clip"), encoded(request.param, 40), request.param, (40, 32, 64, 3)
    ) as ds:
        yield ds.data, ds.data.values


@settings(max_examples=settings().max_examples // 8)
@given(indexers(40))
def test_any_frames(clip, key):
    values = clip[0][key].values
    assert_array_equal(frame_numbers(values), np.arange(40)[key])
    assert_array_equal(values, clip[1][key])


def test_every_seek_around_a_keyframe(clip):
    for number in [39, *range(34, 25, -1), 0]:
        assert_array_equal(clip[0][number], clip[1][number])


def test_edit_lists_and_rotation(codec, tmp_path):
    numbered_video(tmp_path / "a.mp4", 40, *KINDS["closed.mp4"])
    ffmpeg("-ss", 0.2, "-i", tmp_path / "a.mp4", "-c", "copy", tmp_path / "cut.mp4")
    for count in (40, 35):
        data = wrap(tmp_path, (tmp_path / "cut.mp4").read_bytes(), "mp4", (count, 32, 64, 3)).data
        assert list(frame_numbers(data)) == list(range(40 - count, 40))
        assert frame_numbers(data[20]) == 60 - count
    for degrees in (90, 270):
        turned = tmp_path / "turned.mp4"
        ffmpeg("-display_rotation", degrees, "-i", tmp_path / "a.mp4", "-c", "copy", turned)
        upright = np.frombuffer(
            ffmpeg("-i", turned, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"), "u1"
        ).reshape(40, 64, 32, 3)
        assert_array_equal(wrap(tmp_path, turned.read_bytes(), "mp4", upright.shape).data, upright)


def test_damage_is_not_concealed(codec, real, tmp_path):
    blob = bytearray((real / "media/h264_bt709_full_range_bframes.mp4").read_bytes())
    blob[len(blob) // 2 : len(blob) // 2 + 300] = np.random.default_rng(0).bytes(300)
    for _ in range(5):  # a race between the decoder's threads would show only now and then
        with pytest.raises(cx.CrabError, match="decode"):
            wrap(tmp_path, bytes(blob), "mp4", (30, 720, 1280, 3)).data.load()


def test_stepping_backwards(clip):
    for start in range(35, -1, -5):
        assert_array_equal(clip[0][start : start + 5], clip[1][start : start + 5])


@pytest.fixture
def starts(codec, monkeypatch):
    """A list that grows each time a decoder is started."""
    owner, name = (FfmpegVideo, "_start") if codec == "ffmpeg" else (PyAvVideo, "_run")
    original, found = getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *arguments: found.append(1) or original(*arguments))
    return found


def test_stepping_neither_rereads_nor_restarts(starts, encoded, tmp_path, reads):
    wrap(tmp_path, encoded("open.mp4"), "mp4")
    data = opened(f"counted://{tmp_path}/d.parquet", udt=udt(0)).data
    assert frame_numbers(data[0]) == 0
    assert starts
    starts.clear(), reads.clear()
    assert [frame_numbers(data[i]) for i in range(1, 100)] == list(range(1, 100))
    assert not starts
    assert not reads


STEPS = {
    "differences": lambda i: [i + 1, i],
    "windows": lambda i: [slice(i, i + 3)],
    "lagged": lambda i: [i + 5, i],
    "halves": lambda i: [(i, slice(16)), (i, slice(16, None))],
    "channels": lambda i: [(i, ..., channel) for channel in range(3)],
}


@pytest.mark.parametrize("keys", STEPS)
def test_reading_frames_again_does_not_restart(keys, starts, encoded, tmp_path):
    with wrap(tmp_path, encoded("closed.mp4"), "mp4") as ds:
        whole = ds.data.values
        starts.clear()
        for key in (key for i in range(45) for key in STEPS[keys](i)):
            values = ds.data[key].values
            assert_array_equal(values, whole[key])
            values[...] = 0  # what a user does to a result must not reach the kept frames
    assert len(starts) <= 3


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize("step", [1, 3])
def test_dask_decodes_each_group_of_pictures_once(step, scheduler, starts, encoded, tmp_path):
    with wrap(tmp_path, encoded("closed.mp4"), "mp4") as ds:
        with dask.config.set(scheduler=scheduler):
            assert list(frame_numbers(ds.data[::step].chunk(time=2))) == list(range(0, 100, step))
        # A chunk in the middle of a group may come first, and then the rest of that group is a second run.
        assert len(starts) <= 2 * math.ceil(100 / 16)


@pytest.mark.parametrize("room", [20_000, 10**8])
@pytest.mark.parametrize("chunks", [{"time": 7}, {"time": 13, "channel": 2}])
def test_many_threads_share_a_video(clip, chunks, room):
    with cx.set_options(cache_bytes=room), dask.config.set(num_workers=6):
        assert_array_equal(clip[0].chunk(chunks), clip[1])


def test_kept_frames_are_bounded_and_go_on_close(codec, encoded, tmp_path):
    ds = wrap(tmp_path, encoded("closed.mp4"), "mp4")
    FRAMES.drop(lambda key: True)
    with cx.set_options(cache_bytes=10_000):
        assert [frame_numbers(ds.data[i]) for i in range(99, 88, -1)] == list(range(99, 88, -1))
    assert 0 < FRAMES._weight <= 20_000
    ds.close()
    assert not FRAMES._weight


def test_measuring_decodes_a_video_once(starts, encoded, tmp_path, monkeypatch):
    monkeypatch.setattr("crab_xarray.deposit.statistics._SLAB", 1000)  # as if the video were large
    whole = wrap(tmp_path, encoded("closed.mp4"), "mp4").data.values
    order = np.random.default_rng(0).permutation(100).tolist()
    save(
        tmp_path / "log.parquet", [note(0, (n, n + 1, 0, 4), (100, 32), time=i) for i, n in enumerate(order)]
    )
    starts.clear()
    assert_array_equal(cx.open_deposit(tmp_path).measure()["sum"], whole[order, :4].sum(axis=(1, 2, 3)))
    assert len(starts) == 1


AS_TIMED = ["-fps_mode", "passthrough", "-enc_time_base", "1/1000"]
MATROSKA = {
    "closed": [*H264, FIXED],
    "open": KINDS["open.mkv"],
    "late": KINDS["late.mkv"],
    "ntsc": [*H264, FIXED, "-vf", "settb=1/30000,setpts=N*1001", "-r", "30000/1001"],
    "gaps": KINDS["variable.mp4"],
    "one gap": [*H264, FIXED, "-vf", "setpts=N+gte(N\\,40)", "-fps_mode", "passthrough"],
    "jitter": [*H264, FIXED, "-vf", r"settb=1/1000,setpts=N*40+15*eq(N\,40)", *AS_TIMED],
    "no cues": [*H264, FIXED, "-live", 1],
}


@pytest.mark.parametrize("kind", MATROSKA)
def test_remote_matroska_gives_the_right_frames(kind, tmp_path):
    wrap(tmp_path, numbered_video(tmp_path / "a.mkv", 100, *MATROSKA[kind]), "mkv")
    for order in ([70, 99, 41, 13, 14, 0, 40], range(100)):
        with opened(f"counted://{tmp_path}/d.parquet", udt=udt(0)) as ds:
            assert [frame_numbers(ds.data[i]) for i in order] == list(order)


@pytest.mark.parametrize("count", [99, 101])
def test_remote_matroska_must_have_its_declared_frames(count, tmp_path):
    wrap(tmp_path, numbered_video(tmp_path / "a.mkv", 100, *H264, FIXED), "mkv", (count, 32, 64, 3))
    with pytest.raises(cx.CrabError, match=rf"\(100, 32, 64, 3\).*\({count}, 32, 64, 3\)"):
        opened(f"counted://{tmp_path}/d.parquet", udt=udt(0)).data[5].load()


def decoders():
    return [child for child in psutil.Process().children() if "ffmpeg" in child.name()]


@pytest.fixture
def long_video(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.registered, "video/mp4", open_ffmpeg_video)
    options = "-f lavfi -i testsrc=size=320x240 -frames:v 100 -preset ultrafast"
    ffmpeg(*options.split(), tmp_path / "a.mp4")
    return wrap(tmp_path, (tmp_path / "a.mp4").read_bytes(), "mp4", (100, 240, 320, 3))


def test_an_old_pyav_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr("crab_xarray.codecs.packets.VERSION", 12)
    monkeypatch.delattr("crab_xarray.codecs.pyav.PyAvVideo")
    monkeypatch.setattr(registry, "registered", {})
    data = wrap(tmp_path, numbered_video(tmp_path / "a.mp4", 100), "mp4").data
    assert list(frame_numbers(data)) == list(range(100))


def pipes_and_files():
    """Name what this process holds open, but for the sockets of other tests' servers."""
    found = set()
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            found.add(str(link.readlink()))
    return {
        name
        for name in found
        if name.startswith("pipe:") or "crab-xarray-" in name or name.endswith(".parquet")
    }


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_close_leaves_nothing(long_video):
    gc.collect()
    before, descriptors = set(decoders()), pipes_and_files()
    long_video.data[3].load()
    (process,) = set(decoders()) - before
    command = " ".join(process.cmdline())
    assert "-protocol_whitelist subfile,file -f mov" in command
    assert pipes_and_files() - descriptors
    long_video.close()
    assert not process.is_running()
    assert pipes_and_files() <= descriptors
    assert long_video.data[3].values.any()
    long_video.close()


@pytest.mark.parametrize("ending", ["pass", "os.kill(os.getpid(), 9)"])
def test_nothing_outlives_the_interpreter(ending, long_video, tmp_path):
    code = f"""
import os, sys, psutil, tempfile, xarray
sys.modules["av"] = None
tempfile.tempdir = sys.argv[2]
xarray.open_dataset(sys.argv[1]).data[0, 3].load()
print(psutil.Process().children()[0].pid, flush=True)
{ending}"""
    (scratch := tmp_path / "scratch").mkdir()
    pid = int(
        subprocess.run(
            [sys.executable, "-c", code, tmp_path / "d.parquet", scratch], capture_output=True
        ).stdout
    )
    children = [psutil.Process(pid)] if psutil.pid_exists(pid) else []
    assert all(child.status() == "zombie" for child in psutil.wait_procs(children, 3)[1])
    assert not list(scratch.iterdir())


def test_a_silent_ffmpeg_is_stopped(long_video, tmp_path, monkeypatch):
    (silent := tmp_path / "silent").write_text(f"#!{sys.executable}\nimport time\ntime.sleep(100)")
    silent.chmod(0o755)
    monkeypatch.setattr(runner, "executable", lambda: str(silent))
    with cx.set_options(ffmpeg_timeout=0.3), pytest.raises(cx.CrabError, match=r"entry.*was stopped"):
        long_video.data[0].load()


def test_a_playlist_is_not_followed(codec, tmp_path, web):
    with pytest.raises(cx.CrabError):
        wrap(
            tmp_path,
            f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{web.url}/a.ts\n#EXT-X-ENDLIST".encode(),
            "mp4",
        ).load()
    assert not web.log


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """An hour at 16 kHz, whose times would take 460 MB. Each sample holds the number of its second."""
    folder = tmp_path_factory.mktemp("hour")
    with soundfile.SoundFile(folder / "a.flac", "w", 16000, 1, "PCM_16", compression_level=0) as file:
        for second in range(3600):
            file.write(np.full(16000, second, np.int16))
    cx.write(folder / "d.parquet", cx.Entry(udt(0), folder / "a.flac"))
    save(folder / "log.parquet", [note(0, (3000 * 16000, 3001 * 16000), (3600 * 16000,), taxon="whale")])
    return folder


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_hour_needs_no_time_array(hour):
    code = f"""{PEAK}
import sys, xarray, dask.array, soundfile
before = peak()
for chunks in (None, {{}}):
    ds = xarray.open_dataset(sys.argv[1], engine="crab", udt=sys.argv[2], chunks=chunks)
    repr(ds), ds._repr_html_()
    ds.sel(time=slice(3000, 3000.5)).load(), ds.sel(time=17.0).load(), ds.crab.crop(1).load()
print(peak() - before)"""
    assert int(python(code, hour, udt(0))) < 200


@pytest.mark.parametrize("chunks", [None, {}])
def test_clips_of_an_hour(hour, chunks):
    ds = opened(hour, udt=udt(0), chunks=chunks)
    clip, other = ds.data.sel(time=slice(3000, 3000.5)), ds.data.sel(time=slice(3000.25, 3001))
    assert_array_equal(clip.time, np.arange(48_000_000, 48_008_001) / 16000)
    assert (clip == 3000).all()
    assert (ds.data.sel(time=17.0), ds.data.sel(time=16.99994, method="nearest")) == (17, 16)
    assert (clip - other).size == 4001
    assert xr.concat([clip, other], "time").size == 8001 + 12001
    assert clip.where((clip.time < 3000.1), drop=True).size == 1600
    assert clip.plot()[0].get_xdata()[0] == 3000
    assert ds.crab.crop(1, margin=2).data.values[[0, 1, 2, -1]].tolist() == [2999, 2999, 3000, 3001]
    assert ds.crab.mask(taxon="whale").sel(time=slice(2999.5, 3000.5)).sum() == 8001
    with pytest.raises(KeyError):
        ds.sel(time=17.00003)


def test_an_hour_is_drawn_decimated(hour):
    (line,) = opened(hour, udt=udt(0)).crab.plot().lines
    assert len(line.get_ydata()) <= 4000
    assert (line.get_ydata().min(), line.get_ydata().max()) == (0, 3599)


@pytest.mark.parametrize("first", [slice(None), slice(None, None, -1), slice(7, None, 2)])
def test_a_long_axis_selects_like_an_ordinary_one(first, tmp_path, monkeypatch):
    for module in ("coordinates", "long_axis"):
        monkeypatch.setattr(f"crab_xarray.backend.{module}.MAX_INDEXED_SAMPLES", 10_000)
    count = 21_000
    save(tmp_path / "d.parquet", [entry(0, np.arange(count, dtype="i4"), ["temporal 0.1 s"])])
    lazy = opened(tmp_path, udt=udt(0)).data.reset_coords(drop=True)[first]
    plain = xr.DataArray(np.arange(count), {"time": np.arange(count) / 10})[first]
    assert not isinstance(lazy.xindexes["time"], xr.indexes.PandasIndex)
    points = xr.DataArray([5.04, 9.9], dims="p")
    spans = [
        slice(1.5, 2.5),
        slice(2.5, 1.5),
        slice(2099, None),
        slice(None, 2098),
        slice(1, 2, 7),
        slice(2, 1, -3),
        slice(-9, -1),
    ]
    for query in [{"time": span} for span in spans] + [
        {"time": label, "method": method}
        for label in (5.04, [7.0, 3.051], points)
        for method in ("nearest", "pad", "backfill")
    ]:
        xr.testing.assert_equal(lazy.sel(**query), plain.sel(**query))
    xr.testing.assert_equal(lazy[5:] - lazy[:-5], plain[5:] - plain[:-5])

"""Video as cameras and editors leave it: what is declared is what a player shows, by both routes."""

import json
import re
import struct
from functools import cache

import av
import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import VIDEO, ffmpeg, frame_numbers, media, noise, numbered_video, opened, save, udt
from numpy.testing import assert_allclose, assert_array_equal
from servers import total

import crab_xarray as cx
from crab_xarray.codecs import registry
from crab_xarray.codecs.containers import MIME_TYPES
from crab_xarray.codecs.frames import decoder_threads
from crab_xarray.codecs.pyav import open_pyav_video
from crab_xarray.codecs.video import open_ffmpeg_video
from crab_xarray.errors import MediaWarning, UnitsWarning

ROUTES = {"pyav": open_pyav_video, "ffmpeg": open_ffmpeg_video}
H264 = "-c:v libx264 -g 10 -x264-params scenecut=0:b-adapt=0"
OPEN_H264 = f"{H264}:open-gop=1"
OPEN_HEVC = "-c:v libx265 -x265-params keyint=10:min-keyint=10:b-adapt=0:bframes=3:log-level=0:pools=none"
AS_TIMED = "-fps_mode passthrough"
DROPOUT = rf"{H264} -vf setpts=PTS+gte(N\,25)*10/TB {AS_TIMED}"


def use(route, monkeypatch):
    monkeypatch.setattr(registry, "registered", dict.fromkeys(MIME_TYPES.values(), ROUTES[route]))


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    use(request.param, monkeypatch)


@pytest.fixture(params=["whole", "ends"])
def trial(request, monkeypatch):
    """Of a long video, only the ends are decoded for writing."""
    if request.param == "ends":
        monkeypatch.setattr("crab_xarray.codecs.numbering._TRIAL_PIXELS", 0)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    @cache
    def make(suffix, options, count=50):
        path = tmp_path_factory.mktemp("clip") / f"a.{suffix}"
        numbered_video(path, count, *options.split())
        return path

    return make


@cache
def trimmed(path, seconds, suffix):
    ffmpeg("-ss", seconds, "-i", path, "-c", "copy", cut := path.with_name(f"from-{seconds}.{suffix}"))
    return cut


@cache
def played(path, shape=(32, 64, 3)):
    raw = ffmpeg("-i", path, *AS_TIMED.split(), "-pix_fmt", "rgb24", "-f", "rawvideo", "-")
    return np.frombuffer(raw, "u1").reshape(-1, *shape)


def written(folder, path, types=None):
    cx.write(folder / "d.parquet", cx.Entry(udt(0), path, types), overwrite=True)
    return opened(folder / "d.parquet", udt=udt(0), cache=False)


def declared(folder, path, shape, mime_type="video/mp4"):
    save(folder / "d.parquet", [media(0, path.read_bytes(), mime_type, shape, "u1", VIDEO)])
    return opened(folder / "d.parquet", udt=udt(0), cache=False)


def problems(folder):
    return cx.open_deposit(folder / "d.parquet").verify().to_csv()


def check_frames(ds, numbers):
    assert list(frame_numbers(ds.data)) == list(numbers)
    with ds:
        for place in (len(numbers) - 1, len(numbers) // 2, 0):
            assert frame_numbers(ds.data[place]) == numbers[place]
            ds.close()  # so that the next is not a kept frame


@pytest.mark.parametrize(
    ("coding", "suffix"),
    [(H264, "mp4"), (OPEN_H264, "mp4"), (OPEN_H264, "mkv"), (OPEN_HEVC, "mp4"), (OPEN_HEVC, "mkv")],
)
def test_a_cut_has_the_frames_that_a_player_shows(coding, suffix, clip, route, trial, tmp_path):
    ds = written(tmp_path, cut := trimmed(clip("mp4", coding), 0.5, suffix))
    check_frames(ds, frame_numbers(played(cut)))
    assert_allclose(ds.time, np.arange(ds.sizes["time"]) / 25)


@pytest.mark.parametrize(
    ("suffix", "coding"),
    [
        ("avi", H264),
        ("avi", "-c:v mpeg4 -bf 2 -g 10"),
        ("avi", "-c:v mjpeg"),
        ("ts", OPEN_H264),
        ("m2ts", "-c:v mpeg2video -bf 2"),
        ("mp4", f"{H264} -bsf:v setts=ts=DTS-STARTDTS"),
        ("mkv", rf"{H264} -bf 0 -bsf:v setts=ts=(N-eq(N\,30))*0.04/TB"),
    ],
)
def test_containers_and_misleading_timestamps(suffix, coding, clip, route, trial, tmp_path):
    ds = written(tmp_path, clip(suffix, coding))
    check_frames(ds, range(50))
    assert_allclose(ds.time, np.arange(50) / 25)


def test_a_clock_that_is_set_back(clip, route, trial, tmp_path):
    (tmp_path / "a.ts").write_bytes(clip("ts", H264).read_bytes() * 2)
    ds = written(tmp_path, tmp_path / "a.ts")
    check_frames(ds, [*range(50), *range(50)])
    assert_allclose(ds.time, np.arange(100) / 25)


def test_a_capture_that_starts_anywhere_and_has_the_wrong_suffix(clip, route, tmp_path):
    blob = clip("ts", H264).read_bytes()
    (tmp_path / "a.mp4").write_bytes(blob[len(blob) * 3 // 10 + 1 :])
    check_frames(written(tmp_path, tmp_path / "a.mp4"), range(20, 50))


@pytest.mark.parametrize(("suffix", "options"), [("mp4", "-movflags faststart"), ("avi", ""), ("mkv", "")])
def test_a_file_that_is_cut_short_keeps_its_whole_frames(suffix, options, clip, route, trial, tmp_path):
    blob = clip(suffix, f"-c:v mjpeg {options}").read_bytes()
    (path := tmp_path / f"a.{suffix}").write_bytes(blob[: len(blob.rsplit(b"\xff\xd9", 11)[0]) - 20])
    with pytest.warns(MediaWarning, match="cut short; its 39 whole"):
        ds = written(tmp_path, path)
    check_frames(ds, range(39))


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts", "avi"])
def test_a_dropout_keeps_true_times(suffix, clip, route, tmp_path):
    ds = written(tmp_path, clip(suffix, DROPOUT))
    assert_allclose(ds.time, np.arange(50) / 25 + 10 * (np.arange(50) >= 25))
    assert ds.time.attrs == {"units": "s", "domain_type": "temporal 0.04 s"}
    assert frame_numbers(ds.data.sel(time=11)) == 25
    assert "player" not in problems(tmp_path)


def test_a_public_video_of_variable_rate(real, tmp_path):
    items = json.loads((real / "media/manifest.json").read_text())
    (item,) = (item for item in items if "times" in item["expected"])
    assert_allclose(
        written(tmp_path, real / "media" / item["file"]).time, item["expected"]["times"], atol=1e-3
    )


def test_a_callers_own_step_is_kept(clip, tmp_path):
    ds = written(tmp_path, clip("mp4", DROPOUT), ["temporal 60 s", *VIDEO[1:]])
    assert_array_equal(ds.time, np.arange(50) * 60)


def test_clips_with_their_own_times_stack(clip, tmp_path):
    paths = [clip("mp4", DROPOUT), clip("mp4", H264, 30)]
    cx.write(tmp_path / "d.parquet", [cx.Entry(udt(i), path) for i, path in enumerate(paths)])
    with pytest.warns(UnitsWarning):
        ds = opened(tmp_path)
    assert_array_equal(ds.time, np.arange(50))
    assert_allclose(ds.frame_time[:, [24, 25, 49]], [[0.96, 11, 11.96], [0.96, 1, np.nan]])


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts", "avi"])
@pytest.mark.parametrize("count", [2, 200])
def test_ntsc_has_one_step(suffix, count, clip, route, tmp_path):
    path = clip(suffix, "-vf settb=1/30000,setpts=N*1001 -r 30000/1001 -c:v mpeg2video", count)
    assert written(tmp_path, path).time.attrs["domain_type"] == f"temporal {1 / (30000 / 1001)!r} s"
    assert "axes" not in pq.read_table(tmp_path / "d.parquet")["x_xarray"][0].as_py()


def test_verify_reports_what_a_player_would_not_show(clip, route, tmp_path):
    declared(tmp_path, clip("mp4", DROPOUT), (50, 32, 64, 3))
    assert "but a player shows it at 11" in problems(tmp_path)
    cut = trimmed(clip("mp4", H264), 0.2, "mp4")
    check_frames(declared(tmp_path, cut, (50, 32, 64, 3)), range(50))
    assert "declares 50 frames, but a player shows 45" in problems(tmp_path)
    assert declared(tmp_path, cut, (0, 32, 64, 3)).data.values.size == 0
    assert "(45, 32, 64, 3)" in problems(tmp_path)


@pytest.mark.parametrize("coding", [OPEN_H264, OPEN_HEVC])
def test_a_row_that_counts_an_undecodable_packet_shifts_no_frame(coding, clip, route, tmp_path):
    with av.open(cut := trimmed(clip("mp4", coding), 0.9, "mkv")) as container:
        count = sum(packet.size > 0 for packet in container.demux())
    shown = frame_numbers(played(cut))
    assert len(shown) < count
    data = declared(tmp_path, cut, (count, 32, 64, 3), "video/matroska").data
    assert frame_numbers(data[25]) == shown[25]
    assert re.search(f"undecodable.*{count} frames, but a decoder gives {len(shown)}", problems(tmp_path))


def test_a_trimmed_remote_video_is_read_by_range(tmp_path, reads):
    options = "-f rawvideo -pix_fmt gray -s 128x128 -i - -g 10 -preset ultrafast"
    ffmpeg(*options.split(), tmp_path / "a.mp4", feed=noise(200, 128, 128).tobytes())
    ffmpeg("-ss", 0.2, "-i", tmp_path / "a.mp4", "-c", "copy", cut := tmp_path / "cut.mp4")
    frame = written(tmp_path, cut).data[100].values
    assert_array_equal(opened(f"counted://{tmp_path}/d.parquet", udt=udt(0)).data[100], frame)
    assert total(reads) < cut.stat().st_size / 3


@pytest.mark.parametrize(
    ("suffix", "coding", "depth"),
    [
        ("mov", "rawvideo -pix_fmt uyvy422", 8),
        ("mov", "rawvideo -pix_fmt rgb24", 8),
        ("mov", "rawvideo -pix_fmt rgb565le", 8),
        ("mov", "qtrle", 8),
        ("mov", "v210", 10),
        ("mov", "prores_ks -profile:v 4444 -pix_fmt yuv444p10le", 12),
        ("mov", "png -pix_fmt rgb48be", 16),
        ("mkv", "utvideo", 8),
        ("avi", "rawvideo -pix_fmt bgr24", 8),
        ("avi", "rawvideo -pix_fmt pal8", 8),
        ("avi", "rawvideo -pix_fmt gray", 8),
        ("avi", "huffyuv", 8),
    ],
)
def test_the_routes_agree(suffix, coding, depth, tmp_path, monkeypatch):
    path = tmp_path / f"a.{suffix}"
    ffmpeg(*f"-f lavfi -i testsrc=s=64x32 -frames:v 4 -c:v {coding}".split(), path)
    found = []
    for route in ROUTES:
        use(route, monkeypatch)
        with written(tmp_path, path) as ds:
            assert ds.data.attrs["bit_depth"] == depth
            assert_array_equal(ds.data[3], (values := ds.data.values)[3])
            found.append(values)
    assert_array_equal(*found)
    assert np.median(abs(found[0] * (255 / (2**depth - 1)) - played(path))) < 2


@pytest.mark.parametrize(("pixels", "samples"), [("rgb48be", 3), ("rgba64be", 4), ("ya16be", 2)])
def test_packed_16_bit_samples_are_exact(pixels, samples, route, tmp_path):
    frames = np.random.default_rng(0).integers(0, 2**16, (2, 6, 8, samples)).astype(">u2")
    options = f"-f rawvideo -pix_fmt {pixels} -s 8x6 -i - -c:v png"
    ffmpeg(*options.split(), path := tmp_path / "a.mov", feed=frames.tobytes())
    types, expected = (VIDEO[:3], frames[..., 0]) if samples == 2 else (None, frames[..., :3])
    assert_array_equal(written(tmp_path, path, types).data, expected)


def test_each_field_has_its_own_chroma(route, tmp_path):
    frames = np.empty((2, 32, 64, 3), "u1")
    frames[:, ::2], frames[:, 1::2] = (20, 180, 60), (190, 40, 150)
    options = (
        "-f rawvideo -pix_fmt rgb24 -s 64x32 -i - -vf setfield=bff,scale=interl=1,format=yuv420p -c:v ffv1"
    )
    ffmpeg(*options.split(), tmp_path / "a.mkv", feed=frames.tobytes())
    assert_allclose(written(tmp_path, tmp_path / "a.mkv").data.astype(int), frames, atol=4)


@pytest.mark.parametrize("suffix", ["mp4", "ts"])
def test_grey_h264_keeps_its_stored_values(suffix, route, tmp_path):
    frames = np.arange(4096).astype("u1").reshape(2, 32, 64)
    options = "-f rawvideo -pix_fmt gray -color_range tv -s 64x32 -i - -c:v libx264 -qp 0 -color_range tv"
    ffmpeg(*options.split(), path := tmp_path / f"a.{suffix}", feed=frames.tobytes())
    assert_array_equal(written(tmp_path, path, VIDEO[:3]).data, frames)


@pytest.mark.parametrize("suffix", ["mov", "mkv"])
def test_container_cropping(suffix, clip, route, tmp_path):
    source = clip("mov", "-c:v png -pix_fmt rgb24", 3)
    blob = bytearray(source.read_bytes())
    entry = blob.rindex(b"stsd") + 12
    end = entry + 86
    for at in [entry, *(blob.rindex(box, 0, entry) - 4 for box in b"moov trak mdia minf stbl stsd".split())]:
        struct.pack_into(">I", blob, at, struct.unpack_from(">I", blob, at)[0] + 40)
    blob[end:end] = struct.pack(">I4s8i", 40, b"clap", 50, 1, 20, 1, 3, 1, -4, 2)
    (tmp_path / "c.mov").write_bytes(blob)
    ffmpeg("-i", tmp_path / "c.mov", "-c", "copy", path := tmp_path / f"d.{suffix}")
    whole = played(source)
    assert_array_equal(played(path, (20, 50, 3)), whole[:, 4:24, 10:60])
    assert_array_equal(written(tmp_path, path).data, whole[:, 4:24, 10:60])
    mime_type = "video/mp4" if suffix == "mov" else "video/matroska"
    assert_array_equal(declared(tmp_path, path, whole.shape, mime_type).data, whole)
    assert "a player shows (20, 50)" in problems(tmp_path)


def test_causes(clip, route, tmp_path):
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", tmp_path / "sound.mp4")
    for blob, cause in [
        (b"", "empty"),
        (bytes(5000), "unfinished"),
        (b"not a video at all", "not MP4"),
        (clip("mp4", H264).read_bytes()[:1500], "lacks its index"),
        (clip("mkv", H264).read_bytes()[:300], "cut short"),
        ((tmp_path / "sound.mp4").read_bytes(), "no video"),
    ]:
        (tmp_path / "bad.mp4").write_bytes(blob)
        with pytest.raises(cx.CrabError, match=f"bad.mp4.*{cause}"):
            written(tmp_path, tmp_path / "bad.mp4")


@pytest.mark.parametrize(
    ("keys", "room", "chunks"),
    [
        ("0,0.4,0.8,1.2,1.6", 4, (10,) * 5),
        ("0,0.4,0.8,1.2,1.6", 25, (20, 20, 10)),
        ("0,0.28,0.4,1.6", 4, (7, 3, 15, 15, 10)),
    ],
)
def test_default_chunks_start_at_keyframes(keys, room, chunks, clip, tmp_path, monkeypatch):
    monkeypatch.setattr("crab_xarray.backend.dataset.CHUNK_BYTES", room * 32 * 64 * 3)
    monkeypatch.setattr("crab_xarray.backend.keyframes.GROUP_BYTES", 25.0 * 32 * 64 * 3)  # as limits may be
    written(tmp_path, clip("mp4", f"-c:v libx264 -x264-params scenecut=0 -force_key_frames {keys}"))
    data = opened(tmp_path, udt=udt(0), chunks={}).data
    assert data.chunksizes["time"] == chunks
    data.reset_coords(drop=True).to_zarr(tmp_path / "z", zarr_format=2, consolidated=False)
    assert list(frame_numbers(xr.open_zarr(tmp_path / "z", consolidated=False).data)) == list(range(50))


def test_a_worker_decodes_with_its_own_threads(client, clip, tmp_path):
    assert (client.submit(decoder_threads).result(), decoder_threads()) == (1, 0)
    data = written(tmp_path, clip("mp4", OPEN_H264)).data.chunk(time=10)
    assert list(frame_numbers(data.compute(scheduler=client))) == list(range(50))


def test_an_encoded_array_is_chunked_at_its_keyframes(tmp_path, monkeypatch):
    monkeypatch.setattr("crab_xarray.backend.dataset.CHUNK_BYTES", 7 * 16 * 16)
    cx.write(tmp_path, cx.Entry(udt(0), np.zeros((130, 16, 16), "u1"), VIDEO[:3], mime_type="video/mp4"))
    assert opened(tmp_path, udt=udt(0), chunks={}).chunksizes["time"] == (60, 60, 10)


@pytest.mark.parametrize("suffix", ["ts", "m2ts"])
def test_a_transport_stream_that_ends_inside_a_packet_gives_a_notice(clip, rows, suffix):
    blob = clip(suffix, H264).read_bytes()
    whole = rows.written(blob, ".ts").values
    with pytest.warns(MediaWarning, match="cut short"):
        assert_array_equal(rows.written(blob + blob[:100], ".ts"), whole)

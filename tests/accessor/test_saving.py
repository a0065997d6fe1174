import wave

import av
import browser
import fsspec
import numpy as np
import pytest
import soundfile
import tifffile
from helpers import VIDEO, entry, noise, note, opened, ragged, save, udt
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import crab_xarray as cx
from crab_xarray.accessor import clips, saving

SOUND = ["temporal 0.001 s", "feature"]


def one(folder, array, types, **changes):
    save(folder / "in/d.parquet", [entry(0, array, types, **changes)])
    return opened(folder / "in", udt=udt(0))


def played(path):
    with av.open(str(path)) as file:
        frames = list(file.decode(video=0))
        return np.array([f.to_ndarray(format="rgb24") for f in frames]), [f.time for f in frames]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(clips, "CHUNK_BYTES", 20_000)


@pytest.mark.parametrize(
    ("dtype", "depth", "suffix", "subtype"),
    [
        ("i2", 16, "wav", "PCM_16"),
        ("i2", 16, "flac", "PCM_16"),
        ("i4", 24, "wav", "PCM_24"),
        ("i4", 24, "FLAC", "PCM_24"),
        ("i4", 32, "wav", "PCM_32"),
        ("i1", 8, "flac", "PCM_S8"),
        ("i1", 8, "wav", "PCM_16"),
        ("u1", 8, "flac", "PCM_16"),
        ("u2", 16, "wav", "PCM_24"),
    ],
)
def test_sound_keeps_its_values(dtype, depth, suffix, subtype, tmp_path):
    low = -(2 ** (depth - 1)) * (dtype[0] == "i")
    samples = np.random.default_rng(0).integers(low, low + 2**depth, (12000, 2)).astype(dtype)
    samples[0] = low, low + 2**depth - 1
    one(tmp_path, samples, SOUND, bit_depth=depth).transpose().crab.save(path := tmp_path / f"a.{suffix}")
    values, rate = soundfile.read(path, dtype="int32")
    assert (rate, soundfile.info(path).subtype) == (1000, subtype)
    assert_array_equal(values >> 32 - int(subtype[4:].lstrip("S")), samples)


def test_bytes_and_floats(tmp_path):
    ds = one(tmp_path, samples := np.arange(256, dtype="u1"), SOUND[:1])
    ds.crab.save(tmp_path / "a.wav")
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert file.readframes(999) == samples.tobytes()
    with pytest.warns(cx.CrabWarning, match="floats reach 85"):
        (ds / 3).crab.save(tmp_path / "b.wav")
    assert_array_equal(soundfile.read(tmp_path / "b.wav")[0], samples / 3)


@pytest.mark.parametrize("options", [{}, {"chunks": {}}, {"ragged": True}, {"shape": {"time": 900}}])
@pytest.mark.parametrize("step", [0.001, 0.002])
def test_an_entry_of_a_stack_loses_its_padding(options, step, tmp_path, recwarn):
    short, long = noise(500, dtype="i2"), noise(800, dtype="i2")
    save(tmp_path / "d.parquet", [entry(0, short, [f"temporal {step} s"]), entry(1, long, SOUND[:1])])
    opened(tmp_path, **options).isel(entry=[0]).crab.save(tmp_path / "a.flac")
    values, rate = soundfile.read(tmp_path / "a.flac", dtype="int16")
    assert (rate, values.tolist()) == (1 / step, short.tolist())


def test_the_rate_follows_the_selection(tmp_path):
    ds = one(tmp_path, noise(3000, dtype="i2"), SOUND[:1])
    save(tmp_path / "in/a.parquet", [note(0, (1, 5), (3000,))])
    noted = opened(tmp_path / "in", udt=udt(0))
    for clip, options, rate in [
        (ds.isel(time=slice(1, None, 4)), {}, 250),
        (ds.isel(time=[7]), {}, 1000),
        (noted.assign_coords(time=noted.time / 60), {}, 1000),
        (noted.assign_coords(time=(noted.time * 1000).assign_attrs(units="ms")), {}, 1000),
        (ds, {"rate": 8000}, 8000),
    ]:
        clip.crab.save(tmp_path / "a.wav", overwrite=True, **options)
        assert soundfile.info(tmp_path / "a.wav").samplerate == rate
    with pytest.warns(cx.CrabWarning, match="recorded at 1000 Hz, but .* 995 Hz"):
        (ds / 200).interp(time=np.arange(2000) / 995).crab.save(tmp_path / "b.wav")
    assert soundfile.info(tmp_path / "b.wav").samplerate == 995


def test_a_timeline_clip_crosses_recordings_but_no_gap(tmp_path):
    parts = [noise(2010, seed=i, dtype="i2") for i in range(3)]  # each overruns its two seconds
    save(
        tmp_path / "d.parquet",
        [entry(udt(0, at), a, SOUND[:1]) for at, a in zip((0, 2, 9), parts, strict=True)],
    )
    ds = opened(tmp_path, timeline=True, chunks={})
    ds.isel(time=slice(1000, 4020)).crab.save(tmp_path / "a.flac")
    values, rate = soundfile.read(tmp_path / "a.flac", dtype="int16")
    assert (rate, values.tolist()) == (1000, np.concatenate(parts)[1000:4020].tolist())
    with pytest.raises(cx.CrabError, match=r"b\.wav: .* gap from 2023-11-14T22:13:24.009.* to .*22:13:29"):
        ds.crab.save(tmp_path / "b.wav")


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    sound = one(tmp_path / "s", noise(90, dtype="i4") << 20, SOUND[:1])
    video = one(tmp_path / "v", noise(3, 4, 6, 3), VIDEO)
    for clip, name, cause in [
        (sound, "a.flac", "do not fit 24 bits"),
        (sound / 2, "a.flac", "FLAC cannot hold float64"),
        (sound.where(sound.time > 0), "a.wav", "NaN"),
        (sound.isel(time=slice(None, None, 3)), "a.wav", "not 333.3333333 Hz"),
        (sound.isel(time=[0, 2, 4, 5, 7]), "a.wav", "unevenly"),
        (sound.isel(time=slice(None, None, -1)), "a.wav", "does not rise"),
        (sound.isel(time=slice(0)), "a.wav", "nothing to save"),
        (sound.expand_dims(channel=9) // 2**20, "a.flac", "9 channels"),
        (sound, "a.png", "savefig"),
        (sound, "a.mp4", "video has time"),
        (sound, "a.mp3", "must end in"),
        (video, "a.wav", "sound has time"),
        (video, "a.png", "one picture"),
        (video.isel(time=0) / 2, "a.png", "float64"),
        (one(tmp_path / "u", noise(3, 4, 6), ["temporal", *VIDEO[1:3]]), "a.mp4", "rate="),
    ]:
        with pytest.raises(cx.CrabError, match=f"{name}: .*{cause}"):
            clip.crab.save(tmp_path / "out" / name)
    assert not list((tmp_path / "out").iterdir())
    (tmp_path / "a.wav").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        sound.crab.save(tmp_path / "a.wav")
    assert (tmp_path / "a.wav").read_text() == "mine"


@pytest.mark.parametrize("options", [{}, {"ragged": True, "chunks": {}}])
def test_pictures_keep_their_values(options, tmp_path):
    images = ragged(tmp_path / "in")
    ds = opened(tmp_path / "in", **options)
    for name in "a.png", "a.tiff":
        ds.isel(entry=1).crab.save(tmp_path / name)
        assert_array_equal(np.asarray(Image.open(tmp_path / name)), images[1], strict=True)
    assert Image.open(tmp_path / "a.tiff").info["dpi"] == pytest.approx((0.0254 / 0.25, 0.0254 / 0.5))
    ds.crab.crop(4).crab.save("memory://clips/a.png", overwrite=True)
    with fsspec.open("memory://clips/a.png") as file:
        assert_array_equal(Image.open(file), images[1][1:3, 2:5])
    with pytest.raises(cx.CrabError, match="6 entries"):
        ds.crab.save(tmp_path / "b.png")


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(("shape", "dtype"), [((2, 300, 270, 3), "u2"), ((3, 5, 4), "f4"), ((1, 1, 4), "i2")])
def test_a_tiff_has_a_page_for_each_frame(shape, dtype, tiled, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "CHUNK_BYTES", 1 if tiled else 2**30)
    one(tmp_path, frames := noise(*shape, dtype=dtype), VIDEO[: len(shape)]).crab.save(tmp_path / "a.tif")
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), frames, strict=True)


def test_deep_pictures_are_rescaled_only_with_a_warning(tmp_path):
    ds = one(tmp_path, pixels := np.array([[100, 600], [1100, 350]], "u2"), None)
    ds.crab.save(tmp_path / "a.png")
    assert_array_equal(Image.open(tmp_path / "a.png"), pixels)
    with pytest.warns(cx.CrabWarning, match="from 100 to 1100"):
        ds.crab.save(tmp_path / "b.png", boxes=True)
    assert np.asarray(Image.open(tmp_path / "b.png"))[..., 1].tolist() == [[0, 128], [255, 64]]


@pytest.fixture(scope="module")
def dives(tmp_path_factory):
    """Two videos that brighten, with a gap between. Track 1 is in both; track 2 only in the first."""
    folder, shape = tmp_path_factory.mktemp("dives"), (12, 48, 64, 3)
    frames = np.broadcast_to((np.arange(12)[:, None] * 10 + [90, 40, 10])[:, None, None], shape).astype("u1")
    save(folder / "d.parquet", [entry(udt(0, at), frames, VIDEO) for at in (0, 5)])
    boxes = [(0, 2, (t, t + 1, 10, 20, 3 * t, 3 * t + 9, 0, 3)) for t in (3, 4, 6, 7)]
    boxes += [(at, 1, (0, 12, 15, 40, 20, 60, 0, 3)) for at in (0, 5)]
    save(folder / "a.parquet", [note(udt(0, at), box, shape, track=n, taxon="cod") for at, n, box in boxes])
    return folder, frames


def test_video_keeps_its_size_colours_and_times(dives, tmp_path):
    folder, frames = dives
    opened(folder).isel(entry=0, time=slice(1, None, 2), x=slice(33)).crab.save(tmp_path / "a.mp4")
    pixels, times = played(tmp_path / "a.mp4")
    assert_allclose(pixels.astype(int), frames[1::2, :, :33], atol=4)
    assert_allclose(times, np.arange(6) * 0.08)
    opened(folder, timeline=True).isel(time=slice(10, 14)).crab.save(tmp_path / "b.mp4")
    assert_allclose(played(tmp_path / "b.mp4")[1], [0, 0.04, 4.6, 4.64])
    opened(folder).isel(entry=0).crab.save(tmp_path / "even.mp4")
    cx.write(tmp_path / "both/", [cx.Entry(udt(name), tmp_path / f"{name}.mp4") for name in ("b", "even")])
    with pytest.warns(cx.CrabWarning):  # their times differ, so the stack counts frames
        stack = opened(tmp_path / "both")
    stack.sel(entry=udt("b")).crab.save(tmp_path / "again.mp4")
    assert_allclose(played(tmp_path / "again.mp4")[1], [0, 0.04, 4.6, 4.64])
    ntsc = one(tmp_path, frames[..., 0], [f"temporal {1001 / 30000} s", *VIDEO[1:3]])
    ntsc.crab.save(tmp_path / "c.mp4")
    assert_allclose(played(tmp_path / "c.mp4")[1], np.arange(12) * 1001 / 30000)


@pytest.mark.parametrize("options", [{}, {"timeline": True}, {"ragged": True, "chunks": {}}])
def test_a_track_is_one_clip(options, dives, tmp_path):
    folder, frames = dives
    ds = opened(folder, **options)
    clip = ds.crab.track(2, margin=2)
    assert_array_equal(clip.data, frames[3:8, 8:22, 7:32])
    assert clip.mask.sum(["y", "x", "channel"]).values.tolist() == [270, 270, 0, 270, 270]
    assert set(clip.crab.regions.track) == {2}
    whole = ds.crab.track(2, {"time": 4}, crop=False)
    whole.crab.save(tmp_path / "a.tiff", boxes=True)
    drawn = (tifffile.imread(tmp_path / "a.tiff") != frames).any(-1)
    assert np.flatnonzero(drawn.any((1, 2))).tolist() == [3, 4, 6, 7]
    assert np.flatnonzero(drawn[4, 15]).tolist() == [12, 20]
    with pytest.raises(cx.CrabError, match="2 entries have a track 1"):
        ds.crab.track(1)
    with pytest.raises(KeyError, match=r"no track '2'; it has (1, 2|2, 1)"):
        ds.crab.track("2")


def test_a_saved_video_plays_in_a_browser(dives, tmp_path):
    ds = opened(dives[0], timeline=True)
    ds.isel(time=slice(12)).crab.save(tmp_path / "even.mp4", boxes=True)
    ds.isel(time=slice(10, 14), x=slice(33), y=slice(21)).crab.save(tmp_path / "odd.mp4")
    # A video holds back the page's load until its first frame is decoded.
    (page := tmp_path / "page.html").write_text("""<body><video src="even.mp4" preload="auto"></video>
        <video src="odd.mp4" preload="auto"></video><script>onload = () => {
        document.body.textContent = JSON.stringify([...document.querySelectorAll("video")].map(video =>
            [video.error, video.readyState >= 2, video.videoWidth, video.videoHeight, video.duration])) }</script>""")
    assert browser.shown(page) == [[None, True, 64, 48, 0.48], [None, True, 33, 21, 4.68]]

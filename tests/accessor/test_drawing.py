import base64
import io
import itertools
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
import soundfile
from helpers import VIDEO, entry, noise, note, opened, ragged, save, udt
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal

import crab_xarray as cx
from crab_xarray.accessor import labelling, plots, views
from crab_xarray.interop import raven

START = "2023-11-14T22:13:20"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def seconds(dates, start=START):
    return (np.asarray(dates) - date2num(np.datetime64(start))) * 86400


def test_the_humpback_recording_with_its_table(real, tmp_path):
    (tmp_path / "sound").mkdir()
    sound = shutil.copy(real / "raven/Samana_PU194_20090306_151000.wav", tmp_path / "sound")
    (table,) = real.glob("raven/Samana*.txt")
    cx.pack(
        tmp_path / "sound", out := tmp_path / "out", collected="auto", device="hydrophone", serial="PU194"
    )
    raven.to_crab(table, out / "calls.parquet", dep=cx.open_deposit(out), label_column="Prediction/Comments")
    ax = opened(out, timeline=True, chunks={}).crab.spectrogram(256).crab.plot()
    ax.figure.canvas.draw()

    boxes = np.array(sorted(patch.get_bbox().extents.tolist() for patch in ax.patches))
    boxes[:, ::2] = seconds(boxes[:, ::2], "2009-03-06T15:10")
    stated = re.findall(r"Spectrogram 1\t1\t(\S+)\t(\S+)\t(\S+)\t(\S+)", table.read_text())
    wanted = np.array(sorted(np.array(stated, float)[:, [0, 2, 1, 3]].tolist()))
    wanted[0, 0] = 0.032  # where the first window's column begins
    assert_allclose(boxes, wanted, atol=0.0006, rtol=0)
    assert ax.get_title() == "Hydrophone PU194\nfrom 6 March 2009, 15:10:00 UTC"
    assert {"15:10:30", "15:11:00"} <= {label.get_text() for label in ax.get_xticklabels()}

    samples, rate = soundfile.read(sound, dtype="int16")
    _, times, power = scipy.signal.spectrogram(samples * 1.0, rate, "hann", 256, 128, detrend=False)
    edges = seconds(ax.collections[0].get_coordinates()[0, :, 0], "2009-03-06T15:10")
    assert_allclose((edges[1:] + edges[:-1]) / 2, times, atol=1e-5)
    assert_allclose(10 ** (ax.collections[0].get_array() / 10), power, rtol=0.01, atol=0.01)
    assert_allclose(seconds(ax.get_xlim(), "2009-03-06T15:10"), edges[[0, -1]])


@pytest.fixture(scope="module")
def mooring(tmp_path_factory):
    """Sound from 0 to 4 s and from 10 to 12 s, with a call that ends at the gap and a click after it."""
    folder = tmp_path_factory.mktemp("mooring")
    sounds = [entry(udt(0, at), noise(2000, seed=at, dtype="i2"), ["temporal 0.001 s"]) for at in (0, 2, 10)]
    save(folder / "d.parquet", sounds)
    call = note(udt(0, 2), (1000, 2000), (2000,), label="call", low_freq_hz=100.0, high_freq_hz=130.0)
    save(folder / "a.parquet", [call, note(udt(0, 10), (510, 515), (2000,), label="click")])
    return opened(folder, timeline=True)


@pytest.mark.parametrize(("octave", "most"), [(None, 2000), (6, 2000), (None, 7)])
def test_a_spectrogram_leaves_gaps_blank(mooring, octave, most, monkeypatch):
    monkeypatch.setattr(plots, "_MOST_SAMPLES", most)
    ax = mooring.crab.spectrogram(100, bins_per_octave=octave).crab.plot()
    edges = seconds(ax.collections[0].get_coordinates()[0, :, 0])
    (blank,) = np.flatnonzero(np.ma.getmaskarray(ax.collections[0].get_array()).any(0))
    assert_allclose(edges[[0, blank, blank + 1, -1]], [0.025, 3.975, 10.025, 11.975], atol=1e-5)
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log" if octave else "linear", "time [UTC]")
    call, click = (patch.get_bbox() for patch in ax.patches)
    assert_allclose(seconds([call.intervalx, click.intervalx]), [[3, 4], [10.51, 10.515]], atol=1e-5)
    assert_allclose([call.intervaly, click.intervaly], [[100, 130], ax.get_ylim()])


@pytest.mark.parametrize("most", [7, 6000])
def test_a_waveform_breaks_at_gaps(mooring, most, monkeypatch):
    monkeypatch.setattr(plots, "_MOST_SAMPLES", most)
    monkeypatch.setattr(views, "_BLOCK", 500)
    ax = mooring.crab.plot()
    xs, ys = ax.lines[0].get_data()
    (gap,) = np.flatnonzero(np.isnan(ys))
    assert seconds(xs[gap - 1]) < 4 and seconds(xs[gap + 1]) == pytest.approx(10)
    samples = mooring.data.values
    first = samples if most > 7 else [samples[:858].min(), samples[:858].max()]
    assert_array_equal(np.delete(ys, gap)[: len(first)], first)
    assert_allclose(seconds(ax.patches[0].get_bbox().intervalx), [2.9995, 3.9995], atol=1e-5)


def test_sound_with_a_gap_plays_at_its_own_rate(tmp_path):
    save(tmp_path / "d.parquet", [entry(udt(0, at), noise(80), ["temporal 0.000125 s"]) for at in (0, 9)])
    page = opened(tmp_path, timeline=True).crab.play()._repr_html_()
    assert (
        soundfile.info(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)', page)[1]))).samplerate == 8000
    )


def test_a_video_shows_its_first_frame_and_the_paths_of_its_tracks(tmp_path):
    save(tmp_path / "d.parquet", [entry("dive", frames := noise(5, 20, 30, 3), VIDEO)])
    boxes = [(7, (t, t + 1, 2, 6, 4 * t, 4 * t + 2, 0, 3)) for t in (3, 1, 2)] + [
        (8, (3, 5, 9, 12, 0, 9, 0, 3))
    ]
    save(tmp_path / "a.parquet", [note("dive", box, frames.shape, track=n, taxon="cod") for n, box in boxes])
    ax = opened(tmp_path, timeline=True).isel(time=slice(1, None)).crab.plot()
    assert_array_equal(ax.images[0].get_array(), frames[1])
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[4.5, 3.5], [8.5, 3.5], [12.5, 3.5]]]
    assert [text.get_text() for text in ax.texts] == ["cod 7"]
    assert ax.get_title() == "Acme cam SN1\n14 November 2023, 22:13:20.04 UTC"
    title = opened(tmp_path).isel(time=2).crab.plot().get_title()
    assert title == "Acme cam SN1, dive\n14 November 2023, 22:13:20 UTC, at 0.08 s"


def test_a_path_runs_on_into_the_next_recording(tmp_path):
    frames, starts = noise(2, 9, 30, 3), (0, 1, 60)
    save(tmp_path / "d.parquet", [entry(udt("v", at), frames, VIDEO) for at in starts])
    boxes = [
        (at, (t, t + 1, 2, 6, 8 * n + 4 * t, 8 * n + 4 * t + 2, 0, 3))
        for n, at in enumerate(starts)
        for t in (0, 1)
    ]
    save(tmp_path / "a.parquet", [note(udt("v", at), box, frames.shape, track=7) for at, box in boxes])
    ds = opened(tmp_path, timeline=True)
    assert [line.get_xdata().tolist() for line in ds.crab.plot().lines] == [[0.5, 4.5, 8.5, 12.5]]
    assert ds.isel(time=slice(4)).crab.track(7).sizes["time"] == 4


def test_labels_never_cover_each_other(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(400, 400))])
    corners = np.random.default_rng(0).integers(150, 200, (40, 2)).tolist()
    boxes = [
        note(0, (y, y + 6, x, x + 6), (400, 400), taxon=f"taxon {n % 5}") for n, (y, x) in enumerate(corners)
    ]
    save(tmp_path / "a.parquet", boxes)
    ax = opened(tmp_path).crab.plot()
    for size in (6, 5), (4, 3):
        ax.figure.set_size_inches(size)
        ax.figure.canvas.draw()
        tags = [tag for tag in ax.texts if tag.get_visible()]
        assert len({tag.get_text() for tag in tags}) == 5
        spots = [tag.get_bbox_patch().get_window_extent().padded(-0.5) for tag in tags]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(spots, 2))
        assert all(ax.bbox.contains(*corner) for spot in spots for corner in spot.corners())
    assert len({to_hex(patch.get_edgecolor()) for patch in ax.patches}) == 5


# Normal sight, and Machado, Oliveira and Fernandes's protanopia, deuteranopia and tritanopia.
SIGHTS = [
    np.eye(3),
    [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
]


@pytest.mark.parametrize("sight", SIGHTS)
def test_colours_differ_to_every_eye(sight):
    colours = labelling.colours_of([f"class {n}" for n in range(11)]).values()
    values = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255
    light = np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4) @ np.transpose(
        sight
    )
    xyz = light.clip(0, 1) @ [[0.4339, 0.2126, 0.0177], [0.3762, 0.7152, 0.1095], [0.1899, 0.0722, 0.8728]]
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.c_[116 * y, 500 * (x - y), 200 * (y - z)]
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(lab, 2)) > 15


def test_the_real_classes_keep_their_colours_in_every_picture(real):
    ds = opened(real / "crab/ifcb", ragged=True)
    headings = re.findall(r'border-color:(#\w+)">([^<]+)', ds.crab.gallery("label", 1)._repr_html_())
    assert len({colour for colour, _ in headings}) == len(headings) == 4
    for colour, label in headings[:2]:
        ax = ds.isel(entry=int((ds.label.values == label).argmax())).crab.plot()
        assert to_hex(ax.patches[0].get_edgecolor()) == colour
    assert re.fullmatch(
        r"Imaging flow cytobot ifcb\d+, image 2\n\d+ \w+ 20\d\d, [\d:]{8} UTC", ax.get_title()
    )


def test_each_thumbnail_has_a_true_scale_bar(tmp_path):
    fine = ["spatial 2 um"] * 2
    save(tmp_path / "a/d.parquet", [entry(0, noise(10, 100), fine), entry(1, noise(10, 1800), fine)])
    save(tmp_path / "b/d.parquet", [entry(0, noise(10, 50), ["spatial"] * 2)])
    pages = "".join(opened(tmp_path / name, ragged=True).crab.gallery()._repr_html_() for name in "ab")
    bars = [(float(width), text) for width, text in re.findall(r'width:([\d.]+)px"></i>([^<]+)', pages)]
    assert bars == [(50, "100 \u00b5m"), (100, "2 mm"), (20, "20 px")]


@pytest.mark.parametrize("how", ["lazy", "dask", "loaded", "computed"])
def test_ragged_datasets_are_drawn_without_padding(how, tmp_path):
    images = ragged(tmp_path)
    ds = opened(tmp_path, ragged=True, chunks={"entry": 4} if how in ("dask", "computed") else None)
    ds, plain = ds.load() if how == "loaded" else ds, opened(tmp_path)
    if how == "computed":
        ds, plain = (one.assign(data=one.data + 0) for one in (ds, plain))
    assert_array_equal(ds.isel(entry=[3]).crab.plot().images[0].get_array(), images[3])
    assert ds.crab.gallery(limit=2)._repr_html_() == plain.crab.gallery(limit=2)._repr_html_()

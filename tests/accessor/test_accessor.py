import base64
import re

import browser
import matplotlib.pyplot as plt
import numpy as np
import pytest
import soundfile
import xarray as xr
from helpers import entry, ffmpeg, noise, note, opened, ragged, save, selections, udt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from servers import total

import crab_xarray as cx
from crab_xarray.annotations.box_index import CROWDED, BoxIndex

SHAPES = [(8, 12), (6, 9), (8, 7)]
REGIONS = [
    (0, 1, 5, 2, 8, "a"),
    (0, 4, 8, 6, 12, "b"),
    (1, 0, 6, 0, 9, "b"),
    (2, 3, 4, 0, 2, "a"),
    (2, 0, 2, 1, 7, None),
]
HOSTILE = ["<script>document.title='x'</script>", "$x^$", "fiber<detritus", '"><img src=x>&amp;']


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("accessor")
    save(
        folder / "in/d.parquet",
        [entry(i, noise(*shape), ["spatial 0.1 m", "spatial 0.3 m"]) for i, shape in enumerate(SHAPES)],
    )
    save(
        folder / "in/a.parquet",
        [note(i, box, SHAPES[i], n, taxon=taxon, n=n) for n, (i, *box, taxon) in enumerate(REGIONS)],
    )
    opened(folder / "in").to_zarr(folder / "a.zarr", consolidated=False)
    return [
        opened(folder / "in"),
        opened(folder / "in", chunks={}).chunk(entry=2, x=5),
        xr.open_zarr(folder / "a.zarr", consolidated=False),
    ]


def without_copies(ds):
    """The dataset as version 0.1 saved it."""
    return ds.drop_vars([name for name in ds.coords if name.endswith("_stored")])


def painted(regions):
    out = xr.DataArray(np.zeros((3, 8, 12), bool), dims=("entry", "y", "x"))
    for i, top, bottom, left, right, _ in regions:
        out[i, top:bottom, left:right] = True
    return out


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2), selections({"entry": 3, "y": 8, "x": 12}), st.booleans(), st.integers(0, 4))
def test_after_any_selection(sources, which, key, turned, number):
    def changed(thing):
        return thing.isel(key).transpose() if turned else thing.isel(key)

    ds, box = changed(sources[which]), changed(painted([REGIONS[number]]))
    mask = ds.crab.mask(taxon="a")
    assert mask.chunks is not None
    assert_array_equal(mask, changed(painted(r for r in REGIONS if r[5] == "a")))
    assert_array_equal(ds.crab.mask(n=slice(1, 3)), changed(painted(REGIONS[1:4])))
    assert_array_equal(ds.crab.mask(), ds.mask)
    masks = ds.crab.masks(by="taxon")
    for taxon in masks.taxon.values:
        assert_array_equal(masks.sel(taxon=taxon), changed(painted(r for r in REGIONS if r[5] == taxon)))
    entries = np.atleast_1d(np.arange(3)[key["entry"]]).tolist()
    assert list(ds.crab.regions.index) == [n + 1 for n, region in enumerate(REGIONS) if region[0] in entries]
    assert ds.crab.trim().data.count() == ds.data.count()
    if box.any() and entries.count(REGIONS[number][0]) == 1:
        assert_array_equal(ds.crab.crop(number + 1).data.values.ravel(), ds.data.values[box.values].ravel())


@pytest.mark.parametrize("which", range(3))
def test_coarsen_points_trim_and_margins(sources, which):
    ds = sources[which]
    # A window of two has a coordinate between its samples, and so counts as its first.
    assert_array_equal(ds.coarsen(y=2, x=2).mean().crab.mask(), painted(REGIONS)[:, ::2, ::2])
    points = {"y": xr.DataArray([1, 7, 3], dims="p"), "x": xr.DataArray([2, 0, 1], dims="p")}
    assert_array_equal(ds.isel(points).crab.mask(), painted(REGIONS).isel(points))
    assert_array_equal((ds * 2).crab.mask(), painted(REGIONS))
    assert_array_equal(ds.isel(entry=1, x=slice(None, None, -1)).crab.trim().data, noise(6, 9)[:, ::-1])
    assert ds.isel(entry=[1, 2]).crab.trim().data.shape == (2, 8, 9)
    assert_array_equal(ds.crab.crop(5, margin=2).data, noise(8, 7)[:4])
    with pytest.raises(cx.CrabError, match="coordinate is gone"):
        ds.isel(y=2, drop=True).crab.mask()
    with pytest.raises(KeyError, match="region 3"):
        ds.isel(entry=0).crab.crop(3)


@pytest.mark.parametrize("values", [["c", "a", "b", "d"], [9.0, 7, 2, 1], [1, 5, 2, 8], [1, 2, 4, 9]])
def test_masks_on_irregular_axes(values, tmp_path):
    cx.write(tmp_path, cx.Entry(udt(0), xr.DataArray(noise(4), {"x": values})))
    save(tmp_path / "a.parquet", [note(0, (1, 2), (4,)), note(0, (3, 4), (4,))])
    assert opened(tmp_path, udt=udt(0)).isel(x=[3, 0, 1, 2]).crab.mask().values.tolist() == [
        True,
        False,
        True,
        False,
    ]


def example(demo, device, element):
    return opened(demo, udt=f"udt1__synthetic__{device}__1__1750000000__{element}", chunks={})


def test_plots(demo):
    given_axes = plt.subplots()[1]
    image = example(demo, "cytometer", 1).crab.plot(given_axes)
    assert image is given_axes
    assert (image.get_xlabel(), [text.get_text() for text in image.texts]) == ("x [\u00b5m]", ["Ceratium"])
    assert image.artists[0].txt_label.get_text().endswith(" \u00b5m")
    assert (
        example(demo, "cytometer", 4).crab.plot().patches[0].get_edgecolor()
        == image.patches[0].get_edgecolor()
    )
    dive = example(demo, "camera", "dive")
    (box,) = dive.isel(time=29).crab.plot().patches
    assert box.get_bbox().bounds == pytest.approx((17.5 * 0.005, 27.5 * 0.005, 74 * 0.005, 44 * 0.005))
    assert not dive.isel(time=30).crab.plot().patches
    sound = example(demo, "hydrophone", "song").crab.plot()
    assert (sound.get_xlabel(), len(sound.patches)) == ("time [s]", 2)
    spectrogram = example(demo, "hydrophone", "spectrogram").crab.plot()
    assert (spectrogram.get_yscale(), spectrogram.get_ylabel()) == ("log", "frequency [Hz]")
    assert spectrogram.get_ylim()[0] == pytest.approx(50 / 2 ** (1 / 16))
    with pytest.raises(cx.CrabError, match="isel"):
        opened(demo, group="y_x_uint8").crab.plot()


@pytest.fixture
def hostile(tmp_path):
    save(tmp_path / "d.parquet", [entry(name, noise(20, 30), ["spatial 1 $^$"] * 2) for name in HOSTILE])
    save(tmp_path / "a.parquet", [note(name, (0, 1), (1,), taxon=name) for name in HOSTILE])
    return opened(tmp_path)


def test_text_in_plots_stays_text(hostile):
    for number, text in enumerate(HOSTILE):
        axes = hostile.isel(entry=number).crab.plot()
        axes.figure.canvas.draw()
        assert axes.texts[0].get_text() == text


def test_the_gallery_in_a_browser(hostile, tmp_path):
    hostile.crab.gallery(by="taxon").save(page := tmp_path / "gallery.html")
    probe = """<script>onload = () => { document.body.textContent = JSON.stringify([
        document.title, document.scripts.length, [...document.images].map(image => image.naturalWidth),
        [...document.querySelectorAll("h3")].map(heading => heading.firstChild.textContent)]) }</script>"""
    page.write_text(page.read_text() + probe)
    assert browser.shown(page) == [
        "CRAB gallery",
        1,
        [30] * 4,
        sorted(HOSTILE),
    ]


def test_the_gallery_reads_only_what_it_shows(tmp_path, reads):
    cx.write(tmp_path, [cx.Entry(udt(i), noise(100, 100)) for i in range(200)])
    ds = opened(f"counted://{tmp_path}", chunks={})
    reads.clear()
    page = ds.crab.gallery(limit=3)._repr_html_()
    assert (page.count("<img"), "3 of 200" in page) == (3, True)
    assert total(reads) < 40_000


def test_galleries_of_boxes_and_other_kinds(demo, tmp_path):
    ragged(tmp_path)
    assert opened(tmp_path).crab.gallery("part")._repr_html_().count("<img") == 12
    for node in xr.open_datatree(demo, engine="crab").children.values():
        assert "<img" in node.to_dataset().crab.gallery("taxon", 1)._repr_html_()


def test_play(demo, tmp_path):
    def content(page):
        (tmp_path / "media").write_bytes(
            base64.b64decode(re.search(r'base64,([^"]+)', page._repr_html_())[1])
        )
        return tmp_path / "media"

    clip = example(demo, "camera", "dive").isel(time=slice(10, 20), x=slice(101))
    frames = np.frombuffer(
        ffmpeg("-i", content(clip.crab.play()), "-f", "rawvideo", "-pix_fmt", "rgb24", "-"), "u1"
    )
    assert np.abs(frames.reshape(10, 120, 102, 3)[:, :, :101] - clip.data.values.astype(int)).mean() < 3
    song = example(demo, "hydrophone", "song").sel(time=slice(1, 2))
    sound, rate = soundfile.read(content(song.crab.play()))
    assert (rate, np.corrcoef(sound, song.data)[0, 1]) == (8000, pytest.approx(1))


@given(st.integers(0, 2**32), st.sampled_from([1, 0.1]), st.lists(st.integers(0, 2), max_size=2, unique=True))
def test_the_index_of_boxes_finds_what_a_scan_does(seed, unit, wanted):
    random, count = np.random.default_rng(seed), 4 * CROWDED
    owner = np.sort(random.choice(3, count, p=[0.1, 0.5, 0.4]))
    lower = random.integers(0, 1000, (2, count)) * unit
    upper = lower + random.choice([0, 1, 2, 30, 900], (2, count)) * unit
    least = random.integers(0, 1200, (2, 1)) * unit
    most = least + random.choice([0, 5, 400], (2, 1)) * unit
    nearby = BoxIndex(owner, list(zip(lower, upper, strict=True)))
    place, rows = nearby.find(np.array(sorted(wanted), int), np.hstack([least, most]).tolist())
    assert_array_equal(
        rows, np.flatnonzero(((upper > least) & (lower <= most)).all(0) & np.isin(owner, wanted))
    )
    assert_array_equal(np.sort(wanted)[place], owner[rows])


@pytest.mark.parametrize("change", [lambda y: y * 1e6, lambda y: y / 60, lambda y: y + 100])
def test_a_changed_axis_is_noticed(change, tmp_path):
    ragged(tmp_path / "in")
    ds = without_copies(opened(tmp_path / "in")).drop_vars("labels")
    moved = ds.assign_coords(y=change(ds.y))
    with pytest.warns(cx.CrabWarning, match="regions will be misplaced"):
        moved.crab.mask()
    with pytest.warns(cx.CrabWarning, match="not trimmed"):
        assert moved.isel(entry=0).crab.trim().sizes["y"] == ds.sizes["y"]
    with pytest.raises(cx.CrabError, match="y_size"):
        cx.write(tmp_path / "out.parquet", moved)
    bounds = {name: change(ds[name]) for name in ("region_y_start", "region_y_stop")}
    assert_array_equal(moved.assign_coords(bounds).crab.mask(), ds.mask)


def test_a_longer_axis_is_no_changed_one(tmp_path):
    images = ragged(tmp_path / "in")
    ds = opened(tmp_path / "in")
    longer = ds.reindex(y=np.arange(20) / 2)
    assert longer.crab.mask().sum() == ds.mask.sum()
    cx.write(tmp_path / "out.parquet", longer)
    assert_array_equal(cx.open_deposit(tmp_path / "out.parquet").read(udt(1)), images[1])


def test_whole_regions_do_not_spread_over_padding(tmp_path):
    ragged(tmp_path)
    ds = without_copies(opened(tmp_path, where={"label": ["a", "b"]}))
    for lost in (ds.rename(y="depth"), ds.drop_vars("y")):
        with pytest.raises(cx.CrabError, match="coordinate is gone"):
            lost.crab.mask()
    assert_array_equal(ds.max("y").crab.mask(), ds.mask.any("y"))


def test_both_axes_of_a_picture_get_one_unit(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(30, 90), ["spatial 1e-5 m"] * 2)])
    axes = opened(tmp_path).crab.plot()
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("x [mm]", "y [mm]", 1)


def test_coordinates_may_become_variables(tmp_path):
    images = ragged(tmp_path)
    ds = opened(tmp_path).reset_coords()
    assert_array_equal(ds.crab.crop(4).data, images[1][1:3, 2:5])
    assert ds.crab.gallery(by="part")._repr_html_() == opened(tmp_path).crab.gallery(by="part")._repr_html_()


def test_a_region_of_concatenated_datasets_is_refused(tmp_path):
    for site in "ab":
        save(tmp_path / site / "d.parquet", [entry(site, noise(3, 3))])
        save(tmp_path / site / "log.parquet", [note(site, (0, 1, 0, 2), (3, 3))])
    with pytest.warns(cx.CombineWarning):
        both = xr.concat(
            [opened(tmp_path / site) for site in "ab"], "entry", coords="different", compat="equals"
        )
    for use in (lambda: both.crab.crop(1), both.crab.mask):
        with pytest.raises(cx.CrabError, match="concatenated"):
            use()


def test_renamed_entries_are_noticed(tmp_path):
    ragged(tmp_path)
    with pytest.raises(cx.CrabError, match="no longer holds UDTs"):
        without_copies(opened(tmp_path)).assign_coords(entry=range(6)).crab.mask()


def test_rounding_far_from_zero_is_no_change(tmp_path):
    time = 1.7e9 + np.arange(500) / 48000
    clips = [xr.DataArray(np.ones(size), {"time": time[:size]}) for size in (500, 400)]
    cx.write(tmp_path / "a.parquet", [cx.Entry(udt(i), clip) for i, clip in enumerate(clips)])
    ds = opened(tmp_path)
    assert_array_equal(ds.isel(entry=1).crab.trim().time, time[:400])
    assert float(ds.time.domain_type.split()[1]) == pytest.approx(1 / 48000, 1e-12)
    cx.write(tmp_path / "b.parquet", ds)
    assert cx.open_deposit(tmp_path / "b.parquet").entries.extents.tolist() == [(500,), (400,)]


@pytest.mark.parametrize("step", [1, -1])
def test_every_region_in_view_is_drawn(step, tmp_path):
    save(tmp_path / "d.parquet", [entry(0, noise(9000), ["temporal 1 s"])])
    save(tmp_path / "a.parquet", [note(0, (3 * i, 3 * i + 2), (9000,), time=i) for i in range(3000)])
    ds = opened(tmp_path, udt=udt(0)).isel(time=slice(None, None, step))
    axes = ds.crab.plot()
    assert len(axes.patches) + len(axes.collections[0].get_paths()) == 3000
    assert axes.collections[0].get_paths()[-1].vertices[:2, 0].tolist() == [8996.5, 8998.5]
    late = ds.where(ds.time >= 8994, drop=True).crab.plot(plt.subplots()[1])
    assert [(span.get_x(), span.get_width()) for span in late.patches] == [(8993.5, 2), (8996.5, 2)]

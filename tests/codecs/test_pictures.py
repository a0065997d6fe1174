"""Pictures as microscopes and cameras leave them."""

import io
import re

import numpy as np
import pytest
import tifffile
from helpers import YX, noise
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import crab_xarray as cx
from crab_xarray.codecs import tiff

RGB = [*YX, "chromatic"]
STACK = np.arange(2 * 4 * 3 * 5 * 6, dtype="u2").reshape(2, 4, 3, 5, 6)
SCALED = ["temporal 30.0 s", "spatial 2e-06 m", "feature", "spatial 3.5e-07 m", "spatial 3.5e-07 m"]


def imagej(rows, **options):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 2, "finterval": 0.5, "tunit": "min"}
    options |= {"imagej": True, "resolution": (1 / 0.35,) * 2, "metadata": metadata}
    return rows.bytes_of(tifffile.imwrite, STACK, **options)


def ome(rows, axes="TZCYX"):
    metadata = {"axes": axes, "TimeIncrement": 30, "PhysicalSizeZ": 2, "PhysicalSizeY": 0.35}
    metadata |= {"PhysicalSizeX": 350, "PhysicalSizeXUnit": "nm"}
    stored = STACK.transpose(["TZCYX".index(axis) for axis in axes])
    return rows.bytes_of(tifffile.imwrite, stored, ome=True, photometric="minisblack", metadata=metadata)


@pytest.mark.parametrize("make", [imagej, ome, lambda rows: imagej(rows, truncate=True)])
def test_axes_and_scale_follow_the_header(rows, make):
    data = rows.written(make(rows), ".tif")
    assert data.dims == ("time", "z", "channel", "y", "x")
    assert [data[dim].domain_type for dim in data.dims] == SCALED
    assert "band" not in data.coords
    assert_array_equal(data, STACK)


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX", "ZTCYX"])
def test_declared_axes_are_matched_by_kind(rows, axes):
    types, expected = [*SCALED[:2], *SCALED[3:], "chromatic"], STACK.transpose(0, 1, 3, 4, 2)
    assert_array_equal(rows.written(ome(rows, axes), ".tif", types), expected)
    data = rows.declared(ome(rows, axes), "image/tiff", expected.shape, "u2", types)
    assert_array_equal(data[1, [3, 0], 2:], expected[1, [3, 0], 2:])
    assert rows.problems == ""


def test_axes_of_one_size_are_told_apart(rows):
    square = STACK[:, :2, 0]
    blob = rows.bytes_of(
        tifffile.imwrite, square, ome=True, photometric="minisblack", metadata={"axes": "ZTYX"}
    )
    data = rows.declared(blob, "image/tiff", square.shape, "u2", ["temporal", "spatial", *YX])
    assert_array_equal(data, square.swapaxes(0, 1))


def test_ome_planes_in_any_page(rows):
    planes = "".join(f'<TiffData IFD="{page}" FirstZ="{z}"/>' for z, page in enumerate([2, 0, 1]))
    text = f'<OME><Image><Pixels DimensionOrder="XYZCT" SizeZ="3">{planes}</Pixels></Image></OME>'
    pages = STACK[0, 0]
    blob = rows.bytes_of(tifffile.imwrite, pages, photometric="minisblack", description=text, metadata=None)
    assert_array_equal(rows.written(blob, ".tif"), pages[[2, 0, 1]])


@pytest.mark.parametrize(("shape", "types"), [((24,), ["feature"]), ((24, 1), ["temporal", "spatial"])])
def test_a_flat_row_opens_and_is_reported(rows, shape, types):
    data = rows.declared(imagej(rows), "image/tiff", (*shape, 5, 6), "u2", [*types, "spatial", "spatial"])
    assert_array_equal(data, STACK.reshape(*shape, 5, 6))
    assert "t = 2, z = 4, c = 3" in rows.problems
    assert "states 3.5e-07 m" in rows.problems


@pytest.mark.parametrize(("pages", "shape"), [(12, (4, 3)), (13, (13,))])
@pytest.mark.parametrize("truncate", [False, True])
def test_a_stack_that_was_cut_short(rows, pages, shape, truncate):
    blob = imagej(rows, truncate=truncate)
    blob = blob[: blob.index(STACK.tobytes()) + pages * 60 + 7]
    with pytest.warns(cx.MediaWarning, match=f"states 24 pages.*the {pages} whole"):
        assert_array_equal(rows.written(blob, ".tif"), STACK.reshape(-1, 5, 6)[:pages].reshape(*shape, 5, 6))


@pytest.mark.parametrize("lost", [3, 100])
def test_a_chain_of_pages_that_was_cut_short(rows, lost):
    with tifffile.TiffWriter(out := io.BytesIO()) as writer:
        for page in STACK[0, :, 0]:
            writer.write(page, metadata=None, compression="zlib")
    with pytest.warns(cx.MediaWarning, match="the 3 whole"):
        assert_array_equal(rows.written(out.getvalue()[:-lost], ".tif"), STACK[0, :3, 0])
    with pytest.raises(cx.CrabError, match="cut short"):
        rows.written(rows.bytes_of(tifffile.imwrite, noise(20, 20))[:-lost], ".tif")


@pytest.mark.parametrize(("dpi", "expected"), [(2540, "spatial 1e-05 m"), (72, "spatial")])
def test_resolution_tags(rows, dpi, expected):
    blob = rows.bytes_of(tifffile.imwrite, noise(5, 6), resolution=(dpi, dpi), resolutionunit="inch")
    assert rows.written(blob, ".tif").x.domain_type == expected


def test_display_tables_and_shallow_colormaps(rows):
    pixels, table = noise(5, 6), np.arange(256, dtype="u2") * np.array([[0], [256], [0]], "u2")
    blob = rows.bytes_of(tifffile.imwrite, pixels, imagej=True, colormap=table)
    assert_array_equal(rows.written(blob, ".tif").values, pixels, strict=True)
    assert_array_equal(rows.declared(blob, "image/tiff", (5, 6, 3), "u2", RGB), table.T[pixels])
    assert "display table" in rows.problems
    blob = rows.bytes_of(tifffile.imwrite, pixels, photometric="palette", colormap=table >> 8)
    assert_array_equal(rows.written(blob, ".tif").values, (table.T >> 8).astype("u1")[pixels], strict=True)


@pytest.mark.parametrize(("saved", "shape"), [("1", (12,)), ("[1;2]", (6, 2))])
def test_scanimage(rows, saved, shape):
    with tifffile.TiffWriter(out := io.BytesIO()) as writer:
        for page in STACK[0].reshape(-1, 5, 6):
            writer.write(page, software=f"SI.hChannels.channelSave = {saved}", metadata=None)
    assert_array_equal(rows.written(out.getvalue(), ".tif"), STACK[0].reshape(*shape, 5, 6))


@pytest.mark.parametrize("mode", ["YCbCr", "CMYK"])
@pytest.mark.parametrize("options", [{}, {"compression": "tiff_lzw"}, {"tiffinfo": {274: 3}}])
def test_other_colours_become_rgb(rows, mode, options):
    pixels = noise(6, 8, 3) + 50
    data = rows.written(rows.bytes_of(Image.fromarray(pixels).convert(mode).save, "TIFF", **options), ".tif")
    assert_allclose(data.astype(int), pixels, atol=3)
    assert_array_equal(data[2:, [1, 5], 1], data.values[2:, [1, 5], 1])


def test_inks_and_lab_do_not_pass_for_rgb(rows):
    inks = noise(5, 6, 4)
    blob = rows.bytes_of(tifffile.imwrite, inks, photometric="separated")
    assert_allclose(
        rows.written(blob, ".tif").astype(int), Image.open(io.BytesIO(blob)).convert("RGB"), atol=1
    )
    assert_array_equal(rows.declared(blob, "image/tiff", inks.shape, "u1", RGB), inks)
    assert "pass for RGB" in rows.problems
    lab = rows.written(rows.bytes_of(tifffile.imwrite, inks[..., :3], photometric="cielab"), ".tif")
    assert lab.dims == ("y", "x", "feature")


@pytest.mark.parametrize("progressive", [False, True])
def test_jpeg_trailers(rows, progressive):
    blob = rows.bytes_of(Image.fromarray(noise(20, 30, 3)).save, "JPEG", progressive=progressive)
    assert_array_equal(rows.written(blob + b"\xff\xd8more\xff\xda", ".jpg"), Image.open(io.BytesIO(blob)))
    with pytest.raises(cx.CrabError, match="cut short"):
        rows.written(blob[:-40], ".jpg")


@pytest.mark.parametrize("kind", ["BMP", "GIF"])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 3)])
def test_bmp_and_gif(rows, kind, shape):
    blob = rows.bytes_of(Image.fromarray(pixels := noise(*shape)).save, kind)
    assert_array_equal(rows.written(blob, f".{kind}").values, pixels, strict=True)
    with pytest.raises(cx.CrabError, match="cut short"):
        rows.written(blob[:-20], f".{kind}")


@pytest.mark.parametrize("delays", [[40, 40, 40, 40], [40, 500, 40, 40]])
def test_an_animated_gif(rows, delays):
    first, *rest = map(Image.fromarray, frames := noise(4, 5, 7))
    data = rows.written(rows.bytes_of(first.save, "GIF", append_images=rest, duration=delays), ".gif")
    assert_array_equal(data, frames)
    assert_allclose(data.time, np.cumsum([0, *delays[:-1]]) / 1000)


def test_damage_is_bad_data_but_a_bug_is_not(rows, monkeypatch):
    blob = rows.bytes_of(tifffile.imwrite, noise(20, 20), compression="lzw")
    rows.declared(blob[:-200] + b"\xff" * 200, "image/tiff", (20, 20), "u1", YX)
    assert re.match("undecodable: .*damaged", rows.problems)
    monkeypatch.setattr(tiff.TiffDecoder, "_colours", None)
    with pytest.raises(TypeError):
        cx.open_deposit(rows.path).verify()

import numpy as np
import pytest
from helpers import opened, ragged
from numpy.testing import assert_allclose, assert_array_equal

import crab_xarray as cx

KEYS = [{}, {"entry": [4, 1]}, {"x": slice(None, None, -1), "y": slice(1, None)}, {"entry": 1}]


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("how", ["lazy", "dask", "loaded"])
def test_masks_are_ragged(key, how, tmp_path):
    ragged(tmp_path)
    plain, ds = (
        opened(tmp_path).isel(key),
        opened(tmp_path, ragged=True, chunks={"entry": 4} if how == "dask" else None),
    )
    ds = (ds.load() if how == "loaded" else ds).isel(key)
    for mask in ds.crab.mask(part="eye"), ds.crab.masks("part").sel(part="eye"):
        assert isinstance(mask.compute().data, cx.RaggedArray)
        assert_array_equal(mask, plain.crab.mask(part="eye"))
        assert_allclose(mask.mean(["y", "x"]), 6 / plain.data.count(["y", "x"]))
    assert_array_equal(ds.crab.valid, plain.data.notnull())
    assert_allclose(
        ds.data.where(ds.crab.mask(part="eye")).mean(),
        plain.data.where(plain.crab.mask(part="eye")).mean(),
        1e-6,
    )
    assert_array_equal(ds.crab.crop(4).data, plain.crab.crop(4).data)


def test_pictures(tmp_path):
    images = ragged(tmp_path)
    ds = opened(tmp_path, ragged=True, chunks={})
    assert_array_equal(ds.isel(entry=1).crab.plot().images[0].get_array(), images[1])
    assert ds.crab.gallery("part")._repr_html_() == opened(tmp_path).crab.gallery("part")._repr_html_()


def test_valid_leaves_the_padding_out(tmp_path):
    images = ragged(tmp_path)
    ds = opened(tmp_path, annotations=False)
    assert_allclose((ds.data < 60).where(ds.crab.valid).mean(["y", "x"]), [np.mean(a < 60) for a in images])
    assert_array_equal(
        opened(tmp_path, shape={"y": 9, "x": 9}).crab.valid.sum(["y", "x"]), [a.size for a in images]
    )

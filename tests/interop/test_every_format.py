"""What holds for every format that exports, also those whose calls do not fit `Contract`."""

import warnings

import numpy as np
import pytest

import crab_xarray as cx
from crab_xarray.interop import base

UDT = "udt1__acme__probe__1__1750000000__one"
FORMATS = {name: format for name, format in base.formats().items() if format.from_crab}
SOUND = ("audacity", "onda", "raven")
TARGETS = {"neurarrow": "out.pointclouds.parquet", "onda": "out.onda"}
EXPORT = {"audacity": {"media": True}, "raven": {"media": True}, "neuroglancer": {"udt": UDT}}


def files(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def once_warned(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cx.CrabWarning)
        function(*arguments, **options)
    assert sum(issubclass(item.category, cx.CrabWarning) for item in caught) <= 1


@pytest.mark.parametrize("name", FORMATS)
def test_out_and_in_whole_or_not_at_all(name, tmp_path):
    format, out = FORMATS[name], tmp_path / TARGETS.get(name, "out")
    if name in SOUND:
        entry, box = cx.Entry(UDT, np.arange(9, dtype=np.int16), ["temporal 0.001 s"]), {"time": (2, 5)}
    else:
        entry, box = cx.Entry(UDT, np.eye(9, dtype=np.uint8), ["spatial"] * 2), {"y": (2, 5), "x": (1, 4)}
    if name == "ecotaxa":  # it labels whole pictures
        box = {"y": (0, 9), "x": (0, 9)}
    cx.write(data := tmp_path / "dep/data.parquet", entry)
    with cx.annotate(cx.open_deposit(data), data.parent) as log:
        log.add(UDT, box, label="crabe doré")
    dep, options = cx.open_deposit(data.parent), EXPORT.get(name, {})

    once_warned(format.from_crab, dep, out, **options)
    before = files(tmp_path)
    with pytest.raises(FileExistsError):
        format.from_crab(dep, out, **options)
    assert files(tmp_path) == before
    if format.to_crab is None:
        return

    assert list(base.recognise(out)) == [name]
    onto = {"dep": cx.open_deposit(data), "udt": UDT} if name.startswith("neur") else {}
    once_warned(format.to_crab, out, back := tmp_path / ("back.parquet" if onto else "back"), **onto)
    regions = cx.open_deposit([data, back] if onto else back).regions.dropna(subset="label")
    found = [(*zip(row.start, row.stop, strict=True), row.label) for row in regions.itertuples()]
    assert [(*row[: len(box)], row[-1]) for row in found] == [(*box.values(), "crabe doré")]

    for path in files(out) if out.is_dir() else [out]:
        path.write_bytes(path.read_bytes()[:5])
    before = set(tmp_path.iterdir())
    with pytest.raises(cx.CrabError):
        format.to_crab(out, tmp_path / f"again{back.suffix}", **onto)
    assert set(tmp_path.iterdir()) == before

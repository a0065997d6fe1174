import os

import dask
import numpy as np
import pandas as pd
import pytest
from helpers import T0, YX, entry, noise, opened, ragged, save, udt

import crab_xarray as cx
from crab_xarray.writing import parquet, transform

UDTS = [udt(i) for i in range(6)]
PARTS = [f"data-part-0000{i}.parquet" for i in range(3)]


def listed(folder):
    return sorted(os.listdir(folder)) if folder.exists() else []


@pytest.fixture
def images(tmp_path):
    return ragged(tmp_path / "in")


def test_a_file_a_chunk_and_the_overwrite_rule(images, tmp_path, monkeypatch):
    data, out = opened(tmp_path / "in", chunks={"entry": 2, "x": 4}).data, tmp_path / "out"
    cx.write(f"{out}/", data)
    assert listed(out) == ["data.parquet"]
    monkeypatch.setattr(parquet, "GROUP_BYTES", 100)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cx.write(out, data)
    half = np.float32([0, 0, 0, 0, 0.5, 0])[:, None, None]
    cx.write(out, data.copy(data=data.data + half), overwrite=True)
    assert listed(out) == PARTS
    np.testing.assert_equal(opened(out).data.values, data.values + half)  # one stack, so one type
    with pytest.raises(FileExistsError, match="data-part-00000"):
        cx.write(out, [])
    with pytest.warns(cx.CrabWarning, match="in its padding") as caught:
        cx.write(out, data.shift(y=1), overwrite=True)
    assert len(caught) == 1
    cx.write(out, data[:1], overwrite=True)
    assert listed(out) == ["data.parquet"]


def test_workers_write_even_if_one_is_killed(images, client, tmp_path):
    flag, out = tmp_path / "killed", tmp_path / "out"

    def deadly(image):
        if image.shape == images[3].shape and not flag.exists():
            flag.touch()
            os._exit(1)
        return np.full(2, os.getpid())

    with client.as_current(), dask.config.set(scheduler="distributed"):  # a restart pickles the config
        cx.write(f"{out}/", opened(tmp_path / "in", chunks={"entry": 2}, ragged=True).data + 1)
        assert listed(out) == PARTS
        cx.open_deposit(tmp_path / "in").transform(deadly, out, "pid", raw=True)
    client.wait_for_workers(2)
    dep = cx.open_deposit(out, verify=True)
    np.testing.assert_equal(dep.read(UDTS), [image + 1 for image in images])
    assert os.getpid() not in np.ravel(dep.read([f"{name}_pid" for name in UDTS]))
    assert (flag.exists(), listed(out)) == (True, [*PARTS, "derived-pid-part-00000.parquet"])


def test_a_failed_task_leaves_nothing(images, tmp_path, monkeypatch):
    monkeypatch.setattr(transform, "TASK_BYTES", 2000)
    with dask.config.set(scheduler="sync"), pytest.raises(ZeroDivisionError) as caught:
        cx.open_deposit(tmp_path / "in").transform(lambda a: 1 / (a.entry.item() != udt(3)), tmp_path / "out")
    assert (udt(3) in caught.value.__notes__[0], listed(tmp_path / "out")) == (True, [])


@pytest.mark.parametrize("raw", [False, True])
def test_transform_beside_the_originals(raw, images, tmp_path, monkeypatch):
    monkeypatch.setattr(transform, "TASK_BYTES", 2000)
    dep = cx.open_deposit(folder := tmp_path / "in")
    dep.transform(lambda a: a / 2, folder, raw=raw)
    dep.transform(lambda a: None if a.shape[0] == 4 else a < 50, folder, "mask", raw=raw)
    after, halves = cx.open_deposit(folder), cx.open_deposit(f"{folder}/derived-part-*")
    np.testing.assert_equal(after.read(UDTS), images)
    np.testing.assert_equal(halves.read(UDTS), [image / 2 for image in images])
    np.testing.assert_equal(after.read(udt("5_mask")), images[5] < 50)
    assert (len(after), halves.entries.file.nunique() > 1) == (10, True)
    assert set(after.entries.domain_types) == {tuple(YX)}
    with pytest.raises(FileExistsError):
        dep.transform(np.negative, folder, "mask")


def test_transform_of_an_archive(tmp_path, monkeypatch):
    names = [f"udt1__a__b__1__{T0}", cx.short_udt(udt(0, 1))]
    for i, name in enumerate(names):
        cx.write(tmp_path / f"in/{i}.parquet", [cx.Entry(name, noise(4, 6), YX, collected=T0 + 50)])
    partitions = cx.Deposit.partitions
    monkeypatch.setattr(cx.Deposit, "partitions", lambda self, max_rows=None: partitions(self, max_rows=1))
    cx.open_deposit(tmp_path / "in").transform(lambda a: a[::2], tmp_path / "out", "Half rows", raw=True)
    found = cx.open_deposit(tmp_path / "out").entries
    assert (found.udt[0], found.udt[1] != names[1], found.file.nunique()) == (
        f"{names[0]}__Half rows",
        True,
        2,
    )
    assert list(map(cx.compact_udt, found.udt)) == list(map(cx.compact_udt, names))
    assert set(found.domain_types) == {("spatial", "spatial")}
    assert set(found.collected) == {np.datetime64(T0 + 50, "s")}
    cx.open_deposit(tmp_path / "in").select(udt=[]).transform(abs, tmp_path / "none")
    assert len(cx.open_deposit(tmp_path / "none")) == 0


def test_tasks_annotate_one_folder_and_may_run_twice(tmp_path):
    save(tmp_path / "d.parquet", [entry(udt(0, s), noise(4, 6)) for s in range(4)])
    with cx.annotate(dep := cx.open_deposit(tmp_path), tmp_path) as log:
        for name in dep.entries.udt:
            log.add(name, {"x": (0, 1)}, n=1)
            log.add(name, {"x": (1, 2)})

    def edit(part):
        with cx.annotate(part, f"{tmp_path}/shared/") as log:
            for name, regions in part.regions.groupby("udt"):
                log.update(log.move(regions.uuid.iloc[0], {"x": (3, 5)}), m=2)
                log.delete(regions.uuid.iloc[1])
                log.add(name, n=7)

    parts = cx.open_deposit(tmp_path).partitions(max_rows=3)
    states = []
    for _ in range(2):
        dask.compute(*(dask.delayed(edit)(part) for part in parts))
        states.append(cx.open_deposit(tmp_path).regions)
    assert (len(listed(tmp_path / "shared")), len(states[0])) == (8, 8)
    assert states[1].equals(states[0])


@pytest.mark.parametrize("edit", ["shift", "replace", "add", "table"])
def test_moves_that_refill_a_box_are_written_once(edit, tmp_path):
    save(tmp_path / "d.parquet", [entry(udt(0), noise(4, 6))])
    with cx.annotate(cx.open_deposit(tmp_path), tmp_path) as log:
        a, b = log.add(udt(0), {"x": (0, 1)}, label="a"), log.add(udt(0), {"x": (1, 2)}, label="b")

    def work(part):
        with cx.annotate(part, f"{tmp_path}/shared/") as log:
            log.delete(b) if edit == "replace" else log.move(b, {"x": (2, 3)})
            if edit == "add":
                log.add(udt(0), {"x": (1, 2)}, label="c")
            elif edit == "table":
                log.add_table(pd.DataFrame({"udt": [udt(0)], "x_start": 1, "x_stop": 2, "label": "c"}))
            else:
                log.move(a, {"x": (1, 2)})
        return part.entries

    cx.open_deposit(tmp_path).map_partitions(work).compute()  # without meta, it runs twice
    found = cx.open_deposit(tmp_path).regions
    expected = {"shift": {1: "a", 2: "b"}, "replace": {1: "a"}}.get(edit, {0: "a", 1: "c", 2: "b"})
    assert dict(zip(found.start.str[1], found.label, strict=True)) == expected
    assert len(listed(tmp_path / "shared")) == 1

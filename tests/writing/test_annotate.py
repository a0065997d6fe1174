import numpy as np
import pandas as pd
import pytest
from helpers import entry, noise, note, opened, save, udt

import crab_xarray as cx


@pytest.fixture
def dep(tmp_path):
    save(tmp_path / "d.parquet", [entry(i, noise(10, 20)) for i in range(2)])
    return cx.open_deposit(tmp_path)


def live(folder, *columns):
    return cx.open_deposit(folder).regions[["start", "stop", *columns]].values.tolist()


def test_edits_replay_in_the_order_made(dep, tmp_path):
    with cx.annotate(dep, tmp_path / "a.parquet", "0000-0002-1825-0097", "urn:pen") as log:
        region = log.add(udt(0), {"y": (1, 2)}, n=0, note="x")
        for n in range(1, 50):
            log.update(region, n=n)
        log.discard_field(region, "note")
        moved = log.move(region, {"x": (3, 4)})
        log.update(region, field_region=True)
        log.delete(log.add(udt(0), {"y": (1, 2)}, n=-1))
        with pytest.raises(cx.CrabError, match="holds numbers"):
            log.update(moved, n="text")
    assert live(tmp_path, "n", "region") == [[(0, 3), (10, 4), 49, True]]
    again = cx.open_deposit(tmp_path)
    assert (again.regions.uuid[0], again.regions.note.isna().all()) == (moved, True)
    with cx.annotate(again, tmp_path) as log:  # a machine's rows would sort first within one second
        log.move(log.move(again.regions.uuid[0], {"y": (1, 2)}), {"x": (3, 4)})
        log.update(moved, n=50)
    assert live(tmp_path, "n") == [[(0, 3), (10, 4), 50]]


def test_a_new_row_follows_one_from_a_clock_that_ran_ahead(dep, tmp_path):
    save(
        tmp_path / "a.parquet",
        [note(name, (0, 1, 0, 1), (2, 2), 10**9, by="a@example.org", n=1) for name in (0, "lost")],
    )
    dep = cx.open_deposit(tmp_path)
    with cx.annotate(dep, tmp_path) as log:
        log.add(udt(0), {"y": (0, 5), "x": (0, 10)}, n=2)
        log.update(dep.regions.uuid[1], n=3)
        log.add(udt("lost"), {"dim_0": (1, 2)}, n=4)
    assert live(tmp_path, "n") == [[(0, 0), (5, 10), 2], [(0, 0), (1, 1), 3], [(1, 0), (2, 2), 4]]


@pytest.mark.parametrize(
    "box", [{"y": (0, 11)}, {"y": (-1, 2)}, {"x": (3, 3)}, {"x": (4, 2)}, {"z": (0, 1)}, {"x": (0.5, 2)}]
)
def test_bad_boxes_are_refused_and_nothing_is_written(box, dep, tmp_path):
    ((axis, (start, stop)),) = box.items()
    table = pd.DataFrame({"udt": [udt(0)], f"{axis}_start": start, f"{axis}_stop": stop})
    for edit in (lambda log: log.add(udt(0), box), lambda log: log.add_table(table)):
        with pytest.raises(cx.CrabError), cx.annotate(dep, tmp_path / "a.parquet") as log:
            log.add(udt(1))
            edit(log)
    assert [path.name for path in tmp_path.iterdir()] == ["d.parquet"]


@pytest.mark.parametrize("annotator", ["someone", "0000000218250097", "0000-0002-1825-0098", "a@b", ""])
def test_bad_annotators(annotator, dep, tmp_path):
    with pytest.raises(ValueError, match="annotator"), cx.annotate(dep, tmp_path, annotator):
        pass


def test_an_old_file_is_never_replaced(dep, tmp_path):
    with pytest.raises(FileExistsError), cx.annotate(dep, tmp_path / "d.parquet"):
        pass


def test_add_table(dep, tmp_path):
    rows = np.arange(100_000)
    table = pd.DataFrame(
        {"udt": np.array([udt(0), udt(1)])[rows % 2], "x_start": rows % 4, "x_stop": 9, "n": rows + 2**60}
    )
    with cx.annotate(dep, tmp_path) as log:
        log.delete(log.add_table(table)[3])
    assert live(tmp_path, "n") == [[(0, x), (10, 9), 2**60 + 99_996 + x] for x in (0, 2, 1)]
    with cx.annotate(dep, tmp_path / "copy/") as log:
        log.add_table(cx.open_deposit(tmp_path).regions)
    assert live(tmp_path / "copy", "n") == live(tmp_path, "n")


def test_add_labels(dep, tmp_path):
    labels = np.zeros((10, 20), np.uint16)
    labels[1:3, 4:9], labels[8, 19], labels[5, 0] = 7, 300, 300
    with cx.annotate(dep, tmp_path) as log:
        log.update(log.add_labels(udt(0), labels, taxon="a")[300], taxon="b")
        log.add_labels(udt(1), (opened(tmp_path, udt=udt(1)).data * 0 + (labels == 7)).T)
        with pytest.raises(cx.CrabError, match="fit its axes"):
            log.add_labels(udt(0), labels.T)
    assert [row[:2] for row in live(tmp_path)] == [[(1, 4), (3, 9)], [(5, 0), (9, 20)], [(1, 4), (3, 9)]]
    assert list(cx.open_deposit(tmp_path).regions.taxon[:2]) == ["a", "b"]


@pytest.mark.parametrize("key", [{"y": slice(None, None, -1)}, {"x": np.roll(np.arange(20), 3)}])
def test_flipped_labels_land_where_their_coordinates_say(key, dep, tmp_path):
    labels = opened(tmp_path, udt=udt(0)).data.load() * 0
    labels[1:3, 4:9] = 7
    with cx.annotate(dep, tmp_path) as log:
        log.add_labels(udt(0), labels.isel(key))
    assert [row[:2] for row in live(tmp_path)] == [[(1, 4), (3, 9)]]

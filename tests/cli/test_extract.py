import csv

import av
import numpy as np
import pytest
import soundfile
import tifffile
from click.testing import CliRunner
from helpers import VIDEO, entry, noise, note, save
from numpy.testing import assert_array_equal
from PIL import Image

from crab_xarray.cli import extraction
from crab_xarray.cli.main import main

SOUND, PICTURE, FRAMES = noise(3000, 2, dtype="i2"), noise(30, 40), noise(10, 24, 32, 3)
LABELS = ["../../up", "a/b", "a_b", "A_B", "=1+1", "CON", "regions.csv", "..", "two\nlines", None]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    entries = [entry("song", SOUND, ["temporal 0.001 s", "feature"]), entry("dive", FRAMES, VIDEO)]
    save(folder / "d.parquet", [*entries, entry("cell", PICTURE)])
    notes = [note("song", (at, at + 500, 1, 2), SOUND.shape, label="call", kind="s") for at in (100, 2000)]
    notes += [
        note("cell", (n, n + 5, 9, 20), PICTURE.shape, label=text, kind="p") for n, text in enumerate(LABELS)
    ]
    notes += [
        note("dive", (t, t + 1, 4, 9, t, t + 5, 0, 3), FRAMES.shape, label="cod", kind="v", track=1)
        for t in (2, 4)
    ]
    save(folder / "a.parquet", [*notes, note("lost", (0, 1), (1,), label="call", kind="s")])
    return folder


def extract(source, target, options, status=0):
    result = CliRunner().invoke(main, ["extract", str(source), str(target), *options.split()])
    assert result.exit_code == status, result.output or result.exception
    with open(target / "regions.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    files = {str(path.relative_to(target)) for path in target.rglob("*") if path.is_file()}
    assert files == {row["file"] for row in rows if row["file"]} | {"regions.csv"}
    return rows, result.output


def test_calls_with_a_margin(survey, tmp_path):
    rows, said = extract(survey, tmp_path, "--where kind=s --margin 200ms --format flac", 1)
    assert "Saved 2 of 3 regions" in said and "lost: its entry has no data" in said
    saved = sorted((row for row in rows if row["file"]), key=lambda row: row["file"])
    for row, (start, stop) in zip(saved, [(0, 800), (1800, 2700)], strict=True):
        assert row["file"].startswith("call/") and row["file"].endswith(".flac")
        assert (row["clip_time_start"], row["clip_time_stop"]) == (str(start), str(stop))
        samples, rate = soundfile.read(tmp_path / row["file"], dtype="int16")
        assert (rate, samples.tolist()) == (1000, SOUND[start:stop, 1].tolist())
    assert "needs its unit" in extract(survey, tmp_path / "again", "--where kind=s --margin 2", 1)[1]


@pytest.mark.parametrize("options", ["", "--format tiff"])
def test_labels_become_safe_folders_of_their_own(survey, options, tmp_path):
    rows, _ = extract(survey, out := tmp_path / "deep/down/out", f"--where kind=p --margin 2 {options}")
    folders = {row["file"].split("/")[0].casefold() for row in rows}
    assert len(folders) == len(LABELS) and not any(
        name.startswith((".", "=")) or name == "con" for name in folders
    )
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == len(LABELS) + 1
    assert not any(row["label"].startswith("=") for row in rows)
    for row in rows:
        top = int(row["y_start"])
        assert_array_equal(
            Image.open(out / row["file"]), PICTURE[max(top - 2, 0) : top + 7, 7:22], strict=True
        )


def test_frames_and_tracks(survey, tmp_path):
    rows, _ = extract(survey, tmp_path / "a", "--where kind=v --by kind")
    assert_array_equal(Image.open(tmp_path / "a" / min(row["file"] for row in rows)), FRAMES[2, 4:9, 2:7])
    rows, _ = extract(survey, tmp_path / "b", "--where kind=v --tracks --margin 0.04s --format tiff")
    assert_array_equal(tifffile.imread(tmp_path / "b" / rows[0]["file"]), FRAMES[1:6, 4:9, 2:9])
    rows, said = extract(survey, tmp_path / "c", "--where kind=v --tracks --boxes")
    assert "2 of 2 regions as 1 file" in said
    with av.open(str(tmp_path / "c" / rows[0]["file"])) as file:
        assert np.shape([frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)]) == (3, 6, 8, 3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--where label=none", "no region"),
        ("--by genus", "no field"),
        ("--margin 1h", "0.5s"),
        ("", "exists"),
    ],
)
def test_nothing_is_written_after_a_mistake(survey, options, cause, tmp_path):
    (tmp_path / "mine").touch()
    result = CliRunner().invoke(main, ["extract", str(survey), str(tmp_path), *options.split()])
    assert result.exit_code and cause in result.output
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("margin", [0, 3])
def test_batches_give_what_single_entries_do(margin, tmp_path, monkeypatch):
    shapes = [(9, 7), (5, 8, 3), (6, 6, 4), (4, 9), (7, 7, 2), (1, 1)]
    images = [noise(*shape, seed=n, dtype=["u1", "u2"][n % 2]) for n, shape in enumerate(shapes)]
    save(tmp_path / "in/d.parquet", [entry(n, a, VIDEO[1 : a.ndim + 1]) for n, a in enumerate(images)])
    boxes = [
        (n, [end for size in a.shape for end in (size // k, size)])
        for n, a in enumerate(images)
        for k in (2, 9)
    ]
    save(tmp_path / "in/a.parquet", [note(n, box, shapes[n], taxon=f"t{n % 2}") for n, box in boxes])
    fast = extract(tmp_path / "in", tmp_path / "fast", f"--margin {margin}")[0]
    monkeypatch.setattr(extraction, "CHUNK_BYTES", 0)
    assert extract(tmp_path / "in", tmp_path / "plain", f"--margin {margin}")[0] == fast
    for row in fast:
        assert (tmp_path / "fast" / row["file"]).read_bytes() == (
            tmp_path / "plain" / row["file"]
        ).read_bytes()

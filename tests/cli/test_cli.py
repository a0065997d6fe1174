import json
import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner
from helpers import entry, noise, note, ragged, save, udt
from numpy.testing import assert_array_equal
from PIL import Image

import crab_xarray as cx
from crab_xarray.cli.main import main


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize("command", main.commands)
def test_help(command):
    assert "Options:" in run(command, "--help").stdout


def test_reading_commands(tmp_path, s3):
    ragged(tmp_path)
    save(tmp_path / "odd.parquet", [note(0, (0, 1), (1,), 999, label="[bold]\x1b[2J\x9b", n=2**62 + 1)])
    s3.fs.put(f"{tmp_path}/", f"{s3.bucket}/", recursive=True)
    remote = [s3.bucket, *(f"-o{key}={value}" for key, value in s3.options.items())]
    for source in ([tmp_path], remote):
        assert json.loads(run("info", *source, "--json").stdout)["regions"] == 12
        (region,) = json.loads(run("regions", *source, "--json", "--where", f"n={2**62 + 1}").stdout)
        assert (region["n"], region["stop"], region["part"]) == (2**62 + 1, [4, 9], None)
        assert len(json.loads(run("history", *source, "--json", "--where", "n=0..1").stdout)) == 2
        assert run("verify", *source).stdout == "0 problems\n"
    assert len(json.loads(run("regions", tmp_path, "--json", "--as-of", "2023-11-14T22:13:21").stdout)) == 2
    for command in ("info", "regions", "history"):
        assert r"[bold]\x1b[2J\x9b" in run(command, tmp_path, "--udt", udt(0)).stdout


def test_failures(tmp_path):
    result = run("info", tmp_path / "absent", status=1)
    assert (result.stdout, result.stderr) == ("", f"Error: {tmp_path}/absent: no such file\n")
    save(tmp_path / "d.parquet", [entry(0, noise(2, 2), sha256=bytes(32))])
    assert "wrong_hash" in run("verify", tmp_path, status=1).stdout
    assert "needs --udt" in run("export", "neuroglancer", tmp_path, tmp_path / "out", status=2).stderr
    assert "does not apply" in run("export", "onda", tmp_path, tmp_path / "out", "--sharded", status=2).stderr


def test_a_progress_bar_shows_on_a_terminal(demo):
    reader, writer = pty.openpty()
    command = [sys.executable, "-c", "from crab_xarray.cli.main import main; main()", "verify", demo]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=writer, env=os.environ | {"TERM": "xterm"}
    ) as child:
        shown = b""
        while b"Verifying" not in shown:
            shown += os.read(reader, 4096)
        assert child.stdout.read() == b"0 problems\n"
    os.close(reader), os.close(writer)


def test_pack_and_merge(tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    Image.fromarray(noise(3, 4, 3)).save(tmp_path / "in/deep/a b.PNG")
    (tmp_path / "in/notes.txt").write_text("")
    arguments = ["pack", tmp_path / "in", tmp_path / "packed", "--device", "cam", "--collected", "2020-01-01"]
    assert "passed over 1" in run(*arguments).stdout
    assert "--overwrite" in run(*arguments, status=1).stderr
    run("merge", tmp_path / "packed", tmp_path / "packed", tmp_path / "merged")
    assert_array_equal(
        cx.open_deposit(tmp_path / "merged").read("udt1__unknown__cam__unknown__1577836800__deep/a b.PNG"),
        noise(3, 4, 3),
    )


def test_import_and_export(tmp_path, real):
    ragged(deposit := tmp_path / "in")
    for name, path in (("neuroglancer", tmp_path / "ng"), ("neurarrow", tmp_path / "a.arrow")):
        run("export", name, deposit, path, "--udt", udt(1))
        run("import", name, path, tmp_path / f"{name}.parquet", "--deposit", deposit, "--udt", udt(1))
        assert list(cx.open_deposit(tmp_path / f"{name}.parquet").regions.stop) == [(5, 8), (3, 5)]
    run("import", "onda", real / "onda/pyonda_tables", tmp_path / "signals")
    run("export", "onda", tmp_path / "signals", tmp_path / "back.onda")
    assert (tmp_path / "back.onda/back.onda.signal.arrow").exists()
    run("export", "beat", deposit, tmp_path / "prefix")
    assert json.loads((tmp_path / "prefix/dataformats/crab/deposit/1.json").read_text())["data"] == [
        0,
        0,
        "uint8",
    ]


def test_demo(tmp_path, real):
    shown = run("demo", "--out", tmp_path).stdout
    song = cx.open_deposit(tmp_path / "deposit").read("udt1__synthetic__hydrophone__1__1750000000__song")
    assert "Ceratium" in shown
    assert float(shown.split("Megaptera")[1].split()[0]) == pytest.approx(song[4000:12000].std(), 1e-5)
    assert {"update", "move", "delete"} <= set(cx.open_deposit(tmp_path / "deposit").history().action)
    assert "Mesodinium_rubrum    174.50" in run("demo", real / "crab/ifcb", "--out", tmp_path).stdout
    assert all(Image.open(tmp_path / name).width > 1000 for name in ("demo.png", "source.png"))


@pytest.mark.parametrize(
    ("source", "expected", "heading"),
    [
        ("folders/ifcb-png", "Packed 6 media files", "Mean value of an entry, by label:"),
        ("yolo/aquarium", "Imported YOLO", "Mean value inside the masks, by label:"),
        ("ifcb/raw", "Imported IFCB", "Mean value: "),  # run_type and sample_id are no classes
    ],
)
def test_the_demo_brings_in_other_data(source, expected, heading, real, tmp_path):
    lines = run("demo", real / source, "--out", tmp_path).stdout.splitlines()
    assert lines[0].startswith(expected) and len(lines) < 70 and "Next, try:" in lines[-6:]
    assert any(heading in line for line in lines)
    assert Image.open(tmp_path / "source.png").width > 1000
    assert cx.open_deposit(tmp_path / "source-1").verify().empty


def test_the_demo_does_not_take_a_broken_deposit_for_a_folder_of_media(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    (tmp_path / "data.parquet").write_bytes(b"PAR1 cut short")
    result = CliRunner().invoke(main, ["demo", str(tmp_path), "--out", str(tmp_path / "out")])
    assert result.exit_code == 1 and "data.parquet" in result.output and not any((tmp_path / "out").iterdir())

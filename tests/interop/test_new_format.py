"""The manual's example of a format: it passes the contract, and the commands find it in another package."""

import re
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from helpers import entry, noise, note, save

import crab_xarray as cx
from crab_xarray.cli import exchanging
from crab_xarray.cli.main import main
from crab_xarray.interop import base

PAGE = (Path(__file__).parents[2] / "docs/new-format.md").read_text("utf-8")
MODULE, TESTS = re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)
exec(MODULE + TESTS, EXAMPLE := {"__name__": __name__})
TestSpots = EXAMPLE["TestSpots"]


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A package on the path with Spots, a format that does not load, and one that fails on every source."""
    (info := tmp_path / "site/spots-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: spots\nVersion: 1\n")
    points = "spots = spots:FORMAT\nabsent = not_there:FORMAT\nclumsy = spots:CLUMSY\n"
    (info / "entry_points.txt").write_text(f"[crab_xarray.formats]\n{points}")
    clash = '[base.Option("separator", "Another meaning.", bool)]'
    clumsy = (
        f'CLUMSY = base.Format("Clumsy", to_crab, from_crab, lambda files: 1 / 0, export_options={clash})'
    )
    (tmp_path / "site/spots.py").write_text(MODULE + clumsy, "utf-8")
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.chdir(tmp_path)
    (source := tmp_path / "my dive").mkdir()
    TestSpots().make_source(source)

    def forget():
        for command in (exchanging.import_, exchanging.export):
            for name in ("loaded", "options"):
                vars(command).pop(name, None)

    forget()
    yield source
    forget()
    sys.modules.pop("spots", None)


def test_the_commands_use_another_packages_format(installed):
    said = run("import", "my dive", "my reef")
    assert said.startswith("Found Spots: boxes in boxes.spots\nWrote my reef: 1 entry and 2 annotations\n")
    assert "crab-xarray regions 'my reef'" in said
    assert set(cx.open_deposit("my reef").regions.label) == {"cod", "crabe doré"}
    assert "Nothing is new" in run("import", "SPOTS", "my dive", "my reef", "--deposit", "my reef")
    run("export", "spots", "my reef", "back", "--separator", ";")
    assert "reef.png;1;2;11;12;cod" in Path("back/boxes.spots").read_text("utf-8")
    assert "not one of" in run("export", "spots", "my reef", "other", "--separator", ":", status=2)
    assert "does not apply to raven" in run("export", "raven", "my reef", "x", "--sharded", status=2)
    assert "absent does not load: ModuleNotFoundError" in run("import", "absent", "a", "b", status=1)
    assert "does not load" in run("import", "--help")
    assert "--separator" in (own := run("export", "spots", "--help")) and "--sharded" not in own


def test_the_command_says_what_to_do(installed):
    (installed / "reef.txt").write_text("1,500\t2,250\tcall\n")
    said = run("import", "my dive", "out", status=1)
    assert "crab-xarray import audacity 'my dive' out or crab-xarray import spots 'my dive' out" in said
    assert "give the decimal mark as --decimal" in run("import", "my dive/reef.txt", "out", status=1)
    assert "crab-xarray pack" in run("import", "my dive/reef.png", "out", status=1)
    assert "give a SOURCE and a TARGET" in run("import", "raven", "my dive", status=2)
    assert not Path("out").exists()


def test_a_warning_names_the_option_to_type(tmp_path):
    rows = [entry(0, noise(9), ["temporal 0.001 s"])], [note(0, (0, 3), (9,), taxon="Orcinus")]
    for number, some in enumerate(rows):
        save(tmp_path / f"in/{number}.parquet", some)
    assert "give --label-field 'taxon'" in run("export", "audacity", tmp_path / "in", tmp_path / "out")


def test_each_real_source_is_recognised_as_its_own_format(real):
    folders = [
        real / name for name in ("raven", "audacity", "neurarrow", "ifcb/raw", "ecotaxa", "coco", "viame")
    ]
    for name in ("onda", "neuroglancer", "yolo"):
        folders += [path for path in (real / name).iterdir() if path.is_dir()]
    found = {str(path.relative_to(real)): list(base.recognise(path)) for path in folders}
    assert found == {name: [name.split("/")[0]] for name in found}
    assert base.recognise(real / "crab") == base.recognise(real / "media") == {}

"""The manual's examples run, and the project is as the manual says."""

import inspect
import multiprocessing
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest
from helpers import media, python, save

import crab_xarray as cx
from crab_xarray import interop
from crab_xarray.accessor.dataset import CrabAccessor
from crab_xarray.writing.annotate import AnnotationLog

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# A failure is written beside the program, since the server's children do not share this test's output.
EXECUTE = """
import os, traceback
os.chdir(os.path.dirname(path))
os.environ.update(environment)
try:
    exec(compile(open(path).read(), path, "exec"), {"__name__": "__main__"})
except BaseException:
    open(path + ".error", "w").write(traceback.format_exc())
"""


def blocks(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.fixture(scope="module")
def fresh_process():
    """Forks from a server that has imported the libraries, which takes most of a short program's time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dask.dataframe", "matplotlib.pyplot", "s3fs", "scipy.signal", "xarray"])
    return context.Process


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, demo, fresh_process, request, tmp_path):
    text, environment = page.read_text(), {}
    for package in re.findall(r"<!-- needs: (\w+) -->", text):
        if not find_spec(package):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this page needs the package {package}")
    shutil.copytree(demo, tmp_path / "survey")
    shutil.copytree(demo, tmp_path / "demo-output/deposit")
    for source, name in re.findall(r"<!-- data: (\S+) as (\S+) -->", text):
        source = request.getfixturevalue("real") / source
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, tmp_path / name)
    if "s3://" in text:
        s3 = request.getfixturevalue("s3")
        s3.fs.mkdirs("surveys", exist_ok=True)
        s3.fs.put(f"{demo}/", "surveys/2025/", recursive=True)
        names = {"ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret", "ENDPOINT_URL": "endpoint_url"}
        environment |= {f"AWS_{name}": s3.options[key] for name, key in names.items()}
    program = ["from crab_xarray.cli.main import main"]
    for language, code in blocks(page):
        commands = [shlex.split(line)[2:] for line in code.splitlines() if line[:2] == "$ "]
        calls = [f"assert not main({command}, standalone_mode=False)" for command in commands]
        program += [code] if language == "python" else calls
    (script := tmp_path / ".example.py").write_text("\n".join([*program, "open('.done', 'w').close()"]))
    process = fresh_process(target=exec, args=(EXECUTE, {"path": str(script), "environment": environment}))
    process.start()
    process.join()
    if (error := tmp_path / ".example.py.error").exists():
        pytest.fail(error.read_text(), pytrace=False)
    assert process.exitcode == 0 and (tmp_path / ".done").exists()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_give_outputs_like_the_stored_ones(path, demo, tmp_path, monkeypatch):
    def kinds(notebook):
        outputs = [cell.get("outputs", ()) for cell in notebook.cells]
        return [[sorted(output.data) for output in cell if "data" in output] for cell in outputs]

    shutil.copytree(demo, tmp_path / "demo-output/deposit")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")
    executed = runpy.run_path(ROOT / "notebooks/refresh.py")["executed"]
    assert kinds(executed(path, tmp_path)) == kinds(nbformat.read(path, 4))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_notebooks_are_small_and_hold_no_path_or_warning(path):
    text = re.sub(r"[A-Za-z0-9+/]{200,}", "", path.read_text())  # without pictures
    assert path.stat().st_size < 500_000 and "text/html" in text
    assert not re.findall(r'/(?:tmp|home|root|work|Users|var)/|site-packages|"stderr"', text)


def test_the_example_codec_as_an_installed_package(tmp_path):
    with zipfile.ZipFile(wheel := tmp_path / "toy-1-py3-none-any.whl", "w") as archive:
        archive.writestr("my_package.py", blocks(ROOT / "docs/codecs.md")[0][1])
        archive.writestr("toy-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: toy\nVersion: 1\n")
        archive.writestr(
            "toy-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        archive.writestr(
            "toy-1.dist-info/entry_points.txt", "[crab_xarray.codecs]\ntext/x-lines = my_package:open_lines\n"
        )
        archive.writestr("toy-1.dist-info/RECORD", "")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--target", tmp_path / "site", wheel],
        check=True,
    )
    save(tmp_path / "d.parquet", [media(0, b"%9d\n%9d\n" % (4, 5), "text/x-lines", (2,), "f8", ["temporal"])])
    code = """
import sys, distributed, xarray
with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
    print(xarray.open_dataset(sys.argv[1], chunks={}).data.sum().values, "my_package" in sys.modules)"""
    paths = os.pathsep.join([str(tmp_path / "site"), os.environ.get("PYTHONPATH", "")])
    assert python(code, tmp_path / "d.parquet", env=os.environ | {"PYTHONPATH": paths}) == "9.0 False"


def public_things():
    modules = [cx, *(getattr(interop, name) for name in interop.__all__)]
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for owner in (cx.Deposit, AnnotationLog, CrabAccessor):
        found |= {f"{owner.__name__}.{n}": getattr(owner, n) for n in dir(owner) if n[0] != "_"}
    return found


def test_the_reference_has_every_name_and_format():
    text = "".join((ROOT / f"docs/reference/{page}.md").read_text() for page in ("package", "deposit"))
    assert set(re.findall(r"auto\w+:: (?:crab_xarray\.)?(\w+)(?:\(\))?$", text, re.M)) == set(cx.__all__)
    text = (ROOT / "docs/reference/formats.md").read_text()
    assert sorted(re.findall(r"automodule:: crab_xarray\.interop\.(\w+)", text)) == interop.__all__


def test_every_public_name_has_a_docstring_that_gives_its_parameters():
    faults = []
    for name, thing in public_things().items():
        text = inspect.getdoc(thing) or ""
        wanted = set(inspect.signature(thing).parameters) - {"self"} if inspect.isfunction(thing) else set()
        section = text.partition("Parameters\n---")[2]
        listed = set(re.findall(r"\w+", " ".join(re.findall(r"^([*\w, ]+?)(?: : .*)?$", section, re.M))))
        if not text or wanted - listed:
            faults.append((name, wanted - listed))
    assert not faults


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists()
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else []
            assert not anchor or anchor in [
                title.lower().replace("`", "").replace(" ", "-") for title in headings
            ]


def test_conda_has_the_same_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    text = (
        (ROOT / "environment.yml")
        .read_text()
        .replace("dask-core", "dask")
        .replace("pysoundfile", "soundfile")
    )
    wanted = {re.sub(r"\[.*\]", "", line) for line in project["dependencies"]} | {
        "python" + project["requires-python"]
    }
    assert set(re.findall(r"- (\S+>=\S+)", text)) == wanted
    assert project["version"] == cx.__version__

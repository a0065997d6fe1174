"""Imports point one way, and no layer reaches into another's insides."""

import ast
import re
from pathlib import Path

import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]
MODULES = {
    path.relative_to(ROOT / "crab_xarray"): ast.parse(path.read_text())
    for path in (ROOT / "crab_xarray").glob("*/**/*.py")
}
# These public classes hide from users what the package itself needs.
SHARED = {"Blob", "Decoder", "Declaration"}


def nodes(kind):
    return [
        (path, node) for path, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, kind)
    ]


def imports():
    for path, node in nodes(ast.ImportFrom):
        for alias in node.names:
            yield path, [*node.module.split("."), alias.name]


def test_imports_point_one_way():
    layers = re.findall(r"^\| `([a-z]+)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    for path, parts in imports():
        assert parts[0] != "crab_xarray" or layers.index(parts[1]) <= layers.index(path.parts[0]), path


def test_a_deposit_is_used_through_its_operations():
    for path, parts in imports():
        if parts[:2] == ["crab_xarray", "deposit"] and path.parts[0] != "deposit":
            assert parts[2] in ("access", "core", "data_rows"), path
    for path, node in nodes(ast.Attribute):
        assert node.attr not in ("contents", "catalogue") or path.parts[0] == "deposit", path


def private_uses():
    for path, node in nodes(ast.Attribute):
        own = ast.unparse(node.value) in ("self", "cls", "super()", "sys", "os")
        if node.attr[0] == "_" and node.attr[-2:] != "__" and not own:
            yield path, node.attr


def defined_in(tree):
    members = [node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    stored = [node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", None), ast.Store)]
    return {*members, *(getattr(node, "attr", None) or getattr(node, "id", None) for node in stored)}


def test_private_attributes_stay_in_their_layer():
    shared = {name for _, node in nodes(ast.ClassDef) if node.name in SHARED for name in defined_in(node)}
    layers = {}
    for path, tree in MODULES.items():
        for name in defined_in(tree):
            layers.setdefault(name, set()).add(path.parts[0])
    assert not [
        (path, name)
        for path, name in private_uses()
        if path.name != "shims.py" and name in layers.keys() - shared and path.parts[0] not in layers[name]
    ]
    # A name that Blob shares with Deposit would pass unseen above.
    (deposit,) = (node for _, node in nodes(ast.ClassDef) if node.name == "Deposit")
    assert not [
        name for path, name in private_uses() if path.parts[0] != "deposit" and name in defined_in(deposit)
    ]


def test_xarrays_internals_are_in_one_module():
    theirs = {name for kind in (xr.Dataset, xr.DataArray, xr.Variable) for name in dir(kind)}
    users = {path.name for path, name in private_uses() if name in theirs}
    users |= {path.name for path, parts in imports() if parts[:2] == ["xarray", "core"]}
    assert users == {"shims.py"}


@pytest.mark.parametrize("call", ["da.Array", "HighLevelGraph"])
def test_one_module_builds_graphs(call):
    assert not [path for path, node in nodes(ast.Call) if ast.unparse(node.func) == call]

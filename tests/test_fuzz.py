"""Whatever the bytes, our parsers give a result or a CrabError.

For a long run, set CRAB_FUZZ_SECONDS; each parser then gets that long, with new random input.
"""

import json
import os
import time
import warnings
from contextlib import suppress

import pandas as pd
import pytest
from helpers import entry, noise, save, udt
from hypothesis import given, settings
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.interop import beat, neuroglancer
from crab_xarray.model.domain import Scale, parse_domain
from crab_xarray.model.layout import parse_axes
from crab_xarray.storage import pages

SECONDS = float(os.environ.get("CRAB_FUZZ_SECONDS", 0))
pytestmark = pytest.mark.timeout(SECONDS + 240)
EDITS = st.lists(
    st.tuples(st.floats(0, 1, exclude_max=True), st.binary(max_size=4) | st.just(b"\xff" * 8), st.booleans()),
    min_size=1,
    max_size=4,
)


def fuzz(check, *strategies):
    test, end = given(st.tuples(*strategies))(lambda arguments: check(*arguments)), time.monotonic() + SECONDS
    if SECONDS:
        test = settings(derandomize=False, max_examples=500)(test)
    test()
    while time.monotonic() < end:
        test()


def edited(content, edits, keep_length=False):
    content = bytearray(content)
    for place, piece, insert in edits:
        at = int(place * len(content))
        piece = piece[: len(content) - at]
        content[at : at + (len(piece) if keep_length or not insert else 1)] = piece
    return bytes(content)


def words(*choices):
    return st.lists(st.sampled_from(choices) | st.text(max_size=3), max_size=10).map("".join)


def json_values(*leaves):
    names = st.sampled_from(["a", "b", "#extends", "#description", "#schema_version"]) | st.text(max_size=2)
    plain = st.sampled_from(leaves) | st.integers() | st.floats() | st.booleans() | st.none()
    return st.recursive(
        plain, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(names, inner, max_size=4)
    )


def test_page_headers(tmp_path):
    rows = [
        entry(i, noise(3, 3, seed=i % 3), **({"data": None, "data_uri": "x"} if i == 2 else {}))
        for i in range(6)
    ]
    files = []
    for codec in ("none", "snappy", "zstd"):
        for version in ("1.0", "2.0"):
            for dictionary in (False, True):
                options = {"compression": codec, "data_page_version": version, "use_dictionary": dictionary}
                path = save(tmp_path / "d.parquet", rows, data_page_size=30, write_batch_size=2, **options)
                chunk = cx.open_deposit(path)._view.contents.catalogue.data_rows.row_groups[0].chunk
                files.append((path.read_bytes(), chunk.start, chunk.stop))

    def check(file, edits):
        content, start, stop = file
        with suppress(cx.CrabError):
            assert pages.parse_header(edited(content[start : start + 40], edits)).stored >= 0
        damaged = content[:start] + edited(content[start:stop], edits, keep_length=True) + content[stop:]
        with cx.open_deposit(damaged, verify=True) as dep, cx.set_options(max_read_bytes=10**7):
            for i in (0, 3, 5):
                try:
                    assert (dep.read(udt(i)) == noise(3, 3, seed=i % 3)).all()
                except cx.CrabError as error:
                    assert not isinstance(error.__cause__, LookupError | TypeError | AttributeError), error

    fuzz(check, st.sampled_from(files), EDITS)


def test_domain_types():
    def check(text, value):
        with suppress(cx.CrabError):
            domain = parse_domain(text)
            assert parse_domain(str(domain)) == domain
            assert len(Scale(domain.step, domain.base).at(range(3))) == 3
        for listed in (text, json.dumps(value), json.dumps([text, text])):
            with suppress(cx.CrabError):
                assert len({axis.name for axis in parse_axes(listed, 2)}) == 2

    fuzz(
        check,
        words(
            "spatial ", "a ", " log ", "1", "0", "-", ".", "e9", "e-300", "e308", " ", " um", " kHz", "log"
        ),
        json_values("spatial", ""),
    )


def test_udts():
    def check(given):
        with suppress(cx.CrabError):
            binary = cx.binary_udt(given)
            assert cx.binary_udt(cx.short_udt(given)) == binary
            assert cx.compact_udt(given)[1:] == binary[1:21]

    forms = [udt(1).encode(), cx.short_udt(udt(1)).encode()]
    near = st.builds(
        lambda form, edits: edited(form, edits).decode(errors="surrogateescape"),
        st.sampled_from(forms),
        EDITS,
    )
    fuzz(
        check,
        near | words("udt1__", "a__", "1", "_") | st.builds(edited, st.just(cx.binary_udt(udt(1))), EDITS),
    )


def test_neuroglancer_records_and_shards(tmp_path):
    dep = cx.open_deposit(save(tmp_path / "in/d.parquet", [entry(0, noise(20, 20))]))
    with cx.annotate(dep, tmp_path / "in") as log:
        log.add_table(
            pd.DataFrame({"udt": udt(0), "x_start": range(6), "x_stop": range(1, 7), "cell": 1, "taxon": "a"})
        )
    for sharded in (False, True):
        neuroglancer.from_crab(
            cx.open_deposit(tmp_path / "in"), tmp_path / f"out{sharded}", udt(0), sharded, ["cell"], 2
        )
    paths = sorted(
        path for path in tmp_path.glob("out*/**/*") if path.is_file() and path.suffix != ".parquet"
    )

    def check(path, edits, kind, bounds):
        root = tmp_path / path.relative_to(tmp_path).parts[0]
        before = {place: place.read_bytes() for place in (path, root / "info")}
        (root / "info").write_bytes(before[root / "info"].replace(b"axis_aligned_bounding_box", kind))
        path.write_bytes(edited(path.read_bytes(), edits))
        try:
            with warnings.catch_warnings(action="ignore"):
                assert neuroglancer.read(root, bounds).id.is_unique
        except cx.CrabError as error:
            assert path.name == "info" or not isinstance(
                error.__cause__, LookupError | TypeError | MemoryError
            ), error
        finally:
            for place, content in before.items():
                place.write_bytes(content)

    kinds = st.sampled_from([b"axis_aligned_bounding_box", b"ellipsoid", b"polyline"])
    fuzz(check, st.sampled_from(paths), EDITS, kinds, st.sampled_from([None, ((0, 0), (3, 3))]))


def test_beat_declarations(tmp_path):
    (folder := tmp_path / "dataformats/user/a").mkdir(parents=True)
    values = json_values("int8", "string", "user/a/1", "user/a/2", 0, 2)

    def check(first, second, edits, record):
        (folder / "1.json").write_text(json.dumps(first))
        (folder / "2.json").write_bytes(edited(json.dumps(second).encode(), edits or []))
        with suppress(cx.CrabError):
            declaration = beat.load(tmp_path, "user/a/1")
            assert "user/a" not in json.dumps(declaration.fields)
            declaration.validate(record)

    kinds = (
        st.sampled_from(["int8", "bool", "complex64", "user/a/2", [0, "float32"], [2, 0, {"a": "string"}]])
        | values
    )
    documents = st.dictionaries(st.sampled_from(["a", "b", "#extends"]), kinds, max_size=2) | values
    fuzz(
        check,
        documents,
        documents,
        st.none() | EDITS,
        st.dictionaries(st.sampled_from("ab"), values) | values,
    )

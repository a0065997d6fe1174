import json
import sys
import uuid
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import T0, YX, entry, media, noise, note, opened, python, ragged, save, udt
from numpy.testing import assert_array_equal

import crab_xarray as cx

IMAGE = noise(3, 4)
AT_OPEN = [
    ({"extents": None}, "extents"),
    ({"extents": [3, None]}, "extents"),
    ({"extents": [2**63 + 5, 4]}, "absurd"),
    ({"extents": [2**40, 2**40]}, "absurd"),
    ({"extents": [0, 2**61]}, "absurd"),
    ({"extents": [3000, 4000]}, "shorter"),
    ({"extents": [1] * 100}, "limit of 24"),
    ({"extents": [10**6, 10**6], "mime_type": "image/png"}, "absurd"),
    *(
        ({"numerical_format": name}, "numerical_format")
        for name in ("object", "U8", "datetime64[s]", "u1,u1", "float96", None)
    ),
    ({"domain_types": "spatial"}, "not JSON"),
    ({"domain_types": "[" * 100_000}, "nested"),
    ({"domain_types": '{"a": 1}'}, "list of text"),
    *(
        ({"domain_types": json.dumps([f"spatial {step} m"])}, "step")
        for step in ("0", "-1", "nan", "1e999", "1,5", "wide")
    ),
    ({"domain_types": '["frequency 1 Hz log -2"]'}, "log base"),
    ({"x_xarray": '{"version": 2}'}, "version"),
    ({"x_xarray": '{"version": 1, "axes": [{"scale": {"step": "a"}}, {}]}'}, "x_xarray"),
    (
        {
            "x_xarray": '{"version": 1, "coords": {"entry": {"dims": [], "dtype": "int8", "shape": [], "data": [1]}}}'
        },
        "cannot name",
    ),
]
AT_READ = [
    ({"data": b"abc"}, "shorter"),
    ({"data": bytes(13)}, "longer"),
    ({"data": None}, "neither data nor"),
    ({"mime_type": "image/jpeg"}, "not JPEG"),
    ({"data": None, "data_uri": "/etc/hostname"}, "not followed"),
]


@pytest.mark.parametrize(("change", "cause"), AT_OPEN + AT_READ)
@pytest.mark.parametrize("compression", ["none", "snappy"])
def test_a_bad_row_leaves_the_others_readable(change, cause, compression, tmp_path):
    save(
        tmp_path / "d.parquet",
        [entry(0, IMAGE), entry("bad", IMAGE) | change, entry(2, IMAGE + 1)],
        compression=compression,
        use_dictionary=False,
    )
    dep = cx.open_deposit(tmp_path)
    for read in (lambda: dep.read(udt("bad")), lambda: opened(tmp_path, udt=udt("bad")).load()):
        with pytest.raises(cx.CrabError, match=rf"d\.parquet: entry {udt('bad')}.*{cause}"):
            read()
    assert list(dep.verify().udt.unique()) == [udt("bad")]
    if (change, cause) in AT_OPEN:
        with pytest.warns(cx.CrabWarning, match="1 bad row") as caught:
            ds = opened(tmp_path)
        assert len(caught) == 1
    else:
        ds = opened(tmp_path).isel(entry=[0, 2])
    assert_array_equal(ds.data, [IMAGE, IMAGE + 1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"extents": [0, 1, 0]}, "odd"),
        ({"extents": [2, 1, 0, 1]}, "reversed"),
        ({"extents": [0, 1]}, "two bounds"),
        ({"extents": None}, "null"),
        ({"origin_extents": [3, 0]}, "zero origin"),
        ({"uuid": b"short"}, "16 bytes"),
        ({"discard_in_favour": b"short"}, "16 bytes"),
        ({"last_modified": None}, "last_modified"),
        ({"last_modified": 2**63}, "last_modified"),
    ],
)
def test_bad_annotation_rows(change, cause, tmp_path):
    save(tmp_path / "d.parquet", [entry(0, IMAGE)])
    save(tmp_path / "a.parquet", [note(0, (1, 2, 1, 2), (3, 4)) | change, note(0, (0, 1, 0, 1), (3, 4))])
    with pytest.warns(cx.CrabWarning, match=rf"1 bad row.*a\.parquet.*{udt(0)}.*{cause}"):
        assert opened(tmp_path).mask.sum() == 1
    assert list(cx.open_deposit(tmp_path).verify().problem) == ["bad_annotation"]


def test_a_region_with_more_axes_than_its_entry(tmp_path):
    save(tmp_path / "d.parquet", [entry(0, IMAGE)])
    save(tmp_path / "a.parquet", [note(0, (0, 1, 0, 1, 0, stop), (3, 4, 3)) for stop in (1, 3)])
    with pytest.warns(cx.CrabWarning, match="more axes"):
        assert opened(tmp_path).sizes["region"] == 1
    assert list(cx.open_deposit(tmp_path).verify().problem) == ["misfit_region"]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a Parquet file"),
        (lambda path: path.write_bytes(b"PAR1" + bytes(range(40)) + b"\x20\0\0\0PAR1"), "footer is damaged"),
        (
            lambda path: pq.write_table(pq.read_table(path).drop_columns("extents"), path),
            "column extents is missing",
        ),
        (lambda path: save(path, [entry(0, IMAGE)], {"data_type": "CRAB_DATA_V2"}), "CRAB_DATA_V2"),
        (
            lambda path: save(path, [entry(0, IMAGE, extents="3x4")], types={"extents": pa.string()}),
            "column extents",
        ),
    ],
)
def test_broken_files(damage, cause, tmp_path):
    ragged(tmp_path)
    damage(path := save(tmp_path / "broken.parquet", [entry("x", IMAGE)]))
    for source in (path, tmp_path):
        with pytest.raises(cx.CrabError, match=rf"broken\.parquet.*{cause}"):
            opened(source)


@pytest.mark.parametrize(
    ("column", "change", "kind"),
    [
        ("mime_type", lambda _: " Application/Octet-Stream ; x=1", pa.dictionary(pa.int8(), pa.string())),
        ("numerical_format", lambda _: " UInt8 ", pa.large_string()),
        ("numerical_format", lambda _: "|u1", None),
        ("domain_types", lambda _: YX, pa.list_(pa.string())),
        ("domain_types", lambda _: '\ufeff[" SPATIAL  5E-1 m", "spatial 25 cm "]', None),
        *(
            (name, list, kind)
            for name in ("extents", "origin_extents")
            for kind in (pa.list_(pa.int32()), pa.large_list(pa.int64()), pa.list_(pa.float64()))
        ),
        ("origin_extents", list, pa.list_(pa.int16(), 2)),
        ("uuid", lambda raw: str(uuid.UUID(bytes=raw)).upper(), pa.string()),
        ("uuid", bytes, pa.uuid()),
        ("discard_in_favour", lambda raw: str(uuid.UUID(bytes=raw)) if raw else "", pa.string()),
        ("sha256", lambda raw: raw and "0x" + raw.hex(), pa.string()),
        ("udt_bin", lambda raw: raw.hex(), pa.string()),
        ("udt_bin", lambda raw: None, pa.null()),
        ("udt", lambda text: f" {text} ", None),
        ("data", bytes, pa.large_binary()),
        *(
            ("last_modified", lambda s, k=k: s * 10**k, pa.timestamp(unit, zone))
            for unit, k, zone in (("s", 0, None), ("ms", 3, "UTC"), ("ns", 9, "Asia/Tokyo"))
        ),
        ("last_modified", float, pa.float64()),
        ("last_modified", lambda s: str(np.datetime64(s, "s")), pa.string()),
    ],
)
def test_untidy_files_read_like_clean_ones(column, change, kind, tmp_path):
    files = {
        "d": [entry(0, IMAGE)],
        "a": [note(0, (0, 1, 0, 1), (3, 4), 0, 1), note(0, (1, 3, 0, 1), (3, 4), 1, 2, to=1, n=1)],
    }
    for name, rows in files.items():
        save(tmp_path / f"clean/{name}.parquet", rows)
        rows = [row | {column: change(row[column])} if column in row else row for row in rows]
        save(tmp_path / f"untidy/{name}.parquet", rows, False, {column: kind})
    xr.testing.assert_equal(
        opened(tmp_path / "untidy", verify=True, as_of=T0 + 1).load(), opened(tmp_path / "clean").load()
    )


def test_no_rows_and_zero_extents(tmp_path):
    for name, row in (("d", entry(0, IMAGE)), ("a", note(0, (0, 1), (1,), n=1))):
        pq.write_table(
            pq.read_table(save(tmp_path / f"{name}.parquet", [row], False)).slice(0, 0),
            tmp_path / f"{name}.parquet",
        )
    dep = cx.open_deposit(tmp_path)
    assert opened(tmp_path, chunks={}).load().sizes["entry"] == dep.measure().compute().sizes["region"] == 0
    assert all(
        frame.empty for frame in (dep.entries, dep.regions, dep.history(), dep.disputes("n"), dep.verify())
    )
    assert "Entries:     0" in repr(dep)
    save(tmp_path / "zero.parquet", [entry(0, noise(0, 4)), entry(1, IMAGE)])
    assert opened(tmp_path).data.count(["y", "x"]).values.tolist() == [0, 12]
    assert opened(tmp_path, udt=udt(0), chunks={}).data.values.shape == (0, 4)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_refusals_in_a_capped_process(tmp_path):
    def chunk(kind, body):
        return len(body).to_bytes(4, "big") + kind + body + zlib.crc32(kind + body).to_bytes(4, "big")

    png = (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", (90_000).to_bytes(4, "big") * 2 + b"\x08\0\0\0\0")
        + chunk(b"IDAT", zlib.compress(bytes(10**7)))
    )
    rows = [
        media("bomb", png, "image/png", (10, 10), "u1", YX),
        entry("vast", IMAGE, extents=[10**6, 10**6], data=None, data_uri="a.bin"),
        entry("deep", IMAGE, domain_types="[" * 10**6),
        entry("axes", IMAGE, extents=[1] * 10**6),
    ]
    save(tmp_path / "d.parquet", rows)
    code = """
import resource, sys, xarray, crab_xarray as cx
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31)), resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for udt in sys.argv[2:]:
    try:
        xarray.open_dataset(sys.argv[1], udt=udt).load()
    except cx.CrabError as error:
        print(error)"""
    bomb, vast, deep, axes = python(code, tmp_path / "d.parquet", *(row["udt"] for row in rows)).split("\n")
    assert "(90000, 90000)" in bomb
    assert all(word in vast for word in (udt("vast"), "chunks=", "shape=", "Deposit.map", "max_read_bytes"))
    assert "nested more than 32" in deep
    assert "limit of 24" in axes


def test_the_read_limit_is_adjustable(tmp_path, monkeypatch):
    ragged(tmp_path)
    monkeypatch.setenv("CRAB_XARRAY_MAX_READ_BYTES", "500")
    with pytest.raises(MemoryError, match="over the limit of 500"):
        opened(tmp_path).load()
    with cx.set_options(max_read_bytes=5000):
        assert opened(tmp_path).load().sizes["entry"] == 6

"""The reader that works below pyarrow, against pyarrow."""

import duckdb
import numpy as np
import polars
import pyarrow.parquet as pq
import pytest
from helpers import entry, noise, opened, save, udt
from hypothesis import given, settings
from hypothesis import strategies as st

import crab_xarray as cx
from crab_xarray.storage.cells import Chunk

SETTINGS = st.fixed_dictionaries(
    {
        "compression": st.sampled_from(["none", "none", "snappy", "zstd", "gzip", "brotli", "lz4"]),
        "data_page_version": st.sampled_from(["1.0", "2.0"]),
        "data_page_size": st.sampled_from([40, 500, 2**20]),
        "write_batch_size": st.sampled_from([1, 3, 1024]),
        "row_group_size": st.sampled_from([2, 7, 100]),
        "dictionary_pagesize_limit": st.sampled_from([100, 2**20]),
        "write_page_index": st.booleans(),
        "write_statistics": st.booleans(),
        "encoding": st.sampled_from(
            ["dictionary", "PLAIN", "PLAIN", "DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"]
        ),
    }
)
CELLS = st.tuples(
    st.sampled_from([0, 1, 4, 50, 3000, 140_000]),
    st.integers(0, 2),
    st.sampled_from(["raw"] * 6 + ["null", "other", "wrong"]),
)


@settings(max_examples=settings().max_examples * 2)
@given(
    st.lists(CELLS, min_size=1, max_size=20),
    SETTINGS,
    st.sampled_from(["pyarrow"] * 4 + ["required", "duckdb", "polars"]),
)
def test_cells_agree_with_pyarrow(tmp_path_factory, cells, options, writer):
    changes = {
        "null": {"data": None, "data_uri": "x"},
        "other": {"mime_type": "x/y"},
        "wrong": {"extents": [3]},
    }
    rows = [
        entry(i, noise(size, seed=seed), [], **changes.get(kind, {}))
        for i, (size, seed, kind) in enumerate(cells)
    ]
    encoding = options.pop("encoding")
    options |= (
        {} if encoding == "dictionary" else {"use_dictionary": False, "column_encoding": {"data": encoding}}
    )
    path = save(tmp_path_factory.mktemp("cells") / "d.parquet", rows, **options)
    table, codec = (
        pq.read_table(path),
        {"none": "uncompressed"}.get(options["compression"], options["compression"]),
    )
    if writer == "required" and not table["data"].null_count:
        pq.write_table(
            table.cast(table.schema.set(2, table.schema.field(2).with_nullable(False))), path, **options
        )
    elif writer == "duckdb":
        duckdb.from_arrow(table).write_parquet(str(path), compression=codec)
    elif writer == "polars":
        polars.from_arrow(table.replace_schema_metadata()).write_parquet(
            path, compression=codec, data_page_size=options["data_page_size"]
        )
    expected = pq.read_table(path)["data"].to_pylist()

    entries = cx.open_deposit(path)._view.contents.catalogue.data_rows
    with pytest.MonkeyPatch.context() as patch:
        if "DELTA" not in encoding or writer in ("duckdb", "polars"):
            patch.setattr(Chunk, "_with_pyarrow", lambda self: pytest.fail("fell back"))
        for number, home in enumerate(entries.row_groups):
            own = np.flatnonzero(entries.row_group == number)
            places = [column[own].tolist() for column in (entries.row, entries.before, entries.size)]
            together = home.chunk.read(*places) if home.chunk else [None] * len(own)
            alone = [home.chunk and home.chunk.blob(*place) for place in zip(*places, strict=True)]
            assert [cell if cell is None else bytes(cell) for cell in together] == [expected[i] for i in own]
            assert [blob and blob.read() for blob in alone] == [expected[i] for i in own]


def test_faults_that_cancel_do_not_shift_other_cells(tmp_path):
    rows = [
        entry(0, noise(2, 4), data=bytes(4)),
        entry(1, noise(2, 4)),
        entry(2, noise(2, 4), data=bytes(12)),
    ]
    dep = cx.open_deposit(save(tmp_path / "d.parquet", rows, compression="none", use_dictionary=False))
    assert (dep.read(udt(1)) == noise(2, 4)).all()


def test_a_skipped_page_does_not_shift_other_cells(tmp_path):
    options = {"compression": "none", "use_dictionary": False, "data_page_size": 30, "write_batch_size": 3}
    path = save(tmp_path / "d.parquet", [entry(i, noise(3, 3, seed=i)) for i in range(6)], **options)
    content = bytearray(path.read_bytes())
    content[pq.read_metadata(path).row_group(0).column(2).data_page_offset + 1] = (
        2  # an index page, to pyarrow
    )
    with pytest.raises(cx.CrabError, match="damaged"):
        cx.open_deposit(bytes(content)).read(udt(0))


def test_a_page_is_fetched_once_for_many_chunks(tmp_path, reads):
    path = save(
        tmp_path / "d.parquet", [entry(i, noise(40, 40, seed=i)) for i in range(200)], use_dictionary=False
    )
    data = opened(f"counted://{path}").data.chunk(entry=5)
    reads.clear()
    assert data.sum() == sum(noise(40, 40, seed=i).sum() for i in range(200))
    assert len(reads) <= 3


def test_the_cache_is_bounded(tmp_path):
    from crab_xarray.storage.cache import CONTENT

    save(tmp_path / "d.parquet", [entry(i, noise(300, 300, seed=i)) for i in range(30)], row_group_size=1)
    with cx.set_options(cache_bytes=400_000):
        opened(tmp_path).load()
    assert 90_000 < CONTENT._weight <= 400_000

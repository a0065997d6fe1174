"""Reading whole raw entries into one flat buffer, without a Python step for each."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from crab_xarray.deposit.data_rows import DataRows
from crab_xarray.errors import naming
from crab_xarray.model import columnar

_BATCH = 16 * 2**20


def can_read(data_rows: DataRows, which: np.ndarray) -> bool:
    """Tell whether these entries are local cells whose bytes are their values, with nothing to check."""
    plain = not data_rows.verify and all(layout.dtype.kind != "b" for layout in data_rows.layouts)
    local = not any(group.file.remote for group in data_rows.row_groups)
    sizes = data_rows.size[which]
    return plain and local and len(which) > 1 and bool(((sizes >= 0) & (sizes <= _BATCH)).all())


def _joined(content: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> pa.Buffer:
    """Drop what lies between the cells: to Arrow, the cells and the gaps are alternate values."""
    edges = np.stack([starts, starts + sizes], axis=1).ravel().astype(np.int64)
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(content)]
    both = pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
    return both.take(np.arange(0, len(edges), 2)).buffers()[2]


def _run(data_rows: DataRows, some: np.ndarray) -> np.ndarray:
    """Read entries of one row group."""
    chunk, dtype = (
        data_rows.row_groups[data_rows.row_group[some[0]]].chunk,
        data_rows.layout_of(some[0]).dtype,
    )
    sizes = data_rows.size[some]
    with naming(data_rows.where(some[0])):
        before = data_rows.before[some]
        packed = chunk.read_packed(before, sizes, copy=False) if chunk and sizes.any() else None
    if packed is None:
        found = dict(data_rows.views(some))
        return np.concatenate([found[place] for place in range(len(some))], axis=None)
    content, starts = packed
    return np.frombuffer(
        _joined(content, starts, sizes), dtype.newbyteorder("<"), int(sizes.sum()) // dtype.itemsize
    )


def read(data_rows: DataRows, which: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Give the samples of entries that `can_read` accepts, in the order of ``which``."""
    runs = columnar.runs(data_rows.row_group[which] * 2**32 + np.cumsum(data_rows.size[which]) // _BATCH)
    if len(runs) == 1:
        return _run(data_rows, which).astype(dtype, copy=False)
    out, at = np.empty(int(data_rows.extents[which].prod(axis=1).sum()), dtype), 0
    for run in runs:
        values = _run(data_rows, which[run])
        out[at : (at := at + len(values))] = values
    return out

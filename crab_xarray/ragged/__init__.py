"""`RaggedArray`, a NumPy duck array that knows nothing of files.

Importing any part registers every operation, with NumPy and with Dask. A worker does so when it unpickles
its first ragged block, or the task that reads one.
"""

from crab_xarray.ragged import blocks, elementwise, indexing, joining, reductions

__all__ = ["blocks", "elementwise", "indexing", "joining", "reductions"]

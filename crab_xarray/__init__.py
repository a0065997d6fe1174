"""CRAB marine science data as lazy, labelled xarray and Dask arrays.

The names here, ``crab_xarray.interop``, ``engine="crab"`` and ``Dataset.crab`` are the public API. All
other modules are internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from crab_xarray.accessor import dataset as _accessor  # noqa: F401  (registers Dataset.crab)
from crab_xarray.errors import (
    AxisChangedWarning,
    BadRowWarning,
    CombineWarning,
    CrabError,
    CrabWarning,
    DenseWarning,
    LossWarning,
    MediaWarning,
    PaddingWarning,
    QueryWarning,
    RenditionWarning,
    SkippedFileWarning,
    TimeWarning,
    UnitsWarning,
)

if _TYPE_CHECKING:
    from crab_xarray.codecs.base import Declared, Decoder
    from crab_xarray.codecs.registry import register_codec
    from crab_xarray.deposit.core import Deposit, open_deposit
    from crab_xarray.model.limits import set_options
    from crab_xarray.model.udt import binary_udt, compact_udt, short_udt
    from crab_xarray.ragged.array import RaggedArray
    from crab_xarray.storage.blob import Blob
    from crab_xarray.writing.annotate import annotate
    from crab_xarray.writing.entry import Entry
    from crab_xarray.writing.merge import merge
    from crab_xarray.writing.pack import pack
    from crab_xarray.writing.write import write

__version__ = "0.1.0"
__all__ = [
    "AxisChangedWarning",
    "BadRowWarning",
    "Blob",
    "CombineWarning",
    "CrabError",
    "CrabWarning",
    "Declared",
    "Decoder",
    "DenseWarning",
    "Deposit",
    "Entry",
    "LossWarning",
    "MediaWarning",
    "PaddingWarning",
    "QueryWarning",
    "RaggedArray",
    "RenditionWarning",
    "SkippedFileWarning",
    "TimeWarning",
    "UnitsWarning",
    "annotate",
    "binary_udt",
    "compact_udt",
    "merge",
    "open_deposit",
    "pack",
    "register_codec",
    "set_options",
    "short_udt",
    "write",
]

# Imported on first use, since xarray imports this package to open any file at all.
_MODULES = {
    "Blob": "storage.blob",
    "Declared": "codecs.base",
    "Decoder": "codecs.base",
    "Deposit": "deposit.core",
    "Entry": "writing.entry",
    "RaggedArray": "ragged.array",
    "annotate": "writing.annotate",
    "binary_udt": "model.udt",
    "compact_udt": "model.udt",
    "merge": "writing.merge",
    "open_deposit": "deposit.core",
    "pack": "writing.pack",
    "register_codec": "codecs.registry",
    "set_options": "model.limits",
    "short_udt": "model.udt",
    "write": "writing.write",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value = getattr(_import_module(f"{__name__}.{_MODULES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

"""Onda: multi-channel signals with annotated spans."""

from crab_xarray.interop import base
from crab_xarray.interop.onda._export import from_crab
from crab_xarray.interop.onda._import import recognise, to_crab

__all__ = ["from_crab", "to_crab"]

_VERSION = base.Option("version", "The layout; the default is arrow.", ("arrow", "0.1"), "--onda-version")
FORMAT = base.Format("Onda", to_crab, from_crab, recognise, export_options=[_VERSION])

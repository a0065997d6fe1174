"""Raven's selection tables."""

from crab_xarray.interop import base
from crab_xarray.interop.raven._export import from_crab
from crab_xarray.interop.raven._import import to_crab
from crab_xarray.interop.raven._read import read, recognise

__all__ = ["from_crab", "read", "to_crab"]

_SOUNDS = base.Option(
    "sounds", "A sound that was open with the table. Repeat for each, in order.", str, "--sound", True
)
FORMAT = base.Format("Raven", to_crab, from_crab, recognise, import_options=[_SOUNDS])

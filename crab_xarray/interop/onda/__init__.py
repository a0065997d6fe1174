"""Onda: multi-channel signals with annotated spans."""

from crab_xarray.interop.onda._export import from_crab
from crab_xarray.interop.onda._import import to_crab

__all__ = ["from_crab", "to_crab"]

"""Neuroglancer's precomputed annotations."""

from crab_xarray.interop.neuroglancer._export import from_crab
from crab_xarray.interop.neuroglancer._import import to_crab
from crab_xarray.interop.neuroglancer._read import read

__all__ = ["from_crab", "read", "to_crab"]

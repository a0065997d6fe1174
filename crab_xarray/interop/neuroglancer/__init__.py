"""Neuroglancer's precomputed annotations."""

from crab_xarray.interop import base
from crab_xarray.interop.neuroglancer._export import from_crab
from crab_xarray.interop.neuroglancer._import import recognise, to_crab
from crab_xarray.interop.neuroglancer._read import read

__all__ = ["from_crab", "read", "to_crab"]

_OPTIONS = (
    base.Option("sharded", "Write shards, not a file for each annotation.", bool),
    base.Option("relationships", "Write this integer field as related objects.", str, "--relationship", True),
)
FORMAT = base.Format("Neuroglancer", to_crab, from_crab, recognise, export_options=_OPTIONS)

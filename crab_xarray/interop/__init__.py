"""Neighbour formats: `onda`, `neuroglancer`, `neurarrow` and `beat`."""

from crab_xarray.interop import beat, neurarrow, neuroglancer, onda

__all__ = ["beat", "neurarrow", "neuroglancer", "onda"]

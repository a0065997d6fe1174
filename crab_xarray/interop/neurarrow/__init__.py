"""neurarrow: point clouds, skeletons, dotprops and connections as Arrow tables."""

from crab_xarray.interop.neurarrow._regions import from_crab, to_crab
from crab_xarray.interop.neurarrow._tables import read, write

__all__ = ["from_crab", "read", "to_crab", "write"]

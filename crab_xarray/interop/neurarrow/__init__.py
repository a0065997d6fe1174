"""neurarrow: point clouds, skeletons, dotprops and connections as Arrow tables."""

from crab_xarray.interop import base
from crab_xarray.interop.neurarrow._regions import from_crab, to_crab
from crab_xarray.interop.neurarrow._tables import read, recognise, write

__all__ = ["from_crab", "read", "to_crab", "write"]

_OPTIONS = (
    base.Option("by", "What becomes a region; the default is fragment.", ("fragment", "point")),
    base.Option("allow_other_space", "Overlay a table that names another space.", bool),
)
FORMAT = base.Format("neurarrow", to_crab, from_crab, recognise, import_options=_OPTIONS)

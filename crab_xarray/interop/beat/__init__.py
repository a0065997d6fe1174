"""BEAT data formats: declarations of typed records."""

from crab_xarray.interop import base
from crab_xarray.interop.beat._declaration import Declaration
from crab_xarray.interop.beat._deposit import declare, records, write_declaration
from crab_xarray.interop.beat._load import load

__all__ = ["Declaration", "declare", "load", "records"]

FORMAT = base.Format("BEAT", from_crab=write_declaration)

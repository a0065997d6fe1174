"""BEAT data formats: declarations of typed records."""

from crab_xarray.interop.beat._declaration import Declaration
from crab_xarray.interop.beat._deposit import declare, records
from crab_xarray.interop.beat._load import load

__all__ = ["Declaration", "declare", "load", "records"]

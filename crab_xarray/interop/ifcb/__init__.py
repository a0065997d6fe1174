"""Samples of the Imaging FlowCytobot, with their class and feature files. Import only."""

from crab_xarray.interop.ifcb._import import FORMAT, read, to_crab

__all__ = ["FORMAT", "read", "to_crab"]

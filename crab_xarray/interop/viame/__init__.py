"""VIAME CSV, as VIAME and DIVE write it: boxes and tracks on a video or a sequence of pictures."""

from crab_xarray.interop import base
from crab_xarray.interop._boxes.incoming import FPS
from crab_xarray.interop.viame._export import from_crab
from crab_xarray.interop.viame._import import read, to_crab
from crab_xarray.interop.viame._parse import recognise

__all__ = ["from_crab", "read", "to_crab"]

_FPS = base.Option("fps", "The frames a second to count in, if not the video's own.", float)
FORMAT = base.Format("VIAME", to_crab, from_crab, recognise, [FPS], [_FPS])

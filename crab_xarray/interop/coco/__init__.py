"""COCO JSON: boxes, outlines and masks on pictures and, as in KWCOCO, on frames of video."""

from crab_xarray.interop import base
from crab_xarray.interop._boxes.incoming import FPS
from crab_xarray.interop._boxes.outgoing import ALL_FRAMES
from crab_xarray.interop.coco._export import from_crab
from crab_xarray.interop.coco._import import read, to_crab
from crab_xarray.interop.coco._parse import recognise

__all__ = ["from_crab", "read", "to_crab"]

_IMAGES = base.Option("images", "The COCO file that has the images and categories of a detector's results.")
FORMAT = base.Format("COCO", to_crab, from_crab, recognise, [_IMAGES, FPS], [ALL_FRAMES])

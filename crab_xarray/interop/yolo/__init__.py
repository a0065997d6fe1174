"""YOLO label sets: a text file for each picture, with boxes or outlines as fractions of its size."""

from crab_xarray.interop import base
from crab_xarray.interop._boxes.incoming import FPS
from crab_xarray.interop._boxes.outgoing import ALL_FRAMES
from crab_xarray.interop.yolo._export import from_crab
from crab_xarray.interop.yolo._import import read, to_crab
from crab_xarray.interop.yolo._parse import TASKS, recognise

__all__ = ["from_crab", "read", "to_crab"]

_NAMES = base.Option("names", "A data.yaml or classes.txt that gives the classes their numbers.")
_TASK = base.Option("task", "Whether the lines are boxes or outlines.", TASKS)
_SCORES = base.Option("scores", "End each line with its confidence.", bool)
_TRACKS = base.Option("tracks", "End each line with its track.", bool)
FORMAT = base.Format(
    "YOLO", to_crab, from_crab, recognise, [_NAMES, _TASK, FPS], [_NAMES, _TASK, _SCORES, _TRACKS, ALL_FRAMES]
)

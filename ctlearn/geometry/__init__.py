"""Grids and beams: plain values in millimetres and radians. docs/conventions.md fixes the axes."""

from ctlearn.geometry.beam import Beam, Vectors
from ctlearn.geometry.cone import ConeBeam
from ctlearn.geometry.fan import FanBeam
from ctlearn.geometry.grid import Grid
from ctlearn.geometry.orbits import leaning, orbit
from ctlearn.geometry.parallel import ParallelBeam
from ctlearn.geometry.plain import beam_from_dict, beam_to_dict, grid_from_dict, grid_to_dict
from ctlearn.geometry.pose import PoseBeam

__all__ = [
    "Beam",
    "ConeBeam",
    "FanBeam",
    "Grid",
    "ParallelBeam",
    "PoseBeam",
    "Vectors",
    "beam_from_dict",
    "beam_to_dict",
    "grid_from_dict",
    "grid_to_dict",
    "leaning",
    "orbit",
]

"""The geometries and the backends that the shared operator tests run over."""

import importlib.util
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam, PoseBeam


def turn(views, degrees=360.0, start=0.0):
    """Evenly spaced angles, the end left out."""
    return np.radians(start + degrees * np.arange(views) / views)


def orbit(angles, rows, bins, row_size, bin_size, near, far, wobble=0.0):
    """A circular orbit as free poses. Each is turned by a random rotation of about `wobble` radians."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros(len(angles))
    outward, across = np.stack([-sin, cos, zero], -1), np.stack([cos, sin, zero], -1)
    poses = -near * outward, (far - near) * outward, bin_size * across, row_size * np.cross(across, outward)
    rotation = Rotation.from_rotvec(wobble * np.random.default_rng(0).normal(size=(len(angles), 3)))
    return PoseBeam(*(rotation.apply(pose) for pose in poses), rows, bins)


class Case(NamedTuple):
    geometry: Beam
    grid: Grid
    analytic: bool = True  # whether FBP applies


_PLANE = Grid((11, 14), (1.3, 0.9), (0.8, -1.1))
_BOX = Grid((6, 9, 11), (1.6, 1.2, 0.9), (0.4, 0.8, -1.1))
_UNEVEN = np.sort(np.random.default_rng(0).uniform(0, math.tau, 9))
_FOCUS = np.tile([[0.0, 0.0, 0.0], [0.2, 0.5, -0.3]], (9, 1))

# Small and awkward: nothing is square, centred or a multiple of a vector's width.
CASES = {
    "parallel": Case(ParallelBeam(turn(8), 21, 1.1, 0.3), _PLANE),  # with rays along the axes and diagonals
    "fan-flat": Case(FanBeam(_UNEVEN, 23, 1.7, 40, 70, "flat", -0.4), _PLANE),
    "fan-arc": Case(FanBeam(turn(7, -250, 37), 19, 2.9, 25, 50, "arc", 1.25), _PLANE),
    "fan-inside": Case(FanBeam(turn(5, start=11), 17, 0.7, 3.1, 7.3), _PLANE, analytic=False),
    "one-view": Case(FanBeam([0.4], 23, 1.7, 40, 70), _PLANE),
    "one-bin": Case(ParallelBeam(turn(5), 1, 1.1), _PLANE),
    "one-line": Case(FanBeam(turn(5), 13, 1.7, 40, 70), Grid((1, 9), 1.2)),
    "cone-flat": Case(ConeBeam(turn(6, start=5), 7, 13, 2.3, 2.1, 40, 70, "flat", 0.4, -0.3), _BOX),
    "cone-arc": Case(ConeBeam(turn(6, start=5), 7, 13, 2.3, 2.9, 25, 50, "arc", -1.25, 0.6), _BOX),
    "cone-steep": Case(ConeBeam(turn(3, start=9), 9, 7, 5.3, 2.1, 4.3, 9.1), _BOX, analytic=False),
    "helix": Case(ConeBeam(turn(18, 1080), 5, 13, 1.9, 2.9, 25, 50, "arc", feed=4.1, start_z=-5.5), _BOX),
    "offset-helix": Case(
        ConeBeam(turn(18, 1080), 5, 13, 1.9, 2.9, 25, 50, offset=3.4, feed=4.1, start_z=-5.5), _BOX
    ),
    "flying-focus": Case(
        ConeBeam(turn(18, 1080), 5, 13, 1.9, 2.9, 25, 50, table=np.linspace(6, -6, 18), source_shift=_FOCUS),
        _BOX,
    ),
    "near-circle": Case(orbit(turn(12, start=5), 7, 13, 2.3, 2.1, 40, 70, wobble=0.01), _BOX),
    "free-poses": Case(orbit(turn(7), 7, 9, 2.3, 2.9, 40, 70, wobble=2.0), _BOX, analytic=False),
    "one-row": Case(ConeBeam(turn(6, start=5), 1, 13, 2.3, 2.1, 40, 70), _BOX),
    "one-slice": Case(ConeBeam(turn(6, start=5), 3, 13, 2.3, 2.1, 40, 70), Grid((1, 9, 11), 1.1)),
}


class Backend(NamedTuple):
    name: str
    device: str


BACKENDS = [Backend("numba", "cpu"), Backend("torch", "cpu")]
if importlib.util.find_spec("triton"):
    BACKENDS.append(Backend("triton", "cuda" if torch.cuda.is_available() else "cpu"))  # or interpreted
if torch.cuda.is_available():
    BACKENDS.append(Backend("torch", "cuda"))
if torch.backends.mps.is_available():
    BACKENDS.append(Backend("torch", "mps"))

every_backend = pytest.mark.parametrize("backend", BACKENDS, ids="-".join)
every_case = pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))

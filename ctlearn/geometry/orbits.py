"""The orbits of robot arms, and of a scanner whose axis leans."""

import math
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, number
from ctlearn.geometry.cone import ConeBeam
from ctlearn.geometry.pose import PoseBeam


@on_host
def orbit(beam: ConeBeam, center: Any = (0, 0, 0), axis: Any = (0, 0, 1)) -> PoseBeam:
    """Return a flat panel's circle or helix, moved from the z axis to `axis` through `center`.

    Both are (x, y, z). The scanner is tilted by the shortest turn that takes z to `axis`.
    """
    if not isinstance(beam, ConeBeam) or beam.detector != "flat":
        raise InputError(f"An orbit is made from a ConeBeam with a flat detector, but got {beam!r}.")
    center, axis = _vector("center", center), _vector("axis", axis)
    if not axis.any():
        raise InputError("axis must have a direction, but is (0, 0, 0).")
    tilt, heading = axis[:2].norm().atan2(axis[2]), axis[1].atan2(axis[0])
    hinge = axis.new_tensor([-heading.sin(), heading.cos(), 0])
    turn = torch.linalg.matrix_exp(tilt * torch.linalg.cross(hinge.expand(3, 3), torch.eye(3).double()))
    v = beam.vectors()
    middle = v.center + beam.offset * beam.bin_size * v.across
    steps = beam.bin_size * v.across @ turn, v.up @ turn
    return PoseBeam(v.source @ turn + center, middle @ turn + center, *steps, beam.rows, beam.bins)


@on_host
def leaning(beam: ConeBeam, lean_degrees: float, roll_degrees: float = 0.0) -> PoseBeam:
    """Return a flat panel's scan about an axis that leans toward the source, as in laminography.

    The axis stays the z axis, so the source circles above the sample and looks down at it.

    Args:
        beam: The same scanner with an upright axis.
        lean_degrees: By how much the axis's +z end leans toward the source, about the origin.
        roll_degrees: By how much the panel is turned about the central ray. It is positive if the axis moves
            to higher bins in higher rows.

    >>> import ctlearn as ct
    >>> cone = ct.ConeBeam([0.0], 64, 64, 1.0, 1.0, source_to_center=100, source_to_detector=300)
    >>> ct.geometry.leaning(cone, 30).source.round().tolist()
    [[0.0, -87.0, 50.0]]
    """
    if not isinstance(beam, ConeBeam) or beam.detector != "flat":
        raise InputError(f"Only a ConeBeam with a flat detector can lean, but got {beam!r}.")
    lean = math.radians(number("lean, in degrees,", lean_degrees, -89, 89))
    roll = math.radians(number("The roll, in degrees,", roll_degrees))
    v = beam.vectors()
    z = v.up / beam.row_size
    outward = math.cos(lean) * v.outward - math.sin(lean) * z
    up = math.cos(lean) * z + math.sin(lean) * v.outward
    bin_step = beam.bin_size * (math.cos(roll) * v.across + math.sin(roll) * up)
    row_step = beam.row_size * (math.cos(roll) * up - math.sin(roll) * v.across)
    source = v.source + beam.source_to_center * (v.outward - outward)
    foot = beam.heights()[:, None] * z + (beam.source_to_detector - beam.source_to_center) * outward
    middle = foot + beam.offset * bin_step + beam.row_offset * row_step
    return PoseBeam(source, middle, bin_step, row_step, beam.rows, beam.bins)


def _vector(name: str, values: Any) -> Tensor:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != 3:
        raise InputError(f"{name} is (x, y, z), but is {values!r}.")
    return torch.tensor([number(name, value) for value in values], dtype=torch.float64)

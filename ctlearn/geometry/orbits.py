"""The orbits of robot arms."""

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


def _vector(name: str, values: Any) -> Tensor:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != 3:
        raise InputError(f"{name} is (x, y, z), but is {values!r}.")
    return torch.tensor([number(name, value) for value in values], dtype=torch.float64)

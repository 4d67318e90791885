"""The initial estimate that a solver starts from."""

import math
from itertools import islice

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Scan
from ctlearn.physics.noise import is_truncated, object_mean
from ctlearn.solvers.cgls import cgls

_LEAST_SQUARES_ITERATIONS = 9
_LEAST_USED = 0.75  # the share of the object's rays that a mask must leave, for FBP to be a good start


def fbp_for(scan: Scan, filter: str = "ramp") -> FBP | None:
    """Return the scan's FBP, or None if it has no formula for that geometry and grid."""
    try:
        return FBP(scan.geometry, scan.grid, filter)
    except InputError:
        return None


def has_narrow_arc(scan: Scan) -> bool:
    return scan.geometry.arc < 0.95 * math.pi


def is_incomplete(scan: Scan) -> Tensor:
    """Return for each sinogram whether it is truncated, or masked over much of the object."""
    if scan.mask is None:
        return is_truncated(scan)
    return is_truncated(scan) | (object_mean(scan, scan.mask) < _LEAST_USED)


def initial_estimate(scan: Scan, filter: str = "hann") -> Tensor:
    """Return FBP, or least squares where FBP would be far off. A scan's own estimate is refined by FBP.

    FBP is far off for a narrow arc, truncation, free poses, or a mask that leaves out much of the object.
    """
    fbp = None if has_narrow_arc(scan) else fbp_for(scan, filter)
    if scan.estimate is not None:
        if fbp is None:
            return scan.estimate
        residual = scan.sinogram - Projector(scan.geometry, scan.grid)(scan.estimate)
        return torch.addcmul(scan.estimate, fbp(residual), scan.field)
    if fbp is None:
        return _least_squares(scan)
    image: Tensor = fbp(scan.sinogram)
    poor = is_incomplete(scan)
    return _least_squares(scan).where(poor, image) if poor.any() else image


def _least_squares(scan: Scan) -> Tensor:
    y = scan.sinogram
    zero = y.new_zeros(*scan.leading, *scan.grid.shape)
    iterates = cgls(Projector(scan.geometry, scan.grid), y, zero, mask=scan.mask)
    return next(islice(iterates, _LEAST_SQUARES_ITERATIONS - 1, None))

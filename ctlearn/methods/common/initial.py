"""The initial estimate that a solver starts from."""

import math
from itertools import islice

from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Scan
from ctlearn.physics.noise import is_truncated, object_mean
from ctlearn.solvers.cgls import cgls


def initial_estimate(scan: Scan, filter: str = "hann") -> Tensor:
    """Return FBP, or least squares where FBP would be far off.

    That is so for a narrow arc, truncation, free poses, or a mask that leaves out much of the object.
    """
    y = scan.sinogram

    def least_squares() -> Tensor:
        A = Projector(scan.geometry, scan.grid)
        return next(islice(cgls(A, y, y.new_zeros(*scan.leading, *scan.grid.shape), mask=scan.mask), 8, None))

    if scan.geometry.arc < 0.95 * math.pi:
        return least_squares()
    try:
        image = FBP(scan.geometry, scan.grid, filter)(y)
    except InputError:  # FBP has no formula for this geometry
        return least_squares()
    poor = is_truncated(scan)
    if scan.mask is not None:
        poor = poor | (object_mean(scan, scan.mask) < 0.75)
    return least_squares().where(poor, image) if poor.any() else image

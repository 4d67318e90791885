"""Parallel rays in a plane."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctlearn.errors import count, number, positive
from ctlearn.geometry.beam import Beam, Vectors, bin_positions, per_view, square_grid, turning_axes
from ctlearn.geometry.degrees import check_radians
from ctlearn.geometry.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(Beam):
    """A parallel-beam geometry describes a 2D scan with parallel rays, as at a synchrotron.

    At the angle t, the rays run along (x, y) = (-sin t, cos t) and the bins along (cos t, sin t).

    Args:
        angles: The angle of each view in radians, of shape (view,), in any order.
        bins: The number of detector bins.
        bin_size: The width of a bin, in mm.
        offset: The detector's shift from the rotation axis toward higher bins, in bins.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> beam = ct.ParallelBeam(np.deg2rad(np.arange(180)), bins=256, bin_size=0.5)
    >>> beam.shape, beam.field_radius
    ((180, 256), 64.0)
    """

    angles: Tensor
    bins: int
    bin_size: float
    offset: float = 0.0

    ndim = 2

    def __post_init__(self) -> None:
        self._check(angles=per_view, bins=count, bin_size=positive, offset=number)
        object.__setattr__(self, "_like_degrees", check_radians(self.angles))

    def vectors(self) -> Vectors:
        across, outward = turning_axes(self.angles)
        u = bin_positions(self.bins, self.scalar("bin_size"), self.scalar("offset"))
        zero = torch.zeros_like(across)
        return Vectors(-outward, zero, across, outward, zero, torch.stack([u, 0 * u], -1), parallel=True)

    @property
    def field_radius(self) -> float:
        return (self.bins / 2 + abs(self.offset)) * self.bin_size

    def default_grid(self) -> Grid:
        return square_grid(self.field_radius, self.bin_size)

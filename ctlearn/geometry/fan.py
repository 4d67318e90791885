"""A point source and a line of detectors, circling in a plane."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ctlearn.errors import InputError, choice, count, number, positive
from ctlearn.geometry.beam import Beam, Vectors, bin_positions, per_view, square_grid, turning_axes
from ctlearn.geometry.degrees import check_radians
from ctlearn.geometry.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(Beam):
    """A fan-beam geometry describes a 2D scan by a point source and a line of detectors on a circle.

    At the angle t, the source is at (x, y) = source_to_center * (sin t, -cos t), and the bins run along
    (cos t, sin t).

    Args:
        angles: The angle of each view in radians, of shape (view,), in any order.
        bins: The number of detector bins.
        bin_size: The width of a bin on the detector, in mm. On an arc detector it is arc length.
        source_to_center: The distance from the source to the rotation axis (SOD), in mm.
        source_to_detector: The distance from the source to the detector (SDD), in mm.
        detector: "flat", or "arc" for a curved detector that is centred on the source.
        offset: The detector's shift from the central ray toward higher bins, in bins.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> angles = np.deg2rad(np.arange(360))
    >>> beam = ct.FanBeam(angles, bins=736, bin_size=1.2, source_to_center=500, source_to_detector=1000)
    >>> beam.magnification, beam[::8].shape
    (2.0, (45, 736))
    """

    angles: Tensor
    bins: int
    bin_size: float
    source_to_center: float
    source_to_detector: float
    detector: str = "flat"
    offset: float = 0.0

    ndim = 2

    def __post_init__(self) -> None:
        self._check(angles=per_view, bins=count, bin_size=positive, offset=number)
        object.__setattr__(self, "_like_degrees", check_radians(self.angles))
        self._check(source_to_center=positive, source_to_detector=positive)
        choice("detector", self.detector, ["flat", "arc"])
        if self.source_to_detector < self.source_to_center:
            raise InputError(
                f"source_to_detector ({self.source_to_detector:g}) is less than source_to_center "
                f"({self.source_to_center:g}). Both are measured from the source: add source_to_center "
                "to a distance that is measured from the centre."
            )
        if self._half_fan >= math.pi / 2:
            raise InputError(
                f"The arc detector reaches {math.degrees(self._half_fan):.0f}° from the central ray, and "
                "must stay under 90°. bin_size is arc length, in the unit of source_to_detector."
            )

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_center

    def fan_angles(self) -> Tensor:
        """Return each bin's angle from the central ray."""
        ratio = bin_positions(self.bins, self.bin_size, self.offset) / self.source_to_detector
        return ratio if self.detector == "arc" else ratio.atan()

    def vectors(self) -> Vectors:
        across, outward = turning_axes(self.angles)
        distance = self.scalar("source_to_detector")
        position = bin_positions(self.bins, self.scalar("bin_size"), self.scalar("offset"))
        if self.detector == "arc":
            fan = position / distance
            cells = distance * torch.stack([fan.sin(), fan.cos() - 1], -1)
        else:
            cells = torch.stack([position, 0 * position], -1)
        source = -self.scalar("source_to_center") * outward
        center = source + distance * outward
        return Vectors(source, center, across, outward, torch.zeros_like(across), cells)

    @property
    def field_radius(self) -> float:
        return self.source_to_center * math.sin(self._half_fan)

    def default_grid(self) -> Grid:
        # A very wide fan's square would hold the source, which FBP refuses.
        radius = min(self.field_radius, 0.65 * self.source_to_center)
        return square_grid(radius, self.bin_size / self.magnification)

    @property
    def _half_fan(self) -> float:
        ratio = (self.bins / 2 + abs(self.offset)) * self.bin_size / self.source_to_detector
        return ratio if self.detector == "arc" else math.atan(ratio)

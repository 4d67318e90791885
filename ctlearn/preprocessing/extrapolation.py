"""Sinogram extrapolation: a truncated scan on a wider detector."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctlearn.geometry import Beam
from ctlearn.physics.scan import Scan

REACH = 0.3  # the best on the validation patients, at 58 % truncation and 1e5 photons
_MOST_GROWTH = 50  # widths of the detector, at either end
_EDGE = 3  # bins, whose mean stands for the last one


class Extrapolated(NamedTuple):
    sinogram: Tensor
    geometry: Beam
    span: tuple[int, int]  # the first measured bin, and the one after the last

    @property
    def measured(self) -> Tensor:
        """Whether each bin is measured."""
        index = torch.arange(self.geometry.bins, device=self.sinogram.device)
        return (index >= self.span[0]) & (index < self.span[1])


def extrapolate_sinogram(scan: Scan, bins: int, reach: float = REACH) -> Extrapolated:
    """Return the scan on at least that many bins, centred on the axis, with a cosine fall past its ends.

    The fall is `reach` times as long as the last ray's path through water. With no reach, it is a step.
    """
    beam: Any = scan.geometry
    extra, offset = max(0, bins - beam.bins), beam.detector_offset
    before = min(max(round(extra / 2 + offset), 0), extra)
    if hasattr(beam, "offset"):
        wide = beam.replace(bins=beam.bins + extra, offset=offset + extra / 2 - before)
    else:  # a pose has no offset, so both ends get as many
        before, extra = extra // 2, extra // 2 * 2
        wide = beam.replace(bins=beam.bins + extra)
    y, bins_per_unit = scan.sinogram, reach / (scan.water * ray_spacing(beam))

    def tail(end: Tensor, length: int) -> Tensor:
        edge = end.mean(-1, keepdim=True).clamp_min(0)
        fall = (edge * bins_per_unit).clamp_min(1e-3)  # in bins
        phase = torch.arange(1, length + 1, dtype=y.dtype, device=y.device) / fall
        return edge * (phase.clamp_max(1) * (math.pi / 2)).cos()

    parts = [tail(y[..., :_EDGE], before).flip(-1), y, tail(y[..., -_EDGE:], extra - before)]
    return Extrapolated(torch.cat(parts, -1), wide, (before, before + beam.bins))


def ray_spacing(beam: Beam) -> float:
    """Return the mean distance between neighbouring rays, where they pass the axis."""
    return beam.field_radius / (beam.bins / 2 + abs(beam.detector_offset))


def extra_bins(beam: Beam, length: float) -> int:
    """Return the bins that lengthen each end of the detector by `length` mm at the axis, if a fan allows it.

    A fan can grow only so far: an arc detector must stay under 90° from its central ray.
    """
    room = max(0.0, 1.5 * beam.orbit_radius - math.pi / 2 * beam.field_radius)
    return math.ceil(min(length, room) / ray_spacing(beam))


def matching_bins(beam: Beam, full: Beam) -> int:
    """Return how many of this beam's bins make a detector as wide as that of `full`, if its fan allows it."""
    own, other = (ray_spacing(b.replace(bins=2, **_centred(b))) for b in (beam, full))
    most = beam.bins + 2 * min(
        extra_bins(beam, _MOST_GROWTH * beam.field_radius * 2), _MOST_GROWTH * beam.bins
    )
    return min(round(full.bins * other / own), most)


def _centred(beam: Beam) -> dict[str, float]:
    return {"offset": 0.0} if hasattr(beam, "offset") else {}

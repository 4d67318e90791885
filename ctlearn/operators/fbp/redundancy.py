"""FBP's weights, which make every line through the object count once however often it was measured."""

import math

import torch
from torch import Tensor

from ctlearn.geometry.coverage import view_gaps

_VIEW_TAPER = math.radians(30)
_CENTRED = 2.0  # bins of offset up to which the two sides of a detector count as equal


def ray_weights(angles: Tensor, fan: Tensor, position: Tensor) -> Tensor:
    """The angle that each ray stands for, times its share of its line: (view, bin).

    `fan` is each ray's angle from the one through the axis (zeros for parallel rays), and `position` its
    distance from that ray in bins; both are (bin,) or (view, bin). Ray (t, γ) is measured again by
    (t + π - 2γ, -γ). Each of the two gets a confidence that falls smoothly to zero at the ends of the scanned
    arcs and of the detector, and they share in proportion. That covers full, short, limited and offset scans,
    after Noo et al., Phys. Med. Biol. 47:2525 (2002).
    """
    gaps, arcs = view_gaps(angles)
    here, there = _bin_confidence(position)
    if len(arcs):
        here = here * _view_confidence(angles[:, None], arcs)
        there = there * _view_confidence(angles[:, None] + math.pi - 2 * fan, arcs)
    return gaps[:, None] * (here / (here + there)).nan_to_num(1.0)


def mirror_shares(position: Tensor) -> Tensor:
    """Return each bin's share of its line on a full turn, from its distance in bins to the axis's ray."""
    here, there = _bin_confidence(position)
    return (here / (here + there)).nan_to_num(1.0)


def arc_confidence(along: Tensor, length: float) -> Tensor:
    """One within a scanned arc, falling smoothly to zero at its ends."""
    return _taper(torch.minimum(along, length - along) / _VIEW_TAPER)


def _view_confidence(angles: Tensor, arcs: Tensor) -> Tensor:
    total = torch.zeros_like(angles)
    for start, length in arcs.tolist():
        along = (angles - start) % math.tau
        total += arc_confidence(along, length)
    return total


def _bin_confidence(position: Tensor) -> tuple[Tensor, Tensor]:
    """At each bin, and at its mirror image about the ray through the axis."""
    bins, offset = position.shape[-1], float((position[..., 0] + position[..., -1]).mean()) / 2
    if abs(offset) <= _CENTRED + 1e-6:
        return torch.ones_like(position), torch.ones_like(position)
    taper = max(min(bins / 2 - abs(offset), bins / 8), 1.0)
    here, there = (_taper((bins / 2 - (side - offset).abs()) / taper) for side in (position, -position))
    return here, there


def _taper(x: Tensor) -> Tensor:
    return (math.pi / 2 * x.clamp(0, 1)).sin() ** 2

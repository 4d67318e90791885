"""A scan with no more rays than a coarse grid needs."""

import math

from ctlearn.geometry import Beam, Grid
from ctlearn.physics import Scan
from ctlearn.physics.binning import binned, thinned
from ctlearn.preprocessing.extrapolation import ray_spacing

__all__ = ["coarsened", "half_turns", "thinned"]

_CELL = 0.8  # voxels: the detector's cells are joined up to this size
_VIEWS = 0.7  # in half a turn, for each pixel across the field


def coarsened(scan: Scan, grid: Grid) -> Scan:
    """Return the scan on that grid, with its detector binned and some of its views left out."""
    beam = scan.geometry
    pixel = max(grid.spacing[-2:])
    across = min(max(grid.size[-2:]), 2 * beam.field_radius) / pixel
    scan = thinned(scan, math.ceil(_VIEWS * across * half_turns(beam))).replace(grid=grid)
    factors = {"bin": _CELL * pixel / ray_spacing(beam)}
    if grid.ndim == 3:
        factors["row"] = _CELL * grid.spacing[0] / beam.default_grid().spacing[0]
    return binned(scan, factors)


def half_turns(beam: Beam) -> float:
    """Return the angle that the views cover, over π. Each turn of a helix counts."""
    turned = 0.0
    if beam.ndim == 3:
        turned = float(beam.vectors().across.detach().diff(dim=0).norm(dim=-1).sum())
    return max(beam.arc, turned) / math.pi

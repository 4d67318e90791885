"""A scan's detector with larger cells, as befits a coarse prior."""

import math
from typing import Any

from torch import Tensor

from ctlearn.geometry import Beam, Grid, PoseBeam
from ctlearn.physics.resample import resample

_MARGIN = 2  # cells on each side that cubic interpolation reads


def cell_size(beam: Beam) -> float:
    """Return the width of a bin at the centre of the field, in mm."""
    return min(beam.default_grid().spacing[-2:])


def binned(beam: Beam, sinogram: Tensor, size: float) -> tuple[Beam, Tensor]:
    """Return the beam and its sinogram, rebinned to cells of about `size` mm at the centre."""
    fine = _lattice(beam)
    coarse = fine.with_shape(_coarse_shape(beam, size))
    return _with_lattice(beam, coarse), resample(sinogram, fine, coarse)


def coarsened(beam: Beam, size: float) -> tuple[Beam, Grid]:
    """Return a beam with cells of about `size` mm at the centre, and its lattice for `interpolate`."""
    fine = _lattice(beam)
    coarse = fine.with_shape(_coarse_shape(beam, size))
    shape = [n + 2 * _MARGIN * (n < all_) for n, all_ in zip(coarse.shape, fine.shape, strict=True)]
    lattice = Grid(shape, coarse.spacing)
    return _with_lattice(beam, lattice), lattice


def interpolate(sinogram: Tensor, lattice: Grid, beam: Beam) -> Tensor:
    return resample(sinogram, lattice, _lattice(beam))


def _lattice(beam: Beam) -> Grid:
    """Return the sinogram's last two axes, in cells. In 2D the first of them is the view."""
    return Grid(beam.shape[-2:])


def _coarse_shape(beam: Beam, size: float) -> tuple[int, int]:
    v = beam[0].vectors()
    bins_each = max(1.0, size / cell_size(beam))
    bins = math.ceil(beam.bins / bins_each)
    if beam.ndim == 2:
        return len(beam), bins
    bin_size = float((v.cells[-1] - v.cells[0]).norm() * v.across.norm()) / max(beam.bins - 1, 1)
    rows_each = max(1.0, size / cell_size(beam) * bin_size / float(v.up.norm()))
    return math.ceil(v.rows / rows_each), bins


def _with_lattice(beam: Any, lattice: Grid) -> Beam:
    (rows, bins), (tall, wide) = lattice.shape, lattice.spacing
    if isinstance(beam, PoseBeam):
        changes = {"rows": rows, "row_step": beam.row_step * tall, "bin_step": beam.bin_step * wide}
    else:
        changes = {"bin_size": beam.bin_size * wide, "offset": beam.offset / wide}
        if beam.ndim == 3:
            changes |= {"rows": rows, "row_size": beam.row_size * tall, "row_offset": beam.row_offset / tall}
    coarse: Beam = beam.replace(bins=bins, **changes)
    return coarse

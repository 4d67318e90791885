"""What the kernels are told about a geometry and a grid. Points are voxel indices, in array order."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError
from ctlearn.geometry import Beam, Grid

# A ray steps along the axis on which it advances the most voxels. An axis displaces the one before it only
# by this margin, so that rounding cannot make two backends disagree about a ray at exactly 45°.
MAJOR_MARGIN = 1.0001
# Where a helix has barely measured a line, its share fades out instead of becoming zero over zero.
LEAST_TRUST = 1e-3
_EMPTY = torch.empty(0, dtype=torch.float64, device="cpu")


class Rays(NamedTuple):
    """The plan of a projection. With (source, center, across, outward, up) = frames[view], a ray runs

        from  source + cells[bin, 0] * across if parallel, else from source
        to    center + cells[bin, 0] * across + cells[bin, 1] * outward + (row - (rows - 1) / 2) * up.

    Its integral is Joseph's: the image, zero outside the grid, is interpolated linearly wherever the ray
    crosses a voxel plane of its major axis, and the sum is scaled by the ray's length between two planes.
    """

    frames: Tensor  # (view, 5, ndim), float64
    cells: Tensor  # (bin, 2), float64
    rows: int
    parallel: bool
    shape: list[int]
    spacing: list[float]

    @property
    def sinogram_shape(self) -> list[int]:
        return sinogram_shape(self)


class Views(NamedTuple):
    """The plan of FBP's back-projection. With (side, depth, height) = matrices[view] @ (*voxel, 1),

                distance                bin                                   row
        flat:   depth                   middle + scale * side / depth         row_middle + height / distance
        arc:    √(side² + depth²)       middle + scale * atan(side / depth)   the same

    and the voxel gains sinogram[view, row, bin] / distance². The sinogram is interpolated linearly. It is
    zero beyond its bins, while its first and last rows go on for ever. `depth` is above zero. A plane has
    neither height nor rows.

    On a helix, which is where `track` has entries, the gain is sinogram[view, row, bin] * share / distance.
    Seen along z, the line from the source through the voxel is measured again every half turn, and

        share = trust(0) / max(trust(-laps) + … + trust(laps), LEAST_TRUST)

    where, with (across, along, place) = sights[view] @ (y, x, 1), γ = atan(across / along) and
    near = √(across² + along²),

        level, confidence = track[place + half_turn * (j - 2γ / π if j is odd else j)]
        length = (2 cos γ - near if j is odd else near) * (1 if arc else cos γ)
        q = steepness * (z - level) / length - window_middle
        trust(j) = confidence * (opposite if j is odd else 1) * max(0, 1 - q⁴)²

    `track` is interpolated linearly, and its ends go on for ever. Side and depth do not depend on z there.
    """

    matrices: Tensor  # (view, ndim, ndim + 1), float64
    middle: float
    scale: float
    arc: bool
    bins: int
    shape: list[int]
    rows: int = 1
    row_middle: float = 0.0
    sights: Tensor = _EMPTY.reshape(0, 3, 3)  # (view, 3, 3): lengths are in orbit radii
    track: Tensor = _EMPTY.reshape(0, 2)  # (place, 2): levels are slice indices
    half_turn: int = 0
    laps: int = 0
    steepness: float = 0.0
    window_middle: float = 0.0
    opposite: float = 1.0  # zero if the weights have already shared each line between its two directions

    @property
    def helical(self) -> bool:
        return len(self.track) > 0

    @property
    def sinogram_shape(self) -> list[int]:
        return sinogram_shape(self)


def sinogram_shape(plan: Rays | Views) -> list[int]:
    """Return a plan's property of that name, for code that is compiled: torch 2.6 cannot trace properties."""
    views, bins = (
        (len(plan.frames), len(plan.cells)) if isinstance(plan, Rays) else (len(plan.matrices), plan.bins)
    )
    return [views, *[plan.rows] * (len(plan.shape) - 2), bins]


def check_pair(geometry: Beam, grid: Grid) -> None:
    if not isinstance(geometry, Beam) or not isinstance(grid, Grid):
        found = f"{type(geometry).__name__} and {type(grid).__name__}"
        raise InputError(f"Expected a beam and then a Grid, but got {found}.")
    if geometry.ndim != grid.ndim:
        hint = "A stack of slices takes a 2D grid." if geometry.ndim == 2 else "Give it a (z, y, x) shape."
        raise InputError(
            f"{type(geometry).__name__} is {geometry.ndim}D, but the grid is {grid.ndim}D. {hint}"
        )


@on_host
def plan_rays(geometry: Beam, grid: Grid) -> Rays:
    check_pair(geometry, grid)
    v = geometry.vectors()
    source, center = v.source, v.center
    if v.parallel:
        far = 2 * grid.reach * v.outward
        source, center = center - far, center + far
    origin, spacing = (torch.tensor(t, dtype=torch.float64) for t in (grid.origin, grid.spacing))
    frames = torch.stack([source, center, v.across, v.outward, v.up], 1).flip(-1)
    frames = torch.cat([frames[:, :2] - origin, frames[:, 2:]], 1) / spacing
    return Rays(frames, v.cells.contiguous(), v.rows, v.parallel, list(grid.shape), list(grid.spacing))

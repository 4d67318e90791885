"""What the kernels are told about a geometry and a grid. Points are voxel indices, in array order."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ctlearn.devices import is_traced, on_host, resident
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


def plan_gradient(pulls: Tensor, rays: Rays) -> tuple[Tensor, Tensor]:
    """Return the gradients by a plan's frames and cells, on the CPU, from those by the ends of its rays.

    `pulls` is (view, bin, 3, ndim), in float64. It holds three sums over the rows: of the gradient by a ray's
    start, of that by its end, and of the latter times the row's place from the middle.
    """
    on_start, on_end, on_up = pulls.unbind(2)
    side, bend = resident(rays.cells, pulls.device).T[..., None]
    across, outward = resident(rays.frames, pulls.device)[:, 2:4, None].unbind(1)
    on_across = on_end + on_start if rays.parallel else on_end
    by_frames = [term.sum(1) for term in (on_start, on_end, side * on_across, bend * on_end, on_up)]
    by_cells = [(across * on_across).sum((0, 2)), (outward * on_end).sum((0, 2))]
    return torch.stack(by_frames, 1).cpu(), torch.stack(by_cells, 1).cpu()


def check_pair(geometry: Beam, grid: Grid) -> None:
    if not isinstance(geometry, Beam) or not isinstance(grid, Grid):
        found = f"{type(geometry).__name__} and {type(grid).__name__}"
        raise InputError(f"Expected a beam and then a Grid, but got {found}.")
    if geometry.ndim != grid.ndim:
        hint = "A stack of slices takes a 2D grid." if geometry.ndim == 2 else "Give it a (z, y, x) shape."
        raise InputError(
            f"{type(geometry).__name__} is {geometry.ndim}D, but the grid is {grid.ndim}D. {hint}"
        )


_PLANS: WeakKeyDictionary[Beam, dict[Grid, Rays]] = WeakKeyDictionary()
_MOST_BEAMS, _MOST_GRIDS = 64, 4  # whose plans are kept, with the tables that a GPU has made of them


def plan_rays(geometry: Beam, grid: Grid) -> Rays:
    """Return the plan of a projection. Projectors of equal geometries share one, while their beam lives."""
    check_pair(geometry, grid)
    if is_traced() or forward_ad._current_level >= 0 or geometry.requires_grad:
        return _plan_rays(geometry, grid)
    if len(_PLANS) > _MOST_BEAMS:
        _PLANS.clear()
    plans = _PLANS.setdefault(geometry, {})
    rays = plans.get(grid)
    if rays is None:
        if len(plans) == _MOST_GRIDS:
            plans.clear()
        with torch.inference_mode(False):  # or training could not use what validation has planned
            rays = plans[grid] = _plan_rays(geometry, grid)
    return rays


@on_host
def _plan_rays(geometry: Beam, grid: Grid) -> Rays:
    v = geometry.vectors()
    source, center = v.source, v.center
    if v.parallel:
        far = 2 * grid.reach * v.outward
        source, center = center - far, center + far
    origin, spacing = (torch.tensor(t, dtype=torch.float64) for t in (grid.origin, grid.spacing))
    frames = torch.stack([source, center, v.across, v.outward, v.up], 1).flip(-1)
    frames = torch.cat([frames[:, :2] - origin, frames[:, 2:]], 1) / spacing
    return Rays(frames, v.cells.contiguous(), v.rows, v.parallel, list(grid.shape), list(grid.spacing))

"""A cone's detector as FBP sees it, whether it is flat or curved and wherever it stands."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry import ConeBeam, Grid, PoseBeam
from ctlearn.operators.fbp.recipe import margins
from ctlearn.operators.plans import Views


class Panel(NamedTuple):
    """The ray to a cell is (side, depth, row - row_middle) @ axes[view].

    (side, depth) is (tan γ, 1) on a flat panel, and (sin γ, cos γ) on an arc. The latter is exact for a
    source at the arc's centre, and off by a tenth of a focal spot's shift at the edge of a 50° fan.
    """

    source: Tensor  # (view, 3), as x, y, z
    axes: Tensor  # (view, 3, 3)
    arc: bool
    scale: float  # bins per unit of γ on an arc, or of tan γ
    rows: int
    bins: int
    row_middle: float
    middle: float  # the bin of γ = 0

    @classmethod
    def of(cls, beam: ConeBeam | PoseBeam) -> "Panel":
        source, center, across, _, up = (v.detach() for v in beam.vectors()[:5])
        if isinstance(beam, ConeBeam):
            arc, scale = beam.detector == "arc", beam.source_to_detector / beam.bin_size
            row_offset, offset, across = beam.row_offset, beam.offset, beam.source_to_detector * across
        else:
            arc, scale, row_offset, offset, across = False, 1.0, 0.0, 0.0, beam.bin_step.detach()
        axes = torch.stack([across, center - row_offset * up - source, up], 1)
        middles = (beam.rows - 1) / 2 - row_offset, (beam.bins - 1) / 2 - offset
        return cls(source, axes, arc, scale, beam.rows, beam.bins, *middles)

    def cells(self) -> Tensor:
        """(2, bin): side and depth."""
        u = (torch.arange(self.bins, dtype=torch.float64) - self.middle) / self.scale
        return torch.stack([u.sin(), u.cos()] if self.arc else [u, torch.ones_like(u)])

    def along(self, direction: Tensor) -> Tensor:
        """(view, bin): the rays of `row_middle` times a vector, which is (3,) or (view, 3)."""
        return (self.axes[:, :2] @ direction[..., None])[..., 0] @ self.cells()

    def sweep(self, axis: Tensor) -> Tensor:
        """(view, 1): twice the area between the rays of neighbouring bins, seen along an axis."""
        return (torch.linalg.cross(self.axes[:, 0], self.axes[:, 1]) @ axis).abs()[:, None] / self.scale

    def squared_lengths(self) -> tuple[Tensor, Tensor]:
        """(view, bin) and (view, row), whose sum is a ray's squared length."""
        gram, (side, depth) = self.axes @ self.axes.mT, self.cells()
        row = torch.arange(self.rows, dtype=torch.float64) - self.row_middle
        level = gram[:, :2, :2].flatten(1) @ torch.stack([side**2, side * depth, side * depth, depth**2])
        return level.float(), (row * (2 * gram[:, 1, 2:] + row * gram[:, 2, 2:])).float()

    def views(self, grid: Grid, pivot: float) -> tuple[Views, int]:
        """The back-projection onto a grid, from lines that start so many bins before the detector's.

        `pivot` is the bin on which the axis of rotation lands.
        """
        matrices = seen_from(self.source, torch.linalg.inv(self.axes.mT), grid)
        corners = [(*corner, 1) for corner in itertools.product(*((-0.5, n - 0.5) for n in grid.shape))]
        side, depth, _ = (matrices @ matrices.new_tensor(corners).T).unbind(1)
        behind = (depth <= 0).any(1)
        if behind.any():
            raise InputError(
                f"The grid holds the source, or reaches behind it, in view {int(behind.nonzero()[0])}. "
                "FBP needs a smaller grid; sirt and cgls do not."
            )
        lands = self.middle - pivot + self.scale * (side.atan2(depth) if self.arc else side / depth)
        before, after = margins(self.bins, pivot, float(lands.min()), float(lands.max()))
        line = self.middle + before, self.scale, self.arc, before + self.bins + after
        return Views(matrices, *line, list(grid.shape), self.rows, self.row_middle), before


def seen_from(source: Tensor, measures: Tensor, grid: Grid) -> Tensor:
    """(view, n, 4): from a voxel's (z, y, x, 1) index to measures (view, n, 3) @ (its x, y, z - source)."""
    origin, spacing = source.new_tensor(grid.origin), source.new_tensor(grid.spacing)
    return torch.cat([measures.flip(-1) * spacing, measures @ (origin.flip(0) - source)[..., None]], -1)

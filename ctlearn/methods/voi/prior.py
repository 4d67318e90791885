"""The coarse image of the whole patient, as the local scanner sees it.

Rays are moved into the prior, not the prior onto the rays, so that no pose blurs it.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ctlearn.devices import resident, send
from ctlearn.errors import InputError
from ctlearn.geometry import Beam, Grid
from ctlearn.operators.library import apply
from ctlearn.operators.plans import Rays
from ctlearn.physics import Volume
from ctlearn.physics.resample import resample_affine, unit_matrix
from ctlearn.physics.units import BODY_HU

IN_PLANE = [0, 1, 3]  # the rows and columns of a 4 × 4 matrix that act on (x, y, 1)
TISSUE = 1 + BODY_HU / 1000  # in units of water
_AT_ONCE = 1 << 21  # rays
_CPU = torch.device("cpu")
_FAR = 1e4  # mm: where parallel rays begin and end


@dataclass(frozen=True)
class Prior:
    """A prior image, placed in the local scanner's frame.

    `density` is attenuation in units of water, as (y, x) or (z, y, x). `to_index` maps the local scanner's
    (x, y, 1) or (x, y, z, 1) to an index in that same order. `scale` is the length in the prior of one of the
    local scanner's millimetres. These stay on the CPU, while projections are made on `device`.
    """

    density: Tensor
    to_index: Tensor
    scale: float = 1.0
    device: torch.device = _CPU

    @classmethod
    def place(
        cls, volume: Volume, transform: Tensor, ndim: int, index: int = 0, device: torch.device = _CPU
    ) -> Self:
        """Return the volume, or its plane that holds slice `index` of a 2D scan."""
        to_index = volume.affine.inverse() @ transform
        scale = float(transform[:3, :ndim].norm(dim=0).prod()) ** (1 / ndim)
        if ndim == 3:
            return cls(volume.hu / 1000 + 1, to_index, scale, device)
        if to_index[2, :2].abs().max() * volume.spacing[0] > 0.01 * scale:
            raise InputError(
                "The 2D scan's plane is tilted against the prior's slices. Give a transform that keeps it "
                "parallel to them, or reslice the prior."
            )
        to_index[:, 3] += index * to_index[:, 2]
        slices, z = len(volume.hu), float(to_index[2, 3])
        if slices > 1 and not -0.5 <= z <= slices - 0.5:
            raise InputError(
                f"The prior does not cover the local field: it has slices 0 to {slices - 1}, and slice "
                f"{index} of the scan lies at {z:.1f}. Give a longer prior, or the right transform."
            )
        z = min(max(z, 0), slices - 1)
        hu = torch.lerp(volume.hu[math.floor(z)], volume.hu[math.ceil(z)], z % 1)
        return cls(hu / 1000 + 1, to_index[IN_PLANE][:, IN_PLANE], scale, device)

    @property
    def spacing(self) -> Tensor:
        """A voxel's edges in the local scanner's mm, x first."""
        return self.to_index.inverse()[:-1, :-1].norm(dim=0)

    def moved(self, motion: Tensor) -> Self:
        """Return the prior with `motion` applied to the local scanner's points first."""
        scale = self.scale * abs(float(motion.det())) ** (1 / self.density.ndim)
        return dataclasses.replace(self, to_index=self.to_index @ motion, scale=scale)

    def pooled(self, size: float) -> Self:
        """Return the prior averaged into voxels of up to `size` mm."""
        edges = zip(self.spacing.tolist(), self.density.shape[::-1], strict=True)
        factors = [min(max(1, int(size / step + 0.01)), n) for step, n in edges]
        if max(factors) == 1:
            return self
        pool = F.avg_pool2d if self.density.ndim == 2 else F.avg_pool3d
        shrink = torch.diag(1 / self.to_index.new_tensor([*factors, 1]))
        shrink[:-1, -1] = (shrink.diag()[:-1] - 1) / 2
        density = pool(self.density[None], factors[::-1], ceil_mode=True)[0]
        return dataclasses.replace(self, density=density, to_index=shrink @ self.to_index)

    def project(self, beam: Beam) -> Tensor:
        """Return the line integrals along the local scanner's rays, in the prior's mm of water."""
        views = max(1, _AT_ONCE // math.prod(beam.shape[1:]))
        still = [torch.eye(beam.ndim + 1, dtype=torch.float64)]
        return torch.cat(
            [self.project_each(beam[k : k + views], still)[0] for k in range(0, len(beam), views)]
        )

    def project_each(self, beam: Beam, motions: Sequence[Tensor]) -> Tensor:
        """Return `moved(motion).project(beam)` for several motions, in one pass over the image."""
        v = beam.vectors()
        ends = (v.center - _FAR * v.outward, v.center + _FAR * v.outward) if v.parallel else v[:2]
        frame = torch.stack([*ends, v.across, v.outward, v.up], 1).detach()
        start, end = v.rays()
        direction = send(F.normalize((end - start).detach(), dim=-1), self.device, torch.float32)
        frames, lengths = [], []
        for moved in map(self.moved, motions):
            linear, shift = moved.to_index[:-1, :-1], moved.to_index[:-1, -1]
            frames.append(frame @ linear.T)
            frames[-1][:, :2] += shift
            # The kernel measures rays in voxels, which may be oblong or sheared.
            lengths.append(
                moved.scale / (direction @ send(linear.T, self.device, torch.float32)).norm(dim=-1)
            )
        shape = list(self.density.shape)
        rays = Rays(
            torch.cat(frames).flip(-1), v.cells.contiguous(), v.rows, v.parallel, shape, [1.0] * beam.ndim
        )
        integrals = apply(rays, resident(self.density, self.device), "auto")
        return (integrals.flatten() * torch.cat(lengths).flatten()).reshape(-1, *beam.shape)

    def on(self, grid: Grid) -> Tensor:
        """Return the image on a grid of the local scanner, interpolated linearly as `project` does."""
        return resample_affine(self.density, unit_matrix(self.to_index, self.density.shape), grid)

    def background(self, grid: Grid, region: Tensor) -> Self:
        """Return the prior with a region of the grid zeroed, but for a rim of a few voxels where it fades."""
        ndim = grid.ndim
        center, size, spacing = (
            self.to_index.new_tensor(t[::-1]) for t in (grid.center, grid.size, grid.spacing)
        )
        corners = center + size * torch.tensor(list(itertools.product((-0.5, 0.5), repeat=ndim)))
        low, high = transform_points(self.to_index, corners).aminmax(dim=0)
        limits = zip(low.tolist(), high.tolist(), self.density.shape[::-1], strict=True)
        box = [slice(min(max(int(a) - 1, 0), n - 1), min(max(int(b) + 3, 1), n)) for a, b, n in limits]
        index = torch.stack(
            torch.meshgrid(*(torch.arange(s.start, s.stop) for s in box[::-1]), indexing="ij"), -1
        )
        cell = (
            transform_points(self.to_index.inverse(), index.flip(-1).double()) - center + size / 2
        ) / spacing
        cell, shape = cell.floor().long().flip(-1), torch.tensor(grid.shape)
        inside = ((cell >= 0) & (cell < shape)).all(-1) & region[(cell % shape).unbind(-1)]
        grow, blur = (F.max_pool2d, F.avg_pool2d) if ndim == 2 else (F.max_pool3d, F.avg_pool3d)
        kept = grow((~inside).float()[None], 5, 1, 2)
        density = self.density.clone()
        density[tuple(box[::-1])] *= blur(F.pad(kept, [1, 1] * ndim, mode="replicate"), 3, 1)[0]
        return dataclasses.replace(self, density=density)

    def contains(self, points: Tensor) -> Tensor:
        """Return which of the local scanner's points lie within the image's box."""
        return (
            transform_points(
                F.pad(unit_matrix(self.to_index, self.density.shape), (0, 0, 0, 1)), points
            ).abs()
            <= 1
        ).all(-1)

    def truncation(self, beam: Beam) -> Tensor:
        """Return for each axis, x first, the share of the rays that are still in tissue where it ends."""
        v = beam.vectors()
        start, end = (p.detach().flatten(0, -2) for p in v.rays())
        if v.parallel:
            start, end = end - _FAR * (end - start), end + _FAR * (end - start)
        start, end = transform_points(self.to_index, start), transform_points(self.to_index, end)
        last = torch.tensor(self.density.shape[::-1]) - 1
        # Where each ray meets the image's faces, from 0 at its start to 1 at its end.
        at_faces = torch.stack([-0.5 - start, last + 0.5 - start]) / (end - start)
        enter, leave = at_faces.amin(0).max(-1), at_faces.amax(0).min(-1)
        cut = torch.zeros_like(start, dtype=torch.bool)
        for t, axis in (enter, leave):
            voxel = (start + t[:, None] * (end - start)).nan_to_num().round().clamp(0 * last, last).long()
            in_tissue = self.density[voxel.flip(-1).unbind(-1)] > TISSUE
            crossed = (enter.values < leave.values) & (t > 0) & (t < 1)
            cut |= F.one_hot(axis, beam.ndim).bool() & (crossed & in_tissue)[:, None]
        return cut.float().mean(0)


def transform_points(matrix: Tensor, points: Tensor) -> Tensor:
    """Return points (..., ndim) under an affine matrix (ndim + 1, ndim + 1)."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]

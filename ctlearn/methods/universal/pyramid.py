"""A scan at several resolutions, each with its data-consistency step and maps of how well it is measured.

A level's images are in units of the object's median attenuation, so neither water nor lengths matter. They
are (batch, y, x) for unrelated slices, and (batch, z, y, x) for stacks and volumes alike. The constants are
part of a checkpoint's format, since the network was trained with them.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ctlearn.devices import send
from ctlearn.geometry import Beam, ConeBeam, Grid
from ctlearn.geometry.detector import detector_part, joined_bins
from ctlearn.geometry.grid import coarser
from ctlearn.nets.layers import enlarge, smooth
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.resample import resample
from ctlearn.preprocessing.extrapolation import ray_spacing
from ctlearn.solvers.consistency import DataConsistency

_COARSEST = 56  # pixels: the coarsest grid is from once to twice this wide
_MOST_SLICES_JOINED = 4
_WIDEST_BIN = 0.75  # pixels: finer detector bins are averaged up to this width
_MODEL_ERROR = 0.2  # what pixels cannot represent of a line integral, in pixels of typical attenuation
_SIGMA = 0.05  # the expected size of a correction
_SHRINK = 4  # the maps are smooth, so they are made on a grid this much coarser


class Rays(NamedTuple):
    """A batch of sinograms. Those of a stack have its slices' axis after the batch's."""

    beam: Beam
    y: Tensor  # the line integrals
    W: Tensor  # their inverse variances, and zero for the rays that are not used
    gaps: Tensor | float = 0.0  # of a bin that joins several, the share of them that are not used

    def at(self, grid: Grid, finest: Grid) -> "Rays":
        """Return the rays with neighbours averaged, as far as a coarser grid cannot tell them apart."""
        rays, slices = self, round(grid.spacing[0] / finest.spacing[0]) if grid.ndim == 3 else 1
        if slices > 1 and self.beam.ndim == 2:
            rays = rays._joined_slices(slices)
        elif slices > 1 and isinstance(self.beam, ConeBeam):
            row = self.beam.row_size / self.beam.fan.magnification
            rays = rays._joined_rows(min(int(_WIDEST_BIN * grid.spacing[0] / row), self.beam.rows // 8))
        bins = int(_WIDEST_BIN * max(grid.spacing[-2:]) / ray_spacing(self.beam))
        return rays._joined_bins(min(bins, self.beam.bins // 16))

    def _joined_slices(self, factor: int) -> "Rays":
        padded = pad(torch.stack([self.y, self.W]), (0, 0, 0, 0, 0, -self.y.shape[1] % factor))
        return _mean(self.beam, *padded.unflatten(2, (-1, factor)).movedim(3, -1))._replace(gaps=0.0)

    def _joined_rows(self, factor: int) -> "Rays":
        if factor < 2:
            return self
        rows, spare = divmod(self.y.shape[-2], factor)
        part = range(spare // 2, spare // 2 + rows * factor)
        grouped = torch.stack([self.y, self.W])[..., part.start : part.stop, :].unflatten(-2, (rows, factor))
        return _mean(detector_part(self.beam, "row", part, factor), *grouped.mT)._replace(gaps=0.0)

    def _joined_bins(self, factor: int) -> "Rays":
        if factor < 2:
            return self
        beam, grouped = joined_bins(self.beam, torch.stack([self.y, self.W]), factor)
        return _mean(beam, *grouped)


def _mean(beam: Beam, y: Tensor, W: Tensor) -> Rays:
    """Return the means of the used rays along the last axis."""
    used = W > 0
    count = used.sum(-1)
    variance = (used / W.where(used, 1)).sum(-1).clamp_min(1e-30)
    return Rays(beam, (y * used).sum(-1) / count.clamp_min(1), count**2 / variance, 1 - count / y.shape[-1])


def image_grid(scan: Scan) -> Grid:
    """Return the grid of one of the batch's images, which for a stack has its slices' axis too."""
    if len(scan.leading) == 1:
        return scan.grid
    grid = scan.grid
    return Grid((scan.leading[-1], *grid.shape), (scan.slice_spacing, *grid.spacing), (0, *grid.center))


def seen_grid(beam: Beam, grid: Grid) -> Grid:
    """Return the grid as the beam sees it, which of a stack is one slice."""
    return Grid(grid.shape[-beam.ndim :], grid.spacing[-beam.ndim :], grid.center[-beam.ndim :])


def grids(grid: Grid, along_z: bool = True) -> list[Grid]:
    """Return the grids from the coarsest to `grid`. Each doubles the resolution."""
    halvings = max(0, math.floor(math.log2(max(grid.shape[-2:]) / _COARSEST)))
    coarse = [coarser(grid, 2**k) for k in range(halvings, 0, -1)]
    if along_z and grid.ndim == 3:
        coarse = [_with_thicker_slices(own) for own in coarse]
    return [*coarse, grid]


def _with_thicker_slices(grid: Grid) -> Grid:
    """Join slices until voxels are about cubes. Groups count from the first slice, so that slabs agree."""
    ratio = min(1.2 * grid.spacing[-1] / grid.spacing[0], _MOST_SLICES_JOINED, grid.shape[0])
    factor = 2 ** max(0, math.floor(math.log2(ratio)))
    depth = math.ceil(grid.shape[0] / factor)
    return grid.part([slice(0, depth * factor)]).with_shape((depth, *grid.shape[1:]))


class Level:
    """A batch of scans at the resolution of `grid`.

    Args:
        rays: The measurements, at about that resolution.
        grid: The images' grid.
        unit: Each image's typical attenuation.
        strength: How many times as large the noise and the model's error are taken to be.

    Attributes:
        maps: (batch, *slices, 5, y, x) on a coarser grid. They describe each pixel's rays whatever the
            scanner: the log of the noise, the log of the views per pixel of width, how one-sided the rays'
            directions are, and the mean cosine and sine of twice their angle, weighted by their photons.
        negativity: For each sinogram, how far it falls below zero, from 0 to 1.
    """

    def __init__(self, rays: Rays, grid: Grid, unit: Tensor, strength: Tensor | float = 1.0) -> None:
        self.grid, self.unit, self.strength = grid, unit, strength
        beam, pixel = rays.beam, max(grid.spacing[-2:])
        seen = seen_grid(beam, grid)
        y, W = rays.y / unit, rays.W * unit**2
        model_error = pixel**2 * (_MODEL_ERROR**2 + rays.gaps**2 / 4)  # a bin with gaps is off its centre
        W = W / (1 + W * model_error) / strength**2

        small = coarser(seen, _SHRINK)
        gain = math.prod(small.shape) / math.prod(seen.shape)
        B = Projector(beam, small)
        cos, sin = send(_double_angles(beam), y.device, y.dtype)
        count, count_cos, count_sin, weight, weight_cos, weight_sin = (
            gain * B.T(values * term) for values in ((W > 0).to(y), W) for term in (1, cos, sin)
        )
        middle = beam[len(beam) // 2]
        one_view = Projector(middle, small).T(y.new_ones(middle.shape))
        per_view = (gain * one_view.square().sum() / one_view.sum()).nan_to_num(pixel)
        views = (count / per_view).clamp_min(1)
        maps = [
            -0.5 * (pixel * weight + 0.25).log(),
            (views / max(grid.shape[-2:])).log(),
            torch.hypot(count_cos, count_sin) / (count + 0.01 * per_view),
            weight_cos / (weight + 1e-6 / pixel),
            weight_sin / (weight + 1e-6 / pixel),
        ]
        self.maps = torch.stack(maps, -3)

        axes = tuple(range(-beam.ndim, 0))
        self.negativity = _negativity(y, W, axes)
        self.solver = DataConsistency(
            Projector(beam, seen), y, W, enlarge(weight, grid.shape), views.mean(axes, keepdim=True), _SIGMA
        )

    def correction(self, z: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """Return the data-consistency step, and each sinogram's misfit before it, which is 1 for noise."""
        correction, misfit = _Correction.apply(z, self.solver, iterations)
        return correction, misfit * self.strength**2


class _Correction(torch.autograd.Function):
    """The data-consistency step. Its Jacobian is symmetric, so the backward pass is the same solve."""

    @staticmethod
    def forward(context: Any, z: Tensor, solver: DataConsistency, iterations: int) -> tuple[Tensor, Tensor]:
        context.solver, context.iterations = solver, iterations
        residual = solver.y - solver.A(z)
        misfit = solver.misfit(residual)
        context.mark_non_differentiable(misfit)
        return solver.solve(residual, iterations), misfit

    @staticmethod
    def backward(context: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        solver = context.solver
        size = gradient.abs().amax(solver.axes, keepdim=True).clamp_min(1e-20)  # the solver expects order one
        return -size * solver.solve(solver.A(gradient / size), context.iterations), None, None


def regridded(image: Tensor, source: Grid, grid: Grid) -> Tensor:
    """Return the image on another grid, without the interpolation's overshoot across zero."""
    positive, negative = resample(torch.stack([image, -image]).clamp_min(0), source, grid).clamp_min(0)
    return positive - negative


def shading(errors: Tensor, inside: Tensor) -> Tensor:
    """Return the part of the errors that varies slowly across the field of view."""
    cell = math.ceil(errors.shape[-1] / 24)
    weights = inside.to(errors)
    total, weight = (
        smooth(smooth(avg_pool2d(values.flatten(0, -3), cell, ceil_mode=True), 5), 5)
        for values in (errors * weights, weights)
    )
    return enlarge(total / weight.clamp_min(1e-3), errors.shape).reshape(errors.shape)


def initial_image(rays: Rays, grid: Grid) -> Tensor:
    """Return non-negative least squares on a coarse grid, in 1/mm."""
    seen = seen_grid(rays.beam, grid)
    lengths = Projector(rays.beam, seen)(rays.y.new_ones(seen.shape))
    axes, sizes = tuple(range(1, rays.y.ndim)), rays.y.abs() + 1e-9
    integral, length = ((values * sizes).sum(axes, keepdim=True) for values in (sizes, lengths))
    unit = 2 * integral / length.maximum(min(grid.spacing) * sizes.sum(axes, keepdim=True))
    level, z = Level(rays, grid, unit), unit.new_zeros(len(unit), *grid.shape)
    for _ in range(6):
        z = (z + level.correction(z, 3)[0]).clamp_min(0)
    return z * unit


def median_attenuation(images: Tensor) -> Tensor:
    """Return each image's median size by mass, which neither air nor a little metal moves."""
    stride = max(1, min(images.shape[-2:]) // _COARSEST)
    values = images.detach()[..., ::stride, ::stride].abs().flatten(1).sort().values
    mass = values.cumsum(1)
    median = values.masked_fill(mass > mass[:, -1:] / 2, 0).amax(1)
    return median.maximum(values[:, -1] / 50).clamp_min(1e-9).reshape(-1, *[1] * (images.ndim - 1))


def _negativity(y: Tensor, W: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return 0 where noise explains a sinogram's negative values, and up to 1 as more of them stand out."""
    scores = smooth((y * W.sqrt()).flatten(0, -3), 3).reshape(y.shape)
    return (4 * (-scores - 1).clamp(0, 3).mean(axes, keepdim=True).sqrt()).tanh()


def _double_angles(beam: Beam) -> Tensor:
    """Return the cosine and the sine of twice each ray's angle within the slices, for one detector row."""
    start, end = beam.vectors()._replace(rows=1).rays()
    x, y = (end - start).detach()[..., :2].unbind(-1)
    angle = 2 * torch.atan2(y, x).reshape(len(beam), *[1] * (beam.ndim - 2), beam.bins)
    return torch.stack([angle.cos(), angle.sin()]).float()

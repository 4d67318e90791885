"""A scan at several resolutions, each with its data-consistency step and maps of how well it is measured.

A level's images are in units of the object's median attenuation, so neither water nor lengths matter.
The constants are part of a checkpoint's format, since the network was trained with them.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import joined_bins
from ctlearn.geometry.grid import coarser
from ctlearn.nets.layers import enlarge
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.noise import typical_attenuation
from ctlearn.preprocessing.extrapolation import ray_spacing
from ctlearn.solvers.consistency import DataConsistency

_COARSEST = 56  # pixels: the coarsest grid is from once to twice this wide
_WIDEST_BIN = 0.75  # pixels: finer detector bins are averaged up to this width
_MODEL_ERROR = 0.2  # what pixels cannot represent of a line integral, in pixels of typical attenuation
_SIGMA = 0.05  # the expected size of a correction
_SHRINK = 4  # the maps are smooth, so they are made on a grid this much coarser


def grids(grid: Grid) -> list[Grid]:
    """Return the grids from the coarsest to `grid`. Each doubles the resolution within the slices."""
    halvings = max(0, math.floor(math.log2(max(grid.shape[-2:]) / _COARSEST)))
    return [*(coarser(grid, 2**k) for k in range(halvings, 0, -1)), grid]


class Level:
    """A batch of scans at the resolution of `grid`.

    `inverse_variance` holds the rays' weights, and `unit` each image's typical attenuation.
    `maps` is (batch, *slices, 5, y, x) on a coarser grid, and describes each pixel's rays whatever the
    scanner: the log of the noise, the log of the views per pixel of width, how one-sided the rays' directions
    are, and the mean cosine and sine of twice their angle, weighted by their photons.
    """

    def __init__(self, scan: Scan, inverse_variance: Tensor, grid: Grid, unit: Tensor) -> None:
        self.grid, self.unit, pixel = grid, unit, max(grid.spacing[-2:])
        factor = int(_WIDEST_BIN * pixel / ray_spacing(scan.geometry))
        beam, y, W, missing = _binned(scan, inverse_variance, factor)
        W = W * unit**2
        W = W / (1 + W * pixel**2 * (_MODEL_ERROR**2 + missing**2 / 4))  # a bin with gaps is off its centre

        small = coarser(grid, _SHRINK)
        gain = math.prod(small.shape) / math.prod(grid.shape)
        B, (cos, sin), used = (
            Projector(beam, small),
            send(_double_angles(beam), y.device, y.dtype),
            (W > 0).to(y),
        )
        rays, rays_cos, rays_sin, weight, weight_cos, weight_sin = (
            gain * B.T(values * term) for values in (used, W) for term in (1, cos, sin)
        )
        one_view = Projector(middle := beam[len(beam) // 2], small).T(y.new_ones(middle.shape))
        per_view = (gain * one_view.square().sum() / one_view.sum()).nan_to_num(pixel)
        views = (rays / per_view).clamp_min(1)
        maps = [
            -0.5 * (pixel * weight + 0.25).log(),
            (views / max(grid.shape[-2:])).log(),
            torch.hypot(rays_cos, rays_sin) / (rays + 0.01 * per_view),
            *(moment / (weight + 1e-6 / pixel) for moment in (weight_cos, weight_sin)),
        ]
        self.maps = torch.stack(maps, -3)
        mean_views = views.mean(tuple(range(-grid.ndim, 0)), keepdim=True)
        self.correction = DataConsistency(
            Projector(beam, grid), y / unit, W, enlarge(weight, grid.shape), mean_views, _SIGMA
        )


def initial_image(scan: Scan, inverse_variance: Tensor, grid: Grid) -> Tensor:
    """Return non-negative least squares on a coarse grid, in 1/mm."""
    unit = 2 * typical_attenuation(scan.replace(grid=grid), Projector(scan.geometry, grid))
    level, z = Level(scan, inverse_variance, grid, unit), unit.new_zeros(*scan.leading, *grid.shape)
    for _ in range(6):
        z = (z + level.correction(z, 3)).clamp_min(0)
    return z * unit


def median_attenuation(images: Tensor) -> Tensor:
    """Return each image's median by mass, which neither air nor a little metal moves."""
    stride = max(1, min(images.shape[-2:]) // _COARSEST)
    values = images.detach()[..., ::stride, ::stride].clamp_min(0).flatten(1).sort().values
    mass = values.cumsum(1)
    median = values.masked_fill(mass > mass[:, -1:] / 2, 0).amax(1)
    return median.maximum(values[:, -1] / 50).clamp_min(1e-9).reshape(-1, *[1] * (images.ndim - 1))


def _binned(scan: Scan, W: Tensor, factor: int) -> tuple[Beam, Tensor, Tensor, Tensor | float]:
    """Average that many neighbouring bins, and return also the share of each new one that the mask lacks."""
    beam: Any = scan.geometry
    y, W = scan.sinogram, W.expand_as(scan.sinogram)
    if (factor := min(factor, beam.bins // 16)) < 2:
        return beam, y, W, 0.0
    beam, (y, W) = joined_bins(beam, torch.stack([y, W]), factor)
    used = W > 0
    count, variance = used.sum(-1), (used / W.where(used, 1)).sum(-1).clamp_min(1e-30)
    return beam, (y * used).sum(-1) / count.clamp_min(1), count**2 / variance, 1 - count / factor


def _double_angles(beam: Beam) -> Tensor:
    """Return the cosine and the sine of twice each ray's angle within the slices, for one detector row."""
    start, end = beam.vectors()._replace(rows=1).rays()
    x, y = (end - start).detach()[..., :2].unbind(-1)
    angle = 2 * torch.atan2(y, x).reshape(len(beam), *[1] * (beam.ndim - 2), beam.bins)
    return torch.stack([angle.cos(), angle.sin()]).float()

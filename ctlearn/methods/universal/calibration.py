"""Chooses how far to trust a scan, and whether TV does better on it, by views that are held out.

Short trial runs lack every eighth view. The residual of those views changes about linearly between two
trials, so least squares gives the best point on the line through them, with its standard error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.data.shapes import gaussian_blur
from ctlearn.data.views import ramp_filtered, ray_weights, select_views, without_offsets
from ctlearn.methods.common.penalised import converge, statistics
from ctlearn.methods.common.slabs import filled_near
from ctlearn.methods.universal.pyramid import image_grid, median_attenuation
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.long_object import Crossings, as_slice, clip, select_rays
from ctlearn.physics.noise import estimate_photons
from ctlearn.preprocessing.extrapolation import ray_spacing
from ctlearn.solvers.box import Box

Trial = Callable[[Scan, Tensor | float], Tensor]  # from a scan and a strength to the image

_HELD_OUT = 8  # every so-manyth view
_MOST_SLICES, _SHARE_OF_SLICES = 6, 0.2  # of a stack or a volume, that are tried
_COLUMNS = 4  # across the grid on which a volume's slices are weighed
_FIRST, _SECOND = math.log(0.6), math.log(1.6)  # the logs of the strengths that are always tried
_LEAST, _MOST = math.log(0.25), math.log(5.0)
_NEAR = 0.35  # a best point that lies further beyond both trials, in their distance, is tried too
_BLOCK = 16  # bins, beyond which the residuals are taken to be independent
_ENDS = 0.15  # of the detector's half, over which its ends are faded out
# The variance by which an image's projections are too smooth, in pixels²: usually, and for ideal thin rays.
_PIXEL_BLURS = (1 / 8, 1 / 3)
_SMOOTHING = 0.7  # pixels
_TOO_TRUSTING = 1.2  # held-out views choose too low a strength, since trials are short and views share flaws
_CLEARLY_OFF = math.log(5.0)
_OVERSTATED = math.log(4.0)
_TV_POWER = 1.5  # TV's best strength is about this power of the network's
_TV_BEGINS, _TV_COUNTS = 0.3, 0.5  # TV's best share: a smaller one is ignored, and a larger taken in full


class Choice(NamedTuple):
    """What is chosen for each of a batch's images. The tensors broadcast against them."""

    strength: Tensor | float = 1.0
    tv_share: Tensor | float = 0.0
    unit: Tensor | None = None  # the typical attenuation, in units of the scan's water


def middle_part(scan: Scan) -> Scan:
    """Return the rays of a few slices amid a stack or a volume, whose grid must hold all that they meet."""
    if scan.grid.ndim == 2:
        depth = scan.leading[-1]
        masses = scan.sinogram.movedim(-3, 0).flatten(1).mean(1)
        slices = as_slice(_around(masses, depth // 2))
        estimate = None if scan.estimate is None else scan.estimate[..., slices, :, :]
        return scan.map_rays(lambda values: values[..., slices, :, :], estimate=estimate)
    views, rows, reached = middle_rays(scan)
    slices = as_slice(reached)
    estimate = None if scan.estimate is None else scan.estimate[..., slices, :, :]
    return select_rays(scan, views, rows).replace(grid=scan.grid.part([slices]), estimate=estimate)


def middle_rays(scan: Scan) -> tuple[range, range, range]:
    """Return the views and rows that cross a few slices near the source's height, and all that they reach."""
    crossings = Crossings(scan.geometry, scan.grid)
    A = Projector(scan.geometry, scan.grid.with_shape((crossings.depth, _COLUMNS, _COLUMNS)))
    y = scan.sinogram.reshape(-1, *scan.geometry.shape).mean(0)
    masses = A.T(y).sum((1, 2)) / A.T(torch.ones_like(y)).sum((1, 2)).clamp_min(1e-20)
    core = _around(masses, round(crossings.level))
    return *crossings.rays(core), clip(crossings.reach(core), crossings.depth)


def _around(masses: Tensor, middle: int) -> range:
    """Return a few neighbouring slices that hold matter, as near the middle as there are any."""
    number = min(math.ceil(_SHARE_OF_SLICES * len(masses)), _MOST_SLICES)
    first = filled_near(masses.unfold(0, number, 1).abs().amin(1), middle - number // 2)
    return range(first, first + number)


@torch.no_grad()
def choose(scan: Scan, trial: Trial, strength: float | None = None) -> Choice:
    """Return the choices for a batch of prepared scans. With a `strength`, only the unit is left to find."""
    held = np.arange(len(scan.geometry)) % _HELD_OUT == _HELD_OUT // 2
    if strength is not None or len(held) < _HELD_OUT or scan.geometry.bins < _BLOCK:
        strength = strength or 1.0
        return Choice(strength, unit=median_attenuation(trial(scan, strength)) / scan.water)
    given = select_views(scan, ~held)
    image = trial(given, math.exp(_FIRST))
    judge = _Judge(select_views(scan, held), image)
    level, residual = _best_strength(lambda value: judge.residual(trial(given, value)), judge, image)
    chosen = _tempered(level, scan).exp()
    share, doubt = judge.best_point(residual, judge.residual(total_variation(given, chosen)))
    share = (share - 2 * doubt).amin(0).clamp(0, 1)  # so that TV does not win by its overshoot at edges
    share = share * ((share - _TV_BEGINS) / (_TV_COUNTS - _TV_BEGINS)).clamp(0, 1)
    return Choice(chosen, share, median_attenuation(image) / scan.water)


def _tempered(level: Tensor, scan: Scan) -> Tensor:
    """Return the log of the strength to use, given the one that predicts the held-out views best.

    A needless strength fades lesions, so it takes more to depart from 1 if the noise bears out a stated dose.
    An estimated dose is known by having a value for each ray.
    """
    assert scan.photons is not None
    free = level + math.log(_TOO_TRUSTING)
    if scan.photons.shape[-scan.geometry.ndim :] == scan.geometry.shape:
        return free
    overstated = (scan.photons / estimate_photons(scan)).log().expand_as(scan.sinogram).flatten(1).mean(1)
    tempered = level * (level / _CLEARLY_OFF).square().clamp_max(1)
    return tempered.where(overstated.reshape(level.shape) < _OVERSTATED, free)


def total_variation(scan: Scan, strength: Tensor | float, box: Box | None = None) -> Tensor:
    """Return TV's image of a prepared scan, at the strength that goes with the network's."""
    flat = scan.flattened()
    known = statistics(flat)
    ones = scan.sinogram.new_ones(*scan.leading, *[1] * scan.grid.ndim)
    factor = (ones * strength**_TV_POWER).flatten(0, len(scan.leading) - 1)
    if box is not None:
        box = box._replace(low=0.0) if math.isinf(box.low) else box
    image = converge(flat, box=box, fixed=known._replace(beta=factor * known.beta)).image
    return image.reshape(*scan.leading, *scan.grid.shape).float()


class _Judge:
    """Compares images by the ramp-filtered residuals of some views. Any `image` of them sets the weights."""

    def __init__(self, views: Scan, image: Tensor) -> None:
        self.y = views.sinogram.float()
        self.A = Projector(views.geometry, views.grid)
        # A true image need not explain the detector's ends, which an offset in all views piles up at.
        places = torch.linspace(-1, 1, self.y.shape[-1], device=self.y.device)
        self.weights = ray_weights(views, self.A(image)) * ((1 - places.abs()) / _ENDS).clamp_max(1)
        beam, spacing = views.geometry, views.grid.spacing
        self.pixels = {-1: max(spacing[-2:]) / ray_spacing(beam)}  # their size along the detector's axes
        if beam.ndim == 3 and beam.shape[1] > 2:
            self.pixels[-2] = spacing[0] / beam.default_grid().spacing[0]
        self.axes = tuple(range(-image_grid(views).ndim, 0))

    def residual(self, image: Tensor) -> Tensor:
        """Return the residual for each of `_PIXEL_BLURS`, on a new first axis.

        It lacks the finest detail, which even a true image on pixels does not predict.
        """
        predicted = self.A(image)
        curvature = torch.zeros_like(predicted)
        for axis, pixel in self.pixels.items():
            along = pad(predicted.movedim(axis, -1).diff(n=2), (1, 1)).movedim(-1, axis)
            curvature += pixel**2 / 2 * along
        residual = torch.stack([self.y - predicted + blur * curvature for blur in _PIXEL_BLURS])
        residual = self.weights * without_offsets(residual, self.weights)
        for axis, pixel in self.pixels.items():
            residual = gaussian_blur(residual, _SMOOTHING * pixel, (axis,))
        return residual

    def best_point(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the t for which `first.lerp(second, t)` is least, and its standard error."""
        step = first - second
        filtered = ramp_filtered(step)
        length = (step * filtered).sum(self.axes, keepdim=True)
        point = ((first * filtered).sum(self.axes, keepdim=True) / length).nan_to_num(0.0, 0.0, 0.0)
        terms = pad((first - point * step) * filtered, (0, -first.shape[-1] % _BLOCK))
        blocks = terms.unflatten(-1, (-1, _BLOCK)).sum(-1)
        doubt = (blocks / length).square().sum(self.axes, keepdim=True).sqrt()
        return point, doubt.nan_to_num(1e3, 1e3)


def _best_strength(
    residual_at: Callable[[Tensor | float], Tensor], judge: _Judge, first_image: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the log of each image's best strength, and about the residual that it leaves."""
    first, second = judge.residual(first_image), residual_at(math.exp(_SECOND))
    point, doubt = judge.best_point(first[0], second[0])
    usual = -(math.log(_TOO_TRUSTING) + _FIRST) / (_SECOND - _FIRST)
    point = usual + (point - usual) / (1 + (2 * doubt).square())  # so 1 stands where the views tell little
    level = (_FIRST + point * (_SECOND - _FIRST)).clamp(_LEAST, _MOST)
    residual = first.lerp(second, point.clamp(0, 1))
    beyond = (point - 0.5).abs() > 0.5 + _NEAR
    if not beyond.any():
        return level, residual
    third = residual_at(level.exp())
    point = judge.best_point(residual[0], third[0])[0]
    nearest = level.clamp(_FIRST, _SECOND)
    better = nearest.lerp(level, point.clamp(0, 1.5)).clamp(_LEAST, _MOST)
    return better.where(beyond, level), residual.lerp(third, point.clamp(0, 1)).where(beyond, residual)

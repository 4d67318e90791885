"""Penalised weighted least squares on a scan, which is the work of `tv` and `piccs`.

The weights and the strength follow from the dose. The solver's steps and its start follow from how much of
the image the scan leaves open.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.geometry import Grid
from ctlearn.methods.common.coarse import coarsened, half_turns, thinned
from ctlearn.methods.common.initial import initial_estimate, is_incomplete
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.long_object import lengthen, pad_long_object
from ctlearn.physics.noise import (
    inverse_variance,
    object_mean,
    scan_noise,
    typical_attenuation,
    typical_weight,
    with_dose,
)
from ctlearn.physics.resample import resample
from ctlearn.preprocessing.sharpening import sharpen_by
from ctlearn.solvers.box import Box
from ctlearn.solvers.piccs import Penalty, Steps, lowest_so_far, piccs, piccs_in_subsets, pixel_size
from ctlearn.solvers.stopping import Stopping

_MODEL_ERROR = 1.2  # what voxels cannot represent of a line integral, in pixels of typical attenuation
_UNIT = 0.45  # β of a noise-free scan, in standard deviations of the data term's gradient
_BLURRED = 0.65  # a blur has done part of the smoothing: β falls with this power of the variance that it left
_SAMPLE_VIEWS = 128  # enough for a mean over the rays

_ROUGH_HEAD_START = 7.0  # of `solve`, from FBP
_DETERMINED = Steps(0.03, 2.0, 3.0, data=1.1, sign=2.0, tight=True)
_MODERATE = Steps(0.06, 7.0, 5.0, data=1.6, sign=1.0, tight=True)
_SPARSE = Steps(0.05, 30.0, 22.0, data=1.3, sign=1.5, tight=True)
_SPARSE_CONE = Steps(0.2, 12.0, 30.0, data=0.7, sign=2.0, tight=True)
_NARROW_CONE = Steps(0.08, 10.0, 8.0, data=0.6, sign=2.0, tight=True)
_COARSE = Steps(0.4, 4.0, 120.0, data=0.6, sign=2.0, tight=True)
_NEAR = Steps(0.1, 4.0, 10.0, data=0.8, sign=2.0, tight=True)
_REFINING = Steps(0.2, 2.0, 10.0, data=0.3, sign=2.0, tight=True)
# The change in one iteration at which an image has settled, as a share of its norm.
_TOLERANCE, _LOOSE_TOLERANCE, _COARSE_TOLERANCE = 1.6e-3, 2.8e-3, 8e-4
_DENSE_TOLERANCE = 0.013  # with the most subsets, since a pass then takes as many steps
_MOST_ITERATIONS, _MOST_COARSE_ITERATIONS = 200, 400
_DIVERGED, _FIRST_SWINGS = 3.0, 15  # times the lowest objective, and the iterations in which it may be so
_COARSE_RUN = 8  # iterations between two looks at the change
_COARSE_STRENGTH = 0.4  # a coarse grid's own β would round off what the fine one keeps
_FEW_VIEWS = 0.1  # in half a turn, for each pixel across the grid
_WIDE_CONE = 0.25  # the detector's height at the axis, over the source's distance
_COARSEST = 160  # pixels across: a wider grid starts from a coarser one, if the scan leaves much open
_SUBSET_RAYS, _SUBSET_VIEWS, _MOST_SUBSETS = 70, 20, 8  # the first is the rays that cross each voxel


class Statistics(NamedTuple):
    """What the objective takes from a scan as a whole. Each field has one value for each image."""

    beta: Tensor  # at strength 1
    scale: Tensor  # the typical attenuation
    correlation: Tensor  # of the noise in neighbouring bins


class Solved(NamedTuple):
    image: Tensor
    objective: Tensor  # (iterations + 1, *scan.leading), the start's first


def solve(
    scan: Scan,
    prior: Tensor | None = None,
    *,
    alpha: float | Tensor = 0.71,
    strength: float | Tensor = 1.0,
    iterations: int = 25,
    monotone: bool = True,
) -> Solved:
    """Take so many steps on the PICCS objective, for all of a scan's images. Without a prior it is plain TV.

    `prior` is attenuation on the scan's grid. The solver starts from it, or else from FBP.
    Gradients reach it, and `alpha` and `strength` if they are tensors. To train through a few steps, turn
    `monotone` off: the result is then the last iterate, not the one with the lowest objective.
    """
    shape = (*scan.leading, *scan.grid.shape)
    scan, kept = pad_long_object(with_dose(scan))
    beta, scale, _ = statistics(scan)
    if prior is None:
        x, steps = initial_estimate(scan), Steps(head_start=_ROUGH_HEAD_START)
    else:
        x = prior = lengthen(prior.to(scan.sinogram).expand(shape), scan, kept)
        steps = Steps()
    penalty = Penalty(scan.grid, strength * beta, scale, prior, alpha)
    A = Projector(scan.geometry, scan.grid)
    iterates = piccs(A, scan.sinogram, _weights(scan, scale), x, penalty, steps)
    objectives = []
    for step in islice(lowest_so_far(iterates) if monotone else iterates, iterations + 1):
        objectives.append(step.objective)
    return Solved(step.x if scan.grid.ndim == 2 else step.x[..., kept, :, :], torch.stack(objectives))


@torch.no_grad()
def converge(
    scan: Scan,
    prior: Tensor | None = None,
    *,
    alpha: float = 0.71,
    strength: float = 1.0,
    iterations: int | None = None,
    box: Box | None = None,
    fixed: Statistics | None = None,
) -> Solved:
    """Return the minimum of the PICCS objective, or of TV's without a prior. Each image stops by itself.

    Args:
        scan: A scan with one leading axis, whose grid holds all that its rays meet.
        prior: The prior image, shaped like the result.
        alpha: The prior's share of the penalty.
        strength: The factor on β.
        iterations: The passes over all views, if they are not to end once the image has settled.
        box: Bounds and a support, which the result keeps to.
        fixed: The statistics of a whole of which the scan is a part.

    The objective that is returned is the lowest up to each iteration.
    """
    scan = with_dose(scan)
    known = fixed or statistics(scan)
    scan = sharpen_by(scan, known.correlation)
    left_open = (is_incomplete(scan).flatten() & (scan.estimate is None)) | _lacks_directions(scan)
    kinds = left_open.unique().tolist() if prior is None else [False]
    parts = []
    for kind in kinds:
        index = slice(None) if len(kinds) == 1 else (left_open == kind).nonzero()[:, 0]
        part = scan.select(index)
        own_box = None if box is None else box.select(index, scan.grid.ndim)
        beta, scale = (values.expand(len(left_open), *values.shape[1:])[index] for values in known[:2])
        if prior is not None:
            x, steps = prior, _NEAR
        elif kind:
            x, steps = _coarse_start(part, strength, own_box, iterations), _REFINING
        else:
            x, steps = initial_estimate(part), _steps_from_fbp(part)
        penalty = Penalty(scan.grid, strength * beta, scale, prior, alpha, own_box)
        if iterations is None:
            stopping = Stopping(_MOST_ITERATIONS, _tolerance(steps, part))
        else:
            stopping, steps = Stopping(iterations), steps._replace(fade=0.4 * iterations)
        start = [x]
        del x
        parts.append((index, _run(part, start, penalty, steps, stopping)))
    solved = _joined(parts, len(left_open))
    return solved if box is None else solved._replace(image=box.project(solved.image))


@torch.no_grad()
def statistics(scan: Scan, blur: bool = True) -> Statistics:
    """Return the statistics of a scan that states its dose. Without `blur`, its noise is taken for white.

    β follows the noise in the data term's gradient AᵀWy, and the best multiple of that noise grows slowly as
    the dose falls. examples/tv_strength.py shows how well this holds.
    """
    correlation, variance = scan.sinogram.new_zeros(()), scan.sinogram.new_ones(())
    if blur:
        _, correlation, variance = scan_noise(scan)
    views = len(scan.geometry)
    if scan.grid.ndim == 2 or half_turns(scan.geometry) < 2.1:
        scan = thinned(scan, _SAMPLE_VIEWS)
    A = Projector(scan.geometry, scan.grid)
    pixel, scale = pixel_size(scan.grid), typical_attenuation(scan, A)
    typical = typical_weight(scan, _weights(scan, scale))
    coverage = A.T(scale.new_ones(scan.geometry.shape)) * (views / len(scan.geometry))
    diagonal = pixel * (coverage.square().sum() / coverage.sum()).nan_to_num(pixel)  # of AᵀA
    if scan.mask is not None:
        diagonal = diagonal * object_mean(scan, scan.mask).clamp_min(1e-3)
    # Neighbours along z add to the penalty's pull on a voxel, the more so the nearer they are.
    neighbours = sum((pixel / step) ** 2 for step in scan.grid.spacing) / 2
    beta = _UNIT * (typical * diagonal / neighbours).sqrt() * (typical * _floor(scan, scale)) ** -0.25
    return Statistics(beta * variance**_BLURRED, scale, correlation)


def _floor(scan: Scan, scale: Tensor) -> Tensor:
    return (_MODEL_ERROR * pixel_size(scan.grid) * scale) ** 2


def _weights(scan: Scan, scale: Tensor) -> Tensor:
    return inverse_variance(scan, _floor(scan, scale)).detach()


def _lacks_directions(scan: Scan) -> bool:
    """Return whether the views fall short of half a turn, plus most of a fan's angle."""
    beam = scan.geometry
    half_fan = math.asin(min(beam.field_radius / beam.orbit_radius, 1.0))
    return beam.arc < 0.95 * math.pi + half_fan


def _steps_from_fbp(scan: Scan) -> Steps:
    """Return longer steps the more a scan leaves open: between few views, or above a wide cone's orbit."""
    beam = scan.geometry
    few_views = len(beam) / half_turns(beam) < _FEW_VIEWS * max(scan.grid.shape[-2:])
    if scan.grid.ndim == 2:
        if few_views:
            return _SPARSE
        return _DETERMINED if _subsets(scan) > 2 else _MODERATE
    if _subsets(scan) == _MOST_SUBSETS and not few_views:
        return _DETERMINED
    height = beam.shape[1] * beam.default_grid().spacing[0]
    distance = beam.vectors().source.detach()[:, :2].norm(dim=-1).mean()
    if few_views or height > _WIDE_CONE * distance:
        return _SPARSE_CONE
    return _DETERMINED if _subsets(scan) > 2 else _NARROW_CONE  # long steps do not settle among many subsets


def _tolerance(steps: Steps, scan: Scan) -> float:
    """Return the change in one iteration at which an image has settled. Long steps leave it more restless."""
    if steps is _DETERMINED:
        return _DENSE_TOLERANCE * (_subsets(scan) / _MOST_SUBSETS) ** 2
    return _LOOSE_TOLERANCE if steps in (_SPARSE_CONE, _NARROW_CONE) else _TOLERANCE


def _subsets(scan: Scan) -> int:
    """Return as many subsets as leave most of the time to the projector."""
    across = min(max(scan.grid.shape[-2:]), 2 * scan.geometry.field_radius / pixel_size(scan.grid))
    rays_per_voxel = math.prod(scan.geometry.shape) / (across * math.prod(scan.grid.shape[:-2]))
    return max(1, min(int(rays_per_voxel / _SUBSET_RAYS), len(scan.geometry) // _SUBSET_VIEWS, _MOST_SUBSETS))


def _coarse_start(scan: Scan, strength: float, box: Box | None, iterations: int | None) -> Tensor:
    """Return the minimum on a coarser grid, resampled onto the scan's.

    What no ray sees moves only as far in a step as the penalty pushes it. A coarse grid takes many steps for
    the cost of a few, and each moves an edge further.
    """
    grid = _halved(scan.grid)
    coarse = coarsened(scan, grid)
    box = None if box is None else box.resampled(scan.grid, grid)
    most = _MOST_COARSE_ITERATIONS if iterations is None else 8 * iterations
    if max(grid.shape[-2:]) > _COARSEST:
        x = _coarse_start(coarse, strength, box, iterations)
        most, head_start = math.ceil(most / 5), 1.0
    else:
        x = initial_estimate(coarse) if scan.estimate is None else resample(scan.estimate, scan.grid, grid)
        head_start = _COARSE.head_start
    steps = _COARSE._replace(head_start=head_start, fade=0.3 * most)
    tolerance = _COARSE_TOLERANCE if iterations is None else 0.0
    return resample(rough_minimum(coarse, x, most, strength, steps, tolerance, box), grid, scan.grid)


@torch.no_grad()
def rough_minimum(
    scan: Scan,
    x: Tensor,
    iterations: int,
    strength: float = 1.0,
    steps: Steps = _NEAR,
    tolerance: float = 0.0,
    box: Box | None = None,
) -> Tensor:
    """Return TV's image of a `coarsened` scan with a dose, after at most so many iterations from x."""
    beta, scale, _ = statistics(scan, blur=False)
    penalty = Penalty(scan.grid, _COARSE_STRENGTH * strength * beta, scale, box=box)
    A = Projector(scan.geometry, scan.grid)
    iterates = piccs(A, scan.sinogram, _weights(scan, scale), x, penalty, steps, _COARSE_RUN)
    stopping = Stopping(1 + math.ceil(iterations / _COARSE_RUN), _COARSE_RUN * tolerance)
    return stopping.run((step.x for step in iterates), scan.grid.ndim, "tv, coarse").x


def _halved(grid: Grid) -> Grid:
    """Return the grid with half as many voxels along each long axis, unless that is the coarsest."""
    pixel = pixel_size(grid)
    sides = zip(grid.shape, grid.spacing, strict=True)
    return grid.with_shape(
        tuple(math.ceil(n / 2) if n >= 32 and step < 1.5 * pixel else n for n, step in sides)
    )


def _run(scan: Scan, start: list[Tensor], penalty: Penalty, steps: Steps, stopping: Stopping) -> Solved:
    """Return the solver's result. It takes the `start` out of its list, so that its memory can be freed."""
    problem = Projector(scan.geometry, scan.grid), scan.sinogram, _weights(scan, penalty.scale)
    if math.isinf(penalty.kappa):
        start.append(penalty.box.project(start.pop()))
    subsets = _subsets(scan) if steps.tight else 1
    if subsets == 1:
        iterates = piccs(*problem, start.pop(), penalty, steps)
    else:
        iterates = piccs_in_subsets(*problem, start.pop(), penalty, steps, subsets)
    objectives = [next(iterates).objective]

    def images() -> Iterator[Tensor]:
        for image, objective in iterates:
            objectives.append(objective)
            yield image

    # The rim around a truncated scan's field of view never settles, and is not shown.
    region = scan.field if scan.estimate is not None and scan.grid.ndim == 2 else None
    image = stopping.run(images(), scan.grid.ndim, "tv", region).x
    lowest = torch.stack(objectives).nan_to_num(math.inf, math.inf).cummin(0).values
    if (
        steps.tight
        and len(objectives) > _FIRST_SWINGS
        and not (objectives[-1] <= _DIVERGED * lowest[-1]).all()
    ):
        penalty.reset()  # The fast steps have no proof of convergence, and these have.
        return _run(scan, [initial_estimate(scan)], penalty, Steps(head_start=_ROUGH_HEAD_START), stopping)
    return Solved(image, lowest)


def _joined(parts: list[tuple[slice | Tensor, Solved]], count: int) -> Solved:
    """Return the solutions of some images each as one. An objective stays at its last value."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    image = first.image.new_empty(count, *first.image.shape[1:])
    objective = first.objective.new_empty(max(len(part.objective) for _, part in parts), count)
    for index, part in parts:
        image[index] = part.image
        objective[:, index] = part.objective[-1]
        objective[: len(part.objective), index] = part.objective
    return Solved(image, objective)

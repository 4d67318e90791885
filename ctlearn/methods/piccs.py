"""PICCS on a scan: its weights and strength from the dose, and the method that takes a user's prior."""

from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ctlearn.errors import InputError, count, number, positive
from ctlearn.methods.common.base import Method, in_batches
from ctlearn.methods.common.constraints import Constraints, lengthen_box
from ctlearn.methods.common.initial import initial_estimate
from ctlearn.methods.common.prior import LazyPrior, place_prior, read_prior
from ctlearn.methods.common.registry import register
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import lengthen, pad_long_object
from ctlearn.physics.noise import (
    inverse_variance,
    object_mean,
    scan_noise,
    typical_attenuation,
    typical_weight,
)
from ctlearn.preprocessing.sharpening import sharpen
from ctlearn.solvers.box import Box
from ctlearn.solvers.piccs import lowest_so_far, piccs, pixel_size

_MODEL_ERROR = 1.2  # what voxels cannot represent of a line integral, in pixels of typical attenuation
_UNIT = 0.45  # β of a noise-free scan, in standard deviations of the data term's gradient
_BLURRED = 0.8  # a blur has done part of the smoothing: β falls with this power of the variance that it left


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
    box: Box | None = None,
) -> Solved:
    """Minimise the PICCS objective for all of a scan's images at once, or plain TV if there is no prior.

    `prior` is attenuation on the scan's grid. The solver starts from it, or else from FBP.
    Gradients reach it, and `alpha` and `strength` if they are tensors. To train through a few steps, turn
    `monotone` off: the result is then the last iterate, not the one with the lowest objective. With a `box`,
    it is the last iterate too, projected onto the box.
    """
    shape, (scan, kept) = (*scan.leading, *scan.grid.shape), pad_long_object(scan)
    A, y = Projector(scan.geometry, scan.grid), scan.sinogram
    W, beta, scale = _statistics(scan, A)
    prior = None if prior is None else lengthen(prior.to(y).expand(shape), scan, kept)
    x = initial_estimate(scan) if prior is None else prior
    box = lengthen_box(box, scan, kept)
    x = x if box is None else box.project(x)
    iterates = piccs(A, y, W, x, prior, alpha, strength * beta, scale, rough=prior is None, box=box)
    steps = islice(lowest_so_far(iterates) if monotone and box is None else iterates, iterations + 1)
    objectives = []
    for step in tqdm(steps, "piccs", iterations + 1, delay=2, leave=False, disable=None):
        objectives.append(step.objective)
    x = step.x if box is None else box.project(step.x)
    return Solved(x if scan.grid.ndim == 2 else x[..., kept, :, :], torch.stack(objectives))


@torch.no_grad()
def _statistics(scan: Scan, A: Projector) -> tuple[Tensor, Tensor, Tensor]:
    """The rays' weights W, and for each image β at strength 1 and the typical attenuation.

    β follows the noise in the data term's gradient AᵀWy, and the best multiple of that noise grows slowly as
    the dose falls. examples/tv_strength.py shows how well this holds.
    """
    pixel, scale = pixel_size(scan.grid), typical_attenuation(scan, A)
    floor = (_MODEL_ERROR * pixel * scale) ** 2
    noise = scan_noise(scan)
    W = inverse_variance(scan.replace(photons=noise.photons, validate=False), floor)
    typical = typical_weight(scan, W)
    coverage = A.T(scale.new_ones(scan.geometry.shape))
    diagonal = pixel * (coverage.square().sum() / coverage.sum()).nan_to_num(pixel)  # of AᵀA
    if scan.mask is not None:
        diagonal = diagonal * object_mean(scan, scan.mask).clamp_min(1e-3)
    # Neighbours along z add to the penalty's pull on a voxel, the more so the nearer they are.
    neighbours = sum((pixel / step) ** 2 for step in scan.grid.spacing) / 2
    beta = _UNIT * (typical * diagonal / neighbours).sqrt() * (typical * floor) ** -0.25
    return W, beta * noise.variance**_BLURRED, scale


def reconstruct(
    scan: Scan, prior: Tensor | None = None, *, constraints: Constraints | None = None, **options: Any
) -> Reconstruction:
    """`solve` on the sharpened scan, a few images at a time. `info` holds their summed objective."""
    priors = (
        None if prior is None else prior.expand(*scan.leading, *scan.grid.shape).reshape(-1, *scan.grid.shape)
    )
    objectives: list[Tensor] = []
    take = (constraints or Constraints()).boxes(scan)

    def solve_batch(batch: Scan) -> Reconstruction:
        first = sum(part.shape[1] for part in objectives)
        part = None if priors is None else priors[first : first + len(batch.sinogram)]
        image, objective = solve(sharpen(batch), part, box=take(batch), **options)
        objectives.append(objective)
        return Reconstruction(image, batch)

    result = in_batches(solve_batch, scan)
    result.info = {"objective": torch.cat(objectives, 1).sum(1).tolist()}
    return result


@register("piccs")
class PICCS(Method):
    """The method `piccs` is prior image constrained compressed sensing, for any geometry.

    Args:
        prior: A registered image of the same anatomy: a volume's path, a `Volume`, or an array of
            attenuation in 1/mm on the scan's grid.
        alpha: The prior's share of the penalty, from 0 to 1.
        strength: The whole penalty's weight, relative to a default that follows the dose and the geometry.
        iterations: The number of iterations.
        series: Which series to read, if the prior's path holds several, as in `read_volume`.
        spacing: The prior's voxel size as (z, y, x) in mm, if its file records none.

    >>> import ctlearn as ct
    >>> earlier = ct.load("fbp").reconstruct(ct.data.example_scan()).volume()
    >>> ct.load("piccs", prior=earlier).reconstruct(ct.data.example_scan(views=10))
    Reconstruction(image (1, 48, 48), stages ['prior'])
    """

    working_copies = (20, 5)

    def __init__(
        self,
        prior: Any = None,
        alpha: float = 0.71,
        strength: float = 1.0,
        iterations: int = 25,
        series: int | str | None = None,
        spacing: Any = None,
    ) -> None:
        super().__init__()
        if prior is None:
            raise InputError("piccs needs a prior image: set its option prior to a volume's path, or use tv.")
        self._prior = LazyPrior(read_prior(prior, series, spacing))
        self.alpha, self.strength = number("alpha", alpha, 0, 1), positive("strength", strength)
        self.iterations = count("iterations", iterations)

    def forward(self, scan: Scan) -> Reconstruction:
        prior = place_prior(self._prior.get(scan.sinogram.device), scan)
        result = reconstruct(
            scan, prior, alpha=self.alpha, strength=self.strength, iterations=self.iterations
        )
        result.stages["prior"] = prior
        return result

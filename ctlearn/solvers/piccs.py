"""Prior image constrained compressed sensing (Chen, Tang and Leng, Med. Phys. 35:660, 2008).

The solver is the primal-dual method of Chambolle and Pock, over-relaxed, in a circulant metric (Ryu, Ko and
Won, arXiv:1810.13100). That metric acts as a ramp filter, so all frequencies settle together, and an
iteration costs one projection, one back-projection and one FFT pair.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.geometry import Beam, Grid
from ctlearn.operators import Projector
from ctlearn.solvers.box import Box
from ctlearn.solvers.variation import RELAXATION, axis_weights, dual_step, relax, variation

_NEGATIVE = 4.0  # κ, about as hard as the total variation can pull on one voxel

# These set how fast the minimum is reached, not where it lies.
_DATA_STEP, _SIGN_STEP = 2.0, 0.5  # in units of the step ρ of the total variation
_MARGIN = 2.0  # on the estimate of AᵀA, which leaves out that a fan is denser near its source
_EDGE = 0.07  # 1 / ρ, in units of the typical attenuation
_HEAD_START, _HEAD_START_ITERATIONS = 7.0, 5.0  # from a rough start, x takes longer steps at first


class Iterate(NamedTuple):
    x: Tensor
    objective: Tensor  # one number for each image


def piccs(
    A: Projector,
    y: Tensor,
    W: Tensor,
    x: Tensor,
    prior: Tensor | None,
    alpha: float | Tensor,
    beta: Tensor,
    scale: Tensor,
    rough: bool = True,
    box: Box | None = None,
) -> Iterator[Iterate]:
    """Yield x, from the start onward, as it minimises

        ½ ‖Ax − y‖²_W + β [α TV(x − prior) + (1 − α) TV(x) + κ Σ max(−x, 0)].

    Without a prior, α is zero. β and `scale`, a typical attenuation, have one value for each image and
    broadcast against it. `rough` says that the start is no better than FBP. With the dual variables q, u and
    s of the data, of each total variation and of the sign, an iteration is

        q' = (q + σ (Ax − y)) / (1 + σ β / W)
        u' = u + ρ ∇(x − prior or x), cut to unit length
        s' = s + γ x, cut to [−κ, 0]
        x' = x − M⁻¹ [Aᵀ(2q' − q) + Σ α ∇ᵀ(2u' − u) + 2s' − s]

    where M ≈ σ AᵀA + ρ ∇ᵀ∇ + γ. The objective does not fall in every step: see `lowest_so_far`.

    With a `box`, the last term is the distance from it, and s is not cut, so that x ends up inside however
    hard the data pull. The lowest objective may then lie outside: take the last iterate.
    """
    grid, axes = A.grid, tuple(range(-A.grid.ndim, 0))
    data_response, norm = _data_response(A.geometry, grid, x.device)
    inverse = (
        (_DATA_STEP * data_response + _laplacian(grid, x.device) + _SIGN_STEP).reciprocal().to(x)
    )  # ρ M⁻¹
    terms = [(1.0, None)] if prior is None else [(1 - alpha, None), (alpha, prior)]
    kappa, box = (_NEGATIVE, Box()) if box is None else (math.inf, box)

    def total(values: Tensor) -> Tensor:
        return values.sum(axes, keepdim=True)

    residual, q, s = A(x) - y, torch.zeros_like(y), torch.zeros_like(x)
    duals = [x.new_zeros(grid.ndim, *x.shape) for _ in terms]
    data_step = torch.ones_like(scale) * (_DATA_STEP / norm)  # σ / ρ
    head_start = _HEAD_START if rough else 1.0
    while True:
        differences = [x if offset is None else x - offset for _, offset in terms]
        with torch.no_grad():
            penalty = _NEGATIVE * total(box.project(x).sub_(x).abs_())
            for (weight, _), difference in zip(terms, differences, strict=True):
                penalty = penalty + weight * variation(difference, grid)
            objective = total(W * residual.square()) / 2 + beta * penalty
        yield Iterate(x, objective.reshape(x.shape[: -grid.ndim]))

        rho = 1 / (_EDGE * head_start * scale)
        head_start **= math.exp(-1 / _HEAD_START_ITERATIONS)
        sigma = data_step * rho
        q, push = relax(q, (q + sigma * residual) * (W / (W + sigma * beta)))
        shifted = x.addcdiv(s, gamma := _SIGN_STEP * rho)
        s, g = relax(s, (gamma * (shifted - box.project(shifted))).clamp(-kappa, kappa))
        g = g + A.T(push)
        for k, (weight, _) in enumerate(terms):
            duals[k], g = dual_step(duals[k], differences[k], rho, weight, g, grid)
        d = torch.fft.irfft2(torch.fft.rfft2(g) * inverse, grid.shape[-2:])  # ρ (x − x')

        # M must bound the true curvature along d. Where a geometry is stiffer than M supposes, this step is
        # shortened and σ is lowered for good, so no geometry needs its norm worked out beforehand.
        projected = A(d)
        curvature = data_step * total(projected.square()) + variation(d, grid, squared=True)
        curvature = curvature + _SIGN_STEP * total(d.square())
        excess = (curvature / total(d * g).clamp_min(1e-12)).clamp_min(1)
        data_step = data_step / excess.square()
        step = -RELAXATION / (rho * excess)
        x, residual = x.addcmul(d, step), residual.addcmul(projected, step)


def lowest_so_far(iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """For each image, the iterate with the lowest objective yet, which makes any solver monotone."""
    best = next(iterates)
    yield best
    for x, objective in iterates:
        better = objective <= best.objective
        chosen = x.where(better.reshape(better.shape + (1,) * (x.ndim - better.ndim)), best.x)
        best = Iterate(chosen, objective.where(better, best.objective))
        yield best


def pixel_size(grid: Grid) -> float:
    return min(grid.spacing[-2:])


def frequencies(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the frequencies of a slice's real FFT along y and x, in cycles per pixel."""
    height, width = grid.shape[-2:]
    return torch.fft.fftfreq(height, device=device)[:, None], torch.fft.rfftfreq(width, device=device)


def _laplacian(grid: Grid, device: torch.device) -> Tensor:
    """A bound on ∇ᵀ∇ at each frequency of a slice."""
    (fy, fx), weights = frequencies(grid, device), axis_weights(grid)
    along_z = weights[-3] if grid.ndim == 3 and grid.shape[0] > 1 else 0.0
    return 4 * (
        (weights[-2] * (math.pi * fy).sin()) ** 2 + (weights[-1] * (math.pi * fx).sin()) ** 2 + along_z**2
    )


@functools.lru_cache(maxsize=8)
def _data_response(geometry: Beam, grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """AᵀA at each frequency of a slice, roughly, as a shape and its factor.

    Low frequencies are seen by all views, and fall as 1 / f. The highest are seen by one view alone.
    """

    def largest_gain(views: Beam) -> Tensor:
        A = Projector(views, grid)
        return A(A.T(torch.ones(views.shape, device=device))).max()

    with torch.inference_mode(False), torch.no_grad():
        every = largest_gain(geometry)
        every = every.where(every > 0, 1.0)
        one = largest_gain(geometry[len(geometry) // 2]).maximum(every / len(geometry))
        every *= max(1.0, math.pi / geometry.arc)  # views in a narrow arc overlap all the more
        fy, fx = frequencies(grid, device)
        cycles = max(grid.size[-2:]) * torch.hypot(fy / grid.spacing[-2], fx / grid.spacing[-1])
        return 1 + every / one * (1 + (math.pi / 2 * cycles) ** 2).rsqrt(), _MARGIN * one

"""Prior image constrained compressed sensing (Chen, Tang and Leng, Med. Phys. 35:660, 2008).

The solver is the primal-dual method of Chambolle and Pock, over-relaxed, in a circulant metric (Ryu, Ko and
Won, arXiv:1810.13100). That metric acts as a ramp filter, so all frequencies settle together, and an
iteration costs one projection, one back-projection and one FFT pair.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.geometry import Beam, Grid
from ctlearn.operators import Projector
from ctlearn.solvers.box import Box
from ctlearn.solvers.subsets import ordered_subsets
from ctlearn.solvers.variation import RELAXATION, axis_weights, dual_step, relax, variation

_NEGATIVE = 4.0  # κ, about as hard as the total variation can pull on one voxel
_MARGIN = 2.0  # on the estimate of AᵀA, which leaves out that a fan is denser near its source
_SUBSET_RELAXATION = 1.5  # of the step of x after a subset
_SUBSET_ALIASING = 0.75  # the share of one view's bound on AᵀA that the metric of a subset allows for
# The share of the estimate that still bounds AᵀA, as power iterations show, and that for few directions.
_TIGHT, _TIGHTER = 0.65, 0.42
_NARROW, _FEW_VIEWS = math.radians(125), 40


class Steps(NamedTuple):
    """The solver's step sizes, which set how fast the minimum is reached and not where it lies.

    Long steps of x move what the scan does not see, and short ones settle the fit to the data. So they start
    `head_start` times as long as they end, and the logarithm of that factor decays over `fade` iterations.
    """

    length: float = 0.07  # 1 / ρ, in units of the typical attenuation
    head_start: float = 1.0
    fade: float = 5.0
    data: float = 2.0  # σ ‖AᵀA‖ / ρ at the highest frequencies
    sign: float = 0.5  # γ / ρ
    tight: bool = False  # whether the metric is no larger than AᵀA needs, which lengthens the steps of x

    def rho(self, iteration: float, scale: Tensor) -> Tensor:
        """Return the step of the total variation's dual variable."""
        return 1 / (self.length * self.head_start ** math.exp(-iteration / self.fade) * scale)


class Iterate(NamedTuple):
    x: Tensor
    objective: Tensor  # one number for each image


class Penalty:
    """The penalty β [α TV(x − prior) + (1 − α) TV(x) + κ Σ max(−x, 0)], with its dual variables.

    Without a prior, α is zero. With a `box`, the last term is the distance from it, and its dual variable is
    not bounded, so that x ends up inside however hard the data pull.

    Args:
        grid: The grid of the images.
        beta: β, with one value for each image, to broadcast against it.
        scale: A typical attenuation, likewise.
    """

    def __init__(
        self,
        grid: Grid,
        beta: Tensor,
        scale: Tensor,
        prior: Tensor | None = None,
        alpha: float | Tensor = 0.0,
        box: Box | None = None,
    ) -> None:
        self.grid, self.beta, self.scale = grid, beta, scale
        self.terms = [(1.0, None)] if prior is None else [(1 - alpha, None), (alpha, prior)]
        self.box = box or Box()
        self.kappa = _NEGATIVE if box is None else math.inf
        self.reset()

    def reset(self) -> None:
        """Forget the dual variables."""
        self.sign = self.beta.new_zeros(())
        self.slopes: list[Tensor] = []

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        total = _NEGATIVE * _total(self.box.project(x).sub_(x).abs_(), self.grid)
        for weight, prior in self.terms:
            total = total + weight * variation(x if prior is None else x - prior, self.grid)
        return self.beta * total

    def push(self, x: Tensor, rho: Tensor, gamma: Tensor) -> Tensor:
        """Advance the dual variables u and s, and return Σ α ∇ᵀ(2u' − u) + 2s' − s."""
        if not self.slopes:
            self.sign = torch.zeros_like(x)
            self.slopes = [x.new_zeros(self.grid.ndim, *x.shape) for _ in self.terms]
        outside = x.addcdiv(self.sign, gamma)
        outside = (outside - self.box.project(outside)).mul_(gamma).clamp_(-self.kappa, self.kappa)
        self.sign, g = relax(self.sign, outside)
        del outside
        for k, (weight, prior) in enumerate(self.terms):
            difference = x if prior is None else x - prior
            self.slopes[k], g = dual_step(self.slopes[k], difference, rho, weight, g, self.grid)
        return g


def piccs(
    A: Projector, y: Tensor, W: Tensor, x: Tensor, penalty: Penalty, steps: Steps, every: int = 1
) -> Iterator[Iterate]:
    """Yield x, at the start and after `every` so many iterations, as it minimises ½ ‖Ax − y‖²_W + penalty.

    With the dual variables q, u and s of the data, of each total variation and of the sign, an iteration is

        q' = (q + σ (Ax − y)) / (1 + σ β / W)
        u' = u + ρ ∇(x − prior or x), cut to unit length
        s' = s + γ x, cut to [−κ, 0]
        x' = x − M⁻¹ [Aᵀ(2q' − q) + Σ α ∇ᵀ(2u' − u) + 2s' − s]

    where M ≈ σ AᵀA + ρ ∇ᵀ∇ + γ. The objective does not fall in every step: see `lowest_so_far`.
    """
    grid = A.grid
    metric, data_step = _metric(A, steps, penalty.scale)
    inverse = metric.reciprocal().to(x)
    residual, q = A(x) - y, torch.zeros_like(y)
    for iteration in itertools.count():
        if iteration % every == 0:
            yield _iterate(x, _misfit(residual, W, grid), penalty)
        rho = steps.rho(iteration, penalty.scale)
        q, g = relax(q, _data_dual(q, residual, W, data_step * rho, penalty.beta))
        g = A.T(g)
        g = g + penalty.push(x, rho, steps.sign * rho)
        d = _filtered(g, inverse)  # ρ (x − x')
        allowed = _total(d * g, grid)
        del g

        # M must bound the true curvature along d. Where a geometry is stiffer than M supposes, this step is
        # shortened and σ is lowered for good, so no geometry needs its norm worked out beforehand.
        projected = A(d)
        excess = _excess(d, data_step * _total(projected.square(), grid), allowed, steps, grid)
        data_step = data_step / excess.square()
        step = -RELAXATION / (rho * excess)
        x, residual = x.addcmul(d, step), residual.addcmul(projected, step)
        del d, projected


@torch.no_grad()
def piccs_in_subsets(
    A: Projector, y: Tensor, W: Tensor, x: Tensor, penalty: Penalty, steps: Steps, subsets: int
) -> Iterator[Iterate]:
    """Like `piccs`, but x takes a step after each subset of the views, and so needs fewer passes over them.

    This is the stochastic method of Chambolle, Ehrhardt, Richtárik and Schönlieb (SIAM J. Optim. 28:2783,
    2018) in a fixed order. It has the same minimum. The objective has each subset's misfit from its own turn.
    """
    grid, parts = A.grid, ordered_subsets(A, subsets)
    each = steps._replace(data=steps.data * len(parts))  # a subset's step stands for all of them
    metric, data_step = _metric(parts[0].A, each, penalty.scale, _SUBSET_ALIASING)
    data_step = data_step / len(parts)
    inverse = metric.reciprocal().to(x)
    q, pull = torch.zeros_like(y), torch.zeros_like(x)  # the second is Aᵀq
    first = parts[0].A(x) - parts[0].of(y)
    misfit = len(parts) * _misfit(first, parts[0].of(W), grid)
    yield _iterate(x, misfit, penalty)
    for iteration in itertools.count():
        before, earlier = x, misfit
        misfit = torch.zeros_like(data_step)
        for k, part in enumerate(parts):
            rho = steps.rho(iteration + k / len(parts), penalty.scale)
            residual = part.A(x) - part.of(y) if k else first
            misfit += _misfit(residual, part.of(W), grid)
            change = _data_dual(part.of(q), residual, part.of(W), data_step * rho, penalty.beta) - part.of(q)
            part.of(q).add_(change)
            g = penalty.push(x, rho, steps.sign * rho)
            change = part.A.T(change)
            g.add_(pull.add_(change)).add_(change, alpha=len(parts))
            del change
            g = _filtered(g, inverse)
            x = g.mul_(-_SUBSET_RELAXATION / rho).add_(x)

        d, last = x - before, first
        first = parts[0].A(x) - parts[0].of(y)
        allowed = _total(_filtered(d, metric.to(x)).mul_(d), grid)
        curvature = len(parts) * data_step * _total((first - last).square(), grid)
        data_step = data_step / _excess(d, curvature, allowed, steps, grid).square()
        del d
        if iteration > 2:  # a fixed order has no proof of convergence, so σ also falls if the misfit doubles
            data_step = data_step.where(misfit <= 2 * earlier, data_step / 2)
        yield _iterate(x, misfit, penalty)


def _data_dual(q: Tensor, residual: Tensor, W: Tensor, sigma: Tensor, beta: Tensor) -> Tensor:
    return q.addcmul(residual, sigma) * (W / (W + sigma * beta))


def _excess(d: Tensor, data_curvature: Tensor, allowed: Tensor, steps: Steps, grid: Grid) -> Tensor:
    """Return the factor by which the curvature along d is larger than allowed, or else one."""
    curvature = data_curvature + variation(d, grid, squared=True) + steps.sign * _total(d.square(), grid)
    return (curvature / allowed.where(allowed > 0, 1)).clamp_min(1)


@torch.no_grad()
def _misfit(residual: Tensor, W: Tensor, grid: Grid) -> Tensor:
    return _total(residual.square().mul_(W), grid) / 2


def _iterate(x: Tensor, misfit: Tensor, penalty: Penalty) -> Iterate:
    return Iterate(x, (misfit + penalty.value(x)).reshape(x.shape[: -penalty.grid.ndim]))


def _total(values: Tensor, grid: Grid) -> Tensor:
    return values.sum(tuple(range(-grid.ndim, 0)), keepdim=True)


def _filtered(images: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(images).mul_(response), images.shape[-2:])


def _metric(A: Projector, steps: Steps, scale: Tensor, aliasing: float = 1.0) -> tuple[Tensor, Tensor]:
    """Return M / ρ at each frequency of a slice, and σ / ρ for each image."""
    response, norm = _data_response(A.geometry, A.grid, scale.device)
    few = A.geometry.arc < _NARROW or (len(A.geometry) <= _FEW_VIEWS and aliasing == 1)
    share = _TIGHTER if few else _TIGHT
    data = steps.data * (aliasing + (share if steps.tight else 1.0) * response)
    return data + _laplacian(A.grid, scale.device) + steps.sign, torch.ones_like(scale) * (steps.data / norm)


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
    """Return r and c, for which c (1 + r) roughly bounds AᵀA at each frequency of a slice.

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
        return every / one * (1 + (math.pi / 2 * cycles) ** 2).rsqrt(), _MARGIN * one

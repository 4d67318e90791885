"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013), in the metric of the data term."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.solvers.piccs import frequencies, pixel_size

_LEAST = 0.05  # of the median weight on a voxel, for those that few rays reach


class Metric:
    """M = D^½ C D^½, which is near AᵀWA where the views suffice. D = AᵀW, and C is 1 / πf within a slice."""

    def __init__(self, A: Projector, W: Tensor) -> None:
        grid, D = A.grid, A.T(W)
        some = D[..., ::4, ::4]
        self.root = D.clamp_min_(_LEAST * some.where(some > 0, torch.nan).nanmedian().nan_to_num(1.0)).sqrt_()
        fy, fx = frequencies(grid, D.device)
        f = torch.hypot(fy / grid.spacing[-2], fx / grid.spacing[-1])
        # The chord through the grid bounds the lowest frequencies, and interpolation damps the highest.
        self.C = (fy.sinc() * fx.sinc() / ((math.pi * f) ** 2 + max(grid.size[-2:]) ** -2).sqrt()).to(D)
        self.pixel = pixel_size(grid)

    def __call__(self, x: Tensor) -> Tensor:
        return _filter(x * self.root, self.C).mul_(self.root)

    def inverse(self, x: Tensor) -> Tensor:
        return _filter(x / self.root, 1 / self.C).div_(self.root)

    def noise(self) -> Tensor:
        """About the standard deviation of each voxel of FBP, in 1/mm."""
        return (self.root * self.pixel**0.5).reciprocal_()


class AdmmState(NamedTuple):
    z: Tensor
    u: Tensor  # what the prior took for noise: it was given z + u
    primal: Tensor  # the root mean square of x − z
    dual: Tensor  # that of the change in z, times ρ


def admm(
    A: Projector,
    y: Tensor,
    W: Tensor,
    M: Metric,
    x: Tensor,
    prior: Callable[[Tensor, Tensor], Tensor],
    rho: float,
    steps: int,
) -> Iterator[AdmmState]:
    """Yield the prior applied once to x, and then the iterates of

        x ← argmin ½ ‖Ax − y‖²_W + (ρ/2) ‖x − z + u‖²_M,   z ← prior(x + u, z),   u ← u + x − z.

    x takes that many `steps` of conjugate gradients, preconditioned by M. At a fixed point u is
    M⁻¹AᵀW(y − Az) / ρ, which is like FBP of the residual. So the prior meets the same kind of noise in every
    iteration, and ρ = 1 suits any dose. The prior gets its last result as a warm start.
    """
    z = prior(x, x)
    x, u = z.clone(), x - z
    yield AdmmState(z, u, _rms(u), _rms(u))
    g = A.T(W * (y - A(x)))  # the data's pull on x, which is kept current without a projection of its own
    while True:
        _data_step(A, W, M, rho, x, g, M(z - u - x).mul_(rho).add_(g), steps)
        u = u + x
        dual, z = z, prior(u, z)
        dual = rho * _rms(z - dual)
        yield AdmmState(z, u.sub_(z), _rms(x - z), dual)


def _data_step(
    A: Projector, W: Tensor, M: Metric, rho: float, x: Tensor, g: Tensor, r: Tensor, steps: int
) -> None:
    """Moves x and g in place. r is the whole objective's pull, and is used up."""
    p, before = torch.zeros_like(x), x.new_ones(())
    for _ in range(steps):
        s = M.inverse(r)
        now = (r * s).sum()
        p = s.addcmul_(p, now / before.clamp_min(1e-30))
        data = A.T(A(p).mul_(W))
        whole = M(p).mul_(rho).add_(data)
        alpha, before = now / (p * whole).sum().clamp_min(1e-30), now
        x.addcmul_(p, alpha), g.addcmul_(data, -alpha), r.addcmul_(whole, -alpha)
        del data, whole


def _filter(x: Tensor, response: Tensor) -> Tensor:
    """In place, and a few slices at a time, which stay in the cache."""
    for part in x.view(-1, *x.shape[-2:]).split(4 if x.is_cpu else 64):
        part.copy_(torch.fft.irfft2(torch.fft.rfft2(part) * response, x.shape[-2:]))
    return x


def _rms(x: Tensor) -> Tensor:
    return x.square().mean().sqrt()

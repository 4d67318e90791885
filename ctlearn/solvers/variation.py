"""Total variation, and the step of its dual variable in a primal-dual solver.

Each is written once in tensor operations, for any device and with gradients. Where neither is needed, the
same sums run in `variation_kernels`, in one pass over the image instead of a dozen.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ctlearn.geometry import Grid

RELAXATION = 1.8  # sets how fast the minimum is reached, not where it lies


def variation(x: Tensor, grid: Grid, squared: bool = False) -> Tensor:
    """Return Σ |∇x|, or Σ |∇x|², for each image. The image's axes are kept, with length one."""
    kernels = _kernels(x)
    if kernels:
        return kernels.variation(x, tuple(axis_weights(grid).values()), squared)  # type: ignore[no-any-return]
    lengths = _squared_length(gradient(x, grid))
    return (lengths if squared else lengths.sqrt()).sum(tuple(range(-grid.ndim, 0)), keepdim=True)


def dual_step(
    u: Tensor, x: Tensor, rho: Tensor, weight: float | Tensor, g: Tensor, grid: Grid
) -> tuple[Tensor, Tensor]:
    """Return u relaxed toward u' = u + ρ ∇x, cut to unit length, and g + weight ∇ᵀ(2u' − u).

    u and g may be overwritten. ρ and `weight` have one value for each image, or one for all.
    """
    alike = u.shape[1:] == x.shape == g.shape and u.dtype == x.dtype == g.dtype
    kernels = _kernels(u, x, rho, weight, g) if alike else None
    if kernels:
        return kernels.dual_step(u, x, rho, weight, g, tuple(axis_weights(grid).values()), RELAXATION)  # type: ignore[no-any-return]
    new = u.addcmul(gradient(x, grid), rho)
    u, push = relax(u, new * _squared_length(new).clamp_min(1).rsqrt())
    return u, g + weight * gradient_transpose(push, grid)


def gradient(x: Tensor, grid: Grid) -> Tensor:
    """Forward differences, (axis, *x.shape), per length of a pixel. They are zero at each axis's end."""
    slopes = []
    for axis, weight in axis_weights(grid).items():
        slope = x.diff(dim=axis, append=x.narrow(axis, -1, 1))
        slopes.append(slope if weight == 1 else weight * slope)
    return torch.stack(slopes)


def gradient_transpose(slopes: Tensor, grid: Grid) -> Tensor:
    """The adjoint of `gradient`, for slopes that are zero at each axis's end."""
    result = torch.zeros_like(slopes[0])
    for slope, (axis, weight) in zip(slopes, axis_weights(grid).items(), strict=True):
        result = result.add(slope.roll(1, axis) - slope, alpha=weight)
    return result


def axis_weights(grid: Grid) -> dict[int, float]:
    """Return, for each axis, the length of a pixel over that of a step along it."""
    return {axis: min(grid.spacing[-2:]) / grid.spacing[axis] for axis in range(-grid.ndim, 0)}


def _squared_length(vectors: Tensor) -> Tensor:
    first, *others = vectors.unbind()
    return functools.reduce(lambda total, v: total.addcmul(v, v), others, first.square())


def relax(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """A dual variable's next value, and the 2 new − old with which it pushes x."""
    return old.lerp(new, RELAXATION), old.lerp(new, 2.0)


def _kernels(*values: float | Tensor) -> Any:
    """Return the kernels' module if these are plain values on the CPU, whose derivatives nobody follows."""
    if (
        torch.compiler.is_compiling()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    ):
        return None
    for value in values:
        if isinstance(value, Tensor) and not (value.is_cpu and value.dtype in (torch.float32, torch.float64)):
            return None
        if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
            return None
    from ctlearn.solvers import variation_kernels  # numba is slow to import

    return variation_kernels

"""The functions of `variation` for the CPU. They work a row at a time, which stays in the cache.

`weights` has one number for each axis of an image. A stack of slices is taken as volumes of one slice each.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ctlearn.operators.backends.cpu.threads import inner_kernel, kernel, run, split

Weights = tuple[float, ...]


def variation(x: Tensor, weights: Weights, squared: bool) -> Tensor:
    volumes = _volumes(x, weights)
    sums = np.zeros(volumes.shape[:2])
    planes = np.arange(sums.size)
    run(lambda some: _variation(volumes, planes[some], weights, squared, sums), _shares(planes))
    return torch.from_numpy(sums.sum(1)).to(x).reshape(x.shape[: -len(weights)] + (1,) * len(weights))


def dual_step(
    u: Tensor, x: Tensor, rho: Tensor, weight: float | Tensor, g: Tensor, weights: Weights, relaxation: float
) -> tuple[Tensor, Tensor]:
    u, g, volumes = u.contiguous(), g.contiguous(), _volumes(x, weights)
    each = x.shape[: -len(weights)] + (1,) * len(weights)
    factors = [
        torch.as_tensor(v, dtype=x.dtype, device="cpu").detach().expand(each).flatten() for v in (rho, weight)
    ]
    arrays = (
        u.detach().numpy().reshape(len(u), *volumes.shape),
        volumes,
        _volumes(g, weights),
        torch.stack(factors).numpy(),
    )

    def step(planes: ndarray) -> None:
        run(lambda some: _dual_step(*arrays, planes[some], weights, relaxation), _shares(planes))

    numbers = np.arange(len(volumes) * volumes.shape[1]).reshape(volumes.shape[:2])
    step(numbers[:, 0::2].flatten())  # a slice pushes on the next, so no two neighbours run together
    step(numbers[:, 1::2].flatten())
    return u, g


def _volumes(x: Tensor, weights: Weights) -> ndarray:
    return x.detach().contiguous().numpy().reshape(-1, x.shape[-3] if len(weights) == 3 else 1, *x.shape[-2:])


def _shares(planes: ndarray) -> list[slice]:
    return split(len(planes), len(planes)) if len(planes) else []


@kernel
def _variation(x: ndarray, planes: ndarray, weights: Weights, squared: bool, sums: ndarray) -> None:
    slopes, lengths = np.empty((len(weights), x.shape[3]), x.dtype), np.empty(x.shape[3], x.dtype)
    for plane in planes:
        (n, z), total = divmod(plane, x.shape[1]), np.zeros(x.shape[3])
        for y in range(x.shape[2]):
            _gradient(x[n], z, y, weights, slopes)
            _squared_lengths(slopes, lengths)
            for i in range(len(total)):
                total[i] += lengths[i] if squared else math.sqrt(lengths[i])
        sums[n, z] = total.sum()


@kernel
def _dual_step(
    u: ndarray, x: ndarray, g: ndarray, factors: ndarray, planes: ndarray, weights: Weights, relaxation: float
) -> None:
    (_, depth, height, width), real, axes = x.shape, x.dtype.type, len(weights)
    new, cut, push = np.empty((axes, width), x.dtype), np.empty(width, x.dtype), np.empty(width, x.dtype)
    for plane in planes:
        n, z = divmod(plane, depth)
        rho, weight = factors[0, n], factors[1, n]
        for y in range(height):
            _gradient(x[n], z, y, weights, new)
            for axis in range(axes):
                old = u[axis, n, z, y]
                for i in range(width):
                    new[axis, i] = old[i] + rho * new[axis, i]
            _squared_lengths(new, cut)
            for i in range(width):
                cut[i] = real(1) / math.sqrt(real(1) if cut[i] < real(1) else cut[i])
            for axis in range(axes):
                old, gain = u[axis, n, z, y], weight * real(weights[axis])
                for i in range(width):
                    change = new[axis, i] * cut[i] - old[i]
                    push[i] = gain * (old[i] + real(2) * change)
                    old[i] += real(relaxation) * change
                k, j, first = _ahead(g.shape, z, y, axes - axis)
                here, ahead = g[n, z, y], g[n, k, j][first:]
                for i in range(len(ahead)):
                    here[i] -= push[i]
                for i in range(len(ahead)):
                    ahead[i] += push[i]


@inner_kernel
def _gradient(x: ndarray, z: int, y: int, weights: Weights, slopes: ndarray) -> None:
    for axis in range(len(weights)):
        k, j, first = _ahead(x.shape, z, y, len(weights) - axis)
        here, ahead, weight = x[z, y], x[k, j][first:], x.dtype.type(weights[axis])
        for i in range(len(ahead)):
            slopes[axis, i] = weight * (ahead[i] - here[i])
        for i in range(len(ahead), len(here)):
            slopes[axis, i] = 0


@inner_kernel
def _ahead(shape: tuple[int, ...], z: int, y: int, axis: int) -> tuple[int, int, int]:
    """Return the z, y and first x of a row's next voxels along x (1), y (2) or z (3)."""
    k, j = z + (axis == 3), y + (axis == 2)
    return (k, j, int(axis == 1)) if k < shape[-3] and j < shape[-2] else (z, y, shape[-1])


@inner_kernel
def _squared_lengths(vectors: ndarray, lengths: ndarray) -> None:
    lengths[:] = 0
    for axis in range(len(vectors)):
        for i in range(len(lengths)):
            lengths[i] += vectors[axis, i] * vectors[axis, i]

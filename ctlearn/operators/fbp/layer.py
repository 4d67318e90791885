"""Filtered back-projection."""

import math
import warnings
from collections.abc import Iterator
from itertools import accumulate, chain, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ctlearn.devices import resident
from ctlearn.errors import choice
from ctlearn.geometry import Beam, Grid, ParallelBeam
from ctlearn.operators import backends
from ctlearn.operators.fbp.filters import WINDOWS, convolve
from ctlearn.operators.fbp.plane import recipe_for
from ctlearn.operators.fbp.recipe import Recipe
from ctlearn.operators.library import apply, as_sinogram
from ctlearn.operators.plans import Views, check_pair, sinogram_shape

_SAMPLES = 1 << 17  # filtered at a time on a CPU, so that the FFT's arrays stay in the cache
# A large scan is filtered and back-projected in a few parts, so that its filtered copy never exists whole.
_MOST_PARTS, _LEAST_SAMPLES, _LEAST_VIEWS = 8, 1 << 21, 32
# What a sample of a view and a pixel cost in the Fourier domain, in updates of a pixel by the direct sum.
_SAMPLE_COST, _PIXEL_COST = 30, 60


class FBP(nn.Module):
    """Filtered back-projection is a differentiable layer from line integrals to attenuation in 1/mm.

    It maps (..., *geometry.shape) to (..., *grid.shape). A cone beam gets FDK on a circle and a weighted FBP
    on a helix. The redundancy weights of full, short and offset-detector scans follow from the geometry.

    On a CPU, a large parallel-beam scan is back-projected through the Fourier domain. That is as accurate,
    but leaves out the highest aliases of the interpolation between bins. Naming a `backend` turns it off.

    Args:
        geometry: A `ParallelBeam`, `FanBeam` or `ConeBeam`, or a `PoseBeam` that is near a circle.
        grid: The grid to reconstruct on. The source must lie outside it.
        filter: From sharp to smooth, "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        backend: The kernels to use, as for `Projector`.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan()
    >>> image = ct.FBP(scan.geometry, scan.grid, filter="hann")(scan.sinogram)
    >>> round(image[0, 20:28, 20:28].mean().item(), 4)  # water
    0.0192
    """

    def __init__(self, geometry: Beam, grid: Grid, filter: str = "ramp", backend: str | None = None) -> None:
        super().__init__()
        check_pair(geometry, grid)
        self.geometry, self.grid, self.backend = geometry, grid, backends.check(backend)
        self.filter = choice("filter", str(filter).lower(), WINDOWS)
        with torch.inference_mode(False):  # a layer that is built during validation may train later
            self._recipe = recipe_for(geometry, grid, self.filter)
            self._parts = _parts(self._recipe.views)
        self._fourier = self.backend == "auto" and _fourier_is_faster(geometry, grid)
        self._has_gradient = geometry.requires_grad

    def forward(self, sinogram: Any) -> Tensor:
        y, recipe = as_sinogram(sinogram, self.geometry.shape), self._recipe
        if self._has_gradient and torch.is_grad_enabled():
            warnings.warn(
                "FBP takes the geometry as constant, so none of its gradient passes through FBP. "
                "Pass geometry.detach().",
                stacklevel=2,
            )
        leading = y.shape[: -self.grid.ndim]
        if y.numel() == 0:
            return y.new_zeros(*leading, *self.grid.shape) + y.sum()  # empty, but part of the graph
        y = y.reshape(math.prod(leading), len(recipe.weights), -1, y.shape[-1])  # (batch, view, row, bin)
        y = y.mT if recipe.sideways else y
        y = y if recipe.order is None else y[:, resident(recipe.order, y.device)]

        parts, backend = self._parts, self.backend
        if self._fourier and y.is_cpu:
            parts, backend = [recipe.views], "fourier"  # each part would cost an FFT of the image
        per_view = len(y) * y.shape[2] * recipe.responses.shape[1]
        if y.is_cpu:
            most = max(1, _SAMPLES // per_view)
        else:
            most = max(y.shape[1] // _MOST_PARTS, 2 * _SAMPLES // per_view, 1)
        sizes = [_sizes(len(part.matrices), most) for part in parts]
        filtered = _filtered(recipe, y, [size for part in sizes for size in part])

        def backproject(k: int) -> Tensor:
            lines = _joined(filtered, sizes[k])
            return apply(parts[k], lines.reshape(-1, *sinogram_shape(parts[k])), backend)

        image = backproject(0)
        for k in range(1, len(sizes)):
            image += backproject(k)
        return image.reshape(*leading, *self.grid.shape)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}, filter={self.filter!r}"


def _fourier_is_faster(geometry: Beam, grid: Grid) -> bool:
    """Whether a back-projection through the Fourier domain takes at most half the time of the direct sum."""
    if not isinstance(geometry, ParallelBeam):
        return False
    samples = max(geometry.bins, 2 * grid.reach / geometry.bin_size)
    pixels = math.prod(grid.shape)
    return 2 * (_SAMPLE_COST * len(geometry) * samples + _PIXEL_COST * pixels) < len(geometry) * pixels


def _sizes(total: int, most: int) -> list[int]:
    return [min(most, total - first) for first in range(0, total, most)]


def _joined(chunks: Iterator[Tensor], sizes: list[int]) -> Tensor:
    """The next chunks of views as one array. On a CPU, each is freed before the next is made."""
    first = next(chunks)
    if len(sizes) == 1:
        return first
    if first.requires_grad or not first.is_cpu:
        return torch.cat([first, *(next(chunks) for _ in sizes[1:])], 1)
    joined = first.new_empty(len(first), sum(sizes), *first.shape[2:])
    for start, chunk in zip(accumulate([0, *sizes[:-1]]), chain([first], chunks), strict=False):
        joined[:, start : start + chunk.shape[1]] = chunk
    return joined


def _filtered(recipe: Recipe, y: Tensor, sizes: list[int]) -> Iterator[Tensor]:
    """The filtered views, in chunks of these sizes."""
    responses = resident(recipe.responses, y.device, torch.promote_types(y.dtype, torch.cfloat))
    chunks, first = y.split(sizes, 1), 0  # the gradient of each separate slice would be as large as y
    for k, size in enumerate(sizes):
        lines = convolve(_terms(recipe, chunks, k, slice(first, first + size)), responses, recipe.views.bins)
        if not y.is_cpu:
            lines = lines.contiguous()  # which frees the FFT's padding
        yield lines
        first += size


def _terms(recipe: Recipe, chunks: tuple[Tensor, ...], k: int, views: slice) -> list[Tensor]:
    """What each of the recipe's responses filters, for chunk k."""
    y = chunks[k]

    def table(values: Tensor) -> Tensor:
        return resident(values, y.device, y.dtype)[views, None]

    if recipe.level is None or recipe.rise is None:
        return [y * table(recipe.weights)]
    slant = (table(recipe.level) + table(recipe.rise).mT).rsqrt()
    if recipe.shares is not None:
        slant = slant * resident(recipe.shares, y.device, y.dtype)
    terms = [y * (table(recipe.weights) * slant)]
    if recipe.drift is not None:
        before = chunks[k - 1][:, -1:] if k else y[:, :1]
        after = chunks[k + 1][:, :1] if k + 1 < len(chunks) else y[:, -1:]
        around = torch.cat([before, y, after], 1)
        terms.append((table(recipe.drift) * y).add(around[:, 2:] - around[:, :-2], alpha=0.5) * slant)
    return terms


def _parts(views: Views) -> list[Views]:
    total = len(views.matrices)
    count = max(1, min(_MOST_PARTS, math.prod(views.sinogram_shape) // _LEAST_SAMPLES, total // _LEAST_VIEWS))
    return [
        views._replace(matrices=views.matrices[a:b].clone(), sights=views.sights[a:b].clone())
        for a, b in pairwise(total * k // count for k in range(count + 1))
    ]

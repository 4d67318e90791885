"""Plug-and-play reconstruction by half-quadratic splitting (Zhang et al., IEEE TPAMI 44:6360, 2022).

    x ← D(x + d, σ),  where  d = argmin ‖A(x + d) − y‖²_W + λ ‖d‖² / σ²

W holds the rays' inverse variances, so the data count for more at a higher dose. σ falls in each round.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ctlearn.errors import InputError, count, dims, positive
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.initial import initial_estimate
from ctlearn.methods.common.loading import load
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.registry import register
from ctlearn.methods.red_cnn import Denoiser
from ctlearn.nets.layers import smooth
from ctlearn.nets.registry import build
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.noise import inverse_variance, with_dose
from ctlearn.solvers import haar
from ctlearn.solvers.consistency import DataConsistency

_LAMBDA = 0.23  # the paper's. A data step then adds noise of about σ, at any dose
_MODEL_ERROR = 0.1  # what pixels cannot represent of a line integral, in pixels of the peak
_CG_ITERATIONS = 2


@register("pnp")
class PlugAndPlay(Method):
    """The method `pnp` is plug-and-play reconstruction: any denoiser alternates with a data-consistency step.

    Args:
        denoiser: A function or `nn.Module` that is called as `denoiser(image, sigma)`, like deepinv's, or
            with the image alone. The image is (slice, 1, y, x), from 0 in air to 1 in its densest part, and
            `sigma` is the standard deviation of the noise on that scale. It may also be a trained `red_cnn`,
            or its checkpoint. By default, Haar wavelets are thresholded.
        iterations: The rounds. Each costs three projections, two back-projections and the denoiser.
        sigma: Its first and its last value. It falls by the same factor in each round.
        strength: The denoiser's weight against the data.

    >>> import ctlearn as ct
    >>> def median(image, sigma):
    ...     return torch.stack([image, image.roll(1, -1), image.roll(1, -2)]).median(0).values
    >>> ct.create("pnp", denoiser=median).reconstruct(ct.data.example_scan(views=20))
    Reconstruction(image (1, 48, 48), stages [])
    """

    working_copies = (16, 5)
    slice_context = 0
    needs = Needs(whole_projections=False)

    def __init__(
        self,
        denoiser: Callable[..., Tensor] | Mapping[str, object] | str | os.PathLike[str] | None = None,
        iterations: int = 16,
        sigma: Sequence[float] = (0.1, 0.01),
        strength: float = 1.0,
    ) -> None:
        super().__init__()
        self.denoiser = _resolved(denoiser)
        self.iterations = count("iterations", iterations)
        self.strength = positive("strength", strength)
        if not isinstance(sigma, list | tuple) or len(sigma) != 2:
            raise InputError(f"sigma is [first, last], such as [0.1, 0.01], but is {sigma!r}.")
        self.sigma = [positive("sigma", value) for value in sigma]
        self.eval()

    def forward(self, scan: Scan) -> Reconstruction:
        return in_batches(self._iterate, scan)

    def _iterate(self, scan: Scan) -> Reconstruction:
        scan = with_dose(scan)
        A, start = Projector(scan.geometry, scan.grid), initial_estimate(scan)
        peak = _peak(start)
        model_error = _MODEL_ERROR * max(scan.grid.spacing[-2:]) * peak
        W = (inverse_variance(scan, model_error**2) * peak**2).expand_as(scan.sinogram)
        y, weight, views = scan.sinogram / peak, A.T(W), W.new_full((), len(scan.geometry))
        x = start / peak
        first, last = self.sigma
        for sigma in reversed(np.geomspace(last, first, self.iterations).tolist()):
            step = DataConsistency(A, y, W, weight, views, sigma / (_LAMBDA * self.strength) ** 0.5)
            x = self._denoised(x + step(x, _CG_ITERATIONS), sigma, scan.water / peak).clamp_min(0)
        return Reconstruction(x * peak, scan)

    def _denoised(self, x: Tensor, sigma: float, water: Tensor) -> Tensor:
        """Return the denoiser's result for each slice. `water` is its value in each image of the batch."""
        together = 1 if x.is_cpu else SLICE_BATCH  # on a CPU, a batch's features overflow the cache
        denoiser = self.denoiser
        if isinstance(denoiser, Denoiser):  # which knows tissue by its HU
            parts = (x / water).flatten(0, -3).split(together)
            return x + water * torch.cat([denoiser.correction(part) for part in parts]).reshape(x.shape)
        parts = x.reshape(-1, 1, *x.shape[-2:]).split(together)
        return torch.cat([_apply(denoiser, part, sigma) for part in parts]).reshape(x.shape)


def shrink_wavelets(image: Tensor, sigma: float) -> Tensor:
    """Return the image with its undecimated Haar bands soft-thresholded at twice their noise, σ / 2."""
    return haar.shrink(image, image.new_full((), sigma))


def _resolved(denoiser: object) -> Callable[..., Tensor]:
    if denoiser is None:
        return shrink_wavelets
    if isinstance(denoiser, Mapping):
        return build(denoiser)
    if isinstance(denoiser, str | os.PathLike):
        denoiser = load(denoiser)
    if not callable(denoiser) or (isinstance(denoiser, Method) and not isinstance(denoiser, Denoiser)):
        kind = type(denoiser).__name__
        raise InputError(f"denoiser is a function of an image and sigma, or a red_cnn, not a {kind}.")
    return denoiser


def _apply(denoiser: Callable[..., Tensor], images: Tensor, sigma: float) -> Tensor:
    """Call a denoiser, with sigma if it takes a second argument."""
    arguments: tuple[object, ...] = (images, sigma)
    try:
        inspect.signature(denoiser.forward if isinstance(denoiser, nn.Module) else denoiser).bind(*arguments)
    except TypeError:
        arguments = (images,)
    result = denoiser(*arguments)
    if result.shape != images.shape:
        raise InputError(
            f"The denoiser must keep the shape {dims(images.shape)}, but gave {dims(result.shape)}."
        )
    return result.to(images)


def _peak(images: Tensor) -> Tensor:
    """Return each image's largest value without its noise, shaped to broadcast against the batch."""
    smoothed = smooth(images.flatten(0, -3), 3).reshape(images.shape)
    return smoothed.amax(tuple(range(1, images.ndim)), keepdim=True).clamp_min(1e-12)

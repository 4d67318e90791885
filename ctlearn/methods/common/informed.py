"""A refiner whose network also sees the local noise level, and what the scan shows that its image lacks.

The inputs and their scales are part of a checkpoint's format.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ctlearn.geometry.grid import coarser
from ctlearn.methods.common.refiner import MIRRORS, Refiner
from ctlearn.nets.layers import compress, enlarge, run_padded, smooth
from ctlearn.nets.registry import build
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.long_object import lengthen, pad_long_object
from ctlearn.physics.noise import inverse_variance, with_dose
from ctlearn.preprocessing.extrapolation import ray_spacing
from ctlearn.solvers.consistency import DataConsistency

_SCALES = (0.02, 0.5)  # the least and the largest unit of fine detail, in units of water
_MODEL_ERROR = 0.2  # what pixels cannot represent of a line integral, in pixels of water
_SIGMA = 0.05  # the expected size of a data-consistency correction, in units of water
_NOISE_VIEWS = 48  # enough for the smooth map of the noise


class InformedRefiner(Refiner):
    """A refiner whose U-Net is given a `residual` and the `noise` beside the image.

    Fine detail goes in and comes out in units of the noise, so that one network suits every dose.

    Args:
        options: The U-Net's arguments.
    """

    network: Any

    def __init__(self, **options: Any) -> None:
        super().__init__(build({**options, "in_channels": 8, "out_channels": 4}))

    def repeat(self, image: Tensor, scan: Scan, count: int, residual: Tensor | None = None) -> Tensor:
        """Refine an image after `count` earlier calls. Each sees another mirror image, so it errs anew."""
        return self._refine(image, scan, self.hints(image, scan, residual), count % MIRRORS)

    def hints(self, image: Tensor, scan: Scan, residual: Tensor | None = None) -> dict[str, Tensor]:
        """Return both maps in 1/mm. The residual is by default a data-consistency step's correction."""
        scan = with_dose(scan)
        residual = data_correction(image, scan) if residual is None else residual
        return {"residual": residual, "noise": _noise(scan)}

    def correct(self, images: Tensor, **hints: Tensor) -> Tensor:
        """Return the corrected images. All are (image, y, x) in units of water, and zero beyond the field."""
        residual = hints.get("residual", torch.zeros_like(images))
        noise = hints.get("noise", torch.full_like(images, _SCALES[0]))
        scale = (noise.square() + _SCALES[0] ** 2).sqrt().clamp_max(_SCALES[1])
        blurred = smooth(images, 3)
        detail = images - blurred
        inputs = [
            *(compress(x / scale) for x in (residual, detail, blurred - smooth(blurred, 9))),
            compress(2 * (images - 1)),
            (10 * (blurred - 1)).tanh(),  # soft tissue
            (10 * blurred).tanh(),  # air and lung
            scale.log() + 3,
            torch.ones_like(images),
        ]
        x = torch.stack(inputs, 1) * (noise > 0)[:, None]
        own, broad, restored, removed = run_padded(self.network, x, self.network.multiple).unbind(1)
        return images + scale * own + 0.2 * smooth(broad, 9) + restored * residual - removed * detail


def data_correction(image: Tensor, scan: Scan, iterations: int = 2) -> Tensor:
    """Return the change to the image that the weighted data ask for, by conjugate gradients."""
    scan, kept = pad_long_object(scan)
    A, water = Projector(scan.geometry, scan.grid), scan.water
    W = inverse_variance(scan, (_MODEL_ERROR * max(scan.grid.spacing[-2:]) * water) ** 2) * water**2
    W = W.expand_as(scan.sinogram)
    step = DataConsistency(A, scan.sinogram / water, W, A.T(W), W.new_full((), len(scan.geometry)), _SIGMA)
    correction = step(lengthen(image, scan, kept) / water, iterations) * water
    return correction if scan.grid.ndim == 2 else correction[..., kept, :, :]


@torch.no_grad()
def _noise(scan: Scan) -> Tensor:
    """Return about half of the standard deviation of each pixel of FBP, in 1/mm, and never zero."""
    beam, grid = scan.geometry, scan.grid
    sigma = inverse_variance(scan.replace(mask=None, validate=False)).rsqrt()
    if grid.ndim == 2:
        every = math.ceil(len(beam) / _NOISE_VIEWS)
        beam, sigma = beam[::every], sigma[..., ::every, :]
    A = Projector(beam, coarser(grid, 4))
    mean = enlarge(A.T(sigma) / A.T(sigma.new_ones(beam.shape)).clamp_min(1e-12), grid.shape)
    pitch = ray_spacing(beam)
    gain = math.sqrt(0.1 * pitch / (len(scan.geometry) * max(pitch, *grid.spacing[-2:]) ** 3))
    return (gain * mean).clamp_min(1e-6 * scan.water)

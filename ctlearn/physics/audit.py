"""Whether the measurements support an image, and where they do not.

The residual Ax − y is filtered along the detector with a Mexican hat as wide as a lesion, and back-projected
with each ray weighted by its precision. At every voxel that estimates the contrast of a lesion that the image
has and the object has not, and its standard deviation follows from the dose. The hat is local and blind to
smooth errors, so a fault shows where it is, even in a truncated scan.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.errors import InputError, dims, positive
from ctlearn.geometry import Beam, Grid
from ctlearn.memory import SLICE_BATCH
from ctlearn.operators import Projector
from ctlearn.operators.library import as_image
from ctlearn.physics.long_object import Extent
from ctlearn.physics.noise import (
    inverse_variance,
    is_truncated,
    object_mean,
    robust_sigma,
    scan_noise,
    typical_attenuation,
)
from ctlearn.physics.scan import Scan
from ctlearn.physics.spectral.model import SpectralModel

THRESHOLD = 5.0  # standard deviations, which noise alone reaches in about one slice in a hundred

_TOLERANCE = 0.005  # of the typical attenuation: a contrast so small that no dose makes it a finding
_VOXEL_ERROR = 0.1  # of a projection's second difference over one pixel: the detail that voxels cannot hold
_DETECTOR_BLUR = 0.6  # half a blur's variance in square bins, over the correlation that it gives the noise
_BLUR = 0.06  # in square pixels: at the threshold, it excuses a blur with a standard deviation of 0.8 pixels
_UNEXPLAINED = 3.0  # the residual above which an image does not account for the outside of a truncated scan
_HAT = 0.5  # its standard deviation, in diameters of the lesion


@dataclass(frozen=True, eq=False)
class Audit:
    """`map` is shaped like the image, in standard deviations, and is positive where the image is too bright.

    `residual` is the root mean square of Ax − y in units of the expected noise, for each slice or volume. The
    true image gives about 1. Less means that noise was fitted, and more that the scan is not explained.
    """

    map: Tensor
    residual: Tensor
    reach: tuple[int, ...]  # the lesion's diameter in voxels: flags this near count as one region

    @property
    def flagged(self) -> Tensor:
        return self.map.abs() > THRESHOLD

    def summary(self) -> dict[str, float]:
        """The residual of all images together, the number of flagged regions and the map's largest size."""
        images = self.flagged.reshape(-1, *self.map.shape[self.residual.ndim :]).cpu().numpy()
        return {
            "residual": float(self.residual.square().mean().sqrt()),
            "flagged_regions": sum(
                scipy.ndimage.label(scipy.ndimage.maximum_filter(image, self.reach))[1]
                for image in images
                if image.any()
            ),
            "largest_deviation": float(self.map.abs().max()),
        }


@torch.no_grad()
def audit(image: Any, scan: Scan, size: float | None = None) -> Audit:
    """Test an attenuation image from any source against its scan.

    `size` is the diameter of the faults to look for. By default it is a fortieth of the grid's width, which
    is 10 mm on a body, and five pixels or more. A spectral scan's channels are corrected for water first.
    """
    image, shape = as_image(image, scan.grid.shape), (*scan.leading, *scan.grid.shape)
    if image.numel() != math.prod(shape):
        raise InputError(f"The image is {dims(image.shape)}, but its scan calls for {dims(shape)}.")
    A, step = Projector(scan.geometry, scan.grid), _batch_size(scan)
    predictions = map(A, image.reshape(-1, *scan.grid.shape).split(step))
    found = _compare(predictions, scan.to(image.device), A, size)
    return Audit(
        found.map.reshape(image.shape), found.residual.reshape(image.shape[: -A.grid.ndim]), found.reach
    )


@torch.no_grad()
def audit_components(photoelectric: Tensor, compton: Tensor, scan: Scan) -> Audit:
    """Test a decomposition through the polychromatic model. Each voxel shows its worst channel."""
    assert scan.spectrum is not None
    A = Projector(scan.geometry, scan.grid)
    predicted = SpectralModel(scan.spectrum)(A(torch.stack([photoelectric, compton])))
    predictions = predicted.reshape(-1, *scan.geometry.shape).split(_batch_size(scan))
    found = _compare(predictions, scan.replace(spectrum=None).to(compton.device), A, None)
    deviations = found.map.reshape(-1, *compton.shape)
    residuals = found.residual.reshape(-1, *compton.shape[: -A.grid.ndim])
    worst = deviations.gather(0, deviations.abs().argmax(0, keepdim=True))[0]
    return Audit(worst, residuals.square().mean(0).sqrt(), found.reach)


def _batch_size(scan: Scan) -> int:
    return SLICE_BATCH if scan.grid.ndim == 2 else 1


def _compare(predictions: Iterable[Tensor], scan: Scan, A: Projector, size: float | None) -> Audit:
    grid, pixel = scan.grid, max(scan.grid.spacing[-2:])
    size = max(max(grid.size[-2:]) / 40, 5 * pixel) if size is None else positive("size", size)
    pitch = scan.geometry.default_grid().spacing  # between the rays at the axis, along z first
    maps, residuals, explained = [], [], _counted(scan)
    for predicted, batch in zip(predictions, scan.batches(_batch_size(scan)), strict=True):
        counted = explained if batch.mask is None else explained * batch.mask
        residual = (predicted - batch.sinogram) * counted
        noise = scan_noise(batch)
        dosed = batch.replace(photons=noise.photons, mask=None)
        level = 1 / inverse_variance(dosed)
        voxels = (_VOXEL_ERROR * _bend(predicted, pixel / pitch[-1])) ** 2
        voxels += (_DETECTOR_BLUR * noise.correlation * _bend(predicted, 1)) ** 2
        # A blur lowers the noise of single readings, but not that of the lesion-sized means in the map.
        squares = residual.square() / (level * noise.variance + voxels)
        share = counted.expand_as(residual).flatten(1).mean(1).clamp_min(1e-12)
        residuals.append((squares.flatten(1).mean(1) / share).sqrt())
        if batch.mask is not None:  # to the hats, a gap in a smooth error would look like a lesion
            residual = batch.replace(sinogram=residual).sinogram
        search = partial(_deviations, residual, level + voxels, batch, A, size, pitch)
        deviations = search(interior=False)
        if (interior := is_truncated(batch).flatten() & (residuals[-1] > _UNEXPLAINED)).any():
            deviations[interior] = search(interior=True)[interior]
        maps.append(deviations)
    return Audit(torch.cat(maps), torch.cat(residuals), tuple(math.ceil(size / s) for s in grid.spacing))


def _counted(scan: Scan) -> Tensor:
    """Zero for the rays that run through a long object beyond the grid, which no image can explain."""
    rows = Extent(scan).explained() if scan.grid.ndim == 3 else torch.tensor(True)
    return (rows | ~rows.any())[..., None].to(scan.sinogram)


def _deviations(
    residual: Tensor,
    variance: Tensor,
    scan: Scan,
    A: Projector,
    size: float,
    pitch: tuple[float, ...],
    interior: bool,
) -> Tensor:
    """`interior` is for an image that lacks what lies outside a truncated scan's field.

    All views then weigh the same, so that the outside adds only a smooth background, and a hat of the fourth
    order removes that. What is left of its streaks counts as noise.
    """
    beam, grid = scan.geometry, scan.grid
    hats = _hats(beam.bins, pitch[-1], size, order=4 if interior else 2).to(residual)
    bells = _bells(residual.shape[-2], pitch[0], size).to(residual) if grid.ndim == 3 else None

    def filtered(sinogram: Tensor, power: int = 1) -> Tensor:
        lines = sinogram @ hats.T**power
        return lines if bells is None else bells**power @ lines

    # Rays through air are so precise that they would flag the ordinary noise of a good image.
    variance = filtered(variance.maximum(object_mean(scan, variance.log()).exp() / 3), 2)
    blur = _BLUR * filtered(_bend(scan.sinogram, max(grid.spacing[-2:]) / pitch[-1]))
    weights = (torch.ones_like(variance) if interior else 1 / (variance + blur**2)).where(variance > 0, 0)
    weights = weights if scan.mask is None else weights * scan.mask
    total = A.T(weights).clamp_min(torch.finfo(weights.dtype).tiny)
    contrast, blurred = (A.T(weights * values) / total for values in (filtered(residual), blur))
    noise = A.T(weights**2 * variance) / total * _per_view(beam, grid, pitch).to(total) / total
    allowed = noise + blurred**2 + (_TOLERANCE * typical_attenuation(scan, A)) ** 2

    if interior:
        beam = beam.replace(bins=max(1, int(hats.any(1).sum() - size / pitch[-1])))
    seen = beam.sees(grid).to(residual.device)
    deviations = (contrast * allowed.rsqrt()).where(seen, 0)
    if interior and seen.any():
        spread = robust_sigma(deviations[:, seen])
        deviations = deviations / spread.clamp_min(1).reshape(-1, *[1] * grid.ndim)
    return deviations


def _bend(sinogram: Tensor, pixel: float) -> Tensor:
    """The second difference along the detector, over a pixel that is this many bins wide."""
    return pad(sinogram.diff(n=2), (1, 1))[..., : sinogram.shape[-1]] * pixel**2


def _per_view(beam: Beam, grid: Grid, pitch: tuple[float, ...]) -> Tensor:
    """What the rays of one view add up to in a voxel. It grows off the axis, as the source comes nearer."""
    across = (-1,) if grid.ndim == 2 else (-1, 0)
    at_axis = grid.spacing[-2] * math.prod(max(grid.spacing[k] / pitch[k], 2 / 3) for k in across)
    off_axis = torch.hypot(*grid.positions()[-2:]) / beam.orbit_radius
    return at_axis * (1 - off_axis.clamp_max(0.7) ** 2) ** -(1.5 * len(across))


def _hats(bins: int, pitch: float, size: float, order: int) -> Tensor:
    """(bin, bin): filters that give the attenuation of a disc around each bin, or zero near the ends.

    Each is a bell times an even polynomial, and is blind to all polynomials below its order.
    """
    sigma = max(min(_HAT * size / pitch, bins / 16), 1.0)  # in bins
    reach = math.ceil(3.5 * sigma)
    lag = torch.arange(-reach, reach + 1, dtype=torch.float64) / sigma
    powers, bell = lag[:, None] ** torch.arange(0, order + 1, 2), (-(lag**2) / 2).exp()
    hat = bell * (powers @ (powers.T * bell @ powers).inverse()[-1])
    hat /= hat @ (2 * pitch * sigma * (0.25 / _HAT**2 - lag**2).clamp_min(0).sqrt())  # the disc's chords
    hats = torch.zeros(bins, bins)
    for first in range(bins - 2 * reach):
        hats[first + reach, first : first + len(hat)] = hat
    return hats


def _bells(rows: int, pitch: float, size: float) -> Tensor:
    """(row, row): means over about a lesion's height."""
    z = pitch * torch.arange(rows, dtype=torch.float64)
    bells = (-0.5 * ((z - z[:, None]) / (size / 4)) ** 2).exp() * ((z - z[:, None]).abs() <= size)
    return bells / bells.sum(1, keepdim=True)

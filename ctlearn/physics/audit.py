"""Whether the measurements support an image, and where they do not.

The residual Ax − y is filtered along the detector with a Mexican hat as wide as a lesion, and back-projected
with each ray weighted by its precision. At every voxel that estimates the contrast of a lesion that the image
has and the object has not, and its standard deviation follows from the dose. The hat is local and blind to
smooth errors, so a fault shows where it is, even in a truncated scan.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.devices import on_host, send
from ctlearn.errors import InputError, dims, positive
from ctlearn.geometry import Beam, Grid
from ctlearn.memory import SLICE_BATCH
from ctlearn.operators import Projector
from ctlearn.operators.library import as_image
from ctlearn.physics.binning import thinned
from ctlearn.physics.long_object import Extent
from ctlearn.physics.misfit import VIEWS, Misfit, Verdict, measure_misfit
from ctlearn.physics.noise import (
    inverse_variance,
    is_truncated,
    order_one,
    rescaled,
    robust_sigma,
    scan_noise,
    typical_attenuation,
    typical_integral,
    with_dose,
    with_same_noise,
)
from ctlearn.physics.noise_spectrum import estimate_noise
from ctlearn.physics.scan import Scan
from ctlearn.physics.spectral.model import SpectralModel

THRESHOLD = 5.0  # standard deviations, which noise alone reaches in about one slice in a hundred

_TOLERANCE = 0.005  # of the typical attenuation: a contrast so small that no dose makes it a finding
_VOXEL_ERROR = 0.1  # of a projection's second difference over one pixel: the detail that voxels cannot hold
_DETECTOR_BLUR = 0.6  # half a blur's variance in square bins, over the correlation that it gives the noise
_BLUR = 0.06  # in square pixels: at the threshold, it excuses a blur with a standard deviation of 0.8 pixels
_UNEXPLAINED = 3.0  # the residual above which an image does not account for the outside of a truncated scan
_SYSTEMATIC = 0.15  # of the misfit of single rays, which stays in their mean over all directions
_NOISE_SLACK = 1.2  # by which the noise may be underestimated
_SAMPLED_VIEWS, _SAMPLED_RAYS = 12, 16384  # from which a median is taken
_MARGIN = 1  # slices
_HAT = 0.5  # its standard deviation, in diameters of the lesion
_PARTS = 24  # of a scan's views. A part needs about a dozen working arrays, which is half a sinogram
_CPU_RAYS = 1 << 17  # a smaller part would save a CPU no memory to speak of


@dataclass(frozen=True, eq=False)
class Audit:
    """An audit tells whether and where a scan's measurements support an image.

    `map` is shaped like the image, in standard deviations, and is positive where the image is too bright.
    `residual` is the root mean square of Ax − y in units of the expected noise, for each slice or volume. The
    true image gives about 1. Less means that noise was fitted, and more that the scan is not explained.
    Hardening and scatter raise it in any measured scan, so the verdict goes by `misfit` and `plain_misfit`:
    the shares of the scan's detail that the image and a plain solver leave unexplained, beyond the noise.
    """

    map: Tensor
    residual: Tensor
    reach: tuple[int, ...]  # the lesion's diameter in voxels: flags this near count as one region
    misfit: Tensor | None = None
    plain_misfit: Tensor | None = None

    def verdict(self) -> Verdict:
        """Return whether the image explains its scan about as well as a plain solver would."""
        if self.misfit is None or self.plain_misfit is None:
            raise InputError("This audit has no misfit to judge by.")
        return Misfit(self.misfit, self.plain_misfit).verdict()

    def per_image(self, change: Callable[[Tensor], Tensor], deviations: Tensor) -> "Audit":
        """Return the audit with another map, and with each field that has a value for each image changed."""
        misfits = (None if values is None else change(values) for values in (self.misfit, self.plain_misfit))
        return Audit(deviations, change(self.residual), self.reach, *misfits)

    @property
    def flagged(self) -> Tensor:
        return self.map.abs() > THRESHOLD

    def summary(self) -> dict[str, float]:
        """Return the residual of all images, the number of flagged regions and the largest deviation."""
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
def audit(image: Any, scan: Scan, size: float | None = None, outside: Tensor | None = None) -> Audit:
    """Test an attenuation image from any source against its scan.

    `size` is the diameter of the faults to look for. By default it is a fortieth of the grid's width, which
    is 10 mm on a body, and five pixels or more. A spectral scan's channels are corrected for water first.
    `outside` holds the line integrals of any matter that the image leaves out, as in a `Reconstruction`.
    """
    image, scan, outside = _comparable(image, scan, outside)
    A, step = Projector(scan.geometry, scan.grid), _batch_size(scan)
    rays = _Rays(scan, outside is not None)
    predictions = map(rays.project, image.reshape(-1, *scan.grid.shape).split(step))
    found = _compare(predictions, scan, A, rays.counted, size, outside)
    return found.per_image(
        lambda values: values.reshape(image.shape[: -A.grid.ndim]), found.map.reshape(image.shape)
    )


@torch.no_grad()
def quick_verdict(image: Any, scan: Scan, outside: Tensor | None = None) -> Verdict:
    """Return the verdict of an `audit` alone, which takes the projection of a few views."""
    image, scan, outside = _comparable(image, scan, outside)
    few = thinned(scan.water_corrected(), VIEWS)
    rays, step = _Rays(few, outside is not None), _batch_size(scan)
    rests = _batches_of(outside, scan, max(1, len(scan.geometry) // VIEWS))
    parts = zip(few.batches(step), image.reshape(-1, *scan.grid.shape).split(step), rests, strict=False)
    found = [measure_misfit(batch, rays.project(part), rays.counted, rest) for batch, part, rest in parts]
    return Misfit(*map(torch.cat, zip(*found, strict=True))).verdict()


def _comparable(image: Any, scan: Scan, outside: Tensor | None) -> tuple[Tensor, Scan, Tensor | None]:
    """Return the image, the scan of what it shows, and the rest, on one device and of order one."""
    image, shape = as_image(image, scan.grid.shape), (*scan.leading, *scan.grid.shape)
    if image.numel() != math.prod(shape):
        raise InputError(f"The image is {dims(image.shape)}, but its scan calls for {dims(shape)}.")
    scan = scan.to(image.device)
    factor = 1.0 if scan.spectrum is not None else order_one(scan)
    if factor != 1:
        image, scan = factor * image, rescaled(scan, factor)
    if outside is not None:
        scan = with_dose(scan.water_corrected())
        outside = factor * outside.to(scan.sinogram)
        scan = with_same_noise(scan, scan.sinogram - outside)
    return image, scan, outside


def _batches_of(sinogram: Tensor | None, scan: Scan, step: int = 1) -> Iterator[Tensor | None]:
    """Yield every so-manyth view of line integrals like the scan's, a batch at a time, or None for each."""
    if sinogram is None:
        return itertools.repeat(None)
    return iter(sinogram.reshape(-1, *scan.geometry.shape)[:, ::step].split(_batch_size(scan)))


@torch.no_grad()
def audit_components(
    photoelectric: Tensor, compton: Tensor, scan: Scan, agents: Mapping[str, Tensor] = {}
) -> Audit:
    """Test a decomposition through the polychromatic model. Each voxel shows its worst channel."""
    scan = scan.to(compton.device)
    assert scan.spectrum is not None
    A = Projector(scan.geometry, scan.grid)
    rays = _Rays(scan)
    predicted = SpectralModel(scan.spectrum, [*agents])(
        rays.project(torch.stack([photoelectric, compton, *agents.values()]))
    )
    predictions = predicted.reshape(-1, *scan.geometry.shape).split(_batch_size(scan))
    found = _compare(predictions, scan.replace(spectrum=None), A, rays.counted, None)
    deviations = found.map.reshape(-1, *compton.shape)
    worst = deviations.gather(0, deviations.abs().argmax(0, keepdim=True))[0]
    leading = compton.shape[: -A.grid.ndim]
    return found.per_image(lambda values: values.reshape(-1, *leading).square().mean(0).sqrt(), worst)


def _batch_size(scan: Scan) -> int:
    return SLICE_BATCH if scan.grid.ndim == 2 else 1


def _compare(
    predictions: Iterable[Tensor],
    scan: Scan,
    A: Projector,
    explained: Tensor,
    size: float | None,
    outside: Tensor | None = None,
) -> Audit:
    grid, pixel = scan.grid, max(scan.grid.spacing[-2:])
    size = max(max(grid.size[-2:]) / 40, 5 * pixel) if size is None else positive("size", size)
    maps, residuals, misfits = [], [], []
    predictions = iter(predictions)
    for batch, rest in zip(scan.batches(_batch_size(scan)), _batches_of(outside, scan), strict=False):
        predicted = next(predictions).to(batch.sinogram.dtype)
        misfits.append(measure_misfit(batch, predicted, explained, rest))
        search = _Search(batch, predicted, A, explained, size)
        interior = search.truncated & (search.residual > _UNEXPLAINED) & (rest is None)
        everywhere = bool(interior.all())
        deviations = search.deviations(interior=everywhere)
        if interior.any() and not everywhere:
            deviations[interior] = search.deviations(interior=True)[interior]
        maps.append(deviations)
        residuals.append(search.residual)
        del search, predicted  # before the next is made
    reach = tuple(math.ceil(size / step) for step in grid.spacing)
    return Audit(torch.cat(maps), torch.cat(residuals), reach, *map(torch.cat, zip(*misfits, strict=True)))


class _Rays:
    """The rays that an image of a scan's grid can be held to, and its projection along them.

    `counted` is one for those rays, and zero where one meets a long object beyond the grid's ends. A grid may
    be too thin to hold any ray. Then the line integrals of the outside make up the rest, if they are known.
    Otherwise its end slices stand in for the next few.
    """

    def __init__(self, scan: Scan, outside_known: bool = False) -> None:
        self.margin, self.counted = 0, scan.sinogram.new_ones(1)
        grid = scan.grid
        if grid.ndim == 3:
            extent, depth = Extent(scan), grid.shape[0]
            rows = extent.explained()
            if not rows.any() and outside_known:
                rows = (extent.high > -1) & (extent.low < depth)
            elif not rows.any():
                self.margin = _MARGIN
                rows = (extent.low >= -_MARGIN) & (extent.high <= depth - 1 + _MARGIN)
                grid = grid.part([slice(-_MARGIN, depth + _MARGIN)])
            self.counted = send(rows[..., None], scan.sinogram.device, scan.sinogram.dtype)
        self.A = Projector(scan.geometry, grid)

    def project(self, images: Tensor) -> Tensor:
        if self.margin:
            index = torch.arange(-self.margin, images.shape[-3] + self.margin, device=images.device)
            images = images[..., index.clamp(0, images.shape[-3] - 1), :, :]
        return self.A(images)  # type: ignore[no-any-return]


class _Part(NamedTuple):
    """Some views of a batch."""

    A: Projector
    scan: Scan  # with its dose, and without its mask
    mask: Tensor | None
    predicted: Tensor
    explained: Tensor

    def used(self) -> Tensor:
        """Return one for each ray to compare, and zero for the others."""
        return (self.explained if self.mask is None else self.explained * self.mask).expand_as(self.predicted)

    def residual(self) -> Tensor:
        return (self.predicted - self.scan.sinogram) * self.used()


class _Search:
    """Compares a batch of a scan with the line integrals that an image predicts.

    It goes through the views in parts, so that it holds one sinogram and three images beside its input.
    """

    def __init__(self, scan: Scan, predicted: Tensor, A: Projector, explained: Tensor, size: float) -> None:
        self.beam, self.grid, self.size = scan.geometry, scan.grid, size
        self.pitch = scan.geometry.default_grid().spacing  # between the rays at the axis, along z first
        self.pixel = max(scan.grid.spacing[-2:]) / self.pitch[-1]  # in bins
        y, axes = scan.sinogram, tuple(range(-scan.grid.ndim, 0))
        self.truncated = is_truncated(scan).flatten()
        self.typical = typical_integral(scan)
        self.tolerance = _TOLERANCE * typical_attenuation(scan, A)
        host = scan.to("cpu")  # since the estimate takes more memory than the scan
        noise = estimate_noise(host) if scan.photons is None else scan_noise(host)
        photons = noise.photons.to(y) if scan.photons is None else scan.photons
        self.correlation, kept = noise.correlation.to(y), noise.variance.to(y)
        self.parts = [_part(scan, photons, predicted, explained, views) for views in _spans(scan)]
        few = slice(None, None, math.ceil(len(scan.geometry) / _SAMPLED_VIEWS))
        self.sample = _part(scan, photons, predicted, explained, few)

        def sums(part: _Part) -> Tensor:
            level, voxels = self._variances(part)
            mass = part.scan.sinogram.clamp_min(0) + 1e-9
            # A blur lowers the noise of single readings, but not that of the lesion-sized means in the map.
            squares = part.residual().square() / (level * kept + voxels)
            terms = squares, part.used(), mass * (level + voxels).log(), mass
            return torch.stack([term.sum(axes, keepdim=True) for term in terms])

        squares, used, logs, mass = torch.stack([sums(part) for part in self.parts]).sum(0)
        self.residual = (squares / used.clamp_min(1e-12)).sqrt().flatten()
        # Rays through air are so precise that they would flag the ordinary noise of a good image.
        self.least_variance = (logs / mass).exp() / 3

    def deviations(self, interior: bool) -> Tensor:
        """Return the map. `interior` is for an image that lacks what lies outside a truncated scan's field.

        All views then weigh the same, so that the outside adds only a smooth background, and a hat of the
        fourth order removes that. What is left of its streaks counts as noise.
        """
        beam, grid, y = self.beam, self.grid, self.parts[0].predicted
        hat = _hat(beam.bins, self.pitch[-1], self.size, order=4 if interior else 2)
        band = send(_band(hat), y.device, y.dtype)
        bells = (
            send(_bells(y.shape[-2], self.pitch[0], self.size), y.device, y.dtype) if grid.ndim == 3 else None
        )

        def filtered(sinogram: Tensor, power: int = 1) -> Tensor:
            lines = _along_bins(sinogram, band**power)
            return lines if bells is None else bells**power @ lines

        def weigh(part: _Part) -> tuple[Tensor, Tensor, Tensor]:
            variance = filtered(torch.add(*self._variances(part)).maximum(self.least_variance), 2)
            blur = _BLUR * filtered(_curvature(part.scan.sinogram, self.pixel))
            weights = (torch.ones_like(variance) if interior else 1 / (variance + blur**2)).where(
                variance > 0, 0
            )
            return weights if part.mask is None else weights * part.mask, variance, blur

        tolerance = self.tolerance if interior else torch.hypot(self.tolerance, self._systematic(filtered))

        # With the weights w, the map is Aᵀ(w r) / √(Aᵀ(w² variance) + Aᵀ(w blur)² + (tolerance Aᵀw)²).
        first, second = (y.new_zeros(len(y), *grid.shape) for _ in range(2))
        for part in self.parts:
            weights, _, blur = weigh(part)
            first += part.A.T(weights * blur)
            second += part.A.T(weights)
        allowed = first.square_().add_(second.mul_(tolerance).square_())
        contrast = second.zero_()
        per_view = send(_per_view(beam, grid, self.pitch), y.device, y.dtype)
        for part in self.parts:
            weights, variance, _ = weigh(part)
            allowed.addcmul_(part.A.T(weights * (weights * variance)), per_view)
            residual = part.residual()
            if part.mask is not None:  # to the hats, a gap in a smooth error would look like a lesion
                residual = part.scan.replace(sinogram=residual, mask=part.mask, validate=False).sinogram
            contrast += part.A.T(weights * filtered(residual))

        if interior:
            beam = beam.replace(bins=max(1, int(beam.bins - len(hat) + 1 - self.size / self.pitch[-1])))
        seen = beam.sees(grid)
        deviations = contrast.mul_(allowed.clamp_min_(torch.finfo(y.dtype).tiny).rsqrt_())
        deviations.masked_fill_(send(~seen, y.device), 0)
        if interior and seen.any():
            spread = robust_sigma(deviations.cpu()[:, seen]).to(y)  # sorting takes several copies
            deviations /= spread.clamp_min(1).reshape(-1, *[1] * grid.ndim)
        return deviations

    def _systematic(self, filtered: Callable[..., Tensor]) -> Tensor:
        """Return the contrast that the misfit all over the object excuses.

        Hardening, scatter and a detector's flaws leave a misfit in most rays, and a lesion in a few. So it is
        a median over the object's rays, less what the noise explains.
        """
        part = self.sample
        sigma = filtered(torch.add(*self._variances(part)), 2).sqrt()
        used = (part.scan.sinogram > self.typical / 3) & (sigma > 0) & (part.used() > 0)
        rays = torch.stack([filtered(part.residual()), sigma]).where(used, torch.nan).flatten(2)
        error, sigma = rays[..., :: math.ceil(rays.shape[-1] / _SAMPLED_RAYS)]
        beyond_noise = 1 - (_NOISE_SLACK / robust_sigma(error / sigma).clamp_min(_NOISE_SLACK)) ** 2
        return (_SYSTEMATIC * robust_sigma(error) * beyond_noise.sqrt()).reshape(self.tolerance.shape)

    def _variances(self, part: _Part) -> tuple[Tensor, Tensor]:
        """Return the variance of the noise, and that of what voxels and a blurred detector cannot show."""
        curvature = _curvature(part.predicted, 1)
        voxels = (
            (_VOXEL_ERROR * self.pixel**2) ** 2 + (_DETECTOR_BLUR * self.correlation) ** 2
        ) * curvature**2
        return 1 / inverse_variance(part.scan), voxels


def _spans(scan: Scan) -> list[slice]:
    """Return the views of each part. Each costs a pass over the image, so few views get few parts."""
    y, total = scan.sinogram, len(scan.geometry)
    rays = max(y.numel() / _PARTS, len(y) * math.prod(scan.grid.shape) / _PARTS, _CPU_RAYS * y.is_cpu)
    step = math.ceil(total * rays / y.numel())
    return [slice(first, first + step) for first in range(0, total, step)]


def _part(scan: Scan, photons: Tensor, predicted: Tensor, explained: Tensor, views: slice) -> _Part:
    beam, ndim = scan.geometry[views], scan.grid.ndim

    def cut(values: Tensor) -> Tensor:
        varies = values.ndim >= ndim and values.shape[-ndim] > 1
        return values.movedim(-ndim, 0)[views].movedim(0, -ndim) if varies else values

    some = scan.with_sinogram(cut(scan.sinogram), geometry=beam, photons=cut(photons), mask=None)
    mask = None if scan.mask is None else cut(scan.mask)
    return _Part(Projector(beam, scan.grid), some, mask, cut(predicted), cut(explained))


def _curvature(sinogram: Tensor, pixel: float) -> Tensor:
    """Return the second difference along the detector, over a pixel that is this many bins wide."""
    return pad(sinogram.diff(n=2), (1, 1))[..., : sinogram.shape[-1]] * pixel**2


def _per_view(beam: Beam, grid: Grid, pitch: tuple[float, ...]) -> Tensor:
    """Return the sum of one view's ray weights in a voxel. It grows off the axis, nearer to the source."""
    across = (-1,) if grid.ndim == 2 else (-1, 0)
    at_axis = grid.spacing[-2] * math.prod(max(grid.spacing[k] / pitch[k], 2 / 3) for k in across)
    off_axis = torch.hypot(*grid.positions()[-2:]) / beam.orbit_radius
    return at_axis * (1 - off_axis.clamp_max(0.7) ** 2) ** -(1.5 * len(across))


@on_host
def _hat(bins: int, pitch: float, size: float, order: int) -> Tensor:
    """Return the filter that gives the attenuation of a disc around a bin.

    It is a bell times an even polynomial, and is blind to all polynomials below its order.
    """
    sigma = max(min(_HAT * size / pitch, bins / 16), 1.0)  # in bins
    reach = math.ceil(3.5 * sigma)
    lag = torch.arange(-reach, reach + 1, dtype=torch.float64) / sigma
    powers, bell = lag[:, None] ** torch.arange(0, order + 1, 2), (-(lag**2) / 2).exp()
    hat = bell * (powers @ (powers.T * bell @ powers).inverse()[-1])
    hat /= hat @ (2 * pitch * sigma * (0.25 / _HAT**2 - lag**2).clamp_min(0).sqrt())  # the disc's chords
    return hat


def _band(taps: Tensor) -> Tensor:
    """Return the matrix that filters 2 n − 1 neighbouring bins into the middle n, for n taps."""
    return pad(taps, (len(taps) - 1,) * 2).unfold(0, len(taps), 1).flip(1)


def _along_bins(lines: Tensor, band: Tensor) -> Tensor:
    """Return the filtered lines, which are zero where the filter would pass their ends.

    A convolution would do, but a GPU rounds those to TF32 by default.
    """
    (width, block), bins = band.shape, lines.shape[-1]
    valid = bins - block + 1
    if valid < 1:
        return torch.zeros_like(lines)
    blocks = pad(lines, (0, -valid % block)).unfold(-1, width, block).contiguous() @ band
    return pad(blocks.flatten(-2)[..., :valid], (block // 2,) * 2)


@on_host
def _bells(rows: int, pitch: float, size: float) -> Tensor:
    """Return the (row, row) matrix that averages over about a lesion's height."""
    z = pitch * torch.arange(rows, dtype=torch.float64)
    bells = (-0.5 * ((z - z[:, None]) / (size / 4)) ** 2).exp() * ((z - z[:, None]).abs() <= size)
    return bells / bells.sum(1, keepdim=True)

"""Wiener deconvolution of projections, and the statistics of a scan that it needs.

Along the bins, an object with edges has the power spectrum `detail` / ω³, where ω is in radians per bin. FBP
averages noise over the views, the more so at low frequencies. So the filter that gives the best *image* is

    H / (H² + damping × ω⁴),   damping ∝ noise / detail × bins / views,

where H is the Gaussian blur of an object at the centre. It acts on the intensities, which are what blurs.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ctlearn.errors import InputError, number
from ctlearn.physics.noise import inverse_variance, typical_weight
from ctlearn.physics.scan import Scan
from ctlearn.physics.simulation.blur import blur_widths, magnification_and_pitches

_DAMPING = 0.3  # at strength 1: the best on validation objects
_LEAST = 1e-4  # the damping of a scan without noise, which covers aliasing and the blur's change with depth
_DARKEST = 0.2  # of a reading's intensity. Behind metal, ringing would make it negative
_BAND = (0.15, 0.5)  # radians per bin, where the detail is measured
_LINES = 256  # of each sinogram, at most, whose spectra are averaged
_RAYS = 1 << 22  # filtered at a time
_WIDEST = 6.0  # bins: the largest standard deviation of a blur that is undone


class Blur:
    """The options `focal_spot` and `detector_blur`, as full widths at half maximum in mm.

    Without either, the blur is estimated from each scan.
    """

    def __init__(self, focal_spot: float | None = None, detector_blur: float | None = None) -> None:
        given = {"focal_spot": focal_spot, "detector_blur": detector_blur}
        self.sizes = [number(f"{name}, in mm,", size or 0, low=0) for name, size in given.items()]
        self.known = focal_spot is not None or detector_blur is not None

    def widths(self, scan: Scan) -> list[float]:
        """Return the blur's standard deviation on the scan's detector, in bins and then in rows."""
        magnification, pitches = magnification_and_pitches(scan.geometry)
        if not self.known:
            width = estimate_blur(scan)
            return [width * pitches[0] / pitch for pitch in pitches]
        if self.sizes[0] and not self.sizes[1] and magnification == 1:
            raise InputError(
                "A focal spot blurs nothing in a scan without magnification. Give the blur's width on the "
                "detector as detector_blur, or give the true source_to_detector."
            )
        widths = blur_widths(scan.geometry, *self.sizes)
        if widths[0] > _WIDEST:
            raise InputError(
                f"The blur's standard deviation would be {widths[0]:.3g} bins, and at most {_WIDEST:g} can "
                "be undone. focal_spot and detector_blur are in mm, not µm. If they are right, bin the scan."
            )
        return widths


def damping(scan: Scan, width: float) -> Tensor:
    """Return each sinogram's damping, for a blur of `width` bins along them. It broadcasts like a dose."""
    weights = inverse_variance(scan)
    omega, power, floor = _spectrum(scan, weights)
    band = (omega >= _BAND[0]) & (omega <= max(_BAND[1], 4 * math.pi / scan.geometry.bins))
    shape = ((-((width * omega) ** 2)).exp() * band).sum().clamp_min(1e-3)
    detail = ((power - floor).maximum(floor / 30) * omega**3 * band).sum(-1) / shape
    noise = 1 / typical_weight(scan, weights)
    density = scan.geometry.bins / len(scan.geometry)
    return _LEAST + _DAMPING * density * noise / detail.reshape(noise.shape).clamp_min(1e-12)


def estimate_blur(scan: Scan) -> float:
    """Return the Gaussian blur, in bins, that best explains the projections of an object with sharp edges."""
    omega, power, floor = (v.cpu().double() for v in _spectrum(scan, inverse_variance(scan)))
    band = (omega >= _BAND[0]) & (omega <= 2.5)
    omega, power, floor = omega[band], power.mean(0)[band], floor.mean()
    if len(omega) < 4 or not power.any():
        return 0.0
    widths = torch.linspace(0, _WIDEST, 121, device="cpu")[:, None, None]
    details = (power * omega**3)[: len(omega) // 4].mean() * torch.logspace(-2, 2, 161, device="cpu")[:, None]
    model = details * (-((widths * omega) ** 2)).exp() / omega**3 + floor + 1e-4 * details
    misfit = (power / model + model.log()).sum(-1)  # Whittle's likelihood
    return float(widths.flatten()[misfit.amin(1).argmin()])


def wiener_gain(omegas: Sequence[Tensor], widths: Sequence[float], damping: Tensor) -> Tensor:
    """Return the filter at the frequencies along one or two axes, for the blur's widths along them."""
    squares = torch.stack(torch.broadcast_tensors(*omegas)).square()
    blur = torch.stack([-square * w**2 / 2 for square, w in zip(squares, widths, strict=True)]).sum(0).exp()
    return blur / (blur**2 + damping * squares.sum(0) ** 2)


def deconvolve(sinogram: Tensor, widths: dict[int, float], damping: Tensor) -> Tensor:
    """Return sinograms with the blur of `widths` undone, along those axes: -1 for bins and -2 for rows.

    `damping` has as many axes as `sinogram`. Projections are mirrored at their ends, so they may be cut off.
    """
    axes = list(widths)
    omegas = [frequencies(sinogram, axis, half=axis == axes[-1]) for axis in axes]
    gain, views = wiener_gain(omegas, list(widths.values()), damping), min(axes) - 1
    result, step = torch.empty_like(sinogram), max(1, _RAYS * sinogram.shape[views] // sinogram.numel())
    for part, out in zip(sinogram.split(step, views), result.split(step, views), strict=True):
        out.copy_(filter_intensities(part, [gain], axes)[0])
    return result


def filter_intensities(sinogram: Tensor, gains: Sequence[Tensor], axes: Sequence[int]) -> list[Tensor]:
    """Return the line integrals after each of the `gains`, which are given at the axes' `frequencies`."""
    mirrored = intensity = (-sinogram).exp()
    for axis in axes:
        mirrored = torch.cat([mirrored, mirrored.flip(axis)], axis)
    spectrum, (rows, bins) = torch.fft.rfftn(mirrored, dim=axes), sinogram.shape[-2:]
    filtered = (torch.fft.irfftn(spectrum * gain, dim=axes)[..., :rows, :bins] for gain in gains)
    # Rounding leaves a millionth of the brightest reading in all others. Darker ones stay as they are.
    sound = intensity > 1e-5 * intensity.amax(list(axes), keepdim=True)
    return [sinogram - (values / intensity).clamp_min(_DARKEST).log().where(sound, 0) for values in filtered]


def frequencies(sinogram: Tensor, axis: int, half: bool = True) -> Tensor:
    """Return those of a mirrored axis in radians per cell, to broadcast along it: all, or the real FFT's."""
    n = sinogram.shape[axis]
    index = torch.arange(n + 1 if half else 2 * n, device=sinogram.device, dtype=sinogram.dtype)
    return (math.pi / n * index.minimum(2 * n - index)).reshape(-1, *[1] * (-1 - axis))


def _spectrum(scan: Scan, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return frequencies, each sinogram's mean power at them, and the (sinogram, 1) power of its noise."""
    y, images, bins = scan.sinogram.detach(), math.prod(scan.leading), scan.geometry.bins
    if bins < 8:
        raise InputError(f"Deblurring needs 8 bins or more, but the detector has {bins}.")
    step = math.ceil(y.numel() / images / bins / _LINES)
    y, weights = (values.reshape(images, -1, bins)[:, step // 2 :: step] for values in (y, weights))
    # Differences have a nearly flat spectrum, so the strong low frequencies do not leak into the others.
    place = (torch.arange(bins - 1, device=y.device, dtype=y.dtype) + 0.5) / (bins - 1)
    taper = (math.pi * (5 * place.minimum(1 - place)).clamp_max(0.5)).sin() ** 2
    taper = taper / taper.norm()
    omega = math.tau / (bins - 1) * torch.arange(1, (bins - 1) // 2 + 1, device=y.device, dtype=y.dtype)
    power = torch.fft.rfft(y.diff() * taper)[..., 1:].abs().square().mean(1) / (2 * (omega / 2).sin()) ** 2
    variance = weights.reciprocal().nan_to_num(posinf=0)[..., 1:]
    return omega, power, (variance * taper**2).sum(-1).mean(1, keepdim=True)

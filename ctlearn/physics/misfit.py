"""How much of a scan's detail an image leaves unexplained, and how much a plain solver would.

Hardening, scatter and drift leave a smooth misfit in every image of a measured scan, and blur and fringes one
at the finest scale. Both are filtered out, so the comparison is made on the detail between them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ctlearn.devices import on_host, send
from ctlearn.geometry import Grid
from ctlearn.geometry.grid import bounds
from ctlearn.operators import Projector
from ctlearn.physics.binning import binned, thinned
from ctlearn.physics.long_object import select_rays
from ctlearn.physics.noise import inverse_variance, is_truncated, typical_integral, with_dose
from ctlearn.physics.scan import Scan

VIEWS = 128  # that are compared, at least
_CELLS = 64  # across the detector, at least, once it is binned
_SMOOTH = 1 / 32  # of the detector's width: the standard deviation of the blur that holds the smooth misfit
_BLUR = 1.2  # pixels: the standard deviation of the blur that a smooth filter and the voxels may add
_NOISE_SLACK = 1.5  # the factor by which the noise's variance may be underestimated
_SOLVER_ITERATIONS = 8
_SMOOTH_PIXELS = 5  # the side of the mean that holds the smooth part of a coarse image
_TRUNCATED, _PASSING = 0.1, 0.002  # the shares of the end rays, and of all rays, that show matter outside
_AIR = 0.05  # of a typical line integral
_UNCHECKED = -1.0  # stands for the misfit of a volume that holds no ray
_FAR_WORSE = 0.2  # of the detail: what a plain solver must explain beyond the image, for that to be unsound
_INCONSISTENT = 0.15  # likewise, what a plain solver must leave for the scan to be at fault


class Verdict(NamedTuple):
    """Whether an image explains its scan, and a sentence that says so."""

    sound: bool
    text: str


class Misfit(NamedTuple):
    """The shares of each sinogram's detail that are left unexplained, beyond its noise."""

    image: Tensor
    plain: Tensor  # by a plain solver. It is the image's where that is too small to matter

    def verdict(self) -> Verdict:
        image, plain = (values.flatten().cpu().nan_to_num(math.inf) for values in self)
        if (image == _UNCHECKED).all():
            return Verdict(True, "The image was not checked, since no ray stays within so few slices.")
        excess = (image.square() - plain.square()).nan_to_num(math.inf).clamp_min(0).sqrt()
        inconsistent, worse = plain > (image / 2).clamp_min(_INCONSISTENT), excess > _FAR_WORSE
        faulty = inconsistent | worse
        if not faulty.any():
            share = float(image.square().mean().sqrt())
            return Verdict(True, f"The image explains its scan: {share:.0%} of the detail is left over.")
        worst = int(image.where(faulty, 0).argmax())
        where = f" in {int(faulty.sum())} of {len(faulty)} images" if len(faulty) > 1 else ""
        shares = f"{image[worst]:.0%} of the detail is left over, and {plain[worst]:.0%} by a plain solver"
        if inconsistent[worst]:
            advice = "Check the rotation axis, the sense of rotation, the angles and the distances."
            return Verdict(False, f"No image explains this scan{where}: {shares}. {advice}")
        return Verdict(False, f"The image does NOT explain its scan{where}: {shares}. Compare it with tv's.")


@torch.no_grad()
def measure_misfit(scan: Scan, predicted: Tensor, counted: Tensor, outside: Tensor | None) -> Misfit:
    """Return the misfit of the line integrals that some images predict, for a scan with one leading axis.

    Args:
        scan: The scan, on the images' grid.
        predicted: The images' projections.
        counted: One for the rays to compare and zero for the others, to broadcast against the sinogram.
        outside: The line integrals that were taken out of the scan, so that it holds only what they show.
    """
    if counted.numel() > 1 and not counted.any():
        unchecked = scan.sinogram.new_full(scan.leading, _UNCHECKED)
        return Misfit(unchecked, unchecked)
    coarse = _coarse(with_dose(scan), counted)
    y, axes = coarse.sinogram, tuple(range(-scan.grid.ndim, 0))
    predicted = _coarse(scan.with_sinogram(predicted, photons=None), counted).sinogram
    error = y - predicted
    if outside is not None:
        y = y + _coarse(scan.with_sinogram(outside, photons=None), counted).sinogram
    used = y.new_ones(()) if coarse.mask is None else coarse.mask.to(y)
    detail = _Detail(y.shape[-1], used.expand_as(y))

    pixel = max(*scan.grid.spacing[-2:], scan.geometry.default_grid().spacing[-1])
    error = _less_blur(error, predicted, detail, _BLUR * pixel / coarse.geometry.default_grid().spacing[-1])

    def power(values: Tensor) -> Tensor:
        return values.square().sum(axes, keepdim=True)

    variance = used / inverse_variance(coarse.replace(mask=None, validate=False))
    noise = _NOISE_SLACK * detail.gain * variance.sum(axes, keepdim=True)
    total = power(detail(y)).maximum(4 * noise)

    def share(residual: Tensor) -> Tensor:
        return ((power(residual) - noise).clamp_min(0) / total.where(total > 0, 1)).sqrt().flatten()

    # No flaw of a scan leaves as large a share of the line integrals themselves.
    gross = (power(error * used) - noise).clamp_min(0) / power(y * used).maximum(4 * noise)
    misfit = share(detail(error)).maximum(gross.nan_to_num(0.0).sqrt().flatten())
    if not (misfit > _INCONSISTENT).any():
        return Misfit(misfit, misfit)
    truncated = _reads_matter(coarse.with_sinogram(y))[..., [0, -1]].flatten(1).float().mean(1) > _TRUNCATED
    A = Projector(coarse.geometry, _solver_grid(coarse))
    correction, left = _least_squares(A, detail, error)
    plain = share(left).where(misfit > _INCONSISTENT, misfit)
    if outside is None:  # Of an image that shows only a part, the misfit is what the solver adds within it.
        slices = correction.reshape(-1, 1, *A.grid.shape[-2:])
        smooth = avg_pool2d(slices, _SMOOTH_PIXELS, 1, _SMOOTH_PIXELS // 2).reshape(correction.shape)
        within = share(detail(A((correction - smooth) * send(_inner_part(scan, A.grid), y.device))))
        misfit = torch.hypot(within, plain).where(truncated | _passes_grid(coarse), misfit)
    # Nothing explains the detail far outside a truncated scan's field, so that is no fault of the scan.
    excess = (misfit.square() - plain.square()).clamp_min(0).sqrt()
    return Misfit(excess.where(truncated, misfit), plain * ~truncated)


class _Detail:
    """The symmetric filter that takes the smooth part out of each line, over the rays that are `used`."""

    def __init__(self, bins: int, used: Tensor) -> None:
        place = torch.arange(bins, device=used.device, dtype=used.dtype)
        sigma = max(_SMOOTH * bins, 1.0)
        self.bell, self.used = (-(((place - place[:, None]) / sigma) ** 2) / 2).exp() / (2.507 * sigma), used
        self.weight = used @ self.bell
        self.gain = 1 - 0.516 / sigma  # on the variance of white noise

    def __call__(self, lines: Tensor) -> Tensor:
        return self.used * (self.weight * lines - (self.used * lines) @ self.bell)


def _less_blur(error: Tensor, predicted: Tensor, detail: _Detail, widest: float) -> Tensor:
    """Return the error without what a blur of the image explains, which is at most so many cells wide."""
    if predicted.shape[-1] < 3:
        return error
    curvature = pad(predicted.diff(n=2), (1, 1))
    bends, axes = detail(curvature), tuple(range(1, error.ndim))
    total = bends.square().sum(axes, keepdim=True)
    half_variance = -(detail(error) * bends).sum(axes, keepdim=True) / total.where(total > 0, 1)
    return error + half_variance.clamp(0, widest**2 / 2) * curvature


def _least_squares(A: Projector, detail: _Detail, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the x that minimises ‖detail(y − A x)‖, by conjugate gradients, and that residual."""
    axes = tuple(range(-A.grid.ndim, 0))

    def ratio(above: Tensor, below: Tensor) -> Tensor:
        above, below = (values.square().sum(axes, keepdim=True) for values in (above, below))
        return above / below.where(below > 0, math.inf)

    pixel = A.grid.spacing[-1]  # as the unit of length, so that no square leaves the range of a float
    r = detail(y)
    p = s = A.T(detail(r)) / pixel
    x = torch.zeros_like(s)
    for _ in range(_SOLVER_ITERATIONS):
        q = detail(A(p)) / pixel
        step = ratio(s, q)
        x, r = x + step * p, r - step * q
        last, s = s, A.T(detail(r)) / pixel
        p = s + ratio(s, last) * p
    return x / pixel, r


def _coarse(scan: Scan, counted: Tensor) -> Scan:
    """Return the rays that are `counted`, with fewer views and in larger cells."""
    if counted.numel() > 1:
        mask = counted > 0 if scan.mask is None else scan.mask & (counted > 0)
        rows = bounds(counted[..., 0].cpu() > 0)[1]
        scan = scan.with_sinogram(scan.sinogram, mask=mask)
        scan = select_rays(scan, range(len(scan.geometry)), range(rows.start, rows.stop))
    pitch = scan.geometry.default_grid().spacing
    # No cell is finer than the pixels, whose own blur is no fault of the image.
    factor = max(scan.geometry.bins / _CELLS, 2 * max(scan.grid.spacing[-2:]) / pitch[-1])
    factors = {"bin": factor}
    if scan.grid.ndim == 3:
        factors["row"] = factor * pitch[-1] / pitch[0]
    return binned(thinned(scan, VIEWS), factors)


def _solver_grid(scan: Scan) -> Grid:
    """Return the coarse scan's field of view, with a rim if it is truncated and with its ends in 3D."""
    field = scan.geometry.default_grid()
    rim = field.shape[-1] // 6 if is_truncated(scan).any() else 1
    window = [slice(-max(2, n // 8), n + max(2, n // 8)) for n in field.shape[:-2]]
    return field.part([*window, *(slice(-rim, n + rim) for n in field.shape[-2:])])


def _reads_matter(scan: Scan) -> Tensor:
    return scan.sinogram > _AIR * typical_integral(scan)


def _passes_grid(scan: Scan) -> Tensor:
    """Return for each sinogram whether rays that miss the grid meet the object."""
    grid = scan.grid
    if grid.ndim == 3:  # its ends are dealt with by the rays that are counted
        grid = Grid((3, *grid.shape[1:]), (100 * grid.size[-1], *grid.spacing[1:]), grid.center)
    passing = Projector(scan.geometry, grid)(scan.sinogram.new_ones(grid.shape)) == 0
    return (passing & _reads_matter(scan)).flatten(1).float().mean(1) > _PASSING


@on_host
def _inner_part(scan: Scan, grid: Grid) -> Tensor:
    """Return which pixels of `grid` lie well within both the scan's grid and its field of view."""
    margin, own = 1.5 * grid.spacing[-1], scan.grid
    y, x = grid.positions()[-2:]
    inside = ((y - own.center[-2]).abs() < own.size[-2] / 2 - margin) & (
        (x - own.center[-1]).abs() < own.size[-1] / 2 - margin
    )
    return inside & (
        torch.hypot(y - grid.center[-2], x - grid.center[-1]) < scan.geometry.field_radius - 2 * margin
    )

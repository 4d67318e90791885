"""Completes the views of an object that is wider than the detector.

Each view is taken to go on as the projection of the uniform cylinder that fits both of its ends. FBP turns
the projection of any such cylinder into its density, whatever its size. So exchanging it for the one that
just fills the detector gives the image of the completed views, on the detector as it is.

No truncated scan determines that density. It is chosen to leave the image flat and not negative, and
where that leaves it open, to make the darkest phase air.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ctlearn.devices import on_host, send
from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam, PoseBeam
from ctlearn.geometry.beam import bin_positions
from ctlearn.operators import FBP
from ctlearn.physics import Scan
from ctlearn.physics.binning import binned, thinned
from ctlearn.physics.noise import robust_sigma, typical_integral
from ctlearn.preprocessing.extrapolation import ray_spacing

_END_BINS = 2  # whose mean stands for the detector's end
_BLOCKS = 12  # of views, over each of which an end is averaged
_AIR = 0.05  # of a typical line integral: an end that reads less than this is taken for air
_NOISE_BINS = 6  # at each end, whose differences show the noise and the detector's fixed pattern
_CHANCE = 3.0  # standard deviations of one reading
_CENTRED = 2.0  # bins of offset, up to which neither side of a detector stands in for the other
_LOPSIDED = 0.75  # an offset detector's short side is less than this share of its long side
_HALF_FIELD = 0.5  # likewise, for one that needs a full turn
_PIXELS, _VIEWS = 32, 48  # of the images by which a density is judged
_MOST_PIXELS = 256  # of the image in which pores are looked for
_RADII = (1.04, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0, 2.4, 2.8, 3.3, 4.0, 5.0, 7.0, 12.0, 100.0)  # over the field's
_NEGATIVE = 1.0  # what a pixel's value below zero costs, beside its gradient
_MATTER = 0.15  # what any pixel that is not air costs, in mean gradients. A holder's inside often holds air
_CONFIDENCE = 150.0  # the log-likelihood of doubling that cost


class Ends(NamedTuple):
    """Where the outermost rays pass the axis, in mm, and what they read: (..., view, [row,] 1)."""

    left: float
    right: float
    first: Tensor
    last: Tensor


def is_cut_off(scan: Scan) -> Tensor:
    """Return for each sinogram whether the object leaves the field of view, even in a few views only."""
    beam = scan.geometry
    if isinstance(beam, PoseBeam) and beam.upright() is not beam:
        return torch.zeros(scan.leading, dtype=torch.bool, device=scan.sinogram.device)
    y, least = scan.sinogram.detach(), _AIR * typical_integral(thinned(scan, _VIEWS)).flatten()
    first = _reads_matter(scan, y[..., :_NOISE_BINS], least)
    last = _reads_matter(scan, y[..., -_NOISE_BINS:].flip(-1), least)
    if _is_full_turn(beam) and abs(beam.detector_offset) > _CENTRED:
        return last if beam.detector_offset > 0 else first
    return first | last


def _reads_matter(scan: Scan, end: Tensor, least: Tensor) -> Tensor:
    """Return whether the first of these bins read more than air in any run of views."""
    lines = end.reshape(len(least), len(scan.geometry), -1, end.shape[-1]).mean(2)
    steps = lines.diff().flatten(1)
    noise = robust_sigma(steps - steps.mean(1, keepdim=True)) / math.sqrt(2) if steps.numel() else 0.0
    readings = lines[..., :_END_BINS].mean(-1)
    highest = (readings @ _averaging(readings, min(_BLOCKS, len(scan.geometry)))).amax(1)
    return (highest > least + _CHANCE * noise).reshape(scan.leading)


def _averaging(lines: Tensor, blocks: int) -> Tensor:
    """Return the (value, block) matrix that averages runs of values."""
    block = torch.arange(lines.shape[-1], device=lines.device) * blocks // lines.shape[-1]
    members = (block[:, None] == torch.arange(blocks, device=lines.device)).to(lines)
    return members / members.sum(0)


def measured_radius(beam: Beam) -> float:
    """Return the radius within which a truncated scan has every line. Half a turn needs both sides for it."""
    if _is_full_turn(beam):
        return beam.field_radius
    return float(ray_distances(beam)[[0, -1]].abs().min()) + ray_spacing(beam) / 2


def require_enough_turn(scan: Scan) -> None:
    """Refuse a truncated scan whose axis lies so near the detector's edge that FBP needs a full turn."""
    beam = scan.geometry
    if measured_radius(beam) < _HALF_FIELD * beam.field_radius:
        raise InputError(
            f"The rotation axis is {abs(beam.detector_offset):.0f} bins off the detector's middle, and the "
            f"object reaches beyond its short side. That needs a full turn, but the views span "
            f"{math.degrees(beam.arc):.0f}°. Check the angles and the axis, or use tv or universal."
        )


def completed(scan: Scan, density: Tensor) -> Tensor:
    """Return line integrals that fall to zero at the detector's ends, and have the completed scan's FBP.

    `density` is the attenuation of what lies outside, in 1/mm, and broadcasts against the sinogram.
    """
    fitted, filling = _cylinders(scan, density)
    return fitted.neg_().add_(scan.sinogram).add_(filling)


def _cylinders(scan: Scan, density: Tensor) -> tuple[Tensor, Tensor]:
    """Return the projections of the cylinder that fits each view's ends, and of the one that ends there."""
    y = scan.sinogram
    left, right, first, last = ends(scan)
    distance = send(ray_distances(scan.geometry), y.device, y.dtype)
    filling = (2 * density) ** 2 * ((distance - left) * (right - distance)).clamp_min(0)
    inset = _END_BINS / 2 * ray_spacing(scan.geometry)  # of the readings, from the detector's edges
    rise = (2 * density) ** 2 * inset * (right - left - inset)
    first, last = ((reading.square() - rise).clamp_min(0) for reading in (first, last))
    share = ((distance - left) / (right - left)).clamp(0, 1)
    return torch.lerp(first, last, share).add(filling).sqrt_(), filling.sqrt()


def ends(scan: Scan) -> Ends:
    """Return the detector's ends. On a full turn, an offset detector's long side stands for both."""
    beam = scan.geometry
    distance, half = ray_distances(beam), ray_spacing(beam) / 2
    left, right = float(distance[0]) - half, float(distance[-1]) + half
    first, last = (values.clamp_min(0) for values in _end_readings(scan.sinogram))
    if not _is_full_turn(beam) or min(-left, right) > _LOPSIDED * max(-left, right):
        return Ends(left, right, first, last)
    return Ends(-right, right, last, last) if right > -left else Ends(left, -left, first, first)


@torch.no_grad()
def outer_density(scan: Scan) -> Tensor:
    """Return for each sinogram the likeliest attenuation of what lies outside the field of view, in 1/mm."""
    whole = _central_plane(scan)
    plane = thinned(whole, _VIEWS)
    plane = binned(plane, {"bin": plane.geometry.bins / _PIXELS})
    beam, y = plane.geometry, plane.sinogram
    radius = min(measured_radius(beam), 0.65 * beam.orbit_radius)
    grid = Grid((_PIXELS, _PIXELS), 2 * max(radius, ray_spacing(beam)) / _PIXELS)
    chords = (
        2 * beam.field_radius * (send(torch.tensor(_RADII, device="cpu"), y.device, y.dtype) ** 2 - 1).sqrt()
    )
    densities = edge_level(plane).flatten() / chords[:, None]  # (candidate, sinogram)
    level = densities[..., None, None]
    images = FBP(beam, grid, "shepp-logan")(y - _cylinders(plane, level)[0]) + level

    inside = send(torch.hypot(*grid.positions())[1:, 1:] < 0.9 * grid.size[0] / 2, y.device)
    slopes = torch.hypot(images.diff(dim=-1)[..., 1:, :], images.diff(dim=-2)[..., 1:])
    values = images[..., 1:, 1:]
    unit = (slopes[-1] * inside).sum((-2, -1), keepdim=True) / inside.sum()
    matter = unit * values.abs() / (values.abs() + unit)
    darkest = values - _pore_depth(whole, grid, densities[len(_RADII) // 2])[..., 1:, 1:]
    cost = ((slopes + _NEGATIVE * (-darkest).clamp_min(0) + _MATTER * matter) * inside).sum((-2, -1))
    likelihood = (-_CONFIDENCE * (cost / cost.amin(0)).nan_to_num(1.0).log2()).softmax(0)
    return (likelihood * densities).sum(0).reshape(*scan.leading, *[1] * scan.grid.ndim)


def _pore_depth(scan: Scan, grid: Grid, density: Tensor) -> Tensor:
    """Return how far a finer image falls below its mean within each of the grid's pixels, beyond its noise.

    The two halves of the views show the noise and the streaks. Few views or bins give no finer image.
    """
    fineness = min(scan.geometry.bins // 3, 2 * len(scan.geometry), _MOST_PIXELS) // _PIXELS
    if fineness < 2:
        return scan.sinogram.new_zeros(grid.shape)
    fine = grid.with_shape((fineness * _PIXELS,) * 2)
    scan = binned(thinned(scan, 2 * fine.shape[-1]), {"bin": scan.geometry.bins / fine.shape[-1]})
    y, beam = scan.sinogram - _cylinders(scan, density[:, None, None])[0], scan.geometry
    even, odd = (FBP(beam[k::2], fine, "shepp-logan")(y[:, k::2]) / 2 for k in (0, 1))
    noise = avg_pool2d((even - odd).square(), fineness).sqrt()
    depth = avg_pool2d(even + odd, fineness) + max_pool2d(-even - odd, fineness)
    return (depth - _CHANCE * noise).clamp_min(0)


def edge_level(scan: Scan) -> Tensor:
    """Return what the detector's ends typically read where they meet the object, for each sinogram."""
    *_, first, last = ends(scan)
    readings = torch.cat([first, last], -1)
    axes = tuple(range(-scan.geometry.ndim, 0))
    return readings.square().sum(axes, keepdim=True) / readings.sum(axes, keepdim=True).clamp_min(1e-12)


@on_host
def ray_distances(beam: Beam) -> Tensor:
    """Return the signed distance in mm at which each bin's rays pass the axis."""
    if isinstance(beam, ConeBeam):
        beam = beam.fan
    if isinstance(beam, FanBeam):
        return (beam.source_to_center * beam.fan_angles().sin()).detach()
    return bin_positions(beam.bins, ray_spacing(beam), beam.detector_offset)


def _end_readings(y: Tensor) -> tuple[Tensor, Tensor]:
    y = y.detach()
    return y[..., :_END_BINS].mean(-1, keepdim=True), y[..., -_END_BINS:].mean(-1, keepdim=True)


def _is_full_turn(beam: Beam) -> bool:
    return beam.arc > 0.95 * math.tau


def _central_plane(scan: Scan) -> Scan:
    """Return a batch of 2D scans without a dose. A panel gives the mean of its middle rows."""
    beam, y = scan.geometry, scan.sinogram.detach().reshape(-1, *scan.geometry.shape)
    if beam.ndim == 2:
        return Scan(y, beam, validate=False)
    middle, reach = y.shape[-2] // 2, y.shape[-2] // 32
    y = y[..., middle - reach : middle + reach + 1, :].mean(-2)
    if isinstance(beam, ConeBeam):
        return Scan(y, beam.fan, validate=False)
    across = beam.vectors().across.detach()
    return Scan(
        y, ParallelBeam(across[:, 1].atan2(across[:, 0]), beam.bins, ray_spacing(beam)), validate=False
    )

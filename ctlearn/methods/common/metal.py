"""Finds the metal and the starved rays of a scan, and sets those rays aside.

Their gaps are filled by normalised metal artefact reduction (Meyer et al., Med. Phys. 37:5482, 2010), for the
methods that cannot leave a ray out.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ctlearn.errors import InputError, number
from ctlearn.geometry import Grid
from ctlearn.methods.common.coarse import coarsened
from ctlearn.methods.common.initial import fbp_for, has_narrow_arc, initial_estimate
from ctlearn.methods.common.truncation import completed, is_cut_off, outer_density
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.inpainting import inpaint_
from ctlearn.physics.long_object import Extent
from ctlearn.physics.noise import object_mean, typical_integral
from ctlearn.physics.resample import resample

MetalOption = bool | float | str

_DENSER = 4.0  # metal attenuates this many times as much as the object's bulk, and as water
_CERTAIN = 7.0  # times the bulk: what a scan must reach to be searched unasked. No bone or tooth does
_EDGE = 0.3  # of the brightest voxel. What is fainter may be its blur or its streaks
_METAL_SHARE = 0.04  # of the voxels, up to which metal does not count toward the bulk
_LATER_EDGE = 0.5  # the same once rays are interpolated, which smears what they crossed
_CHANCE = 3.0  # times the level of the streaks, by which such fainter metal must pass the threshold
_STREAK_PIXELS = 7  # the side of the square over which that level is taken
_ROUNDS = 4  # of the search, each for metal that is fainter than the last
_GLANCE_PIXELS = 128  # across the image in which a scan is first looked at
_GLANCE_SHARE = 0.6  # of that attenuation, which is left in so blurred an image
_STREAKS = 1.25  # unasked, metal is set aside if it makes the rest of the image this many times as rough
_MOST_RAYS = 0.6  # and if no more than this share of the object's rays meets it

_AIR, _SOFT, _BONE = 0.1, 0.65, 1.3  # where each class of the prior ends or begins, relative to the bulk
_LAG = 3  # bins, over which a slope is taken
_OFFSET = 0.03  # of a typical line integral, on both sinograms, so that their ratio is defined in air

_STARVED = 0.75  # counts, below which a reading says only that the ray is opaque
_MOSTLY = (
    0.9  # the share of its neighbours that must be as dark. Where a few photons pass, all readings count
)


class Metal(NamedTuple):
    """Where the metal is, for a scan with one leading axis."""

    voxels: Tensor  # boolean, on the scan's grid, with a margin of one voxel
    rays: Tensor  # boolean, shaped like the sinogram: those that meet the voxels


def metal_option(value: Any) -> MetalOption:
    """Return the option `metal`: "auto", false, true, or the HU above which a voxel is metal."""
    if isinstance(value, bool) or (isinstance(value, str) and value == "auto"):
        return value
    if not isinstance(value, Real):
        raise InputError(f"metal is auto, true, false or a threshold in HU, such as 2500, but is {value!r}.")
    return number("metal, as a threshold in HU,", value, low=100)


@torch.no_grad()
def find_metal(scan: Scan, option: MetalOption = True) -> Metal | None:
    """Return the metal on the grid of a scan with one leading axis, if there is any.

    With "auto", it is what is far denser than the object's bulk, and streaks the image. With True it must
    also pass 3000 HU, and need leave no streaks. A number is the threshold in HU.
    """
    suspect = _may_hold_metal(scan) if option == "auto" else None
    if suspect is not None and not suspect.any():
        return None
    field, axes = scan.field, tuple(range(-scan.grid.ndim, 0))
    first = direct_image(scan, "hann") * field
    level = _threshold(first, scan, option)
    certain = torch.zeros_like(level)  # what any metal must reach, unless it was asked for
    if suspect is not None:
        certain = level * _CERTAIN / _DENSER
        level = level.where(suspect & (first.amax(axes, keepdim=True) > certain), math.inf)
    new = first > level.maximum(_EDGE * first.amax(axes, keepdim=True))
    if not new.any():
        return None
    found = torch.zeros_like(first)
    for _ in range(_ROUNDS):  # the brightest metal goes first, and its streaks go with its rays
        found = found.maximum(_dilate(new.to(found.dtype)))
        rays = project_long_object(found, scan) > 0
        rest = scan.replace(mask=~rays, validate=False)
        image = direct_image(rest, "hann") * field * (1 - found)
        level = level.minimum(_threshold(image, scan, option)).where(level.isfinite(), level)
        brightest = image.amax(axes, keepdim=True)
        new = (image > level.maximum(_LATER_EDGE * brightest)) & (brightest > certain)
        if new.any():
            new &= image > level + _CHANCE * _streak_level(rest)
        if not new.any():
            break
    # The middle of thick metal, which no photon reaches, is darker than its rim.
    hidden = Projector(scan.geometry, scan.grid).T((~rays).to(image.dtype)) == 0
    voxels = (found > 0) | (hidden & (first > level.maximum(_EDGE / 2 * first.amax(axes, keepdim=True))))
    if option == "auto":
        elsewhere = field * (1 - _dilate(_dilate(voxels.to(image.dtype))))
        streaks = _roughness(first, elsewhere, axes) > _STREAKS * _roughness(image, elsewhere, axes)
        voxels &= streaks & (object_mean(scan, rays) < _MOST_RAYS)
    if not voxels.any():
        return None
    return Metal(voxels, project_long_object(voxels.to(image.dtype), scan) > 0)


def _streak_level(scan: Scan) -> Tensor:
    """Return how strong FBP's streaks and noise are around each voxel: how much odd and even views differ."""
    fbp, y = fbp_for(scan, "hann"), scan.sinogram
    if fbp is None:
        return y.new_zeros(())
    signs = 1 - 2 * (torch.arange(len(scan.geometry), device=y.device) % 2)
    difference = fbp(y * signs.reshape(-1, *[1] * (scan.grid.ndim - 1)))
    squares = difference.square().reshape(-1, 1, *difference.shape[-2:])
    return avg_pool2d(squares, _STREAK_PIXELS, 1, _STREAK_PIXELS // 2).sqrt().reshape(difference.shape)


def _may_hold_metal(scan: Scan) -> Tensor:
    """Return whether each image is worth a search. FBP of a narrow arc shows no shape well enough for one."""
    if has_narrow_arc(scan):
        return scan.sinogram.new_zeros((), dtype=torch.bool)
    image, grid = glance(scan)
    brightest = image.amax(tuple(range(-grid.ndim, 0)), keepdim=True)
    return brightest > _GLANCE_SHARE * _CERTAIN * bulk_attenuation(image, grid.ndim, _METAL_SHARE)


def glance(scan: Scan) -> tuple[Tensor, Grid]:
    """Return a coarse and smooth image of the scan's grid, with air outside the field of view."""
    grid = scan.grid
    pixel = max(grid.size[-2:]) / _GLANCE_PIXELS
    grid = grid.with_shape(
        tuple(min(n, math.ceil(s / pixel)) for n, s in zip(grid.shape, grid.size, strict=True))
    )
    coarse = coarsened(scan.replace(photons=None), grid)
    return direct_image(coarse, "hann") * coarse.field, grid


def _threshold(image: Tensor, scan: Scan, option: MetalOption) -> Tensor:
    if not isinstance(option, bool | str):
        return image.new_full((), scan.water * (1 + option / 1000))
    bulk = bulk_attenuation(image, scan.grid.ndim, _METAL_SHARE)
    return _DENSER * (bulk if option == "auto" else bulk.clamp_min(scan.water))


def _roughness(image: Tensor, weights: Tensor, axes: tuple[int, ...]) -> Tensor:
    slopes = torch.hypot(image.diff(dim=-1)[..., 1:, :], image.diff(dim=-2)[..., 1:])
    return (slopes * weights[..., 1:, 1:]).sum(axes, keepdim=True)


def bulk_attenuation(images: Tensor, ndim: int, outliers: float = 0.0) -> Tensor:
    """Return the attenuation of each image's main material, to broadcast against it.

    That is the median of what is at least half as dense as the lightest third of the mass. Air, lungs and
    metal hardly move it, and it needs no unit. A share of the voxels, the `outliers`, may be anything.
    """
    leading = images.shape[:-ndim]
    step = max(1, min(images.shape[-2:]) // 64)
    values = images[..., ::step, ::step].reshape(*leading, -1).abs().sort().values
    last = values.shape[-1] - 1
    mass = values.minimum(values[..., round((1 - outliers) * last), None]).cumsum(-1)
    third = values.gather(-1, (mass < mass[..., -1:] / 3).sum(-1, keepdim=True).clamp_max(last))
    middle = ((values < third / 2).sum(-1, keepdim=True) + last) // 2
    return values.gather(-1, middle).reshape(*leading, *[1] * ndim)


@torch.no_grad()
def without_metal(scan: Scan, metal: Metal, passes: int = 1) -> tuple[Tensor, Tensor]:
    """Return the scan's line integrals with the metal's trace filled in, and the mask that leaves it out.

    The prior comes from the uncorrected image, or `passes` times in turn from the last interpolation. Each
    slice or volume takes the one that better explains its other rays.
    """
    mask = ~metal.rays if scan.mask is None else scan.mask & ~metal.rays
    masked = scan.replace(mask=mask, validate=False)
    raw, misfit = _interpolate(masked, _tissue_prior(scan.sinogram, metal.voxels, scan))
    filled = masked.sinogram
    for _ in range(passes):
        filled, other = _interpolate(masked, _tissue_prior(filled, metal.voxels, scan))
    has_metal = metal.rays.flatten(1).any(1).reshape(misfit.shape)
    return raw.where(misfit < other, filled).where(has_metal, scan.sinogram), mask


def _tissue_prior(sinogram: Tensor, metal: Tensor, scan: Scan) -> Tensor:
    """Return the sinogram's image with air at zero, and soft tissue and metal at one value."""
    image = direct_image(scan.with_sinogram(sinogram, mask=None), "hann") * scan.field
    bulk = bulk_attenuation(image, scan.grid.ndim)
    soft = ((image > _SOFT * bulk) & (image < _BONE * bulk)) | metal
    return image.where(image > _AIR * bulk, 0).where(~soft, bulk)


def _interpolate(scan: Scan, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Return a masked scan's sinogram, with its gaps filled in proportion to the projections of a prior.

    The second result is the misfit of each prior: how far its slopes are from those of the sound rays.
    """
    assert scan.mask is not None
    axes = tuple(range(-1, -1 - scan.grid.ndim, -1))
    offset = _OFFSET * typical_integral(scan).clamp_min(1e-6)
    expected = project_long_object(prior, scan) + offset
    ratio = inpaint_((scan.sinogram + offset) / expected, ~scan.mask, axes)
    sound = scan.mask[..., _LAG:] & scan.mask[..., :-_LAG]
    error = scan.sinogram - expected
    misfit = ((error[..., _LAG:] - error[..., :-_LAG]) * sound).square().sum(axes, keepdim=True)
    return scan.sinogram.where(scan.mask, ratio * expected - offset), misfit


def metal_on(grid: Grid, metal: Metal, found_on: Grid) -> Tensor:
    """Return the metal's voxels on another grid."""
    return metal.voxels if grid == found_on else resample(metal.voxels.float(), found_on, grid) > 0.5


def starved_rays(scan: Scan) -> Tensor | None:
    """Return whether each ray lies amid others that hardly a photon reached, or None if none does.

    Such a reading is the detector's floor, and no measure of the object. Without a stated dose, it is known
    by being its sinogram's greatest.
    """
    y, axes = scan.sinogram.detach(), tuple(range(-scan.geometry.ndim, 0))
    floor = y.amax(axes, keepdim=True) if scan.photons is None else (scan.photons / _STARVED).log()
    dark = (y >= floor) & (floor > 0)
    if int(dark.sum()) < 10:
        return None
    lines = dark.movedim(-scan.geometry.ndim, -2)  # with the views beside the bins
    share = avg_pool2d(lines.reshape(-1, 1, *lines.shape[-2:]).float(), (3, 5), 1, (1, 2))
    starved = dark & (share > _MOSTLY).reshape(lines.shape).movedim(-2, -scan.geometry.ndim)
    starved &= object_mean(scan, starved) < _MOST_RAYS
    return starved if starved.any() else None


def direct_image(scan: Scan, filter: str) -> Tensor:
    """Return FBP, or least squares where there is no FBP.

    Truncated views are completed first, or the bright rim of their field would pass for metal.
    """
    fbp = fbp_for(scan, filter)
    if fbp is None or scan.estimate is not None:
        return initial_estimate(scan, filter)
    y, cut = scan.sinogram, is_cut_off(scan)
    if cut.any():
        y = completed(scan, outer_density(scan)).where(cut.reshape(*cut.shape, *[1] * scan.grid.ndim), y)
    return fbp(y)  # type: ignore[no-any-return]


def project_long_object(image: Tensor, scan: Scan) -> Tensor:
    """Return an image's line integrals along all rays. Its end slices stand in for those beyond."""
    if scan.grid.ndim == 2:
        return Projector(scan.geometry, scan.grid)(image)  # type: ignore[no-any-return]
    slices = Extent(scan).cover().slices
    index = torch.arange(slices.start, slices.stop, device=image.device).clamp(0, scan.grid.shape[0] - 1)
    return Projector(scan.geometry, scan.grid.part([slices]))(image[..., index, :, :])  # type: ignore[no-any-return]


def _dilate(image: Tensor) -> Tensor:
    """Return the largest value within one voxel, in each slice."""
    return max_pool2d(image.reshape(-1, 1, *image.shape[-2:]), 3, 1, 1).reshape(image.shape)

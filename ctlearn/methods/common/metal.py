"""Finds the metal in a scan, sets its rays aside, and puts it back into the image."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ctlearn.errors import InputError, number
from ctlearn.geometry import Grid
from ctlearn.methods.common.base import in_batches
from ctlearn.methods.common.initial import initial_estimate
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import Extent
from ctlearn.physics.noise import is_truncated, object_mean
from ctlearn.physics.resample import resample
from ctlearn.preprocessing.extrapolation import extra_bins, extrapolate_sinogram

_DENSER = 4.0  # metal attenuates this many times as much as water (3000 HU), and as the object's bulk
_EDGE = 0.3  # of the brightest voxel. What is fainter may be its blur or its streaks
_ROUNDS = 4  # of the search, each for metal that is fainter than the last


class Metal(NamedTuple):
    """Where the metal is. A spectral scan's channels share it."""

    voxels: Tensor  # boolean, on `grid`, with a margin of one voxel
    rays: Tensor  # boolean, to broadcast against the sinogram: those that meet the voxels
    grid: Grid  # the scan's, or a wider one if the object does not fit in that


def metal_option(value: Any) -> bool | float:
    """Return the option `metal`: false, true, or the HU above which a voxel is metal."""
    if isinstance(value, bool):
        return value
    if not isinstance(value, Real):
        raise InputError(f"metal is true, false or a threshold in HU, such as 2500, but is {value!r}.")
    return number("metal, as a threshold in HU,", value, low=100)


def around_metal(
    reconstruct: Callable[[Scan], Reconstruction], scan: Scan, option: bool | float
) -> Reconstruction:
    """Return the reconstruction from the rays that miss the metal, with the metal put back.

    Without the `option`, or without metal, the scan is reconstructed as it is.
    """
    metal = find_metal(scan, option) if option else None
    if metal is None:
        result = reconstruct(scan)
        result.info |= {"metal (voxels)": 0} if option else {}
        return result
    return restore_metal(reconstruct(without_metal(scan, metal)), scan, metal)


@torch.no_grad()
def find_metal(scan: Scan, threshold: bool | float = True) -> Metal | None:
    """Return the metal above a threshold in HU, if there is any. True picks one to suit the object."""
    plain = scan.water_corrected().replace(grid=_search_grid(scan))
    if scan.spectrum is not None:  # bone looks least like metal to the hardest channel
        hardest = int(scan.spectrum.mean_kev().reshape(scan.spectrum.channels, -1).mean(1).argmax())
        plain = plain.map_rays(lambda values: values[hardest])
    field, brightest = plain.field, partial(torch.amax, dim=tuple(range(-plain.grid.ndim, 0)), keepdim=True)

    def segment(batch: Scan) -> Reconstruction:
        """Take the brightest metal first. Its streaks may pass the threshold, but they go with its rays."""
        first = image = direct_image(batch, "hann") * field
        if threshold is True:
            level = _DENSER * bulk_attenuation(image, scan).clamp_min(scan.water)
        else:
            level = image.new_full((), scan.water * (1 + threshold / 1000))
        found, rays = torch.zeros_like(image), None
        for _ in range(_ROUNDS):
            new = image > level.maximum(_EDGE * brightest(image))
            if not new.any():
                break
            found = found.maximum(_dilate(new.to(image.dtype)))
            rays = project_long_object(found, batch) > 0
            image = direct_image(batch.replace(mask=~rays, validate=False), "hann") * field * (1 - found)
        if rays is not None:  # the middle of thick metal, which no photon reaches, is darker than its rim
            hidden = Projector(batch.geometry, batch.grid).T((~rays).to(image.dtype)) == 0
            found = found + hidden * (first > level.maximum(_EDGE / 2 * brightest(first)))
        return Reconstruction(found > 0, batch)

    voxels = in_batches(segment, plain).image
    if not voxels.any():
        return None
    return Metal(voxels, project_long_object(voxels.to(scan.sinogram.dtype), plain) > 0, plain.grid)


def bulk_attenuation(images: Tensor, scan: Scan) -> Tensor:
    """Return each image's median over what is at least half as dense as water, to broadcast against it."""
    leading = images.shape[: -scan.grid.ndim]
    some = images[..., ::3, ::3].reshape(*leading, -1).sort().values
    middle = ((some < scan.water / 2).sum(-1, keepdim=True) + some.shape[-1]) // 2
    return some.gather(-1, middle.clamp_max(some.shape[-1] - 1)).reshape(*leading, *[1] * scan.grid.ndim)


def without_metal(scan: Scan, metal: Metal) -> Scan:
    """Return the scan with the metal's rays masked, and so interpolated along the detector."""
    return scan.replace(mask=~metal.rays if scan.mask is None else scan.mask & ~metal.rays, validate=False)


def restore_metal(result: Reconstruction, scan: Scan, metal: Metal) -> Reconstruction:
    """Give a result's metal voxels the values of the whole scan's FBP. The stage `tissue` lacks them."""
    inside = metal.voxels
    if metal.grid != scan.grid:
        inside = resample(inside.float(), metal.grid, scan.grid) > 0.5
    direct = in_batches(lambda batch: Reconstruction(direct_image(batch, "ramp"), batch), scan).image
    result.stages["tissue"] = result.image
    result.image = direct.to(result.image).clamp_min(0).where(inside, result.image)
    result.info |= {
        "metal (voxels)": int(inside.sum()),
        "rays set aside (%)": 100 * float(metal.rays.float().mean()),
    }
    return result


def direct_image(scan: Scan, filter: str) -> Tensor:
    """Return FBP of a batch, or least squares where there is no FBP.

    Truncated projections are extrapolated first, or the bright rim of their field would pass for metal.
    """
    y, beam = scan.sinogram, scan.geometry
    if is_truncated(scan).any():
        y, beam, _ = extrapolate_sinogram(
            scan, beam.bins + 2 * min(extra_bins(beam, 2 * beam.field_radius), beam.bins)
        )
    try:
        image: Tensor = FBP(beam, scan.grid, filter)(y)
    except InputError:
        return initial_estimate(scan, filter)
    return image


def project_long_object(image: Tensor, scan: Scan) -> Tensor:
    """Return an image's line integrals along all rays. Its end slices stand in for those beyond."""
    if scan.grid.ndim == 2:
        return Projector(scan.geometry, scan.grid)(image)  # type: ignore[no-any-return]
    slices = Extent(scan).cover().slices
    index = torch.arange(slices.start, slices.stop, device=image.device).clamp(0, scan.grid.shape[0] - 1)
    return Projector(scan.geometry, scan.grid.part([slices]))(image[..., index, :, :])  # type: ignore[no-any-return]


def _search_grid(scan: Scan) -> Grid:
    """Return the scan's grid, or the whole field if rays that miss the grid are attenuated."""
    grid, beam, step = scan.grid, scan.geometry, max(1, len(scan.geometry) // 11)
    few = scan.map_rays(
        lambda v: v.movedim(-beam.ndim, 0)[::step].movedim(0, -beam.ndim), geometry=beam[::step]
    )
    y = few.sinogram
    outside = (project_long_object(y.new_ones(grid.shape), few) == 0) & (y > 0.3 * object_mean(few, y))
    whole = beam.default_grid()
    if outside.float().mean() < 0.01 or whole.size[-1] <= max(grid.size[-2:]):
        return grid
    return Grid(
        grid.shape[:-2] + whole.shape[-2:],
        grid.spacing[:-2] + whole.spacing[-2:],
        grid.center[:-2] + whole.center[-2:],
    )


def _dilate(image: Tensor) -> Tensor:
    """Return the largest value within one voxel, in each slice."""
    return max_pool2d(image.reshape(-1, 1, *image.shape[-2:]), 3, 1, 1).reshape(image.shape)

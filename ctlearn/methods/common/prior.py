"""A user's prior image: how it is read, and brought onto a scan's grid."""

import contextlib
import math
import os
from typing import Any

import h5py
import torch
from torch import Tensor

from ctlearn.errors import InputError, dims
from ctlearn.geometry import Grid
from ctlearn.io import read_scan, read_volume
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.operators import Projector
from ctlearn.operators.library import as_tensor
from ctlearn.physics import Scan, Volume, to_attenuation
from ctlearn.physics.binning import thinned
from ctlearn.physics.noise import inverse_variance, is_truncated
from ctlearn.physics.resample import resample, resample_affine, unit_matrix
from ctlearn.physics.volume import check_finite, grid_affine

_MISFIT = 0.2  # relative error of its projections, beyond which a prior is hardly of this anatomy and pose
_VIEWS = 8  # that are compared
_HOUNSFIELD = 50.0  # an array that is this many times too bright for its scan was meant as HU


def read_prior(prior: Any, series: Any = None, spacing: Any = None) -> Scan | Volume | Tensor:
    """Return a prior that is given as a scan, a volume, the path of either, or an array."""
    if isinstance(prior, Scan | Volume):
        return prior
    if not isinstance(prior, str | os.PathLike):
        prior = as_tensor(prior)
        check_finite("The prior", prior)
        return prior
    if h5py.is_hdf5(prior):  # the one container that holds either
        with contextlib.suppress(InputError):
            return read_scan(prior)
    try:
        return read_volume(prior, series=series, spacing=spacing)
    except InputError:
        with contextlib.suppress(InputError, OSError):
            return read_scan(prior)
        raise


def place_prior(prior: Volume | Tensor, scan: Scan) -> Tensor:
    """Return attenuation, shaped like the scan's image. One image may serve all slices or channels."""
    shape = (*scan.leading, *scan.grid.shape)
    image = (_on_grid(prior, scan) if isinstance(prior, Volume) else prior).to(scan.sinogram)
    while image.ndim > scan.grid.ndim and len(image) == 1:
        image = image[0]
    if image.ndim < scan.grid.ndim or tuple(image.shape) != shape[-image.ndim :]:
        raise InputError(
            f"The prior is {dims(image.shape)}, but the scan's image is {dims(shape)}. "
            "Give a prior with the same slices, or a single one for all of them."
        )
    if not isinstance(prior, Volume) and image.abs().max() > _HOUNSFIELD * _brightest(scan):
        raise InputError(
            f"The prior runs from {float(image.min()):g} to {float(image.max()):g}, but an array must hold "
            f"attenuation, where water is {scan.water:g}. Give Hounsfield units as Volume(hu, spacing)."
        )
    return image.expand(shape)


def _brightest(scan: Scan) -> Tensor:
    """Return the attenuation with which a tenth of the field of view would explain the darkest ray."""
    return scan.sinogram.max() / (0.2 * scan.geometry.field_radius)


def require_match(prior: Tensor, scan: Scan) -> None:
    """Refuse a prior whose projections are not those of the scan, whose grid holds the whole object."""
    few = thinned(scan, _VIEWS)
    used = 1 if few.mask is None else few.mask
    error = (Projector(few.geometry, few.grid)(prior) - few.sinogram) * used
    noise = (used / inverse_variance(few.replace(mask=None, validate=False))).sum()
    misfit = float(
        ((error.square().sum() - noise).clamp_min(0) / (few.sinogram * used).square().sum()).sqrt()
    )
    if misfit > _MISFIT:
        raise InputError(
            f"The prior's projections differ from the scan by {misfit:.0%}, and those of a registered prior "
            f"by less than {_MISFIT:.0%}. Register it to the scan, or use tv."
        )


def _on_grid(prior: Volume, scan: Scan) -> Tensor:
    """Return the prior on the scan's grid, by their patient positions if both state one.

    Otherwise it is centred, and 2D slices pair up in order.
    """
    image, grid = to_attenuation(prior.hu, scan.water), scan.grid
    if scan.placement is None or torch.allclose(prior.affine, grid_affine(Grid(image.shape, prior.spacing))):
        own = Grid(image.shape[-grid.ndim :], prior.spacing[-grid.ndim :], grid.center)
        return resample(image, own, grid)

    stack = scan.leading[0 if scan.spectrum is None else 1 :]
    slices = grid.shape[0] if grid.ndim == 3 else math.prod(stack)
    to_unit = unit_matrix(prior.affine.inverse() @ scan.affine(), image.shape)
    indices = Grid((slices, *grid.shape[-2:]), 1.0, [(n - 1) / 2 for n in (slices, *grid.shape[-2:])])
    inside = resample_affine(torch.ones_like(image), to_unit, indices, mode="nearest")
    placed = resample_affine(image, to_unit, indices, padding_mode="border") * inside
    missed = int((inside.amax((1, 2)) == 0).sum())
    if missed == slices:
        raise InputError(
            "By their patient positions, the prior and the scan do not overlap. Register the prior to the "
            "scan, or give Volume(hu, spacing) to centre it."
        )
    if missed:
        raise InputError(
            f"The prior does not reach {missed} of the scan's {slices} slices. Give a longer one, "
            "reconstruct only the slices that it holds, or use tv."
        )
    return placed.reshape(*(stack if grid.ndim == 2 else ()), *grid.shape)


class LazyPrior:
    """A prior whose scan, if it is one, is reconstructed once: on the device that first needs its image."""

    def __init__(self, prior: Any, may_be_truncated: bool = False) -> None:
        if isinstance(prior, Scan):
            _check_scan(prior, may_be_truncated)
        self._prior = prior

    def get(self, device: torch.device | str | None = None) -> Any:
        """Return the prior. A scan gives a Volume, with air beyond its field of view."""
        if isinstance(self._prior, Scan):
            scan = self._prior if device is None else self._prior.to(device)
            result = FilteredBackProjection().reconstruct(scan)
            # Noise below -1000 HU stays: clipping it would put mass into the air.
            result.image = result.image * scan.field
            self._prior = result.volume()
        return self._prior


def _check_scan(prior: Scan, may_be_truncated: bool) -> None:
    if prior.spectrum is not None and prior.leading[0] > 1:
        raise InputError(f"The prior scan has {prior.leading[0]} energy channels. Give one, or its image.")
    if prior.geometry.ndim == 3 and math.prod(prior.leading) > 1:
        raise InputError("The prior scan holds several volumes. Give one.")
    if not may_be_truncated and is_truncated(prior).any():
        raise InputError(
            "The prior's own scan is truncated, so its image is incomplete and its HU are off. Give a scan "
            "of the whole width, or with voi, set bias."
        )

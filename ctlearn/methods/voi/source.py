"""The prior as a user gives it: a global scan, a CT volume, or the path of either."""

import contextlib
import os
import warnings
from typing import Any

import h5py

from ctlearn.errors import InputError
from ctlearn.io import read_scan, read_volume
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.physics import Scan, Volume
from ctlearn.physics.noise import is_truncated


def read_prior(prior: Any) -> Scan | Volume:
    if isinstance(prior, Scan | Volume):
        return prior
    if not isinstance(prior, str | os.PathLike):
        raise InputError(
            f"prior is a global Scan, a Volume or the path of either, but is {type(prior).__name__}. Wrap an "
            "array of HU as Volume(hu, spacing)."
        )
    if h5py.is_hdf5(prior):  # the one container that holds either
        with contextlib.suppress(InputError):
            return read_scan(prior)
    try:
        return read_volume(prior)
    except InputError:
        with contextlib.suppress(InputError, OSError):
            return read_scan(prior)
        raise


def as_volume(prior: Scan | Volume) -> Volume:
    """In HU, with air beyond its field of view."""
    if isinstance(prior, Volume):
        return Volume(prior.hu.detach().cpu().clamp_min(-1000), affine=prior.affine, source=prior.source)
    if prior.spectrum is not None and prior.leading[0] > 1:
        raise InputError(f"The prior scan has {prior.leading[0]} energy channels. Give one, or its image.")
    if (
        prior.geometry.ndim == 3
        and prior.sinogram.numel() > prior.sinogram[(0,) * len(prior.leading)].numel()
    ):
        raise InputError("The prior scan holds several volumes. Give one.")
    if is_truncated(prior).any():
        warnings.warn(
            "The prior does not cover the local field: the global scan is truncated itself, so the "
            "background is incomplete and HU may be off. Give a scan of the whole width, or set bias.",
            stacklevel=2,
        )
    result = FilteredBackProjection().reconstruct(prior)
    # Noise below -1000 HU stays: clipping it would put mass into the air.
    result.image = result.image * prior.geometry.sees(prior.grid).to(result.image)
    return result.volume()

"""Brings a user's prior image onto a scan's grid."""

import math
import os
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctlearn.errors import InputError, dims
from ctlearn.geometry import Grid
from ctlearn.io import read_volume
from ctlearn.operators import Projector
from ctlearn.operators.library import as_tensor
from ctlearn.physics import Scan, Volume, to_attenuation
from ctlearn.physics.resample import resample
from ctlearn.physics.volume import check_finite, grid_affine

_MISFIT = 0.2  # relative error of its projections, beyond which a prior is hardly of this anatomy and pose


def read_prior(prior: Any, series: Any = None, spacing: Any = None) -> Volume | Tensor:
    if isinstance(prior, str | os.PathLike):
        prior = read_volume(prior, series=series, spacing=spacing)
    if not isinstance(prior, Volume):
        check_finite("The prior", prior := as_tensor(prior))
    return prior


def place_prior(prior: Volume | Tensor, scan: Scan) -> Tensor:
    """Attenuation, shaped like the scan's image. One image may serve all slices or channels."""
    shape = (*scan.leading, *scan.grid.shape)
    image = (_on_grid(prior, scan) if isinstance(prior, Volume) else prior).to(scan.sinogram)
    while image.ndim > scan.grid.ndim and len(image) == 1:
        image = image[0]
    if image.ndim < scan.grid.ndim or tuple(image.shape) != shape[-image.ndim :]:
        raise InputError(
            f"The prior is {dims(image.shape)}, but the scan's image is {dims(shape)}. "
            "Give a prior with the same slices, or a single one for all of them."
        )
    image = image.expand(shape)
    scan = scan.water_corrected()
    views = slice(None, None, max(1, len(scan.geometry) // 8))
    measured = scan.sinogram[..., views, :] if scan.grid.ndim == 2 else scan.sinogram[..., views, :, :]
    misfit = float((Projector(scan.geometry[views], scan.grid)(image) - measured).norm() / measured.norm())
    if not isinstance(prior, Volume) and misfit > 100:
        raise InputError(
            f"The prior runs from {float(image.min()):g} to {float(image.max()):g}, but an array must hold "
            f"attenuation, where water is {scan.water:g}. Give Hounsfield units as Volume(hu, spacing)."
        )
    if misfit > _MISFIT:
        warnings.warn(
            f"The prior's projections differ from the scan by {misfit:.0%}. Is it registered to the scan?",
            stacklevel=2,
        )
    return image


def _on_grid(prior: Volume, scan: Scan) -> Tensor:
    """By patient position if both state one. Otherwise it is centred, and 2D slices pair up in order."""
    image, grid = to_attenuation(prior.hu, scan.water), scan.grid
    if scan.placement is None or torch.allclose(prior.affine, grid_affine(Grid(image.shape, prior.spacing))):
        own = Grid(image.shape[-grid.ndim :], prior.spacing[-grid.ndim :], grid.center)
        return resample(image, own, grid)

    stack = scan.leading[0 if scan.spectrum is None else 1 :]
    slices = grid.shape[0] if grid.ndim == 3 else math.prod(stack)
    to_prior = (prior.affine.inverse() @ scan.affine())[:3].float()
    size = torch.tensor(image.shape[::-1])
    y, x = torch.meshgrid(*(torch.arange(float(n)) for n in grid.shape[-2:]), indexing="ij")
    planes, missed = [], 0
    for z in range(slices):
        index = torch.stack([x, y, torch.full_like(x, z), torch.ones_like(x)], -1) @ to_prior.T
        position = (2 * index + 1) / size - 1  # ±1 at the prior's faces
        inside = (position.abs() <= 1 + 1e-4).all(-1)
        plane = grid_sample(image.cpu()[None, None], position[None, None], "bilinear", "border", False)
        planes.append(plane[0, 0, 0] * inside)
        missed += not inside.any()
    if missed == slices:
        raise InputError(
            "By their patient positions, the prior and the scan do not overlap. Register the prior to the "
            "scan, or give Volume(hu, spacing) to centre it."
        )
    if missed:
        warnings.warn(
            f"The prior does not reach {missed} of {slices} slices, and is air there.", stacklevel=3
        )
    return torch.stack(planes).reshape(*(stack if grid.ndim == 2 else ()), *grid.shape)

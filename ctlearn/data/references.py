"""Reads the reference image of a measured scan, and checks against the scan that the two belong together."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, cosine_similarity

from ctlearn.data.views import subsample
from ctlearn.errors import InputError, dims
from ctlearn.geometry import Grid
from ctlearn.io import read_volume
from ctlearn.operators import Projector
from ctlearn.physics import Scan, Volume, to_attenuation
from ctlearn.physics.noise import is_truncated
from ctlearn.physics.resample import resample

UNITS = ("auto", "hu", "attenuation", "per_pixel")
_LARGEST_ATTENUATION = 20.0  # larger values are taken for HU
_VIEWS, _BINS = 24, 64  # of the projections that are compared
_BETTER = 0.7  # another orientation must leave at most this share of the mismatch
_LEAST_CORRELATION = 0.5
_LARGEST_FACTOR = 3.0
_LARGEST_MISFIT = 0.15
_SAME_SCALE = 0.02  # a reference that is further from its scan is scaled to it


def read_reference(
    path: Path, probes: dict[int, Scan], slices: int, units: str, axes: Sequence[str] | None
) -> Tensor:
    """Return the reference in 1/mm, as (slices, *grid.shape).

    Args:
        path: A volume in any format that `read_volume` takes.
        probes: A few of the scan's slices by their index, or its one volume, each with a leading axis.
        slices: How many the scan has in all.
        units: One of `UNITS`.
        axes: How the reference is stored, such as ["-y", "x"] for rows that run the other way.
    """
    scan, volume = next(iter(probes.values())), _read(path)
    values = volume.hu if axes is None else _reorient(volume.hu, axes)
    if units == "hu" or (units == "auto" and values.abs().max() > _LARGEST_ATTENUATION):
        values, units = to_attenuation(values, scan.water), "hu"
    values = _on_grid(values, volume if axes is None else None, scan, slices)
    few = {k: subsample(probe, min(_VIEWS, len(probe.geometry)), None) for k, probe in probes.items()}
    y, projected = torch.cat([probe.sinogram for probe in few.values()]), _project(values, few)
    truncated = bool(is_truncated(scan).any())
    _check_orientation(values, few, y, truncated, axes)

    # What the projections call for, in the unit of the file.
    needed, pixel = float((y * projected).sum() / projected.square().sum()), scan.grid.spacing[-1]
    nearer = abs(np.log(abs(needed) * pixel)) < abs(np.log(abs(needed))) - 0.02
    scale = 1 / pixel if units == "per_pixel" or (units == "auto" and nearer) else 1.0
    if truncated:  # its projections hold more than the reference shows
        return values * scale
    if not 1 / _LARGEST_FACTOR < needed / scale < _LARGEST_FACTOR:
        raise InputError(
            f"Its projections are {scale / needed:.3g} times the scan's. A reference holds HU, or "
            "attenuation per mm or per pixel. Check data.units, and for HU also data.read.water."
        )
    # Another water or energy scales the projections and their slopes alike. A holder off the grid does not.
    steepness = float(_slopes(y) @ _slopes(projected) / _slopes(projected).square().sum())
    factor = sorted([1, needed / scale, steepness / scale])[1]
    if abs(factor - 1) > _SAME_SCALE:
        scale *= factor
    misfit = float(_pooled(scale * projected - y).norm() / _pooled(y).norm())
    if misfit > _LARGEST_MISFIT:
        raise InputError(
            f"Its projections differ from the scan's by {misfit:.0%}. Check that the two are a pair."
        )
    return values * scale


def _pooled(sinogram: Tensor) -> Tensor:
    """Return the projections in a few wide bins, which have little noise."""
    return adaptive_avg_pool1d(sinogram.flatten(0, -2), min(_BINS, sinogram.shape[-1]))


def _slopes(sinogram: Tensor) -> Tensor:
    return _pooled(sinogram).diff().flatten()


def _read(path: Path) -> Volume:
    """A voxel size of one stands for none, as it does in many files."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*They look like attenuation")
        try:
            return read_volume(path)
        except InputError as error:
            if "spacing=" not in str(error):
                raise
        return read_volume(path, spacing=1.0)


def _reorient(values: Tensor, axes: Sequence[str]) -> Tensor:
    stored = [str(axis).strip().lower() for axis in (axes if isinstance(axes, list | tuple) else [axes])]
    stored = ["z", *stored][-3:] if len(stored) < 3 else stored
    names = [axis.removeprefix("-") for axis in stored]
    if sorted(names) != ["x", "y", "z"]:
        raise InputError(f"data.reference_axes is a list such as [-y,x] or [x,y,-z], but is {axes!r}.")
    flipped = values.flip([k for k, axis in enumerate(stored) if axis.startswith("-")])
    return flipped.permute([names.index(name) for name in "zyx"])


def _on_grid(values: Tensor, volume: Volume | None, scan: Scan, slices: int) -> Tensor:
    """Resample a reference that says where its voxels lie. Any other must have the image's shape."""
    grid, ndim = scan.grid, scan.grid.ndim
    own = _grid_of(volume, scan) if volume is not None and volume.spacing[1:] != (1, 1) else None
    fits = own is not None or values.shape[-ndim:] == grid.shape
    if not fits or (len(values) if ndim == 2 else 1) != slices:
        raise InputError(
            f"It is {dims(values.shape)}, but the scan's image is {dims((slices, *grid.shape)[-3:])}. "
            "Set the scan's grid with data.read.grid.shape and data.read.grid.spacing, or the order of the "
            "reference's axes with data.reference_axes."
        )
    return (values if own is None else resample(values, own, grid)).reshape(slices, *grid.shape)


def _grid_of(volume: Volume, scan: Scan) -> Grid | None:
    """Return the reference's grid in the scanner's frame: by their positions, or if it fills the same box."""
    grid, ndim = scan.grid, scan.grid.ndim
    shape = volume.hu.shape[-ndim:]
    if scan.placement is not None:
        matrix = (scan.placement.inverse() @ volume.affine).numpy()
        steps, linear = matrix.diagonal()[:ndim], matrix[:ndim, :ndim]
        center = (matrix[:ndim, 3] + steps * (np.array(shape[::-1]) - 1) / 2)[::-1]
        near = (abs(center - grid.center) < np.array(grid.size) / 4).all()
        if near and (steps > 0).all() and np.allclose(linear, np.diag(steps), atol=1e-3 * abs(steps).min()):
            return Grid(shape, steps[::-1].tolist(), center.tolist())
    own = Grid(shape, volume.spacing[-ndim:], grid.center)
    if np.allclose(own.size, grid.size, rtol=0.005):
        return own
    if shape == grid.shape:
        raise InputError(
            f"Its voxels are {dims(f'{v:.4g}' for v in own.spacing)} mm, but the scan's are "
            f"{dims(f'{v:.4g}' for v in grid.spacing)}. Set the scan's with data.read.grid.spacing."
        )
    return None


def _project(values: Tensor, probes: dict[int, Scan]) -> Tensor:
    scan = next(iter(probes.values()))
    return Projector(scan.geometry, scan.grid)(values[list(probes)].contiguous())  # type: ignore[no-any-return]


def _check_orientation(
    values: Tensor, probes: dict[int, Scan], y: Tensor, truncated: bool, given: Sequence[str] | None
) -> None:
    """Compare the slopes of the projections, to which neither the unit nor a smooth background matters."""
    stack, measured = values.reshape(-1, *values.shape[-2:]), _slopes(y)
    orders = ["zyx", "zxy"][: 1 + (stack.shape[1] == stack.shape[2])]
    mismatch = {}
    for order, signs in itertools.product(orders, itertools.product(("", "-"), repeat=3)):
        axes = tuple(sign + name for sign, name in zip(signs, order, strict=True))
        turned = _reorient(stack, axes).reshape(values.shape)
        mismatch[axes] = 1 - float(cosine_similarity(_slopes(_project(turned, probes)), measured, 0, 1e-30))
    own, least = mismatch["z", "y", "x"], min(mismatch.values())
    if least + 1e-3 < _BETTER * own and (truncated or 1 - least > _LEAST_CORRELATION):
        best = next(axes for axes, value in mismatch.items() if value < least + 0.05 * (own - least))
        listed = ",".join(best[1:] if best[0] == "z" else best)
        advice = "Check data.reference_axes." if given else f"Set data.reference_axes=[{listed}]."
        raise InputError(f"It is mirrored or turned against the scan. {advice}")
    if not truncated and 1 - own < _LEAST_CORRELATION:
        raise InputError(
            f"It does not show what the scan measured: their projections correlate by {1 - own:.2f}. Check "
            "that the two are a pair, and the scan's geometry."
        )

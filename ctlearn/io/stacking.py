"""Puts stored images on a rectangular grid in LPS order. Arrays are (z, y, x); affines take (x, y, z, 1)."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import scipy
from nibabel import orientations

from ctlearn.io.checks import check_voxels
from ctlearn.io.hounsfield import AIR
from ctlearn.physics import Volume

_DARKEST = -1024.0  # padding lies below it, and must not bleed into its neighbours


def in_lps_order(hu: np.ndarray, affine: np.ndarray, source: Mapping[str, str] | None = None) -> Volume:
    """Return the volume with its axes swapped and flipped into LPS order. No voxel moves in the patient."""
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, hu.T.shape)
    hu = orientations.apply_orientation(hu.T, turn).T
    return Volume(np.array(hu, np.float32, order="C", copy=None), affine=affine, source=source)


def is_axial(normal: np.ndarray) -> bool:
    return bool(np.abs(normal).argmax() == 2)


def affine_of(steps: np.ndarray, slice_step: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return a stack's affine. `steps` is (2, 3): to the next pixel along a row, and down a column."""
    return np.vstack([np.column_stack([*steps, slice_step, origin]), [0, 0, 0, 1]])


def normal_of(steps: np.ndarray) -> np.ndarray:
    """Return an image's unit normal, pointing along its nearest patient axis rather than against it."""
    normal = np.cross(*steps)
    return normal / np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()])


def evenly_stepped(depths: np.ndarray) -> bool:
    """Return whether slices are evenly spaced, up to their headers' rounding, which may reach 0.1 mm."""
    even, step = np.linspace(depths[0], depths[-1], len(depths), retstep=True)
    return len(depths) < 3 or bool(np.abs(depths - even).max() <= min(0.101, step / 6))


def drift(steps: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Return each image's shift from the first within its plane, as (image, 2), in rows and columns."""
    pixels = ((origins - origins[0]) @ np.linalg.pinv(steps))[:, ::-1]
    return pixels * (np.abs(pixels).max(0) > 0.2)  # less is the rounding of positions


def stack(
    images: Iterable[np.ndarray], shape: tuple[int, int], steps: np.ndarray, origins: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the voxels and the affine of parallel images on a rectangular grid, about `step` apart.

    `origins` are the images' first pixels, in order along the normal. The grid keeps the images' planes
    and grows to hold them all. Interpolation is linear, and images that lie on the grid are copied exactly.
    """
    normal, shifts = normal_of(steps), drift(steps, origins)
    depths = (origins - origins[0]) @ normal
    count = round(depths[-1] / step) + 1
    corner = np.floor(shifts.min(0) + 1e-3)
    size = [n + math.ceil(extra - 1e-3) for n, extra in zip(shape, shifts.max(0) - corner, strict=True)]
    check_voxels((count, *size), np.int16)
    if count == len(origins) and evenly_stepped(depths):
        places = np.arange(count, dtype=float)
    else:  # each new slice's place among the images, as a fractional index
        places = np.interp(np.linspace(0, depths[-1], count), depths, np.arange(len(depths)))
        places = np.where(np.abs(places - places.round()) < 0.01, places.round(), places)

    hu = np.zeros((count, *size), np.float32)
    for index, (pixels, shift) in enumerate(zip(images, shifts - corner, strict=True)):
        shares = 1 - np.abs(places - index)
        if shifts.any():
            pixels = scipy.ndimage.affine_transform(
                pixels.clip(_DARKEST), np.eye(2), -shift, size, order=1, mode="grid-constant", cval=AIR
            )
        for z in np.flatnonzero(shares > 0):
            hu[z] += pixels if shares[z] == 1 else shares[z] * pixels.clip(_DARKEST)
    step = depths[-1] / (count - 1) if count > 1 else step
    return hu, affine_of(steps, step * normal, origins[0] + corner[::-1] @ steps)

"""The coarse step of registration. A transform maps the local scanner's (x, y, z, 1) to the prior's LPS."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ctlearn.errors import InputError, about, dims
from ctlearn.io.tables import read_table
from ctlearn.methods.voi.prior import IN_PLANE, transform_points
from ctlearn.physics import Volume
from ctlearn.physics.volume import check_finite

_FEWEST_POINTS = 10


def as_table(name: str, values: Any) -> Tensor:
    """Return rows of numbers, from an array, a text file or a .npy file."""
    is_path = isinstance(values, str | os.PathLike)
    with about(values if is_path else name):
        try:
            if is_path:
                path = Path(values).expanduser()
                values = np.load(path) if path.suffix == ".npy" else read_table(path).values
            values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
            table = torch.from_numpy(np.array(values, dtype=np.float64))
        except InputError:
            raise
        except (TypeError, ValueError, OSError, EOFError) as error:
            raise InputError(f"Expected rows of numbers, or a file of them: {error}") from error
        if table.ndim != 2 or not table.numel():
            raise InputError(f"Expected rows of numbers, but found {dims(table.shape)}.")
        check_finite("It", table)
    return table


def as_points(table: Tensor, ndim: int) -> Tensor:
    """Return a surface's points. Further columns, in threes, are normals or colours."""
    table = _without_row_numbers(table, ndim)
    if table.shape[1] not in ((2,) if ndim == 2 else (3, 6, 9)) or len(table) < _FEWEST_POINTS:
        raise InputError(
            f"surface is {dims(table.shape)}, but a {ndim}D scan needs {_FEWEST_POINTS} points or more, "
            f"each a row of {', '.join('xyz'[:ndim])} in the local scanner's mm."
        )
    return table[:, :ndim]


def as_transform(values: Any) -> Tensor:
    """Return a 4 × 4 matrix, or a 3 × 3 one for the plane. The last row may be left out."""
    table = as_table("transform", values)
    size = table.shape[1]
    if size not in (3, 4) or len(table) not in (size - 1, size):
        raise InputError(f"transform must be 4 × 4, or 3 × 3 for a 2D scan, but is {dims(table.shape)}.")
    matrix = torch.eye(size, dtype=torch.float64)
    if len(table) == size and not torch.allclose(table[-1], matrix[-1], atol=1e-6):
        raise InputError(
            f"transform's last row must be {matrix[-1].int().tolist()}, but is {table[-1].tolist()}. The "
            "shift belongs in the last column."
        )
    matrix[:-1] = table[: size - 1]
    if matrix.det() == 0:
        raise InputError(f"transform must have independent axes, but is {matrix.tolist()}.")
    return matrix


def fit_landmarks(pairs: Tensor, ndim: int) -> tuple[Tensor, float]:
    """Return the rigid transform that best maps each row's first point to its second, and the RMS error."""
    pairs = _without_row_numbers(pairs, 2 * ndim)
    if pairs.shape[1] != 2 * ndim:
        axes = ", ".join("xyz"[:ndim])
        raise InputError(
            f"landmarks has {pairs.shape[1]} columns, but a {ndim}D scan needs {2 * ndim}: {axes} in the "
            f"local scanner, then {axes} in the prior."
        )
    local, prior = pairs.split(ndim, 1)
    a, b = local - local.mean(0), prior - prior.mean(0)
    if min(torch.linalg.matrix_rank(points, atol=1e-3, rtol=1e-3) for points in (a, b)) < ndim - 1:
        needed = "two different points" if ndim == 2 else "three points that are not on one line"
        raise InputError(f"The {len(pairs)} landmarks leave the rotation open. Give at least {needed}.")
    matrix = torch.eye(ndim + 1, dtype=torch.float64)
    matrix[:-1, :-1] = _nearest_rotation(b.T @ a)
    matrix[:-1, -1] = prior.mean(0) - matrix[:-1, :-1] @ local.mean(0)
    return matrix, float((transform_points(matrix, local) - prior).square().sum(1).mean().sqrt())


def slice_frame(volume: Volume) -> Tensor:
    """Return the matrix from (x, y, slice index, 1) to LPS. In axial slices, x and y are those of LPS."""
    frame = volume.affine.clone()
    normal = torch.linalg.cross(frame[:3, 0], frame[:3, 1])
    normal /= normal.norm().copysign(normal[2])
    axes = torch.eye(3, dtype=torch.float64)  # tilted by the shortest turn that takes z to the normal
    frame[:3, :2] = axes[:, :2] - torch.outer(normal + axes[2], normal[:2]) / (1 + normal[2])
    frame[:3, 3] -= frame[:3, :2] @ (frame[:3, :2].T @ frame[:3, 3])
    return frame


def as_4x4(matrix: Tensor, onto: Tensor | None = None) -> Tensor:
    """Return a 3 × 3 matrix as the in-plane part of a 4 × 4 one, by default of the identity."""
    if len(matrix) == 4:
        return matrix
    result = torch.eye(4, dtype=torch.float64) if onto is None else onto.clone()
    result[:2, IN_PLANE] = matrix[:2]
    return result


def without_scale(transform: Tensor, center: Tensor, scale: float) -> Tensor:
    """Return the transform with its `scale` divided out. It still takes `center` to the same place."""
    shrink = torch.eye(len(center) + 1, dtype=torch.float64)
    shrink[:-1, :-1] /= scale
    shrink[:-1, -1] = center * (1 - 1 / scale)
    return transform @ as_4x4(shrink)


def describe(motion: Tensor, center: Tensor) -> dict[str, Any]:
    """Return how far a motion shifts `center`, and its rotation vector, or in 2D its angle."""
    ndim = len(center)
    turn = Rotation.from_matrix(_nearest_rotation(as_4x4(motion)[:3, :3]).numpy()).as_rotvec()
    return {
        "refined shift (mm)": (transform_points(motion, center) - center).tolist(),
        "refined rotation (degrees)": math.degrees(turn[2]) if ndim == 2 else np.degrees(turn).tolist(),
    }


def _nearest_rotation(matrix: Tensor) -> Tensor:
    U, _, Vh = torch.linalg.svd(matrix)
    U[:, -1] *= (U @ Vh).det().sign()
    return U @ Vh


def _without_row_numbers(table: Tensor, width: int) -> Tensor:
    numbered = table.shape[1] == width + 1 and table[0, 0] in (0, 1) and (table[:, 0].diff() == 1).all()
    return table[:, 1:] if numbered else table

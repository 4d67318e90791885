"""The gradient of a projection by its rays, in a plane and in a volume.

Moving a ray's start or end sideways moves each of its samples by a share of that, which is linear in the
sample's plane. So one pass along the ray sums the image's slopes, and those slopes times the plane.
"""

import math
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.operators.backends.cpu.simd import Vector, first_lane, fold, load, splat
from ctlearn.operators.backends.cpu.threads import inner_kernel, kernel, run, split
from ctlearn.operators.plans import MAJOR_MARGIN, Rays, plan_gradient

_BORDER = 2  # zeros on each side of the image
_REACH = 1.25  # voxels beyond the outermost ones: one for the interpolation, and some for rounding
_VIEWS = 16  # of one task
_EIGHT = (0,) * 8  # the lanes of a vector, which holds one pixel of eight slices
_FEW = 2  # so many slices are quicker one by one

# Sums that may be taken in any order are vectorised. The kernel that calls these is cached with them.
_vectorised = numba.njit(fastmath=True, error_model="numpy")

Sums = tuple[float, float, float, float, float]


class _Scan(NamedTuple):
    """A plan as (z, y, x), in which a plane is one slice."""

    frames: ndarray
    cells: ndarray
    parallel: bool
    has_depth: bool
    shape: tuple[int, ...]
    spacing: tuple[float, ...]


def project_gradient(images: Tensor, sinograms: Tensor, rays: Rays) -> tuple[Tensor, Tensor]:
    missing = 3 - len(rays.shape)
    frames = pad(rays.frames.detach(), (missing, 0)).numpy()
    cells = rays.cells.detach().numpy()
    shape = (*[1] * missing, *rays.shape)
    scan = _Scan(frames, cells, rays.parallel, not missing, shape, (*[1.0] * missing, *rays.spacing))
    pulls = np.zeros((len(frames), len(cells), 3, 3))

    lanes = len(_EIGHT) if missing and len(images) > _FEW else 1
    for group, weights in zip(images.split(lanes), sinograms.split(lanes), strict=True):
        # With z or the slices innermost, neighbouring rays read neighbouring memory.
        group = pad(_lanes_last(group, lanes), [0, 0] + [_BORDER] * 2 * len(rays.shape))
        volume = (group if missing else group[..., 0].movedim(0, 2)).contiguous()
        weights = _lanes_last(weights, lanes).reshape(len(frames), rays.rows, len(cells), lanes).contiguous()
        task = partial(_pull, volume.numpy(), weights.numpy(), scan, pulls)
        run(task, [(views.start, views.stop) for views in split(len(frames), _VIEWS)])
    return plan_gradient(torch.from_numpy(pulls[..., missing:]), rays)


def _lanes_last(items: Tensor, lanes: int) -> Tensor:
    return pad(items.movedim(0, -1), (0, lanes - len(items)))


@kernel
def _pull(volume: ndarray, weights: ndarray, scan: _Scan, pulls: ndarray, views: tuple[int, int]) -> None:
    """Add the pulls on the columns of some views, as `plan_gradient` defines them."""
    rows = weights.shape[1]
    voxels = volume.ravel()
    strides = (1, volume.shape[1] * volume.shape[2], volume.shape[2])
    start, step = np.empty(3), np.empty(3)
    for view in range(*views):
        source, center, across, outward, up = scan.frames[view]
        for k in range(len(scan.cells)):
            side, bend = scan.cells[k, 0], scan.cells[k, 1]
            for row in range(rows):
                rise = row - (rows - 1) / 2
                for axis in range(3):
                    end = center[axis] + side * across[axis] + bend * outward[axis] + rise * up[axis]
                    start[axis] = source[axis] + side * across[axis] * scan.parallel
                    step[axis] = end - start[axis]
                m, u, w = _axes(step)
                u_slope, w_slope = step[u] / step[m], step[w] / step[m]
                u_start, w_start = start[u] - start[m] * u_slope, start[w] - start[m] * w_slope
                low = max(min(start[m], start[m] + step[m]), 0.0)
                high = min(max(start[m], start[m] + step[m]), scan.shape[m] - 1.0)
                low, high = _inside(u_start, u_slope, scan.shape[u], low, high)
                low, high = _inside(w_start, w_slope, scan.shape[w], low, high)
                if low > high:
                    continue

                planes = math.ceil(low), math.floor(high) + 1
                path = u_start + _BORDER, u_slope, w_start + _BORDER, w_slope
                weight = weights[view, row, k, 0]
                if scan.has_depth:
                    sums = _in_volume(voxels, planes, path, strides[m], strides[u], strides[w])
                elif weights.shape[3] == 1:
                    sums = _in_plane(voxels, planes, path, strides[m], strides[u])
                else:
                    sums = _in_planes(voxels, weights[view, row, k], planes, path, strides[m], strides[u])
                    weight = 1.0

                spacing = scan.spacing
                length = math.sqrt(
                    spacing[m] ** 2 + (u_slope * spacing[u]) ** 2 + (w_slope * spacing[w]) ** 2
                )
                for axis, slope, at in ((u, u_slope, 1), (w, w_slope, 3)):
                    whole = weight * length * sums[at]
                    stretch = weight * sums[0] * slope * spacing[axis] ** 2 / length  # of the ray's length
                    on_end = (weight * length * sums[at + 1] - start[m] * whole + stretch) / step[m]
                    for kind, pull in enumerate((whole - on_end, on_end, rise * on_end)):
                        pulls[view, k, kind, axis] += pull
                        pulls[view, k, kind, m] -= slope * pull  # moving along the ray changes nothing


@inner_kernel
def _axes(step: ndarray) -> tuple[int, int, int]:
    """Return a ray's major axis, a minor one in the slice, and the other."""
    by_y = abs(step[1]) > MAJOR_MARGIN * abs(step[0])
    if abs(step[2]) > MAJOR_MARGIN * abs(step[1] if by_y else step[0]):
        return 2, 1, 0
    return (1, 2, 0) if by_y else (0, 2, 1)


@inner_kernel
def _inside(start: float, slope: float, size: int, low: float, high: float) -> tuple[float, float]:
    """Return those of the planes from `low` to `high` in which a minor coordinate is in the grid."""
    slope = slope if abs(slope) > 1e-12 else 1e-12
    enter, leave = (-_REACH - start) / slope, (size - 1 + _REACH - start) / slope
    return max(low, min(enter, leave)), min(high, max(enter, leave))


@_vectorised
def _in_plane(
    image: ndarray, planes: tuple[int, int], path: tuple[float, ...], m_stride: int, u_stride: int
) -> Sums:
    """Return the sums along a ray of the image, of its slope along u, and of that times the plane."""
    real = image.dtype.type
    u_start, u_step = real(path[0]), real(path[1])
    total = by_u = late_u = real(0)
    for m in range(planes[0], planes[1]):
        plane = real(np.int32(m))
        u = u_start + plane * u_step
        i = np.int32(u)
        at = (m + _BORDER) * m_stride + i * u_stride
        near = image[np.uint64(at)]
        slope = image[np.uint64(at + u_stride)] - near
        total += near + (u - real(i)) * slope
        by_u += slope
        late_u += plane * slope
    return total, by_u, late_u, real(0), real(0)


@inner_kernel
def _in_planes(
    images: ndarray,
    weights: ndarray,
    planes: tuple[int, int],
    path: tuple[float, ...],
    m_stride: int,
    u_stride: int,
) -> Sums:
    """Return the weighted total of `_in_plane` over eight slices."""
    real = images.dtype.type
    total = by_u = late_u = splat(real(0), _EIGHT)
    for m in range(planes[0], planes[1]):
        u = path[0] + m * path[1]
        i = int(u)
        at = (m + _BORDER) * m_stride + i * u_stride
        near = load(images, at, _EIGHT)
        slope = load(images, at + u_stride, _EIGHT) - near
        total += near + splat(real(u - i), _EIGHT) * slope
        by_u += slope
        late_u += splat(real(m), _EIGHT) * slope
    weight = load(weights, 0, _EIGHT)
    return _sum(weight * total), _sum(weight * by_u), _sum(weight * late_u), real(0), real(0)


@inner_kernel
def _sum(eight: Vector) -> float:
    return first_lane(fold(fold(fold(eight))))  # type: ignore[no-any-return]


@_vectorised
def _in_volume(
    volume: ndarray,
    planes: tuple[int, int],
    path: tuple[float, ...],
    m_stride: int,
    u_stride: int,
    w_stride: int,
) -> Sums:
    """Return the sums of `_in_plane`, and the last two for w as well."""
    real = volume.dtype.type
    u_start, u_step, w_start, w_step = real(path[0]), real(path[1]), real(path[2]), real(path[3])
    total = by_u = late_u = by_w = late_w = real(0)
    for m in range(planes[0], planes[1]):
        plane = real(np.int32(m))
        u = u_start + plane * u_step
        w = w_start + plane * w_step
        i, j = np.int32(u), np.int32(w)
        u_part, w_part = u - real(i), w - real(j)
        at = (m + _BORDER) * m_stride + i * u_stride + j * w_stride
        near, above = volume[np.uint64(at)], volume[np.uint64(at + w_stride)]
        lower_slope = volume[np.uint64(at + u_stride)] - near
        twist = volume[np.uint64(at + u_stride + w_stride)] - above - lower_slope
        u_slope = lower_slope + w_part * twist
        w_slope = above - near + u_part * twist
        total += near + u_part * lower_slope + w_part * w_slope
        by_u += u_slope
        late_u += plane * u_slope
        by_w += w_slope
        late_w += plane * w_slope
    return total, by_u, late_u, by_w, late_w

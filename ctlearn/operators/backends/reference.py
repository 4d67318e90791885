"""The `torch` backend: the definition of each operator, on any device and in any precision.

An operator is a sparse matrix, listed a bounded piece at a time. A gather applies it and a scatter applies
its transpose, so the two match by construction.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.operators.plans import LEAST_TRUST, MAJOR_MARGIN, Rays, Views

_ENTRIES = 1 << 22  # per piece, over the whole batch

# Output elements (n,), the input elements that each one reads (n, k), and their weights (n, k).
Piece = tuple[Tensor, Tensor, Tensor]


def project(images: Tensor, rays: Rays) -> Tensor:
    return _gather(images, _joseph(rays, images), rays.sinogram_shape)


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    return _scatter(sinograms, _joseph(rays, sinograms), rays.shape)


@torch.enable_grad()
def project_gradient(images: Tensor, sinograms: Tensor, rays: Rays) -> tuple[Tensor, Tensor]:
    """Autograd keeps the matrix in memory, so it gets a few views at a time."""
    each = max(1, len(images)) * rays.rows * len(rays.cells) * max(rays.shape) << (len(rays.shape) - 1)
    step = max(1, _ENTRIES // each)
    frames = rays.frames.detach().clone().requires_grad_()
    cells = rays.cells.detach().clone().requires_grad_()
    by_frames, by_cells = torch.zeros_like(frames), torch.zeros_like(cells)
    for first in range(0, len(frames), step):
        views = slice(first, first + step)
        part = project(images, rays._replace(frames=frames[views], cells=cells))
        gradients = torch.autograd.grad(part, (frames, cells), sinograms[:, views])
        by_frames += gradients[0]
        by_cells += gradients[1]
    return by_frames, by_cells


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    return _gather(sinograms, _voxel_driven(views, sinograms), views.shape)


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    return _scatter(images, _voxel_driven(views, images), views.sinogram_shape)


def _gather(data: Tensor, pieces: Iterator[Piece], shape: list[int]) -> Tensor:
    flat, result = data.flatten(1), data.new_zeros(len(data), math.prod(shape))
    for row, column, weight in pieces:
        result.index_add_(1, row, (flat[:, column] * weight.to(data.dtype)).sum(-1))
    return result.unflatten(1, shape)


def _scatter(data: Tensor, pieces: Iterator[Piece], shape: list[int]) -> Tensor:
    flat, result = data.flatten(1), data.new_zeros(len(data), math.prod(shape))
    for row, column, weight in pieces:
        result.index_add_(1, column.flatten(), (flat[:, row, None] * weight.to(data.dtype)).flatten(1))
    return result.unflatten(1, shape)


def _joseph(rays: Rays, data: Tensor) -> Iterator[Piece]:
    frames, cells = send(rays.frames, data.device), send(rays.cells, data.device)
    shape, bins = rays.shape, len(cells)
    for ray in _ranges(math.prod(rays.sinogram_shape), max(shape) << (len(shape) - 1), data):
        source, center, across, outward, up = frames[ray // (bins * rays.rows)].unbind(1)
        side, bend = cells[ray % bins, :, None].unbind(1)
        row = (ray // bins % rays.rows)[:, None] - (rays.rows - 1) / 2
        start = source + side * across if rays.parallel else source
        direction = center + side * across + bend * outward + row * up - start
        length = (direction * frames.new_tensor(rays.spacing)).norm(dim=-1)

        major, longest = torch.zeros_like(ray), direction[:, 0].abs()
        for axis in range(1, len(shape)):
            longer = direction[:, axis].abs() > MAJOR_MARGIN * longest
            major, longest = major.masked_fill(longer, axis), direction[:, axis].abs().where(longer, longest)

        for axis, size in enumerate(shape):
            mine = (major == axis).nonzero()[:, 0]
            a, d = start[mine], direction[mine]
            plane = torch.arange(size, device=data.device)
            t = (plane - a[:, axis, None]) / d[:, axis, None]  # (ray, plane): 0 at the start, 1 at the cell
            index = (plane * math.prod(shape[axis + 1 :]))[None, :, None]
            weight = (((t >= 0) & (t <= 1)) * (length / longest)[mine, None])[..., None]
            for other in set(range(len(shape))) - {axis}:
                near, share = _neighbours(a[:, other, None] + t * d[:, other, None], shape[other])
                index = (index[..., None] + near[..., None, :] * math.prod(shape[other + 1 :])).flatten(2)
                weight = (weight[..., None] * share[..., None, :]).flatten(2)
            yield ray[mine], index.flatten(1), weight.flatten(1)


def _voxel_driven(views: Views, data: Tensor) -> Iterator[Piece]:
    matrices = send(views.matrices, data.device)
    first_row = torch.arange(len(matrices), device=data.device)[:, None] * views.rows
    for voxel in _ranges(math.prod(views.shape), len(matrices) << (len(views.shape) - 1), data):
        indices = [*torch.unravel_index(voxel, views.shape), torch.ones_like(voxel)]
        point = torch.stack(indices, -1).to(matrices.dtype)
        side, depth, *height = torch.einsum("vij,nj->inv", matrices, point)
        ratio, distance = (side.atan2(depth), side.hypot(depth)) if views.arc else (side / depth, depth)
        gain = _helical_share(views, point) / distance if views.helical else distance**-2
        near, share = _neighbours(views.middle + views.scale * ratio, views.bins)
        row, weight = first_row, gain[..., None]
        if height:
            position = (views.row_middle + height[0] / distance).clamp(0, views.rows - 1)
            near_rows, row_share = _neighbours(position, views.rows)
            row, weight = row + near_rows, weight * row_share
        index = row[..., None] * views.bins + near[..., None, :]
        yield voxel, index.flatten(1), (weight[..., None] * share[..., None, :]).flatten(1)


def _helical_share(views: Views, point: Tensor) -> Tensor:
    """(voxel, view), for voxels given as (z, y, x, 1)."""
    track = send(views.track, point.device)
    across, along, place = torch.einsum("vij,nj->inv", send(views.sights, point.device), point[:, 1:])
    fan, near = across.atan2(along), across.hypot(along)

    def trust(j: int) -> Tensor:
        at = place + views.half_turn * (j - 2 * fan / math.pi if j % 2 else j)
        entries, shares = _neighbours(at.clamp(0, len(track) - 1), len(track))
        level, confidence = (track[entries] * shares[..., None]).sum(-2).unbind(-1)
        length = (2 * fan.cos() - near if j % 2 else near) * (1 if views.arc else fan.cos())
        q = views.steepness * (point[:, :1] - level) / length - views.window_middle
        return confidence * (views.opposite if j % 2 else 1) * (1 - q**4).clamp_min(0) ** 2

    total = sum(map(trust, range(-views.laps, views.laps + 1)), torch.zeros_like(near))
    return trust(0) / total.clamp_min(LEAST_TRUST)


def _neighbours(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Linear interpolation's two samples and their shares, on a new last axis. One out of range has none."""
    low = position.detach().floor()
    near, share = torch.stack([low, low + 1], -1), torch.stack([low + 1 - position, position - low], -1)
    return near.clamp(0, size - 1).long(), share * ((near >= 0) & (near < size))


def _ranges(total: int, entries_each: int, data: Tensor) -> Iterator[Tensor]:
    step = max(1, _ENTRIES // (entries_each * max(1, len(data))))
    for first in range(0, total, step):
        yield torch.arange(first, min(first + step, total), device=data.device)

"""The pose of an optical surface scan on the prior's skin, by iterative closest points."""

import math

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.methods.voi.prior import TISSUE, Prior

_VOXEL = 2.0  # mm: the skin is traced in voxels of up to this size
_KEPT = 0.8  # the share of the points that must lie on the skin; the rest may be hair, drapes or a headrest
_ANCHORS, _SPINS = 160, 8  # places on the skin, and turns about its normal, from which the search starts
_ROUNDS = ((64, 6), (500, 20), (4000, 20))  # points and iterations
_SURVIVORS = (24, 3)  # of the first two rounds


def match_surface(prior: Prior, points: Tensor, inside: Tensor) -> tuple[Tensor, float]:
    """Return the rigid motion for `prior.moved` that lays the points on its skin, and their RMS distance.

    The search starts from the prior's present pose and from all over the skin. `inside` is a point within the
    patient, which tells the surface's outer side.
    """
    skin, normals = _skin(prior.pooled(_VOXEL))
    tree, cloud = KDTree(skin), np.random.default_rng(0).permutation(points.numpy())
    poses = _starts(cloud, inside.numpy(), skin, normals)
    for (count, iterations), survivors in zip(_ROUNDS, (*_SURVIVORS, 1), strict=True):
        poses, distances = _closest_points(poses, cloud[:count], tree, normals, iterations)
        # The given pose stays first, and wins unless another is clearly better: a skin can be symmetric.
        others = 1 + distances[1:].argsort()[:survivors]
        poses, distances = poses[[0, *others]], distances[[0, *others]]
    best = int(distances[1] < 0.8 * distances[0] - 0.02)
    return torch.from_numpy(poses[best]), float(distances[best])


def _skin(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Return points on the largest body's skin and their outward normals, in the local scanner's frame."""
    density = prior.density.numpy()
    labels, count = ndimage.label(density > TISSUE)
    if count:
        body = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
        # Slice by slice, since lungs and airways are open at a volume's ends.
        body = np.reshape(
            [ndimage.binary_fill_holes(s) for s in body.reshape(-1, *body.shape[-2:])], body.shape
        )
        edge = body & ~ndimage.binary_erosion(body, border_value=1)
    if not count or not edge.any():
        raise InputError("The prior shows no skin to match the surface to. Give landmarks or a transform.")
    core = ndimage.binary_erosion(body, iterations=2, border_value=1)
    smooth = ndimage.gaussian_filter(np.where(core, 1, density.clip(0, 1)), 0.7)
    slope = np.stack(
        [ndimage.correlate1d(smooth, [-0.5, 0, 0.5], k)[edge] for k in range(body.ndim)][::-1], -1
    )
    steepness = np.linalg.norm(slope, axis=-1, keepdims=True).clip(1e-6)
    # One Newton step from a voxel's centre to where the density is half that of water.
    index = (
        np.argwhere(edge)[:, ::-1]
        + ((TISSUE - smooth[edge][:, None]) / steepness).clip(-1, 1) * slope / steepness
    )
    to_index = prior.to_index.numpy()
    points = (index - to_index[:-1, -1]) @ np.linalg.inv(to_index[:-1, :-1]).T
    return points, _unit(-slope @ to_index[:-1, :-1])


def _starts(cloud: np.ndarray, inside: np.ndarray, skin: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the initial poses: the identity, and motions that lay the cloud's middle flat on the skin."""
    ndim = cloud.shape[1]
    middle = cloud[np.linalg.norm(cloud - np.median(cloud, 0), axis=1).argmin()]
    distance = np.linalg.norm(cloud - middle, axis=1)
    patch = cloud[distance.argsort()[: max(ndim + 1, min(len(cloud) // 10, 2000))]]
    normal = np.linalg.eigh(np.cov(patch.T)).eigenvectors[:, 0]
    normal *= math.copysign(1, normal @ (middle - inside))

    chosen = np.random.default_rng(0).permutation(len(skin))[:_ANCHORS]
    start, ends = np.pad(normal, (0, 3 - ndim)), np.pad(normals[chosen], ((0, 0), (0, 3 - ndim)))
    axes = np.cross(start, ends)
    tilts = Rotation.from_rotvec(_unit(axes) * np.arccos((ends @ start).clip(-1, 1))[:, None])
    spins = np.arange(_SPINS if ndim == 3 else 1) * math.tau / _SPINS
    turns = np.concatenate([(tilts * Rotation.from_rotvec(s * start)).as_matrix() for s in spins])[
        :, :ndim, :ndim
    ]
    poses = np.tile(np.eye(ndim + 1), (1 + len(turns), 1, 1))
    poses[1:, :-1, :-1], poses[1:, :-1, -1] = turns, np.tile(skin[chosen], (len(spins), 1)) - turns @ middle
    return poses


def _closest_points(
    poses: np.ndarray, cloud: np.ndarray, tree: KDTree, normals: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the poses after trimmed point-to-plane ICP (Chen and Medioni, 1992), and their RMS errors."""
    ndim, poses = cloud.shape[1], poses.copy()
    for _ in range(iterations):
        points = cloud @ poses[:, :-1, :-1].mT + poses[:, None, :-1, -1]
        distance, nearest = tree.query(points, eps=0.1)
        kept = distance <= np.quantile(distance, _KEPT, axis=1, keepdims=True)
        normal, pivot = normals[nearest], points.mean(1, keepdims=True)
        gap = ((tree.data[nearest] - points) * normal).sum(-1)
        lever, direction = (np.pad(v, ((0, 0), (0, 0), (0, 3 - ndim))) for v in (points - pivot, normal))
        J = np.concatenate([np.cross(lever, direction) / 50, direction], -1) * kept[..., None]
        step = np.linalg.solve(J.mT @ J + 1e-3 * len(cloud) * np.eye(6), J.mT @ gap[..., None])[..., 0]
        turn = Rotation.from_rotvec(step[:, :3] / 50).as_matrix()[:, :ndim, :ndim]
        poses[:, :-1, -1] -= pivot[:, 0]
        poses[:, :-1] = turn @ poses[:, :-1]
        poses[:, :-1, -1] += pivot[:, 0] + step[:, 3 : 3 + ndim]
    # The tangent planes stand for the skin between its points, but not beyond its ends.
    gap = np.maximum(np.abs(gap), distance - 2 * _VOXEL)
    return poses, np.sqrt((gap**2 * kept).sum(1) / kept.sum(1))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12))

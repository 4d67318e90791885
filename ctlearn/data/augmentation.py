"""Random changes to training images: their pose, the body's size and density, and added lesions.

A loader's worker draws each image's `Change`, which is a few numbers. The training device applies them.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_opening
from torch import Tensor
from torch.nn.functional import grid_sample

from ctlearn.data.cache import Image, Voxels, stored_voxels
from ctlearn.data.patches import draw_by_odds
from ctlearn.devices import on_host, send
from ctlearn.geometry import Grid
from ctlearn.physics.resample import resample_each
from ctlearn.physics.simulation.acquisition import MOST_CUT
from ctlearn.physics.units import BODY_HU, WATER

_SOFT_TISSUE = (850.0, 1250.0)  # HU above air
_BONE = 1150.0  # HU above air, from which on there is bone or a contrast agent
_DIAMETERS = (3.0, 12.0)  # of lesions, in mm
_CONTRASTS = (20.0, 90.0)  # of lesions, in HU
_OUTLINE = 64  # the points along each side at which the body is looked for


class Augmentation(NamedTuple):
    """How far images are varied. conf/data/default.yaml explains `variety` and `lesions`."""

    pose: bool = False  # whether they are flipped, turned and shifted
    variety: float = 0.0
    lesions: float = 0.0


UNCHANGED = Augmentation()


class Change(NamedTuple):
    """What is done to one image."""

    turn: np.ndarray  # (2, 3): from a position (y, x, 1) in the turned image to that in the stored one
    grid: Grid  # of the turned image: its spacing gives the body's size, and its centre the shift
    bone: float  # the factor on the density of bone
    lesions: np.ndarray  # (lesion, 3): its place as a share of the soft tissue, its radius and its contrast
    shrunk: float  # the factor by which the body was made smaller, so that the scanner's grid holds it


class Stack(NamedTuple):
    """Images of one shape as they are stored, with their changes."""

    hu: Tensor  # (image, 1 or 2, z, y, x): each truth, and any low-dose image that is scanned in its place
    changes: list[Change]


def draw_image(
    image: Image | Voxels,
    grid: Grid,
    rng: np.random.Generator,
    augmentation: Augmentation = UNCHANGED,
    fill: float | None = None,
) -> tuple[np.ndarray, Change]:
    """Return an image's stored voxels, and the change that places it in a scanner's grid.

    A body that the grid would cut off is shrunk. With `fill`, it is centred and spans that share of the grid.
    """
    hu, (thickness, *pixel) = stored_voxels(image)
    spacing, shape = np.array(pixel), np.array(hu.shape[-2:])
    turn, shift, bone = np.eye(2), np.zeros(2), 1.0
    if augmentation.pose:
        angle = rng.uniform(-0.3, 0.3) + math.pi / 2 * rng.choice(4, p=[0.7, 0.05, 0.2, 0.05])
        mirror = np.array([1, rng.choice([-1, 1])])
        turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]) * mirror
        shift = -mirror * rng.uniform(-0.05, 0.05, 2) * shape
        shape = np.full(2, shape.max())
    if augmentation.variety:
        size, aspect, density = (1 + augmentation.variety) ** rng.uniform(-1, 1, 3)
        spacing = spacing * size * aspect ** np.array([0.3, -0.3])
        bone = density**1.5

    body, shrunk = _body(hu[0]) @ turn, 1.0
    if fill and len(body):
        shift = -(body.min(0) + body.max(0)) / 2
    reach = (abs(body + shift) * spacing / grid.size[-2:] * 2).max(1, initial=1e-6)  # 1 at the grid's edge
    if fill and len(body) > 1:
        spacing = spacing * fill / reach.max()
    elif (reach > 1).sum() > MOST_CUT * len(reach):
        shrunk = 1 / (reach.max() * (1 + 3 / min(_OUTLINE, shape.max())))
        spacing = spacing * shrunk

    motion = np.column_stack([turn, np.zeros(2)])
    if np.allclose(pixel, grid.spacing[-2:]) and hu.shape[-2:] == grid.shape[-2:]:
        # One interpolation then does all, where two would leave the image smoother than its original.
        motion = np.column_stack([turn * pixel / spacing, -turn @ shift])
        shape, spacing, shift = np.array(hu.shape[-2:]), np.array(pixel), np.zeros(2)
    center = (grid.center[0], *(grid.center[-2:] + shift * spacing))
    own = Grid((hu.shape[1], *shape), (thickness, *spacing), center)
    return hu, Change(motion, own, bone, _draw_lesions(own, augmentation.lesions, rng), shrunk)


def _body(hu: np.ndarray) -> np.ndarray:
    """Return points (y, x) all over the body in (z, y, x), in pixels from the middle. A table is too thin."""
    step = math.ceil(max(hu.shape[1:]) / _OUTLINE)
    inside = (hu[:: math.ceil(len(hu) / 8), ::step, ::step] > BODY_HU).any(0)
    return np.argwhere(binary_opening(inside, np.ones((3, 3)))) * step - (np.array(hu.shape[1:]) - 1) / 2


def _draw_lesions(grid: Grid, mean: float, rng: np.random.Generator) -> np.ndarray:
    """Return so many lesions that a slice cuts `mean` of them on average."""
    layers = max(1.0, grid.shape[0] * min(1.0, grid.spacing[0] / math.sqrt(math.prod(_DIAMETERS))))
    count = round(rng.uniform(0, 2 * mean) * layers) if mean else 0
    radii = _DIAMETERS[0] / 2 * (_DIAMETERS[1] / _DIAMETERS[0]) ** rng.random(count)
    contrasts = rng.choice([-1, 1], count) * rng.uniform(*_CONTRASTS, count)
    return np.column_stack([rng.random(count), radii, contrasts])


def stack_images(drawn: Sequence[tuple[np.ndarray, Change]]) -> list[Stack]:
    """Return the results of `draw_image` in their order, with neighbours of one shape joined."""
    runs = [list(run) for _, run in groupby(drawn, lambda one: (one[0].shape, one[1].grid.shape))]
    return [Stack(torch.from_numpy(np.stack([hu for hu, _ in run])), [c for _, c in run]) for run in runs]


@on_host
def attenuation(
    stacks: Sequence[Stack], grids: Sequence[Grid], device: torch.device | str, water: float = WATER
) -> list[Tensor]:
    """Return the changed images in 1/mm on each grid. Of a pair, the first grid has the low-dose image."""
    # Apple's GPU lacks bicubic sampling.
    place = "cpu" if torch.device(device).type == "mps" else device
    parts: list[list[Tensor]] = [[] for _ in grids]
    for hu, changes in stacks:
        images = _changed((send(hu, place).float() + 1000).clamp_min_(0), changes) * (water / 1000)
        for k, grid in enumerate(grids):
            own = [change.grid for change in changes]
            sources = [Grid(*(v[-grid.ndim :] for v in (g.shape, g.spacing, g.center))) for g in own]
            resampled = resample_each(images[:, 0 if k else -1], sources, grid).clamp_min_(0)
            parts[k].append(resampled.reshape(-1, *grid.shape))
    return [send(own[0] if len(own) == 1 else torch.cat(own), device) for own in parts]


def _changed(images: Tensor, changes: Sequence[Change]) -> Tensor:
    """Apply the changes to (image, 1 or 2, z, y, x) in HU above air, so that zeros around them are air."""

    def table(values: Sequence[object]) -> Tensor:
        return send(torch.from_numpy(np.array(values)), images.device, images.dtype)

    if any(change.bone != 1 for change in changes):
        gains = table([change.bone - 1 for change in changes]).view(-1, 1, 1, 1, 1)
        images = images.addcmul(gains, (images - _BONE).clamp_min_(0))
    if any((change.turn != np.eye(2, 3)).any() for change in changes):
        # As grid_sample takes them: x first, and from -1 to 1 across the stored image.
        turns = table([(2 * c.turn.T / images.shape[-2:])[:, ::-1] for c in changes])[:, :, None, None]
        y, x = (torch.arange(n, device=images.device) - (n - 1) / 2 for n in changes[0].grid.shape[1:])
        points = y[:, None, None] * turns[:, 0] + (x[:, None] * turns[:, 1] + turns[:, 2])
        turned = grid_sample(images.flatten(1, 2), points, "bicubic", align_corners=False)
        images = turned.unflatten(1, images.shape[1:3]).clamp_min_(0)
    most = max(len(change.lesions) for change in changes)
    if most:
        lesions = table([np.pad(c.lesions, ((0, most - len(c.lesions)), (0, 0))) for c in changes])
        images = (
            images + _lesions(images[:, 0], lesions, np.array([c.grid.spacing for c in changes]))[:, None]
        )
    return images


def _lesions(images: Tensor, lesions: Tensor, spacings: np.ndarray) -> Tensor:
    """Return faint balls in the soft tissue of (image, z, y, x), in HU. Each is painted in a small window."""
    soft = (images > _SOFT_TISSUE[0]) & (images < _SOFT_TISSUE[1])
    shares, radii, contrasts = lesions[..., None, None, None].unbind(2)  # (image, lesion, 1, 1, 1)
    centres = draw_by_odds(soft.flatten(1).float(), shares.flatten(1)).view_as(shares)
    steps = send(torch.from_numpy(spacings), images.device, images.dtype).view(-1, 3, 1, 1, 1, 1).unbind(1)
    index, squares = centres, torch.zeros_like(radii)
    for axis, length in enumerate(images.shape[1:]):
        reach = min(math.ceil(_DIAMETERS[1] / 2 / spacings[:, axis].min()) + 1, length - 1)
        offsets = torch.arange(-reach, reach + 1, device=images.device).view(-1, *[1] * (2 - axis))
        stride = math.prod(images.shape[axis + 2 :])
        along = centres // stride % length + offsets
        squares = squares + (offsets * steps[axis]).square().where((along >= 0) & (along < length), math.inf)
        index = index + offsets * stride
    balls = contrasts * ((radii - squares.sqrt()) / steps[2] + 0.5).clamp(0, 1)
    index = index.flatten(1).clamp(0, soft[0].numel() - 1)
    return torch.zeros_like(images).flatten(1).scatter_add_(1, index, balls.flatten(1)).view_as(soft) * soft

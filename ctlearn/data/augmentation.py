"""Random changes to training images: their pose, the body's size and density, and added lesions."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn.physics import Volume

_SOFT_TISSUE = (-150.0, 250.0)  # HU
_BONE = 150.0  # HU, above which there is bone or a contrast agent
_DIAMETERS, _CONTRASTS = (3.0, 12.0), (20.0, 90.0)  # of lesions, in mm and HU


class Anatomy(NamedTuple):
    """How far the anatomy of training images is varied. conf/data/default.yaml explains the fields."""

    variety: float = 0.0
    lesions: float = 0.0


UNCHANGED = Anatomy()


def augment(volumes: list[Volume], rng: np.random.Generator, anatomy: Anatomy = UNCHANGED) -> list[Volume]:
    """Flip, turn and shift volumes of one patient, and vary their anatomy, all in the same way."""
    from monai.transforms import Affine  # slow to import, and only training needs it

    # Slices go in as channels, which all get the same in-plane motion. The zero that pads them is air.
    stack = torch.cat([(volume.hu + 1000).clamp_min(0) for volume in volumes])
    angle = rng.uniform(-0.3, 0.3) + math.pi / 2 * rng.choice(4, p=[0.7, 0.05, 0.2, 0.05])
    sides, shift = np.array([1.0, rng.choice([-1, 1])]), rng.uniform(-0.05, 0.05, 2) * stack.shape[1:]
    if anatomy.variety:
        size, aspect, density = (1 + anatomy.variety) ** rng.uniform(-1, 1, 3)
        sides /= size * aspect ** np.array([0.3, -0.3])
        stack = stack + (density**1.5 - 1) * (stack - 1000 - _BONE).clamp_min(0)
    motion = Affine(
        rotate_params=float(angle),
        scale_params=sides.tolist(),
        translate_params=shift.tolist(),
        mode="bicubic",
        padding_mode="zeros",
        image_only=True,
    )
    moved = (torch.as_tensor(motion(stack)).as_subclass(Tensor) - 1000).chunk(len(volumes))
    added = _lesions(moved[0], volumes[0].spacing, anatomy.lesions, rng) if anatomy.lesions else 0
    return [Volume(hu + added, affine=volumes[0].affine) for hu in moved]


def _lesions(hu: Tensor, spacing: tuple[float, ...], mean: float, rng: np.random.Generator) -> Tensor:
    """Return faint balls in the soft tissue, in HU. On average, a slice cuts `mean` of them."""
    soft, added = (hu > _SOFT_TISSUE[0]) & (hu < _SOFT_TISSUE[1]), torch.zeros_like(hu)
    places = soft.nonzero()
    layers = max(1.0, len(hu) * min(1.0, spacing[0] / math.sqrt(math.prod(_DIAMETERS))))
    for _ in range(round(rng.uniform(0, 2 * mean) * layers) if len(places) else 0):
        center = places[rng.integers(len(places))].tolist()
        radius = math.exp(rng.uniform(*np.log(_DIAMETERS))) / 2
        reach = [math.ceil(radius / step) + 1 for step in spacing]
        window = tuple(slice(max(c - r, 0), c + r + 1) for c, r in zip(center, reach, strict=True))
        axes = [
            (torch.arange(n)[part] - c) * step
            for n, part, c, step in zip(hu.shape, window, center, spacing, strict=True)
        ]
        distance = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0)
        share = ((radius - distance) / spacing[-1] + 0.5).clamp(0, 1)
        added[window] += rng.choice([-1, 1]) * rng.uniform(*_CONTRASTS) * share
    return added * soft

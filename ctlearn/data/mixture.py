"""What one epoch of training scans."""

import math
from collections.abc import Sequence

import numpy as np

from ctlearn.data.cache import Stored
from ctlearn.data.patients import Image
from ctlearn.data.phantoms import Phantom
from ctlearn.data.samples import THICKEST
from ctlearn.geometry import Grid

_FIRST_SEED = 10**6  # beyond those of the phantoms that stand in for patients, who may be held out


def mixture(images: Sequence[Image], grid: Grid, generated: float) -> list[Image]:
    """The images, each series once for each of its excerpts, and phantoms up to the `generated` share."""
    epoch = [image for image in images for _ in range(_excerpts(image, grid))]
    phantoms = math.ceil(len(epoch) * generated / (1 - generated))
    levels = np.random.default_rng(0).uniform(-0.9, 0.9, phantoms).tolist()
    return epoch + [Phantom(_FIRST_SEED + k, level, grid) for k, level in enumerate(levels)]


def _excerpts(image: Image, grid: Grid) -> int:
    """One for each half of the grid's depth. Thick slices count for less, since they show less along z."""
    if grid.ndim == 2 or not isinstance(image, Stored):
        return 1
    thickness = float(np.linalg.norm(np.array(image.affine)[:3, 2]))
    return math.ceil(image.shape[1] * min(1, THICKEST * grid.spacing[0] / thickness) / (grid.shape[0] / 2))

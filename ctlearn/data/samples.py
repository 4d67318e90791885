"""Images to scans whose truth is known. Training, validation and evaluation all come through here."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.patients import Image
from ctlearn.data.phantoms import Phantom
from ctlearn.geometry import Grid
from ctlearn.physics import Acquisition, Scan, Volume

THICKEST = 2  # voxels. Thicker slices are moved closer in training, or they would teach that z is smooth


class Sample(NamedTuple):
    scan: Scan
    truth: Tensor  # (image, *scan.grid.shape), in 1/mm


class Subjects(NamedTuple):
    """Images that lie in the scanner. Loader workers make these, and the training device scans them."""

    acquisition: Acquisition
    fine: Tensor  # what is scanned: on a grid of half the pixel size, so that no method inverts its own model
    truth: Tensor

    def scan(self, rng: np.random.Generator, device: torch.device | str = "cpu") -> Sample:
        return Sample(self.acquisition.measure(self.fine.to(device), rng), self.truth.to(device))


def place(
    images: Sequence[Image], acquisition: Acquisition, rng: np.random.Generator | None = None
) -> Subjects:
    """Centre images in the scanner, or with `rng`, flip, turn and shift them at random.

    In 3D, `rng` also picks an excerpt of each series, and the scan is fitted to the first one's length.
    """
    acquisition.check_memory(len(images))
    if acquisition.voxel_size:  # a phantom can be drawn sharp at any size
        images = [replace(i, grid=acquisition.grid) if isinstance(i, Phantom) else i for i in images]
    pairs = [image.read() for image in images]
    if acquisition.grid.ndim == 3:
        if rng is not None:
            pairs = [(_excerpt(volume, acquisition.grid, rng), None) for volume, _ in pairs]
        acquisition = acquisition.replace(pixel_size=None).fit(pairs[0][0])
    fine, truth = [], []
    for volume, twin in pairs:
        volumes = [volume] if twin is None else [volume, twin]
        volumes = volumes if rng is None else _augment(volumes, rng)
        truth.append(acquisition.attenuation(volumes[0]))
        fine.append(acquisition.attenuation(volumes[-1], fine=True))
    join = torch.cat if acquisition.grid.ndim == 2 else torch.stack
    return Subjects(acquisition, join(fine), join(truth))


def _excerpt(volume: Volume, grid: Grid, rng: np.random.Generator) -> Volume:
    """As many slices as the grid holds. Where it is far narrower than they, a round piece, like a limb."""
    hu, (dz, dy, dx) = volume.hu, volume.spacing
    dz = min(dz, THICKEST * grid.spacing[0])
    depth = min(len(hu), math.ceil(grid.size[0] / dz))
    hu = hu.narrow(0, int(rng.integers(len(hu) - depth + 1)), depth)
    if (width := min(grid.size[1:])) < 0.8 * dx * hu.shape[-1]:
        for axis, step in ((1, dy), (2, dx)):
            size = min(hu.shape[axis], math.ceil(width / step))
            hu = hu.narrow(axis, round(rng.triangular(0, 0.5, 1) * (hu.shape[axis] - size)), size)
        y, x = Grid(hu.shape[1:], (dy, dx)).positions()
        inside = (rng.uniform(0.4, 0.47) * width - torch.hypot(y, x).float()) / grid.spacing[-1]
        hu = (hu + 1000).clamp_min(0) * inside.clamp(0, 1) - 1000
    return Volume(hu, (dz, dy, dx))


def _augment(volumes: list[Volume], rng: np.random.Generator) -> list[Volume]:
    from monai.transforms import Affine  # slow to import, and only training needs it

    # Slices go in as channels, which all get the same in-plane motion. The zero that pads them is air.
    stack = torch.cat([(volume.hu + 1000).clamp_min(0) for volume in volumes])
    angle = rng.uniform(-0.3, 0.3) + math.pi / 2 * rng.choice(4, p=[0.7, 0.05, 0.2, 0.05])
    motion = Affine(
        rotate_params=float(angle),
        scale_params=(1.0, float(rng.choice([-1, 1]))),
        translate_params=(rng.uniform(-0.05, 0.05, 2) * stack.shape[1:]).tolist(),
        mode="bicubic",
        padding_mode="zeros",
        image_only=True,
    )
    moved = torch.as_tensor(motion(stack)).as_subclass(Tensor) - 1000
    return [Volume(hu, affine=volumes[0].affine) for hu in moved.chunk(len(volumes))]

"""Images to scans whose truth is known. Training, validation and evaluation all come through here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ctlearn.data.augmentation import UNCHANGED, Anatomy, augment
from ctlearn.data.cache import Stored
from ctlearn.data.generated import Generated
from ctlearn.data.patients import Image
from ctlearn.data.phantoms import Phantom
from ctlearn.devices import on_host, send
from ctlearn.geometry import Grid
from ctlearn.physics import Acquisition, Scan, Volume
from ctlearn.physics.simulation.inserts import with_inserts

_THICKEST = 2  # voxels. Thicker slices are moved closer in training, or they would teach that z is smooth
_FIRST_SEED = 10**6  # beyond those of the phantoms that stand in for patients, who may be held out


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch is a few scans together with their ground truth. It unpacks as those two.

    Attributes:
        scan: A `Scan` with one leading axis, which in a spectral scan follows the channel's.
        truth: The attenuation in 1/mm, of shape (image, *scan.grid.shape). Self-supervised batches have None.
        reference: Other measurements of the same objects, if there are any: a full scan, or held-out views.

    >>> import ctlearn as ct
    >>> full = ct.load("fbp").reconstruct(ct.data.example_scan())
    >>> ct.training.Batch(ct.data.example_scan(views=15), full.image).truth.shape
    torch.Size([1, 48, 48])
    """

    scan: Scan
    truth: Any
    reference: Scan | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.scan, self.truth))

    def to(self, device: torch.device | str) -> "Batch":
        """Return the batch on a device."""
        truth = None if self.truth is None else self.truth.to(device)
        return Batch(self.scan.to(device), truth, self.reference and self.reference.to(device))


class GroundTruth(NamedTuple):
    """Images on the scanner's grid. Loader workers make these, and the training device scans them."""

    acquisition: Acquisition
    fine: Tensor  # what is scanned: on a grid of half the pixel size, so that no method inverts its own model
    truth: Tensor

    def scan(self, rng: np.random.Generator, device: torch.device | str = "cpu") -> Batch:
        return Batch(self.acquisition.measure(send(self.fine, device), rng), send(self.truth, device))


@on_host
def ground_truth(
    images: Sequence[Image],
    acquisition: Acquisition,
    rng: np.random.Generator | None = None,
    anatomy: Anatomy = UNCHANGED,
) -> GroundTruth:
    """Centre images in the scanner, or with `rng`, flip, turn and shift them and vary their `anatomy`.

    In 3D, `rng` also picks an excerpt of each series, and the scan is fitted to the first one's length.
    """
    acquisition.check_memory(len(images))
    if acquisition.voxel_size:  # a phantom can be drawn sharp at any size
        images = [replace(i, grid=acquisition.grid) if isinstance(i, Phantom) else i for i in images]
    images = [replace(i, water=acquisition.water) if isinstance(i, Generated) else i for i in images]
    pairs = [image.read() for image in images]
    if acquisition.grid.ndim == 3:
        if rng is not None:
            pairs = [(_excerpt(volume, acquisition.grid, rng), None) for volume, _ in pairs]
        acquisition = acquisition.replace(pixel_size=None).fit(pairs[0][0])
    fine, truth = [], []
    for volume, low_dose in pairs:
        volumes = [volume] if low_dose is None else [volume, low_dose]
        volumes = volumes if rng is None else augment(volumes, rng, anatomy)
        truth.append(acquisition.attenuation(volumes[0]))
        fine.append(acquisition.attenuation(volumes[-1], fine=True))
    join = torch.cat if acquisition.grid.ndim == 2 else torch.stack
    return GroundTruth(
        acquisition,
        join(fine),
        with_inserts(acquisition.inserts, join(truth), acquisition.grid, acquisition.water),
    )


def _excerpt(volume: Volume, grid: Grid, rng: np.random.Generator) -> Volume:
    """As many slices as the grid holds. Where it is far narrower than they, a round piece, like a limb."""
    hu, (dz, dy, dx) = volume.hu, volume.spacing
    dz = min(dz, _THICKEST * grid.spacing[0])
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


@dataclass(frozen=True)
class TrainingDataset(Dataset[GroundTruth]):
    """An endless series of groups of images, each with a geometry of its own. The seed alone decides each."""

    images: Sequence[Image]
    acquisition: Acquisition
    size: int
    seed: int
    augment: bool = True
    anatomy: Anatomy = UNCHANGED

    @property
    def per_epoch(self) -> int:
        return math.ceil(len(self.images) / self.size)

    def __getitem__(self, index: int) -> GroundTruth:
        epoch, group = divmod(index, self.per_epoch)
        order = np.random.default_rng([self.seed, 0, epoch]).permutation(len(self.images))
        chosen = [self.images[k] for k in order.take(group * self.size + np.arange(self.size), mode="wrap")]
        rng = np.random.default_rng([self.seed, 1, index])
        return ground_truth(chosen, self.acquisition.draw(rng), rng if self.augment else None, self.anatomy)


def epoch_images(images: Sequence[Image], grid: Grid, generated: float) -> list[Image]:
    """Return the images, each series once for each excerpt, and phantoms up to the `generated` share."""
    epoch = [image for image in images for _ in range(_excerpts(image, grid))]
    phantoms = math.ceil(len(epoch) * generated / (1 - generated))
    levels = np.random.default_rng(0).uniform(-0.9, 0.9, phantoms).tolist()
    return epoch + [Phantom(_FIRST_SEED + k, level, grid) for k, level in enumerate(levels)]


def _excerpts(image: Image, grid: Grid) -> int:
    """Return one for each half of the grid's depth. Thick slices count for less, as they show less."""
    if grid.ndim == 2 or not isinstance(image, Stored):
        return 1
    thickness = float(np.linalg.norm(np.array(image.affine)[:3, 2]))
    return math.ceil(image.shape[1] * min(1, _THICKEST * grid.spacing[0] / thickness) / (grid.shape[0] / 2))

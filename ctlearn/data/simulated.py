"""Images to scans whose truth is known. Training, validation and evaluation all come through here."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ctlearn.data.augmentation import UNCHANGED, Augmentation, Stack, attenuation, draw_image, stack_images
from ctlearn.data.cache import Image, Stored, Voxels, stored_voxels
from ctlearn.data.generated import Generated
from ctlearn.data.phantoms import Phantom
from ctlearn.devices import send
from ctlearn.errors import InputError
from ctlearn.geometry import Grid
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.simulation.inserts import with_inserts

_THICKEST = 2  # voxels. Thicker slices are moved closer in training, or they would teach that z is smooth
_FIRST_SEED = 10**6  # beyond those of the phantoms that stand in for patients, who may be held out
_MOST_SHRUNK = 2 / 3  # a body that must be made smaller than this does not suit the grid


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

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        """Return the batch with a function applied to each of its arrays."""
        truth = None if self.truth is None else function(self.truth)
        return Batch(
            self.scan.map_rays(function), truth, self.reference and self.reference.map_rays(function)
        )


class GroundTruth(NamedTuple):
    """Images on the scanner's grid."""

    acquisition: Acquisition
    fine: Tensor  # what is scanned, on the acquisition's `fine_grid`
    truth: Tensor

    def scan(self, rng: np.random.Generator, device: torch.device | str = "cpu") -> Batch:
        return Batch(self.acquisition.measure(send(self.fine, device), rng), send(self.truth, device))


class Simulation(NamedTuple):
    """Stored images and what was drawn for them. Loader workers make these, and the device scans them."""

    acquisition: Acquisition
    stacks: list[Stack]
    seed: Sequence[int] = (0,)  # of the noise

    def ground_truth(self, device: torch.device | str = "cpu") -> GroundTruth:
        scanner = self.acquisition
        fine, truth = attenuation(self.stacks, [scanner.fine_grid, scanner.grid], device, scanner.water)
        return GroundTruth(scanner, fine, with_inserts(scanner.inserts, truth, scanner.grid, scanner.water))

    def simulate(self, device: torch.device | str = "cpu") -> Batch:
        return self.ground_truth(device).scan(np.random.default_rng(self.seed), device)


def draw_simulation(
    images: Sequence[Image],
    acquisition: Acquisition,
    rng: np.random.Generator,
    augmentation: Augmentation = UNCHANGED,
) -> Simulation:
    """Place images in the scanner. In 3D, the scan is fitted to the first one's length."""
    voxels = [_voxels(image, acquisition) for image in images]
    if acquisition.grid.ndim == 3:
        if augmentation.pose:
            voxels = [_excerpt(one, acquisition.grid, rng) for one in voxels]
        acquisition = acquisition.along(
            voxels[0].hu.shape[1] * voxels[0].spacing[0], acquisition.grid.size[0]
        )
    drawn = [draw_image(one, acquisition.grid, rng, augmentation) for one in voxels]
    return Simulation(acquisition, stack_images(drawn))


def centred(images: Sequence[Image], acquisition: Acquisition) -> Simulation:
    """Centre images in the scanner, for validation and evaluation. Far too wide slices are refused."""
    acquisition.check_memory(len(images))
    simulation = draw_simulation(images, acquisition, np.random.default_rng(0))
    shrunk = min(change.shrunk for stack in simulation.stacks for change in stack.changes)
    if shrunk < _MOST_SHRUNK and acquisition.grid.ndim == 2:
        width = max(acquisition.grid.size)
        raise InputError(
            f"An image needs a grid of {width / shrunk:.0f} mm, but the acquisition's is {width:.0f} mm wide "
            "and would cut it off. Enlarge acquisition.grid, or scale all images to it with "
            f"acquisition.slice_width={width:.0f}."
        )
    return simulation


def ground_truth(images: Sequence[Image], acquisition: Acquisition) -> GroundTruth:
    """Return images centred on the scanner's grid, on the CPU."""
    return centred(images, acquisition).ground_truth()


def _voxels(image: Image, acquisition: Acquisition) -> Voxels:
    if acquisition.voxel_size and isinstance(image, Phantom):  # which can be drawn sharp at any size
        image = replace(image, grid=acquisition.grid)
    if isinstance(image, Generated):
        image = replace(image, water=acquisition.water)
    hu, (dz, dy, dx) = stored_voxels(image)
    zoom = acquisition.slice_width / (dx * hu.shape[-1]) if acquisition.slice_width else 1.0
    return Voxels(hu, (dz, zoom * dy, zoom * dx))


def _excerpt(voxels: Voxels, grid: Grid, rng: np.random.Generator) -> Voxels:
    """Return as many slices as the grid holds. Where it is far narrower, a round piece, like a limb."""
    hu, (dz, dy, dx) = voxels
    dz = min(dz, _THICKEST * grid.spacing[0])
    depth = min(hu.shape[1], math.ceil(grid.size[0] / dz))
    first = rng.integers(hu.shape[1] - depth + 1)
    hu = hu[:, first : first + depth]
    width = min(grid.size[1:])
    if width < 0.8 * dx * hu.shape[-1]:
        sizes = np.minimum(hu.shape[2:], np.ceil([width / dy, width / dx])).astype(int)
        top, left = np.round(rng.triangular(0, 0.5, 1, 2) * (hu.shape[2:] - sizes)).astype(int)
        hu = hu[..., top : top + sizes[0], left : left + sizes[1]]
        radii = torch.hypot(*Grid(sizes, (dy, dx)).positions()).float().numpy()
        inside = (rng.uniform(0.4, 0.47) * width - radii) / grid.spacing[-1]
        hu = (hu.astype(np.float32) + 1000).clip(0) * inside.clip(0, 1) - 1000
    return Voxels(hu, (dz, dy, dx))


@dataclass(frozen=True)
class TrainingDataset(Dataset[Simulation]):
    """An endless series of groups of images, each with a geometry of its own. The seed alone decides each."""

    images: Sequence[Image]
    acquisition: Acquisition
    size: int
    seed: int
    augmentation: Augmentation = UNCHANGED

    def __len__(self) -> int:
        """Return the groups of one epoch."""
        return math.ceil(len(self.images) / self.size)

    def __getitem__(self, index: int) -> Simulation:
        chosen = shuffled_group(self.images, self.size, self.seed, index)
        rng = np.random.default_rng([self.seed, 1, index])
        simulation = draw_simulation(chosen, self.acquisition.draw(rng), rng, self.augmentation)
        return simulation._replace(seed=(self.seed, 2, index))


def shuffled_group(images: Sequence[Image], size: int, seed: int, index: int) -> list[Image]:
    """Return one of an endless series of groups, in which each epoch holds all images in a new order."""
    epoch, group = divmod(index, math.ceil(len(images) / size))
    order = np.random.default_rng([seed, 0, epoch]).permutation(len(images))
    return [images[k] for k in order.take(group * size + np.arange(size), mode="wrap")]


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
    thickness = stored_voxels(image).spacing[0]
    return math.ceil(image.shape[1] * min(1, _THICKEST * grid.spacing[0] / thickness) / (grid.shape[0] / 2))

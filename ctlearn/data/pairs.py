"""Real low-dose slices with their full-dose partners, as they are stored: neither resampled nor projected."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from ctlearn.data.cache import Image, Stored, stored_voxels
from ctlearn.data.simulated import shuffled_group
from ctlearn.devices import send
from ctlearn.geometry import Grid
from ctlearn.nets.layers import orient
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.resample import resample

PADDING_HU = -1500  # scanners fill the corners outside their circle with this or less, which no noise reaches


def relative_to_water(hu: Tensor) -> Tensor:
    """Return the attenuation in units of water. Padding becomes air, but the noise in air stays whole."""
    return (hu / 1000 + 1) * (hu > PADDING_HU)


class RealPair(NamedTuple):
    """One slice at both doses, each (1, y, x) in 1/mm. The acquisition's grid is the slice's own."""

    acquisition: Acquisition
    truth: Tensor
    low_dose: Tensor

    def scan(self, rng: np.random.Generator, device: torch.device | str = "cpu") -> Scan:
        """Return the projections of the low-dose image, for the methods that need some."""
        scanner = self.acquisition
        fine = resample(send(self.low_dose, device).clamp_min(0), scanner.grid, scanner.fine_grid)
        return scanner.measure(fine.clamp_min(0), rng)


def real_pair(image: Image, acquisition: Acquisition) -> RealPair | None:
    """Return a slice and its low-dose partner. Without one, or if it is to be degraded, there is None."""
    if not (isinstance(image, Stored) and image.shape[0] == 2 and keeps_images(acquisition)):
        return None
    hu, spacing = stored_voxels(image)
    own = acquisition.nominal().replace(grid=Grid(hu.shape[-2:], spacing[-2:]))
    truth, low_dose = relative_to_water(torch.tensor(hu)) * own.water
    return RealPair(own, truth, low_dose)


def keeps_images(acquisition: Acquisition) -> bool:
    """Return whether an acquisition is a whole and flawless scan, which leaves an image as it is."""
    settings = acquisition.to_dict()
    for name in (
        "scanner",
        "grid",
        "pixel_size",
        "water",
        "start_degrees",
        "electronic_noise",
        "spot_samples",
    ):
        del settings[name]
    return not any(any(value) if isinstance(value, list) else value for value in settings.values())


class PairedSlices(NamedTuple):
    """What a loader's worker reads: (image, 2, y, x) in HU, with the full dose first."""

    hu: Tensor

    @classmethod
    def of(cls, images: Sequence[Image], orientations: Sequence[int]) -> "PairedSlices":
        """Return the pairs in those orientations of `orient`, padded to one size."""
        pairs = [
            orient(torch.tensor(stored_voxels(image).hu[:, 0]), orientation)
            for image, orientation in zip(images, orientations, strict=True)
        ]
        height = max(pair.shape[1] for pair in pairs)
        width = max(pair.shape[2] for pair in pairs)
        padded = [pad(x, (0, width - x.shape[2], 0, height - x.shape[1]), value=PADDING_HU) for x in pairs]
        return cls(torch.stack(padded))

    def simulate(self, device: torch.device | str = "cpu") -> dict[str, Tensor]:
        """Return the `input` and the `target` in units of water, and the `field` in which both are known."""
        hu = send(self.hu, device)
        target, low_dose = relative_to_water(hu).unbind(1)
        return {"input": low_dose, "target": target, "field": (hu > PADDING_HU).all(1)}


@dataclass(frozen=True)
class PairDataset(Dataset[PairedSlices]):
    """An endless series of groups of pairs. They are flipped and turned by quarters, which blurs nothing."""

    images: Sequence[Image]
    size: int
    seed: int
    augment: bool

    def __len__(self) -> int:
        """Return the groups of one epoch."""
        return math.ceil(len(self.images) / self.size)

    def __getitem__(self, index: int) -> PairedSlices:
        chosen = shuffled_group(self.images, self.size, self.seed, index)
        orientations = np.random.default_rng([self.seed, 1, index]).integers(8, size=self.size)
        return PairedSlices.of(chosen, (orientations * self.augment).tolist())

"""What the datamodules share, and the one that simulates scans of CT volumes on the training device."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from ctlearn.data.augmentation import Anatomy
from ctlearn.data.patients import Image, Patients, spread
from ctlearn.data.simulated import Batch, GroundTruth, TrainingDataset, epoch_images, ground_truth
from ctlearn.data.split import Split
from ctlearn.errors import InputError, call, count, flag
from ctlearn.methods import LearnedMethod
from ctlearn.physics import Acquisition

_MOST_WORKERS = 8
_FINGERPRINTS = 32  # per patient; enough to know a copy, or a good part of one, under another name


class ScanDataModule(pl.LightningDataModule):
    """The base of the datamodules. A subclass gives any training or validation `Batch` by its number."""

    acquisition: Acquisition
    parts: Split
    self_supervised = False  # whether batches may lack a truth

    def __init__(self, batch_size: int, validation_images: int, training_seed: int) -> None:
        super().__init__()
        self.batch_size = count("batch_size", batch_size)
        self.validation_images = count("validation_images", validation_images)
        self.seed = count("training_seed", training_seed, 0)
        self._epochs = 0  # those begun without a Trainer

    def batches(self, indices: Sequence[int], acquisition: Acquisition | None = None) -> Iterator[Batch]:
        """Yield these training batches. Scans that are simulated may be given another acquisition."""
        raise NotImplementedError

    def validation_batch(self, k: int, acquisition: Acquisition | None = None) -> Batch:
        raise NotImplementedError

    def record(self, method: LearnedMethod) -> None:
        """Note on the method what it is trained for and on whom, so that evaluation can leave those out."""
        raise NotImplementedError

    @property
    def validation(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def per_epoch(self) -> int:
        """The training batches of all ranks in one epoch."""
        raise NotImplementedError

    @property
    def provenance(self) -> dict[str, Any]:
        """What a checkpoint's history says of the data, and a resumed run must not change."""
        return {"split": self.parts}

    @property
    def scored_part(self) -> str:
        """The part of the split that a trained model is scored on."""
        return next(part for part in ("test", "val", "train") if self.parts[part])

    def train_dataloader(self) -> Any:
        return Loader(lambda length: self.batches([*map(self.index, self.steps(length))]), self.epoch_length)

    def val_dataloader(self) -> Any:
        return Loader(lambda length: map(self.validation_batch, range(length)), len(self.validation))

    def predict_dataloader(self) -> Any:
        return self.test_dataloader()

    def note(self, method: LearnedMethod, record: dict[str, Any]) -> None:
        """Add a record to the method's history. An earlier training on other data moves under "init"."""
        if "split" in method.history and any(method.history.get(k, v) != v for k, v in record.items()):
            method.history = {"init": method.history}
        method.acquisition, method.history = self.acquisition, method.history | record

    def steps(self, length: int) -> range:
        """Return the numbers of the next training batches."""
        if (trainer := self.trainer) is None or trainer.state.fn != "fit":
            first, self._epochs = self._epochs * length, self._epochs + 1
        else:
            first = 0 if trainer.overfit_batches else trainer.global_step * trainer.accumulate_grad_batches  # type: ignore[attr-defined]
        return range(first, first + length)

    def index(self, step: int) -> int:
        """Return this rank's item of the dataset for one step."""
        return step * self.ranks + (self.trainer.global_rank if self.trainer else 0)

    @property
    def epoch_length(self) -> int:
        return math.ceil(self.per_epoch / self.ranks)

    @property
    def ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @property
    def device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")


class SimulatedDataModule(ScanDataModule):
    """This datamodule simulates scans of CT volumes, and yields each `Batch` with or without a Trainer.

    A training batch depends on the seed, the rank and the step alone, so resuming a run does not change it.
    The other parts are scanned one image at a time, with the same noise each time and on every rank.

    Args:
        root: A folder with one folder or NIfTI file for each patient. Or a Dataset of images, or a
            function of a seed that returns one, as attenuation in 1/mm. With None, phantoms are generated.
        acquisition: How the images are scanned. Training draws from its ranges.
        batch_size: The slices in a training batch. In 3D, a batch is one volume.
        augment: Whether each training image is flipped, turned and shifted before it is scanned.
        validation_images: At most this many images are validated.
        workers: The processes that read and augment. "auto" is a few beside a GPU, and none on a CPU.
        training_seed: The seed of the order, the augmentation and the noise.
        options: Those of the `data` config, such as `test=["a", "b"]`, `split`, `seed` and `cache`.

    >>> import ctlearn as ct
    >>> full = ct.data.example_scan()
    >>> acquisition = ct.Acquisition(full.geometry, full.grid, views=20, photons=1e5)
    >>> data = ct.training.SimulatedDataModule(None, acquisition, batch_size=2, phantoms=4)
    >>> batch = next(iter(data.train_dataloader()))
    >>> batch.scan.sinogram.shape, batch.truth.shape
    (torch.Size([2, 20, 64]), torch.Size([2, 48, 48]))
    """

    def __init__(
        self,
        root: Any,
        acquisition: Acquisition,
        batch_size: int = 4,
        augment: bool = True,
        validation_images: int = 16,
        workers: int | str = 0,
        training_seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(batch_size, validation_images, training_seed)
        if not isinstance(acquisition, Acquisition):
            raise InputError(f"acquisition must be an Acquisition, but is a {type(acquisition).__name__}.")
        source = (
            {"root": root and os.fspath(root)}
            if isinstance(root, str | os.PathLike | None)
            else {"objects": root}
        )
        self.patients: Patients = call("data", Patients, options | source)
        self.acquisition, self.augment = acquisition, flag("augment", augment)
        self.batch_size = self.batch_size if acquisition.grid.ndim == 2 else 1
        self.workers = None if workers == "auto" else count("workers, unless auto,", workers, 0)
        self.parts = parts = self.patients.parts
        if not parts["train"] or not (parts["val"] or parts["test"]):
            sizes = ", ".join(f"{len(names)} {part}" for part, names in parts.items())
            raise InputError(
                f"Training needs a patient to learn from and one to hold out, but the split has {sizes}. "
                "data.root holds one folder per patient."
            )

    def batches(self, indices: Sequence[int], acquisition: Acquisition | None = None) -> Iterator[Batch]:
        """Yield these items of the dataset, which workers prepare and the training device scans."""
        anatomy = Anatomy(self.patients.variety, self.patients.lesions)
        dataset = TrainingDataset(
            self._epoch, acquisition or self.acquisition, self.batch_size, self.seed, self.augment, anatomy
        )
        workers = min(self._spare_cores(), len(indices) - 1) if self.workers is None else self.workers
        loader: Iterable[GroundTruth] = DataLoader(
            dataset, None, sampler=indices, num_workers=max(workers, 0)
        )
        for index, truth in zip(indices, loader, strict=True):
            yield truth.scan(np.random.default_rng([self.seed, 2, index]), self.device)

    def validation_batch(self, k: int, acquisition: Acquisition | None = None) -> Batch:
        return self._nominal(self.validation[k], k, acquisition or self.acquisition)

    def test_dataloader(self) -> Any:
        images = self._images(self.scored_part)
        return Loader(
            lambda n: (self._nominal(images[k], k, self.acquisition) for k in range(n)), len(images)
        )

    def record(self, method: LearnedMethod) -> None:
        self.note(method, self.provenance | {"fingerprints": self.fingerprints})
        method.history["phantoms"] = self.patients.root is None

    @property
    def fingerprints(self) -> list[int]:
        """Hashes of training slices, by which evaluation knows a training patient under another name."""
        prints = [sorted(p for image in own for p in image.fingerprints) for own in self.training.values()]
        return [p for own in prints for p in own[:_FINGERPRINTS]]

    @property
    def per_epoch(self) -> int:
        return math.ceil(len(self._epoch) / self.batch_size)

    @cached_property
    def training(self) -> dict[str, Sequence[Image]]:
        """Each training patient's images."""
        return self.patients.images(self.patients.parts["train"], self.acquisition.grid)

    @cached_property
    def validation(self) -> list[Image]:
        """The validation images. With no validation patient, training images stand in."""
        return spread(self._images("val" if self.patients.parts["val"] else "train"), self.validation_images)

    @cached_property
    def _epoch(self) -> list[Image]:
        images = [image for own in self.training.values() for image in own]
        return epoch_images(
            images, self.acquisition.grid, self.patients.generated if self.patients.root else 0
        )

    def _nominal(self, image: Image, seed: int, acquisition: Acquisition) -> Batch:
        return ground_truth([image], acquisition.nominal()).scan(np.random.default_rng(seed), self.device)

    def _spare_cores(self) -> int:
        """Return the workers that keep a GPU fed. Elsewhere than on Linux, they take seconds to start."""
        if self.device.type == "cpu" or sys.platform != "linux":
            return 0
        cores = len(os.sched_getaffinity(0)) // (self.trainer.num_devices if self.trainer else 1)
        return min(max(cores - 1, 1), _MOST_WORKERS)

    def _images(self, part: str) -> list[Image]:
        found = self.patients.images(self.patients.parts[part], self.acquisition.grid)
        return [image for own in found.values() for image in own]


@dataclass
class Loader:
    """An epoch of batches. Unlike a DataLoader, it works on the training device, and gets no sampler."""

    generate: Callable[[int], Iterator[Any]]
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return self.generate(self.length)

    def state_dict(self) -> dict[str, Any]:
        return {}  # the Trainer's step is its whole state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass

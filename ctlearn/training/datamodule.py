"""What the datamodules of scans share, and the one that simulates scans of CT volumes."""

import itertools
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from ctlearn.data.augmentation import Augmentation
from ctlearn.data.cache import Image, digest, fingerprints
from ctlearn.data.patients import Patients, spread
from ctlearn.data.simulated import Batch, TrainingDataset, centred, epoch_images
from ctlearn.data.split import Split, check_apart
from ctlearn.errors import InputError, call, count, flag
from ctlearn.methods import LearnedMethod
from ctlearn.physics import Acquisition
from ctlearn.training.pipeline import Item, Loader, Pipeline

_FINGERPRINTS = 32  # per patient; enough to know a copy, or a good part of one, under another name
_MEASURED = ("slices", "units", "reference_axes", "mode", "simulated")


class ScanDataModule(Pipeline):
    """The base of the datamodules whose batches are a `Batch`. Phases draw from their `items` too."""

    acquisition: Acquisition
    parts: Split
    self_supervised = False  # whether batches may lack a truth

    def __init__(self, batch_size: int, validation_images: int, workers: int | str, seed: int) -> None:
        super().__init__(workers)
        self.batch_size = count("batch_size", batch_size)
        self.validation_images = count("validation_images", validation_images)
        self.seed = count("training_seed", seed, 0)

    def items(self, size: int, seed: int, acquisition: Acquisition | None = None) -> Any:
        """Return an endless Dataset of training items of `size` slices, or of one volume, each.

        Its length is that of an epoch. Scans that are simulated may be given another acquisition.
        """
        raise NotImplementedError

    def item(self, part: str, k: int, acquisition: Acquisition | None = None) -> Item:
        """Return one of the images of `validation` or `test`, at the nominal settings."""
        raise NotImplementedError

    @property
    def validation(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def test(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def provenance(self) -> dict[str, Any]:
        """What a checkpoint's history says of the data, and a resumed run must not change."""
        raise NotImplementedError

    @property
    def ignores(self) -> set[str]:
        """The options of `ctlearn-train` that have no effect on this data."""
        raise NotImplementedError

    @property
    def scored_part(self) -> str:
        """The part of the split that a trained model is scored on."""
        return next(part for part in ("test", "val", "train") if self.parts[part])

    def record(self, method: LearnedMethod) -> None:
        """Note on the method what it is trained for and on whom, so that evaluation can leave those out."""
        history, provenance = method.history, self.provenance
        if "split" in history and any(history.get(name, v) != v for name, v in provenance.items()):
            history = {"init": history}  # an earlier training on other data
        method.history = history | provenance
        method.acquisition = self.acquisition

    def stream(self, first: int) -> Iterator[Batch]:
        for item in self.load(self.items(self.batch_size, self.seed), itertools.count(first)):
            yield item.simulate(self.device)

    def train_dataloader(self) -> Loader:
        return self.training_loader(len(self.items(self.batch_size, self.seed)))

    def val_dataloader(self) -> Loader:
        return self.loader(
            lambda k: self.item("validation", k).simulate(self.device), range(len(self.validation))
        )

    def test_dataloader(self) -> Loader:
        return self.loader(lambda k: self.item("test", k).simulate(self.device), range(len(self.test)))

    def predict_dataloader(self) -> Loader:
        return self.test_dataloader()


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
        workers: The processes that read the images. "auto" is a few beside a GPU, and none on a CPU.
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
        workers: int | str = "auto",
        training_seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(batch_size, validation_images, workers, training_seed)
        if not isinstance(acquisition, Acquisition):
            raise InputError(f"acquisition must be an Acquisition, but is a {type(acquisition).__name__}.")
        if isinstance(root, str | os.PathLike):
            options["root"] = os.fspath(root)
        elif root is not None:
            options["objects"] = root
        self.patients: Patients = call("data", Patients, options)
        self.acquisition = acquisition
        self.augmentation = Augmentation(
            flag("augment", augment), self.patients.variety, self.patients.lesions
        )
        self.parts = parts = self.patients.parts
        if not parts["train"] or not (parts["val"] or parts["test"]):
            sizes = ", ".join(f"{len(names)} {part}" for part, names in parts.items())
            raise InputError(
                f"Training needs a patient to learn from and one to hold out, but the split has {sizes}. "
                "data.root holds one folder per patient."
            )

    def items(self, size: int, seed: int, acquisition: Acquisition | None = None) -> TrainingDataset:
        grid, generated = self.acquisition.grid, self.patients.generated if self.patients.root else 0
        images = epoch_images(_joined(self.training), grid, generated)
        size = size if grid.ndim == 2 else 1
        self.acquisition.check_memory(size)
        return TrainingDataset(images, acquisition or self.acquisition, size, seed, self.augmentation)

    def item(self, part: str, k: int, acquisition: Acquisition | None = None) -> Item:
        return centred([getattr(self, part)[k]], (acquisition or self.acquisition).nominal())._replace(
            seed=[k]
        )

    @cached_property
    def images(self) -> dict[str, dict[str, Sequence[Image]]]:
        """Each part's images by patient. They are checked here, before any time is spent on training."""
        grid = self.acquisition.grid
        found = {part: self.patients.images(names, grid) for part, names in self.parts.items()}
        check_apart({part: {name: fingerprints(own) for name, own in found[part].items()} for part in found})
        if self.patients.root and grid.ndim == 2:
            for own in (own for part in found.values() for own in part.values()):
                centred(spread(own, 1), self.acquisition.nominal())
        return found

    @property
    def training(self) -> dict[str, Sequence[Image]]:
        """Each training patient's images."""
        return self.images["train"]

    @cached_property
    def validation(self) -> list[Image]:
        """The validation images. There are none if the split has no validation patient."""
        return spread(_joined(self.images["val"]), self.validation_images)

    @cached_property
    def test(self) -> list[Image]:
        return _joined(self.images[self.scored_part])

    @property
    def provenance(self) -> dict[str, Any]:
        """The fingerprints let evaluation know a training patient under another name."""
        prints = {part: [sorted(fingerprints(x)) for x in own.values()] for part, own in self.images.items()}
        return {
            "split": self.parts,
            "phantoms": self.patients.root is None,
            "pairs": self.patients.pairs,
            "series": self.patients.series,
            "fingerprints": [one for own in prints["train"] for one in own[:_FINGERPRINTS]],
            "images": digest([prints["train"], prints["val"]]),
        }

    @property
    def ignores(self) -> set[str]:
        unused = ["phantoms"] if self.patients.root else ["series", "generated", "exclude"]
        return {"training.held_out", *(f"data.{name}" for name in (*_MEASURED, *unused))}


def _joined(images: dict[str, Sequence[Image]]) -> list[Image]:
    return [image for own in images.values() for image in own]

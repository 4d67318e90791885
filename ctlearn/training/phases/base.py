"""A phase of training: one part of a method learns, on batches cheaper than whole reconstructions."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn
from torch.utils.data import Dataset

from ctlearn.data.channels import channels_as_images
from ctlearn.data.patches import patch_indices
from ctlearn.data.simulated import Batch
from ctlearn.io.checkpoint import write_tensors
from ctlearn.methods import LearnedMethod, Refiner
from ctlearn.nets.registry import compile_networks
from ctlearn.physics import Acquisition, Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule
from ctlearn.training.module import ReconstructionModule
from ctlearn.training.pipeline import Item, Loader, Pipeline

Tensors = dict[str, Any]


class Phase(ReconstructionModule):
    """A phase is a ReconstructionModule that trains one part of a method, as a TrainingConfig says.

    As it stands, it trains end to end. A subclass says how scans are `preprocess`ed, how a batch is `sample`d
    from the result, and what its `losses` are. Its `datamodule` then samples many batches from each scan.

    Args:
        method: The whole method, which its checkpoints hold.
        name: What the logs and `training.only` call this phase.
        trained: The part that learns. The rest is frozen, running statistics included.
        config: The loss, optimiser, schedule and batch sizes.
        budget: Its share of the run's steps and time, relative to the other phases.
        cached: Preprocessing that needs a solver is stored, for this share of `config.passes`.
        rate: The factor on the learning rate.

    >>> import ctlearn as ct
    >>> method = ct.create("dl_piccs")
    >>> phase = ct.training.Phase(method, "denoiser", trained=method.u2, rate=0.1)
    >>> round(phase.optimizer(method.u2.parameters()).defaults["lr"], 4)
    0.0003
    """

    # What it learns from: "scans" alone, "pairs" of scans and images, or a "simulation" that it steers.
    # Where the data cannot give that, the method is trained end to end instead.
    needs = "pairs"
    averaged = False  # whether `ctlearn-train` keeps a running mean of the weights
    feeds_itself = False  # whether its inputs come from the part that learns, so validation makes them anew
    compiled = False  # whether the networks that learn go through torch.compile

    def __init__(
        self,
        method: LearnedMethod,
        name: str,
        trained: nn.Module,
        config: TrainingConfig | None = None,
        budget: float = 1.0,
        cached: float = 0.0,
        rate: float = 1.0,
    ) -> None:
        super().__init__(method)
        self.name, self.budget, self.cached, self.rate = name, budget, cached, rate
        self._trained = [trained]  # in a list, or its weights would be stored twice
        self.configure(config or TrainingConfig())

    def configure(self, config: TrainingConfig) -> None:
        self.config, self.loss, self.optimizer = config, config.loss, config.optimizer_for(self.rate)
        self.scheduler, self.interval = config.schedule, config.interval

    def datamodule(self, data: ScanDataModule, folder: Path | None) -> pl.LightningDataModule:
        """Return the source of this phase's batches. Preprocessed scans may be stored in `folder`."""
        return PhaseDataModule(data, self, folder)

    @property
    def end_to_end(self) -> bool:
        """Whether its batches are the scans themselves, each of which is then used once."""
        return type(self).preprocess is Phase.preprocess and type(self).prepare is Phase.prepare

    def ignores(self, data: ScanDataModule) -> set[str]:
        """Return the options that have no effect on this phase. `ctlearn-train` refuses them."""
        ignored = data.ignores | self.config.ignores | {"training.random_scanners"}
        if self.cached:
            ignored.discard("training.augment")
        else:
            ignored.add("training.passes")
        if self.end_to_end:
            ignored |= {"training.patch_size", "training.reuse"}
        if data.acquisition.grid.ndim == 3:  # one volume is scanned at a time
            ignored |= {"training.images", "training.batch_size"} if self.end_to_end else {"training.images"}
        return ignored

    def items(self, data: ScanDataModule, seed: int) -> Any:
        """Return the Dataset from which workers draw what this phase learns from."""
        size = min(data.batch_size, self.config.batch_size) if self.end_to_end else data.batch_size
        return data.items(size, seed, self.acquisition())

    def validation_items(self, data: ScanDataModule) -> Sequence[Item]:
        return [data.item("validation", k, self.acquisition()) for k in range(len(data.validation))]

    def acquisition(self) -> Acquisition:
        """Return how the images are scanned for `preprocess`."""
        return self.method.acquisition

    def prepare(self, batch: Batch) -> Any:
        """Return what `preprocess` makes of a batch. Override this instead to use its `reference`."""
        if type(self).preprocess is Phase.preprocess:
            return batch
        return self.preprocess(*channels_as_images(*batch))

    def preprocess(self, scan: Scan, truth: Tensor) -> Any:
        """Return what `losses` needs of a few whole scans. No gradient passes through here."""
        return Batch(scan, truth)

    def sample(self, preprocessed: Any, rng: np.random.Generator) -> Any:
        """Return one training batch of them."""
        return preprocessed

    def validation_batch(self, preprocessed: Any, rng: np.random.Generator) -> Any:
        """Return all of them as one batch."""
        return preprocessed

    def validation(self, batch: Batch, rng: np.random.Generator) -> Any:
        """Return what `losses` takes of a validation image."""
        return self.validation_batch(self.prepare(batch), rng)

    def augment(self, batch: Tensors, rng: np.random.Generator) -> Tensors:
        """Flip and turn cached patches, which come round again, except those of limited-angle scans."""
        if not self.cached or not self.config.augment or self.method.acquisition.arc_degrees:
            return batch
        turns, flip = int(rng.integers(4)), [-1] * int(rng.integers(2))
        return {name: patches.rot90(turns, (-2, -1)).flip(flip) for name, patches in batch.items()}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.method.requires_grad_(False).eval()
        self._trained[0].requires_grad_(True).train()
        if self.compiled:
            compile_networks(self._trained[0])

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if isinstance(batch, Batch) and not self.end_to_end:  # from another datamodule than its own
            with torch.no_grad():
                batch = self.sample(self.prepare(batch), np.random.default_rng(self.global_step))
        return super().training_step(batch, batch_idx)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0, part: str = "val") -> None:
        if isinstance(batch, Batch):
            batch = _Validation(batch, self.validation(batch, np.random.default_rng(batch_idx)))
        # Compiling for whole images would take longer than it saves.
        with torch.compiler.set_stance("force_eager") if self.compiled else nullcontext():
            self.log_losses(part, self.losses(batch.prepared))
            if isinstance(batch.whole, Batch):
                self.log_quality(part, batch.whole)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, part="test")

    def log_losses(self, part: str, terms: dict[str, Tensor], size: int = 1) -> Tensor:
        """Each phase also logs under its own name, since their losses do not compare."""
        loss = super().log_losses(part, terms, size)
        own = {f"{self.name}/{part}_{name}": term for name, term in terms.items() if len(terms) > 1}
        self.log_dict({f"{self.name}/{part}": loss, **own}, batch_size=size, sync_dist=part != "train")
        return loss


class _Validation(NamedTuple):
    whole: Any
    prepared: Any


class _Stored(Dataset[Any]):
    """A phase's items, or in their place what `prepare` has stored of them. Both come with their file."""

    def __init__(self, items: Dataset[Item], folder: Path) -> None:
        self.items, self.folder = items, folder

    def __getitem__(self, index: int) -> tuple[Path, Item | None, Any]:
        file = self.folder / f"{index}.pt"
        if file.exists():
            return file, None, torch.load(file, "cpu", weights_only=True)
        return file, self.items[index], None


class PhaseDataModule(Pipeline):
    """Prepares each of a phase's items once, on the training device, and samples many batches from it."""

    def __init__(self, data: ScanDataModule, phase: Phase, folder: Path | None) -> None:
        super().__init__(data.workers)
        self.data, self.phase, self.record = data, phase, data.record
        self.items = phase.items(data, data.seed)
        self.folder = folder if phase.cached and phase.config.passes else None
        self.reuse = 1 if phase.end_to_end else phase.config.reuse

    def train_dataloader(self) -> Loader:
        return self.training_loader(len(self.items), self.reuse)

    def val_dataloader(self) -> Loader:
        items = self.phase.validation_items(self.data)

        @functools.cache
        def scans(k: int) -> tuple[Any, Any]:
            own = items[k].simulate(self.device)
            same = self.phase.acquisition() is self.data.acquisition
            return own if same else self.data.item("validation", k).simulate(self.device), own

        @torch.no_grad()
        def batch(k: int) -> _Validation:
            whole, own = scans(k)
            return _Validation(whole, self.phase.validation(own, np.random.default_rng(k)))

        return self.loader(batch if self.phase.feeds_itself else functools.cache(batch), range(len(items)))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    def stream(self, first: int) -> Iterator[Any]:
        groups = itertools.count(first // self.reuse)
        if self.folder:
            prepared = self._stored(self.folder, groups)
        else:
            prepared = map(self._prepare, self.load(self.items, groups))
        for step in itertools.count(first):
            if step == first or step % self.reuse == 0:
                current = next(prepared)
            yield self.phase.sample(current, self._rng(step))

    def _stored(self, folder: Path, groups: Iterable[int]) -> Iterator[Any]:
        """Yield what is prepared of each group. After a few epochs they come round again, from files."""
        epochs = math.ceil(self.phase.config.passes * self.phase.cached)
        distinct = math.ceil(epochs * len(self.items) / self.ranks)
        for file, item, stored in self.load(_Stored(self.items, folder), (k % distinct for k in groups)):
            if item is None:
                yield move_data_to_device(stored, self.device)
            elif file.exists():  # since the worker looked
                yield torch.load(file, self.device, weights_only=True)
            else:
                prepared = self._prepare(item)
                write_tensors(prepared, file)
                yield prepared

    def _prepare(self, item: Item) -> Any:
        """Scan an item in float32, and prepare it in the Trainer's precision."""
        batch = item.simulate(self.device)
        precision = self.trainer.precision_plugin.forward_context() if self.trainer else nullcontext()
        with torch.no_grad(), precision:
            return self.phase.prepare(batch)

    def _rng(self, step: int) -> np.random.Generator:
        rank = self.trainer.global_rank if self.trainer else 0
        return np.random.default_rng([self.data.seed, 3, step, step // self.reuse * self.ranks + rank])


class ImagePhase(Phase):
    """An image phase trains a network that corrects images, on patches of them.

    Args:
        method: The whole method, which the phase's checkpoints hold.
        name: What the logs and `training.only` call this phase.
        refiner: The part of the method that learns.
        source: A function from a scan to the refiner's input in 1/mm, of shape (image, *grid.shape).
        last: Whether the method's result is the refiner's. Validation then runs the method alone.
        options: The further arguments of `Phase`.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> method, scan = ct.create("unet"), ct.data.example_scan()
    >>> def fbp(scan):
    ...     return ct.FBP(scan.geometry, scan.grid)(scan.sinogram)
    >>> config = ct.training.TrainingConfig(batch_size=5, patch_size=16)
    >>> phase = ct.training.ImagePhase(method, "denoiser", method.refiner, fbp, config=config)
    >>> phase.sample(phase.preprocess(scan, fbp(scan)), np.random.default_rng(0))["input"].shape
    torch.Size([5, 16, 16])
    """

    def __init__(
        self,
        method: LearnedMethod,
        name: str,
        refiner: Refiner,
        source: Callable[[Scan], Tensor],
        last: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(method, name, refiner, **options)
        self.correct, self.hints, self.source = refiner.correct, refiner.hints, source
        self.last = last

    def ignores(self, data: ScanDataModule) -> set[str]:
        return super().ignores(data) | (set() if self.config.patch_size else {"training.batch_size"})

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        return self._slices(self.source(scan), scan, truth)

    def _slices(self, image: Tensor, scan: Scan, truth: Tensor, **known: Tensor) -> Tensors:
        """Return the refiner's `input` with its hints, and the `target`, as slices in units of water."""
        field, given = scan.field.expand_as(truth), {"input": image} | self.hints(image, scan, **known)
        images = {name: x / scan.water * field for name, x in given.items()}
        images |= {"target": truth / scan.water, "field": field}
        return {name: image.flatten(0, -3) for name, image in images.items()}

    def sample(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        side = self.config.patch_size
        if side is None:
            return preprocessed
        index = patch_indices(preprocessed, (1, side, side), self.config.batch_size, rng)
        return self.augment({name: x[index][:, 0] for name, x in preprocessed.items()}, rng)

    def validation(self, batch: Batch, rng: np.random.Generator) -> Any:
        return batch if self.last else super().validation(batch, rng)

    def losses(self, batch: Tensors | Batch) -> dict[str, Tensor]:
        if isinstance(batch, Batch):
            return super().losses(batch)
        hints = {name: x for name, x in batch.items() if name not in ("input", "target", "field")}
        image = self.correct(batch["input"], **hints)
        return {"image": self.image_loss(image, batch["target"], batch["field"])}

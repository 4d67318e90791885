"""Training and validation batches, synthesized on the training device."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from ctlearn.data.patients import Image
from ctlearn.data.samples import Subjects, place
from ctlearn.io.checkpoint import write_tensors
from ctlearn.physics import Acquisition

Examples = dict[str, Any]


@dataclass(frozen=True)
class Draws(Dataset[Subjects]):
    """An endless series of groups of images, each with a geometry of its own. The seed alone decides each."""

    images: Sequence[Image]
    acquisition: Acquisition
    size: int
    seed: int
    augment: bool = True

    @property
    def per_epoch(self) -> int:
        return math.ceil(len(self.images) / self.size)

    def __getitem__(self, draw: int) -> Subjects:
        epoch, group = divmod(draw, self.per_epoch)
        order = np.random.default_rng([self.seed, 0, epoch]).permutation(len(self.images))
        chosen = [self.images[k] for k in order.take(group * self.size + np.arange(self.size), mode="wrap")]
        rng = np.random.default_rng([self.seed, 1, draw])
        return place(chosen, self.acquisition.draw(rng), rng if self.augment else None)


class ScanDataModule(pl.LightningDataModule):
    """Feeds a Stage. Each draw is scanned, turned into the stage's examples, and cut into `reuse` batches.

    A batch depends on the seed, the rank and the step alone, so resuming a run does not change it.
    With `passes`, the examples of that many passes over the images are kept in `folder`, and used in turn.
    """

    def __init__(
        self, draws: Draws, validation: Sequence[Image], reuse: int, workers: int, passes: int, folder: Path
    ) -> None:
        super().__init__()
        self.draws, self.validation, self.reuse = draws, validation, reuse
        self.workers, self.passes, self.folder = workers, passes, folder
        self._fixed: list[Examples] = []

    def train_dataloader(self) -> "_Batches":
        return _Batches(
            self._training, math.ceil(self.draws.per_epoch / self._trainer.world_size) * self.reuse
        )

    def val_dataloader(self) -> "_Batches":
        """Every rank scores all of it, with the same noise each time, so any number of ranks agree."""
        return _Batches(self._validation, len(self.validation))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    @property
    def _trainer(self) -> Any:
        return self.trainer

    def _training(self, length: int) -> Iterator[Examples]:
        trainer, seed = self._trainer, self.draws.seed
        first = trainer.global_step * trainer.accumulate_grad_batches
        steps = range(first, first + length)
        draws = [step // self.reuse * trainer.world_size + trainer.global_rank for step in steps]
        if self.passes:  # a multiple of the ranks, so that each makes and reads its own files
            kept = math.ceil(self.passes * self.draws.per_epoch / trainer.world_size) * trainer.world_size
            draws = [draw % kept for draw in draws]
        new = [draw for draw in dict.fromkeys(draws) if not self._file(draw).exists()]
        loader = iter(DataLoader(self.draws, None, sampler=new, num_workers=self.workers, collate_fn=_as_is))
        current, examples = None, {}
        for step, draw in zip(steps, draws, strict=True):
            if draw != current:
                current, examples = draw, self._examples(draw, loader)
            yield trainer.lightning_module.cut(examples, np.random.default_rng([seed, 3, step, draw]))

    def _examples(self, draw: int, loader: Iterator[Subjects]) -> Examples:
        if (file := self._file(draw)).exists():
            return dict(torch.load(file, self._trainer.lightning_module.device, weights_only=True))
        examples = self._prepare(next(loader), np.random.default_rng([self.draws.seed, 2, draw]))
        if self.passes:
            write_tensors(examples, file)
        return examples

    def _validation(self, length: int) -> Iterator[Examples]:
        for k, image in enumerate(self.validation):
            if k == len(self._fixed):
                subjects = place([image], self.draws.acquisition.nominal())
                rng = np.random.default_rng(k)
                self._fixed.append(self._trainer.lightning_module.whole(self._prepare(subjects, rng), rng))
            yield self._fixed[k]

    def _prepare(self, subjects: Subjects, rng: np.random.Generator) -> Examples:
        stage = self._trainer.lightning_module
        with torch.no_grad():
            return dict(stage.examples(*subjects.scan(rng, stage.device)))

    def _file(self, draw: int) -> Path:
        return self.folder / f"{draw}.pt"


@dataclass
class _Batches:
    """Not a DataLoader, so Lightning adds no sampler. Its whole state is the trainer's step."""

    generate: Any
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Examples]:
        return iter(self.generate(self.length))

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def _as_is(subjects: Any) -> Any:
    return subjects

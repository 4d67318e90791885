"""The way of all training data: workers draw items, one DataLoader brings them, and the device scans them."""

import itertools
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from ctlearn.errors import count

_MOST_WORKERS = 8


class Item(Protocol):
    """What a worker makes: a named tuple of stored values and drawn parameters."""

    def simulate(self, device: torch.device | str) -> Any:
        """Return the scans, which are made on that device. Usually they are a `Batch`."""


@dataclass
class Loader:
    """An epoch of batches that are on the training device already."""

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


class Pipeline(pl.LightningDataModule):
    """A datamodule whose epochs are parts of one endless `stream`, so that its workers never stop."""

    def __init__(self, workers: int | str) -> None:
        super().__init__()
        self.workers = workers if workers == "auto" else count("workers, unless auto,", workers, 0)
        self._stream: Iterator[Any] | None = None
        self._step = 0

    def stream(self, first: int) -> Iterator[Any]:
        """Yield this rank's training batches, from that step on."""
        raise NotImplementedError

    def load(self, items: Dataset[Any], indices: Iterable[int]) -> Iterator[Any]:
        """Yield these items, which workers draw ahead of time. Each rank has other ones."""
        rank = self.trainer.global_rank if self.trainer else 0
        workers = self._spare_cores() if self.workers == "auto" else int(self.workers)
        yield from DataLoader(
            items,
            batch_size=None,
            sampler=(index * self.ranks + rank for index in indices),
            collate_fn=_unchanged,
            num_workers=workers,
            persistent_workers=workers > 0,
            multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
            pin_memory=self.device.type == "cuda",
        )

    def training_loader(self, items: int, batches_each: int = 1) -> Loader:
        """Return the loader of epochs in which all ranks together use that many items."""
        self._stream = None
        return Loader(self._epoch, math.ceil(items / self.ranks) * batches_each)

    def loader(self, batch: Callable[[Any], Any], sources: Sequence[Any]) -> Loader:
        """Return the loader of one batch for each source, which is the same on every rank."""
        return Loader(lambda length: map(batch, sources), len(sources))

    @property
    def ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @property
    def device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def teardown(self, stage: str) -> None:
        self._stream = None  # which ends its workers

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stream": None}

    def _epoch(self, length: int) -> Iterator[Any]:
        first = self._step
        if self.trainer and self.trainer.state.fn == "fit":
            first = 0 if self.trainer.overfit_batches else self.trainer.fit_loop.total_batch_idx + 1  # type: ignore[attr-defined]
        if self._stream is None or first != self._step:
            self._stream, self._step = self.stream(first), first
        for batch in itertools.islice(self._stream, length):
            self._step += 1
            yield batch

    def _spare_cores(self) -> int:
        """Return the workers that keep a GPU fed. Elsewhere than on Linux, they take seconds to start."""
        if self.device.type == "cpu" or sys.platform != "linux":
            return 0
        cores = len(os.sched_getaffinity(0)) // (self.trainer.num_devices if self.trainer else 1)
        return min(max(cores - 1, 1), _MOST_WORKERS)


def _unchanged(item: Any) -> Any:
    return item

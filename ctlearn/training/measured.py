"""Batches of measured scans: with their references, or with views that are held out in their place."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from ctlearn.data.measured import MeasuredScans, stack
from ctlearn.data.patients import spread
from ctlearn.data.public_sets import Sample
from ctlearn.data.simulated import Batch, TrainingDataset
from ctlearn.data.views import hold_out, random_views, select_views, subsample, validation_views
from ctlearn.devices import send
from ctlearn.errors import InputError, call, count, number, positive
from ctlearn.methods.common.base import PATIENTS, LearnedMethod
from ctlearn.methods.common.preparation import NOTHING, Needs, prepare
from ctlearn.physics import WATER, Acquisition, Scan
from ctlearn.physics.long_object import Extent
from ctlearn.physics.noise import is_truncated, with_dose
from ctlearn.physics.simulation.ranges import parse_range
from ctlearn.training.datamodule import ScanDataModule, SimulatedDataModule
from ctlearn.training.pipeline import Item

_SLAB = 8  # slices of a cone beam's volume that are learned from at a time, where there is no reference
_PROBES = 8  # samples that tell whether the scans need to be prepared
_BODY = 400.0  # mm: the usual width of a patient's image
_BODY_SIZES = (150.0, 600.0)  # mm: the widths that will do
_SIMULATED = ("series", "pairs", "phantoms", "generated", "variety", "lesions", "more", "simulated")


class MeasuredDataModule(ScanDataModule):
    """This datamodule yields each `Batch` of measured scans, with or without a Trainer.

    With references, the objects are split into training, validation and test, and `batch.truth` is the
    reference. Without them, training is self-supervised: `batch.truth` is None, and `batch.reference` holds
    views that `batch.scan` lacks. Every scan is learned from, and every tenth view is kept for validation.

    Args:
        scans: A scan, or a folder of scans, in any format that `read_scan` takes. Or LoDoPaB-CT or 2DeteCT.
        references: A folder of images or of full scans, named like the scans. It may be `scans` itself.
        views: How many views to keep of each scan: a number, [low, high] or [low, nominal, high].
        arc_degrees: The arc to keep of each scan, from its first view, given likewise.
        batch_size: The slices in a training batch, at most. Only scans of one geometry share a batch.
        held_out: Without references, the share of the views that is held out in each training step.
        validation_images: At most this many images are validated.
        training_seed: The seed of the order and of the views that are held out.
        workers: The processes that read the scans. "auto" is a few beside a GPU, and none on a CPU.
        options: Those of the `data` config, such as `read={"rings": True}`, `slices` and `test=["a", "b"]`.

    >>> import ctlearn as ct
    >>> ct.write_scan(ct.data.example_scan(views=60, photons=1e4), "scan.h5")
    >>> data = ct.training.MeasuredDataModule("scan.h5", cache="cache")
    >>> batch = next(iter(data.val_dataloader()))
    >>> len(batch.scan.geometry), len(batch.reference.geometry)
    (54, 6)
    """

    def __init__(
        self,
        scans: str | os.PathLike[str] | None,
        references: str | os.PathLike[str] | None = None,
        views: Any = None,
        arc_degrees: Any = None,
        batch_size: int = 1,
        held_out: float = 0.2,
        validation_images: int = 16,
        training_seed: int = 0,
        workers: int | str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(batch_size, validation_images, workers, training_seed)
        paths = {"scans": scans and os.fspath(scans), "references": references and os.fspath(references)}
        self.source: MeasuredScans = call("data", MeasuredScans, paths | options)
        self.views = None if views is None else parse_range("views", views, count)
        self.arc = None if arc_degrees is None else parse_range("arc_degrees", arc_degrees, positive)
        self.self_supervised = references is None
        self.held_out = number("held_out", held_out, 0.01, 0.5)
        self.simulated: SimulatedDataModule | None = None
        self.simulated_share = 0.0
        self.parts = {"train": self.source.names, "val": [], "test": []}
        if not self.self_supervised or self.source.listed or self.source.collection.split:
            self.parts = self.source.parts
        if not self.parts["train"] or not (self.self_supervised or self.parts["val"] or self.parts["test"]):
            sizes = ", ".join(f"{len(names)} {part}" for part, names in self.parts.items())
            raise InputError(
                f"Training needs an object to learn from and one to hold out, but the split has {sizes}. "
                "Each scan or subfolder is one object, and so are its copies. For a single scan, use "
                "experiment=self_supervised."
            )

    def mix(self, root: str | os.PathLike[str], share: float = 0.5, **options: Any) -> None:
        """Simulate that `share` of the training batches, from the volumes under `root`.

        `options` are SimulatedDataModule's. Its `acquisition` is by default the first scan's, to whose size
        the volumes are scaled, and may be given as a dict of changes to that.
        """
        acquisition = options.pop("acquisition", {})
        if isinstance(acquisition, Mapping):
            own, width = self.acquisition, max(self.acquisition.grid.size[-2:])
            if not _BODY_SIZES[0] <= width <= _BODY_SIZES[1]:  # as opaque as a patient, whatever the size
                own = own.replace(slice_width=width, water=WATER * _BODY / width)
            acquisition = Acquisition.from_dict(own.to_dict() | dict(acquisition))
        self.simulated_share = number("data.simulated", share, 0, 0.99)
        self.simulated = SimulatedDataModule(root, acquisition, **{"training_seed": self.seed, **options})

    @cached_property
    def acquisition(self) -> Acquisition:  # type: ignore[override]
        """The first scan's. A truncated scan stands for a detector that is twice as wide."""
        scan = with_dose(self._nominal(self.training[0].read().scan))
        assert scan.photons is not None
        own = Acquisition(
            scan.geometry, scan.grid, photons=float(f"{scan.photons.mean():.3g}"), water=scan.water
        )
        if scan.grid.ndim == 2 and is_truncated(scan).all():
            return own.replace(scanner=scan.geometry.replace(bins=2 * scan.geometry.bins), truncation=0.5)
        return own

    @cached_property
    def training(self) -> list[Sample]:
        return self._samples(self.parts["train"])

    @cached_property
    def validation(self) -> list[tuple[Sample, float]]:
        """Samples, each with the height of its slab. Only without references can training's stand in."""
        names = self.parts["val"] or self.parts["train"] * self.self_supervised
        found, slabs = self._samples(spread(names, self.validation_images)), 1
        if self.self_supervised and self.acquisition.grid.ndim == 3:
            slabs = int(np.clip(self.acquisition.grid.shape[0] // (2 * _SLAB), 1, 3))
        return spread(
            [(one, (k + 1) / (slabs + 1)) for one in found for k in range(slabs)], self.validation_images
        )

    @cached_property
    def test(self) -> list[tuple[Sample, float]]:
        return [(sample, 0.5) for sample in self._samples(self.parts[self.scored_part])]

    @property
    def provenance(self) -> dict[str, Any]:
        """An object whose reference was never seen may be scored against it, so the split omits it."""
        split = {part: [] if self.self_supervised else names for part, names in self.parts.items()}
        simulated = self.simulated.provenance if self.simulated else {"fingerprints": []}
        for part, names in simulated.get("split", {}).items():
            split[part] = split[part] + names * (part == "train" or self.self_supervised)
        own = {"split": split, "scans": self.parts["train"], "self_supervised": self.self_supervised}
        return simulated | own | {"files": self.source.digest(self.parts["train"] + self.parts["val"])}

    @property
    def ignores(self) -> set[str]:
        ignored = {"training.augment", *(f"data.{name}" for name in _SIMULATED)}
        if self.simulated:
            ignored &= self.simulated.ignores - {"data.simulated"}
        ignored |= {"data.units", "data.reference_axes"} if self.self_supervised else {"training.held_out"}
        if self.self_supervised and not (
            self.simulated or self.source.listed or self.source.collection.split
        ):
            ignored.add("data.seed")
        if self.source.collection.name:
            ignored |= {"data.units", "data.reference_axes", "data.slices"}
        return ignored if self.source.collection.name == "2detect" else ignored | {"data.mode"}

    def items(self, size: int, seed: int, acquisition: Acquisition | None = None) -> "MeasuredItems":
        simulated = self.simulated.items(size, seed) if self.simulated else None
        return MeasuredItems(
            self, size if self.acquisition.grid.ndim == 2 else 1, seed, self.held_out, simulated
        )

    def item(self, part: str, k: int, acquisition: Acquisition | None = None) -> Item:
        sample, height = getattr(self, part)[k]
        batch = sample.read()
        return Measurement(self.judged(replace(batch, scan=self._prepared(batch.scan)), height))

    def judged(self, batch: Batch, height: float = 0.5) -> Batch:
        """Return a batch as it is validated. Without a truth, a volume is cut to a slab at that `height`."""
        scan = self._nominal(batch.scan)
        if not self.self_supervised:
            return replace(batch, scan=scan)
        held = validation_views(scan)
        if scan.grid.ndim == 3:
            cover = Extent(scan).cover(_slices(scan, height))
            held, scan = held[cover.views.numpy()], cover.of(scan)
        return hold_out(scan, held)

    def drawn(self, batch: Batch, held_out: float, rng: np.random.Generator) -> Batch:
        """Return a batch as it is trained on. Without a truth, it lacks the views of validation."""
        if not self.self_supervised:
            views, arc = (span.draw(rng) if span else None for span in (self.views, self.arc))
            return replace(batch, scan=subsample(batch.scan, views, arc))
        scan = self._nominal(batch.scan)
        scan = self._prepared(select_views(scan, ~validation_views(scan)))
        height = rng.random()
        if scan.grid.ndim == 3:  # the rays through a few slices, on a grid that holds all of those rays
            scan = Extent(scan).cover(_slices(scan, height)).of(scan)
        return hold_out(scan, random_views(scan, held_out, rng)) if held_out else Batch(scan, None)

    def record(self, method: LearnedMethod) -> None:
        super().record(method)
        if self.self_supervised:  # so that inference scales other materials as training does
            method.tissue = method.history["tissue"] = PATIENTS

    def _prepared(self, scan: Scan) -> Scan:
        return prepare(scan, self._needs).scan if self._needs else scan

    @cached_property
    def _needs(self) -> Needs | None:
        """What scans without references may need: water's values, and a grid that holds the object."""
        if not self.self_supervised:
            return None
        needs = replace(NOTHING, whole_object=not self.acquisition.truncation.high, tissue=PATIENTS)
        for sample in spread(self.training, _PROBES):
            scan = sample.read().scan
            prepared = prepare(scan, needs).scan
            if (prepared.grid, prepared.water) != (scan.grid, scan.water) or not prepared.sinogram.equal(
                scan.sinogram
            ):
                return needs
        return None

    def _nominal(self, scan: Scan) -> Scan:
        views, arc = (span.nominal if span else None for span in (self.views, self.arc))
        return subsample(scan, views, arc)

    def _samples(self, names: Sequence[str]) -> list[Sample]:
        return [sample for own in self.source.samples(names).values() for sample in own]


class Measurement(NamedTuple):
    """The item of measured scans, which need only be sent to the device."""

    batch: Batch

    def pin_memory(self) -> "Measurement":
        return Measurement(self.batch.map(lambda values: values.contiguous().pin_memory()))

    def simulate(self, device: torch.device | str) -> Batch:
        return self.batch.map(lambda values: send(values, device))


@dataclass
class MeasuredItems(Dataset[Item]):
    """An endless series of groups of scans, each of one kind, with any simulated ones evenly among them."""

    data: MeasuredDataModule
    size: int
    seed: int
    held_out: float
    simulated: TrainingDataset | None

    def __post_init__(self) -> None:
        self._epoch, self._groups = 0, self._shuffled(0)

    def __len__(self) -> int:
        return math.ceil(len(self._groups) / (1 - self.data.simulated_share))

    def __getitem__(self, index: int) -> Item:
        position, following = (math.floor(k * (1 - self.data.simulated_share)) for k in (index, index + 1))
        if self.simulated and position == following:
            return self.simulated[index - position]
        epoch, group = divmod(position, len(self._groups))
        if epoch != self._epoch:
            self._epoch, self._groups = epoch, self._shuffled(epoch)
        batch = stack([sample.read() for sample in self._groups[group]])
        return Measurement(
            self.data.drawn(batch, self.held_out, np.random.default_rng([self.seed, 6, index]))
        )

    def _shuffled(self, epoch: int) -> list[list[Sample]]:
        rng, kinds = np.random.default_rng([self.seed, 0, epoch]), defaultdict(list)
        for k in rng.permutation(len(self.data.training)):
            kinds[self.data.training[k].kind].append(self.data.training[k])
        groups = [own[k : k + self.size] for own in kinds.values() for k in range(0, len(own), self.size)]
        return [groups[k] for k in rng.permutation(len(groups))]


def _slices(scan: Scan, height: float) -> slice:
    depth = scan.grid.shape[0]
    first = round(height * max(depth - _SLAB, 0))
    return slice(first, min(first + _SLAB, depth))

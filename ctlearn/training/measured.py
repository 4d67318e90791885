"""Batches of measured scans: with their references, or with views that are held out in their place."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ctlearn.data.measured import MeasuredScans, stack
from ctlearn.data.patients import spread
from ctlearn.data.public_sets import Sample
from ctlearn.data.simulated import Batch
from ctlearn.data.views import hold_out, random_views, select_views, subsample, validation_views
from ctlearn.errors import InputError, call, count, number, positive
from ctlearn.methods import LearnedMethod
from ctlearn.physics import WATER, Acquisition, Scan
from ctlearn.physics.long_object import Extent
from ctlearn.physics.noise import estimate_photons, is_truncated
from ctlearn.physics.simulation.ranges import parse_range
from ctlearn.training.datamodule import Loader, ScanDataModule, SimulatedDataModule

_SLAB = 8  # slices of a cone beam's volume that are learned from at a time, where there is no reference
_BODY, _BODY_SIZES = 400.0, (150.0, 600.0)  # mm: the usual width of a patient's image, and those that will do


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
        **options: Any,
    ) -> None:
        super().__init__(batch_size, validation_images, training_seed)
        paths = {"scans": scans and os.fspath(scans), "references": references and os.fspath(references)}
        self.source: MeasuredScans = call("data", MeasuredScans, paths | options)
        self.views = None if views is None else parse_range("views", views, count)
        self.arc = None if arc_degrees is None else parse_range("arc_degrees", arc_degrees, positive)
        self.self_supervised, self.held_out = references is None, number("held_out", held_out, 0.01, 0.5)
        self.simulated: SimulatedDataModule | None = None
        self.simulated_share = 0.0
        self.parts = {"train": self.source.names, "val": [], "test": []}
        if not self.self_supervised or self.source.listed or self.source.collection.split:
            self.parts = self.source.parts
        if not self.parts["train"] or not (self.self_supervised or self.parts["val"] or self.parts["test"]):
            sizes = ", ".join(f"{len(names)} {part}" for part, names in self.parts.items())
            raise InputError(
                f"Training needs an object to learn from and one to hold out, but the split has {sizes}. "
                "Each scan or subfolder is one object. For a single scan, use experiment=self_supervised."
            )

    def mix(self, root: str | os.PathLike[str], share: float = 0.5, **options: Any) -> None:
        """Simulate that `share` of the training batches, from the volumes under `root`.

        `options` are SimulatedDataModule's. Its `acquisition` is by default the first scan's, to whose size
        the volumes are scaled, and may be given as a dict of changes to that.
        """
        if isinstance(acquisition := options.pop("acquisition", {}), Mapping):
            own, width = self.acquisition, max(self.acquisition.grid.size[-2:])
            if not _BODY_SIZES[0] <= width <= _BODY_SIZES[1]:  # as opaque as a patient, whatever the size
                own = own.replace(slice_width=width, water=WATER * _BODY / width)
            acquisition = Acquisition.from_dict(own.to_dict() | dict(acquisition))
        self.simulated_share = number("data.simulated", share, 0, 0.99)
        self.simulated = SimulatedDataModule(root, acquisition, **{"training_seed": self.seed, **options})

    @cached_property
    def acquisition(self) -> Acquisition:  # type: ignore[override]
        """The first scan's. A truncated scan stands for a detector that is twice as wide."""
        scan = self.nominal(self.training[0].read()).scan
        photons = estimate_photons(scan) if scan.photons is None else scan.photons
        own = Acquisition(scan.geometry, scan.grid, photons=float(f"{photons.mean():.3g}"), water=scan.water)
        if scan.grid.ndim == 2 and is_truncated(scan).all():
            return own.replace(scanner=scan.geometry.replace(bins=2 * scan.geometry.bins), truncation=0.5)
        return own

    @cached_property
    def training(self) -> list[Sample]:
        return self._samples("train")

    @cached_property
    def validation(self) -> list[Sample]:
        """Those of the validation objects. With none, training's stand in."""
        names = spread(self.parts["val"] or self.parts["train"], self.validation_images)
        found = [sample for own in self.source.samples(names).values() for sample in own]
        slabs = min(found[0].read().scan.grid.shape[0] // (2 * _SLAB), 3) if self._in_slabs else 1
        return spread([sample for sample in found for _ in range(max(slabs, 1))], self.validation_images)

    @property
    def provenance(self) -> dict[str, Any]:
        """An object whose reference was never seen may be scored against it, so the split omits it."""
        split = {"train": [], "val": [], "test": []} if self.self_supervised else self.parts
        if self.simulated:
            split = {
                part: names + self.simulated.parts[part] * (part == "train" or self.self_supervised)
                for part, names in split.items()
            }
        return {"split": split, "scans": self.parts["train"], "self_supervised": self.self_supervised}

    @property
    def per_epoch(self) -> int:
        return math.ceil(len(self._groups(0)) / (1 - self.simulated_share))

    def record(self, method: LearnedMethod) -> None:
        prints = self.simulated.fingerprints if self.simulated else []
        self.note(method, self.provenance | {"fingerprints": prints})

    def batches(self, indices: Sequence[int], acquisition: Acquisition | None = None) -> Iterator[Batch]:
        for index in indices:
            rng = np.random.default_rng([self.seed, 6, index])
            position = math.floor(index * (1 - self.simulated_share))
            if self.simulated and position == math.floor((index + 1) * (1 - self.simulated_share)):
                self.simulated.trainer = self.trainer
                self.simulated.batch_size = min(self.simulated.batch_size, self.batch_size)
                yield from self.simulated.batches([index - position])
                continue
            epoch, group = divmod(position, len(self._groups(0)))
            batch = stack([sample.read() for sample in self._groups(epoch)[group]]).to(self.device)
            views, arc = (span and span.draw(rng) for span in (self.views, self.arc))
            if not self.self_supervised:
                yield replace(batch, scan=subsample(batch.scan, views, arc))  # type: ignore[arg-type]
                continue
            scan = self.nominal(batch).scan
            scan = self._slab(select_views(scan, ~validation_views(scan)), rng.random())
            yield (
                hold_out(scan, random_views(scan, self.held_out, rng)) if self.held_out else Batch(scan, None)
            )

    def validation_batch(self, k: int, acquisition: Acquisition | None = None) -> Batch:
        repeats = [n for n, sample in enumerate(self.validation) if sample is self.validation[k]]
        return self.judged(
            self.validation[k].read().to(self.device), (repeats.index(k) + 1) / (len(repeats) + 1)
        )

    def test_dataloader(self) -> Any:
        samples = self._samples(self.scored_part)
        return Loader(
            lambda length: (self.judged(one.read().to(self.device)) for one in samples[:length]), len(samples)
        )

    def nominal(self, batch: Batch) -> Batch:
        """Return a batch with the nominal views and arc."""
        views, arc = (span.nominal if span else None for span in (self.views, self.arc))
        return replace(batch, scan=subsample(batch.scan, views, arc))

    @cached_property
    def _in_slabs(self) -> bool:
        return self.self_supervised and self.acquisition.grid.ndim == 3

    def judged(self, batch: Batch, height: float = 0.5) -> Batch:
        """Return a batch as it is validated. Without a truth, a volume is cut to a slab at that `height`."""
        batch = self.nominal(batch)
        if not self.self_supervised:
            return batch
        held, scan = validation_views(batch.scan), batch.scan
        if scan.grid.ndim == 3:
            cover = Extent(scan).cover(_slices(scan, height))
            held, scan = held[cover.views.numpy()], cover.of(scan)
        return hold_out(scan, held)

    def _slab(self, scan: Scan, height: float) -> Scan:
        """Return the rays through a few slices of a volume, on a grid that holds all of those rays."""
        return scan if scan.grid.ndim == 2 else Extent(scan).cover(_slices(scan, height)).of(scan)

    def _samples(self, part: str) -> list[Sample]:
        return [sample for own in self.source.samples(self.parts[part]).values() for sample in own]

    def _groups(self, epoch: int) -> list[list[Sample]]:
        """Return an epoch's batches, each of one kind of scan, in an order that the seed decides."""
        if (key := (self.seed, epoch, self.batch_size)) not in (kept := vars(self).setdefault("_orders", {})):
            rng, kinds = np.random.default_rng([self.seed, 0, epoch]), defaultdict(list)
            for k in rng.permutation(len(self.training)):
                kinds[self.training[k].kind].append(self.training[k])
            size = self.batch_size if self.acquisition.grid.ndim == 2 else 1
            groups = [
                own[first : first + size] for own in kinds.values() for first in range(0, len(own), size)
            ]
            for old in [old for old in kept if old[1]]:
                del kept[old]
            kept[key] = [groups[k] for k in rng.permutation(len(groups))]
        return kept[key]  # type: ignore[no-any-return]


def _slices(scan: Scan, height: float) -> slice:
    depth = scan.grid.shape[0]
    first = round(height * max(depth - _SLAB, 0))
    return slice(first, min(first + _SLAB, depth))

"""The phases of the Dual-Net paper's methods. Cupping spans the whole field, so they cannot use patches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctlearn.devices import send
from ctlearn.errors import InputError
from ctlearn.geometry import Grid
from ctlearn.geometry.grid import bounds
from ctlearn.methods import LearnedMethod, Refiner
from ctlearn.methods.dual_net import DualNet
from ctlearn.methods.dual_net.outline import CoarseScan
from ctlearn.methods.fbp import fbp_image
from ctlearn.operators import FBP
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.resample import resample
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule
from ctlearn.training.phases.base import Phase, Tensors

_FIRST, _NOISE = 0.25, 0.05  # the weights of the losses before the last, where training is end to end
_WHOLE = 0.15  # the weight of the error of the whole body, beside that of the cupping which it causes
_OUTLINES = 8  # coarse scans in place of each scan of a batch
# The paper's seven equally likely truncations lie between neighbours here, as shares of its range.
_TRUNCATIONS = np.array([0, 0, 58, 58, 74, 74, 83, 83]) / 83


class InteriorPhase(Phase):
    """Keeps whole, noise-free scans, and gives each sample of each batch a truncation and a dose of its own.

    A batch holds the `clean` sinograms, a subclass's `inputs`, and the `target` and each sample's measured
    `field`, on the part of the grid that those fields fill.
    """

    needs = "simulation"

    def inputs(self, scans: list[Scan], grid: Grid) -> Tensors:
        raise NotImplementedError

    def ignores(self, data: ScanDataModule) -> set[str]:
        return super().ignores(data) | {"training.patch_size"}

    def acquisition(self) -> Acquisition:
        if self.method.acquisition.grid.ndim != 2:
            raise InputError(f"{self.method.name} trains on 2D scans, such as acquisition=interior.")
        return self.method.acquisition.replace(photons=None, truncation=0, focal_spot=0, detector_blur=0)

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        if scan.photons is not None or scan.geometry.bins != self.method.acquisition.scanner.bins:
            raise InputError(f"{self.name} truncates its scans itself. Use the phase's own datamodule.")
        return {"scan": scan, "truth": truth}

    def sample(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        chosen = rng.permutation(len(preprocessed["truth"]))[: self.config.batch_size].tolist()
        return self._batch({k: self.draw(rng) for k in chosen}, rng, **preprocessed)

    def draw(self, rng: np.random.Generator, first_class: int = 0) -> Acquisition:
        """Return the acquisition with a truncation of one of the paper's classes."""
        acquisition = self.method.acquisition
        low, _, high = acquisition.truncation
        share = np.interp(rng.uniform(first_class, 7), range(8), _TRUNCATIONS)
        return acquisition.replace(truncation=low + (high - low) * share)

    def validation_batch(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        nominal = dict.fromkeys(range(len(preprocessed["truth"])), self.method.acquisition.nominal())
        return self._batch(nominal, rng, **preprocessed)

    def _batch(
        self, samples: Mapping[int, Acquisition], rng: np.random.Generator, scan: Scan, truth: Tensor
    ) -> Tensors:
        scans = [_detected(own, scan, scan.sinogram[k], rng) for k, own in samples.items()]
        fields = torch.stack([truncated.geometry.sees(scan.grid) for truncated in scans])
        window = bounds(fields.any(0))
        target, clean = (torch.stack([x[k] for k in samples]) for x in (truth[:, *window], scan.sinogram))
        batch = {
            "field": send(fields[:, *window], truth.device),
            "target": target / scan.water,
            "clean": clean,
        }
        return batch | self.inputs(scans, scan.grid.part(window))


def _detected(own: Acquisition, full: Scan, integrals: Tensor, rng: np.random.Generator) -> Scan:
    """Return the scan that an acquisition's detector makes of some of a full scan's line integrals."""
    own = own.replace(scanner=full.geometry, grid=full.grid, views=None, arc_degrees=None)
    own = own.replace(spectral=None, inserts=())  # the scan has been corrected for water
    bins = own.measured.bins
    return own.detect(integrals.narrow(-1, (own.scanner.bins - bins) // 2, bins), rng)


class CascadePhase(InteriorPhase):
    """Trains image networks in a row after FBP. Each has its own loss, which does not reach those before."""

    def __init__(
        self,
        method: LearnedMethod,
        name: str,
        refiners: Mapping[str, Refiner],
        filter: str = "ramp",
        **options: Any,
    ) -> None:
        super().__init__(method, name, nn.ModuleDict(refiners), **options)
        self.refiners, self.filter = refiners, filter

    def inputs(self, scans: Sequence[Scan], grid: Grid) -> Tensors:
        first, given = next(iter(self.refiners.values())), []
        for scan in scans:  # on the whole grid, since hints depend on where it ends
            image = fbp_image(scan, self.filter)
            maps = {"input": image} | first.hints(image, scan)
            given.append({name: resample(x, scan.grid, grid) / scan.water for name, x in maps.items()})
        stacks = {name: torch.stack([maps[name] for maps in given]) for name in given[0]}
        return {"input": stacks.pop("input"), "hints": stacks}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        image, field, terms = batch["input"], batch["field"], {}
        hints = {name: x * field for name, x in batch["hints"].items()}  # the first network's
        for name, refiner in self.refiners.items():
            image, hints = refiner.correct(image.detach() * field, **hints), {}
            terms[name] = self.image_loss(image, batch["target"], field)
        return terms


class DualNetPhase(InteriorPhase):
    """Minimises the paper's three losses: on the `noise`, on the `first` image and on the final `image`."""

    method: DualNet

    def inputs(self, scans: list[Scan], grid: Grid) -> Tensors:
        wide = [self.method.extrapolate(scan) for scan in scans]
        sinograms, measured = [w.sinogram for w in wide], [w.measured for w in wide]
        batch = {"sinogram": torch.stack(sinograms), "measured": torch.stack(measured)[:, None]}
        return batch | {"fbp": FBP(wide[0].geometry, grid)}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        field, target = batch["field"], batch["target"]
        y = self.method.complete(batch["sinogram"], batch["measured"])
        # In the paper, the noise head learns from its own loss alone.
        completed = y if self.method.guided else y.detach().where(batch["measured"], y)
        first = batch["fbp"](completed) / self.method.acquisition.water * field
        # Inside the measured region, h − (scan − clean) is clean − y. Its unit is a thousandth, as HU's is.
        terms = {"noise": self.image_loss(y, batch["clean"], batch["measured"].expand_as(y))}
        terms["first"] = self.image_loss(first, target, field)
        if self.method.refine:
            terms["image"] = self.image_loss(self.method.image.correct(first.detach()), target, field)
        return terms


class InformedPhase(InteriorPhase):
    """Trains an informed Dual-Net or W-Net end to end. Low doses are drawn more often than high ones."""

    method: Any

    def draw(self, rng: np.random.Generator, first_class: int = 0) -> Acquisition:
        drawn = super().draw(rng, first_class)
        dose = drawn.photons
        if dose:
            return drawn.replace(photons=dose.low * (dose.high / dose.low) ** rng.random() ** 3)
        return drawn

    def inputs(self, scans: list[Scan], grid: Grid) -> Tensors:
        return {"scans": [scan.replace(grid=grid, validate=False) for scan in scans]}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        results, water = [self.method(scan) for scan in batch["scans"]], batch["scans"][0].water

        def loss(images: list[Tensor]) -> Tensor:
            return self.image_loss(torch.stack(images) / water, batch["target"], batch["field"])

        terms = {}
        if "sinogram" in results[0].stages:
            y = torch.stack([result.stages["sinogram"] for result in results])
            measured = torch.stack([self.method.extrapolate(scan).measured for scan in batch["scans"]])
            terms["noise"] = _NOISE * self.image_loss(y, batch["clean"], measured[:, None].expand_as(y))
        terms["first"] = _FIRST * loss([result.stages["first"] for result in results])
        return terms | {"image": loss([result.image for result in results])}


class OutlinePhase(InformedPhase):
    """Trains Dual-Net's coarse estimate of the body, toward the `whole` body and the least `cupping`."""

    method: DualNet

    def configure(self, config: TrainingConfig) -> None:
        super().configure(replace(config, reuse=max(1, config.reuse // 4)))  # a batch takes more of the scans

    def sample(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        chosen = rng.permutation(len(preprocessed["truth"]))[: _OUTLINES * self.config.batch_size]
        return self._coarse(self.draw(rng, first_class=1), chosen.tolist(), rng, **preprocessed)

    def validation_batch(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        every = range(len(preprocessed["truth"]))
        return self._coarse(self.method.acquisition.nominal(), every, rng, **preprocessed)

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        coarse, target = batch["scan"], batch["target"]
        bodies = list(self.method.outline(coarse))
        everywhere = torch.ones_like(target, dtype=torch.bool)
        whole = torch.stack([self.image_loss(body, target, everywhere) for body in bodies])
        cupping = coarse.cupping(bodies[-1] - target)
        each = [self.image_loss(c, torch.zeros_like(c), coarse.field[None]) for c in cupping.split(1)]
        return {"whole": _WHOLE * (whole.mean() + whole[-1]) / 2, "cupping": torch.stack(each).mean()}

    def _coarse(
        self, own: Acquisition, chosen: Sequence[int], rng: np.random.Generator, scan: Scan, truth: Tensor
    ) -> Tensors:
        integrals, truth = (torch.stack([x[k] for k in chosen]) for x in (scan.sinogram, truth))
        coarse = CoarseScan(_detected(own, scan, integrals, rng), self.method.acquisition)
        return {"scan": coarse, "target": resample(truth, scan.grid, coarse.grid) / scan.water}

"""The phases of the Dual-Net paper's methods. Cupping spans the whole field, so they cannot use patches."""

from collections.abc import Mapping, Sequence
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
from ctlearn.methods.fbp import fbp_image
from ctlearn.operators import FBP
from ctlearn.physics import Acquisition, Scan
from ctlearn.training.phases.base import Phase, Tensors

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
        low, _, high = (acquisition := self.method.acquisition).truncation
        shares = np.interp(rng.uniform(0, 7, len(chosen)), range(8), _TRUNCATIONS)
        drawn = [acquisition.replace(truncation=low + (high - low) * share) for share in shares]
        return self._batch(dict(zip(chosen, drawn, strict=True)), rng, **preprocessed)

    def validation_batch(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        nominal = dict.fromkeys(range(len(preprocessed["truth"])), self.method.acquisition.nominal())
        return self._batch(nominal, rng, **preprocessed)

    def _batch(
        self, samples: Mapping[int, Acquisition], rng: np.random.Generator, scan: Scan, truth: Tensor
    ) -> Tensors:
        scans = []
        for k, own in samples.items():
            own = own.replace(scanner=scan.geometry, grid=scan.grid, views=None, arc_degrees=None)
            own = own.replace(spectral=None, inserts=())  # the scan has been corrected for water
            bins = own.measured.bins
            scans.append(own.detect(scan.sinogram[k].narrow(-1, (own.scanner.bins - bins) // 2, bins), rng))
        fields = torch.stack([truncated.geometry.sees(scan.grid) for truncated in scans])
        window = bounds(fields.any(0))
        target, clean = (torch.stack([x[k] for k in samples]) for x in (truth[:, *window], scan.sinogram))
        batch = {
            "field": send(fields[:, *window], truth.device),
            "target": target / scan.water,
            "clean": clean,
        }
        return batch | self.inputs(scans, scan.grid.part(window))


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
        return {"input": torch.stack([fbp_image(s.replace(grid=grid), self.filter) / s.water for s in scans])}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        image, terms = batch["input"], {}
        for name, refiner in self.refiners.items():
            image = refiner.correct(image.detach() * batch["field"])
            terms[name] = self.image_loss(image, batch["target"], batch["field"])
        return terms


class DualNetPhase(InteriorPhase):
    """Minimises the paper's three losses: on the `noise`, on the `first` image and on the final `image`."""

    method: DualNet

    def inputs(self, scans: list[Scan], grid: Grid) -> Tensors:
        sinograms, beams, measured = zip(*map(self.method.extrapolate, scans), strict=True)
        batch = {"sinogram": torch.stack(sinograms), "measured": torch.stack(measured)[:, None]}
        return batch | {"fbp": FBP(beams[0], grid)}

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

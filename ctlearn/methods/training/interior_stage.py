"""Training on truncated scans. Cupping spans the whole field, so these stages cannot use patches."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ctlearn.data.datamodule import Examples
from ctlearn.errors import InputError
from ctlearn.geometry import Grid
from ctlearn.geometry.grid import bounds
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.fbp import fbp_image
from ctlearn.methods.training.image_stage import image_loss
from ctlearn.methods.training.stage import Stage
from ctlearn.physics import Acquisition, Scan

# The Dual-Net paper's seven equally likely truncations lie between neighbours here, as shares of its range.
_TRUNCATIONS = np.array([0, 0, 58, 58, 74, 74, 83, 83]) / 83


class InteriorStage(Stage):
    """Keeps whole, noise-free scans, and gives each sample of each batch a truncation and a dose of its own.

    A batch holds the `clean` sinograms, a subclass's `inputs`, and the `target` and each sample's measured
    `field`, on the part of the grid that those fields fill.
    """

    def inputs(self, scans: list[Scan], grid: Grid) -> Examples:
        raise NotImplementedError

    def scanned(self) -> Acquisition:
        if self.method.acquisition.grid.ndim != 2:
            raise InputError(f"{self.method.name} trains on 2D scans, such as acquisition=interior.")
        return self.method.acquisition.replace(photons=None, truncation=0, focal_spot=0, detector_blur=0)

    def examples(self, scan: Scan, truth: Tensor) -> Examples:
        return {"scan": scan, "truth": truth}

    def cut(self, examples: Examples, rng: np.random.Generator) -> Examples:
        chosen = rng.permutation(len(examples["truth"]))[: self.recipe.batch_size].tolist()
        low, _, high = (acquisition := self.method.acquisition).truncation
        shares = np.interp(rng.uniform(0, 7, len(chosen)), range(8), _TRUNCATIONS)
        drawn = [acquisition.replace(truncation=low + (high - low) * share) for share in shares]
        return self._batch(examples["scan"], examples["truth"], dict(zip(chosen, drawn, strict=True)), rng)

    def whole(self, examples: Examples, rng: np.random.Generator) -> Examples:
        nominal = dict.fromkeys(range(len(examples["truth"])), self.method.acquisition.nominal())
        return self._batch(examples["scan"], examples["truth"], nominal, rng)

    def _batch(
        self, clean: Scan, truth: Tensor, samples: Mapping[int, Acquisition], rng: np.random.Generator
    ) -> Examples:
        scans = []
        for k, own in samples.items():
            own = own.replace(scanner=clean.geometry, grid=clean.grid, views=None, arc_degrees=None)
            bins = own.measured.bins
            scans.append(own.detect(clean.sinogram[k].narrow(-1, (own.scanner.bins - bins) // 2, bins), rng))
        fields = torch.stack([scan.geometry.sees(clean.grid) for scan in scans])
        window, chosen = bounds(fields.any(0)), list(samples)
        rows, columns = window
        batch = {"field": fields[:, rows, columns].to(truth.device)}
        batch["target"] = truth[chosen, rows, columns] / clean.water
        return batch | {"clean": clean.sinogram[chosen]} | self.inputs(scans, clean.grid.part(window))


class CascadeStage(InteriorStage):
    """Image networks in a row after FBP. Each has a loss of its name, which does not reach those before."""

    def __init__(
        self, method: LearnedMethod, name: str, refiners: Mapping[str, Refiner], filter: str = "ramp"
    ) -> None:
        super().__init__(method, name, nn.ModuleDict(refiners))
        self.refiners, self.filter = refiners, filter

    def inputs(self, scans: Sequence[Scan], grid: Grid) -> Examples:
        return {"input": torch.stack([fbp_image(s.replace(grid=grid), self.filter) / s.water for s in scans])}

    def losses(self, batch: Examples) -> dict[str, Tensor]:
        image, terms = batch["input"], {}
        for name, refiner in self.refiners.items():
            image = refiner.correct(image.detach() * batch["field"])
            terms[name] = image_loss(image, batch["target"], batch["field"], self.recipe.loss)
        return terms

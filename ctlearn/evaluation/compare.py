"""Scores methods on the same simulated scans."""

import time
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ctlearn.data.channels import comparable, mean_scan
from ctlearn.data.patients import Image, spread
from ctlearn.data.simulated import ground_truth
from ctlearn.devices import synchronize
from ctlearn.errors import InputError, choice
from ctlearn.evaluation.lesions import LesionTest
from ctlearn.evaluation.metrics import scorable, score
from ctlearn.evaluation.nps import FULL_DOSE, NoiseSpectra
from ctlearn.geometry import FanBeam, Grid
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods import Method
from ctlearn.methods.fbp import fbp_image
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Acquisition, Reconstruction, Scan
from ctlearn.physics.simulation.inserts import away_from_metal, with_inserts
from ctlearn.physics.units import BODY_HU

_SHOWN = 3  # patients pictured for the first acquisition; each further one shows one
Outputs = dict[str, tuple[Tensor, dict[str, float]]]  # by a method's label: its images, and some scores


class Batch(NamedTuple):
    places: list[tuple[str, int]]  # each image's patient, and its index among that patient's
    scan: Scan
    reference: Tensor
    full_dose: Tensor | None = None  # FBP of all the scanner's views, at the same dose for each


class Example(NamedTuple):
    """One image of every method, for the report. All are in 1/mm."""

    acquisition: str
    patient: str
    scan: Scan
    reference: Tensor | None
    images: dict[str, Tensor]


@dataclass
class Comparison:
    """What `compare` returns. A row holds the means over patients, their "spread" and the "patients"."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)


class Case:
    """Collects the scores of one kind of scan, and a few examples. `sizes` counts each patient's images."""

    def __init__(self, result: Comparison, label: str, sizes: Mapping[str, int]) -> None:
        self.result, self.label, self.sizes = result, label, sizes
        self.scores: dict[str, dict[str, list[dict[str, float]]]] = defaultdict(lambda: defaultdict(list))
        self.shown = spread(list(sizes), 1 if result.rows else _SHOWN)

    def add(self, patient: str, index: int, scan: Scan, truth: Tensor | None, scored: Outputs) -> None:
        for label, (_, scores) in scored.items():
            self.scores[label][patient].append(scores)
        if patient in self.shown and index >= self.sizes[patient] // 2:
            self.shown.remove(patient)
            pictures = {label: image.clone() for label, (image, _) in scored.items()}
            reference = None if truth is None else truth.clone()
            self.result.examples.append(Example(self.label, patient, scan, reference, pictures))

    def finish(self, **facts: Any) -> None:
        for label, patients in self.scores.items():
            means = {name: _mean(values) | {"images": len(values)} for name, values in patients.items()}
            each = [_mean(values) for values in patients.values()]
            row = {"acquisition": self.label, "method": label, **_mean(each), **facts}
            self.result.rows.append(row | {"spread": _deviation(each), "patients": means})


def compare(
    methods: Mapping[str, Method],
    images: Mapping[str, Sequence[Image]],
    acquisitions: Mapping[str, Acquisition],
    reference: str = "truth",
    stages: bool = False,
    seed: int = 0,
    device: torch.device | str = "cpu",
    lesions: LesionTest | None = None,
    spectra: NoiseSpectra | None = None,
) -> Comparison:
    """Score each method on the same simulated scans of some patients' images.

    Args:
        methods: The methods, by their labels in the tables.
        images: Each patient's slices or volumes.
        acquisitions: The scans to simulate, by their labels. Each is taken at its nominal settings.
        reference: "truth" for the images themselves, or "fbp" for FBP of a full scan without noise.
        stages: Whether the images on the way to each method's result are scored too.
        seed: The seed of the noise.
        device: Where the scans are simulated and reconstructed.
        lesions: A lesion test, which collects its own results.
        spectra: Likewise for the noise power spectra.
    """
    result = Comparison()
    total = sum(map(len, images.values())) * len(acquisitions)
    warm_up(device)
    with tqdm(total=total, desc="Evaluating", unit="image", leave=False, disable=None) as bar:
        for label, acquisition in acquisitions.items():
            case = Case(result, label, {name: len(own) for name, own in images.items()})
            for batch in batches(images, acquisition, reference, seed, device, spectra is not None):
                outputs = run_methods(methods, batch.scan, stages, device)
                if batch.full_dose is not None:
                    outputs[FULL_DOSE] = batch.full_dose, {}
                made = {name: image for name, (image, _) in outputs.items()}
                if lesions:
                    lesions.add(
                        label, acquisition, batch.scan, batch.reference, batch.places, methods, made, seed
                    )
                if spectra:
                    spectra.add(label, batch.scan, batch.reference, made)
                seen, water = batch.scan.geometry.sees(batch.scan.grid), batch.scan.water
                seen = seen & away_from_metal(acquisition.inserts, batch.scan.grid)
                for k, scan in enumerate(mean_scan(batch.scan).batches(1)):
                    if scorable(truth := batch.reference[k], seen, water):
                        scored = {
                            name: (image[k], score(image[k], truth, seen, water) | timing)
                            for name, (image, timing) in outputs.items()
                        }
                        case.add(*batch.places[k], scan, truth, scored)
                bar.update(len(batch.places))
            if not case.scores:
                raise InputError(
                    f"No image has anything above {BODY_HU} HU in the field of view, so none is scored."
                )
            case.finish()
    return result


def run_methods(methods: Mapping[str, Method], scan: Scan, stages: bool, device: Any) -> Outputs:
    """Return each method's images on the CPU with its time for one, and with `stages` those on the way."""
    outputs: Outputs = {}
    for label, method in methods.items():
        made, seconds = _timed(method.to(device), scan)
        for name, image in made.image_stages().items() if stages else ():
            if not image.equal(made.image):
                outputs[f"{label}: {name}"] = comparable(image, made, scan), {}
        image = comparable(made.image, made, scan)
        outputs[label] = image, {"seconds": seconds / len(image)}
    return outputs


def batches(
    images: Mapping[str, Sequence[Image]],
    acquisition: Acquisition,
    reference: str,
    seed: int,
    device: Any,
    full_dose: bool = False,
) -> Iterator[Batch]:
    """Yield nominal scans. An image's noise depends on the seed, its patient and its index, not its batch."""
    choice("reference", reference, ("truth", "fbp"))
    places = [(patient, index) for patient, own in images.items() for index in range(len(own))]
    size = SLICE_BATCH if acquisition.grid.ndim == 2 else 1
    for first in range(0, len(places), size):
        group = places[first : first + size]
        fitted, fine, truth = ground_truth([images[name][k] for name, k in group], acquisition.nominal())
        fine, grid = fine.to(device), fitted.grid.with_shape(fine.shape[1:])
        rngs = [np.random.default_rng([seed, zlib.crc32(name.encode()), k]) for name, k in group]
        scan = _scan(fitted, fine, rngs)
        full = (
            fbp_image(mean_scan(_scan(fitted.replace(views=None), fine, rngs))).cpu() if full_dose else None
        )
        if reference == "fbp":
            fine = with_inserts(fitted.inserts, fine, grid, fitted.water)
            truth = FBP(fitted.scanner, fitted.grid)(Projector(fitted.scanner, grid)(fine)).cpu()
        yield Batch(group, scan, truth, full)


def _scan(acquisition: Acquisition, fine: Tensor, rngs: Sequence[np.random.Generator]) -> Scan:
    if acquisition.spectral or acquisition.spot_samples > 1:
        scans = [acquisition.measure(image, rng) for image, rng in zip(fine.split(1), rngs, strict=True)]
    else:  # projecting all images at once is faster
        integrals = Projector(acquisition.measured, acquisition.grid.with_shape(fine.shape[1:]))(fine)
        scans = [acquisition.detect(y, rng) for y, rng in zip(integrals.split(1), rngs, strict=True)]
    return scans[0].replace(sinogram=torch.cat([scan.sinogram for scan in scans], -fine.ndim))


def _timed(method: Method, scan: Scan) -> tuple[Reconstruction, float]:
    start = time.perf_counter()
    result = method.reconstruct(scan)
    synchronize(result.image)
    return result, time.perf_counter() - start


def warm_up(device: torch.device | str) -> None:
    """Load or compile the kernels, which would otherwise count toward the first method's time."""
    beam, grid = FanBeam(torch.arange(16) * torch.pi / 8, 16, 1, 20, 40, "arc"), Grid((8, 8))
    A = Projector(beam, grid)
    y = A(torch.ones(SLICE_BATCH, 8, 8, device=device))
    A.T(y), FBP(beam, grid)(y)


def _mean(scores: list[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(entry[name] for entry in scores) for name in scores[0]}


def _deviation(scores: list[dict[str, float]]) -> dict[str, float]:
    """Return each score's sample standard deviation, or nothing for a single patient."""
    names = scores[0] if len(scores) > 1 else ()
    return {name: float(torch.tensor([s[name] for s in scores], dtype=torch.float64).std()) for name in names}

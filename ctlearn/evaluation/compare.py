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
from ctlearn.physics.units import BODY_HU

_SHOWN = 3  # patients pictured for the first acquisition; each further one shows one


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
    reference: Tensor
    images: dict[str, Tensor]


@dataclass
class Comparison:
    """`rows` hold the means over patients, and under "patients" each one's means over their images."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)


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
    """With `stages`, the images on the way to each method's result are scored too."""
    result = Comparison()
    total = sum(map(len, images.values())) * len(methods) * len(acquisitions)
    _warm_up(device)
    with tqdm(total=total, desc="Evaluating", unit="image", leave=False, disable=None) as bar:
        for case, acquisition in acquisitions.items():
            scores: dict[str, dict[str, list[dict[str, float]]]] = defaultdict(lambda: defaultdict(list))
            shown = spread(list(images), 1 if result.rows else _SHOWN)
            for batch in batches(images, acquisition, reference, seed, device, spectra is not None):
                outputs: dict[str, tuple[Tensor, dict[str, float]]] = {}
                for label, method in methods.items():
                    made, seconds = _timed(method.to(device), batch.scan)
                    steps = made.image_stages().items() if stages else ()
                    earlier = {
                        f"{label}: {name}": image for name, image in steps if not image.equal(made.image)
                    }
                    outputs |= {name: (image.cpu(), {}) for name, image in earlier.items()}
                    outputs[label] = made.image.cpu(), {"seconds": seconds / len(batch.places)}
                    bar.update(len(batch.places))
                if batch.full_dose is not None:
                    outputs[FULL_DOSE] = batch.full_dose, {}
                images_made = {label: image for label, (image, _) in outputs.items()}
                if lesions:
                    lesions.add(
                        case,
                        acquisition,
                        batch.scan,
                        batch.reference,
                        batch.places,
                        methods,
                        images_made,
                        seed,
                    )
                if spectra:
                    spectra.add(case, batch.scan, batch.reference, images_made)
                seen, water = batch.scan.geometry.sees(batch.scan.grid), batch.scan.water
                for k, (patient, index) in enumerate(batch.places):
                    if not scorable(truth := batch.reference[k], seen, water):
                        continue
                    for label, (image, timing) in outputs.items():
                        scores[label][patient].append(score(image[k], truth, seen, water) | timing)
                    if patient in shown and index >= len(images[patient]) // 2:
                        shown.remove(patient)
                        pictures = {label: image[k].clone() for label, (image, _) in outputs.items()}
                        scan = list(batch.scan.batches(1))[k]
                        result.examples.append(Example(case, patient, scan, truth.clone(), pictures))
            if not scores:
                raise InputError(
                    f"No image has anything above {BODY_HU} HU in the field of view, so none is scored."
                )
            for label, patients in scores.items():
                means = {name: _mean(values) | {"images": len(values)} for name, values in patients.items()}
                overall = _mean([_mean(values) for values in patients.values()])
                result.rows.append({"acquisition": case, "method": label, **overall, "patients": means})
    return result


def batches(
    images: Mapping[str, Sequence[Image]],
    acquisition: Acquisition,
    reference: str,
    seed: int,
    device: Any,
    full_dose: bool = False,
) -> Iterator[Batch]:
    """Nominal scans. An image's noise depends on the seed, its patient and its index, not on its batch."""
    choice("reference", reference, ("truth", "fbp"))
    places = [(patient, index) for patient, own in images.items() for index in range(len(own))]
    size = SLICE_BATCH if acquisition.grid.ndim == 2 else 1
    for first in range(0, len(places), size):
        group = places[first : first + size]
        fitted, fine, truth = ground_truth([images[name][k] for name, k in group], acquisition.nominal())
        fine, grid = fine.to(device), fitted.grid.with_shape(fine.shape[1:])
        rngs = [np.random.default_rng([seed, zlib.crc32(name.encode()), k]) for name, k in group]
        scan = _scan(fitted, fine, rngs)
        full = fbp_image(_scan(fitted.replace(views=None), fine, rngs)).cpu() if full_dose else None
        if reference == "fbp":
            truth = FBP(fitted.scanner, fitted.grid)(Projector(fitted.scanner, grid)(fine)).cpu()
        yield Batch(group, scan, truth, full)


def _scan(acquisition: Acquisition, fine: Tensor, rngs: Sequence[np.random.Generator]) -> Scan:
    integrals = Projector(acquisition.measured, acquisition.grid.with_shape(fine.shape[1:]))(fine)
    scans = [acquisition.detect(y, rng) for y, rng in zip(integrals.split(1), rngs, strict=True)]
    return scans[0].replace(sinogram=torch.cat([scan.sinogram for scan in scans]))


def _timed(method: Method, scan: Scan) -> tuple[Reconstruction, float]:
    start = time.perf_counter()
    result = method.reconstruct(scan)
    synchronize(result.image)
    return result, time.perf_counter() - start


def _warm_up(device: torch.device | str) -> None:
    """Load or compile the kernels, which would otherwise count toward the first method's time."""
    beam, grid = FanBeam(torch.arange(16) * torch.pi / 8, 16, 1, 20, 40, "arc"), Grid((8, 8))
    A = Projector(beam, grid)
    y = A(torch.ones(SLICE_BATCH, 8, 8, device=device))
    A.T(y), FBP(beam, grid)(y)


def _mean(scores: list[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(entry[name] for entry in scores) for name in scores[0]}

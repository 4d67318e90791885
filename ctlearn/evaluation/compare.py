"""Scores methods on the same simulated scans."""

import math
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ctlearn.data.cache import Stored
from ctlearn.data.channels import comparable, mean_scan
from ctlearn.data.pairs import RealPair, real_pair
from ctlearn.data.patients import Image, spread
from ctlearn.data.simulated import ground_truth
from ctlearn.errors import InputError, choice
from ctlearn.evaluation.lesions import LesionTest
from ctlearn.evaluation.metrics import COLUMNS, Metrics, scorable
from ctlearn.evaluation.nps import FULL_DOSE, NoiseSpectra
from ctlearn.evaluation.running import Methods, Outputs, Runner, reconstruct, rounds
from ctlearn.evaluation.scores import Row, Scored, Scores, grouped, paired, summarise
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods import Method
from ctlearn.methods.fbp import fbp_image
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.simulation.inserts import away_from_metal, with_inserts
from ctlearn.physics.units import BODY_HU

_SHOWN = 3  # patients in the report for the first acquisition; each further one shows one


class Batch(NamedTuple):
    places: list[tuple[str, int]]  # each image's patient, and its index among that patient's
    scan: Scan
    reference: Tensor
    full_dose: Tensor | None = None  # FBP of all the scanner's views, at the same dose for each
    low_dose: Tensor | None = None  # real low-dose images, of which the scan holds the projections


class Example(NamedTuple):
    """One image of every method, for the report and the figure. All are in 1/mm."""

    acquisition: str
    patient: str
    scan: Scan
    reference: Tensor | None
    images: dict[str, Tensor]


@dataclass
class Comparison:
    """What `compare` returns. A row holds one method's means over patients, as docs/evaluation.md says."""

    rows: list[Row] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)
    scored: list[Scored] = field(default_factory=list)
    pictured: list[Example] = field(default_factory=list)  # for the figure: one for each acquisition


@dataclass(frozen=True)
class Scoring:
    """How a comparison scores its methods.

    Args:
        metrics: The metrics, with any window.
        baseline: The label of the method that the others are tested against. By default it is the best
            method without weights, or else the worst of all.
        patient: The patient whom the figure shows. By default it is the middle one.
        image: Which of that patient's images it shows. By default it is the middle one.
    """

    metrics: Metrics = field(default_factory=Metrics)
    baseline: str | None = None
    patient: str | None = None
    image: int | None = None


class Case:
    """Collects the scores of one kind of scan, and a few examples. `sizes` counts each patient's images."""

    def __init__(self, result: Comparison, label: str, sizes: Mapping[str, int], scoring: Scoring) -> None:
        self.result = result
        self.label = label
        self.scoring = scoring
        self.scored: list[Scored] = []
        self.slices = 0
        self.examples: dict[str, Example] = {}
        names = list(sizes)
        self.pictured = choice("figure.patient", scoring.patient or names[len(names) // 2], names)
        shown = [*spread(names, _SHOWN), self.pictured] if not result.rows else [self.pictured]
        self.shown = {name: sizes[name] // 2 for name in shown}
        if scoring.image is not None:
            if scoring.image >= sizes[self.pictured]:
                last = sizes[self.pictured] - 1
                raise InputError(f"figure.image is {scoring.image}, but {self.pictured} has 0 to {last}.")
            self.shown[self.pictured] = scoring.image

    def add(
        self, run: int, patient: str, index: int, scan: Scan, truth: Tensor | None, scored: Outputs
    ) -> None:
        for label, (_, scores) in scored.items():
            self.scored.append(Scored(self.label, label, run, patient, index, scores))
        if run:
            return
        self.slices += scan.grid.shape[0] if scan.grid.ndim == 3 else 1
        # An image that holds only air is not scored, so its nearest predecessor stands in.
        is_shown = patient in self.shown and (index <= self.shown[patient] or patient not in self.examples)
        if is_shown or not self.examples:
            pictures = {label: image.nan_to_num(0, 0, 0) for label, (image, _) in scored.items()}
            reference = None if truth is None else truth.clone()
            self.examples[patient] = Example(self.label, patient, scan, reference, pictures)

    def finish(self, costs: Mapping[str, Scores], **facts: Any) -> None:
        metrics = self.scoring.metrics
        facts |= {
            "patient_count": len({one.patient for one in self.scored}),
            "slice_count": self.slices,
            "window": metrics.window,
            "own_metrics": metrics.directions(),
        }
        rows = {
            label: {"acquisition": self.label, "method": label}
            | summarise(own)
            | costs.get(label, {})
            | facts
            for label, own in grouped(self.scored, lambda one: one.method).items()
        }
        sound = [rows[label] for label in costs if math.isfinite(mean_error(rows[label]))]
        for label in costs.keys() - {row["method"] for row in sound}:
            warnings.warn(
                f"{label} gave values that are not finite. Pictures show them as air.", stacklevel=3
            )
        baseline = rows[self.scoring.baseline or _default_baseline(sound or list(rows.values()))]
        tested = [name for name in (*COLUMNS, *metrics.own) if name in baseline and name != "seconds"]
        for row in rows.values():
            row["baseline"] = baseline["method"]
            row["paired"] = {} if row is baseline else paired(row, baseline, tested)
        examples = [example for name, example in self.examples.items() if name in self.shown]
        examples = examples or list(self.examples.values())
        self.result.rows += rows.values()
        self.result.scored += self.scored
        self.result.examples += examples
        self.result.pictured.append(self.examples.get(self.pictured, examples[0]))


def compare(
    methods: Methods,
    images: Mapping[str, Sequence[Image]],
    acquisitions: Mapping[str, Acquisition],
    reference: str = "truth",
    stages: bool = False,
    seed: int = 0,
    device: torch.device | str = "cpu",
    lesions: LesionTest | None = None,
    spectra: NoiseSpectra | None = None,
    scoring: Scoring | None = None,
) -> Comparison:
    """Score each method on the same simulated scans of some patients' images.

    Args:
        methods: The methods, by their labels in the tables. A list holds one method's seeds, to be pooled.
        images: Each patient's slices or volumes.
        acquisitions: The scans to simulate, by their labels. Each is taken at its nominal settings.
        reference: "truth" for the images themselves, or "fbp" for FBP of a full scan without noise.
        stages: Whether the images on the way to each method's result are scored too.
        seed: The seed of the noise.
        device: Where the scans are simulated and reconstructed.
        lesions: A lesion test, which collects its own results.
        spectra: Likewise for the noise power spectra.
        scoring: The metrics, the baseline and the figure's image.
    """
    result = Comparison()
    scoring = scoring or Scoring()
    sizes = {name: len(own) for name, own in images.items()}
    with progress(sum(sizes.values()) * len(acquisitions)) as bar:
        for label, acquisition in acquisitions.items():
            case = Case(result, label, sizes, scoring)
            runner = Runner(device, stages)
            for batch in batches(images, acquisition, reference, seed, device, spectra is not None):
                for run, group in enumerate(rounds(methods)):
                    outputs = runner(group, batch.scan, batch.low_dose)
                    if batch.full_dose is not None and not run:
                        outputs[FULL_DOSE] = batch.full_dose, {}
                    made = {name: image for name, (image, _) in outputs.items()}
                    if lesions:
                        _test_lesions(lesions, label, acquisition, batch, group, made, seed)
                    if spectra:
                        spectra.add(label, batch.scan, batch.reference, made)
                    _score(case, run, batch, outputs, acquisition)
                bar.update(len(batch.places))
            if not case.scored:
                raise InputError(
                    f"No image has anything above {BODY_HU} HU in the field of view, so none is scored."
                )
            case.finish(runner.costs, input=_input(images, acquisition))
    return result


def progress(images: int) -> tqdm:
    return tqdm(total=images, desc="Evaluating", unit="image", leave=False, disable=None)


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
        own = [images[name][k] for name, k in group]
        if reference == "fbp" and _is_pair(own[0]):
            raise InputError("With data.pairs, the full-dose images are the reference. Leave reference out.")
        pairs = [pair for pair in (real_pair(image, acquisition) for image in own) if pair]
        if pairs:
            yield from _paired_batches(group, pairs, device, full_dose)
            continue
        fitted, fine, truth = ground_truth(own, acquisition.nominal())
        fine = fine.to(device)
        rngs = [np.random.default_rng([seed, zlib.crc32(name.encode()), k]) for name, k in group]
        scan = simulate(fitted, fine, rngs)
        full = None
        if full_dose:
            full = fbp_image(mean_scan(simulate(fitted.replace(views=None), fine, rngs))).cpu()
        if reference == "fbp":
            fine = with_inserts(fitted.inserts, fine, fitted.fine_grid, fitted.water)
            truth = FBP(fitted.scanner, fitted.grid)(Projector(fitted.scanner, fitted.fine_grid)(fine)).cpu()
        yield Batch(group, scan, truth, full)


def simulate(acquisition: Acquisition, fine: Tensor, rngs: Sequence[np.random.Generator]) -> Scan:
    """Return a batch of scans with one generator's noise each: of as many images, or of a single one."""
    if acquisition.spectral or acquisition.spot_samples > 1:
        each = fine.expand(len(rngs), *fine.shape[1:]).split(1)
        scans = [acquisition.measure(image, rng) for image, rng in zip(each, rngs, strict=True)]
    else:  # projecting all images at once is faster
        integrals = Projector(acquisition.measured, acquisition.fine_grid)(fine)
        each = integrals.expand(len(rngs), *integrals.shape[1:]).split(1)
        scans = [acquisition.detect(y, rng) for y, rng in zip(each, rngs, strict=True)]
    return scans[0].replace(sinogram=torch.cat([scan.sinogram for scan in scans], -fine.ndim))


def _paired_batches(
    places: list[tuple[str, int]], pairs: list[RealPair], device: Any, full_dose: bool
) -> Iterator[Batch]:
    """Yield real pairs on their own pixels, in a batch for each run of slices that have the same."""
    for _, alike in groupby(zip(places, pairs, strict=True), key=lambda item: item[1].acquisition.grid):
        own_places, own = zip(*alike, strict=True)
        scans = [pair.scan(np.random.default_rng(0), device) for pair in own]
        scan = scans[0].replace(sinogram=torch.cat([scan.sinogram for scan in scans]))
        low_dose = torch.cat([pair.low_dose for pair in own])
        truth = torch.cat([pair.truth for pair in own])
        yield Batch(list(own_places), scan, truth, low_dose if full_dose else None, low_dose)


def _test_lesions(
    test: LesionTest,
    case: str,
    acquisition: Acquisition,
    batch: Batch,
    methods: Mapping[str, Method],
    made: Mapping[str, Tensor],
    seed: int,
) -> None:
    if batch.low_dose is not None:  # the lesions enter the projections, so both results must come from those
        results = {label: reconstruct(method, batch.scan) for label, method in methods.items()}
        made = {label: comparable(result.image, result, batch.scan) for label, result in results.items()}
    test.add(case, acquisition, batch.scan, batch.reference, batch.places, methods, made, seed)


def _score(case: Case, run: int, batch: Batch, outputs: Outputs, acquisition: Acquisition) -> None:
    grid, water = batch.scan.grid, batch.scan.water
    seen = batch.scan.geometry.sees(grid) & away_from_metal(acquisition.inserts, grid)
    for k, scan in enumerate(mean_scan(batch.scan).batches(1)):
        truth = batch.reference[k]
        if scorable(truth, seen, water):
            scored = {
                name: (images[k], case.scoring.metrics(images[k], truth, seen, water) | timing)
                for name, (images, timing) in outputs.items()
            }
            case.add(run, *batch.places[k], scan, truth, scored)


def _is_pair(image: Image) -> bool:
    return isinstance(image, Stored) and image.shape[0] == 2


def _input(images: Mapping[str, Sequence[Image]], acquisition: Acquisition) -> str:
    """Return what the methods are given, in words."""
    first = next(image for own in images.values() for image in own)
    if not _is_pair(first):
        return "simulated scans of the reference images"
    if real_pair(first, acquisition):
        return "the real low-dose images of the pairs, or their projections for a method that needs some"
    return "simulated scans of the real low-dose images of the pairs"


def mean_error(row: Row) -> float:
    """Return a row's rRMSE, or without a reference its error on the held-out views."""
    return float(row["rrmse" if "rrmse" in row else "filtered_error"])


def _default_baseline(rows: list[Row]) -> str:
    """Return the best method without weights, or else the worst of all. Neither depends on their order."""
    ranked = sorted(rows, key=lambda row: (mean_error(row), row["method"]))
    classical = (row for row in ranked if row.get("weights") == 0)
    return str(next(classical, ranked[-1])["method"])

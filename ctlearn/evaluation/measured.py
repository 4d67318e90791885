"""Scores methods on measured scans: against their references, or else on views that are held out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import torch

from ctlearn.data.measured import MeasuredScans, stack
from ctlearn.data.patients import spread
from ctlearn.data.simulated import Batch
from ctlearn.data.views import hold_out, subsample, validation_views
from ctlearn.errors import InputError, count, positive
from ctlearn.evaluation.compare import Case, Comparison, Scoring, progress
from ctlearn.evaluation.held_out_views import view_errors
from ctlearn.evaluation.running import Methods, Outputs, Runner, rounds
from ctlearn.memory import SLICE_BATCH
from ctlearn.physics.simulation.ranges import parse_range


def cut(batch: Batch, views: Any = None, arc_degrees: Any = None) -> Batch:
    """Return a batch with fewer views or a narrower arc. If it has no truth, every tenth view is held out."""
    views = views and parse_range("views", views, count).nominal
    arc = arc_degrees and parse_range("arc_degrees", arc_degrees, positive).nominal
    scan = subsample(batch.scan, views, arc)
    return hold_out(scan, validation_views(scan)) if batch.truth is None else replace(batch, scan=scan)


def compare_measured(
    methods: Methods,
    source: MeasuredScans,
    names: Sequence[str],
    cases: Mapping[str, Callable[[Batch], Batch]],
    slices: int | None = None,
    stages: bool = False,
    device: torch.device | str = "cpu",
    scoring: Scoring | None = None,
) -> Comparison:
    """Return the scores on at most that many `slices` of each named object, in each case that `cut` makes."""
    result = Comparison()
    samples = {name: spread(own, slices) for name, own in source.samples(names).items()}
    sizes = {name: len(own) for name, own in samples.items()}
    own_range = source.collection.name == "lodopab"
    with progress(sum(sizes.values()) * len(cases)) as bar:
        for label, prepare in cases.items():
            case = Case(result, label, sizes, scoring or Scoring())
            runner = Runner(device, stages)
            for name, own in samples.items():
                for indices in _alike(own):
                    batch = prepare(stack([own[k].read() for k in indices]).to(device))
                    for run, group in enumerate(rounds(methods)):
                        _score(case, run, name, indices, batch, runner(group, batch.scan), own_range)
                    bar.update(len(indices))
            if not case.scored:
                raise InputError("Every reference is empty in the field of view, so none is scored.")
            given = "measured scans, less the held-out views" if batch.truth is None else "measured scans"
            case.finish(runner.costs, subject="object", input=given)
    return result


def _alike(samples: Sequence[Any]) -> Iterator[list[int]]:
    """Yield the indices of the samples that can be reconstructed as one batch."""
    for _, alike in groupby(range(len(samples)), key=lambda k: samples[k].kind):
        indices = list(alike)
        size = SLICE_BATCH if samples[indices[0]].read().scan.grid.ndim == 2 else 1
        for first in range(0, len(indices), size):
            yield indices[first : first + size]


def _score(
    case: Case, run: int, name: str, indices: list[int], batch: Batch, outputs: Outputs, own_range: bool
) -> None:
    """LoDoPaB-CT takes PSNR over each true image's `own_range`, and not from zero."""
    seen, water = batch.scan.geometry.sees(batch.scan.grid), batch.scan.water
    references = list(batch.reference.to("cpu").batches(1)) if batch.reference else []
    metrics = case.scoring.metrics
    if batch.truth is None and (metrics.window or metrics.own):
        raise InputError("window and metrics need reference images. Give data.references, or leave them out.")
    for k, (index, scan) in enumerate(zip(indices, batch.scan.batches(1), strict=True)):
        truth = None if batch.truth is None else batch.truth[k].cpu()
        if truth is not None and truth[seen].max() <= 0:
            continue
        scored = {}
        for label, (images, timing) in outputs.items():
            if truth is None:
                scores = {key: float(v) for key, v in view_errors(images[k : k + 1], references[k]).items()}
            else:
                scores = metrics(images[k], truth, seen, water, float(truth.min()) if own_range else 0.0)
            scored[label] = images[k], scores | timing
        case.add(run, name, index, scan, truth, scored)

"""Scores methods on measured scans: against their references, or else on views that are held out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import torch
from tqdm.auto import tqdm

from ctlearn.data.measured import MeasuredScans, stack
from ctlearn.data.patients import spread
from ctlearn.data.simulated import Batch
from ctlearn.data.views import hold_out, subsample, validation_views
from ctlearn.errors import InputError, count, positive
from ctlearn.evaluation.compare import Case, Comparison, run_methods, warm_up
from ctlearn.evaluation.held_out_views import view_errors
from ctlearn.evaluation.metrics import score
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods import Method
from ctlearn.physics.simulation.ranges import parse_range


def cut(batch: Batch, views: Any = None, arc_degrees: Any = None) -> Batch:
    """Return a batch with fewer views or a narrower arc. If it has no truth, every tenth view is held out."""
    views = views and parse_range("views", views, count).nominal
    arc = arc_degrees and parse_range("arc_degrees", arc_degrees, positive).nominal
    scan = subsample(batch.scan, views, arc)
    return hold_out(scan, validation_views(scan)) if batch.truth is None else replace(batch, scan=scan)


def compare_measured(
    methods: Mapping[str, Method],
    source: MeasuredScans,
    names: Sequence[str],
    cases: Mapping[str, Callable[[Batch], Batch]],
    slices: int | None = None,
    stages: bool = False,
    device: torch.device | str = "cpu",
) -> Comparison:
    """Return the scores on at most that many `slices` of each named object, in each case that `cut` makes."""
    samples = {name: spread(own, slices) for name, own in source.samples(names).items()}
    result, total = Comparison(), sum(map(len, samples.values())) * len(cases)
    warm_up(device)
    with tqdm(total=total, desc="Evaluating", unit="image", leave=False, disable=None) as bar:
        for label, prepare in cases.items():
            case = Case(result, label, {name: len(own) for name, own in samples.items()})
            for name, own in samples.items():
                for _, alike in groupby(range(len(own)), key=[sample.kind for sample in own].__getitem__):
                    indices = list(alike)
                    size = SLICE_BATCH if own[indices[0]].read().scan.grid.ndim == 2 else 1
                    for group in (indices[first : first + size] for first in range(0, len(indices), size)):
                        batch = prepare(stack([own[k].read() for k in group]).to(device))
                        outputs = run_methods(methods, batch.scan, stages, device)
                        _score(case, name, group, batch, outputs, source.collection.name == "lodopab")
                        bar.update(len(group))
            if not case.scores:
                raise InputError("Every reference is empty in the field of view, so none is scored.")
            case.finish(subject="object")
    return result


def _score(case: Case, name: str, group: list[int], batch: Batch, outputs: Any, own_range: bool) -> None:
    """LoDoPaB-CT takes PSNR over each true image's `own_range`, and not from zero."""
    seen, water = batch.scan.geometry.sees(batch.scan.grid), batch.scan.water
    references = list(batch.reference.to("cpu").batches(1)) if batch.reference else []
    for k, (index, scan) in enumerate(zip(group, batch.scan.batches(1), strict=True)):
        truth = None if batch.truth is None else batch.truth[k].cpu()
        if truth is not None and truth[seen].max() <= 0:
            continue
        scored = {}
        for label, (images, timing) in outputs.items():
            if truth is None:
                scores = {key: float(v) for key, v in view_errors(images[k : k + 1], references[k]).items()}
            else:
                scores = score(images[k], truth, seen, water, float(truth.min()) if own_range else 0.0)
            scored[label] = images[k], scores | timing
        case.add(name, index, scan, truth, scored)

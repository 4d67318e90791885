"""Runs the methods of a comparison, and measures what each costs."""

import itertools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from ctlearn.data.channels import comparable
from ctlearn.devices import synchronize
from ctlearn.evaluation.scores import Scores
from ctlearn.geometry import FanBeam, Grid
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods import Method
from ctlearn.methods.red_cnn import from_image
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan

Methods = Mapping[str, Method | Sequence[Method]]  # by label. A sequence holds one method's seeds
Outputs = dict[str, tuple[Tensor, Scores]]  # by a method's label: its images, and its time for each
_BRIEF = 5.0  # seconds: a first call that is shorter owes much of its time to setting up


def rounds(methods: Methods) -> list[dict[str, Method]]:
    """Return the methods by label: every one's first seed, then the second of those that have one, ..."""
    seeds = {label: own if isinstance(own, Sequence) else [own] for label, own in methods.items()}
    most = max(map(len, seeds.values()))
    return [{label: own[k] for label, own in seeds.items() if k < len(own)} for k in range(most)]


def reconstruct(method: Method, scan: Scan, image: Tensor | None = None) -> Reconstruction:
    """Return a method's result: from a scanner's own `image` if it can take one, and else from the scan.

    Any random numbers that it draws do not depend on what ran before it.
    """
    with torch.random.fork_rng([scan.sinogram.device] if scan.sinogram.is_cuda else []):
        torch.manual_seed(0)
        result = None if image is None else from_image(method, image, scan)
        return result or method.reconstruct(scan)


class Runner:
    """Runs methods on the batches of one kind of scan. `costs` gathers their weights and their memory."""

    def __init__(self, device: torch.device | str, stages: bool) -> None:
        self.device = torch.device(device)
        self.stages = stages
        self.costs: dict[str, Scores] = {}
        self._warm: set[Method] = set()
        _load_kernels(self.device)

    def __call__(self, methods: Mapping[str, Method], scan: Scan, low_dose: Tensor | None = None) -> Outputs:
        """Return each method's images on the CPU, and with `stages` those on the way to them."""
        outputs: Outputs = {}
        low_dose = None if low_dose is None else low_dose.to(self.device)
        for label, method in methods.items():
            run = partial(reconstruct, method.to(self.device), scan, low_dose)
            if method in self._warm:
                made, seconds = _timed(run)
            else:
                made, seconds = self._first_call(label, method, run)
            for name, image in made.image_stages().items() if self.stages else ():
                if not image.equal(made.image):
                    outputs[f"{label}: {name}"] = comparable(image, made, scan), {}
            image = comparable(made.image, made, scan)
            outputs[label] = image, {"seconds": seconds / len(image)}
        return outputs

    def _first_call(
        self, label: str, method: Method, run: Callable[[], Reconstruction]
    ) -> tuple[Reconstruction, float]:
        """Measure the memory of a method's first call. A brief one is repeated, to be timed warm."""
        os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler announces itself
        with torch.autograd.profiler.profile(profile_memory=True) as profiler:
            made, seconds = _timed(run)
        assert profiler.kineto_results is not None
        changes = [
            event
            for event in profiler.kineto_results.events()
            if event.name() == "[memory]" and event.device_type().name.lower() == self.device.type
        ]
        changes.sort(key=lambda event: event.start_ns())
        peak = max(itertools.accumulate((event.nbytes() for event in changes), initial=0))
        weights = sum(parameter.numel() for parameter in method.parameters())
        self.costs.setdefault(label, {"weights": weights, "megabytes": peak / 1e6})
        self._warm.add(method)
        return _timed(run) if seconds < _BRIEF else (made, seconds)


def _timed(run: Callable[[], Reconstruction]) -> tuple[Reconstruction, float]:
    start = time.perf_counter()
    result = run()
    synchronize(result.image)
    return result, time.perf_counter() - start


def _load_kernels(device: torch.device) -> None:
    """Load or compile the kernels, which would otherwise count toward the first method's time."""
    beam, grid = FanBeam(torch.arange(16) * torch.pi / 8, 16, 1, 20, 40, "arc"), Grid((8, 8))
    A = Projector(beam, grid)
    y = A(torch.ones(SLICE_BATCH, 8, 8, device=device))
    A.T(y), FBP(beam, grid)(y)

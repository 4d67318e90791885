"""Where a training step's time goes, for each phase of some experiments, on phantoms.

python benchmarks/training.py [EXPERIMENT…] [--runs 1]

A step's share of preprocessing is that of a long run: it is done once for every `reuse` steps.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import hydra
import numpy as np
import torch
from _timing import machine, seconds

import ctlearn as ct
from ctlearn.cli.common import CONF, plain
from ctlearn.data import TrainingDataset
from ctlearn.data.patients import Patients
from ctlearn.methods.common import registry
from ctlearn.training import Phase, TrainingConfig, training_phases
from ctlearn.training.phases.interior import InteriorPhase


def phases(experiment: str) -> Iterator[Phase]:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = plain(hydra.compose("train", [f"experiment={experiment}"]))
    method: Any = registry.create(config["method"].pop("name"), **config["method"])
    method.acquisition = ct.Acquisition.from_dict(config["acquisition"])
    for phase in training_phases(method, TrainingConfig(**config["training"])):
        if not phase.name.endswith("_2"):  # like the round before
            yield phase


def parts(phase: Phase, runs: int) -> Iterator[tuple[float, ...]]:
    """Yield each run's seconds for a step: preprocessing, the batch, projectors and FFTs, and the rest."""
    config, grid, rng = phase.config, phase.method.acquisition.grid, np.random.default_rng(0)
    images = Patients().images(["phantom-000"], grid)["phantom-000"]
    dataset = TrainingDataset(images, phase.acquisition(), config.images if grid.ndim == 2 else 1, seed=0)
    phase.method.requires_grad_(False)
    phase._trained[0].requires_grad_(True)
    optimizer, made = phase.optimizer(phase.method.parameters()), {}

    @torch.no_grad()
    def prepare() -> None:
        made["examples"] = phase.preprocess(*dataset[0].scan(rng))

    def sample() -> None:
        made["batches"] = [phase.sample(made["examples"], rng) for _ in range(steps)]

    def learn() -> None:
        for batch in made["batches"]:
            optimizer.zero_grad()
            sum(phase.losses(batch).values()).backward()
            optimizer.step()

    def physics_share() -> float:
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            sum(phase.losses(made["batches"][0]).values()).backward()
        times = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
        return sum(t for name, t in times.items() if "ctlearn" in name or "_fft_" in name) / sum(
            times.values()
        )

    steps = 14 if isinstance(phase, InteriorPhase) else 1  # their cost depends on each one's truncation
    for run in range(runs):
        timed = partial(seconds, repeats=1, warm_up=run == 0)
        preprocessing, batch = timed(prepare) / config.reuse, timed(sample) / steps
        step, share = timed(learn) / steps, physics_share()
        yield preprocessing, batch, share * step, (1 - share) * step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=["unet", "dl_piccs", "dual_net", "wnet", "vsr"])
    parser.add_argument("--runs", type=int, default=1)
    options = parser.parse_args()
    print(f"{machine()}. Medians of {options.runs} runs, and the range of the last column.\n")
    print("| experiment, phase | seconds | preprocessing | batch | projectors and FFTs | the rest |")
    print("|---|--:|--:|--:|--:|--:|")
    for experiment in options.experiments:
        for phase in phases(experiment):
            times = np.array(list(parts(phase, options.runs)))
            shares = 100 * times / times.sum(1, keepdims=True)
            cells = [f"{median(times.sum(1)):.2f}", *(f"{median(share):.0f} %" for share in shares.T)]
            cells[-1] += f" ({shares[:, -1].min():.0f}–{shares[:, -1].max():.0f})" * (options.runs > 1)
            print(f"| `{experiment}`, `{phase.name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

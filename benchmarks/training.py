"""Where a training step's time goes, for each phase of some experiments, on phantoms.

python benchmarks/training.py [EXPERIMENT…]

A step's share of preprocessing is that of a long run: it is done once for every `reuse` steps.
"""

import sys
from collections.abc import Iterator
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


def parts(phase: Phase) -> dict[str, float]:
    """Seconds for each step."""
    config, grid, rng = phase.config, phase.method.acquisition.grid, np.random.default_rng(0)
    images = Patients().images(["phantom-000"], grid)["phantom-000"]
    dataset = TrainingDataset(images, phase.acquisition(), config.images if grid.ndim == 2 else 1, seed=0)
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

    def through_fbp() -> None:
        for batch in made["batches"]:
            batch["fbp"](batch["sinogram"].detach().requires_grad_()).sum().backward()

    steps = 28 if isinstance(phase, InteriorPhase) else 1  # their cost depends on each one's truncation
    times = {"preprocessing": seconds(prepare, 1) / config.reuse, "batch": seconds(sample, 1) / steps}
    times["fbp layer"] = seconds(through_fbp, 1) / steps if "fbp" in made["batches"][0] else 0.0
    return times | {"the rest": seconds(learn, 1) / steps - times["fbp layer"]}


def main(*experiments: str) -> None:
    print(machine())
    for experiment in experiments or ("unet", "dl_piccs", "dual_net", "wnet", "vsr"):
        for phase in phases(experiment):
            total = sum((times := parts(phase)).values())
            shares = ", ".join(f"{name} {100 * t / total:.0f} %" for name, t in times.items() if t)
            print(f"{experiment:10}{phase.name:11}{total:6.2f} s: {shares}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Where a training step's time goes, for each stage of some experiments, on phantoms.

python benchmarks/training.py [EXPERIMENT…]

A step's share of making examples is that of a long run: they are made once for every `reuse` steps.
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
from ctlearn.data.datamodule import Draws
from ctlearn.data.patients import Patients
from ctlearn.methods.common import registry
from ctlearn.methods.training.interior_stage import InteriorStage
from ctlearn.methods.training.recipe import Recipe
from ctlearn.methods.training.stage import Stage


def stages(experiment: str) -> Iterator[Stage]:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = plain(hydra.compose("train", [f"experiment={experiment}"]))
    method: Any = registry.create(config["method"].pop("name"), config["method"])
    method.acquisition = ct.Acquisition.from_dict(config["acquisition"])
    for stage in method.training_stages():
        if not stage.name.endswith("_2"):  # like the round before
            stage.recipe = Recipe(**config["training"])
            stage.setup("fit")
            yield stage


def parts(stage: Stage) -> dict[str, float]:
    """Seconds for each step."""
    recipe, grid, rng = stage.recipe, stage.method.acquisition.grid, np.random.default_rng(0)
    images = Patients().images(["phantom-000"], grid)["phantom-000"]
    draws = Draws(images, stage.scanned(), recipe.images if grid.ndim == 2 else 1, seed=0)
    optimizer, made = stage.configure_optimizers(), {}

    @torch.no_grad()
    def prepare() -> None:
        made["examples"] = stage.examples(*draws[0].scan(rng))

    def cut() -> None:
        made["batches"] = [stage.cut(made["examples"], rng) for _ in range(steps)]

    def learn() -> None:
        for batch in made["batches"]:
            optimizer.zero_grad()
            sum(stage.losses(batch).values()).backward()
            optimizer.step()

    def through_fbp() -> None:
        for batch in made["batches"]:
            batch["fbp"](batch["sinogram"].detach().requires_grad_()).sum().backward()

    steps = 28 if isinstance(stage, InteriorStage) else 1  # their cost depends on each one's truncation
    times = {"examples": seconds(prepare, 1) / recipe.reuse, "batch": seconds(cut, 1) / steps}
    times["fbp layer"] = seconds(through_fbp, 1) / steps if "fbp" in made["batches"][0] else 0.0
    return times | {"the rest": seconds(learn, 1) / steps - times["fbp layer"]}


def main(*experiments: str) -> None:
    print(machine())
    for experiment in experiments or ("unet", "dl_piccs", "dual_net", "wnet", "vsr"):
        for stage in stages(experiment):
            total = sum((times := parts(stage)).values())
            shares = ", ".join(f"{name} {100 * t / total:.0f} %" for name, t in times.items() if t)
            print(f"{experiment:10}{stage.name:11}{total:6.2f} s: {shares}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

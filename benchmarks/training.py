"""How fast each phase of some experiments trains, and how much of that time goes to its data.

python benchmarks/training.py [EXPERIMENT…] [--seconds 20] [--root PATIENTS] [--set compile=true …]

It uses a GPU if there is one. Without --root, it writes a few phantoms as 512² files, and reads those.

samples: the patches or images of the optimiser's steps.
waiting: the share of the time in which the training process reads items, or waits for its workers' ones.
all data: the share that is saved if the same batches are given again, so with scanning and preparing too.
host: the CPU time that a worker takes to draw one item, and for each of its slices.

Phases that store their prepared scans are timed as in their first pass, where each is prepared anew.
"""

import argparse
import itertools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
import pytorch_lightning as pl
import torch
from _timing import machine
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

import ctlearn as ct
from ctlearn.cli.common import CONF, plain
from ctlearn.cli.train import plan
from ctlearn.devices import synchronize
from ctlearn.training import Phase
from ctlearn.training.phases.base import PhaseDataModule
from ctlearn.training.trainer import AveragedWeights, make_trainer, quiet_lightning

EXPERIMENTS = ["unet", "lpd", "itnet", "dl_piccs", "dual_net", "wnet", "vsr", "deblur", "universal"]
KEPT = 16  # batches that are given again


class Timed(PhaseDataModule):
    """Adds up the time that the loader takes. After `replay`, it yields its last batches again and again."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.waited, self.replay = 0.0, False

    def load(self, *arguments: Any) -> Iterator[Any]:
        items = super().load(*arguments)
        while True:
            start = time.perf_counter()
            item = next(items)
            self.waited += time.perf_counter() - start
            yield item

    def stream(self, first: int) -> Iterator[Any]:
        kept: list[Any] = []
        for batch in super().stream(first):
            kept = [*kept[1 - KEPT :], batch]
            yield batch
            if self.replay:
                break
        yield from itertools.cycle(kept)


class Stopwatch(pl.Callback):
    """Lets the run warm up, times it with its data, and then on batches that are ready."""

    def __init__(self, data: Timed, seconds: float) -> None:
        self.data, self.lengths = data, [seconds / 4, seconds, seconds / 3]
        self.laps: list[tuple[float, int, float]] = []  # the time, the step and the time waited so far

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        # A lap has whole groups of scans, each of which is paid for at its first step.
        whole = len(self.laps) == 3 or trainer.global_step % self.data.reuse == 0
        if not self.laps or (
            whole and time.perf_counter() - self.laps[-1][0] > self.lengths[len(self.laps) - 1]
        ):
            synchronize(outputs["loss"])
            self.laps.append((time.perf_counter(), trainer.global_step, self.data.waited))
            self.data.replay = len(self.laps) >= 3
            trainer.should_stop = len(self.laps) == 4


def row(phase: Phase, data: Timed, options: dict[str, Any], seconds: float) -> list[str]:
    watch = Stopwatch(data, seconds)
    options = options | {"max_epochs": None, "max_steps": 10**9, "max_time": None, "limit_val_batches": 0}
    options |= {"logger": False, "enable_progress_bar": False}
    trainer = make_trainer(options, 1.0, [watch, *[AveragedWeights()] * phase.averaged])
    trainer.callbacks = [c for c in trainer.callbacks if c not in trainer.checkpoint_callbacks]
    trainer.fit(phase, datamodule=data)
    _, (start, first, before), (middle, second, after), (end, last, _) = watch.laps
    fed, ready = (middle - start) / (second - first), (end - middle) / (last - second)

    began = time.process_time()
    items = [data.items[k] for k in range(8)]
    host = 1000 * (time.process_time() - began) / len(items)
    stacks = [stack for item in items for stack in getattr(item, "stacks", [])]
    slices = sum(stack.hu.shape[0] * stack.hu.shape[2] for stack in stacks) / len(items)
    samples = 1 if "training.batch_size" in phase.ignores(data.data) else phase.config.batch_size
    return [
        f"{1 / fed:.3g}",
        f"{samples / fed:.3g}",
        f"{(after - before) / (middle - start):.1%}",
        f"{max(1 - ready / fed, 0):.0%}",
        f"{host:.1f}",
        f"{host / slices:.2f}" if slices else "",
    ]


def write_patients(root: Path) -> None:
    grid = ct.Grid((512, 512), 0.78125)
    for seed in range(8):
        slices = [ct.data.Phantom(seed, level / 8 - 0.9, grid).read()[0].hu for level in range(16)]
        ct.write_volume(ct.Volume(torch.cat(slices).round(), (1.5, *grid.spacing)), root / f"{seed}.nii")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS)
    parser.add_argument("--seconds", type=float, default=20, help="of each phase, at least")
    parser.add_argument("--root", type=Path, help="a folder of patients")
    parser.add_argument("--set", nargs="*", default=[], help="further options of ctlearn-train")
    arguments = parser.parse_args()
    print(f"{machine()}\n")
    print("| experiment, phase | steps/s | samples/s | waiting | all data | host, ms an item | a slice |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder, quiet_lightning(), warnings.catch_warnings(action="ignore"):
        root = arguments.root or Path(folder, "patients")
        if not arguments.root:
            write_patients(root)
        for experiment in arguments.experiments:
            words = [f"experiment={experiment}", f"data.root='{root}'", f"data.cache='{folder}/cache'"]
            with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
                composed = hydra.compose("train", [*words, f"out='{folder}/run'", *arguments.set], True)
            HydraConfig.instance().set_config(composed)
            config = plain(OmegaConf.masked_copy(composed, [name for name in composed if name != "hydra"]))
            job, _ = plan(config)
            for phase in job.phases:
                if not phase.name.endswith("_2"):  # like the round before
                    cells = row(phase, Timed(job.data, phase, None), config["trainer"], arguments.seconds)
                    print(f"| `{experiment}`, `{phase.name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

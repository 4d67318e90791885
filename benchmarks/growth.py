"""How the time and memory of whole commands grow, from a usual job to ten times its size.

    python benchmarks/growth.py [--slices 8] [--size 512] [--phantoms 4] [TRAINING OPTION…]

ctlearn-infer runs `universal` on a stack of slices, and ctlearn-train takes one epoch over a set of phantoms
of 16 slices each, by default with one step for each scan. Growth is linear or better if no ratio is above 10.
It needs Linux or macOS.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from _timing import machine, usage
from _workloads import body_scan

import ctlearn as ct


def command(name: str, *options: str) -> list[str]:
    return [sys.executable, "-c", f"from ctlearn.cli.{name} import main; main()", *options]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=8)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--phantoms", type=int, default=4)
    parser.add_argument("training", nargs="*", default=["experiment=unet", "training.reuse=1"])
    options = parser.parse_args()

    def infer(folder: Path, slices: int) -> list[str]:
        ct.write_scan(body_scan(options.size, slices), folder / "scan.h5")
        return command("infer", "input=scan.h5", "method=universal", "output=image.tif")

    def train(folder: Path, phantoms: int) -> list[str]:
        limits = "trainer.max_epochs=1", "trainer.max_steps=null", "trainer.max_time=null"
        grid = (
            f"acquisition.grid.shape={[options.size] * 2}",
            f"acquisition.grid.spacing={400 / options.size}",
        )
        return command(
            "train",
            *options.training,
            *limits,
            *grid,
            "acquisition.pixel_size=null",
            f"data.phantoms={phantoms}",
            "out=run",
        )

    jobs: list[tuple[str, Callable[[Path, int], list[str]], int]] = [
        ("`ctlearn-infer`, slices", infer, options.slices),
        ("`ctlearn-train`, phantoms", train, options.phantoms),
    ]
    print(
        f"{machine()}\n\n| job | sizes | CPU seconds | ratio | peak GB | ratio |\n|---|--:|--:|--:|--:|--:|"
    )
    for title, prepare, size in jobs:
        costs = []
        for n in (size, 10 * size):
            with tempfile.TemporaryDirectory() as folder:
                costs.append(usage(prepare(Path(folder), n), folder))
        (short, low), (long, high) = costs
        times, peaks = (
            f"{short:.0f}, {long:.0f} | {long / short:.1f}",
            f"{low:.2f}, {high:.2f} | {high / low:.1f}",
        )
        print(f"| {title} | {size}, {10 * size} | {times} | {peaks} |", flush=True)


if __name__ == "__main__":
    main()

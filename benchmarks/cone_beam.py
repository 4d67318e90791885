"""How the 3D operators scale: python benchmarks/cone_beam.py"""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _timing import machine, seconds
from torch import Tensor

import ctlearn as ct

RADIUS, CELL = 500.0, 2.0  # the detector is as far from the centre as the source
SMALL, LARGE = (128, 180, 192), (224, 336, 336)  # voxels a side, views, cells a side: ten times the ray-steps
NAMES = ("forward", "adjoint", "FBP")

Scan = tuple[Any, ct.Grid]


def circle(size: int, views: int, cells: int) -> Scan:
    """The same scanner and object at every size."""
    angles, cell = np.linspace(0, 2 * np.pi, views, endpoint=False), CELL * SMALL[2] / cells
    geometry = ct.ConeBeam(angles, cells, cells, cell, cell, RADIUS, 2 * RADIUS)
    return geometry, ct.Grid((size,) * 3, SMALL[0] / size)


def helix(turns: int) -> Scan:
    """32 rows at pitch 1, through a volume as long as the scan."""
    angles = np.linspace(-np.pi * turns, np.pi * turns, 180 * turns, endpoint=False)
    geometry = ct.ConeBeam(angles, 32, 96, CELL, CELL, RADIUS, 2 * RADIUS, "arc", feed=32)
    return geometry, ct.Grid((32 * turns, 64, 64), 1.0)


def wobbling(scan: Scan) -> Scan:
    """Free poses near the circle, which miss the kernels for detector rows that follow z."""
    geometry, v = scan[0], scan[0].vectors()
    jitter = 0.01 * torch.randn(len(geometry), 3, generator=torch.Generator().manual_seed(0))
    steps = geometry.bin_size * v.across + jitter, v.up - jitter
    return ct.PoseBeam(v.source, v.center, *steps, geometry.rows, geometry.bins), scan[1]


def operation(name: str, scan: Scan) -> tuple[Callable[[Tensor], Tensor], tuple[int, ...]]:
    """A function and the shape of its input."""
    if name == "FBP":
        return ct.FBP(*scan), scan[0].shape
    A = ct.Projector(*scan)
    return (A, scan[1].shape) if name == "forward" else (A.T, scan[0].shape)


def duration(name: str, scan: Scan, repeats: int = 3) -> float:
    function, shape = operation(name, scan)
    return seconds(partial(function, torch.rand(shape)), repeats)


def large_run(name: str) -> tuple[float, float]:
    """Seconds, and peak memory (input and output included) over input plus output. Needs a fresh process."""

    def resident(field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    duration(name, circle(16, 8, 24), 1)  # loads the kernels
    if linux := Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident("VmRSS") if linux else 0
    function, shape = operation(name, circle(*LARGE))
    data, sizes = torch.rand(shape), []
    time = seconds(lambda: sizes.append(function(data).nbytes), 2, warm_up=False)
    return time, (resident("VmHWM") - before) / (data.nbytes + sizes[0]) if linux else float("nan")


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def main() -> None:
    print(machine())
    small = circle(*SMALL)
    ours = {name: duration(name, small) for name in NAMES}
    work = np.prod(LARGE) * LARGE[2] / (np.prod(SMALL) * SMALL[2])
    title = "{}³, {} views of {}²: {:.1f} times the ray-steps.".format(*LARGE, work)
    table(
        title, "", "seconds", "growth per ray-step (at most 1.5)", "peak memory / (input + output) (under 3)"
    )
    for name in NAMES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            time, memory = process.submit(large_run, name).result()
        print(f"| {name} | {time:.2f} | {time / ours[name] / work:.2f} | {memory:.2f} |")

    lengths = (3, 9, 27)
    table("A helix of 180 views of 32 × 96 a turn, in 64² slices. Milliseconds per turn.", "turns", *NAMES)
    for turns in lengths:
        print(f"| {turns} |", *(f"{1e3 * duration(name, helix(turns), 1) / turns:.1f} |" for name in NAMES))


if __name__ == "__main__":
    main()

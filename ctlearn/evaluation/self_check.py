"""Compares the operators and the starter models on a device with the CPU, and times both."""

import math
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn._version import __version__
from ctlearn.data.phantoms import Phantom
from ctlearn.data.simulated import ground_truth
from ctlearn.devices import synchronize
from ctlearn.errors import dims
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ctlearn.memory import SLICE_BATCH, memory_limit
from ctlearn.methods import LearnedMethod, load
from ctlearn.methods.common.loading import STARTER_WEIGHTS
from ctlearn.operators import FBP, Projector
from ctlearn.operators.backends.selection import choose
from ctlearn.operators.plans import plan_rays

_PACKAGES = ("torch", "triton", "numba", "numpy", "pytorch-lightning", "monai")
_FUNCTIONS = {
    "A": "project",
    "A.T": "project_transpose",
    "FBP": "backproject",
    "FBP.T": "backproject_transpose",
}
_WIDTHS = {"parallel": 512, "fan": 512, "cone": 128, "helix": 96}  # of the grids that are timed
_SMALL = 16  # the width at which the torch backend, the definition, is quick enough to compare with
# Relative to the norm. A GPU's convolutions round to TF32, and an iterative model carries that along.
_OPERATOR_TOLERANCE, _MODEL_TOLERANCE = 2e-4, 5e-3


class Row(NamedTuple):
    """One check. `seconds` are those on the device, and then on the CPU if that is another."""

    name: str
    size: str = ""
    backend: str = ""
    difference: float | None = None
    seconds: tuple[float, ...] = ()
    fault: str | None = None

    def __str__(self) -> str:
        difference = "" if self.difference is None else f"{self.difference:.1e}"
        times = "".join(f"{1000 * seconds:10.1f}" for seconds in self.seconds)
        figures = f"{self.size:30}{self.backend:9}{difference:>11}{times}" if self.size else ""
        return f"{self.name:16}{figures}{f'  FAILED: {self.fault}' if self.fault else ''}"


def describe(device: torch.device) -> list[str]:
    """Return lines that name the versions and the hardware, but neither the user nor the machine."""
    name = device.type.upper()
    if device.type == "cuda":
        card, toolkit = torch.cuda.get_device_properties(device), torch.version.hip or torch.version.cuda
        name = f"{card.name}, capability {card.major}.{card.minor}, {card.total_memory / 1e9:.0f} GB"
        name += f", {'ROCm' if torch.version.hip else 'CUDA'} {toolkit}"
    cpu = (
        f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    )
    return [
        f"ctlearn {__version__}, Python {platform.python_version()}, {platform.platform(terse=True)}",
        ", ".join(f"{package} {_version(package)}" for package in _PACKAGES),
        f"Host: {cpu}, {memory_limit() / 1e9:.0f} GB",
        f"Device: {device} ({name})",
    ]


def self_check(device: torch.device) -> Iterator[Row]:
    """Yield a row for each operator and starter model. One that raises does not stop the others."""
    checks = {f"{kind} {name}": partial(_operator_row, kind, name) for kind in _WIDTHS for name in _FUNCTIONS}
    checks |= {file.stem: partial(_model_row, file.stem) for file in sorted(STARTER_WEIGHTS.glob("*.ckpt"))}
    for name, check in checks.items():
        try:
            yield check(device)._replace(name=name)
        except Exception as error:
            yield Row(name, fault=f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")


def _operator_row(kind: str, name: str, device: torch.device) -> Row:
    """The difference is the larger of two: from the definition on a small problem, and from the CPU."""
    small, (beam, grid) = _problem(kind, _SMALL), _problem(kind, _WIDTHS[kind])
    data = _input(name, *small)
    expected, run = _operator(name, *small, "torch")(data), _operator(name, *small)
    differences = [_difference(run(data.to(place)), expected) for place in {device, data.device}]
    data, run = _input(name, beam, grid), _operator(name, beam, grid)
    expected, seconds = _timed(partial(run, data))
    if device.type != "cpu":
        found, on_device = _fastest(partial(run, data := data.to(device)))
        differences, seconds = [*differences, _difference(found, expected)], on_device + seconds
    plan = plan_rays(beam, grid) if name.startswith("A") else FBP(beam, grid)._recipe.views
    size = f"{dims((len(data), *grid.shape)).removeprefix('1 × ')}, {len(beam)} views"
    row = Row(name, size, choose("auto", _FUNCTIONS[name], data, plan), max(differences), seconds)
    return _judged(row, _OPERATOR_TOLERANCE)


def _model_row(name: str, device: torch.device) -> Row:
    method = load(name)
    assert isinstance(method, LearnedMethod)
    acquisition = method.acquisition.nominal()
    scan, _ = ground_truth([Phantom(0, 0.0, acquisition.grid)], acquisition).scan(np.random.default_rng(0))
    expected, seconds = _timed(lambda: method.reconstruct(scan).image)
    row = Row(name, f"{dims(scan.grid.shape)}, {len(scan.geometry)} views", seconds=seconds)
    if device.type == "cpu":
        return row if expected.isfinite().all() else row._replace(fault="its image is not finite")
    method.to(device)
    found, on_device = _fastest(lambda: method.reconstruct(scan).image, repeats=1)
    row = row._replace(difference=_difference(found, expected), seconds=on_device + seconds)
    return _judged(row, _MODEL_TOLERANCE)


def _problem(kind: str, width: int) -> tuple[Beam, Grid]:
    views, bins = max(width * 45 // 64, 12), width * 3 // 2
    angles = 0.1 + math.tau * torch.arange(views) / views
    if kind == "parallel":
        return ParallelBeam(angles / 2, bins, 1.0), Grid((width, width))
    if kind == "fan":
        return FanBeam(angles, bins, 2.0, 2 * width, 4 * width, "arc"), Grid((width, width))
    distances, grid = (2.0, 2.0, 2 * width, 4 * width), Grid((width,) * 3)
    if kind == "cone":
        return ConeBeam(angles, width, bins, *distances), grid
    angles, rows = 0.1 + math.tau * torch.arange(5 * views) / views, width // 4
    return ConeBeam(angles, rows, bins, *distances, "arc", feed=rows, start_z=-2.5 * rows), grid


def _operator(name: str, beam: Beam, grid: Grid, backend: str | None = None) -> Callable[[Tensor], Tensor]:
    """Return an operator by its name. FBP.T is FBP and its gradient, as training runs them."""
    A, fbp = Projector(beam, grid, backend), FBP(beam, grid, backend=backend)

    def transposed(image: Tensor) -> Tensor:
        sinogram = image.new_zeros(len(image), *beam.shape, requires_grad=True)
        return torch.autograd.grad(fbp(sinogram), sinogram, image)[0]

    return {"A": A, "A.T": A.T, "FBP": fbp, "FBP.T": transposed}[name]  # type: ignore[return-value]


def _input(name: str, beam: Beam, grid: Grid) -> Tensor:
    shape = grid.shape if name in ("A", "FBP.T") else beam.shape
    return torch.rand(
        SLICE_BATCH if grid.ndim == 2 else 1, *shape, generator=torch.Generator().manual_seed(0)
    )


def _timed(run: Callable[[], Tensor]) -> tuple[Tensor, tuple[float, ...]]:
    start = time.perf_counter()
    synchronize(result := run())
    return result, (time.perf_counter() - start,)


def _fastest(run: Callable[[], Tensor], repeats: int = 3) -> tuple[Tensor, tuple[float, ...]]:
    """Return the result and the best time, after a first call that may compile kernels."""
    synchronize(result := run())
    return result, min(_timed(run)[1] for _ in range(repeats))


def _difference(found: Tensor, expected: Tensor) -> float:
    return float(((found.cpu() - expected).norm() / expected.norm()).nan_to_num(math.inf, math.inf))


def _judged(row: Row, tolerance: float) -> Row:
    assert row.difference is not None
    return (
        row
        if row.difference <= tolerance
        else row._replace(fault=f"it may differ by {tolerance:.0e} at most")
    )


def _version(package: str) -> str:
    try:
        return torch.__version__ if package == "torch" else version(package)
    except PackageNotFoundError:
        return "not installed"

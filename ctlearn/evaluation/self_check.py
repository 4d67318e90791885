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
    "angles": "project_gradient",
}
_WIDTHS = {"parallel": 512, "fan": 512, "cone": 128, "helix": 96}  # of the grids that are timed
_SMALL = 16  # the width at which the torch backend, the definition, is quick enough to compare with
# Relative to the norm. A GPU's convolutions round to TF32, and an iterative model carries that along.
_OPERATOR_TOLERANCE, _MODEL_TOLERANCE = 2e-4, 5e-3
_CALLS = 10  # in a row on a GPU, so that the time is that of its work and not of waiting for it
HEADING = f"{'':48}{'backend':9}{'difference':>11}{'G/s':>9}"


class Row(NamedTuple):
    """One check. `seconds` are those on the device, and then on the CPU if that is another.

    `rate` is that of the device, in billions of voxels times views a second.
    """

    name: str
    size: str = ""
    backend: str = ""
    difference: float | None = None
    seconds: tuple[float, ...] = ()
    fault: str | None = None
    rate: float | None = None

    def __str__(self) -> str:
        difference = "" if self.difference is None else f"{self.difference:.1e}"
        times = "".join(f"{1000 * seconds:10.2f}" for seconds in self.seconds)
        rate = "" if self.rate is None else f"{self.rate:.1f}"
        line = f"{self.name:18}"
        if self.size:
            line += f"{self.size:30}{self.backend:9}{difference:>11}{rate:>9}{times}"
        return f"{line}  FAILED: {self.fault}" if self.fault else line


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
    small = _problem(kind, _SMALL)
    data = _input(name, *small)
    expected = _operator(name, *small, "torch")(data)
    run = _operator(name, *small)
    differences = [_difference(run(data.to(place)), expected) for place in {device, data.device}]

    beam, grid = _problem(kind, _WIDTHS[kind])
    data = _input(name, beam, grid)
    run = _operator(name, beam, grid)
    expected, seconds = _timed(partial(run, data))
    if device.type != "cpu":
        data = data.to(device)
        found, on_device = _fastest(partial(run, data), _CALLS)
        differences.append(_difference(found, expected))
        seconds = on_device + seconds

    plan = FBP(beam, grid)._recipe.views if name.startswith("FBP") else plan_rays(beam, grid)
    backend = choose("auto", _FUNCTIONS[name], data, plan)
    size = f"{dims((len(data), *grid.shape)).removeprefix('1 × ')}, {len(beam)} views"
    rate = len(data) * _voxel_views(beam, grid) / seconds[0] / 1e9
    return _judged(Row(name, size, backend, max(differences), seconds, rate=rate), _OPERATOR_TOLERANCE)


def _voxel_views(beam: Beam, grid: Grid) -> float:
    """Return the work of one projection. A view of a helix counts for the slices that its rows cover."""
    work = float(math.prod(grid.shape) * len(beam))
    if isinstance(beam, ConeBeam):
        work *= min(1, beam.rows * beam.row_size / beam.fan.magnification / grid.size[0])
    return work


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
    found, on_device = _fastest(lambda: method.reconstruct(scan).image, calls=1)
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
    A = Projector(beam, grid, backend)
    fbp = FBP(beam, grid, backend=backend)

    def transposed(image: Tensor) -> Tensor:
        sinogram = image.new_zeros(len(image), *beam.shape, requires_grad=True)
        return torch.autograd.grad(fbp(sinogram), sinogram, image)[0]

    def by_angles(image: Tensor) -> Tensor:
        assert isinstance(beam, ParallelBeam | FanBeam | ConeBeam)
        angles = beam.angles.clone().requires_grad_()
        sinogram = Projector(beam.replace(angles=angles), grid, backend)(image)
        moment = sinogram * torch.linspace(-1, 1, beam.bins, device=image.device)
        return torch.autograd.grad(moment.sum(), angles)[0]

    operators: dict[str, Callable[[Tensor], Tensor]]
    operators = {"A": A, "A.T": A.T, "FBP": fbp, "FBP.T": transposed, "angles": by_angles}
    return operators[name]


def _input(name: str, beam: Beam, grid: Grid) -> Tensor:
    batch = SLICE_BATCH if grid.ndim == 2 else 1
    if name == "angles":  # smooth, since rounding decides on which side of a voxel a slope is taken
        squares = [(p / size - 0.1) ** 2 for p, size in zip(grid.positions(), grid.size, strict=True)]
        return (-60 * sum(squares[1:], squares[0])).exp().float().expand(batch, *grid.shape)
    shape = grid.shape if name in ("A", "FBP.T") else beam.shape
    return torch.rand(batch, *shape, generator=torch.Generator().manual_seed(0))


def _timed(run: Callable[[], Tensor], calls: int = 1) -> tuple[Tensor, tuple[float, ...]]:
    start = time.perf_counter()
    for _ in range(calls):
        result = run()
    synchronize(result)
    return result, ((time.perf_counter() - start) / calls,)


def _fastest(run: Callable[[], Tensor], calls: int) -> tuple[Tensor, tuple[float, ...]]:
    """Return the result and the better of two times, after a first call that may compile kernels."""
    result, _ = _timed(run)
    return result, min(_timed(run, calls)[1] for _ in range(2))


def _difference(found: Tensor, expected: Tensor) -> float:
    return float(((found.cpu() - expected).norm() / expected.norm()).nan_to_num(math.inf, math.inf))


def _judged(row: Row, tolerance: float) -> Row:
    assert row.difference is not None
    if row.difference <= tolerance:
        return row
    return row._replace(fault=f"it may differ by {tolerance:.0e} at most")


def _version(package: str) -> str:
    try:
        return torch.__version__ if package == "torch" else version(package)
    except PackageNotFoundError:
        return "not installed"

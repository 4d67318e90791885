"""ctlearn on a GPU, beside torchtomo, ASTRA and LEAP where they load, as Markdown tables.

    python benchmarks/gpu.py [GROUP…] [--only WORD] [--profile] [--small]

operators   fan and cone beams at two widths, beside each peer, which gets a process of its own
others      further geometries, gradients, and what a call costs the host
tiles       the kernels with other tiles than their defaults
methods     every method, the audit, simulation, and ctlearn-infer from disk to disk

A row that fails names its error, and the others still run. Without a GPU, --small rehearses all of it.
"""

import argparse
import itertools
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from _gpu_peers import PEERS, Beam
from _timing import machine, now
from _workloads import body_scan, framelet
from cone_beam import wobbling
from torch import Tensor
from vsr import torso

import ctlearn as ct
from ctlearn.methods.common import registry
from ctlearn.methods.common.loading import STARTER_WEIGHTS
from ctlearn.operators.library import apply
from ctlearn.physics.audit import audit

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
NAMES = ("forward", "adjoint", "FBP")
# The peer that ctlearn is to beat, and by what factor.
GOALS = {
    ("fan", "forward"): {"torchtomo": 2, "torchtomo, textures": 1},
    ("fan", "adjoint"): {"torchtomo": 2, "torchtomo, textures": 1},
    ("cone", "forward"): {"ASTRA": 1.5},
    ("cone", "adjoint"): {"LEAP": 2},
    ("cone", "FBP"): {"ASTRA": 1, "LEAP": 1},
}
Run = Callable[[], Any]

warnings.filterwarnings("ignore", "This scan is unlike")
warnings.filterwarnings("error", "Data on cuda.* is projected on the CPU")  # or the CPU would be timed


class Options(NamedTuple):
    small: bool
    only: str
    profile: bool


class Problem(NamedTuple):
    kind: str
    beam: Beam
    grid: ct.Grid
    batch: int

    def __str__(self) -> str:
        power = "²" if self.grid.ndim == 2 else "³"
        return f"{self.kind}, {self.batch} × {self.grid.shape[-1]}{power}, {len(self.beam)} views"

    def data(self, name: str) -> Tensor:
        shape = self.grid.shape if name == "forward" else self.beam.shape
        return torch.rand(self.batch, *shape, device=DEVICE)

    def ours(self, name: str, backend: str | None = None) -> Run:
        if name == "FBP":
            return partial(ct.FBP(self.beam, self.grid, backend=backend), self.data(name))
        A = ct.Projector(self.beam, self.grid, backend)
        return partial(A if name == "forward" else A.T, self.data(name))

    def backprojection(self, backend: str | None = None) -> Run:
        """Return FBP without its filter."""
        views = ct.FBP(self.beam, self.grid)._recipe.views
        lines = torch.rand(self.batch, *views.sinogram_shape, device=DEVICE)
        return partial(apply, views, lines, backend or "auto")


def problem(kind: str, width: int, small: bool, batch: int = 1, views: int = 360) -> Problem:
    """Return a scan whose detector is half as wide again as the grid, with bins of a voxel's size."""
    if small:
        width, views = width // 64, 6
    angles = np.arange(views) * math.tau / views
    bins = width * 3 // 2
    distances = 2 * width, 4 * width
    if kind == "fan":
        return Problem(kind, ct.FanBeam(angles, bins, 2.0, *distances), ct.Grid((width,) * 2), batch)
    if kind == "helix":
        rows = max(2, width // 8)
        angles = np.arange(8 * views) * math.tau / views
        beam = ct.ConeBeam(angles, rows, bins, 2.0, 2.0, *distances, "arc", feed=rows, start_z=-4 * rows)
        return Problem(kind, beam, ct.Grid((width,) * 3), batch)
    scan = ct.ConeBeam(angles, bins, bins, 2.0, 2.0, *distances), ct.Grid((width,) * 3)
    return Problem(kind, *(wobbling(scan) if kind == "poses" else scan), batch)


def milliseconds(run: Run) -> float:
    """Return the median time of a call, after one that compiles. Short calls are timed many in a row."""

    def timed(calls: int) -> float:
        start = now()
        for _ in range(calls):
            run()
        return 1e3 * (now() - start) / calls

    run()
    first = timed(1)
    if first > 500 or DEVICE == "cpu":
        return first
    return median(timed(math.ceil(30 / first)) for _ in range(3))


def attempt(function: Callable[[], Any]) -> Any:
    """Return a function's result, or its error as text."""
    try:
        return function()
    except Exception as error:
        return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def row(*cells: Any) -> None:
    print(
        "|",
        " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def table(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def measure(
    options: Options, title: str, prepare: Callable[[], Run], share: float = 1, goal: Any = ""
) -> None:
    """Print the time of some work, divided by its share, and on request where that time goes."""

    def timed() -> float:
        run = prepare()
        result = milliseconds(run) / share
        if options.profile:
            with torch.profiler.profile() as profile:
                run()
                now()
            order = "self_device_time_total" if DEVICE == "cuda" else "self_cpu_time_total"
            print(
                profile.key_averages().table(order, row_limit=10, max_name_column_width=40), file=sys.stderr
            )
        return result

    if options.only in title:
        row(title, attempt(timed), goal)


def compared(options: Options) -> list[tuple[Problem, str]]:
    sizes = [("fan", 512, 4), ("fan", 2048, 4), ("cone", 256, 1), ("cone", 1024, 1)]
    problems = [problem(kind, width, options.small, batch) for kind, width, batch in sizes]
    return [(scan, name) for scan in problems for name in NAMES if options.only in f"{scan}, {name}"]


@torch.no_grad()
def contest(who: str, options: Options) -> list[Any]:
    """Return for each compared operation the time and the result's mean, or an error, or None."""

    def timed(scan: Problem, name: str) -> tuple[float, float] | None:
        run = scan.ours(name) if who == "ctlearn" else PEERS[who](name, scan.beam, scan.grid, scan.data(name))
        if run is None:
            return None
        torch.cuda.empty_cache()  # the peers allocate outside torch
        return milliseconds(run), float(run().mean())

    return [attempt(partial(timed, *work)) for work in compared(options)]


def operators(options: Options) -> None:
    works = compared(options)
    results = {}
    for who in ("ctlearn", *PEERS):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            found = attempt(process.submit(contest, who, options).result)
        results[who] = [found] * len(works) if isinstance(found, str) else found

    table("work", "who", "ms", "× ours", "goal", "its mean over ours")
    for k, (scan, name) in enumerate(works):
        ours = results["ctlearn"][k]
        for who, found in results.items():
            if isinstance(found[k], tuple) and isinstance(ours, tuple):
                goal = GOALS.get((scan.kind, name), {}).get(who, "")
                row(f"{scan}, {name}", who, found[k][0], found[k][0] / ours[0], goal, found[k][1] / ours[1])
            elif found[k] is not None:
                row(f"{scan}, {name}", who, found[k], "", "", "")


def by_angles(scan: Problem) -> Run:
    image = scan.data("forward")

    @torch.enable_grad()
    def run() -> None:
        beam = scan.beam.replace(angles=scan.beam.angles.clone().requires_grad_())
        ct.Projector(beam, scan.grid)(image).square().sum().backward()

    return run


def fbp_gradient(scan: Problem) -> Run:
    fbp = ct.FBP(scan.beam, scan.grid)
    sinogram = scan.data("FBP").requires_grad_()
    return torch.enable_grad()(lambda: torch.autograd.grad(fbp(sinogram).square().sum(), sinogram))


def with_new_geometry(scan: Problem) -> Run:
    offsets = itertools.count()
    image = scan.data("forward")
    return lambda: ct.Projector(scan.beam.replace(offset=1e-4 * next(offsets)), scan.grid)(image)


def host_time(run: Run) -> float:
    """Return the ms that the host takes for a call. So few calls fit the GPU's queue, and none waits."""
    run()
    times = []
    for _ in range(5):
        start = now()
        for _ in range(50):
            run()
        times.append(1e3 * (time.perf_counter() - start) / 50)
    return median(times)


def captured(run: Run) -> Run:
    run()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        run()
    return lambda _operator=run: graph.replay()  # the graph reads the operator's tables


def others(options: Options) -> None:
    table("work", "ms", "goal")
    sizes = [
        ("fan", 256, 1),
        ("fan", 512, 4),
        ("fan", 512, 64),
        ("cone", 256, 1),
        ("helix", 256, 1),
        ("poses", 256, 1),
    ]
    scans = [problem(kind, width, options.small, batch) for kind, width, batch in sizes]
    for scan in scans:
        for name in NAMES:
            measure(options, f"{scan}, {name}", partial(scan.ours, name))
        measure(options, f"{scan}, FBP without its filter", scan.backprojection)
    for scan in (scans[1], scans[3]):
        measure(options, f"{scan}, FBP and its gradient", partial(fbp_gradient, scan))
        measure(options, f"{scan}, gradient by the angles", partial(by_angles, scan), goal="20 projections")
        measure(options, f"{scan}, forward with a new geometry", partial(with_new_geometry, scan))
    for name in NAMES if options.only in "host" else ():
        run = scans[0].ours(name)
        row(
            f"{scans[0]}, {name}, on the host",
            attempt(partial(host_time, run)),
            0.05 if name != "FBP" else "",
        )
        if DEVICE == "cuda":
            row(f"{scans[0]}, {name}, as a graph", attempt(lambda run=run: milliseconds(captured(run))), "")


def alternatives(tile: Any) -> Iterator[Any]:
    """Yield a tile, and those in which one size is doubled or halved."""
    yield tile
    for field, size in tile._asdict().items():
        sizes = (size - 1, size + 1) if field == "taps" else (size // 2, 2 * size)
        yield from (tile._replace(**{field: other}) for other in sizes if other > 0)


def tiles(options: Options) -> None:
    """Time each default tile and its neighbours. Take the best for the default, and run this again."""
    from ctlearn.operators.backends.gpu import backprojection, joseph

    def sweep(title: str, prepare: Callable[[], Run], defaults: dict[Any, Any], key: Any, tried: Any) -> None:
        if options.only not in title:
            return
        run = prepare()
        expected = run()
        for tile in itertools.islice(tried, 2 if options.small else None):
            with mock.patch.dict(defaults, {key: tile}):
                difference = attempt(lambda: float((run() - expected).norm() / expected.norm()))
                row(title, tile, attempt(partial(milliseconds, run)), difference)

    table("work", "tile", "ms", "difference")
    for variant, kind, width, batch in (
        ("plane", "fan", 512, 4),
        ("tall", "cone", 256, 1),
        ("short", "helix", 256, 1),
    ):
        scan = problem(kind, width, options.small, batch)
        for name, defaults in (("forward", joseph.RAY_TILES), ("adjoint", joseph.VOXEL_TILES)):
            tried = filter(partial(is_possible, ndim=scan.grid.ndim), alternatives(defaults[variant]))
            sweep(f"{scan}, {name}", partial(scan.ours, name, "triton"), defaults, variant, tried)
        if kind == "fan":
            counts = (joseph.BUSY_THREADS * 2**power // 4 for power in range(5))
            run = partial(scan.ours, "adjoint", "triton")
            sweep(f"{scan}, adjoint, threads", run, vars(joseph), "BUSY_THREADS", counts)
        ndim = scan.grid.ndim
        tried = filter(partial(is_possible, ndim=ndim), alternatives(backprojection.BRICKS[ndim]))
        sweep(f"{scan}, FBP", partial(scan.backprojection, "triton"), backprojection.BRICKS, ndim, tried)


def is_possible(tile: Any, ndim: int) -> bool:
    """Return whether a tile has whole warps, its runs fit it, and it is flat if the image is."""
    sizes = tile._asdict()
    deep = any(sizes.get(field, 1) > 1 for field in ("rows", "slices", "repeats", "taps"))
    fits = sizes.get("run", 1) <= sizes.get("side", 1)
    return fits and 32 <= tile.threads <= 1024 and not (ndim == 2 and deep)


def cone_scan(small: bool) -> ct.Scan:
    """Return 25 views of 512², of a torso of 256³ voxels."""
    width, views = (16, 8) if small else (256, 25)
    cell = 1.6 * 256 / width
    beam = ct.ConeBeam(np.arange(views) * math.tau / views, 2 * width, 2 * width, cell, cell, 1000, 1500)
    grid = ct.Grid((width,) * 3, cell)
    return ct.Acquisition(beam, grid, photons=1e5).measure(torso(grid).to(DEVICE), np.random.default_rng(0))


def reconstruction(name: str, scan: ct.Scan) -> Run:
    """Return a method's work. One without starter weights gets random ones, which take as long."""
    if name in ("dual_net", "wnet", "extrapolation", "voi"):
        acquisition = ct.Acquisition(scan.geometry, scan.grid, photons=1e5, truncation=0.5)
        scan = acquisition.measure(
            torso(scan.grid).expand(len(scan.sinogram), -1, -1), np.random.default_rng(0)
        )
    needs: dict[str, Any] = {"focal_spot": 2.0} if name == "wiener" else {}
    if name in ("piccs", "voi"):
        hu = 1000 * (torso(scan.grid) / scan.water - 1)
        needs["prior"] = ct.Volume(hu.expand(len(scan.sinogram), -1, -1), affine=scan.affine())
    create = ct.load if (STARTER_WEIGHTS / f"{name}.ckpt").exists() else ct.create
    method = create(name, **needs).eval().to(DEVICE)
    return partial(method.reconstruct, scan.to(DEVICE))


def command(scan: ct.Scan, name: str, folder: str) -> Run:
    ct.write_scan(scan, f"{folder}/scan.h5", overwrite=True)
    options = ["input=scan.h5", f"method={name}", "output=image.nii", "overwrite=true", f"device={DEVICE}"]
    line = [sys.executable, "-c", "from ctlearn.cli.infer import main; main()", *options]
    return partial(subprocess.run, line, cwd=folder, check=True, stdout=subprocess.DEVNULL)


def methods(options: Options) -> None:
    table("work", "ms", "goal")
    batch = 2 if options.small else 16
    slices = body_scan(32, batch, 16) if options.small else body_scan(512, batch)
    cone = cone_scan(options.small)
    goals = {"universal": 20, "tv": 5}
    for name in sorted(
        set(registry.names()) - {"framelet", "vsr"}, key=lambda name: (name not in goals, name)
    ):
        title = f"`{name}`, a slice of 512² from 123 views"
        measure(options, title, partial(reconstruction, name, slices), batch, goals.get(name, ""))
    for name in ("universal", "tv", "vsr", "fbp"):
        title = f"`{name}`, 256³ from 25 views of 512²"
        measure(options, title, partial(reconstruction, name, cone), goal=3000 if name == "universal" else "")
    if options.only in "`framelet`":
        work = attempt(partial(framelet, options.small, DEVICE))
        time = work if isinstance(work, str) else attempt(lambda: milliseconds(work[0]) / work[1])
        row("`framelet`, a slice and iteration of the paper's helix", time, 52)

    with tempfile.TemporaryDirectory() as folder:
        for what, scan in (("the slices", slices.to(DEVICE)), ("the cone", cone)):
            image = (
                torso(scan.grid).to(DEVICE).expand(*scan.sinogram.shape[: -scan.grid.ndim], *scan.grid.shape)
            )
            simulate = ct.Acquisition(scan.geometry, scan.grid, photons=1e5).measure
            measure(options, f"the audit of {what}", lambda x=image, scan=scan: partial(audit, x, scan))
            rng = np.random.default_rng(0)
            measure(options, f"simulating {what}", lambda f=simulate, x=image, rng=rng: partial(f, x, rng))
            for name in ("fbp", "universal"):
                measure(options, f"ctlearn-infer, `{name}` of {what}", partial(command, scan, name, folder))


@torch.no_grad()
def main() -> None:
    groups = {group.__name__: group for group in (operators, others, tiles, methods)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", help="by default, all")
    parser.add_argument("--only", default="", help="run only the rows whose work has this text")
    parser.add_argument(
        "--profile", action="store_true", help="print the slowest kernels of each row to stderr"
    )
    parser.add_argument("--small", action="store_true", help="tiny problems, to try the script")
    arguments = parser.parse_args()
    if set(arguments.groups) - set(groups):
        parser.error(f"the groups are {', '.join(groups)}")
    if DEVICE == "cpu" and not arguments.small:
        parser.exit(message="There is no GPU to time. --small runs without one.\n")
    if DEVICE == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"

    print(machine())
    for name in arguments.groups or groups:
        groups[name](Options(arguments.small, arguments.only, arguments.profile))


if __name__ == "__main__":
    main()

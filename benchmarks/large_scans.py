"""The time, peak memory and error of large scans from disk to disk, beside a NUFFT and svmbir.

    python benchmarks/large_scans.py FOLDER [--parts stack cone fourier slabs] [--scale 0.25] [--memory 2]
    python benchmarks/large_scans.py FOLDER --parts laboratory    # 1000³ from 1,500 views, for a GPU

It needs Linux, the extra `benchmarks`, and 8 GB in FOLDER, or 25 GB for the laboratory's scan. Each job is a
process of its own, which reads raw counts from a Data Exchange file and writes a .npy file. Its time includes
starting Python and, for ctlearn, the corrections and the report. `--scale` shrinks every size, to rehearse.
"""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

OPEN_BEAM, DARK = 20000, 100
HALF_CONE = math.radians(12)
# Balls as x, y, z, radius and attenuation, with lengths in widths of the grid. In a stack they are rods.
BALLS = [
    (0.02, -0.01, 0.0, 0.42, 3.0),
    (0.16, 0.08, 0.2, 0.07, 3.0),
    (-0.12, -0.14, -0.22, 0.05, -3.0),
    (-0.2, 0.15, 0.05, 0.1, 0.6),
    (0.1, -0.22, 0.02, 0.02, 2.0),
]


class Size(NamedTuple):
    slices: int
    width: int
    views: int
    cone: bool = False

    def scaled(self, factor: float) -> "Size":
        return Size(*(max(8, round(factor * n)) for n in self[:3]), self.cone)

    @property
    def orbit(self) -> float:
        return self.slices / 2 / math.tan(HALF_CONE)

    def __str__(self) -> str:
        return f"{self.slices} × {self.width}², {self.views} views"


# The second size of each job has ten times the voxels of the first.
JOBS = {
    "stack": [
        (["fbp", "nufft"], [Size(32, 1024, 1500), Size(320, 1024, 1500)]),
        (["tv", "universal", "svmbir"], [Size(12, 256, 128), Size(120, 256, 128)]),
    ],
    "cone": [
        (["fbp"], [Size(240, 240, 360, True), Size(516, 516, 774, True)]),
        (["tv"], [Size(148, 148, 48, True), Size(320, 320, 48, True)]),
        (["universal"], [Size(96, 96, 48, True), Size(208, 208, 48, True)]),
    ],
    "laboratory": [(["fbp", "tv", "universal"], [Size(1000, 1000, 1500, True)])],
}


def angles(size: Size) -> np.ndarray:
    return np.arange(size.views) * (math.tau if size.cone else math.pi) / size.views


def line_integrals(size: Size, angle: float) -> np.ndarray:
    """Return one view's exact line integrals. A voxel is 1 mm, and a cone's magnification is 2."""
    u = np.arange(size.width, dtype=np.float32) - (size.width - 1) / 2
    v = np.arange(size.slices, dtype=np.float32)[:, None] - (size.slices - 1) / 2
    total = np.zeros((size.slices, 1), np.float32)
    for *place, mu in BALLS:
        x, y, z, radius = (size.width * length for length in place)
        side, depth = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        missed = (u - side) ** 2
        if size.cone:
            depth += size.orbit
            along = (u * side + v * z + size.orbit * depth).astype(float) ** 2 / (u**2 + v**2 + size.orbit**2)
            missed = (side**2 + z**2 + depth**2 - along).astype(np.float32)
        total = total + 2 * mu / size.width * np.sqrt((radius**2 - missed).clip(0))
    return total


def write_scan(path: Path, size: Size) -> None:
    noise = np.random.default_rng(0).standard_normal((size.slices + size.views, size.width), np.float32)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (size.views, size.slices, size.width), np.uint16)
        for view, angle in enumerate(angles(size)):
            counts = OPEN_BEAM * np.exp(-line_integrals(size, angle))
            data[view] = (counts + DARK + np.sqrt(counts) * noise[view : view + size.slices]).round()
        file["exchange/data_white"] = np.full((2, size.slices, size.width), OPEN_BEAM + DARK, np.uint16)
        file["exchange/data_dark"] = np.full((2, size.slices, size.width), DARK, np.uint16)
        file["exchange/theta"] = np.degrees(angles(size))


def error(image: np.ndarray, size: Size) -> float:
    """Return the RMS error of some slices inside the field of view, in percent of the main material."""
    x = np.arange(size.width) - (size.width - 1) / 2
    inside, squares = np.hypot(x, x[:, None]) < 0.48 * size.width, []
    for k in range(size.slices // 6, size.slices - size.slices // 6, max(1, size.slices // 24)):
        truth = np.zeros(inside.shape)
        for *place, mu in BALLS:
            a, b, c, radius = (size.width * length for length in place)
            height = size.cone * (k - (size.slices - 1) / 2 - c)
            distance = np.sqrt((x - a) ** 2 + (x[:, None] - b) ** 2 + height**2)
            truth += mu / size.width * (radius - distance + 0.5).clip(0, 1)
        squares.append(((image[k] - truth)[inside] ** 2).mean())
    return 100 * math.sqrt(np.mean(squares)) * size.width / BALLS[0][-1]


class Nufft:
    """Fourier reconstruction by FINUFFT: views padded to twice their width, two slices as one complex one."""

    def __init__(self, size: Size) -> None:
        import finufft

        self.length = 2 * size.width
        frequency, angle = math.tau * np.fft.fftfreq(self.length), angles(size)[:, None]
        lag = np.fft.fftfreq(self.length, 1 / self.length).round()
        ramp = np.fft.fft(np.where(lag % 2, -1 / (math.pi * lag + (lag == 0)) ** 2, 0.25 * (lag == 0))).real
        shift = (size.width - 1) / 2 + (size.width // 2 - (size.width - 1) / 2) * (
            np.sin(angle) + np.cos(angle)
        )
        gain = ramp * np.sinc(frequency / math.tau) ** 2 * math.pi / size.views / self.length
        self.weights = (gain * np.exp(1j * frequency * shift)).astype(np.complex64)
        self.plan = finufft.Plan(1, (size.width,) * 2, eps=1e-3, upsampfac=1.25, dtype="complex64")
        self.plan.setpts(*((frequency * turn(angle)).astype(np.float32).ravel() for turn in (np.sin, np.cos)))

    def __call__(self, lines: np.ndarray) -> np.ndarray:
        import scipy.fft

        images = []
        for first in range(0, len(lines), 2):
            pair = lines[first] + 1j * lines[min(first + 1, len(lines) - 1)]
            image = self.plan.execute((scipy.fft.fft(pair, self.length, workers=-1) * self.weights).ravel())
            images += [image.real, image.imag]
        return np.stack(images[: len(lines)])


def svmbir_image(lines: np.ndarray, size: Size) -> np.ndarray:
    import svmbir

    sinogram = lines.swapaxes(0, 1)
    options = {"weight_type": "transmission", "svmbir_lib_path": "svmbir", "verbose": 0}
    return svmbir.recon(sinogram, angles(size), **options).swapaxes(1, 2)[:, ::-1]


def work(method: str, size: Size, options: dict[str, object]) -> None:
    """Reconstruct scan.h5 into image.npy in this process, and print its peak memory."""
    if method in ("nufft", "svmbir"):
        solve = Nufft(size) if method == "nufft" else lambda lines: svmbir_image(lines, size)
        step = 8 if method == "nufft" else size.slices  # svmbir's prior joins the slices
        with h5py.File("scan.h5") as file, Path("image.npy").open("wb") as stream:
            shape = (size.slices, size.width, size.width)
            np.lib.format.write_array_header_1_0(
                stream, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )
            for first in range(0, size.slices, step):
                counts = file["exchange/data"][:, first : first + step].swapaxes(0, 1).astype(np.float32)
                stream.write(np.ascontiguousarray(solve(-np.log((counts - DARK) / OPEN_BEAM)), "<f4"))
            os.fsync(stream.fileno())
    else:
        import ctlearn as ct

        beam: dict[str, object] = {"bin_size": 1}
        if size.cone:
            beam = {"type": "cone", "source_to_center": size.orbit, "source_to_detector": 2 * size.orbit}
            beam |= {"bin_size": 2, "row_size": 2}
        grid = {"shape": [size.slices] * size.cone + [size.width] * 2, "spacing": [1] * (2 + size.cone)}
        options = {"units": "attenuation", "overwrite": True, "grid": grid} | beam | options
        ct.reconstruct_file("scan.h5", method, "image.npy", **options)
    print(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(folder: Path, method: str, size: Size, **options: object) -> list[object]:
    """Return a job's slabs, wall and CPU seconds, peak memory in GB and error."""
    code = f"from large_scans import *; work({method!r}, {size!r}, {options!r})"
    paths = os.pathsep.join([str(Path(__file__).parent.resolve()), os.environ.get("PYTHONPATH", "")])
    start, before = time.perf_counter(), sum(os.times()[2:4])
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | {"PYTHONPATH": paths}, text=True
    )
    seconds = time.perf_counter() - start, sum(os.times()[2:4]) - before
    slabs = re.search(r"in (\d+) slabs", printed)
    peak = int(printed.split()[-1]) * 1024 / 1e9
    return [slabs[1] if slabs else 1, *seconds, peak, error(np.load(folder / "image.npy", "r"), size)]


def from_disk_to_disk(folder: Path, part: str, scale: float, memory: float | None) -> list[list[object]]:
    rows = []
    for methods, sizes in JOBS[part]:
        write_scan(folder / "scan.h5", small := sizes[0].scaled(0.25 * scale))
        for method in set(methods) - {"nufft", "svmbir"}:  # so that the kernels are compiled
            measure(folder, method, small, slab=8)
        for size in (size.scaled(scale) for size in sizes):
            write_scan(folder / "scan.h5", size)
            for method in methods:
                rows.append([part, str(size), method, *measure(folder, method, size, memory=memory)])
                print(*rows[-1], file=sys.stderr)
    return rows


def in_slabs(folder: Path, scale: float) -> list[list[object]]:
    """A cone in one piece and in slabs."""
    rows = []
    for method, size in (("tv", Size(192, 192, 32, True)), ("universal", Size(192, 192, 24, True))):
        write_scan(folder / "scan.h5", size := size.scaled(scale))
        for slab in (False, size.slices // 3):
            rows.append(["cone", str(size), method, *measure(folder, method, size, slab=slab, report=False)])
    return rows


def fourier(scale: float) -> list[list[object]]:
    """Milliseconds for each slice of a batch of 8 in memory, and the error, of three ways to do FBP."""
    import torch
    from _timing import seconds

    import ctlearn as ct

    rows = []
    for size in (Size(8, 512, 720), Size(8, 1024, 1500), Size(8, 2048, 1800)):
        size = size.scaled(scale)
        lines = np.stack([line_integrals(size, angle) for angle in angles(size)], 1)
        beam = ct.ParallelBeam(angles(size), size.width, 1.0)
        ways = {name: ct.FBP(beam, beam.default_grid(), backend=name) for name in (None, "numba")}
        for name, way in zip(
            ("ct.FBP", "the direct sum", "FINUFFT"), [*ways.values(), Nufft(size)], strict=True
        ):
            given = lines if name == "FINUFFT" else torch.from_numpy(lines)
            found = error(np.asarray(way(given)), size)
            rows.append([str(size), name, seconds(lambda: way(given), 2, False) * 1000 / 8, found])  # noqa: B023
    return rows


def main() -> None:
    from _timing import machine
    from tabulate import tabulate

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--parts", nargs="+", default=["fourier", "stack", "cone", "slabs"])
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument(
        "--memory", type=float, help="in GB; by default 2, or for the laboratory what is free"
    )
    arguments = parser.parse_args()
    print(machine())
    for part in arguments.parts:
        header = ["scan", "size", "method", "slabs", "wall s", "CPU s", "peak GB", "error %"]
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            if part == "fourier":
                header, rows = ["size", "way", "ms a slice", "error %"], fourier(arguments.scale)
            elif part == "slabs":
                rows = in_slabs(Path(folder), arguments.scale)
            else:
                memory = arguments.memory or (None if part == "laboratory" else 2.0)
                rows = from_disk_to_disk(Path(folder), part, arguments.scale, memory)
        print(f"\n{tabulate(rows, header, 'github', floatfmt='.2f')}", flush=True)


if __name__ == "__main__":
    main()

"""What an iteration of `framelet` costs, and how its memory grows: python benchmarks/framelet.py"""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from _timing import devices, machine, seconds

import ctlearn as ct
from ctlearn.geometry import beam_from_dict
from ctlearn.physics.simulation.polychromatic import Polychromatic
from ctlearn.physics.spectral import SpectralModel, components
from ctlearn.solvers.framelet import framelet

THICKNESS, FEED = 2.5, 20.0  # mm: the paper's thinnest slices, and pitch 1


def helix(turns: float, views: int, **changes: Any) -> ct.ConeBeam:
    options = {"preset": "shinva_xhct16", "type": "cone", "feed": FEED, "start_z": -FEED * turns / 2}
    return beam_from_dict(options | {"views": round(views * turns), "arc_degrees": 360 * turns} | changes)


def water_scan(beam: Any, grid: ct.Grid, kvp: list[int]) -> ct.Scan:
    """Of an endless cylinder 300 mm wide."""
    fan = getattr(beam, "fan", beam).fan_angles().float()
    chords = 2 * (150**2 - (beam.source_to_center * fan.sin()) ** 2).clamp_min(0).sqrt()
    spectrum = Polychromatic(kvp, bowtie=25).spectrum(beam)
    profile = SpectralModel(spectrum)(torch.outer(torch.tensor(components("water")), chords))
    sinogram = profile.reshape(len(kvp), *[1] * (beam.ndim - 1), -1).repeat(1, *beam.shape[:-1], 1)
    return ct.Scan(sinogram, beam, grid, 1e5, spectrum)


def iterates(scan: ct.Scan, subsets: int) -> Iterator[torch.Tensor]:
    """Return the solver's iterates, from the cylinder itself."""
    y, x = scan.grid.positions()[-2:]
    inside = (torch.hypot(x, y) < 150).expand(scan.grid.shape)
    start = torch.stack([value * inside for value in components("water")]).to(scan.sinogram)
    return framelet(ct.Projector(scan.geometry, scan.grid), scan, start, (1e-6, 3e-6), subsets)


def costs(scan: ct.Scan, repeats: int) -> tuple[float, float]:
    """Seconds for one image's forward and adjoint projection, and for an iteration after the first."""
    A, steps = ct.Projector(scan.geometry, scan.grid), iterates(scan, 16)
    iteration, image = seconds(lambda: next(steps), repeats), scan.sinogram.new_ones(scan.grid.shape)
    return seconds(lambda: A.T(A(image)), repeats, warm_up=False), iteration


def megabytes(turns: int) -> tuple[float, float]:
    """The sinogram's size, and what reconstructing it adds to the peak of a fresh process."""

    def scan(turns: int) -> ct.Scan:
        grid = ct.Grid((round(turns * FEED / THICKNESS), 40, 40), (THICKNESS, 8, 8))
        return water_scan(helix(turns, 120, bins=448, bin_size=2.1), grid, [80, 140])

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    method = ct.load("framelet", iterations=1)
    ct.load("fbp").reconstruct(water_scan(helix(1, 8, bins=16, bin_size=60), ct.Grid((2, 8, 8), 20), [80]))
    long = scan(turns)
    before = peak()
    method.reconstruct(long)
    return long.sinogram.nbytes / 1e6, peak() - before


def main() -> None:
    # A new process inherits its parent's peak, so this comes before the large scans.
    print(f"{machine()}\n\n| turns | sinogram, MB | added peak, MB | ratio |\n|---|---|---|---|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for turns, (size, added) in zip((3, 6, 12), pool.map(megabytes, (3, 6, 12)), strict=True):
            print(f"| {turns} | {size:.0f} | {added:.0f} | {added / size:.1f} |", flush=True)

    print("\n512², 896 bins, 960 views a turn, 16 subsets. The paper: 0.52 s per slice on a GPU.")
    print("\n| device | scan | spectra | A and Aᵀ, s | iteration, s | ratio (at most 5) | s per slice |")
    print("|---" * 7 + "|")
    plane, turns = ct.Grid((512, 512), 0.8), 0.5
    fan, slab = helix(1, 960).fan, ct.Grid((14, 512, 512), (THICKNESS, 0.8, 0.8))  # it holds all the rays
    cases = [
        ("fan", fan, plane, [120], 1),
        ("fan", fan, plane, [80, 140], 1),
        ("half a turn of 16 rows", helix(turns, 960), slab, [80, 140], turns * FEED / THICKNESS),
    ]
    for device in devices():
        for name, beam, grid, kvp, slices in cases:
            pair, iteration = costs(water_scan(beam, grid, kvp).to(device), 3 if grid.ndim == 2 else 1)
            print(
                f"| {device} | {name} | {len(kvp)} | {pair:.2f} | {iteration:.2f} | {iteration / pair:.1f} "
                f"| {iteration / slices:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""`vsr` on 256 × 512 × 512 voxels under a memory budget: python benchmarks/vsr.py [GIGABYTES [ITERATIONS]]

The scan has 90 views of a torso of discs that is longer than the grid. Target: a peak within 8 GB.
"""

import resource
import sys
import time
import warnings

import torch
from _timing import machine

import ctlearn as ct
from ctlearn.physics import WATER, to_hu
from ctlearn.physics.noise import add_noise

GRID = ct.Grid((256, 512, 512), 0.8)
BEAM = ct.ConeBeam(torch.arange(90) * 2 * torch.pi / 90, 320, 560, 1.2, 1.2, 1000, 1500)


def torso(grid: ct.Grid) -> torch.Tensor:
    y, x = grid.positions()[-2:]
    body, spine = torch.hypot(x / 170, y / 120) < 1, torch.hypot(x, y - 70) < 20
    return (WATER * (body + 0.6 * spine)).float().expand(grid.shape)


def torso_scan(coarser: int = 1) -> ct.Scan:
    """Return the scan, with voxels and cells that are so many times larger."""
    sizes = {
        "rows": BEAM.rows // coarser,
        "bins": BEAM.bins // coarser,
        "row_size": 1.2 * coarser,
        "bin_size": 1.2 * coarser,
    }
    beam, grid = BEAM.replace(**sizes), GRID.with_shape(tuple(n // coarser for n in GRID.shape))
    long, photons = ct.Grid((24, *grid.shape[1:]), (16, *grid.spacing[1:])), torch.tensor(1e5)
    return ct.Scan(add_noise(ct.Projector(beam, long)(torso(long)), photons, 0, 0), beam, grid, photons)


def main(gigabytes: float = 7.0, iterations: float = 4) -> None:
    warnings.filterwarnings("ignore", "This scan is unlike")
    scan = torso_scan()

    start = time.perf_counter()
    result = ct.load("vsr", memory=gigabytes, iterations=int(iterations)).reconstruct(scan)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    print(f"{machine()}\n{scan}\n")
    print(f"{seconds:.0f} s in {result.info['slabs']} slabs.")
    print(f"The process peaked at {peak / 1e9:.1f} GB, for a budget of {gigabytes:g}.")
    for name, stage in result.stages.items():
        print(f"{name}: {(to_hu(stage[::8]) - to_hu(torso(GRID)[::8])).square().mean().sqrt():.1f} HU RMSE")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

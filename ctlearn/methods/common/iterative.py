"""Runs an iterative solver on a scan, and returns its result as a Reconstruction."""

from collections.abc import Callable, Iterator

from torch import Tensor

from ctlearn.methods.common.batches import in_batches
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.solvers.stopping import Stopping

Solver = Callable[..., Iterator[Tensor]]


def run_solver(solver: Solver, scan: Scan, stopping: Stopping, name: str) -> Reconstruction:
    """Run `solver(A, y, x, mask=mask)` on each slice or volume, from zero or from the scan's own estimate."""
    A = Projector(scan.geometry, scan.grid)

    def solve(batch: Scan) -> Reconstruction:
        y = batch.sinogram
        x = y.new_zeros(len(y), *A.grid.shape) if batch.estimate is None else batch.estimate
        found = stopping.run(solver(A, y, x, mask=batch.mask), A.grid.ndim, name)
        info = {"iterations": found.iterations, "last relative change": found.change}
        return Reconstruction(found.x, batch, info=info)

    return in_batches(solve, scan)

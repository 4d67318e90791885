"""From a solver to a Reconstruction."""

from collections.abc import Callable, Iterator

from torch import Tensor

from ctlearn.methods.common.base import in_batches
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import pad_long_object
from ctlearn.solvers.stopping import Stopping

Solver = Callable[[Projector, Tensor, Tensor], Iterator[Tensor]]


def solve_from_zero(solver: Solver, scan: Scan, stopping: Stopping, name: str) -> Reconstruction:
    """Run `solver(A, y, x)` on each slice or volume. `info` tells of the one that was slowest to settle."""
    needed, kept = pad_long_object(scan)
    A = Projector(needed.geometry, needed.grid)
    info = {"iterations": 0, "last relative change": 0.0}

    def solve(batch: Scan) -> Reconstruction:
        y = batch.sinogram
        x, *ending = stopping.run(solver(A, y, y.new_zeros(len(y), *A.grid.shape)), A.grid.ndim, name)
        info.update({key: max(info[key], value) for key, value in zip(info, ending, strict=True)})
        return Reconstruction(x[:, kept], batch)

    return Reconstruction(in_batches(solve, needed).image, scan, info=info)

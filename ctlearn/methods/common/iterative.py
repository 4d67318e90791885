"""Runs an iterative solver on a scan, and returns its result as a Reconstruction."""

from collections.abc import Callable, Iterator

from torch import Tensor

from ctlearn.methods.common.base import in_batches
from ctlearn.methods.common.constraints import Constraints, lengthen_box
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import pad_long_object
from ctlearn.solvers.stopping import Stopping

Solver = Callable[..., Iterator[Tensor]]


def solve_from_zero(
    solver: Solver, scan: Scan, stopping: Stopping, name: str, constraints: Constraints | None = None
) -> Reconstruction:
    """Run `solver(A, y, x)` on each slice or volume. `info` tells of the one that was slowest to settle.

    A scan's mask and any constraints reach the solver as the keywords `mask` and `box`.
    """
    needed, kept = pad_long_object(scan)
    A, take = Projector(needed.geometry, needed.grid), (constraints or Constraints()).boxes(scan)
    info = {"iterations": 0, "last relative change": 0.0}

    def solve(batch: Scan) -> Reconstruction:
        y, box = batch.sinogram, lengthen_box(take(batch), needed, kept)
        known = {key: value for key, value in (("mask", batch.mask), ("box", box)) if value is not None}
        iterates = solver(A, y, y.new_zeros(len(y), *A.grid.shape), **known)
        x, *ending = stopping.run(iterates, A.grid.ndim, name)
        info.update({key: max(info[key], value) for key, value in zip(info, ending, strict=True)})
        return Reconstruction(x[:, kept], batch)

    return Reconstruction(in_batches(solve, needed).image, scan, info=info)

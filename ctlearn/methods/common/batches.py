"""Reconstructs a scan in parts, and joins their results."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctlearn.memory import SLICE_BATCH
from ctlearn.physics import Reconstruction, Scan
from ctlearn.progress import progress


def in_batches(
    reconstruct: Callable[[Scan], Reconstruction], scan: Scan, size: int = SLICE_BATCH
) -> Reconstruction:
    """Reconstruct a scan a few slices, or one volume, at a time, and join the results.

    Args:
        reconstruct: A function from a `Scan` with one leading axis to its `Reconstruction`. The result's
            `info` is that of the last batch.
        scan: The whole scan, with any leading axes.
        size: The most slices in a batch of 2D scans.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan()
    >>> fbp = ct.FBP(scan.geometry, scan.grid)
    >>> ct.methods.in_batches(lambda batch: ct.Reconstruction(fbp(batch.sinogram), batch), scan)
    Reconstruction(image (1, 48, 48), stages [])
    """
    size = size if scan.geometry.ndim == 2 else 1
    with Joiner(scan) as joiner:
        for number, batch in enumerate(scan.batches(size)):
            joiner.add(reconstruct(batch), slice(number * size, number * size + len(batch.sinogram)))
    return joiner.result()


class Joiner:
    """Collects the results of a scan's slices or volumes, in any order. It shows a progress bar while open.

    Beside the image and the stages, it joins any attribute of a result that is a tensor.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, self.total = scan, math.prod(scan.leading)
        self.tensors: dict[str, Tensor] = {}
        self.stages: dict[str, Tensor] = {}
        self.infos: list[dict[str, Any]] = []
        self.bar = progress(total=self.total, unit="image")

    def __enter__(self) -> "Joiner":
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def add(self, part: Reconstruction, index: slice | Tensor, kept: slice = slice(None)) -> None:
        """Take the `kept` images of a result as those at `index`, along the scan's flattened leading axes."""
        for store, tensors in ((self.tensors, part.tensors()), (self.stages, part.stages)):
            for name, values in tensors.items():
                values = values[kept]
                if len(values) == self.total and isinstance(index, slice):
                    store[name] = values
                    continue
                if name not in store:
                    store[name] = values.new_zeros(self.total, *values.shape[1:])
                store[name][index] = values
        self.last = copy.copy(part)
        self.infos.append(part.info)
        self.bar.update(len(part.image[kept]))

    def result(self) -> Reconstruction:
        """Return the whole scan's result, which is of the last part's class and has its `info`."""

        def shaped(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: torch.reshape(t, (*self.scan.leading, *t.shape[1:])) for name, t in tensors.items()}

        vars(self.last).update(shaped(self.tensors), stages=shaped(self.stages), scan=self.scan)
        return self.last

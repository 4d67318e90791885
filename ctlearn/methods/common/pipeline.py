"""Runs a method on a scan: in batches of slices that are alike, each prepared and then restored."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common.batches import Joiner
from ctlearn.methods.common.preparation import Needs, Prepared, hardest_channel, prepare, reach
from ctlearn.physics import Reconstruction, Scan

_RUN = 64  # the most slices of a stack that a method with a context is given, beside their neighbours


class _Batch(NamedTuple):
    """Some slices or volumes, counted along a scan's flattened leading axes."""

    given: slice | Tensor
    kept: slice  # of those that are given. The others are their neighbours
    place: slice | Tensor  # of those that are kept
    extent: int


def run(method: Any, scan: Scan) -> Reconstruction:
    """Return a `Method`'s reconstruction of a scan, which is prepared as the method needs."""
    needs, known = method.needs_of(scan), method.known_images(scan)
    in_batches = method.slice_context is not None or needs.batches
    if not in_batches or (needs.channels and scan.spectrum is not None):
        result = _solve(method, prepare(scan, needs, calibration=method.calibration), known)
        return _described(result, scan, needs)

    flat = scan.water_corrected().flattened()
    known = {name: image.reshape(-1, *scan.grid.shape) for name, image in known.items()}
    box = None
    if needs.constraints is not None and needs.constraints.given:
        box = needs.constraints.box(scan).flattened(scan.leading, scan.grid)
    used, metal = None, []
    with Joiner(scan) as joiner:
        for batch in _batches(flat, reach(flat, needs), _context(method, scan), scan.leading):
            part = flat.select(batch.given)
            if _context(method, scan):
                part = part.replace(slice_spacing=scan.slice_spacing)
            hardest = None
            if scan.spectrum is not None and needs.metal:
                numbers = torch.arange(len(flat.sinogram), device="cpu")[batch.given]
                hardest = flat.select(hardest_channel(scan, numbers))
            own_box = None if box is None else box.select(batch.given, scan.grid.ndim)
            prepared = prepare(
                part, needs, calibration=method.calibration, extent=batch.extent, box=own_box, hardest=hardest
            )
            result = _solve(method, prepared, {name: x[batch.given] for name, x in known.items()})
            joiner.add(result, batch.place, batch.kept)
            if result.scan.mask is not None and result.scan.mask is not part.mask:
                used = _all_used(flat) if used is None else used
                used[batch.place] = result.scan.mask.expand(part.sinogram.shape)[batch.kept]
                metal.append(batch.place)
    if "tissue" in joiner.stages:  # it is the image itself where there is no metal
        plain = torch.ones(len(flat.sinogram), dtype=torch.bool, device="cpu")
        for index in metal:
            plain[index] = False
        joiner.stages["tissue"][plain] = joiner.tensors["image"][plain]
    result = joiner.result()
    result.info = method.joined_info(joiner.infos)
    if used is not None:
        result.scan = scan.with_sinogram(scan.sinogram, mask=used.reshape(scan.sinogram.shape))
    return _described(result, scan, needs)


def _solve(method: Any, prepared: Prepared, known: dict[str, Tensor]) -> Reconstruction:
    keywords: dict[str, Any] = {name: prepared.place(image) for name, image in known.items()}
    if prepared.box is not None:
        keywords["box"] = prepared.box
    result: Reconstruction = method(prepared.scan, **keywords)
    return prepared.restore(result)


def _described(result: Reconstruction, scan: Scan, needs: Needs) -> Reconstruction:
    """Add to the result's `info` what was done about metal."""
    if "tissue" in result.stages and result.scan.mask is not None and needs.metal:
        before = 1.0 if scan.mask is None else float(scan.mask.float().mean())
        result.info["metal (voxels)"] = int((result.image != result.stages["tissue"]).sum())
        result.info["rays set aside (%)"] = 100 * (before - float(result.scan.mask.float().mean()))
    elif needs.metal not in (False, "auto"):
        result.info["metal (voxels)"] = 0
    return result


def _all_used(scan: Scan) -> Tensor:
    if scan.mask is None:
        return torch.ones_like(scan.sinogram, dtype=torch.bool)
    return scan.mask.expand(scan.sinogram.shape).clone()


def _context(method: Any, scan: Scan) -> int:
    """Return the neighbours on each side that a slice of this scan comes with."""
    is_stack = scan.slice_spacing is not None and scan.grid.ndim == 2
    return (method.slice_context or 0) if is_stack else 0


def _batches(scan: Scan, extents: Tensor, context: int, leading: tuple[int, ...]) -> Iterator[_Batch]:
    """Yield batches whose slices need the same grid, so that none is affected by the others."""
    if context:
        length = leading[-1] if leading else 1
        for first in range(0, len(extents), length):
            yield from _runs(extents[first : first + length], context, first)
        return
    size = SLICE_BATCH if scan.grid.ndim == 2 else 1
    for extent in extents.unique().tolist():
        for numbers in (extents == extent).nonzero()[:, 0].split(size):
            first, last = int(numbers[0]), int(numbers[-1])
            index = slice(first, last + 1) if last - first + 1 == len(numbers) else numbers
            yield _Batch(index, slice(None), index, extent)


def _runs(extents: Tensor, context: int, offset: int) -> Iterator[_Batch]:
    """Yield runs of one stack's slices with their neighbours. Each slice's grid holds its neighbours too."""
    widest = max_pool1d(extents[None].float(), 2 * context + 1, 1, context)[0].long()
    values, lengths = widest.unique_consecutive(return_counts=True)
    start = 0
    for extent, length in zip(values.tolist(), lengths.tolist(), strict=True):
        size = math.ceil(length / math.ceil(length / _RUN))
        for first in range(start, start + length, size):
            stop = min(first + size, start + length)
            low, high = max(first - context, 0), min(stop + context, len(extents))
            given, index = slice(offset + low, offset + high), slice(offset + first, offset + stop)
            yield _Batch(given, slice(first - low, stop - low), index, extent)
        start += length

"""Audits as much of a result as a run has time for. An audit costs about ten times as much as FBP."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.audit import Audit, quick_verdict
from ctlearn.physics.binning import thinned
from ctlearn.physics.long_object import Crossings, as_slice, select_rays
from ctlearn.physics.misfit import VIEWS, Verdict

_SHARE, _LEAST_SECONDS = 0.08, 0.3  # of a run's time
_RATE = 5e8  # voxels times views that one thread audits in a second, roughly
_GPU_THREADS = 100  # that a GPU is worth
_FEWEST_SLICES = 4  # of a 3D scan
_QUICK = 0.2  # what a verdict alone costs, beside an audit of as few views
_PER_IMAGE = ("map", "residual", "misfit", "plain_misfit")


class Audited(NamedTuple):
    """The audit of some of a result's slices."""

    audit: Audit
    slices: Sequence[int]


def affordable(result: Reconstruction, seconds: float, least: float = _LEAST_SECONDS) -> float:
    """Return how many of a result's slices may be audited after so many seconds of work."""
    threads = torch.get_num_threads() if result.image.is_cpu else _GPU_THREADS
    each = math.prod(result.image.shape[-2:]) * len(result.scan.geometry) / (_RATE * threads)
    return max(_SHARE * seconds, least) / each


def verdict_if_cheap(result: Reconstruction, seconds: float, least: float = _LEAST_SECONDS) -> Verdict | None:
    """Return the verdict on all of a result, unless that costs too much after so many seconds of work."""
    views = len(result.scan.geometry)
    if affordable(result, seconds, least) < result.image.shape[-3] * _QUICK * min(VIEWS / views, 1):
        return None
    return quick_verdict(result.image, result.scan, result.outside)


def part_to_audit(result: Reconstruction, slices: range, count: float) -> tuple[Reconstruction, range]:
    """Return about `count` of some slices: spread over a stack's, or a 3D scan's most central ones.

    If that is less than the fewest that can be audited, some of the views are left out too.
    """
    scan = result.scan
    if count >= len(slices) == result.image.shape[-3]:
        return result, slices
    select: Callable[[Scan], Scan]
    if scan.grid.ndim == 2:
        step = math.ceil(len(slices) / max(int(count), 1))
        slices = slices[(len(slices) - 1) % step // 2 :: step]
        select = partial(Scan.select, index=as_slice(slices))
    else:
        length = min(max(int(count), _FEWEST_SLICES), len(slices))
        crossings = Crossings(scan.geometry, scan.grid)
        first = min(max(round(crossings.level - length / 2), slices.start), slices.stop - length)
        slices = range(first, first + length)
        views, rows = crossings.rays(slices)
        select = partial(select_rays, views=views, rows=rows)

    def part_of(whole: Scan) -> Scan:
        part = select(whole)
        views = math.ceil(len(part.geometry) * count / len(slices))
        part = thinned(part, max(VIEWS, views))
        return part.replace(grid=part.grid.part([as_slice(slices)])) if part.grid.ndim == 3 else part

    outside = None if result.outside is None else part_of(scan.with_sinogram(result.outside)).sinogram
    return Reconstruction(result.image[as_slice(slices)], part_of(scan), outside=outside), slices


def as_arrays(found: Audited) -> dict[str, Tensor]:
    arrays = {name: getattr(found.audit, name) for name in _PER_IMAGE}
    return arrays | {"slices": torch.tensor(found.slices), "reach": torch.tensor(found.audit.reach)}


def joined(parts: Sequence[dict[str, Tensor]]) -> Audited:
    """Return one audit from the `as_arrays` of several of a stack's, or of one of a 3D scan's."""
    whole = dict(parts[0])
    if len(parts) > 1:
        whole |= {name: torch.cat([part[name] for part in parts]) for name in (*_PER_IMAGE, "slices")}
    slices, reach = whole.pop("slices").tolist(), whole.pop("reach").tolist()
    return Audited(Audit(reach=tuple(reach), **whole), slices)

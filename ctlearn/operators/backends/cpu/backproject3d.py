"""FBP's voxel-driven back-projection in a volume, and its transpose.

Views go in parts, and the slices that a part touches pass through the cache in bands of a few y. Upright
scans keep z and the detector's rows innermost; others keep x and the bins. Threads own bands, or in the
transpose parts, so the result does not depend on their number.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ctlearn.operators.backends.cpu import landing
from ctlearn.operators.backends.cpu.helix import Helix, sweep_helix
from ctlearn.operators.backends.cpu.lines import batches, turn, workspace, zero_lines
from ctlearn.operators.backends.cpu.simd import WIDTH
from ctlearn.operators.backends.cpu.threads import run, split
from ctlearn.operators.plans import Views

_VIEWS = 32  # per part
_BAND = 8


class _Part(NamedTuple):
    views: slice
    batch: slice
    slab: slice
    matrices: ndarray  # measured from the slab's corner
    detector: landing.Detector
    helix: Helix | None
    upright: bool
    row_order: slice  # in which z grows


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    result = sinograms.new_zeros(len(sinograms), *views.shape)
    for part in _parts(views, len(result)):
        y, x = (
            sinograms.numpy()[part.batch, part.views, part.row_order],
            result.numpy()[part.batch, part.slab],
        )
        lines, inside = _zero_views(y, part)
        run(partial(_read_views, y, part, inside), split(y.shape[1], _VIEWS))
        run(partial(_gather_band, lines, part, x), split(x.shape[2], _BAND))
    return result


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    result = images.new_zeros(len(images), *views.sinogram_shape)

    def task(part: _Part) -> None:
        y, x = result.numpy()[part.batch, part.views, part.row_order], images.numpy()[part.batch, part.slab]
        lines, inside = _zero_views(y, part)
        for first in range(0, x.shape[2], _BAND):
            _scatter_band(x, part, lines, slice(first, first + _BAND))
        for found, into in zip(inside, y, strict=True):
            turn(found, into, False) if part.upright else np.copyto(into, found)

    run(task, _parts(views, len(result)))
    return result


def _parts(views: Views, batch: int) -> Iterator[_Part]:
    for first in range(0, len(views.matrices), _VIEWS):
        some = slice(first, first + _VIEWS)
        slab, helix = _helix(views, some) if views.helical else (slice(0, views.shape[0]), None)
        m, row_middle, direction = views.matrices.numpy()[some].copy(), views.row_middle, 1
        if m[0, 2, 0] < 0:
            m[:, 2], row_middle, direction = -m[:, 2], views.rows - 1 - row_middle, -1
        m[..., 3] += slab.start * m[..., 0]
        # A billionth of a bin over the whole grid is rounding, as from a rotation matrix.
        leaning = np.abs(m[:, :2, 0]).sum(1).max() * views.shape[0] * views.scale > 1e-9
        upright = helix is not None or (not leaning and bool((m[:, 2, 0] > 0).all()))
        detector = landing.Detector(views.middle, views.scale, views.arc, views.bins, views.rows, row_middle)
        for items in batches(batch if slab.start < slab.stop else 0, _VIEWS * views.rows * views.bins):
            yield _Part(some, items, slab, m, detector, helix, upright, slice(None, None, direction))


def _helix(views: Views, some: slice) -> tuple[slice, Helix]:
    """The slices that some views have a share in, and the helix measured from the first of them."""
    sights, track = views.sights.numpy()[some], views.track.numpy()
    corners = np.array([(y, x, 1) for y in (0, views.shape[1]) for x in (0, views.shape[2])])
    across, along, place = (sights @ corners.T).swapaxes(0, 1)
    below = place.clip(0, len(track) - 1).astype(int)
    levels = track[below.min() : below.max() + 2, 0]
    reach = (1 + abs(views.window_middle)) * np.hypot(across, along).max() / views.steepness
    low, high = (
        np.clip([levels.min() - reach, levels.max() + reach + 1], 0, views.shape[0]).astype(int).tolist()
    )
    window = views.half_turn, views.laps, views.steepness, views.window_middle, views.opposite
    return slice(low, high), Helix(sights.transpose(1, 2, 0).copy(), track, low, *window)


def _zero_views(y: ndarray, part: _Part) -> tuple[ndarray, ndarray]:
    return zero_lines(y.swapaxes(2, 3).shape if part.upright else y.shape, y.dtype)


def _read_views(y: ndarray, part: _Part, inside: ndarray, views: slice) -> None:
    for found, into in zip(y[:, views], inside[:, views], strict=True):
        turn(found, into, False) if part.upright else np.copyto(into, found)


def _gather_band(lines: ndarray, part: _Part, x: ndarray, ys: slice) -> None:
    if not part.upright:
        landing.sweep_voxels(x, ys.start, ys.stop, lines, part.matrices, part.detector, False)
        return
    voxels = x[:, :, ys].swapaxes(1, 2)
    band, inside = zero_lines(voxels.swapaxes(2, 3).shape, x.dtype)
    _sweep_band(band, inside, ys.start, lines, part, False)
    for found, into in zip(inside, voxels, strict=True):
        turn(found, into, True)


def _scatter_band(x: ndarray, part: _Part, lines: ndarray, ys: slice) -> None:
    if not part.upright:
        landing.sweep_voxels(x, ys.start, min(ys.stop, x.shape[2]), lines, part.matrices, part.detector, True)
        return
    voxels = x[:, :, ys].swapaxes(1, 2)
    band, inside = zero_lines(voxels.swapaxes(2, 3).shape, x.dtype)
    for found, into in zip(voxels, inside, strict=True):
        turn(found, into, False)
    _sweep_band(band, inside, ys.start, lines, part, True)


def _sweep_band(
    band: ndarray, inside: ndarray, first: int, lines: ndarray, part: _Part, transpose: bool
) -> None:
    space = workspace(len(part.matrices), inside.shape[3] + WIDTH, band.dtype)
    scan = band, inside.shape[2:], first, lines, part.matrices.transpose(1, 2, 0).copy(), part.detector, space
    if part.helix is None:
        landing.sweep_circle(*scan, transpose)
    else:
        sweep_helix(*scan, part.helix, transpose)

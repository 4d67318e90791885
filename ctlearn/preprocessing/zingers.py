"""Zingers: readings that a stray photon, a gamma ray or a cosmic ray has brightened.

A zinger is a dip of up to four bins in the line integrals that the views before and after it lack. A thin gap
in the object is a dip too, but the neighbouring views have one nearby. A crack that is seen edge-on may show
in one view only, but its neighbours then lack as much attenuation, spread over more bins.

Each function takes line integrals as (row, view, bin), with the views in order of angle, and looks at every
row by itself.
"""

import math

import numpy as np
import scipy
import torch

from ctlearn.physics.inpainting import inpaint_
from ctlearn.physics.noise import MEDIAN_SIZE

_WIDEST = 4  # bins
_FAINTEST = 0.05  # the smallest relative rise of a reading that is taken for a zinger
_SENSITIVE, _BLATANT = 4.0, 7.0  # in standard deviations of the noise
_NOISE_DIP = 3.5  # the deepest dip, in standard deviations, that noise makes among a few bins
_TEXTURE = 3.0  # how many times as deep as the dips in the views beside it a zinger is
_SEVERAL = 3
_FASTEST = 12  # bins: if the object may move further between views, its gaps cannot be followed

Places = tuple[np.ndarray, np.ndarray, np.ndarray]


def remove_zingers(y: np.ndarray, step: float, sensitive: bool) -> int:
    """Overwrite the zingers in `y`, and return their number.

    `step` is the angle between views in radians. Unless `sensitive`, only those beyond any doubt are taken.
    """
    noise = _noise_in_air(y)
    total = 0
    for _ in range(3):  # one zinger can hide another
        hits = _find(y, noise, step, sensitive)
        if len(hits[0]):
            _fill(y, noise, hits)
        total += len(hits[0])
        if len(hits[0]) < y.size / 10_000 or not sensitive:
            break
    return total


def has_zingers(y: np.ndarray, step: float) -> bool:
    """Return whether several zingers are beyond doubt. An object's details are as often dark as bright."""
    noise = _noise_in_air(y)
    hits = _find(y, noise, step, sensitive=False)
    views = len(np.unique(hits[1]))  # a crack shows in the same view of many rows
    if views < _SEVERAL:
        return False
    return len(hits[1]) >= _SEVERAL + 3 * len(_find(y, noise, step, sensitive=False, sign=-1)[1])


def _noise_in_air(y: np.ndarray) -> np.ndarray:
    """Return the standard deviation that a line integral of zero has in each row, from the quietest bins."""
    rows, views, bins = y.shape
    step = math.ceil(views / 32)
    middle = y[:, 1:-1:step]
    bends = abs(y[:, :-2:step] + y[:, 2::step] - 2 * middle) * _growth(-middle)
    blocks = bends[..., : bins // 8 * 8].reshape(rows, -1, 8, bins // 8).swapaxes(1, 2).reshape(rows, 8, -1)
    half = blocks.shape[-1] // 2
    medians = np.partition(blocks, half, -1)[..., half]
    return np.asarray(np.sort(medians, -1)[:, 1] / (MEDIAN_SIZE * math.sqrt(6)))


def _growth(y: np.ndarray) -> np.ndarray:
    """Return how many times as noisy as air these line integrals are."""
    return np.asarray(np.exp(y.clip(-20, 20) / 2))


def _neighbours(views: int, at: np.ndarray, distances: list[int]) -> np.ndarray:
    """Return the views at some distances from others, as (view, distance). At the ends they are mirrored."""
    around = abs(at[:, None] + distances)
    return np.asarray(views - 1 - abs(views - 1 - around))


def _find(y: np.ndarray, noise: np.ndarray, step: float, sensitive: bool, sign: int = 1) -> Places:
    """Return the zingers, or with a `sign` of -1 the dark readings that pass the same tests."""
    y = y if sign > 0 else -y
    views, bins = y.shape[1:]
    sigmas = _SENSITIVE if sensitive else _BLATANT
    drop = np.empty_like(y)
    np.minimum(y[:, :-2], y[:, 2:], out=drop[:, 1:-1])
    drop[:, 0] = np.minimum(y[:, 1], y[:, 2])
    drop[:, -1] = np.minimum(y[:, -2], y[:, -3])
    drop -= y
    floor = np.maximum(sigmas * noise, _FAINTEST if sensitive else 2 * _FAINTEST)
    row, view, k = np.unravel_index(np.flatnonzero(drop > floor[:, None, None]), y.shape)
    depth = drop[row, view, k]
    sigma = noise[row] * _growth(sign * (y[row, view, k] + depth))
    least = np.maximum(sigmas * sigma, floor[row])
    sides = y[row[:, None], view[:, None], _neighbours(bins, k, [*range(-_WIDEST, _WIDEST + 1)])]
    dip = np.minimum(sides[:, :_WIDEST].max(1), sides[:, -_WIDEST:].max(1)) - sides[:, _WIDEST]
    kept = (depth > least) & (dip > least)
    row, view, k, depth, dip, sigma, least = (v[kept] for v in (row, view, k, depth, dip, sigma, least))

    moves = math.ceil(step * bins / 2) + 1
    reach = min(min(moves, 2 * _FASTEST) + _WIDEST, bins // 2)
    around = _neighbours(views, view, [0, -1, 1, -2, 2])
    patches = y[
        row[:, None, None], around[..., None], _neighbours(bins, k, [*range(-reach, reach + 1)])[:, None]
    ]
    dips = scipy.ndimage.grey_closing(patches[:, 1:], (1, 1, _WIDEST + 1)) - patches[:, 1:]
    near = np.sort(dips.max(-1), -1)[:, 1 if sensitive else 2]  # others of them may be zingers too
    alone = dip > _TEXTURE * (near - _NOISE_DIP * sigma).clip(0) + least

    taper = np.minimum(1, (reach + 1 - abs(np.arange(-reach, reach + 1))) / _WIDEST)
    sums = patches @ taper
    lacking = sums[:, 1:3].mean(-1) - sums[:, 0]
    if sensitive:  # the views beside it may have zingers of their own
        lacking = np.maximum(lacking, np.median(sums[:, 1:], -1) - sums[:, 0])
    doubt = sigma * math.sqrt(1.3 * taper @ taper)
    if sensitive:
        unsteady = abs(sums[:, 1] - sums[:, 2])  # as the object moves in and out of the window
        new = lacking > 0.5 * np.minimum(depth, dip) - 2.5 * doubt - unsteady / 2
    else:
        area = (patches[:, 1:3].mean(1) - patches[:, 0])[:, reach - 2 : reach + 3].sum(-1)
        unsteady = abs(sums[:, 1:3].sum(-1) - sums[:, 3:].sum(-1))
        new = (abs(lacking - area) < 0.3 * area) & (unsteady < area)
    brighter_than_air = (y[row, view, k] < -least) & (sign > 0)
    if moves > _FASTEST:  # then nothing is conserved nearby, and only a scan with many zingers is judged
        new = sensitive & (new | (dip > 3 * least))
    kept = alone & (new | brighter_than_air)
    return row[kept], view[kept], k[kept]


def _fill(y: np.ndarray, noise: np.ndarray, hits: Places) -> None:
    """Overwrite hits, and the rims that a blur gives them, from the bins and the views beside them."""
    views, bins = y.shape[1:]
    keys, line = np.unique(hits[0] * views + hits[1], return_inverse=True)
    row, view = np.divmod(keys, views)
    lines = y[row, view]
    before, after = y[row[:, None], _neighbours(views, view, [-1, 1])].swapaxes(0, 1)
    bad = np.zeros(lines.shape, bool)
    bad[line, hits[2]] = True
    rim = line[:, None], _neighbours(bins, hits[2], [-2, -1, 1, 2])
    expected = np.minimum(before[rim], after[rim])
    bright = expected - lines[rim] > 2 * noise[hits[0], None] * _growth(expected) + _FAINTEST / 5
    bad[np.broadcast_to(rim[0], bright.shape)[bright], rim[1][bright]] = True
    inpaint_(torch.from_numpy(lines), torch.from_numpy(bad), [-1])
    lines[bad] = np.median([lines[bad], before[bad], after[bad]], 0)
    y[row, view] = lines

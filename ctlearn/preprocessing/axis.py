"""Finds the rotation axis from the rays that a scan measures twice: (t, γ) is also (t + π - 2γ, -γ)."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry import ConeBeam, FanBeam, ParallelBeam
from ctlearn.geometry.detector import source_row
from ctlearn.physics.scan import Scan

_COARSEST = 160  # bins at which every position of the axis is tried
_VIEWS = 128  # compared at most
_REACH = 0.45  # how far from the middle the axis is looked for, in detector widths
_BY_HAND = "Give its bin as rotation_axis=NUMBER."


def central_planes(scan: Scan) -> tuple[ParallelBeam | FanBeam, Tensor] | None:
    """Return a 2D beam and its sinograms, (slice, view, bin) on the CPU, or None if the scan has no planes.

    Those of a circular cone beam are the rows nearest to the source's own plane.
    """
    beam, sinogram = scan.geometry, scan.sinogram.detach()
    if isinstance(beam, ConeBeam) and beam.heights().diff().eq(0).all():
        distance = abs(np.arange(beam.rows) - source_row(beam, beam.rows))
        beam, sinogram = beam.fan, sinogram[..., distance <= distance.min() + 1, :].transpose(-2, -3)
    return (
        (beam, sinogram.reshape(-1, *beam.shape).cpu()) if isinstance(beam, ParallelBeam | FanBeam) else None
    )


def find_offset(scan: Scan) -> float:
    """Return the detector's offset, in bins, at which the two measurements of each ray agree best."""
    if (planes := central_planes(scan)) is None:
        raise InputError(f"The rotation axis can be found only in a circular scan. {_BY_HAND}")
    beam, lines = planes[0], planes[1].mean(0).double().numpy()

    # In order of angle from the widest gap on, so that a partial scan is one stretch.
    angles, views = np.unique(beam.angles.detach().numpy().round(9) % math.tau, return_index=True)
    gaps = np.diff(angles, append=angles[0] + math.tau)
    angles, views = (np.roll(values, -1 - gaps.argmax()) for values in (angles, views))
    angles, lines, step = (angles - angles[0]) % math.tau, lines[views], np.median(gaps)
    if len(angles) < 8 or angles[-1] < math.pi - 2.5 * step:
        found = f"{len(angles)} views over {math.degrees(angles[-1]):.0f}°"
        raise InputError(f"Finding the rotation axis takes 8 views over half a turn, not {found}. {_BY_HAND}")

    if isinstance(beam, FanBeam) or angles[-1] > math.pi + 4 * step:
        return _search(lines, partial(_conjugates, angles, beam), _REACH)
    # In half a turn only the two ends are conjugate, and they are some way short of opposite. The estimate
    # drifts with that angle, so it is taken for two such pairs and extrapolated to an angle of zero.
    pairs = [(k, np.searchsorted(angles, math.pi + step / 2) - 1 - k) for k in (0, 1)]
    near, far = (_search(lines[list(pair)], _end_views, 0.3) for pair in pairs)
    short, shorter = (math.pi - angles[last] + angles[first] for first, last in pairs)
    return float(near + (near - far) * short / (shorter - short))


# Returns the values of some rays and of their conjugates, which measure the same lines from the other side.
# It takes a sinogram, the bins of both, and the rays' distances from the axis in widths of the detector.
Conjugates = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _end_views(
    lines: np.ndarray, own: np.ndarray, other: np.ndarray, _: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return lines[0, own], lines[1, other]


def _conjugates(
    angles: np.ndarray,
    beam: ParallelBeam | FanBeam,
    lines: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    place: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    fan = np.zeros_like(place)
    if isinstance(beam, FanBeam):
        fan = place * beam.bins * beam.bin_size / beam.source_to_detector
        fan = fan if beam.detector == "arc" else np.arctan(fan)
    views = np.arange(len(angles))[:: math.ceil(len(angles) / _VIEWS), None]
    opposite = np.interp(
        (angles[views] + math.pi - 2 * fan) % math.tau, angles, np.arange(len(angles)), right=-1
    )
    low = opposite.astype(int).clip(0, len(angles) - 2)
    values = lines[low, other] + (opposite - low) * (lines[low + 1, other] - lines[low, other])
    return lines[views, own][opposite >= 0], values[opposite >= 0]


def _search(lines: np.ndarray, conjugates: Conjugates, reach: float) -> float:
    """Return the best offset, searched from coarse to fine.

    The steps are half a bin, where conjugate rays fall on whole bins and noise favours no step.
    """
    bins = lines.shape[-1]
    if bins > _COARSEST:
        halved = lines[:, : bins - bins % 2].reshape(len(lines), -1, 2).mean(-1)
        shifts = round(4 * _search(halved, conjugates, reach) + bins % 2) + np.arange(-6, 7)
    else:
        shifts = np.arange(-int(2 * reach * bins), int(2 * reach * bins) + 1)
    scores = np.ones(len(shifts))
    for index, shift in enumerate(shifts):  # twice the offset
        own = np.arange(max(0, -shift), min(bins, bins - shift))
        a, b = conjugates(lines, own, bins - 1 - own - shift, (own - (bins - 1 - shift) / 2) / bins)
        if a.size > 3:  # against their variance, since air agrees with air everywhere
            floor = 1e-3 * lines.var() + 1e-30
            scores[index] = (np.var(a - b) + floor) / (a.var() + b.var() + floor)
    best = int(scores.argmin())
    if scores[best] > 0.5 or best in (0, len(shifts) - 1):
        raise InputError(f"No position of the rotation axis makes opposite views agree. {_BY_HAND}")
    left, middle, right = scores[best - 1 : best + 2]
    return float(shifts[best] + (left - right) / (2 * (left - 2 * middle + right))) / 2

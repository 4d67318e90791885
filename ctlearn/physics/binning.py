"""A scan with fewer views, or with larger detector cells."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ctlearn.geometry.detector import detector_part
from ctlearn.physics.noise import inverse_variance
from ctlearn.physics.scan import Scan

_FEWEST_CELLS = 8  # along either side of the detector


def thinned(scan: Scan, views: int) -> Scan:
    """Return the scan with every so-manyth view, so that at least that many are left."""
    step, ndim = len(scan.geometry) // max(views, 1), scan.geometry.ndim
    if step < 2:
        return scan
    return scan.map_rays(
        lambda values: values.movedim(-ndim, 0)[::step].movedim(0, -ndim), geometry=scan.geometry[::step]
    )


def binned(scan: Scan, factors: dict[str, float]) -> Scan:
    """Return the scan with about so many cells averaged along each axis, which is "bin" or "row".

    A cell is masked if any of its parts is.
    """
    beam, cuts = scan.geometry, []
    for name, wanted in factors.items():
        axis = -1 if name == "bin" else -2
        cells = beam.shape[axis]
        factor = min(int(wanted), cells // _FEWEST_CELLS)
        if factor > 1:
            part = range(cells % factor // 2, cells % factor // 2 + cells // factor * factor)
            beam = detector_part(beam, name, part, factor)
            cuts.append((axis, part, factor))
    if not cuts:
        return scan

    def joined(values: Tensor, reduce: Callable[[Tensor, int], Tensor] = torch.mean) -> Tensor:
        for axis, part, factor in cuts:
            values = reduce(
                torch.narrow(values, axis, part.start, len(part)).unflatten(axis, (-1, factor)), axis
            )
        return values

    y, photons, mask = joined(scan.sinogram), None, None
    if scan.photons is not None:
        variance = joined(inverse_variance(scan.replace(mask=None, validate=False)).reciprocal())
        photons = math.prod(factor for *_, factor in cuts) * y.clamp_min(0).exp() / variance
    if scan.mask is not None:
        mask = joined(scan.mask.expand(scan.sinogram.shape), torch.all)
    return scan.with_sinogram(y, geometry=beam, photons=photons, electronic_noise=0.0, mask=mask)

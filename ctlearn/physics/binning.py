"""A scan with fewer views, or with larger detector cells."""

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
    beam, y = scan.geometry, scan.sinogram
    fields = {"sinogram": y}
    if scan.photons is not None:
        fields["variance"] = 1 / inverse_variance(scan.replace(mask=None, validate=False))
    if scan.mask is not None:
        fields["ignored"] = (~scan.mask).expand(y.shape).to(y)
    joined = 1
    for name, wanted in factors.items():
        axis = -1 if name == "bin" else -2
        factor = min(int(wanted), y.shape[axis] // _FEWEST_CELLS)
        if factor > 1:
            spare = y.shape[axis] % factor
            part = range(spare // 2, spare // 2 + y.shape[axis] - spare)
            beam = detector_part(beam, name, part, factor)
            fields = {key: _means(values, axis, part, factor) for key, values in fields.items()}
            joined *= factor
    if joined == 1:
        return scan
    y = fields["sinogram"]
    photons = None if scan.photons is None else joined * y.clamp_min(0).exp() / fields["variance"]
    mask = None if scan.mask is None else fields["ignored"] == 0
    return scan.with_sinogram(y, geometry=beam, photons=photons, electronic_noise=0.0, mask=mask)


def _means(values: Tensor, axis: int, part: range, factor: int) -> Tensor:
    return torch.narrow(values, axis, part.start, len(part)).unflatten(axis, (-1, factor)).mean(axis)

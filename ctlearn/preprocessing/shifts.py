"""A sample that was moved sideways from view to view, by amounts that the scanner recorded."""

import numpy as np
import torch
from torch import Tensor

from ctlearn.physics import Scan

_SMOOTHER = 0.8  # the share of the differences between neighbouring views that the right sign leaves at most


def undo_shifts(scan: Scan, shifts: np.ndarray) -> Scan:
    """Return the scan with each view moved back by its shift, in bins. Rays beyond the edge are masked."""
    bins = scan.geometry.bins
    places = torch.arange(bins) + torch.from_numpy(shifts).view(-1, *[1] * (scan.geometry.ndim - 1))
    inside = (places > -0.5) & (places < bins - 0.5)
    places = places.clamp(0, bins - 1)
    share = places.frac().to(scan.sinogram.dtype)

    def moved(values: Tensor) -> Tensor:
        values = values.expand(scan.sinogram.shape)
        left, right = (
            values.gather(-1, k.long().expand(values.shape)) for k in (places.floor(), places.ceil())
        )
        return left.lerp(right, share) if values.is_floating_point() else left & right

    scan = scan.map_rays(moved)
    return scan.replace(mask=inside if scan.mask is None else scan.mask & inside)


def sign_of_shifts(scan: Scan, shifts: np.ndarray) -> int | None:
    """Return 1 or -1, by which recorded shifts become bins, 0 if the views do not show them, or else None.

    Random shifts make the sinogram jagged. Slow ones move its centre of mass off its sinusoid.
    """
    view_axis = -scan.geometry.ndim
    roughness = {
        sign: float(undo_shifts(scan, sign * shifts).sinogram.diff(dim=view_axis).square().mean())
        for sign in (1, -1, 0)
    }
    best, second, _ = sorted(roughness, key=roughness.__getitem__)
    if roughness[best] < _SMOOTHER * roughness[second]:
        return best
    profiles = (
        scan.sinogram.movedim(view_axis, 0).reshape(len(shifts), -1, scan.geometry.bins).mean(1).numpy()
    )
    centers = profiles @ np.arange(scan.geometry.bins) / profiles.sum(1)
    direction = scan.geometry.vectors().across[:, :2].numpy()
    terms = np.column_stack([shifts, np.ones_like(shifts), direction])
    factor = np.linalg.lstsq(terms, np.nan_to_num(centers))[0][0]
    return next((sign for sign in roughness if abs(factor - sign) < 0.3), None)

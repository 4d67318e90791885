"""A scan of any geometry as a stack of sinograms, one for each detector row."""

import math

import numpy as np
import scipy
from torch import Tensor

from ctlearn.geometry import Beam, ConeBeam, FanBeam, ParallelBeam
from ctlearn.physics.scan import Scan


def by_rows(values: Tensor, ndim: int) -> Tensor:
    """Return a view of the sinogram of a 2D or 3D beam as (..., row, view, bin). A second call undoes it."""
    return values if ndim == 2 else values.transpose(-3, -2)


def lines_of(scan: Scan) -> np.ndarray:
    """Return the sinogram as float32 on the CPU, (row, view, bin). It may share the scan's memory."""
    rows = by_rows(scan.sinogram.detach().cpu().float(), scan.geometry.ndim)
    return rows.reshape(-1, len(scan.geometry), scan.geometry.bins).numpy()


def plane_of(beam: Beam) -> ParallelBeam | FanBeam | None:
    """Return the 2D beam that each row of a circular scan is near to, or None for any other scan."""
    if isinstance(beam, ConeBeam):
        return None if beam.heights().diff().any() else beam.fan
    return beam if isinstance(beam, ParallelBeam | FanBeam) else None


def pixel_aspect(beam: Beam, slice_spacing: float | None) -> float:
    """Return a row's height over a bin's width. A stack that states no slice spacing has square pixels."""
    if isinstance(beam, ConeBeam):
        return beam.row_size / beam.bin_size
    return slice_spacing / beam.default_grid().spacing[-1] if slice_spacing else 1.0


def rows_with_object(lines: np.ndarray) -> np.ndarray:
    """Return the indices of the rows of (row, view, bin) that show a fair share of the strongest contrast."""
    some = lines[:, :: math.ceil(lines.shape[1] / 8)]
    contrast = scipy.ndimage.uniform_filter1d(some, max(1, lines.shape[-1] // 16)).std(-1).mean(-1)
    return np.flatnonzero(contrast >= contrast.max() / 3)


def nearest_rows(lines: np.ndarray, heights: np.ndarray | None) -> np.ndarray:
    """Return the rows that show the object. Given their `heights` above a cone's source, only the nearest."""
    rows = rows_with_object(lines)
    if heights is not None:
        distance = abs(heights[rows])
        rows = rows[distance <= distance.min() + 1]
    return np.asarray(lines[rows])

"""A small scan for examples and first experiments."""

from typing import Any

import torch

from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid
from ctlearn.physics import Acquisition, Scan, Volume


def example_scan(cone: bool = False, **settings: Any) -> Scan:
    """Return a small simulated scan of a water cylinder, 160 mm wide, with a rod of 1000 HU off its axis.

    The scanner has 60 views of 64 bins, and the grid has 48 × 48 pixels of 4 mm.

    Args:
        cone: False gives a fan-beam scan of one slice. True gives a cone-beam scan of 8 slices.
        settings: Further arguments of `Acquisition`, such as `views=20` or `photons=1e4`.

    >>> import ctlearn as ct
    >>> ct.data.example_scan(views=20, photons=1e4).sinogram.shape
    torch.Size([1, 20, 64])
    """
    y, x = Grid((96, 96), 2.0).positions()
    hu = 1000.0 * (torch.hypot(x, y) < 80) + 1000.0 * (torch.hypot(x - 50, y) < 12) - 1000
    angles = torch.arange(60) * torch.pi / 30
    beam: Beam = FanBeam(angles, 64, 6.0, 600, 1000)
    grid = Grid((48, 48), 4.0)
    if cone:
        beam, grid = ConeBeam(angles, 12, 64, 6.0, 6.0, 600, 1000), Grid((8, 48, 48), 4.0)
    volume = Volume(hu.expand(8 if cone else 1, -1, -1), spacing=(4.0, 2.0, 2.0))
    return Acquisition(beam, grid, **settings).simulate(volume)

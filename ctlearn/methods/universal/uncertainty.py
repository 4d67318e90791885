"""An estimate of each pixel's error, from how the image changes when some views are left out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ctlearn.methods.universal.update import smooth
from ctlearn.physics import Reconstruction, Scan, Volume

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GROUPS, _RUNS = 8, 4


def jackknife(image: Tensor, scan: Scan, solve: Callable[[Scan, int], Tensor]) -> Tensor:
    """Return the spread about `image` of runs that each lack another eighth of the views, in 1/mm.

    It has the jackknife's factor, which makes it the standard deviation of the noise in a linear method.
    """
    views = torch.arange(len(scan.geometry), device=image.device).reshape(-1, *[1] * (scan.grid.ndim - 1))
    variance = torch.zeros_like(image)
    for run in range(_RUNS):
        used = (views % _GROUPS != run * _GROUPS // _RUNS) | (len(views) == 1)
        fewer = scan.replace(mask=used if scan.mask is None else scan.mask & used)
        variance = variance + (solve(fewer, run + 1) - image).square() * (_GROUPS - 1) / _RUNS
    return smooth(variance.flatten(0, -3), 3).sqrt().reshape(image.shape)


@dataclass(eq=False, repr=False)
class Uncertain(Reconstruction):
    """A reconstruction with `uncertainty`: each pixel's spread over perturbed runs, in 1/mm."""

    uncertainty: Tensor = field(kw_only=True)

    def companions(self) -> dict[str, Volume]:
        image = self.volume()
        hu = (self.uncertainty * (1000 / self.scan.water)).detach().cpu()
        hu = hu.reshape(-1, *image.hu.shape).mean(0)  # over a spectral scan's channels, as the image is
        return super().companions() | {"uncertainty": Volume(hu, affine=image.affine, source=image.source)}

    def overlays(self) -> dict[str, str]:
        return {"uncertainty": "HU"}

    def figures(self) -> dict[str, "Figure"]:
        from matplotlib.figure import Figure  # slow to import

        hu, figure = self.companions()["uncertainty"].hu, Figure((6, 5), layout="constrained")
        middle, (height, width), axes = hu[len(hu) // 2], self.scan.grid.spacing[-2:], figure.subplots()
        shown = axes.imshow(
            middle, "magma", aspect=height / width, vmin=0, vmax=float(middle.quantile(0.995))
        )
        figure.colorbar(shown, label="HU")
        axes.set_axis_off()
        return {"Uncertainty of the middle slice": figure}

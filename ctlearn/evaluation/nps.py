"""The noise power spectrum of each method's error in uniform regions, beside that of a full dose."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ctlearn.evaluation.tables import Table
from ctlearn.physics import Scan, to_hu
from ctlearn.physics.noise_power import radial_power, ring_frequencies
from ctlearn.physics.units import BODY_HU

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FULL_DOSE = "fbp of all views"
_SIDE, _BANDS = 16, 8
_FEWEST = 16  # regions, with which the lowest ring is still uncertain by about 15 %
_UNIFORM = 100.0  # HU: the most that a region's lightly smoothed reference may span


def squares(images: Tensor) -> Tensor:
    """Return half-overlapping squares of all slices, as (square, y, x)."""
    side = min(_SIDE, *images.shape[-2:])
    return (
        images.unfold(-2, side, max(side // 2, 1)).unfold(-2, side, max(side // 2, 1)).reshape(-1, side, side)
    )


def uniform(reference: Tensor, scan: Scan) -> Tensor:
    """Return which of the `squares` lie in uniform matter within the field of view."""
    hu = to_hu(reference * scan.geometry.sees(scan.grid), scan.water).reshape(-1, *reference.shape[-2:])
    low, high = squares(avg_pool2d(hu, 3, 1, 1, count_include_pad=False)).flatten(1).aminmax(dim=1)
    return (low > BODY_HU) & (high - low < _UNIFORM)


class NoiseSpectra:
    """Collects the noise power spectrum of each method's error over an evaluation."""

    def __init__(self) -> None:
        self._errors: dict[str, dict[str, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
        self._pixel: dict[str, float] = {}

    def add(self, case: str, scan: Scan, reference: Tensor, images: Mapping[str, Tensor]) -> None:
        """`images` are by label, FULL_DOSE among them."""
        chosen, self._pixel[case] = uniform(reference, scan), math.prod(scan.grid.spacing[-2:]) ** 0.5
        for label, image in images.items() if chosen.any() else ():
            error = squares((image - reference) * (1000 / scan.water))[chosen]
            figures = [error.mean((1, 2))[:, None], error.var((1, 2))[:, None], radial_power(error, _BANDS)]
            self._errors[case][label].append(torch.cat(figures, 1))

    def rows(self) -> list[dict[str, Any]]:
        """`nps` is in HU² mm², at `frequencies` in 1/mm. `distance` is Σ |nps − full| / Σ full."""
        rows = []
        for case, pixel in self._pixel.items():
            found = {label: torch.cat(parts) for label, parts in self._errors[case].items()}
            regions = len(found.get(FULL_DOSE, ()))
            if regions < _FEWEST:
                warnings.warn(
                    f"{case}: The NPS needs {_FEWEST} uniform regions of {_SIDE}² pixels, but there are "
                    f"{regions}. Score more slices, or set quality=true, which repeats the noise.",
                    stacklevel=2,
                )
                continue
            full = found[FULL_DOSE].mean(0)[2:]
            for label, figures in found.items():
                mean = figures.mean(0)
                rows.append(
                    {"acquisition": case, "method": label, "regions": regions}
                    | {"bias": float(mean[0]), "noise": float(mean[1].sqrt())}
                    | {"distance": float((mean[2:] - full).abs().sum() / full.sum())}
                    | {"frequencies": (ring_frequencies(_SIDE, _BANDS) / pixel).tolist()}
                    | {"nps": (mean[2:] * pixel**2).tolist()}
                )
        return rows

    def table(self) -> Table:
        header = ["acquisition", "method", "regions", "bias, HU", "noise, HU", "distance from full dose"]
        cells = [
            [
                r["acquisition"],
                r["method"],
                str(r["regions"]),
                f"{r['bias']:+.1f}",
                f"{r['noise']:.1f}",
                f"{r['distance']:.2f}",
            ]
            for r in self.rows()
        ]
        return Table("Noise in uniform regions", header, cells)

    def figures(self) -> dict[str, "Figure"]:
        """Return a plot of the spectra for each acquisition, by its label."""
        from matplotlib.figure import Figure

        figures, rows = {}, self.rows()
        for case in dict.fromkeys(row["acquisition"] for row in rows):
            figures[case] = Figure((6, 3.6), layout="constrained")
            axes = figures[case].subplots()
            own = [row for row in rows if row["acquisition"] == case]
            lines = [
                axes.plot(row["frequencies"], row["nps"], "k--" if row["method"] == FULL_DOSE else ".-")[0]
                for row in own
            ]
            for text in axes.legend(lines, [row["method"] for row in own], fontsize="small").get_texts():
                text.set_parse_math(False)  # a label may be a path with a $ in it
            axes.set(xlabel="frequency, 1/mm", ylabel="noise power, HU² mm²", xlim=0, ylim=0)
        return figures

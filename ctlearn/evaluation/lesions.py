"""The lesion test: how much of a known contrast does each method recover?

Each scan is reconstructed twice, with and without lesions but with the same noise, so that anatomy and noise
cancel in the difference.
"""

import itertools
import math
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean, pstdev
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ctlearn.data.channels import comparable
from ctlearn.errors import InputError, number, positive
from ctlearn.evaluation.running import reconstruct
from ctlearn.evaluation.tables import Table
from ctlearn.geometry import Grid
from ctlearn.methods import Method
from ctlearn.physics import Acquisition, Scan, to_hu
from ctlearn.physics.spectral import components
from ctlearn.physics.spectral.water import behind_body

_SOFT_TISSUE = (-30.0, 200.0)  # HU


class Lesion(NamedTuple):
    """A disc, or a ball in 3D. Lengths are in mm and `center` is in array order."""

    center: tuple[float, ...]
    diameter: float
    contrast: float  # HU

    def share(self, grid: Grid) -> Tensor:
        """Return the share of each voxel that the lesion fills, with its edge one pixel wide."""
        offsets = [(p - c).float() for p, c in zip(grid.positions(), self.center, strict=True)]
        distance = torch.as_tensor(sum(offset**2 for offset in offsets)).sqrt()
        return ((self.diameter / 2 - distance) / max(grid.spacing[-2:]) + 0.5).clamp(0, 1)


def scatter(
    image: Tensor,
    scan: Scan,
    kinds: list[tuple[float, float]],
    rng: np.random.Generator,
    margin: float = 0.0,
    apart: float = 2.0,
) -> list[Lesion]:
    """Return a lesion of each (diameter, contrast) that finds room of its own in the image's soft tissue.

    Its centre lies `margin` mm or more inside the tissue, and `apart` mean diameters from any other's.
    """
    grid = scan.grid
    hu = scipy.ndimage.gaussian_filter(to_hu(image, scan.water).cpu().numpy(), 1.5, axes=(-2, -1))
    tissue = (hu > _SOFT_TISSUE[0]) & (hu < _SOFT_TISSUE[1]) & scan.geometry.sees(grid).numpy()
    tissue[..., [0, -1], :] = tissue[..., [0, -1]] = False
    depth = scipy.ndimage.distance_transform_edt(tissue, grid.spacing)[tissue]
    points = np.argwhere(tissue) * grid.spacing + grid.origin
    lesions: list[Lesion] = []
    for diameter, contrast in sorted(kinds, reverse=True):
        room = depth > max(margin, diameter / 2 + max(grid.spacing[-2:]))
        for other in lesions:
            room &= np.linalg.norm(points - other.center, axis=1) > apart * (diameter + other.diameter) / 2
        if room.any():
            lesions.append(Lesion(tuple(rng.choice(points[room]).tolist()), diameter, contrast))
    return lesions


def with_lesions(scan: Scan, lesions: list[list[Lesion]], acquisition: Acquisition) -> Scan:
    """Return a batch's scan with the same noise, plus each image's lesions as projected from a finer grid."""
    grid = scan.grid
    fine = grid.with_shape((*grid.shape[:-2], *(2 * n for n in grid.shape[-2:])))
    added = torch.zeros(len(lesions), *fine.shape)
    for image, own in zip(added, lesions, strict=True):
        for lesion in own:
            image += lesion.share(fine) * (lesion.contrast * scan.water / 1000)
    exact = Acquisition(
        scan.geometry, grid, focal_spot=acquisition.focal_spot, detector_blur=acquisition.detector_blur
    )
    extra = exact.measure(added.to(scan.sinogram), np.random.default_rng(0)).sinogram
    if scan.spectrum is not None:  # a lesion is water, as each channel sees that behind a body
        slopes = behind_body(scan.sinogram, None, scan.spectrum)[1]
        extra = extra * torch.tensordot(slopes.new_tensor(components("water")), slopes, 1) / scan.water
    return scan.replace(sinogram=scan.sinogram + extra)


class LesionTest:
    """Collects the recovered share of every `contrast` (HU) at every `diameter` (mm) over an evaluation."""

    def __init__(self, diameters: Any = (4, 8, 12), contrasts: Any = (-30, 60)) -> None:
        diameters, contrasts = (v if isinstance(v, list | tuple) else [v] for v in (diameters, contrasts))
        sizes = sorted({positive("A lesion's diameter", value) for value in diameters})
        steps = sorted({number("A lesion's contrast", value, low=-900) for value in contrasts})
        if not sizes or not steps or 0 in steps:
            raise InputError("lesions needs a diameter or more, in mm, and contrasts in HU other than zero.")
        self.kinds = list(itertools.product(sizes, steps))
        self._shares: dict[tuple[str, str], dict[tuple[float, float], list[float]]] = {}

    def add(
        self,
        case: str,
        acquisition: Acquisition,
        clean: Scan,
        references: Tensor,
        places: Sequence[tuple[str, int]],
        methods: Mapping[str, Method],
        without: Mapping[str, Tensor],
        seed: int,
    ) -> None:
        """`without` holds the images of the `clean` scan, by the label of a method or of a stage."""
        lesions = [
            scatter(image, clean, self.kinds, np.random.default_rng([seed, zlib.crc32(name.encode()), k, 1]))
            for image, (name, k) in zip(references, places, strict=True)
        ]
        scan, changes = with_lesions(clean, lesions, acquisition), {}
        for label, method in methods.items():
            result = reconstruct(method, scan)
            images = {f"{label}: {name}": image for name, image in result.image_stages().items()}
            for name, image in (images | {label: result.image}).items():
                if name in without:
                    changes[name] = (comparable(image, result, scan) - without[name]) * (1000 / scan.water)
                    self._shares.setdefault((case, name), defaultdict(list))
        for k, own in enumerate(lesions):
            for lesion in own:
                share = lesion.share(scan.grid)
                for name, change in changes.items():
                    fitted = float((change[k] * share).sum() / share.square().sum())  # by least squares
                    self._shares[case, name][lesion.diameter, lesion.contrast].append(
                        fitted / lesion.contrast
                    )

    def rows(self) -> list[dict[str, Any]]:
        """Return the mean recovered share and its standard deviation, or NaN where no lesion had room."""
        return [
            {"acquisition": case, "method": label, "diameter": kind[0], "contrast": kind[1]}
            | {
                "lesions": len(found := shares[kind]),
                "recovered": fmean(found) if found else math.nan,
                "deviation": pstdev(found) if found else math.nan,
            }
            for (case, label), shares in self._shares.items()
            for kind in self.kinds
        ]

    def table(self) -> Table:
        cells = defaultdict(list)
        for row in self.rows():
            text = f"{100 * row['recovered']:.0f} ± {100 * row['deviation']:.0f}"
            cells[row["acquisition"], row["method"]].append(text if row["lesions"] else "no room")
        header = ["acquisition", "method", *(f"{size:g} mm, {step:+g} HU" for size, step in self.kinds)]
        return Table("Lesion contrast recovered, %", header, [[*key, *own] for key, own in cells.items()])

"""Two component images, and what can be made of them."""

import io
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import tifffile
import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import number
from ctlearn.methods.framelet.points import RADIUS, Voxel, as_points, even_spots, position, to_voxels
from ctlearn.physics import Reconstruction, Scan, Volume
from ctlearn.physics.audit import Audit, audit_components
from ctlearn.physics.spectral.materials import REFERENCE_KEV, attenuation, bases

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ctlearn.methods.common.preparation import Prepared

COMPONENTS = ("photoelectric", "compton")
OVERLAY_KEV = (40, 50, 100)  # red, green and blue
CURVE_KEV = tuple(range(40, 141, 5))


def energy(kev: Any) -> float:
    return number("An energy, in keV,", kev, 1, 800)


class SpectralReconstruction(Reconstruction):
    """`stages` holds the components φ and θ, in 1/mm at 70 keV. `image` is the attenuation at `kev`.

    `scan.water` is that of water at `kev`, so that the image's HU are against water at its own energy.
    `concentrations` holds each agent's image, in mg/mL. The attenuation includes theirs.
    Unless the components are `measured`, only the image and the listed `energies` are stored.
    """

    whole: "tuple[Tensor, Prepared] | None" = None  # the components on a wider grid, if the object needed one

    def __init__(
        self,
        components: Tensor,
        scan: Scan,
        kev: float,
        energies: Sequence[float],
        voxels: Sequence[Voxel],
        info: dict[str, Any],
        agents: Sequence[str] = (),
        measured: bool = True,
    ) -> None:
        self.stages = dict(zip(COMPONENTS, components[:2], strict=True))
        self.concentrations = dict(zip(agents, components[2:], strict=True))
        super().__init__(self.at(kev), scan.replace(water=_water(kev)), self.stages, {"keV": kev, **info})
        self.energies = energies
        self.measured = measured
        self.voxels = voxels or even_spots(self.volume().hu, scan.grid.spacing[-1])

    @cached_property
    def audit(self) -> Audit:
        """Whether the measurements support the components, through the polychromatic model."""
        if self.whole is None:
            return audit_components(
                self.stages["photoelectric"], self.stages["compton"], self.scan, self.concentrations
            )
        components, prepared = self.whole
        agents = dict(zip(self.concentrations, components[2:], strict=True))
        found = audit_components(components[0], components[1], prepared.scan, agents)
        return found.per_image(lambda values: values, prepared.crop(found.map))

    def at(self, kev: float) -> Tensor:
        """The attenuation at one energy, in 1/mm."""
        weights = bases(energy(kev), [*self.concentrations]).tolist()
        total: Any = sum(weight * image for weight, image in zip(weights, self._unknowns(), strict=True))
        return total  # type: ignore[no-any-return]

    def volume_at(self, kev: float) -> Volume:
        """The image at one energy, in HU against water at that energy."""
        return Reconstruction(self.at(kev), self.scan.replace(water=_water(kev))).volume()

    def overlay(self, window: tuple[float, float] = (-280.0, 320.0)) -> Tensor:
        """(z, y, x, 3) bytes: 40, 50 and 100 keV as red, green and blue, between two HU values."""
        low, high = window
        shades = ((self.volume_at(kev).hu - low) / (high - low) for kev in OVERLAY_KEV)
        return torch.stack([shade.clamp_(0, 1).mul_(255).round_().byte() for shade in shades], -1)

    @on_host
    def curves(self, points: Any = None, kev: Sequence[float] = CURVE_KEV) -> Tensor:
        """(point, energy) in HU, as means within 3 mm of each point: by default, of those in the report."""
        images = [image.reshape(-1, *self.image.shape[-2:]) for image in self._unknowns()]
        voxels = self.voxels if points is None else to_voxels(as_points(points), self.scan, images[0].shape)
        y, x = (p.flatten() for p in self.scan.grid.positions()[-2:])
        means = torch.empty(len(voxels), len(images), dtype=torch.float64)
        for mean, (k, j, i) in zip(means, voxels, strict=True):
            near = torch.hypot(x - x[i], y[:, None] - y[j]) <= RADIUS
            mean.copy_(torch.stack([image[k].cpu()[near].mean() for image in images]))
        energies = [energy(value) for value in kev]
        return 1000 * (means @ bases(energies, [*self.concentrations]) / attenuation("water", energies) - 1)

    def volume(self, stage: str | None = None) -> Volume:
        """A component is on the HU scale of 70 keV, where the two add up to the image less 1000."""
        if stage is None:
            return super().volume()
        return Reconstruction(self.image, self.scan.replace(water=_water(REFERENCE_KEV)), self.stages).volume(
            stage
        )

    def image_stages(self) -> dict[str, Tensor]:
        """None: a component is no step towards the image, and does not show in its window."""
        return {}

    def companions(self) -> dict[str, Volume]:
        images = {f"{kev:g}keV": self.volume_at(kev) for kev in self.energies}
        for name, image in zip(self.overlays(), self.concentrations.values(), strict=True):
            values = image.detach().cpu().reshape(-1, *image.shape[-2:])
            images[name] = Volume(values, affine=self.scan.affine(), source=self.scan.source)
        return {name: self.volume(name) for name in COMPONENTS if self.measured} | images

    def overlays(self) -> dict[str, str]:
        return {f"{agent}_mg_per_mL": "mg/mL" for agent in self.concentrations}

    def figures(self) -> dict[str, "Figure"]:
        from ctlearn.methods.framelet import figures  # matplotlib is slow to import

        if not self.measured:
            return {}
        shown, grid = self.voxels[0][0], self.scan.grid
        slices = {name: self.stages[name].reshape(-1, *grid.shape[-2:])[shown].cpu() for name in COMPONENTS}
        points = {k: (y, x) for k, (z, y, x) in enumerate(self.voxels) if z == shown}
        pictures = {}
        if self.concentrations:
            maps = {name: image.reshape(-1, *grid.shape[-2:]) for name, image in self.concentrations.items()}
            richest = int(
                torch.stack([image.square().sum((1, 2)) for image in maps.values()]).sum(0).argmax()
            )
            shown_maps = {name: image[richest].cpu() for name, image in maps.items()}
            pictures["Contrast agents"] = figures.agents(self.volume().hu[richest], shown_maps, grid)
        return pictures | {
            "Colour overlay": figures.overlay(self.overlay()[shown], grid, points),
            "Spectral curves": figures.curves(CURVE_KEV, self.curves(), self.positions()),
            "Components": figures.components(slices, grid),
        }

    def attachments(self) -> dict[str, bytes]:
        """The colour overlay of every slice and the report's curves, by the ending of their file names."""
        if not self.measured:
            return {}
        overlay, table = io.BytesIO(), io.BytesIO()
        tifffile.imwrite(overlay, self.overlay().numpy(), photometric="rgb", compression="zlib")
        header = ",".join(["x_mm", "y_mm", "z_mm", *(f"hu_{kev}kev" for kev in CURVE_KEV)])
        np.savetxt(
            table, np.c_[self.positions(), self.curves().numpy()], "%.1f", ",", header=header, comments=""
        )
        return {"overlay.tif": overlay.getvalue(), "curves.csv": table.getvalue()}

    def positions(self) -> list[list[float]]:
        """The (x, y, z) of the report's points, in LPS millimetres."""
        return [position(self.scan, voxel) for voxel in self.voxels]

    def _unknowns(self) -> list[Tensor]:
        return [*(self.stages[name] for name in COMPONENTS), *self.concentrations.values()]


def _water(kev: float) -> float:
    return float(attenuation("water", kev))

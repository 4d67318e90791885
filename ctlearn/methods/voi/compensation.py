"""Takes the rest of the patient out of a local scan."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.methods.voi import coverage, detector
from ctlearn.methods.voi.prior import Prior
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.audit import Audit, audit


@on_host
def subtract_background(scan: Scan, prior: Prior, gain: float) -> tuple[Tensor, Tensor]:
    """Return the sinogram less the prior's background, and that background's image on the scan's grid.

    The background fades out within the grid's rim, since a hard edge would alias on the prior's large voxels.
    A reconstruction from this sinogram lacks just that image.
    """
    beam, y, factor = scan.geometry, scan.sinogram, gain * scan.water
    background = prior.background(*coverage.core(beam, scan.grid))
    coarse, lattice = detector.coarsened(beam, float(prior.spacing.min()) / 2)
    rest = y - detector.interpolate(factor * background.project(coarse).to(y), lattice, beam)
    return rest, factor * prior.scale * background.on(scan.grid).to(y)


def isolate(scan: Scan, prior: Prior, gain: float, seen: Tensor) -> Scan:
    """Return the scan that the `seen` voxels would give alone, with the measured counts and their noise."""
    rest, rim = subtract_background(scan, prior, gain)
    rest += Projector(scan.geometry, scan.grid)(rim * seen)
    photons = None if scan.photons is None else scan.photons * (rest - scan.sinogram).clamp(-30, 30).exp()
    return scan.replace(sinogram=rest, photons=photons)


@dataclass(eq=False, repr=False)
class LocalReconstruction(Reconstruction):
    """The result of `voi`. Its audit needs the `backgrounds`: a prior and a gain for each slice or volume."""

    backgrounds: list[tuple[Prior, float]] = field(default_factory=list)

    @cached_property
    def audit(self) -> Audit:
        """The audit of the image before any bias correction, against the scan less its background."""
        seen = self.scan.field.to(self.image.device)
        images = self.stages.get("compensated", self.image).reshape(-1, *seen.shape)
        parts = [
            audit(image * seen, isolate(scan, *background, seen))
            for image, scan, background in zip(images, self.scan.batches(1), self.backgrounds, strict=True)
        ]
        deviations = torch.stack([part.map for part in parts]).reshape(self.image.shape)
        residual, misfit, plain_misfit = (
            torch.stack([getattr(part, name) for part in parts]).reshape(self.scan.leading)
            for name in ("residual", "misfit", "plain_misfit")
        )
        return Audit(deviations, residual, parts[0].reach, misfit, plain_misfit)

"""What a method returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ctlearn.errors import choice
from ctlearn.physics.audit import Audit, audit
from ctlearn.physics.scan import Scan
from ctlearn.physics.units import to_hu
from ctlearn.physics.volume import Volume

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class Reconstruction:
    """`image` is attenuation in 1/mm on `scan.grid`, with the scan's leading axes.

    `stages` holds the steps on the way to it, by name. `info` holds plain numbers, lists and text, which the
    report lists. A method with more to show returns a subclass that overrides `companions` and `figures`.
    """

    image: Tensor
    scan: Scan
    stages: dict[str, Tensor] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def audit(self) -> Audit:
        """Whether the measurements support the image, and where they do not."""
        return audit(self.image, self.scan)

    def volume(self, stage: str | None = None) -> Volume:
        """The image or a stage, in HU and in the patient's frame. Leading axes are stacked along z.

        A spectral scan's channels are averaged, and `companions` holds each one.
        """
        image = self.image if stage is None else self.stages[choice("stage", stage, self.image_stages())]
        image = image.mean(0) if self._channels() else image
        hu = to_hu(image.detach().cpu(), self.scan.water).reshape(-1, *image.shape[-2:])
        return Volume(hu, affine=self.scan.affine(), source=self.scan.source)

    def image_stages(self) -> dict[str, Tensor]:
        """The stages that are images like the final one, and not sinograms, say."""
        return {name: stage for name, stage in self.stages.items() if stage.shape == self.image.shape}

    def companions(self) -> dict[str, Volume]:
        """Further volumes to store beside the image, by the suffix of their file names."""
        channels = enumerate(self.image, 1) if self._channels() > 1 else ()
        return {f"channel{k}": Reconstruction(image, self.scan).volume() for k, image in channels}

    def overlays(self) -> dict[str, str]:
        """Return the unit, such as "mg/mL", of each companion that the report lays over the image in colour.

        The other companions are images in HU, and are shown in grey.
        """
        return {}

    def attachments(self) -> dict[str, bytes]:
        """Further files to store beside the image, by the ending of their names."""
        return {}

    def figures(self) -> dict[str, "Figure"]:
        """Further pictures for the report, by caption."""
        return {}

    def _channels(self) -> int:
        """How many the image has, or zero."""
        spectrum = self.scan.spectrum
        return spectrum.channels if spectrum and self.image.ndim == self.scan.sinogram.ndim else 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}(image {tuple(self.image.shape)}, stages {list(self.stages)})"

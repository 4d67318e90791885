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
    """A reconstruction is what a method returns: an image, with its scan and its intermediate images.

    A method with more to show returns a subclass that overrides `companions` and `figures`.

    Args:
        image: The attenuation in 1/mm, of shape (*scan.leading, *scan.grid.shape).
        scan: The scan that was reconstructed.
        stages: The intermediate images or sinograms, by name.
        info: Plain numbers, lists and text about the run, which the report lists.
        outside: The line integrals of the matter that the image leaves out, as a zoomed one does, if known.

    >>> import ctlearn as ct
    >>> result = ct.load("tv").reconstruct(ct.data.example_scan(photons=1e5))
    >>> result.volume()  # in HU, for ct.write_volume
    Volume(1 × 48 × 48 voxels of 4 × 4 × 4 mm)
    >>> sorted(result.audit.summary())
    ['flagged_regions', 'largest_deviation', 'residual']
    """

    image: Tensor
    scan: Scan
    stages: dict[str, Tensor] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    outside: Tensor | None = field(default=None, kw_only=True)

    @cached_property
    def audit(self) -> Audit:
        """The data-consistency audit, which tells whether and where the measurements support the image."""
        return audit(self.image, self.scan, outside=self.outside)

    def tensors(self) -> dict[str, Tensor]:
        """Return the attributes that are tensors, the image among them, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def volume(self, stage: str | None = None) -> Volume:
        """Return the image, or the named stage, in HU and in the patient's frame.

        Leading axes are stacked along z. Energy channels are averaged, and `companions` holds each one.
        """
        image = self.image if stage is None else self.stages[choice("stage", stage, self.image_stages())]
        image = image.mean(0) if self._channels() else image
        hu = to_hu(image.detach().cpu(), self.scan.water).reshape(-1, *image.shape[-2:])
        return Volume(hu, affine=self.scan.affine(), source=self.scan.source)

    def image_stages(self) -> dict[str, Tensor]:
        """Return the stages that are images like the final one, which leaves out sinograms."""
        return {name: stage for name, stage in self.stages.items() if stage.shape == self.image.shape}

    def companions(self) -> dict[str, Volume]:
        """Return further volumes to store beside the image, by the suffix of their file names."""
        channels = enumerate(self.image, 1) if self._channels() > 1 else ()
        return {f"channel{k}": Reconstruction(image, self.scan).volume() for k, image in channels}

    def overlays(self) -> dict[str, str]:
        """Return the unit, such as "mg/mL", of each companion that the report lays over the image in colour.

        The other companions are images in HU, and are shown in grey.
        """
        return {}

    def attachments(self) -> dict[str, bytes]:
        """Return further files to store beside the image, by the ending of their names."""
        return {}

    def figures(self) -> dict[str, "Figure"]:
        """Return further pictures for the report, by caption."""
        return {}

    def _channels(self) -> int:
        """Return the number of the image's energy channels, or zero if it has no such axis."""
        spectrum = self.scan.spectrum
        return spectrum.channels if spectrum and self.image.ndim == self.scan.sinogram.ndim else 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}(image {tuple(self.image.shape)}, stages {list(self.stages)})"

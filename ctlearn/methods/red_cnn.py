"""Image-to-image denoising, with RED-CNN (Chen et al., IEEE Trans. Med. Imaging 36:2524, 2017) by default."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ctlearn.data.pairs import PADDING_HU, relative_to_water
from ctlearn.errors import InputError
from ctlearn.methods.common.base import LearnedMethod, Method
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.options import refuse_beside
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import FilteredBackProjection, fbp_image
from ctlearn.nets.registry import build
from ctlearn.physics import Reconstruction, Scan, Volume
from ctlearn.progress import progress


@register("red_cnn")
class Denoiser(LearnedMethod):
    """The method `red_cnn` removes the noise from low-dose images, slice by slice, and needs no sinogram.

    `denoise` takes a volume. `reconstruct` takes a scan, and denoises its FBP. There are no pretrained
    weights, since a denoiser knows only the noise of its own scanner, kernel and dose.

    Args:
        width: The channels of RED-CNN's layers. By default they are the paper's 96.
        network: A network in place of RED-CNN: any `nn.Module` from (batch, 1, y, x) to a correction of that
            shape, or a registered one, such as {"name": "rfcan"} or {"name": "u2"}.

    >>> import ctlearn as ct
    >>> ct.create("red_cnn", width=8).denoise(ct.Volume(torch.zeros(2, 32, 32), spacing=1.0))
    Volume(2 × 32 × 32 voxels of 1 × 1 × 1 mm)
    """

    working_copies = (4, 2)
    slice_context = 0
    needs = Needs(whole_object=False, long_object=False, noise=False)

    def __init__(
        self, width: int | None = None, network: Mapping[str, Any] | nn.Module | None = None
    ) -> None:
        super().__init__()
        if network is None:
            network = {"name": "red_cnn"} if width is None else {"name": "red_cnn", "width": width}
        else:
            refuse_beside("network, which has arguments of its own", width=width)
        self.refiner = Refiner(build(network))

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            fbp = fbp_image(batch)
            return Reconstruction(self.refiner(fbp, batch), batch, {"fbp": fbp})

        return in_batches(reconstruct, scan)

    def denoise(self, volume: Volume) -> Volume:
        """Return the volume with less noise. The padding around a scanner's circle stays as it is."""
        if not isinstance(volume, Volume):
            raise InputError(
                f"Expected a Volume, but got a {type(volume).__name__}. Use Volume(hu, spacing)."
            )
        hu = volume.hu.clone()
        for image in progress(hu.split(1), unit="image"):
            change = self.correction(relative_to_water(image))
            image += 1000 * change * (image > PADDING_HU)
        return Volume(hu, affine=volume.affine, source=volume.source)

    @torch.no_grad()
    def correction(self, images: Tensor) -> Tensor:
        """Return what the network adds to (image, y, x) in units of water, on the images' device."""
        given = images.to(next(self.parameters()).device)
        training = self.training
        try:
            return (self.eval().refiner.correct(given) - given).to(images.device)
        finally:
            self.train(training)


def from_image(method: Method, image: Tensor, scan: Scan) -> Reconstruction | None:
    """Return a method's result for a scanner's own image in 1/mm, or None if the method needs projections.

    The image is the scanner's FBP already. `scan` holds its projections, whose FBP would be smoother.
    """
    if isinstance(method, Denoiser):
        denoised = image + scan.water * method.correction(image / scan.water)
        return Reconstruction(denoised, scan, {"fbp": image})
    if isinstance(method, FilteredBackProjection) and method.filter == "ramp":
        return Reconstruction(image, scan)
    return None

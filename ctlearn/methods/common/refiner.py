"""A 2D network, applied to CT images of any size."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ctlearn.geometry.grid import bounds
from ctlearn.memory import SLICE_BATCH
from ctlearn.nets.layers import channels_last, orient, padding, run
from ctlearn.physics import Scan

_GAIN = 4.0  # brings soft-tissue contrasts nearer to the size that a network's initial weights expect
MIRRORS = 4  # the first orientations of `orient`, which keep a slice's shape and are their own inverses


class Refiner(nn.Module):
    """A refiner applies a 2D network to CT images of any size, slice by slice, as a residual correction.

    `refiner(image, scan)` takes and returns attenuation in 1/mm, of shape (..., y, x). It scales and pads the
    network's input, and sets the pixels outside the scan's field of view to air.

    Args:
        network: An `nn.Module` from (batch, 1, y, x) to a correction of the same shape.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan()
    >>> refiner = ct.methods.Refiner(ct.nets.UNet(width=8))
    >>> refiner(ct.FBP(scan.geometry, scan.grid)(scan.sinogram), scan).shape
    torch.Size([1, 48, 48])
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor, scan: Scan, **known: Tensor) -> Tensor:
        return self._refine(image, scan, self.hints(image, scan, **known))

    def _refine(self, image: Tensor, scan: Scan, hints: dict[str, Tensor], mirror: int = 0) -> Tensor:
        window, field = bounds(scan.geometry.sees(scan.grid))[-2:], scan.field.to(image.device)
        stacks = [
            (x / scan.water * field).float().reshape(-1, *x.shape[-2:]) for x in (image, *hints.values())
        ]
        # One at a time is the fastest on a CPU, where a batch's features overflow the cache.
        together = 1 if image.is_cpu else SLICE_BATCH
        parts = zip(*(orient(x[:, *window], mirror).split(together) for x in stacks), strict=True)
        corrected = torch.zeros_like(stacks[0])
        results = [self.correct(part, **dict(zip(hints, own, strict=True))) for part, *own in parts]
        corrected[:, *window] = orient(torch.cat(results), mirror)
        return corrected.reshape(image.shape) * field * scan.water

    def hints(self, image: Tensor, scan: Scan) -> dict[str, Tensor]:
        """Return the further maps in 1/mm that a subclass's `correct` takes by name."""
        return {}

    def correct(self, images: Tensor, **hints: Tensor) -> Tensor:
        """Return the corrected images. Both are (image, y, x), in units of water."""
        height, width = images.shape[-2:]
        multiple, least = padding(self.network)
        extra = [max(-n % multiple, least - n) for n in (width, height)]
        x = pad(_GAIN * (images[:, None] - 1), (0, extra[0], 0, extra[1]), "replicate")
        return images + run(self.network, channels_last(x))[:, 0, :height, :width].to(images.dtype) / _GAIN

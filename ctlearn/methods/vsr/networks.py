"""VSR's two networks, applied to volumes of any size. Images and their noise are in units of water."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ctlearn.nets.layers import orient, padding, run

WINDOW = (64, 288, 288)  # at most
_HALOS = (8, 16, 16)  # voxels at a window's border, which its neighbour supplies
_MEAN = 15  # pixels: the texture has no mean over squares of this side, so that HU stay as they are
_SHARE = 0.5  # of a scan's noise, that is in the mean of it and another like it. RFCAN corrects this


class Prior(nn.Module):
    """Takes the noise and the streaks out of a volume, given a `start` to improve on and each voxel's noise.

    Since each call goes on from the last, a light network does the work of one several times as deep.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, (self.multiple, self.least) = network, padding(network)

    def forward(
        self, volume: Tensor, start: Tensor, noise: Tensor, margin: int = 0, mirror: int = 0
    ) -> Tensor:
        """(z, y, x) of any size. Windows start at the network's multiples, so they agree where they meet.

        The network sees each window in the orientation `mirror`, and its end slices repeated `margin`
        times. Doing that to the whole volume would take three more copies of it.
        """

        def correct(*inputs: Tensor) -> Tensor:
            seen = (orient(pad(x, [0, 0, 0, 0, margin, margin], "replicate"), mirror) for x in inputs)
            return orient(self.correct(*seen), mirror).narrow(1, margin, inputs[0].shape[1])

        if all(n <= most for n, most in zip(volume.shape, WINDOW, strict=True)):
            return correct(volume[None], start[None], noise[None])[0].clamp_min(0)
        from monai.inferers import sliding_window_inference  # slow to import

        extra: list[int] = []
        sizes, overlaps, weights = [], [], volume.new_ones(())
        for n, most, halo in zip(volume.shape, WINDOW, _HALOS, strict=True):
            windows = max(1, math.ceil((n - 2 * halo) / (most - 2 * halo)))
            step = math.ceil((n - 2 * halo) / windows / self.multiple) * self.multiple
            size = n if windows == 1 else step + 2 * halo
            sizes.append(size)
            overlaps.append(0.0 if windows == 1 else 1 - (step + 0.5) / size)  # MONAI rounds the step down
            extra = [0, size + (windows - 1) * step - n, *extra]
            index = torch.arange(size, dtype=volume.dtype, device=volume.device)
            inward = index.minimum(index.flip(0))
            weights = weights[..., None] * ((inward - halo + 2.5) / 4).clamp(1e-4, 1)

        def window(x: Tensor, places: list[list[slice]]) -> Tensor:
            """The last ones end with the volume, so the network meets the same border as in one piece."""
            z, y, w = (slice(n - place.start) for n, place in zip(volume.shape, places[0][2:], strict=True))
            result = torch.zeros_like(x[:, :1])
            result[:, 0, z, y, w] = correct(*x[..., z, y, w].unbind(1))
            return result

        inputs = pad(torch.stack([volume, start, noise])[None], extra)
        whole = sliding_window_inference(
            inputs, sizes, 1, window, overlaps, roi_weight_map=weights, with_coord=True
        )
        depth, height, width = volume.shape
        return torch.as_tensor(whole)[0, 0, :depth, :height, :width].clamp_min(0)

    def correct(self, volumes: Tensor, starts: Tensor, noise: Tensor) -> Tensor:
        """(batch, z, y, x), in and out. The network sees and corrects fine detail in units of the noise."""
        depth, height, width = volumes.shape[1:]
        detail = starts - avg_pool2d(starts, 3, 1, 1, count_include_pad=False)
        x = torch.stack(
            [2 * (starts - 1), detail / noise, (volumes - starts) / noise, level(noise)], 1
        ).float()
        extra = max(-width % self.multiple, self.least - width)
        x = pad(x, [0, extra, 0, -height % self.multiple, 0, -depth % self.multiple], "replicate")
        return starts + noise * run(self.network, x)[:, 0, :depth, :height, :width].to(volumes.dtype)


def level(noise: Tensor) -> Tensor:
    """The noise as a network's input: zero at 50 HU."""
    return (20 * noise).log()


class Texture(nn.Module):
    """What to add to a refined image for the look of a full dose.

    It is made of `removed`, what the prior took for noise, so it is the scan's own and not invented.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor, removed: Tensor, noise: Tensor) -> Tensor:
        """All are (image, y, x)."""
        x = torch.stack([images.clamp_max(2) - 1, 2 * removed / noise, level(noise)], 1).float()
        texture: Tensor = _SHARE * removed + noise * self.network(x)[:, 0].to(images.dtype)
        wider = pad(texture, [_MEAN // 2] * 4, "replicate")
        return texture - avg_pool2d(avg_pool2d(wider, (1, _MEAN), 1), (_MEAN, 1), 1)

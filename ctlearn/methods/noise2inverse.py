"""Noise2Inverse (Hendriksen, Pelt and Batenburg, IEEE Trans. Comput. Imaging 6:1320, 2020)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctlearn.data.views import select_views
from ctlearn.errors import InputError, count
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets import build
from ctlearn.physics import Reconstruction, Scan


@register("noise2inverse")
class Noise2Inverse(LearnedMethod):
    """Noise2Inverse is the usual self-supervised baseline: a denoiser that learns from splits of the views.

    The network learns to turn the mean FBP of all splits but one into the FBP of that one. The result is the
    mean of its outputs. It removes noise, but keeps the streaks of a sparse scan, which the splits share.

    Args:
        splits: The number of interleaved sets of views.
        network: An `nn.Module` from (batch, 1, y, x) to a correction, or a registered name and its arguments.

    >>> import ctlearn as ct
    >>> ct.create("noise2inverse").reconstruct(ct.data.example_scan()).image.shape
    torch.Size([1, 48, 48])
    """

    slice_context = 0
    needs = Needs(whole_object=False, long_object=False, noise=False)

    def __init__(self, splits: int = 4, network: Mapping[str, Any] | nn.Module = {}) -> None:
        super().__init__()
        self.splits, self.refiner = count("splits", splits, low=2), Refiner(build(network))

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            inputs, own = self.pairs(batch)
            image = torch.stack([self.refiner(others, batch) for others in inputs]).mean(0)
            return Reconstruction(image, batch, {"fbp": own.mean(0)})

        return in_batches(reconstruct, scan)

    def pairs(self, scan: Scan) -> tuple[Tensor, Tensor]:
        """Return for each split the mean FBP of the others, and its own. Both are (split, *image)."""
        views = len(scan.geometry)
        if views < 2 * self.splits:
            raise InputError(f"{self.splits} splits need {2 * self.splits} views, but the scan has {views}.")
        split = np.arange(views) % self.splits
        own = torch.stack([fbp_image(select_views(scan, split == k)) for k in range(self.splits)])
        return (own.sum(0) - own) / (self.splits - 1), own

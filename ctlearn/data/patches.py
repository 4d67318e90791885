"""Patches that are drawn on the images' device, so that a GPU is never waited for, and the replay buffer."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ctlearn.devices import send

_CELL = 4  # pixels. Centres are drawn in cells of this width
_BODY_ODDS = 5  # patches of air teach little


def draw_by_odds(odds: Tensor, shares: Tensor) -> Tensor:
    """Return the indices along the last axis of `odds` at which their running sum reaches these shares."""
    scaled = odds / odds.amax(-1, keepdim=True).clamp_min(1e-30)
    totals = (scaled * 2**20).ceil().long().cumsum(-1)  # whole numbers, whose sums do not round
    found = torch.searchsorted(totals, (shares * totals[..., -1:]).long(), right=True)
    return found.clamp_max(odds.shape[-1] - 1)


def patch_indices(
    images: Mapping[str, Tensor], sizes: Sequence[int], patches: int, rng: np.random.Generator
) -> tuple[Tensor, ...]:
    """Return the index that cuts (patch, *sizes), or as much as fits, from a `field` and `target` of 3 axes.

    The patches are centred in the field of view, and more often on the body than on air.
    """
    field = images["field"]
    body = images["target"][:, ::_CELL, ::_CELL] > 0.1
    odds = field[:, ::_CELL, ::_CELL] * (1.0 + (_BODY_ODDS - 1) * body)
    drawn = np.column_stack([rng.random(patches), np.zeros(patches), rng.integers(_CELL, size=(patches, 2))])
    shares, *jitters = send(torch.from_numpy(drawn), field.device).unbind(1)
    chosen = draw_by_odds(odds.flatten(), shares)
    index = []
    for axis, (jitter, size, length) in enumerate(zip(jitters, sizes, field.shape, strict=True)):
        size = min(size, length)
        cell = chosen // math.prod(odds.shape[axis + 1 :]) % odds.shape[axis]
        corner = ((_CELL if axis else 1) * cell + jitter.long() - size // 2).clamp(0, length - size)
        along = corner[:, None] + torch.arange(size, device=field.device)
        index.append(along.reshape(patches, *(size if k == axis else 1 for k in range(3))))
    return tuple(index)


class PatchBuffer:
    """A replay buffer of images of any sizes, on their device.

    Args:
        capacity: The pixels that it holds. The oldest images give way.
        uses: How often a pixel is cut, on average, if images are added whenever the buffer is `hungry`.
    """

    def __init__(self, capacity: int, uses: float = 1.0) -> None:
        self.capacity = capacity
        self.uses = uses
        self._unused = 0.0  # the pixels that were added, less those that the patches have used up
        self._entries: deque[Tensor] = deque()

    @property
    def hungry(self) -> bool:
        """Whether to add images before the next cut. A quarter is kept in reserve, for variety."""
        return self._unused < self.capacity / 4

    def add(self, images: Tensor) -> None:
        """Keep (slice, channel, y, x)."""
        self._entries.append(images)
        self._unused += _pixels(images)
        while len(self._entries) > 1 and sum(map(_pixels, self._entries)) > self.capacity:
            self._entries.popleft()

    def cut(self, patches: int, side: int | None, rng: np.random.Generator) -> Tensor:
        """Return (patch, channel, side, side), with zeros beyond a small image. None cuts whole images."""
        shapes = np.array([images.shape[2:] for images in self._entries])
        side = side or int(shapes.max())
        areas = shapes.clip(max=side).prod(1)
        odds = [_pixels(images) for images in self._entries] / areas
        batch = self._entries[0].new_zeros(patches, self._entries[0].shape[1], side, side)
        for patch, k in zip(batch, rng.choice(len(odds), patches, p=odds / odds.sum()), strict=True):
            images = self._entries[k]
            top, left = rng.integers((shapes[k] - side).clip(0) + 1).tolist()
            window = images[int(rng.integers(len(images))), :, top : top + side, left : left + side]
            patch[:, : window.shape[1], : window.shape[2]] = window
            self._unused -= areas[k] / self.uses
        return batch


def _pixels(images: Tensor) -> int:
    return images.numel() // images.shape[1]

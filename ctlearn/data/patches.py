"""Patches that are drawn on the images' device, so that a GPU is never waited for, and the replay buffer."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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


class _Entry(NamedTuple):
    start: int
    pixels: int
    height: int
    width: int


class PatchBuffer:
    """A replay buffer of images of any sizes, whose pixels lie in one ring, so that one gather cuts a batch.

    Args:
        capacity: The pixels that it holds. The oldest images give way.
        uses: How often a pixel is cut, on average, if images are added whenever the buffer is `hungry`.
    """

    def __init__(self, capacity: int, uses: float = 1.0) -> None:
        self.capacity = capacity
        self.uses = uses
        self._unused = 0.0  # the pixels that were added, less those that the patches have used up
        self._entries: list[_Entry] = []
        self._ring = torch.empty(0)  # (pixel, channel), and a last row of zeros that pads small images
        self._end = 0

    @property
    def hungry(self) -> bool:
        """Whether to add images before the next cut. A quarter is kept in reserve, for variety."""
        return self._unused < self.capacity / 4

    def add(self, images: Tensor) -> None:
        """Copy (slice, channel, y, x) into the ring."""
        rows, pixels = images.movedim(1, -1), images[:, 0].numel()
        start = self._make_room(pixels, images)
        self._ring[start : start + pixels].view(rows.shape).copy_(rows)
        self._entries.append(_Entry(start, pixels, *images.shape[-2:]))
        self._unused += pixels

    def cut(self, patches: int, side: int | None, rng: np.random.Generator) -> Tensor:
        """Return (patch, channel, side, side), with zeros beyond a small image. None cuts whole images."""
        entries = np.array(self._entries)
        side = side or int(entries[:, 2:].max())
        areas = entries[:, 2:].clip(max=side).prod(1)
        odds = entries[:, 1] / areas
        chosen = rng.choice(len(entries), patches, p=odds / odds.sum())
        self._unused -= areas[chosen].sum() / self.uses

        start, pixels, height, width = entries[chosen].T
        start = start + rng.integers(pixels // (height * width)) * height * width
        corner = [rng.integers((length - side).clip(0) + 1) for length in (height, width)]
        table = send(torch.from_numpy(np.stack([start, height, width, *corner])), self._ring.device)
        first, rows, columns, top, left = table[..., None, None]
        along = torch.arange(side, device=table.device)
        y, x = top + along[:, None], left + along
        return self._ring[(first + y * columns + x).where((y < rows) & (x < columns), -1)].movedim(-1, 1)

    def _make_room(self, pixels: int, like: Tensor) -> int:
        """Return where that many pixels go, and forget the images that lay there."""
        if pixels >= len(self._ring):
            self._ring = like.new_empty(max(self.capacity, pixels) + 1, like.shape[1])
            self._ring[-1].zero_()
            self._entries.clear()
        start = self._end if self._end + pixels < len(self._ring) else 0
        self._end = start + pixels
        self._entries = [e for e in self._entries if e.start >= self._end or e.start + e.pixels <= start]
        return start

"""Where training patches are cut."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ctlearn.data.datamodule import Examples


def windows(
    field: Tensor, target: Tensor, sizes: Sequence[int], patches: int, rng: np.random.Generator
) -> list[tuple[slice, ...]]:
    """Boxes of these sizes, or as much as fits, in arrays of three axes. `target` is in units of water.

    They are centred in the field of view, and five times as often on the body as on air.
    """
    odds = field[:, ::4, ::4] * (1 + 4 * (target[:, ::4, ::4] > 0.1)) + 1e-6
    chances = np.ones(odds.shape) if odds.is_meta else odds.cpu().double().numpy()
    chosen = rng.choice(chances.size, patches, p=(chances / chances.sum()).ravel())
    centres = np.stack(np.unravel_index(chosen, chances.shape), 1) * (1, 4, 4)
    centres[:, 1:] += rng.integers(4, size=(patches, 2))
    size = np.minimum(sizes, field.shape)
    corners = np.clip(centres - size // 2, 0, field.shape - size)
    return [tuple(slice(int(a), int(a + n)) for a, n in zip(corner, size, strict=True)) for corner in corners]


def turned(batch: Examples, rng: np.random.Generator) -> Examples:
    """Flipped and turned within the slice. That suits the scans of a whole turn, which have no direction."""
    turns, flip = int(rng.integers(4)), [-1] * int(rng.integers(2))
    return {name: patches.rot90(turns, (-2, -1)).flip(flip) for name, patches in batch.items()}

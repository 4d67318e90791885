"""What FBP works out from a geometry, once: how to weight and filter each view, and where it goes back to."""

import math
from typing import NamedTuple

from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.operators.plans import Views


class Recipe(NamedTuple):
    """With p = sinogram[view, row, bin] / √(level[view, bin] + rise[view, row]), `views` back-projects

        responses[0] ⊛ (weights p) + responses[1] ⊛ (drift p + half the difference of the two nearest views)

    The root is a ray's length, and is left out in a plane. Only a helix has the second term, and
    only one with an offset detector multiplies p by `shares`.
    """

    views: Views
    responses: Tensor  # (term, frequency)
    weights: Tensor  # (view, bin)
    level: Tensor | None = None
    rise: Tensor | None = None
    drift: Tensor | None = None
    order: Tensor | None = None  # the views of the sinogram, if they are to be taken in another order
    shares: Tensor | None = None  # (bin,)
    sideways: bool = False  # whether the sinogram's rows and bins change places


def margins(bins: int, middle: float, low: float, high: float) -> tuple[int, int]:
    """How many bins to add before and after, for a grid that lands from `low` to `high` bins off `middle`.

    Filtered lines go on beyond the detector. An offset scan needs that on its short side, and it lets the
    grid's corners come out as air. Half the detector's width again is enough for both.
    """
    most = 1.5 * (bins / 2 + min(abs(middle - (bins - 1) / 2), bins))
    before, after = min(1 - low, most) - middle, min(high + 1, most) - (bins - 1 - middle)
    return max(0, math.ceil(before)), max(0, math.ceil(after))


def no_formula(reason: str) -> InputError:
    return InputError(
        f"FBP has no formula for this scan: {reason}. Use sirt or cgls, which take any geometry."
    )

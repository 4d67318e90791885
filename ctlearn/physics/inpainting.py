"""Linear interpolation over the readings of a sinogram that are missing or bad."""

from collections.abc import Iterable

import torch
from torch import Tensor


def inpaint_(values: Tensor, bad: Tensor, axes: Iterable[int]) -> Tensor:
    """Overwrite the `bad` values with straight lines between the good ones beside them, and return `values`.

    `bad` broadcasts against the values. The `axes` are tried in turn: a line that is bad throughout is left
    to the next one. What no axis can fill becomes zero.
    """
    bad = bad.expand(values.shape).clone()
    for axis in axes:
        if not bad.any():
            return values
        _bridge(values.movedim(axis, -1), bad.movedim(axis, -1))
    return values.masked_fill_(bad, 0)


def _bridge(values: Tensor, bad: Tensor) -> None:
    """Bridge each run of bad values on the last axis, and clear `bad` where that worked."""
    *line, k = (bad & ~bad.all(-1, keepdim=True)).nonzero(as_tuple=True)
    last = values.shape[-1] - 1
    starts = (k == 0) | ~bad[*line, k - 1]
    stops = (k == last) | ~bad[*line, (k + 1).clamp_max(last)]
    run = starts.cumsum(0) - 1
    before, after = k[starts][run] - 1, k[stops][run] + 1
    before, after = before.where(before >= 0, after), after.where(after <= last, before)
    share = ((k - before) / (after - before).clamp_min(1)).to(values.dtype)
    values[*line, k] = torch.lerp(values[*line, before], values[*line, after], share * (after != before))
    bad[*line, k] = False

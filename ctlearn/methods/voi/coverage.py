"""Whether the local scan covers the volume of interest, and the prior the local scan."""

import warnings

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry import Beam, Grid, PoseBeam
from ctlearn.methods.voi.detector import coarsened
from ctlearn.methods.voi.prior import Prior

_SLACK = 0.03  # the share that may be missing unremarked
_MUCH = 0.15  # of the rays. Fewer, such as those through the shoulders, shift the image by a few HU


def seen_part(beam: Beam, grid: Grid) -> Tensor:
    """Return the field-of-view mask. Warn or refuse if more of the grid than its corners lies outside."""
    seen = beam.sees(grid)
    axes = zip(grid.positions(), grid.center, grid.size, strict=True)
    ellipsoid = torch.as_tensor(sum(((p - center) / size).float() ** 2 for p, center, size in axes)) <= 0.25
    share = int((seen & ellipsoid).count_nonzero()) / int(ellipsoid.count_nonzero())
    field = beam.default_grid()
    if share >= 1 - _SLACK or grid == field:
        return seen
    cause = (
        f"The local scan does not cover the volume of interest: its field of view spans {_box(field)}, and "
        f"holds {share:.0%} of the {_box(grid)}."
    )
    if not seen[tuple(n // 2 for n in grid.shape)]:
        raise InputError(f"{cause} Give a voi within the field, in the local scanner's frame.")
    warnings.warn(f"{cause} The rest shows the prior; give a smaller voi to leave it out.", stacklevel=2)
    return seen


def core(beam: Beam, grid: Grid) -> tuple[Grid, Tensor]:
    """Return a coarser grid, and on it the mask of what the local scan determines without the prior."""
    if isinstance(beam, PoseBeam):  # its field of view includes a fringe that some views miss
        beam = beam.replace(bin_step=0.9 * beam.bin_step, row_step=0.9 * beam.row_step)
    coarse = grid.with_shape(tuple(min(n, 96 if grid.ndim == 3 else 512) for n in grid.shape))
    return coarse, beam.sees(coarse)


def require_overlap(prior: Prior, center: Tensor, transform: Tensor) -> None:
    if not prior.contains(center):
        place = (transform[:3, : len(center)] @ center + transform[:3, 3]).tolist()
        raise InputError(
            "The prior does not cover the local field, whose centre falls outside it, at LPS "
            f"{_point(place)} mm. Say where the local scan lies in it, by transform, landmarks or surface."
        )


def check_tissue(prior: Prior, beam: Beam, may_lack: bool) -> None:
    """Warn if the patient goes on where the prior ends. Refuse much of that, unless it `may_lack`."""
    some = coarsened(beam[:: max(1, len(beam) // 64)], beam.field_radius / 8)[0]
    cuts = prior.truncation(some)
    if cuts.max() <= _SLACK:
        return
    ends = "first or last slice" if cuts.argmax() == 2 else "slices' edge"
    wanted = "longer prior" if cuts.argmax() == 2 else "prior with a wider field of view"
    message = (
        f"The prior does not cover the local field: {float(cuts.max()):.0%} of the rays are still in tissue "
        f"at its {ends}, so the background is incomplete and HU may be off. Give a {wanted}, or set bias."
    )
    if cuts.max() > _MUCH and not may_lack:
        raise InputError(message)
    warnings.warn(message, stacklevel=2)


def _box(grid: Grid) -> str:
    return f"{' × '.join(f'{s:.3g}' for s in grid.size[::-1])} mm about {_point(list(grid.center[::-1]))}"


def _point(values: list[float]) -> str:
    return f"({', '.join(f'{round(v, 1) + 0:g}' for v in values)})"

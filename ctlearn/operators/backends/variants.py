"""What decides which compiled variant of a GPU kernel a call runs. Each gets its own first-use check."""

import numpy as np

from ctlearn.devices import derived
from ctlearn.operators.plans import MAJOR_MARGIN, Rays, Views

TALL = 64  # a scan with more rows and slices than this fills tiles that are long along z


def lane_count(batch: int) -> int:
    """Return how many items of a batch a thread moves at once."""
    return batch if batch <= 2 else 4


def ray_variant(rays: Rays) -> str:
    """Return "plane" in 2D, "short" or "tall" for rays that form upright columns, and "free" for others."""
    if len(rays.shape) == 2:
        return "plane"
    key = ("columns", rays.rows, rays.parallel, rays.cells.data_ptr())
    if not derived(rays.frames, key, lambda: (_form_columns(rays), rays.cells))[0]:
        return "free"
    return "tall" if min(rays.rows, rays.shape[0]) > TALL else "short"


def is_upright(views: Views) -> bool:
    """Return whether a voxel's bin and distance are the same in all slices, as on a ConeBeam."""
    if len(views.shape) == 2 or views.helical:
        return True
    tilt = derived(views.matrices, "tilt", lambda: float(views.matrices[:, :2, 0].abs().max()))
    return tilt * views.shape[0] < 1e-9


def _form_columns(rays: Rays) -> bool:
    """Return whether the detector's rows rise along z, and no ray has z as its major axis."""
    source, center, across, outward, up = rays.frames.detach().numpy().swapaxes(0, 1)
    side, bend = rays.cells.detach().numpy().T
    # A billionth of a voxel over the whole detector is rounding, as from a rotation matrix.
    if rays.parallel or up[:, 0].min() <= 0 or abs(up[:, 1:]).max() * rays.rows > 1e-9:
        return False
    central = center - source
    steepest = abs(central[:, 0]) + up[:, 0] * (rays.rows - 1) / 2
    steepest += abs(across[:, 0]) * abs(side).max() + abs(outward[:, 0]) * abs(bend).max()

    # A ray's product with the normal of `across` depends on its bend alone, and bounds its run along y or x.
    normal = np.stack([across[:, 2], -across[:, 1]], 1)
    depth = (normal * central[:, 1:]).sum(1)
    depth_per_bend = (normal * outward[:, 1:]).sum(1) * np.sign(depth)
    least_depth = abs(depth) + np.minimum(depth_per_bend * bend.min(), depth_per_bend * bend.max())
    return bool((least_depth > MAJOR_MARGIN**2 * steepest * abs(normal).sum(1)).all())

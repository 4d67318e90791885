"""The places at which spectral curves are drawn."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ctlearn.devices import on_host
from ctlearn.errors import InputError, number
from ctlearn.physics import Scan

Voxel = tuple[int, int, int]  # a (z, y, x) index into the result's volume
RADIUS = 3.0  # millimetres around a point, within its slice, that its curve averages
_KINDS = [(-920, -400), (-400, -140), (-140, -50), (-50, 80), (80, 250), (250, 600), (600, 4000)]  # in HU


def as_points(points: Any) -> list[list[float]]:
    """A list of [x, y] or [x, y, z], from one of them, several or none."""
    points = points.tolist() if hasattr(points, "tolist") else [] if points is None else points
    if isinstance(points, list | tuple) and points and not isinstance(points[0], list | tuple):
        points = [points]
    if not isinstance(points, list | tuple) or any(
        not isinstance(point, list | tuple) or len(point) not in (2, 3) for point in points
    ):
        raise InputError(
            f"points is a list of [x, y] or [x, y, z] in mm, such as [[0,0],[30,-20]], but is {points!r}."
        )
    return [[number("A point's position", v) for v in point] for point in points]


@on_host
def to_voxels(points: list[list[float]], scan: Scan, shape: tuple[int, ...]) -> list[Voxel]:
    """The voxels of a volume of this shape at points in LPS millimetres. z defaults to the middle's."""
    affine, size = scan.affine(), torch.tensor(shape[::-1])
    middle = position(scan, (shape[0] // 2, shape[1] // 2, shape[2] // 2))
    voxels = []
    for point in points:
        index = (affine.inverse() @ affine.new_tensor([*point, *middle[len(point) :], 1]))[:3].round()
        if (index < 0).any() or (index >= size).any():
            ends = zip(
                "xyz",
                position(scan, (0, 0, 0)),
                position(scan, (shape[0] - 1, shape[1] - 1, shape[2] - 1)),
                strict=True,
            )
            spans = ", ".join(f"{axis} = {min(a, b):.0f} to {max(a, b):.0f}" for axis, a, b in ends)
            raise InputError(
                f"The point {point} lies outside the image, which spans {spans} mm. Give one inside."
            )
        x, y, z = map(int, index)
        voxels.append((z, y, x))
    return voxels


def position(scan: Scan, voxel: Voxel) -> list[float]:
    """(x, y, z) in LPS millimetres."""
    affine = scan.affine()
    return (affine @ affine.new_tensor([*voxel[::-1], 1]))[:3].tolist()


def even_spots(hu: Tensor, pixel: float) -> list[Voxel]:
    """The most even spot of each kind of tissue, from lung to bone, in the most varied of three slices."""
    reach = max(1, round(RADIUS / pixel))

    def blurred(image: Tensor) -> Tensor:
        return avg_pool2d(image[None], 2 * reach + 1, 1, reach, count_include_pad=False)[0]

    def spots(z: int) -> list[Voxel]:
        image = hu[z].double()
        mean = blurred(image)
        spread = (blurred(image**2) - mean**2).clamp_min(0).sqrt()
        found = []
        for low, high in _KINDS:
            least, where = spread.where((low <= mean) & (mean < high), torch.inf).flatten().min(0)
            if least < (high - low) / 3:  # or else it is an edge between two other kinds
                found.append((z, *divmod(int(where), hu.shape[-1])))
        return found

    candidates = (len(hu) // 2, len(hu) // 4, 3 * len(hu) // 4)
    return max(map(spots, candidates), key=len) or [(len(hu) // 2, hu.shape[1] // 2, hu.shape[2] // 2)]

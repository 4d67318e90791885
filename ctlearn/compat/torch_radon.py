"""The classes of torch-radon, versions 1 and 2, on any device. docs/operators.md lists what differs."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

import ctlearn.geometry as geometry
from ctlearn.errors import InputError, choice, count, dims, number, positive
from ctlearn.operators import Projector
from ctlearn.operators.fbp.filters import WINDOWS, ramp_response
from ctlearn.operators.library import as_image, as_sinogram, as_tensor

__all__ = ["ConeBeam", "FanBeam", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D", "Volume3D"]


class Volume2D:
    """Where an image lies. Both tuples are (x, y)."""

    def __init__(self, center: Sequence[float] = (0, 0), voxel_size: Sequence[float] = (1, 1)) -> None:
        self.center, self.voxel_size = center, voxel_size
        self.shape: tuple[int, ...] | None = None

    def set_size(self, height: int, width: int) -> None:
        self.shape = (height, width)


class Volume3D:
    """Where a volume lies. Both tuples are (x, y, z)."""

    def __init__(self, center: Sequence[float] = (0, 0, 0), voxel_size: Sequence[float] = (1, 1, 1)) -> None:
        self.center, self.voxel_size = center, voxel_size
        self.shape: tuple[int, ...] | None = None

    def set_size(self, depth: int, height: int, width: int) -> None:
        self.shape = (depth, height, width)


class _Transform:
    """Results have the device of their input, and its dtype if that is a float."""

    def __init__(
        self, beam: geometry.ParallelBeam | geometry.FanBeam | geometry.ConeBeam, volume: Any
    ) -> None:
        kind = Volume2D if beam.ndim == 2 else Volume3D
        if not isinstance(volume, kind | None):
            raise InputError(f"volume must be a {kind.__name__}, but is {volume!r}.")
        self.volume, self.angles, self.det_count = volume or kind(), beam.angles.float(), beam.bins
        self._beam = beam
        self._projectors: dict[tuple[int, ...], Projector] = {}

    def forward(self, x: Any) -> Tensor:
        """Line integrals. The volume takes its size from `x`."""
        image, ndim = as_tensor(x), self._beam.ndim
        if image.ndim < ndim:
            raise InputError(f"The image is {dims(image.shape)}, but needs at least {ndim} axes.")
        self.volume.set_size(*image.shape[-ndim:])
        return _like(x, self._projector(self._beam, self._grid())(self._mirror(image)))

    def backward(self, sinogram: Any) -> Tensor:
        """The adjoint, divided by a voxel's area or volume.

        Rays further apart than voxels would leave rings in the image, so such a detector is first
        interpolated to a finer one.
        """
        y, grid, beam = as_sinogram(sinogram, self._beam.shape), self._grid(), self._beam
        shrink = (
            1 if isinstance(beam, geometry.ParallelBeam) else beam.source_to_center / beam.source_to_detector
        )
        axes = [("bins", "bin_size", min(grid.spacing[-2:])), ("rows", "row_size", grid.spacing[0])]
        for axis, (cells, size, voxel) in enumerate(axes[: beam.ndim - 1], 1):
            if (finer := math.ceil(getattr(beam, size) * shrink / voxel - 0.1)) > 1:
                beam = beam.replace(
                    **{cells: getattr(beam, cells) * finer, size: getattr(beam, size) / finer}
                )
                y = _refine(y.movedim(-axis, -1), finer).movedim(-1, -axis) / finer
        return _like(sinogram, self._mirror(self._projector(beam, grid).T(y)) / math.prod(grid.spacing))

    def filter_sinogram(self, sinogram: Any, filter_name: str = "ramp") -> Tensor:
        """The ramp filter at unit spacing, times π / sinogram.shape[-2]."""
        y = as_tensor(sinogram)
        if y.ndim < 2:
            raise InputError(f"The sinogram is {dims(y.shape)}, but needs an axis of views and one of bins.")
        views, bins = y.shape[-2:]
        response = ramp_response(bins, choice("filter", str(filter_name).lower(), WINDOWS)) * math.pi / views
        length = 2 * (len(response) - 1)
        filtered = torch.fft.irfft(torch.fft.rfft(y, length) * response.to(y.dtype).to(y.device), length)
        return _like(sinogram, filtered[..., :bins].contiguous())

    def _grid(self) -> geometry.Grid:
        if self.volume.shape is None:
            raise InputError("The volume has no size yet. Call its set_size, or forward, before backward.")
        center = list(self.volume.center)[::-1]
        if self._beam.ndim == 2:
            center[0] = -center[0]
        return geometry.Grid(self.volume.shape, list(self.volume.voxel_size)[::-1], center)

    def _projector(self, beam: geometry.Beam, grid: geometry.Grid) -> Projector:
        if beam.shape not in self._projectors or self._projectors[beam.shape].grid != grid:
            self._projectors[beam.shape] = Projector(beam, grid)
        return self._projectors[beam.shape]

    def _mirror(self, image: Tensor) -> Tensor:
        """torch-radon's 2D beams are ours mirrored in y. Its cone is ours."""
        return image.flip(-2) if self._beam.ndim == 2 else image


class ParallelBeam(_Transform):
    """Version 2. Here and below, `angles` is a list of radians, or a tuple (start, end, n)."""

    def __init__(
        self, det_count: int, angles: Any, det_spacing: float = 1.0, volume: Volume2D | None = None
    ) -> None:
        detector = count("det_count", det_count), positive("det_spacing", det_spacing)
        super().__init__(geometry.ParallelBeam(_angles(angles), *detector), volume)


class FanBeam(_Transform):
    """Version 2. Both distances are measured from the centre."""

    def __init__(
        self,
        det_count: int,
        angles: Any,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        volume: Volume2D | None = None,
    ) -> None:
        near, far = _distances(count("det_count", det_count), src_dist, det_dist)
        bin_size = far / near if det_spacing is None else positive("det_spacing", det_spacing)
        super().__init__(geometry.FanBeam(_angles(angles), det_count, bin_size, near, far), volume)


class ConeBeam(_Transform):
    """Version 2. `pitch` is the feed per turn."""

    def __init__(
        self,
        det_count_u: int,
        angles: Any,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_count_v: int = -1,
        det_spacing_u: float = 1.0,
        det_spacing_v: float = -1.0,
        pitch: float = 0.0,
        base_z: float = 0.0,
        volume: Volume3D | None = None,
    ) -> None:
        bins, bin_size = count("det_count_u", det_count_u), positive("det_spacing_u", det_spacing_u)
        rows = det_count_v if det_count_v > 0 else bins
        row_size = det_spacing_v if det_spacing_v > 0 else bin_size
        scanner = rows, bins, row_size, bin_size, *_distances(bins, src_dist, det_dist)
        super().__init__(geometry.ConeBeam(_angles(angles), *scanner, feed=pitch, start_z=base_z), volume)


class _SquareTransform(_Transform):
    """Version 1, whose images have a fixed size and unit pixels."""

    def __init__(self, beam: geometry.ParallelBeam | geometry.FanBeam, resolution: int, clip: bool) -> None:
        super().__init__(beam, None)
        self.resolution, self.clip_to_circle = resolution, clip
        self.volume.shape = (resolution, resolution)

    def forward(self, x: Any) -> Tensor:
        return _like(x, super().forward(self._clip(as_image(x, (self.resolution, self.resolution)))))

    def backward(self, sinogram: Any) -> Tensor:
        return self._clip(super().backward(sinogram))

    backprojection = backward

    def _clip(self, image: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return image
        position = torch.arange(self.resolution, device=image.device) - (self.resolution - 1) / 2
        return image.masked_fill(position.hypot(position[:, None]) > self.det_count / 2, 0)


class Radon(_SquareTransform):
    """Version 1's parallel beam."""

    def __init__(
        self,
        resolution: int,
        angles: Any,
        det_count: int = -1,
        det_spacing: float = 1.0,
        clip_to_circle: bool = False,
    ) -> None:
        resolution = count("resolution", resolution)
        bins, bin_size = det_count if det_count > 0 else resolution, positive("det_spacing", det_spacing)
        super().__init__(geometry.ParallelBeam(angles, bins, bin_size), resolution, clip_to_circle)


class RadonFanbeam(_SquareTransform):
    """Version 1's fan beam. As there, leaving out `det_distance` also sets `det_spacing` to 2."""

    def __init__(
        self,
        resolution: int,
        angles: Any,
        source_distance: float,
        det_distance: float = -1,
        det_count: int = -1,
        det_spacing: float = -1,
        clip_to_circle: bool = False,
    ) -> None:
        resolution, near = count("resolution", resolution), positive("source_distance", source_distance)
        far = near + (near if det_distance < 0 else det_distance)
        bin_size = far / near if det_spacing < 0 or det_distance < 0 else det_spacing
        beam = geometry.FanBeam(angles, det_count if det_count > 0 else resolution, bin_size, near, far)
        super().__init__(beam, resolution, clip_to_circle)


def _angles(angles: Any) -> Any:
    if not (isinstance(angles, tuple) and len(angles) == 3):
        return angles
    start, end, n = angles
    n = count("n in angles=(start, end, n)", n)
    return start + (end - start) / n * torch.arange(n, dtype=torch.float64, device="cpu")


def _distances(bins: int, src_dist: float | None, det_dist: float | None) -> tuple[float, float]:
    """From the source to the centre, and to the detector."""
    near = bins if src_dist is None else positive("src_dist", src_dist)
    return near, near + (near if det_dist is None else number("det_dist", det_dist, low=0))


def _refine(y: Tensor, factor: int) -> Tensor:
    lines = interpolate(y.reshape(-1, 1, y.shape[-1]), scale_factor=factor, mode="linear")
    return lines.reshape(*y.shape[:-1], y.shape[-1] * factor)


def _like(given: Any, result: Tensor) -> Tensor:
    return result.to(given.dtype) if isinstance(given, Tensor) and given.is_floating_point() else result

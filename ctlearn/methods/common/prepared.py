"""A prepared scan, and the way back from a method's result of it to one of the user's scan."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctlearn.geometry import Grid
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import lengthen
from ctlearn.physics.resample import resample
from ctlearn.solvers.box import Box


class SetAside(NamedTuple):
    """The metal that was taken out of a scan. Its leading axes are flattened."""

    image: Tensor  # on the source's grid and in the prepared scan's unit: FBP of what the metal's rays lost
    beneath: Tensor  # likewise, a smooth FBP of what they were left with
    rays: Tensor


class Changes(NamedTuple):
    """What a preparation did, as far as it has to be undone."""

    grid: Grid  # the prepared one, before it was lengthened
    kept: slice  # where that lies in the lengthened one
    scaled: bool
    subtracted: Tensor | None  # the line integrals of the outside
    seen: Tensor | None  # the voxels of the source's grid that were measured, unless all count as such
    metal: SetAside | None
    box: Box | None  # the constraints on the source's grid


@dataclass(frozen=True, eq=False)
class Prepared:
    """A scan as a method takes it, and the way back from that method's result.

    Args:
        source: The scan as it was given.
        scan: The scan for `forward`. Its attenuation is `scale` times the source's, perhaps on another grid.
        scale: A number for each slice or volume, to broadcast against either scan.
        box: The constraints on the prepared scan's grid and in its unit, if the user set any.
        density: The attenuation that was assumed beyond the field of view, if the scan is truncated.
        changes: What `restore` undoes.
    """

    source: Scan
    scan: Scan
    scale: Tensor
    box: Box | None
    density: Tensor | None
    changes: Changes

    def place(self, image: Tensor) -> Tensor:
        """Return an image of the source as one of the prepared scan, with NaN beyond its own grid."""
        grid, wide = self.source.grid, self.changes.grid
        if wide != grid:
            inside = resample(image.new_ones(grid.shape), grid, wide)
            image = resample(image, grid, wide).where(inside > 0.99, math.nan)
        return lengthen(image, self.scan, self.changes.kept) * self.scale

    def crop(self, image: Tensor) -> Tensor:
        """Return an image of the prepared scan's grid on the source's, with its values as they are."""
        if self.scan.grid.ndim == 3:
            image = image[..., self.changes.kept, :, :]
        if image.is_floating_point():
            return _regridded(image, self.changes.grid, self.source.grid)
        return _regridded(image.float(), self.changes.grid, self.source.grid).round().to(image.dtype)

    def restore(self, result: Reconstruction) -> Reconstruction:
        """Turn a result of the prepared scan into one of the source, in place, and return it."""
        prepared_image, changes = result.image, self.changes
        vars(result).update({name: self._restored(name, values) for name, values in result.tensors().items()})
        result.stages = {name: self._restored(name, values) for name, values in result.stages.items()}
        result.scan = self._scan_of(result.scan)
        if changes.seen is not None:
            result.image = result.image * changes.seen
        if changes.grid != self.source.grid or changes.subtracted is not None:
            result.outside = self._outside(prepared_image, result.image)
        if changes.metal is not None:
            self._put_back(result, changes.metal)
        if changes.box is not None:
            result.image = changes.box.project(result.image)
        return result

    def _scan_of(self, own: Scan) -> Scan:
        """Return the source, with whatever a method has said of its result through its `own` scan."""
        if own.grid != self.scan.grid or own.spectrum is not self.scan.spectrum:
            return own
        said: dict[str, Any] = {}
        if own.water != self.scan.water:
            said["water"] = own.water
        if own.placement is not None and not own.affine().equal(self.scan.affine()):
            said |= {"placement": own.placement, "source": own.source}
        return self.source.replace(**said) if said else self.source

    def _restored(self, name: str, values: Tensor) -> Tensor:
        grid = self.scan.grid
        is_image = values.shape[-grid.ndim :] == grid.shape and name != "sinogram"
        if is_image and grid != self.source.grid:
            values = self.crop(values)
        has_unit = values.is_floating_point() and (is_image or name == "sinogram")
        return values / self.scale if self.changes.scaled and has_unit else values

    @torch.no_grad()
    def _outside(self, prepared_image: Tensor, image: Tensor) -> Tensor | None:
        """Return the line integrals of what the method or the preparation saw, and the result leaves out."""
        beam = self.source.geometry
        if image.shape[: -beam.ndim] != self.source.leading:
            return None
        whole: Tensor = Projector(beam, self.scan.grid)(prepared_image.to(self.scan.sinogram))
        if self.changes.subtracted is not None:
            whole += self.changes.subtracted
        return whole.div_(self.scale).sub_(Projector(beam, self.source.grid)(image.to(whole)))

    def _put_back(self, result: Reconstruction, metal: SetAside) -> None:
        """Add the metal, less any that the method has continued into its place from the next slices."""
        tissue = result.stages["tissue"] = result.image
        lost = metal.image.reshape(tissue.shape).to(tissue) / self.scale
        beneath = metal.beneath.reshape(tissue.shape).to(tissue) / self.scale
        result.image = tissue + (lost - (tissue - beneath).clamp_min(0)).clamp_min(0)
        mask = ~metal.rays.reshape(self.source.sinogram.shape)
        if self.source.mask is not None:
            mask &= self.source.mask
        result.scan = self.source.with_sinogram(self.source.sinogram, mask=mask)


def _regridded(image: Tensor, wide: Grid, grid: Grid) -> Tensor:
    """Return an image on a grid that lies within its own. On the same lattice, that is a plain crop."""
    first = [(grid.origin[k] - wide.origin[k]) / wide.spacing[k] for k in (-2, -1)]
    if wide.spacing != grid.spacing or any(abs(index - round(index)) > 1e-3 for index in first):
        return resample(image, wide, grid)
    top, left = (round(index) for index in first)
    return image[..., top : top + grid.shape[-2], left : left + grid.shape[-1]].contiguous()

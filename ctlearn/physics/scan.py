"""Measurements, with everything needed to reconstruct them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Self

import torch
from torch import Tensor

from ctlearn.devices import resident, send
from ctlearn.errors import InputError, dims, number, positive
from ctlearn.geometry import Beam, Grid
from ctlearn.operators.library import as_sinogram, as_tensor
from ctlearn.operators.plans import check_pair
from ctlearn.physics.inpainting import inpaint_
from ctlearn.physics.spectral.water import correct_for_water
from ctlearn.physics.spectrum import Spectrum, with_channels
from ctlearn.physics.units import WATER
from ctlearn.physics.volume import as_affine, as_boolean, check_finite, grid_affine

_LARGEST_KEPT_FIELD = 1 << 24  # voxels


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """A scan is a sinogram together with everything that is needed to reconstruct it.

    Args:
        sinogram: The line integrals, -log(counts / photons), of shape (..., view, bin) or
            (..., view, row, bin). Leading axes hold slices or energy channels.
        geometry: The beam that measured it.
        grid: The grid to reconstruct on. By default it spans the field of view at the detector's resolution.
        photons: The unattenuated count per ray: a number, or an array that broadcasts against the sinogram.
            Without it, methods estimate the dose from the noise.
        spectrum: The `Spectrum` of a polychromatic scan. The sinogram's first axis is then the channel.
        water: The attenuation of 0 HU, in 1/mm.
        electronic_noise: The standard deviation of the detector's read-out noise, in counts.
        placement: The 4 × 4 matrix from the scanner's (x, y, z, 1) to the patient's LPS millimetres. In a
            stack of 2D scans, z is the slice's index.
        source: The DICOM attributes of the `Volume` that was scanned.
        mask: A boolean array that broadcasts against the sinogram, and is true for the rays to use. The
            others may hold anything, even NaN, since the scan replaces them by interpolation. FBP uses the
            interpolated values, while solvers and the audit give those rays no weight.
        slice_spacing: For a stack of adjacent detector rows along the last leading axis, their distance in
            mm. Methods may then use a slice's neighbours. A batch of unrelated slices has none.
        estimate: A rough image of all that the sinogram holds, in 1/mm and shaped like the result. It says
            that nothing lies outside the grid, and solvers start from it. Another grid discards it.
        validate: Whether to check the values of a tensor on a GPU, which waits for the GPU.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> beam = ct.ParallelBeam(np.deg2rad(np.arange(180)), bins=64, bin_size=0.5)
    >>> counts = np.full((3, 180, 64), 9000.0)  # three slices
    >>> scan = ct.Scan(-np.log(counts / 1e4), beam, photons=1e4)
    >>> scan.leading, scan.grid.shape
    ((3,), (64, 64))
    """

    sinogram: Tensor
    geometry: Beam
    grid: Grid
    photons: Tensor | None
    spectrum: Spectrum | None
    water: float
    electronic_noise: float
    placement: Tensor | None
    source: dict[str, str]
    mask: Tensor | None
    slice_spacing: float | None
    estimate: Tensor | None

    def __init__(
        self,
        sinogram: Any,
        geometry: Beam,
        grid: Grid | None = None,
        photons: Any = None,
        spectrum: Spectrum | None = None,
        water: float = WATER,
        *,
        electronic_noise: float = 0.0,
        placement: Any = None,
        source: Mapping[str, str] | None = None,
        mask: Any = None,
        slice_spacing: float | None = None,
        estimate: Tensor | None = None,
        validate: bool = True,
    ) -> None:
        if not isinstance(geometry, Beam):
            raise InputError(f"A scan's geometry is a beam, such as a FanBeam, but is {geometry!r}.")
        grid = geometry.default_grid() if grid is None else grid
        check_pair(geometry, grid)
        sinogram = as_sinogram(sinogram, geometry.shape)
        if sinogram.numel() == 0:
            raise InputError(f"The sinogram is empty: {dims(sinogram.shape)}.")
        if mask is not None:
            mask = _as_mask(mask, sinogram)
            sinogram = inpaint_(sinogram.clone(), ~mask, range(-1, -1 - geometry.ndim, -1))
        if validate or sinogram.is_cpu:
            check_finite("The sinogram", sinogram)
        if spectrum is not None:
            sinogram = with_channels(sinogram, spectrum, geometry.shape)
        self.__dict__.update(
            sinogram=sinogram,
            geometry=geometry,
            grid=grid,
            photons=None if photons is None else _as_photons(photons, sinogram, validate),
            spectrum=spectrum,
            water=positive("water", water),
            electronic_noise=number("electronic_noise", electronic_noise, low=0),
            placement=None if placement is None else as_affine("placement", placement),
            source=dict(source or {}),
            mask=mask,
            slice_spacing=None if slice_spacing is None else positive("slice_spacing", slice_spacing),
            estimate=_fitting(estimate, sinogram, grid),
        )

    @property
    def leading(self) -> tuple[int, ...]:
        """The batch shape: the lengths of the sinogram's axes before the view's, which may be none."""
        return tuple(self.sinogram.shape[: -self.geometry.ndim])

    @property
    def field(self) -> Tensor:
        """The field-of-view mask: a boolean image on the scan's grid and on the sinogram's device."""
        device = self.sinogram.device
        if device.type == "cpu" or math.prod(self.grid.shape) > _LARGEST_KEPT_FIELD:
            return send(self.geometry.sees(self.grid), device)
        return resident(_field(self.geometry, self.grid), device).clone()

    def affine(self, grid: Grid | None = None) -> Tensor:
        """Return the matrix from an (x, y, z, 1) index on `grid`, by default the scan's, to LPS mm."""
        grid = grid or self.grid
        affine = grid_affine(grid)
        if self.placement is not None:
            return self.placement @ affine
        if grid.ndim == 2:
            affine[2, 2] = grid.spacing[-1]  # nothing is known of the slices' distance
        return affine

    def replace(self, **changes: Any) -> Self:
        """Return the scan with other values for some of the constructor's arguments."""
        if changes.get("grid", self.grid) != self.grid:
            changes.setdefault("estimate", None)
        if changes.keys() & {"sinogram", "mask"}:
            return dataclasses.replace(self, **changes)
        return self._filled(**{"validate": isinstance(changes.get("photons"), Tensor)} | changes)

    def with_sinogram(self, sinogram: Tensor, **changes: Any) -> Self:
        """Like `replace`, for values that are finite throughout. Those under the mask stay as they are."""
        return self._filled(sinogram=sinogram, **changes)

    def map_rays(self, select: Callable[[Tensor], Tensor], **changes: Any) -> Self:
        """Return the scan with `select` applied to the sinogram, and likewise to the photons and the mask.

        These two come with all of the sinogram's axes, but keep a length of 1 along the views, rows or bins
        if they do not vary there.
        """
        return self.replace(**changes | self._selected(select), validate=False)

    def to(self, device: torch.device | str) -> Self:
        """Return the scan with its sinogram, photons and mask on a device."""
        tensors = {name: getattr(self, name) for name in ("sinogram", "photons", "mask", "estimate")}
        return self._filled(**{name: v.to(device) for name, v in tensors.items() if v is not None})

    def water_corrected(self) -> Self:
        """Return a spectral scan as a plain one, corrected for beam hardening in water."""
        if self.spectrum is None:
            return self
        sinogram, photons = correct_for_water(self.sinogram, self.photons, self.spectrum, self.water)
        return self.replace(sinogram=sinogram, photons=photons, spectrum=None)

    def batches(self, size: int) -> Iterator["Scan"]:
        """Yield the scan in parts that each have one leading axis, of at most `size` slices or volumes.

        Energy channels become plain slices, corrected for beam hardening in water.
        """
        if self.spectrum is not None:
            yield from self.water_corrected().batches(size)
            return
        flat = self.flattened()
        for first in range(0, len(flat.sinogram), size):
            yield flat.select(slice(first, first + size))

    def flattened(self) -> Self:
        """Return a scan without a spectrum with one leading axis. Several stacks become unrelated slices."""
        total, ndim = math.prod(self.leading), self.geometry.ndim
        one_stack = self.leading[-1:] == (total,)
        flat = self._each_image(lambda values: values.reshape(total, *values.shape[-ndim:]))
        return flat if one_stack else flat._filled(slice_spacing=None)

    def select(self, index: slice | Tensor) -> Self:
        """Return some slices or volumes along the first axis. Only a range of a stack is still a stack."""
        part = self._each_image(itemgetter(index))
        adjacent = isinstance(index, slice) and index.step in (None, 1)
        return part if adjacent or len(self.leading) > 1 else part._filled(slice_spacing=None)

    def _each_image(self, select: Callable[[Tensor], Tensor]) -> Self:
        estimate = None if self.estimate is None else select(self.estimate)
        return self._filled(**self._selected(select), estimate=estimate)

    def __repr__(self) -> str:
        return f"Scan({dims(self.sinogram.shape)}, {self.geometry}, {self.grid})"

    def _selected(self, select: Callable[[Tensor], Tensor]) -> dict[str, Any]:
        ndim = self.geometry.ndim
        per_ray = {"sinogram": self.sinogram, "photons": self.photons, "mask": self.mask}
        return {
            name: select(values.expand(*self.leading, *((1,) * ndim + values.shape)[-ndim:]))
            for name, values in per_ray.items()
            if values is not None
        }

    def _filled(self, **changes: Any) -> Self:
        """Like `replace`, for changes that leave the values sound and the mask's gaps filled."""
        arguments: dict[str, Any] = {"validate": False, **changes, "mask": None}
        scan = dataclasses.replace(self, **arguments)
        scan.__dict__["mask"] = changes.get("mask", self.mask)
        return scan


@functools.lru_cache(maxsize=4)
def _field(geometry: Beam, grid: Grid) -> Tensor:
    return geometry.sees(grid)


def _fitting(estimate: Tensor | None, sinogram: Tensor, grid: Grid) -> Tensor | None:
    """Return the estimate with the sinogram's leading axes, or None if it is of other slices."""
    shape = (*sinogram.shape[: -grid.ndim], *grid.shape)
    if estimate is None or estimate.numel() != math.prod(shape):
        return None
    return estimate.reshape(shape).to(sinogram)


def _as_photons(values: Any, sinogram: Tensor, validate: bool) -> Tensor:
    photons = as_tensor(values).to(sinogram.dtype)
    _check_broadcast("photons", photons, sinogram)
    if (validate or photons.is_cpu) and not (photons.isfinite() & (photons > 0)).all():
        check_finite("photons", photons)
        raise InputError(f"photons must be above zero, but reaches {float(photons.min()):g}.")
    return send(photons, sinogram.device)


def _as_mask(values: Any, sinogram: Tensor) -> Tensor:
    mask = as_boolean("mask", values).to(sinogram.device)
    _check_broadcast("mask", mask, sinogram)
    return mask


def _check_broadcast(name: str, values: Tensor, sinogram: Tensor) -> None:
    pairs = zip(values.shape[::-1], sinogram.shape[::-1], strict=False)
    if values.ndim > sinogram.ndim or any(n not in (1, wanted) for n, wanted in pairs):
        raise InputError(
            f"{name} is {dims(values.shape)}, which does not broadcast against the sinogram's "
            f"{dims(sinogram.shape)}. Give one number, or keep an axis of length 1 wherever it does not vary."
        )

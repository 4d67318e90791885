"""The one way into every method: what is done to a scan before `forward`, and undone after it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common import surroundings, truncation
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.metal import (
    MetalOption,
    bulk_attenuation,
    direct_image,
    find_metal,
    glance,
    metal_on,
    starved_rays,
    without_metal,
)
from ctlearn.methods.common.prepared import Changes, Prepared, SetAside
from ctlearn.physics import Scan, Spectrum
from ctlearn.physics.long_object import lengthen, pad_long_object
from ctlearn.physics.noise import order_one, ray_photons, rescaled, with_dose, with_same_noise
from ctlearn.physics.resample import resample
from ctlearn.physics.spectral.materials import components
from ctlearn.physics.spectral.model import SpectralModel
from ctlearn.solvers.box import Box

_WATER_ACROSS = (
    0.05,
    4.0,
    40.0,
)  # the line integral of water across a grid: the least, a usual one, the most
_NEAR_DECADE = 1.33
_TRUNCATED_DOUBT = 1.7  # the factor by which a truncated scan's bulk may be misjudged


@dataclass(frozen=True)
class Needs:
    """What a method needs of a scan. `Method.reconstruct` sees to it, and the defaults suit any algorithm.

    Args:
        whole_object: The grid holds all that the rays meet, as anything that projects an image needs. It is
            widened, or the projections of a coarse image of the outside are subtracted.
        whole_projections: The views fall to zero at the detector's ends, as FBP needs.
        long_object: A 3D grid is lengthened to hold all that its rays meet.
        noise: The scan states its `photons`, perhaps for each ray.
        metal: The rays through metal, and those that no photon passed, are masked and interpolated, and the
            metal is put back afterwards. "auto" does so where they harm the image. It may also be true,
            false, or the HU above which a voxel is metal.
        metal_passes: How often the prior of that interpolation is made anew from its own result.
        tissue: For a method that knows tissue by its HU, the range of attenuation that it knows, in units of
            the scan's water. An object of another material is scaled to resemble water.
        channels: A spectral scan stays as it is, and is not corrected for water.
        constraints: The user's bounds and support, which `forward` takes as the keyword `box`.
        batches: `forward` may be given any few slices at a time, whatever the method's `slice_context`.

    >>> import ctlearn as ct
    >>> zoomed = ct.data.example_scan().replace(grid=ct.Grid((12, 12), 4.0))
    >>> ct.methods.prepare(zoomed, ct.methods.Needs(whole_object=False)).scan.grid.shape
    (12, 12)
    """

    whole_object: bool = True
    whole_projections: bool = True
    long_object: bool = True
    noise: bool = True
    metal: MetalOption = "auto"
    metal_passes: int = 2
    tissue: tuple[float, float] | None = None
    channels: bool = False
    constraints: Constraints | None = None
    batches: bool = False


FORMULA = Needs(whole_object=False, long_object=False, noise=False, metal=False)  # those of FBP
NOTHING = Needs(whole_object=False, whole_projections=False, long_object=False, noise=False, metal=False)


class Calibration(NamedTuple):
    """What `prepare` chooses from a volume as a whole, and must not choose anew for each of its slabs."""

    scale: Tensor
    density: Tensor | None  # of what lies beyond the field of view, in the prepared scan's unit


def prepare(
    scan: Scan,
    needs: Needs = Needs(),
    *,
    calibration: Calibration | None = None,
    extent: int | None = None,
    box: Box | None = None,
    hardest: Scan | None = None,
) -> Prepared:
    """Return a scan as a method with these `needs` takes it. An ordinary scan stays as it is.

    Each slice or volume is treated by itself, but all get the grid that the widest of them needs.

    Args:
        scan: A scan with any leading axes, which the prepared one keeps.
        needs: What to see to.
        calibration: The choices that were made for a volume of which the scan is a slab.
        extent: The `surroundings.reach` to choose the grid for, in place of the scan's own.
        box: The constraints on the scan's grid, in place of those of `needs`.
        hardest: The same slices in the hardest channel, if the scan is a part of a spectral one.

    >>> import ctlearn as ct
    >>> zoomed = ct.data.example_scan().replace(grid=ct.Grid((12, 12), 4.0))
    >>> ct.methods.prepare(zoomed).scan.grid.shape
    (48, 48)
    """
    keeps_channels = needs.channels and scan.spectrum is not None
    flat = scan.water_corrected().flattened()
    if scan.spectrum is not None and needs.metal:
        hardest = flat.select(hardest_channel(scan, torch.arange(len(flat.sinogram), device="cpu")))
    if box is None and needs.constraints is not None and needs.constraints.given:
        box = needs.constraints.box(scan)

    steps = _Steps(flat, needs, linear=not keeps_channels)
    steps.scale_values(calibration)
    steps.choose_grid(extent)
    steps.set_metal_aside(hardest)
    steps.fill_in_noise()
    steps.account_for_outside(calibration)
    return steps.finish(scan, box)


def hardest_channel(scan: Scan, index: Tensor) -> Tensor:
    """Return the same slices of a flattened spectral scan in the channel where bone is least like metal."""
    assert scan.spectrum is not None
    channels = scan.spectrum.channels
    channel = int(scan.spectrum.mean_kev().reshape(channels, -1).mean(1).argmax())
    each = math.prod(scan.leading) // channels
    return index % each + channel * each


def reach(scan: Scan, needs: Needs) -> Tensor:
    """Return the `surroundings.reach` of a scan with one leading axis, if it decides the method's grid."""
    if not needs.whole_object or (needs.constraints is not None and needs.constraints.confine_to(scan.grid)):
        return torch.zeros(scan.leading, dtype=torch.long, device="cpu")
    batches = scan.batches(SLICE_BATCH)
    return torch.cat([surroundings.reach(batch, needs.whole_projections) for batch in batches]).cpu()


class _Steps:
    """Prepares a scan with one leading axis, step by step.

    `linear` is false for a spectral scan that keeps its channels, which no factor can rescale.
    """

    def __init__(self, scan: Scan, needs: Needs, linear: bool) -> None:
        self.scan = scan
        self.needs = needs
        self.linear = linear
        self.grid = scan.grid  # the user's
        self.scale = scan.sinogram.new_ones(len(scan.sinogram), *[1] * scan.grid.ndim)
        self.scaled = False
        self.metal: SetAside | None = None
        self.density: Tensor | None = None
        self.subtracted: Tensor | None = None
        self.seen: Tensor | None = None
        self.outside: surroundings.Outside | None = None

    def scale_values(self, calibration: Calibration | None) -> None:
        if not self.linear:
            return
        water = self.scan.water
        factor = order_one(self.scan) if calibration is None else float(calibration.scale)
        if factor != 1:
            self.scan, self.scale, self.scaled = rescaled(self.scan, factor), factor * self.scale, True
        if self.needs.tissue is None:
            return
        least, usual, most = (value / max(self.grid.size[-2:]) for value in _WATER_ACROSS)
        new_water = water if least <= water <= most else usual
        if calibration is None:
            ratio = _unlike_water(self.scan, self.needs.tissue)
            factors = new_water / (self.scan.water * ratio)
            if (factors != 1).any():
                self.scan = with_same_noise(self.scan, factors * self.scan.sinogram, factors)
                self.scale, self.scaled = factors * self.scale, True
        self.scan = self.scan.replace(water=new_water)

    def choose_grid(self, extent: int | None) -> None:
        self.reach = reach(self.scan, self.needs)
        extent = int(self.reach.max()) if extent is None else extent
        self.wide = surroundings.holding_grid(self.scan, extent, only_field=self.needs.whole_projections)

    def set_metal_aside(self, hardest: Scan | None) -> None:
        if not self.needs.metal:
            return
        scan, grid = self.scan, self.wide
        starved = starved_rays(scan)
        if not self.needs.whole_object and surroundings.reach(scan, only_field=True).any():
            grid = surroundings.field_grid(scan)
        whole = scan.replace(grid=grid)
        witness = whole
        if hardest is not None:
            witness = whole.with_sinogram(hardest.sinogram * self.scale, photons=None, mask=hardest.mask)
        found = find_metal(witness, self.needs.metal)
        if found is not None:
            sinogram, mask = without_metal(whole, found, self.needs.metal_passes)
            lost = direct_image(scan.with_sinogram(scan.sinogram - sinogram, mask=None), "ramp")
            lost = lost.clamp_min_(0) * metal_on(self.grid, found, grid)
            beneath = direct_image(scan.with_sinogram(sinogram, mask=None), "hann")
            self.metal = SetAside(lost, beneath, found.rays)
            scan = scan.with_sinogram(sinogram, mask=mask)
        if starved is not None:
            mask = ~starved if scan.mask is None else scan.mask & ~starved
            scan = scan.with_sinogram(scan.sinogram, mask=mask)
        self.scan = scan

    def fill_in_noise(self) -> None:
        if self.needs.noise and self.linear and self.scan.photons is None:
            size = SLICE_BATCH if self.grid.ndim == 2 else 1
            doses = [ray_photons(batch) for batch in self.scan.batches(size)]
            photons = doses[0] if len(doses) == 1 else torch.cat(doses)
            self.scan = self.scan.replace(photons=photons, validate=False)

    def account_for_outside(self, calibration: Calibration | None) -> None:
        needs, source = self.needs, self.scan
        self.scan = source.replace(grid=self.wide)
        if needs.whole_object:
            cut = send(self.reach == surroundings.BEYOND_FIELD, source.sinogram.device)
        elif not needs.whole_projections:
            return
        elif calibration is not None and calibration.density is not None:
            cut = source.sinogram.new_ones(source.leading, dtype=torch.bool)
        else:
            cut = truncation.is_cut_off(source)
        if cut.any():
            fixed = None if calibration is None else calibration.density
            self.density = truncation.outer_density(source) if fixed is None else fixed.to(self.scale)
            self._complete(cut.reshape(self.scale.shape), self.density)
        elif not needs.whole_object and self.grid.ndim == 3:
            self.seen = source.field
        near = surroundings.zoom_grid(source, self.wide) if self.wide != self.grid and self.linear else None
        if near is not None:
            self._subtract(surroundings.around_zoom(self.scan, near).line_integrals(source.geometry))
            self.scan, self.outside = self.scan.replace(grid=near), None

    def _complete(self, cut: Tensor, density: Tensor) -> None:
        """Remove what lies beyond the grid or the field of view from the slices that are `cut` off."""
        needs, beam = self.needs, self.scan.geometry
        if not needs.whole_object:
            truncation.require_enough_turn(self.scan)
        if needs.whole_object:
            kept = None if needs.whole_projections else self.wide
            self.outside = surroundings.around_field(self.scan, kept, density)
            self._subtract(self.outside.line_integrals(beam) * cut)
            self.outside = self.outside if cut.all() and kept is not None else None
        if needs.whole_projections:
            y = truncation.completed(self.scan, density)
            y = y if cut.all() else y.where(cut, self.scan.sinogram)
            self._take(y)
        seen = self.scan.replace(grid=self.grid).field
        radius = truncation.measured_radius(beam)
        if needs.whole_projections and radius < beam.field_radius:
            seen = seen & send(torch.hypot(*self.grid.positions()[-2:]) <= radius, seen.device)
        self.seen = seen | ~cut

    def _take(self, sinogram: Tensor) -> None:
        """Go on with other line integrals. Their dose is worked out only for a method that needs it."""
        scan = self.scan if self.needs.noise else self.scan.replace(photons=None)
        self.scan = with_same_noise(scan, sinogram)

    def _subtract(self, integrals: Tensor) -> None:
        self._take(self.scan.sinogram - integrals)
        self.subtracted = integrals if self.subtracted is None else self.subtracted + integrals

    def finish(self, source: Scan, box: Box | None) -> Prepared:
        """Return the result with the source's leading axes, on a grid that is long enough."""

        def shaped(values: Tensor) -> Tensor:
            return values.reshape(*source.leading, *values.shape[1:])

        scan = self.scan
        if scan.leading != source.leading:
            scan = scan.map_rays(shaped, slice_spacing=source.slice_spacing)
        if not self.linear:
            scan = self._spectral(source, scan)
        grid, kept = scan.grid, slice(None)
        if self.needs.long_object:
            scan, kept = pad_long_object(scan)
        if self.outside is not None and self.linear:  # a solver is slow to find the level that it has settled
            scan = scan.replace(estimate=resample(self.outside.rest, self.outside.grid, scan.grid))

        subtracted = None if self.subtracted is None else shaped(self.subtracted)
        seen = shaped(self.seen) if self.seen is not None and self.seen.ndim > grid.ndim else self.seen
        changes = Changes(grid, kept, self.scaled, subtracted, seen, self.metal, box)
        box = None if box is None else self._placed(box, source, scan, changes)
        return Prepared(source, scan, shaped(self.scale), box, self.density, changes)

    def _spectral(self, source: Scan, corrected: Scan) -> Scan:
        """Return a spectral scan with the changes that its water-corrected counterpart has undergone."""
        scan = with_dose(source) if self.needs.noise else source
        if self.metal is not None or self.density is not None:
            assert source.spectrum is not None
            thickness = corrected.sinogram.clamp_min(0) / corrected.water
            scan = with_same_noise(scan, _through_water(thickness, source.spectrum))
        return scan.with_sinogram(scan.sinogram, grid=corrected.grid, mask=corrected.mask)

    def _placed(self, box: Box, source: Scan, scan: Scan, changes: Changes) -> Box:
        """Return the constraints on the prepared scan's grid, and in its unit."""
        support = box.support
        if support is not None and changes.grid != self.grid:
            assert self.needs.constraints is not None
            support = self.needs.constraints.box(source.replace(grid=changes.grid)).support
        factor = float(self.scale.flatten()[0]) if self.scaled else 1.0
        support = None if support is None else lengthen(support, scan, changes.kept)
        return Box(factor * box.low, factor * box.high, support)


def _through_water(thickness: Tensor, spectrum: Spectrum) -> Tensor:
    """Return what each channel reads behind its own millimetres of water, as before the water correction."""
    water = thickness.new_tensor(components("water")).reshape(2, *[1] * (thickness.ndim - 1))
    models = (SpectralModel(Spectrum(spectrum.kev, weights[None])) for weights in spectrum.weights)
    return torch.cat([model(water * own) for model, own in zip(models, thickness, strict=True)])


def _unlike_water(scan: Scan, known: tuple[float, float]) -> Tensor:
    """Return by what factor each object's bulk is denser than water, or one if it is within that range.

    A power of ten is preferred, since that is how a mistaken unit shows.
    """
    image, grid = glance(scan)
    ratio = bulk_attenuation(image, grid.ndim) / scan.water
    doubt = torch.where(truncation.is_cut_off(scan), _TRUNCATED_DOUBT, 1.0).reshape(ratio.shape)
    familiar = (ratio * doubt >= known[0]) & (ratio / doubt <= known[1])
    decade = 10 ** ratio.log10().round()
    near_decade = (ratio / decade).log().abs() < math.log(_NEAR_DECADE)
    return decade.where(near_decade, ratio).masked_fill(familiar | (ratio <= 0), 1)

"""A first look at the whole of a 3D scan, binned, for what none of its slabs could tell by itself."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import detector_part
from ctlearn.methods.common import surroundings, truncation
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.coarse import half_turns
from ctlearn.methods.common.metal import MetalOption, find_metal
from ctlearn.methods.common.preparation import reach
from ctlearn.methods.common.slabs import Budget, Planner, divide, sample_around
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.long_object import Extent, as_slice
from ctlearn.physics.noise import with_dose, with_same_noise
from ctlearn.physics.resample import resample

Read = Callable[[range, range], Scan]  # returns some views and rows of a scan

_FACTORS = (2, 3, 4, 6, 8, 12, 16)  # by which the overview is coarser: the first that fits
_SHARE = 0.3  # of the budget, at most, for the binned scan and its image
_VIEWS = 1.0  # in half a turn, for each coarse pixel across
_FEWEST_CELLS = 8  # along either side of the binned detector
_AT_ONCE = 1 << 22  # rays that are binned at a time


class Overview:
    """Finds how far a scan's object reaches, what lies around the grid, and any metal.

    Attributes:
        planner: The planner for the grid that `prepare` would choose, and for the object's ends.
        factor: How much coarser an image of the whole is to be.
        truncated: Whether the image shows only the field of view.
        metal: A coarse boolean image of the metal, if there is any to set aside.
    """

    def __init__(
        self, method: Method, planner: Planner, read: Read, budget: Budget, device: torch.device
    ) -> None:
        assert planner.crossings is not None
        planner.crossings.check(planner.grid)
        self.planner, self._read = planner, read
        self.factor, binning = _coarsening(planner, budget)
        self.truncated = False
        self.metal: Tensor | None = None
        self._around: list[surroundings.Outside] = []
        scan = with_dose(binning.of(planner, read).flattened()).to(device)
        needs = method.needs_of(scan)
        # Wider bins would take an object that ends just inside the field of view for a truncated one.
        outline = binning._replace(rows=max(1, planner.geometry.shape[1] // _FEWEST_CELLS), bins=1)
        extent = int(reach(outline.of(planner, read).flattened(), needs).max())
        if extent != surroundings.WITHIN_GRID:
            scan = self._surround(scan, extent)
        self.planner = planner.on(scan.grid, Extent(scan).ends)
        if needs.metal:
            scan = self._set_metal_aside(scan, needs.metal)
        self._scan = scan.to("cpu")

    def coarser(self, grid: Grid) -> Grid:
        return grid.with_shape(tuple(math.ceil(n / self.factor) for n in grid.shape))

    def coarse_scan(self, grid: Grid) -> Scan:
        """Return the binned scan on a coarse grid, less its surroundings and its metal. Call this once."""
        scan = vars(self).pop("_scan").replace(grid=grid)
        if self.truncated and len(self._around) == 1:  # a solver is slow to find that image's level
            outside = self._around[0]
            scan = scan.replace(estimate=resample(outside.rest.cpu(), outside.grid, grid))
        return scan  # type: ignore[no-any-return]

    def subtract_surroundings(self, sinogram: Tensor, beam: Beam) -> None:
        """Take from some rays, in place, what they meet around the grid."""
        for outside in self._around:
            sinogram -= outside.line_integrals(beam)

    def without_outer_metal(self, slab: Scan) -> Scan:
        """Return a slab with the rays masked that meet metal above or below it."""
        if self.metal is None:
            return slab
        grid = self.coarser(self.planner.grid)
        outside = (grid.positions()[0] - slab.grid.center[0]).abs() > slab.grid.size[0] / 2
        A, y = Projector(slab.geometry, grid), slab.sinogram
        outer, inner = (A((self.metal & side).to(y)).reshape(y.shape) > 0 for side in (outside, ~outside))
        masked = _masked(slab, outer)
        # The method finds the slab's own metal by the values of its rays, so those are not interpolated.
        return masked.with_sinogram(y.where(inner, masked.sinogram))

    def _surround(self, scan: Scan, extent: int) -> Scan:
        """Return the binned scan on a grid that holds its object, or less what lies around that grid."""
        views, rows, _ = self.planner.geometry.shape
        unbinned = self._read(range(views), range(rows // 2, rows // 2 + 1)).replace(grid=scan.grid)
        wide = surroundings.holding_grid(unbinned, extent)

        def subtract(outside: surroundings.Outside) -> Scan:
            self._around.append(outside)
            return with_same_noise(scan, scan.sinogram - outside.line_integrals(scan.geometry))

        if extent == surroundings.BEYOND_FIELD:
            density = truncation.outer_density(scan)
            self.truncated = not surroundings.is_held(scan, density).all()
            if self.truncated:
                scan = subtract(surroundings.around_field(scan.replace(grid=wide), wide, density))
        near = surroundings.zoom_grid(unbinned, wide) if wide != scan.grid else None
        if near is not None:
            scan = subtract(surroundings.around_zoom(scan.replace(grid=wide), near))
        return scan.replace(grid=near or wide)

    def _set_metal_aside(self, scan: Scan, option: MetalOption) -> Scan:
        planner, grid = self.planner, self.coarser(scan.grid)
        metal = find_metal(scan.replace(grid=grid), True if option == "auto" else option)
        if metal is None:
            return scan
        if option == "auto":  # whether it leaves streaks shows only at full resolution
            fullest = int(metal.voxels.sum((0, 2, 3)).argmax()) * planner.depth // grid.shape[0]
            slab = planner.slab(sample_around(fullest, planner.depth))
            sample = self._read(slab.views, slab.rows).replace(grid=planner.grid.part([as_slice(slab.core)]))
            if find_metal(sample.flattened().to(scan.sinogram.device), option) is None:
                return scan
        self.metal = metal.voxels.cpu()
        return _masked(scan, metal.rays)


def _masked(scan: Scan, ignored: Tensor) -> Scan:
    return scan.replace(mask=~ignored if scan.mask is None else scan.mask & ~ignored, validate=False)


class _Binning(NamedTuple):
    """One view is kept of every `views`, and the means of so many `rows` and `bins`."""

    views: int
    rows: int
    bins: int

    def beam(self, beam: Beam) -> Beam:
        for axis, total, factor in (("row", beam.shape[1], self.rows), ("bin", beam.bins, self.bins)):
            beam = detector_part(beam, axis, range(total - total % factor), factor)
        return beam[:: self.views]

    def of(self, planner: Planner, read: Read) -> Scan:
        """Return all of a scan binned so, on the host. It is read a few views at a time."""
        beam, (total, rows, bins) = self.beam(planner.geometry), planner.geometry.shape
        views, cells = range(0, total, self.views), self.rows * self.bins
        joined: dict[str, Tensor] = {}
        for some in divide(range(len(views)), max(1, _AT_ONCE // (math.prod(planner.leading) * rows * bins))):
            part = read(views[as_slice(some)], range(rows)).to("cpu")
            for name in ("sinogram", "photons", "mask"):
                values = getattr(part, name)
                if values is not None:
                    if name not in joined:
                        joined[name] = torch.ones(*planner.leading, *beam.shape, device="cpu")
                    images = values.float().expand(part.sinogram.shape).reshape(-1, rows, bins)
                    target = joined[name][..., as_slice(some), :, :]
                    target.copy_(avg_pool2d(images, (self.rows, self.bins)).reshape(target.shape))
        return part.with_sinogram(
            joined["sinogram"],
            geometry=beam,
            grid=planner.grid,
            photons=joined["photons"].mul_(cells) if "photons" in joined else None,
            mask=joined["mask"] > 0.999 if "mask" in joined else None,
            electronic_noise=part.electronic_noise * cells**0.5,
        )


def _coarsening(planner: Planner, budget: Budget) -> tuple[int, _Binning]:
    """Return the factor by which the image of the whole is coarser, and the binning that suits it."""
    beam, grid = planner.geometry, planner.grid
    pitch, turns = beam.default_grid().spacing, half_turns(beam)
    across = min(max(grid.size[1:]), 2 * beam.field_radius) / max(grid.spacing[1:])
    for factor in _FACTORS:
        views = len(beam) * factor / (_VIEWS * across * turns)
        rows = min(round(factor * grid.spacing[0] / pitch[0]), beam.shape[1] // _FEWEST_CELLS)
        bins = min(round(factor * grid.spacing[-1] / pitch[-1]), beam.bins // _FEWEST_CELLS)
        binning = _Binning(*(max(1, int(n)) for n in (views, rows, bins)))
        values = 2 * math.prod(beam.shape) / math.prod(binning) + math.prod(grid.shape) / factor**3
        if 4 * math.prod(planner.leading) * values <= _SHARE * budget.host:
            break
    return factor, binning

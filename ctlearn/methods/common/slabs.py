"""Divides a stack, a cone beam or a helix into slabs of slices that fit in memory."""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ConeBeam, Grid
from ctlearn.memory import SLICE_BATCH, free_memory
from ctlearn.methods.common.base import Method
from ctlearn.operators.fbp.helical import is_helical
from ctlearn.physics import Scan
from ctlearn.physics.long_object import Crossings, clip

_PROBES = 9  # slices of a stack, in which matter is looked for
_FILLED = 0.4  # of the fullest slice's mass
SAMPLE = 8  # slices, with which a method is calibrated
_MULTIPLE = 4  # slabs start at multiples of it, so that networks and coarse grids stride as in the whole
_END_CONTEXTS = 3  # beyond the grid's ends, where no finished slab stands in for a long object
_THICKEST = 24  # contexts. A thicker slab of a stack would save under a tenth of the work
_STACK_VALUES = 1 << 23  # rays and voxels. Larger arrays cost more in page faults than they save
_CONE_VALUES = 1 << 26  # the same for FBP of a cone or a helix
_GPU_GAIN = 16  # a GPU wants that many more, to be kept busy
_SPARE = 0.15  # of the memory that is free, which is left for the allocator and for other programs
_WIDEST = 2.6  # field radii: the grid of a solver for a truncated scan
_RESULTS = 3  # the volumes that a method returns, at most
_FLOAT = 4  # bytes


class Budget(NamedTuple):
    """The bytes that a job may take on the host, and on its GPU if it has one."""

    host: float
    gpu: float | None = None

    @classmethod
    def free(cls, device: torch.device, sharing: int = 1) -> "Budget":
        """Return most of what is free, for one of so many processes on this machine."""
        host = (1 - _SPARE) * free_memory() / sharing
        if device.type != "cuda":
            return cls(host)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        on_each_gpu = math.ceil(sharing / torch.cuda.device_count())
        return cls(host, (1 - _SPARE) * (torch.cuda.mem_get_info(device)[0] + cached) / on_each_gpu)

    def at_most(self, limit: float) -> "Budget":
        return Budget(min(self.host, limit), None if self.gpu is None else min(self.gpu, limit))

    def less(self, held: float) -> "Budget":
        """Return what is left beside so many bytes on the host."""
        return self._replace(host=self.host - held)


class Need(NamedTuple):
    """The bytes that a job takes on the host, and on the device that computes, which may be the host too."""

    host: float
    device: float

    def fits(self, budget: Budget) -> bool:
        if budget.gpu is None:
            return self.host + self.device <= budget.host
        return self.host <= budget.host and self.device <= budget.gpu


class Slab(NamedTuple):
    core: range  # the slices that it contributes
    slices: range  # those that are reconstructed for it, which may pass the grid's ends
    views: range
    rows: range


class Planner:
    """The slabs in which a method can reconstruct a scan. Only the scan's layout is needed, not its values.

    `context` is the number of slices that a slab needs on each side, or None if the scan cannot be cut.
    `ends` says whether the object is known to stop within a 3D grid, below and above.

    Args:
        method: The method, which states its context. Its `working_copies` are the float32 values that it
            holds for each voxel, each ray and each pixel of one slice, beside any `workspace(shape)`.
        geometry: The scan's beam.
        grid: The scan's grid.
        leading: The sinogram's leading axes. The last one of a 2D scan is the stack that is cut.
        adjacent: Whether the slices of a stack are neighbours.
        subtracts: Whether what lies outside a solver's slab is subtracted from its rays. Otherwise the slab
            holds all that they meet, which is exact, and costs much more for a wide cone.
    """

    def __init__(
        self,
        method: Method,
        geometry: Beam,
        grid: Grid,
        leading: tuple[int, ...] = (),
        adjacent: bool = False,
        subtracts: bool = True,
    ) -> None:
        self.geometry, self.grid, self.leading = geometry, grid, leading
        self._copies = (*method.working_copies, 0)[:3]
        self._workspace = getattr(method, "workspace", lambda _: 0)
        self.crossings: Crossings | None = None
        self.ends = (False, False)
        if grid.ndim == 2:
            self.depth = leading[-1] if leading else 1
            self.context = method.slice_context
            if self.context and not adjacent:
                self.context = 0
        else:
            self.depth, self.context = grid.shape[0], method.cone_context
            # FBP fills the grid's corners too.
            self.crossings = Crossings(geometry, grid, grid.reach if self.context == 0 else None)
        self.subtracts = subtracts and bool(self.crossings and self.context)

    def on(self, grid: Grid, ends: tuple[bool, bool]) -> "Planner":
        """Return a solver's planner for a grid of the same slices, once the object's `ends` are known."""
        planner = copy.copy(self)
        planner.grid, planner.ends = grid, ends
        if grid != self.grid:
            planner.crossings = Crossings(self.geometry, grid)
        return planner

    def slab(self, core: range) -> Slab:
        """Return the slab around some slices."""
        context = self.context or 0
        below = context * (_END_CONTEXTS if core.start == 0 else 1)
        above = context * (_END_CONTEXTS if core.stop == self.depth else 1)
        slices = _aligned(range(core.start - below, core.stop + above)) if context else core
        if self.crossings is None:
            rows = clip(slices, self.depth)
            return Slab(core, rows, range(len(self.geometry)), rows)
        if self.context == 0:
            return Slab(core, core, *self._rays_of_fbp(core))
        reached = self.crossings.reach(core)  # beyond that, an end needs no more than any slab
        start = max(slices.start, min(reached.start, core.start - context))
        stop = min(slices.stop, max(reached.stop, core.stop + context))
        slices = clip(_aligned(range(start, stop)), self.depth, self.ends)
        views, rows = self.crossings.rays(slices)
        if not self.subtracts:  # so the slab holds all that its rays meet
            slices = _aligned(self.reach(slices))
        return Slab(core, slices, views, rows)

    def reach(self, slices: range) -> range:
        """Return all slices of a 3D object that the rays of some pass through."""
        assert self.crossings is not None
        return clip(self.crossings.reach(slices), self.depth, self.ends)

    def need(self, slab: Slab) -> Need:
        """Return the memory that a slab takes, while the next one is read."""
        voxels, rays = self._values(slab)
        held = (voxels + rays) * (2 if self.subtracts else 1)  # an estimate, and each ray's photons
        # A stack's rows are corrected as they are read, and FBP keeps the rows that the next slab shares.
        ahead = 1 if self.subtracts else 2 if self.crossings else 6
        host = ahead * rays + voxels  # the result is stored through a copy in HU
        return Need(_FLOAT * host, _FLOAT * (held + self._working(voxels, rays, len(slab.slices))))

    def need_at_once(self, lengthened: bool = True) -> Need:
        """Return the memory that the whole scan takes. A solver's grid is `lengthened` at any open end."""
        slices = range(self.depth)
        if lengthened and self.crossings and self.context != 0:
            slices = self.reach(slices)
        rows = range(self.geometry.shape[1]) if self.crossings else slices
        voxels, rays = self._values(Slab(slices, slices, range(len(self.geometry)), rows))
        working = self._working(voxels, rays, len(slices))
        return Need(0, _FLOAT * (voxels + rays + max(working, 2 * voxels)))  # solving, or storing

    def fits_at_once(self, budget: Budget) -> bool:
        """Return whether the whole scan fits, even if its object turns out to be wider than the grid."""
        planner = self
        if self.subtracts:
            sides = zip(self.grid.shape[1:], self.grid.spacing[1:], strict=True)
            shape = [max(n, math.ceil(_WIDEST * self.geometry.field_radius / step)) for n, step in sides]
            planner = self.on(Grid((self.depth, *shape), self.grid.spacing, self.grid.center), self.ends)
        need = planner.need_at_once()
        if budget.gpu is not None:  # the host reads the scan, and stores the result
            need = need._replace(host=2 * _FLOAT * sum(self._values(self.slab(range(self.depth)))))
        return need.fits(budget)

    def least_need(self) -> Need:
        """Return the memory that the thinnest slabs take."""
        return self._largest_need(self._thicknesses()[0])

    def checked_budget(self, scan: Scan, device: torch.device, memory: float | None) -> Budget:
        """Return `budget_beside` a scan and its results. Refuse a `memory` that no slabs fit in."""
        budget = budget_beside(scan, device, memory)
        if memory is not None and not self.least_need().fits(budget):
            needed = math.ceil((sum(self.least_need()) + _held_beside(scan, _RESULTS)) / 1e6) / 1e3
            if needed > memory:
                raise InputError(
                    f"Even the thinnest slabs need {needed:g} GB with the scan and the results, but memory "
                    f"is {memory:.3g}. Raise method.memory, or choose a smaller grid."
                )
        return budget

    def plan(
        self,
        budget: Budget,
        thickness: int | None = None,
        processes: int = 1,
        stretches: Sequence[range] | None = None,
    ) -> list[range]:
        """Return the cores of the fewest slabs that fit, or of the thinnest if none do.

        Args:
            budget: The memory for one slab.
            thickness: The most slices in a core. By default, as many as make the work cheapest.
            processes: The number of processes, which are to get equal shares.
            stretches: The slices to divide, if not all.
        """
        stretches = [range(self.depth)] if stretches is None else stretches
        most = thickness or self._cheapest(budget)
        options = [n for n in self._thicknesses() if n < most] + [most]
        fitting = bisect_left(options, True, key=lambda n: not self._largest_need(n).fits(budget))
        chosen = options[max(fitting - 1, 0)]
        if chosen != thickness:
            slabs = processes * math.ceil(self.depth / chosen / processes)
            chosen = next(n for n in options if n * slabs >= self.depth)
        return [core for stretch in stretches for core in divide(stretch, chosen)]

    def share(self, cores: Sequence[range], number: int = 0, processes: int = 1) -> list[range]:
        """Return the cores that fall to one of several processes, in the order in which to reconstruct them.

        A solver's slabs go from a cone's ends to its middle. A slab's densest rays leave it on its outer
        side, so that is where it gains the most from a finished neighbour.
        """
        cores = cores[len(cores) * number // processes : len(cores) * (number + 1) // processes]
        if not (self.crossings and self.subtracts):
            return list(cores)
        level = self.crossings.level
        return sorted(cores, key=lambda core: -abs((core[0] + core[-1]) / 2 - level))

    def middle(self) -> int:
        """Return a stack's middle slice, or the slice of a 3D grid that is nearest to the source's plane."""
        middle = round(self.crossings.level) if self.crossings else self.depth // 2
        return min(max(middle, 0), self.depth - 1)

    def sample(self, read: Callable[[range, range], Scan]) -> range:
        """Return a few slices to judge the scan by. Those of a stack are as near its middle as holds matter.

        `read` gives some views and rows.
        """
        middle = self.middle()
        if self.crossings is None:
            step, views = math.ceil(self.depth / _PROBES), range(len(self.geometry))
            probes = range(middle % step, self.depth, step)
            masses = torch.stack([read(views, range(z, z + 1)).sinogram.mean() for z in probes])
            middle = probes[filled_near(masses, probes.index(middle))]
        return sample_around(middle, self.depth)

    def _thicknesses(self) -> list[int]:
        """Return the thicknesses to choose from, rising."""
        step = _MULTIPLE if self.crossings else SLICE_BATCH
        thinner = [] if self.context else [n for n in (1, 2, 4) if n < step]
        return [*thinner, *range(step, self.depth + step, step)]

    def _cheapest(self, budget: Budget) -> int:
        """Return the thickness beyond which nothing is gained."""
        if self.crossings and self.context:
            return self._thicknesses()[-1]
        values = sum(self._values(self.slab(range(self.depth))))
        wanted = (_CONE_VALUES if self.crossings else _STACK_VALUES) * (_GPU_GAIN if budget.gpu else 1)
        slices = max(self.depth * wanted / values, _THICKEST * (self.context or 0), SLICE_BATCH)
        if self.crossings:  # each slab filters anew the rays that it shares with its neighbours
            slices = max(slices, 2 * len(self.crossings.reach(range(1))))
        return next((n for n in self._thicknesses() if n >= slices), self._thicknesses()[-1])

    def _largest_need(self, thickness: int) -> Need:
        needs = [self.need(self.slab(core)) for core in divide(range(self.depth), thickness)]
        return Need(*map(max, zip(*needs, strict=True)))

    def _rays_of_fbp(self, slices: range) -> tuple[range, range]:
        """A helix's weights depend on the views around those that see a slice, and rows are interpolated."""
        assert self.crossings is not None
        views = range(len(self.geometry))
        if isinstance(self.geometry, ConeBeam) and is_helical(self.geometry):
            height = math.ceil(self.crossings.high[0].max() - self.crossings.low[0].min())
            views, _ = self.crossings.rays(range(slices.start - height, slices.stop + height))
        _, rows = self.crossings.rays(slices)
        return views, clip(range(rows.start - 1, rows.stop + 1), self.geometry.shape[1])

    def _values(self, slab: Slab) -> tuple[int, int]:
        """Return the number of a slab's voxels and rays."""
        images = math.prod(self.leading if self.crossings else self.leading[:-1])
        voxels = len(slab.slices) * math.prod(self.grid.shape[-2:])
        return images * voxels, images * len(slab.views) * len(slab.rows) * self.geometry.bins

    def _working(self, voxels: int, rays: int, slices: int) -> float:
        """Return the values that the method holds. It takes one volume or a batch of slices at a time."""
        per_voxel, per_ray, per_pixel = self._copies
        area = math.prod(self.grid.shape[-2:])
        at_once = slices if self.crossings or self.context else min(voxels // area, SLICE_BATCH)
        networks: int = per_pixel * area + self._workspace((slices, *self.grid.shape[-2:]))
        return (per_voxel * voxels + per_ray * rays) * at_once * area / voxels + networks


def budget_beside(scan: Scan, device: torch.device, memory: float | None, results: int = _RESULTS) -> Budget:
    """Return what a method's option `memory`, in GB, leaves beside a scan in memory and so many results."""
    free, held = Budget.free(device), _held_beside(scan, results)
    unmade = held - scan.sinogram.nbytes
    budget = free.less(unmade) if free.gpu is None else free._replace(gpu=free.gpu - unmade)
    return budget if memory is None else budget.at_most(1e9 * memory - held)


def _held_beside(scan: Scan, results: int) -> int:
    copies = 1 if scan.spectrum is None else 3  # as measured, corrected for water, and summed
    return copies * scan.sinogram.nbytes + _FLOAT * results * math.prod((*scan.leading, *scan.grid.shape))


def divide(slices: range, thickness: int) -> list[range]:
    return [slices[first : first + thickness] for first in range(0, len(slices), thickness)]


def filled_near(masses: torch.Tensor, middle: int) -> int:
    """Return the index that is nearest to `middle`, of those slices that are not nearly empty."""
    masses = masses.abs().cpu()
    filled = (masses >= _FILLED * masses.max()).nonzero()[:, 0].tolist()
    return min(filled, key=lambda index: abs(index - middle), default=middle)


def sample_around(middle: int, depth: int) -> range:
    """Return a few slices by which to judge a scan."""
    first = max(0, min(middle - SAMPLE // 2, depth - SAMPLE))
    return clip(range(first, first + SAMPLE), depth)


def gaps(cores: Sequence[range], depth: int) -> list[range]:
    """Return the stretches of slices that some cores, which are in order, leave out."""
    starts, stops = [0, *(core.stop for core in cores)], [*(core.start for core in cores), depth]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def _aligned(slices: range) -> range:
    return range(slices.start // _MULTIPLE * _MULTIPLE, slices.stop)

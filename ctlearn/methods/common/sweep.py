"""Reconstructs a scan slab by slab, so that the slabs join without seams.

The rays that cross a slab of a cone beam also meet what lies above and below it. For a solver, the
projections of that outside are subtracted from them. Finished slabs give it where there are any, and the rest
comes from an image of the whole at half the resolution, which is itself reconstructed in slabs if need be.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ctlearn.geometry import Grid
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.overview import Overview, Read
from ctlearn.methods.common.penalised import converge
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.slabs import SAMPLE, Budget, Planner, budget_beside, divide, sample_around
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import as_slice, clip, select_rays
from ctlearn.physics.noise import with_dose, with_same_noise
from ctlearn.physics.resample import resample
from ctlearn.progress import progress

Finished = Callable[[int], Tensor | None]  # returns a slice of the image, if it has been reconstructed

_ROUGH_STRENGTH = 0.25  # the coarse image's projections should match the scan, which matters more than noise
_TRUNCATED_ITERATIONS = 5  # more would only let the level drift, which a truncated scan leaves open
_SMALL = 1 << 18  # voxels: a coarse image of no more is never cut
_EMPTY = 0.1  # of the fullest slice's mass
_REMOTE = 0.2  # a sample at the grid's end is as bad as one whose mass is off by half of this share
_CUBIC = 2  # coarse slices, on either side of those that are interpolated


class Sharing(NamedTuple):
    """How processes share work: `remember(name, compute)` returns what the first of them computed."""

    remember: Callable[[str, Callable[[], Mapping[str, Tensor]]], Mapping[str, Tensor]]
    number: int = 0
    processes: int = 1


ALONE = Sharing(lambda _, compute: compute())


class Sweep:
    """The slabs of one scan. For a 3D solver, it begins with an `Overview` of all of the scan.

    Args:
        method: The method, whose `slice_context` or `cone_context` is known.
        planner: The scan's layout. The sweep's own `planner` may have a wider grid, which holds the object.
        read: Returns some views and rows of the scan. Those of a stack are all views of some slices.
        budget: The memory for all of the work. The sweep's own `budget` is what that leaves to a slab.
        device: The device that computes.
        sharing: How the image of the whole is shared with other processes.
    """

    def __init__(
        self,
        method: Method,
        planner: Planner,
        read: Read,
        budget: Budget,
        device: torch.device,
        sharing: Sharing = ALONE,
    ) -> None:
        self.planner, self.budget, self.grid = planner, budget, planner.grid
        self._method, self._read, self._device, self._sharing = method, read, device, sharing
        self._overview: Overview | None = None
        if planner.subtracts:
            self._overview = Overview(method, planner, read, budget, device)
            self.planner = self._overview.planner
            self.budget = budget.less(4 * math.prod((*planner.leading, *self._coarse_grid().shape)))

    def prepare(self) -> Method:
        """Return the method as it is calibrated for all slabs."""
        return self._calibrated

    def read(self, core: range) -> Scan:
        """Return the rays of a slab. Another thread may call this."""
        slab = self.planner.slab(core)
        return self._read(slab.views, slab.rows)

    def read_row(self) -> Scan:
        """Return the scan's first row, for what all of its rows share."""
        return self._read(range(len(self.planner.geometry)), range(1))

    def solve(self, core: range, finished: Finished, read: Callable[[], Scan]) -> Reconstruction:
        """Return the reconstruction of a slab with its context, of which `cropped` makes the core's.

        `read` gives its rays. They are not an argument, so that they can be freed once they have been used.
        """
        return self._calibrated.reconstruct(self._isolated(read(), core, finished))

    def cropped(self, result: Reconstruction, core: range) -> Reconstruction:
        """Return the core of a slab's result, on the scan's own grid. Its scan only tells where it lies."""
        kept, scan = as_slice(core, self.planner.slab(core).slices.start), result.scan
        if self.grid.ndim == 2:
            placement = scan.placement
            if placement is not None:
                placement = placement.clone()
                placement[:, 3] += kept.start * placement[:, 2]
            scan = scan.replace(placement=placement)
        else:
            scan = scan.replace(grid=self.grid.part([as_slice(core)]))

        def crop(image: Tensor) -> Tensor:
            return self.regridded(image[..., kept, :, :])

        shape = result.image.shape
        part = copy.copy(result)
        vars(part).pop("audit", None)
        vars(part).update({name: crop(x) for name, x in result.tensors().items() if x.shape == shape})
        part.stages = {name: crop(image) for name, image in result.image_stages().items()}
        part.scan, part.outside = scan, None
        if self._overview and self._overview.truncated:
            part.image = part.image * scan.field
        return part

    def regridded(self, image: Tensor) -> Tensor:
        """Return slices of the planner's grid on the scan's own."""
        if self.grid == self.planner.grid:
            return image
        wide, own = (Grid(g.shape[1:], g.spacing[1:], g.center[1:]) for g in (self.planner.grid, self.grid))
        return resample(image.float(), wide, own).to(image.dtype)

    def _coarse_grid(self) -> Grid:
        """Return the coarse grid of all slices that the slabs' rays pass through."""
        assert self._overview is not None
        slices = self.planner.reach(self.planner.slab(range(self.planner.depth)).slices)
        return self._overview.coarser(self.planner.grid.part([as_slice(slices)]))

    @cached_property
    def _coarse(self) -> tuple[Tensor, Grid]:
        """The coarse image of the whole, on the host, and its grid."""
        assert self._overview is not None
        grid = self._coarse_grid()
        scan = self._overview.coarse_scan(grid)
        budget = self.budget.less(2 * scan.sinogram.nbytes)
        return _rough_image(scan, budget, self._device, self._sharing), grid

    @cached_property
    def _calibrated(self) -> Method:
        planner = self.planner
        if type(self._method).calibrated is Method.calibrated and planner.crossings is None:
            return self._method  # which spares the reading
        if planner.subtracts:
            core = sample_around(self._typical_slice(), planner.depth)
        else:
            core = planner.sample(self._read)
        method = self._method
        if self._overview and self._overview.metal is not None and method.needs.metal == "auto":
            method = copy.copy(method)  # a slab alone is a poor judge of that
            method.needs = dataclasses.replace(method.needs, metal=True)
        return method.calibrated(self._isolated(self.read(core), core, lambda _: None))

    def _typical_slice(self) -> int:
        """Return a slice that holds about as much as the object's do on average, and is not far out."""
        image, grid = self._coarse
        window = 2 * int(SAMPLE * self.grid.spacing[0] / grid.spacing[0]) + 1
        masses = avg_pool1d(image.sum((0, 2, 3))[None], window, 1, window // 2)[0].clamp_min(1e-20)
        places = (grid.positions()[0].flatten() - self.grid.origin[0]) / self.grid.spacing[0]
        unlike = (masses / masses[masses >= _EMPTY * masses.max()].mean()).log().abs()
        remote = (places - self.planner.middle()).abs() / self.planner.depth
        return round(float(places[(unlike + _REMOTE * remote).argmin()]))

    @torch.no_grad()
    def _isolated(self, scan: Scan, core: range, finished: Finished) -> Scan:
        """Return a slab's rays on its own grid and on the device, without what they meet outside it."""
        planner, scan = self.planner, scan.to(self._device)
        if planner.crossings is None:
            return scan
        slices = planner.slab(core).slices
        scan = scan.replace(grid=planner.grid.part([as_slice(slices)]))
        if self._overview is None:
            return scan
        scan = with_dose(scan)
        y = scan.sinogram.reshape(-1, *scan.geometry.shape).clone()
        self._overview.subtract_surroundings(y, scan.geometry)
        reached = planner.reach(slices)
        for side in (range(reached.start, slices.start), range(slices.stop, reached.stop)):
            for part in divide(side, 2 * len(slices)):
                A = Projector(scan.geometry, planner.grid.part([as_slice(part)]))
                y -= A(self._best_known(part, finished))
        scan = self._overview.without_outer_metal(with_same_noise(scan, y.reshape(scan.sinogram.shape)))
        return scan.replace(estimate=self._best_known(slices, finished))

    def _best_known(self, slices: range, finished: Finished) -> Tensor:
        """Return some slices of the coarse image on the fine grid, with the finished ones in their place."""
        (coarse, grid), wanted = self._coarse, self.planner.grid.part([as_slice(slices)])
        low, high = ((z - grid.origin[0]) / grid.spacing[0] for z in wanted.positions()[0].flatten()[[0, -1]])
        near = clip(range(math.floor(low) - _CUBIC, math.ceil(high) + _CUBIC + 1), grid.shape[0])
        image = resample(coarse[:, as_slice(near)].to(self._device), grid.part([as_slice(near)]), wanted)
        if self.grid != self.planner.grid:  # a finished slab shows only a part of it
            return image
        for k, z in enumerate(slices):
            known = finished(z)
            if known is not None:
                image[:, k] = known.to(image).reshape(-1, *known.shape[-2:])
        return image


class _Rough(Method):
    """Total variation that is weak enough to explain its scan closely."""

    working_copies = (11, 5)
    cone_context = 4
    needs = Needs(whole_object=False, whole_projections=False, metal=False, batches=True)

    def __init__(self, iterations: int | None) -> None:
        super().__init__()
        self.iterations = iterations

    def forward(self, scan: Scan) -> Reconstruction:
        image = converge(scan, strength=_ROUGH_STRENGTH, iterations=self.iterations).image
        return Reconstruction(image, scan)


def _rough_image(scan: Scan, budget: Budget, device: torch.device, sharing: Sharing) -> Tensor:
    """Return the image of a scan on the host. Each process begins with its own share of any slabs."""
    method = _Rough(None if scan.estimate is None else _TRUNCATED_ITERATIONS)
    grid = scan.grid
    remember, number, processes = sharing
    planner = Planner(method, scan.geometry, grid, scan.leading).on(grid, (True, True))
    if math.prod(grid.shape) <= _SMALL or len(planner.plan(budget, processes=processes)) == 1:
        whole = remember(f"coarse{grid.shape}", lambda: {"image": method.reconstruct(scan.to(device)).image})
        return whole["image"].cpu()
    sweep = Sweep(method, planner, partial(select_rays, scan), budget, device, Sharing(remember))
    cores = sweep.planner.plan(sweep.budget, processes=processes)
    shares = [sweep.planner.share(cores, (number + k) % processes, processes) for k in range(processes)]
    image = scan.sinogram.new_empty(*scan.leading, *grid.shape)
    done: list[range] = []

    def solve(core: range) -> dict[str, Tensor]:
        result = sweep.solve(core, partial(_slice_of, image, done), partial(sweep.read, core))
        return {"image": sweep.cropped(result, core).image}

    for core in progress([core for share in shares for core in share], "Coarse image", unit="slab"):
        part = remember(f"coarse{grid.shape}{core}", partial(solve, core))
        image[..., as_slice(core), :, :] = part["image"].cpu()
        done.append(core)
    return image


def within_memory(method: Method, scan: Scan, whole: Callable[[Scan], Reconstruction]) -> Reconstruction:
    """Return `whole(scan)` if that fits in the method's `memory`, and else the scan's slabs as one result.

    `memory` is in GB, and counts the scan and the results. By default it is most of what is free.
    """
    if not isinstance(scan, Scan) or scan.grid.ndim == 2 or scan.estimate is not None:
        return whole(scan)
    planner = Planner(method, scan.geometry, scan.grid, scan.leading)
    device = next(method.parameters(), scan.sinogram).device
    memory = method.options["memory"]
    if planner.context is None or planner.fits_at_once(budget_beside(scan, device, memory, results=0)):
        return whole(scan)
    budget = planner.checked_budget(scan, device, memory)
    scan, source = scan.water_corrected(), scan
    sweep = Sweep(method, planner, partial(select_rays, scan), budget, device)
    cores = sweep.planner.plan(sweep.budget)
    if len(cores) == 1 and sweep.planner.need_at_once().fits(budget):
        return whole(source)
    return _joined(sweep, source, cores)


def _joined(sweep: Sweep, scan: Scan, cores: list[range]) -> Reconstruction:
    """Return the whole scan's result, which is of its slabs' class and has the last one's `info`."""
    tensors: dict[str, Tensor] = {}
    stages: dict[str, Tensor] = {}
    done: list[range] = []

    def finished(z: int) -> Tensor | None:
        return _slice_of(tensors["image"], done, z) if done else None

    for core in progress(sweep.planner.share(cores), unit="slab"):
        part = sweep.cropped(sweep.solve(core, finished, partial(sweep.read, core)), core)
        for whole, own in ((tensors, part.tensors()), (stages, part.stages)):
            for name, values in own.items():
                if name not in whole:
                    whole[name] = values.new_zeros(*values.shape[:-3], *scan.grid.shape)
                whole[name][..., as_slice(core), :, :] = values
        done.append(core)
    vars(part).update(tensors, stages=stages, scan=scan.to(part.image.device))
    part.info = part.info | {"slabs": len(cores)}
    return part


def _slice_of(image: Tensor, done: list[range], z: int) -> Tensor | None:
    return image[..., z, :, :] if any(z in core for core in done) else None

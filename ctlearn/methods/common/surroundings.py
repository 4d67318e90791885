"""Accounts for the matter that lies beyond a scan's grid, or beyond its field of view.

A solver would pile up in its image whatever the rays meet outside it. So the grid is widened, or the
projections of a coarse image of the outside are subtracted. The first is exact. The second costs far less,
but leaves the outside's fine detail in the scan, which only dense views keep out of the image.
"""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ctlearn.devices import on_host, send
from ctlearn.geometry import Beam, Grid
from ctlearn.methods.common.coarse import coarsened, half_turns, thinned
from ctlearn.methods.common.initial import has_narrow_arc, initial_estimate
from ctlearn.methods.common.penalised import rough_minimum
from ctlearn.methods.common.truncation import edge_level, is_cut_off, outer_density, ray_distances
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.noise import typical_integral, with_dose, with_same_noise
from ctlearn.preprocessing.extrapolation import ray_spacing
from ctlearn.solvers.piccs import Steps

# How far an object reaches is one of these whole numbers, so that slices which are alike share a grid.
WITHIN_GRID = 0
_WITHIN_FIELD = 12  # each step below it is a radius that is `_STEP` times smaller
BEYOND_FIELD = 13
_STEP = 2**0.25

_FAINT = 0.02  # of a typical line integral: a patch of rays that reads less is taken for air
_CHANCE = 5.0  # standard deviations
_SURVEY_VIEWS, _SURVEY_CELLS = 64, 48  # of the sinogram in which the object's outline is looked for
_RIM = 1.3  # the radius up to which a truncated object is reconstructed, over the field's
_OUTER, _OUTER_PIXELS = 3.0, 72  # likewise for the coarse image of it, and that image's width
_OUTER_ITERATIONS = 24  # more would spread a haze over the air, and lower the level within the field
_ZOOM_ITERATIONS = 8
_FINEST = 0.8  # of the rays' spacing: the smallest pixel of a grid that is widened by much
_SLOW_FFT = 256  # pixels, beyond which a widened grid gets a side that suits the solvers' FFTs
_DENSE = 1.0  # the views in half a turn, for each bin across the object, that keep outer detail out
_ZOOM_PIXELS, _ZOOM_MARGIN = 256, 6  # the most of the coarse image around a zoom, and those that stay in it


class Outside(NamedTuple):
    """A coarse image of what the rays meet outside some region."""

    image: Tensor  # (*leading, *grid.shape), in 1/mm
    grid: Grid
    level: Tensor  # what lies further out still, which adds the same to every ray of a sinogram
    rest: Tensor  # the coarse image of the region itself

    @classmethod
    def of(cls, whole: Tensor, share: Tensor, grid: Grid, level: Tensor) -> "Outside":
        """Return that `share` of each pixel of a coarse image of the whole object."""
        image = whole * send(share, whole.device, whole.dtype)
        return cls(image, grid, level, whole - image)

    def line_integrals(self, beam: Beam) -> Tensor:
        return Projector(beam, self.grid)(self.image).add_(self.level)  # type: ignore[no-any-return]


@torch.no_grad()
def reach(scan: Scan, only_field: bool = False) -> Tensor:
    """Return for each sinogram how far its object reaches, from `WITHIN_GRID` to `BEYOND_FIELD`.

    A truncated object may lie within a wide grid, unless the method takes `only_field`, as FBP does.
    """
    if scan.estimate is not None:
        return torch.zeros(scan.leading, dtype=torch.long, device=scan.sinogram.device)
    beyond_field = is_cut_off(scan)
    if not only_field and _room(scan) >= _RIM * scan.geometry.field_radius and beyond_field.any():
        return (beyond_field & ~is_held(scan, outer_density(scan))) * BEYOND_FIELD
    few = thinned(scan, _SURVEY_VIEWS)
    passing = _passing(few.geometry, scan.grid)
    if not passing.any():
        return beyond_field * BEYOND_FIELD
    beam, y = few.geometry, few.sinogram
    lines = y.reshape(-1, len(beam), math.prod(beam.shape[1:-1]), beam.bins)
    width = math.ceil(beam.bins / _SURVEY_CELLS)

    def cells(values: Tensor) -> Tensor:
        """Return the means of runs of bins, of which the last one is flush with the detector's end."""
        runs = torch.cat([values.unfold(-1, width, width), values[..., None, -width:]], -2)
        return runs.mean(-1)

    means = cells(lines.mean(2))
    passing = send(cells(passing.float()) == 1, y.device)
    changes = means.diff(dim=1).abs().flatten(1).sort(1).values
    noise = 4 * changes[:, changes.shape[1] // 5 :][:, :1].sum(1)  # from the quietest fifth of the cells
    least = _FAINT * typical_integral(few).flatten() + _CHANCE * noise
    matter = means > least[:, None, None]
    distance = send(cells(ray_distances(beam).abs()), y.device, y.dtype) + width * ray_spacing(beam)
    radius = (matter.any(1) * distance).amax(1).clamp_min(ray_spacing(beam))
    steps = ((radius / beam.field_radius).log() / math.log(_STEP)).ceil().long()
    found = (_WITHIN_FIELD + steps).clamp(1, _WITHIN_FIELD) * (matter & passing).flatten(1).any(1)
    return found.reshape(scan.leading).masked_fill(beyond_field, BEYOND_FIELD)


@on_host
def _passing(beam: Beam, grid: Grid) -> Tensor:
    """Return (view, bin): whether the middle row's ray passes the grid by, at a pixel's distance or more."""
    start, end = beam.vectors()._replace(rows=1).rays()
    x, y = start.detach()[:, 0, :, :2].unbind(-1)
    along_x, along_y = (end - start).detach()[:, 0, :, :2].unbind(-1)
    margin = 2 * max(*grid.spacing[-2:], ray_spacing(beam))
    aside = ((x - grid.center[-1]) * along_y - (y - grid.center[-2]) * along_x).abs()
    return 2 * aside > (grid.size[-1] + margin) * along_y.abs() + (grid.size[-2] + margin) * along_x.abs()


def holding_grid(scan: Scan, extent: int, only_field: bool = False) -> Grid:
    """Return the scan's grid, widened to hold an object that reaches so far.

    Its pixels stay as they are, unless they are finer than the rays and that would take many more of them.
    A truncated object gets a rim around the field of view, unless the method takes `only_field`.
    """
    if extent == WITHIN_GRID:
        return scan.grid
    beam, grid = scan.geometry, scan.grid
    radius = beam.field_radius * _STEP ** (min(extent, _WITHIN_FIELD) - _WITHIN_FIELD)
    if only_field:
        radius = min(radius, 0.65 * beam.orbit_radius)  # FBP needs the source outside the grid
    elif extent == BEYOND_FIELD:
        radius *= _RIM
    axis = beam.default_grid().center[-2:]
    window = [slice(0, n) for n in grid.shape]
    for k, middle in zip((-2, -1), axis, strict=True):
        first, last = ((middle + side * radius - grid.origin[k]) / grid.spacing[k] for side in (-1, 1))
        start, stop = min(0, math.floor(first + 0.51)), max(grid.shape[k], math.ceil(last + 0.49))
        spare = 0
        if stop - start > max(grid.shape[k], _SLOW_FFT) and not only_field:
            spare = next_fast_len(stop - start) - (stop - start)
        window[k] = slice(start - spare // 2, stop + spare - spare // 2)
    wide = grid.part(window)
    if math.prod(wide.shape) <= 2 * math.prod(grid.shape):
        return wide
    return _no_finer(wide, _FINEST * ray_spacing(beam))


def field_grid(scan: Scan) -> Grid:
    """Return the scan's slices over the whole field of view, or its own grid if that is no smaller."""
    grid, field = scan.grid, scan.geometry.default_grid()
    if field.size[-1] <= min(grid.size[-2:]):
        return grid
    return Grid(
        *((*getattr(grid, name)[:-2], *getattr(field, name)[-2:]) for name in ("shape", "spacing", "center"))
    )


def _no_finer(grid: Grid, pixel: float) -> Grid:
    sides = zip(grid.shape[-2:], grid.size[-2:], strict=True)
    return grid.with_shape((*grid.shape[:-2], *(min(n, math.ceil(size / pixel)) for n, size in sides)))


def zoom_grid(scan: Scan, wide: Grid) -> Grid | None:
    """Return the scan's grid with a margin, if a coarse image can stand in for the rest of `wide`."""
    beam, grid = scan.geometry, scan.grid
    across = min(max(wide.size[-2:]), 2 * beam.field_radius) / max(ray_spacing(beam), *grid.spacing[-2:])
    if has_narrow_arc(scan) or len(beam) / half_turns(beam) < _DENSE * across:
        return None
    margins = [math.ceil(_ZOOM_MARGIN * _zoom_pixel(beam, wide) / step) for step in grid.spacing[-2:]]
    window = [slice(-margin, n + margin) for n, margin in zip(grid.shape[-2:], margins, strict=True)]
    near = _no_finer(grid.part([*(slice(0, n) for n in grid.shape[:-2]), *window]), ray_spacing(beam) / 2)
    return near if math.prod(near.shape) < math.prod(wide.shape) / 2 else None


def _zoom_pixel(beam: Beam, wide: Grid) -> float:
    return max(2 * max(ray_spacing(beam), *wide.spacing[-2:]), max(wide.size[-2:]) / _ZOOM_PIXELS)


@torch.no_grad()
def around_zoom(scan: Scan, near: Grid) -> Outside:
    """Return what lies outside `near`, for a scan with one leading axis whose grid holds the whole object."""
    grid = _coarse_grid(scan, max(scan.grid.size[-2:]) / 2, _zoom_pixel(scan.geometry, scan.grid))
    grid = Grid(grid.shape, grid.spacing, (*grid.center[:-2], *scan.grid.center[-2:]))
    coarse = coarsened(with_dose(scan), grid)
    image = rough_minimum(coarse, initial_estimate(coarse), _ZOOM_ITERATIONS, steps=Steps(tight=True))
    return Outside.of(image, _beyond(grid, near), grid, image.new_zeros(()))


@torch.no_grad()
def around_field(scan: Scan, kept: Grid | None = None, density: Tensor | None = None) -> Outside:
    """Return what a truncated scan's rays meet outside the grid `kept`, or else outside the field of view.

    The scan has one leading axis. The solver starts from a cylinder of the `outer_density`, which settles the
    level that the scan leaves open.
    """
    beam = scan.geometry
    field, outer = beam.field_radius, min(_OUTER * beam.field_radius, 0.9 * beam.orbit_radius)
    outer = max(outer, _RIM * field)
    grid = _coarse_grid(scan, outer, 2 * outer / _OUTER_PIXELS)
    density = outer_density(scan) if density is None else density
    longest = 2 * math.sqrt(
        (0.97 * outer) ** 2 - field**2
    )  # the chord of the widest object at the field's edge
    level = (edge_level(scan) - density * longest).clamp_min(0)
    coarse = coarsened(with_dose(scan), grid)
    coarse = with_same_noise(coarse, coarse.sinogram - level)
    start = density * _hull(coarse, density)
    image = rough_minimum(coarse, start, _OUTER_ITERATIONS)
    y, x = (place - middle for place, middle in zip(grid.positions()[-2:], grid.center[-2:], strict=True))
    outside = torch.hypot(y, x) > field if kept is None else _beyond(grid, kept)
    return Outside.of(image, outside, grid, level)


def _hull(scan: Scan, density: Tensor) -> Tensor:
    """Return each pixel's share of the outline that the views' ends imply for matter of that density."""
    beam, grid, y = scan.geometry, scan.grid, scan.sinogram
    readings = y[..., [0, -1]].clamp_min(0).reshape(len(y), len(beam), -1, 2).mean(2)
    half_chords = readings / (2 * density.where(density > 0, 1)).reshape(-1, 1, 1)
    extents = (half_chords**2 + beam.field_radius**2).sqrt().flatten(1)  # (sinogram, view and end)
    depths = send(_depths(beam, grid), y.device, y.dtype)
    inside = ((extents[..., None, None] - depths) / grid.spacing[-1] + 0.5).clamp(0, 1).amin(1)
    return inside.reshape(len(y), *[1] * (grid.ndim - 2), *grid.shape[-2:]).expand(-1, *grid.shape)


@on_host
def _depths(beam: Beam, grid: Grid) -> Tensor:
    """Return (view and end, y, x): how far each pixel lies from the axis, toward a view's end rays."""
    vectors = beam.vectors()
    start, end = vectors._replace(rows=1, cells=vectors.cells[[0, -1]]).rays()
    along = torch.nn.functional.normalize((end - start).detach()[:, 0, :, :2], dim=-1)
    across = vectors.across.detach()[:, None, :2] * torch.tensor([[-1.0], [1.0]])
    outward = across - (across * along).sum(-1, keepdim=True) * along
    outward = torch.nn.functional.normalize(outward, dim=-1).reshape(-1, 2, 1, 1)
    y, x = (
        place.squeeze() - middle
        for place, middle in zip(grid.positions()[-2:], grid.center[-2:], strict=True)
    )
    return outward[:, 0] * x + outward[:, 1] * y[:, None]


def _room(scan: Scan) -> float:
    """Return the radius of the widest cylinder about the axis that the scan's grid holds."""
    sides = zip(scan.grid.size[-2:], scan.grid.center[-2:], strict=True)
    return min(size / 2 - abs(middle) for size, middle in sides)


def is_held(scan: Scan, density: Tensor) -> Tensor:
    """Return for each truncated sinogram whether its grid seems wide enough for the whole object."""
    longest = 2 * math.sqrt((_RIM * _room(scan)) ** 2 - scan.geometry.field_radius**2)
    return (edge_level(scan) < longest * density).reshape(scan.leading)


@on_host
def _beyond(coarse: Grid, kept: Grid) -> Tensor:
    """Return one where a coarse pixel's projection may leave the grid `kept`, falling to zero within it."""
    sides = zip(coarse.positions()[-2:], kept.center[-2:], kept.size[-2:], strict=True)
    depth_y, depth_x = (size / 2 - (place - middle).abs() for place, middle, size in sides)
    return ((3 - depth_y.minimum(depth_x) / coarse.spacing[-1]) / 2).clamp(0, 1).float()


@on_host
def _coarse_grid(scan: Scan, radius: float, pixel: float) -> Grid:
    """Return a square about the axis. In 3D, it is as long as the rays climb while they cross it."""
    beam, width = scan.geometry, math.ceil(2 * radius / pixel - 1e-6)
    center = beam.default_grid().center[-2:]
    if beam.ndim == 2:
        return Grid((width, width), pixel, center)
    vectors = beam.vectors()
    source, cell = (ends.detach() for ends in vectors._replace(cells=vectors.cells[[0, -1]]).rays())
    ray = cell - source
    flat = ray[..., :2].norm(dim=-1)
    nearest = ((torch.tensor(center[::-1]) - source[..., :2]) * ray[..., :2]).sum(-1) / flat**2
    heights = [
        source[..., 2] + ray[..., 2] * (nearest + side * radius / flat).clamp(0, 1) for side in (-1, 1)
    ]
    low, high = (float(z) for z in torch.stack(heights).aminmax())
    step = max(pixel, beam.default_grid().spacing[0])
    return Grid(
        (math.ceil((high - low) / step) + 2, width, width), (step, pixel, pixel), ((low + high) / 2, *center)
    )

"""How a scan is taken, and its simulation."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.errors import InputError, call, count, dims, number, positive
from ctlearn.geometry import Beam, ConeBeam, Grid, beam_from_dict, beam_to_dict, grid_from_dict, grid_to_dict
from ctlearn.geometry.grid import bounds
from ctlearn.memory import SLICE_BATCH, check_memory
from ctlearn.operators import Projector
from ctlearn.operators.plans import check_pair
from ctlearn.physics.noise import add_noise
from ctlearn.physics.resample import resample
from ctlearn.physics.scan import Scan
from ctlearn.physics.simulation.blur import blur, source_positions, through_spot
from ctlearn.physics.simulation.flaws import add_flaws, add_scatter
from ctlearn.physics.simulation.inserts import Layer, as_inserts, insert_layers
from ctlearn.physics.simulation.polychromatic import Polychromatic
from ctlearn.physics.simulation.ranges import ParameterRange, fixed, parse_range
from ctlearn.physics.spectral.materials import tissues
from ctlearn.physics.spectral.phantom import Phantom
from ctlearn.physics.units import BODY_HU, WATER, to_attenuation, to_hu
from ctlearn.physics.volume import Volume, grid_affine

MOST_CUT = 0.01  # the share of a body that may lie outside the grid, as the edges of a table do
_CHECKS: dict[str, Callable[[str, Any], float]] = {
    "views": count,
    "photons": positive,
    "electronic_noise": partial(number, low=0),
    "arc_degrees": positive,
    "start_degrees": number,
    "truncation": partial(number, low=0, high=0.99),
    "pixel_size": positive,
    "voxel_size": positive,
    "noise_blur": partial(number, low=0),
    "gain_error": partial(number, low=0, high=0.5),
    "scatter": partial(number, low=0, high=2),
    "zingers": partial(number, low=0, high=0.5),
    "dead_pixels": partial(number, low=0, high=0.5),
}
_FLAWS = ("noise_blur", "gain_error", "zingers", "dead_pixels")
_DETECTOR = ("photons", "electronic_noise", "scatter", *_FLAWS)


@dataclass(frozen=True)
class Acquisition:
    """An acquisition is a scan protocol to simulate: a scanner, a grid, the views that are kept and the dose.

    Those settings that are marked "range" take a number, [low, high] or [low, nominal, high]. Training draws
    from the range, while simulation and evaluation use the nominal value, by default the middle.

    Args:
        scanner: The geometry of the scanner's full scan.
        grid: The grid to reconstruct on.
        views: The number of evenly spread views that are kept, for a sparse-view scan (range).
        photons: The unattenuated count per ray, or None for no noise (range, drawn on a log scale).
        electronic_noise: The standard deviation of the read-out noise, in counts (range).
        arc_degrees: The arc of a limited-angle scan from the first view on, in degrees (range).
        truncation: The fraction of the bins that is cut off, half at each end of the detector (range).
        pixel_size: The in-plane pixel sizes in mm that may replace the grid's own (range).
        water: The attenuation of 0 HU, in 1/mm.
        spectral: The tube and detector of a polychromatic scan, such as {"kvp": 120}. None is one energy.
        focal_spot: The focal spot's full width at half maximum, in mm.
        detector_blur: The full width at half maximum of the detector's blur before the noise, in mm.
        slice_width: If given, every image is enlarged or shrunk to this width, in mm.
        voxel_size: The voxel size in mm to which a cone beam and its grid are scaled together (range).
        start_degrees: An angle in degrees that is added to that of every view (range).
        noise_blur: The standard deviation of a scintillator's blur after the noise, in bins (range).
        gain_error: The relative standard deviation of the pixels' gains, which causes rings (range).
        zingers: The fraction of the readings that a stray photon hits (range).
        dead_pixels: The fraction of the detector's pixels that count nothing (range).
        spot_samples: The source positions across the focal spot. With one, its blur is alike at all depths.
        inserts: Implants and contrast agents for a polychromatic scan, each an `Insert` or its options.
        scatter: The share of each ray's transmission times its line integral that is scattered over the
            detector (range). 0.1 adds about 15 % behind a line integral of 2.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> scanner = ct.ParallelBeam(np.deg2rad(np.arange(180)), bins=48, bin_size=1.0)
    >>> acquisition = ct.Acquisition(scanner, ct.Grid((32, 32), 1.0), views=[20, 40], photons=1e5)
    >>> acquisition.simulate(ct.Volume(np.zeros((2, 32, 32)), spacing=1.0)).sinogram.shape
    torch.Size([2, 30, 48])
    """

    scanner: Beam
    grid: Grid
    views: Any = None
    photons: Any = None
    electronic_noise: Any = 0.0
    arc_degrees: Any = None
    truncation: Any = 0.0
    pixel_size: Any = None
    water: float = WATER
    spectral: Any = None
    focal_spot: float = 0.0
    detector_blur: float = 0.0
    slice_width: float | None = None
    voxel_size: Any = None
    start_degrees: Any = None
    noise_blur: Any = 0.0
    gain_error: Any = 0.0
    zingers: Any = 0.0
    dead_pixels: Any = 0.0
    spot_samples: int = 1
    inserts: Any = ()
    scatter: Any = 0.0

    def __post_init__(self) -> None:
        check_pair(self.scanner, self.grid)
        positive("water", self.water)
        number("focal_spot", self.focal_spot, low=0)
        number("detector_blur", self.detector_blur, low=0)
        if self.slice_width is not None:
            positive("slice_width", self.slice_width)
        if self.spectral is not None:
            object.__setattr__(self, "spectral", Polychromatic.of(self.spectral))
        object.__setattr__(self, "spot_samples", count("spot_samples", self.spot_samples))
        object.__setattr__(self, "inserts", as_inserts(self.inserts, self.grid))
        if self.inserts and not self.spectral:
            raise InputError("inserts need a polychromatic scan. Give a tube, as in spectral.kvp=120.")
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if value is not None or name in ("electronic_noise", "truncation", "scatter", *_FLAWS):
                value = parse_range(name, value, check, name == "photons")
                object.__setattr__(self, name, value)
        if self.scatter.high and self.spectral:
            raise InputError("scatter is simulated for one energy only. Leave it or spectral out.")
        if (self.arc_degrees or self.start_degrees) and not hasattr(self.scanner, "angles"):
            name = "arc_degrees" if self.arc_degrees else "start_degrees"
            raise InputError(f"{name} needs a scanner with angles. List other poses instead.")
        if self.voxel_size and not isinstance(self.scanner, ConeBeam):
            raise InputError("voxel_size scales a cone beam. For other scanners, use pixel_size.")
        if self.views and self.views.high > len(self.scanner):
            raise InputError(f"views is {self.views}, but the scanner has only {len(self.scanner)}.")

    @cached_property
    def geometry(self) -> Beam:
        """The nominal views, on the whole detector."""
        beam: Any = self.scanner
        if self.arc_degrees:
            beam = beam[(beam.angles - beam.angles[0]).abs().rad2deg() < self.arc_degrees.nominal - 1e-9]
        if self.start_degrees:
            beam = beam.replace(angles=beam.angles + math.radians(self.start_degrees.nominal))
        kept = min(round(self.views.nominal), len(beam)) if self.views else len(beam)
        sparse: Beam = beam[np.arange(kept) * len(beam) // kept]
        return sparse

    @cached_property
    def measured(self) -> Beam:
        """The nominal views, on what truncation leaves of the detector."""
        bins = self.scanner.bins
        cut = min(round(bins * self.truncation.nominal / 2), (bins - 1) // 2)
        return self.geometry.replace(bins=bins - 2 * cut)

    @property
    def fine_grid(self) -> Grid:
        """The grid that is projected. Its pixels are half as wide, so no method inverts its own model."""
        return self.grid.with_shape((*self.grid.shape[:-2], *(2 * n for n in self.grid.shape[-2:])))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def nominal(self) -> Self:
        """Return the acquisition with every setting of the scan fixed at its nominal value."""
        ranges = {name: getattr(self, name) for name in _CHECKS if name != "pixel_size"}
        return self.replace(**{name: fixed(s.nominal) for name, s in ranges.items() if s})._scaled()

    def draw(self, rng: np.random.Generator) -> Self:
        """Return the acquisition with a random geometry and grid. `measure` draws the dose and the flaws."""
        ranges = {name: getattr(self, name) for name in _CHECKS if name not in _DETECTOR}
        drawn = {name: fixed(s.draw(rng)) for name, s in ranges.items() if s}
        grid = self.grid
        pixel = drawn.get("pixel_size")
        if pixel:
            grid = Grid(grid.shape, (*grid.spacing[:-2], pixel.low, pixel.low), grid.center)
        return self.replace(grid=grid, **drawn)._scaled()

    def fit(self, volume: Volume) -> Self:
        """Return the acquisition adapted to one volume.

        The volume's own grid is taken if `pixel_size` allows. A helix is as long as the volume needs, and no
        3D grid is longer than the volume.
        """
        own = self._grid_of(volume)
        fitted = self
        if self.pixel_size and all(self.pixel_size.holds(step) for step in own.spacing[-2:]):
            fitted = self.replace(grid=own)
        if self.grid.ndim == 2:
            return fitted
        return fitted.along(len(volume.hu) * volume.spacing[0], self.grid.size[0])

    def along(self, length: float, longest: float) -> Self:
        """Return a 3D acquisition for an object of that length in mm. Only a helix goes beyond `longest`."""
        beam, grid = self.scanner, self.grid
        helix = _helix_over(beam, grid.center[0], length) if isinstance(beam, ConeBeam) else None
        slices = max(1, round((length if helix else min(length, longest)) / grid.spacing[0]))
        grid = Grid((slices, *grid.shape[1:]), grid.spacing, grid.center)
        if helix is None or self.arc_degrees:
            return self.replace(grid=grid)
        views = self.views and ParameterRange(*(v * len(helix) / len(beam) for v in self.views))
        return self.replace(scanner=helix, grid=grid, views=views)

    def attenuation(self, volume: Volume, fine: bool = False) -> Tensor:
        """Return the volume in 1/mm, centred on the grid, or with `fine` on one of half its pixel size.

        In 2D, z stays as it is.
        """
        target = self.fine_grid if fine else self.grid
        return resample(to_attenuation(volume.hu, self.water), self._grid_of(volume), target).clamp_min(0)

    def placement(self, volume: Volume) -> Tensor:
        """Return the matrix from the scanner's frame to the patient's, for a volume centred on the grid."""
        return volume.affine @ grid_affine(self._grid_of(volume)).inverse()

    def measure(self, attenuation: Tensor, rng: np.random.Generator) -> Scan:
        """Scan images that fill the grid's box at any resolution, on their device, each at its own dose."""
        grid = self.grid.with_shape(tuple(attenuation.shape[-self.grid.ndim :]))
        if self.spectral:
            body = Layer(tissues(to_hu(attenuation, self.water)), grid)
            return self._measure_materials(body, lambda share, beam: Projector(beam, grid)(share), rng)
        return self._measure(lambda beam: Projector(beam, grid)(attenuation), rng)

    def detect(self, integrals: Tensor, rng: np.random.Generator) -> Scan:
        """Return the scan that the detector makes of exact line integrals from a point source."""
        if self.spectral:
            raise InputError("Line integrals at one energy give no spectral scan. Use measure or simulate.")
        return self._record(blur(integrals, self.measured, self.focal_spot, self.detector_blur), rng)

    def simulate(self, volume: Volume, seed: int = 0) -> Scan:
        """Return the nominal scan of a volume, with noise that is drawn from `seed`.

        The volume is projected on a grid of half the pixel size, which avoids the inverse crime. A body that
        is wider than the grid is scanned whole, as a real scanner would.
        """
        fitted, rng = self.nominal().fit(volume), np.random.default_rng(count("seed", seed, low=0))
        fitted.check_memory(len(volume.hu) if self.grid.ndim == 2 else 1)
        project = partial(_project, fitted._grid_of(volume), fitted._holding(volume))
        if self.spectral:
            body = Layer(Phantom.of(volume).materials, fitted._grid_of(volume))
            scan = fitted._measure_materials(body, project, rng)
        else:
            scan = fitted._measure(partial(project, to_attenuation(volume.hu, self.water), low=0), rng)
        return scan.replace(placement=fitted.placement(volume), source=volume.source)

    def check_memory(self, images: int) -> None:
        """Refuse to scan that many slices or volumes if their sinograms and finer grids cannot be held."""
        rays, voxels = math.prod(self.measured.shape), math.prod(self.grid.shape)
        size = 4 * (4 * images * rays + 12 * min(images, SLICE_BATCH) * voxels)
        what = f"Scanning {images} × {dims(self.grid.shape)} voxels with {dims(self.measured.shape)} rays"
        check_memory(size, what, "Choose a smaller acquisition.grid.shape, or fewer views.")

    def to_dict(self) -> dict[str, Any]:
        """Return plain containers and tensors, from which `from_dict` rebuilds an equal acquisition."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        values = {name: list(v) if isinstance(v, ParameterRange) else v for name, v in values.items()}
        values["inserts"] = [insert.to_dict() for insert in self.inserts]
        if self.views:
            values["views"] = [round(v) for v in self.views]
        if self.spectral:
            values["spectral"] = self.spectral.to_dict()
        return values | {"scanner": beam_to_dict(self.scanner), "grid": grid_to_dict(self.grid)}

    @classmethod
    def from_dict(cls, options: Mapping[str, Any]) -> Self:
        builders = {"scanner": beam_from_dict, "grid": grid_from_dict}
        built = {name: builders[name](value) for name, value in options.items() if name in builders}
        acquisition: Self = call("acquisition", cls, {**options, **built})
        return acquisition

    def __str__(self) -> str:
        """Return the settings that tell this acquisition from others on the same scanner."""
        parts = [f"{self.views or len(self.geometry)} views"]
        parts += [f"over {self.arc_degrees}°"] if self.arc_degrees else []
        parts += [f"{self.truncation} of the bins cut"] if self.truncation.high else []
        if self.spectral and self.spectral.kvp:
            parts.append(" and ".join(f"{kvp:g}" for kvp in self.spectral.kvp) + " kV")
        if self.inserts:
            parts.append("with " + " and ".join(dict.fromkeys(insert.material for insert in self.inserts)))
        return ", ".join([*parts, f"{self.photons} photons" if self.photons else "no noise"])

    def _scaled(self) -> Self:
        """Return the acquisition with its scanner and grid scaled to the nominal `voxel_size`."""
        k = self.voxel_size.nominal / self.grid.spacing[-1] if self.voxel_size else 1
        if k == 1:
            return self
        assert isinstance(self.scanner, ConeBeam)
        grid = Grid(self.grid.shape, k * np.array(self.grid.spacing), k * np.array(self.grid.center))
        return self.replace(scanner=self.scanner.scaled(k), grid=grid)

    def _holding(self, volume: Volume) -> Grid:
        """Return the fine grid, or one as wide as the volume if the body would be cut off."""
        fine, own = self.fine_grid, self._grid_of(volume)
        y, x = Grid(own.shape[-2:], own.spacing[-2:]).positions()
        beyond = (y.abs() > fine.size[-2] / 2) | (x.abs() > fine.size[-1] / 2)
        body = (volume.hu > BODY_HU).sum(0).cpu()
        if body[beyond].sum() <= MOST_CUT * body.sum():
            return fine
        spacing = np.maximum(fine.spacing[-2:], np.array(own.spacing[-2:]) / 2)
        shape = np.ceil(np.array(own.size[-2:]) / spacing)
        return Grid((*fine.shape[:-2], *shape), (*fine.spacing[:-2], *spacing), fine.center)

    def _measure(self, project: Callable[[Beam], Tensor], rng: np.random.Generator) -> Scan:
        integrals = through_spot(project, self.measured, self.focal_spot, self.spot_samples)
        return self._record(self._blur(integrals), rng)

    def _measure_materials(
        self, body: Layer, project: Callable[[Tensor, Beam], Tensor], rng: np.random.Generator
    ) -> Scan:
        """Return the polychromatic scan of a body, whose shares `project` integrates, and of the inserts."""
        pitch = 2 * self.scanner.field_radius / self.scanner.bins
        layers = insert_layers(self.inserts, body, self.fine_grid, pitch)

        def paths(beam: Beam) -> dict[str, Tensor]:
            found = {name: project(share, beam) for name, share in body.shares.items()}
            for shares, grid in layers:
                for name, path in zip(
                    shares, Projector(beam, grid)(torch.stack([*shares.values()])), strict=True
                ):
                    found[name] = found.get(name, 0) + path
            # A kernel spreads each material's paths as if they led through water.
            return {name: self._blur(path * self.water) / self.water for name, path in found.items()}

        sources = source_positions(self.measured, self.focal_spot, self.spot_samples)
        photons = self.photons and self.photons.draw(rng, log=True)
        noise = self.electronic_noise.draw(rng) if photons else 0.0
        exposures = ((share, paths(beam)) for share, beam in sources)
        y, dose, spectrum = self.spectral.measure(exposures, self.scanner, photons, noise, rng)
        y = self._add_flaws(y, dose, rng)
        return Scan(y, self.measured, self.grid, dose, spectrum, self.water, electronic_noise=noise)

    def _record(self, integrals: Tensor, rng: np.random.Generator) -> Scan:
        """Return the scan of blurred line integrals, with its noise and flaws."""
        photons, noise, ndim = None, 0.0, self.grid.ndim
        integrals = add_scatter(integrals, ndim, self.scatter.draw(rng))
        if self.photons:
            leading = () if self.photons.low == self.photons.high else (*integrals.shape[:-ndim], *[1] * ndim)
            doses = np.array([self.photons.draw(rng, log=True) for _ in range(math.prod(leading))])
            photons = send(torch.from_numpy(doses).reshape(leading), integrals.device, integrals.dtype)
            noise = self.electronic_noise.draw(rng)
            integrals = add_noise(integrals, photons, noise, int(rng.integers(2**62)))
        integrals = self._add_flaws(integrals, photons, rng)
        return Scan(
            integrals,
            self.measured,
            self.grid,
            photons,
            water=self.water,
            electronic_noise=noise,
            validate=False,
        )

    def _blur(self, integrals: Tensor) -> Tensor:
        """Return the integrals with the blur that the source positions have not given them."""
        return blur(integrals, self.measured, self.focal_spot * (self.spot_samples == 1), self.detector_blur)

    def _add_flaws(self, integrals: Tensor, photons: Tensor | None, rng: np.random.Generator) -> Tensor:
        flaws = {name: getattr(self, name).draw(rng) for name in _FLAWS}
        return add_flaws(integrals, self.grid.ndim, photons, rng, **flaws)

    def _grid_of(self, volume: Volume) -> Grid:
        ndim, (z, y, x) = self.grid.ndim, volume.spacing
        zoom = self.slice_width / (x * volume.hu.shape[-1]) if self.slice_width else 1.0
        return Grid(volume.hu.shape[-ndim:], (z, zoom * y, zoom * x)[-ndim:], self.grid.center)


def _project(source: Grid, fine: Grid, image: Tensor, beam: Beam, low: float = -math.inf) -> Tensor:
    """Return the line integrals of an image on the grid `source`, once resampled and clamped at `low`."""
    parts = []
    # A few slices at a time, since the finer grid takes four times the memory.
    for slab in image.split(SLICE_BATCH) if fine.ndim == 2 else [image]:
        slab, grid = _trimmed(resample(slab, source, fine).clamp_min(low), fine)
        parts.append(Projector(beam, grid)(slab))
    return torch.cat(parts)


def _trimmed(image: Tensor, grid: Grid) -> tuple[Tensor, Grid]:
    """Return the image and grid without the margins of zeros, which are most of one material's map."""
    rows, columns = bounds(image.reshape(-1, *image.shape[-2:]).any(0))
    along_z = [slice(0, grid.shape[0])] * (grid.ndim - 2)
    return image[..., rows, columns], grid.part([*along_z, rows, columns])


def _helix_over(beam: ConeBeam, middle: float, length: float) -> ConeBeam | None:
    """Return a regular helix, resized so that its detector passes over a range of z. Others give None."""
    steps = beam.angles.diff()
    if not beam.feed or beam.table is not None or beam.source_shift is not None:
        return None
    if not len(steps) or steps[0] == 0 or not torch.allclose(steps, steps[0]):
        return None
    travel = length + beam.rows * beam.row_size / beam.source_to_detector * (
        beam.source_to_center + beam.field_radius
    )
    views = math.ceil(travel / abs(beam.feed * float(steps[0]) / math.tau)) + 1
    angles = beam.angles[0] + steps[0] * torch.arange(views, device="cpu")
    return beam.replace(angles=angles, start_z=middle - beam.feed * float(angles.mean()) / math.tau)

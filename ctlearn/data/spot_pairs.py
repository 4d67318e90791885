"""Pairs of a scan through a focal spot and the same scan from a point source: what `deblur` learns from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ctlearn.data.augmentation import Augmentation, attenuation, draw_image, stack_images
from ctlearn.data.cache import Image
from ctlearn.data.objects import GeneratedObject, Space
from ctlearn.data.simulated import Simulation, draw_simulation
from ctlearn.devices import on_host, send
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid
from ctlearn.operators import Projector
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.simulation.blur import blur_widths

_CONE_EVERY = 4  # random scanners
_CONE_ROWS = 16
_WIDEST_BLUR = {2: 3.2, 3: 2.0}  # in bins. A cone is scanned from the square of a fan's source positions


class SpotPair(NamedTuple):
    scan: Scan  # blurred and noisy
    sharp: Tensor  # its line integrals from a point source, without noise
    widths: list[float]  # the blur as the method is told it, in bins and then in rows


class Details(NamedTuple):
    """What is added to each image of a random scanner."""

    layers: Tensor  # (image, z, y, x), in units of the image's typical attenuation
    paths: Tensor  # (image, 1, 1, 1): the largest line integral along x, to which each image is then scaled
    wires: Tensor  # (image, z, y, x), in 1/mm

    def added_to(self, images: Tensor, pixel: float) -> Tensor:
        layers, paths, wires = (send(values, images.device) for values in self)
        volumes, axes = images.reshape(layers.shape), (1, 2, 3)
        typical = volumes.square().sum(axes, True) / volumes.sum(axes, True).clamp_min(1e-9)
        volumes = volumes + typical * layers
        longest = volumes.sum(3, True).amax(axes, True) * pixel
        return (volumes * paths / longest.clamp_min(1e-6) + wires).reshape(images.shape)


class SpotSimulation(NamedTuple):
    """What a loader's worker draws for a few pairs."""

    images: Simulation
    details: Details | None = None
    spot_error: float = 1.0  # a spot's size is never known exactly

    def simulate(self, device: torch.device | str = "cpu") -> SpotPair:
        acquisition, rng = self.images.acquisition, np.random.default_rng(self.images.seed)
        grid, beam = acquisition.fine_grid, acquisition.measured
        (fine,) = attenuation(self.images.stacks, [grid], device, acquisition.water)
        if self.details:
            fine = self.details.added_to(fine, grid.spacing[-1])
        if acquisition.spectral:
            flawless = dict.fromkeys(("noise_blur", "gain_error", "zingers", "dead_pixels"), 0)
            ideal = acquisition.replace(focal_spot=0, detector_blur=0, photons=None, **flawless)
            sharp = ideal.measure(fine, rng).sinogram
        else:
            sharp = Projector(beam, grid)(fine)
        widths = blur_widths(beam, self.spot_error * acquisition.focal_spot, acquisition.detector_blur)
        return SpotPair(acquisition.measure(fine, rng), sharp, widths)


@dataclass(frozen=True)
class SpotPairs(Dataset[SpotSimulation]):
    """An endless series of groups of images that are to be scanned twice.

    If the acquisition has a focal spot or a detector blur, it takes all scans. If not, each group has a
    random beam, spot and dose, and the acquisition's grid sets only the number of bins. A random cone beam
    scans one generated object.
    """

    images: Sequence[Image]
    acquisition: Acquisition
    size: int
    seed: int
    augmentation: Augmentation
    generated: float  # the share of generated objects

    @on_host
    def __getitem__(self, index: int) -> SpotSimulation:
        rng, noise = np.random.default_rng([self.seed, 7, index]), (self.seed, 8, index)
        if self.acquisition.focal_spot or self.acquisition.detector_blur:
            acquisition = self.acquisition.draw(rng)
            images = [self._image(acquisition.fine_grid, rng) for _ in range(self.size)]
            return SpotSimulation(
                draw_simulation(images, acquisition, rng, self.augmentation)._replace(seed=noise)
            )
        is_cone = (index + 1) % _CONE_EVERY == 0
        acquisition = _random_acquisition(max(self.acquisition.grid.shape), is_cone, rng)
        grid, drawn = acquisition.fine_grid, []
        for _ in range(1 if is_cone else self.size):
            image = self._image(grid, rng, generated=is_cone)
            if isinstance(image, GeneratedObject):
                drawn.append(draw_image(image, grid, rng))
            else:
                drawn.append(draw_image(image, grid, rng, self.augmentation, fill=rng.uniform(0.77, 0.95)))
        drawn.sort(key=lambda one: one[0].shape)
        details = Details(
            torch.stack([_layers(Space(grid, rng), rng) for _ in drawn]),
            torch.from_numpy(rng.uniform(0.7, 4.5, (len(drawn), 1, 1, 1))).float(),
            torch.stack([_wires(Space(grid, rng), rng) for _ in drawn]) / grid.size[-1],
        )
        simulation = Simulation(acquisition, stack_images(drawn), noise)
        return SpotSimulation(simulation, details, math.exp(rng.normal(0, 0.05)))

    def _image(self, grid: Grid, rng: np.random.Generator, generated: bool = False) -> Image:
        if generated or rng.random() < self.generated:
            return GeneratedObject(int(rng.integers(2**62)), grid)
        return self.images[int(rng.integers(len(self.images)))]


def _layers(space: Space, rng: np.random.Generator) -> Tensor:
    """Return, at times, layers near the limit of resolution, as in laminates, threads and bone."""
    image = torch.zeros(space.shape)
    if rng.random() < 0.25:
        for patch in space.scattered(int(rng.integers(2, 10)), 0.05, 0.15):
            turn, period = rng.uniform(0, math.pi), space.pixel * rng.uniform(5, 16)
            phase = (math.cos(turn) * space.x + math.sin(turn) * space.y) / period % 1
            layers = space.inside(((phase - 0.5).abs() - rng.uniform(0.15, 0.35)) * period)
            image += rng.uniform(0.2, 1.5) * layers * space.inside(patch)
    return image


def _wires(space: Space, rng: np.random.Generator) -> Tensor:
    """Return, at times, wires and electrodes, as attenuation for each width of the grid."""
    image = torch.zeros(space.shape)
    if rng.random() < 0.2:
        peak = rng.uniform(0.2, 3)
        for y, x in rng.uniform(-0.5, 0.5, (rng.integers(1, 8), 2)):
            radius = space.pixel * rng.uniform(1, 8)
            image += space.inside(torch.hypot(space.y - y, space.x - x) - radius) * peak / radius
    return image


def _random_acquisition(width: int, is_cone: bool, rng: np.random.Generator) -> Acquisition:
    """Return a fan of about `width` rays 1 mm apart, or a cone of half as many, at times too narrow."""

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    width = width // 2 if is_cone else width
    # No ray from any part of the spot passes the ends of the object.
    grid = Grid((3 * _CONE_ROWS, width, width), (0.75, 1, 1)) if is_cone else Grid((width, width))
    magnification = between(1.3, 10)
    near = width * between(1.2, 8)
    blur = rng.uniform(0, 0.6) if rng.random() < 0.08 else between(0.6, _WIDEST_BLUR[grid.ndim])
    bins = round(width * (rng.uniform(0.4, 0.8) if rng.random() < 0.3 else 1.05))
    views = max(16, round(math.pi * bins / between(1.1, 6)))
    arc = math.tau * min(1.0, 1.7 * width / views)  # more views would show little that is new
    angles = torch.from_numpy(rng.uniform(0, math.tau) + np.arange(0, arc, math.tau / views))
    far, offset = magnification * near, rng.uniform(-1, 1)
    beam: Beam = FanBeam(angles, bins, magnification, near, far, offset=offset)
    if is_cone:
        beam = ConeBeam(angles, _CONE_ROWS, bins, magnification, magnification, near, far, offset=offset)
    spot = blur / blur_widths(beam, 1.0)[0]
    photons = None if rng.random() < 0.05 else [5e3, 3e6]
    samples = 1 + 2 * math.ceil(1.3 * blur + 0.5)
    return Acquisition(beam, grid, photons=photons, focal_spot=spot, spot_samples=samples)

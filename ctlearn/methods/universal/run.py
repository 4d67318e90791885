"""A reconstruction in progress, which inference runs to its end and training a few steps at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ctlearn.data.shapes import gaussian_blur
from ctlearn.geometry import Grid
from ctlearn.methods.universal.pyramid import (
    Level,
    Rays,
    grids,
    image_grid,
    initial_image,
    median_attenuation,
    regridded,
    seen_grid,
)
from ctlearn.methods.universal.update import HIDDEN, Iterate, Update, orient_features, update
from ctlearn.nets.layers import orient, smooth
from ctlearn.physics import Scan
from ctlearn.physics.noise import inverse_variance
from ctlearn.preprocessing.sharpening import sharpen
from ctlearn.solvers.box import Box

FREE = Box(low=-math.inf)  # the network itself decides where an image may be negative
_ORIENTATIONS = (0, 7, 1, 6, 3, 4, 2, 5)  # each step turns the image, so the network's own errors average out
_AVERAGED = 0.4  # of the last grid's steps, the share whose mean is the result
_FORGETTING = 0.25  # the newest corrected image's least share of their running mean
_LARGE = 400**2  # the pixels of a slice whose grid takes fewer steps
_AT_ONCE = {True: 1 << 16, False: 1 << 21}  # pixels through the network, on a CPU with its small cache or not
_KEPT_PARTS = 8  # of that size. With more, the backward pass computes the network's activations again


@dataclass(frozen=True)
class Settings:
    """The options of `Universal` that a run follows, and the choices that were made for its scan."""

    iterations: int = 8
    cg_iterations: int = 4
    volumetric: bool = True
    sharpen: bool = False
    strength: Tensor | float = 1.0
    unit: Tensor | None = None  # the typical attenuation of a whole volume, which its slabs share
    box: Box = FREE
    turn: int = 0  # chooses the first step's orientation


class _State(NamedTuple):
    """What a step hands to the next. The fields are those of an `Iterate`."""

    image: Tensor
    last_correction: Tensor
    last_change: Tensor
    memory: Tensor
    hidden: Tensor


class Run:
    """Reconstructs a batch of scans: unrelated slices, stacks with a further leading axis, or volumes."""

    step: int  # on the present level
    mean: Tensor  # of that level's last images

    def __init__(self, scan: Scan, network: nn.Module, settings: Settings) -> None:
        self.scan, self.network, self.settings = scan, network, settings
        self.finest = image_grid(scan)
        self.grids = grids(self.finest, settings.volumetric)
        y = (sharpen(scan) if settings.sharpen else scan).sinogram.float()
        self.rays = Rays(scan.geometry, y, inverse_variance(scan).expand_as(y).float())
        coarsest = self.grids[0]
        if scan.estimate is None:
            self._enter(coarsest, initial_image(self.rays.at(coarsest, self.finest), coarsest))
        else:
            self._enter(coarsest, regridded(scan.estimate.float(), self.finest, coarsest))

    @property
    def image(self) -> Tensor:
        """The present image in 1/mm, on the present level's grid."""
        return self.state.image * self.level.unit

    @property
    def steps_left(self) -> int:
        """The steps that remain on the present level."""
        return self.steps_on(self.level.grid) - self.step

    @property
    def finished(self) -> bool:
        return self.level.grid == self.finest and not self.steps_left

    def steps_on(self, grid: Grid) -> int:
        """Return fewer for a large grid, whose steps cost the most and only add the finest detail."""
        iterations = self.settings.iterations
        return math.ceil(0.6 * iterations) if math.prod(grid.shape[-2:]) > _LARGE else iterations

    def refine(self) -> Level:
        """Move on to the next finer level if the present one is done, and return that of the next step."""
        if not self.steps_left and not self.finished:
            grid = self.grids[self.grids.index(self.level.grid) + 1]
            self._enter(grid, regridded(self.image.detach(), self.level.grid, grid))
        return self.level

    def look(self) -> Iterate:
        """Take the data-consistency step, and return what the network is given."""
        self.refine()
        z, last_correction, last_change, memory, hidden = self.state
        correction, misfit = self.level.correction(z, self.settings.cg_iterations)
        memory = memory.lerp(z + correction, max(1 / (self.step + 1), _FORGETTING))
        return Iterate(
            self.level, self.step, z, correction, last_correction, last_change, memory, hidden, misfit
        )

    def advance(self, iterate: Iterate) -> Update:
        """Take the network's step, and return its result in the level's unit."""
        result = self._update(iterate)
        z = self._confined(result.image)
        self.state = _State(z, iterate.correction, z - iterate.image, iterate.memory, result.hidden)
        self.step += 1
        averaged = math.ceil(_AVERAGED * self.steps_on(self.level.grid))
        if self.steps_left < averaged:
            self.mean = self.mean + z / averaged
        return result

    def detach(self) -> None:
        """Keep later gradients from reaching the steps so far."""
        self.state = _State(*(values.detach() for values in self.state))
        self.mean = self.mean.detach()

    def result(self, restore: float, most: float | None = None) -> Tensor:
        """Return a finished run's image in 1/mm: the mean of its last steps, with a last correction.

        The mean has less of the texture that any one step makes up. The network smooths faint lesions along
        with the noise, and `restore` times the smoothed correction gives back what the scan shows of them.
        It changes a pixel by `most` at the most, since edges and dense details have lost nothing.
        """
        z = self.mean
        if not restore:
            return self._confined(z) * self.level.unit
        correction = self.level.correction(z, self.settings.cg_iterations)[0]
        missing = restore * smooth(smooth(correction.flatten(0, -3), 3), 5).reshape(z.shape)
        if self.settings.volumetric and z.ndim == 4 and self.finest.spacing[0] < 2 * self.finest.spacing[-1]:
            missing = gaussian_blur(missing, 1.0, (1,))
        if most is not None:
            missing = most * (missing / most).tanh()
        return self._confined((z + missing).clamp_min(0).where(z > 0, z)) * self.level.unit

    def unseen(self, change: Tensor) -> Tensor:
        """Return a change of the finished image, less most of what would show in the scan."""
        solver, unit = self.level.solver, self.level.unit
        return change - unit * solver.solve(solver.A(change / unit), self.settings.cg_iterations)

    def _enter(self, grid: Grid, image: Tensor) -> None:
        unit, shared = median_attenuation(image), self.settings.unit
        if shared is not None:  # unless this part of the volume is of another material, or empty
            unit = shared.where((unit / shared).log2().abs() < 1, unit)
        self.level = Level(self.rays.at(grid, self.finest), grid, unit, self.settings.strength)
        self.box = self.settings.box
        if self.box is not FREE:
            self.box = self.box.resampled(self.scan.grid, seen_grid(self.scan.geometry, grid))
        z = self._confined(image / unit)
        zeros = torch.zeros_like(z)
        hidden = z.new_zeros(()).expand(z.shape[:-2].numel(), HIDDEN, *z.shape[-2:])
        self.state = _State(z, zeros, zeros, z, hidden)
        self.mean = zeros
        self.step = 0

    def _confined(self, z: Tensor) -> Tensor:
        return z if self.box is FREE else self.box.project(z * self.level.unit) / self.level.unit

    def _update(self, iterate: Iterate) -> Update:
        z = iterate.image
        orientation = _ORIENTATIONS[(self.settings.turn + self.step) % 8]

        def of_slices(index: Tensor) -> list[Tensor]:
            result = update(self.network, orient_features(iterate.features(index), orientation))
            return [orient(values, orientation, inverse=True) for values in result]

        at_once = max(1, _AT_ONCE[z.is_cpu] // z.shape[-2:].numel())
        parts = torch.arange(iterate.slices, device=z.device).split(at_once)
        if torch.is_grad_enabled() and z.numel() > _KEPT_PARTS * _AT_ONCE[z.is_cpu]:
            results = [checkpoint(of_slices, index, use_reentrant=False) for index in parts]
        else:
            results = [of_slices(index) for index in parts]
        matter, negative, hidden = (torch.cat(values) for values in zip(*results, strict=True))
        return Update(matter.reshape(z.shape), negative.reshape(z.shape), hidden)

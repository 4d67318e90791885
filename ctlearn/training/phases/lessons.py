"""A reconstruction by `universal` that is in progress, and the loss of its next few steps."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ctlearn.data.channels import channels_as_images
from ctlearn.data.simulated import Batch
from ctlearn.devices import send
from ctlearn.evaluation.held_out_views import view_loss
from ctlearn.methods.common.preparation import prepare
from ctlearn.methods.universal import Universal
from ctlearn.methods.universal.pyramid import median_attenuation, regridded, seen_grid, shading
from ctlearn.methods.universal.run import Run
from ctlearn.methods.universal.update import Update
from ctlearn.physics.resample import resample

ImageLoss = Callable[[Tensor, Tensor, Tensor], Tensor]  # of images, their targets and the field of view

STEPS = 3  # that a gradient passes through
_ITERATIONS = (4, 5, 6, 6, 6, 8, 9)  # on each grid
_EARLY = 0.25  # the weight of the steps before the last, which keeps any number of steps usable
_OUTSIDE = 0.15  # the weight of what lies outside the field of view
_UNCUT = 0.2  # the weight of the image before the network cuts its negative values off
_DENSE = 3.0  # times the typical attenuation: beyond this, an error counts relative to the value
_FLOOR = 2e-6  # a squared error, in the typical attenuation, that is as good as none
_USUAL_PIXELS = 3e4


class _Target(NamedTuple):
    """The truth on one level, in that level's unit."""

    image: Tensor
    weight: Tensor  # of the squared error
    inside: Tensor  # the known pixels within the field of view
    outside: Tensor  # the other known pixels


class Lesson:
    """One batch of scans, which is reconstructed a few steps at a time.

    Args:
        method: The method that learns.
        batch: The scans, with their truth or with held-out views.
        rng: Draws the number of steps and their orientations.
        image_loss: What is minimised in place of the squared error.
    """

    @torch.no_grad()
    def __init__(
        self, method: Universal, batch: Batch, rng: np.random.Generator, image_loss: ImageLoss | None = None
    ) -> None:
        scan, truth = (batch.scan, None) if batch.truth is None else channels_as_images(*batch)
        self.image_loss, self.views = image_loss, batch.reference if truth is None else None
        needs = dataclasses.replace(method.needs, metal=False, constraints=None)
        self.prepared = prepared = prepare(scan, needs)
        # A scan does not settle the level of what is left once the outside of its grid has been subtracted.
        self.level_is_open = prepared.scan.estimate is not None
        unit = None
        if truth is not None:
            placed = prepared.place(truth)
            self.truth, self.known = placed.nan_to_num(0.0), (~placed.isnan()).to(truth)
            if placed.ndim == 4 and rng.random() < 0.7:  # as a calibration fixes it
                unit = median_attenuation(self.truth)
        iterations, turn = int(rng.choice(_ITERATIONS)), int(rng.integers(8))
        settings = dataclasses.replace(method.settings, unit=unit, iterations=iterations, turn=turn)
        self.run = Run(prepared.scan, method.network, settings)

    @torch.no_grad()
    def next_pixels(self) -> int:
        """Return the pixels of all images that the next call of `learn` makes."""
        self.run.refine()
        return self.run.state.image.numel() * self._next_steps()

    def learn(self) -> tuple[Tensor, float]:
        """Take the next steps. Return their loss, and its importance, which grows with the pixels."""
        run = self.run
        with torch.no_grad():
            # The projections of a coarser image are smoother than any view, so its steps would oversharpen.
            while self.views is not None and run.refine().grid != run.finest:
                run.advance(run.look())
            torch.clear_autocast_cache()  # whose copies of the weights would now take no gradient
            run.refine()
            if run.step == 0 and self.views is None:
                self.target = self._target()
        losses = [self._loss(run.advance(run.look())) for _ in range(self._next_steps())]
        run.detach()
        weights = [_EARLY] * (len(losses) - 1) + [1.0]
        loss = torch.stack([weight * loss for weight, loss in zip(weights, losses, strict=True)]).sum()
        return loss / sum(weights), sum(weights) * math.sqrt(run.state.image.numel() / _USUAL_PIXELS)

    def _next_steps(self) -> int:
        """Return as many as let the last group end with the level."""
        return (self.run.steps_left - 1) % STEPS + 1

    def _target(self) -> _Target:
        run, level = self.run, self.run.level
        image = regridded(self.truth, run.finest, level.grid) / level.unit
        known = resample(self.known, run.finest, level.grid) > 0.7
        field = send(run.scan.geometry.sees(seen_grid(run.scan.geometry, level.grid)), image.device)
        nearby = max_pool2d(image.abs().flatten(0, -3), 5, 1, 2).reshape(image.shape)
        return _Target(image, (nearby / _DENSE).clamp_min(1) ** -2, known & field, known & ~field)

    def _loss(self, step: Update) -> Tensor:
        if self.views is not None:
            return self._view_loss(step.image * self.run.level.unit)
        target, weight, inside, outside = self.target
        if self.level_is_open:
            target = target + shading((step.image - target).detach(), inside)
        if self.image_loss is not None:
            return self.image_loss(step.image, target, inside).abs().log()
        errors = (step.image - target).square()
        # Where there is matter, a value that was cut off to zero would have no gradient.
        errors = weight * errors.lerp((step.matter - target).square(), _UNCUT).where(target != 0, errors)
        axes = tuple(range(1, errors.ndim))
        within, beyond = (
            (errors * pixels).sum(axes) / pixels.sum(axes).clamp_min(1) + _FLOOR
            for pixels in (inside, outside)
        )
        return (within.log() + _OUTSIDE * (beyond + within.detach()).log()).mean()

    def _view_loss(self, image: Tensor) -> Tensor:
        assert self.views is not None
        views = self.views.replace(grid=self.run.scan.grid)
        open_level = self.level_is_open
        return view_loss(image / self.prepared.scale, views, without_shading=open_level).log()

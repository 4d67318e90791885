"""The method: its options, and what it does with a prepared scan."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from ctlearn.errors import count, flag, number, positive
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.metal import MetalOption, metal_option
from ctlearn.methods.common.preparation import Needs, prepare
from ctlearn.methods.common.registry import register
from ctlearn.methods.common.slabs import Planner
from ctlearn.methods.common.sweep import within_memory
from ctlearn.methods.universal.anchoring import shading_share, unmeasured
from ctlearn.methods.universal.calibration import Choice, choose, middle_part, total_variation
from ctlearn.methods.universal.pyramid import image_grid
from ctlearn.methods.universal.run import FREE, Run, Settings
from ctlearn.methods.universal.uncertainty import Uncertain, jackknife
from ctlearn.methods.universal.update import INPUTS, OUTPUTS
from ctlearn.nets import build
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import as_slice
from ctlearn.progress import progress
from ctlearn.solvers.box import Box

_NETWORK = {"width": 48, "widest": 128, "fold": 2}  # part of a checkpoint's format
_CONTEXT = 8  # slices


@register("universal")
class Universal(LearnedMethod):
    """The method `universal` is one learned reconstruction for any scanner, dose and material.

    A data-consistency step alternates with one shared network, first on a coarse grid and then on each finer
    one. The stage `coarse` is the image before the last grid's steps. `info` holds the strength and any share
    of TV, of several images the largest.

    Args:
        iterations: The steps on each grid, or 60 % of them above 400². More help the sparsest scans.
        cg_iterations: The conjugate-gradient iterations of each data-consistency step. Halving them costs
            a dense scan up to 2 dB.
        bounds: [low, high] of the attenuation, in 1/mm.
        support: Where the object may be: a boolean image, its file, or a cylinder's diameter in mm.
        uncertainty: Whether to estimate each pixel's error, as `result.uncertainty`, from four further runs.
        memory: What a volume may take, in GB. By default, most of what is free.
        network: Changes to the U-Net, such as {width: 64}, or an nn.Module from 20 channels to 4.
        metal: Whether the rays through metal are left out, and the metal is put back. "auto" does so where
            it streaks the image, and a number is the HU above which a voxel is metal.
        strength: How many times as large the scan's errors are taken to be. Above 1, the image is smoother.
            "auto" chooses it by held-out views, and blends in TV's image where that predicts them better.
        volumetric: Whether a stack's slices see their neighbours, and coarse grids are coarse along z too.
            A stack's slices stay apart if its `support` varies from slice to slice.
        restore: The gain of a last correction, which returns contrast to faint lesions, and some noise.
        restore_limit: Its largest change of a pixel, as a share of the object's typical attenuation.
        anchor: Whether the slow shading that a truncated scan or a wide cone leaves open is taken from TV.
        sharpen: Whether a blur of the detector is undone first, for weights that were trained that way.
        channels: How many of the inputs and outputs the U-Net has, from [20, 4] to all.

    >>> import ctlearn as ct
    >>> image = ct.load("universal").reconstruct(ct.data.example_scan(views=15, photons=1e5)).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 3)  # water, in 1/mm
    0.019
    """

    working_copies = (40, 8, 800)
    any_scanner = True

    def __init__(
        self,
        iterations: int = 8,
        cg_iterations: int = 4,
        bounds: Sequence[float | None] | None = None,
        support: Tensor | str | PathLike[str] | float | None = None,
        uncertainty: bool = False,
        memory: float | None = None,
        network: Mapping[str, Any] | nn.Module = {},
        metal: MetalOption = "auto",
        strength: float | str = "auto",
        volumetric: bool = True,
        restore: float = 2.4,
        restore_limit: float | None = 0.03,
        anchor: bool = True,
        sharpen: bool = False,
        channels: Sequence[int] = (INPUTS, OUTPUTS),
    ) -> None:
        super().__init__()
        self.iterations = count("iterations", iterations)
        self.cg_iterations = count("cg_iterations", cg_iterations)
        self.uncertainty = flag("uncertainty", uncertainty)
        self.memory = None if memory is None else positive("memory", memory)
        self.metal = metal_option(metal)
        self.strength = strength if strength == "auto" else positive("strength, unless auto,", strength)
        self.volumetric = flag("volumetric", volumetric)
        self.restore = number("restore", restore, low=0)
        self.restore_limit = None if restore_limit is None else positive("restore_limit", restore_limit)
        self.anchor = flag("anchor", anchor)
        self.sharpen = flag("sharpen", sharpen)
        self.choice: Choice | None = None  # for a whole stack or volume, once it is calibrated
        constraints = Constraints(bounds, support, FREE.low)
        self.needs = Needs(whole_projections=False, metal=self.metal, constraints=constraints, batches=True)
        if not constraints.varies_along_z:
            self.slice_context = _CONTEXT if volumetric else 0
            self.cone_context = _CONTEXT
        if isinstance(network, Mapping):
            layout = _NETWORK if network.get("name", "unet") == "unet" else {}
            layout = layout | {"in_channels": channels[0], "out_channels": channels[1]} | dict(network)
            network = build(layout)
            network.in_channels = layout["in_channels"]  # type: ignore[assignment]
        self.network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def settings(self) -> Settings:
        """The options that a run follows, with the strength 1 in place of "auto"."""
        strength = 1.0 if isinstance(self.strength, str) else self.strength
        return Settings(self.iterations, self.cg_iterations, self.volumetric, self.sharpen, strength)

    def reconstruct(self, scan: Scan) -> Reconstruction:
        if isinstance(scan, Scan) and self.choice is None and len(scan.leading) == 1 and self._is_stack(scan):
            planner = Planner(self, scan.geometry, scan.grid, scan.leading, adjacent=True)
            core = planner.sample(lambda _, rows: scan.select(as_slice(rows)))  # as streaming takes it
            return self.calibrated(scan.select(as_slice(planner.slab(core).rows))).reconstruct(scan)
        return within_memory(self, scan, super().reconstruct)

    @torch.no_grad()
    def calibrated(self, sample: Scan) -> "Universal":
        sample = sample.to(next(self.parameters()).device)
        if sample.grid.ndim == 3:
            return super().calibrated(sample)  # type: ignore[return-value]
        if not self._is_stack(sample):
            return self
        method = copy.copy(self)
        method.choice = self._choose(_as_stacks(prepare(middle_part(sample), self.needs).scan))
        return method

    def calibrate(self, sample: Scan) -> None:
        self.training = False  # of the copy that `calibrated` made
        strength, tv_share, unit = self._choice_for(sample.flattened())
        # The slabs of a batch come volume by volume, so all get the same.
        strength, tv_share = (torch.as_tensor(value).mean() for value in (strength, tv_share))
        self.choice = Choice(strength, tv_share, None if unit is None else unit.mean())

    def forward(self, scan: Scan, box: Box | None = None) -> Reconstruction:
        if not self._is_stack(scan):
            return in_batches(partial(self._solve, box=box), scan)
        result = self._solve(_as_stacks(scan), box)
        shape = (*scan.leading, *scan.grid.shape)
        vars(result).update({name: x.reshape(shape) for name, x in result.tensors().items()}, scan=scan)
        result.stages = {name: x.reshape(shape) for name, x in result.stages.items()}
        return result

    def _is_stack(self, scan: Scan) -> bool:
        """Return whether a scan's slices are reconstructed together with their neighbours."""
        adjacent = scan.grid.ndim == 2 and scan.slice_spacing is not None and scan.leading[-1:] > (1,)
        return adjacent and bool(self.slice_context)

    def _choice_for(self, scan: Scan) -> Choice:
        """Return the choices for a batch. Training makes none, and only slabs need a shared unit."""
        has_depth = image_grid(scan).ndim == 3
        if self.training or (self.strength != "auto" and not (has_depth and self.volumetric)):
            return Choice(self.settings.strength)
        if has_depth:
            return self._choose(middle_part(scan))
        return self._choose(scan)._replace(unit=None)

    def _choose(self, sample: Scan) -> Choice:
        def trial(scan: Scan, strength: Tensor | float) -> Tensor:
            settings = replace(self.settings, iterations=math.ceil(self.iterations / 2), strength=strength)
            return self._run(scan, settings)[0].result(restore=0)  # whose noise would mislead

        return choose(sample, trial, None if isinstance(self.strength, str) else self.strength)

    def _solve(self, scan: Scan, box: Box | None) -> Reconstruction:
        choice = self.choice or self._choice_for(scan)
        image, coarse = self._image(scan, choice, box)
        info = {}
        if self.strength == "auto":
            info["strength"] = round(float(torch.as_tensor(choice.strength).max()), 2)
        share = 100 * float(torch.as_tensor(choice.tv_share).max())
        if share:
            info["share of TV (%)"] = round(share)
        if share >= 50:
            message = "TV predicts held-out views better than universal, so the image is mostly TV's."
            warnings.warn(f"{message} adapt=MINUTES teaches the network this kind of object.", stacklevel=2)
        if not self.uncertainty:
            return Reconstruction(image, scan, {"coarse": coarse}, info=info)
        spread = jackknife(image, scan, lambda fewer, turn: self._image(fewer, choice, box, turn)[0])
        return Uncertain(image, scan, {"coarse": coarse}, info=info, uncertainty=spread)

    def _image(self, scan: Scan, choice: Choice, box: Box | None, turn: int = 0) -> tuple[Tensor, Tensor]:
        """Return the image with its share of TV, and the coarse one."""
        unit = None if choice.unit is None else choice.unit * scan.water
        settings = replace(self.settings, strength=choice.strength, unit=unit, box=box or FREE, turn=turn)
        run, coarse = self._run(scan, settings)
        image = run.result(self.restore, self.restore_limit)
        anchored = shading_share(scan) * self.anchor
        share = choice.tv_share + image.new_zeros(())
        if not anchored.any() and not share.any():
            return image, coarse
        # For its shading alone, TV is best at its default.
        tv = total_variation(scan, torch.where(share > 0, choice.strength, 1.0), box)
        slow = unmeasured(tv - image, scan) * ((anchored > 0) & (image != 0))
        change = run.unseen(anchored * slow) if scan.grid.ndim == 3 else anchored * slow
        image = image.lerp(tv - slow, share) + change
        return image if box is None else box.project(image), coarse

    def _run(self, scan: Scan, settings: Settings) -> tuple[Run, Tensor]:
        """Return a finished run, and the image that its last grid started from."""
        run = Run(scan, self.network, settings)
        total = sum(run.steps_on(grid) * math.prod(grid.shape) for grid in run.grids)
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        with progress(desc="universal", total=total, bar_format=layout) as bar:
            while not run.finished:
                iterate = run.look()
                if iterate.step == 0:
                    coarse = run.image
                run.advance(iterate)
                bar.update(math.prod(iterate.level.grid.shape))
        return run, coarse


def _as_stacks(scan: Scan) -> Scan:
    """Return a stack with two leading axes, the batch's and the slices'."""
    depth = scan.leading[-1]

    def stacked(values: Tensor) -> Tensor:
        return values.reshape(-1, depth, *values.shape[-2:])

    estimate = None if scan.estimate is None else stacked(scan.estimate)
    return scan.water_corrected().map_rays(stacked, estimate=estimate)

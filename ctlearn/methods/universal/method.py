"""The method: its options, and its loop over resolutions and steps."""

import dataclasses
import math
from collections.abc import Generator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ctlearn.errors import count, flag, positive
from ctlearn.geometry import Grid
from ctlearn.methods.common.base import LearnedMethod, in_batches
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.enclosing import WHOLE, enclosing
from ctlearn.methods.common.metal import metal_option
from ctlearn.methods.common.preparation import NOTHING
from ctlearn.methods.common.registry import register
from ctlearn.methods.common.sweep import within_memory
from ctlearn.methods.universal.pyramid import Level, grids, initial_image, median_attenuation
from ctlearn.methods.universal.uncertainty import Uncertain, jackknife
from ctlearn.methods.universal.update import CHANNELS, Iterate, orient_features, update
from ctlearn.nets import build
from ctlearn.nets.layers import orient, smooth
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.long_object import lengthen, pad_long_object
from ctlearn.physics.noise import estimate_photons, inverse_variance
from ctlearn.physics.resample import resample
from ctlearn.preprocessing.sharpening import sharpen
from ctlearn.solvers.box import Box

_NETWORK = {"width": 48, "widest": 128, "fold": 2}  # part of a checkpoint's format
_ORIENTATIONS = (0, 7, 1, 6, 3, 4, 2, 5)  # each step turns the image, so the network's own errors average out
_FREE = Box(low=-math.inf)  # the network itself decides where an image may be negative
_AVERAGED = 0.4  # of the last grid's steps, the share whose mean is the result
_RELAXATION = 1.6  # of the last correction, since its own damping leaves out a part of a small lesion
_LARGE = 400**2  # pixels of a slice


@register("universal")
class Universal(LearnedMethod):
    """The method `universal` is one learned reconstruction for any scanner, dose and material.

    A data-consistency step alternates with one shared network, first on a coarse grid and then on each finer
    one. The stage `coarse` is the image before the last grid's steps.

    Args:
        iterations: The steps on each grid, or 60 % of them above 400². More help the sparsest scans.
        cg_iterations: The conjugate-gradient iterations of each data-consistency step.
        bounds: [low, high] of the attenuation, in 1/mm.
        support: Where the object may be: a boolean image, its file, or a cylinder's diameter in mm.
        uncertainty: Whether to estimate each pixel's error, as `result.uncertainty`, from four further runs.
        memory: What a volume may take, in GB. By default, most of what is free.
        network: Changes to the U-Net, such as {width: 64}, or an nn.Module from 20 channels to 4.
        metal: Whether to find any metal, leave out its rays and put it back. A number is its threshold in HU.

    >>> import ctlearn as ct
    >>> image = ct.load("universal").reconstruct(ct.data.example_scan(views=15, photons=1e5)).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 3)  # water, in 1/mm
    0.019
    """

    working_copies = (20, 8, 600)
    slice_context: int | None = 0
    cone_context: int | None = 8
    any_scanner = True

    def __init__(
        self,
        iterations: int = 8,
        cg_iterations: int = 4,
        bounds: Any = None,
        support: Any = None,
        uncertainty: bool = False,
        memory: float | None = None,
        network: Mapping[str, Any] | nn.Module = {},
        metal: bool | float = False,
    ) -> None:
        super().__init__()
        self.iterations = count("iterations", iterations)
        self.cg_iterations = count("cg_iterations", cg_iterations)
        self.constraints = Constraints(bounds, support, _FREE.low)
        self.uncertainty = flag("uncertainty", uncertainty)
        self.metal = metal_option(metal)
        self.needs = dataclasses.replace(NOTHING, metal=self.metal)
        if self.constraints.varies_along_z:
            self.slice_context = self.cone_context = None
        self.memory = None if memory is None else positive("memory", memory)
        if isinstance(network, Mapping):
            network = (_NETWORK if network.get("name", "unet") == "unet" else {}) | CHANNELS | dict(network)
        self.network = build(network).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def reconstruct(self, scan: Scan) -> Reconstruction:
        return within_memory(self, scan, super().reconstruct)

    def forward(self, scan: Scan) -> Reconstruction:
        boxes = self.constraints.boxes(scan)
        grid, window = (
            enclosing(scan)
            if self.constraints.support is None and scan.estimate is None
            else (scan.grid, WHOLE)
        )

        def reconstruct(batch: Scan) -> Reconstruction:
            box, photons = boxes(batch) or _FREE, batch.photons
            photons = estimate_photons(batch) if photons is None else photons
            wide = batch.replace(sinogram=batch.sinogram.float(), photons=photons, grid=grid)
            images = self._lengthened(wide, box) if scan.grid.ndim == 3 else self._images(wide, box)
            stages = {name: image[..., window[0], window[1]] for name, image in images.items()}
            return Reconstruction(stages.pop("image"), batch, stages)

        result = in_batches(reconstruct, scan)
        if not self.uncertainty:
            return result
        return Uncertain(result.image, scan, result.stages, uncertainty=result.stages.pop("uncertainty"))

    def iterates(
        self, scan: Scan, iterations: int, box: Box = _FREE, turn: int = 0
    ) -> Generator[Iterate, None, Tensor]:
        """Yield what the network is given in each step, and return the image.

        The scan has one leading axis. `turn` chooses the first step's orientation.
        """
        W, pyramid, scan = inverse_variance(scan), grids(scan.grid), sharpen(scan)
        image = initial_image(scan, W, pyramid[0])
        for coarser, grid in zip([pyramid[0], *pyramid], pyramid, strict=False):
            level, own = Level(scan, W, grid, median_attenuation(image)), _on_grid(box, scan.grid, grid)
            z = own.project(resample(image, coarser, grid)).clamp_min(0) / level.unit
            correction = change = torch.zeros_like(z)
            steps, mean = _steps(iterations, grid), torch.zeros_like(z)
            averaged = math.ceil(_AVERAGED * steps)
            for step in range(steps):
                iterate = Iterate(level, step, z, level.correction(z, self.cg_iterations), correction, change)
                yield iterate
                image = own.project(self._update(iterate, _ORIENTATIONS[(turn + step) % 8]) * level.unit)
                z, correction = image / level.unit, iterate.correction
                change = z - iterate.image
                if step >= steps - averaged:
                    mean = mean + z / averaged
        z = mean  # of the last grid. It has less of the texture that any one step makes up
        # The network smooths faint lesions along with the noise. This gives back what the scan shows of them.
        missing = _RELAXATION * smooth(smooth(level.correction(z, self.cg_iterations).flatten(0, -3), 3), 5)
        return own.project((z + missing.reshape(z.shape)).clamp_min(0).where(z > 0, z) * level.unit)

    def _update(self, iterate: Iterate, orientation: int) -> Tensor:
        z = iterate.image
        at_once = max(1, (2**16 if z.is_cpu else 2**21) // z.shape[-2:].numel())  # a CPU's cache holds little
        parts = [
            update(self.network, orient_features(iterate.features(index), orientation)).image
            for index in torch.arange(iterate.slices, device=z.device).split(at_once)
        ]
        return orient(torch.cat(parts), orientation, inverse=True).reshape(z.shape)

    def _images(self, scan: Scan, box: Box) -> dict[str, Tensor]:
        images = self._solve(scan, box)
        if self.uncertainty:
            images["uncertainty"] = jackknife(
                images["image"], scan, lambda s, k: self._solve(s, box, k)["image"]
            )
        return images

    def _solve(self, scan: Scan, box: Box, turn: int = 0) -> dict[str, Tensor]:
        iterates = self.iterates(scan, self.iterations, box, turn)
        total = sum(_steps(self.iterations, grid) * math.prod(grid.shape) for grid in grids(scan.grid))
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        stages: dict[str, Tensor] = {}
        with tqdm(
            desc="universal", total=total, bar_format=layout, delay=2, leave=False, disable=None
        ) as bar:
            while True:
                try:
                    iterate = next(iterates)
                except StopIteration as end:
                    return {"image": end.value, **stages}
                if iterate.step == 0:
                    stages["coarse"] = iterate.image * iterate.level.unit
                bar.update(math.prod(iterate.level.grid.shape))

    def _lengthened(self, scan: Scan, box: Box) -> dict[str, Tensor]:
        """Reconstruct one volume on a grid that holds all of its rays."""
        long, kept = pad_long_object(scan)
        box = box if box.support is None else box._replace(support=lengthen(box.support, long, kept))
        return {name: image[:, kept] for name, image in self._images(long, box).items()}


def _steps(iterations: int, grid: Grid) -> int:
    """Return fewer for a large grid, whose steps cost the most and only add the finest detail."""
    return math.ceil(0.6 * iterations) if math.prod(grid.shape[-2:]) > _LARGE else iterations


def _on_grid(box: Box, fine: Grid, grid: Grid) -> Box:
    """Return the box on a coarser grid, where a pixel that holds a part of the support belongs to it."""
    if box.support is None or grid == fine:
        return box
    return box._replace(support=resample(box.support.float(), fine, grid) > 0.01)

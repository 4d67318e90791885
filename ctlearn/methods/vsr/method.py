"""The driver: FBP → ADMM with VSR-Net as its prior → RFCAN."""

import itertools
import math
from collections.abc import Iterator, Mapping
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor, nn

from ctlearn.devices import send
from ctlearn.errors import InputError, call, count, flag, number, positive
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.initial import initial_estimate
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.refiner import MIRRORS
from ctlearn.methods.common.registry import register
from ctlearn.methods.common.slabs import Planner, Slab
from ctlearn.methods.vsr.networks import WINDOW, Prior, Texture
from ctlearn.nets.registry import build
from ctlearn.nets.rfcan import RFCAN
from ctlearn.operators import Projector
from ctlearn.physics import Reconstruction, Scan, Spectrum
from ctlearn.physics.long_object import Extent, as_slice, select_rays
from ctlearn.physics.noise import estimate_photons, inverse_variance
from ctlearn.progress import progress
from ctlearn.solvers.admm import AdmmState, Metric, admm

_MODEL_ERROR = 0.4  # what voxels cannot represent of a line integral, in pixels of water
_BARE_CALLS = 2  # of the prior, before it is given a margin


@register("vsr")
class VSR(LearnedMethod):
    """The method `vsr` reconstructs 3D scans by ADMM with VSR-Net as its prior, then adds texture by RFCAN.

    Its stages are `fbp`, `admm` and `rfcan`. A volume of any size is reconstructed in slabs.

    Args:
        iterations: The iterations of ADMM. With 0, the stage `admm` is the network applied once.
        strength: ADMM's penalty parameter ρ.
        steps: The conjugate-gradient iterations in each data-consistency step.
        blend: The share of RFCAN's noise texture in the result, from 0 to 1.
        guide: Whether the image of the summed counts guides each energy channel.
        memory: What the reconstruction may take, in GB. By default, most of what is free.
        prior: The 3D network: VSR-Net's arguments, a registered name with its arguments, or an `nn.Module`.
        rfcan: RFCAN's arguments, or an `nn.Module` in its place.
        margin: How often each end slice is repeated for the prior, from the second iteration on.
        mirrored: Whether the prior sees four mirror images in its first calls, so that their errors differ.

    >>> import ctlearn as ct
    >>> method = ct.create("vsr", iterations=1)  # untrained; ct.load("vsr") is pretrained
    >>> method.reconstruct(ct.data.example_scan(cone=True))
    Reconstruction(image (8, 48, 48), stages ['fbp', 'admm', 'rfcan'])
    """

    needs = Needs(whole_projections=False, long_object=False, channels=True)
    cone_context = 8
    working_copies = (27, 5)  # benchmarks/vsr.py compares these and `workspace` with the peak

    def __init__(
        self,
        iterations: int = 5,
        strength: float = 1.0,
        steps: int = 4,
        blend: float = 1.0,
        guide: bool = True,
        memory: float | None = None,
        prior: Mapping[str, Any] | nn.Module = {},
        rfcan: Mapping[str, Any] | nn.Module = {},
        margin: int = 2,
        mirrored: bool = True,
    ) -> None:
        super().__init__()
        self.iterations, self.steps = count("iterations", iterations, low=0), count("steps", steps)
        self.strength, self.blend = positive("strength", strength), number("blend", blend, 0, 1)
        self.guide = flag("guide", guide)
        self.margin, self.mirrored = count("margin", margin, low=0), flag("mirrored", mirrored)
        self.memory = None if memory is None else positive("memory", memory)
        self.prior: nn.Module = Prior(build(prior, ndim=3))
        self.texture = Texture(rfcan if isinstance(rfcan, nn.Module) else call("rfcan", RFCAN, rfcan))

    def forward(self, scan: Scan) -> Reconstruction:
        if scan.geometry.ndim != 3:
            raise InputError("vsr takes cone-beam, helical and posed scans. For 2D scans, use universal.")
        return (
            in_batches(self._last_step, scan)
            if self.training and torch.is_grad_enabled()
            else self._run(scan)
        )

    def _last_step(self, scan: Scan) -> Reconstruction:
        """Reconstruct with gradients through each network's last call alone, since ADMM works in place."""
        with torch.no_grad():
            one = unbatched(scan)
            initial = initial_estimate(one, "ramp")
            noise, iterates = self.iterates(one, initial)
            steps = list(islice(iterates, self.iterations + 1))
        given, last = (steps[-1].z + steps[-1].u) / scan.water, (steps[-2].z if self.iterations else initial)
        z = self._denoise(given, last / scan.water, noise, self.iterations)
        texture = self.blend * self.texture(z, self.strength * (given - z), noise)
        return Reconstruction(((z + texture) * scan.water * scan.field)[None], scan)

    @torch.no_grad()
    def _run(self, scan: Scan) -> Reconstruction:
        slabs = self._slabs(scan)
        dosed = scan if scan.photons is not None else scan.replace(photons=estimate_photons(scan))
        volumes = list(dosed.batches(1))
        guided = self.guide and scan.spectrum is not None and scan.spectrum.channels > 1
        sums: list[Scan | None] = [*summed(dosed).batches(1)] if guided else [None] * len(volumes)
        stages = {
            name: scan.sinogram.new_empty(len(volumes), *scan.grid.shape) for name in ("fbp", "admm", "rfcan")
        }
        residuals = []
        work = list(product(slabs, range(len(sums))))
        for slab, first in progress(work, "vsr", unit="slab"):
            total = sums[first]
            guide = None if total is None else self._refine(total, slab, None, None)[0]
            for k in range(first, len(volumes), len(sums)):  # the channels of one volume
                outputs = {name: stage[k, as_slice(slab.core)] for name, stage in stages.items()}
                residuals.append(self._refine(volumes[k], slab, guide, outputs)[1])
        primal, dual = (1000 / scan.water * torch.stack(residuals).square().mean(0).sqrt()).tolist()
        info = {"primal residual, HU": primal[1:], "dual residual, HU": dual[1:], "slabs": len(slabs)}
        stages = {name: stage.reshape(*scan.leading, *scan.grid.shape) for name, stage in stages.items()}
        return Reconstruction(stages["rfcan"], scan, stages, info)

    def _slabs(self, scan: Scan) -> list[Slab]:
        """Return slabs that hold all that their rays meet, which suits energy channels too."""
        planner = Planner(self, scan.geometry, scan.grid, subtracts=False).on(scan.grid, Extent(scan).ends)
        budget = planner.checked_budget(scan, scan.sinogram.device, self.memory)
        return [planner.slab(core) for core in planner.plan(budget)]

    @staticmethod
    def workspace(shape: tuple[int, ...]) -> int:
        """Return the float32 values that the networks hold for a volume of this shape."""
        return 32 * math.prod(map(min, shape, WINDOW))

    def iterates(
        self, scan: Scan, start: Tensor, guide: Tensor | None = None
    ) -> tuple[Tensor, Iterator[AdmmState]]:
        """The noise in units of water, and ADMM's endless iterates, for one volume with no leading axis.

        With a `guide`, the network sees the difference from it, as if in water, which spares shared edges.
        """
        A, water = Projector(scan.geometry, scan.grid), scan.water
        W = inverse_variance(scan, (_MODEL_ERROR * min(scan.grid.spacing[1:]) * water) ** 2)
        M = Metric(A, W)
        noise, offset = M.noise().div_(water).clamp_max_(1), 0.0 if guide is None else guide - water
        calls = itertools.count()

        def prior(v: Tensor, z: Tensor) -> Tensor:
            volume, last = (v - offset).div_(water), (z - offset).div_(water)
            cleaned = self._denoise(volume, last, noise, next(calls))
            del volume, last
            return cleaned.mul(water).add_(offset).clamp_min_(0)

        return noise, admm(A, scan.sinogram, W, M, start, prior, self.strength, self.steps)

    def _denoise(self, volume: Tensor, start: Tensor, noise: Tensor, earlier: int) -> Tensor:
        """Apply the prior after that many `earlier` calls. One set by the user sees the volume as it is.

        FBP's end slices are too dark, so the network learns to brighten whatever lies at its input's border.
        The data hardly hold those slices, and without a margin they would grow brighter with each call.
        """
        margin = self.margin if earlier >= _BARE_CALLS else 0
        # Later calls keep one orientation, so that ADMM can settle.
        mirror = earlier if self.mirrored and earlier < MIRRORS else 0
        options = {"margin": margin, "mirror": mirror} if isinstance(self.prior, Prior) else {}
        cleaned: Tensor = self.prior(volume, start, noise, **options)
        return cleaned

    def _refine(
        self, scan: Scan, slab: Slab, guide: Tensor | None, outputs: Mapping[str, Tensor] | None
    ) -> tuple[Tensor, Tensor]:
        """The refined slab and its residuals. The core of each stage goes into `outputs`."""
        whole, core = unbatched(scan), as_slice(slab.core, slab.slices.start)
        if len(slab.slices) != scan.grid.shape[0] or slab.slices.start:
            whole = whole.replace(grid=scan.grid.part([as_slice(slab.slices)]))
        part, start = select_rays(whole, slab.views, slab.rows), initial_estimate(whole, "ramp")
        if outputs:
            outputs["fbp"].copy_(start[core])
        noise, iterates = self.iterates(part, start, guide)
        del start
        residuals = []
        for step in islice(iterates, self.iterations + 1):
            residuals.append(torch.stack([step.primal, step.dual]))
        del iterates
        if outputs:
            field = send(scan.geometry.sees(scan.grid.part([as_slice(slab.core)])), noise.device)
            outputs["rfcan"].copy_(outputs["admm"].copy_(step.z[core]).mul_(field))
            slices = (v.split(1) for v in (outputs["rfcan"], step.z[core], step.u[core], noise[core], field))
            for out, z, u, sigma, seen in zip(*slices, strict=True) if self.blend else ():
                texture = self.texture(z / scan.water, self.strength * u / scan.water, sigma)
                out += self.blend * scan.water * texture * seen
        return step.z, torch.stack(residuals, 1)


def unbatched(scan: Scan) -> Scan:
    """Return a batch of one volume, without that axis."""
    return scan.map_rays(lambda values: values[0])


def summed(scan: Scan) -> Scan:
    """The scan of one channel that the counts of all channels add up to."""
    assert scan.spectrum is not None
    assert scan.photons is not None
    y, weights = scan.sinogram, scan.spectrum.weights
    photons = scan.photons.reshape((1,) * (y.ndim - scan.photons.ndim) + scan.photons.shape)
    photons = photons.expand(len(y), *photons.shape[1:])
    total = photons.sum(0, keepdim=True)
    shares = (
        (photons / total).reshape(len(y), -1, photons.shape[-1]).mean(1).cpu().to(weights)
    )  # (channel, bin or 1)
    weights = (weights.reshape(len(y), -1, weights.shape[-1]) * shares[..., None]).sum(0, keepdim=True)
    return scan.replace(
        sinogram=-((photons * (-y).exp()).sum(0, keepdim=True) / total).log(),
        photons=total,
        spectrum=Spectrum(scan.spectrum.kev, weights.squeeze(1)),
        electronic_noise=scan.electronic_noise * len(y) ** 0.5,
        mask=None if scan.mask is None else scan.mask.expand(y.shape).all(0, keepdim=True),
    )

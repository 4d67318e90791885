"""The phases of VSR-Net and RFCAN. Their losses are in units of the scan's noise."""

import math
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ctlearn.data.patches import patch_indices
from ctlearn.devices import send
from ctlearn.errors import InputError
from ctlearn.geometry import ConeBeam
from ctlearn.methods.common.initial import initial_estimate
from ctlearn.methods.fbp import fbp_image
from ctlearn.methods.vsr.method import VSR, unbatched
from ctlearn.operators import Projector
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.noise import add_noise
from ctlearn.physics.noise_power import radial_power
from ctlearn.training.config import TrainingConfig
from ctlearn.training.phases.base import Phase, Tensors

_DEPTH = 3  # a patch is this many times as wide as it is deep
_RATES = (1.0, 0.7)  # of the rounds
_GIVEN = ("input", "start")  # to the prior, in each iteration
_BANDS, _SPECTRUM_WEIGHT = 8, 6.0
_LOW_BANDS = 3  # there, FBP's error is mostly cone-beam shading, which is not to be learned
_FLAT = 0.1  # of water: the most that 5² pixels may span. At edges, the error is ADMM's and no noise


def phases(method: VSR, config: TrainingConfig) -> list[Phase]:
    """Train VSR-Net on FBP, then in rounds on its own iterates, to one past the default. Then train RFCAN."""
    rounds = [
        PriorPhase(method, f"vsr_net_{k}", method.iterations + 1, config, budget=3 + k, cached=1, rate=rate)
        for k, rate in enumerate(_RATES, 1)
    ]
    texture = TexturePhase(method, "rfcan", method.texture, config, budget=1.5, cached=0.5)
    return [PriorPhase(method, "vsr_net", 0, config, cached=0.5), *rounds, texture]


class _VolumePhase(Phase):
    method: VSR

    def acquisition(self) -> Acquisition:
        if not isinstance(self.method.acquisition.scanner, ConeBeam):
            raise InputError("vsr trains on a circular or helical cone beam, such as acquisition=cone_range.")
        return self.method.acquisition

    def targets(self, scan: Scan, truth: Tensor, noise: Tensor) -> Tensors:
        return {"target": truth / scan.water, "noise": noise, "field": scan.field}

    def error(self, image: Tensor, target: Tensor, batch: Tensors) -> Tensor:
        unit = 1000 * batch["noise"].mean()
        return self.image_loss(image / unit, target / unit, batch["field"])


class PriorPhase(_VolumePhase):
    """Trains the prior on patches of what it is given in FBP and in that many `iterations`."""

    def __init__(
        self, method: VSR, name: str, iterations: int, config: TrainingConfig, **options: Any
    ) -> None:
        super().__init__(method, name, method.prior, config, **options)
        self.iterations = iterations
        self.feeds_itself = iterations > 0

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        scan = unbatched(scan)
        start = initial_estimate(scan, "ramp")
        noise, iterates = self.method.iterates(scan, start)
        steps = list(islice(iterates, self.iterations + 1)) if self.iterations else []
        given = {"input": [step.z + step.u for step in steps[1:]], "start": [step.z for step in steps[:-1]]}
        stacks = {name: torch.stack([start, *later]) / scan.water for name, later in given.items()}
        return self.targets(scan, truth[0], noise) | stacks

    def sample(self, volumes: Tensors, rng: np.random.Generator) -> Tensors:
        side = self.config.patch_size or max(volumes["field"].shape)
        sizes = (max(side // _DEPTH, 1), side, side) if self.config.patch_size else volumes["field"].shape
        index = patch_indices(volumes, sizes, self.config.batch_size, rng)
        batch = {name: volumes[name][index] for name in ("target", "noise", "field")}
        steps = torch.from_numpy(rng.integers(len(volumes["input"]), size=(self.config.batch_size, 1, 1, 1)))
        index = send(steps, index[0].device), *index
        batch |= {name: volumes[name][index] for name in _GIVEN}
        if self.config.augment and rng.integers(2):  # or it would treat a volume's two ends differently
            batch = {name: patches.flip(1) for name, patches in batch.items()}
        return self.augment(batch, rng)

    def validation_batch(self, volumes: Tensors, rng: np.random.Generator) -> Tensors:
        return {name: values[-1:] if name in _GIVEN else values[None] for name, values in volumes.items()}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        prior: Any = self.method.prior
        image = prior.correct(batch["input"], batch["start"], batch["noise"])
        return {"image": self.error(image, batch["target"], batch)}


class TexturePhase(_VolumePhase):
    """Trains RFCAN on ADMM's results, toward a full dose: FBP of the same views and as many between them.

    The loss on the `image` asks for the truth with that FBP's noise, but not its blur. Alone it would give
    the mean over all noise that the scan leaves open, which has half the power. The loss on the error's
    `spectrum` in flat regions asks for all of FBP's.
    """

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        scan = unbatched(scan)
        noise, iterates = self.method.iterates(scan, initial_estimate(scan, "ramp"))
        last = next(islice(iterates, self.method.iterations, None))
        beam: Any = scan.geometry
        between = beam.replace(angles=beam.angles + beam.angles.diff().mean() / 2)
        y = clean = Projector(between, scan.grid)(truth[0])
        if scan.photons is not None:
            # Seeded by the scan, so that a resumed run makes the same example.
            seed = hash(float(scan.sinogram.sum()))
            y = add_noise(y, scan.photons, scan.electronic_noise, seed)
        other = scan.replace(sinogram=y, geometry=between, validate=False)
        errors = [scan.replace(sinogram=scan.sinogram - Projector(beam, scan.grid)(truth[0]), validate=False)]
        errors.append(other.replace(sinogram=y - clean, validate=False))
        images = {"input": last.z, "removed": self.method.strength * last.u}
        images["full"] = (fbp_image(scan) + fbp_image(other)) / 2
        images["noisy"] = truth[0] + (fbp_image(errors[0]) + fbp_image(errors[1])) / 2
        return self.targets(scan, truth[0], noise) | {name: v / scan.water for name, v in images.items()}

    def sample(self, volumes: Tensors, rng: np.random.Generator) -> Tensors:
        if self.config.patch_size is None:
            return volumes
        larger = int(rng.integers(1, 3))  # patches of two sizes, so that the attention depends on neither
        side, patches = larger * self.config.patch_size, math.ceil(2 * self.config.batch_size / larger**2)
        index = patch_indices(volumes, (1, side, side), patches, rng)
        return self.augment({name: v[index][:, 0] for name, v in volumes.items()}, rng)

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        image = batch["input"] + self.method.texture(batch["input"], batch["removed"], batch["noise"])
        smooth = avg_pool2d(batch["target"], 3, 1, 1, count_include_pad=False)
        flat = (max_pool2d(smooth, 5, 1, 2) + max_pool2d(-smooth, 5, 1, 2) < _FLAT) & (smooth > 0.5)
        weights = (flat & batch["field"]) / batch["noise"]
        ours, noise, full = (
            (radial_power((x - batch["target"]) * weights, _BANDS) + 1e-6).sqrt()
            for x in (image, batch["noisy"], batch["full"])
        )
        wanted = torch.cat([noise[..., :_LOW_BANDS], full[..., _LOW_BANDS:]], -1)
        return {
            "image": self.error(image, batch["noisy"], batch),
            "spectrum": _SPECTRUM_WEIGHT * (ours - wanted).abs().mean(),
        }

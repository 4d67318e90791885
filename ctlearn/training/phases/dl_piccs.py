"""The phases of DL-PICCS."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctlearn.geometry import beam_from_dict, beam_to_dict, grid_from_dict, grid_to_dict
from ctlearn.methods.common.informed import InformedRefiner
from ctlearn.methods.dl_piccs import DLPICCS
from ctlearn.physics import Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule
from ctlearn.training.phases.base import ImagePhase, Phase, Tensors

_AFTER_PICCS = 1 / 3  # of the passes, since the chain up to there costs three times the initial estimate


def phases(method: DLPICCS, config: TrainingConfig) -> list[Phase]:
    """Train each network in turn, on what the chain before it gives, and then all of them `unrolled`."""
    rounds, solved = len(method.u1), float(method.start != "fbp")

    def after(k: int, name: str, budget: float) -> Phase:
        network, source = [*method.u1, method.u2][k], partial(method.image_after, k)
        cached = _AFTER_PICCS if k else solved
        phase = _SuccessorPhase if k else ImagePhase
        return phase(method, name, network, source, config=config, budget=budget, cached=cached)

    first = [after(k, f"u1_{k + 1}" if k else "u1", 3 / rounds) for k in range(rounds)]
    u2 = after(rounds, "u2", 2 if method.informed else 1)
    if not method.unrolled:
        return [*first, u2]
    # The networks are trained already by then, and one image gives a noisy gradient.
    unrolled = partial(UnrolledPhase, method, "unrolled", method, config, cached=solved)
    if method.informed and (config.only or len(config.shares or ()) != rounds + 1):  # or U2 is given no share
        return [*first, u2, unrolled(budget=0.4, rate=0.01)]
    return [*first, unrolled(budget=3, rate=0.1)]


class _SuccessorPhase(ImagePhase):
    """Trains a later network. If that is untrained and built like the first, it starts as a copy of it.

    U2 also trains on its own results, if it `repeats`.
    """

    method: DLPICCS

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        method, image = self.method, self.source(scan)
        known: dict[str, Tensor] = {}
        calls = [self._slices(image, scan, truth)]
        for k in range(method.repeats if self._trained[0] is method.u2 else 0):
            image = method.u2.repeat(image, scan, k, **known)
            known = {"residual": method.residual(image, scan)}
            calls.append(self._slices(image, scan, truth, **known))
        return {name: torch.cat([call[name] for call in calls]) for name in calls[0]}

    def on_train_start(self) -> None:
        own, first = self._trained[0], self.method.u1[0]
        if isinstance(own, InformedRefiner) and not own.network.head.weight.any():
            shapes = [{name: x.shape for name, x in net.state_dict().items()} for net in (own, first)]
            if shapes[0] == shapes[1]:
                own.load_state_dict(first.state_dict())


class UnrolledPhase(Phase):
    """Trains all networks together, through the data-consistency steps, on one whole image at a time.

    Each network and each step is run again in the backward pass, so memory holds one of them at a time.
    """

    method: DLPICCS

    def ignores(self, data: ScanDataModule) -> set[str]:
        return super().ignores(data) | {"training.patch_size", "training.batch_size"}

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        """Return tensors and plain containers, which can be stored."""
        # As lists, since stored tensors are read back onto the GPU.
        beam = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in beam_to_dict(scan.geometry).items()}
        shared = {"geometry": beam, "grid": grid_to_dict(scan.grid)}
        shared |= {"water": scan.water, "electronic_noise": scan.electronic_noise}  # type: ignore[dict-item]
        own = zip(scan.batches(1), self.method.initial_estimate(scan).split(1), truth.split(1), strict=True)
        images = [{"sinogram": s.sinogram, "photons": s.photons, "first": x, "truth": t} for s, x, t in own]
        return {"shared": shared, "images": images}

    def sample(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        images = preprocessed["images"]
        return preprocessed | {"images": [images[rng.integers(len(images))]]}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        (own,), shared = batch["images"], dict(batch["shared"])
        shared.update(geometry=beam_from_dict(shared["geometry"]), grid=grid_from_dict(shared["grid"]))
        scan, image = Scan(own["sinogram"], photons=own["photons"], validate=False, **shared), own["first"]
        for network in self.method.u1:
            prior = checkpoint(network, image, scan, use_reentrant=False)
            image = checkpoint(self.method.data_consistency, scan, prior, use_reentrant=False)
        image = checkpoint(self.method.denoise, image, scan, use_reentrant=False)
        return {"image": self.image_loss(image / scan.water, own["truth"] / scan.water, scan.field)}

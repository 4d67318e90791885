"""DL-PICCS's LightningModules."""

from functools import partial

import numpy as np
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctlearn.data.datamodule import Examples
from ctlearn.geometry import beam_from_dict, beam_to_dict, grid_from_dict, grid_to_dict
from ctlearn.methods.dl_piccs.method import DLPICCS
from ctlearn.methods.training.image_stage import ImageStage, image_loss
from ctlearn.methods.training.stage import Stage
from ctlearn.physics import Scan

_AFTER_PICCS = 1 / 3  # of the passes, since the chain up to there costs about three times its first image


def stages(method: DLPICCS) -> list[Stage]:
    """Each network in turn, on what the chain before it gives. An unrolled U2 learns with the rest."""
    rounds = len(method.u1)
    found: list[Stage] = [
        ImageStage(
            method,
            f"u1_{k + 1}" if k else "u1",
            network,
            partial(method.after, k),
            share=3 / rounds,
            kept=_AFTER_PICCS if k else float(method.start != "fbp"),
        )
        for k, network in enumerate(method.u1)
    ]
    if method.unrolled:
        return [*found, Unrolled(method)]
    return [*found, ImageStage(method, "u2", method.u2, partial(method.after, rounds), kept=_AFTER_PICCS)]


class Unrolled(Stage):
    """All networks together, through the data steps, on one whole image at a time.

    Each network and each data step is run again in the backward pass, so memory holds one of them at a time.
    """

    method: DLPICCS
    pace = 0.1  # U1 is trained already, and one image gives a noisy gradient

    def __init__(self, method: DLPICCS) -> None:
        super().__init__(method, "unrolled", method, share=3, kept=float(method.start != "fbp"))

    def examples(self, scan: Scan, truth: Tensor) -> Examples:
        """As tensors and plain containers, which can be kept on disk."""
        shared = {
            "geometry": beam_to_dict(scan.geometry),
            "grid": grid_to_dict(scan.grid),
            "water": scan.water,
        }
        shared["electronic_noise"] = scan.electronic_noise
        own = zip(scan.batches(1), self.method.first_image(scan).split(1), truth.split(1), strict=True)
        images = [{"sinogram": s.sinogram, "photons": s.photons, "first": x, "truth": t} for s, x, t in own]
        return {"shared": shared, "images": images}

    def cut(self, examples: Examples, rng: np.random.Generator) -> Examples:
        return examples | {"images": [examples["images"][rng.integers(len(examples["images"]))]]}

    def losses(self, batch: Examples) -> dict[str, Tensor]:
        (own,), shared = batch["images"], batch["shared"]
        shared = shared | {
            "geometry": beam_from_dict(shared["geometry"]),
            "grid": grid_from_dict(shared["grid"]),
        }
        scan, image = Scan(own["sinogram"], photons=own["photons"], **shared), own["first"]
        for network in self.method.u1:
            prior = checkpoint(network, image, scan, use_reentrant=False)
            image = checkpoint(self.method.data_step, scan, prior, use_reentrant=False)
        image = checkpoint(self.method.u2, image, scan, use_reentrant=False)
        field = scan.field
        return {"image": image_loss(image / scan.water, own["truth"] / scan.water, field, self.recipe.loss)}

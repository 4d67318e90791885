"""What all methods share."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import nn
from tqdm.auto import tqdm

from ctlearn.errors import InputError
from ctlearn.memory import SLICE_BATCH
from ctlearn.physics import Acquisition, Reconstruction, Scan
from ctlearn.physics.simulation.distribution_shift import differences

if TYPE_CHECKING:
    from ctlearn.methods.training.stage import Stage


class Method(nn.Module):
    """A way from a Scan to a Reconstruction. Its options, with their defaults, are its constructor's."""

    name: ClassVar[str]  # set by `register`
    options: dict[str, Any]  # every option's value, set by `create`
    working_copies = (2, 1)  # the images and sinograms that it holds beside its own, at least

    def reconstruct(self, scan: Scan) -> Reconstruction:
        if not isinstance(scan, Scan):
            raise InputError(
                f"Expected a Scan, but got a {type(scan).__name__}. Use Scan(sinogram, geometry)."
            )
        with torch.no_grad():
            result: Reconstruction = self(scan)
        return result

    def forward(self, scan: Scan) -> Reconstruction:
        """The method itself, on the scan's device."""
        raise NotImplementedError


class LearnedMethod(Method):
    """A method with weights, which runs on their device."""

    acquisition: Acquisition  # what it was trained for
    history: dict[str, Any]  # how: the patients, seed, steps and versions

    def reconstruct(self, scan: Scan) -> Reconstruction:
        if isinstance(scan, Scan):
            if found := differences(scan, self.acquisition):
                warnings.warn(
                    f"This scan is unlike {self.name}'s training: {'; '.join(found)}.", stacklevel=2
                )
            scan = scan.to(next(self.parameters()).device)
        return super().reconstruct(scan)

    def histories(self) -> list[dict[str, Any]]:
        """Its own, and those of the runs whose weights it started from."""
        found = [self.history]
        while "init" in found[-1]:
            found.append(found[-1]["init"])
        return found

    def training_stages(self) -> list["Stage"]:
        """The LightningModules that train it, in order. Import them in here: inference needs no Lightning."""
        raise NotImplementedError


def in_batches(
    reconstruct: Callable[[Scan], Reconstruction], scan: Scan, size: int = SLICE_BATCH
) -> Reconstruction:
    """Reconstruct a few slices, or one volume, at a time. `info` is that of the last batch."""
    total, size = math.prod(scan.leading), size if scan.geometry.ndim == 2 else 1
    outputs: dict[str | None, torch.Tensor] = {}
    with tqdm(total=total, unit="image", delay=2, leave=False, disable=None) as bar:
        for index, batch in enumerate(scan.batches(size)):
            part = reconstruct(batch)
            for name, values in [(None, part.image), *part.stages.items()]:
                if name not in outputs:
                    outputs[name] = values.new_empty(total, *values.shape[1:])
                outputs[name][index * size : index * size + len(values)] = values
            bar.update(len(part.image))
    shaped = {name: values.reshape(*scan.leading, *values.shape[1:]) for name, values in outputs.items()}
    return Reconstruction(shaped[None], scan, {k: v for k, v in shaped.items() if k is not None}, part.info)

"""What all methods share."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import nn
from tqdm.auto import tqdm

from ctlearn.errors import InputError
from ctlearn.memory import SLICE_BATCH
from ctlearn.nets.registry import record_arguments
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.simulation.distribution_shift import differences


class Method(nn.Module):
    """A reconstruction method is an `nn.Module` that maps a `Scan` to a `Reconstruction`.

    A subclass implements `forward`. Its constructor's arguments, with their defaults, are its options.

    >>> import ctlearn as ct
    >>> ct.load("cgls", iterations=10).options
    {'iterations': 10, 'tolerance': 0.001}
    """

    name: ClassVar[str]  # set by `register`
    working_copies = (2, 1)  # the images and sinograms that it holds beside its own, at least
    # How many neighbours on each side affect a slice of a stack. Without it, no stack is cut into slabs.
    slice_context: int | None = None

    def __init_subclass__(cls) -> None:
        record_arguments(cls)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {
            p.name: p.default for p in inspect.signature(cls).parameters.values() if p.default is not p.empty
        }

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute. One that has an option's name changes that option, which a checkpoint stores."""
        super().__setattr__(name, value)
        arguments = vars(self).get("_arguments")  # there are none until the constructor has ended
        if (
            arguments is not None
            and name in self.defaults() | arguments
            and not isinstance(value, nn.Parameter)
        ):
            vars(self)["_arguments"] = arguments | {name: value}
            vars(self).pop("options", None)

    @cached_property
    def options(self) -> dict[str, Any]:
        """Every option's value. A checkpoint stores the defaults too, so a later default cannot change it."""
        return self.defaults() | vars(self)["_arguments"]  # type: ignore[no-any-return]

    def reconstruct(self, scan: Scan) -> Reconstruction:
        """Return the reconstruction of a scan, without gradients."""
        if not isinstance(scan, Scan):
            raise InputError(
                f"Expected a Scan, but got a {type(scan).__name__}. Use Scan(sinogram, geometry)."
            )
        with torch.no_grad():
            result: Reconstruction = self(scan)
        return result

    def calibrated(self, sample: Scan) -> "Method":
        """Return the method with every choice fixed that it would make from the scan as a whole.

        A scan that is reconstructed in slabs gives one `sample` of itself, so that all are treated alike.
        """
        return self

    def forward(self, scan: Scan) -> Reconstruction:
        """Run the method, on the scan's device."""
        raise NotImplementedError


class LearnedMethod(Method):
    """A learned method is a `Method` with weights, and runs on their device.

    A subclass needs only a differentiable `forward` to be trained. Its attribute `acquisition` is the
    `Acquisition` that it was trained for, and `reconstruct` warns of scans that are unlike it.

    >>> import ctlearn as ct
    >>> print(ct.load("unet").acquisition)
    123 views, 500000 photons
    """

    acquisition: Any = None  # the Acquisition that it is trained for
    any_scanner = False  # whether it is trained on scanners of every kind, whatever its acquisition

    @cached_property
    def history(self) -> dict[str, Any]:
        """How it was trained: the patients, seed, steps and versions."""
        return {}

    def reconstruct(self, scan: Scan) -> Reconstruction:
        if isinstance(scan, Scan):
            if found := self.distribution_shift(scan):
                name = getattr(self, "name", type(self).__name__)
                advice = "The method universal suits any scanner."
                warnings.warn(
                    f"This scan is unlike {name}'s training: {'; '.join(found)}. {advice}", stacklevel=2
                )
            if (weights := next(self.parameters(), None)) is not None:
                scan = scan.to(weights.device)
        training = [part for part in self.modules() if part.training]
        self.eval()
        try:
            return super().reconstruct(scan)
        finally:
            for part in training:
                part.training = True

    def distribution_shift(self, scan: Scan) -> list[str]:
        """Return a phrase for each way in which a scan lies outside what the method was trained for."""
        return differences(scan, self.acquisition) if self.acquisition and not self.any_scanner else []

    def histories(self) -> list[dict[str, Any]]:
        """Return this model's training history and its ancestors'."""
        found = [self.history]
        while "init" in found[-1]:
            found.append(found[-1]["init"])
        return found

    def training_patients(self) -> set[str]:
        """Return the names of the patients that this model or its ancestors trained on."""
        return {name for history in self.histories() for name in history.get("split", {}).get("train", [])}


def in_batches(
    reconstruct: Callable[[Scan], Reconstruction], scan: Scan, size: int = SLICE_BATCH
) -> Reconstruction:
    """Reconstruct a scan a few slices, or one volume, at a time, and join the results.

    Args:
        reconstruct: A function from a `Scan` with one leading axis to its `Reconstruction`. The result's
            `info` is that of the last batch.
        scan: The whole scan, with any leading axes.
        size: The most slices in a batch of 2D scans.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan()
    >>> fbp = ct.FBP(scan.geometry, scan.grid)
    >>> ct.methods.in_batches(lambda batch: ct.Reconstruction(fbp(batch.sinogram), batch), scan)
    Reconstruction(image (1, 48, 48), stages [])
    """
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

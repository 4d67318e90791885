"""What all methods share."""

import copy
import dataclasses
import inspect
import warnings
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ctlearn.errors import InputError
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.familiarity import large_differences
from ctlearn.methods.common.pipeline import run
from ctlearn.methods.common.preparation import Calibration, Needs, prepare
from ctlearn.methods.common.truncation import is_cut_off
from ctlearn.nets.registry import record_arguments
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.simulation.distribution_shift import differences

__all__ = ["LearnedMethod", "Method", "in_batches"]

# The attenuation of an object's main material that a network knows, in units of water.
PATIENTS, ANY_MATERIAL = (0.6, 1.6), (0.1, 16.0)


class Method(nn.Module):
    """A reconstruction method is an `nn.Module` that maps a `Scan` to a `Reconstruction`.

    A subclass implements `forward`, which holds only its algorithm. Its constructor's arguments, with their
    defaults, are its options. `reconstruct` first prepares the scan as the attribute `needs` asks.

    >>> import ctlearn as ct
    >>> ct.load("cgls", iterations=10).options
    {'iterations': 10, 'tolerance': 0.001, 'metal': 'auto'}
    """

    name: ClassVar[str]  # set by `register`
    # The float32 values that it holds for each voxel, for each ray and perhaps for each pixel of one slice.
    working_copies: tuple[int, ...] = (2, 1)
    # How many neighbours on each side affect a slice of a stack. Without it, no stack is cut into slabs.
    slice_context: int | None = None
    # Likewise for the slices of a 3D scan. With 0, each voxel comes from its own rays, whatever the grid.
    cone_context: int | None = None
    needs = Needs()
    calibration: Calibration | None = None  # set by `calibrated`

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
            return run(self, scan)

    def require_familiar(self, scan: Scan) -> None:
        """Raise an `InputError` if the scan lies far outside what the method was trained for."""

    def needs_of(self, scan: Scan) -> Needs:
        """Return what `reconstruct` sees to for this scan."""
        return self.needs

    def known_images(self, scan: Scan) -> dict[str, Tensor]:
        """Return images of attenuation, such as a prior, that `forward` takes as keywords.

        Each is shaped like the scan's result. `forward` gets its own slices of it, on its scan's grid.
        """
        return {}

    def joined_info(self, infos: list[dict[str, Any]]) -> dict[str, Any]:
        """Return the `info` of a whole scan from its batches'. Of each number, it is the largest."""
        joined: dict[str, Any] = {}
        for info in infos:
            for name, value in info.items():
                is_number = isinstance(value, int | float) and name in joined
                joined[name] = max(joined[name], value) if is_number else value
        return joined

    def calibrated(self, sample: Scan) -> "Method":
        """Return the method with every choice fixed that it would make from the scan as a whole.

        A scan that is reconstructed in slabs gives one `sample` of itself, so that all are treated alike.
        The slices of a stack need none, since each decides for itself.
        """
        if sample.grid.ndim == 2:
            return self
        prepared = prepare(sample, self.needs_of(sample))
        method = copy.copy(self)
        method.calibration = Calibration(prepared.scale.flatten()[0], prepared.density)
        method.calibrate(prepared.scan)
        return method

    def calibrate(self, sample: Scan) -> None:
        """Fix the choices that `forward` makes from a volume as a whole, from a prepared sample of it."""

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
    tissue = ANY_MATERIAL  # what it was trained on, for `Needs`

    @cached_property
    def history(self) -> dict[str, Any]:
        """How it was trained: the patients, seed, steps and versions."""
        return {}

    def reconstruct(self, scan: Scan) -> Reconstruction:
        if isinstance(scan, Scan):
            found = self.distribution_shift(scan)
            if found:
                advice = "The method universal suits any scanner."
                message = f"This scan is unlike {self._name()}'s training: {'; '.join(found)}. {advice}"
                warnings.warn(message, stacklevel=2)
            weights = next(self.parameters(), None)
            if weights is not None:
                scan = scan.to(weights.device)
        training = [part for part in self.modules() if part.training]
        self.eval()
        try:
            return super().reconstruct(scan)
        finally:
            for part in training:
                part.training = True

    def needs_of(self, scan: Scan) -> Needs:
        """Return its `needs`, without the repair of any flaw that it was trained to remove by itself."""
        if self.any_scanner:
            return self.needs
        needs = dataclasses.replace(self.needs, tissue=self.tissue)
        if self.acquisition is not None and self.acquisition.inserts and needs.metal == "auto":
            needs = dataclasses.replace(needs, metal=False)
        if self.acquisition is not None and self.acquisition.truncation.high > 0 and is_cut_off(scan).any():
            needs = dataclasses.replace(needs, whole_object=False, whole_projections=False)
        return needs

    def require_familiar(self, scan: Scan) -> None:
        if self.acquisition is None or self.any_scanner:
            return
        found = large_differences(scan, self.acquisition)
        if found:
            raise InputError(
                f"This scan is far from {self._name()}'s training: {'; '.join(found)}. Use universal or tv, "
                "which suit any scanner, or train the method for this one."
            )

    def _name(self) -> str:
        return str(getattr(self, "name", type(self).__name__))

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

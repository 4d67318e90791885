"""Which energies make up each channel's signal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctlearn.errors import InputError, dims

KEV_RANGE = (0.1, 800.0)  # that of the attenuation tables


@dataclass(frozen=True, eq=False, init=False)
class Spectrum:
    """A spectrum says which X-ray energies make up the signal of each channel of a scan.

    Args:
        kev: The energies in keV, of shape (energy,).
        weights: Each energy's share of the open beam's signal, of shape (energy,), (channel, energy) or
            (channel, bin, energy). They may have any scale, and are stored with a sum of one. In an
            energy-integrating detector, the signal is the photon count times the energy.

    >>> import ctlearn as ct
    >>> ct.Spectrum(kev=[40, 60, 80], weights=[[1, 1, 0], [0, 1, 1]]).mean_kev().tolist()
    [50.0, 70.0]
    """

    kev: Tensor
    weights: Tensor

    def __init__(self, kev: Any, weights: Any) -> None:
        kev, weights = _numbers("energies", kev), _numbers("weights", weights)
        weights = weights[None] if weights.ndim == 1 else weights
        if (
            kev.ndim != 1
            or weights.ndim not in (2, 3)
            or weights.shape[-1] != len(kev)
            or not weights.numel()
        ):
            raise InputError(
                f"The spectrum's energies are {dims(kev.shape)} and its weights are {dims(weights.shape)}. "
                "Give a list of energies, and weights as (channel, energy) or (channel, bin, energy)."
            )
        _check_weights(kev, weights)
        _check_energies(kev, weights)
        total = weights.sum(-1, keepdim=True)
        object.__setattr__(self, "kev", kev)
        # Shares stay as they are, so that a spectrum comes back from a file bit for bit.
        object.__setattr__(self, "weights", weights if (total - 1).abs().max() < 1e-12 else weights / total)

    @property
    def channels(self) -> int:
        return len(self.weights)

    def mean_kev(self) -> Tensor:
        """Return the mean energy of the open beam's signal in keV, of shape (channel,) or (channel, bin)."""
        return self.weights @ self.kev

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spectrum) and self.kev.equal(other.kev) and self.weights.equal(other.weights)

    def __hash__(self) -> int:
        return hash((self.weights.shape, *self.kev.tolist()))

    def __repr__(self) -> str:
        return f"Spectrum({dims(self.weights.shape)} weights, {self.kev.min():g} to {self.kev.max():g} keV)"


def with_channels(sinogram: Tensor, spectrum: Any, shape: tuple[int, ...]) -> Tensor:
    """Return the sinogram, checked against its spectrum. A single channel gains its axis if it lacks one."""
    if not isinstance(spectrum, Spectrum):
        raise InputError(f"spectrum is a {type(spectrum).__name__}. Give a Spectrum(kev, weights).")
    sinogram = sinogram[None] if sinogram.ndim == len(shape) else sinogram
    if len(sinogram) != spectrum.channels:
        raise InputError(
            f"The number of channels is {spectrum.channels} in the spectrum, but {len(sinogram)} in the "
            f"sinogram ({dims(sinogram.shape)}, channel first). Give one set of weights for each channel; "
            "a stack of slices needs a channel axis before its own."
        )
    if spectrum.weights.ndim == 3 and spectrum.weights.shape[1] not in (1, shape[-1]):
        raise InputError(
            f"The spectrum is for {spectrum.weights.shape[1]} bins, but the detector has {shape[-1]}. "
            "Give them as (channel, bin, energy), or as (channel, energy) if they are alike in all bins."
        )
    return sinogram


def _numbers(name: str, values: Any) -> Tensor:
    try:
        array = np.array(
            values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values, np.float64
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"The spectrum's {name} must be an array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise InputError(
            f"The spectrum's {name} hold NaN or infinite values. Write 0 where there is no signal."
        )
    return torch.from_numpy(np.ascontiguousarray(array))


def _check_weights(kev: Tensor, weights: Tensor) -> None:
    negative = (weights < 0).nonzero()
    if len(negative):
        first = tuple(negative[0].tolist())
        raise InputError(
            f"The spectrum has a negative weight, {weights[first]:g}, at {kev[first[-1]]:g} keV in channel "
            f"{first[0]}. Weights are shares of the signal: set negative ones to zero."
        )
    empty = (weights.sum(-1) == 0).nonzero()
    if len(empty):
        raise InputError(
            f"The spectrum's weights are all zero in channel {int(empty[0, 0])}. Leave out an empty channel."
        )


def _check_energies(kev: Tensor, weights: Tensor) -> None:
    """Only energies with a signal count, since tables often start at 0 keV."""
    used = kev[weights.flatten(0, -2).amax(0) > 0]
    low, high = float(used.min()), float(used.max())
    if low < KEV_RANGE[0] or not 1 <= high <= KEV_RANGE[1]:
        hint = "Set the other weights to zero."
        if high >= 5000:
            hint = "They seem to be in eV: divide them by 1000."
        elif 0 < high < 1:
            hint = "They seem to be in MeV: multiply them by 1000."
        raise InputError(
            f"The spectrum's energies run from {low:g} to {high:g}, but must be in keV, between "
            f"{KEV_RANGE[0]:g} and {KEV_RANGE[1]:g}. {hint}"
        )

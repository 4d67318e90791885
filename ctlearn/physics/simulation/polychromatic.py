"""The polychromatic part of an acquisition: tube, filters, bowtie and detector."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ctlearn.devices import on_host, send
from ctlearn.errors import InputError, call, choice, number
from ctlearn.geometry import Beam
from ctlearn.physics.noise import add_noise, seeded_generator
from ctlearn.physics.simulation.tube import TUBES
from ctlearn.physics.spectral.materials import attenuation
from ctlearn.physics.spectrum import Spectrum

_FILTERS = {"Al": 8.0}  # of a tube model; a table has been filtered already
_TERMS = {True: 1 << 18, False: 1 << 24}  # rays × energies at a time, on a CPU or not


@dataclass(frozen=True)
class Polychromatic:
    """The tube and the detector of a polychromatic scan, as an acquisition's option `spectral` gives them.

    There is a channel for each tube voltage or column of `table`, and within it for each threshold.
    """

    kvp: Any = None  # one tube voltage in kV, or several
    tube: str = "kramers"  # or "spekpy"
    table: Any = None  # in place of the tube: a Spectrum of photon numbers
    filters: Any = None  # millimetres by material, such as {"Al": 6, "Cu": 0.1}
    bowtie: float = 0.0  # millimetres of aluminium at the fan's edge, falling as sin² to none at its middle
    detector: str = "integrating"  # or "counting"
    thresholds: Any = None  # a counting detector's channels each count from one, in keV, up to the next

    def __post_init__(self) -> None:
        choice("tube", self.tube, TUBES)
        choice("detector", self.detector, ["integrating", "counting"])
        checked = {
            "kvp": _numbers("kvp, in kV,", self.kvp, 20, 500),
            "table": _table(self.table),
            "filters": _filters(self.filters),
            "bowtie": number("bowtie", self.bowtie, 0, 100),
            "thresholds": _numbers("A threshold, in keV,", self.thresholds, 0, 500),
        }
        self.__dict__.update(checked)
        if not self.kvp and not self.table:
            raise InputError("A spectrum needs a tube voltage, such as kvp=120, or a table.")
        if self.kvp and self.table and len(self.kvp) != self.table.channels:
            raise InputError(
                f"The number of channels is {self.table.channels} in the table, but {len(self.kvp)} "
                "in kvp. Give one column of weights for each tube voltage, or set kvp=null."
            )
        if self.thresholds and self.detector != "counting":
            raise InputError("An integrating detector has no thresholds. Set detector=counting.")
        if self.thresholds and list(self.thresholds) != sorted(set(self.thresholds)):
            raise InputError(f"thresholds must rise, but are {list(self.thresholds)}.")

    @classmethod
    def of(cls, value: Any) -> Self:
        """Return the setting for a mapping of its options. A Polychromatic is returned as it is."""
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"spectral is a set of named options, such as {{kvp: 120}}, but is {value!r}.")
        setting: Self = call("spectral", cls, value)
        return setting

    def to_dict(self) -> dict[str, Any]:
        values = dataclasses.asdict(self) | {"filters": self.filters and dict(self.filters)}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}

    def spectrum(self, scanner: Beam) -> Spectrum:
        """Return what the scanner's detector sees with nothing in the beam."""
        kev, photons = self._photons(scanner, scanner.bins)
        return Spectrum(kev, (photons * self._gain(kev)).squeeze(1))

    def measure(
        self,
        exposures: Iterable[tuple[float, Mapping[str, Tensor]]],
        scanner: Beam,
        photons: float | None,
        noise: float,
        rng: np.random.Generator,
    ) -> tuple[Tensor, Tensor | None, Spectrum]:
        """Return the sinogram, photons and spectrum of a scan, from its materials' full tables.

        `exposures` has each source position's share of the tube, and its rays' paths through each material,
        in mm. `noise` is the electronic noise, in counts. `photons` are those that one tube sends along the
        central ray. An integrating detector is noisier than a counting one: its signal is drawn as the count
        of equal mean and variance.
        """
        seed, sums = int(rng.integers(2**62)), None
        for share, paths in exposures:
            if sums is None:
                like = next(iter(paths.values()))
                bins = like.shape[-1]
                kev, counts = self._photons(scanner, bins)
                signal = counts * self._gain(kev)
                flat, variance = signal.sum(-1, keepdim=True), signal * self._gain(kev)
                moments = torch.cat([signal / flat, variance / flat**2]).float().expand(-1, bins, -1)
                moments = send(moments.permute(1, 2, 0), like.device)
                mu = send(torch.stack([attenuation(name, kev) for name in paths]).float(), like.device)
                sums = mu.new_zeros(2 * len(signal), like.numel() // bins, bins)
                rows = max(1, _TERMS[mu.is_cpu] // (bins * len(kev)))
            lines = (path.reshape(-1, bins).split(rows) for path in paths.values())
            for out, *parts in zip(sums.split(rows, 1), *lines, strict=True):
                exponents = torch.stack([part.T for part in parts], -1) @ -mu  # (bin, row, energy)
                out.add_((exponents.clamp_min_(-60).exp_() @ moments).permute(2, 1, 0), alpha=share)
        assert sums is not None
        mean, spread = sums.chunk(2)
        sinogram, dose = mean.log().neg_(), None
        if photons:
            generator = seeded_generator(seed, like.device)
            for out, *moment in zip(*(v.split(rows, 1) for v in (sinogram, mean, spread)), strict=True):
                out.copy_(add_noise(out, photons * moment[0] / moment[1], noise, generator))
            dose = photons * flat[..., 0] ** 2 / variance.sum(-1)
            dose = dose.reshape(len(dose), *[1] * (like.ndim - 1), -1)
        return sinogram.reshape(-1, *like.shape), dose, Spectrum(kev, signal.squeeze(1))

    def _gain(self, kev: Tensor) -> Tensor:
        return kev if self.detector == "integrating" else torch.ones_like(kev)

    @on_host
    def _photons(self, scanner: Beam, bins: int) -> tuple[Tensor, Tensor]:
        """Return the energies, and the (channel, bin or 1, energy) shares of photons in the middle bins."""
        if self.table:
            kev, photons = self.table.kev, self.table.weights
        else:
            kev = torch.arange(5.5, max(self.kvp), dtype=torch.float64)
            photons = torch.stack([TUBES[self.tube](kev, kvp) for kvp in self.kvp])
        default = {} if self.table else _FILTERS
        for material, thickness in default.items() if self.filters is None else self.filters:
            photons = photons * (-thickness * attenuation(material, kev)).exp()
        if (photons.sum(-1) == 0).any():
            raise InputError(f"No photon passes the filters {dict(self.filters)}. They are in millimetres.")
        photons = photons / photons.sum(-1, keepdim=True)
        used = photons.amax(0) > 1e-9
        kev, photons = kev[used], photons[:, None, used]
        if self.bowtie:
            offset = scanner.detector_offset
            side = (torch.arange(bins) - (bins - 1) / 2 + offset) / (scanner.bins / 2 + abs(offset))
            aluminium = self.bowtie * (side * math.pi / 2).sin() ** 2
            photons = photons * (-aluminium[:, None] * attenuation("Al", kev)).exp()
        if self.thresholds:
            edges = kev.new_tensor([*self.thresholds, math.inf])[:, None, None]
            photons = (photons[:, None] * ((edges[:-1] <= kev) & (kev < edges[1:]))).flatten(0, 1)
            empty = (photons.sum((1, 2)) == 0).nonzero()
            if len(empty):
                low = self.thresholds[int(empty[0]) % len(self.thresholds)]
                raise InputError(
                    f"No photon falls in the channel from {low:g} keV. Leave out that threshold."
                )
        return kev, photons


def _numbers(name: str, values: Any, low: float, high: float) -> tuple[float, ...] | None:
    values = values.tolist() if hasattr(values, "tolist") else values
    if values is None:
        return None
    return tuple(
        number(name, v, low, high) for v in (values if isinstance(values, list | tuple) else [values])
    )


def _filters(filters: Any) -> tuple[tuple[str, float], ...] | None:
    """Return the filters as pairs, so that the setting can be hashed."""
    if filters is None or isinstance(filters, tuple):
        return filters
    if not isinstance(filters, Mapping):
        raise InputError(
            f"filters gives millimetres by material, such as {{Al: 6, Cu: 0.1}}, but is {filters!r}."
        )
    return tuple((name, number(f"The {name} filter", mm, low=0)) for name, mm in filters.items())


def _table(table: Any) -> Spectrum | None:
    table = call("spectrum", Spectrum, table) if isinstance(table, Mapping) else table
    if table is not None and not (isinstance(table, Spectrum) and table.weights.ndim == 2):
        raise InputError(
            f"table must be a Spectrum with (channel, energy) weights, but is {table!r}. "
            "ct.read_spectrum reads one from a file."
        )
    return table

"""The option `agents`, and whether a scan's channels can tell its agents apart."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, about
from ctlearn.physics import Scan
from ctlearn.physics.noise import object_mean
from ctlearn.physics.spectral import SpectralModel, components
from ctlearn.physics.spectral.materials import edges, element

# The share of an agent's signal that nothing else can imitate: the least to go on with, and to be silent.
_SEPARABLE, _CLEAR = 0.01, 0.05


def as_agents(agents: Any) -> tuple[str, ...]:
    """Return the symbols of none, one or several elements."""
    listed = agents if isinstance(agents, list | tuple) else [] if agents is None else [agents]
    with about("agents"):
        symbols = tuple(map(element, listed))
    if len(set(symbols)) < len(symbols):
        raise InputError(f"agents lists an element twice: {', '.join(symbols)}. Name each once.")
    return symbols


@on_host
def check_separable(scan: Scan, agents: Sequence[str]) -> None:
    """Refuse agents that the channels cannot separate, and warn of those that they cannot in this object."""
    assert scan.spectrum is not None
    assert scan.photons is not None
    channels, model = scan.spectrum.channels, SpectralModel(scan.spectrum, agents)
    if channels < 2 + len(agents):
        raise InputError(
            f"Photoelectric, Compton and {' and '.join(agents)} are {2 + len(agents)} unknowns in each "
            f"voxel, but the scan has {channels} energy channel{'s' * (channels > 1)}, and each gives one "
            "equation. Name fewer agents, or scan with more thresholds."
        )
    means = scan.spectrum.mean_kev().reshape(channels, -1).mean(1)
    listed = f"The channels' mean energies are {', '.join(f'{kev:.0f}' for kev in means)} keV."
    low, high = scan.spectrum.kev[scan.spectrum.weights.flatten(0, -2).amax(0) > 1e-4].aminmax()
    dose = object_mean(scan, scan.photons).reshape(channels, -1).mean(1).cpu()
    depth = float(object_mean(scan, scan.water_corrected().sinogram).mean()) / scan.water
    open_beam, behind = (
        _distinctness(model, scan, mm, weights) for mm, weights in ((0.0, None), (depth, dose))
    )
    for agent, best, here in zip(agents, open_beam.tolist(), behind.tolist(), strict=True):
        edge = edges(agent).get("K", 0.0)
        if not any(low < kev < high for kev in edges(agent).values()):
            raise InputError(
                f"{agent} has its K edge at {edge:.1f} keV, but the channels hold {low:.0f} to {high:.0f} "
                "keV. Without an edge it looks like bone. Leave it out, or use a spectrum that spans it."
            )
        if best < _SEPARABLE:
            others = " and ".join(["tissue", *(other for other in agents if other != agent)])
            raise InputError(
                f"In these channels {agent} looks like a mix of {others}. It needs a threshold near its K "
                f"edge, at {edge:.1f} keV, with a channel on either side. {listed}"
            )
        if here < _CLEAR:
            warnings.warn(
                f"Behind this object's {depth:.0f} mm of water, the channels hardly show {agent}'s K edge at "
                f"{edge:.1f} keV. Its concentration will be noisy, and may be off. {listed}",
                stacklevel=2,
            )


def _distinctness(model: SpectralModel, scan: Scan, depth: float, dose: Tensor | None) -> Tensor:
    """Return the share of each agent's signal, behind so much water, that no mix of the other bases gives."""
    paths = depth * torch.tensor([*components("water"), *[0] * len(model.agents)], dtype=torch.float64)
    p, slopes = (values.mean(-1) for values in model.linearize(paths[:, None].expand(-1, scan.geometry.bins)))
    signals = slopes if dose is None else slopes * (dose * (-p).exp()).sqrt()
    signals = signals / signals.norm(dim=1, keepdim=True)
    return (signals @ signals.T + 1e-12 * torch.eye(len(signals))).inverse().diagonal()[2:].rsqrt()

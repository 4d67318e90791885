"""The framelet solver as a method."""

import math
import warnings
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import torch

from ctlearn.errors import InputError, choice, count, number
from ctlearn.io.spectrum import with_table
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.registry import register
from ctlearn.methods.framelet.agents import as_agents, check_separable
from ctlearn.methods.framelet.points import as_points, to_voxels
from ctlearn.methods.framelet.result import SpectralReconstruction, energy
from ctlearn.methods.framelet.start import initial_components
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.long_object import pad_long_object
from ctlearn.physics.noise import with_dose
from ctlearn.physics.simulation.polychromatic import Polychromatic
from ctlearn.solvers.framelet import determined, framelet
from ctlearn.solvers.kedge import kedge
from ctlearn.solvers.stopping import Stopping
from ctlearn.solvers.subsets import Subset

_ASSUMED = "mostly assumed: one spectrum cannot tell them apart, and dense matter was taken for {}"


@register("framelet")
class Framelet(Method):
    """The method `framelet` decomposes a polychromatic scan into a photoelectric and a Compton image.

    It maximises the Poisson likelihood under a framelet prior, for any geometry. The result's `at(kev)` is
    the virtual monoenergetic image at any energy.

    Args:
        iterations: The passes over all views.
        subsets: The ordered subsets in each pass.
        thresholds: The soft thresholds of the photoelectric and the Compton image, in 1/mm.
        dense: What the initial estimate takes matter above 100 HU for, "bone" or "water".
        kev: The energy of the result's image, in keV.
        energies: The energies of the further images that are stored beside it, in keV.
        points: Where the spectral curves are drawn, each as [x, y] or [x, y, z] in the patient's millimetres.
        spectral: The tube and detector, such as {"kvp": 120}, for a scan that has no spectrum.
        agents: The elements of K-edge contrast agents, such as ["I", "Gd"]. Each needs one more channel, and
            the result's `concentrations` holds its image in mg/mL.
        agent_strength: Their smoothing follows their noise. Above 1 there is less noise, and less contrast.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan(spectral={"kvp": [80, 140]})
    >>> result = ct.load("framelet", subsets=4).reconstruct(scan)
    >>> round(result.at(40)[0, 20:28, 20:28].mean().item(), 3)  # water at 40 keV, in 1/mm
    0.027
    """

    needs = Needs(
        whole_object=False,
        whole_projections=False,
        long_object=False,
        noise=False,
        metal=False,
        channels=True,
    )

    def __init__(
        self,
        iterations: int = 10,
        subsets: int = 16,
        thresholds: Any = (1e-6, 3e-6),
        dense: str = "bone",
        kev: float = 70.0,
        energies: Any = (40, 50, 100),
        points: Any = None,
        spectral: Any = None,
        agents: Any = None,
        agent_strength: float = 1.0,
    ) -> None:
        super().__init__()
        self.stopping, self.subsets = Stopping(iterations), count("subsets", subsets)
        if not isinstance(thresholds, list | tuple) or len(thresholds) != 2:
            raise InputError(f"thresholds is [photoelectric, Compton] in 1/mm, but is {thresholds!r}.")
        self.thresholds = number("A threshold", thresholds[0], 0), number("A threshold", thresholds[1], 0)
        self.dense, self.kev = choice("dense material", dense, ["bone", "water"]), energy(kev)
        listed = energies if isinstance(energies, list | tuple) else [] if energies is None else [energies]
        self.energies, self.points = tuple(map(energy, listed)), as_points(points)
        self.spectral = None if spectral is None else Polychromatic.of(with_table(spectral))
        self.agents, self.agent_strength = as_agents(agents), number("agent_strength", agent_strength, 0)

    def forward(self, scan: Scan) -> SpectralReconstruction:
        scan = self._with_spectrum(scan)
        if self.agents:
            check_separable(scan := with_dose(scan), self.agents)
        assert scan.spectrum is not None
        slices = math.prod((*scan.leading[1:], *scan.grid.shape[:-2]))
        voxels = to_voxels(self.points, scan, (slices, *scan.grid.shape[-2:]))
        needed, kept = pad_long_object(scan)
        _check_width(needed)
        A, ndim = Projector(needed.geometry, needed.grid), scan.grid.ndim
        x = scan.sinogram.new_empty(2 + len(self.agents), math.prod(scan.leading[1:]), *scan.grid.shape)
        size, change = SLICE_BATCH if ndim == 2 else 1, 0.0
        for out, batch in zip(x.split(size, 1), _batches(needed, size), strict=True):
            initial = initial_components(batch, self.dense)
            if self.agents:
                initial = torch.cat([initial, initial.new_zeros(len(self.agents), *initial.shape[1:])])
                iterates = kedge(
                    A, batch, initial, self.agents, self.thresholds, self.subsets, self.agent_strength
                )
            else:
                iterates = framelet(A, batch, initial, self.thresholds, self.subsets)
            solution = self.stopping.run(iterates, x.ndim, self.name)
            if self.agents and not math.isfinite(solution.change):
                raise InputError(
                    "The solver diverged, as it does if the spectrum does not suit the scan or an agent is "
                    "hardly seen. Check the spectrum, name fewer agents, or lower subsets."
                )
            out.copy_(solution.x[:, :, kept])
            change = max(change, solution.change)
        origin = "measured" if self.agents or determined(scan.spectrum) else _ASSUMED.format(self.dense)
        info = {"iterations": self.stopping.iterations, "last relative change": change, "components": origin}
        components = x.reshape(-1, *scan.leading[1:], *scan.grid.shape)
        return SpectralReconstruction(components, scan, self.kev, self.energies, voxels, info, self.agents)

    def _with_spectrum(self, scan: Scan) -> Scan:
        if self.spectral:
            spectrum = self.spectral.spectrum(scan.geometry)
            lone = spectrum.channels == 1 and scan.spectrum is None  # its leading axes are slices
            return scan.replace(sinogram=scan.sinogram[None] if lone else scan.sinogram, spectrum=spectrum)
        if scan.spectrum is None:
            raise InputError(
                "framelet needs the scan's spectrum, and this scan has none. Give a table as spectrum=FILE, "
                "describe the tube as in method.spectral.kvp=120, or simulate with acquisition=spectral."
            )
        return scan


def _batches(scan: Scan, size: int) -> Iterator[Scan]:
    """The scan in parts shaped (channel, item, ...), with at most `size` items."""
    ndim, channels = scan.geometry.ndim, len(scan.sinogram)
    flat = scan.map_rays(lambda values: values.reshape(channels, -1, *values.shape[-ndim:]))
    for first in range(0, flat.leading[1], size):
        yield flat.map_rays(itemgetter((slice(None), slice(first, first + size))))


def _check_width(scan: Scan) -> None:
    """Warn if rays that miss the grid are attenuated."""
    views = slice(None, None, max(1, len(scan.geometry) // 7))
    few = Subset(Projector(scan.geometry[views], scan.grid), views)
    chords, measured = few.A(scan.sinogram.new_ones(scan.grid.shape)), few.of(scan.sinogram)
    if ((chords == 0) & (measured > 0.5)).float().mean() > 0.01:
        warnings.warn(
            "The object is larger than the grid, so the values will be too high. Choose a larger grid.",
            stacklevel=2,
        )

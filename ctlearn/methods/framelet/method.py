"""The framelet solver as a method."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import InputError, choice, count, number
from ctlearn.io.spectrum import with_table
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.preparation import Needs, prepare
from ctlearn.methods.common.registry import register
from ctlearn.methods.framelet.agents import as_agents, check_separable
from ctlearn.methods.framelet.filtration import FEWEST_CHANNELS, as_known, filtered, fit_filtration
from ctlearn.methods.framelet.points import Voxel, as_points, to_voxels
from ctlearn.methods.framelet.result import OVERLAY_KEV, SpectralReconstruction, energy
from ctlearn.methods.framelet.start import initial_components
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.long_object import pad_long_object
from ctlearn.physics.noise import with_dose
from ctlearn.physics.simulation.polychromatic import Polychromatic
from ctlearn.solvers.framelet import determined, framelet
from ctlearn.solvers.kedge import kedge
from ctlearn.solvers.stopping import Stopping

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
        energies: The energies of the further images that are stored beside it, in keV. "auto" is 40, 50 and
            100 keV, or none for a scan of one spectrum, which cannot measure them.
        points: Where the spectral curves are drawn, each as [x, y] or [x, y, z] in the patient's millimetres.
        spectral: The tube and detector, such as {"kvp": 120}, for a scan that has no spectrum.
        agents: The elements of K-edge contrast agents, such as ["I", "Gd"]. Each needs one more channel, and
            the result's `concentrations` holds its image in mg/mL.
        agent_strength: Their smoothing follows their noise. Above 1 there is less noise, and less contrast.
        filtration: The millimetres of aluminium to add to the spectrum's, or to take from it. "auto" fits
            them if there is a `known` region, or if three channels or more clearly need it. True always
            fits them, and false keeps the spectrum.
        known: A region for that fit, as {"material": "water", "center": [x, y], "radius": 3}. The centre is
            given as `points` are, and the material is an element or one of `physics.spectral.MATERIALS`.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan(spectral={"kvp": [80, 140]})
    >>> result = ct.load("framelet", subsets=4).reconstruct(scan)
    >>> round(result.at(40)[0, 20:28, 20:28].mean().item(), 3)  # water at 40 keV, in 1/mm
    0.027
    """

    needs = Needs(whole_projections=False, long_object=False, noise=False, metal=False, channels=True)

    def __init__(
        self,
        iterations: int = 10,
        subsets: int = 16,
        thresholds: Any = (1e-6, 3e-6),
        dense: str = "bone",
        kev: float = 70.0,
        energies: Any = "auto",
        points: Any = None,
        spectral: Any = None,
        agents: Any = None,
        agent_strength: float = 1.0,
        filtration: str | bool | float = "auto",
        known: Any = None,
    ) -> None:
        super().__init__()
        self.stopping = Stopping(iterations)
        self.subsets = count("subsets", subsets)
        if not isinstance(thresholds, list | tuple) or len(thresholds) != 2:
            raise InputError(f"thresholds is [photoelectric, Compton] in 1/mm, but is {thresholds!r}.")
        self.thresholds = number("A threshold", thresholds[0], 0), number("A threshold", thresholds[1], 0)
        self.dense = choice("dense material", dense, ["bone", "water"])
        self.kev = energy(kev)
        self._energies = None if isinstance(energies, str) and energies == "auto" else _listed(energies)
        self.points = as_points(points)
        self.spectral = None if spectral is None else Polychromatic.of(with_table(spectral))
        self.agents = as_agents(agents)
        self.agent_strength = number("agent_strength", agent_strength, 0)
        if filtration != "auto" and not isinstance(filtration, bool):
            number("filtration, in mm unless auto, true or false,", filtration, -100, 100)
        self.filtration = filtration
        self._known = as_known(known)
        if self._known and filtration != "auto" and filtration is not True:
            raise InputError("known is a region for fitting the filtration. Leave one of the two out.")

    def reconstruct(self, scan: Scan) -> SpectralReconstruction:
        if not isinstance(scan, Scan):
            return super().reconstruct(scan)  # type: ignore[return-value]
        with torch.no_grad():
            scan, fitted = self._with_filtration(self._with_spectrum(scan))
            voxels = self._voxels(scan)
            prepared = prepare(scan, self.needs)
            whole, info = self._solve(prepared.scan)
            result = self._result(prepared.crop(whole), scan, voxels, info | fitted)
        if prepared.scan.grid != scan.grid:
            result.whole = whole, prepared
        return result

    def forward(self, scan: Scan) -> SpectralReconstruction:
        scan = self._with_spectrum(scan)
        voxels = self._voxels(scan)
        components, info = self._solve(scan)
        return self._result(components, scan, voxels, info)

    def _solve(self, scan: Scan) -> tuple[Tensor, dict[str, Any]]:
        """Return the components on the scan's grid, along a new first axis, and what the solver reports."""
        if self.agents:
            scan = with_dose(scan)
            check_separable(scan, self.agents)
        needed, kept = pad_long_object(scan)
        A = Projector(needed.geometry, needed.grid)
        x = scan.sinogram.new_empty(2 + len(self.agents), math.prod(scan.leading[1:]), *scan.grid.shape)
        size = SLICE_BATCH if scan.grid.ndim == 2 else 1
        change = 0.0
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
        info = {"iterations": self.stopping.iterations, "last relative change": change}
        return x.reshape(-1, *scan.leading[1:], *scan.grid.shape), info

    def _voxels(self, scan: Scan) -> list[Voxel]:
        slices = math.prod((*scan.leading[1:], *scan.grid.shape[:-2]))
        return to_voxels(self.points, scan, (slices, *scan.grid.shape[-2:]))

    def _result(
        self, components: Tensor, scan: Scan, voxels: list[Voxel], info: dict[str, Any]
    ) -> SpectralReconstruction:
        assert scan.spectrum is not None
        measured = bool(self.agents) or determined(scan.spectrum)
        info = info | {"components": "measured" if measured else _ASSUMED.format(self.dense)}
        energies = OVERLAY_KEV * measured if self._energies is None else self._energies
        return SpectralReconstruction(
            components, scan, self.kev, energies, voxels, info, self.agents, measured
        )

    def _with_filtration(self, scan: Scan) -> tuple[Scan, dict[str, float]]:
        """Return the scan with the stated or fitted filtration, and that for the result's `info`."""
        assert scan.spectrum is not None
        unasked = self.filtration == "auto" and self._known is None
        if unasked and (self.agents or scan.spectrum.channels < FEWEST_CHANNELS):
            return scan, {}
        if self.filtration == "auto" or self.filtration is True:
            thickness = fit_filtration(scan, self._known, only_if_clear=unasked)
        else:
            thickness = float(self.filtration)
        if not thickness:
            return scan, {}
        info = {"added aluminium (mm)": round(thickness, 3)}
        return scan.replace(spectrum=filtered(scan.spectrum, thickness)), info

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
    """Yield the scan in parts shaped (channel, item, ...), with at most `size` items."""
    ndim, channels = scan.geometry.ndim, len(scan.sinogram)
    flat = scan.map_rays(lambda values: values.reshape(channels, -1, *values.shape[-ndim:]))
    for first in range(0, flat.leading[1], size):
        yield flat.map_rays(itemgetter((slice(None), slice(first, first + size))))


def _listed(energies: Any) -> tuple[float, ...]:
    if energies is None:
        return ()
    return tuple(map(energy, energies if isinstance(energies, list | tuple) else [energies]))

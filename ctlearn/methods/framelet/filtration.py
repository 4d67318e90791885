"""Fits the aluminium that a scan's spectrum lacks, since nobody knows their tube's own filtration.

Each ray is decomposed by itself, for one thickness after another. Three channels overdetermine a ray's two
components, so the right thickness leaves the least misfit. A region of a known material needs no third
channel: the right thickness gives it its tabulated attenuation.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, about, call, positive
from ctlearn.methods.common.initial import fbp_for
from ctlearn.methods.framelet.points import RADIUS, as_points, to_voxels
from ctlearn.physics import Scan, Spectrum
from ctlearn.physics.noise import with_dose
from ctlearn.physics.spectral import SpectralModel
from ctlearn.physics.spectral.materials import attenuation, bases, components, density
from ctlearn.solvers.framelet import determined

FEWEST_CHANNELS = 3  # that show the filtration without a known region

_RAYS = 40_000  # of each channel that are decomposed, about
_LOWEST_KEV = 40.0  # at which a known region is compared. Lower down, the streaks of bone outweigh it
_NEWTON_STEPS = 4
_SOFTEST, _HARDEST = 0.7, 1.5  # by how much the filtration may change a channel's mean energy
_LEAST_GAIN = 0.03  # the share of the misfit that a thickness must remove, unless it is asked for
_SIGNIFICANT = 50.0  # likewise, in χ²


class Known(NamedTuple):
    """A disc of one material, within one slice."""

    material: str
    center: list[float]
    radius: float


def as_known(options: object) -> Known | None:
    """Return the region that the option `known` describes."""
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise InputError(
            f"known is given as {{material: water, center: [0, 0], radius: 3}}, but is {options!r}."
        )

    def region(center: object, material: str = "water", radius: float = RADIUS) -> Known:
        density(material)
        return Known(material, as_points(center)[0], positive("radius", radius))

    with about("known"):
        known: Known = call("region", region, options)
    return known


@on_host
def filtered(spectrum: Spectrum, thickness: float) -> Spectrum:
    """Return the spectrum behind so many more millimetres of aluminium, or fewer."""
    logs = spectrum.weights.log() - thickness * attenuation("Al", spectrum.kev)
    return Spectrum(spectrum.kev, logs.softmax(-1))


@on_host
def fit_filtration(scan: Scan, known: Known | None, only_if_clear: bool) -> float:
    """Return the millimetres of aluminium to add to the scan's spectrum."""
    scan = with_dose(scan.to("cpu"))
    assert scan.spectrum is not None
    low, high = (_thickness_for(scan.spectrum, factor) for factor in (_SOFTEST, _HARDEST))
    if known is not None:
        return _from_region(scan, known, low, high)
    if scan.spectrum.channels < FEWEST_CHANNELS:
        raise InputError(
            f"Fitting the filtration takes {FEWEST_CHANNELS} channels, or else a known region, as in "
            "known={material: water, center: [0, 0]}."
        )
    y, photons, used = _lines(scan)
    step = math.ceil(y[0].numel() / _RAYS)
    rays = _Rays(scan.spectrum, y[:, ::step], (photons * used)[:, ::step])
    stated = rays.misfit(0.0)
    # Far from the truth, the rays do not converge. So the search goes outward from the stated filter.
    steps = 2.0 ** np.arange(-5, 1)
    tried = np.concatenate([low * steps[::-1], [0], high * steps])
    k = len(steps)
    direction = 1 if rays.misfit(tried[k + 1]) < stated else -1
    least = stated
    while 0 < k < len(tried) - 1:
        misfit = rays.misfit(tried[k + direction])
        if misfit >= least:
            break
        k += direction
        least = misfit
    if k in (0, len(tried) - 1):
        return 0.0
    bounds = tried[k - 1], tried[k + 1]
    best = scipy.optimize.minimize_scalar(rays.misfit, bounds=bounds, options={"xatol": np.ptp(bounds) / 50})
    clear = stated - best.fun > _SIGNIFICANT + only_if_clear * _LEAST_GAIN * stated
    return float(best.x) if clear else 0.0


class _Rays:
    """Decomposes lines of rays, (channel, line, bin), each from where the last thickness left it."""

    def __init__(self, spectrum: Spectrum, y: Tensor, photons: Tensor, material: str = "water") -> None:
        self.spectrum = spectrum
        self.y = y.double()
        self.counts = (photons * (-y).exp()).double()
        self.material = self.y.new_tensor(components(material))[:, None, None]
        self.paths = 0 * self.material * self.y[0]

    def decomposed(self, thickness: float) -> tuple[Tensor, Tensor]:
        """Return the components' line integrals, and the residuals. One spectrum sees only the material."""
        spectrum = filtered(self.spectrum, thickness)
        model = SpectralModel(spectrum, bent=True)  # what the plain bases miss would be taken for a filter
        weights = self.counts + 1e-9
        for _ in range(_NEWTON_STEPS):
            p, slopes = model.linearize(self.paths)
            if determined(spectrum):
                (a, b), (_, d) = (weights * slopes[:, None] * slopes).sum(2)
                first, second = (weights * slopes * (self.y - p)).sum(1)
                step = torch.stack([d * first - b * second, a * second - b * first]) / (a * d - b * b)
            else:
                along = (slopes * self.material[:, None]).sum(0)
                step = self.material * (weights * along * (self.y - p)).sum(0) / (weights * along**2).sum(0)
            self.paths = self.paths + step.nan_to_num(0, 0, 0)
        return self.paths, self.y - model.linearize(self.paths)[0]

    def misfit(self, thickness: float) -> float:
        """Return χ². It grows slowly for a ray that is far off, such as one along an edge."""
        squares = (self.counts * self.decomposed(thickness)[1] ** 2).sum(0).nan_to_num(0)
        return float((25 * (squares / 25).log1p()).sum())


def _from_region(scan: Scan, known: Known, low: float, high: float) -> float:
    """Return the thickness at which FBP of the region has its material's attenuation."""
    assert scan.spectrum is not None
    grid = scan.grid
    shape = (math.prod((*scan.leading[1:], *grid.shape[:-2])), *grid.shape[-2:])
    ((k, j, i),) = to_voxels([known.center], scan, shape)
    y, x = (positions.flatten() for positions in grid.positions()[-2:])
    region = torch.zeros(shape)
    region[k] = torch.hypot(x - x[i], y[:, None] - y[j]) <= known.radius

    fbp = fbp_for(scan)
    if fbp is None:
        raise InputError("A known region needs a scan that FBP can reconstruct. Leave known out.")
    # The region's mean is a weighted sum of the rays, and the weights are its gradient.
    with torch.inference_mode(False), torch.enable_grad():
        zero = torch.zeros(scan.sinogram.shape[1:], requires_grad=True)
        mean = (fbp(zero).reshape(shape) * region.clone()).sum() / float(region.sum())
        shares = torch.autograd.grad(mean, zero)[0].reshape(-1, scan.geometry.bins)
    lines = shares.abs().amax(1) > 1e-4 * shares.abs().max()
    values, photons, _ = _lines(scan)
    rays = _Rays(scan.spectrum, values[:, lines], photons[:, lines], known.material)
    kev = max(_LOWEST_KEV, float(scan.spectrum.mean_kev().min()))
    weights = bases(kev, bent=True)
    wanted = float(attenuation(known.material, kev))

    def excess(thickness: float) -> float:
        return float(weights @ (rays.decomposed(thickness)[0] * shares[lines]).sum((1, 2))) / wanted - 1

    # The region reads higher as the beam is taken to be harder. Far from the truth, the rays do not converge.
    stated = excess(0.0)
    near = 0.0
    for far in (high if stated < 0 else low) * 2.0 ** np.arange(-6, 1):
        if excess(far) * stated <= 0:
            return float(scipy.optimize.brentq(excess, near, far, xtol=abs(far) / 200))
        near = far
    raise InputError(
        f"No filtration makes the region at {known.center} read as {known.material}. Check its place and the "
        "tube's voltages."
    )


def _lines(scan: Scan) -> tuple[Tensor, ...]:
    """Return the sinogram, its photons and its mask as (channel, line, bin)."""
    assert scan.photons is not None
    used = torch.tensor(True) if scan.mask is None else scan.mask
    parts = torch.broadcast_tensors(scan.sinogram, scan.photons, used)
    return tuple(part.reshape(len(part), -1, scan.geometry.bins) for part in parts)


def _thickness_for(spectrum: Spectrum, factor: float) -> float:
    """Return the thickness that changes the softest channel's mean energy by a factor, or 30 mm at most."""
    means = spectrum.mean_kev().reshape(spectrum.channels, -1).mean(1)
    weights = spectrum.weights[means.argmin()].reshape(-1, len(spectrum.kev)).mean(0)
    thicknesses = math.copysign(1, factor - 1) * torch.logspace(-2, math.log10(30), 200, dtype=torch.float64)
    changed = (weights.log() - thicknesses[:, None] * attenuation("Al", spectrum.kev)).softmax(-1)
    within = (changed @ spectrum.kev / means.min()).log().abs() < abs(math.log(factor))
    return float(thicknesses[max(0, int(within.sum()) - 1)])

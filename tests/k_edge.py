"""A five-bin scan of vials of iodine and gadolinium beside bone, from exact chords and xraydb alone."""

import numpy as np
import xraydb

import ctlearn as ct
from tests.exact import Cylinder
from tests.polychromatic import WATER, mu, turns

KEV, THRESHOLDS = np.arange(20.5, 120), (20, 33, 50, 65, 85)
BODY = Cylinder((0, 0), 100, 1)
# Each rod, and its mg/mL of iodine and gadolinium.
RODS = {
    "iodine": (Cylinder((45, 0), 12, 1), 10, 0),
    "gadolinium": (Cylinder((-22, 39), 12, 1), 0, 6),
    "both": (Cylinder((0, 0), 12, 1), 4, 4),
    "bone": (Cylinder((-22, -39), 12, 1), 0, 0),
}


def counting(thresholds=THRESHOLDS):
    """Kramers's law at 120 kV behind 6 mm of aluminium, in ideal bins."""
    photons, edges = (120 / KEV - 1) * np.exp(-6 * mu(("Al", 2.7), KEV)), [*thresholds, 120]
    return ct.Spectrum(
        KEV, [photons * (edges[k] <= KEV) * (edges[k + 1] > KEV) for k in range(len(thresholds))]
    )


def fan(width):
    """A beam and a grid of that many pixels."""
    return ct.FanBeam(
        turns(round(1.5 * width)), round(1.25 * width), 380 / width, 500, 1000, offset=0.25
    ), ct.Grid((width, width), 216 / width)


def vials(geometry, grid, spectrum=None, photons=2e5, seed=0):
    """With that many photons in each bin, or without noise."""
    spectrum = spectrum or counting()
    water, (iodine, gadolinium) = mu(WATER, KEV), (xraydb.mu_elam(e, 1000 * KEV) / 1e4 for e in ("I", "Gd"))
    tables = [water, *(i * iodine + gd * gadolinium for _, i, gd in RODS.values())]
    tables[-1] = mu(("Ca10P6O26H2", 0.6), KEV) - 0.15 * water  # 600 mg/mL of hydroxyapatite
    chords = np.stack(
        [c.exact_line_integrals(geometry) for c in (BODY, *(rod for rod, *_ in RODS.values()))], -1
    )
    passed = np.moveaxis(np.exp(-chords @ np.stack(tables)) @ spectrum.weights.numpy().T, -1, 0)
    if photons:
        passed = np.maximum(np.random.default_rng(seed).poisson(photons * passed), 0.5) / photons
    return ct.Scan(-np.log(passed).astype("f4"), geometry, grid, photons, spectrum)


def regions(grid, margin=2):
    """Each rod's inside and the water between them, with their true concentrations."""
    found = {name: (rod.interior(grid, margin), i, gd) for name, (rod, i, gd) in RODS.items()}
    water = BODY.interior(grid, margin)
    for rod, *_ in RODS.values():
        water = water & rod.exterior(grid, margin)
    return found | {"water": (water, 0, 0)}

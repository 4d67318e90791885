"""Folders of measured scans and their references, from exact line integrals of a few discs."""

import math

import numpy as np
import torch

import ctlearn as ct
from tests.exact import Ball

GRID = ct.Grid((32, 32), 2.0)
BEAM = ct.FanBeam(torch.arange(40) * math.tau / 40, 48, 3.0, 150, 300)


def discs(seed, size=1.0):
    """A body with two inserts, which no mirror maps onto itself."""
    shift = np.random.default_rng(seed).uniform(-2, 2, (3, 2))
    parts = [((0, 0), 24, 0.02), ((-12, 5), 8, 0.03), ((8, 13), 5, -0.02)]
    return [
        Ball(tuple(size * (c + d)), size * r, mu / size) for (c, r, mu), d in zip(parts, shift, strict=True)
    ]


def measure(seed, beam=BEAM, grid=GRID, photons=1e5, size=1.0):
    """Return a sinogram and its true image."""
    y = sum(disc.exact_line_integrals(beam) for disc in discs(seed, size)).numpy()
    y = -np.log(np.random.default_rng(seed).poisson(photons * np.exp(-y)).clip(0.5) / photons)
    return y.astype(np.float32), sum(disc.image(grid) for disc in discs(seed, size)).numpy().astype(
        np.float32
    )


def write_pairs(root, names="abcd", slices=2, store=lambda image: image):
    """Write scans/NAME.h5 and images/NAME.npy, and return the true images by name."""
    (root / "images").mkdir(parents=True)
    truths = {}
    for k, name in enumerate(names):
        y, truths[name] = map(np.stack, zip(*(measure(10 * k + n) for n in range(slices)), strict=True))
        ct.write_scan(ct.Scan(y, BEAM, GRID), root / f"scans/{name}.h5")
        (root / f"images/{name}.npy").parent.mkdir(exist_ok=True)
        np.save(root / f"images/{name}.npy", store(truths[name]))
    return truths

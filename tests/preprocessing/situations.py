"""Seeded scans with exact line integrals, and a way to read them as a user's file is read."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy

import ctlearn as ct
from ctlearn.geometry import beam_to_dict
from ctlearn.io.scans import open_scan
from ctlearn.io.scans.options import collect
from tests.exact import rays

OBJECTS = ["body", "grains", "wide", "cylinder", "tube", "layers", "near layers", "small"]


def degrees(*arguments):
    return np.radians(np.arange(*arguments))


def chords(beam, balls):
    """Return the line integrals of balls (x, y, z, radius, attenuation), or of discs without the z."""
    start, end = rays(beam)
    direction = ((end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)).astype(np.float32)
    nearest = (end - (end * direction).sum(-1, keepdims=True) * direction).astype(np.float32)
    distance = (nearest**2).sum(-1)
    total = 0
    for *center, radius, mu in np.array(balls, np.float32):
        center = np.array(center)
        miss = distance - 2 * nearest @ center + center @ center - (direction @ center) ** 2
        total = total + 2 * mu * np.sqrt((radius**2 - miss).clip(0))
    return total


def discs(kind, radius, rng):
    """Return an object for a field of view of this radius."""
    mu = 1 / radius
    x, y = rng.uniform(-0.08, 0.08, 2) * radius

    def spots(count, smallest, largest, reach):
        places = reach * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
        sizes = rng.uniform(smallest, largest, count)
        signs = rng.choice([-0.5, 1], count)
        return list(zip(radius * places.real, radius * places.imag, radius * sizes, mu * signs, strict=True))

    def layers(x, y):
        period = rng.uniform(5, 12)
        radii = np.arange(0.15 * radius, 0.75 * radius, period)
        return [
            (x, y, 0.85 * radius, mu / 4),
            *((x, y, r + d * period, s * mu) for r in radii for d, s in ((0.4, 1), (0, -1))),
        ]

    return {
        "body": lambda: [(x, y, 0.75 * radius, mu), *spots(8, 0.03, 0.15, 0.5)],
        "grains": lambda: [(x, y, 0.75 * radius, mu), *spots(25, 0.02, 0.04, 0.65)],
        "wide": lambda: [(x, y, 2 * radius, mu / 2), *spots(25, 0.05, 0.2, 1.5)],
        "cylinder": lambda: [(0, 0, 0.7 * radius, mu)],
        "tube": lambda: [(0.2, 0.1, 0.7 * radius, 6 * mu), (0.2, 0.1, 0.7 * radius - 3, -6 * mu)],
        "layers": lambda: layers(0, 0),
        "near layers": lambda: layers(*rng.normal(0, 1, 2)),
        "small": lambda: [(6 * x, 6 * y, 0.1 * radius, 5 * mu)],
    }[kind]()


def exact(kind, beam, seed=0):
    """Return an object's line integrals, averaged over each bin."""
    seen = beam.field_radius
    if beam.arc < 6:  # only a full turn sees beyond the detector's short side
        seen *= (beam.bins - 2 * abs(beam.offset)) / (beam.bins + 2 * abs(beam.offset))
    shapes = discs(kind, seen, np.random.default_rng(seed))
    return np.mean([chords(beam.replace(offset=beam.offset + part), shapes) for part in (-0.25, 0.25)], 0)


def balls(count=12, seed=0):
    """Return balls within 30 mm of the origin."""
    places = np.random.default_rng(seed).uniform([-15, -15, -15, 3], [15, 15, 15, 8], (count, 4))
    return [(*ball, 0.03) for ball in places]


def noisy(y, photons=1e5, seed=0):
    return -np.log(np.random.default_rng(seed).poisson(photons * np.exp(-y)).clip(0.5) / photons).astype("f4")


def smooth_noise(shape, width, seed=0):
    """Return noise of unit strength, blurred along its last axis."""
    values = scipy.ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=shape), width)
    return values / values.std()


def in_image(error):
    """Return the size that an error of the sinogram has after the ramp filter."""
    spectrum = np.fft.rfft(error * np.hanning(error.shape[-1]))
    return np.sqrt((abs(spectrum) ** 2 * np.fft.rfftfreq(error.shape[-1])).sum())


class Read(NamedTuple):
    scan: ct.Scan
    told: str  # the findings
    warned: str

    @property
    def y(self):
        return self.scan.sinogram.numpy()


def opened(folder, values, beam, **options):
    """Store an array, and open it with all of a beam's numbers but its offset."""
    np.save(folder / "scan.npy", values)
    geometry = {name: value for name, value in beam_to_dict(beam).items() if name != "offset"}
    geometry |= {"angles": beam.angles.numpy(), "angle_unit": "radians"}
    if values.ndim > beam.ndim:
        geometry["axes"] = ["row", "view", "bin"]
    return open_scan(folder / "scan.npy", collect(geometry, options))


def loaded(file):
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan = file.load()
    return Read(scan, " ".join(file.findings), " ".join(str(warning.message) for warning in caught))

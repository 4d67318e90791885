"""Paganin's filter against Fresnel propagation of the complex wave."""

import numpy as np
import pytest
import scipy

import ctlearn as ct

KEV, DELTA_BETA, PIXEL = 25.0, 300.0, 0.002
WAVELENGTH = 1.239842e-6 / KEV


def propagated(y, distance):
    """Return the line integrals that a detector sees `distance` mm behind a sample of one material."""
    wave = np.exp(-y / 2 * (1 + 1j * DELTA_BETA))
    squares = sum(f**2 for f in np.meshgrid(*(np.fft.fftfreq(n, PIXEL) for n in y.shape), indexing="ij"))
    far = np.fft.ifftn(np.fft.fftn(wave) * np.exp(-1j * np.pi * WAVELENGTH * distance * squares))
    return -np.log(abs(far) ** 2).astype(np.float32)


def ball(*shape):
    squares = sum(v**2 for v in np.meshgrid(*(np.arange(n) - n / 2 for n in shape), indexing="ij"))
    return scipy.ndimage.gaussian_filter(3e-4 * np.sqrt((18**2 - squares).clip(0)), 1.5)


@pytest.mark.parametrize("kind", ["row", "stack", "cone"])
def test_the_attenuation_is_retrieved(kind, read):
    truth = ball(96) if kind == "row" else ball(64, 96)
    views = np.stack([propagated(truth, 60.0)] * 4)
    angles, phase = np.arange(4) * 0.7, {"delta_beta": DELTA_BETA, "kev": KEV}
    if kind == "cone":  # which acts like parallel rays over (SDD - SOD) / magnification
        beam = ct.ConeBeam(angles, 64, 96, 3 * PIXEL, 3 * PIXEL, 90, 270)
        found = read(views, beam, phase=phase, scale=1).y[0]
    else:
        views = views if kind == "row" else views.swapaxes(0, 1)
        found = read(views, ct.ParallelBeam(angles, 96, PIXEL), phase=phase | {"distance": 60}, scale=1)
        found = found.y[..., 0, :]
    assert np.linalg.norm(propagated(truth, 60.0) - truth) > 0.4 * np.linalg.norm(truth)
    assert np.linalg.norm(found - truth) < 0.02 * np.linalg.norm(truth)

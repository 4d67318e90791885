"""What is done unasked changes nothing in a clean scan, and the same in every slab."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from tests.preprocessing.situations import (
    OBJECTS,
    balls,
    chords,
    degrees,
    exact,
    loaded,
    noisy,
    opened,
    smooth_noise,
)

BEAMS = [
    ct.ParallelBeam(degrees(180), 200, 1.0),
    ct.ParallelBeam(degrees(0, 180, 6), 96, 1.0),
    ct.ParallelBeam(degrees(60), 128, 1.0),
    ct.FanBeam(degrees(0, 360, 2), 170, 2.0, 300, 600),
    ct.FanBeam(degrees(0, 220, 2), 128, 2.0, 300, 600),
]


@pytest.mark.parametrize("kind", OBJECTS)
@settings(max_examples=8)
@given(beam=st.sampled_from(BEAMS), photons=st.sampled_from([2e3, 3e4, 1e6]), seed=st.integers(0, 999))
def test_a_clean_centred_scan_stays_exactly_as_it_is(kind, beam, photons, seed, read):
    y = noisy(exact(kind, beam, seed), photons, seed)
    found = read(y, beam)
    assert found.scan.geometry == beam
    np.testing.assert_array_equal(found.y, y)


@settings(max_examples=30)
@given(
    shape=st.tuples(st.integers(1, 10), st.integers(1, 40), st.integers(1, 50)),
    kind=st.sampled_from(["zeros", "constant", "random", "ramp"]),
    arc=st.sampled_from([10, 180, 360]),
)
def test_any_small_array_is_read_as_it_is(shape, kind, arc, read):
    values = {
        "zeros": np.zeros(shape),
        "constant": np.full(shape, 0.3),
        "random": np.random.default_rng(0).random(shape),
        "ramp": np.linspace(0, 3, np.prod(shape)).reshape(shape),
    }[kind].astype(np.float32)
    beam = ct.ParallelBeam(degrees(shape[1]) * arc / shape[1], shape[2], 1.0)
    np.testing.assert_array_equal(read(values, beam).y, values)


@pytest.mark.parametrize("cone", [False, True])
@pytest.mark.parametrize(
    "more", [{}, {"binning": 2, "phase": {"delta_beta": 9e4, "distance": 900, "kev": 5}}]
)
def test_slabs_change_nothing(cone, more, tmp_path):
    """The scan has rings, zingers, a drifting beam, a lost view and an axis off the middle."""
    beam = ct.ConeBeam(degrees(0, 360, 3), 24, 170, 1.0, 0.4, *[300 if cone else 1e5] * 2, offset=3.3)
    rng = np.random.default_rng(0)
    beam_level = np.linspace(3e4, 2.6e4, 120)[:, None, None] * rng.normal(1, 0.01, (24, 170))
    beam_level *= np.exp(0.02 * smooth_noise((24, 170), 3))
    beam_level[40] /= 100
    counts = rng.poisson(beam_level * np.exp(-chords(beam, balls()))) + 2e4 * (rng.random(beam.shape) < 1e-3)
    if not cone:
        counts, beam = counts.swapaxes(0, 1), ct.ParallelBeam(beam.angles, 170, 0.4)
    options = {"flats": 3e4, "tilt": 0.2, **more}
    whole = loaded(opened(tmp_path, counts, beam, **options))
    for word in ("Air", "zinger", "axis", "rings"):
        assert word in whole.told
    file = opened(tmp_path, counts, beam, **options)
    with pytest.warns(UserWarning, match="1 of its 120 views had no beam"):
        file.prepare(tmp_path / "scratch.npy")
    slabs = [file.read(range(first, min(first + 5, file.rows))).sinogram for first in range(0, file.rows, 5)]
    assert file.geometry == whole.scan.geometry
    torch.testing.assert_close(torch.cat(slabs, int(cone)), whole.scan.sinogram, atol=2e-4, rtol=0)


def test_a_scan_file_is_read_as_it_was_written_and_its_flaws_are_named(tmp_path):
    beam = BEAMS[0]
    rng = np.random.default_rng(0)
    y = noisy(exact("body", beam)) + rng.normal(0, 0.01, 200) - (rng.random(beam.shape) < 1e-3)
    ct.write_scan(ct.Scan(y, beam), tmp_path / "scan.h5")
    with pytest.warns(UserWarning, match="Set (rings|zingers)=auto") as caught:
        np.testing.assert_array_equal(ct.read_scan(tmp_path / "scan.h5").sinogram, y)
    assert len(caught) == 2
    assert ct.read_scan(tmp_path / "scan.h5", rings=False, zingers="auto").sinogram.min() > -0.1


@pytest.mark.parametrize(
    ("beam", "options", "message"),
    [
        (BEAMS[0], {"rings": "yes"}, "auto, true or false"),
        (BEAMS[0][:8], {"rings": True}, "takes 16 views"),
        (BEAMS[0], {"hardening": 2}, r"auto, or \[c1,c2"),
        (BEAMS[0], {"tilt": "auto"}, "a detector with rows"),
        (BEAMS[0], {"tilt": "left"}, "in degrees unless auto"),
        (BEAMS[0], {"phase": 300}, "phase is given as"),
        (BEAMS[0], {"phase": {"delta_beta": 300, "kev": 20}}, "needs a value for: distance"),
    ],
)
def test_a_correction_that_cannot_be_made_says_why(beam, options, message, read):
    with pytest.raises(ct.InputError, match=message):
        read(exact("body", beam), beam, **options)

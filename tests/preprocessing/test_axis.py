import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.preprocessing import find_offset
from tests.preprocessing.situations import balls, chords, degrees, discs, exact, noisy

RNG = np.random.default_rng(0)
FAN = {"bins": 160, "bin_size": 1.5, "source_to_center": 300, "source_to_detector": 450}
HALF, FULL = ct.ParallelBeam(degrees(180), 160, 1.0), ct.FanBeam(degrees(0, 360, 2), **FAN)
BEAMS = {
    "half turn": HALF,
    "half turn and its end": HALF.replace(angles=degrees(-90, 90.1, 2)),
    "sparse, backwards": HALF.replace(angles=degrees(300, 120, -4)),
    "two degrees short": HALF.replace(angles=degrees(0, 178, 0.5)),
    "two sweeps": HALF.replace(angles=np.tile(degrees(0, 180, 1.5), 2) + RNG.normal(0, 2e-5, 240)),
    "golden angles": HALF.replace(angles=degrees(150) * 111.246 % np.pi),
    "random angles": HALF.replace(angles=RNG.uniform(0, 2 * np.pi, 120)),
    "three quarters": HALF.replace(angles=degrees(0, 270, 2)),
    "fan": FULL,
    "fan with dropped frames": FULL[np.r_[:50, 65:180]],
    "few views of a fan": FULL[::6],
    "short arc": ct.FanBeam(degrees(250, 470, 1.5), **FAN, detector="arc"),
}


def offset_of(y, beam):
    return find_offset(ct.Scan(y, beam.replace(offset=0.0)))


@pytest.mark.parametrize("name", BEAMS)
@settings(max_examples=4)
@given(share=st.floats(-0.06, 0.06), kind=st.sampled_from(["body", "grains", "near layers"]))
def test_the_offset_is_found_with_any_angles(name, share, kind):
    beam = BEAMS[name].replace(offset=160 * share)
    assert offset_of(noisy(exact(kind, beam)), beam) == pytest.approx(beam.offset, abs=0.3)


@pytest.mark.parametrize("kind", ["wide", "cylinder", "tube", "layers", "small"])
@pytest.mark.parametrize("beam", [HALF, FULL], ids=["half", "full"])
def test_any_object_shows_the_axis_through_stripes_and_a_sloping_background(kind, beam):
    beam = beam.replace(offset=-7.3)
    y = noisy(exact(kind, beam) + np.linspace(-0.03, 0.03, 160) + RNG.normal(0, 0.003, 160))
    assert offset_of(y, beam) == pytest.approx(-7.3, abs=0.3)


def test_a_faint_sample_is_placed_about_as_well_as_its_noise_allows():
    beam = ct.ParallelBeam(degrees(0, 180, 0.5), 256, 1.0, -12.8)
    y = chords(beam, discs("body", 115, np.random.default_rng(0))) / 15
    errors = [offset_of(noisy(y, 3000, seed), beam) + 12.8 for seed in range(5)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.3


@pytest.mark.parametrize("share", [-0.45, 0.3, 0.46])
def test_an_offset_detector_needs_little_overlap(share):
    beam = FULL.replace(offset=160 * share)
    assert offset_of(noisy(exact("body", beam)), beam) == pytest.approx(beam.offset, abs=0.3)


@pytest.mark.parametrize("cone", [False, True])
def test_a_sample_may_miss_most_rows_and_the_middle_one(cone, read):
    beam = ct.ConeBeam(degrees(0, 360, 4), 48, 96, 1.0, 1.0, *[2000 if cone else 1e5] * 2, offset=4.4)
    y = noisy(chords(beam, [(x, y, 17 + z / 8, r / 2, mu) for x, y, z, r, mu in balls()]))
    found = read(y, beam) if cone else read(y.swapaxes(0, 1), ct.ParallelBeam(beam.angles, 96, 1.0))
    assert found.scan.geometry.offset == pytest.approx(4.4, abs=0.3)
    assert "axis was found at bin 43." in found.told


@pytest.mark.parametrize("name", ["fan", "short arc", "few views of a fan"])
@pytest.mark.parametrize("stated", [{}, {"rotation_axis": 74.5}], ids=["found", "stated"])
def test_a_wrong_sense_of_rotation_is_undone(name, stated, read):
    beam = BEAMS[name].replace(offset=5.0)
    y, wrong = noisy(exact("body", beam)), beam.replace(angles=-beam.angles)
    found = read(y, wrong, **stated)
    assert found.scan.geometry.angles.equal(beam.angles)
    assert found.scan.geometry.offset == pytest.approx(5, abs=0.3)
    assert "turned the other way" in found.warned
    assert read(y, wrong, offset=5.0, calibrate=False).scan.geometry == wrong


def test_a_stated_axis_wins_and_a_far_one_draws_a_warning(read):
    y = noisy(exact("body", HALF.replace(offset=9.0)))
    for stated in ({"rotation_axis": 79.5}, {"offset": 0}):
        found = read(y, HALF, **stated)
        assert found.scan.geometry == HALF
        assert "9.0 bins from where it is stated" in found.warned


@pytest.mark.parametrize(
    ("beam", "noise", "message"),
    [
        (FULL[:45], 0, "half a turn, not 45 views over 88"),
        (HALF, 100, "No position"),
        (ct.ConeBeam(FULL.angles, 2, row_size=1.0, feed=5.0, **FAN), 0, "circular"),
    ],
)
def test_a_scan_that_cannot_tell_is_refused_if_asked_and_else_stays_centred(beam, noise, message, read):
    y = chords(beam, [(10, 5, 0, 40, 0.01)] if beam.ndim == 3 else [(10, 5, 40, 0.01)])
    y += noise * RNG.random(y.shape, np.float32) / 10
    with pytest.raises(ct.InputError, match=f"{message}.*rotation_axis=NUMBER"):
        read(y, beam, rotation_axis="auto")
    assert read(y, beam).scan.geometry == beam


def test_an_object_that_no_axis_fits_is_refused_unasked(read):
    """A full turn is declared as half a turn, so its ends are not opposite."""
    y = noisy(exact("wide", HALF.replace(angles=degrees(0, 360, 2))))
    with pytest.raises(ct.InputError, match=r"No position.*Check the angles"):
        read(y, HALF)


def test_a_wide_textured_sample_is_placed_by_its_sharpness(real_data):
    """The dendrite's two ends hardly agree. Its pores are roundest with the axis near bin 629 or 630."""
    stored = scipy.io.loadmat(real_data / "measured/dendrite/RealDataDend.mat")
    beam = ct.ParallelBeam(stored["anglesRad"].ravel() % (2 * np.pi), 1230, 1.0)
    assert 614.5 - offset_of(stored["sinoRD"].T[:, 30:] / 1000, beam) + 30 == pytest.approx(629.3, abs=0.7)

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.preprocessing.axis import find_offset
from tests.exact import Disc

DISCS = [Disc((12.0, -20.0), 45.0), Disc((30.0, 5.0), 8.0, 0.03), Disc((-10.0, -40.0), 12.0, -0.015)]
FAN = {"bins": 333, "bin_size": 1.0, "source_to_center": 300, "source_to_detector": 450}


def degrees(*arguments):
    return np.radians(np.arange(*arguments))


BEAMS = {
    "half turn": ct.ParallelBeam(degrees(0, 180, 1), 400, 0.6),
    "half turn and its end": ct.ParallelBeam(degrees(-90, 90.1, 2), 128, 2.0),
    "sparse half turn, backwards": ct.ParallelBeam(degrees(300, 120, -4), 201, 1.2),
    "parallel turn": ct.ParallelBeam(degrees(0, 360, 2.4), 200, 1.2),
    "fan": ct.FanBeam(degrees(0, 360.1, 1.5), **FAN),
    "short arc": ct.FanBeam(degrees(250, 475, 1), **FAN, detector="arc"),
    "cone": ct.ConeBeam(degrees(0, 360, 3), rows=4, row_size=1.0, **FAN),
}


def scan_of(beam, noise=0.01):
    sinogram = sum(disc.exact_line_integrals(beam) for disc in DISCS)
    sinogram += noise * torch.randn(beam.shape, generator=torch.Generator().manual_seed(0))
    return ct.Scan(sinogram, beam.replace(offset=0.0))


@pytest.mark.parametrize("name", BEAMS)
@settings(max_examples=6)
@given(share=st.floats(-0.2, 0.2))
def test_the_offset_is_found_within_a_third_of_a_bin(name, share):
    beam = BEAMS[name].replace(offset=share * BEAMS[name].bins)
    assert find_offset(scan_of(beam)) == pytest.approx(beam.offset, abs=1 / 3)


def test_a_detector_that_sees_little_more_than_half_the_object():
    beam = BEAMS["fan"].replace(bins=150, offset=-58.3)
    assert find_offset(scan_of(beam)) == pytest.approx(-58.3, abs=1 / 3)


@pytest.mark.parametrize(
    ("beam", "noise", "message"),
    [
        (BEAMS["fan"][:60], 0, "half a turn, not 60 views over 8"),
        (BEAMS["cone"].replace(feed=5.0), 0, "circular"),
        (BEAMS["fan"], 100, "No position"),
    ],
)
def test_a_scan_that_cannot_tell_is_refused(beam, noise, message):
    with pytest.raises(ct.InputError, match=f"{message}.*rotation_axis=NUMBER"):
        find_offset(scan_of(beam, noise))

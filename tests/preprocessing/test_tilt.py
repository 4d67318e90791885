import math

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ctlearn as ct
from ctlearn.preprocessing.tilt import straighten
from tests.preprocessing.situations import balls, chords, degrees, noisy


def rolled(kind, roll, arc=360, views=72, rows=48):
    """Return chords through balls on a detector that is turned in its own plane, and its upright beam."""
    distance = 200 if kind == "cone" else 1e5
    cone = ct.ConeBeam(degrees(views) * arc / views, rows, 80, 1.0, 1.0, distance, distance, offset=2.3)
    v = cone.vectors()
    cos, sin = math.cos(math.radians(roll)), math.sin(math.radians(roll))
    across, up = cos * v.across + sin * v.up, cos * v.up - sin * v.across
    y = chords(ct.PoseBeam(v.source, v.center + 2.3 * across, across, up, rows, 80), balls())
    if kind == "cone":
        return y, cone
    return y.swapaxes(0, 1), ct.ParallelBeam(cone.angles, 80, 1.0, 2.3)


@pytest.mark.parametrize(("kind", "arc"), [("cone", 360), ("stack", 360), ("stack", 180), ("stack", 230)])
def test_a_tilt_is_undone_unasked_and_an_upright_scan_is_left_alone(kind, arc, read):
    upright, beam = rolled(kind, 0, arc)
    np.testing.assert_array_equal(read(noisy(upright), beam).y, noisy(upright))
    for roll in (-2.0, 0.7):
        y = rolled(kind, roll, arc)[0]
        found = read(noisy(y), beam)
        assert float(found.told.split("tilted by ")[1].split("°")[0]) == pytest.approx(roll, abs=0.1)
        assert found.scan.geometry.offset == pytest.approx(2.3, abs=0.15)
    # Smoothed, since no interpolation restores the samples beside a sharp edge.
    after, before = (gaussian_filter(v - upright, 1.5) for v in (read(y, beam, tilt=0.7).y, y))
    assert np.linalg.norm(after) < 0.35 * np.linalg.norm(before)


def test_a_mask_turns_with_the_views():
    y, beam = rolled("stack", 0, views=4)
    mask = straighten(ct.Scan(y, beam, mask=np.arange(80) // 8 != 5), 3.0, (23.5, 37.2)).mask
    first, last = ((~row).flatten().nonzero().float().mean() for row in mask[[0, -1]])
    assert first - last == pytest.approx(47 * math.tan(math.radians(3)), abs=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "cone", "arc": 220}, "takes a full turn"), ({"kind": "stack", "rows": 4}, "takes 8 rows")],
)
def test_a_scan_that_cannot_show_its_tilt_says_why_if_asked(options, message, read):
    y, beam = rolled(roll=0, views=30, **options)
    with pytest.raises(ct.InputError, match=f"{message}.*tilt=NUMBER"):
        read(y, beam, tilt="auto")
    np.testing.assert_array_equal(read(y, beam).y, y)

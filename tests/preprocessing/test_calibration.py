import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import ctlearn as ct
from tests.preprocessing.situations import balls, chords, degrees, exact, noisy

STATED = ct.ConeBeam(degrees(0, 360, 3), 64, 88, 2.0, 2.0, 100, 200)
GRID = ct.Grid((40, 48, 48), 1.0)
BALLS = balls(14)


def poses(beam, lean=0.0, roll=0.0):
    """Return a scanner whose panel is rolled, and which is then tipped about its bins' direction."""
    t = beam.angles.numpy()
    gantry = Rotation.from_euler("z", t[:, None]) * Rotation.from_euler("x", -lean, degrees=True)
    across, up = Rotation.from_euler("y", -roll, degrees=True).apply(
        [[beam.bin_size, 0, 0], [0, 0, beam.row_size]]
    )
    middle = [0, beam.source_to_detector - beam.source_to_center, 0] + beam.offset * across
    parts = [0, -beam.source_to_center, 0], middle, across, up
    return ct.PoseBeam(*(gantry.apply(part) for part in parts), beam.rows, beam.bins)


def psnr(y, beam):
    z, y_, x = GRID.positions()
    truth = sum(
        mu * (r - ((x - a) ** 2 + (y_ - b) ** 2 + (z - c) ** 2).sqrt() + 0.5).clamp(0, 1)
        for a, b, c, r, mu in BALLS
    )
    return 20 * math.log10(truth.max() / (ct.FBP(beam, GRID)(y) - truth).square().mean().sqrt())


@pytest.mark.parametrize(("sign", "arc"), [(1, 360), (-1, 360), (1, 240)])
def test_a_cone_comes_within_a_third_of_a_decibel_of_its_true_geometry(sign, arc, read):
    stated = STATED.replace(angles=STATED.angles * arc / 360)
    wrong = {"offset": 10 * sign, "source_to_detector": 200 * (1 + 0.03 * sign)}
    true = poses(stated.replace(angles=stated.angles * (1 - 0.03 * sign), **wrong), lean=sign, roll=-sign)
    y = noisy(chords(true, BALLS))
    found = read(y, stated, calibrate=True)
    assert psnr(found.y, found.scan.geometry) > psnr(y, true) - 0.3 > psnr(y, stated) + 5
    assert "Calibrated: axis at bin" in found.told


def test_a_right_geometry_stays_as_it_is(read):
    assert read(noisy(chords(STATED, BALLS)), STATED, calibrate=True).scan.geometry == STATED


@pytest.mark.parametrize("kind", ["body", "wide"])
@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_a_fans_axis_range_and_distance_are_found(kind, detector, read):
    stated = ct.FanBeam(degrees(0, 360, 1.5), 200, 2.0, 300, 600, detector)
    true = stated.replace(angles=1.01 * stated.angles, offset=-10.0, source_to_detector=582.0)
    found = read(noisy(exact(kind, true)), stated, calibrate=True).scan.geometry
    assert found.offset == pytest.approx(-10, abs=0.1)
    assert found.source_to_detector == pytest.approx(582, rel=0.004)
    torch.testing.assert_close(found.angles, true.angles, atol=math.radians(0.2), rtol=0)


def test_what_cannot_be_calibrated_is_refused(read):
    beam = ct.ParallelBeam(degrees(180), 64, 1.0)
    with pytest.raises(ct.InputError, match="calibrate takes a fan or cone beam"):
        read(exact("body", beam), beam, calibrate=True)


@pytest.mark.parametrize("lean", [25, -50])
def test_laminography_is_a_named_geometry_whose_axis_and_roll_are_found(lean, read):
    true = poses(STATED.replace(offset=4.3), lean, roll=0.8)
    y = noisy(chords(true, [(x, y, z / 5, r / 2, mu) for x, y, z, r, mu in BALLS]))
    found = read(y, STATED, type="laminography", lean=lean)
    np.testing.assert_array_equal(found.y, y)
    for name in ("source", "detector_center"):
        torch.testing.assert_close(getattr(found.scan.geometry, name), getattr(true, name), atol=0.3, rtol=0)
    torch.testing.assert_close(found.scan.geometry.bin_step, true.bin_step, atol=0.004, rtol=0)
    plane = ct.load("fbp").reconstruct(found.scan.replace(grid=ct.Grid((1, 48, 48), 1.0))).image[0]
    x, y, *_ = min(BALLS, key=lambda ball: abs(ball[2]))
    assert plane[round(y + 23.5), round(x + 23.5)] > 0.01

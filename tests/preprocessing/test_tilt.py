import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import ctlearn as ct
from ctlearn.physics.noise import add_noise
from ctlearn.preprocessing.corrections import halo, opposite_images, pixel_aspect, straighten
from ctlearn.preprocessing.diagnosis import describe_tilt
from ctlearn.preprocessing.tilt import find_tilt
from tests.operators.cases import turn

BALLS = np.random.default_rng(0).uniform([-22, -22, -22, 5], [22, 22, 22, 12], (12, 4))


def rolled(kind, degrees, views=90, arc=360, rows=56, bins=96, offset=2.3, photons=1e5):
    """Return exact chords through some balls, on a detector that is turned in its own plane."""
    t, cos, sin = (
        np.asarray(turn(views, arc))[:, None, None],
        *(f(math.radians(degrees)) for f in (np.cos, np.sin)),
    )
    a, b = np.arange(bins) - (bins - 1) / 2 + offset, (np.arange(rows) - (rows - 1) / 2)[:, None]
    u, v = cos * a - sin * b, sin * a + cos * b  # the axis, u = 0, moves to higher bins in higher rows
    cell = np.stack(np.broadcast_arrays(u * np.cos(t), u * np.sin(t), v), -1)
    ray = np.stack(np.broadcast_arrays(-np.sin(t), np.cos(t), 0 * t), -1)
    if kind == "cone":
        ray = cell + 200 * ray
        ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    y = 0
    for *center, radius in BALLS:
        p = cell - center
        y = y + 0.04 * np.sqrt((radius**2 - (p**2).sum(-1) + (p * ray).sum(-1) ** 2).clip(0))
    y = torch.from_numpy(y).float()
    y = add_noise(y, torch.tensor(photons), 0, 0) if photons else y
    if kind == "cone":
        return ct.Scan(y, ct.ConeBeam(turn(views, arc), rows, bins, 2.0, 2.0, 200, 400, offset=offset))
    return ct.Scan(y.transpose(0, 1), ct.ParallelBeam(turn(views, arc), bins, 1.0, offset))


@pytest.mark.parametrize("degrees", [-2.0, 0.0, 0.3])
@pytest.mark.parametrize(
    ("kind", "arc"), [("cone", 360), ("parallel", 360), ("parallel", 180), ("parallel", 230)]
)
def test_the_tilt_is_found_without_knowing_the_axis(kind, arc, degrees):
    scan = rolled(kind, degrees, arc=arc)
    scan = scan.replace(geometry=scan.geometry.replace(offset=0))
    assert find_tilt(opposite_images(scan), pixel_aspect(scan)).degrees == pytest.approx(degrees, abs=0.05)
    assert (describe_tilt(scan) is not None) == (degrees == -2)


@pytest.mark.parametrize("kind", ["cone", "parallel"])
def test_a_read_scan_is_like_that_of_an_upright_detector(kind, tmp_path):
    scan, upright = rolled(kind, 2.0, photons=None), rolled(kind, 0.0, photons=None)
    ct.write_scan(scan, tmp_path / "scan.h5")
    with pytest.warns(UserWarning, match=r"leans by about 2\.0°.*tilt=auto"):
        ct.read_scan(tmp_path / "scan.h5")
    with pytest.warns(UserWarning, match="set upright"):
        found = ct.read_scan(tmp_path / "scan.h5", tilt="auto", rotation_axis="auto")
    assert found.geometry.offset == pytest.approx(2.3, abs=0.1)
    for straight in (found, ct.read_scan(tmp_path / "scan.h5", tilt=2)):
        # Smoothed, since no interpolation restores the samples beside a sharp edge.
        images = [gaussian_filter(s.sinogram.numpy(), 1.5) for s in (straight, scan, upright)]
        assert np.linalg.norm(images[0] - images[2]) < 0.1 * np.linalg.norm(images[1] - images[2])


def test_a_slab_with_its_halo_gives_the_same_rows_and_a_mask_turns_too():
    scan = rolled("parallel", 3.0, views=8).replace(mask=torch.arange(96) // 8 != 5)
    whole, more = straighten(scan, 3.0), halo(scan, 3.0, 56)
    slab = straighten(scan.map_rays(lambda values: values[20 - more : 30 + more]), 3.0, 27.5 - 20 + more)
    torch.testing.assert_close(slab.sinogram[more:-more], whole.sinogram[20:30], atol=1e-4, rtol=0)
    first, last = ((~row).flatten().nonzero().float().mean() for row in whole.mask[[0, -1]])
    assert first - last == pytest.approx(55 * math.tan(math.radians(3)), abs=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "cone", "arc": 220}, "takes a full turn"), ({"kind": "parallel", "rows": 4}, "takes 8 rows")],
)
def test_a_scan_that_cannot_show_its_tilt_says_why(options, message):
    with pytest.raises(ct.InputError, match=f"{message}.*tilt=NUMBER"):
        find_tilt(opposite_images(rolled(degrees=1, views=20, **options)))

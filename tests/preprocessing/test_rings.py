import numpy as np
import pytest
import scipy
import torch

import ctlearn as ct
from tests.preprocessing.situations import chords, degrees, exact, in_image, noisy, smooth_noise

HALF = ct.ParallelBeam(degrees(180), 200, 1.0)
FULL = ct.FanBeam(degrees(0, 360, 2), 200, 2.0, 400, 800)
BINS = np.arange(200)
GAINS = np.random.default_rng(1).normal(0, 0.01, 200) + 0.08 * np.isin(BINS, [20, 71, 133, 160])


def with_stripes(kind, y):
    y = y.copy()
    if kind == "stuck":
        y[:, 60:63], y[:, 140] = 0, 12
    if kind == "nonlinear":
        y[:, 70] *= 1.2
    added = {
        "gains": GAINS,
        "drifting gains": GAINS * np.linspace(0, 2, 180)[:, None],
        "gains behind the object": GAINS * y,
        "one pixel": 0.04 * (BINS == 77),
        "a module": 0.05 * (BINS // 12 == 6),
        "broad": 0.03 * smooth_noise(200, 3),
    }
    return (y + added.get(kind, 0)).astype(np.float32)


@pytest.mark.parametrize("beam", [HALF, FULL], ids=["half", "full"])
@pytest.mark.parametrize(
    "kind",
    [
        "gains",
        "drifting gains",
        "gains behind the object",
        "one pixel",
        "a module",
        "stuck",
        "nonlinear",
        "broad",
    ],
)
def test_stripes_are_removed_unasked(kind, beam, read):
    clean = noisy(exact("body", beam), 1e6)
    flawed = with_stripes(kind, clean)
    share = 0.65 if kind == "broad" else 0.5
    assert in_image(read(flawed, beam, air=False).y - clean) < share * in_image(flawed - clean)
    np.testing.assert_array_equal(read(flawed, beam, air=False, rings=False, offset=0).y, flawed)


def winding(beam):
    """Return the line integrals of a spiral sheet around the axis."""
    grid = ct.Grid((300, 300), 0.6)
    y, x = grid.positions()
    sheet = (6 * (2 * np.pi * y.hypot(x) / 9 - y.atan2(x)).cos()).sigmoid() * (y.hypot(x) < 80)
    return ct.Projector(beam, grid)(0.01 * sheet.float()).numpy()


@pytest.mark.parametrize("beam", [HALF, FULL, FULL.replace(offset=45.0)], ids=["half", "full", "offset"])
@pytest.mark.parametrize("kind", ["cylinder", "tube", "layers", "near layers", "winding", "wire"])
def test_structure_around_the_axis_is_kept(kind, beam, read):
    special = {
        "winding": lambda: winding(beam),
        "wire": lambda: chords(beam, [(0, 0, 1.2, 0.2), (9, 5, 60, 0.01)]),
    }
    clean = noisy(special.get(kind, lambda: exact(kind, beam))(), 1e5)
    forced = read(clean, beam, rings=True, offset=beam.offset).y
    assert (forced - clean).std() < 0.003  # under the noise of one reading
    flawed = with_stripes("gains", clean)
    assert in_image(read(flawed, beam, offset=beam.offset).y - clean) < 1.05 * in_image(flawed - clean)


def test_a_patient_loses_its_rings(real_data, read):
    volume = ct.read_volume(real_data / "patients" / "RIDER-0117")
    beam = ct.FanBeam(degrees(360), 444, 2.0, 540, 950, "arc")
    acquisition = ct.Acquisition(beam, ct.Grid((256, 256), 1.5), photons=1e6)
    clean = acquisition.simulate(ct.Volume(volume.hu[5], volume.spacing)).sinogram.reshape(beam.shape).numpy()
    gains = np.random.default_rng(0).normal(0, 0.01, 444)
    np.testing.assert_array_equal(read(clean, beam).y, clean)
    assert in_image(read(clean + gains, beam).y - clean) < 0.3 * in_image(0 * clean + gains)


def test_the_dendrite_loses_its_broad_rings(real_data):
    """The melt between the dendrites is uniform, so the median around each half circle should be too."""
    facts = {"dataset": "sinoRD", "axes": ["bin", "view"], "angles": "anglesRad", "angle_unit": "radians"}
    facts |= {"type": "parallel", "bin_size": 1, "scale": 0.001, "binning": 2, "rotation_axis": 629.5}
    roughness = []
    for rings in (False, "auto"):
        scan = ct.read_scan(real_data / "measured/dendrite/RealDataDend.mat", **facts, rings=rings)
        image = ct.FBP(scan.geometry, ct.Grid((300, 300), 2.0))(scan.sinogram).numpy()
        places = np.arange(3, 145) * np.exp(1j * np.linspace(0, 2 * np.pi, 200))[:, None] + 149.5 * (1 + 1j)
        polar = scipy.ndimage.map_coordinates(image, [places.imag, places.real], order=1)
        medians = scipy.ndimage.gaussian_filter1d(np.quantile(polar.reshape(2, 100, -1), 0.6, 1), 1.5)
        roughness.append((medians - scipy.ndimage.gaussian_filter1d(medians, 20)).std())
    assert roughness[1] < 0.4 * roughness[0]


def test_a_defect_of_the_scintillator_is_masked_with_its_rim(read):
    clean = noisy(exact("body", HALF), 1e6)
    y = clean + 3 * scipy.ndimage.gaussian_filter1d(np.float32(abs(BINS - 120) < 6), 1.5)
    y[:, 118:123] = 9
    scan = read(y, HALF).scan
    assert not scan.mask[..., 113:128].any()
    assert scan.mask.sum() > 175
    torch.testing.assert_close(
        scan.sinogram, ct.Scan(clean, HALF, mask=scan.mask).sinogram, atol=0.01, rtol=0
    )

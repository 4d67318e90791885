import numpy as np
import pytest
import scipy
import tifffile

import ctlearn as ct
from tests.preprocessing.situations import degrees, exact, noisy

BEAM = ct.ParallelBeam(degrees(180), 200, 1.0)


def hit(y, rate, blur=0.0):
    """Return line integrals with zingers that add 0.2 to 2 open beams, and where those are."""
    rng = np.random.default_rng(1)
    hits = (rng.random(y.shape) < rate) * rng.uniform(0.2, 2, y.shape)
    return -np.log(np.exp(-y) + scipy.ndimage.gaussian_filter(hits, blur, axes=[-1])).astype("f4"), hits > 0


def share_left(found, clean, flawed, hits):
    return np.mean((clean - found)[hits] > 0.3 * (clean - flawed)[hits])


@pytest.mark.parametrize(("rate", "blur"), [(1e-4, 0), (2e-3, 0), (2e-3, 0.7), (0.02, 0)])
@pytest.mark.parametrize("kind", ["body", "wide", "near layers"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_under_a_tenth_of_the_zingers_remain(kind, rate, blur, shuffled, read):
    beam = BEAM[np.random.default_rng(0).permutation(180)] if shuffled else BEAM
    clean = noisy(exact(kind, beam), 2e4)
    flawed, hits = hit(clean, rate, blur)
    found = read(flawed, beam, rings=False)
    assert share_left(found.y, clean, flawed, hits) < 0.1
    assert "zinger" in found.told
    assert np.sum(found.y != flawed) < 6 * hits.sum()


def test_many_zingers_in_a_measured_neutron_scan(real_data, read):
    counts = tifffile.imread(real_data / "measured/rings/sinogram_360_neutron_image.tif")[:, :300]
    beam = ct.ParallelBeam(np.linspace(0, 2 * np.pi, 459), 300, 1.0)
    clean = -np.log(counts / 46900).astype("f4")
    flawed, hits = hit(clean, 0.02, 0.5)
    assert share_left(read(flawed, beam, rings=False).y, clean, flawed, hits) < 0.05


@pytest.mark.parametrize("views", [60, 180])
@pytest.mark.parametrize("width", [1, 2])
def test_a_flat_crack_that_one_view_sees_edge_on_is_kept(views, width, read):
    grid, beam = ct.Grid((200, 200), 1.0), BEAM[:: 180 // views]
    y, x = grid.positions()
    image = 0.015 * (y.hypot(x) < 80).float()
    image[60:140, 120 : 120 + width] = image[70 : 70 + width, 50:110] = 0
    clean = noisy(ct.Projector(beam, grid)(image).numpy())
    np.testing.assert_array_equal(read(clean, beam).y, clean)

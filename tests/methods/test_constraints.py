import numpy as np
import pytest
import tifffile
import torch

import ctlearn as ct
from ctlearn.physics.noise import add_noise
from tests.exact import Disc, relative_error
from tests.operators.cases import turn

GRID, BEAM = ct.Grid((48, 48), 2.0), ct.ParallelBeam(turn(30, 60), 72, 2.0)
SHAPES = [Disc((4, -6), 36, 0.04), Disc((12, 0), 9, -0.04), Disc((-10, -20), 6, -0.04)]


def narrow_scan(slices=()):
    y = add_noise(sum(shape.exact_line_integrals(BEAM) for shape in SHAPES), torch.tensor(1e5), 0)
    return ct.Scan(y.expand(*slices, *BEAM.shape), BEAM, GRID, 1e5)


@pytest.mark.parametrize("name", ["tv", "sirt"])
def test_what_a_user_knows_holds_and_helps_on_a_narrow_arc(name):
    truth, support = sum(shape.image(GRID) for shape in SHAPES), {"diameter": 75, "center": [-6, 4]}
    free = ct.load(name).reconstruct(narrow_scan()).image
    held = ct.load(name, bounds=[0, 0.04], support=support).reconstruct(narrow_scan()).image
    assert 0 <= held.min() < held.max() <= 0.04
    assert not held[Disc((4, -6), 40).image(GRID) == 0].any()
    assert relative_error(held, truth) < 0.7 * relative_error(free, truth)


@pytest.mark.parametrize("name", ["tv", "sirt"])
def test_each_slice_has_its_own_support_from_a_file(name, tmp_path):
    support = np.stack([(Disc((4, -6), 30 + k).image(GRID) > 0).numpy() for k in range(10)])
    tifffile.imwrite(tmp_path / "mask.tif", 255 * support.astype(np.uint8))
    image = (
        ct.load(name, support=str(tmp_path / "mask.tif"), iterations=2).reconstruct(narrow_scan([10])).image
    )
    assert not image[~support].any()
    assert all(image[k][support[k] & ~support[k - 1]].any() for k in range(1, 10))


@pytest.mark.parametrize("name", ["tv", "sirt"])
def test_a_support_goes_on_along_a_long_object(name):
    beam, grid = ct.ConeBeam(turn(12), 12, 24, 4.0, 4.0, 100, 200), ct.Grid((4, 20, 20), 2.0)
    rod = Disc((0, 0), 12).image(ct.Grid((20, 20), 2.0)).float()
    y = ct.Projector(beam, ct.Grid((30, 20, 20), 2.0))(rod.expand(30, -1, -1))
    image = ct.load(name, support=(rod > 0).expand(4, -1, -1)).reconstruct(ct.Scan(y, beam, grid)).image
    assert relative_error(image, rod.expand(4, -1, -1)) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0.04}, r"bounds is \[low, high\]"),
        ({"bounds": [0.04, 0]}, "not below"),
        ({"bounds": [-1000, 2000]}, "not HU"),
        ({"support": np.ones((40, 48), bool)}, "40 × 48, but the scan's image is 48 × 48"),
        ({"support": np.zeros((48, 48), bool)}, "empty"),
        ({"support": np.random.default_rng(0).random((48, 48))}, "support: It must be true or false"),
        ({"support": {"radius": 3}}, "diameter"),
        ({"support": "absent.npy"}, "absent.npy"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.load("tv", **options).reconstruct(narrow_scan())

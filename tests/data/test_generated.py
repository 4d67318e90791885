import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.data.discs import Discs
from ctlearn.errors import InputError
from tests.measured import BEAM, GRID, measure

ACQUISITION = ct.Acquisition(BEAM, GRID, water=0.03)
FINE = GRID.with_shape((64, 64))


def of_seed(seed):
    return measure(0, grid=FINE)[1]


def stream():
    for seed in range(5):
        yield of_seed(seed)


SOURCES = {
    "function": of_seed,
    "generator": stream,
    "dataset": torch.utils.data.TensorDataset(torch.from_numpy(np.stack(list(stream())))[:, None]),
    "volumes": [ct.Volume(1000 * of_seed(0)[None] / 0.03 - 1000, 1.0)] * 5,
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_users_images_are_scanned_at_their_own_attenuation(source):
    data = ct.training.SimulatedDataModule(SOURCES[source], ACQUISITION, batch_size=1, augment=False)
    scan, _ = next(iter(data.train_dataloader()))
    exact = measure(0, photons=1e12)[0]
    assert np.linalg.norm(scan.sinogram[0].numpy() - exact) < 0.02 * np.linalg.norm(exact)
    assert data.parts["val"]
    assert not set(data.parts["train"]) & set(data.parts["test"])


def test_images_in_hu_are_not_taken_for_attenuation():
    data = ct.training.SimulatedDataModule([np.full((8, 8), -1000.0)] * 4, ACQUISITION)
    with pytest.raises(InputError, match="or a Volume in HU"):
        next(iter(data.train_dataloader()))


@pytest.mark.parametrize("index", range(12))
def test_a_generated_disc_is_70_mm_wide_and_has_holes(index):
    plastic = Discs(pixels=128)[index] > 0.015
    width = plastic.any(0).sum() * 75.94 / 128
    assert 67 < width < 72.5
    assert 0.25 < plastic.sum() * (75.94 / 128) ** 2 / (np.pi * width**2 / 4) < 0.99


def test_an_arc_starts_anywhere_in_its_range():
    acquisition = ACQUISITION.replace(arc_degrees=45, start_degrees=[0, 10, 360])
    np.testing.assert_allclose(acquisition.geometry.angles.rad2deg(), [10, 19, 28, 37, 46], atol=1e-4)
    starts = [float(acquisition.draw(np.random.default_rng(k)).geometry.angles[0]) for k in range(40)]
    assert np.histogram(starts, 4, (0, 2 * np.pi))[0].all()

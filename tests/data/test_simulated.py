import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from ctlearn.data.patients import Patients
from ctlearn.data.simulated import TrainingDataset, ground_truth
from tests.studies import TINY, write_study


@pytest.fixture
def images(tmp_path):
    found = Patients(str(write_study(tmp_path))).images("abcde", TINY.grid)
    return [image for own in found.values() for image in own]


def test_an_epoch_draws_every_image(images):
    dataset = TrainingDataset(images, TINY, size=5, seed=0, augment=False)
    drawn = torch.cat([dataset[k].truth for k in range(dataset.per_epoch)])
    assert len(drawn.unique(dim=0)) == len(images) == 15


def test_augmentation_moves_the_truth_with_what_is_scanned_and_keeps_its_hu(images):
    still, moved = ground_truth(images, TINY), ground_truth(images, TINY, np.random.default_rng(0))
    assert (moved.truth - still.truth).norm() > 0.05 * still.truth.norm()
    assert float(moved.truth[:, 11:21, 11:21].mean()) == pytest.approx(0.0192, rel=0.002)
    scanned = torch.nn.functional.avg_pool2d(moved.fine, 2)
    assert (scanned - moved.truth).norm() < 0.25 * (scanned - still.truth).norm()


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
def test_workers_draw_what_the_main_process_draws(images):
    dataset = TrainingDataset(images, TINY, size=2, seed=0)
    loader = DataLoader(dataset, None, sampler=[0, 1], num_workers=2, multiprocessing_context="fork")
    for k, truth in enumerate(loader):
        torch.testing.assert_close(truth.truth, dataset[k].truth)
    assert k == 1

import multiprocessing
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.data.augmentation import Augmentation
from ctlearn.data.patients import Patients
from ctlearn.data.simulated import TrainingDataset, draw_simulation, ground_truth
from tests.studies import TINY, write_study


@pytest.fixture
def images(tmp_path):
    found = Patients(str(write_study(tmp_path))).images("abcde", TINY.grid)
    return [image for own in found.values() for image in own]


def test_an_epoch_draws_every_image(images):
    dataset = TrainingDataset(images, TINY, size=5, seed=0)
    drawn = torch.cat([dataset[k].simulate().truth for k in range(len(dataset))])
    assert len(drawn.unique(dim=0)) == len(images) == 15


def test_augmentation_moves_the_truth_with_what_is_scanned_and_keeps_its_hu(images):
    still = ground_truth(images, TINY)
    moved = draw_simulation(images, TINY, np.random.default_rng(0), Augmentation(pose=True)).ground_truth()
    assert (moved.truth - still.truth).norm() > 0.05 * still.truth.norm()
    assert float(moved.truth[:, 11:21, 11:21].mean()) == pytest.approx(0.0192, rel=0.002)
    scanned = torch.nn.functional.avg_pool2d(moved.fine, 2)
    assert (scanned - moved.truth).norm() < 0.25 * (scanned - still.truth).norm()


def test_no_body_is_cut_off_by_the_grid(images):
    """The discs are 242 mm wide."""
    narrow, rng = TINY.replace(grid=ct.Grid((32, 32), 6.5)), np.random.default_rng(0)
    for augmentation in (Augmentation(), Augmentation(pose=True, variety=0.5)):
        truth = draw_simulation(images, narrow, rng, augmentation).ground_truth().truth
        assert (truth[:, [0, -1]] > 0.01).sum() + (truth[:, :, [0, -1]] > 0.01).sum() < 12 * len(images)
        assert truth[:, 12:20, 12:20].mean().item() == pytest.approx(0.0192, rel=0.01)
    with pytest.raises(ct.InputError, match="would cut it off"):
        ground_truth(images, TINY.replace(grid=ct.Grid((32, 32), 4.0)))


def test_an_oblong_image_is_turned_whole_and_in_float32_under_autocast():
    bar = ct.Volume(torch.zeros(1, 8, 24), 10.0)
    image = SimpleNamespace(read=lambda: (bar, None))
    with torch.autocast("cpu", torch.bfloat16):
        drawn = draw_simulation([image] * 20, TINY, np.random.default_rng(0), Augmentation(pose=True))
        truth = drawn.ground_truth().truth
    assert truth.dtype == torch.float32
    assert (truth.sum((1, 2)) * 11**2 / 0.0192).tolist() == pytest.approx([80 * 240] * 20, rel=0.04)


def test_with_no_validation_patient_nothing_is_validated(tmp_path):
    data = ct.training.SimulatedDataModule(write_study(tmp_path, "ab"), TINY)
    assert (len(data.val_dataloader()), len(data.test_dataloader())) == (0, 3)


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
def test_workers_draw_what_the_main_process_draws_and_outlast_an_epoch(tmp_path):
    others = set(multiprocessing.active_children())
    alone, fed = (
        ct.training.SimulatedDataModule(write_study(tmp_path), TINY, workers=n).train_dataloader()
        for n in (0, 2)
    )
    workers = []
    for _ in range(2):
        for ours, theirs in zip(alone, fed, strict=True):
            assert torch.equal(ours.scan.sinogram, theirs.scan.sinogram)
        workers.append(set(multiprocessing.active_children()) - others)
    assert len(workers[0]) == 2
    assert workers[0] == workers[1]

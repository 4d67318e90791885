import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import ctlearn as ct
from ctlearn.data.augmentation import Augmentation, attenuation, draw_image, stack_images
from ctlearn.data.cache import Voxels
from ctlearn.data.patients import Patients
from ctlearn.physics import to_hu
from tests.studies import TINY

GRID = ct.Grid((128, 128), 1.0)
RADIUS = torch.hypot(*GRID.positions()).float()
BODY = ct.Volume((1000 * (RADIUS < 35) + 1150 * (RADIUS < 8) - 1000.0)[None], (1, 1, 1))


def augmented(volumes, seed, **changes):
    """Return the HU of what is scanned and of the truth, as a batch of one in a grid of the volumes' own."""
    voxels = Voxels(np.stack([volume.hu for volume in volumes]), volumes[0].spacing)
    grid = ct.Grid(volumes[0].hu.shape, volumes[0].spacing)
    drawn = draw_image(voxels, grid, np.random.default_rng(seed), Augmentation(**{"pose": True} | changes))
    return [to_hu(images[0]) for images in attenuation(stack_images([drawn]), [grid, grid], "cpu")]


def test_variety_spans_the_stated_sizes_and_changes_bone_but_not_soft_tissue():
    images = [augmented([BODY], k, variety=0.3)[0][0] for k in range(60)]
    sizes = [math.sqrt((hu > -500).sum() / (math.pi * 35**2)) for hu in images]
    assert (min(sizes), max(sizes)) == pytest.approx((1 / 1.3, 1.3), abs=0.04)
    assert all(abs(hu[hu > -500].median()) < 0.01 for hu in images)
    bone = [float(hu[hu > 500].median()) for hu in images]
    assert min(bone) < 950 < 1450 < max(bone)


@given(st.integers(0, 10**6), st.sampled_from([1, 9]))
def test_lesions_lie_in_soft_tissue_and_are_the_same_in_a_low_dose_pair(seed, slices):
    full = ct.Volume(BODY.hu.expand(slices, -1, -1), (2, 1, 1))
    pair = [full, ct.Volume(full.hu + 5, (2, 1, 1))]
    plain, marked = (augmented(pair, seed, lesions=n, pose=False) for n in (0, 3))
    added = marked[1] - plain[1]
    assert not added[(plain[1] < -150) | (plain[1] > 250)].any()
    torch.testing.assert_close(marked[0] - plain[0], added, atol=1e-3, rtol=0)


def test_lesions_have_the_stated_number_size_and_contrast():
    water = ct.Volume(torch.zeros(1, 200, 200), (1, 1, 1))
    counts, diameters, contrasts = [], [], []
    for seed in range(40):
        hu = augmented([water], seed, lesions=4, pose=False)[0][0].numpy()
        labels, found = ndimage.label(np.abs(hu) > 1)
        counts.append(found)
        for k in range(1, found + 1):
            contrasts.append(np.abs(hu[labels == k]).max())
            diameters.append(2 * math.sqrt(np.abs(hu[labels == k]).sum() / contrasts[-1] / math.pi))
    assert np.mean(counts) == pytest.approx(4, rel=0.35)
    assert 2.5 < np.quantile(diameters, 0.15) < 4.5 < 9 < max(diameters) < 12.5
    assert 19 < np.quantile(contrasts, 0.1) < 35 < 75 < max(contrasts) < 91


@pytest.mark.parametrize("option", ["variety", "lesions"])
def test_the_options_change_training_images_and_no_validation_image(option):
    plain, varied = (
        ct.training.SimulatedDataModule(None, TINY, phantoms=4, **changes) for changes in ({}, {option: 1})
    )
    assert not torch.equal(*(next(iter(data.train_dataloader())).truth for data in (plain, varied)))
    assert torch.equal(*(next(iter(data.val_dataloader())).truth for data in (plain, varied)))
    with pytest.raises(ct.InputError, match=f"data.{option}"):
        Patients(**{option: -1})

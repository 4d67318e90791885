import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.physics.resample import resample, resample_each


def ramp(grid):
    y, x = grid.positions()
    return (3 * y - 2 * x + 200).float()


@given(st.lists(st.tuples(st.floats(0.8, 3), st.floats(-2, 2)), min_size=1, max_size=3), st.booleans())
def test_a_ramp_stays_the_same_ramp_from_each_image_s_own_grid(placements, gradient):
    sources, target = [ct.Grid((40, 50), *placement) for placement in placements], ct.Grid((6, 7), (1, 2))
    images = torch.stack([ramp(grid) for grid in sources]).requires_grad_(gradient)
    for image in resample_each(images, sources, target):
        torch.testing.assert_close(image, ramp(target), atol=0.15, rtol=0)


@pytest.mark.parametrize("gradient", [False, True])
def test_autocast_does_not_round_it(gradient):
    source, target = ct.Grid((40, 50)), ct.Grid((6, 7), 0.7)
    with torch.autocast("cpu", torch.bfloat16):
        image = resample(ramp(source).requires_grad_(gradient), source, target)
    torch.testing.assert_close(image, ramp(target))

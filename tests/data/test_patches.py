import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctlearn.data.patches import PatchBuffer, draw_by_odds


def labelled(number, slices, height, width):
    """Each pixel tells its image, slice, row and column, counted from 1."""
    places = torch.from_numpy(np.indices((1, slices, height, width))[:, 0] + 1.0)
    places[0] = number
    return places.movedim(0, 1).float()


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 14), st.integers(1, 14)), min_size=1, max_size=9))
def test_a_patch_is_a_whole_window_of_one_slice_with_zeros_beyond_it(shapes):
    buffer, rng = PatchBuffer(500), np.random.default_rng(0)
    for newest, shape in enumerate(shapes, 1):
        buffer.add(labelled(newest, *shape))
        for patch in buffer.cut(6, 8, rng):
            number, z, y, x = (int(value) for value in patch[:, 0, 0])
            _, height, width = shapes[number - 1]
            window = labelled(number, *shapes[number - 1])[z - 1, :, y - 1 : y + 7, x - 1 : x + 7]
            assert window.shape[1:] == (min(height, 8), min(width, 8))
            assert torch.equal(patch[:, : window.shape[1], : window.shape[2]], window)
            assert patch.count_nonzero() == window.numel()


def test_draws_follow_each_row_s_odds():
    odds = torch.tensor([[0, 1, 0, 3.0], [1e-9, 0, 1e-9, 0]])
    drawn = draw_by_odds(odds, (torch.arange(0.5, 100) / 100).expand(2, -1))
    assert [row.bincount(minlength=4).tolist() for row in drawn] == [[0, 25, 0, 75], [50, 0, 50, 0]]


@pytest.mark.parametrize("uses", [1, 4])
def test_a_stored_pixel_is_used_as_often_as_asked_whatever_its_image_s_size(uses):
    buffer, rng = PatchBuffer(20000, uses), np.random.default_rng(0)
    added, cut = np.zeros(2), np.zeros(2)
    for _ in range(1000):
        while buffer.hungry:
            for kind, side in enumerate((6, 30)):
                buffer.add(labelled(kind + 1, 1, side, side))
                added[kind] += side**2
        cut += np.bincount(buffer.cut(4, 10, rng)[:, 0].long().flatten(), minlength=3)[1:]
    assert cut / added == pytest.approx([uses, uses], rel=0.12)

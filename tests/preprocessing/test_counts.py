import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctlearn.preprocessing.counts import to_line_integrals

# (row, view, bin): a plane, which linear interpolation along any axis restores exactly
PLANE = np.add.outer(np.add.outer(0.3 * np.arange(3), 0.05 * np.arange(16)), 0.1 * np.arange(10))


def measure():
    flat, dark = np.full((3, 1, 10), 1100.0), np.full((3, 1, 10), 100.0)
    return 1000 * np.exp(-PLANE) + 100, flat, dark


@given(st.sets(st.tuples(st.integers(0, 2), st.integers(0, 15), st.integers(1, 8)), max_size=15), st.data())
def test_zero_counts_are_counted_and_bridged(places, data):
    counts, flat, dark = measure()
    for place in places:
        counts[place] = data.draw(st.sampled_from([0, 100, -5, np.nan, np.inf]))
    assert to_line_integrals(counts, flat, dark, view_axis=1)[:2] == (0, len(places))
    np.testing.assert_allclose(counts, PLANE, atol=1e-9)


@pytest.mark.parametrize(
    ("count", "flat_count"), [(100, 100), (101, 102), (0, 1100), (4095, 4095), (500, np.nan)]
)
def test_dead_and_stuck_pixels(count, flat_count):
    counts, flat, dark = measure()
    counts[1, :, 4], flat[1, :, 4] = count, flat_count
    assert to_line_integrals(counts, flat, dark, view_axis=1)[:2] == (1, 0)
    np.testing.assert_allclose(counts, PLANE, atol=1e-9)


def test_a_blank_view_a_dead_row_and_the_detectors_ends():
    counts, flat, dark = measure()
    counts[:, 7] = counts[1] = 0
    assert to_line_integrals(counts, flat, dark, view_axis=1)[:2] == (10, 20)
    np.testing.assert_allclose(counts, PLANE, atol=1e-9)
    counts = measure()[0]
    counts[0, 0, :2] = counts[0, 0, -1] = 0
    assert to_line_integrals(counts, flat, dark, view_axis=1)[:2] == (0, 3)
    np.testing.assert_allclose(counts[0, 0], PLANE[0, 0, [2, 2, 2, 3, 4, 5, 6, 7, 8, 8]], atol=1e-9)

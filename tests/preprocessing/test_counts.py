import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.preprocessing.counts import to_line_integrals
from tests.preprocessing.situations import degrees, exact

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


class TestFrames:
    BEAM = ct.ParallelBeam(degrees(0, 180, 4), 200, 1.0)
    EXACT = exact("body", BEAM)

    @pytest.fixture
    def scanner(self, read):
        """Return the counts of 7 rows, and their flats and darks, and a function that reads them."""
        counts = np.stack([100 + 20000 * np.exp(-self.EXACT)] * 7).astype(np.uint16)
        frames = {"flats": np.full((7, 5, 200), 20100), "darks": np.full((7, 5, 200), 100)}
        return counts, frames, lambda: read(counts, self.BEAM, rings=False, **frames)

    @pytest.mark.parametrize("level", [0, 65535])
    @pytest.mark.parametrize(
        ("rows", "bins", "masked"),
        [
            (slice(None), slice(90, 93), 0),
            (slice(None), slice(0, 2), 0),
            (2, slice(90, 100), 10),
            (slice(2, 4), slice(None), 0),
        ],
        ids=["three columns", "the first columns", "a gap", "whole rows"],
    )
    def test_stuck_pixels_are_interpolated(self, scanner, rows, bins, masked, level):
        counts, frames, read = scanner
        counts += np.random.default_rng(0).integers(0, 9, counts.shape, np.uint16)
        counts[rows, :, bins] = frames["flats"][rows, :, bins] = level
        found = read()
        assert "dead pixels" in found.told
        assert abs((found.y - self.EXACT).mean(1)).max() < 0.03
        assert masked == (0 if found.scan.mask is None else (~found.scan.mask.all(-2)).sum())

    @pytest.mark.parametrize(("kind", "level"), [("flats", 100), ("flats", 65535), ("darks", 20000)])
    def test_an_odd_frame_is_left_out(self, scanner, kind, level):
        _, frames, read = scanner
        frames[kind][:, 3] = level
        found = read()
        assert f"Of the {kind}, left out the frames [3]" in found.told
        assert abs(found.y - self.EXACT).max() < 0.002

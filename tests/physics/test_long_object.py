import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.physics import WATER, to_hu
from ctlearn.physics.long_object import pad_long_object
from ctlearn.physics.noise import add_noise
from tests.exact import Ball, Cylinder, relative_error

TURN = torch.arange(48) * math.tau / 48
LONG = Cylinder((2.0, -3.0), 30.0, WATER)


@given(st.integers(1, 6), st.floats(-8, 8), st.sampled_from([0, 20]), st.floats(-1, 1))
def test_the_longer_grid_holds_all_that_the_kept_rays_meet(slices, height, feed, row_offset):
    beam = ct.ConeBeam(
        torch.cat([TURN, TURN + math.tau]),
        12,
        32,
        4,
        4,
        150,
        225,
        row_offset=row_offset,
        feed=feed,
        start_z=-feed,
    )
    grid = ct.Grid((slices, 32, 32), 2.5, (height, 0, 0))
    scan, kept = pad_long_object(
        ct.Scan(LONG.exact_line_integrals(beam), beam, grid, torch.rand(96, 12, 1) + 1)
    )
    torch.testing.assert_close(scan.grid.positions()[0][kept], grid.positions()[0])
    grids = scan.grid, ct.Grid((80, 32, 32), 2.5)
    kept_rays, endless = (ct.Projector(scan.geometry, own)(LONG.image(own)) for own in grids)
    assert relative_error(kept_rays, endless) < 1e-3
    assert (
        relative_error(endless, scan.sinogram) < 0.03
    )  # the voxels' own error, which the check above is free of


def test_the_grid_grows_only_at_an_end_that_the_object_passes():
    """An object is noticed by the rows that miss the grid, so the ball must reach well past its end."""
    beam, grid = ct.ConeBeam(TURN, 32, 32, 4, 4, 150, 225), ct.Grid((12, 32, 32), 2.5)
    for height, grows in [(0.0, (False, False)), (16.0, (False, True)), (-16.0, (True, False))]:
        ball = Ball((0.0, 0.0, height), 13.0)
        scan, kept = pad_long_object(ct.Scan(ball.exact_line_integrals(beam), beam, grid))
        assert (kept.start > 0, kept.stop < scan.grid.shape[0]) == grows


@pytest.mark.parametrize(("slices", "grows"), [(10, False), (14, True), (40, True)])
def test_a_detector_too_short_to_miss_the_grid_still_shows_where_the_object_ends(slices, grows):
    beam, grid = ct.ConeBeam(TURN, 12, 32, 4.1, 4, 150, 225), ct.Grid((10, 32, 32), 2.5)
    own = ct.Grid((slices, 32, 32), 2.5)
    y = add_noise(ct.Projector(beam, own)(LONG.image(own)), torch.tensor(1e4), 0, 0)
    assert (pad_long_object(ct.Scan(y, beam, grid))[0].grid != grid) == grows


@pytest.mark.parametrize(("name", "bound"), [("sirt", 10), ("cgls", 20), ("tv", 10)])
def test_no_solver_piles_a_long_object_up_in_the_last_slices(name, bound):
    """CGLS has no prior, and rings by 9 to 12 HU about these ends even in a grid that holds every ray.

    A grid that is not lengthened puts SIRT and CGLS off by 290 HU or more.
    """
    beam, grid = ct.ConeBeam(TURN, 16, 32, 4, 4, 150, 225), ct.Grid((6, 32, 32), 2.5)
    hu = to_hu(ct.load(name).reconstruct(ct.Scan(LONG.exact_line_integrals(beam), beam, grid)).image)
    assert hu[:, LONG.interior(grid)[0]].mean(1).abs().max() < bound


def test_the_audit_does_not_blame_an_image_for_what_lies_beyond_its_ends():
    beam, grid = ct.ConeBeam(TURN, 16, 32, 4, 4, 150, 225), ct.Grid((10, 32, 32), 2.5)
    longer = ct.Grid((30, 32, 32), 2.5)
    y = add_noise(ct.Projector(beam, longer)(LONG.image(longer)), torch.tensor(1e4), 0, 0)
    scan = ct.Scan(y, beam, grid, 1e4)
    assert ct.Reconstruction(LONG.image(grid), scan).audit.residual == pytest.approx(1, abs=0.2)
    assert ct.Reconstruction(1.1 * LONG.image(grid), scan).audit.residual > 3

"""Cropping and binning move no ray: the result has the exact chords of its own geometry."""

import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn import InputError
from ctlearn.io.scans import open_scan
from ctlearn.io.scans.options import collect
from tests.exact import Ball, rays
from tests.io.scans import save_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CONE = ct.ConeBeam(np.arange(4.0), 12, 16, 0.7, 0.5, 50, 80, offset=1.25, row_offset=-2)
_V = CONE.vectors()
POSE = ct.PoseBeam(_V.source, _V.center, 0.5 * _V.across, _V.up, 12, 16)
STRETCH = st.tuples(st.integers(0, 4), st.integers(7, 11)).map(list)


@pytest.mark.parametrize("beam", [CONE, POSE], ids=["cone", "pose"])
@given(rows=STRETCH, bins=STRETCH, binning=st.integers(1, 4), backwards=st.booleans())
def test_each_value_stays_with_its_cell(tmp_path_factory, beam, rows, bins, binning, backwards):
    def linear(geometry):  # in the cell's position, so that a mean of cells is the value at their middle
        return rays(geometry)[1] @ [0.01, 0.02, 0.03]

    stored = linear(beam)[:, ::-1, ::-1] if backwards else linear(beam)
    np.save(path := tmp_path_factory.mktemp("window") / "a.npy", stored)
    axes = ["view", "-row", "-bin"] if backwards else None
    scan = ct.read_scan(
        path, beam, axes=axes, crop={"rows": rows, "bins": bins}, binning=binning, photons=100
    )
    assert scan.geometry.shape == (4, *((last - first + 1) // binning for first, last in (rows, bins)))
    np.testing.assert_allclose(scan.sinogram, linear(scan.geometry), atol=1e-5)
    assert (scan.photons == 100 * binning**2).all()
    if binning == 1:
        part = stored[:, rows[0] : rows[1] + 1, bins[0] : bins[1] + 1]
        np.testing.assert_allclose(scan.sinogram, part[:, ::-1, ::-1] if backwards else part, atol=1e-6)


def test_a_preview_of_our_own_stack_lies_where_the_whole_does(tmp_path):
    beam, disc = ct.ParallelBeam(np.arange(60) * np.pi / 60, 64, 1.0, 2.5), Ball((5.0, -3.0), 14.0)
    lines = disc.exact_line_integrals(beam).expand(9, -1, -1)
    ct.write_scan(ct.Scan(lines, beam, ct.Grid((48, 48)), placement=np.diag([1, 1, 3, 1])), tmp_path / "a.h5")
    scan = ct.read_scan(tmp_path / "a.h5", binning=2, slices=[2, 8], crop={"bins": [3, 58]}, rotation_axis=29)
    assert (scan.sinogram.shape, scan.grid) == ((3, 60, 28), ct.Grid((24, 24), 2))
    assert scan.affine()[2].tolist() == [0, 0, 6, 7.5]
    torch.testing.assert_close(scan.sinogram[0], lines[0, :, 3:59].reshape(60, 28, 2).mean(-1))
    assert scan.geometry.offset == pytest.approx((2.5 - 1) / 2)
    assert ct.FBP(scan.geometry, scan.grid)(scan.sinogram)[0][
        disc.interior(scan.grid)
    ].mean() == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"binning": 17}, "only 16 bins"),
        ({"binning": 1.5}, "whole number"),
        ({"crop": {"rows": [3, 12]}}, "between 0 and 11"),
        ({"crop": {"row": [3, 4]}}, "Did you mean 'rows'"),
        ({"crop": [3, 4]}, "crop is given as"),
    ],
)
def test_mistakes_are_named(tmp_path, options, message):
    np.save(tmp_path / "a.npy", np.zeros(CONE.shape))
    with pytest.raises(InputError, match=message):
        ct.read_scan(tmp_path / "a.npy", CONE, **options)


@pytest.mark.parametrize(
    ("shape", "options", "spacing"),
    [
        ((4, 6, 16), {}, 0.25),  # detector images, whose pixels of 0.5 mm are magnified twice
        ((4, 6, 16), {"binning": 2, "grid": {"shape": 5}}, 0.5),
        ((4, 6, 16), {"slices": [1, 4], "slice_spacing": 3, "binning": 2}, 6),
        ((6, 4, 16), {"axes": ["row", "view", "bin"]}, 0.25),
        ((6, 4, 16), {"slice_spacing": 3}, 3),
        ((6, 4, 16), {}, None),  # whole sinograms may be of unrelated slices
        ((4, 16), {}, None),
    ],
)
def test_adjacent_rows_know_their_distance(tmp_path, shape, options, spacing):
    np.save(tmp_path / "a.npy", np.zeros(shape))
    beam = ct.FanBeam(np.arange(4.0), 16, 0.5, 50, 100)
    scan = ct.read_scan(tmp_path / "a.npy", beam, **options)
    assert scan.slice_spacing == spacing
    ct.write_scan(scan, tmp_path / "a.h5")
    assert ct.read_scan(tmp_path / "a.h5").slice_spacing == spacing
    if spacing:
        assert ct.read_scan(tmp_path / "a.h5", binning=2).slice_spacing == 2 * spacing
        file = open_scan(tmp_path / "a.npy", collect(beam, options))
        file.prepare(tmp_path / "scratch.npy")
        slab = file.read(range(1, 2))
        assert slab.slice_spacing == spacing
        assert slab.affine()[2, 2:].tolist() == [spacing, spacing]


@pytest.mark.parametrize("direction", ["row", "-row"])
def test_a_folder_is_copied_once_and_only_around_its_crop(tmp_path, direction):
    views = np.random.default_rng(0).integers(500, 600, (4, 200, 16), np.uint16)
    save_images(tmp_path / "views", "{}.tif", views)
    options = {"flats": 1000, "axes": ["view", direction, "bin"], "crop": {"rows": [10, 19]}}
    file = open_scan(tmp_path / "views", collect(CONE.replace(rows=200), options))
    file.prepare(tmp_path / "scratch.npy")
    assert np.load(tmp_path / "scratch.npy").nbytes == file.scratch_bytes < views.nbytes / 2
    shutil.rmtree(tmp_path / "views")
    kept = views[:, 10:20] if direction == "row" else views[:, 19:9:-1]
    for row in (0, 9):
        np.testing.assert_allclose(
            file.read(range(row, row + 1)).sinogram[:, 0], -np.log(kept[:, row] / 1000), 1e-5
        )

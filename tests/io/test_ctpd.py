"""The series here are written from the format's description, in its own frame, with none of our code."""

import struct

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

import ctlearn as ct
from tests.exact import Ball

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BINS, ROWS, DU, DV, RHO, D, I0, J0 = 48, 8, 4.0, 3.5, 200.0, 350.0, 25.625, 4.25
BALL = Ball((14.0, -9.0, -100.0), 22.0)
PHOTONS = np.linspace(1e4, 5e4, BINS)


def chords(phi, z, d_phi, d_z, d_rho):
    """(bin, row), as the format stores a view."""
    focus = np.array([-RHO * np.sin(phi), RHO * np.cos(phi), z])
    source = np.array([-(RHO + d_rho) * np.sin(phi + d_phi), (RHO + d_rho) * np.cos(phi + d_phi), z + d_z])
    i, j = np.meshgrid(np.arange(1, BINS + 1), np.arange(1, ROWS + 1), indexing="ij")
    gamma = (i - I0) * DU / D
    ray = focus + np.stack([D * np.sin(phi + gamma), -D * np.cos(phi + gamma), -(j - J0) * DV], -1) - source
    miss = np.linalg.norm(np.cross(BALL.center - source, ray), axis=-1) / np.linalg.norm(ray, axis=-1)
    return 2 * BALL.mu * np.sqrt(np.maximum(BALL.radius**2 - miss**2, 0))


def write_series(folder, views=24, per_turn=12, turn=-1, feed=-14.0, spot="XYZ", implicit=True, version=10):
    """The files by view. Their names are shuffled, and the table does not move evenly."""
    paths = [folder / f"{name:04}.dcm" for name in np.random.default_rng(0).permutation(views)]
    for view, path in enumerate(paths):
        phi = (1.0 + turn * 2 * np.pi * view / per_turn) % (2 * np.pi)
        z = -100 + feed * (view - views / 2) / per_turn + 0.2 * np.sin(view / 9)
        d_phi = 0.004 * (-1) ** view * ("XY" in spot)
        d_z, d_rho = np.array([-0.66, 5.45]) * (view // 2 % 2) * ("Z" in spot)
        file = pydicom.Dataset()
        file.file_meta = pydicom.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        )
        file.SOPClassUID, file.SOPInstanceUID = uid.RawDataStorage, f"2.25.{view + 1}"
        file.StudyInstanceUID, file.SeriesInstanceUID, file.InstanceNumber = "2.25.77", "2.25.78", view + 1
        file.Rows, file.Columns, file.SamplesPerPixel, file.PixelRepresentation = BINS, ROWS, 1, 0
        file.BitsAllocated, file.BitsStored, file.PhotometricInterpretation = 16, 16, "MONOCHROME2"
        file.RescaleSlope, file.RescaleIntercept = (slope := (2 + view % 3) / 1e5), -0.125
        file.PixelData = np.round((chords(phi, z, d_phi, d_z, d_rho) + 0.125) / slope).astype("<u2").tobytes()
        for group in (0x7029, 0x7031, 0x7033, 0x7039, 0x7041):
            file.add_new((group, 0x10), "LO", "a private module")
        numbers = {0x70291002: DU, 0x70291006: DV, 0x70311001: phi, 0x70311002: z, 0x70311003: RHO}
        numbers |= {0x70311031: D, 0x70311033: [I0, J0], 0x7033100D: d_rho}
        if version == 8:
            numbers |= {0x7033100B: d_z, 0x7033100C: d_phi}
        else:
            numbers |= {0x7033100B: d_phi, 0x7033100C: d_z, 0x70331065: list(PHOTONS)}
        for tag, value in numbers.items():
            file.add_new(tag, "FL", value)
        file.add_new(0x00180061 if version == 8 else 0x70411001, "DS", "0.0195")
        file.add_new(0x7029100B, "CS", "CYLINDRICAL")
        file.add_new(0x70291010, "US", ROWS)
        file.add_new(0x70291011, "US", BINS)
        file.add_new(0x70391009, "CS", "YES")
        file.save_as(path, enforce_file_format=True)
    return paths


def assert_rays_agree(scan):
    """The geometry that was read, put through our conventions, gives the chords that were stored."""
    expected = BALL.exact_line_integrals(scan.geometry)
    assert expected.max() > 0.8
    np.testing.assert_allclose(scan.sinogram, expected, atol=2e-3)


@settings(max_examples=12)
@given(
    turn=st.sampled_from([-1, 1]),
    feed=st.sampled_from([-14.0, 9.0]),
    spot=st.sampled_from(["XYZ", "Z", "XY", ""]),
    implicit=st.booleans(),
    version=st.sampled_from([8, 10]),
)
def test_every_ray_is_where_the_format_puts_it(tmp_path_factory, turn, feed, spot, implicit, version):
    write_series(folder := tmp_path_factory.mktemp("series"), 16, 12, turn, feed, spot, implicit, version)
    assert_rays_agree(scan := ct.read_scan(folder))
    assert (scan.water, scan.source) == (0.0195, {"StudyInstanceUID": "2.25.77"})
    if version == 8:
        assert scan.photons is None
    else:
        np.testing.assert_allclose(scan.photons[5, 0], PHOTONS[::-1], rtol=1e-6)


def test_a_z_range_reads_only_its_views_and_reconstructs_as_the_whole_does(tmp_path):
    paths = write_series(tmp_path, views=360, per_turn=72)
    whole = ct.read_scan(tmp_path)
    for path in (paths[0], paths[-1]):  # their pixels are gone, so reading them would fail
        path.write_bytes(path.read_bytes()[:-100])
    part = ct.read_scan(tmp_path, z_range=[-106, -94])
    assert len(part.geometry) < 240
    assert (part.grid.center[0], part.grid.size[0]) == pytest.approx((-100, 12))
    image, reference = (ct.load("fbp").reconstruct(s).image for s in (part, whole.replace(grid=part.grid)))
    inside = BALL.interior(part.grid, margin=2)
    assert (image - reference)[part.geometry.sees(part.grid)].abs().max() < 2e-5
    assert image[inside].mean() == pytest.approx(0.02, rel=0.01)
    assert image[BALL.exterior(part.grid) & part.geometry.sees(part.grid)].abs().mean() < 1e-3
    with pytest.raises(ct.InputError, match=r"nothing was scanned.* from z = -13\d\.\d to -6\d\.\d mm"):
        ct.read_scan(tmp_path, z_range=[0, 10])


def test_missing_views_are_named_and_lose_no_turn(tmp_path):
    paths = write_series(tmp_path)
    for path in paths[4:13]:
        path.unlink()
    (tmp_path / "LICENSE").write_text("CC BY")
    with pytest.warns(UserWarning, match=f"9 views are missing, the first after {paths[3].name}"):
        scan = ct.read_scan(tmp_path)
    assert_rays_agree(scan)
    assert scan.geometry.angles[4] - scan.geometry.angles[3] == pytest.approx(-10 * np.pi / 6)


@pytest.mark.parametrize(
    ("tag", "value", "message"),
    [
        ("InstanceNumber", 2, "the same view"),
        ("SeriesInstanceUID", "2.25.9", "2 series, of (3 and 1|1 and 3) views"),
        (0x70391009, b"NO", "no logarithm"),
        (0x70311001, None, r"dcm: Its tag \(7031,1001\) is missing"),
        (0x70311003, struct.pack("<f", 210), "distances differ"),
        (0x70291011, struct.pack("<H", 50), "48 × 8, not 50 bins × 8 rows"),
    ],
)
def test_a_series_that_does_not_add_up(tmp_path, tag, value, message):
    file = pydicom.dcmread(path := write_series(tmp_path, views=4)[0])
    file[tag].value = value
    file.save_as(path)
    with pytest.raises(ct.InputError, match=message):
        ct.read_scan(tmp_path)


@given(share=st.floats(0, 0.999))
def test_a_view_that_is_cut_short_is_named(tmp_path_factory, share):
    path = write_series(folder := tmp_path_factory.mktemp("series"), views=3)[-1]
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ct.InputError, match=f"{path.name}[^\n]*$"):
        ct.read_scan(folder)


def test_the_central_bin_can_be_overridden(tmp_path):
    for path in write_series(tmp_path):
        file = pydicom.dcmread(path)
        file[0x70311033].value = struct.pack("<2f", BINS - I0, J0)
        file.save_as(path)
    assert_rays_agree(ct.read_scan(tmp_path, rotation_axis=I0 - 1))


RIGHT, UP, INTO_GANTRY = np.eye(3)  # the format's axes, as seen from the table


@pytest.mark.parametrize(
    ("position", "left", "back", "head"),
    [
        (None, RIGHT, -UP, INTO_GANTRY),
        ("FFS", -RIGHT, -UP, -INTO_GANTRY),
        ("HFP", -RIGHT, UP, INTO_GANTRY),
        ("HFDR", UP, RIGHT, INTO_GANTRY),
        ("FFDL", -UP, RIGHT, -INTO_GANTRY),
    ],
)
def test_the_image_lies_in_the_patients_frame(tmp_path, position, left, back, head):
    for path in write_series(tmp_path, views=3):
        file = pydicom.dcmread(path)
        file.PatientPosition = position
        file.save_as(path)
    placement = ct.read_scan(tmp_path).placement[:3, :3].numpy()
    np.testing.assert_array_equal(placement, [left, back, head])
    assert np.linalg.det(placement) == -1  # the format's frame is left-handed

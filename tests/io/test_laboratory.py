"""Scanners' real headers, cut down to few views and pixels, beside exact projections of a turning ball.

The projections are made in the room's frame: the source is at the origin, y runs to the detector and z up.
"""

import re

import numpy as np
import pytest
import tifffile
import torch
from scipy.spatial.transform import Rotation

import ctlearn as ct
from ctlearn import InputError
from tests import commands

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZE = 48
# The header, its changed values, the views' names and first number, the table's angles (anticlockwise from
# above), the two distances, the pixel, the open beam, and the row from the top that is level with the source.
SCANNERS = {
    "nikon": (
        "nikon/lego/Lego_alignment test_1.xtekct",
        {
            "DetectorPixels[XY]": SIZE,
            "DetectorPixelSize[XY]": 8,
            "Projections": 60,
            "AngularStep": 6,
            "ObjectOffsetX": -0.8,
            "ObjectRoll": 0,
        },
        ("Lego_alignment test_1_{:04}.tif", 1, 180 - 40.20631 - 6 * np.arange(61)),
        (33.97571, 679.5143, 8, 58500, 23.5),
    ),
    "skyscan 1272": (
        "bruker/DRP_P21_3_rec.log",
        {
            "Number Of (Rows|Columns)": SIZE,
            "Number Of Files": 50,
            r"Rotation Step \(deg\)": 4,
            r"Image Pixel Size \(um\)": 400,
            r"Optical Axis \(line\)": 28,
            "Number of connected scans": 1,
        },
        ("DRP_P21_3~00{:08}.tif", 0, 4.0 * np.arange(50)),
        (200.709, 270.98833, 0.4 * 270.98833 / 200.709, 57000, 19.5),
    ),
    "ge": (
        "ge/FEG230530_409.pca",
        {"Dim[XY]": SIZE, "NumberImages": 60, "VoxelSize[XY]": 0.4, "c[xy]": 23.5},
        ("FEG230530_409{:05}.tif", 1, 6.0 * np.arange(61)),
        (41.52975, 807.1353464, 0.4 * 807.1353464 / 41.52975, 3250, 23.5),
    ),
}
BALL, RADIUS, MU, AXIS_X = np.array([3.0, -1.5, 2.0]), 3.5, 0.1, 0.8


def write_scan(real_data, folder, scanner, lean=0.0, **more):
    source, changes, (name, first, angles), (near, far, pixel, white, level) = SCANNERS[scanner]
    text = (source := real_data / "measured/vendor" / source).read_bytes().decode("latin-1")
    for key, value in (changes | more).items():
        text = re.sub(rf"(?m)^(?P<key>{key})=[^\r\n]*", rf"\g<key>={value}", text)
    (header := folder / source.name).write_bytes(text.encode("latin-1"))
    row, column = np.indices((SIZE, SIZE))
    rays = np.stack([(23.5 - column) * pixel, np.full(row.shape, far), (level - row) * pixel], -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    for k, angle in enumerate(angles, first):
        center = Rotation.from_euler("zy", [angle, lean], degrees=True).apply(BALL) + np.array(
            [AXIS_X, near, 0]
        )
        chords = 2 * np.sqrt(np.clip(RADIUS**2 - center @ center + (rays @ center) ** 2, 0, None))
        tifffile.imwrite(folder / name.format(k), np.round(white * np.exp(-MU * chords)).astype(np.uint16))
    return header


def assert_ball(scan):
    """The ball is where it stood, up to the turn by which the axis's offset hides the angle of zero."""
    image = ct.FBP(scan.geometry, scan.grid)(scan.sinogram)
    points = torch.stack(torch.broadcast_tensors(*scan.grid.positions()[::-1]), -1)
    assert points[image > MU / 2].mean(0).tolist() == pytest.approx(BALL, abs=0.15)
    distance = (points - torch.tensor(BALL)).norm(dim=-1)
    assert image[distance < RADIUS - 0.8].mean() == pytest.approx(MU, rel=0.02)
    assert image[(distance - RADIUS - 1.2).abs() < 0.3].abs().mean() < 0.04 * MU


@pytest.mark.parametrize("scanner", SCANNERS)
def test_a_header_needs_no_other_option(real_data, tmp_path, scanner):
    header = write_scan(real_data, tmp_path, scanner)
    tifffile.imwrite(tmp_path / f"{header.stem}_arc.tif", np.zeros((4, 4), np.uint16))
    assert_ball(ct.read_scan(header))
    commands.run("infer", f"input={tmp_path}", "method=fbp", f"output={tmp_path}/a.npy", "report=false")
    next(tmp_path.glob("*007.tif")).unlink()
    with pytest.raises(InputError, match=r"image number 7 is not in"):
        ct.read_scan(header)


def test_nikons_leaning_axis_is_set_upright(real_data, tmp_path):
    upright = ct.read_scan(write_scan(real_data, tmp_path, "nikon")).sinogram
    leaning = ct.read_scan(header := write_scan(real_data, tmp_path, "nikon", lean=5, ObjectRoll=5))
    assert_ball(leaning)
    error = (leaning.sinogram - upright).norm()
    assert error < 0.5 * (ct.read_scan(header, tilt=False).sinogram - upright).norm()


def test_a_list_of_angles_that_contradicts_the_header(real_data, tmp_path):
    header = write_scan(real_data, tmp_path, "ge", RotationSector=180)
    rows = "".join(f"{k + 1}\t{6 * k:.3f}\t100\t2023-05-30 16:51:50\r\n" for k in range(61))
    header.with_suffix(".pcp").write_text(f"datos|x 2 acquisition 2.4.0\r\nImgNr\tRotPos\tU\tTime\r\n{rows}")
    with pytest.warns(UserWarning, match="disagree with the angles in"):
        assert_ball(scan := ct.read_scan(header))
    header.with_suffix(".pcp").unlink()
    given = ct.read_scan(header, angles=6 * np.arange(60), angle_unit="degrees")
    torch.testing.assert_close(given.geometry.angles, scan.geometry.angles)


def test_images_that_do_not_fit_the_header(real_data, tmp_path):
    binned = {"DetectorPixels[XY]": 2 * SIZE, "DetectorPixelSize[XY]": 4, "WhiteLevel": ""}
    with pytest.warns(UserWarning, match="binned by 2|images' 58500 stands in"):
        assert_ball(ct.read_scan(write_scan(real_data, tmp_path, "nikon", **binned)))
    with pytest.raises(InputError, match="detector is 48 × 50, but the images are 48 × 48"):
        ct.read_scan(write_scan(real_data, tmp_path, "nikon", DetectorPixelsX=50))


def test_headers_without_their_images_and_other_logs(real_data, tmp_path):
    for header in (real_data / "measured/vendor").rglob("*"):
        if header.suffix in (".xtekct", ".log", ".pca"):
            with pytest.raises(InputError, match=r"Its \d+ views, .* are not in"):
                ct.read_scan(header)
    (tmp_path / "run.log").write_text("started")
    with pytest.raises(InputError, match=r"Number of Files, under \[Acquisition\], is missing"):
        ct.read_scan(tmp_path / "run.log")

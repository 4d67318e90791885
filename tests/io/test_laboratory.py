"""Scanners' real headers, cut down to few views and pixels, beside exact projections of a turning ball.

The projections are made in the room's frame: the source is at the origin, y runs to the detector and z up.
"""

import re

import h5py
import numpy as np
import pytest
import tifffile
import torch
from scipy.spatial.transform import Rotation

import ctlearn as ct
from ctlearn import InputError
from ctlearn.io.scans.angles import parse_angles
from ctlearn.io.scans.folders import files_of, find_scans
from ctlearn.io.scans.opening import open_measured
from ctlearn.io.scans.options import collect
from ctlearn.io.text import read_text
from tests import commands
from tests.exact import Ball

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
    rays += [-more.get("DetectorOffsetX", 0), 0, more.get("DetectorOffsetY", 0)]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    for k, angle in enumerate(angles, first):
        turn = Rotation.from_euler("zyx", [angle, lean, -more.get("ObjectTilt", 0)], degrees=True)
        center = turn.apply(BALL) + np.array([AXIS_X, near, 0])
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


NIKON = {"Name": "part", "SrcToObject": 30, "SrcToDetector": 90, "Projections": 6, "AngularStep": 60}
NIKON |= {"DetectorPixelsX": 8, "DetectorPixelsY": 4, "DetectorPixelSizeX": 2, "DetectorPixelSizeY": 2}
NIKON |= {"WhiteLevel": 100, "InitialAngle": 180}
SKYSCAN = {"Filename Prefix": "Bone1", "Number Of Files": 6, "Number Of Rows": 4, "Number Of Columns": 8}
SKYSCAN |= {"Object to Source (mm)": 30, "Camera to Source (mm)": 90, "Image Pixel Size (um)": 20}
SKYSCAN |= {"Reference Intensity": 100, "Rotation Step (deg)": 60}


def tiny_scan(folder, name, values, views, level=50):
    """Write a header, and six flat views whose names follow the pattern `views`."""
    section = "XTekCT" if name.endswith("xtekct") else "Acquisition"
    (folder / name).write_text(f"[{section}]\n" + "".join(f"{k}={v}\n" for k, v in values.items()))
    for k in range(6):
        tifffile.imwrite(folder / views.format(k), np.full((4, 8), level, np.uint16))
    return folder / name


def opened(header, **options):
    return open_measured(header, collect(None, options))


@pytest.mark.parametrize("mark", [":\t", "\t", ":"])
@pytest.mark.parametrize("used", [False, True])
def test_nikons_list_of_angles_runs_backwards(tmp_path, mark, used):
    header = tiny_scan(tmp_path, "part.xtekct", NIKON | {"[CTPro]\nAngleFile_Use": used}, "part_{:04}.tif")
    turned = np.array([0, 60.5, 120, 179.5, 240, 300])
    lines = [f"{k}{mark}{(10 - angle) % 360:07.3f}" for k, angle in enumerate(turned, 1)]
    (tmp_path / "part.ang").write_text("\r\n".join(["Proj\tAngle(deg)", *lines]))
    (tmp_path / "another.ang").write_text("1: 5")
    np.testing.assert_allclose(
        opened(header)[0].geometry.angles.rad2deg(), turned if used else 60 * np.arange(6)
    )


def test_nikons_real_table_of_angles(real_data, tmp_path):
    lines = (real_data / "measured/vendor/nikon/lego/_ctdata.txt").read_text().splitlines()
    (tmp_path / "_ctdata.txt").write_text("\n".join(lines[:10]))
    angles = opened(tiny_scan(tmp_path, "part.xtekct", NIKON, "part_{:04}.tif"))[0].geometry.angles
    assert angles.rad2deg()[[0, 5]].tolist() == pytest.approx([0.0342, 1.1826])


def test_ges_real_table_of_angles(real_data):
    angles, _ = parse_angles(read_text(real_data / "measured/vendor/ge/FEG230530_413.pcp"))
    np.testing.assert_allclose(angles, 0.4 * np.arange(901), atol=1e-9)


def test_every_file_that_a_scan_depends_on_is_listed(tmp_path):
    (tmp_path / "views").mkdir()
    (tmp_path / "part.ang").write_text("1: 0")
    header = tiny_scan(tmp_path, "part.xtekct", NIKON | {"InputFolderName": "views"}, "views/part_{:04}.tif")
    assert set(files_of(header)) == {file for file in tmp_path.rglob("*") if file.is_file()}
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = np.ones((2, 3))
    layout = h5py.VirtualLayout((2, 3), float)
    layout[:] = h5py.VirtualSource("frames.h5", "data", (2, 3))
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["data"] = h5py.ExternalLink("virtual.h5", "data")
    assert [file.name for file in files_of(tmp_path / "a.nxs")] == ["a.nxs", "virtual.h5", "frames.h5"]


@pytest.mark.parametrize("tilt", [0, 20])
def test_nikons_offsets_and_tilt_as_cil_places_them(real_data, tmp_path, tilt):
    """CIL has the detector at (-DetectorOffsetX, DetectorOffsetY), and ObjectTilt toward the detector."""
    moved = {"DetectorOffsetX": 12, "DetectorOffsetY": 20, "ObjectTilt": tilt}
    scan = ct.read_scan(write_scan(real_data, tmp_path, "nikon", **moved))
    # The axis's offset turns the object's frame by 1.3°.
    turned = Rotation.from_euler("z", np.arctan(AXIS_X / 33.97571)).apply(BALL)
    expected = Ball(tuple(turned), RADIUS, MU).exact_line_integrals(scan.geometry)
    assert (scan.sinogram - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("digits", [{}, {"Filename Index Length": 4}])
def test_a_specimen_whose_name_begins_with_anothers(tmp_path, digits):
    first = tiny_scan(tmp_path, "Bone1.log", SKYSCAN | digits, "Bone1{:04}.tif", 50)
    second = tiny_scan(tmp_path, "Bone10.log", SKYSCAN | {"Filename Prefix": "Bone10"}, "Bone10{:04}.tif", 20)
    assert [opened(header)[0].values().mean() for header in (first, second)] == [50, 20]
    assert find_scans(tmp_path) == [first, second]
    with pytest.raises(InputError, match="headers of 2 scans"):
        ct.read_scan(tmp_path)


@pytest.mark.parametrize(
    ("setting", "message", "remedy"),
    [
        ({"High Aspect Ratio": "YES"}, "steps vary", {"angles": 50 * np.arange(6), "angle_unit": "degrees"}),
        ({"Flat Field Correction": "OFF"}, "no flat field", {"flats": 90}),
        ({"Number Of Horizontal Offset Positions": 2}, "not joined", None),
    ],
)
def test_skyscan_settings_that_cannot_be_applied(tmp_path, setting, message, remedy):
    header = tiny_scan(tmp_path, "Bone1.log", SKYSCAN | setting, "Bone1{:04}.tif")
    with pytest.raises(InputError, match=message):
        ct.read_scan(header)
    if remedy is None:  # two halves of five columns, joined
        tiny_scan(tmp_path, "Bone1.log", SKYSCAN | setting | {"Number Of Columns": 5}, "Bone1{:04}.tif")
    beam = opened(header, **remedy or {})[0].geometry
    assert (beam.shape, beam.bin_size) == ((6, 4, 8), pytest.approx(0.06))


def test_ges_tilt_has_no_known_sign(real_data, tmp_path):
    header = write_scan(real_data, tmp_path, "ge", Tilt=3, DetectorRot=0.2)
    with pytest.raises(InputError, match="Tilt is 3°"):
        ct.read_scan(header)
    source, options = opened(header, lean=3)
    assert (options["tilt"], source.counts.saturation) == ("auto", 15563)

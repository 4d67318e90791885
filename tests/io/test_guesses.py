"""Which numbers are the angles, and which files the views: right, or said aloud."""

import json
import re

import numpy as np
import pytest
import tifffile

import ctlearn as ct
from ctlearn import InputError
from tests.io.scans import BEAM, DEGREES, LINES, PARALLEL, VIEWS, assert_reads, save_images

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ANGLES = DEGREES.tolist()


def rows(template):
    return "".join(template.format(k=k, a=a, t=0.3 * k + 0.1) + "\n" for k, a in enumerate(ANGLES))


@pytest.fixture
def angles(tmp_path):
    np.save(tmp_path / "a.npy", LINES[0])

    def read(text, unit="degrees"):
        (tmp_path / "angles.txt").write_text(text, "utf-8")
        scan = ct.read_scan(tmp_path / "a.npy", PARALLEL, angles=tmp_path / "angles.txt", angle_unit=unit)
        return pytest.approx(np.degrees(scan.geometry.angles.numpy()).tolist())

    return read


FILES = {
    "json": json.dumps(ANGLES),
    "indented json": json.dumps({"kv": 80, "time": ANGLES[::-1], "angles": ANGLES}, indent=2),
    "json records": json.dumps([{"frame": k, "rotationAngle": a} for k, a in enumerate(ANGLES)]),
    "json column": json.dumps([[a] for a in ANGLES]),
    "pandas series": ",0\n" + rows("{k},{a}"),
    "pandas integers": ",0\n" + rows("{k},{a:g}"),
    "pandas frame": ",time,angle\n" + rows("{k},{t},{a}"),
    "savetxt header": "# time angle\n" + rows("{t:e} {a:e}"),
    "savetxt units": "# Scan 3\n# angle (deg) time (s)\n" + rows("{a} {t}"),
    "savetxt commas": "# time, angle\n" + rows("{t} {a}"),
    "savetxt csv": "# angle,time\n" + rows("{a},{t}"),
    "numpy print": np.array2string(DEGREES, max_line_width=30),
    "numpy repr": f"angles = {DEGREES.astype('f4')!r}",
    "numpy scalars": str(list(DEGREES)),
    "tuple": str(tuple(ANGLES)),
    "matlab": "% 80 kV\ntheta = [0 15 30 45 ...\n 60 75 90 105 120 135 150 165];\n",
    "matlab column": "a = [" + "; ".join(map(str, ANGLES)) + "];",
    "matlab header": "% time angle\n" + rows("{t} {a}"),
    "imagej results": " ,Angle\n" + "".join(f"{k + 1},{a}\n" for k, a in enumerate(ANGLES)),
    "temperature": "temperature (°C),rotation\n" + rows("{t},{a}"),
    "steps": "angle step,angle\n" + rows("15,{a}"),
    "row of units": "view,time,angle\n,s,deg\n" + rows("{k},{t},{a}"),
    "suffix": rows("{a} deg"),
    "a title that fits the columns": "# angle list\n" + rows("{k} {a}"),
    "colon": "Proj Angle\n" + rows("{k}: {a}"),
    "bracketed title": "Angles [0, 180)  (12, 20)\n" + rows("{a}"),
}


@pytest.mark.parametrize("name", FILES)
def test_angles_are_found_whatever_surrounds_them(angles, name):
    assert angles(FILES[name]) == ANGLES


def test_a_guessed_column_is_announced(angles):
    with pytest.warns(UserWarning, match="second of two unnamed columns"):
        assert angles(rows("{k} 1{k:02}")) == list(range(100, 112))


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        (rows("{t} {a}"), "degrees", "name every column"),
        ("set angle,read angle\n" + rows("{a},{a}"), "degrees", "Rename all but one"),
        ("[0. 15. ... 150. 165.]", "degrees", "not a finite number"),
        ("12\n" + rows("{a}"), "degrees", "13 views"),
        ("O.0\n" + rows("{a}"), "degrees", "Line 1 holds 'O.0'"),
        (rows("{a}") + "end", "degrees", "Line 13"),
        (str(np.radians(DEGREES)), "degrees", "angle_unit=radians"),
        (json.dumps([*ANGLES[:11], None]), "degrees", "NaN"),
        (json.dumps({"kv": 80, "angles": [*ANGLES, "n/a"]}, indent=1), "degrees", "numbers alone"),
        ("[0,\n" + rows("{a},") + "x]", "degrees", "not closed"),
        (",time\n" + rows("{k},{t}"), "degrees", "is named angle"),
        ("angle,heater (deg C),tilt (deg)\n" + rows("{a},{t},{t}"), None, "Set angle_unit"),
    ],
)
def test_what_stays_open_is_refused(angles, text, unit, message):
    with pytest.raises(InputError, match=message):
        angles(text, unit)


@pytest.mark.parametrize("step", [np.pi * (np.sqrt(5) - 1) / 2, np.pi * (3 - np.sqrt(5))])
@pytest.mark.parametrize("wrap", [np.pi, 2 * np.pi, np.inf])
def test_golden_angles_are_not_taken_for_degrees(tmp_path, step, wrap):
    np.save(tmp_path / "a.npy", np.tile(LINES[0], (8, 1))[:93])
    golden = np.arange(93) * step % wrap
    scan = ct.read_scan(tmp_path / "a.npy", PARALLEL, angles=golden, angle_unit="radians")
    np.testing.assert_array_equal(scan.geometry.angles, golden)


@pytest.mark.parametrize(
    "degrees", [np.arange(180.0), np.linspace(0, 360, 100), np.arange(-60, 60, 0.1), np.arange(50) * 111.246]
)
def test_a_beam_warns_of_degrees(degrees):
    for beam in (ct.ParallelBeam, lambda a, *_: ct.ConeBeam(a, 2, 8, 1, 1, 50, 100)):
        certain = degrees.max() in (179, 360)
        with (pytest.raises if certain else pytest.warns)(
            (InputError if certain else UserWarning), match="are degrees"
        ):
            beam(degrees, 8, 1)
        beam(np.radians(degrees), 8, 1)[::3]
    ct.ConeBeam(np.arange(28 * 984 + 700) * 2 * np.pi / 984, 2, 8, 1, 1, 50, 100, feed=5)[::8]


@pytest.mark.parametrize("stray", ["s_flat.tif", "s_180deg.tif", "s_0003 copy.tif", "s_0001_preview.tif"])
def test_the_advised_pattern_reads_the_views_alone(tmp_path, stray):
    save_images(tmp_path, "s_{:04}.tif", VIEWS)
    tifffile.imwrite(tmp_path / stray, VIEWS[0])
    with pytest.raises(InputError, match="several kinds") as refusal:
        ct.read_scan(tmp_path, PARALLEL)
    with pytest.warns(UserWarning, match=f"Left out: 1, such as {stray}"):
        assert_reads(LINES, str(refusal.value).split("'")[-2], PARALLEL)


def test_the_advice_fits_what_is_wanted(tmp_path):
    save_images(tmp_path, "p{}.tif", 100 * np.exp(-VIEWS))
    save_images(tmp_path, "flat{}.tif", np.full((20, 3, 20), 100.0))
    with pytest.raises(InputError, match=r"p\*\.tif'"):
        ct.read_scan(tmp_path, PARALLEL)
    with pytest.raises(InputError, match=r"flat\*\.tif'"):
        ct.read_scan(tmp_path / "p*.tif", PARALLEL, flats=tmp_path)
    assert_reads(LINES, tmp_path / "p*.tif", PARALLEL, flats=tmp_path / "flat*.tif")


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"80kV_{k}_of_12",
        lambda k: f"{k:03}_{15 * k}deg",
        lambda k: f"{1700000000 + 3 * k}_{k}",
        lambda k: f"view-{k}",
        lambda k: f"{k}_{90 - 15 * k}deg",
        lambda k: f"{(7 * k) % 5 + 100}ms_{k}",
        lambda k: f"{165 - 15 * k}deg_{k}",
        lambda k: f"at_{15 * k - 90}",
        lambda k: f"at_{k / 4:g}",
    ],
)
def test_the_number_that_counts_orders_the_views(tmp_path, name):
    for k, view in enumerate(VIEWS):
        tifffile.imwrite(tmp_path / f"{name(k)}.tif", view)
    assert_reads(LINES, tmp_path, PARALLEL)


@pytest.mark.parametrize("name", [lambda k: f"run{k // 6}_{k % 6}", lambda k: f"{k}_{20 - k}"])
def test_names_that_leave_the_order_open(tmp_path, name):
    for k, view in enumerate(VIEWS):
        tifffile.imwrite(tmp_path / f"{name(k)}.tif", view)
    with pytest.raises(InputError, match="No one number"):
        ct.read_scan(tmp_path, PARALLEL)


def test_a_stray_among_slices_is_not_stacked(tmp_path):
    hu = 1000 * LINES - 1000
    save_images(tmp_path, "rec{}.tif", hu)
    tifffile.imwrite(tmp_path / "rec_mip.tif", hu.max(0))
    with pytest.raises(InputError, match="several kinds") as refusal:
        ct.read_volume(tmp_path, spacing=1)
    with pytest.warns(UserWarning, match="Left out"):
        np.testing.assert_array_equal(
            ct.read_volume(re.findall("'(.*)'", str(refusal.value))[0], spacing=1).hu, hu
        )


def test_line_integrals_of_the_wrong_sign(tmp_path):
    np.save(tmp_path / "a.npy", -LINES)
    with pytest.raises(InputError, match=r"mostly negative.*scale=-1"):
        ct.read_scan(tmp_path / "a.npy", BEAM)
    assert_reads(LINES, tmp_path / "a.npy", BEAM, scale=-1)
    np.save(tmp_path / "a.npy", 1000 * np.exp(-LINES))
    with pytest.warns(UserWarning, match="brighter than the flats"):
        ct.read_scan(tmp_path / "a.npy", BEAM, flats=100)

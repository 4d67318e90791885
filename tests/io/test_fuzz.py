"""Damaged text gives a result or a one-line InputError, and no row of a table is dropped unseen."""

import random
import re

import numpy as np
import pytest
import tifffile

import ctlearn as ct
from ctlearn.io.scans import open_scan
from ctlearn.io.scans.angles import read_angles
from ctlearn.io.scans.folders import find_scans
from ctlearn.io.scans.options import collect
from ctlearn.io.tables import parse_table, read_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROUNDS = 150
PIECES = [*"0159.,;:=-+e \t\n\"'[](){}#%&*!~/\\Oµ\0", "nan", "1e999", "1e-320", "9" * 30, "a" * 300, "\n\n"]
NIKON = """[XTekCT]
Name=p
InputFolderName=
InputDigits=4
SrcToObject=30
SrcToDetector=90
DetectorPixelsX=8
DetectorPixelsY=4
DetectorPixelSizeX=2
DetectorPixelSizeY=2
DetectorOffsetY=0
ObjectOffsetX=0.1
Projections=4
AngularStep=90
WhiteLevel=100
"""
SKYSCAN = """[Acquisition]
Filename Prefix=p_
Filename Index Length=4
Number Of Files=4
Number Of Rows=4
Number Of Columns=8
Object to Source (mm)=30
Camera to Source (mm)=90
Image Pixel Size (um)=20
Rotation Step (deg)=90
Reference Intensity=100
"""
GEOMETRY = """type: fan
bin_size: 0.5
source_to_center: 30
source_to_detector: 90
arc_degrees: 360
axes: [view, -row, bin]
flats: 100
crop: {bins: [1, 6]}
grid: {shape: [4, 4], spacing: 0.3}
"""


def read_degrees(path):
    return read_angles(path, "degrees")


READERS = {
    "table.csv": ("Scan 3\ni;theta (deg)\n0;0,5\n1;45,5\n2;90,5\n3;135,5\n", read_degrees),
    "list.txt": ("theta = array([0., 45., 90., 135.])", read_degrees),
    "angles.json": ('{"kv": 80, "angles": [0, 45, 90], "time": [1, 2, 3]}', read_degrees),
    "records.json": ('[{"angle": 0, "t": 1}, {"angle": 45, "t": 2}]', read_degrees),
    "tube.csv": ("keV,low,high\n40,1.5,0\n60,2,1\n80,1,3\n", ct.read_spectrum),
    "split.csv": ('patient,part\n"a,b",train\n007,test\n', read_rows),
    "p.xtekct": (NIKON, lambda path: open_scan(path, {}).grid),
    "p.log": (SKYSCAN, lambda path: open_scan(path, {}).grid),
    "g.yaml": (GEOMETRY, lambda path: open_scan(path.with_name("p_*.tif"), collect(path, {})).grid),
}


def damaged(text, rng):
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(text) + 1)
        values = list(re.finditer(r"[0-9.]+", text))
        start, end = place, place + rng.choice([0, 1, 4])
        if values and rng.random() < 0.5:
            start, end = rng.choice(values).span()
        text = text[:start] + rng.choice(PIECES) + text[end:]
    return text


@pytest.mark.parametrize("name", READERS)
def test_damaged_text_gives_a_result_or_one_line(tmp_path, name):
    text, read = READERS[name]
    for k in range(1, 5):
        tifffile.imwrite(tmp_path / f"p_{k:04}.tif", np.full((4, 8), 50, np.uint16))
    path = tmp_path / name
    path.write_text(text)
    read(path)
    rng, refusals = random.Random(0), []
    for _ in range(ROUNDS):
        path.write_text(damaged(text, rng), "utf-8")
        try:
            read(path)
        except ct.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert not any("\n" in message for message in refusals)


@pytest.mark.parametrize("header", ["", "Tube 7\n", "keV{0}weight\n"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_one_mistyped_character_never_costs_a_row(header, delimiter):
    rows = "".join(f"{kev}{delimiter}{weight}\n" for kev, weight in [(40, 1.5), (60, 2.5), (80, 1.5)])
    for place in (k for k, character in enumerate(rows) if character != "\n"):
        for typo in ("", "O", "l", "x", "-", ".", ",", " ", "?"):
            try:
                table = parse_table(header.format(delimiter) + rows[:place] + typo + rows[place + 1 :])
            except ct.InputError:
                continue
            assert len(table.values) == 3, rows[:place] + typo + rows[place + 1 :]


def test_a_link_to_itself_among_scans(tmp_path):
    (tmp_path / "a.npy").symlink_to("a.npy")
    with pytest.raises(ct.InputError, match="leads back to itself"):
        find_scans(tmp_path)

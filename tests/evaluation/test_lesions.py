import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.evaluation.lesions import Lesion, LesionTest, scatter, with_lesions
from ctlearn.methods import Method
from tests.commands import failure, run
from tests.exact import Ball, Disc, relative_error
from tests.operators.cases import turn

GRID = ct.Grid((96, 96), 1.0)
BEAM = ct.FanBeam(turn(240), 200, 1.2, 400, 700, offset=0.25)
ACQUISITION = ct.Acquisition(BEAM, GRID, photons=1e4)
BODY, LUNG = Disc((3, -2), 42, 0.0192), Disc((15, 5), 15, -0.015)
IMAGE = BODY.image(GRID) + LUNG.image(GRID)
SCAN = ACQUISITION.measure(IMAGE[None], np.random.default_rng(0))


class Timid(Method):
    def forward(self, scan):
        image = ct.load("fbp").reconstruct(scan).image
        return ct.Reconstruction(0.4 * image, scan, {"fbp": image})


def test_a_lesion_adds_its_exact_chords_to_the_same_noise():
    ill = with_lesions(SCAN, [[Lesion((-20.0, 10.0), 12, 50)]], ACQUISITION)
    exact = Disc((10, -20), 6, 0.05 * 0.0192).exact_line_integrals(BEAM)
    assert relative_error((ill.sinogram - SCAN.sinogram)[0], exact) < 0.03


def test_a_lesion_in_3d_is_a_ball():
    grid = ct.Grid((20, 30, 30), (0.8, 0.6, 0.6))
    assert (
        relative_error(Lesion((1.0, -2.0, 0.5), 10, 60).share(grid), Ball((0.5, -2, 1), 5, 1).image(grid))
        < 0.05
    )


@given(st.integers(0, 1000))
def test_lesions_lie_apart_in_soft_tissue(seed):
    lesions = scatter(IMAGE, SCAN, [(4, 60), (8, 60), (8, -30)], np.random.default_rng(seed))
    covered = sum((lesion.share(GRID) > 0).int() for lesion in lesions)
    assert len(lesions) == 3
    assert covered.max() == 1
    torch.testing.assert_close(IMAGE[covered > 0], torch.full_like(IMAGE, 0.0192)[covered > 0])


def test_the_recovered_share_is_that_of_a_known_method():
    test, without = LesionTest([10, 200], [-30, 60]), Timid().reconstruct(SCAN)
    images = {"timid": without.image, "timid: fbp": without.stages["fbp"]}
    test.add("case", ACQUISITION, SCAN, IMAGE[None], [("a", 0)], {"timid": Timid()}, images, 0)
    for row in test.rows():
        expected = math.nan if row["diameter"] == 200 else 0.4 if row["method"] == "timid" else 1
        assert row["recovered"] == pytest.approx(expected, rel=0.03, nan_ok=True)
    assert [row[-1] for row in test.table().rows] == ["no room"] * 2


def test_the_command_reports_it(tmp_path, capsys):
    common = "acquisition=tiny", "data.phantoms=6", "slices=2", f"out={tmp_path}"
    assert "lesions is true or" in failure("evaluate", *common, "lesions=10")
    assert "other than zero" in failure("evaluate", *common, "lesions={contrasts:0}")
    run("evaluate", *common, "methods=[fbp,tv]", "lesions={diameters:30,contrasts:[100]}")
    rows = json.loads((tmp_path / "metrics.json").read_text())["lesions"]
    assert [row["method"] for row in rows] == ["fbp", "tv"]
    assert all(0.3 < row["recovered"] < 1.1 for row in rows)
    assert "30 mm, +100 HU" in capsys.readouterr().out
    assert "30 mm, +100 HU" in (tmp_path / "report.html").read_text()

"""What a report holds, read without a browser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matplotlib.figure import Figure

import ctlearn as ct
from ctlearn.evaluation.compare import Comparison
from ctlearn.evaluation.report import pages, write_comparison_report, write_reconstruction_report
from ctlearn.evaluation.report.packing import pack
from ctlearn.evaluation.report.scenes import SOFT_TISSUE, Scene, Streamed, reconstruction_scene
from tests.commands import run
from tests.reports import attenuation, known, scenes, tissue, voxels

ODD = st.sampled_from([np.nan, np.inf, -np.inf])


@given(
    arrays(np.float32, array_shapes(min_dims=3, max_dims=3), elements=st.floats(-3e4, 3e4, width=32) | ODD),
    st.sampled_from([1, 1e30]),
)
def test_any_values_come_back_to_half_a_step(hu, scale):
    hu, scene = hu * np.float32(scale), Scene("", hu.shape, np.eye(4), SOFT_TISSUE, 0.0192, True, False)
    scene.add_image("a", hu.__getitem__)
    _, (layer,) = pack(scene, 1e6, 1e6)
    back = voxels({"shape": hu.shape, "layers": [layer | {"name": "a", "role": "image"}]}, "a")
    np.testing.assert_allclose(back, np.where(np.isfinite(hu), hu, np.nan), rtol=1e-7, atol=0.5001 * scale)


def test_a_volume_of_17_gigavoxels_of_noise_stays_under_25_mb_and_says_how(tmp_path):
    noise = np.random.default_rng(0).standard_normal((2048, 2048), np.float32) * 100
    sample, shape = known(noise[None, :8, :8]), (4096, 2048, 2048)
    sample.audit.map.resize_(1, *shape[1:]).zero_()
    whole = Streamed(shape, np.eye(4), {"": lambda z: noise}, {}, range(7, 8))
    write_reconstruction_report(path := tmp_path / "a.html", sample, "Noise", whole)
    assert 10e6 < path.stat().st_size < 25e6
    (scene,), text = scenes(path), path.read_text("utf-8")
    assert f"{scene['shape'][0]} of the 4096 slices" in text
    assert f"means of {scene['binning']} × {scene['binning']} pixels" in text
    assert "The audit covers 1 of the 4096 slices" in text


def test_slices_that_compress_worse_than_those_tried_still_fit_and_no_finding_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "_BYTES", 120_000)
    hu, deviations = tissue((120, 41, 43)), np.zeros((120, 41, 43))
    hu[20::40], deviations[119, 40, 42], deviations[0, 0, 1] = 0, -7, 6
    write_reconstruction_report(path := tmp_path / "a.html", known(hu, deviations=deviations), "")
    assert path.stat().st_size < 121_000  # the note on what was reduced comes out of the margin to 25 MB
    (scene,) = scenes(path)
    last, size = scene["slices"][-1], scene["binning"]
    assert size > 1
    corner = hu[last, 40 // size * size :, 42 // size * size :]
    assert voxels(scene, "image")[-1, -1, -1] == pytest.approx(corner.mean(), abs=0.5)
    audit = voxels(scene, "image", "audit")
    assert (audit[-1, -1, -1], audit[0, 0, 0], abs(audit).sum()) == pytest.approx((-7, 6, 13))


def test_figures_shrink_to_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "_BYTES", 100_000)
    figure = Figure((3, 3))
    figure.figimage(np.random.default_rng(0).random((400, 400, 3)))
    write_comparison_report(path := tmp_path / "a.html", Comparison(), "", {}, figures={"Noise": figure})
    assert path.stat().st_size < 100_000
    assert 'alt="Noise"' in path.read_text("utf-8")


def test_companions_are_images_or_maps_and_agents_share_a_scale(tmp_path):
    hu, iodine = tissue((2, 9, 9)), np.zeros((2, 9, 9))
    iodine[1, 4, 4] = 10
    more = {"50keV": (hu + 9, None), "I": (iodine, "mg/mL"), "Gd": (hu / 1000, "mg/mL"), "x": (hu[0], None)}
    write_reconstruction_report(path := tmp_path / "a.html", known(hu, more=more), "")
    (scene,) = scenes(path)
    np.testing.assert_allclose(voxels(scene, "50keV"), hu + 9)
    np.testing.assert_allclose(voxels(scene, "I", "map"), iodine, atol=1e-6)
    assert [layer["limits"] for layer in scene["layers"] if layer["role"] == "map"] == [[1, 10], [1, 10]]
    assert scene["water"] is None  # that of 50 keV is not the scan's
    assert "x is on another grid" in path.read_text("utf-8")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (np.eye(3), ["axial R L A P", "coronal R L H F", "sagittal A P H F"]),
        (np.diag([-1, -1, 1]), ["axial L R P A", "coronal L R H F", "sagittal P A H F"]),
        (
            [[1, 0, 0], [0, 0.5, -0.87], [0, 0.87, 0.5]],
            ["coronal R L FA HP", "axial R L AH PF", "sagittal FA HP AH PF"],
        ),
    ],
)
def test_the_edges_are_lettered_by_the_patient_s_frame(columns, expected):
    placement = np.eye(4)
    placement[:3, :3] = columns
    scene = reconstruction_scene(known(tissue((4, 5, 6)), placement=placement))
    assert [" ".join(plane.values()) for plane in scene.planes()] == expected


def test_without_a_frame_the_edges_name_the_axes():
    scene = reconstruction_scene(known(tissue((4, 5, 6)), placement=None))
    assert " ".join(scene.planes()[1].values()) == "xz −x +x +z −z"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_real_patients_open_in_hu_and_real_objects_in_attenuation(real_data):
    for name in ("patients/LIDC-IDRI-0002", "reader_cases/tilted_uneven"):
        hu = ct.read_volume(real_data / name).hu.numpy()[:1].clip(-1000)
        noisy = hu + np.random.default_rng(0).normal(0, 300, hu.shape)
        assert reconstruction_scene(known(noisy)).window == SOFT_TISSUE
    for name in ("tooth.h5", "htc2022_ta_full.mat"):
        scan = ct.read_scan(real_data / "measured" / name)
        result = ct.load("fbp").reconstruct(scan.replace(grid=scan.grid.with_shape((128, 128))))
        assert not reconstruction_scene(result).hounsfield


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_streamed_result_is_shown_whole_and_its_audit_where_it_was_made(in_tmp_path, tmp_path):
    beam, grid = ct.ParallelBeam(np.arange(24) * np.pi / 24, 24, 1.0), ct.Grid((20, 20))
    lines = ct.Projector(beam, grid)(attenuation(tissue((40, 20, 20))))
    ct.write_scan(ct.Scan(lines, beam, grid), "scan.h5")
    run("infer", "input=scan.h5", "method=extrapolation", "slab=8", "output=a.npy")
    (scene,) = scenes(tmp_path / "a.npy.html")
    np.testing.assert_allclose(voxels(scene, "image"), np.load("a.npy"), atol=0.501)
    np.testing.assert_allclose(voxels(scene, "field", "map"), np.load("a_field.npy"), atol=1e-6)
    audited = np.isfinite(voxels(scene, "image", "audit")).all((1, 2))
    assert audited[16:24].all()  # the middle slab, and as many more as there was time for
    assert not list(tmp_path.glob(".*"))

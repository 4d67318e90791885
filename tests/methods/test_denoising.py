"""Image to image: the pairs reach the network as they are stored, and a DICOM series comes back as one."""

import numpy as np
import pydicom
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.data.cache import Voxels
from ctlearn.data.pairs import PairDataset, PairedSlices, real_pair
from ctlearn.data.patients import Patients
from ctlearn.methods.red_cnn import from_image
from tests.commands import failure, run
from tests.dicom_files import ct_series
from tests.io.test_dicom_out import assert_valid
from tests.studies import TINY

FULL = TINY.replace(views=None, photons=None)
NOISE = 50  # HU


def slices(seed):
    """Return two slices of a disc with a rod, at the full dose and with noise. The corners are padding."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((40, 48)) - np.array([19.5, 23.5])[:, None, None]
    rods = np.stack([np.hypot(y - b, x - a) < 5 for b, a in rng.uniform(-8, 8, (2, 2))])
    full = (100.0 * rods + seed - 1000 * ((np.hypot(y, x) - 16) / 8).clip(0, 1)).round()
    low = (full + rng.normal(0, NOISE, full.shape)).round()
    return [np.where(np.hypot(y, x) < 26, hu, -3024) for hu in (full, low)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("pairs")
    for seed, name in enumerate("abcd"):
        for dose, hu in zip(("full_3mm", "quarter_3mm"), slices(seed), strict=True):
            ct.write_volume(ct.Volume(hu, spacing=(3, 0.7, 0.7)), root / name / dose)
    return root


def shifting():
    """Return a model that adds 25 HU everywhere: a refiner divides its network's output by 4."""
    method = ct.create("red_cnn", width=2)
    torch.nn.init.constant_(method.refiner.network.head.bias, 0.1)
    return method


def test_red_cnn_has_the_published_layers():
    kernels = 5 * 5 * (96 + 8 * 96 * 96 + 96)
    assert sum(weights.numel() for weights in ct.create("red_cnn").parameters()) == kernels + 9 * 96 + 1


@pytest.mark.parametrize("network", [None, {"name": "rfcan"}, {"name": "u2"}, ct.nets.RFCAN(4)])
def test_any_network_starts_from_the_image_and_is_stored(network, tmp_path):
    ct.save(ct.create("red_cnn", network=network), tmp_path / "model.ckpt")
    volume = ct.Volume(slices(0)[1][:1, :23, :30], spacing=1)
    assert ct.load(tmp_path / "model.ckpt").denoise(volume).hu.equal(volume.hu)


def test_a_real_pair_keeps_its_pixels_unless_the_acquisition_degrades_it(study):
    image = Patients(str(study), pairs=True).images(["b"], FULL.grid)["b"][0]
    pair, (full, low) = real_pair(image, FULL), slices(1)
    inside = full[0] > -3024
    for found, stored in ((pair.truth, full), (pair.low_dose, low)):
        np.testing.assert_allclose(ct.physics.to_hu(found[0]), np.where(inside, stored[0], -1000), atol=1e-3)
    scan = pair.scan(np.random.default_rng(0))
    assert scan.grid == ct.Grid((40, 48), 0.7)
    assert from_image(ct.load("fbp"), pair.low_dose, scan).image.equal(pair.low_dose)
    shifted = from_image(shifting(), pair.low_dose, scan).image
    torch.testing.assert_close(shifted, pair.low_dose + 0.025 * scan.water)
    assert from_image(ct.load("fbp", filter="hann"), pair.low_dose, scan) is None
    for change in ({"views": 16}, {"photons": 1e5}, {"truncation": [0, 0.5]}, {"focal_spot": 1}):
        assert real_pair(image, FULL.replace(**change)) is None


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=3), st.integers(0, 99))
def test_training_pairs_of_any_sizes_hold_each_stored_pixel_once(shapes, index):
    rng = np.random.default_rng(0)
    truths = [rng.integers(-1100, 2000, (1, *shape)).astype(np.int16) for shape in shapes]
    images = [Voxels(np.stack([hu, hu + 7]), (1, 1, 1)) for hu in truths]
    batch = PairDataset(images, len(images), 0, augment=True)[index].simulate()
    target, low = (1000 * batch[name][batch["field"]] - 1000 for name in ("target", "input"))
    assert sorted(target.round().tolist()) == sorted(np.concatenate([hu.ravel() for hu in truths]))
    np.testing.assert_allclose(low - target, 7, atol=1e-3)


def test_pairs_go_to_a_gpu_without_a_wait(gpu):
    item, volume = PairedSlices(torch.zeros(2, 2, 8, 8)), ct.Volume(torch.zeros(1, 8, 8), spacing=1)
    with gpu:
        assert {x.device for x in item.simulate(gpu.device).values()} == {gpu.device}
        assert gpu.kind != "cuda" or not gpu.waits
        assert shifting().to(gpu.device).denoise(volume).hu.mean().item() == pytest.approx(25, abs=0.01)


def test_a_short_run_on_real_pairs_denoises_an_unseen_series(study, tmp_path):
    small = [
        "method.width=8",
        "training.patch_size=16",
        "training.learning_rate=1e-2",
        "trainer.max_steps=100",
    ]
    scanner = ["acquisition.scanner.views=48", "acquisition.grid.shape=[48,48]"]
    pairs = ["experiment=denoise", f"data.root={study}", "data.pairs=true", "data.test=[d]", *small, *scanner]
    assert "data.lesions would have no effect" in failure(
        "train", *pairs, "data.lesions=3", f"out={tmp_path}"
    )
    run("train", *pairs, "training.monitor=val/psnr", f"out={tmp_path}")
    history = ct.load(tmp_path).history
    assert history["pairs"]
    assert history["stages"]["red_cnn"]["val/psnr"] > 20 * np.log10(1100 / NOISE) + 3
    run("infer", f"input={study}/d/quarter_3mm", f"ckpt={tmp_path}", f"output={tmp_path}/denoised")
    full = slices(3)[0]
    error = (ct.read_volume(tmp_path / "denoised").hu.numpy() - full)[full > -3024]
    assert 20 * np.log10(NOISE / np.sqrt(np.mean(error**2))) > 3


def test_a_series_comes_back_in_its_study_and_place_with_its_padding(tmp_path):
    stored = (slices(0)[1][0] + 3024).astype(np.uint16)
    tags = {"stored": stored, "RescaleSlope": 1, "RescaleIntercept": -3024, "PatientID": "QA-7"}
    source = ct_series(tmp_path / "in", **tags)
    assert ct.reconstruct_file(source, shifting(), tmp_path / "out") == [tmp_path / "out"]
    before, after = (pydicom.dcmread(min(folder.iterdir())) for folder in (source, tmp_path / "out"))
    for tag in (
        "PatientID",
        "StudyInstanceUID",
        "FrameOfReferenceUID",
        "ImagePositionPatient",
        "PixelSpacing",
    ):
        assert after.get(tag) == before.get(tag)
    assert after.SeriesInstanceUID != before.SeriesInstanceUID
    np.testing.assert_array_equal(after.pixel_array, stored - 3024.0 + 25 * (stored > 0))
    assert_valid(tmp_path / "out")


def test_a_folder_of_several_series_needs_a_choice_and_is_never_replaced(study, tmp_path):
    ct.save(shifting(), tmp_path / "model.ckpt")
    model, output = f"ckpt={tmp_path}", f"output={tmp_path}/out.nii"
    assert "Choose one" in failure("infer", f"input={study}/a", model, output)
    assert "photons only applies" in failure("infer", f"input={study}/a", model, output, "photons=1e5")
    own = f"{study}/a/quarter_3mm"
    assert "is an input" in failure("infer", f"input={study}/a", model, f"output={own}", "overwrite=true")
    run("infer", f"input={study}/a", model, output, "series=@2")
    run("infer", f"input={tmp_path}/out.nii", model, f"output={tmp_path}/twice.nii")
    twice = ct.read_volume(tmp_path / "twice.nii").hu[:, 20]
    np.testing.assert_allclose(twice, slices(0)[1][:, 20] + 50, atol=0.01)


@pytest.mark.filterwarnings("ignore:This scan is unlike")
def test_a_scan_is_reconstructed_first(tmp_path):
    scan = ct.data.example_scan()
    ct.write_scan(scan, tmp_path / "scans/a.h5")
    ct.write_volume(ct.Volume(slices(0)[0], spacing=1), tmp_path / "scans/earlier.nii")
    (written,) = ct.reconstruct_file(tmp_path / "scans", shifting(), tmp_path / "out", report=False)
    change = ct.read_volume(written).hu - ct.load("fbp").reconstruct(scan).volume().hu
    np.testing.assert_allclose(change[0, 20:28, 20:28], 25, atol=0.1)

import math

import astra
import h5py
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.data.measured import MeasuredScans, stack
from ctlearn.data.views import hold_out, random_views, subsample, validation_views
from ctlearn.errors import InputError
from tests.measured import BEAM, GRID, discs, measure, write_pairs


def batches(root, **options):
    source = MeasuredScans(str(root / "scans"), str(root / "images"), **options)
    return {name: stack([one.read() for one in own]) for name, own in source.samples(source.names).items()}


@pytest.mark.parametrize(
    "store",
    [lambda mu: mu, lambda mu: 1000 * mu / 0.0192 - 1000, lambda mu: 2 * mu],
    ids=["mm", "hu", "pixel"],
)
def test_a_reference_in_any_usual_unit_is_read_as_attenuation(tmp_path, store):
    truths = write_pairs(tmp_path, "ab", store=store)
    for name, batch in batches(tmp_path).items():
        np.testing.assert_allclose(batch.truth, truths[name], atol=1e-6)


@pytest.mark.parametrize(
    ("store", "axes"),
    [
        (lambda x: x[:, ::-1], "-y,x"),
        (lambda x: x[:, :, ::-1], "y,-x"),
        (lambda x: x.transpose(0, 2, 1), "x,y"),
        (lambda x: np.rot90(x, 1, (1, 2)), "-x,y"),
        (lambda x: x[::-1], "-z,y,x"),
    ],
)
def test_a_turned_reference_is_refused_with_the_option_that_mends_it(tmp_path, store, axes):
    truths = write_pairs(tmp_path, "a", store=store)
    with pytest.raises(InputError, match=rf"a\.npy: It is mirrored or turned .*reference_axes=\[{axes}\]"):
        batches(tmp_path)
    np.testing.assert_allclose(batches(tmp_path, reference_axes=axes.split(","))["a"].truth, truths["a"])


@pytest.mark.parametrize(
    ("store", "message"),
    [
        (lambda x: x[:, :30], "2 × 30 × 32, but the scan's image is 2 × 32 × 32"),
        (lambda x: x[:1], "1 × 32 × 32, but the scan's image is 2 × 32 × 32"),
        (lambda x: 100 * x, "times the scan's"),
        (lambda x: np.random.default_rng(0).random(x.shape) * (np.arange(32) < 6), "does not show"),
    ],
)
def test_a_reference_of_another_shape_unit_or_object_is_refused(tmp_path, store, message):
    write_pairs(tmp_path, "a", store=store)
    with pytest.raises(InputError, match=message):
        batches(tmp_path)


def test_names_must_match(tmp_path):
    write_pairs(tmp_path, "ab")
    (tmp_path / "images/b.npy").rename(tmp_path / "images/b_truth.npy")
    with pytest.raises(InputError, match=r"no reference for b\. It holds a\.npy, b_truth\.npy"):
        batches(tmp_path)


def test_a_subfolder_is_one_object_of_the_split(tmp_path):
    write_pairs(tmp_path, ["p/1", "p/2", "q/1", "r.1"], slices=1)
    assert {name: len(batch.truth) for name, batch in batches(tmp_path).items()} == {"p": 2, "q": 1, "r.1": 1}


def test_the_volume_that_a_scan_was_simulated_from_serves_as_its_reference(tmp_path):
    fine = ct.Grid((50, 44), 1.3)
    volume = ct.Volume(ct.physics.to_hu(torch.from_numpy(measure(0, grid=fine)[1])[None]), (2, 1.3, 1.3))
    ct.write_scan(ct.Acquisition(BEAM, GRID).simulate(volume), tmp_path / "scans/a.h5")
    ct.write_volume(volume, tmp_path / "images/a.nii.gz")
    truth = measure(0)[1]
    assert np.linalg.norm(batches(tmp_path)["a"].truth[0].numpy() - truth) < 0.06 * np.linalg.norm(truth)


def test_a_changed_file_is_read_anew(tmp_path):
    truths = write_pairs(tmp_path, "a")
    batches(tmp_path)
    np.save(tmp_path / "images/a.npy", 1.05 * truths["a"])
    np.testing.assert_allclose(batches(tmp_path)["a"].truth, 1.05 * truths["a"], rtol=1e-6)


def test_a_full_scan_is_its_own_reference(tmp_path):
    beam = BEAM.replace(angles=torch.arange(120) * math.tau / 120)
    y, truth = measure(0, beam)
    ct.write_scan(ct.Scan(y, beam, GRID), tmp_path / "a.h5")
    ((sample,),) = MeasuredScans(references=str(tmp_path)).samples(["a"]).values()
    batch = sample.read()
    assert np.linalg.norm(batch.truth[0].numpy() - truth) < 0.1 * np.linalg.norm(truth)
    few = subsample(batch.scan, 10, 90)
    np.testing.assert_allclose(few.geometry.angles.rad2deg(), np.arange(0, 90, 9), atol=1e-4)
    np.testing.assert_array_equal(few.sinogram[0], y[:30:3])


@given(st.integers(8, 200), st.floats(0.01, 0.5), st.integers(0, 99))
def test_held_out_views_and_the_others_make_up_the_scan(views, share, seed):
    beam = ct.ParallelBeam(torch.arange(views) / views, 8, 1.0)
    scan = ct.Scan(torch.arange(views)[:, None].expand(-1, 8) / views, beam, photons=1e8)
    for held in (validation_views(scan), random_views(scan, share, np.random.default_rng(seed))):
        batch = hold_out(scan, held)
        for part in (batch.scan, batch.reference):
            torch.testing.assert_close(part.sinogram[:, 4], part.geometry.angles.float(), atol=1e-4, rtol=0)
        angles = torch.cat([batch.scan.geometry.angles, batch.reference.geometry.angles])
        assert angles.sort().values.equal(beam.angles)


def test_held_out_views_are_free_of_the_logarithms_bias():
    beam = ct.ParallelBeam(torch.arange(2000) / 1000, 64, 1.0)
    counts = np.random.default_rng(0).poisson(12, beam.shape).clip(0.5)
    scan = ct.Scan(-np.log(counts / 1000).astype(np.float32), beam, photons=1000)
    exact = math.log(1000 / 12)
    assert scan.sinogram.mean() > exact + 0.04
    assert hold_out(scan, validation_views(scan)).reference.sinogram.mean() == pytest.approx(exact, abs=0.012)


def test_lodopab_is_read_in_its_units_and_axes_with_its_own_split(tmp_path):
    side, bins, views = 46, 66, 50
    x = (np.arange(side) - 22.5) * 0.26 / side
    s, t = (np.arange(bins) - 32.5) * 0.26 * 2**0.5 / bins, (np.arange(views)[:, None] + 0.5) * np.pi / views
    # A disc of water at x = 40 mm, y = -20 mm, in metres, x first, and divided by 81.35858.
    chords = 2 * np.sqrt((0.06**2 - (s - 0.04 * np.cos(t) + 0.02 * np.sin(t)) ** 2).clip(0))
    image = np.hypot(x[:, None] - 0.04, x + 0.02) < 0.06
    for part in ("train", "validation", "test"):
        for kind, values in (("observation", chords), ("ground_truth", image)):
            (tmp_path / f"{kind}_{part}").mkdir()
            with h5py.File(tmp_path / f"{kind}_{part}/{kind}_{part}_000.hdf5", "w") as file:
                file["data"] = np.stack([values, values, 0 * values]).astype(np.float32) * 20 / 81.35858
    source = MeasuredScans(str(tmp_path), str(tmp_path))
    assert source.parts == {"train": ["train_000"], "val": ["validation_000"], "test": ["test_000"]}
    _, last = source.samples(["test_000"])["test_000"]
    scan, truth = last.read()
    assert truth.max() == pytest.approx(0.02)
    assert (
        ct.Projector(scan.geometry, scan.grid)(truth) - scan.sinogram
    ).norm() < 0.04 * scan.sinogram.norm()


def test_2detect_matches_astras_model_of_it_and_has_its_own_split(tmp_path):
    side, views, voxel = 256, 30, 1912 * 0.0748 * 431.02 / 529 / 256  # a quarter of the set's resolution
    image = sum(disc.image(ct.Grid((side, side), 1 / 4)) for disc in discs(0)).numpy().astype(np.float32) / 5
    angles = np.linspace(0, 2 * np.pi, views + 1)
    beam = astra.create_proj_geom("fanflat", 0.0748 * 4 / voxel, 478, angles, 431.02 / voxel, 97.98 / voxel)
    # The stored image lies one full-size pixel toward the first row and column.
    volume = astra.create_vol_geom(side, side, -128.25, 127.75, -127.75, 128.25)
    y = astra.create_sino(image, astra.create_projector("line_fanflat", beam, volume))[1]
    for number in (7, 3950, 4600):
        folder = tmp_path / f"scans/2DeteCT_slices/slice{number:05}/mode1"
        folder.mkdir(parents=True)
        # The early slices lie one binned pixel, which is half of one of these, toward the higher bins.
        own = (y + np.roll(y, 1, 1)) / 2 if number < 2831 else y
        files = {"sinogram": 500 + 9000 * np.exp(-own), "dark": 500, "flat1": 9400, "flat2": 9600}
        for name, values in files.items():
            tifffile.imwrite(folder / f"{name}.tif", (values + np.zeros((1, 478))).round().astype(np.uint16))
        (folder := tmp_path / f"images/2DeteCT_slices_RecSeg/slice{number:05}/mode2").mkdir(parents=True)
        tifffile.imwrite(folder / "reconstruction.tif", image)
    source = MeasuredScans(str(tmp_path / "scans"), str(tmp_path / "images"))
    assert source.parts == {"train": ["slice00007"], "val": ["slice03950"], "test": ["slice04600"]}
    for batch in batches(tmp_path).values():
        residual = ct.Projector(batch.scan.geometry, batch.scan.grid)(batch.truth) - batch.scan.sinogram
        assert residual.norm() < 0.004 * batch.scan.sinogram.norm()


def test_a_reference_in_hu_of_another_water_is_scaled_to_its_scan(tmp_path):
    truths = write_pairs(tmp_path, "a", store=lambda image: 1000 * (image / 0.022 - 1))
    source = MeasuredScans(str(tmp_path / "scans"), str(tmp_path / "images"))
    assert source.samples(["a"])["a"][0].read().truth.sum() == pytest.approx(truths["a"][0].sum(), rel=0.02)


def test_a_copy_of_a_scan_stays_in_its_part(tmp_path):
    write_pairs(tmp_path, "abcd")
    (tmp_path / "scans/copy.h5").write_bytes((tmp_path / "scans/a.h5").read_bytes())
    assert MeasuredScans(str(tmp_path / "scans"), test=["a"]).parts["test"] == ["a", "copy"]

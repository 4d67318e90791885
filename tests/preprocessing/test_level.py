"""The beam's level, from what a file records and from the air."""

import h5py
import numpy as np
import pytest

import ctlearn as ct
from ctlearn.io.scans import open_scan
from tests.preprocessing.situations import chords, degrees, exact, loaded, noisy

BEAM = ct.ParallelBeam(degrees(0, 180, 1.5), 96, 1.0)
BODY, WIDE = exact("body", BEAM), exact("wide", BEAM)
TIME = np.linspace(0, 1, 120)[:, None]
RNG = np.random.default_rng(0)


def read_nexus(path, frames, keys, **series):
    with h5py.File(path / "scan.nxs", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector.update({"data": RNG.poisson(frames)[:, None].astype(np.uint32), "image_key": keys})
        detector.create_dataset("x_pixel_size", data=1.0).attrs["units"] = "mm"
        angles = np.zeros(len(keys))
        angles[keys == 0] = np.arange(120) * 1.5
        file.create_dataset("entry/sample/rotation_angle", data=angles).attrs["units"] = "degree"
        for name, values in series.items():
            file.create_dataset(f"entry/{name}", data=values).attrs["units"] = "s" * ("time" in name)
    return loaded(open_scan(path / "scan.nxs", {"rings": False}))


def test_the_open_beam_follows_the_flats_over_time(tmp_path):
    """The beam fades by 35 %, and its profile moves. The sample leaves no air to go by."""
    keys = np.r_[[1] * 4, [0] * 60, [1] * 4, [0] * 60, [1] * 4]
    time = np.cumsum(keys == 0)[:, None] / 120
    frames = 1e6 * np.exp(-time * (0.4 + 0.1 * np.sin(np.arange(96) / 5)))
    frames[keys == 0] *= np.exp(-WIDE)
    found = read_nexus(tmp_path, frames, keys)
    assert (found.y[0] - WIDE).std() < 0.004
    assert "3 groups of flats" in found.told


@pytest.mark.parametrize("name", ["instrument/detector/count_time", "control/data"])
def test_the_open_beam_follows_exposures_and_a_monitor(name, tmp_path):
    keys = np.r_[[1] * 4, [0] * 120]
    levels = np.r_[[0.5] * 4, RNG.uniform(0.7, 1.5, 120)]
    frames = 1e6 * levels[:, None] * np.r_[np.ones((4, 96)), np.exp(-WIDE)]
    frames[50] = 0
    found = read_nexus(tmp_path, frames, keys, **{name: levels})
    np.testing.assert_allclose(found.y[0], np.delete(WIDE, 46, 0), atol=0.02)


@pytest.mark.parametrize(
    "level",
    [0.17 + 0 * TIME, -0.7 + 0 * TIME, 0.3 * TIME, 0.2 * (TIME > 0.6), RNG.normal(0, 0.03, (120, 1))],
    ids=["dim", "bright", "fading", "top-up", "flicker"],
)
def test_the_air_gives_the_level(level, read):
    counts = RNG.poisson(1e5 * np.exp(-BODY - level))
    assert abs((read(counts, BEAM, flats=1e5).y - BODY).mean(-1)).max() < 0.006
    kept = read(counts, BEAM, flats=1e5, air=False).y - BODY
    assert abs(kept.mean(-1, keepdims=True) - level).max() < 0.006


@pytest.mark.parametrize("holder", [(0, 0, 70, 0.002), (5, 3, 110, 0.001)])
def test_a_holder_that_is_wider_than_the_detector_is_not_air(holder, read):
    y = noisy(BODY + chords(BEAM, [holder]), 1e6)
    np.testing.assert_array_equal(read(y, BEAM).y, y)


def test_a_box_whose_corners_leave_the_detector_is_not_air(read):
    grid = ct.Grid((60, 60), 1.45)
    y = noisy(ct.Projector(BEAM, grid)(np.full((60, 60), 0.004, np.float32)).numpy() + BODY / 3)
    np.testing.assert_array_equal(read(y, BEAM).y, y)


@pytest.mark.parametrize("truth", [BODY, WIDE], ids=["body", "wide"])
@pytest.mark.parametrize(
    ("share", "cause"), [(0.0, "had no beam"), (0.03, "had no beam"), (None, "show no sample")]
)
@pytest.mark.parametrize("lost", [np.r_[:3], np.r_[40:48, 77]], ids=["first", "among"])
def test_views_without_beam_or_sample_are_left_out(truth, share, cause, lost, read):
    counts = 3e4 * np.exp(-truth)
    counts[lost] = 3e4 if share is None else share * counts[lost]
    found = read(RNG.poisson(counts), BEAM, flats=3e4, offset=0)
    assert found.scan.geometry == BEAM[np.delete(np.arange(120), lost)]
    assert f"{len(lost)} of its 120 views {cause}" in found.warned
    assert (found.y - np.delete(truth, lost, 0)).std() < 0.02


def test_a_plate_seen_edge_on_and_an_object_that_leaves_the_view_lose_no_view(read):
    plate = np.minimum(0.2 / abs(np.cos(BEAM.angles.numpy()))[:, None], 4) + BODY / 4
    offset = ct.ParallelBeam(degrees(0, 360, 3), 96, 1.0, 30)
    for y, beam in ((plate, BEAM), (chords(offset, [(35, 0, 3, 0.2)]), offset)):
        assert read(noisy(y), beam, offset=beam.offset).scan.geometry == beam


@pytest.mark.parametrize("full", [4095, 60000])
def test_saturated_readings_are_never_data(full, read, tmp_path):
    """The views are exposed for so long that the air and the sample's rim are saturated."""
    counts = RNG.poisson(1.4 * full * np.exp(-BODY)).clip(0, full).astype(np.uint16)
    found = read(counts, BEAM, flats=1.4 * full)
    used = found.scan.mask.numpy()
    assert abs(found.y - BODY)[used].max() < 0.15
    assert np.sqrt(np.mean((found.y - BODY) ** 2)) < 0.04
    assert f"saturated at {full} counts" in found.told
    np.save(tmp_path / "flats.npy", RNG.poisson(np.full((3, 96), 1.4 * full)).clip(0, full).astype(np.uint16))
    with pytest.raises(ct.InputError, match=f"flats are saturated at {full}"):
        read(counts, BEAM, flats=str(tmp_path / "flats.npy"))

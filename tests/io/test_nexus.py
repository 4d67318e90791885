import h5py
import numpy as np
import pytest

import ctlearn as ct
from ctlearn import InputError
from tests.io.scans import BEAM, DEGREES, LINES, VIEWS, assert_reads

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEYS = np.array([2, 2, 1, *[0] * 5, 3, 1, *[0] * 7, 1])


def write(path, entry="entry", lines=VIEWS, **changes):
    frames, angles = np.full((len(KEYS), 3, 20), 5.0), np.zeros(len(KEYS))
    frames[KEYS == 0], angles[KEYS == 0] = 900 * np.exp(-lines) + 100, DEGREES
    frames[KEYS == 1], frames[KEYS == 2] = np.array([990, 1000, 1010])[:, None, None], 100
    with h5py.File(path, "a") as file:
        detector = file.create_group(f"{entry}/instrument/detector")
        detector.update(
            {"data": frames, "image_key": KEYS, "x_pixel_size": 500, "y_pixel_size": [2e-3]} | changes
        )
        detector["x_pixel_size"].attrs["units"], detector["y_pixel_size"].attrs["units"] = "microns", "m"
        file[f"{entry}/sample/rotation_angle"] = angles
        file[f"{entry}/sample/rotation_angle"].attrs["units"] = "degree"
        for name in ("data", "image_key"):
            file[f"{entry}/data/{name}"] = h5py.SoftLink(f"{detector.name}/{name}")
    return path


def test_an_nxtomo_file_brings_everything(tmp_path):
    path = write(tmp_path / "a.nx")
    scan = assert_reads(LINES, path, offset=0)
    assert scan.geometry == BEAM
    assert scan.affine()[2, 2] == 2
    named = {
        "dataset": "entry/data/data",
        "angles": "entry/sample/rotation_angle",
        "flats": f"{path}:entry/data/data",
    }
    assert assert_reads(LINES[1:], path, offset=0, slices=[1, 2], **named).geometry == BEAM


def test_views_for_alignment_are_left_out(tmp_path):
    control = np.where(np.arange(len(KEYS)) == 3, -1, KEYS)
    assert_reads(LINES[:, 1:], write(tmp_path / "a.nxs", image_key_control=control), offset=0)


def test_several_entries_need_a_choice_and_the_advice_works(tmp_path):
    write(path := write(tmp_path / "a.nxs"), "entry2", 2 * VIEWS)
    with pytest.raises(InputError, match=r"several scans.*(entry2/\S*data)") as refusal:
        ct.read_scan(path)
    name = next(word for word in str(refusal.value).split() if word.startswith("entry2")).strip(",.")
    assert_reads(2 * LINES, path, dataset=name, offset=0, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [(KEYS[:-1], "17 entries.*18 frames"), (KEYS + 3, "holds 4"), (KEYS * 0 + 1, "no frame as a view")],
)
def test_keys_that_do_not_fit(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        ct.read_scan(write(tmp_path / "a.nxs", image_key=keys))


def test_diamond_files(real_data):
    folder = real_data / "measured/nexus"
    with pytest.raises(InputError, match=r"link to /dls/.*pco1-24888\.hdf.*missing"):
        ct.read_scan(folder / "24888_frames_missing.nxs")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        scan = ct.read_scan(folder / "k11-18014.nxs")
    assert any("angles were taken from" in str(warning.message) for warning in caught)
    with h5py.File(folder / "k11-18014.nxs") as file:
        frames, keys = file["entry/imaging/data"][:, 5], file["entry/instrument/imaging/image_key"][()]
    flat, dark = (frames[keys == key].mean(0) for key in (1, 2))
    np.testing.assert_allclose(
        scan.sinogram[5], -np.log((frames[keys == 0] - dark) / (flat - dark)), atol=1e-5
    )
    assert scan.geometry.angles[[0, -1]].rad2deg().tolist() == pytest.approx([90, 270], abs=0.01)

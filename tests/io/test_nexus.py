import h5py
import numpy as np
import pytest

import ctlearn as ct
from ctlearn import InputError
from ctlearn.io.scans.opening import open_measured
from ctlearn.io.scans.options import collect
from tests.exact import Ball, Disc
from tests.io.scans import BEAM, DEGREES, LINES, VIEWS, assert_reads

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEYS = np.array([2, 2, 1, *[0] * 5, 3, 1, *[0] * 7, 1])


def write(path, entry="entry", lines=VIEWS, **changes):
    frames, angles = np.full((len(KEYS), 3, 20), 5.0), np.zeros(len(KEYS))
    frames[KEYS == 0], angles[KEYS == 0] = 900 * np.exp(-lines) + 100, DEGREES
    frames[KEYS == 1], frames[KEYS == 2] = 1000, 100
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


def add(path, name, value, **attributes):
    with h5py.File(path, "a") as file:
        file.pop(f"entry/{name}", None)
        file.create_dataset(f"entry/{name}", data=value).attrs.update(attributes)


def per_frame(views, others=0.0):
    values = np.full(len(KEYS), others)
    values[KEYS == 0] = views
    return values


@pytest.mark.parametrize(
    ("mark", "version", "axes"),
    [
        ("x_flipped", None, [2]),
        ("y_flipped", None, [1]),
        ((0, 1, 0), None, [2]),  # half a turn about the vertical
        ((-1, 0, 0), 2.0, [1]),
        ((0, 0, 1), 2.0, [1, 2]),
        ((0, 0, 1), 1.4, [2]),  # ESRF's older frame, where z is the vertical
    ],
)
def test_a_flipped_detector_is_flipped_back(tmp_path, mark, version, axes):
    path = write(tmp_path / "a.nx", lines=np.flip(VIEWS, axes))
    if isinstance(mark, str):
        add(path, f"instrument/detector/{mark}", True)
    else:
        how = {"transformation_type": "rotation", "vector": mark, "units": "degree"}
        add(path, "instrument/detector/transformations/r", 180, **how)
    if version:
        with h5py.File(path, "a") as file:
            file["entry"].attrs["version"] = version
    assert_reads(LINES, path, offset=0)


def test_what_cannot_be_applied_is_refused(tmp_path):
    path = write(tmp_path / "a.nx")
    add(path, "sample/y_translation", per_frame(np.arange(12)), units="mm")
    with pytest.raises(InputError, match="y_translation changes"):
        ct.read_scan(path, offset=0)
    add(path, "instrument/detector/transformations/rz", 90, transformation_type="rotation", vector=(0, 0, 1))
    with pytest.raises(InputError, match="turned by 90°"):
        ct.read_scan(path, offset=0)
    assert_reads(LINES, path, BEAM, axes=["view", "row", "bin"])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shifts", [[0, 2, -2, 1, -1, 2, 0, -2, 2, -1, 1, 0], [-1] * 4 + [0] * 4 + [1] * 4])
def test_the_samples_shifts_are_undone_whatever_their_sign(tmp_path, sign, shifts):
    disc = Disc((0.5, 0.0), 2.5, 0.3)
    lines = [disc.exact_line_integrals(BEAM[k].replace(offset=-shift)) for k, shift in enumerate(shifts)]
    path = write(tmp_path / "a.nx", lines=np.stack(lines).repeat(3, 1))
    add(path, "sample/x_translation", per_frame(7000 + sign * 500 * np.array(shifts)), units="um")
    assert_reads(np.tile(disc.exact_line_integrals(BEAM), (3, 1, 1)), path, offset=0, atol=1e-5)


def test_a_near_source_makes_a_cone(tmp_path):
    """The sample turns anticlockwise, seen from above, and the frames are as the source sees them."""
    turned = (1.0 - 0.5j) * np.exp(1j * np.radians(DEGREES))
    still = ct.ConeBeam([0.0], 3, 20, 2.0, 0.5, 30, 45)
    lines = [Ball((z.real, z.imag, 0.6), 1.5).exact_line_integrals(still)[0].flip(0) for z in turned]
    path = write(tmp_path / "a.nx", lines=np.stack(lines))
    add(path, "instrument/source/distance", -30, units="mm")
    with pytest.raises(InputError, match="detector has no distance"):
        ct.read_scan(path)
    add(path, "instrument/detector/distance", 0.015, units="m")
    scan = ct.read_scan(path, offset=0)
    expected = Ball((1.0, -0.5, 0.6), 1.5).exact_line_integrals(scan.geometry)
    np.testing.assert_allclose(scan.sinogram, expected, atol=1e-5)


@pytest.mark.parametrize("total", [False, True])
def test_the_beams_level_is_handed_on(tmp_path, total):
    path = write(tmp_path / "a.nx")
    seconds, rate = per_frame(0.2, 0.1), np.linspace(200, 190, len(KEYS))
    add(path, "instrument/detector/count_time", seconds)
    add(path, "control/data", rate * seconds if total else rate)
    counts = open_measured(path, collect(None, {}))[0].counts
    assert counts.flats.position.tolist() == [-0.5, 4.5, 11.5]
    assert [frame.mean() for frame in counts.flats] == [1000] * 3
    assert (set(counts.exposure), set(counts.flats.exposure)) == ({0.2}, {0.1})
    np.testing.assert_allclose(counts.monitor, rate[KEYS == 0])
    np.testing.assert_allclose(counts.flats.monitor, rate[KEYS == 1])


def test_flats_and_darks_from_another_scan(tmp_path):
    path, other = write(tmp_path / "a.nx"), write(tmp_path / "b.nx", lines=2 * VIEWS)
    add(path, "instrument/detector/image_key", np.where(KEYS == 0, 0, 3))
    assert_reads(LINES, path, flats=other, darks=other, offset=0)
    add(other, "instrument/detector/image_key", np.where(KEYS == 2, 3, KEYS))
    with pytest.raises(InputError, match="no frame as one of the darks"):
        ct.read_scan(path, flats=other, darks=other)


@pytest.mark.parametrize("absent", ["dark", "white"])
@pytest.mark.parametrize("zeros", [False, True])
def test_tomoscans_constants_stand_in_for_frames_that_it_never_took(tmp_path, absent, zeros):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"exchange/data": 400 + 3600 * np.exp(-VIEWS), "exchange/theta": DEGREES})
        for name, role, level in (("dark", "dark", 400), ("white", "flat", 4000)):
            file[f"process/acquisition/{role}_fields/{role}_field_value"] = [level if name == absent else 1]
            frames = file.create_dataset(f"exchange/data_{name}", (1, 3, 20), "u2", chunks=True)
            if name != absent or zeros:
                frames[:] = level * (name != absent)
    assert_reads(LINES, tmp_path / "a.h5", bin_size=0.5, offset=0)


def test_diamond_files(real_data):
    folder = real_data / "measured/nexus"
    with pytest.raises(InputError, match=r"link to /dls/.*pco1-24888\.hdf.*missing"):
        ct.read_scan(folder / "24888_frames_missing.nxs")
    with pytest.warns(UserWarning, match="no pixel size"):
        scan = ct.read_scan(folder / "k11-18014.nxs")
    with h5py.File(folder / "k11-18014.nxs") as file:
        frames, keys = file["entry/imaging/data"][:, 5], file["entry/instrument/imaging/image_key"][()]
    dark = frames[keys == 2].mean(0)
    before, after = (group.mean(0) - dark for group in np.split(frames[keys == 1], 2))
    time = ((np.arange(3001) + 0.5) / 3001)[:, None]
    expected = np.log(before ** (1 - time) * after**time / (frames[keys == 0] - dark))
    np.testing.assert_allclose(scan.sinogram[5], expected, atol=1e-5)
    assert scan.geometry.angles[[0, -1]].rad2deg().tolist() == pytest.approx([90, 270], abs=0.01)

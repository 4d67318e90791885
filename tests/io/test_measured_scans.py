import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from skimage.filters import threshold_otsu

import ctlearn as ct
from ctlearn.errors import InputError
from tests.io.scans import BEAM, DEGREES, LINES, PARALLEL, VIEWS, assert_reads, findings, save_images

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.npy": lambda path, values: np.save(path, np.asfortranarray(values, ">f8")),
    "a.npz": lambda path, values: np.savez_compressed(path, data=values, angles=DEGREES),
    "a.mat": lambda path, values: scipy.io.savemat(path, {"s": {"p": values, "by": "me"}, "n": 1}),
    "v73.mat": lambda path, values: save_matlab_73(path, {"p": values, "angles": DEGREES}),
    "a.h5": lambda path, values: save_hdf5(path, {"entry/sinogram": values, "preview": np.eye(3)}),
    "a.tif": lambda path, values: tifffile.imwrite(path, values, photometric="minisblack"),
    "imagej.TIFF": lambda path, values: tifffile.imwrite(path, values, imagej=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_container_gives_the_same_scan(tmp_path, name):
    for stored, expected in ((LINES[0], LINES[0]), (VIEWS, LINES)):
        WRITERS[name](tmp_path / name, stored)
        scan = assert_reads(expected, tmp_path / name, PARALLEL, views=12)
        np.testing.assert_allclose(scan.geometry.angles, BEAM.angles)
    assert_reads(LINES[1:], tmp_path / name, BEAM, slices=[1, 2])


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name, VIEWS)
    whole = path.read_bytes()
    for share in (0, 0.01, 0.3, 0.6, 0.95):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=rf"^\S*{name}: [^\n]*(cut short|no array)[^\n]*$"):
            ct.read_scan(path, BEAM)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.tif"])
@given(place=st.floats(0, 0.999), byte=st.integers(0, 255))
def test_a_changed_byte_gives_a_scan_or_one_line(tmp_path_factory, name, place, byte):
    WRITERS[name](path := tmp_path_factory.mktemp("fuzz") / name, VIEWS)
    data = bytearray(path.read_bytes())
    data[int(place**3 * len(data))] = byte  # mostly in the header
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            assert ct.read_scan(path, BEAM).sinogram.shape[-2:] == BEAM.shape
    except InputError as error:
        assert str(error).startswith(str(path))  # noqa: PT017
        assert "\n" not in str(error)  # noqa: PT017


def test_a_mat_file_on_which_scipy_would_crash(tmp_path):
    WRITERS["a.mat"](path := tmp_path / "a.mat", VIEWS)
    tag = np.array([7, VIEWS.nbytes], "<u4").tobytes()  # 7 is float32
    path.write_bytes(path.read_bytes().replace(tag, b"\x17" + tag[1:]))
    with pytest.raises(InputError, match="damaged"):
        ct.read_scan(path, BEAM)


def test_an_absurd_size_is_refused_with_the_estimate(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("sinogram", (10**6, 10**6), "f4", chunks=(8, 8))
    with pytest.raises(InputError, match=r"1000000 × 1000000 values needs about 12\.0 TB"):
        ct.read_scan(tmp_path / "a.h5", PARALLEL)


def test_a_pickle_is_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}]))
    with pytest.raises(InputError, match=r"not a \.npy file"):
        ct.read_scan(tmp_path / "a.npy", BEAM)


def test_pages_that_were_appended_one_by_one(tmp_path):
    for view in VIEWS:
        tifffile.imwrite(tmp_path / "a.tif", view, append=True)
    assert_reads(LINES, tmp_path / "a.tif", PARALLEL)


def test_a_folder_is_read_in_natural_order(tmp_path):
    save_images(tmp_path, "view [{}].tif", VIEWS)
    (tmp_path / "._view [0].tif").write_bytes(b"left by macOS")
    (tmp_path / "notes.txt").write_text("80 kV")
    assert_reads(LINES, tmp_path, PARALLEL)
    assert_reads(LINES, tmp_path / "view [*].tif", PARALLEL)
    (tmp_path / "view [5].tif").unlink()
    with pytest.raises(InputError, match=r"skip between view \[4\].tif and view \[6\].tif"):
        ct.read_scan(tmp_path, PARALLEL)
    assert_reads(np.delete(LINES, 5, 1), tmp_path, PARALLEL, angles=np.delete(DEGREES, 5), angle_unit="deg")
    tifffile.imwrite(tmp_path / "view [5].tif", VIEWS[5, :2])
    with pytest.raises(InputError, match=r"view \[5\].tif is 2 × 20, but view \[0\].tif is 3 × 20"):
        ct.read_scan(tmp_path, PARALLEL)


@given(order=st.permutations(range(3)), flips=st.sets(st.integers(0, 2)), cone=st.booleans())
def test_axes_in_any_order_and_direction(tmp_path_factory, order, flips, cone):
    path = tmp_path_factory.mktemp("axes") / "a.npy"
    np.save(path, np.flip(VIEWS, list(flips)).transpose(order))
    axes = ["-" * (k in flips) + ["view", "row", "bin"][k] for k in order]
    beam = ct.ConeBeam(BEAM.angles, 3, 20, 0.5, 0.5, 100, 150) if cone else BEAM
    assert assert_reads(VIEWS if cone else LINES, path, beam, axes=axes).geometry == beam


def test_a_shape_that_contradicts_the_geometry(tmp_path):
    np.save(path := tmp_path / "a.npy", np.zeros((888, 123)))
    with pytest.raises(InputError, match=r"888 × 123, but the geometry has 888 bins.*axes=\[bin,view\]"):
        ct.read_scan(path, "ge_lightspeed_vct")
    beam = ct.read_scan(path, "ge_lightspeed_vct", axes=["bin", "view"]).geometry
    assert (len(beam), beam.source_to_center, beam.detector, beam.offset) == (123, 541, "arc", 1.25)
    np.save(path, LINES)
    with pytest.raises(InputError, match=r"axes=\[view,row,bin\] or axes=\[slice,view,bin\]"):
        ct.read_scan(path, PARALLEL)


def test_a_yaml_file_names_files_beside_it(tmp_path):
    np.save(tmp_path / "a.npy", LINES)
    (bench := tmp_path / "bench").mkdir()
    (bench / "angles.csv").write_text(
        "View;Angle (°)\n" + "".join(f"{k};{15 * k},0\n" for k in range(12)), "utf-16"
    )
    (bench / "g.yaml").write_text(
        "type: Fan\nbin_size: 0.5\nsource_to_center: 1e2\nsource_to_detector: 150\nangles: angles.csv\n"
        "rotation_axis: 9\nphotons: 1e5\nwater: 0.02\nslice_spacing: 3\n"
        "grid: {shape: [8, 10], spacing: 0.5}\n"
    )
    scan = assert_reads(LINES, tmp_path / "a.npy", bench / "g.yaml", water=0.03)
    assert scan.geometry == ct.FanBeam(BEAM.angles, 20, 0.5, 100, 150, offset=0.5)
    assert (scan.grid, scan.photons, scan.water) == (ct.Grid((8, 10), 0.5), 1e5, 0.03)
    assert scan.affine().diag().tolist() == [0.5, 0.5, 3, 1]
    finer = ct.read_scan(tmp_path / "a.npy", bench / "g.yaml", grid={"spacing": 0.25}).grid
    assert finer == ct.Grid((16, 20), 0.25)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("\n".join(map(str, DEGREES)), "degrees"),
        (", ".join(map(str, DEGREES)), "deg"),
        ("\n".join(f"{k + 1},{a:g}" for k, a in enumerate(DEGREES)), "degrees"),
        ("# in radians\n" + " ".join(map(str, np.radians(DEGREES))), None),
        ("time\ttheta [deg]\tmA\n" + "\n".join(f"0.5\t{a}\t2" for a in DEGREES), None),
    ],
)
def test_angle_files(tmp_path, text, unit):
    np.save(tmp_path / "a.npy", LINES[0])
    (tmp_path / "angles.txt").write_text(text)
    scan = ct.read_scan(tmp_path / "a.npy", PARALLEL, angles=tmp_path / "angles.txt", angle_unit=unit)
    np.testing.assert_allclose(scan.geometry.angles, BEAM.angles)


def test_the_unit_of_angles_is_never_guessed(tmp_path):
    WRITERS["a.npz"](path := tmp_path / "a.npz", LINES[0])
    with pytest.raises(InputError, match=r"from 0 to 165\. Set angle_unit"):
        ct.read_scan(path, PARALLEL, angles="angles")
    with pytest.raises(InputError, match="no scan in radians"):
        ct.read_scan(path, PARALLEL, angles="angles", angle_unit="radians")
    assert ct.read_scan(path, PARALLEL, angles=f"{path}:angles", angle_unit="degrees").geometry == BEAM
    assert ct.read_scan(path, BEAM, angle_unit="degrees").geometry == BEAM


@pytest.mark.parametrize(
    ("geometry", "options", "message"),
    [
        (None, {}, "no type of beam"),
        ("ge_lightspeed", {}, "Did you mean 'ge_lightspeed_vct'"),
        ("missing.yaml", {}, "missing.yaml: There is no such file"),
        ({"type": "parallel", "bin_size": 1}, {}, "12 views have no angles"),
        (PARALLEL, {"grid": {"center": "10,25"}}, "10,25 may be one number or two"),
        (PARALLEL, {"photons": "a" * 300}, "name too long"),
        (PARALLEL, {"bin_sise": 1}, "Did you mean 'bin_size'"),
        (PARALLEL, {"type": "fan"}, "needs a value for: source_to_center"),
        (PARALLEL, {"views": 10**12}, "geometry has 1000000000000 views"),
        (PARALLEL, {"angles": [0, 1], "angle_unit": "radians"}, "geometry has 2 views"),
        (PARALLEL, {"axes": ["view", "view"]}, "2 different names"),
        (PARALLEL, {"dataset": "x"}, r"no array 'x'.*data \(12 × 20\)"),
        (PARALLEL, {"darks": 3}, "need flats"),
        (PARALLEL, {"flats": np.ones(7)}, "flats are 7, but must be frames × 20"),
        (PARALLEL, {"flats": 1, "darks": 2}, "swapped"),
        (PARALLEL, {"slices": [0, 1]}, "stack of 2D scans"),
        (PARALLEL, {"rotation_axis": 25}, "between 0 and 19"),
        (PARALLEL, {"grid": {"shape": [2, 3, 4]}}, "has 2 axes"),
    ],
)
def test_mistakes_are_named(tmp_path, geometry, options, message):
    np.save(tmp_path / "a.npy", LINES[0])
    with pytest.raises(InputError, match=message):
        ct.read_scan(tmp_path / "a.npy", geometry, **options)


@pytest.mark.parametrize("kind", [int, float, np.int64, np.float32])
def test_the_axis_of_a_mirrored_detector_is_a_stored_bin_of_any_type(tmp_path, kind):
    """The stored bin 8 of 20 becomes bin 11, which lies 1.5 past the middle."""
    np.save(tmp_path / "a.npy", LINES[0])
    scan = ct.read_scan(tmp_path / "a.npy", PARALLEL, axes=["view", "-bin"], rotation_axis=kind(8))
    assert scan.geometry.offset == -1.5


def test_raw_counts_with_flats_and_darks_in_the_same_folder(tmp_path):
    gain, dark = np.random.default_rng(0).integers(30000, 60000, (3, 20)), np.arange(60).reshape(3, 20) + 90
    counts = np.round(gain * np.exp(-VIEWS) + dark).astype(np.uint16)
    save_images(tmp_path, "view_{}.tif", counts)
    save_images(tmp_path, "flat_{}.tif", [(gain + dark + step).astype(np.uint16) for step in (-500, 500)])
    np.save(tmp_path / "dark.npy", dark)
    with pytest.raises(InputError, match=r"12 × view_\*.tif, 2 × flat_\*.tif"):
        ct.read_scan(tmp_path, PARALLEL)
    with pytest.raises(InputError, match="raw counts, not line integrals"):
        ct.read_scan(views := tmp_path / "view_*.tif", PARALLEL)
    fields = {"flats": tmp_path / "flat_*.tif", "darks": tmp_path / "dark.npy"}
    assert_reads(LINES, views, PARALLEL, atol=1e-4, **fields)
    assert_reads(LINES[2:], views, PARALLEL, atol=1e-4, slices=2, **fields)
    counts[3, 1, 0] = counts[4, 1, 19] = 0
    counts[:, 2, 18] = 0
    save_images(tmp_path, "view_{}.tif", counts)
    assert "dead pixels 1, zero counts 2" in findings(views, PARALLEL, **fields)
    assert_reads(LINES, views, PARALLEL, atol=1e-4, **fields)


@pytest.mark.parametrize(("flat", "hint"), [(1, "flats=1"), (5000, "raw counts")])
def test_values_that_cannot_be_line_integrals(tmp_path, flat, hint):
    np.save(tmp_path / "a.npy", flat * np.exp(-LINES[0]))
    with pytest.raises(InputError, match=hint):
        ct.read_scan(tmp_path / "a.npy", PARALLEL)
    assert_reads(LINES[0], tmp_path / "a.npy", PARALLEL, flats=flat)


def test_data_exchange_brings_its_axes_units_and_pixel_size(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = 900 * np.exp(-LINES) + 100
        file["exchange/data_white"], file["exchange/data_dark"] = (
            np.full((3, 2, 20), n) for n in (1000, 100)
        )
        file["exchange/data"].attrs["axes"] = "y:theta:x"
        file["exchange/theta"] = BEAM.angles
        file["exchange/theta"].attrs["units"] = np.bytes_("rad")
        file[size := "measurement/instrument/detector/actual_pixel_size_x"] = [500.0]
        file[size].attrs["units"] = "um"
    assert assert_reads(LINES, tmp_path / "a.h5", offset=0).geometry == BEAM


@pytest.mark.parametrize("version", [5, 7.3])
def test_the_helsinki_layout(tmp_path, version):
    parameters = {"distanceSourceOrigin": 410, "distanceSourceDetector": 550.5, "angles": DEGREES}
    parameters |= {"pixelSize": 0.05, "pixelSizePost": 0.2}
    if version == 5:
        scipy.io.savemat(tmp_path / "a.mat", {"CtData": {"sinogram": LINES[0], "parameters": parameters}})
    else:
        fields = {f"CtData/parameters/{name}": value for name, value in parameters.items()}
        save_matlab_73(tmp_path / "a.mat", fields | {"CtData/sinogram": LINES[0]})
    assert assert_reads(LINES[0], tmp_path / "a.mat").geometry == ct.FanBeam(BEAM.angles, 20, 0.2, 410, 550.5)


def test_the_tooth_is_sharpest_at_the_axis_that_is_found(real_data):
    with pytest.warns(UserWarning, match="no pixel size"):
        scan = ct.read_scan(real_data / "measured/tooth.h5", rings=False)
    assert 319.5 - scan.geometry.offset == pytest.approx(295, abs=1)

    def undershoot(shift):  # a misplaced axis draws dark arcs
        beam = scan.geometry.replace(offset=scan.geometry.offset + shift)
        return ct.FBP(beam, ct.Grid((400, 400)), "hann")(scan.sinogram).clamp_max(0).square().sum()

    assert undershoot(0) < min(undershoot(-0.5), undershoot(0.5))


def test_tv_segments_the_limited_angle_disc_better_than_fbp(real_data):
    folder = real_data / "measured"
    with pytest.warns(UserWarning, match="Set hardening=auto"):
        scan = ct.read_scan(folder / "htc2022_01a_limited.mat", grid={"shape": 256, "spacing": 2 * 0.14832})
    theirs = scipy.io.loadmat(folder / "htc2022_01a_recon_fbp_seg.mat")["reconFullFbpSeg"][::-1]

    def matthews(method):
        image = ct.load(method).reconstruct(scan).image.clamp_min(0).numpy().repeat(2, 0).repeat(2, 1)
        return np.corrcoef((image > threshold_otsu(image)).ravel(), theirs.ravel())[0, 1]

    assert 0.6 < matthews("fbp") < 0.85 < matthews("tv")

"""Damaged volumes get one line, and writing one loses nothing."""

import os
import signal
import struct
import warnings

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import example, given
from hypothesis import strategies as st

from ctlearn import InputError, Volume, read_volume, write_volume
from ctlearn.io import check_output, list_series
from tests.dicom_files import ct_image, ct_series, save

VOLUME = Volume(np.random.default_rng(0).integers(-1000, 2000, (3, 24, 24)), (2, 1, 1))
OUTPUTS = ["ct.nii", "ct.nii.gz", "ct.npy", "ct.tif", "ct.h5", "ct.nrrd", "ct.mha", "dicom"]
posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and resource limits")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def read_or_refuse(file):
    """The voxels, or None after one line that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_volume(file, spacing=1 if file.suffix == ".npy" else None).hu
    except InputError as error:
        message = str(error)
    assert message.startswith(str(file))
    assert "\n" not in message
    return None


@pytest.fixture(scope="module", params=OUTPUTS)
def sound(request, tmp_path_factory):
    write_volume(VOLUME, path := tmp_path_factory.mktemp("sound") / request.param)
    file = path / "00001.dcm" if path.is_dir() else path
    hu = VOLUME.hu[:1] if path.is_dir() else VOLUME.hu
    assert read_or_refuse(file).equal(hu)
    return file, file.read_bytes(), hu


@given(share=st.floats(0, 1))
@example(share=1)
def test_a_truncated_file_is_refused_unless_all_its_voxels_are_there(sound, share):
    file, data, hu = sound
    file.write_bytes(data[: int(share * len(data))])
    read = read_or_refuse(file)
    assert read.equal(hu) if share == 1 else read is None or read.equal(hu)
    assert read is None or share > 0.9


@given(changes=st.dictionaries(st.integers(0, 1100), st.integers(0, 255), min_size=1, max_size=4))
def test_a_damaged_header_never_ends_in_a_traceback(sound, changes):
    file, data, hu = sound
    file.write_bytes(bytes(changes.get(place, byte) for place, byte in enumerate(data)))
    assert (read := read_or_refuse(file)) is None or read.isfinite().all()
    file.write_bytes(data)
    assert read_or_refuse(file).equal(hu)


@pytest.mark.parametrize("name", ["ct.nii.gz", "ct.h5"])
def test_a_checksum_catches_one_changed_voxel(tmp_path, name):
    write_volume(VOLUME, file := tmp_path / name)
    assert read_or_refuse(file).equal(VOLUME.hu)
    data = bytearray(file.read_bytes())
    data[-500] ^= 1
    file.write_bytes(data)
    assert read_or_refuse(file) is None


def test_a_tiff_that_breaks_off_between_pages_is_not_taken_for_a_shorter_one(tmp_path, caplog):
    with tifffile.TiffWriter(file := tmp_path / "ct.tif") as writer:
        for image in VOLUME.hu.numpy():
            writer.write(image, metadata=None)
    with tifffile.TiffFile(file) as tiff:
        end = tiff.pages[2].offset
    assert read_volume(file, spacing=1).hu.equal(VOLUME.hu)
    file.write_bytes(file.read_bytes()[:end])
    with pytest.raises(InputError, match="cut short"):
        read_volume(file, spacing=1)
    assert not caplog.records


@pytest.mark.parametrize("affine", [np.diag([1e300, 1e-300, 1, 1]), np.eye(3), "none"])
def test_a_useless_affine_is_refused(tmp_path, affine):
    with h5py.File(tmp_path / "ct.h5", "w") as file:
        file.create_dataset("volume", data=VOLUME.hu).attrs["affine"] = affine
    assert read_or_refuse(tmp_path / "ct.h5") is None
    with h5py.File(tmp_path / "ct.h5", "r+") as file:
        file["volume"].attrs["affine"] = np.eye(4)
    assert read_or_refuse(tmp_path / "ct.h5").equal(VOLUME.hu)


@pytest.mark.parametrize("damage", ["precision", "hole"])
def test_damaged_jpeg_neither_ends_the_process_nor_passes_for_an_image(real_data, tmp_path, capfd, damage):
    sound = real_data / "reader_cases/transfer_syntaxes/JPEGProcess14SV1.dcm"
    data = bytearray(sound.read_bytes())
    if damage == "hole":
        data[90000:94096] = bytes(4096)
    else:
        data[data.index(b"\xff\xc3") + 4] = 40
    (tmp_path / "ct.dcm").write_bytes(data)
    with pytest.raises(InputError, match=r"JPEG Lossless.*damaged"):
        read_volume(tmp_path / "ct.dcm")
    assert capfd.readouterr().err == ""
    assert read_volume(sound).hu.max() == 1378


def test_a_damaged_file_within_a_series_is_named(tmp_path):
    file = ct_series(tmp_path) / "s3.dcm"
    file.write_bytes(file.read_bytes()[:-10])
    with pytest.raises(InputError, match=r"s3\.dcm: It is cut short"):
        read_volume(tmp_path)
    file.write_bytes(file.read_bytes()[:400])
    with pytest.warns(UserWarning, match=r"s3\.dcm: It is cut short.*left out"):
        assert len(list_series(tmp_path)[0]) == 3
    with pytest.raises(InputError, match=r"s3\.dcm: It is cut short"):
        read_volume(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    file.rename(tmp_path / "elsewhere/s3.dcm")
    with pytest.warns(UserWarning, match="left out"):
        assert len(read_volume(tmp_path).hu) == 3


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"Rows": 65535, "Columns": 65535, "NumberOfFrames": 9999}, "429.4 TB of memory"),
        ({"Rows": 6}, "more pixels than"),
        ({"NumberOfFrames": 3}, "claims 3 frames"),
        ({"PixelSpacing": None}, "PixelSpacing is missing"),
        ({"PixelSpacing": [0, 0]}, "above zero"),
        ({"ImageOrientationPatient": [1, 0, 0, 1, 0, 0]}, "right angles"),
    ],
)
def test_an_impossible_dicom_header_is_refused_with_its_cause(tmp_path, tags, cause):
    with pytest.raises(InputError, match=cause):
        read_volume(save(ct_image((0, 0, 0), **tags), tmp_path / "ct.dcm"))


def test_absurd_sizes_are_refused_with_the_estimate(tmp_path):
    nibabel.Nifti1Image(np.zeros((2, 2, 2), np.int16), np.eye(4)).to_filename(tmp_path / "ct.nii")
    with (tmp_path / "ct.nii").open("r+b") as stream:
        stream.seek(42)
        stream.write(struct.pack("3h", *[30000] * 3))
    with h5py.File(tmp_path / "ct.h5", "w") as file:
        file.create_dataset("volume", [30000] * 3, np.int16, chunks=True)
    with (tmp_path / "ct.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<i2", "fortran_order": False, "shape": (30000,) * 3}
        )
    for name in ("ct.nii", "ct.h5", "ct.npy"):
        with pytest.raises(InputError, match=r"30000 × 30000 × 30000 voxels needs about 270\.0 TB"):
            read_volume(tmp_path / name)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.array([[np.nan, 0]]), "1 NaN"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.array([{}]), "real numbers"),
        (np.ones((2, 2, 2, 2)), "2 × 2 × 2 × 2"),
        (np.ones((0, 2)), "no image"),
    ],
)
def test_an_array_that_is_no_volume_is_refused(tmp_path, values, cause):
    np.save(tmp_path / "ct.npy", values)
    with pytest.raises(InputError, match=cause):
        read_volume(tmp_path / "ct.npy", spacing=1)


def test_a_missing_path_and_an_empty_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="gone: There is no such"):
        read_volume(tmp_path / "gone")
    with pytest.raises(InputError, match=r"no CT slices \(no files\)"):
        read_volume(tmp_path)


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_result_is_replaced_only_on_request_and_then_wholly(tmp_path, name):
    write_volume(VOLUME, tmp_path / name)
    before, shorter = contents(tmp_path), Volume(VOLUME.hu[:2], 1)
    with pytest.raises(InputError, match="overwrite=true"):
        write_volume(shorter, tmp_path / name)
    assert contents(tmp_path) == before
    write_volume(shorter, tmp_path / name, overwrite=True)
    assert read_or_refuse(tmp_path / name).equal(shorter.hu)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("name", "units", "cause"),
    [
        ("scanner", "hu", "never replaced"),
        (".", "hu", "never replaced"),
        ("ct.png", "hu", r"\.nii\.gz"),
        ("scanner/s0.dcm/ct.nii", "hu", "not a folder"),
        ("dicom", "attenuation", "HU only"),
        ("ct.nii", "hounsfield", "Unknown units"),
    ],
)
def test_an_output_that_cannot_work_is_refused_beforehand(tmp_path, name, units, cause):
    ct_series(tmp_path / "scanner")
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, overwrite=True, units=units)


def test_the_working_folder_is_not_replaced_by_a_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="Name a folder inside it"):
        check_output(".")


def write_with_little_room(path, when_full):
    """The exit status of a child that may write 1000 bytes to a file: 2 after an InputError."""
    import resource

    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status = 1
    try:
        signal.signal(signal.SIGXFSZ, when_full)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        write_volume(VOLUME, path, overwrite=True)
    except InputError as error:
        status = 2 if "could not be written" in str(error) else 1
    finally:
        os._exit(status)


@posix
@pytest.mark.parametrize("name", OUTPUTS)
def test_a_full_disk_or_a_kill_leaves_the_old_result(tmp_path, name):
    old = Volume(VOLUME.hu[:1], 1)
    write_volume(old, tmp_path / name)
    before = contents(tmp_path)
    assert write_with_little_room(tmp_path / name, signal.SIG_IGN) == 2
    assert contents(tmp_path) == before
    assert write_with_little_room(tmp_path / name, signal.SIG_DFL) == -signal.SIGXFSZ
    assert {path: data for path, data in contents(tmp_path).items() if str(path)[0] != "."} == before

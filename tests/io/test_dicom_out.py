import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from tests.dicom_files import ct_series, positions

HU = np.random.default_rng(0).integers(-1500, 3500, (3, 6, 8))
TILTED = (1, 0, 0, 0, 0.96, 0.28)
PATIENT = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Phantôme^Eau", "PatientID": "QA-7"}
PATIENT |= {"LossyImageCompression": "01", "PatientIdentityRemoved": "YES"}


def assert_valid(folder):
    if not shutil.which("dciodvfy"):
        pytest.skip("needs dciodvfy, from dicom3tools")
    files = sorted(folder.iterdir())
    report = subprocess.run(["dciodvfy", files[-1]], capture_output=True, text=True, errors="replace").stderr
    assert "CTImage" in report
    report += subprocess.run(["dcentvfy", *files], capture_output=True, text=True, errors="replace").stderr
    assert "Error" not in report, report


def simpleitk(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)), sitk.sitkFloat64)


def test_simpleitk_reads_the_same_hu_at_the_same_position(tmp_path):
    volume = ct.read_volume(ct_series(tmp_path / "in", orientation=TILTED))
    ct.write_volume(volume, tmp_path / "out")
    image = simpleitk(tmp_path / "out")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), volume.hu.round())
    np.testing.assert_allclose(
        image.TransformIndexToPhysicalPoint((15, 11, 3)), positions(volume)[3, 11, 15], atol=1e-5
    )


def test_a_scan_remembers_its_study_for_the_series_made_from_it(tmp_path):
    volume = ct.read_volume(ct_series(tmp_path / "in", **PATIENT))
    grid = ct.Grid(volume.hu.shape[1:], volume.spacing[1:])
    acquisition = ct.Acquisition(ct.ParallelBeam(np.arange(8) * np.pi / 8, 24, 2.0), grid)
    ct.write_scan(acquisition.simulate(volume), tmp_path / "scan.h5", identity=True)
    result = ct.load("fbp").reconstruct(ct.read_scan(tmp_path / "scan.h5"))
    ct.write_volume(result.volume(), tmp_path / "out", description="fbp")
    old, new = (
        [pydicom.dcmread(file) for file in sorted((tmp_path / name).iterdir())] for name in ("in", "out")
    )
    for source, derived in zip(old, new, strict=True):
        for kept in (
            "PatientName",
            "PatientID",
            "LossyImageCompression",
            "PatientIdentityRemoved",
            "StudyInstanceUID",
            "FrameOfReferenceUID",
            "ImagePositionPatient",
        ):
            assert derived[kept].value == source[kept].value
        assert derived.ImageType[0] == "DERIVED"
        assert "fbp" in derived.SeriesDescription
    assert len({image.SOPInstanceUID for image in old + new}) == 8
    assert len({image.SeriesInstanceUID for image in old + new}) == 2
    assert_valid(tmp_path / "out")


@pytest.mark.parametrize(
    "source",
    [
        {},
        {"StudyInstanceUID": "1.2.3", "StudyDate": "unknown", "PatientSex": "0000", "PatientPosition": "HFS"},
    ],
)
def test_a_series_is_valid_whatever_is_known_of_its_source(tmp_path, source):
    volume = ct.Volume(HU, (1 / 3, 1e-3 / 7, 0.7), source=source)
    ct.write_volume(volume, tmp_path / "out", description="a\\b\n" + "é" * 80)
    assert_valid(tmp_path / "out")


@pytest.mark.filterwarnings("ignore:.*(resampled|not HU)")
@pytest.mark.parametrize(
    "case", ["patients/LIDC-IDRI-0002", "reader_cases/tilted_uneven", "reader_cases/enhanced"]
)
def test_series_derived_from_real_ones_are_valid(real_data, tmp_path, case):
    volume = ct.read_volume(real_data / case)
    ct.write_volume(volume, tmp_path / "out")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(simpleitk(tmp_path / "out")), volume.hu.round())
    assert_valid(tmp_path / "out")


@pytest.mark.parametrize(("low", "high"), [(-32768, 32767), (-1024, 64511), (-40000, 0)])
def test_any_range_of_16_bits_is_stored_exactly(tmp_path, low, high):
    ct.write_volume(ct.Volume([[low, high], [0, -1]], 1), tmp_path / "out")
    assert sitk.GetArrayFromImage(simpleitk(tmp_path / "out")).ravel().tolist() == [low, high, 0, -1]


@given(st.floats(-(2.0**100), -1024, width=32), st.floats(65536, 2.0**100, width=32))
def test_a_wider_range_is_neither_clipped_nor_wrapped(tmp_path_factory, low, high):
    folder = tmp_path_factory.mktemp("wide")
    with pytest.warns(UserWarning, match="only in steps of"):
        ct.write_volume(ct.Volume([[low, high]], 1), folder)
    image = pydicom.dcmread(folder / "00001.dcm")
    hu = pydicom.pixels.apply_rescale(image.pixel_array, image)
    np.testing.assert_allclose(hu, [[low, high]], rtol=0, atol=(high - low) / 65535 + 1)

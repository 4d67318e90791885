import multiprocessing
import shutil
import subprocess
import sys
from contextlib import nullcontext

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch
from hypothesis import given
from hypothesis import strategies as st
from pydicom import Dataset, uid
from pydicom.data import get_testdata_file
from scipy.spatial.transform import Rotation

from ctlearn import InputError, read_volume
from ctlearn.io import list_series
from ctlearn.physics import to_attenuation
from tests.dicom_files import AXIAL, SHAPE, ct_image, ct_series, positions, ramp, save

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*unevenly spaced")

SYNTAXES = [
    *("BigEndianExplicit", "DeflatedExplicitVRLittleEndian", "JPEG2000", "JPEG2000LosslessOnly"),
    *("JPEGLSLossless", "JPEGProcess14", "JPEGProcess14SV1", "LittleEndianExplicit", "RLELossless"),
]


def assert_same_as_simpleitk(volume, image, hu=0):
    image = sitk.DICOMOrient(image, "LPS")
    np.testing.assert_allclose(volume.hu, sitk.GetArrayFromImage(image), atol=hu, rtol=0)
    for index in [(0, 0, 0), tuple(n - 1 for n in image.GetSize())]:
        position = (volume.affine.numpy() @ [*index, 1])[:3]
        np.testing.assert_allclose(position, image.TransformIndexToPhysicalPoint(index), atol=2e-3)


@pytest.mark.parametrize("syntax", SYNTAXES)
def test_every_transfer_syntax_decodes_alike(real_data, syntax):
    folder = real_data / "reader_cases/transfer_syntaxes"
    plain = sitk.ReadImage(folder / "LittleEndianExplicit.dcm")
    assert_same_as_simpleitk(read_volume(folder / f"{syntax}.dcm"), plain, hu=5 * (syntax == "JPEG2000"))


@pytest.mark.parametrize("case", ["enhanced", "non_axial"])
def test_multi_frame_and_coronal_files_match_simpleitk(real_data, case):
    (file,) = (real_data / "reader_cases" / case).iterdir()
    # The multi-frame file is a map of blood flow.
    with pytest.warns(UserWarning, match="not HU") if case == "enhanced" else nullcontext():
        assert_same_as_simpleitk(read_volume(file.parent), sitk.ReadImage(file))
    assert list_series(file)[0].axial == (case == "enhanced")


@pytest.mark.parametrize("patient", ["LIDC-IDRI-0002", "LIDC-IDRI-0003"])
def test_a_real_series_matches_simpleitk(real_data, patient):
    folder = real_data / "patients" / patient
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder))
    assert_same_as_simpleitk(read_volume(folder), sitk.ReadImage(files))
    assert list_series(folder)[0].contiguous


def test_the_slice_that_pydicom_ships_matches_simpleitk():
    file = get_testdata_file("CT_small.dcm")
    assert_same_as_simpleitk(read_volume(file), sitk.ReadImage(file))


@pytest.mark.parametrize(
    ("case", "series"), [("tilted_uneven", None), ("mixed_folder", 201), ("mixed_folder", 301)]
)
def test_tilted_slices_keep_their_anatomy_where_simpleitk_puts_it(real_data, case, series):
    folder = real_data / "reader_cases" / case
    with pytest.warns(UserWarning, match="gantry tilt of 1[68].5°"):
        volume = read_volume(folder, series=series)
    axes = volume.affine[:3, :3].numpy() / volume.spacing[::-1]
    np.testing.assert_allclose(axes.T @ axes, np.eye(3), atol=1e-6)
    ours = sitk.GetImageFromArray(volume.hu.numpy())
    ours.SetOrigin(volume.affine[:3, 3].tolist())
    ours.SetSpacing(volume.spacing[::-1])
    ours.SetDirection(axes.ravel().tolist())
    (listed,) = [one for one in list_series(folder) if series in (None, one.number)]
    for file, single in zip(listed.files, listed.slices(), strict=True):
        image = sitk.ReadImage(file)
        assert_same_as_simpleitk(single, image)
        truth = sitk.GetArrayFromImage(image).clip(-1024)
        error = np.abs(sitk.GetArrayFromImage(sitk.Resample(ours, image)) - truth).mean()
        assert error < np.abs(np.roll(truth, 1, axis=1) - truth).mean()  # less than a slip of one row makes


def test_a_folder_of_several_series_lists_them(real_data):
    with pytest.raises(
        InputError, match=r"2 series. Choose one: series=201 \(STEREOTAXIS, 3 slices.*series=301"
    ):
        read_volume(real_data / "reader_cases/mixed_folder")
    with pytest.raises(InputError, match="a localizer"):
        read_volume(real_data / "reader_cases/mixed_folder/S1000_I10")


@given(st.tuples(*[st.integers(-12, 12)] * 3), st.permutations(range(4)), st.booleans())
def test_voxels_keep_their_patient_position_in_any_orientation(tmp_path_factory, turn, order, mirrored):
    axes = Rotation.from_euler("xyz", np.multiply(turn, 15), degrees=True).as_matrix()
    orientation = np.concatenate([axes[0], -axes[1] if mirrored else axes[1]])
    volume = read_volume(ct_series(tmp_path_factory.mktemp("ct"), np.multiply(order, 2.5), orientation))
    np.testing.assert_allclose(volume.hu, ramp(positions(volume)), atol=0.07)
    assert (volume.affine.diagonal() > 0).all()
    assert sorted(volume.spacing) == pytest.approx([1.5, 2, 2.5], abs=1e-4)


def test_a_prone_patient_is_turned_to_lps_slice_by_slice_too(tmp_path):
    (series,) = list_series(ct_series(tmp_path, orientation=(-1, 0, 0, 0, -1, 0), PatientPosition="HFP"))
    for single, hu, center in zip(series.slices(), series.read().hu, series.centers, strict=True):
        assert single.hu[0].equal(hu)
        np.testing.assert_allclose(single.hu, ramp(positions(single)), atol=0.07)
        np.testing.assert_allclose(positions(single).mean((0, 1, 2)), center)


@pytest.mark.parametrize("degrees", [-20, 12])
def test_tilt_and_uneven_steps_are_resampled_exactly_for_a_ramp(tmp_path, degrees):
    orientation = (1, 0, 0, 0, np.cos(np.radians(degrees)), np.sin(np.radians(degrees)))
    ct_series(tmp_path, [0, 2, 3.3, 7], orientation, direction=(0, 0, 1))
    with (
        pytest.warns(UserWarning, match="unevenly"),
        pytest.warns(UserWarning, match=f"tilt of {abs(degrees)}.0°"),
    ):
        volume = read_volume(tmp_path)
    assert volume.hu.shape[1] > SHAPE[0]
    np.testing.assert_allclose(volume.hu[:, 3:-3], ramp(positions(volume))[:, 3:-3], atol=0.2)


def test_rounded_positions_are_no_reason_to_resample(tmp_path):
    (series,) = list_series(ct_series(tmp_path, np.round(np.arange(17) * 0.625, 1)))
    assert series.contiguous
    assert series.read().spacing[0] == pytest.approx(0.625)


def test_missing_slices_are_named(tmp_path):
    ct_series(tmp_path, [0, 2, 8, 10, 12])
    with pytest.raises(InputError, match=r"missing.*2 between s1.dcm \(at 7 mm\) and s2.dcm \(at 13 mm\)"):
        read_volume(tmp_path)
    assert not list_series(tmp_path)[0].contiguous


def test_lone_slices_are_images_but_no_volume(tmp_path):
    (series,) = list_series(ct_series(tmp_path, [0, -33, -120]))
    assert not series.contiguous
    assert [float(single.affine[2, 3]) for single in series.slices()] == [-115, -28, 5]
    with pytest.raises(InputError, match=r"Most slices are missing: between s2\.dcm"):
        series.read()


def test_a_copy_is_named_and_left_out_but_a_conflict_is_refused(tmp_path):
    shutil.copy(ct_series(tmp_path) / "s1.dcm", tmp_path / "s1 copy.dcm")
    with pytest.warns(UserWarning, match=r"Duplicate.*s1 copy\.dcm"):
        assert len(read_volume(tmp_path).hu) == 4
    assert len(list(list_series(tmp_path)[0].slices())) == 4
    save(ct_image((-14, -9, 7), RescaleIntercept=-2000), tmp_path / "s1 copy.dcm")
    with pytest.raises(InputError, match=r"s1 copy\.dcm.*different images"):
        read_volume(tmp_path)


def test_series_are_chosen_by_number_description_uid_or_place(tmp_path):
    ct_series(tmp_path, SeriesDescription="Lung 3")
    ct_series(
        tmp_path, [0, 2, 4], prefix="t", SeriesInstanceUID="1.9", SeriesNumber=3, SeriesDescription="Bone"
    )
    for choice in (3, "3", "bone", "1.9", "@2"):
        assert len(read_volume(tmp_path, series=choice).hu) == 3
    with pytest.raises(InputError, match=r"none of them match '7'.*series=2 \(Lung 3, 4 slices"):
        read_volume(tmp_path, series=7)


def test_phases_within_one_series_are_told_apart_but_rotations_are_not(tmp_path):
    for number in (1, 2):
        ct_series(tmp_path / "phases", prefix=f"p{number}", AcquisitionNumber=number)
        ct_series(
            tmp_path / "axial", np.add([0, 2], 4 * number), prefix=f"r{number}", AcquisitionNumber=number
        )
    assert [(len(s), s.contiguous) for s in list_series(tmp_path / "phases")] == [(4, True)] * 2
    assert [(len(s), s.contiguous) for s in list_series(tmp_path / "axial")] == [(4, True)]


def test_whatever_is_no_ct_slice_is_passed_over(tmp_path):
    ct_series(tmp_path / "deep/er")
    ct_series(tmp_path / ".partial-0", SeriesInstanceUID="1.8")
    save(ct_image((0, 0, 0), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]), tmp_path / "scout")
    save(ct_image((0, 0, 0), SOPClassUID=uid.MRImageStorage, Modality="MR"), tmp_path / "mr.dcm")
    view = ct_image((0, 0, 0), SeriesInstanceUID="1.7")
    view.add_new(0x70311001, "FL", 0.5)
    for name in "abc":
        save(view, tmp_path / "projections" / name)
    (tmp_path / "notes.txt").write_text("contrast given")
    (tmp_path / "empty").touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    assert [len(series) for series in list_series(tmp_path)] == [4]
    with pytest.raises(InputError, match="3 × projection data"):
        read_volume(tmp_path / "projections")


def test_a_file_without_preamble_or_extension_is_read(tmp_path):
    image = ct_image((0, 0, 0))
    del image.file_meta
    image.save_as(tmp_path / "IM1", implicit_vr=True, little_endian=True)
    volume = read_volume(tmp_path)
    np.testing.assert_allclose(volume.hu, ramp(positions(volume)), atol=0.07)


def test_slices_without_positions_are_stacked_by_number_with_a_notice(tmp_path):
    ct_series(tmp_path, ImagePositionPatient=None, ImageOrientationPatient=None)
    with pytest.warns(UserWarning, match="lack a position"):
        volume = read_volume(tmp_path)
    assert volume.spacing == (2, 1.5, 2)
    assert volume.hu.diff(dim=0).unique().tolist() == [14]


@pytest.mark.parametrize("compressed", [False, True])
def test_each_frame_of_an_enhanced_file_has_its_own_position_and_rescale(tmp_path, compressed):
    def group(**sequences):
        groups = Dataset()
        for name, tags in sequences.items():
            setattr(groups, name, [item := Dataset()])
            item.update(tags)
        return groups

    stored = np.arange(3 * 32 * 32, dtype=np.int16).reshape(3, 32, 32)
    image = ct_image((0, 0, 0), stored=stored, SOPClassUID=uid.EnhancedCTImageStorage, PixelSpacing=None)
    image.SharedFunctionalGroupsSequence = [group(PixelMeasuresSequence={"PixelSpacing": [0.5, 0.75]})]
    image.PerFrameFunctionalGroupsSequence = [
        group(
            PlanePositionSequence={"ImagePositionPatient": [0, 0, z]},
            PlaneOrientationSequence={"ImageOrientationPatient": list(AXIAL)},
            PixelValueTransformationSequence={"RescaleSlope": 2, "RescaleIntercept": -1000 - z},
        )
        for z in (6, 0, 3)
    ]
    if compressed:
        image.file_meta.TransferSyntaxUID = uid.JPEG2000Lossless
        frames = [imagecodecs.jpeg2k_encode(frame, codecformat="J2K", reversible=True) for frame in stored]
        image.PixelData = pydicom.encaps.encapsulate(frames)
    volume = read_volume(save(image, tmp_path / "enhanced.dcm"))
    assert volume.spacing == (3, 0.5, 0.75)
    np.testing.assert_array_equal(
        volume.hu, stored[[1, 2, 0]] * 2 - 1000 - np.array([0, 3, 6])[:, None, None]
    )


@pytest.mark.parametrize(("padding", "declared"), [(-2000, None), (-2000, 63536), (4095, 4095), (1064, 1064)])
def test_padding_is_air_but_tissue_of_the_same_value_is_not(tmp_path, padding, declared):
    stored = np.full(SHAPE, padding, np.int16)
    stored[2:-2, 2:-2], stored[5, 5] = 24, 1064
    image = ct_image((0, 0, 0), stored=stored, RescaleSlope=1, RescaleIntercept=-1024)
    if declared:
        image.add_new("PixelPaddingValue", "US", declared)
    volume = read_volume(save(image, tmp_path / "padded.dcm"))
    assert to_attenuation(volume.hu).nonzero().tolist() == [[0, 5, 5]]
    assert volume.hu[0, 5, 5] == 40


def test_values_that_the_header_says_are_not_hu_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="not HU.*MGML"):
        read_volume(ct_series(tmp_path, RescaleType="MGML"))
    for spelling in ("US", "HU", "Houndsfield Unit"):  # as scanners write it
        read_volume(ct_series(tmp_path, RescaleType=spelling))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_decodes_beside_its_parent():
    file = get_testdata_file("J2K_pixelrep_mismatch.dcm")
    before = _mean(file)
    # One thread, as a DataLoader sets it: torch's OpenMP hangs after a fork.
    with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, [1]) as pool:
        child = pool.map_async(_mean, [file] * 2)
        assert _mean(file) == before
        assert child.get(60) == [before] * 2
    assert _mean(file) == before


def _mean(file):
    return float(read_volume(file).hu.numpy().mean())


def test_a_folder_named_dl_beside_the_user_s_script_does_not_break_the_decoder(tmp_path):
    (tmp_path / "dl").mkdir()
    file = get_testdata_file("J2K_pixelrep_mismatch.dcm")
    program = f"import ctlearn as ct; print(ct.read_volume({file!r}).hu.numpy().mean()); import dl"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    assert float(printed) == pytest.approx(_mean(file))

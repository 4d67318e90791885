"""NIfTI, NumPy, TIFF and HDF5 volumes, in and out."""

import gzip

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from ctlearn import InputError, Volume, read_volume, write_volume
from ctlearn.io import list_series
from tests.dicom_files import positions, ramp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HU = np.random.default_rng(0).integers(-1000, 2000, (5, 6, 7)).astype(np.float32)
RAS = np.diag([-1.0, -1, 1, 1])
OBLIQUE = nibabel.affines.from_matvec(
    Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [0.5, 0.75, 2], [9, -30, 4]
)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3), st.booleans())
def test_nifti_in_any_orientation_and_scaling_matches_simpleitk(tmp_path_factory, order, signs, qform):
    affine = OBLIQUE[:, [*order, 3]] * [*signs, 1]
    image = nibabel.Nifti1Image(HU.T.astype(np.int16), None)
    (image.set_qform if qform else image.set_sform)(affine, "scanner")
    image.header.set_zooms(nibabel.affines.voxel_sizes(affine))
    image.header.set_slope_inter(0.5, -100)
    image.to_filename(file := tmp_path_factory.mktemp("nifti") / "ct.nii.gz")
    volume, expected = read_volume(file), sitk.DICOMOrient(sitk.ReadImage(file), "LPS")
    np.testing.assert_array_equal(volume.hu, sitk.GetArrayFromImage(expected))
    np.testing.assert_allclose(
        positions(volume)[1, 2, 3], expected.TransformIndexToPhysicalPoint((3, 2, 1)), atol=1e-2
    )
    (series,) = list_series(file)
    centers = [positions(single).mean((0, 1, 2)) for single in series.slices()]
    np.testing.assert_allclose(series.centers, centers, atol=1e-6)
    np.testing.assert_allclose(centers, positions(volume).mean((1, 2)), atol=1e-6)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(("unit", "scale"), [("meter", 1000), ("micron", 0.001), ("unknown", 1)])
def test_nifti_lengths_become_millimetres_in_either_byte_order(tmp_path, kind, unit, scale):
    image = kind(HU.T[..., None], RAS, kind.header_class(endianness=">"))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(tmp_path / "ct.nii")
    (tmp_path / "ct.nii").rename(tmp_path / "unpacked by a browser.NII.GZ")
    volume = read_volume(tmp_path)
    assert volume.spacing == pytest.approx([scale] * 3)
    np.testing.assert_array_equal(volume.hu, HU)


def test_a_flat_nifti_without_orientation_is_one_slice_with_a_notice(tmp_path):
    nibabel.Nifti1Image(HU[0].T, None).to_filename(tmp_path / "ct.nii")
    with pytest.warns(UserWarning, match="no orientation"):
        np.testing.assert_array_equal(read_volume(tmp_path / "ct.nii").hu, HU[:1])


def test_a_sheared_nifti_is_resampled(tmp_path):
    affine = np.eye(4)
    affine[1, 2] = 0.3
    hu = ramp(positions(Volume(HU, affine=affine)))
    nibabel.Nifti1Image(hu.T, RAS @ affine).to_filename(tmp_path / "ct.nii")
    with pytest.warns(UserWarning, match="sheared"):
        volume = read_volume(tmp_path / "ct.nii")
    np.testing.assert_allclose(volume.affine[:3, :3], np.eye(3), atol=1e-6)
    np.testing.assert_allclose(volume.hu[:, 2:-2], ramp(positions(volume))[:, 2:-2], atol=1e-3)


def test_a_4d_nifti_is_a_series_per_volume_and_a_mask_is_none(tmp_path):
    nibabel.Nifti1Image(np.stack([HU, HU + 1]).T, RAS).to_filename(tmp_path / "ct.nii.gz")
    nibabel.Nifti1Image((HU > 0).astype(np.uint8).T, RAS).to_filename(tmp_path / "labels.nii.gz")
    with pytest.raises(InputError, match=r"2 series.*series=@2 \(ct.nii.gz \(volume 2\), 5 slices"):
        read_volume(tmp_path)
    np.testing.assert_array_equal(read_volume(tmp_path, series="@2").hu, HU + 1)


def test_simpleitk_reads_written_nifti_at_the_same_hu_and_position(tmp_path):
    volume = Volume(HU + 0.25, affine=OBLIQUE)
    write_volume(volume, tmp_path / "ct.nii.gz", description="dl_piccs")
    image = sitk.ReadImage(tmp_path / "ct.nii.gz")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), volume.hu)
    np.testing.assert_allclose(
        image.TransformIndexToPhysicalPoint((6, 5, 4)), positions(volume)[4, 5, 6], atol=1e-4
    )
    assert b"dl_piccs" in gzip.decompress((tmp_path / "ct.nii.gz").read_bytes())[:348]


@pytest.mark.parametrize("name", ["a.nii", "A.NII.GZ", "a b,[é]=.tif", "a.tiff", "a.h5"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 6, 7), (3, 6, 3), (4, 1, 4)])
def test_what_is_written_is_read_back(tmp_path, name, shape):
    volume = Volume(HU[: shape[0], : shape[1], : shape[2]] - 900.5, affine=OBLIQUE)
    write_volume(volume, tmp_path / "new" / name, description="tv, weight=0.1\nμ")
    again = read_volume(tmp_path / "new" / name)
    assert again.hu.equal(volume.hu)
    np.testing.assert_allclose(again.affine, OBLIQUE, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.npy", np.load),
        ("a.tif", tifffile.imread),
        ("a.h5", lambda file: h5py.File(file)["volume"][()]),
        ("a.nii", lambda file: nibabel.load(file).get_fdata().T),
    ],
)
def test_attenuation_is_written_on_request_and_not_clamped(tmp_path, name, read):
    write_volume(Volume([[-1100.0, -1000], [0, 1000]], 1), tmp_path / name, units="attenuation", water=0.02)
    np.testing.assert_allclose(read(tmp_path / name).ravel(), [-0.002, 0, 0.02, 0.04], atol=1e-8)
    if name in ("a.tif", "a.h5"):  # these record the unit
        np.testing.assert_allclose(
            read_volume(tmp_path / name).hu.ravel(), [-1100, -1000, 0, 1000], atol=1e-3
        )


@pytest.mark.parametrize("dtype", [">i2", "<f8", "<f2"])
def test_a_numpy_volume_needs_its_spacing(tmp_path, dtype):
    np.save(tmp_path / "ct.npy", np.asfortranarray(HU.astype(dtype))[None])
    with pytest.raises(InputError, match=r"ct\.npy.*spacing=\[z,y,x\]"):
        read_volume(tmp_path / "ct.npy")
    volume = read_volume(tmp_path / "ct.npy", spacing=(2, 0.5, 0.75))
    assert volume.spacing == (2, 0.5, 0.75)
    np.testing.assert_array_equal(volume.hu, HU)


def test_tiff_pages_and_folders_of_slices_are_stacked_in_natural_order(tmp_path):
    pages = [Image.fromarray(image) for image in HU]
    pages[0].save(tmp_path / "pages.tif", save_all=True, append_images=pages[1:], compression="tiff_lzw")
    (tmp_path / "slices").mkdir()
    for number, image in enumerate(HU, 8):
        tifffile.imwrite(tmp_path / f"slices/z{number}.tif", image)
        tifffile.imwrite(tmp_path / "appended.tif", image, append=True)
    for name in ("pages.tif", "appended.tif", "slices"):
        np.testing.assert_array_equal(read_volume(tmp_path / name, spacing=1).hu, HU)
    (tmp_path / "slices/z10.tif").unlink()
    with pytest.raises(InputError, match=r"skip between z9\.tif and z11\.tif"):
        read_volume(tmp_path / "slices", spacing=1)
    tifffile.imwrite(tmp_path / "slices/z10.tif", HU[0, :3])
    with pytest.raises(InputError, match=r"z10\.tif is 3 × 7"):
        read_volume(tmp_path / "slices", spacing=1)


def test_an_imagej_stack_brings_its_spacing(tmp_path):
    metadata = {"axes": "ZYX", "unit": "micron", "spacing": 50}
    tifffile.imwrite(tmp_path / "ct.tif", HU, imagej=True, resolution=(1 / 20, 1 / 25), metadata=metadata)
    assert read_volume(tmp_path / "ct.tif").spacing == pytest.approx((0.05, 0.025, 0.02))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ((HU + 1000) * 2e-5, "attenuation"),
        ((HU + 1000) // 12, "8-bit"),
        (HU + 1024, "offset such as 1024"),
        (HU * 1000, "scale"),
        (HU / 10 - 2000, "twice"),
    ],
)
def test_values_that_cannot_be_hu_get_a_warning_that_says_why(tmp_path, values, cause):
    np.save(tmp_path / "ct.npy", values)
    with pytest.warns(UserWarning, match=f"ct.npy.*unlike HU.*{cause}"):
        read_volume(tmp_path / "ct.npy", spacing=1)

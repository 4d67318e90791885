"""OME-Zarr, folders of TIFF slices and 16 bits, each through a reader that is not ours."""

import warnings

import h5py
import ngff_zarr
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage.measure import block_reduce

from ctlearn import InputError, Volume, read_volume, write_volume
from ctlearn.io import check_output

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HU = np.random.default_rng(0).uniform(-1000, 3000, (5, 6, 7)).astype(np.float32)
AFFINE = np.array([[0.5, 0, 0, 9], [0, 0.75, 0, -30], [0, 0, 2, 4], [0, 0, 0, 1]])
VOLUME = Volume(HU, affine=AFFINE)
HALF_STEP = 4000 / 65535 / 2 + 1e-3


def test_ome_zarr_is_a_valid_pyramid_with_its_spacing_and_position(tmp_path):
    hu = np.random.default_rng(0).uniform(-1000, 3000, (35, 517, 9)).astype(np.float32)
    write_volume(Volume(hu, affine=AFFINE), tmp_path / "a.zarr")
    levels = ngff_zarr.from_ngff_zarr(tmp_path / "a.zarr", validate=True).images
    assert [level.data.shape[1] for level in levels] == [517, 259, 130, 65, 33]
    assert levels[0].axes_units == dict.fromkeys("zyx", "millimeter")
    for k, level in enumerate(levels):
        np.testing.assert_allclose(level.data, hu, atol=1e-2)
        assert level.scale == {"z": 2 * 2**k, "y": 0.75 * 2**k, "x": 0.5 * 2**k}
        corner = [level.translation[axis] - level.scale[axis] / 2 for axis in "zyx"]
        assert corner == [3, -30.375, 8.75]
        hu = block_reduce(hu, 2, np.nanmean, cval=np.nan)


def test_another_program_s_ome_zarr_is_read(tmp_path):
    units = dict.fromkeys("zyx", "micrometer")
    image = ngff_zarr.to_ngff_image(HU, dims="zyx", scale={"z": 50, "y": 20, "x": 25}, axes_units=units)
    ngff_zarr.to_ngff_zarr(tmp_path / "a.zarr", ngff_zarr.to_multiscales(image, []))
    volume = read_volume(tmp_path / "a.zarr")
    np.testing.assert_array_equal(volume.hu, HU)
    assert volume.spacing == pytest.approx((0.05, 0.02, 0.025))


def test_a_folder_of_tiff_slices_has_one_file_for_each(tmp_path):
    write_volume(VOLUME, tmp_path / "slices", format="tif")
    files = sorted((tmp_path / "slices").iterdir())
    np.testing.assert_array_equal([np.asarray(Image.open(file)) for file in files], HU)
    assert [float(n) for n in Image.open(files[0]).info["resolution"]] == pytest.approx([2, 1 / 0.75])
    assert read_volume(files[3]).affine[2, 3] == 10


def in_tiff(file):
    with Image.open(file) as image:
        header = dict(line.split("=", 1) for line in image.tag_v2[270].splitlines() if "=" in line)
        assert header["cf"] == "0"  # ImageJ's straight line
        return np.asarray(image), float(header["c1"]), float(header["c0"])


def in_attributes(array, attributes):
    return array[0], attributes["scale_factor"], attributes["add_offset"]


def in_itk(file):
    image = sitk.ReadImage(file)
    scale = (float(image.GetMetaData(f"ctlearn_{name}")) for name in ("scale_factor", "add_offset"))
    return sitk.GetArrayFromImage(image)[0], *scale


def in_nifti(file):
    proxy = nibabel.load(file).dataobj
    return proxy.get_unscaled().T[0], proxy.slope, proxy.inter


READERS = {
    "a.nii.gz": in_nifti,
    "a.tif": in_tiff,
    "slices": lambda path: in_tiff(min(path.iterdir())),
    "a.h5": lambda path: in_attributes(h5py.File(path)["volume"], h5py.File(path)["volume"].attrs),
    "a.zarr": lambda path: in_attributes(zarr.open(path)["0"], zarr.open(path).attrs["ctlearn"]),
    "a.nrrd": in_itk,
    "a.mhd": in_itk,
}


@pytest.mark.parametrize("name", READERS)
def test_sixteen_bits_record_their_scale(tmp_path, name):
    write_volume(VOLUME, tmp_path / name, dtype="uint16", format="tif" if name == "slices" else None)
    first, scale, offset = READERS[name](tmp_path / name)
    assert first.dtype == np.uint16
    np.testing.assert_allclose(first * scale + offset, HU[0], atol=HALF_STEP)


@settings(max_examples=15)
@given(st.sampled_from([*READERS]), st.sampled_from(["float32", "uint16"]), st.booleans(), st.booleans())
def test_what_is_written_is_read_back(tmp_path_factory, name, dtype, attenuation, blank):
    path, hu = tmp_path_factory.mktemp("out") / name, HU[:1] * 0 - 1000 if blank else HU
    options = {"units": "attenuation" if attenuation else "hu", "format": "tif" if name == "slices" else None}
    write_volume(Volume(hu, affine=AFFINE), path, dtype=dtype, water=0.05, **options)
    volume = read_volume(path)
    np.testing.assert_allclose(volume.hu, hu, atol=HALF_STEP)
    np.testing.assert_allclose(volume.affine, AFFINE)


@pytest.mark.parametrize(("name", "format"), [("a.zarr", None), ("slices", "tif")])
def test_a_folder_is_replaced_only_while_it_holds_nothing_of_the_user_s(tmp_path, name, format):
    write_volume(VOLUME, tmp_path / name, format=format)
    write_volume(Volume(HU[:2], 1), tmp_path / name, format=format, overwrite=True)
    assert len(read_volume(tmp_path / name).hu) == 2
    (tmp_path / name / "labels").mkdir()
    with pytest.raises(InputError, match="never replaced"):
        write_volume(VOLUME, tmp_path / name, format=format, overwrite=True)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.npy", {"dtype": "uint16"}, "cannot record the scale"),
        ("a.nii", {"dtype": "uint8"}, "Unknown dtype"),
        ("a.nii", {"format": "tif"}, "does not suit format=tif"),
        ("slices", {"format": "nrrd"}, "dicom or tif slices"),
    ],
)
def test_options_that_contradict_the_name_are_refused(tmp_path, name, options, cause):
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.mha", "NDims = 3\nDimSize = 7 6 5\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n"),
        ("a.nrrd", "NRRD0005\ntype: float\ndimension: 3\nsizes: 7 6 5\nendian: little\nencoding: raw\n\n"),
        ("a.nii", None),
    ],
)
def test_a_header_without_a_voxel_size_needs_one(tmp_path, name, header):
    if header is None:
        fields = nibabel.Nifti1Image(HU.T, None).header
        fields["pixdim"][1:4] = 0
    start = fields.binaryblock + bytes(4) if header is None else header.encode()
    (tmp_path / name).write_bytes(start + HU.tobytes())
    with pytest.raises(InputError, match=r"no voxel size.*spacing=\[z,y,x\]"):
        read_volume(tmp_path / name)
    with warnings.catch_warnings(action="ignore"):  # of the orientation
        volume = read_volume(tmp_path / name, spacing=(2, 0.75, 0.5))
    assert volume.spacing == pytest.approx((2, 0.75, 0.5))
    np.testing.assert_array_equal(volume.hu, HU)

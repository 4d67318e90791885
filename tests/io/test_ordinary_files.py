"""Files as ImageJ, MATLAB, ITK, anonymisers and older DICOM writers make them."""

import warnings

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import SimpleITK as sitk
import tifffile
from pydicom import DataElement, Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

import ctlearn as ct
from ctlearn import InputError
from ctlearn.io import list_series
from tests.dicom_files import ct_image, ct_series, positions, save
from tests.io.scans import BEAM, LINES, PARALLEL, VIEWS, assert_reads

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HU = np.random.default_rng(0).integers(-1000, 1000, (5, 12, 16)).astype(np.int16)


def assert_volume(path, spacing, hu=HU, warning=None, **options):
    with pytest.warns(UserWarning) if warning else warnings.catch_warnings() as caught:  # noqa: PT030
        volume = ct.read_volume(path, **{"spacing": spacing} if options.pop("give", False) else {}, **options)
    assert not warning or any(warning in str(w.message) for w in caught), [str(w.message) for w in caught]
    np.testing.assert_allclose(volume.hu, hu, atol=1e-3)
    assert volume.spacing == pytest.approx(spacing)
    return volume


@pytest.mark.parametrize(
    ("header", "spacing"),
    [
        ({"unit": "mm"}, (1, 0.5, 0.5)),
        ({"unit": "\\u00B5m", "spacing": 4}, (0.004, 0.0005, 0.0005)),
        ({"unit": "cm", "zunit": "mm", "spacing": -3}, (3, 5, 5)),
        ({"unit": "inch"}, (25.4, 12.7, 12.7)),
    ],
)
@pytest.mark.parametrize("truncate", [False, True])
def test_imagej_stacks(tmp_path, header, spacing, truncate):
    header |= {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    stored = (HU.astype(int) + 32768).astype(np.uint16)
    how = {"imagej": True, "byteorder": ">", "resolution": (2, 2), "truncate": truncate}
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata=header, **how)
    assert_volume(tmp_path / "a.tif", spacing)


@pytest.mark.parametrize("samples", [3, 4])
@pytest.mark.parametrize("planar", [False, True])
def test_grey_pictures_saved_as_colour(tmp_path, samples, planar):
    counts = np.round(250 * np.exp(-VIEWS)).astype(np.uint8)
    colour = np.stack([counts] * 3 + [np.full_like(counts, 255)] * (samples - 3), 1 if planar else -1)
    how = {"photometric": "rgb", "planarconfig": "separate" if planar else "contig"}
    tifffile.imwrite(tmp_path / "a.tif", colour, **how)
    assert_reads(LINES, tmp_path / "a.tif", BEAM, flats=250, atol=0.01)
    colour[5, 1, 1, 1] += 1
    tifffile.imwrite(tmp_path / "a.tif", colour, **how)
    with pytest.raises(InputError, match="colour picture"):
        ct.read_scan(tmp_path / "a.tif", BEAM, flats=250)


def test_views_in_several_stacks(tmp_path):
    for k, part in enumerate(np.split(VIEWS, [5, 11]), 9):
        tifffile.imwrite(tmp_path / f"part{k}.tif", part, photometric="minisblack", compression="zlib")
    assert_reads(LINES, tmp_path / "part*.tif", PARALLEL)
    with pytest.warns(UserWarning, match="3 stacks were joined into one of 12"):
        assert_reads(LINES[1:], tmp_path, PARALLEL, slices=[1, 2])


def test_quoted_numbers_in_a_geometry_file(tmp_path):
    np.save(tmp_path / "a.npy", LINES[0])
    text = '{"type": "parallel", "bin_size": "0.5", "arc_degrees": "180", "grid": {"shape": ["8", "9"]},'
    text += '"photons": "1e4"}'
    (tmp_path / "g.json").write_text(text)
    scan = ct.read_scan(tmp_path / "a.npy", tmp_path / "g.json")
    assert (scan.geometry.bin_size, scan.grid.shape, scan.photons) == (0.5, (8, 9), 1e4)


@pytest.mark.parametrize("compress", [False, True])
def test_a_matlab_workspace(tmp_path, compress):
    cells = np.empty(12, object)
    cells[:] = list(VIEWS)
    matrix = scipy.sparse.csc_matrix(([1.0], ([0], [0])), shape=(2_000_000, 2**18))
    workspace = {
        "A": matrix,
        "note": "80 kV",
        "wave": 1j * np.eye(3),
        "none": np.zeros((0, 0)),
        "mask": np.eye(3, dtype=bool),
    }
    for value, expected in ((LINES[0], LINES[0]), (cells, LINES), ({"A": matrix, "m": LINES[0]}, LINES[0])):
        scipy.io.savemat(tmp_path / "a.mat", workspace | {"m": value}, do_compression=compress)
        assert_reads(expected, tmp_path / "a.mat", BEAM)


def test_matlab_73_text_and_empty_matrices_are_no_numbers(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["p"] = LINES[0].T
        file.create_dataset("names", data=np.ones((4, 4), np.uint16)).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )
        file.create_dataset("dark", data=np.zeros(2, np.uint64)).attrs["MATLAB_empty"] = 1
    assert_reads(LINES[0], tmp_path / "a.mat", BEAM)
    with pytest.raises(InputError, match="no array 'dark'"):
        ct.read_scan(tmp_path / "a.mat", BEAM, dataset="dark")


def test_volumes_from_matlab_and_numpy_archives(tmp_path):
    np.savez(tmp_path / "a.npz", ct=HU, z=np.arange(5))
    assert_volume(tmp_path / "a.npz", (2, 1, 1), give=True)
    scipy.io.savemat(tmp_path / "a.mat", {"V": HU.transpose(1, 2, 0)})
    assert_volume(tmp_path / "a.mat", (2, 1, 1), warning="The last was taken", give=True)


TURN = np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
ITK = ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"]


@pytest.mark.parametrize("name", ITK)
@pytest.mark.parametrize("compress", [False, True])
def test_what_itk_writes(tmp_path, name, compress):
    image = sitk.GetImageFromArray(HU[::-1].copy())
    image.SetSpacing((0.5, 0.7, 2))
    image.SetOrigin((10, -20, 30))
    image.SetDirection((TURN * [1, 1, -1]).ravel().tolist())
    sitk.WriteImage(image, path := tmp_path / name, compress)
    volume = assert_volume(path, (2, 0.7, 0.5))
    np.testing.assert_allclose(positions(volume)[0, 3, 2], image.TransformIndexToPhysicalPoint((2, 3, 4)))
    assert [len(series) for series in list_series(tmp_path)] == [5]

    voxels = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    voxels.write_bytes(voxels.read_bytes()[:-30])
    with pytest.raises(InputError, match="short"):
        ct.read_volume(path)
    if voxels != path:
        voxels.unlink()
        with pytest.raises(InputError, match=f"{voxels.name}, which is missing"):
            ct.read_volume(path)
    flat = sitk.GetImageFromArray(HU[0])
    flat.SetSpacing((0.5, 0.7))
    sitk.WriteImage(flat, path, compress)
    assert_volume(path, (1, 0.7, 0.5), HU[:1], "no orientation" * (name[2] == "n"))


@pytest.mark.parametrize("name", [*ITK, "a.nii", "a.nii.gz"])
def test_itk_reads_what_we_write(tmp_path, name):
    affine = np.eye(4)
    affine[:3] = np.c_[TURN * [0.5, 0.7, 2], [10, -20, 30]]
    ct.write_volume(volume := ct.Volume(HU, affine=affine), path := tmp_path / name, description="tv\nµ")
    image = sitk.ReadImage(path)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), HU)
    np.testing.assert_allclose(
        image.TransformIndexToPhysicalPoint((2, 3, 4)), positions(volume)[4, 3, 2], atol=1e-5
    )
    ct.write_volume(volume, path, units="attenuation", water=0.05, overwrite=True)
    np.testing.assert_allclose(sitk.GetArrayFromImage(sitk.ReadImage(path)), (HU + 1000) * 5e-5, atol=1e-7)
    assert_volume(path, (2, 0.7, 0.5))


def test_nrrd_in_other_spaces_and_units(tmp_path):
    header = {"space": "right-anterior-superior", "space directions": np.diag([500, 700, 2000])}
    nrrd.write(str(tmp_path / "a.nrrd"), HU[:, ::-1, ::-1].T, header | {"space units": ["um"] * 3})
    assert_volume(tmp_path / "a.nrrd", (2, 0.7, 0.5))


@pytest.mark.parametrize(
    "source",
    [
        "HeaderSize = -1\nElementDataFile = all.raw",
        "ElementDataFile = z%02d 0 4 1",
        "ElementDataFile = LIST\nz00\nz01\nz02\nz03\nz04",
    ],
)
def test_metaimage_headers_for_raw_files(tmp_path, source):
    (tmp_path / "all.raw").write_bytes(b"vendor" + HU.astype(">i2").tobytes())
    for z, image in enumerate(HU):
        image.astype(">i2").tofile(tmp_path / f"z{z:02}")
    header = "NDims = 3\nDimSize = 16 12 5\nElementType = MET_SHORT\nElementSize = 1 1 3\n"
    header += "ElementByteOrderMSB = True\n"
    (tmp_path / "a.mhd").write_text(f"{header}{source}\n")
    assert_volume(tmp_path / "a.mhd", (3, 1, 1))


@pytest.mark.parametrize(
    ("qform", "warning"),
    [([0.5, 0.5, 2.5], "but its pixdim 0.5 × 0.5 × 2.5"), ([1, -1, 1], "place it differently")],
)
def test_nifti_headers_that_disagree(tmp_path, qform, warning):
    image = nibabel.Nifti1Image(HU.T, np.diag([-1.0, -1, 1, 1]))
    image.header.set_qform(np.diag([*qform, 1]), 1)
    image.to_filename(tmp_path / "a.nii")
    assert_volume(tmp_path / "a.nii", (1, 1, 1), warning=warning)


def test_an_hdf5_affine_that_disagrees_with_its_spacing(tmp_path):
    ct.write_volume(ct.Volume(HU, 1), tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["volume"].attrs["spacing"] = [3, 1, 1]
    assert_volume(tmp_path / "a.h5", (1, 1, 1), warning="but its spacing 3 × 1 × 1")


def write_slices(folder, change, **tags):
    for z, pixels in enumerate(HU):
        image = ct_image((-4, -3, 2 * z), stored=pixels, InstanceNumber=z + 1, **tags)
        change(image, z)
        with warnings.catch_warnings(action="ignore"):
            save(image, folder / f"{z}.dcm")


def set_raw(image, keyword, text):
    value = (text + " " * (len(text) % 2)).encode()
    image[keyword] = RawDataElement(Tag(keyword), "DS", len(value), value, 0, False, True)
    image.set_original_encoding(False, True, "iso8859")


def commas(image, z):
    for keyword, text in {
        "PixelSpacing": "1,5\\2,0",
        "ImagePositionPatient": f"0,5\\0\\{2 * z},0",
        "RescaleSlope": "1,0",
    }.items():
        set_raw(image, keyword, text)


def own_uids(image, z):
    image.SeriesInstanceUID, image.StudyInstanceUID = uid.generate_uid(), uid.generate_uid()


def retired(image, z):
    for keyword in ("ImagePosition", "ImageOrientation"):
        setattr(image, keyword, image.pop(f"{keyword}Patient").value)
    del image.SamplesPerPixel, image.PhotometricInterpretation, image.BitsStored


CHANGES = {
    "commas": (commas, None),
    "own uids": (own_uids, "were joined"),
    "retired": (retired, None),
    "garbage": (lambda image, z: set_raw(image, "SliceThickness", "REMOVED"), None),
    "zero positions": (lambda image, z: image.update({"ImagePositionPatient": [0, 0, 0]}), "InstanceNumber"),
    "one position": (
        lambda image, z: image.update({"ImagePositionPatient": [1, 2, 3], "SliceLocation": 2 * z}),
        "SliceLocation",
    ),
    "no numbers": (
        lambda image, z: (image.pop("ImagePositionPatient"), image.pop("InstanceNumber")),
        "file names",
    ),
    "a rescale that changes nothing": (lambda image, z: z and image.update({"RescaleIntercept": 0}), None),
}


@pytest.mark.parametrize("name", CHANGES)
def test_dicom_from_anonymisers_and_older_writers(tmp_path, name):
    write_slices(tmp_path, CHANGES[name][0])
    assert_volume(tmp_path, (2, 1.5, 2), warning=CHANGES[name][1])


def test_a_slice_that_lacks_the_others_rescale(tmp_path):
    write_slices(tmp_path, lambda image, z: z and image.update({"RescaleIntercept": -24}))
    with pytest.raises(InputError, match=r"no rescale to HU: 0\.dcm"):
        ct.read_volume(tmp_path)


def test_lone_slices_of_different_series_stay_apart(tmp_path):
    for k, depth in enumerate([0, 3, 4, 9]):
        ct_series(tmp_path, [depth], prefix=f"{k}_", SeriesInstanceUID=f"1.2.{k}")
    assert [len(series) for series in list_series(tmp_path)] == [1] * 4


def test_secondary_captures_as_matlab_writes_them(tmp_path):
    absent = dict.fromkeys(
        ["PixelSpacing", "ImagePositionPatient", "ImageOrientationPatient", "SliceThickness"]
    )
    write_slices(tmp_path, own_uids, SOPClassUID=uid.SecondaryCaptureImageStorage, Modality="OT", **absent)
    with pytest.raises(InputError, match="give spacing="):
        ct.read_volume(tmp_path)
    assert_volume(tmp_path, (3, 0.5, 0.7), warning="lack a position", give=True)


@pytest.mark.parametrize(
    ("tags", "hu", "warning"),
    [
        ({"SpacingBetweenSlices": 3}, HU, "stacked in order, 3 mm apart"),
        ({"SpacingBetweenSlices": -3}, HU[::-1], "stacked in order"),
        ({"GridFrameOffsetVector": [0, 3, 6, 9, 12]}, HU, None),
    ],
)
def test_multi_frame_files_without_functional_groups(tmp_path, tags, hu, warning):
    assert_volume(save(ct_image((0, 0, 5), stored=HU, **tags), tmp_path / "a.dcm"), (3, 1.5, 2), hu, warning)


def test_a_header_that_contradicts_its_functional_groups(tmp_path):
    (measures := Dataset()).PixelSpacing = [0.5, 0.5]
    (shared := Dataset()).PixelMeasuresSequence = [measures]
    save(ct_image((0, 0, 0), stored=HU[0], SharedFunctionalGroupsSequence=[shared]), tmp_path / "a.dcm")
    assert_volume(tmp_path, (2, 0.5, 0.5), HU[:1], "disagree on PixelSpacing")


def test_a_lookup_table_in_place_of_a_rescale(tmp_path):
    (table := Dataset()).add(DataElement("LUTDescriptor", "US", [2000, 0, 16]))
    table.add(DataElement("LUTData", "US", list(range(0, 4000, 2))))
    save(
        ct_image((0, 0, 0), stored=(HU[0] + 1000).astype(np.uint16), ModalityLUTSequence=[table]),
        tmp_path / "a.dcm",
    )
    assert_volume(tmp_path, (2, 1.5, 2), 2 * (HU[:1] + 1000), "unlike HU")


def test_undeclared_padding_becomes_air(tmp_path):
    stored = np.pad(HU[0, 1:-1, 1:-1] + 1024, 1, constant_values=-2000).astype(np.uint16)
    save(ct_image((0, 0, 0), stored=stored, RescaleIntercept=-1024), tmp_path / "a.dcm")
    expected = np.pad(HU[0, 1:-1, 1:-1], 1, constant_values=-1000)[None]
    assert_volume(tmp_path / "a.dcm", (2, 1.5, 2), expected, "62512 HU")
    np.save(tmp_path / "a.npy", stored - 1024.0)
    assert_volume(tmp_path / "a.npy", (1, 1, 1), expected, "62512 HU", give=True)


def test_own_uids_with_a_folder_for_each_slice(tmp_path):
    write_slices(tmp_path, own_uids)
    for file in list(tmp_path.iterdir()):
        file.with_suffix("").mkdir()
        file.rename(file.with_suffix("") / "image.dcm")
    assert_volume(tmp_path, (2, 1.5, 2), warning="were joined")

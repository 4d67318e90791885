import numpy as np
import pytest

from ctlearn import InputError
from ctlearn.data.layouts import find_low_dose, pair_slices
from ctlearn.io import list_series
from tests.dicom_files import ct_series


def series(folder, depths, **tags):
    (found,) = list_series(ct_series(folder, depths, **tags))
    return found


def test_slices_are_paired_by_position_whatever_their_names_and_numbers(tmp_path):
    full = series(tmp_path / "full", [0, 2, 4, 6, 8])
    low = series(tmp_path / "quarter", [10, 6, 8, 2], RescaleIntercept=-2047)
    with pytest.warns(UserWarning, match="3 slices have no pair"):
        pairs = list(pair_slices(full, low))
    assert [float(truth.affine[2, 3]) for truth, _ in pairs] == [7, 11, 13]
    for truth, twin in pairs:
        np.testing.assert_array_equal(twin.hu - truth.hu, 1)


def test_the_twin_has_the_same_thickness_and_kernel(tmp_path):
    soft = {"SliceThickness": 1, "ConvolutionKernel": "B30f"}
    full = series(tmp_path / "full", [0, 3, 6], **soft)
    others = [
        series(tmp_path / "thick", [0, 3, 6], **soft | {"SliceThickness": 3}),
        series(tmp_path / "sharp", [0, 3, 6], **soft | {"ConvolutionKernel": "D45f"}),
        series(tmp_path / "elsewhere", [50, 53], **soft),
    ]
    twin = series(tmp_path / "quarter", [0, 3], **soft)
    assert find_low_dose(full, [*others, twin]) is twin
    assert find_low_dose(full, others) is None


def test_series_of_different_scans_are_not_paired(tmp_path):
    full = series(tmp_path / "full", [0, 2])
    with pytest.raises(InputError, match="share no slice position"):
        list(pair_slices(full, series(tmp_path / "between", [1, 3])))
    # The same centre, seen with half as many rows.
    coarse = series(
        tmp_path / "coarse", [0, 2], stored=np.full((6, 16), -500, np.int16), PixelSpacing=[3.3, 2]
    )
    with pytest.raises(InputError, match="differ in their pixels"):
        list(pair_slices(full, coarse))

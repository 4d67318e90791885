"""Files in and out, one module per format."""

from ctlearn.io import dicom  # noqa: F401  first, since it prepares the import of pydicom, which nibabel uses
from ctlearn.io.results import check_output, write_volume
from ctlearn.io.scans import read_scan, write_scan
from ctlearn.io.series import Series
from ctlearn.io.spectrum import read_spectrum
from ctlearn.io.volumes import list_series, read_volume

__all__ = [
    "Series",
    "check_output",
    "list_series",
    "read_scan",
    "read_spectrum",
    "read_volume",
    "write_scan",
    "write_volume",
]

"""Scans from files: our own, and those that scanners and other programs write."""

import os
from pathlib import Path
from typing import Any

from ctlearn.errors import InputError, about
from ctlearn.io.scans.amend import amend
from ctlearn.io.scans.ctpd import projection_files, read_ctpd
from ctlearn.io.scans.measured import read_measured
from ctlearn.io.scans.names import tiff_files
from ctlearn.io.scans.native import check_scan_output, is_native, read_native, write_scan
from ctlearn.io.scans.options import ANY_SCAN, BEAM, Options, collect
from ctlearn.io.series import notice
from ctlearn.physics import Scan

__all__ = ["check_scan_output", "read_scan", "write_scan"]


def read_scan(path: str | os.PathLike[str], geometry: Any = None, **options: Any) -> Scan:
    """Our own .h5 file, a NumPy, MAT, HDF5 or TIFF file, or a folder of TIFF or DICOM-CT-PD files.

    `geometry` is for a file that has none: a scanner's name, a YAML file, a dict like it, a beam or an
    Acquisition. Keywords are the YAML file's options, and override it. docs/formats.md lists them.
    """
    path, given = Path(path).expanduser(), collect(geometry, options)
    with about(path):
        if is_native(path):
            return amend(path, read_native(path), _usable(path, given), own_grid=True)
        if (files := projection_files(path) if path.is_dir() else []) and len(files) > len(tiff_files(path)):
            scan = read_ctpd(path, files, given.pop("z_range", None), given.pop("rotation_axis", None))
            return amend(path, scan, _usable(path, given), own_grid=True)
        if path.suffix.lower() in (".dcm", ".ima") and path.is_file():
            raise InputError("One DICOM file is not a scan. Name the folder of a DICOM-CT-PD series.")
        if "z_range" in given:
            raise InputError("z_range is for DICOM-CT-PD. Choose a part with slices, or with the grid.")
        return amend(path, *read_measured(path, given), own_grid=False)


def _usable(path: Path, given: Options) -> Options:
    if unused := sorted({"geometry" if name in BEAM else name for name in given.keys() - ANY_SCAN}):
        notice(path, f"Its format has no use for these options: {', '.join(unused)}.")
    return given

"""Scans from files: our own, and those that scanners and other programs write."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.devices import on_host
from ctlearn.errors import InputError, about
from ctlearn.io.checks import check_link, reading
from ctlearn.io.dicom.header import DICOM_SUFFIXES
from ctlearn.io.scans.ctpd import projection_files, read_ctpd
from ctlearn.io.scans.names import tiff_files
from ctlearn.io.scans.native import Native, check_scan_output, is_native, write_scan
from ctlearn.io.scans.opening import open_measured
from ctlearn.io.scans.options import ANY_SCAN, BEAM, Options, collect
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.physics import Scan
from ctlearn.preprocessing.source import Source

__all__ = ["check_scan_output", "read_scan", "write_scan"]


@on_host
def read_scan(path: str | os.PathLike[str], geometry: Any = None, **options: Any) -> Scan:
    """Read a scan from a file or a folder, and return its line integrals and geometry as a `Scan`.

    Args:
        path: A ctlearn .h5 file; a NumPy, MAT, HDF5, NeXus or TIFF file; a scanner's .xtekct, .log or .pca; a
            folder of TIFF or DICOM-CT-PD files; or a pattern of TIFF files with *.
        geometry: For a file that has none: a scanner's name, a YAML file, a dict like it, a beam or an
            Acquisition.
        options: Any keys of that YAML file, which they override: the beam's arguments in mm, and those below.

    Keyword Args:
        angles: A list, an array or a text file. Even steps are `arc_degrees`, from `start_degrees`.
        angle_unit: "degrees" or "radians", unless the file says which.
        dataset: The array to read. By default it is the one named sinogram, or the only one with two axes.
        axes: The stored order, from channel, slice, view, row and bin, with a minus before a reversed axis.
            By default it is a Scan's, and [view, row, bin] for TIFF. To a 2D beam, each row is a slice.
        flats: For raw counts: a file, a TIFF folder or pattern, an array's name in the scan's own file,
            FILE:NAME, or one number. Transmissions take 1. Without flats, the values are line integrals.
        darks: Likewise.
        slices: [first, last] of a stack of 2D scans.
        slice_spacing: Their distance in mm, by default the pixel's size at the axis.
        crop: `rows` and `bins`, each [first, last] of the stored detector.
        binning: So many pixels are joined each way.
        z_range: [low, high] of a DICOM-CT-PD series, in mm.
        grid: `shape`, `spacing` and `center`. With a shape or a spacing alone, it fills the same box. One or
            two numbers are meant for y and x.
        photons: As in Scan, like `electronic_noise` and `water`. Flats do not set it: counts are not photons.
        spectrum: A Spectrum, or a table of keV and of each channel's weights.
        scale: A factor for stored line integrals.
        rotation_axis: The stored bin on which the axis falls, counted from 0, in place of `offset`.
        tilt: The degrees by which the axis leans on the detector.
        lean: The degrees by which a cone beam's axis leans toward the source, as in laminography.
        air: Whether the air in each view sets the beam's level.
        rings: Whether stripes and defective pixels are removed.
        zingers: Whether the hits of stray photons are removed.
        calibrate: Whether a cone or fan beam's geometry is refined from the scan itself.
        phase: `delta_beta`, `distance` in mm and `kev`, for Paganin's phase retrieval.
        scatter: "auto", or the strength of a cone beam's scatter.
        hardening: "auto" for an object of one material, or the coefficients of y, y² and so on.

    Unless they are given, `rotation_axis`, `tilt`, `air`, `rings` and `zingers` are "auto": they act where
    the scan shows the need, except in a ctlearn file or DICOM-CT-PD. docs/measured-scans.md explains them.
    What was found and done is logged to the logger "ctlearn", at the level INFO.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> np.save("sinogram.npy", ct.data.example_scan().sinogram[0])
    >>> fan = {"type": "fan", "bin_size": 6, "source_to_center": 600, "source_to_detector": 1000}
    >>> ct.read_scan("sinogram.npy", fan, arc_degrees=360).geometry.shape
    (60, 64)
    """
    file = open_scan(Path(path).expanduser(), collect(geometry, options))
    with about(file.path):
        scan = file.load()
    for finding in file.findings:
        logging.getLogger("ctlearn").info("%s: %s", file.path, finding)
    return scan


def open_scan(path: Path, given: Options) -> ScanFile:
    """Open a scan with the options that `collect` gave. Where the format allows, no view is read yet."""
    with reading(path):
        check_link(path)
        if not path.exists() and not tiff_files(path):
            raise InputError("There is no such file or folder.")
        if is_native(path):
            return _open_complete(path, Native(path), given)
        files = projection_files(path) if path.is_dir() else []
        if len(files) > len(tiff_files(path)):
            source = read_ctpd(path, files, given.pop("z_range", None), given.pop("rotation_axis", None))
            return _open_complete(path, source, given)
        if path.suffix.lower() in DICOM_SUFFIXES and path.is_file():
            raise InputError("One DICOM file is not a scan. Name the folder of a DICOM-CT-PD series.")
        if "z_range" in given:
            raise InputError("z_range is for DICOM-CT-PD. Choose a part with slices, or with the grid.")
        return ScanFile(path, *open_measured(path, given))


def _open_complete(path: Path, source: Source, given: Options) -> ScanFile:
    """Open line integrals that have their geometry. Options may repeat that, but not change it."""
    own = {"offset": 0} | collect(source.geometry, {})
    differing = [
        name for name in given.keys() - ANY_SCAN if not np.array_equal(given[name], own.get(name, ()))
    ]
    if differing:
        names = sorted({"geometry" if name in BEAM else name for name in differing})
        raise InputError(f"It holds line integrals and their geometry, so leave out: {', '.join(names)}.")
    return ScanFile(path, source, given)

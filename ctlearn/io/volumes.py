"""Reads a volume, in whichever format its path names."""

import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from ctlearn.devices import on_host
from ctlearn.errors import InputError, about
from ctlearn.geometry import Grid
from ctlearn.io import metaimage, nifti, nrrd, voxels
from ctlearn.io.checks import check_link
from ctlearn.io.dicom.frames import CAPTURE, PROJECTIONS, Frame, NotAnImage, read_frames
from ctlearn.io.dicom.series import sort_into_series
from ctlearn.io.file_series import FileSeries
from ctlearn.io.scans.names import kinds, natural, tiff_files
from ctlearn.io.series import Series
from ctlearn.physics import Volume

FORMATS = {
    **{".nii": "nifti", ".nii.gz": "nifti", ".npy": "npy"},
    **{".tif": "tiff", ".tiff": "tiff", ".h5": "hdf5", ".hdf5": "hdf5", ".zarr": "zarr"},
    **{".nrrd": "nrrd", ".nhdr": "nrrd", ".mha": "metaimage", ".mhd": "metaimage"},
}
ENDINGS = ".nii, .nii.gz, .nrrd, .mha, .npy, .tif, .h5 or .zarr"
_LISTERS = {"nifti": nifti.list_nifti, "nrrd": nrrd.list_nrrd, "metaimage": metaimage.list_metaimage}


@on_host
def read_volume(
    path: str | os.PathLike[str], *, series: int | str | None = None, spacing: Any = None
) -> Volume:
    """Read a volume in HU and in LPS order from DICOM, NIfTI, NRRD, MetaImage, NumPy, MAT, TIFF or HDF5.

    Args:
        path: A file, an OME-Zarr store, a folder of DICOM or TIFF slices, or a
            pattern of TIFF slices with *.
        series: Which one of several to read: DICOM's series number, a part of the description, the UID, or
            "@2" for the second that the error lists.
        spacing: The voxel size as (z, y, x) in mm, for files that do not record their own.

    >>> import ctlearn as ct
    >>> from pydicom.data import get_testdata_file
    >>> ct.read_volume(get_testdata_file("CT_small.dcm")).hu.shape
    torch.Size([1, 128, 128])
    """
    path = Path(path).expanduser()
    if not path.exists() and "*" in path.name and tiff_files(path):
        return voxels.read_voxels(path, spacing)
    if path.is_dir() and format_of(path) == "zarr":
        return voxels.read_voxels(path, spacing)
    files = _files(path)
    if path.is_file() and (
        format_of(path) not in (None, *_LISTERS) or path.suffix.lower() in (".npz", ".mat")
    ):
        return voxels.read_voxels(path, spacing)
    found, skipped, damaged = _survey(files)
    if spacing is not None and (damaged or skipped[CAPTURE] or not all(one.sized for one in found)):
        found, skipped, damaged = _survey(files, Grid((1, 1, 1), spacing).spacing)
    if not found and path.is_dir() and tiff_files(path) and len(damaged) <= len(tiff_files(path)):
        return voxels.read_voxels(path, spacing)
    if not found and damaged:
        raise next(iter(damaged.values()))
    with about(path):
        if not found:
            held = ", ".join(f"{count} × {what}" for what, count in skipped.items()) or "no files"
            advice = f"Name a DICOM folder, or a {ENDINGS} file."
            advice = "If those are slices, give spacing=[z,y,x], in mm." if skipped[CAPTURE] else advice
            raise InputError(f"It holds no CT slices ({held}). {advice}")
        chosen = _choose(found, series, path)
        if spacing is not None and chosen.sized:
            raise InputError("It records its own voxel size. Leave spacing out.")
    # A damaged file beside the series may be one of its slices, or the volume that was meant.
    folders = {file.parent for file in chosen.files}
    for file, error in damaged.items():
        if file.parent in folders and (series is None or not isinstance(chosen, FileSeries)):
            raise error
    _report(damaged)
    return chosen.read()


def list_series(path: str | os.PathLike[str]) -> list[Series]:
    """List the DICOM series and NIfTI, NRRD and MetaImage volumes under a path, from their headers alone.

    Other files, localizers, projection data and 8-bit masks are passed over; damaged files with a warning.
    """
    path = Path(path).expanduser()
    found, _, damaged = _survey(_files(path))
    if damaged and path.is_file():
        raise next(iter(damaged.values()))
    _report(damaged)
    return found


def format_of(path: Path) -> str | None:
    return next((kind for ending, kind in FORMATS.items() if path.name.lower().endswith(ending)), None)


def _files(path: Path) -> list[Path]:
    """List the files under a path in natural order, following each link once.

    Hidden files, such as unfinished results, are left out.
    """
    if path.is_file():
        return [path]
    check_link(path)
    if not path.is_dir():
        raise InputError(f"{path}: There is no such file or folder.")
    files, seen = [], set()
    for folder, folders, names in os.walk(
        path, followlinks=True, onerror=lambda error: warnings.warn(str(error), stacklevel=1)
    ):
        real = os.path.realpath(folder)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(folder, name) for name in names if not name.startswith(".")]
    return sorted((file for file in files if file.is_file() or not file.exists()), key=natural)


def _survey(
    files: list[Path], spacing: tuple[float, ...] | None = None
) -> tuple[list[Series], Counter[str], dict[Path, InputError]]:
    """Return the series in these files, a count of what else they hold, and the errors of damaged ones."""
    frames: list[Frame] = []
    volumes: list[Series] = []
    skipped: Counter[str] = Counter()
    damaged: dict[Path, InputError] = {}
    projections, strangers = set(), []
    for file in files:
        try:
            check_link(file)
            # A raw scan has some 30,000 files of a few sizes, so each size in its folder is opened once.
            likeness = (file.parent, file.stat().st_size)
            if likeness in projections:
                raise NotAnImage(PROJECTIONS)
            lister = _LISTERS.get(format_of(file) or "")
            if lister:
                listed = lister(file)
                if listed[0].is_mask and len(files) > 1:
                    raise NotAnImage("an 8-bit mask")
                volumes += [one.with_spacing(spacing) for one in listed]
            else:
                frames += read_frames(file, spacing)
        except NotAnImage as other:
            skipped[str(other)] += 1
            if str(other) == PROJECTIONS:
                projections.add(likeness)
            elif str(other) == "another format":
                strangers.append(file)
        except InputError as error:
            damaged[file] = error
    # A download that failed leaves an empty file, or a placeholder, under a slice's name.
    read = {frame.path for frame in frames}
    for group in kinds([file for file in strangers if file.stat().st_size < 1024] + [*read]).values():
        folders = {file.parent for file in group if file in read}
        damaged |= {
            file: InputError(f"{file}: It is named like a slice, but holds no image. Copy it again.")
            for file in group
            if file not in read and file.parent in folders and file.suffix == group[-1].suffix
        }
    return [*sort_into_series(frames), *volumes], skipped, damaged


def _report(damaged: dict[Path, InputError]) -> None:
    if damaged:
        more = f", with {len(damaged) - 1} more that cannot be read" if len(damaged) > 1 else ""
        warnings.warn(f"{next(iter(damaged.values()))} It was left out{more}.", stacklevel=3)


def _choose(found: list[Series], wanted: int | str | None, root: Path) -> Series:
    text = str(wanted)
    matches = found
    if wanted is not None:
        matches = [
            one
            for place, one in enumerate(found, 1)
            if text in (f"@{place}", str(one.number), one.uid) or text.lower() == one.description.lower()
        ] or [one for one in found if not text.isdecimal() and text.lower() in one.description.lower()]
    if len(matches) == 1:
        return matches[0]
    numbers = Counter(one.number for one in found)
    lines = []
    for place, one in enumerate(found, 1):
        key = one.number if one.number is not None and numbers[one.number] == 1 else f"@{place}"
        first = one.files[0].relative_to(root) if root.is_dir() else root.name
        lines.append(f"series={key} ({one.description}, {len(one)} slice{'s' * (len(one) > 1)} from {first})")
    problem = "" if wanted is None else f", and {len(matches) or 'none'} of them match {text!r}"
    listed = "; ".join(lines[:12]) + ("; and more: name a folder further down" if len(lines) > 12 else "")
    raise InputError(f"It holds {len(found)} series{problem}. Choose one: {listed}.")

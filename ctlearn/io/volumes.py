"""Volumes in and out, in whichever format a path names."""

import os
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from ctlearn.errors import InputError, about, choice, positive
from ctlearn.io import nifti, voxels
from ctlearn.io.atomic import atomic
from ctlearn.io.dicom.derived import write_series, written_here
from ctlearn.io.dicom.frames import PROJECTIONS, Frame, NotAnImage, read_frames
from ctlearn.io.dicom.series import sort_into_series
from ctlearn.io.scans.tiff import natural
from ctlearn.io.series import Series
from ctlearn.physics import WATER, Volume

FORMATS = {
    **{".nii": "nifti", ".nii.gz": "nifti", ".npy": "npy"},
    **{".tif": "tiff", ".tiff": "tiff", ".h5": "hdf5", ".hdf5": "hdf5"},
}
_ENDINGS = ".nii, .nii.gz, .npy, .tif or .h5"


def read_volume(
    path: str | os.PathLike[str], *, series: int | str | None = None, spacing: Any = None
) -> Volume:
    """A DICOM folder or file, or a NIfTI, NumPy, TIFF or HDF5 volume, in HU and in LPS order.

    `series` chooses among several: by DICOM's series number, a part of the description, the UID, or "@2" for
    the second that the error lists. `spacing` is (z, y, x) in mm, for arrays that do not record their own.
    """
    path = Path(path).expanduser()
    files = _files(path)
    if path.is_file() and _format(path) not in (None, "nifti"):
        return voxels.read_voxels(path, files, spacing)
    found, skipped, damaged = _survey(files)
    if (
        not found
        and not damaged
        and (images := [file for file in files if _format(file) == "tiff" and file.parent == path])
    ):
        return voxels.read_voxels(path, images, spacing)
    if not found and damaged:
        raise damaged[0]
    with about(path):
        if not found:
            held = ", ".join(f"{count} × {what}" for what, count in skipped.items()) or "no files"
            raise InputError(f"It holds no CT slices ({held}). Name a DICOM folder, or a {_ENDINGS} file.")
        if spacing is not None:
            raise InputError("DICOM and NIfTI record their own voxel size. Leave spacing out.")
        chosen = _choose(found, series, path)
    _report(damaged)
    return chosen.read()


def list_series(path: str | os.PathLike[str]) -> list[Series]:
    """Every CT image series and NIfTI volume in a file or anywhere under a folder, from the headers alone.

    Other files, localizers, projection data and 8-bit masks are passed over; damaged files with a warning.
    """
    path = Path(path).expanduser()
    found, _, damaged = _survey(_files(path))
    if damaged and path.is_file():
        raise damaged[0]
    _report(damaged)
    return found


def write_volume(
    volume: Volume,
    path: str | os.PathLike[str],
    *,
    description: str = "",
    units: str = "hu",
    water: float = WATER,
    overwrite: bool = False,
) -> None:
    """Write .nii, .nii.gz, .npy, .tif or .h5, or a folder of DICOM if the name has no such ending.

    `description` names the method. `units="attenuation"` stores 1/mm, with `water` for 0 HU.
    """
    path = Path(path).expanduser()
    check_output(path, overwrite, units)
    values = volume.hu.detach().cpu().numpy()
    if units == "attenuation":
        values = (values + 1000) * (
            positive("water", water) / 1000
        )  # unclamped, so that noise keeps its mean
    facts = {
        "affine": volume.affine.tolist(),
        "spacing": volume.spacing,
        "units": units,
        "water": float(water),
    }
    facts["description"] = description
    with about(path):
        try:
            with atomic(path.resolve(), replace_folder=overwrite) as temporary:
                match _format(path):
                    case "nifti":
                        unit = "HU" if units == "hu" else "1/mm"
                        nifti.write_nifti(temporary, values, volume.affine.numpy(), f"[{unit}] {description}")
                    case "npy":
                        voxels.write_npy(temporary, values)
                    case "tiff":
                        voxels.write_tiff(temporary, values, facts)
                    case "hdf5":
                        voxels.write_hdf5(temporary, values, facts)
                    case _:
                        write_series(volume, temporary, description)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "the disk may be full"
            raise InputError(
                f"It could not be written ({cause}). Make room, or choose another place."
            ) from error


def check_output(path: str | os.PathLike[str], overwrite: bool = False, units: str = "hu") -> None:
    """Raise now, before any long work, what would stop `write_volume`."""
    path = Path(path).expanduser()
    choice("units", units, ("hu", "attenuation"))
    with about(path):
        if _format(path) is None:
            _check_folder(path, overwrite, units)
        elif path.is_dir():
            raise InputError("It is a folder, but its name is that of a file. Choose another name.")
        elif path.exists() and not overwrite:
            raise InputError("It exists already. Choose another name, or set overwrite=true.")
        above = next(folder for folder in path.resolve().parents if os.path.lexists(folder))
        if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
            raise InputError(f"{above} is not a folder that can be written to. Choose another place.")


def _check_folder(path: Path, overwrite: bool, units: str) -> None:
    if not path.is_dir() and (path.exists() or re.fullmatch(r"\.[a-z][a-z0-9]{1,4}", path.suffix.lower())):
        raise InputError(f"Results are {_ENDINGS} files, or for DICOM a new folder with no such ending.")
    if units != "hu":
        raise InputError(f"DICOM CT holds HU only. For attenuation, name a {_ENDINGS} file.")
    held = list(path.iterdir()) if path.is_dir() else []
    if not all(file.name == ".DS_Store" or written_here(file) for file in held):
        raise InputError(
            "It holds files that ctlearn did not write, so it is never replaced. Name a new folder."
        )
    if os.path.ismount(path) or path.resolve() == Path.cwd():
        raise InputError(
            "A series replaces its whole folder, and this one is in use. Name a folder inside it."
        )
    if held and not overwrite:
        raise InputError("It holds a series already. Choose another name, or set overwrite=true.")


def _format(path: Path) -> str | None:
    return next((kind for ending, kind in FORMATS.items() if path.name.lower().endswith(ending)), None)


def _files(path: Path) -> list[Path]:
    """In natural order, following each link once. Hidden files, such as unfinished results, are left out."""
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"{path}: There is no such file or folder.")
    files, seen = [], set()
    for folder, folders, names in os.walk(
        path, followlinks=True, onerror=lambda error: warnings.warn(str(error), stacklevel=1)
    ):
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(folder, name) for name in names if not name.startswith(".")]
    return sorted(filter(Path.is_file, files), key=natural)


def _survey(files: list[Path]) -> tuple[list[Series], Counter[str], list[InputError]]:
    """The series in these files, what else they hold, and what is wrong with those that cannot be read."""
    frames: list[Frame] = []
    volumes: list[nifti.NiftiSeries] = []
    skipped: Counter[str] = Counter()
    damaged, projections = [], set()
    for file in files:
        # A raw scan has some 30,000 files of a few sizes, so each size in its folder is opened once.
        if (likeness := (file.parent, file.stat().st_size)) in projections:
            skipped[PROJECTIONS] += 1
            continue
        try:
            if _format(file) == "nifti":
                listed = nifti.list_nifti(file)
                if listed[0].is_mask and len(files) > 1:
                    raise NotAnImage("an 8-bit mask")
                volumes += listed
            else:
                frames += read_frames(file)
        except NotAnImage as other:
            skipped[str(other)] += 1
            if str(other) == PROJECTIONS:
                projections.add(likeness)
        except InputError as error:
            damaged.append(error)
    return [*sort_into_series(frames), *volumes], skipped, damaged


def _report(damaged: list[InputError]) -> None:
    if damaged:
        more = f", with {len(damaged) - 1} more that cannot be read" if len(damaged) > 1 else ""
        warnings.warn(f"{damaged[0]} It was left out{more}.", stacklevel=3)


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

"""Volumes in and out, in whichever format a path names."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctlearn.devices import on_host
from ctlearn.errors import InputError, about, choice, positive
from ctlearn.geometry import Grid
from ctlearn.io import metaimage, nifti, nrrd, voxels
from ctlearn.io.atomic import atomic
from ctlearn.io.checks import check_link, writing
from ctlearn.io.dicom.derived import write_series, written_here
from ctlearn.io.dicom.frames import CAPTURE, PROJECTIONS, Frame, NotAnImage, read_frames
from ctlearn.io.dicom.series import sort_into_series
from ctlearn.io.scans.names import kinds, natural, tiff_files
from ctlearn.io.series import Series
from ctlearn.physics import WATER, Volume

FORMATS = {
    **{".nii": "nifti", ".nii.gz": "nifti", ".npy": "npy"},
    **{".tif": "tiff", ".tiff": "tiff", ".h5": "hdf5", ".hdf5": "hdf5"},
    **{".nrrd": "nrrd", ".nhdr": "nrrd", ".mha": "metaimage", ".mhd": "metaimage"},
}
_ENDINGS = ".nii, .nii.gz, .nrrd, .mha, .npy, .tif or .h5"
_DETACHED = (".nhdr", ".mhd")  # headers, whose voxels are written to a .raw file beside them
_LISTERS = {"nifti": nifti.list_nifti, "nrrd": nrrd.list_nrrd, "metaimage": metaimage.list_metaimage}
_WRITERS = {
    "nifti": nifti.write_nifti,
    "nrrd": nrrd.write_nrrd,
    "metaimage": metaimage.write_metaimage,
    "npy": voxels.write_npy,
    "tiff": voxels.write_tiff,
    "hdf5": voxels.write_hdf5,
}


class Slabs(NamedTuple):
    """A volume that need not fit in memory. Each call of `read` yields all its HU, some slices at a time."""

    read: Callable[[], Iterable[np.ndarray]]
    shape: tuple[int, ...]
    affine: np.ndarray
    source: dict[str, str]


@on_host
def read_volume(
    path: str | os.PathLike[str], *, series: int | str | None = None, spacing: Any = None
) -> Volume:
    """Read a volume in HU and in LPS order from DICOM, NIfTI, NRRD, MetaImage, NumPy, MAT, TIFF or HDF5.

    Args:
        path: A file, a folder of DICOM or TIFF slices, or a pattern of TIFF slices with *.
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
    files = _files(path)
    if path.is_file() and (_format(path) not in (None, *_LISTERS) or path.suffix.lower() in (".npz", ".mat")):
        return voxels.read_voxels(path, spacing)
    found, skipped, damaged = _survey(files)
    if spacing is not None and (damaged or skipped[CAPTURE] or not all(one.sized for one in found)):
        found, skipped, damaged = _survey(files, Grid((1, 1, 1), spacing).spacing)
    if not found and path.is_dir() and tiff_files(path) and len(damaged) <= len(tiff_files(path)):
        return voxels.read_voxels(path, spacing)
    if not found and damaged:
        raise damaged[0]
    with about(path):
        if not found:
            held = ", ".join(f"{count} × {what}" for what, count in skipped.items()) or "no files"
            advice = f"Name a DICOM folder, or a {_ENDINGS} file."
            advice = "If those are slices, give spacing=[z,y,x], in mm." if skipped[CAPTURE] else advice
            raise InputError(f"It holds no CT slices ({held}). {advice}")
        chosen = _choose(found, series, path)
        if spacing is not None and chosen.sized:
            raise InputError("It records its own voxel size. Leave spacing out.")
    _report(damaged)
    return chosen.read()


def list_series(path: str | os.PathLike[str]) -> list[Series]:
    """List the DICOM series and NIfTI, NRRD and MetaImage volumes under a path, from their headers alone.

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
    """Write a volume in the format that the path's ending names, or else as a folder of DICOM files.

    Args:
        volume: The volume, in HU.
        path: A name that ends in .nii, .nii.gz, .nrrd, .nhdr, .mha, .mhd, .npy, .tif or .h5, or a folder.
        description: Text for the file's header, such as the method's name.
        units: "hu", or "attenuation" to store 1/mm.
        water: The attenuation of 0 HU, in 1/mm.
        overwrite: Whether an existing result may be replaced.

    >>> import ctlearn as ct
    >>> ct.write_volume(ct.load("fbp").reconstruct(ct.data.example_scan()).volume(), "image.nii.gz")
    >>> ct.read_volume("image.nii.gz")
    Volume(1 × 48 × 48 voxels of 4 × 4 × 4 mm)
    """
    write_slabs(as_slabs(volume), Path(path).expanduser(), description, units, water, overwrite)


def as_slabs(volume: Volume) -> Slabs:
    hu = volume.hu.detach().cpu().numpy()
    return Slabs(lambda: np.split(hu, range(16, len(hu), 16)), hu.shape, volume.affine.numpy(), volume.source)


def write_slabs(
    slabs: Slabs, path: Path, description: str, units: str, water: float, overwrite: bool, unit: str = "HU"
) -> None:
    """Write a volume as `write_volume` does, one slab at a time. `unit` labels values that are not HU."""

    def values() -> Iterator[np.ndarray]:
        for hu in slabs.read():  # attenuation is not clamped, so that noise keeps its mean
            yield np.ascontiguousarray(hu if units == "hu" else (hu + 1000) * (water / 1000), "<f4")

    check_output(path, overwrite, units)
    facts = {
        "shape": tuple(slabs.shape),
        "affine": slabs.affine.tolist(),
        "spacing": np.linalg.norm(slabs.affine[:3, :3], axis=0)[::-1].tolist(),
        "units": units,
        "unit": unit,
        "water": positive("water", water),
        "description": description,
    }
    with about(path), writing(), atomic(path.resolve(), replace_folder=overwrite) as temporary:
        if kind := _format(path):
            _WRITERS[kind](temporary, values(), facts)
        else:
            write_series(temporary, values, facts, slabs.source)
        if path.suffix.lower() in _DETACHED:
            temporary.with_suffix(".raw").replace(path.resolve().with_suffix(".raw"))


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
        elif (
            path.suffix.lower() in _DETACHED
            and (raw := path.with_suffix(".raw")).exists()
            and not path.exists()
        ):
            raise InputError(f"Its voxels would replace {raw.name}. Choose another name.")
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
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(folder, name) for name in names if not name.startswith(".")]
    return sorted((file for file in files if file.is_file() or not file.exists()), key=natural)


def _survey(
    files: list[Path], spacing: tuple[float, ...] | None = None
) -> tuple[list[Series], Counter[str], list[InputError]]:
    """Return the series in these files, a count of what else they hold, and the errors of damaged ones."""
    frames: list[Frame] = []
    volumes: list[Series] = []
    skipped: Counter[str] = Counter()
    damaged, projections, strangers = [], set(), []
    for file in files:
        try:
            check_link(file)
            # A raw scan has some 30,000 files of a few sizes, so each size in its folder is opened once.
            if (likeness := (file.parent, file.stat().st_size)) in projections:
                raise NotAnImage(PROJECTIONS)
            if lister := _LISTERS.get(_format(file) or ""):
                listed = lister(file)
                if listed[0].is_mask and len(files) > 1:
                    raise NotAnImage("an 8-bit mask")
                volumes += listed
            else:
                frames += read_frames(file, spacing)
        except NotAnImage as other:
            skipped[str(other)] += 1
            if str(other) == PROJECTIONS:
                projections.add(likeness)
            elif str(other) == "another format":
                strangers.append(file)
        except InputError as error:
            damaged.append(error)
    # A download that failed leaves an empty file, or a placeholder, under a slice's name.
    read = {frame.path for frame in frames}
    for group in kinds([file for file in strangers if file.stat().st_size < 1024] + [*read]).values():
        folders = {file.parent for file in group if file in read}
        damaged += [
            InputError(f"{file}: It is named like a slice, but holds no image. Copy it again.")
            for file in group
            if file not in read and file.parent in folders and file.suffix == group[-1].suffix
        ]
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

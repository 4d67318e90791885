"""Writes a volume, whole or slab by slab, in whichever format its path names."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctlearn.errors import InputError, about, choice, positive
from ctlearn.io import metaimage, nifti, nrrd, ome_zarr, voxels
from ctlearn.io.atomic import atomic
from ctlearn.io.checks import writing
from ctlearn.io.dicom import derived
from ctlearn.io.file_series import Facts
from ctlearn.io.volumes import ENDINGS, FORMATS, format_of
from ctlearn.physics import WATER, Volume

_DETACHED = (".nhdr", ".mhd")  # headers, whose voxels are written to a .raw file beside them
_WRITERS = {
    "nifti": nifti.write_nifti,
    "nrrd": nrrd.write_nrrd,
    "metaimage": metaimage.write_metaimage,
    "npy": voxels.write_npy,
    "tiff": voxels.write_tiff,
    "slices": voxels.write_slices,
    "hdf5": voxels.write_hdf5,
    "zarr": ome_zarr.write_zarr,
}
# The formats that are folders, each with the test of whether ctlearn wrote an entry.
_FOLDERS = {"dicom": derived.written_here, "slices": voxels.written_here, "zarr": ome_zarr.written_here}
_DTYPES = {"float32": "<f4", "uint16": "<u2"}


class Slabs(NamedTuple):
    """A volume that need not fit in memory. Each call of `read` yields all its HU, some slices at a time."""

    read: Callable[[], Iterable[np.ndarray]]
    shape: tuple[int, ...]
    affine: np.ndarray
    source: dict[str, str]


class Storage(NamedTuple):
    """How a volume is stored. The fields are those of `write_volume`."""

    units: str = "hu"
    dtype: str = "float32"
    format: str | None = None
    overwrite: bool = False


def write_volume(
    volume: Volume,
    path: str | os.PathLike[str],
    *,
    description: str = "",
    units: str = "hu",
    water: float = WATER,
    dtype: str = "float32",
    format: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a volume in the format that the path's ending names, or else as a folder of slices.

    Args:
        volume: The volume, in HU.
        path: A name that ends in .nii, .nii.gz, .nrrd, .nhdr, .mha, .mhd, .npy, .tif, .h5 or .zarr, or a
            folder.
        description: Text for the file's header, such as the method's name.
        units: "hu", or "attenuation" to store 1/mm.
        water: The attenuation of 0 HU, in 1/mm.
        dtype: "float32", or "uint16", which spans the volume's range and records the scale.
        format: The kind of a folder's slices: "dicom", which is the default, or "tif".
        overwrite: Whether an existing result may be replaced.

    >>> import ctlearn as ct
    >>> ct.write_volume(ct.load("fbp").reconstruct(ct.data.example_scan()).volume(), "image.nii.gz")
    >>> ct.read_volume("image.nii.gz")
    Volume(1 × 48 × 48 voxels of 4 × 4 × 4 mm)
    """
    storage = Storage(units, dtype, format, overwrite)
    with staged(as_slabs(volume), Path(path).expanduser(), storage, description, water):
        pass


def as_slabs(volume: Volume) -> Slabs:
    hu = volume.hu.detach().cpu().numpy()
    return Slabs(lambda: np.split(hu, len(hu)), hu.shape, volume.affine.numpy(), volume.source)


@contextmanager
def staged(
    slabs: Slabs, path: Path, storage: Storage, description: str, water: float, unit: str = "HU"
) -> Iterator[None]:
    """Write a volume under a hidden name, and give it its own once the block has succeeded.

    `unit` labels values that are not HU, such as a concentration.
    """

    def values() -> Iterator[np.ndarray]:
        for hu in slabs.read():  # attenuation is not clamped, so that noise keeps its mean
            yield hu if storage.units == "hu" else (hu + 1000) * (water / 1000)

    check_output(path, storage.overwrite, storage.units, storage.dtype, storage.format)
    kind, target = _kind(path, storage.format), Path(os.path.realpath(path))
    facts = Facts(
        shape=tuple(slabs.shape),
        affine=slabs.affine.tolist(),
        spacing=np.linalg.norm(slabs.affine[:3, :3], axis=0)[::-1].tolist(),
        units=storage.units,
        unit=unit,
        water=positive("water", water),
        description=description,
        dtype=_DTYPES[storage.dtype],
        scale_factor=1.0,
        add_offset=0.0,
    )
    with about(path), writing(), atomic(target, replace_folder=storage.overwrite) as temporary:
        if kind == "dicom":
            derived.write_series(temporary, values, dict(facts), slabs.source)
        elif storage.dtype == "uint16":
            _WRITERS[kind](temporary, _in_16_bits(values, facts), facts)
        else:
            _WRITERS[kind](temporary, (np.ascontiguousarray(slab, "<f4") for slab in values()), facts)
        yield
        if path.suffix.lower() in _DETACHED:
            temporary.with_suffix(".raw").replace(target.with_suffix(".raw"))


def check_output(
    path: str | os.PathLike[str],
    overwrite: bool = False,
    units: str = "hu",
    dtype: str = "float32",
    format: str | None = None,
) -> None:
    """Raise now, before any long work, what would stop `write_volume`."""
    path = Path(path).expanduser()
    choice("units", units, ("hu", "attenuation"))
    choice("dtype", dtype, _DTYPES)
    with about(path):
        kind = _kind(path, format)
        if kind == "dicom" and units != "hu":
            raise InputError(f"DICOM CT holds HU only. For attenuation, name a {ENDINGS} file.")
        if kind == "npy" and dtype != "float32":
            raise InputError("A .npy file cannot record the scale of 16 bits. Choose another format.")
        if kind == "zarr":
            ome_zarr.library()
        if kind in _FOLDERS:
            _check_folder(path, overwrite, _FOLDERS[kind])
        elif path.is_dir():
            raise InputError("It is a folder, but its name is that of a file. Choose another name.")
        elif path.exists() and not overwrite:
            raise InputError("It exists already. Choose another name, or set overwrite=true.")
        elif path.suffix.lower() in _DETACHED and path.with_suffix(".raw").exists() and not path.exists():
            raise InputError(f"Its voxels would replace {path.stem}.raw. Choose another name.")
        above = next(folder for folder in path.resolve().parents if os.path.lexists(folder))
        if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
            raise InputError(f"{above} is not a folder that can be written to. Choose another place.")


def _kind(path: Path, format: str | None) -> str:
    """Return the name of the writer, from the path's ending and the option `format`."""
    own, asked = format_of(path), FORMATS.get(f".{format}", format)
    if own and asked not in (None, own):
        raise InputError(f"Its name does not suit format={format}. Leave format out.")
    if own:
        return own
    if not path.is_dir() and re.fullmatch(r"\.[a-z][a-z0-9]{1,4}", path.suffix.lower()):
        raise InputError(f"Results are {ENDINGS} files, or for slices a new folder with no such ending.")
    if asked not in (None, "dicom", "tiff"):
        raise InputError(f"A folder holds dicom or tif slices, not {format}. Or give its name an ending.")
    return "slices" if asked == "tiff" else "dicom"


def _check_folder(path: Path, overwrite: bool, written_here: Callable[[Path], bool]) -> None:
    if path.is_file():
        raise InputError(f"It is a file. Results are {ENDINGS} files, or a new folder.")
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


def _in_16_bits(values: Callable[[], Iterable[np.ndarray]], facts: Facts) -> Iterator[np.ndarray]:
    """Record the scale that spans the volume's range in `facts`, and return the stored values."""
    ends = np.array([(slab.min(), slab.max()) for slab in values()])
    top = np.iinfo(np.uint16).max
    low = ends.min()
    step = (ends.max() - low) / np.float32(top) or np.float32(1)  # NIfTI holds these two as float32
    facts["scale_factor"], facts["add_offset"] = float(step), float(low)
    return (np.rint((slab - low) / step).clip(0, top).astype("<u2", order="C") for slab in values())

"""The named arrays in NumPy, TIFF, MAT and HDF5 files."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctlearn.errors import InputError, dims
from ctlearn.io.checks import decoding
from ctlearn.io.hdf5 import datasets, read_dataset
from ctlearn.io.scans.matlab import mat_arrays
from ctlearn.io.scans.names import TIFF
from ctlearn.io.scans.stored import Index, Stored, check_size, open_npy, read_npy_header
from ctlearn.io.scans.tiff import open_tiff, open_tiffs

_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_ATTRIBUTES = ("axes", "units", "unit", "transformation_type", "vector")
_FEW_ROWS = 8  # in a chunk that is quick to unpack for one of them
SUFFIXES = (".npy", ".npz", ".mat", *TIFF, *_HDF5)


def open_arrays(path: Path, role: str = "views") -> dict[str, Stored]:
    """Return a file's arrays by name, with / between the levels.

    `path` may also be a folder or a pattern of TIFF images. `role` says what is wanted from it: views, flats,
    darks and so on.
    """
    if not path.is_file():
        return {"data": open_tiffs(path, role)}
    suffix = path.suffix.lower()
    with decoding(path, f"a {suffix or 'scan'} file"):
        if suffix in TIFF:
            return {"data": open_tiff(path)}
        if suffix == ".npy":
            found = {"data": open_npy(path)}
        elif suffix == ".npz":
            found = dict(_npz(path))
        elif suffix in _HDF5 or h5py.is_hdf5(path):
            found = dict(_hdf5(path, matlab=suffix == ".mat"))
        elif suffix == ".mat":
            found = dict(mat_arrays(path))
        else:
            raise InputError(
                f"A scan is a {', '.join(SUFFIXES)} file, a scanner's .xtekct, .log or .pca, or a folder of "
                "TIFF or DICOM-CT-PD files."
            )
        arrays = {
            name: array for name, array in found.items() if array.dtype.kind in "biuf" and all(array.shape)
        }
        if not arrays:
            raise InputError("It holds no array of real numbers.")
        return arrays


def choose(arrays: dict[str, Stored], name: object, option: str, ndim: int = 2) -> Stored:
    """Return the named array; without a name, the one called sinogram, or the only one with `ndim` axes."""
    present = [key for key in arrays if not arrays[key].missing]
    absent = next((array.missing for array in arrays.values() if array.missing), "")
    if name is not None:
        wanted = str(name).strip("/")
        matches = [key for key in arrays if wanted in (key, key.replace("/", "."))]
        matches = matches or [key for key in arrays if key not in present and wanted.startswith(f"{key}/")]
    else:
        large = [key for key in present if len(arrays[key].shape) >= ndim]
        large = [key for key in large if arrays[key].dtype != bool] or large
        named = [k for k in arrays if k.rpartition("/")[2].lower() == "sinogram" and ndim > 1]
        matches = [key for key in named if key in large or key not in present]
        # What is missing may be the very array that is meant, so no other stands in for it.
        matches = matches or ([] if absent else large or present)
    if len({arrays[key].attributes.get("identity", key) for key in matches}) == 1:
        return arrays[matches[0]].present()
    if not present:
        raise InputError(absent)
    largest = sorted(present, key=lambda key: -math.prod(arrays[key].shape))[:8]
    held = ", ".join(f"{key} ({dims(arrays[key].shape)})" for key in largest)
    if name is None and absent:
        raise InputError(f"{absent} If that is not needed, set {option} with one of these names: {held}.")
    problem = "several arrays" if name is None else f"no array {name!r}"
    raise InputError(f"It holds {problem}. Set {option} with one of these names: {held}.")


def _npz(path: Path) -> Iterator[tuple[str, Stored]]:
    def fetch(name: str, shape: tuple[int, ...], index: Index) -> np.ndarray:
        check_size(shape)
        with np.load(path) as file:
            return np.asarray(file[name][index])

    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                shape, dtype = read_npy_header(stream)
            stored = Stored(path, shape, dtype, partial(fetch, member, shape), packed=True)
            yield member.removesuffix(".npy"), stored


def _hdf5(path: Path, matlab: bool) -> Iterator[tuple[str, Stored]]:
    """Yield the datasets. MATLAB's version 7.3 has their axes reversed, and at least two of them."""

    def fetch(name: str, index: Index) -> np.ndarray:
        # Without a chunk cache, HDF5 reads just the wanted part of an uncompressed chunk.
        with h5py.File(path, rdcc_nbytes=0) as file:
            if not matlab:
                return read_dataset(file[name], index)
            parts = iter(index[::-1])
            whole = tuple(slice(None) if n == 1 else next(parts) for n in file[name].shape)
            singles = tuple(k for k, n in enumerate(file[name].shape) if n == 1)
            return read_dataset(file[name], whole).squeeze(singles).T

    with h5py.File(path) as file:
        for name, item in datasets(file):
            if isinstance(item, InputError):
                yield name, Stored(path, (), np.dtype(float), partial(fetch, name), missing=str(item))
            elif item.shape is not None and not (matlab and _is_not_an_array(item)):
                shape = tuple(n for n in item.shape[::-1] if n != 1) if matlab else item.shape
                texts = {key: as_text(item.attrs[key]) for key in _ATTRIBUTES if key in item.attrs}
                if "unit" in texts:
                    texts.setdefault("units", texts["unit"])
                texts["identity"] = f"{item.file.filename}:{h5py.h5o.get_info(item.id).addr}"
                filtered = item.id.get_create_plist().get_nfilters() > 0
                packed = item.is_virtual or (filtered and (matlab or item.chunks[1:2] > (_FEW_ROWS,)))
                yield name, Stored(path, shape, item.dtype, partial(fetch, name), texts, packed=packed)


def _is_not_an_array(item: h5py.Dataset) -> bool:
    """Tell MATLAB's text, objects, empty and sparse matrices, which are all stored as numbers."""
    marked = item.attrs.keys() & {"MATLAB_empty", "MATLAB_object_decode"}
    text = as_text(item.attrs.get("MATLAB_class", "")) == "char"
    return (
        bool(marked) or "MATLAB_sparse" in item.parent.attrs or text or item.name.startswith("/#subsystem#")
    )


def as_text(value: Any) -> str:
    """Return an HDF5 value as text, with a colon between its entries."""
    return ":".join(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in np.ravel(value))

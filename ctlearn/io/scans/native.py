"""Our own scan file: HDF5 with everything that a Scan holds. docs/formats.md gives the layout."""

import io
import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from torch import Tensor

from ctlearn.errors import InputError, about, call, dims
from ctlearn.geometry import PoseBeam, beam_from_dict, beam_to_dict, grid_from_dict, grid_to_dict
from ctlearn.geometry.degrees import check_radians, tolerating_degrees
from ctlearn.io.atomic import atomic
from ctlearn.io.checks import decoding, writing
from ctlearn.io.dicom.frames import IDENTITY
from ctlearn.io.hdf5 import member, read_dataset
from ctlearn.memory import check_memory
from ctlearn.physics import Scan
from ctlearn.physics.spectrum import Spectrum
from ctlearn.physics.volume import as_affine
from ctlearn.preprocessing.source import Source, row_index

_FORMAT, _VERSION = "ctlearn-scan", 1
_PER_RAY = ("sinogram", "photons", "mask")


def check_scan_output(path: str | os.PathLike[str], overwrite: bool = False) -> Path:
    """Refuse what `write_scan` would, before any work is done."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".h5", ".hdf5") or path.is_dir():
        raise InputError(f"{path}: A scan is stored as one HDF5 file. Give a file name that ends in .h5.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: It exists already. Choose another name, or set overwrite=true.")
    return path


def write_scan(
    scan: Scan, path: str | os.PathLike[str], *, overwrite: bool = False, identity: bool = False
) -> None:
    """Write a scan to an HDF5 file, from which `read_scan` rebuilds its values bit for bit.

    Args:
        scan: The scan to store.
        path: A file name that ends in .h5.
        overwrite: Whether an existing file may be replaced.
        identity: Whether to store the patient's name, ID and birth date, and the study's date and numbers,
            which a scan of DICOM images has in its `source`.

    >>> import ctlearn as ct
    >>> scan = ct.data.example_scan()
    >>> ct.write_scan(scan, "scan.h5")
    >>> ct.read_scan("scan.h5").sinogram.equal(scan.sinogram)
    True
    """
    if not isinstance(scan, Scan):
        raise InputError(f"write_scan takes a Scan and then a path, but got a {type(scan).__name__} first.")
    contents = {
        "format": _FORMAT,
        "version": _VERSION,
        "sinogram": scan.sinogram,
        "geometry": beam_to_dict(scan.geometry),
        "grid": grid_to_dict(scan.grid),
        "photons": scan.photons,
        "spectrum": scan.spectrum and {"kev": scan.spectrum.kev, "weights": scan.spectrum.weights},
        "water": scan.water,
        "electronic_noise": scan.electronic_noise,
        "placement": scan.placement,
        "source": {key: text for key, text in scan.source.items() if identity or key not in IDENTITY},
        "mask": scan.mask,
        "slice_spacing": scan.slice_spacing,
    }
    path = check_scan_output(path, overwrite)
    # Built in memory, since HDF5 crashes after a full disk. Its format 1.10 has checksums throughout.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        _store(contents, file)
    with about(path), writing(), atomic(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def is_native(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with decoding(path, "HDF5"), h5py.File(path) as file:
        return str(_plain(file.attrs.get("format"))) == _FORMAT


class Native(Source):
    """Our own scan file. Only the arrays with a value for each ray wait until they are read."""

    def __init__(self, path: Path) -> None:
        with decoding(path, "a scan file"), h5py.File(path) as file:
            version = _plain(file.attrs.get("version"))
            if version != _VERSION:
                raise InputError(
                    f"It has format version {version!r}, newer than this release's {_VERSION}. "
                    "Upgrade ctlearn."
                )
            contents = _load(file, skipped=_PER_RAY)
            del contents["format"], contents["version"]
            builders = {
                "geometry": beam_from_dict,
                "grid": grid_from_dict,
                "spectrum": lambda v: Spectrum(**v),
            }
            with tolerating_degrees(True):
                contents |= {key: build(contents[key]) for key, build in builders.items() if key in contents}
            geometry = contents["geometry"]
            super().__init__(
                geometry, member(file, "sinogram").shape[: -geometry.ndim], "spectrum" in contents
            )
            self._path = path
            self._contents = contents
            self.slice_spacing = contents.get("slice_spacing")
            self.grid = contents.get("grid") or self.geometry.default_grid()
            self.placement = (
                as_affine("placement", contents["placement"]) if "placement" in contents else None
            )
        with tolerating_degrees(True):  # once more, since no warning leaves `decoding`
            if not isinstance(geometry, PoseBeam):
                check_radians(geometry.angles)

    def read(self, rows: range | None = None) -> Scan:
        with decoding(self._path, "a scan file"), h5py.File(self._path) as file:
            arrays = {name: member(file, name) for name in _PER_RAY if name in file}
            arrays = {
                k: _values(k, a, row_index(a.shape, self.geometry.ndim, rows)) for k, a in arrays.items()
            }
            scan: Scan = call("scan file", Scan, self._contents | arrays | {"geometry": self.beam_of(rows)})
        return scan


def _store(contents: Mapping[str, Any], group: h5py.Group) -> None:
    """Tensors become datasets, mappings groups, and the rest attributes."""
    for name, value in contents.items():
        if isinstance(value, Mapping):
            _store(value, group.create_group(name))
        elif isinstance(value, Tensor) and value.ndim:
            group.create_dataset(name, data=value.detach().cpu().numpy(), fletcher32=True)
        elif isinstance(value, str):  # of fixed length: no checksum covers other strings
            text = value.encode()
            group.attrs.create(name, text, dtype=h5py.string_dtype(length=len(text) or 1))
        elif value is not None:
            group.attrs[name] = value.item() if isinstance(value, Tensor) else value


def _load(group: h5py.Group, skipped: Collection[str] = ()) -> dict[str, Any]:
    contents = {name: _plain(value) for name, value in group.attrs.items()}
    for name in group.keys() - set(skipped):
        item = member(group, name)
        if isinstance(item, h5py.Group):
            contents[name] = _load(item)
        else:
            contents[name] = _values(name, item, (slice(None),) * item.ndim)
    return contents


def _values(name: str, dataset: h5py.Dataset, index: tuple[slice, ...]) -> np.ndarray:
    shape = [len(range(n)[part]) for n, part in zip(dataset.shape, index, strict=True)]
    check_memory(dataset.dtype.itemsize * math.prod(shape), f"Its {name} of {dims(shape)} values")
    return read_dataset(dataset, index)


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return value.decode() if isinstance(value, bytes) else value

"""Volumes as plain (z, y, x) arrays: NumPy, MAT, TIFF, HDF5 and OME-Zarr."""

import io
import json
import logging
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.lib import format as npy

from ctlearn.errors import InputError, about, dims
from ctlearn.io.checks import check_voxels, decoding, notice
from ctlearn.io.file_series import Facts, stored_to_hu
from ctlearn.io.hdf5 import member, read_dataset
from ctlearn.io.hounsfield import check_hu
from ctlearn.io.ome_zarr import read_zarr
from ctlearn.io.scans.arrays import open_arrays
from ctlearn.io.scans.names import TIFF, tiff_files
from ctlearn.io.scans.stored import read_npy_header, write_npy_slabs
from ctlearn.io.scans.tiff import open_tiff, open_tiffs
from ctlearn.io.stacking import in_lps_order
from ctlearn.io.units import millimetres
from ctlearn.physics import Volume
from ctlearn.physics.volume import as_affine

Voxels = tuple[np.ndarray, dict[str, Any]]  # the voxels, and what the file says of them


def read_voxels(path: Path, spacing: Any) -> Volume:
    """Read a file, or a folder or pattern of TIFF files. A given `spacing` replaces the file's geometry."""
    files = [path] if path.is_file() or path.suffix.lower() == ".zarr" else tiff_files(path)
    values, facts = _read(files[0]) if len(files) == 1 else _stack(path, files[0])
    with decoding(path, "a volume"):
        while values.ndim > 3 and 1 in values.shape:
            values = values.squeeze(values.shape.index(1))
        hu = stored_to_hu(values, facts)
        placed = spacing is None and "affine" in facts
        spacing = facts.get("spacing") if spacing is None else spacing
        if placed:
            volume = in_lps_order(
                Volume(hu, 1.0).hu.numpy(), as_affine("Its affine", facts["affine"]).numpy()
            )
        elif spacing is not None:
            volume = Volume(hu, spacing)
        else:
            raise InputError("It does not record its voxel size. Give spacing=[z,y,x], in mm.")
        stated = np.sort(np.broadcast_to(facts.get("spacing", volume.spacing), 3))
    if placed and not np.allclose(stated, sorted(volume.spacing), rtol=2e-3):
        sizes = [dims(f"{step:.4g}" for step in np.ravel(v)) for v in (volume.spacing, facts["spacing"])]
        notice(
            path, f"Its affine gives voxels of {sizes[0]} mm, which were used, but its spacing {sizes[1]}."
        )
    check_hu(path, volume.hu.numpy())
    return volume


def _read(path: Path) -> Voxels:
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        return _among_arrays(path)
    read = {".npy": _npy, ".zarr": read_zarr, **dict.fromkeys(TIFF, _tiff)}.get(suffix, _hdf5)
    with decoding(path, f"a {suffix} file"):
        return read(path)


def _stack(path: Path, first: Path) -> Voxels:
    """Read a folder of slices. Only those that ctlearn wrote are known to record their distance."""
    stored = open_tiffs(path, "slices")
    with about(path):
        check_voxels(stored.shape, stored.dtype)
    return stored.read(), _tiff(first)[1] if written_here(first) else {}


def _npy(path: Path) -> Voxels:
    with path.open("rb") as stream:
        shape, dtype = read_npy_header(stream)
    check_voxels(shape or (1,), dtype)
    return npy.open_memmap(path, "r"), {}


def _among_arrays(path: Path) -> Voxels:
    """Read the array named volume, or else the only one with the most axes."""
    arrays = open_arrays(path)
    most = max(len(array.shape) for array in arrays.values())
    names = [n for n in arrays if n == "volume"] or [n for n in arrays if len(arrays[n].shape) == most]
    with about(path):
        if len(names) > 1:
            raise InputError(f"It holds several arrays: {', '.join(names[:8])}. Name the right one 'volume'.")
        stored = arrays[names[0]]
        check_voxels(stored.shape or (1,), stored.dtype)
    values = stored.read()
    if path.suffix.lower() == ".mat" and values.ndim == 3 and not stored.images:
        last = values.shape[1] != values.shape[2] or values.shape[0] == values.shape[1]
        values = np.moveaxis(values, -1, 0) if last else values
        notice(path, f"MATLAB does not record which axis is z. The {'last' if last else 'first'} was taken.")
    return values, {}


def _tiff(path: Path) -> Voxels:
    def note_damage(record: logging.LogRecord) -> bool:  # tifffile logs it, and goes on
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    damage: list[str] = []
    tifffile.logger().addFilter(note_damage)
    try:
        stored = open_tiff(path)
        check_voxels(stored.shape, stored.dtype)
        values = stored.read()
        with tifffile.TiffFile(path) as file:
            imagej, (x, y), ome = file.imagej_metadata or {}, file.pages.first.resolution, file.ome_metadata
    finally:
        tifffile.logger().removeFilter(note_damage)
    if damage:
        raise InputError(f"It is damaged ({damage[0]}). Copy it again.")
    # ImageJ's own calibration has been applied.
    facts = json.loads(imagej.get("ctlearn", "{}")) | {"scale_factor": 1, "add_offset": 0}
    if ome:
        image = tifffile.xml2dict(ome)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    else:  # ImageJ leaves out a slice spacing of 1, and units that are the same as that of x
        sizes = [abs(imagej.get("spacing", 1)), 1 / (y or 1), 1 / (x or 1)]
        units = [imagej.get(name, imagej.get("unit")) for name in ("zunit", "yunit", "unit")]
    scales = [millimetres(unit) for unit in units]
    if all(sizes) and all(scales):
        facts["spacing"] = np.multiply(sizes, np.array(scales)).tolist()
    return values, facts


def _hdf5(path: Path) -> Voxels:
    with h5py.File(path, "r") as file:
        stored = member(file, "volume") if "volume" in file else None
        if not isinstance(stored, h5py.Dataset):
            hint = "It is a scan: reconstruct it first." if "sinogram" in file else "Store the voxels there."
            raise InputError(f"It has no dataset named 'volume'. {hint}")
        check_voxels(stored.shape, stored.dtype)
        facts = dict(stored.attrs)
        return read_dataset(stored), facts


def write_npy(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    write_npy_slabs(path, slabs, facts["shape"])


def write_tiff(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    """Write an ImageJ stack, which Fiji opens at the right scale."""
    z, y, x = facts["spacing"]
    metadata = {
        "axes": "ZYX",
        "unit": "mm",
        "spacing": z,
        "ctlearn": json.dumps(facts).replace("=", "\\u003d"),
    }
    if facts["dtype"] != "<f4":  # a straight line as ImageJ's calibration
        unit = facts["unit"] if facts["units"] == "hu" else "1/mm"
        metadata |= {"cf": 0, "c0": facts["add_offset"], "c1": facts["scale_factor"], "vunit": unit}
    tifffile.imwrite(
        path,
        (image for slab in slabs for image in slab),
        shape=facts["shape"],
        dtype=facts["dtype"],
        imagej=True,
        truncate=np.dtype(facts["dtype"]).itemsize * math.prod(facts["shape"]) > 4e9,  # beyond TIFF's offsets
        resolution=(1 / x, 1 / y),
        metadata=metadata,
    )


def write_slices(folder: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    """Write one TIFF file for each slice, numbered from 0."""
    folder.mkdir()
    own, affine = facts.copy(), np.array(facts["affine"])
    own["shape"] = (1, *facts["shape"][1:])
    for z, image in enumerate(image for slab in slabs for image in slab):
        own["affine"] = affine.tolist()
        write_tiff(folder / f"slice_{z:05d}.tif", [image[None]], own)
        affine[:, 3] += affine[:, 2]


def written_here(path: Path) -> bool:
    """Return whether `write_slices` wrote this file."""
    if not (path.match("slice_*.tif") and path.is_file()):
        return False
    with path.open("rb") as stream:
        return b"\nctlearn={" in stream.read(1024)


def write_hdf5(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    with _DeferredErrors(path, "w+") as stream:
        with h5py.File(stream, "w") as file:
            shape, dtype, first = facts["shape"], facts["dtype"], 0
            volume = file.create_dataset("volume", shape, dtype, chunks=(1, *shape[1:]), fletcher32=True)
            volume.attrs.update({name: value for name, value in facts.items() if name != "shape"})
            for slab in slabs:
                if stream.error:
                    break
                volume[first : first + len(slab)] = slab
                first += len(slab)
        if stream.error:
            raise stream.error


class _DeferredErrors(io.FileIO):
    """A file that keeps its first error for later, since HDF5 crashes after a full disk."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

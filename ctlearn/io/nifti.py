"""NIfTI volumes. Their affines are in RAS, where ours are in LPS."""

import gzip
import itertools
import math
import zlib
from collections.abc import Iterable
from functools import partial
from io import BufferedIOBase, BytesIO
from pathlib import Path

import nibabel
import numpy as np

from ctlearn.errors import InputError, dims
from ctlearn.io.checks import check_voxels, decoding
from ctlearn.io.file_series import NO_ORIENTATION, NO_SPACING, Facts, FileSeries, Header
from ctlearn.physics import WATER

_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the header's code for metres and for microns
_ATTENUATION = "[1/mm]"  # starts the description, and intent_p1 then holds water's


def list_nifti(path: Path) -> list[FileSeries]:
    """Return a file's volume, or each of them if it has more than three axes."""
    with decoding(path, "NIfTI"), _open(path) as stream:
        block = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        kind = nibabel.Nifti2Header if block[4:7] == b"n+2" else nibabel.Nifti1Header
        stored = kind(block[: kind.sizeof_hdr], check=False)
        if stored["magic"] != kind.single_magic or not 1 <= stored["dim"][0] <= 7:
            raise EOFError
        count = math.prod(stored.get_data_shape()[3:])
        if not 1 <= count <= 1000:
            raise InputError(
                f"Its header gives the size {dims(stored.get_data_shape())}, which is no CT volume."
            )
        shape = (*stored.get_data_shape(), 1, 1)[2::-1]
        check_voxels(shape, stored.get_data_dtype())
        if math.prod(shape) > 1100 * path.stat().st_size:  # more than gzip can pack into it
            raise InputError(f"It is too short for its header's {dims(shape)} voxels. Copy it again.")
        sizes = abs(stored["pixdim"][1:4])[np.array(shape[::-1]) > 1]
        unsized = "" if stored["sform_code"] or sizes.all() else NO_SPACING
        affine, doubts = _placement(stored, shape)
        slope, intercept = stored.get_slope_inter()
        facts: dict[str, object] = {"scale_factor": slope or 1, "add_offset": intercept or 0}
        is_mask = stored.get_data_dtype().itemsize == 1 and slope in (None, 1) and not intercept
        if stored["descrip"].item().startswith(_ATTENUATION.encode()):
            facts |= {"units": "attenuation", "water": float(stored["intent_p1"]) or WATER}
            if not stored["intent_p1"]:
                doubts.append(f"It holds attenuation, and was converted to HU with water at {WATER}/mm.")
        header = Header("NIfTI", shape, affine, is_mask, doubts, unsized, facts)
        return [
            FileSeries(path, header, partial(_load, path, stored, k), f" (volume {k + 1})" * (count > 1))
            for k in range(count)
        ]


def write_nifti(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    shape, affine = facts["shape"], _RAS @ facts["affine"]
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(facts["dtype"])
    header.set_slope_inter(facts["scale_factor"], facts["add_offset"])
    header.set_sform(affine, "scanner")
    header.set_qform(affine, "scanner")
    header.set_xyzt_units("mm")
    unit = f"[{facts['unit'] or 'HU'}]" if facts["units"] == "hu" else _ATTENUATION
    header["descrip"] = f"{unit} {facts['description']}".encode("ascii", "replace")[:79]
    header["intent_p1"] = facts["water"] * (unit == _ATTENUATION)
    start = BytesIO()
    header.write_to(start)
    slabs = iter(slabs)
    first = next(slabs)
    # Unless they are whole, floats seldom repeat. A search for runs alone packs them as well, faster.
    strategy = zlib.Z_DEFAULT_STRATEGY if (first[0] == first[0].round()).all() else zlib.Z_RLE
    packer = zlib.compressobj(1, wbits=31, strategy=strategy) if path.suffix.lower() == ".gz" else None
    with path.open("wb") as stream:
        for block in itertools.chain([start.getbuffer(), first.data], (slab.data for slab in slabs)):
            stream.write(packer.compress(block) if packer else block)
        stream.write(packer.flush() if packer else b"")


def _placement(header: nibabel.Nifti1Header, shape: tuple[int, ...]) -> tuple[np.ndarray, list[str]]:
    """Return the affine, and what is doubtful about it: a header gives the voxel size up to three times."""
    doubts, sizes, long = [], abs(header["pixdim"][1:4]), np.array(shape[::-1]) > 1
    header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *(size or 1 for size in sizes)]
    if header["sform_code"] or header["qform_code"]:
        affine = _RAS @ header.get_best_affine()
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
        doubts.append(NO_ORIENTATION)
    if header["sform_code"]:
        own = np.linalg.norm(affine[:3, :3], axis=0)
        across = np.r_[own[:2], abs(np.linalg.det(affine)) / np.linalg.norm(np.cross(*affine[:3, :2].T))]
        known = long & (sizes > 0)
        if not any(np.allclose(v[known], sizes[known], rtol=2e-3) for v in (own, across)):
            doubts.append(
                f"Its sform gives voxels of {dims(f'{s:.4g}' for s in own)}, but its pixdim "
                f"{dims(f'{s:.4g}' for s in sizes)}. The sform was used. If it is stale, set sform_code to 0."
            )
        elif header["qform_code"] and np.allclose(own, across, rtol=1e-4) and _qform_differs(header, own):
            doubts.append(
                "Its sform and its qform place it differently. The sform was used. If it is stale, set "
                "sform_code to 0."
            )
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine, doubts


def _qform_differs(header: nibabel.Nifti1Header, sizes: np.ndarray) -> bool:
    try:
        difference = abs(header.get_qform() - header.get_sform())[:3]
    except ValueError:  # its quaternion is no rotation
        return True
    return bool((difference[:, :3] > 0.02 * sizes).any() or difference[:, 3].max() > sizes.max() / 2)


def _load(path: Path, header: nibabel.Nifti1Header, index: int) -> np.ndarray:
    with _open(path) as stream:
        size = math.prod(header.get_data_shape()[:3]) * header.get_data_dtype().itemsize
        stream.seek(max(header.get_data_offset(), header.single_vox_offset) + index * size)
        values = np.frombuffer(stream.read(size), header.get_data_dtype())
        # gzip compares its checksum only at the end, which the header says how far off it is.
        spare = size * math.prod(header.get_data_shape()[3:]) + (1 << 24)
        while spare > 0 and stream.read(1 << 24):
            spare -= 1 << 24
    return values


def _open(path: Path) -> BufferedIOBase:
    """Open a file by its content, since browsers unpack a download and keep its name."""
    with path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")

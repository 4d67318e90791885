"""MetaImage volumes, attached (.mha) or detached (.mhd). They are in LPS, as ours."""

import math
import re
import zlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, dims
from ctlearn.io import file_series
from ctlearn.io.checks import check_voxels, decoding
from ctlearn.io.file_series import Facts, FileSeries, Header, data_file

_LONGEST_HEADER = 1 << 20  # bytes
_INTEGERS = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}  # their bytes
_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"}
_TYPES |= {f"MET_{name}": f"i{size}" for name, size in _INTEGERS.items()}
_TYPES |= {f"MET_U{name}": f"u{size}" for name, size in _INTEGERS.items()}


def list_metaimage(path: Path) -> list[FileSeries]:
    def numbers(*names: str) -> np.ndarray:
        return np.array(next((fields[name] for name in names if name in fields), "").split(), float)

    with decoding(path, "MetaImage"):
        fields, start = _fields(path)
        sizes, channels = [int(n) for n in numbers("dimsize")], int(fields.get("elementnumberofchannels", 1))
        if len(sizes) < 2 or math.prod(sizes[3:]) * channels != 1:
            held = dims([*sizes, *[channels] * (channels != 1)])
            raise InputError(f"It holds {held} values, which is not one volume. Export a single one.")
        shape, dtype = (*sizes, 1)[2::-1], np.dtype(_TYPES[fields["elementtype"]])
        check_voxels(shape, dtype)
        spacing = numbers("elementspacing", "elementsize")
        turn = numbers("transformmatrix", "orientation", "rotation")
        steps = turn.reshape(len(sizes), -1) if turn.size else np.eye(len(sizes))
        steps = steps * (spacing[:, None] if spacing.size else 1)
        affine = file_series.embed(steps[:3, :3], numbers("offset", "position", "origin")[:3])
        unsized = "" if spacing.size else file_series.NO_SPACING
        facts = file_series.recorded_scale(fields)
        header = Header("MetaImage", shape, affine, dtype.itemsize == 1, [], unsized, facts)
        return [FileSeries(path, header, partial(_load, path, fields, start, shape))]


def write_metaimage(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    affine, spacing = np.array(facts["affine"]), np.array(facts["spacing"][::-1])
    voxels = path.with_suffix(".raw") if path.suffix.lower() == ".mhd" else path
    fields = {
        "Comment": file_series.header_text(facts["description"])[:200] or "ctlearn",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "TransformMatrix": (affine[:3, :3] / spacing).T,
        "Offset": affine[:3, 3],
        "ElementSpacing": spacing,
        "DimSize": facts["shape"][::-1],
        "ElementType": "MET_FLOAT" if facts["dtype"] == "<f4" else "MET_USHORT",
        **file_series.scale_fields(facts),
        "ElementDataFile": "LOCAL" if voxels == path else voxels.name,
    }
    lines = (f"{name} = {' '.join(np.ravel(value).astype(str))}\n" for name, value in fields.items())
    path.write_bytes("".join(lines).encode())
    with voxels.open("ab") as stream:
        stream.writelines(slab.data for slab in slabs)


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's fields by their lower-case names, and where it ends."""
    with path.open("rb") as stream:
        block = stream.read(_LONGEST_HEADER)
    last = re.search(rb"(?im)^ *ElementDataFile *=.*\n?", block)
    if not last:
        raise EOFError
    pairs = (line.partition("=") for line in block[: last.end()].decode(errors="replace").splitlines())
    return {name.strip().lower(): value.strip() for name, _, value in pairs}, last.end()


def _files(path: Path, source: str, start: int) -> list[Path]:
    if source.upper() == "LOCAL":
        return [path]
    names, numbered = [source], re.fullmatch(r"(.*%\d{0,2}d.*?) +(\d+) +(\d+)(?: +(\d+))?", source)
    if re.fullmatch(r"(?i)LIST( \dD?)?", source):
        names = [line.strip() for line in path.read_bytes()[start:].decode().splitlines() if line.strip()]
    elif numbered:
        numbers = range(int(numbered[2]), int(numbered[3]) + 1, int(numbered[4] or 1))
        return [data_file(path, numbered[1] % k) for k in numbers]
    return [data_file(path, name) for name in names]


def _load(path: Path, fields: dict[str, str], start: int, shape: tuple[int, ...]) -> np.ndarray:
    def flag(*names: str) -> bool:
        return any(fields.get(name, "")[:1] in ("T", "t", "1") for name in names)

    if "binarydata" in fields and not flag("binarydata"):
        raise InputError("Its voxels are stored as text. Export it with BinaryData = True.")
    files, parts = _files(path, fields["elementdatafile"], start), []
    if shape[0] % len(files):
        raise InputError(f"It names {len(files)} files for {shape[0]} slices. Export it again.")
    order = ">" if flag("binarydatabyteordermsb", "elementbyteordermsb") else "<"
    dtype = np.dtype(order + _TYPES[fields["elementtype"]])
    size = math.prod(shape) // len(files) * dtype.itemsize
    for file in files:
        offset, length = int(fields.get("headersize", 0)), file.stat().st_size
        earliest = start if file == path else 0
        offset = max(length - size, earliest) if offset < 0 else offset or earliest  # -1: at the end
        if flag("compresseddata"):
            with file.open("rb") as stream:
                stream.seek(offset)
                file_series.check_inflation(stream, size)
                stream.seek(offset)
                parts.append(np.frombuffer(zlib.decompress(stream.read(), zlib.MAX_WBITS | 32), dtype))
        elif size <= length - offset < size + max(3, size // shape[0] * len(files)):
            parts.append(np.fromfile(file, dtype, size // dtype.itemsize, offset=offset))
        else:
            fault = "short" if length < offset + size else "long"
            raise InputError(f"{file.name} is too {fault} for {dims(shape)} voxels. Copy it again.")
    return np.concatenate(parts)

"""MetaImage volumes, attached (.mha) or detached (.mhd), through metaimageio. They are in LPS, as ours."""

import math
import re
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import metaimageio
import numpy as np
from metaimageio.reader import TYPES

from ctlearn.errors import InputError, dims
from ctlearn.io.checks import check_voxels, decoding
from ctlearn.io.file_series import (
    NO_SPACING,
    WATER_FIELD,
    FileSeries,
    Header,
    check_inflation,
    data_file,
    embed,
    header_text,
)

_LONGEST_HEADER = 1 << 20  # bytes
_ALIASES = {
    "MET_LONG": "MET_INT",
    "MET_ULONG": "MET_UINT",
    "MET_LONG_LONG": "MET_LONG",
    "MET_ULONG_LONG": "MET_ULONG",
}


def list_metaimage(path: Path) -> list[FileSeries]:
    def numbers(*names: str) -> np.ndarray:
        return np.array(next((fields[name] for name in names if name in fields), "").split(), float)

    with decoding(path, "MetaImage"):
        fields, start = _fields(path)
        sizes, channels = [int(n) for n in numbers("dimsize")], int(fields.get("elementnumberofchannels", 1))
        if len(sizes) < 2 or math.prod(sizes[3:]) * channels != 1:
            held = dims([*sizes, *[channels] * (channels != 1)])
            raise InputError(f"It holds {held} values, which is not one volume. Export a single one.")
        fields["elementtype"] = _ALIASES.get(fields["elementtype"], fields["elementtype"])
        check_voxels(shape := (*sizes, 1)[2::-1], dtype := np.dtype(TYPES[fields["elementtype"]]))
        spacing = numbers("elementspacing", "elementsize")
        turn = numbers("transformmatrix", "orientation", "rotation")
        steps = turn.reshape(len(sizes), -1) if turn.size else np.eye(len(sizes))
        steps = steps * (spacing[:, None] if spacing.size else 1)
        affine = embed(steps[:3, :3], numbers("offset", "position", "origin")[:3])
        doubts = [NO_SPACING] * (not spacing.size)
        header = Header(
            "MetaImage", shape, affine, dtype.itemsize == 1, doubts, float(fields.get(WATER_FIELD, 0))
        )
        return [FileSeries(path, header, partial(_load, path, fields, start, shape))]


def write_metaimage(path: Path, slabs: Iterable[np.ndarray], facts: dict[str, Any]) -> None:
    affine, spacing = np.array(facts["affine"]), np.array(facts["spacing"][::-1])
    voxels = path.with_suffix(".raw") if path.suffix.lower() == ".mhd" else path
    metaimageio.write(  # with no image, it writes the header alone
        path,
        Comment=header_text(facts["description"])[:200] or None,
        DimSize=facts["shape"][::-1],
        ElementType=np.float32,
        ElementSpacing=spacing,
        TransformMatrix=affine[:3, :3] / spacing,
        Offset=affine[:3, 3],
        ElementDataFile="LOCAL" if voxels == path else voxels.name,
        **({} if facts["units"] == "hu" else {WATER_FIELD: facts["water"]}),
    )
    with voxels.open("ab") as stream:
        stream.writelines(slab.data for slab in slabs)


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's fields by their lower-case names, and where it ends."""
    with path.open("rb") as stream:
        block = stream.read(_LONGEST_HEADER)
    if not (last := re.search(rb"(?im)^ *ElementDataFile *=.*\n?", block)):
        raise EOFError
    pairs = (line.partition("=") for line in block[: last.end()].decode(errors="replace").splitlines())
    return {name.strip().lower(): value.strip() for name, _, value in pairs}, last.end()


def _files(path: Path, source: str, start: int) -> list[Path]:
    if source.upper() == "LOCAL":
        return [path]
    names = [source]
    if re.fullmatch(r"(?i)LIST( \dD?)?", source):
        names = [line.strip() for line in path.read_bytes()[start:].decode().splitlines() if line.strip()]
    elif numbered := re.fullmatch(r"(.*%\d{0,2}d.*?) +(\d+) +(\d+)(?: +(\d+))?", source):
        numbers = range(int(numbered[2]), int(numbered[3]) + 1, int(numbered[4] or 1))
        return [data_file(path, numbered[1] % k) for k in numbers]
    return [data_file(path, name) for name in names]


def _load(path: Path, fields: dict[str, str], start: int, shape: tuple[int, ...]) -> np.ndarray:
    """Give the library a plain header for each file of voxels. It misreads 2D ones and HeaderSize = -1."""

    def flag(*names: str) -> bool:
        return any(fields.get(name, "")[:1] in ("T", "t", "1") for name in names)

    if "binarydata" in fields and not flag("binarydata"):
        raise InputError("Its voxels are stored as text. Export it with BinaryData = True.")
    files, parts = _files(path, fields["elementdatafile"], start), []
    if shape[0] % len(files):
        raise InputError(f"It names {len(files)} files for {shape[0]} slices. Export it again.")
    count = math.prod(shape) // len(files)
    size = count * np.dtype(TYPES[fields["elementtype"]]).itemsize
    for file in files:
        offset, length = int(fields.get("headersize", 0)), file.stat().st_size
        offset = (
            max(length - size, start * (file == path)) if offset < 0 else offset or start * (file == path)
        )
        if flag("compresseddata"):
            with file.open("rb") as stream:
                stream.seek(offset)
                check_inflation(stream, size)
        elif not size <= length - offset < size + max(3, size // shape[0] * len(files)):
            fault = "short" if length < offset + size else "long"
            raise InputError(f"{file.name} is too {fault} for {dims(shape)} voxels. Copy it again.")
        with tempfile.TemporaryDirectory() as folder:
            metaimageio.write(
                plain := Path(folder, "plain.mhd"),
                DimSize=[count, 1, 1],
                ElementType=TYPES[fields["elementtype"]],
                BinaryDataByteOrderMSB=flag("binarydatabyteordermsb", "elementbyteordermsb"),
                CompressedData=flag("compresseddata"),
                CompressedDataSize=length - offset,
                HeaderSize=offset,
                ElementDataFile="LIST\n" + str(file.absolute()),
            )
            parts.append(metaimageio.read(plain)[0])
    return np.concatenate(parts, dtype=np.float32)

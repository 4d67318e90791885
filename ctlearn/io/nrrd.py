"""NRRD volumes, attached (.nrrd) or detached (.nhdr), through pynrrd."""

import math
from collections.abc import Iterable
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from ctlearn.errors import InputError, dims
from ctlearn.io.checks import check_voxels, decoding
from ctlearn.io.file_series import (
    NO_ORIENTATION,
    NO_SPACING,
    WATER_FIELD,
    FileSeries,
    Header,
    check_inflation,
    data_file,
    embed,
    header_text,
)
from ctlearn.io.units import millimetres

_TO_LPS = {"lps": (1, 1, 1), "ras": (-1, -1, 1), "las": (1, -1, 1)}


def list_nrrd(path: Path) -> list[FileSeries]:
    with decoding(path, "NRRD"):
        fields = nrrd.read_header(str(path))
        sizes = [int(n) for n in fields["sizes"]]
        steps = np.array(fields.get("space directions", []), float)
        spatial = ~np.isnan(steps).all(-1) if steps.size else [n > 1 or len(sizes) < 4 for n in sizes]
        kept = [n for n, used in zip(sizes, spatial, strict=True) if used]
        if len(kept) not in (2, 3) or math.prod(kept) != math.prod(sizes):
            raise InputError(f"It holds {dims(sizes)} values, which is not one volume. Export a single one.")
        check_voxels(shape := (*kept, 1)[2::-1])
        doubts = []
        if not steps.size:
            spacings = np.array(fields.get("spacings", [np.nan] * len(sizes)))[spatial]
            doubts += [NO_SPACING] * bool(np.isnan(spacings).any())
            steps = np.diag(np.nan_to_num(spacings, nan=1))
        else:
            steps = steps[spatial]
        affine = embed(steps, np.array(fields.get("space origin", []), float))
        space = fields.get("space", "").lower()
        if signs := _TO_LPS.get("".join(word[0] for word in space.split("-")) if "-" in space else space):
            affine[:3] *= np.array(signs)[:, None]
        else:
            doubts.append(NO_ORIENTATION)
        units = [unit for unit in fields.get("space units", fields.get("units", [])) if unit.strip('"')]
        for axis, unit in enumerate(units[:3]):
            if not (scale := millimetres(unit.strip('"'))):
                doubts.append(f"Its unit of length, {unit}, is unknown, so mm stands in.")
            affine[axis] *= scale or 1
        is_mask = "char" in fields["type"] or "int8" in fields["type"]
        header = Header("NRRD", shape, affine, is_mask, doubts, float(fields.get(WATER_FIELD, 0)))
        return [FileSeries(path, header, partial(_load, path))]


def write_nrrd(path: Path, slabs: Iterable[np.ndarray], facts: dict[str, Any]) -> None:
    """Write the library's header for one voxel with the true sizes, since it takes only whole arrays."""
    affine, detached = np.array(facts["affine"]), path.suffix.lower() == ".nhdr"
    fields = {
        "space": "left-posterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
        "space units": ["mm"] * 3,
        "kinds": ["domain"] * 3,
        "encoding": "raw",
        "content": header_text(facts["description"]) or "ctlearn",
    } | ({} if facts["units"] == "hu" else {WATER_FIELD: facts["water"]})
    nrrd.write(stub := BytesIO(), np.zeros((1, 1, 1), "<f4"), fields)
    sizes = "sizes: " + " ".join(map(str, facts["shape"][::-1]))
    text = stub.getvalue()[:-4].decode().replace("sizes: 1 1 1", sizes, 1)
    voxels = path.with_suffix(".raw") if detached else path
    path.write_bytes((f"{text[:-1]}data file: {voxels.name}\n" if detached else text).encode())
    with voxels.open("ab") as stream:
        stream.writelines(slab.data for slab in slabs)


def _load(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        fields, start = nrrd.read_header(stream), stream.tell()
        name = fields.get("data file", fields.get("datafile"))
        voxels = path if name is None else data_file(path, name)
        if fields["encoding"] in ("gzip", "gz") and not fields.keys() & {"line skip", "lineskip"}:
            with voxels.open("rb") as packed:
                packed.seek(start if name is None else 0)
                skipped = fields.get("byte skip", fields.get("byteskip", 0))
                check_inflation(packed, 8 * math.prod(fields["sizes"].tolist()) + max(skipped, 1 << 20))
        stream.seek(start)
        return np.array(nrrd.read_data(fields, stream, str(path), "C"), np.float32)

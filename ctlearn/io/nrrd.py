"""NRRD volumes, attached (.nrrd) or detached (.nhdr), through pynrrd."""

import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import nrrd
import numpy as np

from ctlearn.errors import InputError, dims
from ctlearn.io import file_series
from ctlearn.io.checks import check_voxels, decoding
from ctlearn.io.file_series import Facts, FileSeries, Header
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
        shape = (*kept, 1)[2::-1]
        check_voxels(shape)
        doubts, unsized = [], ""
        if not steps.size:
            spacings = np.array(fields.get("spacings", [np.nan] * len(sizes)))[spatial]
            unsized = file_series.NO_SPACING if np.isnan(spacings).any() else ""
            steps = np.diag(np.nan_to_num(spacings, nan=1))
        else:
            steps = steps[spatial]
        affine = file_series.embed(steps, np.array(fields.get("space origin", []), float))
        space = fields.get("space", "").lower()
        signs = _TO_LPS.get("".join(word[0] for word in space.split("-")) if "-" in space else space)
        if signs:
            affine[:3] *= np.array(signs)[:, None]
        else:
            doubts.append(file_series.NO_ORIENTATION)
        units = [unit for unit in fields.get("space units", fields.get("units", [])) if unit.strip('"')]
        for axis, unit in enumerate(units[:3]):
            scale = millimetres(unit.strip('"'))
            if not scale:
                unsized = f"Its unit of length, {unit}, is unknown."
            affine[axis] *= scale or 1
        is_mask = "char" in fields["type"] or "int8" in fields["type"]
        header = Header("NRRD", shape, affine, is_mask, doubts, unsized, file_series.recorded_scale(fields))
        return [FileSeries(path, header, partial(_load, path))]


def write_nrrd(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    """Write the header here, since the library takes only whole arrays."""
    affine = np.array(facts["affine"])
    voxels = path.with_suffix(".raw") if path.suffix.lower() == ".nhdr" else path
    header = f"""NRRD0005
type: {"float" if facts["dtype"] == "<f4" else "uint16"}
dimension: 3
space: left-posterior-superior
sizes: {nrrd.format_number_list(facts["shape"][::-1])}
space directions: {nrrd.format_matrix(affine[:3, :3].T)}
space origin: {nrrd.format_vector(affine[:3, 3])}
space units: "mm" "mm" "mm"
kinds: domain domain domain
endian: little
encoding: raw
content: {file_series.header_text(facts["description"]) or "ctlearn"}
"""
    header += "".join(f"{name}:={value}\n" for name, value in file_series.scale_fields(facts).items())
    path.write_bytes((f"{header}\n" if voxels == path else f"{header}data file: {voxels.name}\n").encode())
    with voxels.open("ab") as stream:
        stream.writelines(slab.data for slab in slabs)


def _load(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        fields, start = nrrd.read_header(stream), stream.tell()
        name = fields.get("data file", fields.get("datafile"))
        voxels = path if name is None else file_series.data_file(path, name)
        if fields["encoding"] in ("gzip", "gz") and not fields.keys() & {"line skip", "lineskip"}:
            with voxels.open("rb") as packed:
                packed.seek(start if name is None else 0)
                skipped = fields.get("byte skip", fields.get("byteskip", 0))
                file_series.check_inflation(
                    packed, 8 * math.prod(fields["sizes"].tolist()) + max(skipped, 1 << 20)
                )
        stream.seek(start)
        return nrrd.read_data(fields, stream, str(path), "C")

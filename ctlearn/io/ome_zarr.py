"""OME-Zarr volumes: version 0.4, which napari, Fiji, ilastik and Neuroglancer all open."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from torch.nn.functional import avg_pool3d

from ctlearn.errors import InputError
from ctlearn.io.checks import check_voxels
from ctlearn.io.file_series import Facts
from ctlearn.io.units import millimetres

CHUNKS = (16, 256, 256)
_SMALLEST = 64  # voxels: the pyramid ends with a level that is no wider


def library() -> ModuleType:
    try:
        import zarr
    except ImportError as error:
        raise InputError("OME-Zarr needs one more package: pip install 'ctlearn-tomo[zarr]'.") from error
    return zarr


def read_zarr(path: Path) -> tuple[np.ndarray, dict[str, object]]:
    """Return the finest level, and what the store says of it."""
    group = library().open_group(path, mode="r")
    pyramid = group.attrs.get("ome", group.attrs)["multiscales"][0]
    finest = pyramid["datasets"][0]
    array, facts = group[finest["path"]], dict(group.attrs.get("ctlearn", {}))
    check_voxels(array.shape, array.dtype)
    units = [millimetres(axis.get("unit")) or np.nan for axis in pyramid["axes"][-3:]]
    spacing = np.multiply(finest["coordinateTransformations"][0]["scale"][-3:], units)
    if np.isfinite(spacing).all():
        facts["spacing"] = spacing
    return array[...], facts


def write_zarr(path: Path, slabs: Iterable[np.ndarray], facts: Facts) -> None:
    """Write the volume as level 0, and each further level as the means of 2 × 2 × 2 voxels of the last."""
    group = library().open_group(path, mode="w", zarr_format=2)
    layout = {"dtype": facts["dtype"], "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    levels, shapes = [], [np.array(facts["shape"])]
    while len(shapes) == 1 or shapes[-1].max() > _SMALLEST:
        shapes.append((shapes[-1] + 1) // 2)
    for k, shape in enumerate(shapes):
        chunks = np.minimum(CHUNKS, shape).tolist()
        levels.append(group.create_array(str(k), shape=shape.tolist(), chunks=chunks, **layout))
    images = (image for slab in slabs for image in slab)
    for z in range(0, facts["shape"][0], CHUNKS[0]):
        levels[0][z : z + CHUNKS[0]] = np.stack(list(islice(images, CHUNKS[0])))

    spacing, origin = np.array(facts["spacing"]), np.array(facts["affine"])[2::-1, 3]
    datasets = [_dataset(0, spacing, origin)]
    for k in range(1, len(levels)):
        halved = np.minimum(shapes[k - 1], 2)  # an axis of one voxel stays as it is
        for z, y in np.ndindex(*(-(-shapes[k] // CHUNKS))[:2]):
            rows = slice(z * CHUNKS[0], (z + 1) * CHUNKS[0]), slice(y * CHUNKS[1], (y + 1) * CHUNKS[1])
            levels[k][rows] = _halve(levels[k - 1][tuple(slice(2 * r.start, 2 * r.stop) for r in rows)])
        origin = origin + spacing * (halved - 1) / 2
        spacing = spacing * halved
        datasets.append(_dataset(k, spacing, origin))
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    pyramid = {"version": "0.4", "name": facts["description"], "type": "mean", "axes": axes}
    group.attrs.update({"multiscales": [pyramid | {"datasets": datasets}], "ctlearn": facts})


def written_here(path: Path) -> bool:
    """Return whether `write_zarr` wrote this entry of a store. Labels that were added to it are not ours."""
    attributes = path.with_name(".zattrs")
    ours = attributes.is_file() and b'"ctlearn"' in attributes.read_bytes()
    return ours and (path.name.isdecimal() or path.name in (".zattrs", ".zgroup"))


def _halve(block: np.ndarray) -> np.ndarray:
    window = np.minimum(block.shape, 2).tolist()
    means = avg_pool3d(torch.from_numpy(block.astype(np.float32, copy=False))[None], window, ceil_mode=True)
    return (means[0] if block.dtype.kind == "f" else means[0].round()).numpy()


def _dataset(level: int, spacing: np.ndarray, origin: np.ndarray) -> dict[str, object]:
    scale = {"type": "scale", "scale": spacing.tolist()}
    translation = {"type": "translation", "translation": origin.tolist()}
    return {"path": str(level), "coordinateTransformations": [scale, translation]}

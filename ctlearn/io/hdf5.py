"""HDF5 datasets, read only where their values exist.

The library itself returns a fill value for chunks that were never written, for the missing sources of a
virtual dataset, and beyond the end of an external raw file.
"""

import importlib
import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from h5py import h5s

from ctlearn.errors import InputError

_MOST_VISITS = 4  # to one group, since links can form circles
_DEEPEST = 8  # virtual datasets within each other

Coordinates = list[np.ndarray]  # the chosen indices along each axis


def datasets(file: h5py.File) -> Iterator[tuple[str, h5py.Dataset | InputError]]:
    """Yield every dataset by its path, through links too. A link that leads nowhere yields its error."""
    visits, groups = Counter([file["/"].id]), [("", file["/"])]
    for prefix, group in groups:
        for key in group:
            try:
                item = member(group, key)
            except InputError as error:
                item = error
            if isinstance(item, h5py.Group):
                visits[item.id] += 1
                if visits[item.id] <= _MOST_VISITS and item.id != groups[0][1].id:
                    groups.append((f"{prefix}{key}/", item))
            elif isinstance(item, h5py.Dataset | InputError):
                yield f"{prefix}{key}", item


def linked_files(path: Path) -> list[Path]:
    """Return the other files that hold an HDF5 file's values: linked, virtual and raw ones."""
    found = [path.resolve()]
    for next_path in found:
        # Other formats link to nothing, and damage is reported when the values are read.
        with suppress(OSError, LookupError, RuntimeError, ValueError), h5py.File(next_path) as file:
            for dataset in (item for _, item in datasets(file) if isinstance(item, h5py.Dataset)):
                names = {name for _, name, _, _ in _mappings(dataset)} if dataset.is_virtual else ()
                others = [Path(dataset.file.filename), *(_locate(dataset, name) for name in sorted(names))]
                others += [_raw_folder(dataset) / name for name, _, _ in dataset.external or ()]
                existing = dict.fromkeys(other.resolve() for other in others if other and other.is_file())
                found += [other for other in existing if other not in found]
    return found[1:]


def member(group: h5py.Group, key: str) -> h5py.HLObject:
    """Return `group[key]`, or raise an InputError that says where its link leads."""
    link = group.get(key, getlink=True)
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError) as error:
        name = f"{group.name}/{key}".lstrip("/")
        if isinstance(link, h5py.ExternalLink):
            raise _absent(name, f"is a link to {link.filename}:{link.path}, which is missing") from error
        if isinstance(link, h5py.SoftLink):
            raise _absent(name, f"is a link to {link.path}, which is missing") from error
        raise


def read_dataset(dataset: h5py.Dataset, index: tuple[slice, ...] = ()) -> np.ndarray:
    """Return a dataset's values, or the part that `index` gives along every axis.

    Missing data is refused. Pixels that no frame has, such as the gaps between a detector's modules, and
    values that the dataset itself marks as absent, are NaN.
    """
    index = index or (slice(None),) * dataset.ndim
    wanted = [np.arange(*part.indices(n)) for part, n in zip(index, dataset.shape, strict=True)]
    gaps = _check(dataset, wanted, 0)
    if dataset.external:  # HDF5 looks for raw files in the working folder only
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(os.fsencode(_raw_folder(dataset)))
        file, name = dataset.file, dataset.name
        dataset.id.close()
        dataset = h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))
    values = np.asarray(dataset[index])
    for key in dataset.attrs.keys() & {"_FillValue", "missing_value"}:
        marked = np.isin(values, dataset.attrs[key])
        if marked.any():
            values = np.where(marked, np.float32("nan"), values)
    return values if gaps is None else np.where(gaps, np.float32("nan"), values)


def _absent(
    name: str, cause: str, advice: str = "Copy the linked file too, to the same folder."
) -> InputError:
    return InputError(f"Its {name.lstrip('/')} {cause}. {advice}")


def _check(dataset: h5py.Dataset, wanted: Coordinates, depth: int) -> np.ndarray | None:
    """Raise if a wanted value is not stored. Return the mask of a virtual dataset's gaps, if it has any."""
    if not all(map(len, wanted)):
        return None
    if dataset.is_virtual:
        return _check_virtual(dataset, wanted, depth)
    _check_filters(dataset)
    if dataset.external:
        _check_raw_files(dataset)
        return None
    hole = _first_unwritten(dataset, wanted)
    if hole is not None:
        where = f" in {Path(dataset.file.filename).name}" * (depth > 0)
        advice = "Its writer may have been stopped: copy or export it again."
        raise _absent(dataset.name, f"was never written at index {list(hole)}{where}", advice)
    return None


def _first_unwritten(dataset: h5py.Dataset, wanted: Coordinates) -> tuple[int, ...] | None:
    if not dataset.chunks:
        return None if dataset.id.get_storage_size() else (0,) * dataset.ndim
    total = math.prod(-(-n // size) for n, size in zip(dataset.shape, dataset.chunks, strict=True))
    if dataset.id.get_num_chunks() >= total:
        return None
    written: set[tuple[int, ...]] = set()
    dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset))
    starts = (np.unique(k // size * size).tolist() for k, size in zip(wanted, dataset.chunks, strict=True))
    return next((start for start in itertools.product(*starts) if start not in written), None)


def _check_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        with suppress(ImportError):
            importlib.import_module("hdf5plugin")  # which registers its filters
    if not all(map(h5py.h5z.filter_avail, filters)):
        raise InputError("Its compression needs an HDF5 plugin: pip install hdf5plugin.")


def _raw_folder(dataset: h5py.Dataset) -> Path:
    beside = Path(dataset.file.filename).absolute().parent
    return beside if (beside / dataset.external[0][0]).exists() else Path.cwd()


def _check_raw_files(dataset: h5py.Dataset) -> None:
    left = dataset.nbytes
    for name, offset, size in dataset.external:
        file, used = _raw_folder(dataset) / name, min(size, left)
        if used and (not file.is_file() or file.stat().st_size < offset + used):
            raise _absent(dataset.name, f"is stored in {name}, which is missing or cut short")
        left -= used


def _check_virtual(dataset: h5py.Dataset, wanted: Coordinates, depth: int) -> np.ndarray | None:
    if depth > _DEEPEST:
        raise _absent(dataset.name, "is a virtual dataset that refers to itself", "Write it again.")
    gaps = np.ones([len(k) for k in wanted], bool)
    for boxes, file_name, name, source_space in _mappings(dataset):
        hits = [[np.isin(k, mapped) for k, mapped in zip(wanted, box, strict=True)] for box in boxes]
        hits = [hit for hit in hits if all(axis.any() for axis in hit)]
        if not hits:
            continue
        for hit in hits:
            gaps[_outer_index(hit)] = False
        path = _locate(dataset, file_name)
        if path is None:
            raise _absent(dataset.name, f"takes values from {file_name}, which is missing")
        with h5py.File(path) as file:
            source = file.get(name)
            parts = _boxes(source_space, source.shape) if isinstance(source, h5py.Dataset) else []
            if _size(parts) < _size(boxes):
                cause = f"takes values from {file_name}:{name}, which is missing or too short"
                raise _absent(dataset.name, cause, "Copy that file again.")
            for part in parts:
                if _check(source, part, depth + 1) is not None:
                    raise _absent(dataset.name, f"has gaps, from {file_name}:{name}", "Write it again.")
    if not gaps.any():
        return None
    whole_frames = gaps.all() and gaps.shape[1:] == dataset.shape[1:]
    if gaps.ndim > 2 and not whole_frames and (gaps == gaps[:1]).all():
        return gaps
    first = [int(k[i]) for k, i in zip(wanted, np.unravel_index(gaps.argmax(), gaps.shape), strict=True)]
    raise _absent(dataset.name, f"is virtual, and has no source at index {first}", "Write it again.")


def _mappings(dataset: h5py.Dataset) -> Iterator[tuple[list[Coordinates], str, str, h5s.SpaceID]]:
    """Yield each source's boxes in the virtual dataset, its file, its name, and the selection in it."""
    for space, file_name, name, source_space in dataset.virtual_sources():
        boxes = _boxes(space, dataset.shape)
        if "%b" not in file_name + name:
            yield boxes, file_name.replace("%%", "%"), name.replace("%%", "%"), source_space
            continue
        _, _, counts, block = space.get_regular_hyperslab()  # one numbered source for each block
        axis, box = counts.index(h5s.UNLIMITED), boxes[0]
        for k, first in enumerate(range(0, len(box[axis]), block[axis])):
            part = [*box[:axis], box[axis][first : first + block[axis]], *box[axis + 1 :]]
            yield [part], file_name.replace("%b", str(k)), name.replace("%b", str(k)), source_space


def _boxes(space: h5s.SpaceID, shape: tuple[int, ...]) -> list[Coordinates]:
    """Return the part of a selection that lies within a shape."""
    if space.get_select_type() != h5s.SEL_HYPERSLABS:
        return [[np.arange(n) for n in shape]] if space.get_select_type() == h5s.SEL_ALL else []
    if not space.is_regular_hyperslab():
        return [
            [np.arange(a, min(b + 1, n)) for a, b, n in zip(*ends.tolist(), shape, strict=True)]
            for ends in space.get_select_hyper_blocklist()
        ]
    box = []
    for n, start, stride, count, block in zip(shape, *space.get_regular_hyperslab(), strict=True):
        k = np.arange(max(0, min(n - start, (count - 1) * stride + block)))
        box.append(start + (k if count == 1 else k[k % stride < block]))
    return [box]


def _size(boxes: list[Coordinates]) -> int:
    return sum(math.prod(map(len, box)) for box in boxes)


def _outer_index(masks: list[np.ndarray]) -> tuple[slice | np.ndarray, ...]:
    found = [np.flatnonzero(mask) for mask in masks]
    if all(k[-1] - k[0] + 1 == len(k) for k in found):  # slices are many times faster
        return tuple(slice(k[0], k[-1] + 1) for k in found)
    return np.ix_(*found)


def _locate(dataset: h5py.Dataset, name: str) -> Path | None:
    """Find a virtual dataset's source file, in the places and the order that HDF5 does."""
    own, path = Path(dataset.file.filename), Path(name)
    if name == "." or (path.is_absolute() and path.is_file()):
        return own if name == "." else path
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path(), own.resolve().parent]
    places = (folder / (path.name if path.is_absolute() else path) for folder in folders)
    return next(filter(Path.is_file, places), None)

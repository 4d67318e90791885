"""The arrays in MAT files up to version 7. Version 7.3 is HDF5."""

import math
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ctlearn.errors import InputError
from ctlearn.io.scans.stored import Index, Stored, check_size, from_array

_TYPES, _MATRIX, _COMPRESSED = {*range(1, 8), 9, *range(12, 19)}, 14, 15
_SMALL = 1 << 22  # values. A larger array is loaded only if it is asked for
_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def mat_arrays(path: Path) -> Iterator[tuple[str, Stored]]:
    """Yield the dense arrays by name, with / before a struct's fields. Sparse matrices are never loaded."""

    def fetch(name: str, shape: tuple[int, ...], index: Index) -> np.ndarray:
        check_size(shape)
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        if np.iscomplexobj(values):
            raise InputError(f"Its {name} is complex, but must hold real numbers.")
        return np.asarray(values.reshape(shape)[index])

    data = np.memmap(path, np.uint8, "r").data
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[126:128]))
    if order:  # version 4 has no such mark
        _check_tags(data[128:], order)
    try:
        variables = scipy.io.whosmat(path)
    except TypeError:  # SciPy cannot list a string, a table or another object, but can pass over it
        yield from _fields(path, "", scipy.io.loadmat(path, simplify_cells=True))
        return
    dense = [(name, shape, kind) for name, shape, kind in variables if kind in {*_NUMBERS, "struct", "cell"}]
    large = [
        (name, shape, kind) for name, shape, kind in dense if kind in _NUMBERS and math.prod(shape) > _SMALL
    ]
    for name, shape, kind in large:
        shape = tuple(n for n in shape if n != 1)
        yield name, Stored(path, shape, np.dtype(kind), partial(fetch, name, shape), packed=True)
    rest = [variable for variable in dense if variable not in large]
    if rest:
        check_size([sum(math.prod(shape) for _, shape, _ in rest)])
        names = [name for name, _, _ in rest]
        yield from _fields(path, "", scipy.io.loadmat(path, variable_names=names, simplify_cells=True))


def _check_tags(data: memoryview, order: str) -> None:
    """Raise on an element of an unknown type, on which SciPy crashes. Compressed ones have a checksum."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # a small element lies within its tag
            kind, size = kind & 0xFFFF, 0
        if kind not in _TYPES or size > len(data) - 8:
            raise ValueError(kind)
        if kind == _MATRIX:
            _check_tags(data[8 : 8 + size], order)
        data = data[8 + (size if kind == _COMPRESSED else size + -size % 8) :]


def _fields(path: Path, name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if isinstance(value, dict):
        for key in value:
            if not key.startswith("__"):
                yield from _fields(path, f"{name}/{key}".lstrip("/"), value[key])
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = list(value) if isinstance(value, list) else list(value.ravel(order="F"))
        numeric = all(isinstance(cell, np.ndarray | int | float) for cell in cells)
        if numeric and len({np.shape(cell) for cell in cells}) == 1:  # such as one view in each cell
            yield name, from_array(path, np.stack(cells))._replace(images=np.ndim(cells[0]) == 2)
        else:
            yield from _fields(path, name, {str(k): cell for k, cell in enumerate(cells, 1)})
    elif isinstance(value, np.ndarray | int | float):
        yield name, from_array(path, np.asarray(value))

"""An array in a file, whose size is known before its values are read."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from filelock import FileLock
from numpy.lib import format as npy
from numpy.typing import DTypeLike

from ctlearn.errors import InputError, about, dims
from ctlearn.io.atomic import atomic
from ctlearn.io.checks import decoding
from ctlearn.io.units import millimetres
from ctlearn.memory import check_memory
from ctlearn.progress import progress

_COPIES = 3  # of the float32 values, while they are reordered and corrected
_MAPPED = 1 << 27  # bytes of a file at a time
_COPIED = 1 << 23  # values at a time

Index = tuple[slice, ...]


class Stored(NamedTuple):
    """An array in a file. `fetch` returns the part that an index gives along every axis."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]
    attributes: Mapping[str, str] = {}
    images: bool = False  # a stack of pictures, as a detector takes them
    packed: bool = False  # compressed or in many files, so that some rows cost nearly as much as all
    missing: str = ""  # the error for a link that leads nowhere, which has no shape
    gap: str = ""  # where the numbers of its files skip
    facts: Mapping[str, np.ndarray] = {}  # of each frame: "position" among the views, "exposure", "monitor"

    def read(self, index: Index = (), dtype: DTypeLike = np.float32) -> np.ndarray:
        """Return a copy of the whole array, or of the part that `index` gives along every axis."""
        index = index or (slice(None),) * len(self.shape)
        with about(self.path):
            check_size([len(range(n)[part]) for n, part in zip(self.present().shape, index, strict=True)])
        with decoding(self.path, f"a {self.path.suffix} file"):
            return np.array(self.fetch(index), dtype)

    @property
    def unpacked_type(self) -> np.dtype:
        """The type of an uncompressed copy. Values other than images' may have gaps, which need a NaN."""
        return self.dtype if self.images and self.dtype.itemsize < 4 else np.dtype(np.float32)

    def present(self) -> "Stored":
        """Return this array, unless it is missing."""
        if self.missing:
            raise InputError(self.missing)
        return self

    def millimetres(self) -> float | None:
        """Return the first value as a length in mm, or None if it is zero or has no known unit."""
        scale = millimetres(self.attributes.get("units"))
        if not scale:
            return None
        length = abs(self.first())
        return scale * length if 0 < length < math.inf else None

    def first(self) -> float:
        """Return the first value, as of a setting that is stored once or for every frame."""
        return float(self.read(dtype=float).flat[0])

    def with_unit(self, unit: str) -> "Stored":
        """Return this array with a unit that its format implies."""
        return self._replace(attributes={"units": unit})

    def take(self, frames: np.ndarray) -> "Stored":
        """Return the array of only some frames, given by their rising indices on the first axis."""

        def fetch(index: Index) -> np.ndarray:
            chosen = frames[index[0]].tolist()
            ends = [0, *(np.flatnonzero(np.diff(chosen) != 1) + 1), len(chosen)]
            runs = (slice(chosen[a], chosen[b - 1] + 1) for a, b in pairwise(ends))
            return np.concatenate([self.fetch((run, *index[1:])) for run in runs])

        facts = {name: values[frames] for name, values in self.facts.items()}
        return self._replace(shape=(len(frames), *self.shape[1:]), fetch=fetch, facts=facts)


def from_array(path: Path, values: np.ndarray) -> Stored:
    return Stored(path, values.shape, values.dtype, values.__getitem__)


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type that a .npy file's header gives."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    return shape, dtype


def write_npy_slabs(
    path: Path, slabs: Iterable[np.ndarray], shape: Sequence[int], dtype: DTypeLike = "<f4"
) -> None:
    """Write a .npy file of this shape, from its parts along the first axis."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(shape)}
    with path.open("wb") as stream:
        npy.write_array_header_1_0(stream, header)
        stream.writelines(np.ascontiguousarray(slab, dtype).data for slab in slabs)


def open_npy(path: Path) -> Stored:
    """Open a .npy file. It is mapped anew for each part, so that earlier parts do not stay in memory."""
    mapped = partial(npy.open_memmap, path, "r")
    return Stored(path, mapped().shape, mapped().dtype, lambda index: fetch_mapped(mapped, index))


def fetch_mapped(mapped: Callable[[], np.ndarray], index: Index) -> np.ndarray:
    """Return a part of the file that `mapped` maps.

    Systems also map the pages around each one that is read, and count them as the process's memory. So a few
    rows of every frame are copied through many short-lived maps.
    """
    whole = mapped()
    if whole.nbytes <= _MAPPED or not whole.flags.c_contiguous:
        return np.asarray(whole[index])
    part, frames = np.empty(whole[index].shape, whole.dtype), range(len(whole))[index[0]]
    step = max(1, _MAPPED // whole[0].nbytes)
    for k in range(0, len(frames), step):
        some = frames[k : k + step]
        part[k : k + step] = mapped()[slice(some.start, some.stop, some.step), *index[1:]]
    return part


def unpacked(stored: Stored, scratch: Path, axis: int, kept: range) -> Stored:
    """Return the same array, with a stretch along an axis read from an uncompressed copy.

    Processes that ask at once share one copy.
    """
    index = [slice(None)] * len(stored.shape)
    index[axis] = slice(kept.start, kept.stop)
    shape = (*stored.shape[:axis], len(kept), *stored.shape[axis + 1 :])
    with FileLock(scratch.with_suffix(".lock")):
        if not scratch.exists():
            step = max(1, _COPIED // math.prod(shape[1:]))
            starts = progress(range(0, shape[0], step), "Unpacking")
            slabs = (stored.read((slice(k, k + step), *index[1:]), stored.unpacked_type) for k in starts)
            with atomic(scratch) as temporary:
                write_npy_slabs(temporary, slabs, shape, stored.unpacked_type)
    copy = open_npy(scratch)

    def fetch(index: Index) -> np.ndarray:
        wanted = range(stored.shape[axis])[index[axis]]
        if wanted[0] not in kept or wanted[-1] not in kept:
            return stored.fetch(index)
        within = slice(wanted[0] - kept.start, wanted[-1] + 1 - kept.start, wanted.step)
        return copy.fetch((*index[:axis], within, *index[axis + 1 :]))

    return stored._replace(fetch=fetch, packed=False)


def check_size(shape: Sequence[int]) -> None:
    advice = "Read a part of it with slices, crop or binning, or check that it is undamaged."
    check_memory(4 * _COPIES * math.prod(shape), f"An array of {dims(shape)} values", advice)

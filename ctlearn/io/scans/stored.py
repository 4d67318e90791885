"""An array in a file, whose size is known before its values are read."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctlearn.errors import InputError, about, dims
from ctlearn.io.series import decoding
from ctlearn.memory import check_memory

_COPIES = 3  # of the float32 values, while they are reordered and corrected

Index = tuple[slice, ...]


class Stored(NamedTuple):
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]
    attributes: Mapping[str, str] = {}
    images: bool = False  # a stack of pictures, as a detector takes them
    packed: bool = False  # compressed, so that reading some rows of each picture costs as much as all
    missing: str = ""  # the error for a link that leads nowhere, which has no shape

    def read(self, index: Index = (), dtype: type = np.float32) -> np.ndarray:
        """Return a copy of the whole array, or of the part that `index` gives along every axis."""
        index = index or (slice(None),) * len(self.shape)
        with about(self.path):
            check_size([len(range(n)[part]) for n, part in zip(self.present().shape, index, strict=True)])
        with decoding(self.path, f"a {self.path.suffix} file"):
            return np.array(self.fetch(index), dtype)

    def present(self) -> "Stored":
        """Return this array, unless it is missing."""
        if self.missing:
            raise InputError(self.missing)
        return self

    def take(self, frames: np.ndarray) -> "Stored":
        """Return the array of only some frames, given by their rising indices on the first axis."""

        def fetch(index: Index) -> np.ndarray:
            chosen = frames[index[0]].tolist()
            ends = [0, *(np.flatnonzero(np.diff(chosen) != 1) + 1), len(chosen)]
            runs = (slice(chosen[a], chosen[b - 1] + 1) for a, b in pairwise(ends))
            return np.concatenate([self.fetch((run, *index[1:])) for run in runs])

        return self._replace(shape=(len(frames), *self.shape[1:]), fetch=fetch)


def from_array(path: Path, values: np.ndarray) -> Stored:
    return Stored(path, values.shape, values.dtype, values.__getitem__)


def check_size(shape: Sequence[int]) -> None:
    advice = "Read a part of it with slices, crop or binning, or check that it is undamaged."
    check_memory(4 * _COPIES * math.prod(shape), f"An array of {dims(shape)} values", advice)

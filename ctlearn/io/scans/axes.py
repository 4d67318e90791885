"""What each stored axis is, and the way from there to a Scan's order."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, choice, count, dims
from ctlearn.geometry.scanners import SCANNERS
from ctlearn.io.scans.options import Options
from ctlearn.io.scans.stored import Stored, from_array
from ctlearn.operators.library import as_tensor

_ORDER = ("channel", "slice", "view", "row", "bin")  # a Scan's
_READINGS = 1 << 24  # of flats or darks at a time


class Axes:
    """Reads a scan, its flats and its darks alike. To a 2D beam, each detector row is a slice."""

    def __init__(self, data: Stored, options: Options) -> None:
        needed = ["view", "row", "bin"] if options.get("type") in ("cone", "pose") else ["view", "bin"]
        if len(data.shape) < len(needed):
            raise InputError(f"The sinogram is {dims(data.shape)}, but this beam needs {' × '.join(needed)}.")
        wanted = _fixed_sizes(options, needed)
        axes = _parse(options.get("axes") or _usual(data, needed, wanted.get("view")), data, needed)
        self.sizes = {axis.removeprefix("-"): size for axis, size in zip(axes, data.shape, strict=True)}
        self.reversed = [axis[1:] for axis in axes if axis.startswith("-")]
        self._names = list(self.sizes)
        self._check(wanted)
        self._row = "row" if "row" in self.sizes else "slice"
        self.row_place = self._names.index(self._row) if self._row in self.sizes else None  # as stored
        self.shape = tuple(self.sizes[name] for name in _ORDER if name in self.sizes)
        # Whole sinograms, one after another, may be a batch of unrelated slices.
        in_each_view = "slice" in self._names[self._names.index("view") :]
        self.adjacent_slices = in_each_view or "row" in str(options.get("axes")).lower()

    def read(self, data: Stored, rows: range | None = None, views: np.ndarray | None = None) -> np.ndarray:
        """Return the values in a Scan's order: all, or only some rows or slices, and some rising views."""
        part = dict.fromkeys(self.sizes, slice(None))
        if rows is not None:
            stored = range(self.sizes[self._row])[:: -1 if self._row in self.reversed else 1]
            stored = stored[rows.start : rows.stop : rows.step]
            part[self._row] = slice(min(stored), max(stored) + 1, abs(stored.step))
        if views is None:
            return self._arrange(data.read(tuple(part.values())))
        if "view" in self.reversed:
            views = self.sizes["view"] - 1 - views[::-1]
        if self._names[0] == "view":
            return self._arrange(data.take(views).read(tuple(part.values())))
        return self._arrange(data.read(tuple(part.values())).take(views, self._names.index("view")))

    def frames(self, option: str, given: object) -> tuple[int, Callable[[], Iterator[np.ndarray]]]:
        """Count frames that are laid out as the views are, and return a function that yields each in turn.

        One frame, one line or one number will do.
        """
        frames = given if isinstance(given, Stored) else from_array(Path(option), as_tensor(given).numpy())
        if len(frames.shape) > len(self._names):  # images of a single row
            frames = from_array(frames.path, frames.read().squeeze())
        names = self._axes_of(option, frames.shape)
        if "view" not in names:
            absent = [k for k, name in enumerate(self._names) if name not in names]
            frames = from_array(frames.path, np.expand_dims(frames.read(), absent))
        axis = self._names.index("view")

        def each() -> Iterator[np.ndarray]:  # a few at a time, since they may fill gigabytes
            step = max(1, _READINGS * frames.shape[axis] // math.prod(frames.shape))
            index = [slice(None)] * len(frames.shape)
            for first in range(0, frames.shape[axis], step):
                index[axis] = slice(first, first + step)
                some = frames.read(tuple(index))
                yield from map(self._arrange, np.split(some, some.shape[axis], axis))

        return frames.shape[axis], each

    def _axes_of(self, option: str, shape: tuple[int, ...]) -> list[str]:
        for names in (self._names, [name for name in self._names if name != "view"], ["bin"], []):
            sizes = zip(names, shape, strict=False)
            fits = all(name == "view" or size in (1, self.sizes[name]) for name, size in sizes)
            if fits and len(names) == len(shape):
                return names
        wanted = " × ".join("frames" if name == "view" else str(size) for name, size in self.sizes.items())
        raise InputError(f"The {option} are {dims(shape)}, but must be {wanted}, or one such frame.")

    def _arrange(self, values: np.ndarray) -> np.ndarray:
        values = np.flip(values, tuple(self._names.index(name) for name in self.reversed))
        order = [self._names.index(name) for name in _ORDER if name in self.sizes]
        values = values.transpose(order)
        # NumPy calls an array contiguous although an axis of length 1 runs backwards, which torch refuses.
        return np.ascontiguousarray(values).ravel().reshape(values.shape)

    def _check(self, wanted: dict[str, int]) -> None:
        shape = list(self.sizes.values())
        fitting = [
            list(order)
            for order in itertools.permutations(self._names)
            if all(wanted.get(name, size) == size for name, size in zip(order, shape, strict=True))
        ]
        if self._names not in fitting:
            hint = f"It was read as axes=[{','.join(self._names)}]: check that, the angles and the geometry."
            if fitting:
                hint = (
                    "If it is stored in that order, set "
                    + " or ".join(f"axes=[{','.join(order)}]" for order in fitting[:2])
                    + "."
                )
            sizes = " × ".join(f"{size} {name}s" for name, size in wanted.items())
            raise InputError(f"The sinogram is {dims(shape)}, but the geometry has {sizes}. {hint}")


def _fixed_sizes(options: Options, names: list[str]) -> dict[str, int]:
    """Return the sizes that the geometry fixes. The array gives the rest."""
    preset = SCANNERS[choice("scanner", options["preset"], SCANNERS)] if "preset" in options else {}
    sizes = {name: value for name, value in preset.items() if name != "views"} | options
    for name in ("angles", "source"):
        if np.iterable(options.get(name)):
            sizes["views"] = len(options[name])
    return {name: count(f"{name}s", sizes[f"{name}s"]) for name in names if f"{name}s" in sizes}


def _usual(data: Stored, needed: list[str], views: int | None) -> list[str]:
    """Return the default axes: a Scan's own, but with the views first in a stack of detector images."""
    if len(data.shape) == 3 and len(needed) == 2:
        first, second = (size == views if views else size > 1 for size in data.shape[:2])
        if data.images or (first and not second):
            return ["view", "slice", "bin"]
        if first:
            raise InputError(
                f"The sinogram is {dims(data.shape)}, and either of its first axes may be the views. "
                "Set axes=[view,row,bin] or axes=[slice,view,bin]."
            )
    return ["channel", "slice", *needed][-len(data.shape) :]


def _parse(axes: Any, data: Stored, needed: list[str]) -> list[str]:
    words = axes if isinstance(axes, list | tuple) else str(axes).strip("[]").split(",")
    words = [str(word).strip().lower().removesuffix("s") for word in words]
    words = [word if "row" in needed else word.replace("row", "slice") for word in words]
    names = {choice("axis", word.removeprefix("-"), _ORDER) for word in words}
    if not len(words) == len(names) == len(data.shape) or not names.issuperset(needed):
        raise InputError(
            f"The sinogram is {dims(data.shape)}, so axes needs {len(data.shape)} different names, "
            f"with {' and '.join(needed)} among them."
        )
    return words

"""The patients of a study, their split, and their images."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ctlearn.data.cache import Image, Pair, cached
from ctlearn.data.generated import Generated, object_groups
from ctlearn.data.layouts import find_low_dose, find_patients, find_people, find_series, pair_slices
from ctlearn.data.phantoms import Phantom
from ctlearn.data.split import Names, Split, listed_parts, split_patients, without_excluded
from ctlearn.errors import InputError, about, count, listing, number
from ctlearn.geometry import Grid
from ctlearn.io.hounsfield import unlike_hu
from ctlearn.io.volumes import Series
from ctlearn.progress import progress

T = TypeVar("T")
_PHANTOM_SLICES = 16
_SAMPLED = 13  # every so many voxels tell whether a series is in HU
_SEED = 558  # the starter weights' split, which holds out whole chest and abdomen series of their data


@dataclass(frozen=True)
class Patients:
    """The options of the `data` config, which conf/data/default.yaml explains."""

    root: str | None = None
    series: str | None = None
    pairs: bool = False
    train: Names | None = None
    val: Names | None = None
    test: Names | None = None
    split: str | None = None
    seed: int | None = None
    cache: str | None = None
    phantoms: int = 40
    generated: float = 0.0
    more: str | list[str] | None = None
    exclude: Names | None = None
    objects: Any = None
    variety: float = 0.0
    lesions: float = 0.0

    def __post_init__(self) -> None:
        number("data.generated", self.generated, 0, 0.99)
        number("data.variety", self.variety, 0, 1)
        number("data.lesions", self.lesions, 0, 1000)
        if self.objects is not None and self.root is not None:
            raise InputError("data.objects takes the place of data.root. Give one of them.")

    @cached_property
    def _generated(self) -> tuple[Callable[[int], Any], dict[str, range]]:
        return object_groups(self.objects, count("data.phantoms", self.phantoms))

    @cached_property
    def sources(self) -> dict[str, list[Path]]:
        """Each patient's folders or file. Phantoms and groups of generated objects have none."""
        if self.objects is not None:
            return {name: [] for name in self._generated[1]}
        if self.root is None:
            return {f"phantom-{k:03}": [] for k in range(count("data.phantoms", self.phantoms))}
        found = find_patients(Path(self.root))
        twice = sorted(set(found) & set(self.training_only))
        if twice:
            raise InputError(f"data.root and data.more both hold {', '.join(twice)}. Rename or remove one.")
        return without_excluded(found | self.training_only, self.exclude, "patient")

    @cached_property
    def training_only(self) -> dict[str, list[Path]]:
        """The patients of `more`, who are kept out of the draw so that they do not change the split."""
        if self.more and self.root is None:
            raise InputError("data.more adds to a data.root. Give that too.")
        found: dict[str, list[Path]] = {}
        for folder in [self.more] if isinstance(self.more, str) else self.more or []:
            own = find_patients(Path(folder))
            twice = sorted(set(own) & set(found))
            if twice:
                raise InputError(f"Two folders of data.more hold {listing(twice)}. Rename or remove one.")
            found |= own
        return found

    @cached_property
    def listed(self) -> dict[str, Names]:
        """The parts of the split that the user has spelled out."""
        return listed_parts(self, self.sources)

    @cached_property
    def parts(self) -> Split:
        seed = _SEED if self.seed is None else count("data.seed", self.seed, low=0)
        people = find_people(self.sources)
        if len(people) == 1 and len(people[0]) == len(self.sources):
            raise InputError(
                f"{listing(people[0])} hold images of the same people, by their DICOM headers, so none can "
                "be held out. data.root is the folder that holds one folder for each patient."
            )
        return split_patients(self.sources, seed, self.listed, people, self.training_only)

    def images(self, names: Iterable[str], grid: Grid) -> dict[str, Sequence[Image]]:
        """The slices of these patients, or their contiguous series if the grid is 3D."""
        if self.pairs and (self.root is None or grid.ndim == 3):
            raise InputError("data.pairs needs a data.root, and a 2D acquisition such as full.")
        if self.objects is not None:
            source, groups = self._generated
            return {name: [Generated(source, k, grid) for k in groups[name]] for name in names}
        if self.root is None:
            levels = np.linspace(-0.9, 0.9, _PHANTOM_SLICES).tolist() if grid.ndim == 2 else [-0.4, 0.4]
            return {name: [Phantom(int(name.split("-")[1]), z, grid) for z in levels] for name in names}
        found: dict[str, Sequence[Image]] = {}
        for name in progress(list(names), "Reading patients", unit="patient"):
            with about(name):
                decode = partial(self._decode, self.sources[name], grid.ndim)
                found[name] = cached(
                    self.cache, self.sources[name], (grid.ndim, self.series, self.pairs), decode
                )
        empty = [name for name, images in found.items() if not images]
        if empty:
            what = "CT images" if grid.ndim == 2 else "contiguous CT series (3D scans need those)"
            what += " with low-dose pairs" if self.pairs else ""
            what += f" that match data.series={self.series}" if self.series else ""
            if len(empty) == len(found):
                raise InputError(f"{self.root}: there are no {what} in {listing(empty)}.")
            warnings.warn(f"There are no {what} in {listing(empty)}, so these are left out.", stacklevel=2)
        return {name: images for name, images in found.items() if images}

    def _decode(self, sources: list[Path], ndim: int) -> Iterator[Pair]:
        wanted, low_dose = find_series(sources, self.series)
        for series in wanted:
            if self.pairs:
                paired = find_low_dose(series, [other for other in low_dose if other is not series])
                yield from _in_hu(series, pair_slices(series, paired) if paired else ())
            elif ndim == 2 or series.contiguous:
                yield from _in_hu(
                    series, ((one, None) for one in (series.slices() if ndim == 2 else [series.read()]))
                )


def _in_hu(series: Series, pairs: Iterable[Pair]) -> Iterator[Pair]:
    """Yield a series' images, and raise at its end if they are not in HU."""
    samples = []
    for pair in pairs:
        # Segmentations often lie beside their images, and hold small labels where CT holds air.
        if pair[0].hu.min() < 0 or pair[0].hu.max() > 255:
            samples.append([volume.hu.flatten()[::_SAMPLED].numpy().copy() for volume in pair if volume])
            yield pair
    for own in zip(*samples, strict=True):
        cause = unlike_hu(np.concatenate(own))
        if cause:
            raise InputError(f"{series.files[0]}: {cause} Convert it to HU, or use data.exclude.")


def spread(items: Sequence[T], most: int | None) -> list[T]:
    """At most that many, evenly spread."""
    n = min(len(items), most or len(items))
    return [items[(2 * k + 1) * len(items) // (2 * n)] for k in range(n)]

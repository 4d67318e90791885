"""A family of objects that a user's own Dataset or function generates, in place of patients."""

import inspect
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import IterableDataset

from ctlearn.errors import InputError, dims
from ctlearn.geometry import Grid
from ctlearn.operators.library import as_tensor
from ctlearn.physics import WATER, Volume, to_hu

_PER_GROUP = 64  # images, where the source has no length


@dataclass(frozen=True)
class Generated:
    """One item of a source: a Volume, or an array of attenuation in 1/mm that fills the grid's box."""

    source: Callable[[int], Any]
    index: int
    grid: Grid
    water: float = WATER

    def read(self) -> tuple[Volume, None]:
        item = self.source(self.index)
        item = item[0] if isinstance(item, tuple) else item  # an image with its label
        if isinstance(item, Volume):
            volume = item
        else:
            image, ndim = as_tensor(item).detach().cpu().float(), self.grid.ndim
            if image.ndim < ndim or image.shape[:-ndim].numel() != 1 or image.min() < -1:
                raise InputError(
                    f"Item {self.index} of data.objects is {dims(image.shape)}, with values from "
                    f"{float(image.min()):g}. Give attenuation in 1/mm with {ndim} axes, or a Volume in HU."
                )
            spacing = self.grid.with_shape(tuple(image.shape[-ndim:])).spacing
            hu = to_hu(image.reshape(-1, *image.shape[-2:]), self.water)
            volume = Volume(hu, (spacing[-1], *spacing)[-3:])
        if self.grid.ndim == 2 and len(volume.hu) > 1:
            k = int(np.random.default_rng(self.index).integers(len(volume.hu)))
            volume = Volume(volume.hu[k : k + 1], volume.spacing)
        return volume, None


def object_groups(objects: Any, groups: int) -> tuple[Callable[[int], Any], dict[str, range]]:
    """Return a function that gives each item, and the items' indices in named groups, which are split.

    Args:
        objects: A Dataset, a sequence, an iterable, a function of a seed, or a function that returns one.
        groups: How many groups to make, at most.
    """
    total = groups * _PER_GROUP
    if callable(objects) and not any(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        for p in inspect.signature(objects).parameters.values()
    ):
        objects = objects()
        if isinstance(objects, Volume) or (
            isinstance(objects, np.ndarray | torch.Tensor) and objects.ndim < 3
        ):
            raise InputError("A function in data.objects takes a seed, and returns the image of that seed.")
    if isinstance(objects, Iterable) and (
        isinstance(objects, IterableDataset) or not hasattr(objects, "__getitem__")
    ):
        objects = list(islice(objects, total))
    if isinstance(objects, str | dict) or not (callable(objects) or hasattr(objects, "__getitem__")):
        raise InputError(
            "data.objects is a Dataset or a function of a seed, as in {_target_: module.Name}, "
            f"but is {objects!r}."
        )
    total = len(objects) if isinstance(objects, Sized) else total
    size = min(groups, total)
    indices = {f"objects-{k:03}": range(k * total // size, (k + 1) * total // size) for k in range(size)}
    return (objects.__getitem__ if hasattr(objects, "__getitem__") else objects), indices

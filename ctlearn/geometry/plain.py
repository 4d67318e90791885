"""Beams and grids to and from plain containers, as configs, scan files and checkpoints hold them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, call, choice, count, number
from ctlearn.geometry.beam import Beam
from ctlearn.geometry.cone import ConeBeam
from ctlearn.geometry.degrees import tolerating_degrees
from ctlearn.geometry.fan import FanBeam
from ctlearn.geometry.grid import Grid
from ctlearn.geometry.parallel import ParallelBeam
from ctlearn.geometry.pose import PoseBeam
from ctlearn.geometry.scanners import SCANNERS
from ctlearn.memory import check_memory

_BYTES_PER_VIEW = 256  # of its vectors, in float64
_TYPES: dict[str, type[Beam]] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam, "pose": PoseBeam}


def beam_to_dict(beam: Beam) -> dict[str, Any]:
    """Return numbers, strings and tensors from which `beam_from_dict` rebuilds an equal beam."""
    values = {f.name: getattr(beam, f.name) for f in dataclasses.fields(beam)}
    kind = next(name for name, cls in _TYPES.items() if isinstance(beam, cls))
    return {"type": kind} | {
        name: value.detach() if isinstance(value, Tensor) else value
        for name, value in values.items()
        if value is not None
    }


@on_host
def beam_from_dict(options: Mapping[str, Any]) -> Beam:
    """Return a beam from its `type` and its constructor's arguments, with two shorthands.

    `preset` names a scanner whose values the other options override. `views` stands for that many evenly
    spaced `angles`, over `arc_degrees` (one turn, or half a turn of parallel rays) from `start_degrees`.
    """
    if not isinstance(options, Mapping):
        raise InputError(
            f"A geometry is a set of named options, such as {{type: fan, …}}, but is {options!r}."
        )
    given = {name: value for name, value in options.items() if value is not None}
    preset = SCANNERS[choice("scanner", given.pop("preset"), SCANNERS)] if "preset" in given else {}
    if "type" not in given and not preset:
        raise InputError(
            f"The geometry needs a type ({', '.join(_TYPES)}) or a preset ({', '.join(SCANNERS)})."
        )
    cls = _TYPES[choice("geometry type", given.pop("type", "fan"), _TYPES)]
    known = {field.name for field in dataclasses.fields(cls)}
    given = {name: value for name, value in preset.items() if name in known} | given
    if "angles" in known and "angles" not in given and ("views" in given or preset):
        views = count("views", given.pop("views", preset.get("views")))
        check_memory(_BYTES_PER_VIEW * views, f"A geometry of {views:,} views", "Check that number.")
        arc = number("arc_degrees", given.pop("arc_degrees", 180 if cls is ParallelBeam else 360))
        start = number("start_degrees", given.pop("start_degrees", 0))
        steps = torch.arange(views, dtype=torch.float64)
        given["angles"] = (start + arc * steps / views).deg2rad()
    was_stored = isinstance(options.get("angles"), Tensor)  # by `beam_to_dict`; a config has a list
    with tolerating_degrees(was_stored):
        beam: Beam = call("geometry", cls, given)
    return beam


def grid_to_dict(grid: Grid) -> dict[str, Any]:
    return {name: list(values) for name, values in dataclasses.asdict(grid).items()}


def grid_from_dict(options: Mapping[str, Any]) -> Grid:
    if not isinstance(options, Mapping):
        raise InputError(f"A grid is given as {{shape: [512, 512], spacing: 0.7}}, but is {options!r}.")
    grid: Grid = call("grid", Grid, options)
    return grid

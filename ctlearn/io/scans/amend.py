"""The options that apply to a scan of any format."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ctlearn.errors import InputError, choice, number, positive
from ctlearn.geometry import Grid, PoseBeam
from ctlearn.io.scans.cleaning import correct_beam, correct_detector, warn_of_flaws
from ctlearn.io.scans.options import Named, Options, slice_range
from ctlearn.io.spectrum import read_spectrum
from ctlearn.physics import Scan
from ctlearn.preprocessing.axis import find_offset

_GRID = ("shape", "spacing", "center")


def amend(path: Path, scan: Scan, options: Options, own_grid: bool) -> Scan:
    """Unless the file has its `own_grid`, the grid follows the field of view when the axis moves."""
    changes: dict[str, Any] = {
        k: options[k] for k in ("photons", "electronic_noise", "water", "spectrum") if k in options
    }
    if isinstance(changes.get("spectrum"), Named):
        changes["spectrum"] = read_spectrum(changes["spectrum"].locate()[0])
    if isinstance(changes.get("photons"), Named):
        raise InputError("For this kind of scan, photons is a number.")
    if "slice_spacing" in options and scan.geometry.ndim == 2:
        placement = _placement(scan)
        placement[:, 2] *= positive("slice_spacing", options["slice_spacing"]) / placement[:, 2].norm()
        changes["placement"] = placement
    scan = scan.replace(**changes)
    if "slices" in options:
        scan = _slab(scan, options["slices"])
    scan = correct_detector(path, scan, options)
    if "rotation_axis" in options:
        beam = scan.geometry.replace(offset=_offset(scan, options["rotation_axis"]))
        scan = scan.replace(geometry=beam, grid=scan.grid if own_grid else None)
    scan = correct_beam(path, scan, options)
    warn_of_flaws(path, scan, options)
    return scan.replace(grid=_regrid(scan.grid, options.get("grid", {})))


def _offset(scan: Scan, axis: Any) -> float:
    if isinstance(scan.geometry, PoseBeam):
        raise InputError("Poses have no rotation axis. Leave rotation_axis out.")
    last = scan.geometry.bins - 1
    return (
        find_offset(scan)
        if axis == "auto"
        else last / 2 - number("rotation_axis, unless auto,", axis, 0, last)
    )


def _placement(scan: Scan) -> torch.Tensor:
    if scan.placement is not None:
        return scan.placement.clone()
    return torch.tensor([1, 1, scan.grid.spacing[-1], 1], dtype=torch.float64).diag()


def _slab(scan: Scan, slices: Any) -> Scan:
    """Some slices of a stack, where they lay before."""
    stacked = scan.geometry.ndim == 2 and len(scan.leading) > (scan.spectrum is not None)
    part = slice_range(slices, scan.leading[-1] if stacked else 0)
    placement = _placement(scan)
    placement[:, 3] += part.start * placement[:, 2]
    return scan.map_rays(lambda values: values[..., part, :, :], placement=placement)


def _regrid(grid: Grid, wanted: Any) -> Grid:
    """With only its shape or only its spacing, a grid fills the same box. One number is meant for y and x."""
    if isinstance(wanted, Grid):
        return wanted
    if isinstance(wanted, tuple) and len(wanted) == 2 and isinstance(wanted[0], Mapping):
        return _regrid(_regrid(grid, wanted[0]), wanted[1])
    if not isinstance(wanted, Mapping):
        raise InputError(f"A grid is given as {{shape: [512, 512], spacing: 0.7}}, but is {wanted!r}.")
    given = {choice("grid option", str(k).lower(), _GRID): v for k, v in wanted.items() if v is not None}
    for name, value in given.items():
        values = list(value) if isinstance(value, list | tuple) else [value] * 2
        if not 2 <= len(values) <= grid.ndim:
            raise InputError(f"The grid has {grid.ndim} axes, but its {name} has {len(values)}.")
        given[name] = [*getattr(grid, name)[: -len(values)], *values]
    new = Grid(*(given.get(name, getattr(grid, name)) for name in _GRID))
    if "shape" in given and "spacing" not in given:
        return Grid(new.shape, grid.with_shape(new.shape).spacing, new.center)
    if "spacing" in given and "shape" not in given:
        shape = [
            math.ceil(size / step - 1e-6) or 1 for size, step in zip(grid.size, new.spacing, strict=True)
        ]
        return Grid(shape, new.spacing, new.center)
    return new

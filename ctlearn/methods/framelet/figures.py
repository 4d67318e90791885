"""The pictures of a spectral reconstruction. Most show the slice of its first point."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import torch
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ctlearn.geometry import Grid

_COLOURS = ("orangered", "deepskyblue", "gold", "magenta", "lime")


def overlay(colours: Tensor, grid: Grid, points: Mapping[int, tuple[int, int]]) -> Figure:
    figure = Figure((6, 6.3), layout="constrained")
    axes = figure.subplots()
    _show(axes, grid, colours, "Red 40 keV, green 50 keV, blue 100 keV; −280 to 320 HU")
    for k, (y, x) in points.items():
        axes.plot(x, y, "o", color=f"C{k}", fillstyle="none")
        box = {"facecolor": "white", "edgecolor": f"C{k}", "pad": 1.5}
        axes.annotate(str(k + 1), (x, y), (7, 7), textcoords="offset points", bbox=box, size=8)
    return figure


def curves(kev: Sequence[float], hu: Tensor, positions: Sequence[Sequence[float]]) -> Figure:
    figure = Figure((7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for k, (curve, (x, y, z)) in enumerate(zip(hu, positions, strict=True)):
        axes.plot(kev, curve.numpy(), color=f"C{k}", label=f"{k + 1}: ({x:.0f}, {y:.0f}, {z:.0f})")
    axes.set(xlabel="keV", ylabel="HU")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", title="(x, y, z) in mm")
    return figure


def components(slices: Mapping[str, Tensor], grid: Grid) -> Figure:
    figure = Figure((9, 4), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 2), slices.items(), strict=True):
        top = max(float(torch.quantile(image, 0.997)), 1e-6)
        figure.colorbar(
            _show(axes, grid, image, f"{name.title()}, 1/mm at 70 keV", vmin=0, vmax=top), shrink=0.8
        )
    return figure


def agents(hu: Tensor, concentrations: Mapping[str, Tensor], grid: Grid) -> Figure:
    """Return the image in grey with each agent over it in a colour of its own, all on one scale."""
    figure = Figure((6 + 0.8 * len(concentrations), 6), layout="constrained")
    axes = figure.subplots()
    _show(axes, grid, hu, "Agents over −500 to 1000 HU", vmin=-500, vmax=1000)
    # A small vial must set the scale, and a noisy voxel must not.
    peaks = (avg_pool2d(image[None], 3, 1, 1).max() for image in concentrations.values())
    scale = Normalize(0, max(1.0, *map(float, peaks)))
    for (name, image), colour in zip(concentrations.items(), cycle(_COLOURS)):
        fading = LinearSegmentedColormap.from_list(name, [to_rgba(colour, 0), to_rgba(colour, 1)])
        layer = axes.imshow(image.numpy(), fading, scale, aspect=grid.spacing[-2] / grid.spacing[-1])
        figure.colorbar(layer, shrink=0.7, label=f"{name}, mg/mL")
    return figure


def _show(axes: Any, grid: Grid, image: Tensor, title: str, **style: Any) -> Any:
    height, width = grid.spacing[-2:]
    axes.set_axis_off()
    axes.set_title(title, size=10)
    return axes.imshow(image.numpy(), "gray", aspect=height / width, **style)

"""The pictures of a spectral reconstruction. They show the slice of its first point."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ctlearn.geometry import Grid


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


def _show(axes: Any, grid: Grid, image: Tensor, title: str, **style: Any) -> Any:
    height, width = grid.spacing[-2:]
    axes.set_axis_off()
    axes.set_title(title, size=10)
    return axes.imshow(image.numpy(), "gray", aspect=height / width, **style)

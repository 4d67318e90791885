"""A point source and a flat panel, each placed freely in every view."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn.functional import normalize

from ctlearn.devices import on_host
from ctlearn.errors import InputError, count
from ctlearn.geometry.beam import Beam, Vectors, bin_positions, per_view
from ctlearn.geometry.coverage import Orbit
from ctlearn.geometry.grid import Grid

_POSES = ("source", "detector_center", "bin_step", "row_step")
_STEADY = 0.95  # the mean cosine between a side of the panel and an axis that it turns about


@dataclass(frozen=True, eq=False, repr=False)
class PoseBeam(Beam):
    """A free-pose geometry places a point source and a flat panel anew in every view, as a robot arm does.

    Args:
        source: The source's position as (x, y, z) in mm, of shape (view, 3).
        detector_center: The position of the panel's middle, likewise.
        bin_step: The vector from one bin of the panel to the next, likewise.
        row_step: The vector from one row of the panel to the next, likewise.
        rows: The number of detector rows.
        bins: The number of detector bins in each row.

    >>> import ctlearn as ct
    >>> beam = ct.PoseBeam([[0, -200, 0]], [[0, 200, 0]], [[0.1, 0, 0]], [[0, 0, 0.1]], rows=480, bins=640)
    >>> beam.shape
    (1, 480, 640)
    """

    source: Tensor
    detector_center: Tensor
    bin_step: Tensor
    row_step: Tensor
    rows: int
    bins: int

    ndim = 3

    def __post_init__(self) -> None:
        self._check(rows=count, bins=count, **dict.fromkeys(_POSES, _points))
        if len({len(getattr(self, name)) for name in _POSES}) > 1:
            found = ", ".join(f"{name} has {len(getattr(self, name))}" for name in _POSES)
            raise InputError(f"Every pose needs one entry per view, but {found}.")
        normal = cross(self.row_step, self.bin_step)
        flat = vecdot(self.detector_center - self.source, normal) == 0
        if flat.any():
            raise InputError(
                f"In view {int(flat.nonzero()[0])} the source lies in the detector's plane, or bin_step and "
                "row_step do not span one."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), self.rows, self.bins)

    def vectors(self) -> Vectors:
        normal = cross(self.row_step, self.bin_step)
        normal = normal * ((self.detector_center - self.source) * normal).sum(-1, keepdim=True).sign()
        outward = normal / normal.norm(dim=-1, keepdim=True)
        pitch = float(self.bin_step.detach().norm(dim=-1).mean())
        u = bin_positions(self.bins, pitch, 0.0)
        cells = torch.stack([u, 0 * u], -1)
        return Vectors(
            self.source, self.detector_center, self.bin_step / pitch, outward, self.row_step, cells, self.rows
        )

    @on_host
    def isocenter(self) -> Tensor:
        """Return the (x, y, z) nearest to all central rays. If they are parallel, it is midway along them."""
        source, center = self.source.detach(), self.detector_center.detach()
        ray = (center - source) / (center - source).norm(dim=-1, keepdim=True)
        aside = torch.eye(3, dtype=torch.float64) - ray[:, :, None] * ray[:, None]
        midway = (source + center).mean(0) / 2
        pull = (aside @ (source - midway)[..., None]).mean(0)[:, 0]
        return midway + torch.linalg.pinv(aside.mean(0), atol=1e-9) @ pull

    def upright(self) -> "PoseBeam":
        """Return this beam, with its rows and bins exchanged if its rotation axis runs along the bins."""
        bins, rows = (normalize(step.detach()).mean(0).norm() for step in (self.bin_step, self.row_step))
        if bins <= rows + 1e-6:
            return self
        return PoseBeam(self.source, self.detector_center, self.row_step, self.bin_step, self.bins, self.rows)

    @property
    def field_radius(self) -> float:
        beam = self.upright()
        source, center, across, up = beam._poses()
        edges = (center + side * beam.bins / 2 * across - source for side in (-1, 1))
        left, right = (vecdot(normalize(cross(edge, up)), self.isocenter() - source).abs() for edge in edges)
        return float(left.maximum(right).mean())

    @on_host
    def sees(self, grid: Grid) -> Tensor:
        """Return the field-of-view mask: a cone's about the orbit's axis, or else what most views see."""
        point = [p.float() for p in reversed(grid.positions())]

        def measure(direction: Tensor, origin: Tensor) -> Tensor:
            # Leaving out zeros keeps the distance from an upright axis two-dimensional.
            terms = (d * p for d, p in zip(direction.tolist(), point, strict=True) if abs(d) > 1e-9)
            return sum(terms, torch.tensor(-float(direction @ origin)))

        axes, orbit = self.upright()._orbit()
        if orbit is not None:
            a, b, height = (measure(direction, self.isocenter()) for direction in axes)
            distance = a.hypot(b)
            return (distance <= self.field_radius) & orbit.covers(height, distance)
        some = self[:: max(1, len(self) // 16)]
        hits = torch.zeros(grid.shape, dtype=torch.uint8)
        for source, center, bin_step, row_step in zip(*some._poses(), strict=True):
            inverse = torch.stack([bin_step, row_step, center - source], -1).inverse()
            u, v, depth = (measure(direction, source) for direction in inverse)
            hits += (u.abs() <= self.bins / 2 * depth) & (v.abs() <= self.rows / 2 * depth)
        return hits > 0.75 * len(some)

    def default_grid(self) -> Grid:
        """Return the box around the cylinder that the panel sweeps."""
        beam = self.upright()
        row = beam._cell_at_isocenter(beam.row_step)
        spacing = min(beam._cell_at_isocenter(beam.bin_step), row)
        (*_, axis), orbit = beam._orbit()
        middle, length = (0.0, beam.rows * row) if orbit is None else orbit.extent()
        size = length * axis.abs() + 2 * self.field_radius * (1 - axis**2).clamp_min(0).sqrt()
        shape = [max(1, math.ceil(s / spacing - 1e-6)) for s in size.flip(0).tolist()]
        return Grid(shape, spacing, (self.isocenter() + middle * axis).flip(0))

    def _poses(self) -> list[Tensor]:
        return [getattr(self, name).detach() for name in _POSES]

    def _orbit(self) -> tuple[Tensor, Orbit | None]:
        """Return three unit vectors, the last along the rows, and any orbit about that one."""
        source, center, _, up = self._poses()
        mean = normalize(up).mean(0)
        axes = torch.linalg.svd(mean[None]).Vh.flip(0)
        axes = axes * (1 if axes[2] @ mean >= 0 else -1)
        a, b, heights = axes @ (source - self.isocenter()).T
        turned = float(np.ptp(np.unwrap(b.atan2(a).tolist())))
        if mean.norm() < _STEADY or turned < math.pi / 2:
            return axes, None
        edges = [axes @ (center + side * self.rows / 2 * up - source).T for side in (-1, 1)]
        bottom, top = (float((z * (a**2 + b**2) / -(x * a + y * b)).mean()) for x, y, z in edges)
        return axes, Orbit(float(a.hypot(b).mean()), heights, turned, bottom, top)

    def _cell_at_isocenter(self, step: Tensor) -> float:
        near = (self.isocenter() - self.source).norm(dim=-1)
        far = (self.detector_center - self.source).norm(dim=-1)
        return float((step.norm(dim=-1) * near / far).mean().detach())


def _points(name: str, values: object) -> Tensor:
    return per_view(name, values, 3)

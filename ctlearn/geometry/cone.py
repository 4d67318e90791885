"""A point source and a panel of detectors, on a circle or a helix about the z axis."""

import math
from dataclasses import KW_ONLY, dataclass, fields

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.errors import InputError, count, number, positive
from ctlearn.geometry.beam import Beam, Vectors, per_view
from ctlearn.geometry.coverage import Orbit
from ctlearn.geometry.degrees import tolerating_degrees
from ctlearn.geometry.fan import FanBeam
from ctlearn.geometry.grid import Grid

_LENGTHS = ("row_size", "bin_size", "source_to_center", "source_to_detector", "feed", "start_z")


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(Beam):
    """A cone-beam geometry describes a 3D scan on a circle or a helix about the z axis.

    Seen along z, it is a `FanBeam`. The rows run along +z, and at the angle t, the source and the detector
    are at z = start_z + feed * t / 2π.

    Args:
        angles: The angle of each view in radians, of shape (view,). In a helix they go on past 2π.
        rows: The number of detector rows.
        bins: The number of detector bins in each row.
        row_size: The height of a row on the detector, in mm.
        bin_size: The width of a bin on the detector, in mm. On an arc detector it is arc length.
        source_to_center: The distance from the source to the rotation axis (SOD), in mm.
        source_to_detector: The distance from the source to the detector (SDD), in mm.
        detector: "flat", or "arc" for a cylindrical detector that is centred on the source.
        offset: The detector's shift from the central ray toward higher bins, in bins.
        row_offset: The detector's shift along +z, in rows.
        feed: The table feed per turn, in mm. With 0, the orbit is a circle.
        start_z: The source's z at the angle 0, in mm.
        table: A further shift of source and detector along z in each view, in mm, of shape (view,).
        source_shift: The shift of a flying focal spot in mm, of shape (view, 3): along the bins, along the
            central ray and along z.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> angles = np.deg2rad(np.arange(721))
    >>> helix = ct.ConeBeam(angles, 16, 128, 2.0, 2.0, source_to_center=500, source_to_detector=1000, feed=16)
    >>> helix.shape, round(helix.heights()[-1].item())
    ((721, 16, 128), 32)
    """

    angles: Tensor
    rows: int
    bins: int
    row_size: float
    bin_size: float
    source_to_center: float
    source_to_detector: float
    detector: str = "flat"
    offset: float = 0.0
    row_offset: float = 0.0
    feed: float = 0.0
    start_z: float = 0.0
    _: KW_ONLY
    table: Tensor | None = None
    source_shift: Tensor | None = None

    ndim = 3

    def __post_init__(self) -> None:
        for name, value in vars(self._fan()).items():
            object.__setattr__(self, name, value)
        self._check(rows=count, row_size=positive, row_offset=number, feed=number, start_z=number)
        for name, tail in (("table", ()), ("source_shift", (3,))):
            if getattr(self, name) is not None:
                values = per_view(name, getattr(self, name), *tail)
                object.__setattr__(self, name, values)
                if len(values) != len(self):
                    raise InputError(f"{name} has {len(values)} entries, but there are {len(self)} angles.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), self.rows, self.bins)

    @property
    def fan(self) -> FanBeam:
        """The same scanner seen along z."""
        with tolerating_degrees(self._like_degrees):
            return self._fan()

    def _fan(self) -> FanBeam:
        return FanBeam(*(self.scalar(field.name) for field in fields(FanBeam)))

    def scaled(self, factor: float) -> "ConeBeam":
        """Return the beam with every length multiplied by a factor."""
        lengths = {name: self.scalar(name) for name in _LENGTHS}
        lengths |= {"table": self.table, "source_shift": self.source_shift}
        return self.replace(**{name: factor * value for name, value in lengths.items() if value is not None})

    def heights(self) -> Tensor:
        """Return the gantry's z in each view."""
        z = self.scalar("start_z") + self.scalar("feed") * self.angles / math.tau
        return z if self.table is None else z + self.table

    def unwrapped_angles(self) -> Tensor:
        """Return the angles counted on past 2π. Raw data with a `table` often starts each turn at zero."""
        if self.table is None or self.angles.max() - self.angles.min() > math.tau + 1e-3:
            return self.angles
        return torch.from_numpy(np.unwrap(self.angles.tolist()))

    def vectors(self) -> Vectors:
        plane = self.fan.vectors()
        source, center, across, outward = (pad(v, (0, 1)) for v in plane[:4])
        z = source.new_tensor([0, 0, 1]).expand_as(source)
        lift = self.heights()[:, None] * z
        shift = self.source_shift
        if shift is not None:
            source = source + shift[:, :1] * across + shift[:, 1:2] * outward + shift[:, 2:] * z
        up = self.scalar("row_size") * z
        center = center + lift + self.scalar("row_offset") * up
        return Vectors(source + lift, center, across, outward, up, plane.cells, self.rows)

    @property
    def field_radius(self) -> float:
        return self.fan.field_radius

    def sees(self, grid: Grid) -> Tensor:
        z, y, x = grid.positions()
        return super().sees(grid) & self._orbit().covers(z, torch.hypot(x, y))

    def default_grid(self) -> Grid:
        plane, step = self.fan.default_grid(), self.row_size / self.fan.magnification
        middle, length = self._orbit().extent()
        return Grid((round(length / step), *plane.shape), (step, *plane.spacing), (middle, *plane.center))

    def _orbit(self) -> Orbit:
        angles, row = self.unwrapped_angles().detach(), self.row_size / self.fan.magnification
        edges = ((self.row_offset + side * self.rows / 2) * row for side in (-1, 1))
        return Orbit(
            self.source_to_center, self.heights().detach(), float(angles.max() - angles.min()), *edges
        )

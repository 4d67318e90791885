"""Random scanners: parallel, fan, cone and helical beams, sparse or dense, limited in angle or truncated."""

import math

import numpy as np
import torch

from ctlearn.data.shapes import log_uniform
from ctlearn.geometry import ConeBeam, FanBeam, Grid, ParallelBeam

_MOST_VIEWS = 640


def random_plane_beam(grid: Grid, rng: np.random.Generator, wide: bool = False) -> ParallelBeam | FanBeam:
    """Return a parallel or fan beam. For a `wide` object, its field of view is the grid's inner circle."""
    width = grid.shape[-1]
    parallel = rng.random() < 0.45
    arc = math.pi if parallel else rng.choice([math.tau, rng.uniform(1.1, 1.5) * math.pi], p=[0.85, 0.15])
    radius = grid.size[-1] * rng.choice([0.5, rng.uniform(0.5, 0.72)], p=[0.3, 0.7])
    density = log_uniform(rng, 0.045, 0.45) if rng.random() < 0.7 else log_uniform(rng, 0.45, 2.5)
    offset = 0.0  # in widths of the detector
    kind = rng.random()
    if wide:
        radius, parallel = grid.size[-1] / 2, parallel or kind < 0.5
    elif kind < 0.14:
        arc, density = math.radians(rng.uniform(30, 165)), log_uniform(rng, 0.15, 1.0)
    elif kind < 0.26:
        radius, density = grid.size[-1] * rng.uniform(0.15, 0.4), log_uniform(rng, 0.25, 1.6)
    elif kind > 0.97:
        arc, offset = math.tau, rng.uniform(0.2, 0.45)

    # A small grid often stands for the first level of a larger one, which has more views for each pixel.
    finest = width * rng.choice([n for n in (1, 1, 2, 4) if n * width <= max(256, width)])
    views = int(np.clip(density * finest, 8, _MOST_VIEWS))
    steps = np.arange(views) + rng.uniform(-0.5, 0.5, views) * (rng.random() < 0.1)
    if rng.random() < 0.15 and views > 16:  # as when views are held out
        steps = np.delete(steps, np.s_[4::8])
    angles = torch.from_numpy(rng.uniform(0, math.tau) + arc * steps / views)
    pitch = grid.spacing[-1] * rng.choice([1, log_uniform(rng, 0.55, 1.3)], p=[0.4, 0.6])
    shift = rng.uniform(-0.5, 0.5)
    if parallel:
        bins = round(2 * radius / pitch / (1 + 2 * offset))
        return ParallelBeam(angles, bins, pitch, offset * bins + shift)
    distance = grid.size[-1] * log_uniform(rng, 4 if wide else 1.1, 6)
    detector = str(rng.choice(["flat", "arc"]))
    half_fan = math.asin(radius / distance)
    half_width = distance * (half_fan if detector == "arc" else math.tan(half_fan))
    bins = round(2 * half_width / pitch / (1 + 2 * offset))
    return FanBeam(angles, bins, 2 * pitch, distance, 2 * distance, detector, offset * bins + shift)


def random_cone(grid: Grid, rng: np.random.Generator) -> ConeBeam:
    """Return a helix along the whole grid, or a circle whose plane may lie far from it, as in a wide cone."""
    height, _, width = grid.size
    pitch = grid.spacing[-1] * rng.choice([1, log_uniform(rng, 0.6, 1.15)])
    row = pitch * grid.spacing[0] / grid.spacing[-1]
    distance = width * log_uniform(rng, 1.3, 5)
    views = max(12, round(grid.shape[-1] * log_uniform(rng, 0.09, 1.0)))
    angles = torch.from_numpy(rng.uniform(0, math.tau) + math.tau * np.arange(views) / views)
    bins = round(rng.uniform(1.1, 1.4) * width / pitch)
    cone = ConeBeam(
        angles, 8, bins, 2 * row, 2 * pitch, distance, 2 * distance, offset=rng.uniform(-0.5, 0.5)
    )
    if rng.random() < 0.2:
        feed = cone.rows * row * rng.uniform(0.7, 1.3)
        turns = (height + cone.rows * row) / feed
        angles = torch.arange(math.ceil(turns * views), dtype=torch.float64) * math.tau / views
        return cone.replace(angles=angles, feed=feed, start_z=-turns * feed / 2)
    lift = distance * math.tan(math.radians(rng.uniform(-14, 14))) * (rng.random() < 0.7)
    ends = [
        (lift + z) * distance / (distance + side) / row
        for z in (-height / 2, height / 2)
        for side in (-width / 2, width / 2)
    ]
    rows = math.ceil(max(ends) - min(ends)) + 3
    if rng.random() < 0.4:  # as of a long object, whose end slices only some of the rays cross
        rows = math.ceil(rows * rng.uniform(0.65, 0.9))
    return cone.replace(rows=rows, row_offset=(max(ends) + min(ends)) / 2, start_z=-lift)

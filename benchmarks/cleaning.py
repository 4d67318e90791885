"""Times what `read_scan` does unasked, and `calibrate` and `scatter`, against FBP of the same scan.

python benchmarks/cleaning.py prints processor seconds. The time of reading with every correction off is
subtracted. A flawed scan has an axis off the middle, a drifting beam, unequal gains and zingers.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import ctlearn as ct

OFF = dict.fromkeys(["rotation_axis", "air", "rings", "zingers", "tilt", "hardening", "calibrate"], False)
SCANS = [
    ("parallel", 900, 1, 1024),
    ("parallel", 900, 24, 1024),
    ("parallel", 1800, 8, 2048),
    ("cone", 360, 256, 256),
]


def counts(kind: str, views: int, rows: int, bins: int, flawed: bool) -> tuple[np.ndarray, dict]:
    """Return the counts of some balls, and their geometry."""
    rng = np.random.default_rng(0)
    arc = 360 if kind == "cone" else 180
    angles = np.deg2rad(np.arange(views) * arc / views)
    grid = ct.Grid((32, 64, 64), (rows / 32 if kind == "cone" else 1, bins / 64, bins / 64))
    z, y, x = (axis / size for axis, size in zip(grid.positions(), grid.size, strict=True))
    balls = [(0, 0.02, 0, 0.35), *rng.uniform([-0.15] * 3 + [0.03], [0.15] * 3 + [0.1], (12, 4))]
    image = (
        sum(((z - c) ** 2 + (y - b) ** 2 + (x - a) ** 2 < r**2).float() for a, b, c, r in balls) * 2 / bins
    )
    geometry = {"type": kind, "bin_size": 1, "arc_degrees": arc, "axes": ["view", "row", "bin"], "flats": 2e4}
    if kind == "cone":
        geometry |= {
            "bin_size": 2,
            "row_size": 2,
            "source_to_center": 3 * bins,
            "source_to_detector": 6 * bins,
        }
        beam = ct.ConeBeam(angles, rows, bins, 2, 2, 3 * bins, 6 * bins, offset=5.3 * flawed)
        integrals = ct.Projector(beam, grid)(image)
    else:
        plane = ct.Grid(grid.shape[1:], grid.spacing[1:])
        integrals = ct.Projector(ct.ParallelBeam(angles, bins, 1, 5.3 * flawed), plane)(image[16])[:, None]
    expected = 2e4 * np.exp(-integrals.expand(views, rows, bins).numpy())
    if flawed:
        expected *= np.linspace(1, 0.9, views)[:, None, None] * rng.normal(1, 0.01, (rows, bins))
        expected += 2e4 * (rng.random(expected.shape, np.float32) < 1e-4)
    noise = np.sqrt(expected) * rng.standard_normal(expected.shape, np.float32)
    return (expected + noise).astype(np.uint16), geometry


def seconds(task) -> float:
    """Return the processor time of a second call."""
    task()
    start = time.process_time()
    task()
    return time.process_time() - start


def main(path: Path) -> None:
    print("| views × rows × bins | FBP | clean scan | flawed scan | calibrate | scatter |")
    print("|---|--:|--:|--:|--:|--:|")
    for kind, *shape in SCANS:
        times = []
        for flawed in (False, True):
            values, geometry = counts(kind, *shape, flawed)
            np.save(path, values)
            read = partial(ct.read_scan, path, geometry)
            plain = seconds(partial(read, **OFF))
            times.append(seconds(read) - plain)
        if kind == "cone":
            times += [
                seconds(partial(read, **more)) - plain - times[1]
                for more in ({"calibrate": True}, {"scatter": "auto"})
            ]
        scan = read()
        times.insert(0, seconds(partial(ct.FBP(scan.geometry, scan.grid), scan.sinogram)))
        cells = [f"{value:.2f}" for value in times] + [""] * (5 - len(times))
        print(f"| {kind}, {' × '.join(map(str, shape))} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "counts.npy")

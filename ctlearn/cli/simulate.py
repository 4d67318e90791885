"""ctlearn-simulate: a volume to a scan file."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ctlearn.cli.common import Config, run
from ctlearn.cli.data import acquisition_from

if TYPE_CHECKING:
    from ctlearn.physics import Scan, Volume


def main() -> None:
    run("simulate", simulate, paths=("input", "output"))


def simulate(config: Config) -> None:
    from ctlearn.io import read_volume, write_scan
    from ctlearn.io.scans import check_scan_output
    from ctlearn.physics import Volume
    from ctlearn.physics.spectral import catphan

    output = check_scan_output(config["output"], config["overwrite"])
    acquisition = acquisition_from(config["acquisition"])
    volume: Volume
    if config["input"] == "catphan" and not Path("catphan").exists():
        volume = catphan()
    else:
        volume = read_volume(config["input"], series=config["series"], spacing=config["spacing"])
    scan = acquisition.simulate(volume, config["seed"])
    _warn_of_cropping(volume, scan)
    write_scan(scan, output, overwrite=config["overwrite"])
    print(f"Wrote {output}: {scan}")


def _warn_of_cropping(volume: "Volume", scan: "Scan") -> None:
    from ctlearn.geometry import Grid
    from ctlearn.physics.units import BODY_HU

    body = inside = volume.hu > BODY_HU
    positions = Grid(body.shape, volume.spacing).positions()[::-1]  # x first, since a 2D grid has no z
    assert scan.placement is not None
    stretches = 1 / scan.placement[:3, :3].norm(
        dim=0
    )  # which are 1, unless the acquisition has a slice_width
    for position, stretch, size in zip(positions, stretches, scan.grid.size[::-1], strict=False):
        inside = inside & (stretch * position.abs() <= size / 2 + 1e-3)
    if (lost := 1 - inside.sum() / body.sum().clamp_min(1)) > 0.01 and body.any():
        warnings.warn(
            f"{lost:.0%} of the object lies outside the acquisition's grid, and was not scanned. "
            "A larger acquisition.grid.shape or spacing takes it in.",
            stacklevel=1,
        )

"""ctlearn-simulate: a volume to a scan file."""

import warnings
from typing import TYPE_CHECKING

from ctlearn.cli.common import Config, run

if TYPE_CHECKING:
    from ctlearn.geometry import Grid
    from ctlearn.physics import Volume


def main() -> None:
    run("simulate", simulate, paths=("input", "output"))


def simulate(config: Config) -> None:
    from pathlib import Path

    from ctlearn.errors import about
    from ctlearn.io import read_volume, write_scan
    from ctlearn.io.scans import check_scan_output
    from ctlearn.io.spectrum import with_table
    from ctlearn.physics import Acquisition, Volume
    from ctlearn.physics.spectral import catphan

    output = check_scan_output(config["output"], config["overwrite"])
    with about("acquisition"):
        spectral = with_table(config["acquisition"].get("spectral"))
        acquisition = Acquisition.from_dict(config["acquisition"] | {"spectral": spectral})
    volume: Volume
    if config["input"] == "catphan" and not Path("catphan").exists():
        volume = catphan()
    else:
        volume = read_volume(config["input"], series=config["series"], spacing=config["spacing"])
    scan = acquisition.simulate(volume, config["seed"])
    _warn_of_cropping(volume, scan.grid)
    write_scan(scan, output, overwrite=config["overwrite"])
    print(f"Wrote {output}: {scan}")


def _warn_of_cropping(volume: "Volume", grid: "Grid") -> None:
    from ctlearn.geometry import Grid
    from ctlearn.physics.units import BODY_HU

    body = inside = volume.hu > BODY_HU
    for position, size in zip(
        Grid(body.shape, volume.spacing).positions()[::-1], grid.size[::-1], strict=False
    ):
        inside = inside & (position.abs() <= size / 2 + 1e-3)
    if (lost := 1 - inside.sum() / body.sum().clamp_min(1)) > 0.01 and body.any():
        warnings.warn(
            f"{lost:.0%} of the object lies outside the acquisition's grid, and was not scanned. "
            "A larger acquisition.grid.shape or spacing takes it in.",
            stacklevel=1,
        )

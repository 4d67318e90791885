"""Reconstructs each measured scan from its raw files, with only the facts that those lack.

python examples/measured_gallery.py FOLDER PICTURE, where FOLDER is `measured` of docs/development.md.
The upper row has every correction turned off. The lower one has the defaults, and the options in its titles.
"""

import logging
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import ctlearn as ct

OFF = dict.fromkeys(["rotation_axis", "air", "rings", "zingers", "tilt", "hardening", "calibrate"], False)
PARALLEL = {"type": "parallel", "bin_size": 1}  # these files record no pixel size


class Case(NamedTuple):
    title: str
    file: str
    facts: dict
    grid: dict
    window: tuple[float, float]  # per mm
    options: dict = {}  # noqa: RUF012
    method: str = "fbp"
    slice: int = 0


def cases(folder: Path) -> list[Case]:
    wire = {"flats": "flat_00001.tiff", "darks": "dark_00001.tiff", "angles": "angles.txt"}
    wire = {name: folder / "steel_wire" / file for name, file in wire.items()} | {"angle_unit": "degrees"}
    neutron = {"flats": 46900, "angles": np.linspace(0, 360, 459), "angle_unit": "degrees"}
    dendrite = {"dataset": "sinoRD", "axes": ["bin", "view"], "scale": 0.001}
    dendrite |= {"angles": "anglesRad", "angle_unit": "radians"}
    walnut = {"type": "cone", "dataset": "line_integrals", "axes": ["view", "-row", "bin"]}
    walnut |= {"angles": "angles_degrees", "angle_unit": "degrees", "bin_size": 0.4, "row_size": 0.4}
    walnut |= {"source_to_center": 210.66, "source_to_detector": 553.74}
    disc = {"shape": 512, "spacing": 0.14832}
    one_material = {"hardening": "auto"}
    return [
        Case("tooth", "tooth.h5", {"bin_size": 1}, {"shape": 400, "spacing": 1}, (-0.001, 0.009)),
        Case(
            "dendrite",
            "dendrite/RealDataDend.mat",
            PARALLEL | dendrite,
            {"shape": 520, "spacing": 2},
            (0, 0.004),
            {"binning": 2},
        ),
        Case(
            "neutrons",
            "rings/sinogram_360_neutron_image.tif",
            PARALLEL | neutron,
            {"shape": 340, "spacing": 1},
            (-0.002, 0.02),
        ),
        Case(
            "wire",
            "steel_wire/raw_*.tiff",
            PARALLEL | wire,
            {"shape": 110, "spacing": 1},
            (-0.003, 0.03),
            {},
            "tv",
            95,
        ),
        Case(
            "walnut",
            "walnut_cone/walnut_cone.h5",
            walnut,
            {"shape": [1, 220, 220], "spacing": 0.152},
            (-0.005, 0.065),
            {"scatter": "auto"},
        ),
        Case("acrylic", "htc2022_ta_full.mat", {}, disc, (-0.003, 0.042), one_material),
        Case("acrylic, 90°", "htc2022_01a_limited.mat", {}, disc, (-0.003, 0.042), one_material, "tv"),
    ]


def main(folder: Path, picture: str) -> None:
    chosen = cases(folder)
    figure = Figure((2.8 * len(chosen), 6), layout="constrained")
    for column, case in zip(figure.subplots(2, len(chosen)).T, chosen, strict=True):
        words = [case.method, *(f"{name}={value}" for name, value in case.options.items())]
        for axes, options, title in zip(
            column, (OFF, case.options), (case.title, ", ".join(words)), strict=True
        ):
            scan = ct.read_scan(folder / case.file, **case.facts, **options, grid=case.grid)
            if case.slice:
                scan = scan.map_rays(lambda values, k=case.slice: values[k : k + 1])
            method = ct.load("fbp" if options is OFF else case.method)
            image = method.reconstruct(scan).image.reshape(-1, *scan.grid.shape[-2:])[0]
            axes.imshow(image, cmap="gray", vmin=case.window[0], vmax=case.window[1])
            axes.set_title(title, fontsize=11)
            axes.set_axis_off()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    main(Path(sys.argv[1]), sys.argv[2])

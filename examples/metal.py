"""Metal artefact reduction on held-out patients, into whom two titanium rods of 16 mm are put.

    python examples/metal.py PATIENTS [--methods NAME ...] [--material steel] [--photons 2e5] [--out DIR]

PSNR is against the patient without the rods, over the field of view but for 5 mm around each rod. Its peak is
that reference's maximum. A slice of each patient is scanned as `acquisition=metal` says, but with half its
views, bins and pixels unless --full is given.
"""

import argparse
import dataclasses
from pathlib import Path

import hydra
import torch
from matplotlib.figure import Figure

import ctlearn as ct
from ctlearn.cli.common import CONF, preset
from ctlearn.data.patients import Patients, spread
from ctlearn.physics import to_hu

METHODS = {
    "fbp": ("fbp", {}),
    "nmar": ("nmar", {}),
    "tv": ("tv", {}),
    "tv,metal=false": ("tv", {"metal": False}),
    "universal": ("universal", {}),
}
MARGIN = 5.0  # mm


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patients", help="a data.root")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--material", default="titanium")
    parser.add_argument("--photons", type=float, default=2e5)
    parser.add_argument("--full", action="store_true", help="512² pixels, in eight times as long")
    parser.add_argument("--split", default="test")
    parser.add_argument("--count", type=int, default=8, help="of patients")
    parser.add_argument("--out", type=Path, default=Path("runs/metal"))
    options = parser.parse_args()

    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        acquisition = ct.Acquisition.from_dict(preset("acquisition", "metal"))
    rods = [dataclasses.replace(rod, material=options.material) for rod in acquisition.inserts]
    acquisition = acquisition.replace(inserts=rods, photons=options.photons, pixel_size=None)
    if not options.full:
        beam, grid = acquisition.scanner[::2], acquisition.grid.with_shape((256, 256))
        acquisition = acquisition.replace(
            scanner=beam.replace(bins=444, bin_size=2 * beam.bin_size), grid=grid
        )
    patients = Patients(options.patients)
    found = patients.images(spread(patients.parts[options.split], options.count), acquisition.grid)
    volumes = [own[len(own) // 2].read()[0] for own in found.values()]
    scans = [acquisition.simulate(volume, seed) for seed, volume in enumerate(volumes)]
    scan = scans[0].replace(sinogram=torch.cat([one.sinogram for one in scans], 1))
    truth = torch.cat([acquisition.attenuation(volume) for volume in volumes])
    y, x = scan.grid.positions()
    away = scan.field
    for rod in rods:
        away = away & (torch.hypot(y - rod.center[0], x - rod.center[1]) > rod.diameter / 2 + MARGIN)

    figure = Figure((3.2 * (1 + len(options.methods)), 6.5), layout="constrained")
    images = {"patient": truth}
    print(f"| method | mean PSNR, dB | {' | '.join(found)} |\n" + "|---" * (2 + len(found)) + "|")
    for label in options.methods:
        name, settings = METHODS[label]
        images[label] = ct.load(name, **settings).reconstruct(scan).image[0]
        error = (images[label] - truth)[:, away].square().mean(1).sqrt()
        psnr = 20 * (truth[:, away].amax(1) / error).log10()
        print(f"| {label} | {psnr.mean():.2f} |" + "".join(f" {value:.1f} |" for value in psnr), flush=True)
    for column, (label, image) in zip(figure.subplots(2, len(images)).T, images.items(), strict=True):
        for axes, hu in zip(column, to_hu(image[[0, -1]], scan.water), strict=True):
            axes.imshow(hu.numpy(), "gray", vmin=-300, vmax=300)
            axes.set_axis_off()
        column[0].set_title(label)
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "metal.png", dpi=100)


if __name__ == "__main__":
    main()

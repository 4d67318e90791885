"""The whole case of Li et al., "Clinical micro-CT" (2020): an implanted ear, with and without corrections.

    python examples/inner_ear.py HEAD --slice N --ear X Y [--series S] [--out DIR]

A cochlea with platinum contacts is drawn into a slice of a head, at X, Y mm from its middle. The head gets a
coarse global scan, and the ear a fine photon-counting scan through a large focal spot. `voi` registers the
two from a wrong first pose. The reference is the local scan from a point source, without noise or contacts.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

import ctlearn as ct
from ctlearn.physics.simulation.inserts import Insert

VOI, SPOT = ct.Grid((192, 192), 0.08), 0.4
GLOBAL = ct.FanBeam(torch.arange(480) * math.tau / 480, 400, 1.4, 500, 1000, offset=0.25)
LOCAL = ct.FanBeam(torch.arange(480) * math.tau / 480, 288, 0.16, 200, 400, offset=0.25)
COUNTING = {
    "kvp": 120,
    "detector": "counting",
    "thresholds": [30, 60, 78],
}  # platinum's K edge is at 78.4 keV
WRONG = (1.5, -1.0, 2.0)  # the first pose's error: x and y in mm, and degrees
CORRECTIONS = {
    "uncorrected": {},
    "nmar": {"solver": "nmar"},
    "deblur": {"deblur": SPOT},
    "deblur and nmar": {"solver": {"name": "nmar", "deblur": SPOT}},
}


def cochlea(x, y):
    """The bony capsule with a spiral of ducts and a few air cells, and the contacts in the outer ducts."""
    ear, contacts = [Insert("bone", 11, (y, x))], []
    for k in range(9):
        radius, angle = 3.8 * 0.86**k, 0.62 * k * 1.05**k
        center = (y + radius * math.sin(angle), x + radius * math.cos(angle))
        ear.append(Insert("water", 1.8 * 0.89**k, center))
        contacts += [Insert("platinum", 0.4, center)] * (k < 4)
    ear += [
        Insert("air", size, (y - 4.2, x + 0.9 * k - 1.8))
        for k, size in enumerate((0.6, 0.45, 0.35, 0.25, 0.18))
    ]
    return ear, contacts


def simulate(head, x, y):
    """The global scan, the local scan, and the local scan's reference."""
    grid = ct.Grid((280, 280), 0.9)
    ear, contacts = cochlea(x, y)
    whole = ct.Acquisition(GLOBAL, grid, photons=3e5, spectral={"kvp": 120}, inserts=ear + contacts)
    ear, contacts = cochlea(0, 0)
    ideal = ct.Acquisition(LOCAL, ct.Grid(grid.shape, grid.spacing, (-y, -x)), spectral=COUNTING, inserts=ear)
    local = ideal.replace(photons=1e7, focal_spot=SPOT, spot_samples=7, inserts=ear + contacts)
    return [one.simulate(head).replace(placement=None) for one in (whole, local, ideal)]


def pose(x, y, degrees=0.0):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return [[cos, -sin, x], [sin, cos, y], [0, 0, 1]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("head", help="a CT volume")
    parser.add_argument("--series")
    parser.add_argument("--slice", type=int, required=True)
    parser.add_argument("--ear", type=float, nargs=2, required=True, metavar=("X", "Y"))
    parser.add_argument("--out", type=Path, default=Path("runs/inner_ear"))
    options = parser.parse_args()
    volume, (x, y) = ct.read_volume(options.head, series=options.series), options.ear
    whole, local, ideal = simulate(ct.Volume(volume.hu[options.slice], volume.spacing), x, y)

    prior = ct.load("nmar").reconstruct(whole).volume("tissue")
    first = pose(x + WRONG[0], y + WRONG[1], WRONG[2])
    registered = ct.load("voi", prior=prior, voi=VOI, transform=first).reconstruct(local)
    found = torch.tensor(registered.info["transform"])
    turn = math.degrees(math.atan2(found[1, 0], found[0, 0]))
    print(
        f"Registration ends {math.dist(found[:2, 3], (x, y)):.2f} mm and {abs(turn):.2f}° from the true pose."
    )

    reference = ct.load("voi", prior=prior, voi=VOI, transform=pose(x, y)).reconstruct(ideal).volume()
    volumes = {"no prior": registered.volume("uncompensated")}
    for name, settings in CORRECTIONS.items():
        method = ct.load("voi", prior=prior, voi=VOI, transform=found, **settings)
        volumes[name] = (method.reconstruct(local) if settings else registered).volume()

    rows, columns = VOI.positions()
    away = torch.hypot(rows, columns) < 7
    for contact in cochlea(0, 0)[1]:
        away &= torch.hypot(rows - contact.center[0], columns - contact.center[1]) > 0.7
    print("\n| volume of interest | RMSE, HU |\n|---|---|")
    for name, image in volumes.items():
        print(f"| {name} | {(image.hu - reference.hu)[0, away].square().mean().sqrt():.0f} |")

    options.out.mkdir(parents=True, exist_ok=True)
    ct.write_volume(volumes["deblur and nmar"], options.out / "ear.nii.gz", overwrite=True)
    figure = Figure((10.5, 7.3), layout="constrained")
    shown = {"global scan": prior, **{name: volumes[name] for name in CORRECTIONS}, "reference": reference}
    for axes, (name, image) in zip(figure.subplots(2, 3).flat, shown.items(), strict=True):
        axes.imshow(image.hu[0].numpy(), "gray", vmin=-1000, vmax=2500)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(options.out / "inner-ear.png", dpi=90)


if __name__ == "__main__":
    main()

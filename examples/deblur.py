"""`deblur` beside Wiener deconvolution and no deblurring, on held-out objects and on bar patterns.

    python examples/deblur.py [PATIENTS] [--method CHECKPOINT] [--cases NAME ...] [--out DIR]

`deblur` has its default strength. The gain is over the Wiener strength that is best for each single object.
"""

import argparse
import copy
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import OmegaConf

import ctlearn as ct
from ctlearn.cli.common import CONF, plain
from ctlearn.data.objects import GeneratedObject
from ctlearn.data.patients import Patients, spread
from ctlearn.data.simulated import ground_truth
from ctlearn.physics.simulation.blur import through_spot

PRESET = ct.Acquisition.from_dict(plain(OmegaConf.load(CONF / "acquisition/focal_spot.yaml")))
CONE = ct.ConeBeam(torch.arange(160) * math.tau / 160, 32, 104, 0.2, 0.2, 100, 200, offset=0.25)
CASES = {
    "preset": PRESET,
    "cone": PRESET.replace(
        scanner=CONE,
        grid=ct.Grid((28, 96, 96), 0.1),
        slice_width=9.6,
        water=0.25,
        focal_spot=0.45,
        spot_samples=5,
    ),
}
STRENGTHS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 12)
BAR_WIDTHS = (0.5, 0.4, 0.33, 0.28, 0.25, 0.22, 0.2, 0.18, 0.16, 0.14, 0.125, 0.11)  # mm
BARS, BAR_RING = 4, 10.0  # in each group, and the groups' distance from the axis in mm


def held_out(acquisition, root):
    """By kind. Training draws its objects' seeds from 2⁶² others."""
    grid, flat = acquisition.grid, acquisition.grid.ndim == 2
    finer = grid.with_shape((*grid.shape[:-2], *(2 * n for n in grid.shape[-2:])))
    seeds = range(100, 108 if flat else 102)
    found = {"generated": [GeneratedObject(seed, finer) for seed in seeds]}
    if root and flat:
        patients = Patients(root)
        own = patients.images(spread(patients.parts["test"], len(seeds)), grid)
        found["patients"] = [slices[len(slices) // 2] for slices in own.values()]
    return found


def psnr(method, batch):
    """Of each image against the object itself, within the field of view and away from a cone's ends."""
    scan, truth = batch.scan, batch.truth
    field = scan.field.clone()
    if field.ndim == 3:
        field[:6] = field[-6:] = False
    error = (method.reconstruct(scan).image - truth)[:, field]
    return 20 * (truth.flatten(1).amax(1) / error.square().mean(1).sqrt()).log10()


def compare(case, root, checkpoint):
    acquisition = CASES[case]
    for kind, images in held_out(acquisition, root).items():
        batch, spot = ground_truth(images, acquisition).scan(np.random.default_rng(0)), acquisition.focal_spot
        wieners = torch.stack(
            [psnr(ct.load("wiener", focal_spot=spot, strength=s), batch) for s in STRENGTHS]
        )
        ours, best = psnr(ct.load(checkpoint, focal_spot=spot), batch), wieners.amax(0)
        scores = psnr(ct.load("fbp"), batch), wieners[STRENGTHS.index(1)], best, ours
        cells = [f"{values.mean():.2f}" for values in scores]
        cells += [f"{(ours - best).mean():+.2f}", f"{(ours - best).min():+.2f}"]
        cells.append(f"{psnr(ct.load(checkpoint), batch).mean():.2f}" if case == "preset" else "")
        print(f"| {case} | {len(ours)} {kind} | {' | '.join(cells)} |", flush=True)


def bar_grid(k, step):
    """Around the k-th group, whose bars run along y."""
    angle, width = math.tau * k / len(BAR_WIDTHS), BAR_WIDTHS[k]
    center = (BAR_RING * math.sin(angle), BAR_RING * math.cos(angle))
    return ct.Grid((round(2.4 / (width * step)), round((2 * BARS - 1) / step)), width * step, center)


def scan_bars(acquisition):
    """A disc of 28 mm, with groups of bars that are twice as dense."""
    fine = acquisition.grid.with_shape((640, 640))
    disc = ((14 - torch.hypot(*fine.positions())) / fine.spacing[0] + 0.5).clamp(0, 1).float()
    parts = [(disc, fine)]
    for k in range(len(BAR_WIDTHS)):
        grid = bar_grid(k, 1 / 8)
        parts.append(((torch.arange(grid.shape[1]) // 8 % 2 == 0).float().expand(grid.shape), grid))

    def project(beam):
        return acquisition.water * sum(ct.Projector(beam, grid)(image) for image, grid in parts)

    y = through_spot(project, acquisition.measured, acquisition.focal_spot, 15)
    return acquisition.replace(focal_spot=0).detect(y, np.random.default_rng(0))


def modulations(scan):
    """How far the inner bars' middles stand above those of the gaps, as a share of the true contrast."""
    found = []
    for k in range(len(BAR_WIDTHS)):
        image = ct.FBP(scan.geometry, bar_grid(k, 1))(scan.sinogram)
        profile = image[len(image) // 6 : -len(image) // 6].mean(0) / scan.water
        found.append(float(profile[2:-2:2].mean() - profile[1::2].mean()))
    return found


def limit(found, level):
    """The line pairs per mm at which the modulation first falls to a level."""
    k = next((k for k, value in enumerate(found) if value < level), 0)
    return (
        np.interp(level, [found[k], found[k - 1]], [0.5 / BAR_WIDTHS[k], 0.5 / BAR_WIDTHS[k - 1]])
        if k
        else math.nan
    )


def bar_study(methods, path):
    """At the default strength, and at a twentieth of it."""
    scan, figure = scan_bars(PRESET), Figure((10.5, 3.8), layout="constrained")
    panels, flat = (
        dict(zip(methods, figure.subplots(1, 3), strict=True)),
        torch.hypot(*scan.grid.positions()) < 6,
    )
    for name in ("wiener", "deblur"):
        methods[f"{name}, strength / 20"] = weaker = copy.deepcopy(methods[name])
        weaker.strength /= 20
    print("\n| bars, µm |" + "".join(f" {1000 * w:g} |" for w in BAR_WIDTHS) + " 50 % | 10 % | noise, HU |")
    print("|---" * (len(BAR_WIDTHS) + 4) + "|")
    for name, method in methods.items():
        found = modulations(sharp := method.sharpen(scan) if hasattr(method, "sharpen") else scan)
        image = ct.load("fbp").reconstruct(sharp).image / scan.water
        cells = [f"{100 * value:.0f}" for value in found] + [
            f"{limit(found, level):.2f}" for level in (0.5, 0.1)
        ]
        print(f"| {name} | {' | '.join(cells)} | {1000 * image[flat].std():.0f} |")
        if name in panels:
            panels[name].imshow(image.numpy(), "gray", vmin=0.5, vmax=2.2)
            panels[name].set(title=name, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patients", nargs="?", help="a data.root, whose held-out patients are scanned too")
    parser.add_argument("--method", default="deblur")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("runs/deblur"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    columns = "case | objects | none | wiener | at its best | deblur | gain | least gain | spot not given"
    print(f"| {columns} |\n" + "|---" * 9 + "|")
    for case in options.cases:
        compare(case, options.patients, options.method)
    methods = {name: ct.load(name, focal_spot=PRESET.focal_spot) for name in ("wiener", options.method)}
    methods = dict(zip(("none", "wiener", "deblur"), [ct.load("fbp"), *methods.values()], strict=True))
    bar_study(methods, options.out / "deblur.png")


if __name__ == "__main__":
    main()

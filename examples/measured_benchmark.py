"""Score `universal` against the best TV, on measured scans cut to a third and a ninth of their views.

python examples/measured_benchmark.py DATA [SCAN…] [--method universal] [--adapt MINUTES] [--whole]

DATA is the folder of real data that docs/development.md describes. Each case leaves a picture in --out.
Without --whole, the wire and the walnut are cut to some rows of their detectors, to save time.

A measured scan has no truth. So the views that a method did not get are split in two, whose FBPs r and s
have independent noise. The mean of (x − r)(x − s) is then the squared distance of an image x from an FBP
without noise. All images are first smoothed by 0.7 pixels, and freed of slow shading.

The halves' streaks have opposite signs, which would lower every score until ratios mean nothing. So what a TV
image of the whole scan explains is back-projected from all views, and only the rest from each half.

A speck is a connected spot of over a quarter of the object's attenuation, where the whole scan shows air.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion, gaussian_filter, label

import ctlearn as ct
from ctlearn.data.views import select_views
from ctlearn.training.adaptation import adapt

PARALLEL = {"type": "parallel", "bin_size": 1}
WALNUT = {
    "type": "cone", "dataset": "line_integrals", "axes": ["view", "-row", "bin"], "angles": "angles_degrees",
    "angle_unit": "degrees", "bin_size": 0.4, "row_size": 0.4, "source_to_center": 210.66,
    "source_to_detector": 553.74,
}  # fmt: skip
TV_STRENGTHS = [2 ** (k / 2) for k in range(-8, 12)]


ROWS = {"wire": [60, 83], "walnut": [108, 147]}


def read(folder, name, whole=False):
    """Return a scan from its raw files, with only the facts that they lack."""
    wire = folder / "steel_wire"
    path, options = {
        "disc": ("htc2022_ta_full.mat", {}),
        "tooth": ("tooth.h5", {"bin_size": 1}),
        "wire": (
            "steel_wire/raw_*.tiff",
            PARALLEL
            | {"flats": wire / "flat_00001.tiff", "darks": wire / "dark_00001.tiff"}
            | {"angles": wire / "angles.txt", "angle_unit": "degrees"},
        ),
        "neutron": (
            "rings/sinogram_360_neutron_image.tif",
            PARALLEL | {"flats": 46900, "angles": np.linspace(0, 360, 459), "angle_unit": "degrees"},
        ),
        "dendrite": (
            "dendrite/RealDataDend.mat",
            PARALLEL
            | {"dataset": "sinoRD", "axes": ["bin", "view"], "scale": 0.001}
            | {"angles": "anglesRad", "angle_unit": "radians"},
        ),
        "walnut": ("walnut_cone/walnut_cone.h5", WALNUT),
    }[name]
    if name in ROWS and not whole:
        options = options | {"crop": {"rows": ROWS[name]}}
    return ct.read_scan(folder / path, **options)


def band(image):
    """Return the slices smoothed by 0.7 pixels, less their shading."""
    slices = image.reshape(-1, *image.shape[-2:]).numpy()
    smoothed = gaussian_filter(slices, 0.7, axes=(1, 2))
    return torch.from_numpy(smoothed - gaussian_filter(slices, slices.shape[-1] / 16, axes=(1, 2)))


class Whole:
    """A scan with its FBP, split into the `common` image that TV explains and the `rest` of its views."""

    def __init__(self, scan):
        self.scan, self.image = scan, ct.load("fbp").reconstruct(scan).image
        explained = ct.Projector(scan.geometry, scan.grid)(ct.load("tv").reconstruct(scan).image)
        self.common = ct.FBP(scan.geometry, scan.grid)(explained)
        self.rest = scan.replace(sinogram=scan.sinogram - explained)


class Case:
    """Every so-manyth view of a scan, and the FBPs of two halves of the others."""

    def __init__(self, whole, step):
        scan, self.full, self.views = whole.scan, whole.image, len(whole.scan.geometry)
        given = np.arange(self.views) % step == 0
        self.scan = select_views(scan, given)
        halves = [select_views(whole.rest, np.flatnonzero(~given)[k::2]) for k in (0, 1)]
        self.halves = [band(whole.common + ct.load("fbp").reconstruct(half).image) for half in halves]
        y, x = scan.grid.positions()[-2:]
        self.field = (scan.field & (torch.hypot(y, x) < 0.95 * scan.geometry.field_radius)).expand_as(
            self.full
        )

    def error(self, image):
        r, s = self.halves
        x = band(image)
        return float(((x - r) * (x - s))[self.field.reshape(x.shape)].mean())

    def specks(self, image):
        slices = gaussian_filter(self.full.reshape(-1, *image.shape[-2:]).numpy(), 3, axes=(1, 2))
        matter = np.median(slices[slices > 0.3 * np.quantile(slices, 0.99)])
        air = binary_erosion(slices < 0.15 * matter, iterations=5, axes=(1, 2))
        bright = (self.field & (image > 0.25 * matter)).reshape(air.shape).numpy()
        return label(air & bright)[1]

    def best_tv(self, cache):
        """Return the strength and the image that come nearest, by a search downhill."""
        if cache.exists():
            return torch.load(cache)
        images, errors, best = {}, {}, TV_STRENGTHS.index(2)
        while True:
            untried = [
                k for k in (best, best - 1, best + 1) if k not in errors and 0 <= k < len(TV_STRENGTHS)
            ]
            if not untried:
                torch.save((TV_STRENGTHS[best], images[best]), cache)
                return TV_STRENGTHS[best], images[best]
            k = untried[0]
            images[k] = ct.load("tv", strength=TV_STRENGTHS[k]).reconstruct(self.scan).image
            errors[k] = self.error(images[k])
            best = min(errors, key=errors.get)


def picture(images, path):
    """Draw the middle slice of each image, and below it a detail or, of a volume, an upright plane."""
    figure = Figure((4 * len(images), 8.2), layout="constrained")
    full = next(iter(images.values()))
    low, high = np.quantile(
        gaussian_filter(full.reshape(-1, *full.shape[-2:]), 1, axes=(1, 2)), [0.005, 0.997]
    )
    for (above, below), (title, image) in zip(figure.subplots(2, len(images)).T, images.items(), strict=True):
        slices = image.reshape(-1, *image.shape[-2:])
        middle, width = slices[len(slices) // 2], slices.shape[-1]
        detail = slice(round(0.33 * width), round(0.63 * width))
        second = slices[:, width // 2].flip(0) if len(slices) > 16 else middle[detail, detail]
        for axes, shown in ((above, middle), (below, second)):
            axes.imshow(shown, "gray", vmin=low - 0.08 * (high - low), vmax=high + 0.08 * (high - low))
            axes.set_axis_off()
        above.set_title(title)
    figure.savefig(path, dpi=100)


def score(case, method, minutes, stem):
    """Print one case's row, draw its picture, and return the gain over TV in dB."""
    strength, tv = case.best_tv(stem.with_suffix(".pt"))
    if minutes:
        method = adapt(method, case.scan, minutes)[0]
    result, views = method.reconstruct(case.scan), len(case.scan.geometry)
    of_tv, own = case.error(tv), case.error(result.image)
    gain = 10 * math.log10(of_tv / own) if min(of_tv, own) > 0 else math.nan
    specks = f"specks {case.specks(result.image)}, TV's {case.specks(tv)}"
    print(
        f"{stem.name:12}{views:4} views  TV × {strength:<5.2g}{gain:+6.2f} dB  {specks}  {result.info}",
        flush=True,
    )
    images = {
        f"FBP of all {case.views} views": case.full,
        f"FBP of {views} views": ct.load("fbp").reconstruct(case.scan).image,
        f"TV of {views} views, at its best strength": tv,
        f"universal of {views} views": result.image,
    }
    picture(images, stem.with_suffix(".png"))
    return gain


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "scans", nargs="*", default=["disc", "tooth", "wire", "neutron", "dendrite", "walnut"]
    )
    parser.add_argument("--method", default="universal", help="or a checkpoint")
    parser.add_argument("--adapt", type=float)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--out", type=Path, default="runs/measured_benchmark")
    options = parser.parse_args()
    options.out = options.out / "whole" if options.whole else options.out
    options.out.mkdir(parents=True, exist_ok=True)
    method, gains = ct.load(options.method), []
    for name in options.scans:
        whole = Whole(read(options.data / "measured", name, options.whole))
        for step in (3, 9):
            gains.append(score(Case(whole, step), method, options.adapt, options.out / f"{name}_{step}"))
    print(f"The mean gain is {np.nanmean(gains):.2f} dB, and the least {np.nanmin(gains):.2f} dB.")


if __name__ == "__main__":
    main()

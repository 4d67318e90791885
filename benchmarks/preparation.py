"""What TV's convergence, a zoom and truncation cost, in CPU seconds, and how near they come to the best.

    OMP_NUM_THREADS=1 python benchmarks/preparation.py PATIENT_FOLDER [convergence|zoom|truncation] [PIXELS]

The patient's middle slice is scanned from a grid twice as fine. The cone's object is a shell above a plate.
"""

import math
import sys
import time
import warnings

import torch
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate

import ctlearn as ct
from ctlearn.physics import to_attenuation
from ctlearn.physics.noise import add_noise

WIDTH = 400.0  # mm
LONG_RUN = 300  # iterations


def scan_of(fine, views, degrees=360.0, share=1.0, photons=1e5):
    """Return a fan-beam scan that sees that share of the grid's width, and the true image."""
    pixels = fine.shape[-1] // 2
    angles = torch.arange(views) * math.radians(degrees) / views
    beam = ct.FanBeam(angles, round(1.15 * share * pixels), 1.75 * WIDTH / pixels, 541, 949, "arc", 0.25)
    y = ct.Projector(beam, ct.Grid(fine.shape[-2:], WIDTH / fine.shape[-1]))(fine)
    grid = ct.Grid((pixels, pixels), WIDTH / pixels)
    return ct.Scan(add_noise(y, torch.tensor(photons), 0, 0), beam, grid, photons), avg_pool2d(fine, 2)


def cone_scan(voxels):
    grid = ct.Grid((2 * voxels,) * 3, 1 / voxels)
    z, y, x = grid.positions()
    radius = (x**2 + y**2 + (z + 0.1) ** 2).sqrt()
    plate = ((z + 0.7).abs() < 0.04) & (torch.hypot(x, y) < 0.9)
    fine = (0.6 * plate + ((radius - 0.5).abs() < 0.04)).float()[None]
    beam = ct.ConeBeam(torch.arange(25) * math.tau / 25, *(2 * voxels,) * 2, *(2 / voxels,) * 2, 5, 7)
    y = add_noise(ct.Projector(beam, grid)(fine), torch.tensor(1e5), 0, 0)
    return ct.Scan(y, beam, grid.with_shape((voxels,) * 3), 1e5), avg_pool3d(fine, 2)


def timed(name, scan, **options):
    method = ct.load(name, **options)
    start = time.process_time()
    image = method.reconstruct(scan).image
    return image, time.process_time() - start


def psnr(image, truth, region):
    return float(20 * (truth.max() / (image - truth)[..., region].square().mean().sqrt()).log10())


def convergence(fine, long_run=LONG_RUN):
    pixels = fine.shape[-1] // 2
    cases = {
        "123 views": scan_of(fine, 123, photons=5e5),
        "36 views": scan_of(fine, 36),
        "120°": scan_of(fine, 240, 120, photons=1e6),
        "90°": scan_of(fine, 180, 90),
        "truncated to 45 %": scan_of(fine, 360, share=0.45),
        "cone, 25 views": cone_scan(pixels // 4),
        "1,200 views": scan_of(fine, 1200, photons=3e4),
    }
    print("| `tv` | PSNR, dB | CPU seconds | PSNR of a long run |\n|---|--:|--:|--:|")
    for label, (scan, truth) in cases.items():
        timed("tv", scan, iterations=1)
        image, seconds = timed("tv", scan)
        iterations = long_run * 60 // max(len(scan.geometry), 60) + long_run // 6
        long = psnr(timed("tv", scan, iterations=iterations)[0], truth, scan.field) if long_run else math.nan
        print(f"| {label} | {psnr(image, truth, scan.field):.2f} | {seconds:.2f} | {long:.2f} |", flush=True)


def zoom(fine):
    print("| `tv` | zoom | error, over a whole image's | time, likewise |\n|---|--:|--:|--:|")
    pixels = fine.shape[-1] // 2
    for views in (pixels // 4, 5 * pixels // 2):
        scan, truth = scan_of(fine, views)
        timed("tv", scan, iterations=1)
        whole, plain = timed("tv", scan)
        for factor in (2, 5, 20):
            side, errors, seconds = pixels // factor, [], []
            for y, x in ((0.5, 0.5), (0.4, 0.6), (0.62, 0.4)):
                corner = [round(place * pixels) - side // 2 for place in (y, x)]
                window = [slice(first, first + side) for first in corner]
                image, spent = timed("tv", scan.replace(grid=scan.grid.part(window)))
                errors.append([(part - truth[:, *window]).norm() for part in (image, whole[:, *window])])
                seconds.append(spent)
            ours, theirs = torch.tensor(errors).norm(dim=0)
            print(
                f"| {views} views | {factor} | {ours / theirs:.2f} | {min(seconds) / plain:.2f} |", flush=True
            )


def truncation(fine):
    print("| method | field, over the body | bias, % | time, over an untruncated scan's |\n|---|--:|--:|--:|")
    pixels = fine.shape[-1] // 2
    whole = scan_of(fine, 360)[0]
    for name in ("fbp", "tv"):
        plain = min(timed(name, whole)[1] for _ in range(3))
        for share in (0.6, 0.3):
            beam = whole.geometry.replace(bin_size=share * whole.geometry.bin_size)
            y = ct.Projector(beam, ct.Grid(fine.shape[-2:], WIDTH / fine.shape[-1]))(fine)
            grid = ct.Grid((pixels, pixels), share * WIDTH / pixels)
            scan = ct.Scan(add_noise(y, torch.tensor(1e5), 0, 0), beam, grid, 1e5)
            truth = ct.physics.resample.resample(fine, ct.Grid(fine.shape[-2:], WIDTH / fine.shape[-1]), grid)
            (image, first), (_, second) = timed(name, scan), timed(name, scan)
            bias = 100 * (image[:, scan.field].mean() / truth[:, scan.field].mean() - 1)
            print(f"| `{name}` | {share} | {bias:.0f} | {min(first, second) / plain:.2f} |", flush=True)


def main(path, table="convergence", pixels="512", *more):
    warnings.simplefilter("ignore")
    hu = ct.read_volume(path).hu
    fine = interpolate(to_attenuation(hu[None, len(hu) // 2, None]), (2 * int(pixels),) * 2, mode="bilinear")[
        0
    ]
    {"convergence": convergence, "zoom": zoom, "truncation": truncation}[table](fine, *map(int, more))


if __name__ == "__main__":
    main(*sys.argv[1:])

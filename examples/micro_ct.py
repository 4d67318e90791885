"""The study of Li et al., "Clinical micro-CT", IEEE Access (2020), on the head slice that ships with pydicom.

    python examples/micro_ct.py [--out DIR] [--quick]

It scans the head coarsely and its inner ear finely, reconstructs the ear with the prior aligned and
misplaced, and writes the paper's Tables 1 to 3 beside ours (tables.md) and a picture (micro-ct.png).
"""

import argparse
import math
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from pydicom.data import get_testdata_file
from torch.nn.functional import pad
from torchmetrics.functional.image import structural_similarity_index_measure as ssim

import ctlearn as ct
from ctlearn.physics import WATER, to_attenuation, to_hu
from ctlearn.physics.resample import resample
from ctlearn.physics.simulation.blur import blur

EAR = (-39.0, 10.5)  # (x, y) mm from the middle of the slice: the local scanner's centre
SOURCE, DETECTOR = 380.0, 760.0  # mm from the source: 1280 bins then see the paper's radius of 35.05 mm
VIEWS, BINS = 2400, 1280
BAR_WIDTHS = (0.05, 0.075, 0.1, 0.15, 0.25)  # mm
BAR_STEP, BARS = 0.0125, 4
BAR_CENTERS = {"x": (6.0, 16.0), "y": (12.0, 8.0)}  # (x, y) of the patterns that vary along each axis
VOI = ct.Grid((460, 460), 0.1)

# Each table's radius in mm, its errors, and the paper's SSIM, PSNR, MSE and RMSRE, plain and bias-corrected.
PAPER = {
    "Shift (mm)": (21.0, {
        0.0: (0.9998, 46.22, 0.0454, 1.07, 0.9998, 46.31, 0.0444, 1.04),
        0.498: (0.9998, 44.92, 0.0613, 1.25, 0.9998, 46.23, 0.0453, 1.05),
        0.996: (0.9996, 42.31, 0.1117, 1.71, 0.9998, 45.19, 0.0576, 1.20),
        1.494: (0.9993, 39.77, 0.2004, 2.31, 0.9997, 43.63, 0.0823, 1.46),
        1.992: (0.9989, 37.62, 0.3288, 2.98, 0.9996, 41.848, 0.1242, 1.82),
        2.49: (0.9984, 35.848, 0.4944, 3.67, 0.9993, 40.146, 0.1838, 2.25),
        2.989: (0.9977, 34.42, 0.6873, 4.34, 0.9991, 38.74, 0.2540, 2.66),
        3.487: (0.9970, 33.21, 0.9081, 5.00, 0.9988, 37.52, 0.3363, 3.08),
        3.985: (0.9961, 32.14, 1.1603, 5.66, 0.9984, 36.42, 0.4336, 3.50),
        4.483: (0.9952, 31.21, 1.4389, 6.31, 0.9980, 35.446, 0.5423, 3.93),
    }),
    "Angle (°)": (21.0, {
        -4.39: (0.9991, 38.48, 0.2699, 2.73, 0.9995, 41.848, 0.1242, 1.79),
        -3.29: (0.9994, 40.01, 0.1896, 2.26, 0.9997, 43.31, 0.0887, 1.49),
        -2.2: (0.9996, 42.11, 0.1170, 1.76, 0.9998, 44.87, 0.0619, 1.23),
        -1.1: (0.9998, 44.88, 0.0619, 1.27, 0.9998, 46.18, 0.0458, 1.05),
        0.0: (0.9998, 46.22, 0.0454, 1.07, 0.9998, 46.31, 0.0444, 1.04),
        1.1: (0.9998, 44.37, 0.0696, 1.28, 0.9998, 46.17, 0.0459, 1.08),
        2.2: (0.9996, 41.91, 0.1224, 1.66, 0.9998, 45.03, 0.0596, 1.21),
        3.29: (0.9994, 39.945, 0.1925, 2.06, 0.9997, 43.38, 0.0873, 1.44),
        4.39: (0.9991, 38.42, 0.2738, 2.44, 0.9995, 41.74, 0.1272, 1.72),
    }),
    "Magnification (%)": (16.8, {
        -20: (0.9828, 26.37, 4.3823, 10.43, 0.9996, 41.92, 0.1222, 1.67),
        -15: (0.9907, 29.22, 2.2750, 7.51, 0.9998, 44.854, 0.0621, 1.22),
        -10: (0.9961, 33.12, 0.9257, 4.79, 0.9999, 47.04, 0.0376, 0.97),
        -5: (0.9991, 39.39, 0.2185, 2.32, 0.9999, 48.21, 0.0287, 0.84),
        0: (0.9999, 49.10, 0.0234, 0.76, 0.9999, 48.10, 0.0294, 0.84),
        5: (0.9980, 36.52, 0.4236, 3.23, 0.9999, 46.96, 0.0383, 0.95),
        10: (0.9933, 31.38, 1.3816, 5.84, 0.9998, 45.17, 0.0577, 1.17),
        15: (0.9866, 28.51, 2.6812, 8.13, 0.9997, 43.69, 0.0813, 1.38),
        20: (0.9785, 26.57, 4.1848, 10.16, 0.9996, 42.48, 0.1074, 1.59),
    }),
}  # fmt: skip


def fan(views, bins, bin_size):
    return ct.FanBeam(torch.arange(views).double() * math.tau / views, bins, bin_size, SOURCE, DETECTOR)


def bar_profile():
    """Groups of bars and equal gaps, as 1 and 0, and the indices of each group's bars' and gaps' middles."""
    profile, middles = [0.0] * 40, {}
    for width in BAR_WIDTHS:
        n = round(width / BAR_STEP)
        middles[width] = len(profile) + n // 2 + n * torch.arange(2 * BARS - 1)
        profile += ([1.0] * n + [0.0] * n) * BARS + [0.0] * 32
    return torch.tensor(profile), middles


def bar_grid(axis, length=160):
    shape = (length, len(bar_profile()[0]))
    return ct.Grid(shape if axis == "x" else shape[::-1], BAR_STEP, BAR_CENTERS[axis][::-1])


def scan_bars(beam, shift=(0.0, 0.0)):
    """The line integrals of both 600 HU patterns."""
    total, profile = 0, 0.6 * WATER * bar_profile()[0]
    for axis in BAR_CENTERS:
        grid = bar_grid(axis)
        image = (profile if axis == "x" else profile[:, None]).expand(grid.shape)
        center = (grid.center[0] + shift[1], grid.center[1] + shift[0])
        total = total + ct.Projector(beam, ct.Grid(grid.shape, BAR_STEP, center))(image)
    return total


def over_pixels(integrals):
    """Four rays to a pixel."""
    return -(-integrals).exp().unflatten(-1, (-1, 4)).mean(-1).log()


def simulate(views):
    """The global scan, the local scan, and the untruncated fine scan of which that is the middle."""
    volume = ct.read_volume(get_testdata_file("J2K_pixelrep_mismatch.dcm"))
    pixels = ct.Grid(volume.hu.shape[1:], volume.spacing[1:])
    grid = pixels.with_shape((1024, 1024))
    head = resample(to_attenuation(volume.hu[0]), pixels, grid).clamp_min(0)

    rays = fan(984, 4 * 460, 1.024 / 4)
    integrals = over_pixels(ct.Projector(rays, grid)(head) + scan_bars(rays, EAR))
    whole = ct.Scan(integrals, fan(984, 460, 1.024))

    # Scanning is linear, so the smooth head can do with a ray to four pixels, while the bars get four to one.
    wide = fan(views, 6400, 0.11)
    about_ear = ct.Grid(grid.shape, grid.spacing, (-EAR[1], -EAR[0]))
    integrals = ct.Projector(fan(views, 1600, 0.44), about_ear)(head)
    integrals = resample(integrals, ct.Grid((views, 1600), (1, 4)), ct.Grid(wide.shape))
    rays = fan(views, 4 * 800, 0.11 / 4)
    integrals += pad(over_pixels(blur(scan_bars(rays), rays, 0.05, 0)), [(wide.bins - 800) // 2] * 2)
    middle = integrals.narrow(-1, (wide.bins - BINS) // 2, BINS)
    return whole, ct.Scan(middle, wide.replace(bins=BINS), VOI), ct.Scan(integrals, wide, VOI)


def pose(shift=0.0, degrees=0.0, percent=0.0):
    """From the local scanner to the global one, with the paper's three errors."""
    cos, sin = (f(math.radians(degrees)) / (1 + percent / 100) for f in (math.cos, math.sin))
    return [[cos, -sin, EAR[0] + shift], [sin, cos, EAR[1]], [0, 0, 1]]


def scores(image, reference, radius, air=False):
    """SSIM, PSNR, MSE in 1e-4/cm² and RMSRE in %. RMSRE divides by each pixel, so it leaves air cells out."""
    y, x = VOI.positions()
    inside = torch.hypot(x, y) <= radius
    ours, true = 10 * image, 10 * reference  # 1/cm
    similarity = ssim(ours[None, None], true[None, None], data_range=1.0, return_full_image=True)[1][0, 0]
    mse = (ours - true)[inside].square().mean()
    relative = (ours / true - 1)[inside & (air | (to_hu(reference) > -500))]
    psnr = 10 * (true[inside].max() ** 2 / mse).log10()
    return [
        float(v) for v in (similarity[inside].mean(), psnr, 1e4 * mse, 100 * relative.square().mean().sqrt())
    ]


def table(name, prior, local, reference, quick):
    radius, rows = PAPER[name]
    lines = [
        f"| {name} | RMSRE % | crt. | registered | SSIM | crt. | PSNR dB | crt. | MSE | crt. |",
        "|---" * 10 + "|",
    ]
    for error in [max(rows)] if quick else rows:
        transform = pose(*(error * (key == name) for key in PAPER))
        with warnings.catch_warnings(action="ignore"):  # of the poor match, which is the point here
            plain = ct.load("voi", prior=prior, transform=transform, refine=False, bias="prior").reconstruct(
                local
            )
        registered = ct.load("voi", prior=prior, transform=transform).reconstruct(local)
        ours = [
            v
            for image in (plain.stages["compensated"], plain.image)
            for v in scores(image, reference, radius)
        ]
        pairs = [
            f"{v:.{d}f} ({p:.{d}f})" for v, p, d in zip(ours, rows[error], [4, 1, 3, 2] * 2, strict=True)
        ]
        cells = [pairs[k] for k in (3, 7, 0, 4, 1, 5, 2, 6)]
        cells.insert(2, f"**{scores(registered.image, reference, radius)[3]:.2f}**")
        lines.append(f"| {error:g} | {' | '.join(cells)} |")
    return "\n".join(lines)


def bar_profiles(prior, local):
    """HU across each pattern, averaged along its bars. FBP's value at a point does not depend on the grid."""
    profiles = {}
    for axis in BAR_CENTERS:
        method = ct.load("voi", prior=prior, transform=pose(), voi=bar_grid(axis, length=80))
        profiles[axis] = to_hu(method.reconstruct(local).image).mean(0 if axis == "x" else 1)
    return profiles


def bar_table(profiles):
    """The least by which a bar stands above a gap beside it."""
    lines = ["| Bars (µm) |" + "".join(f" {1000 * w:g} |" for w in BAR_WIDTHS), "|---" * 6 + "|"]
    for axis, profile in profiles.items():
        steps = (profile[middles].diff() for middles in bar_profile()[1].values())
        dips = [float(torch.cat([-step[::2], step[1::2]]).min()) for step in steps]
        lines.append(f"| least dip along {axis} (HU) |" + "".join(f" {dip:.0f} |" for dip in dips))
    return "\n".join(lines)


def picture(result, reference, profiles):
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplot_mosaic("abcd;eeee", height_ratios=[3, 2])
    images = {
        "Prior": to_hu(result.stages["prior"]),
        "Uncompensated": to_hu(result.stages["uncompensated"]),
        "Compensated": to_hu(result.image),
    }
    for key, (title, hu) in zip("abc", images.items(), strict=True):
        axes[key].imshow(hu, cmap="gray", vmin=-1000, vmax=2000)
        axes[key].set(title=title, xticks=[], yticks=[])
    axes["d"].imshow(to_hu(result.image) - to_hu(reference), cmap="gray", vmin=-20, vmax=20)
    axes["d"].set(title="Error, ±20 HU", xticks=[], yticks=[])
    for axis, profile in profiles.items():
        axes["e"].plot(BAR_STEP * torch.arange(len(profile)), profile, linewidth=1, label=f"along {axis}")
    widths = ", ".join(f"{1000 * w:g}" for w in BAR_WIDTHS)
    axes["e"].set(xlabel=f"mm across bars of {widths} µm", ylabel="HU")
    axes["e"].legend(loc="upper left")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/micro_ct"))
    parser.add_argument("--quick", action="store_true", help="only the last row of each table")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    whole, local, untruncated = simulate(VIEWS)
    reference = ct.load("fbp").reconstruct(untruncated).image
    prior = ct.load("voi", prior=whole).prior  # reconstructed once, for all the runs
    aligned = ct.load("voi", prior=prior, transform=pose(), refine=False).reconstruct(local)
    profiles = bar_profiles(prior, local)
    picture(aligned, reference, profiles).savefig(options.out / "micro-ct.png", dpi=80)

    tissue, everything = (scores(aligned.image, reference, 21, air)[3] for air in (False, True))
    uncompensated = scores(aligned.stages["uncompensated"], reference, 21)[3]
    parts = [
        f"Aligned, RMSRE within 21 mm is {tissue:.2f} % ({everything:.2f} % with the air cells), and "
        f"{uncompensated:.0f} % uncompensated. The paper's figures stand in brackets.",
        bar_table(profiles),
    ]
    print(*parts, sep="\n\n", flush=True)
    for name in PAPER:
        parts.append(table(name, prior, local, reference, options.quick))
        print(f"\n{parts[-1]}", flush=True)
    (options.out / "tables.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()

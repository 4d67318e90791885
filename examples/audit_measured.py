"""The audit's verdict on good and on spoiled images of each measured scan, and the scan's estimated noise.

python examples/audit_measured.py FOLDER, where FOLDER is `measured` of docs/development.md.
A cell is the share of the scan's detail that is left over, and is bold where the verdict is unsound.
"""

import sys
import warnings
from pathlib import Path

import torch
from measured_gallery import cases
from scipy.ndimage import gaussian_filter

import ctlearn as ct
from ctlearn.physics.audit import audit
from ctlearn.physics.binning import thinned
from ctlearn.physics.noise_spectrum import estimate_noise

AIR_BINS = 16  # at the detector's end


def judged(scan: ct.Scan) -> dict[str, str]:
    good = ct.load("tv").reconstruct(scan)
    image, beam = good.image, scan.geometry
    width = image.shape[-1]
    blurred = torch.from_numpy(gaussian_filter(image.numpy(), width / 50, axes=(-2, -1)))
    spoiled = {"blurred": blurred, "shifted": image.roll(width // 30, -1), "mirrored": image.flip(-1)}
    spoiled["30 % too dark"] = 0.7 * image
    sparse = thinned(scan, len(beam) // 8)
    misaligned = scan.replace(geometry=beam.replace(offset=beam.offset + beam.bins / 25))
    audits = {
        "`tv`": good.audit,
        "`fbp`": ct.load("fbp").reconstruct(scan).audit,
        "`tv`, ⅛ of the views": ct.load("tv").reconstruct(sparse).audit,
        "`fbp`, ⅛": ct.load("fbp").reconstruct(sparse).audit,
        **{name: audit(x, good.scan, outside=good.outside) for name, x in spoiled.items()},
        "axis 4 % off": ct.load("tv").reconstruct(misaligned).audit,
    }
    cells = {}
    for name, found in audits.items():
        mark = "" if found.verdict().sound else "**"
        cells[name] = f"{mark}{100 * float(found.misfit.max()):.0f}{mark}"
    return cells | {"regions in `tv`": str(good.audit.summary()["flagged_regions"])}


def noise_over_air(scan: ct.Scan) -> float:
    """Return the estimated variance of a reading, over that of the differences between views in the air."""
    noise = estimate_noise(scan)
    air = scan.sinogram[..., 2 : 2 + AIR_BINS].movedim(-scan.geometry.ndim, 0)
    return float((noise.variance / noise.photons).mean() * air.exp().mean() / (air.diff(dim=0).var() / 2))


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    for number, case in enumerate(cases(folder)):
        scan = ct.read_scan(folder / case.file, **case.facts, **case.options, grid=case.grid)
        if scan.leading:
            scan = scan.select(slice(case.slice, case.slice + 1))
        cells = judged(scan) | {"noise, over the air's": f"{noise_over_air(scan):.2f}"}
        if number == 0:
            print(f"| left over, % | {' | '.join(cells)} |\n|---" + "|--:" * len(cells) + "|")
        print(f"| {case.title} | {' | '.join(cells.values())} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

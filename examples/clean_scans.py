"""Measures what the corrections of docs/measured-scans.md do, on simulated flaws and on real scans.

python examples/clean_scans.py noise|rings PATIENT_FOLDER...
python examples/clean_scans.py real FOLDER, where FOLDER is `measured` of docs/development.md.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy
import torch
from tv_strength import fan

import ctlearn as ct
from ctlearn.methods.piccs import solve
from ctlearn.physics.noise_spectrum import estimate_noise
from ctlearn.preprocessing.sharpening import sharpen

STRENGTHS = [0.25, 0.35, 0.5, 0.71, 1.0, 1.41, 2.0, 2.83]


def fbp(scan: ct.Scan) -> torch.Tensor:
    return ct.load("fbp").reconstruct(scan).image.squeeze(0)


def rms(image: torch.Tensor, scan: ct.Scan) -> torch.Tensor:
    return image[..., scan.field].square().mean(-1).sqrt()


def corrected(scan: ct.Scan, **options) -> ct.Scan:
    with tempfile.TemporaryDirectory() as folder:
        ct.write_scan(scan, Path(folder) / "scan.h5")
        return ct.read_scan(Path(folder) / "scan.h5", **options)


def middle_slice(volume: ct.Volume) -> ct.Volume:
    return ct.Volume(volume.hu[len(volume.hu) // 2], volume.spacing)


def noise(volume: ct.Volume) -> None:
    """How far tv's default lies below its best strength, when the scan states no dose."""
    volume = middle_slice(volume)
    for views, photons in ((36, 1e5), (123, 1e4), (492, 1e4)):
        for blur in (0.0, 0.5, 1.0):
            acquisition = fan(256, views, photons).replace(noise_blur=blur)
            scan = acquisition.simulate(volume).replace(photons=None)
            copies = sharpen(scan).map_rays(lambda values: values.expand(len(STRENGTHS), -1, -1))
            images = solve(copies, strength=torch.tensor(STRENGTHS)[:, None, None]).image
            errors = rms(images - acquisition.attenuation(volume), scan)
            loss = 20 * (errors[STRENGTHS.index(1)] / errors.min()).log10()
            found = float(estimate_noise(scan).photons) / photons
            print(
                f"{views} views, {photons:.0e} photons, blur {blur}: {found:.2f} of the dose,",
                f"{loss:.2f} dB below strength {STRENGTHS[errors.argmin()]}",
            )


def rings(volume: ct.Volume) -> None:
    """What is left of rings and zingers in FBP, and what the two options cost a scan that has neither."""
    volume, rng = middle_slice(volume), np.random.default_rng(0)
    for pixels, views in ((512, 984), (512, 123), (256, 360)):
        acquisition = fan(pixels, views, 1e6)
        scan, truth = acquisition.simulate(volume), acquisition.attenuation(volume)[0]
        gains, clean = rng.normal(1, 0.01, bins := scan.geometry.bins), fbp(scan)
        gains[rng.choice(bins, bins // 50, replace=False)] += rng.choice([-0.08, 0.08], bins // 50)
        flawed = {
            "rings": scan.replace(sinogram=scan.sinogram - torch.from_numpy(gains).log().float()),
            "zingers": acquisition.replace(zingers=1e-3).simulate(volume),
        }
        left = {
            name: rms(fbp(corrected(bad, **{name: "auto"})) - clean, scan) / rms(fbp(bad) - clean, scan)
            for name, bad in flawed.items()
        }
        harm = rms(fbp(corrected(scan, rings="auto", zingers="auto")) - truth, scan) / rms(
            clean - truth, scan
        )
        shares = ", ".join(f"{name} {share:.0%}" for name, share in left.items())
        print(f"{pixels}², {views} views: {shares}, a clean scan loses {20 * harm.log10():.2f} dB")


def cupping(image: np.ndarray, disc: np.ndarray) -> float:
    """The range of the material's mean over ten rings around the disc's centre, as a share of its mean."""
    material = scipy.ndimage.binary_erosion(disc, iterations=5)
    y, x = np.indices(disc.shape)
    center = scipy.ndimage.center_of_mass(scipy.ndimage.binary_fill_holes(disc))
    radii = np.hypot(y - center[0], x - center[1])[material]
    means = scipy.stats.binned_statistic(radii, image[material], bins=10).statistic
    return float(np.ptp(means) / image[material].mean())


def real(folder: Path) -> None:
    """The noise of three measured scans, and the cupping of the acrylic disc."""
    neutron = {"type": "parallel", "bin_size": 1, "flats": 46900}
    neutron |= {"angles": np.linspace(0, 360, 459), "angle_unit": "degrees"}
    disc = {"grid": {"shape": 512, "spacing": 0.14832}}
    facts = {
        "tooth.h5": {"bin_size": 1, "slices": 0},
        "rings/sinogram_360_neutron_image.tif": neutron,
        "htc2022_ta_full.mat": disc,
    }
    for name, options in facts.items():
        found = estimate_noise(ct.read_scan(folder / name, **options))
        print(f"{name}: {float(found.photons):.2g} photons, correlation {float(found.correlation):.2f}")
    scans = [
        ct.read_scan(folder / "htc2022_ta_full.mat", **disc, hardening=value) for value in (False, "auto")
    ]
    images = [fbp(scan).numpy() for scan in scans]
    print("cupping:", " to ".join(f"{cupping(image, images[0] > 0.016):.1%}" for image in images))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the flaws are known here
    match sys.argv[1:]:
        case ["real", folder]:
            real(Path(folder))
        case ["noise" | "rings" as study, *patients] if patients:
            for patient in patients:
                print(patient)
                {"noise": noise, "rings": rings}[study](ct.read_volume(patient))
        case _:
            sys.exit(__doc__)

"""Measures what the corrections of docs/measured-scans.md do, on simulated flaws and on real scans.

python examples/clean_scans.py noise|rings PATIENT_FOLDER...
python examples/clean_scans.py real FOLDER [PICTURE], where FOLDER is `measured` of docs/development.md.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy
import torch
from matplotlib.figure import Figure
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
            name: rms(fbp(corrected(bad, **{name: True})) - clean, scan) / rms(fbp(bad) - clean, scan)
            for name, bad in flawed.items()
        }
        harm = rms(fbp(corrected(scan, rings=True, zingers=True)) - truth, scan) / rms(clean - truth, scan)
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


def real(folder: Path, picture: str | None = None) -> None:
    """Three real scans without and with their corrections."""
    tooth = {"bin_size": 1, "rotation_axis": "auto", "slices": 0, "grid": {"shape": 190, "spacing": 1}}
    neutron = {"type": "parallel", "bin_size": 1, "flats": 46900, "rotation_axis": "auto"}
    neutron |= {
        "angles": np.linspace(0, 360, 459),
        "angle_unit": "degrees",
        "grid": {"shape": 330, "spacing": 1},
    }
    disc, stripes = {"grid": {"shape": 512, "spacing": 0.14832}}, {"rings": True, "zingers": True}
    cases = [
        ("tooth.h5", tooth, stripes, (-0.001, 0.009)),
        ("rings/sinogram_360_neutron_image.tif", neutron, stripes, (-0.002, 0.007)),
        ("htc2022_ta_full.mat", disc, {"rings": True, "hardening": "auto"}, (0.024, 0.042)),
    ]
    figure = Figure((9, 6.4), layout="constrained")
    for column, (name, options, corrections, window) in zip(figure.subplots(2, 3).T, cases, strict=True):
        scans = [ct.read_scan(folder / name, **options, **more) for more in ({}, corrections)]
        found, images = estimate_noise(scans[0]), [fbp(scan).numpy() for scan in scans]
        print(f"{name}: {float(found.photons):.2g} photons, correlation {float(found.correlation):.2f}")
        titles = Path(name).name, " ".join(f"{key}={value}".lower() for key, value in corrections.items())
        for axes, image, title in zip(column, images, titles, strict=True):
            axes.imshow(image, cmap="gray", vmin=window[0], vmax=window[1])
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
    print("cupping:", " to ".join(f"{cupping(image, images[0] > 0.016):.1%}" for image in images))
    if picture:
        figure.savefig(picture, dpi=100, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the flaws are known here
    match sys.argv[1:]:
        case ["real", folder, *picture]:
            real(Path(folder), *picture)
        case ["noise" | "rings" as study, *patients] if patients:
            for patient in patients:
                print(patient)
                {"noise": noise, "rings": rings}[study](ct.read_volume(patient))
        case _:
            sys.exit(__doc__)

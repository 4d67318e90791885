"""Draw the README's picture: a sparse-view scan by FBP, TV and `universal`, beside the ground truth.

python examples/readme_picture.py VOLUME [PICTURE]

The README's docs/universal.jpg is the middle slice of the test patient C3L-00189. It takes 20 s of one core.
"""

import sys

from matplotlib.figure import Figure

import ctlearn as ct
from ctlearn.evaluation.metrics import score
from ctlearn.geometry import beam_from_dict
from ctlearn.physics import to_hu

SCANNER = {"type": "fan", "bins": 448, "bin_size": 2.1, "source_to_center": 540, "source_to_detector": 950}


def main(path: str, picture: str = "docs/universal.jpg") -> None:
    volume = ct.read_volume(path)
    volume = ct.Volume(volume.hu[len(volume.hu) // 2], volume.spacing)
    beam, grid = beam_from_dict(SCANNER | {"views": 36}), ct.Grid((256, 256), 400 / 256)
    acquisition = ct.Acquisition(beam, grid, photons=1e6)
    scan, truth = acquisition.simulate(volume), acquisition.attenuation(volume)[0]

    def run(name, **options):
        image = ct.load(name, **options).reconstruct(scan).image[0]
        return score(image, truth, scan.field, scan.water)["psnr"], image

    tv = max((run("tv", iterations=n) for n in (25, 150)), key=lambda pair: pair[0])
    results = {"FBP": run("fbp"), "TV": tv, "universal": run("universal")}
    panels = {f"{name}, {psnr:.1f} dB": image for name, (psnr, image) in results.items()}
    print("\n".join(panels))

    figure = Figure((11, 2.5), layout="constrained")
    for axes, (title, image) in zip(
        figure.subplots(1, 4), (panels | {"ground truth": truth}).items(), strict=True
    ):
        axes.imshow(to_hu(image, scan.water)[44:-12], cmap="gray", vmin=-200, vmax=300)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(picture, dpi=110, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])

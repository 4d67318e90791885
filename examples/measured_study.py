"""Learn from scans alone, from pairs and from generated discs, and score each against TV.

python examples/measured_study.py DATA PART [--split test] [--out FOLDER] [KEY=VALUE…]

DATA is the folder of real data that docs/development.md describes. PART is patients, lattices, tooth,
neutron, lodopab or helsinki. Each trains once, with the given options of ctlearn-train, and can resume.
"""

import argparse
import json
import math
import warnings
from pathlib import Path

import h5py
import numpy as np
import scipy
import torch
from matplotlib.figure import Figure
from skimage.filters import threshold_otsu
from skimage.transform import resize

import ctlearn as ct
from ctlearn.data.patients import Patients, spread
from ctlearn.data.views import hold_out, subsample, validation_views
from ctlearn.evaluation.held_out_views import view_errors

GRID = ct.Grid((256, 256), 400 / 256)
BEAM = ct.FanBeam(torch.arange(240) * math.tau / 240, 448, 2.1, 540, 950)
LOW_DOSE = ct.Acquisition(BEAM, GRID, photons=5e3, noise_blur=0.8)


def lattice(seed):
    """Return a round piece of a lattice of thin struts, like nothing that universal was trained on."""
    rng = np.random.default_rng(seed)
    y, x = (np.indices((512, 512)) - 255.5) / 256
    period, turn = rng.uniform(0.055, 0.07), rng.uniform(0, math.pi)
    angles = turn + np.arange(3) * math.pi / 3
    waves = [np.cos(math.tau * (x * np.cos(a) + y * np.sin(a)) / period + rng.uniform(0, 7)) for a in angles]
    struts = ((np.max(waves, 0) - 0.75) * 5).clip(0, 1)
    density = (0.6 + 0.5 * struts) * ((0.8 - np.hypot(x, y)) * 256).clip(0, 1)
    return ct.Volume(1000 * density - 1000, 400 / 512)


class Study:
    def __init__(self, data, split, out, options):
        self.data, self.split, self.out, self.options = data, split, out, options
        out.mkdir(parents=True, exist_ok=True)

    def train(self, *options):
        ct.run("train", *options, f"out={self.out / 'run'}", *self.options)
        return ct.load(self.out / "run/model.ckpt")

    def slices(self, part, number):
        patients = Patients(str(self.data / "patients"))
        found = list(patients.images(patients.parts[part], GRID).values())
        each = [spread(own, math.ceil(number / len(found)) + 1) for own in found]
        rounds = [own[k] for k in range(max(map(len, each))) for own in each if k < len(own)]
        return [image.read()[0] for image in rounds[:number]]

    def adapt(self, volumes):
        """Adapt to low-dose scans that state no dose, and score against their hidden truth."""
        truth = torch.cat([LOW_DOSE.attenuation(volume) for volume in volumes])
        sinograms = [LOW_DOSE.simulate(volume, seed).sinogram for seed, volume in enumerate(volumes)]
        ct.write_scan(scan := ct.Scan(torch.cat(sinograms), BEAM, GRID), self.out / "scan.h5", overwrite=True)
        adapted = self.train("experiment=self_supervised", f"data.scans={self.out / 'scan.h5'}")
        methods = {f"tv {s}": ct.load("tv", strength=s) for s in (0.35, 0.5, 0.7, 1, 1.4, 2)}
        images = {}
        for name, method in (methods | {"starter": ct.load("universal"), "adapted": adapted}).items():
            images[name] = method.reconstruct(scan).image
            errors = (images[name] - truth)[:, scan.field].square().mean(1)
            psnr = 10 * (truth.amax((1, 2)) ** 2 / errors).log10()
            print(f"{name:10} {psnr.mean():.2f} ± {psnr.std():.2f} dB", flush=True)
        self.picture({"truth": truth} | {name: images[name] for name in ("tv 1", "starter", "adapted")})

    def patients(self):
        self.adapt(self.slices(self.split, 12))

    def lattices(self):
        self.adapt([lattice(k + 100 * (self.split == "test")) for k in range(12)])

    def real(self, path, **read):
        """Adapt to a measured scan, less a tenth of its views, which neither train nor choose the weights."""
        whole = ct.read_scan(self.data / "measured" / path, rings=True, zingers=True, **read)
        unseen = hold_out(whole, np.roll(validation_views(whole), -3))
        ct.write_scan(unseen.scan, self.out / "scan.h5", overwrite=True)
        adapted = self.train("experiment=self_supervised", f"data.scans={self.out / 'scan.h5'}")
        methods = {f"tv {s}": ct.load("tv", strength=s) for s in (0.25, 0.5, 1, 2)}
        images = {}
        for name, method in {
            "fbp": ct.load("fbp"),
            **methods,
            "starter": ct.load("universal"),
            "adapted": adapted,
        }.items():
            images[name] = method.reconstruct(unseen.scan).image
            errors = view_errors(images[name], unseen.reference)
            print(
                f"{name:10}", ", ".join(f"{key} {value:.3f} %" for key, value in errors.items()), flush=True
            )
        self.picture({name: images[name] for name in ("fbp", "tv 1", "starter", "adapted")})

    def tooth(self):
        self.real("tooth.h5", rotation_axis="auto", bin_size=1, grid={"shape": 400, "spacing": 1})

    def neutron(self):
        geometry = {
            "type": "parallel",
            "bin_size": 1,
            "angles": np.linspace(0, 360, 459),
            "angle_unit": "degrees",
        }
        self.real(
            "rings/sinogram_360_neutron_image.tif", geometry=geometry, flats=46900, rotation_axis="auto"
        )

    def lodopab(self):
        """Write a small set in LoDoPaB-CT's sizes, units and axes, scanned on a finer grid, and train lpd."""
        beam = ct.ParallelBeam((torch.arange(1000) + 0.5) * math.pi / 1000, 513, 260 * 2**0.5 / 513)
        A, rng = ct.Projector(beam, ct.Grid((1000, 1000), 0.26)), np.random.default_rng(0)
        for part, own, number in (("train", "train", 48), ("validation", "val", 2), ("test", "test", 11)):
            if (self.out / f"observation_{part}_000.hdf5").exists():
                continue
            hu = np.stack([volume.hu[0, 75:437, 75:437].numpy() for volume in self.slices(own, number)])
            mu = (20 * (1 + hu / 1000)).clip(0, 81.35858)  # per metre
            y = np.stack([A(resize(image, (1000, 1000), order=1) / 1000).numpy() for image in mu])
            y = -np.log(rng.poisson(4096 * np.exp(-y)).clip(0.1) / 4096)
            for kind, values in (("ground_truth", mu.transpose(0, 2, 1)), ("observation", y)):
                with h5py.File(self.out / f"{kind}_{part}_000.hdf5", "w") as file:
                    file["data"] = values.astype(np.float32) / 81.35858
        folders = [f"data.scans={self.out}", f"data.references={self.out}"]
        small = [
            "method.iterations=4",
            "method.width=16",
            "training.batch_size=1",
            "training.learning_rate=3e-3",
        ]
        self.train("experiment=paired", "method=lpd", *folders, *small, "slices=null")
        ct.run(
            "evaluate",
            *folders,
            "methods=[{name:fbp,filter:hann}]",
            f"out={self.out / 'hann'}",
            "overwrite=true",
        )

    def helsinki(self):
        """Score the measured discs as the challenge does, by the Matthews correlation after Otsu."""
        methods = {
            "tv": ct.load("tv"),
            "starter": ct.load("universal"),
            "helsinki": self.train("experiment=helsinki"),
        }
        folder, grid, images = self.data / "measured", ct.Grid((512, 512), 0.14832), {}
        cases = [("01a", "01a_limited", "01a_recon_fbp_seg", None)]
        cases += [(f"ta, {arc}°", "ta_full", "ta_full_recon_fbp", arc) for arc in (90, 60, 30)]
        for case, name, reference, arc in cases:
            stored = scipy.io.loadmat(folder / f"htc2022_{reference}.mat")
            theirs = next(v for k, v in stored.items() if k.startswith("recon"))[::-1].astype(float)
            theirs = theirs.clip(0) > threshold_otsu(theirs.clip(0))
            # It is cut first, so that the correction for hardening sees only that arc too.
            scan = ct.read_scan(folder / f"htc2022_{name}.mat", grid=grid, hardening=False)
            ct.write_scan(subsample(scan, None, arc and arc + 0.1), self.out / "scan.h5", overwrite=True)
            scan, scores = ct.read_scan(self.out / "scan.h5", hardening="auto"), {}
            for label, method in methods.items():
                images[case] = image = method.reconstruct(scan).image
                ours = image.numpy().clip(0) > threshold_otsu(image.numpy().clip(0))
                scores[label] = round(np.corrcoef(ours.ravel(), theirs.ravel())[0, 1], 3)  # of binary images
            print(case, json.dumps(scores), flush=True)
        self.picture(images)

    def picture(self, images):
        figure = Figure((3.2 * len(images), 3.4), layout="constrained")
        shown = {name: image.reshape(-1, *image.shape[-2:])[0] for name, image in images.items()}
        white = float(list(shown.values())[-1].quantile(0.98)) * 1.2
        for axes, (name, image) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
            axes.imshow(image, "gray", vmin=-0.1 * white, vmax=white)  # so that negative values show
            axes.set_title(name.removesuffix(" 1"))
            axes.set_axis_off()
        figure.savefig(self.out / "picture.jpg", dpi=100)


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("part", choices=["patients", "lattices", "tooth", "neutron", "lodopab", "helsinki"])
    parser.add_argument("--split", default="test", choices=["val", "test"])
    parser.add_argument("--out", type=Path)
    given, options = parser.parse_known_args()
    warnings.filterwarnings("ignore", ".*(linearised|hardening=auto)")
    getattr(Study(given.data, given.split, given.out or Path("runs") / given.part, options), given.part)()


if __name__ == "__main__":
    main()

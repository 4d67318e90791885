"""Score `universal` against converged TV on many kinds of scan.

python examples/universal_study.py DATA [PART…] [--split test] [--method universal] [--out FOLDER]

DATA is the folder of real data that docs/development.md describes. The parts are slices, objects, volumes,
cvg, measured and uncertainty, and by default all of them. They take about 40 minutes of one core together.
"""

import argparse
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import scipy
import torch
from omegaconf import OmegaConf
from pydicom.data import get_testdata_file

import ctlearn as ct
from ctlearn.cli.common import CONF, plain
from ctlearn.data.patients import Patients, spread
from ctlearn.evaluation.compare import batches, compare
from ctlearn.evaluation.report import write_comparison_report
from ctlearn.geometry import beam_from_dict

GRID = ct.Grid((256, 256), 400 / 256)
TV = {f"tv {n}": ct.load("tv", iterations=n) for n in (25, 150)}


def fan(views, photons=None, arc=360, grid=GRID):
    bins = 7 * grid.shape[0] // 4
    scanner = {"type": "fan", "views": views, "arc_degrees": arc, "bins": bins, "bin_size": 940 / bins}
    beam = beam_from_dict(scanner | {"source_to_center": 540, "source_to_detector": 950})
    return ct.Acquisition(beam, grid, photons=photons)


def preset(name):
    def merged(name):
        config = OmegaConf.load(CONF / f"acquisition/{name}.yaml")
        parents = [merged(parent) for parent in config.pop("defaults", []) if parent != "_self_"]
        return OmegaConf.merge(*parents, config)

    return ct.Acquisition.from_dict(plain(merged(name)))


class Given:
    """A volume in memory, as an image to evaluate on."""

    def __init__(self, volume):
        self.read = lambda: (volume, None)


class Study:
    def __init__(self, data, split, method, out):
        self.data, self.split, self.out, self.gains = data, split, out, []
        self.name, self.method, self.patients = method, ct.load(method), Patients(str(data / "patients"))

    def middle_slices(self):
        found = self.patients.images(self.patients.parts[self.split], GRID)
        return {name: spread(own, 1) for name, own in found.items()}

    def score(self, task, images, acquisition):
        """Print the gain on the better TV, with its standard deviation over the patients."""
        comparison = compare(TV | {"universal": self.method}, images, {task: acquisition})
        *tvs, ours = comparison.rows
        tv = max(tvs, key=lambda row: row["psnr"])
        each = [own["psnr"] - tv["patients"][name]["psnr"] for name, own in ours["patients"].items()]
        gain = f"{fmean(each):+.2f}"
        if len(each) > 1:
            gain += f" ± {stdev(each):.2f}, least {min(each):+.2f}"
        print(
            f"{task:50}{tv['method']:8}{tv['psnr']:6.2f}   universal {ours['psnr']:6.2f}   {gain}", flush=True
        )
        self.gains.append(fmean(each))
        write_comparison_report(self.out / f"{len(self.gains)}.html", comparison, task, {})

    def slices(self):
        parallel = beam_from_dict({"type": "parallel", "views": 1000, "bins": 364, "bin_size": 400 / 256})
        tasks = {f"256², fan, {views} views, no noise": fan(views) for views in (72, 36, 18)}
        tasks["256², fan, 120°, 240 views, 1e6 photons"] = fan(240, 1e6, arc=120)
        tasks["256², parallel, 1000 views, 4096 photons"] = ct.Acquisition(parallel, GRID, photons=4096)
        tasks["512², fan, 576 views, 1e4 photons"] = fan(576, 1e4, grid=GRID.with_shape((512, 512)))
        for task, acquisition in (tasks | {"interior": preset("interior")}).items():
            self.score(task, self.middle_slices(), acquisition)

    def objects(self):
        """Score a head and an acrylic disc that training has not seen, each enlarged to the grid."""
        head = ct.read_volume(get_testdata_file("J2K_pixelrep_mismatch.dcm", download=False))
        disc = scipy.io.loadmat(self.data / "measured/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
        disc = ct.Volume(1000 * disc / np.median(disc[disc > disc.max() / 3]) - 1000, 1.0)
        for name, volume, views in (("a head", head, 48), ("an acrylic disc", disc, 30)):
            grid = ct.Grid(GRID.shape, 220 / 256)
            beam = fan(views).scanner
            acquisition = ct.Acquisition(beam.replace(bin_size=1.1), grid, photons=1e5, slice_width=220)
            self.score(f"{name}, {views} views, 1e5 photons", {name: [Given(volume)]}, acquisition)

    def volumes(self):
        test = ["patients/R01-001", "more_patients/LIDC-IDRI-0314/thin.nii.gz"]
        for path in test if self.split == "test" else ["patients/RIDER-0117"]:
            images = {Path(path).parts[1]: [Given(ct.read_volume(self.data / path))]}
            for name in ("cone_half", "helical_half"):
                self.score(f"{name}, {next(iter(images))}", images, preset(name))

    def cvg(self):
        """Follow CvG-Diff's protocol: the truth is an FBP, which is scanned again on its own grid."""
        grid, water = ct.Grid((256, 256), 1.0), ct.physics.WATER
        full = ct.FanBeam(torch.arange(720) * torch.pi / 360, 672, 2, 1075, 2150)
        nominal = ct.Acquisition(full, grid, slice_width=256)
        images = torch.cat([nominal.attenuation(i.read()[0]) for (i,) in self.middle_slices().values()])
        truth = ct.FBP(full, grid)(ct.Projector(full, grid)(images))
        for views in (18, 36, 72):
            scan = ct.Scan(ct.Projector(beam := full[:: 720 // views], grid)(truth), beam, grid)
            scores = []
            for name, method in (TV | {"universal": self.method}).items():
                error = method.reconstruct(scan).image.clamp(0, 3 * water) - truth.clamp(0, 3 * water)
                psnr = 10 * ((3 * water) ** 2 / error.square().mean((1, 2))).log10()
                scores.append(f"{name} {psnr.mean():.2f}")
            print(f"CvG-Diff's protocol, {views} views: {', '.join(scores)}", flush=True)

    def measured(self):
        """Reconstruct 45 views of a measured scan, and compare with the FBP of the others."""
        options = {
            "htc2022_ta_full.mat": {"grid": {"shape": 512, "spacing": 0.14832}},
            "tooth.h5": {"rotation_axis": "auto", "bin_size": 1, "grid": {"shape": 400, "spacing": 1}},
        }
        for name, own in options.items():
            scan = ct.read_scan(self.data / "measured" / name, **own)
            views = np.arange(len(scan.geometry))
            used = np.isin(views, np.arange(45) * len(views) // 45)
            few, others = (
                ct.Scan(scan.sinogram[..., chosen, :], scan.geometry[chosen], scan.grid)
                for chosen in (used, ~used)
            )
            reference, field = ct.load("fbp").reconstruct(others).image, scan.field
            errors = {
                label: ((method.reconstruct(few).image - reference) * field).norm()
                / (reference * field).norm()
                for label, method in (TV | {"universal": self.method}).items()
            }
            print(
                f"{name}, rRMSE: " + ", ".join(f"{k} {100 * v:.2f} %" for k, v in errors.items()), flush=True
            )

    def uncertainty(self):
        """Print Spearman's correlation of the spread with the true error's size, within the body."""
        method = ct.load(self.name, uncertainty=True)
        for acquisition in (fan(36), fan(180, 1e4), fan(120, 1e6, arc=120)):
            batch = next(batches(self.middle_slices(), acquisition, "truth", 0, "cpu"))
            result, body = method.reconstruct(batch.scan), batch.reference > 0.1 * batch.scan.water
            spreads, errors = result.uncertainty[body], (result.image - batch.reference).abs()[body]
            tenths = [part.square().mean().sqrt() for part in errors[spreads.argsort()].chunk(10)]
            print(
                f"{acquisition.geometry.arc * 180 / np.pi:.0f}°, {acquisition}: "
                f"Spearman {scipy.stats.spearmanr(spreads, errors).statistic:.2f}; "
                f"the most doubted tenth has {tenths[-1] / tenths[0]:.1f} times the error of the least; "
                f"the error is {errors.norm() / spreads.norm():.1f} times the spread",
                flush=True,
            )


def main():
    parts = ["slices", "objects", "volumes", "cvg", "measured", "uncertainty"]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--split", default="test", choices=["val", "test"])
    parser.add_argument("--method", default="universal", help="or a checkpoint")
    parser.add_argument("--out", type=Path, default="runs/universal_study")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()}.")
    study = Study(options.data, options.split, options.method, options.out)
    for part in options.parts or parts:
        getattr(study, part)()
    if study.gains:
        print(f"The mean gain is {fmean(study.gains):.2f} dB, and the least {min(study.gains):.2f} dB.")


if __name__ == "__main__":
    main()

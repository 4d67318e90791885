"""Score `universal` against converged TV on many kinds of scan.

python examples/universal_study.py DATA [PART…] [--split test] [--method universal] [--out FOLDER]

DATA is the folder of real data that docs/development.md describes. The parts are slices, interior, objects,
cones, lesions and uncertainty, and by default all of them. They take about 20 minutes of one core together.
"""

import argparse
import math
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import scipy
import torch
from omegaconf import OmegaConf

import ctlearn as ct
from ctlearn.cli.common import CONF, plain
from ctlearn.data.patients import Patients, spread
from ctlearn.evaluation.compare import batches, compare
from ctlearn.evaluation.lesions import LesionTest
from ctlearn.evaluation.report import write_comparison_report
from ctlearn.geometry import beam_from_dict

GRID = ct.Grid((256, 256), 400 / 256)
TV = {"tv": ct.load("tv")}
OBJECTS = {"test": ["cement/slab_1", "shell/slab_2"], "val": ["tooth/slab_2"]}  # that training leaves out
PATIENTS = 5  # for each task but the truncated one, whose worst patient counts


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


def resized(volume, shape):
    return torch.nn.functional.interpolate(volume[None, None], shape, mode="area")[0, 0]


def psnr(image, truth):
    return float(10 * (truth.max() ** 2 / (image - truth).square().mean()).log10())


class Study:
    def __init__(self, data, split, method, out):
        self.data, self.split, self.out, self.gains = data, split, out, []
        self.name, self.method, self.patients = method, ct.load(method), Patients(str(data / "patients"))

    def middle_slices(self, most=PATIENTS):
        found = self.patients.images(spread(self.patients.parts[self.split], most), GRID)
        return {name: spread(own, 1) for name, own in found.items()}

    def score(self, task, images, acquisition):
        """Print the gain on TV, with its standard deviation over the patients."""
        comparison = compare(TV | {"universal": self.method}, images, {task: acquisition})
        tv, ours = comparison.rows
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
        tasks["512², fan, 123 views, 5e5 photons"] = fan(123, 5e5, grid=GRID.with_shape((512, 512)))
        for task, acquisition in tasks.items():
            self.score(task, self.middle_slices(), acquisition)

    def interior(self):
        self.score("interior", self.middle_slices(None), preset("interior"))

    def objects(self):
        """Score noisy stacks of real micro-CT objects, and the same as unrelated slices."""
        grid, beam = ct.Grid((128, 128), 1.0), ct.ParallelBeam(torch.arange(60) * math.pi / 60, 136, 1.0)
        acquisition = ct.Acquisition(beam, grid, photons=2e4)
        for name in OBJECTS[self.split]:
            hu = ct.read_volume(self.data / "objects" / f"{name}.nii.gz").hu[16:32]
            volume = ct.Volume(hu.where(torch.hypot(*grid.positions()) < 62, -1000), 1.0)
            scan, truth = acquisition.simulate(volume), acquisition.attenuation(volume)
            stack, slices = (scan.replace(slice_spacing=spacing) for spacing in (1.0, None))
            tv = max(psnr(ct.load("tv", strength=s).reconstruct(stack).image, truth) for s in (0.5, 1, 2))
            together, apart = (psnr(self.method.reconstruct(one).image, truth) for one in (stack, slices))
            print(
                f"{name:20}best TV {tv:.2f}, separate slices {apart:.2f}, the stack {together:.2f}",
                flush=True,
            )

    def cones(self, size=96):
        """Follow R2-Gaussian's protocol of 25 views, on a smaller grid: a chest, and an object on a plate."""
        grid = ct.Grid((size,) * 3, 2 / size)
        beam = ct.ConeBeam(torch.arange(25) * math.tau / 25, 2 * size, 2 * size, 2 / size, 2 / size, 5, 7)
        patient = "R01-001" if self.split == "test" else "RIDER-0117"
        chest = ct.read_volume(self.data / "patients" / patient).hu.clamp(-1000, 2000) + 1000
        thing = ct.read_volume(self.data / "objects" / f"{OBJECTS[self.split][-1]}.nii.gz").hu + 1000
        on_plate = torch.zeros(128, 160, 160)
        on_plate[40:88, 16:144, 16:144] = resized(thing, (48, 128, 128))
        on_plate[36:40, 12:148, 12:148] = 0.6 * thing.max()
        for name, volume in {"a chest": chest, "an object on a plate": on_plate}.items():
            truth = resized(volume, grid.shape)
            truth = truth / truth.max()
            y = ct.Projector(beam, grid)(truth)
            counts = torch.poisson(1e4 * (-y / y.max()).exp()) + 10 * torch.randn_like(y)
            scan = ct.Scan((-(counts / 1e4).log() * y.max()).clamp_min(0), beam, grid)
            tv, ours = (psnr(m.reconstruct(scan).image, truth) for m in (TV["tv"], self.method))
            print(f"{name:22}25 views, TV {tv:.2f}, universal {ours:.2f}", flush=True)

    def lesions(self):
        """Print the share of a 4 mm lesion's contrast that is kept."""
        test = LesionTest([4], [-60, -30, 30, 60])
        acquisition = fan(123, 5e5, grid=GRID.with_shape((512, 512)))
        compare(TV | {"universal": self.method}, self.middle_slices(3), {"512²": acquisition}, lesions=test)
        for label in ("tv", "universal"):
            kept = np.nanmean([row["recovered"] for row in test.rows() if row["method"] == label])
            print(f"{label} keeps {100 * kept:.0f} % of the contrast of a 4 mm lesion", flush=True)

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
    parts = ["slices", "interior", "objects", "cones", "lesions", "uncertainty"]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--split", default="test", choices=["val", "test"])
    parser.add_argument("--method", default="universal", help="or a checkpoint")
    parser.add_argument("--out", type=Path, default="runs/universal_study")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()}.")
    torch.manual_seed(0)
    study = Study(options.data, options.split, options.method, options.out)
    for part in options.parts or parts:
        getattr(study, part)()
    if study.gains:
        print(f"The mean gain is {fmean(study.gains):.2f} dB, and the least {min(study.gains):.2f} dB.")


if __name__ == "__main__":
    main()

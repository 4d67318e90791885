"""The peak memory and CPU time of ctlearn-infer on a large Data Exchange file, beside the bare FBP's time.

    python benchmarks/streaming.py FOLDER [--slices 300 3000] [--options output=image.nii.gz rings=true]

It needs Linux or macOS, and 9 GB in FOLDER for 3,000 slices. CPU time is compared, so other work on the
machine matters little.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch
from _timing import machine, usage

import ctlearn as ct

VIEWS, BINS, OPEN_BEAM, DARK = 720, 512, 20000, 100
INFER = [sys.executable, "-c", "from ctlearn.cli.infer import main; main()", "input=scan.h5", "method=fbp"]


def write_scan(path: Path, slices: int) -> None:
    """Write the noisy counts of a cylinder with two rods in it, one view after the other."""
    rng, degrees = np.random.default_rng(0), np.arange(VIEWS) * 180 / VIEWS
    noise = rng.standard_normal((slices + VIEWS, BINS), np.float32)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (VIEWS, slices, BINS), np.uint16)
        for view, angle in enumerate(np.radians(degrees)):
            chords = np.zeros(BINS)
            for x, y, radius, mu in ((10, -5, 200, 0.004), (80, 40, 30, 0.004), (-60, -70, 15, -0.004)):
                distance = np.arange(BINS) - (BINS - 1) / 2 - x * np.cos(angle) - y * np.sin(angle)
                chords += 2 * mu * np.sqrt((radius**2 - distance**2).clip(0))
            counts = (OPEN_BEAM * np.exp(-chords)).astype(np.float32)
            data[view] = (counts + DARK + np.sqrt(counts) * noise[view : view + slices]).astype(np.uint16)
        file["exchange/data_white"] = np.full((4, slices, BINS), OPEN_BEAM + DARK, np.uint16)
        file["exchange/data_dark"] = np.full((4, slices, BINS), DARK, np.uint16)
        file["exchange/theta"] = degrees


def bare_seconds(slices: int) -> float:
    """Return the CPU time of the FBP layer alone, in its best batches of 8, on values that are in memory."""
    fbp = ct.FBP(ct.ParallelBeam(np.arange(VIEWS) * np.pi / VIEWS, BINS, 1.0), ct.Grid((BINS, BINS)))
    fbp(batch := torch.rand(8, VIEWS, BINS))
    start = time.process_time()
    for first in range(0, slices, 8):
        fbp(batch[: slices - first])
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--slices", type=int, nargs="+", default=[300, 3000])
    parser.add_argument("--options", nargs="*", default=[])
    arguments = parser.parse_args()
    print(f"{machine()}\n\nslices  file GB  peak GB  infer s   bare s  ratio")
    for slices in arguments.slices:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            write_scan(scan := Path(folder, "scan.h5"), slices)
            command = [*INFER, "bin_size=1", "output=image.tif", *arguments.options]
            (seconds, peak), bare = usage(command, folder), bare_seconds(slices)
            size = scan.stat().st_size / 1e9
            print(
                f"{slices:6}{size:9.2f}{peak:9.2f}{seconds:9.1f}{bare:9.1f}{seconds / bare:7.2f}", flush=True
            )


if __name__ == "__main__":
    main()

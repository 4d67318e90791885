"""A small parallel scan with exact line integrals, and the checks that the readers' tests share."""

import numpy as np
import tifffile
import torch

import ctlearn as ct
from ctlearn.io.scans import open_scan
from ctlearn.io.scans.options import collect
from tests.exact import Disc

DEGREES = np.arange(12) * 15.0
BEAM = ct.ParallelBeam(np.radians(DEGREES), 20, 0.5)
PARALLEL = {"type": "parallel", "bin_size": 0.5, "arc_degrees": 180}
# (slice, view, bin), with no symmetry that could hide a turned axis
LINES = np.stack([Disc((1.0, k - 2.0), 2.0, 0.3).exact_line_integrals(BEAM).numpy() for k in range(3)])
VIEWS = LINES.transpose(1, 0, 2)


def assert_reads(expected, *arguments, atol=1e-6, **options):
    scan = ct.read_scan(*arguments, **options)
    np.testing.assert_allclose(scan.sinogram, expected, atol=atol)
    assert scan.sinogram.dtype == torch.float32
    return scan


def findings(path, geometry=None, **options):
    """Return what reading a scan has found and done, as one text."""
    file = open_scan(path, collect(geometry, options))
    file.load()
    return " ".join(file.findings)


def save_images(folder, name, images):
    folder.mkdir(exist_ok=True)
    for k, image in enumerate(images):
        tifffile.imwrite(folder / name.format(k), image, photometric="minisblack")

"""Results whose every voxel is known, and a reader of the data in a report."""

import base64
import json
import re
import zlib
from dataclasses import dataclass, field

import numpy as np
import torch

import ctlearn as ct
from ctlearn.physics.audit import Audit


@dataclass(eq=False, repr=False)
class Known(ct.Reconstruction):
    """`more` holds each companion's values and its unit, which is None for an image."""

    more: dict = field(default_factory=dict)

    def companions(self):
        return {name: ct.Volume(values, affine=self.scan.affine()) for name, (values, _) in self.more.items()}

    def overlays(self):
        return {name: unit for name, (_, unit) in self.more.items() if unit is not None}


def tissue(shape, seed=0):
    """Whole HU within the soft-tissue window, with no symmetry."""
    return np.random.default_rng(seed).integers(-150, 230, shape).astype(float)


def attenuation(hu):
    return torch.tensor(0.0192 * (1 + hu / 1000), dtype=torch.float32)


def known(hu, spacing=(1, 1, 1), stages=None, deviations=None, more=None, **scan):
    """Return a stack of these HU, whose audit is given too."""
    beam = ct.ParallelBeam(np.arange(8) * np.pi / 8, 16, 2 * max(hu.shape[1:]) * max(spacing[1:]) / 16)
    scan = {"placement": np.diag([1.0, 1.0, spacing[0], 1.0])} | scan
    scan = ct.Scan(torch.ones(len(hu), 8, 16), beam, ct.Grid(hu.shape[1:], spacing[1:]), **scan)
    stages = {name: attenuation(values) for name, values in (stages or {}).items()}
    result = Known(attenuation(hu), scan, stages, more=more or {})
    deviations = torch.tensor(np.zeros(hu.shape) if deviations is None else deviations)
    result.audit = Audit(deviations, torch.ones(len(hu)), (3, 3))
    return result


def scenes(path):
    """Return the data of each viewer."""
    pattern = r'<script type="application/json">(.*?)</script>'
    return [json.loads(text) for text in re.findall(pattern, path.read_text("utf-8"))]


def voxels(scene, name, role="image"):
    """Return a layer's values, decoded as packing.py describes it."""
    (layer,) = (layer for layer in scene["layers"] if (layer["name"], layer["role"]) == (name, role))
    stored = np.frombuffer(zlib.decompress(base64.b64decode(layer["data"])), np.uint8)
    planes, values = iter(stored.reshape(-1, 2, *scene["shape"][1:])), np.full(scene["shape"], np.nan)
    for z, scale in enumerate(layer["scales"]):
        if scale:
            low, high = next(planes).astype(int)
            folded = low + 256 * high
            codes = np.where(folded % 2, -(folded + 1) // 2, folded // 2).cumsum(0).cumsum(1) % 65536
            values[z] = np.where(codes, scale[0] + scale[1] * codes, np.nan)
    return values

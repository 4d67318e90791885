"""Small studies to train and evaluate on."""

import hydra
import nibabel
import numpy as np
from omegaconf import OmegaConf

import ctlearn as ct
from ctlearn.cli.common import CONF, plain
from tests.commands import ROOT

TINY, TINY_CONE = (
    ct.Acquisition.from_dict(plain(OmegaConf.load(ROOT / f"tests/conf/acquisition/{name}.yaml")))
    for name in ("tiny", "tiny_cone")
)


def experiment(name, *overrides):
    """Its composed config."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(hydra.compose("train", [f"experiment={name}", *overrides]))


def write_patient(path, seed, slices=3):
    """A disc of water with a texture of its own, 32² pixels of 11 mm."""
    x, y = np.indices((32, 32)) - 15.5
    texture = np.random.default_rng(seed).integers(-40, 40, (32, 32, slices))
    hu = np.where((np.hypot(x, y) < 11)[..., None], texture, -1000).astype(np.int16)
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(hu, np.diag([-11.0, -11.0, 5.0, 1.0])), path)
    return hu.T


def write_study(root, names="abcde"):
    for name in names:
        write_patient(root / name / "ct.nii", seed=abs(ord(name[0]) - ord("a")))
    return root

"""Each `training.` and `data.` option changes what an experiment learns from, or is refused."""

import copy
import itertools
from pathlib import Path

import pytest
import torch

import ctlearn as ct
from ctlearn.cli import data as data_options
from ctlearn.cli import train
from ctlearn.cli.common import CONF
from tests.measured import write_pairs
from tests.studies import TINY, TINY_CONE, experiment, write_patient

SMALL = {
    "unet": {"width": 2, "levels": 2},
    "dl_piccs": {"u1": {"width": 2}, "u2": {"width": 2}, "iterations": 1, "start_iterations": 1},
    "wnet": {"width": 2, "levels": 2},
    "dual_net": {"width": 2, "levels": 2},
    "vsr": {"iterations": 1, "steps": 1, "prior": {"width": 2}, "rfcan": {"width": 4}},
    "universal": {"iterations": 1, "network": {"width": 2, "levels": 2}},
    "lpd": {"iterations": 1, "width": 2, "memory": 2},
    "itnet": {"iterations": 1, "network": {"width": 2, "levels": 2}},
    "deblur": {"network": {"width": 2}},
    "red_cnn": {"width": 2},
    "noise2inverse": {"network": {"width": 2, "levels": 2}},
}
SHORT = {"batch_size": 2, "images": 3, "reuse": 2, "passes": 1, "validation_images": 2, "init": None}
CHANGES = {
    "training.optimizer": {"_target_": "torch.optim.SGD"},
    "training.learning_rate": 0.123,
    "training.beta1": 0.7,
    "training.weight_decay": 0.3,
    "training.schedule": None,
    "training.interval": "step",
    "training.loss": {"_target_": "torch.nn.HuberLoss"},
    "training.batch_size": 1,
    "training.patch_size": 20,
    "training.images": 1,
    "training.reuse": 1,
    "training.passes": 9,
    "training.augment": "the opposite",
    "training.validation_images": 1,
    "training.workers": 0,
    "training.shares": [1, 2, 3, 4, 5],
    "training.only": ["nothing"],
    "training.init": "nowhere.ckpt",
    "training.init_rate": 0.5,
    "training.held_out": 0.4,
    "training.random_scanners": "the opposite",
    "data.root": "others",
    "data.series": "second",
    "data.pairs": True,
    "data.train": ["a", "b"],
    "data.val": ["a", "b"],
    "data.test": ["a", "b"],
    "data.split": "split.csv",
    "data.seed": 1,
    "data.phantoms": 5,
    "data.generated": 0.9,
    "data.variety": 0.5,
    "data.lesions": 50,
    "data.more": "others",
    "data.exclude": ["a"],
    "data.objects": {"_target_": "ctlearn.data.discs.Discs", "count": 12, "pixels": 40},
    "data.scans": "scans/a.h5",
    "data.references": "scans",
    "data.read": {"water": 0.03, "photons": 50},
    "data.slices": 1,
    "data.units": "hu",
    "data.reference_axes": ["-y", "x"],
    "data.mode": 2,
    "data.simulated": 0.1,
}
# No phase reads these. They have tests of their own, with the command.
COMMON = {"training.monitor", "training.mode", "data.cache"}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for k, name in enumerate(["patients/a", "patients/b", "patients/c", "others/x", "others/y", "others/z"]):
        write_patient(folder / name / "first.nii", k)
        write_patient(folder / name / "second.nii", 10 + k)
    write_pairs(folder, "abc", slices=4)
    (folder / "split.csv").write_text("c,train\na,val\nb,val\n")
    return folder


def shrunk(name):
    """Return the experiment's config with its own kind of phases and data, at a tiny size."""
    config = experiment(name, "data.scans=null", "data.references=null")
    method, acquisition = config["method"], config.get("acquisition")
    method |= {
        key: v | method[key] | v if isinstance(method.get(key), dict) else v
        for key, v in SMALL[method["name"]].items()
    }
    if "network" in method and method["name"] == "unet":
        config["method"] = {"name": "unet", "network": method["network"] | {"width": 2, "levels": 2}}
    config["training"] |= SHORT | {"patch_size": config["training"]["patch_size"] and 16}
    if method["name"] == "universal":  # whose batches are whole images, so they need room for several
        config["training"]["batch_size"] = 20
    if not acquisition:
        config["data"] |= {"scans": "scans", "references": "images" if name == "paired" else None}
        return config
    tiny = TINY_CONE if len(acquisition["grid"]["shape"]) == 3 else TINY
    config["acquisition"] = tiny.replace(truncation=acquisition.get("truncation", 0)).to_dict()
    if config["data"]["objects"]:
        config["data"] |= {"objects": config["data"]["objects"] | {"count": 20, "pixels": 32}}
    else:
        config["data"]["root"] = "patients"
    return config


def behaviour(config, folder):
    """Yield all that decides the run's weights, what is cheap to find first."""
    job, _ = train.plan(config)
    yield job.data.parts, job.data.workers, job.shares, job.data.provenance
    for phase in job.phases:
        optimizer = phase.optimizer([torch.nn.Parameter(torch.ones(1))])
        yield type(optimizer), optimizer.defaults, phase.scheduler
        yield hasattr(phase, "buffer") and phase.buffer().capacity
    torch.manual_seed(0)
    for weights in job.method.parameters():
        torch.nn.init.normal_(weights, std=0.02)
    for phase in job.phases:
        data = phase.datamodule(job.data, folder / phase.name)
        epoch = len(data.train_dataloader())
        yield epoch, len(data.val_dataloader())
        for first, count in ((0, 4), (epoch, 1)):
            yield [
                sum(phase.losses(batch).values()).item()
                for batch in itertools.islice(data.stream(first), count)
            ]
        with torch.no_grad():
            yield [float(sum(phase.losses(batch.prepared).values())) for batch in data.val_dataloader()]


def test_these_are_all_of_the_options():
    config = experiment("unet")
    assert {f"{group}.{name}" for group in ("training", "data") for name in config[group]} == {
        *CHANGES,
        *COMMON,
    }


@pytest.mark.parametrize("name", [file.stem for file in sorted((CONF / "experiment").glob("*.yaml"))])
def test_every_option_has_an_effect_or_is_refused(name, samples, tmp_path, monkeypatch):
    monkeypatch.chdir(samples)
    typed = set()
    for module in (train, data_options):
        monkeypatch.setattr(module, "typed", lambda: typed)
    base, idle = shrunk(name), []
    usual = list(behaviour(copy.deepcopy(base), tmp_path / "usual"))
    for option, value in CHANGES.items():
        config, (group, key) = copy.deepcopy(base), option.split(".")
        config[group][key] = not config[group][key] if value == "the opposite" else value
        typed = {option}
        try:
            if all(
                now == then
                for now, then in zip(behaviour(config, Path(tmp_path, option)), usual, strict=True)
            ):
                idle.append(option)
        except ct.InputError:
            pass
    assert idle == []

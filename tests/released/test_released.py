"""All that was released at 3ed6878 keeps working. The files beside this one were made at that commit."""

import importlib
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import hydra
import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from torch import nn

import ctlearn as ct
from ctlearn.cli.common import CONF
from ctlearn.methods import LearnedMethod, register
from ctlearn.methods.refiner import Refiner
from ctlearn.methods.registry import find
from ctlearn.methods.training.image_stage import ImageStage
from ctlearn.methods.training.stage import Stage
from ctlearn.nets.catalogue import register_network
from tests.commands import run
from tests.studies import TINY

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text("utf-8"))


def assert_takes(now, released):
    """Every released call still binds, to the same parameters with the same defaults."""
    released = released[1:-1].replace("<factory>", "inspect.Parameter.empty")
    old = list(inspect.signature(eval(f"lambda {released}: 0")).parameters.values())
    new = [p for p in inspect.signature(now).parameters.values() if p.name != "self"]
    by_name = {p.name: p for p in new}
    for k, parameter in enumerate(old):
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            assert (new[k].name, new[k].kind) == (parameter.name, parameter.kind)
        assert parameter.default in (parameter.empty, by_name.pop(parameter.name).default)
    assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in by_name.values())


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_imports_and_takes_the_same_arguments(name):
    path, _, member = name.partition(":")
    module, attribute = path.rsplit(".", 1)
    found = getattr(importlib.import_module(module), attribute, None) or pkgutil.resolve_name(path)
    found = getattr(found, member) if member else found
    if RELEASED["names"][name]:
        assert_takes(found, RELEASED["names"][name])


@pytest.mark.parametrize("name", RELEASED["methods"])
def test_a_method_keeps_its_options(name):
    assert_takes(find(name), RELEASED["methods"][name])


@pytest.mark.parametrize("command", RELEASED["keys"])
def test_a_command_keeps_its_config_keys(command):
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = OmegaConf.to_container(hydra.compose(command))
    for key in RELEASED["keys"][command].split():
        node = config
        for part in key.split("."):
            assert part in node, key
            node = node[part]


@pytest.mark.parametrize("group", RELEASED["presets"])
def test_a_group_keeps_its_presets(group):
    assert set(RELEASED["presets"][group].split()) <= {file.stem for file in (CONF / group).glob("*.yaml")}


@pytest.mark.parametrize("name", RELEASED["runs"])
def test_a_half_trained_run_resumes_and_ends_as_it_would_have(name, tmp_path, capsys):
    released = RELEASED["runs"][name]
    shutil.copy(HERE / f"{name}_last_v1.ckpt", tmp_path / "last.ckpt")
    assert ct.load(tmp_path / "last.ckpt").name == name
    run("train", *released["arguments"].split(), f"out={tmp_path}")
    assert f"at step {released['step']}" in capsys.readouterr().out
    phases = ct.load(tmp_path).history["stages"]
    assert phases == {name: pytest.approx(ending, rel=0.01) for name, ending in released["stages"].items()}


class ThreeLayers(nn.Sequential):
    def __init__(self, width=16):
        super().__init__(
            nn.Conv2d(1, width, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, 1, 3, padding=1),
        )


class CGLSNet(LearnedMethod):
    """The fifth notebook's method, as it was released."""

    def __init__(self, iterations=8):
        super().__init__()
        self.solver, self.refiner = ct.load("cgls", iterations=iterations), Refiner(ThreeLayers())

    def first_image(self, scan):
        return self.solver(scan).image

    def forward(self, scan):
        first = self.first_image(scan)
        return ct.Reconstruction(self.refiner(first, scan), scan, stages={"cgls": first})

    def training_stages(self):
        return [ImageStage(self, "refiner", self.refiner, self.first_image, kept=1)]


@pytest.mark.usefixtures("registries")
def test_the_fifth_notebook_s_network_and_method_train_and_load(tmp_path):
    register_network("three_layers", ThreeLayers)
    register("cgls_net")(CGLSNet)
    run("train", "experiment=tiny", "method.network={name:three_layers,width:12}", f"out={tmp_path}/a")
    assert ct.load(tmp_path / "a").refiner.network[0].out_channels == 12
    run("train", "experiment=tiny", "method.name=cgls_net", "method.iterations=10", f"out={tmp_path}/b")
    method = ct.load(tmp_path / "b")
    assert (method.options, method.history["stages"]["refiner"]["steps"]) == ({"iterations": 10}, 4)
    assert list(method.reconstruct(ct.Scan(torch.ones(16, 56), TINY.geometry, TINY.grid)).stages) == ["cgls"]


@pytest.mark.usefixtures("registries")
def test_a_stage_of_one_s_own_is_asked_its_five_questions(tmp_path):
    asked = set()

    class Mine(Stage):
        def scanned(self):
            return super().scanned().replace(views=8)

        def examples(self, scan, truth):
            asked.add(("examples", len(scan.geometry)))
            return {"truth": truth / scan.water}

        def cut(self, examples, rng):
            asked.add(("cut", self.recipe.batch_size))
            return super().cut(examples, rng)

        def whole(self, examples, rng):
            asked.add(("whole", isinstance(rng, np.random.Generator)))
            return examples

        def losses(self, batch):
            return {"image": self.method.refiner.correct(batch["truth"]).square().mean()}

    @register("staged")
    class Staged(CGLSNet):
        def training_stages(self):
            return [Mine(self, "mine", self.refiner, share=2)]

    run("train", "experiment=tiny", "method.name=staged", f"out={tmp_path}")
    assert asked == {("examples", 8), ("cut", 2), ("whole", True)}
    assert [stage.name for stage in ct.load("vsr").training_stages()][-1] == "rfcan"

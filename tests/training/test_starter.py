"""The recipes of the starter weights."""

import pytest

import ctlearn as ct
from ctlearn.cli.data import divide
from ctlearn.data.patients import Patients
from ctlearn.methods.common.loading import STARTER_WEIGHTS
from ctlearn.training import TrainingConfig, training_phases
from tests.studies import experiment

NAMES = sorted(file.stem for file in STARTER_WEIGHTS.glob("*.ckpt"))


@pytest.mark.parametrize("name", NAMES)
def test_a_recipe_trains_the_shipped_networks_for_the_shipped_scans(name, monkeypatch):
    monkeypatch.setenv("CTLEARN_TEST_DATA", "somewhere")
    config, shipped = experiment(f"starter/{name}"), ct.load(name)
    method = ct.create(config["method"].pop("name"), **config["method"])
    method.load_state_dict(shipped.state_dict())
    method.acquisition = ct.Acquisition.from_dict(config["acquisition"])
    assert method.acquisition == shipped.acquisition
    training = TrainingConfig(**config["training"])
    assert training.budgets({phase.name: phase.budget for phase in training_phases(method, training)})


def test_the_recipes_hold_out_all_whom_the_shipped_weights_do_and_abdomens(real_data, monkeypatch):
    monkeypatch.setenv("CTLEARN_TEST_DATA", str(real_data))
    parts = Patients(**divide(experiment("starter/unet")["data"])[0]).parts
    shipped = ct.load("unet").history["split"]
    assert parts["test"] == shipped["test"]
    assert set(parts["val"]) == {*shipped["val"], "HCC_006", "KiTS-00072"}
    assert "HCC_002" in parts["train"]

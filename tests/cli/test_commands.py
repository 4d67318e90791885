import os
import re
import subprocess
import sys

import hydra
import numpy as np
import pytest
import SimpleITK
import yaml

import ctlearn as ct
from ctlearn.cli import data
from ctlearn.cli.common import CONF, plain
from ctlearn.cli.data import divide
from ctlearn.data.measured import MeasuredScans
from ctlearn.data.patients import Patients
from ctlearn.methods.common import registry
from ctlearn.training import TrainingConfig, training_phases
from tests.commands import ROOT, failure, run, start_training
from tests.studies import write_patient

CHOICES = [
    f"{group}={file.stem}"
    for group in ("acquisition", "cluster", "experiment", "logger", "sweep", "trainer")
    for file in sorted((CONF / group).glob("*.yaml"))
]


def compose(*overrides):
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(hydra.compose("train", list(overrides)))


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_builds_what_it_describes(choice):
    config = {"acquisition": compose()["acquisition"]} | compose(choice, "data.scans=a", "data.references=b")
    assert len(ct.Acquisition.from_dict(config["acquisition"]).geometry) > 1
    method = registry.create(config["method"].pop("name"), **config["method"])
    method.acquisition = ct.Acquisition.from_dict(config["acquisition"])
    assert training_phases(method, TrainingConfig(**config["training"]))


def method_configs():
    """Return the name of the method that each file of conf/method builds."""
    return {file.stem: yaml.safe_load(file.read_text())["name"] for file in (CONF / "method").glob("*.yaml")}


def test_the_configs_show_the_defaults_of_the_code():
    assert TrainingConfig(**compose()["training"]) == TrainingConfig()
    assert Patients(**divide(compose()["data"])[0]) == Patients()
    assert MeasuredScans(**divide(compose("data.scans=.")["data"])[1]) == MeasuredScans(".")
    ours = {name for name in registry.names() if registry.find(name).__module__.startswith("ctlearn.")}
    configs = method_configs()
    assert {name: configs.get(name) for name in ours} == {name: name for name in ours}
    assert set(configs.values()) == ours  # the other files are presets of these


@pytest.mark.parametrize("command", ["train", "infer", "simulate", "evaluate"])
def test_help_shows_examples_and_loads_nothing_heavy(command):
    heavy = "{'torch', 'pytorch_lightning', 'monai', 'wandb'} & set(sys.modules)"
    code = f"import sys, ctlearn.cli.{command} as c; c.main(); assert not {heavy}"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    shown = subprocess.check_output([sys.executable, "-c", code, "--help"], env=environment, encoding="utf-8")
    assert f"  ctlearn-{command} " in shown
    assert "few_view" in shown


def test_the_help_of_training_offers_just_the_methods_that_can_be_trained(capsys):
    run("train", "--help")
    offered = re.findall(r"^  (\w+) ", capsys.readouterr().out.split("\nmethod=")[1].split("\n\n")[0], re.M)
    classes = {config: registry.find(name) for config, name in method_configs().items()}
    learned = {config for config, cls in classes.items() if issubclass(cls, ct.methods.LearnedMethod)}
    assert set(offered) == learned, 'The comment in conf/method of a learned method begins with "Learned. ".'


def test_universal_does_not_guess_a_missing_geometry(tmp_path):
    np.save(tmp_path / "sinogram.npy", np.zeros(ct.load("universal").acquisition.measured.shape))
    arguments = f"input={tmp_path / 'sinogram.npy'}", "method=universal", f"output={tmp_path / 'image.nii'}"
    assert "Set geometry=" in failure("infer", *arguments)


def test_inference_loads_no_training_library_and_keeps_the_users_warning_filters(tmp_path):
    write_patient(tmp_path / "ct.nii", 0, slices=1)
    code = """if True:
        import sys, warnings, ctlearn as ct
        warnings.filterwarnings("ignore", "Mine")
        small = ["acquisition=few_view", "acquisition.grid.shape=[64,64]", "acquisition.grid.spacing=6"]
        ct.run("simulate", "input=ct.nii", *small, "acquisition.spectral.kvp=120", "output=scan.h5")
        ct.run("infer", "input=scan.h5", "method=unet", "output=image.nii")
        assert not (heavy := {"pytorch_lightning", "monai", "wandb", "sympy"} & set(sys.modules)), heavy
        with warnings.catch_warnings(record=True) as shown:
            warnings.warn("Mine")
        assert not shown
    """
    subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True
    )


@pytest.mark.parametrize(
    ("typed", "views"), [(set(), None), ({"acquisition.views"}, 123), ({"acquisition"}, 123)]
)
def test_low_dose_pairs_are_scanned_fully_unless_the_command_says_otherwise(monkeypatch, typed, views):
    monkeypatch.setattr(data, "typed", lambda: typed)
    settings = data.acquisition_settings(compose("data.pairs=true"))
    assert settings["views"] == views
    assert (settings["photons"] is None) == ("acquisition" not in typed)


def test_simulate_replaces_neither_a_result_nor_its_input(tmp_path):
    write_patient(tmp_path / "ct.nii", 0)
    arguments = [f"input={tmp_path}/ct.nii", "acquisition=tiny", f"output={tmp_path}/scan.h5"]
    run("simulate", *arguments)
    assert "overwrite=true" in failure("simulate", *arguments)
    assert "Give a value for input" in failure("simulate", arguments[-1])
    assert "is an input" in failure("simulate", *arguments, f"input={tmp_path}/scan.h5", "overwrite=true")


@pytest.mark.parametrize(("spacing", "width"), [(5, 352), (5, 160), (11, 500)])
def test_a_patient_who_is_wider_than_the_grid_is_scanned_whole(tmp_path, spacing, width):
    """The disc spans 22 of the slice's 32 pixels, and the grid is 32 times the spacing wide."""
    write_patient(tmp_path / "ct.nii", 0)
    scaled = ["acquisition=tiny", f"acquisition.grid.spacing={spacing}", f"acquisition.slice_width={width}"]
    run(
        "simulate",
        f"input={tmp_path}/ct.nii",
        f"output={tmp_path}/scan.h5",
        *scaled,
        "acquisition.photons=null",
    )
    chords = ct.read_scan(tmp_path / "scan.h5").sinogram[..., 27:29] / 0.0192
    assert chords.mean().item() == pytest.approx(width * 22 / 32, rel=0.02)


def test_a_real_series_comes_back_on_top_of_itself(tmp_path, real_data):
    """Through the starter weights, and judged by SimpleITK in the patient's frame."""
    series = real_data / "patients/LIDC-IDRI-0002"
    run("simulate", f"input={series}", "acquisition=few_view", f"output={tmp_path}/scan.h5")
    run("infer", f"input={tmp_path}/scan.h5", "method=unet", f"output={tmp_path}/ct.nii.gz", "report=false")
    folder = str(next(series.rglob("*.dcm")).parent)
    original = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(folder))
    ours = SimpleITK.Resample(SimpleITK.ReadImage(tmp_path / "ct.nii.gz"), original, defaultPixelValue=-1000)
    truth, image = (SimpleITK.GetArrayFromImage(volume).clip(min=-1000) for volume in (original, ours))
    error = (image - truth)[truth > -500]
    assert abs(error.mean()) < 5
    assert np.abs(error).mean() < 0.8 * np.abs((np.roll(image, 1, -1) - truth)[truth > -500]).mean()


def test_a_mistake_prints_its_message_and_nothing_else(tmp_path):
    with start_training("data.root=nowhere", cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert process.communicate()[1] == "Error: nowhere: there is no such folder.\n"
    assert process.returncode == 1
    assert not list(tmp_path.iterdir())

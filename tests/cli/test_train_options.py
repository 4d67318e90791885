"""Lightning's options, and objects from other libraries, on the command line."""

import csv
import importlib
import json
import logging
import sys
import warnings
from pathlib import Path

import pytest
import torch
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ctlearn as ct
from ctlearn.evaluation.report.curves import read_curves
from ctlearn.training.trainer import make_trainer
from tests.commands import CONFIGS, failure, run

pytestmark = pytest.mark.usefixtures("in_tmp_path", "registries")
TINY = ["experiment=tiny", "out=run"]
SMALL = [*TINY, "method.width=4"]
PLUGIN = """
import ctlearn as ct
from torch import nn

class Net(nn.Conv2d):
    def __init__(self, size=3):
        super().__init__(1, 1, size, padding=size // 2)
"""


def logged(tmp_path, column):
    rows = [row for file in tmp_path.glob("run/logs/*/metrics.csv") for row in csv.DictReader(file.open())]
    return [float(row[column]) for row in rows if row.get(column)]


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "my_nets.py"
    sys.modules.pop("my_nets", None)


def test_a_loss_optimiser_scheduler_callback_and_logger_by_target(tmp_path):
    run(
        "train",
        *SMALL,
        "training.loss={_target_:monai.losses.SSIMLoss,spatial_dims:2,data_range:2.0}",
        "training.optimizer._target_=torch.optim.SGD",
        "training.optimizer.lr=1e-5",
        "training.schedule={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5}",
        "training.interval=step",
        "trainer.callbacks=[{_target_:pytorch_lightning.callbacks.LearningRateMonitor},"
        "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,dirpath:mine,monitor:val/loss}]",
        "trainer.log_every_n_steps=1",
        "logger=tensorboard",
    )
    assert logged(tmp_path, "lr-SGD") == pytest.approx([1e-5, 5e-6, 2.5e-6, 1.25e-6])
    assert 0 < logged(tmp_path, "val/loss")[-1] < 1
    assert ct.load(next(tmp_path.glob("mine/*.ckpt"))).name == "unet"
    events = EventAccumulator(str(tmp_path / "run/tensorboard/version_0")).Reload()
    assert {"train/loss", "val/psnr", "unet/val"} <= set(events.Tags()["scalars"])


def test_a_callback_may_end_training_and_a_loss_may_be_a_function():
    stop = "{_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:val/loss,patience:0,min_delta:9}"
    logger = "logger={_target_:pytorch_lightning.loggers.CSVLogger,name:mine}"
    loss = "training.loss._target_=torch.nn.functional.l1_loss"
    run("train", *SMALL, loss, logger, f"trainer.callbacks.stop={stop}", "trainer.max_steps=500")
    assert ct.load("run").history["stages"]["unet"]["steps"] == 32


@pytest.mark.parametrize(
    "network",
    [
        "{name:monai.BasicUNet,features:[4,4,4,4,4,4]}",
        "{_target_:monai.networks.nets.BasicUNetPlusPlus,features:[4,4,4,4,4,4]}",
    ],
)
def test_a_monai_network_trains_on_small_patches_and_loads_by_itself(network):
    run("train", *TINY, f"method.network={network}")
    assert ct.load("run").options["network"]["name"].startswith("monai.BasicUNet")


def test_a_network_by_target_is_never_imported_by_its_checkpoint(module):
    module.write_text(PLUGIN)
    run("train", *TINY, "method.network={_target_:my_nets.Net,size:5}")
    del sys.modules["my_nets"], ct.nets.registry._NETWORKS[2]["my_nets.Net"]
    evaluate = ["evaluate", "methods=[run]", "data.phantoms=4", "slices=1"]
    assert "register_network" in failure(*evaluate)
    assert "my_nets" not in sys.modules
    run(*evaluate, "method.network._target_=my_nets.Net")
    assert ct.load("run").refiner.network.kernel_size == (5, 5)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        (None, "{_target_:my_nets.Net,size:5}"),
        (None, "{_target_:my_nets.Wide}"),
        ("mine", "{_target_:my_nets.Net}"),
    ],
)
def test_the_commands_open_a_model_from_python_when_given_its_network_s_class(module, name, target):
    module.write_text(f"{PLUGIN}\ndef Wide():\n    return Net(5)\n")
    network = importlib.import_module("my_nets").Net
    if name:
        ct.nets.register_network(name, network)
    ct.save(method := ct.create("unet", network=network(5)), "mine.ckpt")
    ct.nets.registry._NETWORKS[2].pop(name, None)  # as in another process
    ct.write_scan(scan := ct.data.example_scan(), "scan.h5")
    given = f"method.network={target}"

    run("infer", "input=scan.h5", "ckpt=mine.ckpt", given, "output=image.nii", "report=false")
    expected = method.reconstruct(scan).volume().hu
    torch.testing.assert_close(ct.read_volume("image.nii").hu, expected, atol=0.1, rtol=0)
    run(
        "evaluate",
        "methods=[fbp,mine.ckpt]",
        given,
        "acquisition=tiny",
        "data.phantoms=4",
        "slices=1",
        "out=.",
    )
    rows = json.loads(Path("metrics.json").read_text("utf-8"))["results"]
    assert [row["method"] for row in rows] == ["fbp", "mine.ckpt"]


def test_a_method_by_target_trains_and_is_opened_by_naming_it_again(module):
    module.write_text("from ctlearn.methods.unet import PostProcessing\nclass Mine(PostProcessing): pass\n")
    run("train", *SMALL, "method._target_=my_nets.Mine")
    del ct.methods.common.registry._METHODS["my_nets.Mine"]  # as in another process
    ct.write_scan(ct.data.example_scan(), "scan.h5")
    infer = ["infer", "input=scan.h5", "ckpt=run", "output=image.nii", "report=false"]
    assert "my_nets.Mine" in failure(*infer)
    with pytest.warns(UserWarning, match="unlike"):
        run(*infer, "method._target_=my_nets.Mine")
    assert type(ct.load("run")).__name__ == "Mine"


@pytest.mark.parametrize(
    "method", [["method.width=4"], ["method=lpd", "method.width=2", "method.iterations=2"]]
)
def test_compile_traces_the_networks_whole_and_changes_no_weight(monkeypatch, method):
    graphs, compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda function: compile(function, backend=backend, fullgraph=True))
    run("train", *TINY, *method, "+compile=true")
    run("train", *TINY, *method, "out=plain")
    torch.compiler.reset()
    assert graphs
    torch.testing.assert_close(ct.load("run").state_dict(), ct.load("plain").state_dict())


def test_a_spectrum_s_table_serves_training_and_evaluation():
    Path("tube.csv").write_text("keV,signal\n50,1\n90,1\n")
    run("train", *SMALL, "acquisition.spectral.table=tube.csv", "trainer.max_steps=1")
    assert ct.load("run").acquisition.spectral.table.mean_kev().tolist() == [70]


def test_a_slurm_job_of_one_task_uses_all_devices_and_one_of_too_few_is_refused(monkeypatch):
    two = {"accelerator": "cpu", "strategy": "ddp", "devices": 2, "max_steps": 1, "logger": False}
    for name, value in {
        "NTASKS": "1",
        "JOB_NAME": "train",
        "PROCID": "0",
        "LOCALID": "0",
        "NODEID": "0",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert make_trainer(two, 1.0, []).world_size == 2
    with pytest.raises(ct.InputError, match="srun"):
        make_trainer(two | {"num_nodes": 2}, 1.0, [])


def test_training_in_this_process_leaves_lightning_s_messages_on(caplog):
    caplog.set_level(logging.INFO, "pytorch_lightning")
    ct.run("train", *CONFIGS, *SMALL, "trainer.fast_dev_run=true")
    assert logging.getLogger("pytorch_lightning").level == logging.INFO
    assert PossibleUserWarning not in [category for _, _, category, _, _ in warnings.filters]


def test_a_plugin_s_network_is_known_to_the_commands(module, tmp_path):
    module.write_text(f"{PLUGIN}\nct.nets.register_network('plugged', Net)\n")
    (info := tmp_path / "my_nets-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my_nets\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ctlearn.methods]\nmine = my_nets\n")
    run("train", *TINY, "method.network.name=plugged")
    assert type(ct.load("run").refiner.network).__module__ == "my_nets"


def test_initial_weights_are_not_ignored_in_silence_when_a_run_resumes():
    run("train", *SMALL)
    assert "training.init" in failure("train", *SMALL, "training.init=run/model.ckpt")


def test_the_curves_of_an_adaptation_begin_with_the_starting_weights():
    ct.write_scan(ct.data.example_scan(photons=1e5), "scan.h5")
    ct.save(ct.create("unet", width=4), "start.ckpt")
    adapt = ["experiment=self_supervised", "data.scans=scan.h5", "training.init=start.ckpt", "out=run"]
    run("train", *adapt, "method=unet", "method.width=4", "trainer.max_steps=2")
    curve = read_curves(Path("run/logs"))["unet"]["val/loss"]
    assert [step for step, _ in curve] == [0, 2]
    assert curve[0][1] == pytest.approx(ct.load("run").history["stages"]["unet"]["start"])


def test_a_width_beside_a_network_is_not_ignored_in_silence():
    with pytest.raises(ct.InputError, match="width would have no effect beside"):
        ct.create("unet", width=8, network={"name": "plain_unet", "width": 2})


def test_a_null_means_what_it_does_in_lightning(tmp_path):
    """Counted in epochs, which have 16 steps, this interval would be refused."""
    options = [
        "trainer.check_val_every_n_epoch=null",
        "trainer.val_check_interval=20",
        "trainer.precision=null",
    ]
    run("train", *SMALL, *options, "trainer.max_steps=41")
    assert len(logged(tmp_path, "val/loss")) == 3


def test_a_trial_run_keeps_nothing(tmp_path):
    run("train", *SMALL, "trainer.fast_dev_run=true")
    assert not list(tmp_path.glob("run/*.*"))


@pytest.mark.parametrize(
    "option",
    ["limit_val_batches=0", "overfit_batches=1", "num_sanity_val_steps=2", "accumulate_grad_batches=2"],
)
def test_a_trainer_option_leaves_trained_weights(option):
    run("train", *SMALL, f"trainer.{option}", "trainer.logger=false")
    assert ct.load("run").refiner.network.head.weight.any()


@pytest.mark.parametrize("options", [[], ["training.optimizer=adam"], ["trainer.limit_val_batches=0"]])
def test_a_diverged_run_fails_and_leaves_no_model(tmp_path, options):
    assert "diverged" in failure("train", *SMALL, "training.learning_rate=100", *options)
    assert not (tmp_path / "run/model.ckpt").exists()
    assert all(weight.abs().max() < 10 for weight in ct.load("run/last.ckpt").parameters())


@pytest.mark.parametrize(
    ("argument", "named"),
    [
        ("trainer.precision=64", "precision"),
        ("trainer.limit_train_batches=0.001", "limit_train_batches"),
        ("trainer.val_check_interval=100", "val_check_interval"),
        ("trainer.enable_checkpointing=false", "last.ckpt"),
        ("trainer.callbacks=[stop]", "_target_"),
        ("trainer.strategy=fastest", "strategy"),
        ("seed=20240131120000", "seed must be between"),
        ("slices=0", "unless null for all"),
        ("training.loss._target_=no.Such", "cannot be imported"),
        ("training.optimizer={_target_:torch.optim.SGD,beta:1}", "beta"),
        ("method.network={_target_:torch.nn.Conv2d,in_channels:3,out_channels:1,kernel_size:1}", "must map"),
        ("method.network={_target_:torch.nn.Conv2d,in_channels:1,out_channels:1,kernel_size:3}", "but gave"),
    ],
)
def test_an_option_that_cannot_work_is_refused_in_one_line(argument, named):
    assert named in failure("train", *TINY, argument)

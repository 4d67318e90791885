"""ctlearn-train: volumes or measured scans to a checkpoint, its metrics and its report."""

import json
import os
import shutil
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from omegaconf import OmegaConf

from ctlearn.cli.common import CONF, Config, run, typed
from ctlearn.cli.data import (
    PATHS,
    acquisition_from,
    acquisition_settings,
    divide,
    most_slices,
    refuse_simulation,
    subsampling,
)
from ctlearn.cli.sweep import Score
from ctlearn.errors import InputError, about, call, count, flag, listing, number

if TYPE_CHECKING:
    from ctlearn.evaluation.compare import Comparison
    from ctlearn.io.run_folder import RunFolder
    from ctlearn.methods import LearnedMethod
    from ctlearn.training import TrainingConfig
    from ctlearn.training.datamodule import ScanDataModule
    from ctlearn.training.fit import Run

_MOST_OBJECTS = 16  # of measured scans in the report, unless slices is null
_EPOCHS = 20  # where no limit is set
_LIMITS = ("max_epochs", "max_steps", "max_time")
# What a resumed run may change. The split and the files' contents are compared, and not their paths.
_FREE = {
    "training": ("workers",),
    "data": (
        "root",
        "more",
        "cache",
        "scans",
        "references",
        "split",
        "seed",
        "train",
        "val",
        "test",
        "exclude",
    ),
    "trainer": (
        *(*_LIMITS, "min_epochs", "min_steps", "accelerator", "strategy", "benchmark", "default_root_dir"),
        *("logger", "log_every_n_steps", "enable_progress_bar", "enable_model_summary", "profiler"),
        *("val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps"),
    ),
}


def main() -> None:
    run("train", train, paths=("out", "training.init", *PATHS))


def train(config: Config) -> Score:
    """Return the last phase's best validation, by which a sweep is ranked."""
    from ctlearn.cli.targets import instantiate
    from ctlearn.cli.tracking import log_results, loggers, quiet_lightning
    from ctlearn.training.fit import is_first_process, say

    with quiet_lightning(), ExitStack() as held:
        config = config | {"trainer": _limited(config["trainer"])}
        job, init = plan(config)
        folder = job.folder if is_first_process() else None  # which alone writes files
        if folder:
            held.enter_context(folder.claimed())
        job.begin(init, _earlier_recipe(config))
        if folder and not (job.earlier and (folder.path / "config.yaml").exists()):
            _describe(folder, config, job.method)
        destinations = held.enter_context(loggers(config)) if job.folder else []

        def options() -> Config:
            return {"logger": destinations, **instantiate(_trainer_options(config))}

        own_interval = typed() & {"trainer.val_check_interval", "trainer.check_val_every_n_epoch"}
        trainer = job.train(options, several_validations=not own_interval)
        if not job.folder:
            say("The trial ran to its end, and kept nothing.")
        if not folder:
            return Score({}, job.config.monitor, job.config.maximised)
        _keep(folder, config, job.method)
        print("Scoring it for the report …", flush=True)
        comparison = _compare(job, init, most_slices(config), trainer.strategy.root_device)
        log_results(destinations, comparison, config["logger"].get("images", False))
        _report(folder, job, comparison)
    return Score(job.metrics, job.config.monitor, job.config.maximised)


def _limited(trainer: Config) -> Config:
    """Return the Trainer's options, where limits on the command line take the place of the experiment's."""
    given = [name for name in _LIMITS if f"trainer.{name}" in typed()]
    if any(trainer.get(name) is not None for name in given):
        return trainer | {name: None for name in _LIMITS if name not in given}
    if "max_epochs" not in given and all(trainer.get(name) is None for name in _LIMITS):
        return trainer | {"max_epochs": _EPOCHS}
    return trainer


def plan(config: Config) -> tuple["Run", Path | None]:
    """Return the run that a config describes, and the checkpoint that it is to start from."""
    from ctlearn.cli.targets import has_target, instance_or_function, instantiate
    from ctlearn.io.run_folder import RunFolder
    from ctlearn.training import TrainingConfig
    from ctlearn.training.fit import Run

    seed = count("seed", number("seed", config["seed"], 0, 2**32 - 1), 0)
    most_slices(config)
    folder = None if config["trainer"].get("fast_dev_run") else RunFolder(Path(config["out"]))
    state = folder.state() if folder else None
    resumed = state if state and "stage" in state else None
    if resumed and config["training"]["init"] is None:  # a run that has begun need not be told again
        config["training"]["init"] = resumed["recipe"].get(
            "training.init", _earlier_recipe(config).get("training.init")
        )
    method, init = _method(config, resumed, seed)
    # A loss's class is called now. Its function, an optimiser and a scheduler wait for their arguments.
    made = {
        name: instance_or_function(value) if name == "loss" else instantiate(value, later=True)
        for name, value in config["training"].items()
        if has_target(value)
    }
    training = call("training", TrainingConfig, config["training"] | made)
    data = _datamodule(config, training, seed)
    method.acquisition = data.acquisition
    job = Run(method, data, training, folder, _recipe(config))
    for phase in job.phases:
        phase.compiled = flag("compile", config["compile"])
    _refuse_ignored(config, job)
    return job, init


def _method(config: Config, resumed: Config | None, seed: int) -> tuple["LearnedMethod", Path | None]:
    """Return the untrained method, and the weights to start from.

    Options that the config does not set are those of the run that is resumed, or else of those weights.
    """
    import pytorch_lightning as pl

    from ctlearn.cli.targets import register_targets
    from ctlearn.io.checkpoint import read_tensors
    from ctlearn.methods import LearnedMethod, create
    from ctlearn.methods.common.loading import STARTER_WEIGHTS, checkpoint_path, load_weights

    options = register_targets(config["method"])
    if "name" not in options:
        raise InputError("A method's config needs its name, or its class as _target_.")
    name, given = options.pop("name"), config["training"]["init"]

    def build(stored: Config | None) -> Any:
        pl.seed_everything(seed, verbose=False)
        return create(name, **(stored["options"] if stored and stored["method"] == name else {}) | options)

    init = None
    if given == "auto":
        with suppress(InputError, RuntimeError):  # there are no starter weights, or they do not fit
            stored = read_tensors(STARTER_WEIGHTS / f"{name}.ckpt")
            load_weights(build(stored), stored["weights"])
            init = STARTER_WEIGHTS / f"{name}.ckpt"
    elif given is not None:
        starter = STARTER_WEIGHTS / f"{given}.ckpt"
        init = starter if str(given).isidentifier() and starter.exists() else checkpoint_path(str(given))
    with about("training.init"):
        source = resumed or (read_tensors(init) if init else None)
    method = build(source)
    if not isinstance(method, LearnedMethod):
        raise InputError(f"{name} has nothing to train. Use it with ctlearn-infer or ctlearn-evaluate.")
    return method, init


def _datamodule(config: Config, training: "TrainingConfig", seed: int) -> "ScanDataModule":
    """Return the simulated or measured data that a config asks for."""
    from ctlearn.training import MeasuredDataModule, SimulatedDataModule

    options, measured = divide(config["data"])
    root, settings = options.pop("root"), acquisition_settings(config)
    options["augment"] = training.augment
    common: Config = {
        "batch_size": training.images,
        "validation_images": training.validation_images,
        "workers": training.workers,
        "training_seed": seed,
    }
    if not measured:
        return SimulatedDataModule(root, acquisition_from(settings), **common, **options)
    mixed = root or options.get("objects") is not None
    if (
        not mixed and "acquisition" not in typed() and "scanner" in settings
    ):  # a preset's, which scans replace
        settings = {name: value for name, value in settings.items() if f"acquisition.{name}" in typed()}
    kept, settings = subsampling(settings)
    data = MeasuredDataModule(**measured, **kept, **common, held_out=training.held_out)
    if mixed:
        own = acquisition_from(settings) if "scanner" in settings else settings
        data.mix(root, config["data"]["simulated"], acquisition=own, **common, **options)
    else:
        refuse_simulation(settings)
    return data


def _refuse_ignored(config: Config, job: "Run") -> None:
    """Refuse the options on the command line that no phase would honour, and name those of the experiment."""
    from ctlearn.training.fit import say

    defaults = {
        "training": OmegaConf.load(CONF / "train.yaml").training,
        "data": OmegaConf.load(CONF / "data/default.yaml"),
    }
    ignored = sorted(set.intersection(*(phase.ignores(job.data) for phase in job.phases)))
    keys = {option: option.split(".") for option in ignored}
    ignored = [
        option for option, (group, name) in keys.items() if config[group][name] != defaults[group][name]
    ]
    refused = [option for option in ignored if option in typed()]
    if refused:
        raise InputError(
            f"{listing(refused)} would have no effect on {job.method.name} with this data. Leave it out."
        )
    if ignored:
        say(f"Of the experiment's options, this run has no use for {', '.join(ignored)}.")


def _recipe(config: Config) -> Config:
    """Return the options that a resumed run must not change, beside its method, acquisition and data."""
    fixed = {
        f"{group}.{name}": value
        for group, free in _FREE.items()
        for name, value in config[group].items()
        if name not in free
    }
    return fixed | {"seed": config["seed"]}


def _earlier_recipe(config: Config) -> Config:
    """Return the recipe in the folder's config.yaml, which a last.ckpt of an earlier release lacks."""
    with suppress(OSError, KeyError, TypeError, yaml.YAMLError):
        return _recipe(yaml.safe_load(Path(config["out"], "config.yaml").read_text("utf-8")))
    return {}


def _describe(folder: "RunFolder", config: Config, method: "LearnedMethod") -> None:
    """Write config.yaml and split.json. The method's options include those that came with its weights."""
    from ctlearn.methods.common.loading import storable

    options, defaults = storable(method.options), storable(method.defaults())
    inherited = {
        name: v for name, v in options.items() if name not in defaults or str(v) != str(defaults[name])
    }
    with folder.writing("split.json") as file:
        file.write_text(json.dumps(method.history["split"], indent=1))
    with folder.writing("config.yaml") as file:
        described = config | {"method": inherited | config["method"]}
        file.write_text(yaml.safe_dump(described, sort_keys=False, allow_unicode=True), "utf-8")


def _keep(folder: "RunFolder", config: Config, method: "LearnedMethod") -> None:
    """Write model.ckpt with its config. If it has had all of these steps already, both stay as they are."""
    from ctlearn.io.checkpoint import read_checkpoint
    from ctlearn.methods import save
    from ctlearn.methods.common.loading import restore

    def steps(history: Config) -> list[int]:
        return [stage["steps"] for stage in history["stages"].values()]

    shutil.rmtree(folder.examples, ignore_errors=True)
    earlier = read_checkpoint(folder.model) if folder.model.exists() else None
    if earlier and steps(earlier.history) == steps(method.history):
        restore(earlier, {}, method)
        print("It had reached its limit. To train on, raise trainer.max_steps, max_epochs or max_time.")
        return
    _describe(folder, config, method)
    with folder.writing("model.ckpt") as file:
        save(method, file)
    print(f"Wrote {folder.model}")


def _compare(job: "Run", init: Path | None, slices: int | None, device: Any) -> "Comparison":
    """Score the method beside FBP. On measured scans, TV and the weights that it started from join them."""
    import torch

    from ctlearn.data.patients import spread
    from ctlearn.evaluation.compare import compare
    from ctlearn.evaluation.measured import compare_measured
    from ctlearn.methods import load
    from ctlearn.operators import FBP
    from ctlearn.training import MeasuredDataModule, SimulatedDataModule

    method, data, scans = job.method, job.data, job.data.acquisition
    methods = {"fbp": load("fbp")}
    try:
        FBP(scans.measured, scans.grid)
    except InputError:  # it has no formula for this geometry
        del methods["fbp"]
    with torch.compiler.set_stance("force_eager") if job.phases[0].compiled else nullcontext():
        if isinstance(data, SimulatedDataModule):
            images = {name: spread(own, slices) for name, own in data.images[data.scored_part].items()}
            return compare(
                methods | {method.name: method}, images, {str(scans.nominal()): scans}, device=device
            )
        assert isinstance(data, MeasuredDataModule)
        methods["tv"] = load("tv")
        if "init" in method.history and init:
            with suppress(InputError, OSError):  # it may have been moved since the run began
                methods["before training"] = load(init, **method.options)
        methods[method.name] = method
        names = spread(data.parts[data.scored_part], slices and _MOST_OBJECTS)
        return compare_measured(methods, data.source, names, {"measured": data.judged}, slices, device=device)


def _report(folder: "RunFolder", job: "Run", comparison: "Comparison") -> None:
    from ctlearn.evaluation import tables
    from ctlearn.evaluation.report import training_curves, write_comparison_report

    method, part = job.method, job.data.scored_part
    history = {name: value for name, value in method.history.items() if name not in ("fingerprints", "init")}
    with folder.writing("metrics.json") as file:
        tables.write_json({"results": comparison.rows, "part": part, **history}, file)
    scored_on = f"the {part} part of the split"
    if job.data.self_supervised:
        scored_on = "the validation views, which training never saw, but which chose the weights"
    facts = {"scored on": scored_on, "options": method.options, **history}
    with folder.writing("report.html") as file:
        curves = training_curves(folder.path / "logs")
        write_comparison_report(file, comparison, f"Training of {method.name}", facts, figures=curves)
    print(f"{tables.summary(comparison.rows)}\nThe report is {(folder.path / 'report.html').resolve()}")


def _trainer_options(config: Config) -> Config:
    """Return the Trainer's options, with ddp_spawn in place of ddp in a sweep that starts its own processes.

    Lightning's ddp starts them by running the command again, which would be the whole sweep.
    """
    options: Config = config["trainer"]
    local_sweep = "sweep" in config and os.environ.get("SLURM_NTASKS", "1") == "1"
    if local_sweep and options.get("devices") != 1 and options.get("strategy", "ddp") == "ddp":
        return options | {"strategy": "ddp_spawn"}
    return options


if __name__ == "__main__":
    main()

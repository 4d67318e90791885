"""ctlearn-train: volumes or measured scans to a checkpoint, its metrics and its report."""

import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctlearn.cli.common import Config, run
from ctlearn.cli.data import PATHS, acquisition_from, divide, most_slices, refuse_simulation, subsampling
from ctlearn.errors import InputError, call, count, number

if TYPE_CHECKING:
    from ctlearn.evaluation.compare import Comparison
    from ctlearn.training import TrainingConfig

_MOST_OBJECTS = 16  # of measured scans in the report, unless slices is null


def main() -> None:
    run("train", train, paths=("out", "training.init", *PATHS))


def train(config: Config) -> float:
    """Return the last phase's best validation loss, which a sweep minimises."""
    from ctlearn.cli.tracking import quiet_lightning

    with quiet_lightning():
        return _train(config)


def _train(config: Config) -> float:
    import pytorch_lightning as pl
    import yaml

    from ctlearn.cli.targets import has_target, instance_or_function, instantiate, register_targets
    from ctlearn.cli.tracking import log_results, loggers
    from ctlearn.evaluation import tables
    from ctlearn.evaluation.report import training_curves, write_comparison_report
    from ctlearn.io.atomic import atomic
    from ctlearn.methods import LearnedMethod, create
    from ctlearn.training import TrainingConfig
    from ctlearn.training.fit import fit, network_options

    out, options = Path(config["out"]), register_targets(config["method"])
    name = options.pop("name")
    # This builds the stored networks, and so draws random numbers. It therefore comes before the seed.
    options = network_options(name, out, config["training"].get("init")) | options
    seed = pl.seed_everything(count("seed", number("seed", config["seed"], 0, 2**32 - 1), 0), verbose=False)
    method = create(name, **options)
    if not isinstance(method, LearnedMethod):
        raise InputError(
            f"{method.name} has nothing to train. Use it with ctlearn-infer or ctlearn-evaluate."
        )
    # A loss's class is called now. Its function, an optimiser and a scheduler wait for their arguments.
    made = {
        name: instance_or_function(value) if name == "loss" else instantiate(value, later=True)
        for name, value in config["training"].items()
        if has_target(value)
    }
    training = call("training", TrainingConfig, config["training"] | made)
    data = _datamodule(config, training, seed)
    method.acquisition = data.acquisition
    slices = most_slices(config)

    def record() -> None:
        with atomic(out / "config.yaml") as temporary:
            temporary.write_text(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8")

    with loggers(config) as destinations:

        def trainer_options() -> Config:
            return {"logger": destinations, **instantiate(_trainer_options(config))}

        device = fit(method, data, training, trainer_options, out, record)
        if device is None:
            return math.inf  # it was a trial, or another process reports
        print(f"Wrote {out / 'model.ckpt'}\nScoring it for the report …", flush=True)
        comparison = _compare(method, data, training.init, slices, device)
        log_results(destinations, comparison)
    history = {name: value for name, value in method.history.items() if name not in ("fingerprints", "init")}
    tables.write_json({"results": comparison.rows, "part": data.scored_part, **history}, out / "metrics.json")
    facts = {"scored on": _scored_on(data), "options": method.options, **history}
    title, curves = f"Training of {method.name}", training_curves(out / "logs")
    write_comparison_report(out / "report.html", comparison, title, facts, figures=curves)
    print(f"{tables.summary(comparison.rows)}\nThe report is {(out / 'report.html').resolve()}")
    return float(list(history["stages"].values())[-1]["validation"])


def _datamodule(config: Config, training: "TrainingConfig", seed: int) -> Any:
    from ctlearn.training import MeasuredDataModule, SimulatedDataModule

    options, measured = divide(config["data"])
    root, settings = options.pop("root"), config.get("acquisition") or {}
    options |= {"augment": training.augment, "workers": training.workers}
    common: Config = {
        "batch_size": training.images,
        "validation_images": training.validation_images,
        "training_seed": seed,
    }
    if not measured:
        return SimulatedDataModule(root, acquisition_from(settings), **common, **options)
    kept, settings = subsampling(settings)
    data = MeasuredDataModule(**measured, **kept, **common, held_out=training.held_out)
    if root or options.get("objects") is not None:
        own = acquisition_from(settings) if "scanner" in settings else settings
        data.mix(root, config["data"]["simulated"], acquisition=own, **common, **options)
    elif "scanner" in settings:
        message = "Measured scans bring their own scanner, so the acquisition is not used."
        warnings.warn(f"{message} To cut them, set experiment=paired and acquisition.views.", stacklevel=1)
    else:
        refuse_simulation(settings)
    return data


def _compare(method: Any, data: Any, init: str | None, slices: int | None, device: Any) -> "Comparison":
    """Score the method beside FBP. On measured scans, TV and the weights that it started from join them."""
    from ctlearn.data.patients import spread
    from ctlearn.evaluation.compare import compare
    from ctlearn.evaluation.measured import compare_measured
    from ctlearn.methods import load
    from ctlearn.operators import FBP
    from ctlearn.training import SimulatedDataModule

    names, scans = data.parts[data.scored_part], method.acquisition
    if isinstance(data, SimulatedDataModule):
        images = {name: spread(own, slices) for name, own in data.patients.images(names, scans.grid).items()}
        methods = {"fbp": load("fbp"), method.name: method}
        return compare(methods, images, {str(scans.nominal()): scans}, device=device)
    methods = {"fbp": load("fbp"), "tv": load("tv")}
    try:
        FBP(scans.measured, scans.grid)
    except InputError:  # it has no formula for this geometry
        del methods["fbp"]
    if "init" in method.history and init:
        with suppress(InputError, OSError):  # it may have been moved since the run began
            methods["before training"] = load(method.name if init == "auto" else init, **method.options)
    names = spread(names, slices and _MOST_OBJECTS)
    methods[method.name] = method
    return compare_measured(methods, data.source, names, {"measured": data.judged}, slices, device=device)


def _scored_on(data: Any) -> str:
    if data.self_supervised:
        return "the validation views, which training never saw, but which chose the weights"
    return f"the {data.scored_part} part of the split"


def _trainer_options(config: Config) -> Config:
    """Return the Trainer's options, with ddp_spawn in place of ddp in a local sweep.

    Lightning's ddp starts its processes by running the command again, which would be the whole sweep.
    """
    options: Config = config["trainer"]
    local_sweep = "sweep" in config and "SLURM_PROCID" not in os.environ
    if local_sweep and options.get("devices") != 1 and options.get("strategy", "ddp") == "ddp":
        return options | {"strategy": "ddp_spawn"}
    return options


if __name__ == "__main__":
    main()

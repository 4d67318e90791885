"""ctlearn-train: volumes to a checkpoint, its metrics and its report."""

import math
import os
from pathlib import Path

from ctlearn.cli.common import Config, run


def main() -> None:
    run(
        "train",
        train,
        paths=("out", "data.root", "data.more", "data.split", "data.cache", "data.series", "training.init"),
    )


def train(config: Config) -> float:
    """Return the last phase's best validation loss, which a sweep minimises."""
    import pytorch_lightning as pl
    import yaml

    from ctlearn.cli.targets import find, instantiate, register_targets
    from ctlearn.cli.tracking import log_results, loggers, quieten_lightning
    from ctlearn.data.patients import spread
    from ctlearn.errors import InputError, about, call, count, number
    from ctlearn.evaluation import tables
    from ctlearn.evaluation.compare import compare
    from ctlearn.evaluation.report import write_comparison_report
    from ctlearn.io.atomic import atomic
    from ctlearn.methods import LearnedMethod, create, load
    from ctlearn.physics import Acquisition
    from ctlearn.training import SimulatedDataModule, TrainingConfig
    from ctlearn.training.fit import fit

    quieten_lightning()
    out, options = Path(config["out"]), register_targets(config["method"])
    seed = pl.seed_everything(count("seed", number("seed", config["seed"], 0, 2**32 - 1), 0), verbose=False)
    method = create(options.pop("name"), **options)
    if not isinstance(method, LearnedMethod):
        raise InputError(
            f"{method.name} has nothing to train. Use it with ctlearn-infer or ctlearn-evaluate."
        )
    with about("acquisition"):
        method.acquisition = Acquisition.from_dict(config["acquisition"])
    # A loss's class is called now. Its function, an optimiser and a scheduler wait for their arguments.
    made = {
        name: instantiate(value, later=name != "loss" or not isinstance(find(value["_target_"]), type))
        for name, value in config["training"].items()
        if isinstance(value, dict) and "_target_" in value
    }
    training = call("training", TrainingConfig, config["training"] | made)
    sizes = training.images, training.augment, training.validation_images, training.workers, seed
    others = {name: value for name, value in config["data"].items() if name != "root"}
    data = SimulatedDataModule(config["data"]["root"], method.acquisition, *sizes, **others)
    slices = config["slices"] and count("slices", config["slices"])

    def record() -> None:
        with atomic(out / "config.yaml") as temporary:
            temporary.write_text(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8")

    with loggers(config) as destinations:

        def trainer_options() -> Config:
            return {"logger": destinations, **instantiate(_trainer_options(config))}

        device = fit(method, data, training, trainer_options, out, record)
        if device is None:
            return math.inf  # it was a trial, or another process reports
        print(f"Wrote {out / 'model.ckpt'}")
        part = "test" if data.patients.parts["test"] else "val"
        found = data.patients.images(data.patients.parts[part], method.acquisition.grid)
        images = {name: spread(own, slices) for name, own in found.items()}
        methods, scans = {"fbp": load("fbp"), method.name: method}, method.acquisition
        comparison = compare(methods, images, {str(scans.nominal()): scans}, device=device)
        log_results(destinations, comparison)
    history = {name: value for name, value in method.history.items() if name not in ("fingerprints", "init")}
    tables.write_json({"results": comparison.rows, "part": part, **history}, out / "metrics.json")
    facts = {"scored on": f"the {part} patients", "options": method.options, **history}
    write_comparison_report(out / "report.html", comparison, f"Training of {method.name}", facts)
    print(f"{tables.summary(comparison.rows)}\nThe report is {(out / 'report.html').resolve()}")
    return float(list(history["stages"].values())[-1]["validation"])


def _trainer_options(config: Config) -> Config:
    """Lightning's ddp starts its processes by running the command again, which would be the whole sweep."""
    options: Config = config["trainer"]
    if "sweep" in config and "SLURM_PROCID" not in os.environ and options.get("devices") != 1:
        return options | {"strategy": "ddp_spawn"} if options.get("strategy", "ddp") == "ddp" else options
    return options


if __name__ == "__main__":
    main()

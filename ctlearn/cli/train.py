"""ctlearn-train: volumes to a checkpoint, its metrics and its report."""

import math
import os
from pathlib import Path

from ctlearn.cli.common import Config, run


def main() -> None:
    run(
        "train", train, paths=("out", "data.root", "data.split", "data.cache", "data.series", "training.init")
    )


def train(config: Config) -> float:
    """Returns the last stage's best validation loss, which a sweep minimises."""
    import pytorch_lightning as pl
    import yaml

    from ctlearn.cli.tracking import log_results, loggers, quieten_lightning
    from ctlearn.data.patients import Patients, spread
    from ctlearn.errors import InputError, about, call, count
    from ctlearn.evaluation import tables
    from ctlearn.evaluation.compare import compare
    from ctlearn.evaluation.report import write_comparison_report
    from ctlearn.io.atomic import atomic
    from ctlearn.methods import LearnedMethod, load
    from ctlearn.methods.common import registry
    from ctlearn.methods.training.fit import fit
    from ctlearn.methods.training.recipe import Recipe
    from ctlearn.physics import Acquisition

    quieten_lightning()
    out, options = Path(config["out"]), dict(config["method"])
    seed = pl.seed_everything(count("seed", config["seed"], low=0), verbose=False)
    method = registry.create(options.pop("name"), options)
    if not isinstance(method, LearnedMethod):
        raise InputError(
            f"{method.name} has nothing to train. Use it with ctlearn-infer or ctlearn-evaluate."
        )
    with about("acquisition"):
        method.acquisition = Acquisition.from_dict(config["acquisition"])
    patients, recipe = call("data", Patients, config["data"]), call("training", Recipe, config["training"])
    slices = config["slices"] and count("slices", config["slices"])

    def record() -> None:
        with atomic(out / "config.yaml") as temporary:
            temporary.write_text(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8")

    with loggers(config) as destinations:
        device = fit(method, patients, recipe, _trainer_options(config), destinations, out, seed, record)
        if device is None:
            return math.inf  # another process reports
        print(f"Wrote {out / 'model.ckpt'}")
        part = "test" if patients.parts["test"] else "val"
        found = patients.images(patients.parts[part], method.acquisition.grid)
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

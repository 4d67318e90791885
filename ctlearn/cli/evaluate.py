"""ctlearn-evaluate: methods side by side, on held-out patients or on measured scans."""

from typing import TYPE_CHECKING, Any

from ctlearn.cli.common import Config, preset, run
from ctlearn.cli.data import PATHS, divide, refuse_simulation, subsampling
from ctlearn.errors import InputError, about, call, choice, count, flag

if TYPE_CHECKING:
    from ctlearn.evaluation.compare import Comparison
    from ctlearn.methods import Method
    from ctlearn.physics import Acquisition


def main() -> None:
    run("evaluate", evaluate, paths=("out", *PATHS))


def evaluate(config: Config) -> float:
    """Return the last method's rRMSE in the last case, or its error on held-out views, for a sweep."""
    from pathlib import Path

    from ctlearn.cli.devices import choose_device
    from ctlearn.data.patients import Patients, spread
    from ctlearn.evaluation import tables
    from ctlearn.evaluation.compare import compare
    from ctlearn.evaluation.held_out import held_out
    from ctlearn.evaluation.lesions import LesionTest
    from ctlearn.evaluation.nps import NoiseSpectra
    from ctlearn.evaluation.report import write_comparison_report

    out = Path(config["out"])
    for name in ("overwrite", "include_trained", "stages", "nps"):
        flag(name, config[name])
    if not config["overwrite"] and any((out / name).exists() for name in ("metrics.json", "report.html")):
        raise InputError(f"{out} already holds results. Choose another out, or set overwrite=true.")
    lesions, spectra = LesionTest.of(config["lesions"]), NoiseSpectra() if config["nps"] else None
    methods = _methods(config["methods"], config["method"])
    options, measured = divide(config["data"])
    slices = config["slices"] and count("slices", config["slices"])
    seed, device = count("seed", config["seed"], low=0), choose_device(config["device"])
    if measured:
        comparison = _compare_measured(config, measured, methods, slices, device)
    else:
        acquisitions = _acquisitions(config, methods)
        grids = [acquisition.grid for acquisition in acquisitions.values()]
        if len({grid.ndim for grid in grids}) > 1:
            raise InputError("The cases mix 2D and 3D scans. Evaluate them in two runs.")
        patients = call("data", Patients, options)
        found = held_out(patients, config["split"], methods.values(), grids[0], config["include_trained"])
        images = {name: spread(own, slices) for name, own in found.items()}
        comparison = compare(
            methods,
            images,
            acquisitions,
            config["reference"],
            config["stages"],
            seed,
            device,
            lesions,
            spectra,
        )
    facts = {name: config[name] for name in ("split", "reference", "seed")}
    facts["options"] = {label: method.options for label, method in methods.items()}
    tests = {name: test for name, test in (("lesions", lesions), ("nps", spectra)) if test}
    rows, more = (
        {name: test.rows() for name, test in tests.items()},
        [test.table() for test in tests.values()],
    )
    tables.write_json({"results": comparison.rows, **rows, **facts}, out / "metrics.json")
    figures = spectra.figures() if spectra else {}
    write_comparison_report(out / "report.html", comparison, "Evaluation", facts, more, figures)
    for table in more:
        print(f"{table.title}\n{table}\n")
    print(f"{tables.summary(comparison.rows)}\nThe report is {(out / 'report.html').resolve()}")
    last = [row for row in comparison.rows if row["method"] in methods][-1]
    return float(last["rrmse"] if "rrmse" in last else last["filtered_error"])


def _compare_measured(
    config: Config, options: Config, methods: dict[str, "Method"], slices: int | None, device: Any
) -> "Comparison":
    from functools import partial

    from ctlearn.data.measured import MeasuredScans
    from ctlearn.evaluation.held_out import held_out_objects
    from ctlearn.evaluation.measured import compare_measured, cut

    asked = {"lesions": config["lesions"], "nps": config["nps"], "data.root": config["data"]["root"]}
    if simulated := [name for name, value in asked.items() if value] + ["reference"] * (
        config["reference"] != "truth"
    ):
        raise InputError(f"{simulated[0]} is for simulated scans. Leave it out, or leave out data.scans.")
    cases, listed = {}, config["cases"] or [{}]
    for case in listed if isinstance(listed, list) else [listed]:
        (base, others), (own, more) = subsampling(config.get("acquisition")), subsampling(case)
        refuse_simulation(others | more)
        label = ", ".join(f"{name}={value}" for name, value in (base | own).items()) or "measured"
        cases[label] = partial(cut, **base | own)
    source = call("data", MeasuredScans, options)
    names = held_out_objects(source, config["split"], methods.values(), config["include_trained"])
    return compare_measured(methods, source, names, cases, slices, config["stages"], device)


def _methods(entries: Any, shared: Any) -> dict[str, "Method"]:
    """By label. An entry is a name, a checkpoint's path, or either as the `name` beside options."""
    from ctlearn.cli.targets import register_targets
    from ctlearn.methods import load

    if not isinstance(entries, list) or not entries:
        raise InputError(f"methods is a list such as [fbp,run/model.ckpt], but is {entries!r}.")
    if not isinstance(shared, dict):
        raise InputError(f"Name the methods as a list: methods=[{shared}].")
    methods, shared = {}, register_targets(shared, stored=True)
    for entry in entries:
        options = register_targets(entry, stored=True) if isinstance(entry, dict) else {"name": entry}
        if "name" not in options:
            raise InputError(
                f"A method with options needs its name, as in {{name:fbp,filter:hann}}: {entry}."
            )
        name = str(options.pop("name"))
        method = load(name, **options)
        if own := {key: value for key, value in shared.items() if key in method.options}:
            method = load(name, **(options := own | options))
        methods[" ".join([name, *(f"{k}={v}" for k, v in options.items())])] = method
    for key in shared:
        choice("method option", key, {option for method in methods.values() for option in method.options})
    return methods


def _acquisitions(config: Config, methods: dict[str, "Method"]) -> dict[str, "Acquisition"]:
    """By label. Without a preset, `acquisition.…` options change the first checkpoint's own acquisition."""
    from ctlearn.methods import LearnedMethod
    from ctlearn.physics import Acquisition

    base = config.get("acquisition") or {}
    if not {"scanner", "grid"} <= set(base):
        trained = [
            m.acquisition.to_dict()
            for m in methods.values()
            if isinstance(m, LearnedMethod) and m.acquisition
        ]
        base = _merged(trained[0] if trained else preset("acquisition", "few_view"), base)
    cases = config["cases"] or [{}]
    found = {}
    for case in cases if isinstance(cases, list) else [cases]:
        with about("acquisition"):
            options = _merged(base, case) if isinstance(case, dict) else preset("acquisition", case)
            acquisition = Acquisition.from_dict(options)
        label = str(acquisition.nominal()) if isinstance(case, dict) else case
        found[f"{label} {case}" if label in found else label] = acquisition
    return found


def _merged(base: Config, changes: Config) -> Config:
    nested = {
        k: base[k] | v for k, v in changes.items() if isinstance(v, dict) and isinstance(base.get(k), dict)
    }
    return base | changes | nested

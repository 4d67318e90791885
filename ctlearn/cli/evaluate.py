"""ctlearn-evaluate: methods side by side, on held-out patients or on measured scans."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctlearn.cli.common import Config, preset, run
from ctlearn.cli.data import (
    PATHS,
    acquisition_from,
    acquisition_settings,
    divide,
    most_slices,
    refuse_simulation,
    subsampling,
)
from ctlearn.errors import InputError, call, choice, count, flag

if TYPE_CHECKING:
    from ctlearn.evaluation.compare import Comparison
    from ctlearn.evaluation.lesions import LesionTest
    from ctlearn.evaluation.nps import NoiseSpectra
    from ctlearn.methods import Method
    from ctlearn.physics import Acquisition


def main() -> None:
    run("evaluate", evaluate, paths=("out", *PATHS))


def evaluate(config: Config) -> float:
    """Return the last method's rRMSE in the last case, or its error on held-out views, for a sweep."""
    from ctlearn.evaluation import tables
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
    patients, measured = divide(config["data"])
    config["seed"] = count("seed", config["seed"], low=0)
    if measured:
        comparison = _compare_measured(config, measured, methods)
    else:
        comparison = _compare_simulated(config, patients, methods, lesions, spectra)
    facts = {name: config[name] for name in ("split", "reference", "seed")}
    facts["options"] = {label: method.options for label, method in methods.items()}
    tests = {name: test for name, test in (("lesions", lesions), ("nps", spectra)) if test}
    rows = {name: test.rows() for name, test in tests.items()}
    more = [test.table() for test in tests.values()]
    tables.write_json({"results": comparison.rows, **rows, **facts}, out / "metrics.json")
    figures = spectra.figures() if spectra else {}
    write_comparison_report(out / "report.html", comparison, "Evaluation", facts, more, figures)
    for table in more:
        print(f"{table.title}\n{table}\n")
    print(f"{tables.summary(comparison.rows)}\nThe report is {(out / 'report.html').resolve()}")
    last = [row for row in comparison.rows if row["method"] in methods][-1]
    return float(last["rrmse"] if "rrmse" in last else last["filtered_error"])


def _compare_simulated(
    config: Config,
    options: Config,
    methods: dict[str, "Method"],
    lesions: "LesionTest | None",
    spectra: "NoiseSpectra | None",
) -> "Comparison":
    from ctlearn.data.patients import Patients, spread
    from ctlearn.evaluation.compare import compare
    from ctlearn.evaluation.held_out import held_out
    from ctlearn.inference.processes import choose_device

    slices, device = most_slices(config), choose_device(config["device"])
    acquisitions = _acquisitions(config, methods)
    grids = [acquisition.grid for acquisition in acquisitions.values()]
    if len({grid.ndim for grid in grids}) > 1:
        raise InputError("The cases mix 2D and 3D scans. Evaluate them in two runs.")
    patients = call("data", Patients, options)
    found = held_out(patients, config["split"], methods.values(), grids[0], config["include_trained"])
    images = {name: spread(own, slices) for name, own in found.items()}
    settings = {name: config[name] for name in ("reference", "stages", "seed")}
    return compare(methods, images, acquisitions, device=device, lesions=lesions, spectra=spectra, **settings)


def _compare_measured(config: Config, options: Config, methods: dict[str, "Method"]) -> "Comparison":
    from ctlearn.data.measured import MeasuredScans
    from ctlearn.evaluation.held_out import held_out_objects
    from ctlearn.evaluation.measured import compare_measured, cut
    from ctlearn.inference.processes import choose_device

    slices, device = most_slices(config), choose_device(config["device"])
    for name, given in {
        "lesions": config["lesions"],
        "nps": config["nps"],
        "data.root": config["data"]["root"],
        "reference": config["reference"] != "truth",
    }.items():
        if given:
            raise InputError(f"{name} is for simulated scans. Leave it out, or leave out data.scans.")
    cases = {}
    for case in _cases(config):
        (base, others), (own, more) = subsampling(config.get("acquisition")), subsampling(case)
        refuse_simulation(others | more)
        label = ", ".join(f"{name}={value}" for name, value in (base | own).items()) or "measured"
        cases[label] = partial(cut, **base | own)
    source = call("data", MeasuredScans, options)
    names = held_out_objects(source, config["split"], methods.values(), config["include_trained"])
    return compare_measured(methods, source, names, cases, slices, config["stages"], device)


def _methods(entries: Any, shared: Any) -> dict[str, "Method"]:
    """Return the methods by label. Each also gets those of the `shared` options that it has.

    An entry is a name, a checkpoint's path, or either as the `name` beside options.
    """
    from ctlearn.cli.targets import has_target, load_method, named_method, register_targets, stored_options

    if not isinstance(entries, list) or not entries:
        raise InputError(f"methods is a list such as [fbp,run/model.ckpt], but is {entries!r}.")
    if not isinstance(shared, dict):
        raise InputError(f"Name the methods as a list: methods=[{shared}].")
    if has_target(shared):  # the class of a checkpoint's method
        shared = {key: value for key, value in named_method(shared).items() if key != "name"}
    classes = {key: value for key, value in shared.items() if has_target(value)}
    register_targets(classes)
    methods = {}
    for entry in entries:
        options = named_method(entry) if isinstance(entry, dict) else {"name": entry}
        if "name" not in options:
            raise InputError(
                f"A method with options needs its name, as in {{name:fbp,filter:hann}}: {entry}."
            )
        name = str(options.pop("name"))
        try:
            method = load_method(name, options)
        except InputError:  # a shared _target_ is only for the checkpoints that cannot be loaded without it
            needed = {key: classes[key] for key in classes if key in stored_options(name)}
            if not needed:
                raise
            options = needed | options
            method = load_method(name, options)
        own = {key: value for key, value in shared.items() if key in method.options.keys() - classes}
        if own:
            options = own | options
            method = load_method(name, options)
        label = " ".join([name, *(f"{k}={v}" for k, v in options.items() if not has_target(v))])
        methods[label] = method
    for key in shared:
        choice("method option", key, {option for method in methods.values() for option in method.options})
    return methods


def _acquisitions(config: Config, methods: dict[str, "Method"]) -> dict[str, "Acquisition"]:
    """Return each case's acquisition by label. Without a preset, they start from the first model's own."""
    from ctlearn.methods import LearnedMethod

    base = acquisition_settings(config)
    if not {"scanner", "grid"} <= set(base):
        trained = [
            m.acquisition.to_dict()
            for m in methods.values()
            if isinstance(m, LearnedMethod) and m.acquisition
        ]
        base = _merged(trained[0] if trained else preset("acquisition", "few_view"), base)
    found = {}
    for case in _cases(config):
        options = _merged(base, case) if isinstance(case, dict) else preset("acquisition", case)
        acquisition = acquisition_from(options)
        label = str(acquisition.nominal()) if isinstance(case, dict) else case
        found[f"{label} {case}" if label in found else label] = acquisition
    return found


def _cases(config: Config) -> list[Any]:
    cases = config["cases"] or [{}]
    return cases if isinstance(cases, list) else [cases]


def _merged(base: Config, changes: Config) -> Config:
    """Return `base` with the changes. A group that is in both, such as `grid`, keeps its other entries."""
    nested = {
        k: base[k] | v for k, v in changes.items() if isinstance(v, dict) and isinstance(base.get(k), dict)
    }
    return base | changes | nested

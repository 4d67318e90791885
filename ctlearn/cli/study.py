"""What ctlearn-evaluate compares, given its config and what the checkpoints were trained on."""

import dataclasses
import json
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from ctlearn.cli.common import Config, preset, typed
from ctlearn.cli.data import (
    acquisition_from,
    acquisition_settings,
    divide,
    most_slices,
    refuse_simulation,
    subsampling,
)
from ctlearn.cli.entries import load_models
from ctlearn.cli.targets import has_target, instance_or_function
from ctlearn.data.measured import MeasuredScans
from ctlearn.data.patients import Patients, spread
from ctlearn.data.split import PARTS, as_names
from ctlearn.errors import InputError, call, choice, count, flag, listing
from ctlearn.evaluation import tables
from ctlearn.evaluation.compare import Comparison, Scoring, compare
from ctlearn.evaluation.figure import IMAGES, Layout, draw_figure, write_figure, write_images
from ctlearn.evaluation.held_out import held_out, held_out_objects
from ctlearn.evaluation.lesions import LesionTest
from ctlearn.evaluation.measured import compare_measured, cut
from ctlearn.evaluation.metrics import Metrics
from ctlearn.evaluation.nps import NoiseSpectra
from ctlearn.evaluation.quality import QualityTest
from ctlearn.evaluation.report import write_comparison_report
from ctlearn.evaluation.sweeps import SCAN
from ctlearn.inference.processes import choose_device
from ctlearn.io import write_scan
from ctlearn.methods import LearnedMethod
from ctlearn.physics import Acquisition

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
_RESULTS = ("metrics.json", "report.html", "table.tex", "table.csv", "slices.csv", "figure.png", "figure.pdf")


class Study:
    """One run of ctlearn-evaluate. Its options are checked before any time is spent on scans."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.out = Path(config["out"])
        for name in ("overwrite", "include_trained", "stages", "nps"):
            flag(name, config[name])
        if not config["overwrite"] and any((self.out / name).exists() for name in (*_RESULTS, IMAGES)):
            raise InputError(f"{self.out} already holds results. Choose another out, or set overwrite=true.")
        self.seed = count("seed", config["seed"], low=0)
        self.lesions = _switched("lesions", LesionTest, config["lesions"])
        self.quality = _switched("quality", QualityTest, config["quality"])
        self.spectra = NoiseSpectra() if config["nps"] else None
        self.models = load_models(config["methods"], config["method"])
        self.methods = {label: [model.method for model in own] for label, own in self.models.items()}
        self.trained = [
            model for own in self.models.values() for model in own if isinstance(model.method, LearnedMethod)
        ]
        self.data = config["data"] | self._carried_data()
        self.scoring, self.layout = self._scoring()

    def compare(self) -> Comparison:
        patients, measured = divide(self.data)
        device = choose_device(self.config["device"])
        return self._measured(measured, device) if measured else self._simulated(patients, device)

    def write(self, comparison: Comparison) -> None:
        """Write every file of results, and print the tables."""
        out, rows = self.out, comparison.rows
        asked = {"lesions": self.lesions, "nps": self.spectra, "quality": self.quality}
        tests = {name: test for name, test in asked.items() if test}
        more = [table for table in (test.table() for test in tests.values()) if table.rows]
        facts = {name: rows[0][name] for name in ("input", "patient_count", "slice_count")}
        facts |= {name: self.config[name] for name in ("split", "reference", "seed")}
        facts["options"] = {label: own[0].options for label, own in self.methods.items()}
        facts["sources"] = {label: [model.source for model in own] for label, own in self.models.items()}
        results = {"results": rows} | {name: test.rows() for name, test in tests.items()} | facts

        tables.write_means(rows, out / "table.csv")
        tables.write_slices(comparison.scored, out / "slices.csv")
        tables.write_latex(rows, more, out / "table.tex")
        self._remove_figure()
        figures: dict[str, Figure] = {}
        for test in (self.spectra, self.quality):
            figures |= test.figures() if test else {}
        if self.layout:
            figure = draw_figure(comparison.pictured, self.layout, self.scoring.metrics)
            write_figure(figure, out)
            results["images"] = write_images(comparison.pictured, self.layout, out)
            results["figure"] = dataclasses.asdict(self.layout)
            figures = {"Side by side": figure} | figures
            if "sweep" in self.config:
                write_scan(comparison.pictured[-1].scan.to("cpu"), out / SCAN, overwrite=True)
        tables.write_json(results, out / "metrics.json")
        write_comparison_report(out / "report.html", comparison, "Evaluation", facts, more, figures)
        for table in (*more, *tables.differences(rows)):
            print(f"{table.title}\n{table}\n")
        print(f"{tables.summary(rows)}\nThe report is {(out / 'report.html').resolve()}")

    def _remove_figure(self) -> None:
        """Remove the figure that an earlier evaluation wrote here, with its images."""
        try:
            images = json.loads((self.out / "metrics.json").read_text("utf-8"))["images"]
            names = [Path(one[key]).name for one in images for key in ("file", "picture")]
        except (OSError, ValueError, KeyError, TypeError):  # no evaluation with a figure wrote it
            return
        paths = [self.out / IMAGES / name for name in names]
        for path in (*paths, self.out / "figure.png", self.out / "figure.pdf"):
            path.unlink(missing_ok=True)

    def _scoring(self) -> tuple[Scoring, Layout | None]:
        config = self.config
        metrics = Metrics(config["window"], _own_metrics(config["metrics"]))
        baseline = config["baseline"] and choice("baseline", config["baseline"], self.models)
        if config["figure"] is False:
            return Scoring(metrics, baseline), None
        if not isinstance(config["figure"], dict) and config["figure"] is not True:
            raise InputError(f"figure is true, false or a set of options, but is {config['figure']!r}.")
        options = {} if config["figure"] is True else dict(config["figure"])
        patient, image = options.pop("patient", None), options.pop("image", None)
        scoring = Scoring(
            metrics,
            baseline,
            patient=None if patient is None else str(patient),
            image=None if image is None else count("figure.image", image, low=0),
        )
        options["window"] = options.get("window") or metrics.window
        return scoring, call("figure", Layout, options)

    def _simulated(self, options: Config, device: torch.device) -> Comparison:
        config = self.config
        acquisitions = self._acquisitions()
        grids = [acquisition.grid for acquisition in acquisitions.values()]
        if len({grid.ndim for grid in grids}) > 1:
            raise InputError("The cases mix 2D and 3D scans. Evaluate them in two runs.")
        patients = call("data", Patients, options)
        excluded = self._excluded(patients.sources)
        if excluded:
            patients = dataclasses.replace(patients, exclude=excluded)
        trained = [model.method for model in self.trained]
        found = held_out(patients, config["split"], trained, grids[0], config["include_trained"])
        images = {name: spread(own, most_slices(config)) for name, own in found.items()}
        if self.quality:
            self.quality.run(self.methods, images, acquisitions, self.seed, device)
        return compare(
            self.methods,
            images,
            acquisitions,
            config["reference"],
            config["stages"],
            self.seed,
            device,
            self.lesions,
            self.spectra,
            self.scoring,
        )

    def _measured(self, options: Config, device: torch.device) -> Comparison:
        config = self.config
        for name, given in {
            "lesions": config["lesions"],
            "nps": config["nps"],
            "quality": config["quality"],
            "data.root": config["data"]["root"],
            "reference": config["reference"] != "truth",
        }.items():
            if given:
                raise InputError(f"{name} is for simulated scans. Leave it out, or leave out data.scans.")
        base, others = subsampling(config.get("acquisition"))
        if not base and not config["cases"] and options["references"]:
            base = self._carried_cut()
        cases = {}
        for case in _cases(config):
            own, more = subsampling(case)
            refuse_simulation(others | more)
            label = ", ".join(f"{name}={value}" for name, value in (base | own).items()) or "measured"
            cases[label] = partial(cut, **base | own)
        source = call("data", MeasuredScans, options)
        excluded = self._excluded(source.names)
        if excluded:
            source = dataclasses.replace(source, exclude=excluded)
        trained = [model.method for model in self.trained]
        names = held_out_objects(source, config["split"], trained, config["include_trained"])
        slices = most_slices(config)
        return compare_measured(
            self.methods, source, names, cases, slices, config["stages"], device, self.scoring
        )

    def _carried_data(self) -> Config:
        """Return the data options that the checkpoints were trained with, and the user has not set."""
        given = self.config["data"]
        defaults = preset("data", "default")
        values: dict[str, Config] = defaultdict(dict)
        for model in self.trained:
            recorded = model.data
            if _is_measured(recorded) != _is_measured(given):
                continue
            names = {"pairs", "series", "mode"}
            if not given["root"] and not recorded.get("root"):
                names.add("phantoms")
            if _is_measured(given) and _scan_folders(recorded) == _scan_folders(given):
                names |= {"read", "units", "reference_axes"}
            for name in names & recorded.keys():
                if given[name] == defaults[name] and f"data.{name}" not in typed():
                    values[name][model.source] = recorded[name]
        return {name: _agreed(own, f"data.{name}") for name, own in sorted(values.items())}

    def _carried_cut(self) -> Config:
        """Return the views and the arc to which the checkpoints' training cut its measured scans."""
        cuts = {
            model.source: subsampling(model.config.get("acquisition"))[0]
            for model in self.trained
            if model.data.get("references")
        }
        return dict(_agreed(cuts, "acquisition")) if cuts else {}

    def _excluded(self, names: Collection[str]) -> list[str]:
        """Return those of the names that a checkpoint's training left out, unless the user says whom."""
        if "data.exclude" in typed() or any(self.data[name] for name in ("exclude", "split", *PARTS)):
            return []
        excluded = {name for model in self.trained for name in as_names(model.data.get("exclude") or [])}
        return sorted(excluded.intersection(names))

    def _acquisitions(self) -> dict[str, Acquisition]:
        """Return each case's acquisition by label. Without a preset, they start from the checkpoints' own."""
        found = {}
        for case in _cases(self.config):
            if isinstance(case, dict):
                acquisition = self._acquisition(case)
                label = str(acquisition.nominal())
            else:
                acquisition = acquisition_from(preset("acquisition", case))
                label = case
            found[f"{label} {case}" if label in found else label] = acquisition
        return found

    def _acquisition(self, changes: Config) -> Acquisition:
        config = self.config | {"data": self.data}
        given = config.get("acquisition") or {}
        trained = {m.source: m for m in self.trained if m.acquisition}
        # Pretrained weights that suit any scanner have no say beside a model that has its own.
        specific = {name: m for name, m in trained.items() if not (m.is_by_name and m.method.any_scanner)}
        if self.data["pairs"] and not any(model.data.get("pairs") for model in specific.values()):
            given = acquisition_settings(config)
        if {"scanner", "grid"} <= set(given):
            return acquisition_from(_merged(given, changes))
        bases = {name: model.acquisition for name, model in (specific or trained).items()}
        bases = bases or {"": preset("acquisition", "few_view")}
        each = {
            name: acquisition_from(_merged(_merged(bases[name], given), changes)) for name in sorted(bases)
        }
        first, *others = each
        for name in others:
            differing = _differences(each[first], each[name])
            if differing:
                raise InputError(
                    f"{first} and {name} were trained for scans that differ in their {listing(differing)}. "
                    "Say which to score on, as in acquisition=few_view or acquisition.views=60."
                )
        return each[first]


def _switched(name: str, kind: type[T], setting: object) -> T | None:
    """Return what an option asks for that is true, false or a set of options."""
    if setting is None or isinstance(setting, bool):
        return kind() if setting else None
    if not isinstance(setting, dict):
        raise InputError(f"{name} is true or a set of options, as --help shows, but is {setting!r}.")
    made: T = call(name, kind, setting)
    return made


def _is_measured(data: Config) -> bool:
    return bool(data.get("scans") or data.get("references"))


def _scan_folders(data: Config) -> list[Path | None]:
    return [data[name] and Path(data[name]).resolve() for name in ("scans", "references")]


def _agreed(values: Mapping[str, Any], option: str) -> Any:
    """Return the value that all checkpoints have for an option."""
    (first, value), *others = sorted(values.items())
    for name, other in others:
        if other != value:
            raise InputError(
                f"{first} was trained with {option}={value}, but {name} with {other}. "
                f"Say which to score on, by giving {option}."
            )
    return value


def _differences(one: Acquisition, other: Acquisition) -> list[str]:
    """Return the settings in which two acquisitions' nominal scans differ."""

    def settings(acquisition: Acquisition) -> Config:
        values = acquisition.nominal().replace(pixel_size=None).to_dict()
        return dict(json.loads(json.dumps(values, default=torch.Tensor.tolist)))

    ours, theirs = settings(one), settings(other)
    return [name for name in ours if ours[name] != theirs[name]]


def _own_metrics(entries: object) -> dict[str, Any]:
    """Return the user's metrics by label. An entry is an import path, or a `_target_` with options."""
    metrics = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        options = dict(entry) if isinstance(entry, dict) else {"_target_": entry}
        if not has_target(options):
            raise InputError(f"A metric is an import path, or has one as its _target_, but is {entry!r}.")
        label = str(options.pop("label", str(options["_target_"]).rpartition(".")[2]))
        if label in metrics:
            raise InputError(f"Two metrics have the label {label!r}. Give each a label of its own.")
        metric = instance_or_function(options)
        if isinstance(metric, partial):
            vars(metric).update(vars(metric.func))
        metrics[label] = metric
    return metrics


def _cases(config: Config) -> list[Any]:
    cases = config["cases"] or [{}]
    return cases if isinstance(cases, list) else [cases]


def _merged(base: Config, changes: Config) -> Config:
    """Return `base` with the changes. A group that is in both, such as `grid`, keeps its other entries."""
    nested = {
        k: base[k] | v for k, v in changes.items() if isinstance(v, dict) and isinstance(base.get(k), dict)
    }
    return base | changes | nested

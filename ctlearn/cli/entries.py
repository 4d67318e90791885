"""The entries of `methods`: names, checkpoints, globs and sweeps, to labelled methods with their seeds."""

import glob
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import yaml

from ctlearn.cli.common import CONF, Config, preset
from ctlearn.cli.sweep import flattened, varied
from ctlearn.cli.targets import has_target, load_method, named_method, register_targets, stored_options
from ctlearn.errors import InputError, choice, listing
from ctlearn.methods import LearnedMethod, Method
from ctlearn.methods.common import registry
from ctlearn.methods.common.loading import checkpoint_path

# Runs whose configs differ only in these are seeds of one method.
_INCIDENTAL = ("seed", "out", "sweep", "slices", "logger", "data.cache", "training.workers")


@dataclass
class Model:
    """A method, with the config of the run that trained it if that lies beside its checkpoint."""

    method: Method
    source: str
    config: Config

    @property
    def is_by_name(self) -> bool:
        return self.source in registry.names()

    @property
    def acquisition(self) -> Config:
        """The acquisition that it was trained for, if that is known."""
        acquisition = self.method.acquisition if isinstance(self.method, LearnedMethod) else None
        return acquisition.to_dict() if acquisition else {}

    @property
    def data(self) -> Config:
        """The `data` options of its training, as far as its config or the checkpoint itself tells them."""
        history = self.method.history if isinstance(self.method, LearnedMethod) else {}
        recorded = {name: history[name] for name in ("pairs", "series") if name in history}
        return dict(self.config.get("data", {})) | recorded


def load_models(entries: object, shared: object) -> dict[str, list[Model]]:
    """Return each label's models, which differ only in their seeds.

    An entry is a name, a preset, a checkpoint, a glob or a sweep's folder, or one of those as the `name`
    beside a `label` and options. Each method also gets those of the `shared` options that it has.
    """
    if not isinstance(entries, list) or not entries:
        raise InputError(f"methods is a list such as [fbp,run/model.ckpt], but is {entries!r}.")
    if not isinstance(shared, dict):
        raise InputError(f"Name the methods as a list: methods=[{shared}].")
    if has_target(shared):  # the class of a checkpoint's method
        shared = {key: value for key, value in named_method(shared).items() if key != "name"}
    register_targets({key: value for key, value in shared.items() if has_target(value)})
    models: dict[str, list[Model]] = {}
    for k, entry in enumerate(entries):
        if entry in entries[:k]:
            continue
        for label, seeds in _entry(entry, shared).items():
            if label in models:
                raise InputError(f"Two methods have the label {label!r}. Give each a label of its own.")
            models[label] = seeds
    known = {option for seeds in models.values() for option in seeds[0].method.options}
    for key in shared:
        choice("method option", key, known)
    return models


def _entry(entry: object, shared: Config) -> dict[str, list[Model]]:
    options: Config = dict(entry) if isinstance(entry, dict) else {"name": entry}
    label = options.pop("label", None)
    source = options.pop("name", None)
    options = named_method(options)
    class_name = options.pop("name", None)
    if source is None and class_name is None:
        raise InputError(f"A method with options needs its name, as in {{name:fbp,filter:hann}}: {entry}.")
    source = str(class_name if source is None else source)
    name, settings = _from_preset(source)
    models = [_load(path, settings | options, shared) for path in _expanded(name)]
    given = {key: value for key, value in shared.items() if key in models[0].method.options} | options
    words = [f"{key}={value}" for key, value in given.items() if not has_target(value)]
    models.sort(key=lambda model: model.config.get("seed", 0))
    groups: dict[str, list[Model]] = defaultdict(list)
    for model, recipe in zip(models, _recipes(models), strict=True):
        groups[recipe].append(model)
    # The folders of a sweep's jobs are named by hashes, and other runs' by their users.
    are_separate = len(groups) == len(models) > 1 and not any("sweep" in model.config for model in models)
    if label is None and are_separate:
        return {" ".join([model.source, *words]): [model] for model in models}
    stem = " ".join([source, *words]) if label is None else str(label)
    return {f"{stem} {recipe}".strip(): seeds for recipe, seeds in sorted(groups.items())}


def _from_preset(source: str) -> tuple[str, Config]:
    """Return the method and the options that a preset such as fbp_plain stands for. Other names stay."""
    is_preset = source.isidentifier() and (CONF / f"method/{source}.yaml").is_file()
    if not is_preset or source in registry.names() or Path(source).exists():
        return source, {}
    options = preset("method", source)
    return options.pop("name"), options


def _expanded(source: str) -> list[str]:
    """Return a method's name or a checkpoint as it is, or the checkpoints of a glob or of a sweep's jobs."""
    path = Path(source).expanduser()
    if source in registry.names() or checkpoint_path(path).is_file():
        return [source]
    if path.is_dir():
        matches = [path]
    elif glob.has_magic(source):
        matches = [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
    else:
        return [source]  # which `load` explains
    runs = []
    for match in matches:
        runs += _jobs(match) or [match]
    runs = [run for run in dict.fromkeys(runs) if run.is_dir() or run.suffix == ".ckpt"]
    unfinished = [str(run) for run in runs if not checkpoint_path(run).is_file()]
    if len(unfinished) == len(runs):
        raise InputError(f"{source} holds no checkpoint. A training run that has finished has a model.ckpt.")
    if unfinished:
        warnings.warn(f"Left out, since they have no model.ckpt: {listing(unfinished)}.", stacklevel=2)
    return [str(run) for run in runs if str(run) not in unfinished]


def _jobs(folder: Path) -> list[Path]:
    """Return the runs in a sweep's folder, finished or not. A run's own folder has none."""
    if not folder.is_dir() or checkpoint_path(folder).exists():
        return []
    marks = ("model.ckpt", "last.ckpt", "outcome.json")
    return [job for job in sorted(folder.iterdir()) if any((job / name).is_file() for name in marks)]


def _load(source: str, options: Config, shared: Config) -> Model:
    classes = {key: value for key, value in shared.items() if has_target(value)}
    try:
        method = load_method(source, options)
    except InputError:  # a shared _target_ is only for the checkpoints that cannot be loaded without it
        needed = {key: classes[key] for key in classes if key in stored_options(source)}
        if not needed:
            raise
        options = needed | options
        method = load_method(source, options)
    own = {key: value for key, value in shared.items() if key in method.options.keys() - classes}
    if own:
        method = load_method(source, own | options)
    return Model(method, source, _run_config(source))


def _run_config(source: str) -> Config:
    """Return the config of the ctlearn-train run whose folder holds this checkpoint, if there is one."""
    path = checkpoint_path(source)
    file = path.with_name("config.yaml")
    is_run = path.name in ("model.ckpt", "last.ckpt") and path.with_name("split.json").is_file()
    return dict(yaml.safe_load(file.read_text("utf-8"))) if is_run and file.is_file() else {}


def _recipes(models: list[Model]) -> list[str]:
    """Return what tells each model from the others, seeds aside, such as "width=8"."""
    if len(models) > 1 and not all(model.config for model in models):
        return [model.source for model in models]
    settings = [
        {
            key: value
            for key, value in flattened(model.config | {"file": checkpoint_path(model.source).name})
            if key not in _INCIDENTAL and key.split(".")[0] not in _INCIDENTAL
        }
        for model in models
    ]
    keys = varied(settings)
    return [" ".join(f"{key.removeprefix('method.')}={own.get(key)}" for key in keys) for own in settings]

"""What the commands share: their configs, their help, and how they end on a mistake."""

import difflib
import gc
import importlib
import itertools
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ctlearn.cli.arguments import to_overrides
from ctlearn.cli.sweep import run_job
from ctlearn.errors import InputError, about
from ctlearn.memory import out_of_memory

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a clone
Config = dict[str, Any]


def run(command: str, task: Callable[[Config], Any], paths: Collection[str] = ()) -> None:
    """Compose conf/COMMAND.yaml with the command line, and give it to `task` as plain containers.

    `paths` are the keys whose values are file names. A user's mistake exits with one short message.
    """
    if {"-h", "--help"} & set(sys.argv[1:]):
        with suppress(BrokenPipeError):  # as `--help | head` causes
            print(_help(command), flush=True)
        return

    def job(config: DictConfig) -> Any:
        with _short_errors(command):  # in here too, or Hydra would add lines of its own
            missing = OmegaConf.missing_keys(config) or {str(k) for k, v in config.items() if v == ""}
            if missing:
                raise InputError(f"Give a value for {' and '.join(sorted(missing))}. See --help.")
            _load_torch()
            if "out" in config and HydraConfig.get().mode == RunMode.MULTIRUN:
                return run_job(task, plain(config))
            return task(plain(config))

    # Hydra would refuse to add, with +, an option that is there already.
    sys.argv[1:] = [re.sub(r"^\+compile=", "compile=", word) for word in to_overrides(sys.argv[1:], paths)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's own errors reach us
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # or measuring a method's memory draws a warning
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    with _short_errors(command):
        _check_own_configs(sys.argv[1:])
        hydra.main(str(CONF), command, version_base="1.3")(job)()


def _check_own_configs(arguments: list[str]) -> None:
    """Refuse a config under --config-dir that Hydra would expand without end."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    for option, folder in itertools.pairwise(words):
        if option in ("--config-dir", "-cd"):
            from ctlearn.io.yaml_limits import check_yaml_size  # loads torch

            for file in Path(folder).glob("*/*.yaml"):
                if (CONF / file.parent.name).is_dir():
                    with about(file), suppress(yaml.YAMLError):  # which Hydra reports if the file is used
                        check_yaml_size(file.read_text("utf-8", "replace"))


def _load_torch() -> None:
    """Import torch with the garbage collector off, which would walk its objects again and again."""
    if "torch" not in sys.modules and gc.isenabled():
        gc.disable()
        importlib.import_module("torch")
        gc.freeze()
        gc.enable()


@contextmanager
def _short_errors(command: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        mistake = isinstance(error, InputError | OSError | HydraException | OmegaConfBaseException)
        if os.environ.get("CTLEARN_TRACEBACK") or not (mistake or out_of_memory(error)):
            raise
        sys.exit(f"Error: {out_of_memory(error) or _explain(error, command)}")
    except KeyboardInterrupt:
        sys.exit(130)


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True)


def typed() -> set[str]:
    """Return the groups and options that the command line sets, such as "data" and "data.root"."""
    names = set()
    for override in OverridesParser.create().parse_overrides(list(HydraConfig.get().overrides.task)):
        value = override.value()
        inner = [f".{key}" for key in value] if isinstance(value, dict) and value else [""]
        names |= {".".join((override.key_or_group + key).split(".")[:2]) for key in inner}
    return names


def preset(group: str, name: str) -> Config:
    """Return one config of a group, from the package or from `--config-dir`. Call it inside a task."""
    config: Config = plain(hydra.compose(overrides=[f"+{group}={name}"]))[group]
    return config


def _explain(error: BaseException, command: str) -> str:
    text = str(error).strip()
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).partition("/")
        return f"Unknown {group} {name!r}. Choose from: {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Options are given as key=value. See --help."
    unknown = re.match(r"Could not override '([^']+)'", text)
    if unknown:
        keys = re.findall(r"^(?:  - )?(\w+):", (CONF / f"{command}.yaml").read_text("utf-8"), re.MULTILINE)
        near = difflib.get_close_matches(unknown[1], keys, n=1)
        return f"Unknown option {unknown[1]!r}. " + (f"Did you mean {near[0]!r}?" if near else "See --help.")
    return text if isinstance(error, InputError) else " ".join(text.splitlines()[:2])


def _help(command: str) -> str:
    """Return a command's help, which is made of its config file's opening comment, groups and options."""
    text = (CONF / f"{command}.yaml").read_text("utf-8")
    opening, defaults, options = re.split(r"^(defaults:\n(?:  .*\n)+)", text, maxsplit=1, flags=re.MULTILINE)
    lines = [re.sub(r"^# ?", "", opening, flags=re.MULTILINE).strip()]
    for group, default in re.findall(r"- (\w+): (\w+)", defaults):
        lines.append(f"\n{group}=" + ("" if default == "null" else f"  (default: {default})"))
        for file in sorted((CONF / group).glob("*.yaml")):
            comment = re.search(r"^# (?!@)(.*)", file.read_text("utf-8"), re.MULTILINE)
            summary = comment[1] if comment else ""
            # Asking the method's class whether it is learned would load torch.
            if (command, group) != ("train", "method") or summary.startswith("Learned. "):
                lines.append(f"  {file.stem:20} {summary}")
    lines += ["\nOptions, given as key=value (??? marks those that are required):\n", options.strip()]
    lines.append(
        "\n--cfg job shows the composed config, --config-dir DIR adds configs of your own, -m sweeps."
    )
    return "\n".join(lines)

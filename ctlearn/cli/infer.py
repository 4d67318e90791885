"""ctlearn-infer: a scan, or a folder of scans, to images."""

from pathlib import Path
from typing import TYPE_CHECKING

from ctlearn.cli.common import Config, run
from ctlearn.errors import InputError

if TYPE_CHECKING:
    from ctlearn.methods import Method


def main() -> None:
    run(
        "infer",
        infer,
        paths=("input", "output", "ckpt", "method.prior", "dataset", "flats", "darks", "spectrum"),
    )


def infer(config: Config) -> None:
    from ctlearn.cli.data import acquisition_from
    from ctlearn.inference import reconstruct_file  # loads torch, which --help must not wait for
    from ctlearn.inference.outputs import Inputs
    from ctlearn.methods.common.loading import checkpoint_path

    options = dict(config)
    for name in ("input", "output"):
        if options[name] is None:
            raise InputError(f"Give a value for {name}. See --help.")
    if options["ckpt"] is not None:
        Inputs([checkpoint_path(options["ckpt"])]).protect(Path(options["output"]))
    method = _method(options.pop("method", None) or {}, options.pop("ckpt"))
    acquisition = options.pop("acquisition", None)
    if acquisition:
        if options["geometry"] is not None:
            raise InputError("Give either geometry= or acquisition=, not both.")
        options["geometry"] = acquisition_from(acquisition)
    reconstruct_file(options.pop("input"), method, options.pop("output"), **options)


def _method(settings: Config, checkpoint: str | None) -> "Method":
    from ctlearn.cli.targets import load_method

    options = dict(settings)
    name = options.pop("name", None)
    if name is None and checkpoint is None:
        raise InputError("Give method=NAME or ckpt=FILE. --help lists the methods.")
    method = load_method(name if checkpoint is None else Path(checkpoint), options)
    if name not in (None, method.name):
        raise InputError(f"{checkpoint} holds {method.name}, not {name}. Leave method= out.")
    return method

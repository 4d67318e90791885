"""ctlearn-infer: a scan, or a folder of scans, to images."""

from pathlib import Path
from typing import TYPE_CHECKING

from ctlearn.cli.common import Config, run
from ctlearn.errors import InputError, about

if TYPE_CHECKING:
    from ctlearn.methods import Method


def main() -> None:
    run(
        "infer",
        infer,
        paths=("input", "output", "ckpt", "method.prior", "dataset", "flats", "darks", "spectrum"),
    )


def infer(config: Config) -> None:
    from ctlearn.inference import reconstruct_file  # loads torch, which --help must not wait for
    from ctlearn.physics import Acquisition

    options = dict(config)
    method = _method(options.pop("method", None) or {}, options.pop("ckpt"))
    acquisition = options.pop("acquisition", None)
    if acquisition:
        if options["geometry"] is not None:
            raise InputError("Give either geometry= or acquisition=, not both.")
        with about("acquisition"):
            options["geometry"] = Acquisition.from_dict(acquisition)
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

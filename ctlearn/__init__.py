"""Learned, physics-guided CT reconstruction. The names in `__all__` are the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from ctlearn._version import __version__ as __version__

# These are for editors. At run time each name loads on first use, so `--help` does not wait for torch.
if TYPE_CHECKING:
    from ctlearn import (  # noqa: F401
        data,
        evaluation,
        geometry,
        inference,
        io,
        methods,
        nets,
        operators,
        physics,
        preprocessing,
        solvers,
        training,
    )
    from ctlearn.cli import run
    from ctlearn.errors import InputError
    from ctlearn.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, PoseBeam
    from ctlearn.inference import reconstruct_file
    from ctlearn.io import read_scan, read_spectrum, read_volume, write_scan, write_volume
    from ctlearn.methods import create, load, save
    from ctlearn.operators import FBP, Projector
    from ctlearn.physics import Acquisition, Reconstruction, Scan, Spectrum, Volume

__all__ = [
    "FBP", "Acquisition", "ConeBeam", "FanBeam", "Grid", "InputError", "ParallelBeam", "PoseBeam",
    "Projector", "Reconstruction", "Scan", "Spectrum", "Volume", "create", "load", "read_scan",
    "read_spectrum", "read_volume", "reconstruct_file", "run", "save", "write_scan", "write_volume",
]  # fmt: skip
# The modules that define the public names, with the quickest to import first.
_HOMES = ("errors", "cli", "geometry", "operators", "physics", "io", "methods", "inference")
_PACKAGES = (*_HOMES, "compat", "data", "evaluation", "nets", "preprocessing", "solvers", "training")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"ctlearn.{name}")
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"ctlearn.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'ctlearn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]

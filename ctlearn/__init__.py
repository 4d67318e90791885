"""Learned, physics-guided CT reconstruction. The names in `__all__` are the public interface."""

import importlib
import sys
from typing import Any

from ctlearn._aliases import MovedModules

__version__ = "0.1.0"

sys.meta_path.insert(0, MovedModules())

# Each name loads on first use, so that `import ctlearn` and `--help` do not wait for torch.
_PUBLIC = {
    "errors": ["InputError"],
    "geometry": ["ConeBeam", "FanBeam", "Grid", "ParallelBeam", "PoseBeam"],
    "operators": ["FBP", "Projector"],
    "physics": ["Acquisition", "Reconstruction", "Scan", "Spectrum", "Volume"],
    "io": ["read_scan", "read_spectrum", "read_volume", "write_scan", "write_volume"],
    "methods": ["load"],
    "cli": ["run"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'ctlearn' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ctlearn.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""The kernels. Each backend is a module of these functions of contiguous batches and a plan:

project(images, Rays)           project_transpose(sinograms, Rays)
backproject(sinograms, Views)   backproject_transpose(images, Views)

project_gradient(images, sinograms, Rays), which is that of ⟨project(images), sinograms⟩ by the plan's frames
and cells.
"""

import importlib
from types import ModuleType

from ctlearn.errors import InputError, choice

_MODULES = {"torch": "reference", "numba": "cpu", "triton": "gpu", "torch_radon": "torch_radon"}
_INTERNAL = {"fourier": "fourier"}  # which FBP chooses itself


def check(name: str | None) -> str:
    name = choice("backend", "auto" if name is None else name, ["auto", *_MODULES])
    if name in ("triton", "torch_radon"):
        try:
            load(name)
        except ImportError as error:
            raise InputError(f"The {name} backend cannot load: {error}. Leave `backend` out.") from error
    return name


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{_MODULES.get(name) or _INTERNAL[name]}")

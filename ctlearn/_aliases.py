"""Released import paths of modules that have moved. Each one imports the module in its new place."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "ctlearn.methods.base": "ctlearn.methods.common.base",
    "ctlearn.methods.interior": "ctlearn.methods.common.interior",
    "ctlearn.methods.refiner": "ctlearn.methods.common.refiner",
    "ctlearn.methods.registry": "ctlearn.methods.common.registry",
    "ctlearn.nets.catalogue": "ctlearn.nets.registry",
    "ctlearn.physics.blur": "ctlearn.physics.simulation.blur",
}


class MovedModules:
    """The finder and loader that `sys.meta_path` asks for the paths in MOVED."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])

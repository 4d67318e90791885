"""Released import paths and calls that have moved. Each one leads to its new place."""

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
    "ctlearn.methods.training": "ctlearn._aliases",
    "ctlearn.methods.training.image_stage": "ctlearn._aliases.stages",
    "ctlearn.methods.training.interior_stage": "ctlearn._aliases.stages",
    "ctlearn.methods.training.stage": "ctlearn._aliases.stages",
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


class TrainingStages:
    """The call by which a learned method may list its training phases itself."""

    def training_stages(self) -> list[Any]:
        training = importlib.import_module("ctlearn.training")  # inference must not load Lightning
        return list(training.training_phases(self, training.TrainingConfig()))


def own_stages(method: TrainingStages) -> list[Any] | None:
    """Return the phases of a method that overrides `training_stages`."""
    return (
        None if type(method).training_stages is TrainingStages.training_stages else method.training_stages()
    )

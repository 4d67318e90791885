"""The released `Stage` classes: training phases under their earlier names."""

from typing import Any

from ctlearn.training.phases.base import ImagePhase, Phase
from ctlearn.training.phases.interior import CascadePhase, InteriorPhase


def _calls(name: str) -> Any:
    return lambda self, *arguments: getattr(self, name)(*arguments)


def _inherited(name: str) -> Any:
    return lambda self, *arguments: getattr(super(_ReleasedNames, self), name)(*arguments)


def _attribute(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


class _ReleasedNames:
    """Each of a Phase's calls goes through its released name, which a subclass may have overridden."""

    acquisition, scanned = _calls("scanned"), _inherited("acquisition")
    preprocess, examples = _calls("examples"), _inherited("preprocess")
    sample, cut = _calls("cut"), _inherited("sample")
    validation_batch, whole = _calls("whole"), _inherited("validation_batch")
    augment, augmented = _calls("augmented"), _inherited("augment")
    share, kept, recipe, pace = _attribute("budget"), _attribute("cached"), _attribute("config"), 1.0

    def configure(self, config: Any) -> None:
        self.rate = self.pace
        super().configure(config)  # type: ignore[misc]


class Stage(_ReleasedNames, Phase):
    def __init__(self, method: Any, name: str, trained: Any, share: float = 1.0, kept: float = 0.0) -> None:
        super().__init__(method, name, trained, budget=share, cached=kept)


class ImageStage(Stage, ImagePhase):
    def __init__(self, method: Any, name: str, refiner: Any, source: Any, **how: Any) -> None:
        ImagePhase.__init__(self, method, name, refiner, source)
        self.share, self.kept = how.get("share", 1.0), how.get("kept", 0.0)


class InteriorStage(Stage, InteriorPhase):
    pass


class CascadeStage(InteriorStage, CascadePhase):
    def __init__(self, method: Any, name: str, refiners: Any, filter: str = "ramp") -> None:
        CascadePhase.__init__(self, method, name, refiners, filter)

"""How a network is trained, apart from what Lightning's trainer decides."""

import math
from dataclasses import dataclass

from ctlearn.errors import InputError, choice, count, flag, number, positive


@dataclass(frozen=True)
class Recipe:
    """The options of the `training` config, which conf/train.yaml explains."""

    optimizer: str = "muon"
    learning_rate: float = 3e-3
    beta1: float = 0.9
    schedule: str = "cosine"
    loss: str = "l2"
    batch_size: int = 16
    patch_size: int | None = 48
    images: int = 8
    reuse: int = 24
    passes: int = 3
    augment: bool = True
    validation_images: int = 16
    workers: int = 0
    shares: list[float] | None = None
    only: list[str] | None = None
    init: str | None = None

    def __post_init__(self) -> None:
        positive("training.learning_rate", self.learning_rate)
        number("training.beta1", self.beta1, 0, 0.999)
        flag("training.augment", self.augment)
        choice("training.optimizer", self.optimizer, ("adam", "muon"))
        choice("training.schedule", self.schedule, ("cosine", "step", "plateau"))
        choice("training.loss", self.loss, ("l1", "l2", "mse"))
        for name in ("batch_size", "patch_size", "images", "reuse", "passes", "validation_images", "workers"):
            if (value := getattr(self, name)) is not None or name != "patch_size":
                low = 0 if name in ("passes", "workers") else 1
                object.__setattr__(self, name, count(f"training.{name}", value, low))

    def select(self, stages: list[str]) -> list[str]:
        """The stages to train, in their order."""
        only = stages if self.only is None else self.only if isinstance(self.only, list) else [self.only]
        chosen = sorted({choice("stage", name, stages) for name in only}, key=stages.index)
        if not chosen:
            raise InputError(f"training.only lists some of: {', '.join(stages)}.")
        if self.init is None and chosen != stages[: len(chosen)]:
            raise InputError(
                f"{chosen[-1]} learns from the stages before it. Give their weights as training.init: "
                "a checkpoint, or the method's name for its starter weights."
            )
        return chosen

    def divide(self, stages: dict[str, float]) -> list[float]:
        """Each stage's fraction of the run, from its own share unless the recipe gives others."""
        shares = list(stages.values()) if self.shares is None else self.shares
        if not isinstance(shares, list) or len(shares) != len(stages):
            raise InputError(f"training.shares lists a number for each of: {', '.join(stages)}.")
        shares = [positive("training.shares", share) for share in shares]
        return [share / sum(shares) for share in shares]

    def rate(self, progress: float, plateaus: int = 0) -> float:
        """The learning rate when that share of a stage's steps or time is used."""
        if self.schedule == "plateau":
            return self.learning_rate * 0.1**plateaus
        if self.schedule == "step":
            return self.learning_rate * (1 if progress < 5 / 6 else 0.1)
        warm = min(1.0, 0.05 + progress / 0.03)
        return self.learning_rate * warm * (0.505 + 0.495 * math.cos(math.pi * min(progress, 1)))

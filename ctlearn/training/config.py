"""How `ctlearn-train` trains, apart from what Lightning's Trainer decides."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch.optim.lr_scheduler import LRScheduler

from ctlearn.errors import InputError, choice, count, flag, number, positive
from ctlearn.training.module import LOSSES, SCHEDULES, Loss
from ctlearn.training.optimizers import Muon

_OPTIMIZERS = {"adam": torch.optim.AdamW, "muon": Muon}


@dataclass(frozen=True)
class TrainingConfig:
    """A training config holds the `training.` options of `ctlearn-train`, from which each phase is set up.

    Args:
        optimizer: "muon", "adam", or a function of the parameters, as `ReconstructionModule` takes it.
        learning_rate: The peak learning rate. Adam needs about a third of Muon's.
        beta1: The optimiser's momentum.
        weight_decay: The decoupled weight decay, as in AdamW.
        schedule: "cosine", "step", "plateau", None for a constant rate, or a function of the optimiser.
        interval: Whether a scheduler of your own steps once an "epoch" or once a "step".
        loss: "l2" for the root of the mean squared error, "mse", "l1", or a function of image and truth.
        batch_size: The patches or whole scans in a batch.
        patch_size: The side of a patch in pixels, or None for whole images.
        images: The images that are scanned at a time, or that a replay buffer holds.
        reuse: The batches that are sampled from those scans, or how often a replay buffer uses each pixel.
        passes: The noise draws that are cached of each image, where a network's input needs a solver.
        augment: Whether each image is flipped, rotated and shifted before it is scanned.
        validation_images: The most images that are validated.
        monitor: The logged metric that chooses the best weights and ranks a sweep, such as "val/psnr".
        mode: Whether it is best at its "min" or its "max". "auto" takes the maximum of PSNR and SSIM.
        workers: The processes that read the images. "auto" is a few beside a GPU, and none on a CPU.
        shares: Each phase's share of the steps and the time. By default they are the method's own.
        only: The names of the phases to train. By default, all are trained.
        init: The weights to start from: a checkpoint's path, or a method's name for its pretrained weights.
            "auto" takes the pretrained weights if there are any that fit.
        init_rate: The factor on the learning rate, where the run starts from such weights.
        held_out: Without references, the share of a scan's views that each training step must predict.
        random_scanners: Whether `universal` draws a scanner for each scan, whatever the acquisition.

    >>> import ctlearn as ct
    >>> ct.training.TrainingConfig(shares=[3, 1]).budgets({"first": 1, "second": 1})
    {'first': 0.75, 'second': 0.25}
    """

    optimizer: str | Callable[..., torch.optim.Optimizer] = "muon"
    learning_rate: float = 3e-3
    beta1: float = 0.9
    weight_decay: float = 0.0
    schedule: str | Callable[..., LRScheduler] | None = "cosine"
    interval: str = "epoch"
    loss: Loss = "l2"
    batch_size: int = 16
    patch_size: int | None = 48
    images: int = 8
    reuse: int = 24
    passes: int = 3
    augment: bool = True
    validation_images: int = 16
    workers: int | str = "auto"
    shares: list[float] | None = None
    only: list[str] | None = None
    init: str | None = None
    init_rate: float = 1.0
    held_out: float = 0.2
    random_scanners: bool = False
    monitor: str = "val/loss"
    mode: str = "auto"

    def __post_init__(self) -> None:
        positive("training.learning_rate", self.learning_rate)
        number("training.beta1", self.beta1, 0, 0.999)
        number("training.weight_decay", self.weight_decay, 0)
        flag("training.augment", self.augment)
        flag("training.random_scanners", self.random_scanners)
        positive("training.init_rate", self.init_rate)
        number("training.held_out", self.held_out, 0.01, 0.5)
        choice("training.mode", self.mode, ("auto", "min", "max"))
        choice("training.interval", self.interval, ("epoch", "step"))
        for name, known in {"optimizer": _OPTIMIZERS, "schedule": SCHEDULES, "loss": LOSSES}.items():
            value = getattr(self, name)
            if not callable(value) and (name, value) != ("schedule", None):
                choice(f"training.{name}", value, known)
        for name in ("batch_size", "patch_size", "images", "reuse", "passes", "validation_images"):
            value = getattr(self, name)
            if (name, value) != ("patch_size", None):
                object.__setattr__(self, name, count(f"training.{name}", value, low=int(name != "passes")))

    @property
    def maximised(self) -> bool:
        """Whether a higher value of `monitor` is better."""
        return self.mode == "max" or (self.mode == "auto" and self.monitor.endswith(("psnr", "ssim")))

    @property
    def ignores(self) -> set[str]:
        """The options that the others leave without effect."""
        unused = [] if self.init else ["init_rate"]
        if not callable(self.schedule):
            unused.append("interval")
        if callable(self.optimizer):
            unused += ["beta1", "weight_decay"]
            if "lr" in getattr(self.optimizer, "keywords", {}):
                unused.append("learning_rate")
        return {f"training.{name}" for name in unused}

    def optimizer_for(self, factor: float) -> Callable[..., torch.optim.Optimizer]:
        """Return the optimiser at a multiple of its own learning rate, or else of `learning_rate`."""
        make = self.optimizer
        if isinstance(make, str):
            make = partial(_OPTIMIZERS[make], betas=(self.beta1, 0.99), weight_decay=self.weight_decay)
        return partial(make, lr=factor * getattr(make, "keywords", {}).get("lr", self.learning_rate))

    def budgets(self, phases: dict[str, float]) -> dict[str, float]:
        """Return the phases to train, in order, each with its fraction of the run."""
        names = list(phases)
        only = names if self.only is None else self.only if isinstance(self.only, list) else [self.only]
        chosen = sorted({choice("phase", name, names) for name in only}, key=names.index)
        if not chosen:
            raise InputError(f"training.only lists some of: {', '.join(names)}.")
        if self.init is None and chosen != names[: len(chosen)]:
            raise InputError(
                f"{chosen[-1]} learns from the phases before it. Give their weights as training.init: "
                "a checkpoint, or the method's name for its starter weights."
            )
        shares = [phases[name] for name in chosen] if self.shares is None else self.shares
        if not isinstance(shares, list) or len(shares) != len(chosen):
            raise InputError(f"training.shares lists a number for each of: {', '.join(chosen)}.")
        total = sum(positive("training.shares", share) for share in shares)
        return {name: share / total for name, share in zip(chosen, shares, strict=True)}

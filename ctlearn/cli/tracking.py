"""Where a run's losses and results are logged."""

import inspect
import logging
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from ctlearn.cli.targets import find, instantiate
from ctlearn.errors import InputError, choice
from ctlearn.evaluation import tables
from ctlearn.evaluation.compare import Comparison
from ctlearn.evaluation.report import pictures, scenes
from ctlearn.physics import to_hu


@contextmanager
def loggers(config: dict[str, Any]) -> Iterator[list[Logger]]:
    """Yield the CSV logger and any other. A wandb run ends here, to keep a sweep's jobs apart."""
    out, options = Path(config["out"]), dict(config["logger"])
    kind = options.pop("kind", "csv")
    if "_target_" in options:
        takes = inspect.signature(find(options["_target_"])).parameters
        folder = {"save_dir": str(out)} if "save_dir" in takes else {}
        yield [CSVLogger(out, "logs"), instantiate(folder | options)]
        return
    if choice("logger", kind, ("csv", "wandb")) == "csv":
        if options:
            raise InputError(
                f"The CSV logger has no option {next(iter(options))!r}. Is logger=wandb missing?"
            )
        yield [CSVLogger(out, "logs")]
        return
    try:
        import wandb
    except ImportError as error:
        raise InputError("logger=wandb needs wandb. Install ctlearn with its extra [wandb].") from error
    ours: dict[str, Any] = {"name": out.name, "id": _run_id(out), "save_dir": out, "resume": "allow"}
    options = {**ours, "group": config.get("sweep"), "config": config, **options}
    try:
        yield [CSVLogger(out, "logs"), WandbLogger(**options)]
    finally:
        wandb.finish()


def log_results(destinations: list[Logger], comparison: Comparison) -> None:
    """Log the report's table and images, where a logger can show them."""
    for logger in destinations:
        if isinstance(logger, WandbLogger):
            header = ["acquisition", "method", *tables.COLUMNS]
            logger.log_table("results", header, [[row.get(key) for key in header] for row in comparison.rows])
            for k, example in enumerate(comparison.examples):
                given = {"reference": example.reference, **example.images}
                images = {name: image for name, image in given.items() if image is not None}
                slices = [
                    to_hu(x[len(x) // 2] if x.ndim == 3 else x, example.scan.water) for x in images.values()
                ]
                window = scenes.window_for(slices[0])
                logger.log_image(
                    f"example {k}", [pictures.windowed(x, window) for x in slices], caption=list(images)
                )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its advice about choices that ctlearn made for the user.

    A Trainer of the user's own gets them again after `ct.run`.
    """
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [log.level for log in logs]
    with warnings.catch_warnings(action="ignore", category=PossibleUserWarning):
        for message in (
            "Checkpoint directory .* is not empty",
            "Experiment logs directory .* exists",
            ".*LeafSpec",
            "Grad strides do not match",
        ):
            warnings.filterwarnings("ignore", message)
        try:
            for log in logs:
                log.setLevel(logging.WARNING)
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)


@rank_zero_only
def _run_id(out: Path) -> str:
    """Return the wandb run's id, which is kept beside the checkpoints so that a resumed run continues it."""
    if not (file := out / "wandb-id").exists():
        out.mkdir(parents=True, exist_ok=True)
        file.write_text(secrets.token_hex(8))
    return file.read_text()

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
    """The table and the images of the report, for a logger that can show them."""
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


def quieten_lightning() -> None:
    """Drop its advertisements, and its advice about choices that ctlearn made for the user."""
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for message in (
        "Checkpoint directory .* is not empty",
        "Experiment logs directory .* exists",
        ".*LeafSpec",
        "Grad strides do not match",
    ):
        warnings.filterwarnings("ignore", message)


@rank_zero_only
def _run_id(out: Path) -> str:
    """Kept beside the checkpoints, so that a resumed run goes on with the same wandb run."""
    if not (file := out / "wandb-id").exists():
        out.mkdir(parents=True, exist_ok=True)
        file.write_text(secrets.token_hex(8))
    return file.read_text()

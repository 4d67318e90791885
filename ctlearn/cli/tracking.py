"""Where a run's losses and results are logged."""

import inspect
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from ctlearn.cli.targets import find, instantiate
from ctlearn.errors import InputError, flag
from ctlearn.evaluation import tables
from ctlearn.evaluation.compare import Comparison
from ctlearn.evaluation.report import pictures, scenes
from ctlearn.physics import to_hu
from ctlearn.training.trainer import quiet_lightning

__all__ = ["log_results", "loggers", "quiet_lightning"]


@contextmanager
def loggers(config: dict[str, Any]) -> Iterator[list[Logger]]:
    """Yield the CSV logger and any other. A wandb run ends here, to keep a sweep's jobs apart."""
    out = Path(config["out"])
    options = {name: value for name, value in config["logger"].items() if name != "images"}
    if "_target_" not in options:
        if config["logger"]:
            name = next(iter(config["logger"]))
            raise InputError(f"The CSV logger has no option {name!r}. Is logger=wandb missing?")
        yield [CSVLogger(out, "logs")]
        return
    kind = find(options["_target_"])
    if kind is not WandbLogger:
        if "images" in config["logger"]:
            raise InputError("logger.images is for logger=wandb.")
        folder = {"save_dir": str(out)} if "save_dir" in inspect.signature(kind).parameters else {}
        yield [CSVLogger(out, "logs"), instantiate(folder | options)]
        return
    try:
        import wandb
    except ImportError as error:
        raise InputError("logger=wandb needs wandb. Install ctlearn with its extra [wandb].") from error
    flag("logger.images", config["logger"].get("images", False))
    del options["_target_"]
    # Messages, the command line and the list of changed files may all name patients.
    private = {"console": "off", "x_disable_meta": True, "disable_git": True, "save_code": False}
    ours: dict[str, Any] = {"name": out.name, "id": _run_id(out), "save_dir": out, "resume": "allow"}
    ours |= {"group": config.get("sweep"), "config": _anonymous(config), "settings": private}
    try:
        yield [CSVLogger(out, "logs"), WandbLogger(**ours | options)]
    finally:
        wandb.finish()


def _anonymous(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config without the paths and lists that may name patients."""
    data = {name: value for name, value in config["data"].items() if isinstance(value, int | float)}
    training = config["training"] | {"init": config["training"]["init"] is not None}
    return {name: value for name, value in config.items() if name != "out"} | {
        "data": data,
        "training": training,
    }


def log_results(destinations: list[Logger], comparison: Comparison, images: bool) -> None:
    """Log the report's table, and with `images` its slices of test patients, where a logger can show them."""
    for logger in destinations:
        if isinstance(logger, WandbLogger):
            header = ["acquisition", "method", *tables.COLUMNS]
            logger.log_table("results", header, [[row.get(key) for key in header] for row in comparison.rows])
            for k, example in enumerate(comparison.examples if images else ()):
                given = {"reference": example.reference, **example.images}
                shown = {name: image for name, image in given.items() if image is not None}
                slices = [
                    to_hu(x[len(x) // 2] if x.ndim == 3 else x, example.scan.water) for x in shown.values()
                ]
                window = scenes.window_for(slices[0])
                logger.log_image(
                    f"example {k}", [pictures.windowed(x, window) for x in slices], caption=list(shown)
                )


@rank_zero_only
def _run_id(out: Path) -> str:
    """Return the wandb run's id, which is kept beside the checkpoints so that a resumed run continues it."""
    file = out / "wandb-id"
    if not file.exists():
        out.mkdir(parents=True, exist_ok=True)
        file.write_text(secrets.token_hex(8))
    return file.read_text()

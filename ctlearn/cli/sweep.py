"""Runs of one command over many configs (-m): each in a folder of its own, and ranked at the end."""

import hashlib
import json
import math
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ctlearn.errors import InputError
from ctlearn.memory import out_of_memory

_OUTCOME = "outcome.json"


class Score(NamedTuple):
    """What a training job achieved: its best validation's metrics, and the one that it was chosen by."""

    metrics: dict[str, float]
    monitor: str
    maximised: bool


def run_job(task: Callable[[dict[str, Any]], float | Score], config: dict[str, Any]) -> float:
    """Return a job's score, or infinity if it fails. Its config names its folder, so none is done twice."""
    from pytorch_lightning.utilities import rank_zero_only

    from ctlearn.evaluation.tables import write_json

    settings = {key: value for key, value in flattened(config) if key != "out"}
    folder = (
        Path(config["out"]) / hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]
    )
    if (folder / _OUTCOME).exists() and "error" not in _read(folder):
        print(f"Skipping {folder}, which has finished.")
        return _score(_read(folder))
    outcome: dict[str, Any] = {"settings": settings}
    try:
        result = task(config | {"out": str(folder), "sweep": Path(config["out"]).name})
        outcome |= result._asdict() if isinstance(result, Score) else {"score": result}
    except Exception as error:
        outcome["error"] = out_of_memory(error) or (
            f"{error}" if isinstance(error, InputError | OSError) else traceback.format_exc()
        )
        print(f"{folder} failed: {outcome['error']}", file=sys.stderr)
    rank_zero_only(write_json)(outcome, folder / _OUTCOME)
    return _score(outcome)


class Ranking(Callback):
    """Prints every run in the sweep's folder, best first, and keeps that table as ranking.txt."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        table = Path(config.hydra.sweep.dir, "ranking.txt")
        if table.exists() and not any(table.parent.glob(f"*/{_OUTCOME}")):
            sys.exit(f"Error: {table} is from no sweep, and this one would replace it. Choose another out.")

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from ctlearn.evaluation.sweeps import write_sweep_report
        from ctlearn.evaluation.tables import Table
        from ctlearn.io.atomic import atomic

        out = Path(config.hydra.sweep.dir)
        runs = {file.parent.name: _read(file.parent) for file in sorted(out.glob(f"*/{_OUTCOME}"))}
        keys = varied([outcome["settings"] for outcome in runs.values()])
        finished = [run for run in runs.values() if "error" not in run]
        # Losses of different kinds do not compare.
        if any(key.startswith("training.loss") for key in keys):
            for run in finished:
                common = [
                    name for name in ("val/psnr", "val/filtered_error") if name in run.get("metrics", ())
                ]
                if common and run["monitor"] == "val/loss":
                    run |= {"monitor": common[0], "maximised": common[0] == "val/psnr"}
        rows = [
            [name, *(str(run["settings"].get(key, "")) for key in keys), _shown(run)]
            for name, run in sorted(runs.items(), key=lambda item: _score(item[1]))
        ]
        measures = sorted({run.get("monitor", "val/loss") for run in finished})
        header = " or ".join(measures) if measures not in ([], ["val/loss"]) else "score"
        table = Table("Ranking", ["run", *keys, header], rows, labels=1 + len(keys))
        print(table)
        with atomic(out / "ranking.txt") as temporary:
            temporary.write_text(f"{table}\n", "utf-8")
        jobs = {
            out / name: ", ".join(
                f"{key.removeprefix('method.')}={value}" for key, value in zip(keys, values, strict=True)
            )
            for name, *values, score in rows
            if score != "failed"
        }
        if write_sweep_report(out / "report.html", jobs, table):
            print(f"The jobs' images are side by side in {(out / 'report.html').resolve()}")
        failed = len(runs) - len(finished)
        if failed:
            sys.exit(f"Error: {failed} of {len(runs)} runs in {out} failed. Their {_OUTCOME} says why.")


class OptunaStorage(Callback):
    """Sets up the database of `hydra.sweeper.storage`, which Optuna 2 leaves uncommitted in SQLAlchemy 2."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        url = config.hydra.sweeper.get("storage")
        if isinstance(url, str) and not url.startswith("redis"):
            from optuna.storages import RDBStorage

            RDBStorage(url, engine_kwargs={"isolation_level": "AUTOCOMMIT"}).engine.dispose()


def _read(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / _OUTCOME).read_text("utf-8")))


def _score(outcome: dict[str, Any]) -> float:
    """Return the value to minimise."""
    value = outcome["metrics"].get(outcome["monitor"]) if "metrics" in outcome else outcome.get("score")
    if value is None:
        return math.inf
    return -float(value) if outcome.get("maximised") else float(value)


def _shown(outcome: dict[str, Any]) -> str:
    if "error" in outcome:
        return "failed"
    return f"{-_score(outcome) if outcome.get('maximised') else _score(outcome):.5g}"


def varied(settings: list[dict[str, Any]]) -> list[str]:
    """Return the options in which some runs differ."""
    return sorted({key for one in settings for key in one if any(s.get(key) != one[key] for s in settings)})


def flattened(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each option's dotted name and its value."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value

"""The folder of a training run, in which the run replaces only what it wrote itself."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ctlearn.errors import InputError
from ctlearn.io.atomic import atomic
from ctlearn.io.checkpoint import read_tensors

_OUTPUTS = ("config.yaml", "split.json", "model.ckpt", "metrics.json", "report.html")


class RunFolder:
    """The files of one run. `.ctlearn/` holds its lock, its scratch files and the hashes of its outputs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.last = path / "last.ckpt"
        self.model = path / "model.ckpt"
        self.best = path / "best"  # a checkpoint for each phase
        self.examples = path / ".ctlearn/examples"
        self._hashes = path / ".ctlearn/written"

    def state(self) -> dict[str, Any] | None:
        """Return the contents of last.ckpt, if a run has left one."""
        if not self.last.exists():
            return None
        state = read_tensors(self.last)
        begun = state["history"].get("stages") == {} and "global_step" not in state
        if "stage" not in state and not begun:
            raise InputError(
                f"{self.last} is not from ctlearn-train, which would replace it. Choose another out."
            )
        return state

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder's lock, unless another run does or the folder has files that are in the way."""
        if not self._hashes.parent.exists():  # so that a refusal leaves nothing behind
            self._check(self._released())
        self._hashes.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._hashes.with_name("lock"))
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another run is training in {self.path}. Wait for it, or choose another out."
            ) from None
        try:
            if not self._hashes.exists():
                self._hashes.write_text("".join(f"{one}\n" for one in self._released()))
            self._check(self._hashes.read_text().split())
            yield
        finally:
            lock.release()

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a path to write an output to, which then takes its name."""
        self._check(self._hashes.read_text().split(), [name])
        with atomic(self.path / name) as temporary:
            yield temporary
            with self._hashes.open("a") as hashes:
                print(_hash(temporary), file=hashes)

    def _released(self) -> list[str]:
        """Return the hashes of the outputs of a run that kept none. Its split.json tells that it is one."""
        state, split = self.state(), self.path / "split.json"
        if state and split.is_file() and split.read_bytes().split() == _split_file(state).split():
            return [_hash(self.path / name) for name in _OUTPUTS if (self.path / name).is_file()]
        return []

    def _check(self, own: list[str], names: Iterable[str] = _OUTPUTS) -> None:
        present = [self.path / name for name in names if (self.path / name).exists()]
        foreign = [path.name for path in present if not path.is_file() or _hash(path) not in own]
        if not self.last.exists():
            if self.model.exists():
                raise InputError(
                    f"{self.model} exists, with no last.ckpt to resume from. Choose another out."
                )
            foreign += ["best"] * self.best.exists()
        if foreign:
            raise InputError(
                f"{self.path} holds {', '.join(foreign)}, which this run did not write and would replace. "
                "Move that away, or choose another out."
            )


def _split_file(state: dict[str, Any]) -> bytes:
    return json.dumps(state["history"].get("split"), indent=1).encode()


def _hash(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()

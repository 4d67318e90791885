"""The finished work of one reconstruction, in a hidden folder that its processes and its restarts share."""

import dataclasses
import hashlib
import inspect
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from ctlearn._version import __version__
from ctlearn.errors import InputError
from ctlearn.io.atomic import atomic, partial_prefix
from ctlearn.memory import amount
from ctlearn.methods import Method

_SPOOL = "slabs-"  # in a spool's name, which tells it from the folder of a file that is being written


def fingerprint(method: Method, options: Mapping[str, Any], inputs: Iterable[Path]) -> str:
    """Return a digest of all that slabs depend on: the method's code and state, the options and the files."""
    files = set(inputs)
    with suppress(TypeError, OSError):  # a class that was typed at a prompt has no file
        files.add(Path(inspect.getfile(type(method))))
    stamps = []
    for file in sorted(Path(os.path.realpath(file)) for file in files if file.is_file()):
        status = file.stat()
        stamps.append([file, status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    attributes = {name: value for name, value in vars(method).items() if isinstance(value, int | float | str)}
    state = [type(method).__qualname__, method.options, attributes, method.state_dict()]
    text = json.dumps([__version__, state, options, stamps], default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _plain(value: object) -> object:
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return repr(value)


def remove_leftovers(path: Path, spools: bool = True) -> None:
    """Delete the hidden folders that stopped runs have left for a path."""
    path = Path(os.path.realpath(path))
    for folder in path.parent.glob(f"{partial_prefix(path)}*"):
        if spools or _SPOOL not in folder.name:
            shutil.rmtree(folder, ignore_errors=True)


class Spool:
    """The folder is named after the output and the job's `fingerprint`, so it holds no other job's slabs."""

    def __init__(self, output: Path, key: str) -> None:
        self._output = Path(os.path.realpath(output))
        self.folder = self._output.with_name(partial_prefix(self._output) + _SPOOL + key)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._claim = FileLock(self.folder / "claim.lock")

    def check_room(self, needed: int, what: str) -> None:
        """Refuse a job that needs more of the disk than there is. What it has stored already counts."""
        free = shutil.disk_usage(self.folder).free
        for folder in self.folder.parent.glob(f"{partial_prefix(self._output)}*") if free < needed else ():
            if folder == self.folder or _SPOOL not in folder.name:
                with suppress(FileNotFoundError):  # another process has just moved a file
                    free += sum(file.stat().st_size for file in folder.rglob("*"))
        if free < needed:
            raise InputError(
                f"{what} needs {amount(needed)} on disk, with its slabs, but {self.folder.parent} has "
                f"{amount(free)}. Choose another place, a smaller grid.shape, or binning."
            )

    def cores(self) -> list[range]:
        """Return the slices of each finished slab, in order."""
        names = (re.fullmatch(r"(\d+)-(\d+)", path.name) for path in self.folder.glob("*-*"))
        return sorted((range(int(name[1]), int(name[2]) + 1) for name in names if name), key=min)

    def put(self, core: range, arrays: Mapping[str, Tensor], facts: Mapping[str, Any]) -> Callable[[], None]:
        """Write a slab. Return the function that waits for the disk, and then marks the slab as finished."""
        with ExitStack() as stack:
            folder = stack.enter_context(atomic(self._slab(core), replace_folder=True))
            _save(folder, arrays)
            (folder / "facts.json").write_text(json.dumps(facts, default=str), "utf-8")
            return stack.pop_all().close

    def facts(self, core: range) -> dict[str, Any]:
        return dict(json.loads((self._slab(core) / "facts.json").read_text("utf-8")))

    def array(self, core: range, name: str) -> Tensor:
        """Return one of a slab's arrays. It is mapped, so only what is used is read."""
        return _load(self._slab(core) / f"{name}.npy")

    def remember(self, name: str, compute: Callable[[], Mapping[str, Tensor]]) -> dict[str, Tensor]:
        """Return named arrays, which are computed by the first process that asks, while the others wait."""
        folder = self.folder / name
        with FileLock(self.folder / f"{name}.lock"):
            if not folder.is_dir():
                arrays = compute()
                with atomic(folder) as temporary:
                    _save(temporary, arrays)
        return {file.stem: _load(file) for file in folder.glob("*.npy")}

    def agree(self, settings: object, propose: Callable[[], Any]) -> Any:
        """Return the plain values that the first process with these settings proposed."""
        file = self.folder / "plan.json"
        with FileLock(self.folder / "plan.lock"):
            stored = json.loads(file.read_text("utf-8")) if file.exists() else {}
            if stored.get("settings") != repr(settings):
                stored = {"settings": repr(settings), "plan": propose()}
                with atomic(file) as temporary:
                    temporary.write_text(json.dumps(stored), "utf-8")
        return stored["plan"]

    def claim(self, cores: list[range]) -> bool:
        """Return true if all of these slabs are finished, in just one of the processes that ask."""
        if self.cores() != cores:
            return False
        try:
            self._claim.acquire(blocking=False)
        except Timeout:
            return False
        return True

    def close(self, keep: bool) -> None:
        """Let go of the folder. It is deleted unless it is to be kept."""
        self._claim.release()
        if not keep:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _slab(self, core: range) -> Path:
        return self.folder / f"{core[0]}-{core[-1]}"


def _save(folder: Path, arrays: Mapping[str, Tensor]) -> None:
    folder.mkdir()
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values.contiguous().cpu().numpy())


def _load(file: Path) -> Tensor:
    return torch.from_numpy(np.load(file, "c"))

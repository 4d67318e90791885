"""Each patient is decoded once, into a file that is memory-mapped from then on."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from ctlearn._version import __version__
from ctlearn.io.atomic import atomic
from ctlearn.physics import Volume

Pair = tuple[Volume, Volume | None]  # the truth, and a low-dose image to scan in its place


@dataclass(frozen=True)
class Stored:
    """A slice or a volume in the cache. `fingerprints` tell its pixels again under another name."""

    file: Path
    offset: int
    dtype: str
    shape: list[int]  # (1 or 2, z, y, x): a Pair
    affine: list[list[float]]
    fingerprints: list[int] = field(repr=False)

    def read(self) -> Pair:
        hu = np.memmap(self.file, self.dtype, "r", self.offset, tuple(self.shape))
        truth, *paired = (Volume(np.array(part, np.float32), affine=self.affine) for part in hu)
        return truth, paired[0] if paired else None


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctlearn"


def cached(folder: Path, sources: list[Path], how: Any, decode: Callable[[], Iterable[Pair]]) -> list[Stored]:
    """Return the images that `decode` gives, from the cache."""
    entry = cache_entry(folder, sources, how, lambda path: _write(path, decode()))
    return [Stored(entry / "voxels", **item) for item in json.loads((entry / "index.json").read_text())]


def cache_entry(folder: Path, sources: list[Path], how: Any, write: Callable[[Path], None]) -> Path:
    """Return the folder that `write` makes. It runs again if `how` is new, or if a source has changed."""
    name = _digest([str(path.resolve()) for path in sources], how)
    entry = folder / f"{name}-{_digest(__version__, [_state(path) for path in sources])}"
    if not entry.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{name}.lock"):  # of the processes that start together, one decodes
            if not entry.exists():
                with atomic(entry) as temporary:
                    write(temporary)
            for stale in set(folder.glob(f"{name}-*")) - {entry}:
                shutil.rmtree(stale, ignore_errors=True)
    return entry


def _write(entry: Path, pairs: Iterable[Pair]) -> None:
    entry.mkdir()
    index = []
    with (entry / "voxels").open("wb") as stream:
        for truth, paired in pairs:
            hu = (truth.hu[None] if paired is None else torch.stack([truth.hu, paired.hu])).numpy()
            if np.abs(hu).max() < 2**15 and np.array_equal(hu, hu.round()):
                hu = hu.astype(np.int16)
            prints = [_fingerprint(image) for image in hu[0] if image.min() < image.max()]
            place = {"offset": stream.tell(), "dtype": hu.dtype.str, "shape": hu.shape}
            index.append(place | {"affine": truth.affine.tolist(), "fingerprints": prints})
            stream.write(np.ascontiguousarray(hu).data)
    (entry / "index.json").write_text(json.dumps(index))


def _fingerprint(image: np.ndarray) -> int:
    whole = image.clip(-1000, 2**15 - 1).round().astype("<i2")
    return int.from_bytes(hashlib.sha256(whole.tobytes()).digest()[:6])


def _state(path: Path) -> list[tuple[str, int, int, int]]:
    files = [Path(top, name) for top, _, names in os.walk(path, followlinks=True) for name in names]
    state = []
    for file in sorted(files or [path]):
        with suppress(FileNotFoundError):  # a dangling link
            stat = file.stat()
            state.append((str(file.relative_to(path)), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return state


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]

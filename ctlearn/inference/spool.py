"""The finished slabs of one reconstruction, in a hidden folder that its processes and its restarts share."""

import hashlib
import json
import math
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn._version import __version__
from ctlearn.errors import InputError, dims
from ctlearn.io.atomic import atomic
from ctlearn.io.results import Slabs
from ctlearn.memory import amount
from ctlearn.physics import Volume


def check_room(output: Path, shape: tuple[int, ...]) -> None:
    """Refuse an image whose slabs and result will not fit on the disk. Slabs that are there count as room."""
    folder = next(folder for folder in output.resolve().parents if folder.is_dir())
    needed, free = 8 * math.prod(shape), shutil.disk_usage(folder).free
    with suppress(FileNotFoundError):  # another process has just moved it
        free += sum(file.stat().st_size for file in folder.glob(".partial-*/*/*.npy")) if free < needed else 0
    if free < needed:
        raise InputError(
            f"An image of {dims(shape)} values needs {amount(needed)} on disk, with its slabs, but "
            f"{folder} has {amount(free)}. Choose another place, a smaller grid.shape, or binning."
        )


class Spool:
    """The folder is named after the job and its input files, so that it holds no other job's slabs."""

    def __init__(self, output: Path, job: Mapping[str, Any], inputs: Iterable[Path]) -> None:
        stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(inputs)]
        key = hashlib.sha256(json.dumps([__version__, job, stamps], default=str).encode()).hexdigest()
        self.folder = output.resolve().with_name(f".partial-{key[:16]}")
        self.folder.mkdir(parents=True, exist_ok=True)

    def has(self, slab: str) -> bool:
        return (self.folder / slab).is_dir()

    def put(self, slab: str, volumes: Mapping[str, Volume], facts: Mapping[str, Any]) -> None:
        """Store a slab's volumes, by name, and what the report will say of it."""
        places = {name: (v.hu.shape, v.affine.tolist(), v.source) for name, v in volumes.items()}
        with atomic(self.folder / slab, replace_folder=True) as folder:
            folder.mkdir()
            for k, volume in enumerate(volumes.values()):
                np.save(folder / f"{k}.npy", volume.hu.numpy())
            (folder / "facts.json").write_text(json.dumps({"volumes": places, **facts}, default=str), "utf-8")

    def facts(self, slab: str) -> dict[str, Any]:
        return dict(json.loads((self.folder / slab / "facts.json").read_text("utf-8")))

    def volumes(self, slabs: list[str]) -> dict[str, Slabs]:
        """Return each volume that these slabs make up, by name."""

        def reader(k: int) -> Iterator[np.ndarray]:
            return (np.load(self.folder / slab / f"{k}.npy") for slab in slabs)

        parts, found = [self.facts(slab)["volumes"] for slab in slabs], {}
        for k, (name, (shape, affine, source)) in enumerate(parts[0].items()):
            whole = (sum(part[name][0][0] for part in parts), *shape[1:])
            found[name] = Slabs(lambda k=k: reader(k), whole, np.array(affine), source)  # type: ignore[misc]
        return found

    def slice(self, slab: str, volume: int, index: int) -> np.ndarray:
        return np.array(np.load(self.folder / slab / f"{volume}.npy", "r")[index])

    def claim(self) -> bool:
        """Return true in just one of the processes that ask."""
        try:
            (self.folder / "claimed").touch(exist_ok=False)
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

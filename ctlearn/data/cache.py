"""Each patient is decoded once, into a file that is memory-mapped from then on."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from filelock import FileLock
from platformdirs import user_cache_path

from ctlearn._version import __version__
from ctlearn.io.atomic import atomic
from ctlearn.physics import Volume

Pair = tuple[Volume, Volume | None]  # the truth, and a low-dose image to scan in its place
_LAYOUT = 2  # raise it when entries are written or checked in another way


class Image(Protocol):
    """A slice, or for 3D methods a contiguous series, that is read when needed."""

    def read(self) -> Pair: ...


class Voxels(NamedTuple):
    """An image as it is stored."""

    hu: np.ndarray  # (1 or 2, z, y, x): a Pair
    spacing: tuple[float, ...]  # (z, y, x), in mm


@dataclass(frozen=True)
class Stored:
    """A slice or a volume in the cache. `fingerprints` tell its pixels again under another name."""

    file: Path
    offset: int
    dtype: str
    shape: list[int]
    affine: list[list[float]]
    fingerprints: list[int] = field(repr=False)

    def read(self) -> Pair:
        hu = stored_voxels(self).hu
        truth, *paired = (Volume(np.array(part, np.float32), affine=self.affine) for part in hu)
        return truth, paired[0] if paired else None


def stored_voxels(image: Image | Voxels) -> Voxels:
    """Return an image's voxels. Those in the cache are mapped into memory, and neither read nor converted."""
    if isinstance(image, Voxels):
        return image
    if isinstance(image, Stored):
        hu = np.memmap(image.file, image.dtype, "r", image.offset, tuple(image.shape))
        return Voxels(np.asarray(hu), tuple(np.linalg.norm(np.array(image.affine)[:3, 2::-1], axis=0)))
    volumes = [volume for volume in image.read() if volume is not None]
    return Voxels(np.stack([volume.hu.cpu().numpy() for volume in volumes]), volumes[0].spacing)


def fingerprints(images: Iterable[Image]) -> set[int]:
    """Return the hashes of the slices that came from files."""
    return {one for image in images if isinstance(image, Stored) for one in image.fingerprints}


def cached(
    folder: str | None, sources: list[Path], how: object, decode: Callable[[], Iterable[Pair]]
) -> list[Stored]:
    """Return the images that `decode` gives, from the cache."""
    entry = cache_entry(folder, sources, how, lambda path: _write(path, decode()))
    return [Stored(entry / "voxels", **item) for item in json.loads((entry / "index.json").read_text())]


def cache_entry(cache: str | None, sources: list[Path], how: object, write: Callable[[Path], None]) -> Path:
    """Return the folder that `write` makes. It runs again if `how` is new, or if a source has changed.

    The older entry stays, since another run may be reading it.
    """
    folder = Path(cache or user_cache_path("ctlearn", appauthor=False))
    states = [(str(path.resolve()), _state(path)) for path in sources]
    entry = folder / digest([__version__, _LAYOUT, how, states])
    if not entry.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(entry.with_suffix(".lock")):  # of the processes that start together, one decodes
            if not entry.exists():
                with atomic(entry) as temporary:
                    write(temporary)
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


def files_below(path: Path) -> list[Path]:
    """Return a folder's files at any depth, in order, or the file itself. Dangling links are left out."""
    files = [Path(top, name) for top, _, names in os.walk(path, followlinks=True) for name in names]
    return sorted(filter(Path.is_file, files or [path]))


def _state(path: Path) -> list[tuple[str, int, int, int]]:
    stats = {str(file.relative_to(path)): file.stat() for file in files_below(path)}
    return [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats.items()]


def digest(values: object) -> str:
    """Return a short hash of containers, arrays and dataclasses."""

    def plain(value: object) -> object:
        if hasattr(value, "tolist"):
            return value.tolist()
        return vars(value) if is_dataclass(value) else str(value)

    return hashlib.sha256(json.dumps(values, default=plain).encode()).hexdigest()[:16]

"""The LoDoPaB-CT and 2DeteCT data sets, read as they are downloaded, one slice at a time."""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import tifffile
import torch

from ctlearn.data.simulated import Batch
from ctlearn.data.split import PARTS, Split
from ctlearn.errors import InputError, about, dims, listing
from ctlearn.geometry import FanBeam, Grid, ParallelBeam
from ctlearn.io.checks import decoding, notice
from ctlearn.operators import FBP
from ctlearn.physics import Scan
from ctlearn.preprocessing.counts import to_line_integrals


class Sample(NamedTuple):
    """One slice or volume, read when it is needed. Samples of one `kind` can share a batch."""

    read: Callable[[], Batch]
    kind: Hashable


class Collection(NamedTuple):
    """Each object's samples, which are listed on demand, its files, and what a public set prescribes."""

    objects: dict[str, Callable[[], Sequence[Sample]]]
    files: dict[str, list[Path]]
    split: Split | None = None
    name: str | None = None


# Leuschner et al., Sci. Data 8:109 (2021). Both arrays are divided by the attenuation of 3071 HU, per metre.
_LODOPAB_PEAK, _LODOPAB_WIDTH, _LODOPAB_PHOTONS, _LODOPAB_WATER = 81.35858, 260.0, 4096, 0.02
_LODOPAB_PARTS = {"train": "train", "validation": "val", "test": "test"}
_LODOPAB_FILE = re.compile(r"observation_((train|validation|test)_\d+)\.hdf5")

# Kiss et al., Sci. Data 10:576 (2023), with the split of their benchmark (2025). Lengths are in mm.
_DETECT_DETECTOR, _DETECT_DISTANCES = 1912 * 0.0748, (431.019989, 529.000488)
_DETECT_SPLIT = {"train": range(1, 3931), "val": range(3931, 4481), "test": range(4531, 5001)}
_DETECT_SHIFTED = (range(1, 2831), range(5521, 5871))  # measured before the detector was replaced


def lodopab(scans: Path, references: Path | None) -> Collection | None:
    """Return LoDoPaB-CT with each file as an object, or None if the folder holds none of it."""
    matches = {file: _LODOPAB_FILE.fullmatch(file.name) for file in _below(scans, "*.hdf5")}
    found = {match: file for file, match in matches.items() if match}
    if not found:
        return None
    truths = {file.name: file for file in _below(references, "ground_truth_*.hdf5")} if references else {}
    objects: dict[str, Callable[[], Sequence[Sample]]] = {}
    split: Split = {part: [] for part in PARTS}
    for match, file in sorted(found.items(), key=lambda item: item[0][1]):
        wanted = f"ground_truth_{match[1]}.hdf5"
        truth = truths.get(wanted)
        if references and truth is None:
            raise InputError(f"{file} has no {wanted} under {references}.")
        objects[match[1]] = partial(_lodopab_samples, file, truth)
        split[_LODOPAB_PARTS[match[2]]].append(match[1])
    return Collection(objects, {match[1]: [file] for match, file in found.items()}, split, "lodopab")


def _lodopab_samples(file: Path, truth: Path | None) -> list[Sample]:
    with decoding(file, "a LoDoPaB-CT file"), h5py.File(file) as stored:
        total, views, bins = stored["data"].shape
        used = total
        while used and not stored["data"][used - 1].any():  # the last file of each part is filled with zeros
            used -= 1
    side = round((bins - 1) / math.sqrt(2))
    if truth:
        with decoding(truth, "a LoDoPaB-CT file"), h5py.File(truth) as stored:
            shape = stored["data"].shape
        if len(shape) != 3 or shape[0] < used or shape[0] > total or shape[1] != shape[2]:
            raise InputError(f"{truth} is {dims(shape)}, but {file.name} calls for {used} square images.")
        side = shape[1]
    angles = (torch.arange(views, dtype=torch.float64) + 0.5) * math.pi / views
    beam = ParallelBeam(angles, bins, _LODOPAB_WIDTH * math.sqrt(2) / bins)
    grid = Grid((side, side), _LODOPAB_WIDTH / side)

    def one(path: Path, k: int) -> torch.Tensor:
        with decoding(path, "a LoDoPaB-CT file"), h5py.File(path) as stored:
            return torch.from_numpy(stored["data"][k : k + 1].astype(np.float32)) * _LODOPAB_PEAK

    def read(k: int) -> Batch:
        scan = Scan(one(file, k), beam, grid, _LODOPAB_PHOTONS, water=_LODOPAB_WATER)
        return Batch(scan, truth and one(truth, k).mT.contiguous() / 1000)  # it is stored x first

    return [Sample(partial(read, k), (views, bins, side)) for k in range(used)]


def detect(scans: Path, references: Path | None, mode: int) -> Collection | None:
    """Return 2DeteCT with each slice as an object, or None if the folder holds none of it.

    The reference is the reconstruction of mode 2, or failing that, the FBP of its sinogram.
    """

    def slices(root: Path, name: str) -> dict[str, Path]:
        files = _below(root, f"slice{'[0-9]' * 5}/{name}")
        return {file.parents[1].name: file for file in sorted(files, key=lambda file: file.parts[-3])}

    found = slices(scans, f"mode{mode}/sinogram.tif")
    if not found:
        if slices(scans, "mode[123]/sinogram.tif"):
            raise InputError(f"{scans} holds 2DeteCT, but none of its mode {mode}. Set data.mode.")
        return None
    truths: dict[str, Path] = {}
    if references:
        truths = slices(references, "mode2/sinogram.tif") | slices(references, "mode2/reconstruction.tif")
        missing = [name for name in found if name not in truths]
        if missing:
            raise InputError(f"{references} has no mode2/reconstruction.tif of {listing(missing)}.")
    objects: dict[str, Callable[[], Sequence[Sample]]] = {
        name: partial(_detect_samples, file, truths.get(name)) for name, file in found.items()
    }
    split = {part: [n for n in found if int(n[5:]) in numbers] for part, numbers in _DETECT_SPLIT.items()}
    if references and not (split["val"] or split["test"]):
        message = (
            "It holds no validation or test slice of 2DeteCT's own split, so its last ones are held out."
        )
        notice(scans, message)
        names, held = list(found), min(math.ceil(0.1 * len(found)), len(found) // 2)
        first, second = max(len(names) - 2 * held, 1), len(names) - held
        split = {"train": names[:first], "val": names[first:second], "test": names[second:]}
    return Collection(objects, {name: [file] for name, file in found.items()}, split, "2detect")


def _detect_samples(file: Path, truth: Path | None) -> list[Sample]:
    shifted = any(int(file.parents[1].name[5:]) in numbers for numbers in _DETECT_SHIFTED)

    def read() -> Batch:
        if truth is not None and truth.name == "sinogram.tif":
            full = _detect_scan(truth, shifted)
            image = FBP(full.geometry, full.grid)(full.sinogram)
            return Batch(_detect_scan(file, shifted), image, full)
        scan = _detect_scan(file, shifted)
        if truth is None:
            return Batch(scan, None)
        stored = _tiff(truth)
        if stored.shape != scan.grid.shape:
            raise InputError(f"{truth} is {dims(stored.shape)}, but should be {dims(scan.grid.shape)}.")
        # Its y points up, and its values are per pixel.
        return Batch(scan, torch.from_numpy(stored).flip(0)[None] / scan.grid.spacing[0])

    return [Sample(read, (shifted, truth and truth.name))]


def _detect_scan(file: Path, shifted: bool) -> Scan:
    """Bin the detector by two and drop the view at 360°, as the set's authors do."""

    def binned(name: str) -> np.ndarray:
        values = np.atleast_2d(_tiff(file.with_name(name)))
        return values[:, :-1:2] + values[:, 1::2]

    counts, dark = binned(file.name)[:-1], binned("dark.tif").mean(0, keepdims=True)
    flat = np.concatenate([binned("flat1.tif"), binned("flat2.tif")]).mean(0, keepdims=True)
    (views, bins), (near, far) = counts.shape, _DETECT_DISTANCES
    with about(file):
        if not bins == flat.shape[1] == dark.shape[1]:
            raise InputError("Its flats and its dark are not as wide as it is.")
        to_line_integrals(counts, flat, dark, view_axis=0)
    angles = torch.arange(views, dtype=torch.float64) * math.tau / views
    beam = FanBeam(angles, bins, _DETECT_DETECTOR / bins, near, far, offset=-bins / 956 * shifted)
    side, width = round(1024 * bins / 956), _DETECT_DETECTOR * near / far
    # Their images are rows and columns 511 to 1534 of 2048, which is one pixel off the axis.
    return Scan(counts[None], beam, Grid((side, side), width / side, (width / 1024, -width / 1024)))


def _tiff(path: Path) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"{path}: There is no such file.")
    with decoding(path, "a TIFF file"):
        return np.squeeze(tifffile.imread(path)).astype(np.float32)


def _below(root: Path, pattern: str) -> list[Path]:
    """List the matches in a folder, or up to two folders down, where archives unpack."""
    if root.is_file():
        return [root] if root.match(pattern) else []
    return [file for depth in range(3) for file in root.glob("*/" * depth + pattern)]

"""A volume in a file whose header places it with an affine: NIfTI, NRRD or MetaImage."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypedDict

import nibabel
import numpy as np

from ctlearn.errors import InputError, about, dims, positive
from ctlearn.io.checks import decoding, notice
from ctlearn.io.hounsfield import check_hu
from ctlearn.io.series import LONGEST_STEP, Series
from ctlearn.io.stacking import drift, in_lps_order, normal_of, stack
from ctlearn.physics import Volume
from ctlearn.physics.volume import as_affine

NO_ORIENTATION = "Its header gives no orientation, so its axes were taken as left, back and head."
NO_SPACING = "Its header gives no voxel size along some axis."
_SCALE = ("units", "water", "scale_factor", "add_offset")


class Facts(TypedDict):
    """What a writer records of a volume. In `units`, its values are scale_factor × stored + add_offset."""

    shape: tuple[int, ...]
    affine: list[list[float]]
    spacing: list[float]
    units: str  # "hu" or "attenuation"
    unit: str  # the label of values that are stored as if they were HU
    water: float
    description: str
    dtype: str
    scale_factor: float
    add_offset: float


class Header(NamedTuple):
    kind: str  # the format's name
    shape: tuple[int, ...]  # (z, y, x), as stored
    affine: np.ndarray  # from an (x, y, z, 1) index to LPS millimetres
    is_mask: bool  # of 8 bits
    doubts: list[str]  # what had to be assumed, which reading the voxels warns of
    unsized: str  # why the voxel size is not known, if it is not
    facts: Mapping[str, Any]  # those of `Facts` that it records


class FileSeries(Series):
    """One volume of a file. `load` returns its stored values."""

    def __init__(self, path: Path, header: Header, load: Callable[[], np.ndarray], label: str = "") -> None:
        self._header, self._load, self._label = header, load, label
        self.is_mask, self.sized = header.is_mask, not header.unsized
        affine = as_affine("Its affine", header.affine).numpy()
        along = int(nibabel.io_orientation(affine)[:, 0].argmax())  # the stored axis that is nearest to z
        length, step = header.shape[2 - along], affine[:3, along] * np.sign(affine[2, along])
        middle = affine[:3, :3] @ (np.array(header.shape[::-1]) - 1) / 2 + affine[:3, 3]
        self.centers = middle + (np.arange(length) - (length - 1) / 2)[:, None] * step
        self.files, self.axial, self.description = (path,), True, path.name + label
        self.contiguous = length >= 3 and bool(np.linalg.norm(step) <= LONGEST_STEP)

    def with_spacing(self, spacing: tuple[float, ...] | None) -> "FileSeries":
        """Return the series with this (z, y, x) voxel size, unless its header gives one."""
        if self.sized or spacing is None:
            return self
        affine = self._header.affine.copy()
        affine[:3] *= np.append(spacing[::-1] / np.linalg.norm(affine[:3, :3], axis=0), 1)
        header = self._header._replace(affine=affine, unsized="")
        series = FileSeries(self.files[0], header, self._load, self._label)
        series.sized = False
        return series

    def read(self) -> Volume:
        volume = self._stored()
        hu, affine = volume.hu.numpy(), volume.affine.numpy()
        steps, origins = affine[:3, :2].T, affine[:3, 3] + np.arange(len(hu))[:, None] * affine[:3, 2]
        if not drift(steps, origins).any():
            return volume
        with about(self.files[0]):
            hu, affine = stack(hu, hu.shape[1:], steps, origins, affine[:3, 2] @ normal_of(steps))
        notice(
            self.files[0],
            f"The slices are sheared. They were resampled onto a rectangular grid of {dims(hu.shape)}.",
        )
        return in_lps_order(hu, affine)

    def slices(self) -> Iterator[Volume]:
        volume = self._stored()
        for z, hu in enumerate(volume.hu):
            affine = volume.affine.clone()
            affine[:, 3] += z * affine[:, 2]
            yield Volume(hu, affine=affine)

    def _stored(self) -> Volume:
        path, header = self.files[0], self._header
        if header.unsized:
            raise InputError(f"{path}: {header.unsized} Give spacing=[z,y,x], in mm.")
        with decoding(path, header.kind):
            volume = in_lps_order(
                stored_to_hu(self._load(), header.facts).reshape(header.shape), header.affine
            )
        for doubt in header.doubts:
            notice(path, doubt)
        check_hu(path, volume.hu.numpy())
        return volume


def stored_to_hu(values: np.ndarray, facts: Mapping[str, Any]) -> np.ndarray:
    """Return stored values as float32 HU, by the scale and the units that their file records."""
    hu = np.array(values, np.float32)
    hu *= float(facts.get("scale_factor", 1))
    hu += float(facts.get("add_offset", 0))
    if facts.get("units") == "attenuation":
        hu = hu * (1000 / positive("water", float(facts["water"]))) - 1000
    return hu


def scale_fields(facts: Facts) -> dict[str, object]:
    """Return the fields of a text header that say how its values become HU."""
    return {f"ctlearn_{name}": value for name, value in facts.items() if name in _SCALE}


def recorded_scale(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the facts that `scale_fields` stored. A header that gives only water's holds attenuation."""
    facts = {name: fields[f"ctlearn_{name}"] for name in _SCALE if f"ctlearn_{name}" in fields}
    return {"units": "attenuation"} | facts if facts else {}


def embed(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return the affine of an image or a volume, from each axis's step and the first voxel's place."""
    affine = np.eye(4)
    affine[: steps.shape[1], : len(steps)], affine[: len(origin), 3] = steps.T, origin
    if len(steps) == 2:
        affine[:3, 2] = normal_of(affine[:3, :2].T)
    return affine


def header_text(text: str) -> str:
    """Return text as one line of ASCII, which a header can hold."""
    return " ".join(text.encode("ascii", "replace").decode().split())


def data_file(header: Path, name: str) -> Path:
    """Return the file of voxels that a header names."""
    path = header.parent / name
    if not path.is_file():
        raise InputError(f"Its voxels are in {name}, which is missing. Copy that file too.")
    return path


def check_inflation(stream: BinaryIO, size: int) -> None:
    """Refuse a gzip or zlib stream that is cut short or holds more than `size` bytes, in little memory."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    while not inflater.eof:
        packed = inflater.unconsumed_tail or stream.read(1 << 20)
        length = len(inflater.decompress(packed, 1 << 24))
        size -= length
        if size < 0 or not (packed or length):
            raise EOFError

"""Opens DICOM files, with the liberties that old writers and anonymisers take."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, uid

DICOM_SUFFIXES = (".dcm", ".ima")
_RETIRED = {"ImagePositionPatient": "ImagePosition", "ImageOrientationPatient": "ImageOrientation"}
_IMPLIED = {"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "PixelRepresentation": 0}


def open_dicom(path: Path, pixels: bool) -> Dataset | None:
    """Return a file's dataset, or None if it is not DICOM."""
    with path.open("rb") as stream:
        start = stream.read(132)
        # Old archives leave out the preamble, and begin with an element of group 2 or 8, or a group's length.
        bare = start[:4:3] in (b"\2\0", b"\x08\0") and start[1] == 0
        bare = bare or start[:3] == b"\0\x08\0" or start[:8] == b"\0\0\0\0\4\0\0\0"
        if start[128:] != b"DICM" and not bare:
            if path.suffix.lower() in DICOM_SUFFIXES:
                raise EOFError
            return None
        stream.seek(0)
        dataset = pydicom.dcmread(stream, stop_before_pixels=not pixels, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    if pixels:
        for keyword, implied in (_IMPLIED | {"BitsStored": dataset.get("BitsAllocated")}).items():
            if dataset.get(keyword) in (None, ""):
                setattr(dataset, keyword, implied)
    return dataset


def value_of(dataset: Dataset, keyword: str) -> Any:
    """Return an attribute's value, its text if that is not of its type, or None if it is absent or empty."""
    if keyword not in dataset:
        return value_of(dataset, _RETIRED[keyword]) if keyword in _RETIRED else None
    try:
        value = dataset[keyword].value
    except (ValueError, TypeError, OverflowError):
        value = dataset.get_item(keyword).value
    value = value.decode("latin-1").strip("\0 ") if isinstance(value, bytes) else value
    return None if value is None or (isinstance(value, str) and not value.strip("\\ ")) else value


def as_text(value: Any) -> str:
    if isinstance(value, pydicom.multival.MultiValue):
        return "\\".join(map(str, value))
    return "" if value is None else str(value).strip()


def as_numbers(value: Any, count: int) -> np.ndarray | None:
    """Return so many numbers, with decimal points or commas, or None if the value is anything else."""
    words = re.split(r"[\\/ ]+", as_text(value))
    if len(words) == 1 < count:
        words = words[0].split(",")
    try:
        numbers = np.array([word.replace(",", ".") for word in words], float)
    except ValueError:
        return None
    return numbers if len(numbers) == count and (abs(numbers) < 1e9).all() else None

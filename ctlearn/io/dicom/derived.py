"""Writes a volume as a derived CT series, which an archive files beside the series that it came from."""

import math
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import DataElement, Dataset, FileMetaDataset, config, uid
from pydicom.datadict import dictionary_VR
from pydicom.valuerep import format_number_as_ds, validate_value

from ctlearn._version import __version__
from ctlearn.errors import InputError, dims
from ctlearn.io.checks import notice
from ctlearn.io.dicom.frames import HISTORY, STUDY

_IMPLEMENTATION = uid.UID("2.25.204719523366120871498357216904713655817")
_STEPS = 100  # to one mg/mL of a concentration
_INT16 = np.iinfo(np.int16)


def write_series(
    folder: Path, slabs: Callable[[], Iterable[np.ndarray]], facts: dict[str, Any], source: dict[str, str]
) -> None:
    """Write one file per slice, in whole HU unless their range needs coarser steps to fit 16 bits."""
    affine, shape, spacing = np.array(facts["affine"]), facts["shape"], facts["spacing"]
    directions = (affine[:3, :2] / spacing[:0:-1]).T
    if abs(directions[0] @ directions[1]) > 0.02 or max(shape[1:]) > 65535:
        raise InputError(
            f"DICOM cannot hold these {dims(shape[1:])} slices: too large or skewed. Use .nii.gz."
        )
    steps = _STEPS if facts.get("unit") == "mg/mL" else 1
    ends = [round(steps * float(end)) for slab in slabs() for end in (slab.min(), slab.max())]
    low, high = min(ends), max(ends)
    intercept = 0 if low >= _INT16.min and high <= _INT16.max else (low + high + 1) // 2
    slope = max(1, math.ceil((high - intercept) / _INT16.max), math.ceil((low - intercept) / _INT16.min))
    if slope > 1 and steps == 1:
        notice(folder.name, f"Values from {low:g} to {high:g} HU fit 16 bits only in steps of {slope:g} HU.")

    image = _series_header(source, facts["description"])
    image.Rows, image.Columns = shape[1:]
    image.PixelSpacing, image.SliceThickness = _decimals(spacing[1:]), _decimals(spacing[:1])
    image.ImageOrientationPatient = _decimals(directions.ravel())
    image.RescaleSlope, image.RescaleIntercept = _decimals([slope / steps, intercept / steps])
    if steps > 1:
        width = max(high / steps, 1)
        image.RescaleType, (image.WindowCenter, image.WindowWidth) = "MGML", _decimals([width / 2, width])
    folder.mkdir()
    for z, pixels in enumerate(pixels for slab in slabs() for pixels in slab):
        image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid(None)
        image.InstanceNumber = z + 1
        image.ImagePositionPatient = _decimals((affine @ [0, 0, z, 1])[:3])
        stored = np.rint((np.rint(steps * pixels, dtype=float) - float(intercept)) / float(slope))
        image.add_new("PixelData", "OW", stored.astype("<i2").tobytes())
        image.save_as(folder / f"{z + 1:05d}.dcm", enforce_file_format=True)


def written_here(path: Path) -> bool:
    """Whether `write_series` wrote this file."""
    try:
        return pydicom.filereader.read_file_meta_info(path).ImplementationClassUID == _IMPLEMENTATION
    except Exception:  # whatever else it is, it is not ours
        return False


def _decimals(values: np.ndarray | tuple[float, ...] | list[float]) -> list[str]:
    return [format_number_as_ds(round(float(value), 10) + 0.0) for value in values]


def _series_header(source: dict[str, str], description: str) -> Dataset:
    image, now = Dataset(), datetime.now()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.file_meta.ImplementationClassUID = _IMPLEMENTATION
    image.file_meta.ImplementationVersionName = f"ctlearn {__version__}"[:16]
    date, time = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    name = " ".join(f"ctlearn {description}".replace("\\", "/").split())
    attributes = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "SeriesInstanceUID": uid.generate_uid(None),
        "SeriesNumber": 9000,  # after the scanner's own series
        "SeriesDescription": name.encode()[:64].decode(errors="ignore"),
        "DerivationDescription": f"{name[:200]}. For research, not for diagnosis.",
        "Manufacturer": "ctlearn",
        "SoftwareVersions": __version__,
        **dict.fromkeys(("SeriesDate", "ContentDate"), date),
        **dict.fromkeys(("SeriesTime", "ContentTime"), time),
        **dict.fromkeys(("ReferringPhysicianName", "KVP", "AcquisitionNumber", "Laterality")),
        **dict.fromkeys(key for key in STUDY if key not in HISTORY),
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "RescaleType": "HU",
        "WindowCenter": "40",
        "WindowWidth": "400",
        "FrameOfReferenceUID": uid.generate_uid(None),
    }
    source = {key: source[key] for key in STUDY if key in source and _is_valid(key, source[key])}
    if "StudyInstanceUID" not in source:
        study = uid.generate_uid(None)
        attributes |= {"StudyInstanceUID": study, "StudyDate": date, "StudyTime": time, "StudyID": "1"}
        attributes |= {"PatientID": f"ctlearn-{study[-12:]}"}
    if source.get("PatientIdentityRemoved") == "YES":
        attributes["DeidentificationMethod"] = "as in the source series"
    for keyword, value in (attributes | source).items():
        image.add(DataElement(keyword, dictionary_VR(keyword), value, validation_mode=config.IGNORE))
    return image


def _is_valid(keyword: str, value: str) -> bool:
    """Anonymisers leave such things as a date of "unknown". Identifiers are repeated as they are."""
    if keyword == "PatientSex":
        return value in ("M", "F", "O")
    try:
        if dictionary_VR(keyword) in ("DA", "TM", "CS"):
            validate_value(dictionary_VR(keyword), value, config.RAISE)
    except ValueError:
        return False
    return True

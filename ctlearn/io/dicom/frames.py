"""Single CT images: where a header says that they lie, and their pixels in HU."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.pixels import apply_modality_lut

from ctlearn.errors import InputError, dims
from ctlearn.io.checks import check_voxels, decoding, notice
from ctlearn.io.dicom.decoder import decode
from ctlearn.io.dicom.header import as_numbers, as_text, open_dicom, value_of
from ctlearn.io.hounsfield import AIR, clear_bright_padding, reaching_a_corner
from ctlearn.io.stacking import normal_of

# What tells who was scanned, and when.
IDENTITY = (
    *("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex"),
    *("StudyDate", "StudyTime", "StudyID", "StudyDescription", "AccessionNumber"),
)
# What was done to the source, and stays true of all that is derived from it.
HISTORY = ("LossyImageCompression", "PatientIdentityRemoved", "DeidentificationMethod")
# What a derived series must repeat for an archive to file it under the same patient and study.
STUDY = (
    *IDENTITY,
    *HISTORY,
    "StudyInstanceUID",
    "FrameOfReferenceUID",
    "PositionReferenceIndicator",
    "PatientPosition",
)
# What may tell apart several passes over the same positions within one series.
PASSES = (
    *("NominalPercentageOfCardiacPhase", "TemporalPositionIdentifier", "TemporalPositionIndex", "StackID"),
    *("AcquisitionNumber", "ConvolutionKernel", "KVP", "ImageType"),
)
_LABELS = ("SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "RescaleType")
_ORDINALS = ("SliceLocation", "InstanceNumber", "SpacingBetweenSlices")
_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence", "FrameContentSequence"),
    *("PixelValueTransformationSequence", "CardiacSynchronizationSequence"),
)
_CT = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
_FOCAL_CENTRE = 0x70311001  # a private tag of DICOM-CT-PD
PROJECTIONS = "projection data"
CAPTURE = "a secondary capture with no position"


class NotAnImage(Exception):
    """A sound file that holds no CT slice. The message is what it holds instead."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One CT image, as its header describes it."""

    path: Path
    index: int | None  # within a multi-frame file
    shape: tuple[int, int]
    origin: np.ndarray  # the first pixel, in LPS millimetres
    steps: np.ndarray  # (2, 3): to the next pixel along a row, and down a column
    placed: bool  # whether the header gives the position and the orientation, or they are assumed
    thickness: float
    rescale: tuple[float, float] | None  # slope, intercept
    tags: dict[str, str]
    ordinals: tuple[float | None, ...] = ()  # SliceLocation, InstanceNumber and the slices' nominal distance
    doubts: tuple[str, ...] = ()  # what had to be assumed, which reading the pixels warns of
    sized: bool = True  # whether the header gives the pixel size

    @property
    def center(self) -> np.ndarray:
        return self.origin + (np.array(self.shape[::-1]) - 1) / 2 @ self.steps

    def __str__(self) -> str:
        return self.path.name if self.index is None else f"frame {self.index + 1} of {self.path.name}"


def read_frames(path: Path, spacing: tuple[float, ...] | None = None) -> list[Frame]:
    """Return the CT slices that a file's header describes.

    A (z, y, x) `spacing` serves files that record none, and lets secondary captures count as slices.
    """
    with decoding(path, "DICOM"):
        header = open_dicom(path, pixels=False)
        other = _other_content(header)
        if not other or (other == CAPTURE and spacing):
            if header is None or not header.get("Rows") or not header.get("Columns"):
                raise EOFError
            count = int(header.get("NumberOfFrames") or 1)
            check_voxels((count, header.Rows, header.Columns), np.int16)
            shared = [*_items((header.get("SharedFunctionalGroupsSequence") or [Dataset()])[0]), header]
            groups = header.get("PerFrameFunctionalGroupsSequence") or []
            if groups and len(groups) != count:
                raise InputError(f"It claims {count} frames but places {len(groups)}. Export it again.")
            if count > path.stat().st_size / 8:
                raise InputError(f"It claims {count} frames but is too short for them. Copy it again.")
            frames = [
                _frame(path, index if count > 1 else None, [*_items(own), *shared], spacing)
                for index, own in enumerate(groups or [Dataset()])
            ]
            if count > 1 and not any("PlanePositionSequence" in own for own in groups):
                return _spread(frames * (count // len(frames)), header)
            return frames
    raise NotAnImage(other)


def read_images(frames: Iterable[Frame]) -> Iterator[np.ndarray]:
    """Yield each frame's pixels in HU. A multi-frame file is opened once."""
    path, dataset, warned = None, None, False
    for frame in frames:
        with decoding(frame.path, "DICOM"):
            if frame.path != path:
                path, dataset = frame.path, open_dicom(frame.path, pixels=True)
            assert dataset is not None
            stored = _stored(dataset, frame)
            if dataset.get("ModalityLUTSequence"):
                hu = apply_modality_lut(stored, dataset).astype(np.float32)
            else:
                slope, intercept = frame.rescale or (1.0, 0.0)
                hu = (stored * slope + intercept).astype(np.float32)
            _clear_padding(hu, stored, dataset)
        cleared = clear_bright_padding(hu[None])
        if cleared and not warned:
            notice(frame.path, cleared)
            warned = True
        yield hu


def _other_content(header: Dataset | None) -> str | None:
    if header is None:
        return "another format"
    kinds = [header.file_meta.get("MediaStorageSOPClassUID"), header.get("SOPClassUID")]
    kinds = [uid.UID(kind) for kind in kinds if kind]
    # An anonymiser may have replaced these too, with UIDs that name nothing.
    kinds, modality = [kind for kind in kinds if kind.type] or kinds, header.get("Modality")
    if _FOCAL_CENTRE in header or uid.RawDataStorage in kinds:
        return PROJECTIONS
    if "LOCALIZER" in as_text(header.get("ImageType")).upper():
        return "a localizer"
    if (header.get("SamplesPerPixel") or 1) != 1:
        return "a colour picture"
    if not kinds:
        return None if modality in (None, "", "CT", "OT") else f"an image of modality {modality}"
    # Converters store real slices as secondary captures; a screenshot has no position.
    placed = value_of(header, "ImagePositionPatient") or header.get("PerFrameFunctionalGroupsSequence")
    capture = "Secondary Capture" in kinds[0].name and modality in (None, "", "CT", "OT")
    if any(kind in _CT for kind in kinds) or (placed and (modality == "CT" or capture)):
        return None
    return CAPTURE if capture else kinds[0].name.removesuffix(" Storage")


def _items(groups: Dataset) -> list[Dataset]:
    return [item for name in _GROUPS for item in groups.get(name) or []]


def _frame(path: Path, index: int | None, places: list[Dataset], given: tuple[float, ...] | None) -> Frame:
    """Describe one image. `places` are where an attribute may stand, from its own groups to the header."""
    doubts: list[str] = []

    def find(keyword: str) -> list[Any]:
        values = (value_of(place, keyword) for place in places)
        return [value for value in values if value is not None]

    def numbers(keyword: str, count: int) -> np.ndarray | None:
        found = [as_numbers(value, count) for value in find(keyword)]
        if found and found[0] is None:
            raise InputError(
                f"Its {keyword} is {as_text(find(keyword)[0])}, so it cannot be used. Export it again."
            )
        # The header may repeat the first frame's position.
        if keyword != "ImagePositionPatient" and any(
            v is not None and not np.allclose(v, np.array(found[0]), 1e-3, 1e-3) for v in found[1:]
        ):
            doubts.append(f"Its header and its frames disagree on {keyword}. The frames' own was used.")
        return found[0] if found else None

    def optional(keyword: str) -> float | None:
        values = (as_numbers(value, 1) for value in find(keyword))
        return next((value.item() for value in values if value is not None), None)

    shape = int(places[-1].Rows), int(places[-1].Columns)
    location, number, between = map(optional, _ORDINALS)
    thickness = abs(optional("SliceThickness") or 0) or (given[0] if given else 1.0)
    step = given[0] if given else abs(between or 0) or thickness
    origin, turn = numbers("ImagePositionPatient", 3), numbers("ImageOrientationPatient", 6)
    directions = np.eye(3)[:2] if turn is None else turn.reshape(2, 3)
    spacing = numbers("PixelSpacing", 2)
    sized = spacing is not None
    diameter = optional("ReconstructionDiameter")
    if not sized and given:
        spacing = np.array(given[1:])
    elif not sized and diameter:
        spacing = np.full(2, diameter / shape[1])
        doubts.append(
            f"Its PixelSpacing is missing, so {spacing[0]:.4g} mm follows from its ReconstructionDiameter."
        )
    if spacing is None:
        raise InputError("Its PixelSpacing is missing. Give spacing=[z,y,x], in mm.")
    if not np.allclose(directions @ directions.T, np.eye(2), atol=0.02):
        raise InputError(
            f"Its ImageOrientationPatient, {directions.tolist()}, is not two directions at right angles."
        )
    if spacing.min() < 1e-6:
        raise InputError(f"Its PixelSpacing is {spacing.tolist()}, but must be above zero. Export it again.")
    slope, intercept = (numbers(keyword, 1) for keyword in ("RescaleSlope", "RescaleIntercept"))
    steps = directions / np.linalg.norm(directions, axis=1, keepdims=True) * spacing[::-1, None]
    depth = step * (number or 0) if location is None else location  # where a position was removed
    rescale = None
    if slope is not None or intercept is not None:
        rescale = (float(np.sum(slope or 1)), float(np.sum(intercept or 0)))
    texts = {key: as_text(next(iter(find(key)), None)) for key in (*STUDY, *PASSES, *_LABELS)}
    return Frame(
        path,
        index,
        shape,
        origin=depth * normal_of(steps) if origin is None else origin,
        steps=steps,
        placed=origin is not None and turn is not None,
        thickness=thickness,
        rescale=rescale,
        tags={key: text for key, text in texts.items() if text},
        ordinals=(location, number, step),
        doubts=tuple(dict.fromkeys(doubts)),
        sized=sized,
    )


def _spread(frames: list[Frame], header: Dataset) -> list[Frame]:
    """Place the frames of an older multi-frame file, which gives one position for all."""
    first, doubts = frames[0], frames[0].doubts
    for keyword in ("GridFrameOffsetVector", "SliceLocationVector"):
        depths = as_numbers(value_of(header, keyword), len(frames))
        if depths is not None:
            break
    else:
        backward = (as_numbers(value_of(header, "SpacingBetweenSlices"), 1) or 0) < 0
        depths = np.arange(len(frames)) * (first.ordinals[2] or 1) * (-1 if backward else 1)
        doubts += (
            f"Its frames have no positions, so they were stacked in order, {abs(depths[1]):g} mm apart.",
        )
    normal = np.cross(*first.steps) / np.linalg.norm(np.cross(*first.steps))
    return [
        replace(frame, index=k, origin=first.origin + (depth - depths[0]) * normal, doubts=doubts)
        for k, (frame, depth) in enumerate(zip(frames, depths, strict=True))
    ]


def _stored(dataset: Dataset, frame: Frame) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    count = int(dataset.get("NumberOfFrames") or 1)
    size = dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
    if count > 1 and syntax in uid.UncompressedTransferSyntaxes and len(dataset.PixelData) < count * size:
        raise InputError(
            f"It claims {count} frames but holds {len(dataset.PixelData) // size}. Copy it again."
        )
    stored = decode(dataset, frame.index or 0)
    if stored is None:
        raise InputError(
            f"Its pixels, stored as {syntax.name}, are damaged or need a decoder that is not installed. "
            "Copy it again, or export it uncompressed."
        )
    if syntax in uid.UncompressedTransferSyntaxes:
        spare = len(dataset.PixelData) - stored.nbytes * count
        if spare > max(1, stored[0].nbytes - 1):
            raise InputError(f"It holds more pixels than its header's {dims(frame.shape)}. Copy it again.")
    return stored.reshape(frame.shape)


def _clear_padding(hu: np.ndarray, stored: np.ndarray, dataset: Dataset) -> None:
    """Make air of declared padding that would pass for matter. Padding below -1000 HU stays as stored."""
    ends = [dataset.get(key) for key in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    # Writers mix up signed and unsigned here, so the same bits are read as the pixels are.
    values = np.array([end for end in ends if isinstance(end, int)], int).astype(stored.dtype)
    if not len(values):
        return
    padding = (stored >= values.min()) & (stored <= values.max()) & (hu > AIR)
    if padding.any():
        # Tissue may have the same value by chance, but does not reach a corner.
        hu[reaching_a_corner(padding)] = AIR

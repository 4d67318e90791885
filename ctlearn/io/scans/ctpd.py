"""DICOM-CT-PD, the raw helical data of the AAPM/Mayo collections: one view in each file.

The scan stays in the format's own frame, where the focal centre is at ρ (-sin φ, cos φ). That is our angle
t = φ + π, and there both bins and rows run against ours. The frame is left-handed: seen from the table, x
points right, y up and z into the gantry. The scan's placement turns it into the patient's.
"""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import torch
from pydicom import Dataset
from pydicom.misc import is_dicom

from ctlearn.errors import InputError, choice, dims, number
from ctlearn.geometry import ConeBeam, Grid
from ctlearn.io.checks import decoding, notice
from ctlearn.io.dicom.frames import STUDY
from ctlearn.io.dicom.header import DICOM_SUFFIXES
from ctlearn.io.scans.names import TIFF
from ctlearn.memory import check_memory
from ctlearn.physics import WATER, Scan
from ctlearn.preprocessing.source import InMemory
from ctlearn.progress import progress

_BIN_SIZE, _ROW_SIZE, _SHAPE, _ROWS, _BINS = 0x70291002, 0x70291006, 0x7029100B, 0x70291010, 0x70291011
_ANGLE, _Z, _RADIUS, _DISTANCE, _CENTRE = 0x70311001, 0x70311002, 0x70311003, 0x70311031, 0x70311033
_SPOT, _PHOTONS, _LOGARITHM = (0x7033100B, 0x7033100C, 0x7033100D), 0x70331065, 0x70391009
_WATER = (0x70411001, 0x00180061)
_DETECTORS = {"CYLINDRICAL": "arc", "FLAT": "flat"}
# The patient's left and back in the format's x and y, for each way to lie head first.
_POSTURES = {"S": [[1, 0], [0, -1]], "P": [[-1, 0], [0, 1]], "DR": [[0, 1], [1, 0]], "DL": [[0, -1], [-1, 0]]}
_WIDEST_SPOT = 0.02  # a deflection below this is an angle in radians, and one above it a length in mm


def projection_files(folder: Path) -> list[Path]:
    """Return the DICOM files directly in a folder."""
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() not in TIFF and file.is_file()]
    files = [file for file in files if file.name[0] != "." and file.name != "DICOMDIR"]
    return [file for file in files if file.suffix.lower() in DICOM_SUFFIXES or is_dicom(file)]


def read_ctpd(folder: Path, files: list[Path], z_range: Any = None, rotation_axis: object = None) -> InMemory:
    """Return a folder's scan. All headers are read, but only the views that pass through `z_range`."""
    files, instances, heights = _survey(files)
    with decoding(files[0], "DICOM-CT-PD"):
        first = pydicom.dcmread(files[0], stop_before_pixels=True)
        scanner = _scanner(first)
        water = float(next(filter(None, (_text(first, tag) for tag in _WATER)), WATER))
        source = {
            key: str(first.get(key)) for key in STUDY if first.get(key) and key != "FrameOfReferenceUID"
        }
    if rotation_axis is not None:
        scanner = scanner.replace(
            offset=number("rotation_axis", rotation_axis, 0, scanner.bins - 1) - (scanner.bins - 1) / 2
        )

    if z_range is not None:
        low, high = _ends(z_range, heights)
        # The cone is widest where it leaves the field of view.
        edge = (scanner.rows / 2 + abs(scanner.row_offset) + 2) * scanner.row_size
        reach = edge * (scanner.source_to_center + scanner.field_radius) / scanner.source_to_detector
        keep = np.flatnonzero((heights >= low - reach) & (heights <= high + reach))
        files, instances, heights = [files[k] for k in keep], instances[keep], heights[keep]
    findings = []
    gaps = np.flatnonzero(np.diff(instances) > 1)
    if len(gaps):
        missing = instances[-1] - instances[0] + 1 - len(instances)
        notice(folder, f"{missing} views are missing, the first after {files[gaps[0]].name}.")
    if "PatientPosition" not in source:
        findings.append("It has no PatientPosition, so the patient is taken to lie head first and supine.")

    shape = (len(files), scanner.rows, scanner.bins)
    check_memory(
        8 * math.prod(shape), f"A scan of {dims(shape)} rays", "Read a part of it with z_range=[low,high]."
    )
    sinogram, poses, photons = np.empty(shape, np.float32), np.empty((len(files), 4)), []
    for view, file in enumerate(progress(files, "Views")):
        with decoding(file, "DICOM-CT-PD"):
            header = pydicom.dcmread(file)
            if _constants(header) != _constants(first):
                raise InputError(
                    f"Its detector or its distances differ from those of {Path(str(first.filename)).name}."
                )
            sinogram[view] = _line_integrals(header, scanner)
            poses[view] = [
                _floats(header, _ANGLE).item(),
                *(_floats(header, tag, 0.0).item() for tag in _SPOT),
            ]
            photons.append(_floats(header, _PHOTONS, 0.0)[::-1].astype(np.float32))
    known = all(len(counts) == scanner.bins and (counts > 0).all() for counts in photons)

    beam = _helix(scanner, instances, heights, poses)
    grid = beam.default_grid()
    if z_range is not None:
        slices = max(1, math.ceil((high - low) / grid.spacing[0] - 1e-6))
        grid = Grid((slices, *grid.shape[1:]), grid.spacing, ((low + high) / 2, *grid.center[1:]))
    placement = _to_patient(source.get("PatientPosition", "HFS"))
    dose = np.stack(photons)[:, None] if known else None
    result = InMemory(Scan(sinogram, beam, grid, dose, water=water, placement=placement, source=source))
    result.reversed = ("row", "bin")
    result.findings += findings
    return result


def _to_patient(position: str) -> np.ndarray:
    """Return the matrix from the format's frame to LPS, for a PatientPosition such as FFS."""
    choice("PatientPosition", position, [end + posture for end in ("HF", "FF") for posture in _POSTURES])
    matrix = np.eye(4)
    matrix[:2, :2] = _POSTURES[position[2:]]
    return matrix * [-1, 1, -1, 1] if position.startswith("FF") else matrix


def _survey(files: list[Path]) -> tuple[list[Path], np.ndarray, np.ndarray]:
    """Return the views' files, instance numbers and z, in the order of those numbers."""
    views, series, kinds, others = [], Counter[str](), {None}, {}
    for file in progress(files, "Headers"):
        with decoding(file, "DICOM"):
            tags: list[Any] = ["InstanceNumber", "SeriesInstanceUID", "SOPClassUID", _Z]
            header = pydicom.dcmread(file, stop_before_pixels=True, specific_tags=tags)
            kind = header.file_meta.get("MediaStorageSOPClassUID")
            if _Z not in header:
                others[file] = kind if len(header) else None
            else:
                kinds.add(kind)
                views.append((int(header.InstanceNumber), _floats(header, _Z).item(), file))
                series[header.get("SeriesInstanceUID", "")] += 1
    if not views:
        raise InputError(
            "Its DICOM files are not DICOM-CT-PD projections. To scan CT images, use ctlearn-simulate."
        )
    cut = [file for file, kind in others.items() if kind in kinds]
    if cut:
        raise InputError(f"{cut[0].name} is cut short, or not a view. Copy it again, or move it away.")
    if len(series) > 1:
        sizes = " and ".join(map(str, series.values()))
        raise InputError(f"It holds {len(series)} series, of {sizes} views. Give each a folder of its own.")
    instances, heights, paths = zip(*sorted(views), strict=True)
    same = np.flatnonzero(np.diff(instances) == 0)
    if len(same):
        raise InputError(
            f"{paths[same[0]].name} and {paths[same[0] + 1].name} are the same view. Remove one."
        )
    return list(paths), np.array(instances), np.array(heights)


def _ends(z_range: Any, heights: np.ndarray) -> tuple[float, float]:
    covered = f"The scan runs from z = {heights.min():.1f} to {heights.max():.1f} mm."
    if np.shape(z_range) != (2,):
        raise InputError(f"z_range is {z_range!r}, but must be [low,high]. {covered}")
    low, high = sorted(number("z_range", end) for end in z_range)
    if high < heights.min() or low > heights.max():
        raise InputError(f"z_range is {low:g} to {high:g}, where nothing was scanned. {covered}")
    return max(low, heights.min()), min(high, heights.max())


def _constants(header: Dataset) -> list[float]:
    return [
        float(v) for tag in (_BIN_SIZE, _ROW_SIZE, _RADIUS, _DISTANCE, _CENTRE) for v in _floats(header, tag)
    ]


def _scanner(header: Dataset) -> ConeBeam:
    """Return the geometry that all views share, with one view."""
    if _text(header, _LOGARITHM) == "NO":
        raise InputError("It says that no logarithm was taken, but only line integrals can be read.")
    bin_size, row_size, radius, distance, central_bin, central_row = _constants(header)
    # An image's rows are the detector's bins.
    rows, bins = (
        int(_floats(header, tag, size, "<u2").item())
        for tag, size in ((_ROWS, header.Columns), (_BINS, header.Rows))
    )
    detector = _DETECTORS[choice("detector shape", _text(header, _SHAPE) or "CYLINDRICAL", _DETECTORS)]
    offsets = central_bin - (bins + 1) / 2, central_row - (rows + 1) / 2
    return ConeBeam(torch.zeros(1), rows, bins, row_size, bin_size, radius, distance, detector, *offsets)


def _line_integrals(header: Dataset, scanner: ConeBeam) -> np.ndarray:
    if (header.Rows, header.Columns) != (scanner.bins, scanner.rows):
        raise InputError(
            f"Its pixels are {header.Rows} × {header.Columns}, not {scanner.bins} bins × {scanner.rows} rows."
        )
    return header.pixel_array.T[::-1, ::-1] * float(header.RescaleSlope) + float(header.RescaleIntercept)


def _helix(scanner: ConeBeam, instances: np.ndarray, heights: np.ndarray, poses: np.ndarray) -> ConeBeam:
    stored, d_angle, d_z, d_radius = poses.T
    # Version 8 of the dictionary swaps two of the deflections, and no tag gives the version.
    if abs(d_angle).max() > _WIDEST_SPOT or (not d_angle.any() and abs(d_z).max() < _WIDEST_SPOT):
        d_angle, d_z = d_z, d_angle
    # Unwrapped by the instance numbers, so that missing views cannot lose a turn.
    steps, skips = np.diff(np.unwrap(stored)), np.diff(instances)
    expected = skips * (np.median(steps / skips) if len(steps) else 0)
    steps += math.tau * np.round((expected - steps) / math.tau)
    angles = stored[0] + math.pi + np.concatenate([[0], steps.cumsum()])
    slope, start_z = (
        np.polyfit(angles, heights, 1) if np.ptp(heights) and np.ptp(angles) else (0.0, heights[0])
    )
    table = heights - start_z - slope * angles
    radius = scanner.source_to_center + d_radius
    shift = np.stack([radius * np.sin(d_angle), scanner.source_to_center - radius * np.cos(d_angle), d_z], -1)
    return scanner.replace(
        angles=angles,
        feed=slope * math.tau,
        start_z=start_z,
        table=table if abs(table).max() > 1e-3 else None,  # below that, it is the files' rounding
        source_shift=shift if shift.any() else None,
    )


def _floats(header: Dataset, tag: int, default: float | None = None, dtype: str = "<f4") -> np.ndarray:
    """Return a tag's numbers. With implicit VR, a private value comes as raw bytes."""
    value = header[tag].value if tag in header else None
    value = default if value is None or value == b"" else value
    values = np.frombuffer(value, dtype) if isinstance(value, bytes) else np.array(value, float).ravel()
    if not np.isfinite(values).all():
        raise InputError(
            f"Its tag ({tag >> 16:04X},{tag & 0xFFFF:04X}) is missing or not a number. Copy it again."
        )
    return values.astype(float)


def _text(header: Dataset, tag: int) -> str:
    value = header[tag].value if tag in header else None
    return (value.decode("ascii") if isinstance(value, bytes) else str(value or "")).strip("\0 ")

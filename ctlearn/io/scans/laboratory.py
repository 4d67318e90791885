"""The headers of laboratory cone-beam scanners: Nikon's .xtekct, SkyScan's .log and GE's .pca.

Each lies beside one TIFF file per view, with its first row at the top and as seen from behind the detector.
No maker documents its signs. Nikon's follow CIL, SkyScan's TIGRE and Tomviz, and GE's Tomviz.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, count, dims, positive
from ctlearn.io.checks import notice
from ctlearn.io.scans.angle_lists import read_angle_list
from ctlearn.io.scans.names import kinds, tiff_files
from ctlearn.io.scans.options import Options
from ctlearn.io.scans.stored import Stored, from_array
from ctlearn.io.scans.tiff import join_tiffs
from ctlearn.io.text import read_text


class _Header:
    """An INI file, whose names are matched in any letter case."""

    def __init__(self, path: Path) -> None:
        self.path, section = path, ""
        self._values: dict[tuple[str, str], str] = {}
        for line in map(str.strip, read_text(path).split("\n")):
            name, equals, value = line.partition("=")
            if line.startswith("["):
                section = line.strip("[]").lower()
            elif equals:
                self._values.setdefault((section, name.strip().lower()), value.strip().strip('"'))

    def text(self, section: str, name: str) -> str:
        return self._values.get((section.lower(), name.lower()), "")

    def number(self, section: str, name: str, default: float | None = None) -> float:
        if not (text := self.text(section, name)) and default is not None:
            return default
        with suppress(ValueError):
            if math.isfinite(value := float(re.split("[#;]", text)[0].replace(",", "."))):
                return value
        found = f"is {text!r}, which is no number" if text else "is missing"
        raise InputError(f"Its {name}, under [{section}], {found}. Name the header that the scanner wrote.")


def is_header(path: Path) -> bool:
    return path.suffix.lower() in _READERS and path.is_file()


def headers_in(folder: Path) -> list[Path]:
    """List the scanners' headers in a folder, shortest name first. Other programs' logs are left out."""

    def is_ours(path: Path) -> bool:
        with suppress(InputError):
            return path.suffix.lower() != ".log" or bool(
                _Header(path).text("Acquisition", "Rotation Step (deg)")
            )
        return False

    found = (path for path in folder.iterdir() if path.name[0] != "." and is_header(path) and is_ours(path))
    return sorted(found, key=lambda path: (len(path.name), path.name))


def scanner_options(path: Path, given: Options) -> Options:
    """Return the options that a scanner's header stands for, with its views as the dataset.

    The angles are the turntable's. "turntable" holds the sign and the start, in degrees, that make them ours.
    """
    options = _READERS[path.suffix.lower()](_Header(path))
    views, stated = options["dataset"], (options.pop("rows"), options.pop("bins"))
    binning = stated[1] / views.shape[2]
    if binning < 1 or binning % 1 or stated[0] // binning != views.shape[1]:
        raise InputError(
            f"Its detector is {dims(f'{n:g}' for n in stated)}, but the images are {dims(views.shape[1:])}. "
            "If they were cropped, name them as input, and give their geometry=."
        )
    if binning > 1:
        notice(path, f"The images are smaller than its detector, and were taken as binned by {binning:g}.")
        options |= {name: options[name] * binning for name in ("bin_size", "row_size")}
        options["row_offset"] /= binning
        if options["rotation_axis"] != "auto":
            options["rotation_axis"] = (options["rotation_axis"] + 0.5) / binning - 0.5
    if not options["flats"] and "flats" not in given:
        options["flats"] = _open_beam(views)
        notice(
            path,
            f"It gives no open-beam level, so the images' {options['flats']:g} stands in. Or set flats=.",
        )
    angles = from_array(path, options["angles"]).with_unit("degrees")
    return options | {"type": "cone", "axes": ["view", "-row", "-bin"], "angles": angles}


def _nikon(header: _Header) -> Options:
    def number(name: str, default: float | None = None) -> float:
        return header.number("XTekCT", name, default)

    path, total = header.path, count("Projections", number("Projections"))
    folder = path.parent / header.text("XTekCT", "InputFolderName").replace("\\", "/")
    names = [header.text("XTekCT", "InputName"), header.text("XTekCT", "Name"), path.stem]
    views = _views(path, folder if folder.is_dir() else path.parent, names, total, first=1)
    lists = sorted(path.parent.glob("*.ang")) + sorted(path.parent.glob("*_ctdata.txt"))
    angles = _angles(
        path,
        number("AngularStep") * np.arange(total),
        lists,
        header.text("CTPro", "AngleFile_Use").lower() == "true",
    )
    near, far = (positive(name, number(name)) for name in ("SrcToObject", "SrcToDetector"))
    size, height = (positive(name, number(name)) for name in ("DetectorPixelSizeX", "DetectorPixelSizeY"))
    rows, bins = number("DetectorPixelsY"), number("DetectorPixelsX")
    # Older headers place the axis by its two ends on the detector, and newer ones at the object.
    top, bottom = number("CentreOfRotationTop", 0), number("CentreOfRotationBottom", 0)
    shift = number("ObjectOffsetX", (top + bottom) / 2 * near / far) * far / near
    roll = number("ObjectRoll", -math.degrees(math.atan2(top - bottom, rows * height)))
    _unused(header, "XTekCT", ["ObjectTilt", "DetectorOffsetY"])
    calibrated = shift and not number("DetectorOffsetX", 0)
    return {
        "dataset": views,
        "angles": angles,
        "turntable": (1, number("InitialAngle", 0) - 180),
        "source_to_center": near,
        "source_to_detector": far,
        "rows": rows,
        "bins": bins,
        "bin_size": size,
        "row_size": height,
        "row_offset": 0.0,
        "rotation_axis": (bins - 1) / 2 + shift / size if calibrated else "auto",
        "tilt": roll or None,
        "flats": number("WhiteLevel", 0),
    }


def _skyscan(header: _Header) -> Options:
    def number(name: str, default: float | None = None) -> float:
        return header.number("Acquisition", name, default)

    def text(name: str) -> str:
        return header.text("Acquisition", name)

    path, total = header.path, count("Number of Files", number("Number of Files"))
    if text("Scanning Trajectory").upper() not in ("", "ROUND"):
        raise InputError(
            f"Its trajectory is {text('Scanning Trajectory')}, and only ROUND is read. Give a geometry=."
        )
    views = _views(path, path.parent, [text("Filename Prefix"), path.stem], total, first=0, spare=1)
    if (parts := number("Number of connected scans", 1)) > 1:
        notice(path, f"It is one of {parts:g} connected scans. Only {text('Filename Prefix')} was read.")
    if text("Flat Field Correction").upper() == "OFF":
        notice(path, "The scanner applied no flat field. Unless flats= gives one, expect rings.")
    near, far = (positive(name, number(name)) for name in ("Object to Source (mm)", "Camera to Source (mm)"))
    size, rows = number("Image Pixel Size (um)") / 1000 * far / near, number("Number of Rows")
    turn = 1 if text("Rotation Direction").upper() == "CW" else -1
    return {
        "dataset": views,
        "angles": number("Rotation Step (deg)") * np.arange(views.shape[0]),
        "turntable": (turn, 0),
        "source_to_center": near,
        "source_to_detector": far,
        "rows": rows,
        "bins": number("Number of Columns"),
        "bin_size": size,
        "row_size": size,
        "row_offset": rows / 2 - number("Optical Axis (line)", rows / 2),  # lines count from the bottom
        "rotation_axis": "auto",
        "flats": number("Reference Intensity", 0),
    }


def _ge(header: _Header) -> Options:
    path, total = header.path, count("NumberImages", header.number("CT", "NumberImages"))
    if header.number("Trajectory", "Active", 0):
        raise InputError("Its trajectory is not a plain circle, and only those are read. Give a geometry=.")
    views = _views(path, path.parent, [path.stem], total, first=1)
    even = header.number("CT", "RotationSector", 360) / total * np.arange(total)
    lists = [file for ending in (".pcp", ".PCP") if (file := path.with_suffix(ending)).is_file()]
    near, far = (positive(name, header.number("Geometry", name)) for name in ("FOD", "FDD"))
    size, rows = header.number("Geometry", "VoxelSizeX"), header.number("Image", "DimY")
    _unused(header, "Geometry", ["Tilt", "DetectorRot"])
    return {
        "dataset": views,
        "angles": _angles(path, even, lists, prefer_list=True),
        "turntable": (-1, 0),
        "source_to_center": near,
        "source_to_detector": far,
        "rows": rows,
        "bins": header.number("Image", "DimX"),
        "bin_size": size * far / near,
        "row_size": header.number("Geometry", "VoxelSizeY", size) * far / near,
        "row_offset": header.number("Geometry", "cy", (rows - 1) / 2) - (rows - 1) / 2,
        "rotation_axis": "auto",  # what CalibValue means is not known
        "flats": header.number("Image", "FreeRay", 0),
    }


_READERS: dict[str, Callable[[_Header], Options]] = {".xtekct": _nikon, ".log": _skyscan, ".pca": _ge}


def _views(path: Path, folder: Path, prefixes: list[str], total: int, first: int, spare: int = 0) -> Stored:
    """Open `total` files, numbered from about `first` on. The `spare` last ones need not be there."""

    def numbered(prefix: str) -> dict[int, Path]:
        matches = ((re.fullmatch(rf"(?i){re.escape(prefix)}[_ .-]?(\d+)", f.stem), f) for f in files)
        return {int(match[1]): file for match, file in matches if match}

    files = tiff_files(folder)
    found = next(filter(None, (numbered(prefix) for prefix in prefixes if prefix)), {})
    if (
        not found
        and len(likely := [g for g in kinds(files).values() if total - spare <= len(g) <= total + 1]) == 1
    ):
        found = dict(enumerate(likely[0], first))
        notice(path, f"No images have the name that it gives, so those like {likely[0][0].name} were read.")
    if not found:
        name = next(filter(None, prefixes))
        raise InputError(
            f"Its {total} views, the numbered TIFF files {name}…, are not in {folder}. Copy them there."
        )
    if min(found) in (0, 1) and (len(found) == total == max(found) - min(found) + 1 or min(found) < first):
        first = min(found)
    total -= spare * (first + total - 1 not in found)
    if (missing := next((k for k in range(first, first + total) if k not in found), None)) is not None:
        raise InputError(
            f"It lists {total} views, but image number {missing} is not in {folder}. Copy it there."
        )
    if len(found) > total + 1:  # scanners repeat the first view at the end
        notice(path, f"It lists {total} views, so the other {len(found) - total} images were left out.")
    return join_tiffs(path, [found[k] for k in range(first, first + total)])


def _angles(path: Path, even: np.ndarray, lists: list[Path], prefer_list: bool) -> np.ndarray:
    """Return the header's even angles, or those that the scanner listed view by view, in degrees."""
    if not lists:
        return even
    try:
        with about(lists[0]):
            listed = read_angle_list(lists[0])[0]
            if len(listed) - len(even) not in (0, 1):
                raise InputError(f"It lists {len(listed)} angles for {len(even)} views.")
    except InputError as error:
        notice(path, f"Its even steps were used, since its list of angles cannot be. {error}")
        return even
    listed = np.unwrap(listed[: len(even)], period=360)
    if np.ptp(listed - even) <= max(0.1, np.ptp(even) / len(even)):
        return listed if prefer_list else even
    notice(path, f"Its even steps disagree with the angles in {lists[0].name}. The listed ones were used.")
    return listed


def _open_beam(views: Stored) -> float:
    """Estimate the level of the open beam, as the typical value of the brightest pixels in a few views."""
    some = views.read((slice(0, None, -(-views.shape[0] // 4)), slice(None), slice(None)))
    return float(np.median(some[some >= 0.95 * np.quantile(some, 0.99)]))


def _unused(header: _Header, section: str, names: list[str]) -> None:
    for name in names:
        if abs(value := header.number(section, name, 0)) > 1e-3:
            notice(header.path, f"Its {name} of {value:g} is not applied. If edges double, give a geometry=.")

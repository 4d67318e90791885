"""The headers of laboratory cone-beam scanners: Nikon's .xtekct, SkyScan's .log and GE's .pca.

Each lies beside one TIFF file per view, with its first row at the top and as seen from behind the detector.
No maker documents its signs. Nikon's follow CIL, SkyScan's TIGRE and Tomviz, and GE's Tomviz.
"""

import configparser
import math
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, count, dims, positive
from ctlearn.io.checks import notice
from ctlearn.io.scans.angles import parse_angles
from ctlearn.io.scans.names import kinds, tiff_files
from ctlearn.io.scans.options import Layout, Options
from ctlearn.io.scans.stored import Stored, from_array
from ctlearn.io.scans.tiff import join_tiffs
from ctlearn.io.text import read_text

# The section and the names under which each kind of header gives the prefix of its views' files.
_PREFIXES = {
    ".xtekct": ("XTekCT", "InputName", "Name"),
    ".log": ("Acquisition", "Filename Prefix"),
    ".pca": ("",),
}
_USUAL_DIGITS = {".xtekct": (4,), ".log": (4, 8), ".pca": (5,)}  # of the views' numbers
_ANGLE_LISTS = ("_ctdata.txt", ".ang", ".pcp")


class _Section:
    """A section of an INI file. Names match in any letter case, and numbers may have decimal commas."""

    def __init__(self, path: Path, name: str) -> None:
        parser = configparser.ConfigParser(
            delimiters="=", allow_no_value=True, strict=False, interpolation=None
        )
        lines = [line.strip() for line in read_text(path).split("\n")]  # an indented line continues no value
        try:
            parser.read_file(["[title]", *lines])
        except configparser.Error as error:
            raise InputError(f"{path}: It is damaged, or no scanner's header. Copy it again.") from error
        self.name = name
        sections = [parser[title] for title in parser if title.strip().lower() == name.lower()]
        self._values = {key: value for section in sections for key, value in section.items()}

    def text(self, name: str) -> str:
        return (self._values.get(name.lower()) or "").strip("\"'")

    def number(self, name: str, default: float | None = None) -> float:
        text = self.text(name)
        if not text and default is not None:
            return default
        with suppress(ValueError):
            value = float(re.split("[#;]", text)[0].replace(",", "."))
            if math.isfinite(value):
                return value
        found = f"is {text!r}, which is no number" if text else "is missing"
        raise InputError(f"Its {name}, under [{self.name}], {found}. Name the header that the scanner wrote.")

    def length(self, name: str) -> float:
        return positive(name, self.number(name))

    def count(self, name: str) -> int:
        return count(name, self.number(name))


def is_header(path: Path) -> bool:
    return path.suffix.lower() in _PREFIXES and path.is_file()


def headers_in(folder: Path) -> list[Path]:
    """List a header for each scan in a folder. Other programs' logs and further copies are left out."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name)):
        if path.name.startswith(".") or not is_header(path):
            continue
        with suppress(InputError):
            if path.suffix.lower() != ".log" or _Section(path, "Acquisition").text("Rotation Step (deg)"):
                found.setdefault(_prefixes(path)[0], path)
    return list(found.values())


def files_beside(header: Path) -> list[Path]:
    """Return the files that a header may stand for: numbered images, and lists of angles."""
    folders = {header.parent}
    with suppress(InputError, OSError):  # which is reported when it is read
        folders.add(_views_folder(header))
    groups = [group for folder in folders for group in kinds(tiff_files(folder)).values()]
    lists = [file for file in header.parent.iterdir() if file.name.lower().endswith(_ANGLE_LISTS)]
    return sorted([*lists, *(file for group in groups if len(group) > 2 for file in group)])


def scanner_layout(path: Path, given: Options) -> Layout:
    """Return what a scanner's header says of its scan. The angles are the turntable's."""
    layout = {".xtekct": _nikon, ".log": _skyscan, ".pca": _ge}[path.suffix.lower()](path, given)
    options = layout.options
    shape = options["dataset"].shape[1:]
    stated = (options.pop("rows"), options.pop("bins"))
    binning = stated[1] / shape[1]
    if binning < 1 or binning % 1 or stated[0] // binning != shape[0]:
        raise InputError(
            f"Its detector is {dims(stated)}, but the images are {dims(shape)}. "
            "If they were cropped, name them as input, and give their geometry=."
        )
    if binning > 1:
        notice(path, f"The images are smaller than its detector, and were taken as binned by {binning:g}.")
        options |= {name: options[name] * binning for name in ("bin_size", "row_size")}
        options |= {name: options[name] / binning for name in ("offset", "row_offset") if name in options}
        if isinstance(options.get("rotation_axis"), float):
            options["rotation_axis"] = (options["rotation_axis"] + 0.5) / binning - 0.5
    options["flats"] = options["flats"] or False  # then the air gives the level
    angles = from_array(path, options["angles"]).with_unit("degrees")
    options |= {"type": "cone", "axes": ["view", "-row", "-bin"], "angles": angles}
    return layout


def _nikon(path: Path, given: Options) -> Layout:
    header = _Section(path, "XTekCT")
    total = header.count("Projections")
    views = _views(path, total, 1, header.number("InputDigits", 0))
    near = header.length("SrcToObject")
    far = header.length("SrcToDetector")
    width = header.length("DetectorPixelSizeX")
    height = header.length("DetectorPixelSizeY")
    rows = header.count("DetectorPixelsY")
    bins = header.count("DetectorPixelsX")
    # Older headers place the axis by its two ends on the detector, and newer ones at the object.
    top = header.number("CentreOfRotationTop", 0)
    bottom = header.number("CentreOfRotationBottom", 0)
    shift = header.number("ObjectOffsetX", (top + bottom) / 2 * near / far) * far / near / width
    roll = header.number("ObjectRoll", -math.degrees(math.atan2(top - bottom, rows * height)))
    detector_shift = header.number("DetectorOffsetX", 0) / width
    options = {
        "dataset": views,
        "angles": header.number("AngularStep") * np.arange(total),
        "source_to_center": near,
        "source_to_detector": far,
        "rows": rows,
        "bins": bins,
        "bin_size": width,
        "row_size": height,
        "row_offset": header.number("DetectorOffsetY", 0) / height,
        "rotation_axis": (bins - 1) / 2 + shift - detector_shift if shift else None,
        "tilt": roll or None,
        "lean": -header.number("ObjectTilt", 0) or None,
        "flats": header.number("WhiteLevel", 0),
    }
    if detector_shift and not shift:  # the detector's place is known, but the axis was never calibrated
        options |= {"offset": -detector_shift, "rotation_axis": "auto"}
    layout = Layout(options, turntable=(1, header.number("InitialAngle", 0) - 180))
    names = [f"{prefix}{ending}" for ending in ("_ctdata.txt", ".ang") for prefix in (*_prefixes(path), "")]
    required = _Section(path, "CTPro").text("AngleFile_Use").lower() == "true"
    _use_listed_angles(layout, [path.parent / name for name in names], given, required)
    return layout


def _skyscan(path: Path, given: Options) -> Layout:
    header = _Section(path, "Acquisition")
    total = header.count("Number of Files")
    trajectory = header.text("Scanning Trajectory")
    if trajectory.upper() not in ("", "ROUND"):
        raise InputError(
            f"Its trajectory is {trajectory}, and only ROUND is read. Give the images a geometry=."
        )
    if header.text("High Aspect Ratio").upper() in ("YES", "ON") and "angles" not in given:
        raise InputError(
            "It is a High Aspect Ratio scan, whose steps vary and are not listed. Give its angles=."
        )
    views = _views(path, total, 0, header.number("Filename Index Length", 0), spare=1)
    if header.text("Flat Field Correction").upper() == "OFF" and "flats" not in given:
        raise InputError("The scanner applied no flat field. Set flats= to the flat images, or to one level.")
    bins = header.count("Number of Columns")
    positions = header.number("Number Of Horizontal Offset Positions", 1)
    if positions > 1:
        if not bins < views.shape[2] <= positions * bins:
            raise InputError(
                f"It was taken at {positions:g} horizontal offset positions, but the images are not joined. "
                "Join them, or give the images a geometry=."
            )
        bins = views.shape[2]
    _warn_of_parts(path, header.number("Number of connected scans", 1))
    if (path.parent / f"{_prefixes(path)[0]}_TS.csv").is_file():
        notice(path, "The thermal shifts in its _TS.csv are not applied.")
    near = header.length("Object to Source (mm)")
    far = header.length("Camera to Source (mm)")
    size = header.length("Image Pixel Size (um)") / 1000 * far / near
    rows = header.count("Number of Rows")
    options = {
        "dataset": views,
        "angles": header.number("Rotation Step (deg)") * np.arange(views.shape[0]),
        "source_to_center": near,
        "source_to_detector": far,
        "rows": rows,
        "bins": bins,
        "bin_size": size,
        "row_size": size,
        "row_offset": rows / 2
        - header.number("Optical Axis (line)", rows / 2),  # lines count from the bottom
        "flats": header.number("Reference Intensity", 0),
    }
    return Layout(options, turntable=(1 if header.text("Rotation Direction").upper() == "CW" else -1, 0))


def _ge(path: Path, given: Options) -> Layout:
    scan, geometry, image = (_Section(path, name) for name in ("CT", "Geometry", "Image"))
    total = scan.count("NumberImages")
    if _Section(path, "Trajectory").number("Active", 0):
        raise InputError(
            "Its trajectory is not a plain circle, and only those are read. Give the images a geometry=."
        )
    views = _views(path, total, 1, digits=0)
    multiscan = _Section(path, "Multiscan")
    _warn_of_parts(path, multiscan.number("Active", 0) and multiscan.number("NrScans", 2))
    near = geometry.length("FOD")
    far = geometry.length("FDD")
    size = geometry.length("VoxelSizeX")
    rows = image.count("DimY")
    lean = geometry.number("Tilt", 0)
    if abs(math.radians(lean)) * image.count("DimX") > 1 and not given.keys() & {"lean", "calibrate"}:
        raise InputError(  # it moves the edge of the field of view by over half a pixel
            f"Its Tilt is {lean:g}°, with an unknown sign. Set calibrate=true to find it, or give lean=."
        )
    options = {
        "dataset": views,
        "angles": scan.number("RotationSector", 360) / total * np.arange(total),
        "source_to_center": near,
        "source_to_detector": far,
        "rows": rows,
        "bins": image.count("DimX"),
        "bin_size": size * far / near,
        "row_size": geometry.number("VoxelSizeY", size) * far / near,
        "row_offset": geometry.number("cy", (rows - 1) / 2) - (rows - 1) / 2,
        "tilt": "auto" if geometry.number("DetectorRot", 0) else None,  # its sign is not known
        "flats": image.number("FreeRay", 0),
    }
    layout = Layout(
        options, turntable=(-1, 0), saturation=_Section(path, "Detector").number("SatValue", 0) or None
    )
    _use_listed_angles(layout, [path.with_suffix(".pcp"), path.with_suffix(".PCP")], given, required=True)
    return layout


def _warn_of_parts(path: Path, parts: float) -> None:
    if parts > 1:
        notice(path, f"It is one of {parts:g} connected scans, and only its own part of the object was read.")


def _prefixes(path: Path) -> list[str]:
    section, *names = _PREFIXES[path.suffix.lower()]
    return [prefix for prefix in (*map(_Section(path, section).text, names), path.stem) if prefix]


def _views_folder(path: Path) -> Path:
    folder = path.parent / _Section(path, "XTekCT").text("InputFolderName").replace("\\", "/")
    return folder if folder.is_dir() else path.parent


def _views(path: Path, total: int, first: int, digits: float, spare: int = 0) -> Stored:
    """Open `total` files, numbered from about `first` on. The `spare` last ones need not be there."""
    folder = _views_folder(path)
    files = tiff_files(folder)
    prefixes = _prefixes(path)
    usual = _USUAL_DIGITS[path.suffix.lower()]
    found = next(filter(None, (_numbered(files, prefix, digits, usual) for prefix in prefixes)), {})
    if not found:
        raise InputError(f"Its {total} views, the numbered TIFF files {prefixes[0]}…, are not in {folder}.")
    if min(found) in (0, 1) and (len(found) == total == max(found) - min(found) + 1 or min(found) < first):
        first = min(found)
    if first + total - 1 not in found:
        total -= spare
    missing = next((k for k in range(first, first + max(total, 1)) if k not in found), None)
    if missing is not None:
        raise InputError(
            f"It lists {total} views, but image number {missing} is not in {folder}. Copy it there."
        )
    if len(found) > total + 1:  # scanners repeat the first view at the end
        notice(path, f"It lists {total} views, so the other {len(found) - total} images were left out.")
    return join_tiffs(path, [found[k] for k in range(first, first + total)])


def _numbered(files: list[Path], prefix: str, digits: float, usual: tuple[int, ...]) -> dict[int, Path]:
    """Return a prefix's files by number. Its width tells Bone1's view 00007 from Bone10's view 0007."""
    by_width: dict[int, dict[int, Path]] = defaultdict(dict)
    for file in files:
        match = re.fullmatch(rf"(?i){re.escape(prefix)}[_ .-]?([0-9]+)", file.stem)
        if match:
            by_width[len(match[1])][int(match[1])] = file
    width = int(digits) or min(by_width, key=lambda width: (width not in usual, width), default=0)
    found = by_width[width]
    while found and 10**width - 1 in found:  # the numbers have outgrown their width
        width += 1
        found |= {number: file for number, file in by_width[width].items() if number >= 10 ** (width - 1)}
    return found


def _use_listed_angles(layout: Layout, files: list[Path], given: Options, required: bool) -> None:
    """Replace even steps by the angles in the first of some files, if they are `required` or disagree."""
    file = next(filter(Path.is_file, files), None)
    if file is None or "angles" in given:
        return
    even = layout.options["angles"]
    with about(file):
        # Nikon puts a line of settings above its table, and a colon after each view's number.
        text = re.sub(r"(?s)\AProjections\s.*?\n(?=Projection\s)", "", read_text(file))
        listed, _ = parse_angles(re.sub(r"(?m)^(\s*[0-9]+):", r"\1 ", text))
        if len(listed) - len(even) not in (0, 1):
            raise InputError(
                f"It lists {len(listed)} angles for {len(even)} views. Mend it, or move it away."
            )
    listed = np.unwrap(listed[: len(even)], period=360)
    candidates = [listed]
    if file.suffix == ".ang":  # it runs against AngularStep, except where users' own programs wrote it
        candidates = [listed[0] - listed, listed - listed[0]]
    agreeing = [
        angles for angles in candidates if np.ptp(angles - even) <= max(0.1, np.ptp(even) / len(even))
    ]
    if not agreeing:
        layout.findings.append(
            f"The angles are those of {file.name}, which differ from the header's even steps."
        )
    if required or not agreeing:
        layout.options["angles"] = (agreeing or candidates)[0]

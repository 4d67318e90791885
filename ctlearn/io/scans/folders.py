"""Tells a folder that is one scan from a folder of scans."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ctlearn.errors import InputError
from ctlearn.io.hdf5 import linked_files
from ctlearn.io.scans.arrays import SUFFIXES
from ctlearn.io.scans.ctpd import projection_files
from ctlearn.io.scans.laboratory import files_beside, headers_in, is_header
from ctlearn.io.scans.names import TIFF, kinds, natural, tiff_files
from ctlearn.io.scans.tiff import open_tiff


def find_scans(root: Path, exclude: Collection[Path] = ()) -> list[Path]:
    """Return the scans anywhere under a folder, in natural order; `[root]` if it is one scan itself.

    `exclude` holds what is no scan of its own, such as flats or the folder of results.
    """
    if not root.is_dir():
        _resolved(root)
        return [root]
    found, seen = [], {path.resolve() for path in exclude}
    for name, folders, names in os.walk(root, followlinks=True):
        folder = Path(name)
        folders[:] = [name for name in folders if not name.startswith(".")]
        files = [folder / name for name in names if name.lower().endswith(SUFFIXES) and name[0] != "."]
        if folder != root and folder.resolve() in seen:
            folders.clear()
            continue
        seen.add(folder.resolve())
        files = [file for file in files if _resolved(file) not in seen]
        headers = headers_in(folder) if tiff_files(folder) else []
        if headers or _is_one_scan(folder, files):
            found += headers if len(headers) > 1 else [folder]
            folders.clear()
        else:
            found += files
    return sorted(found, key=natural)


def _resolved(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise InputError(f"{path}: It is a link that leads back to itself. Remove it.")
    return target


def _is_one_scan(folder: Path, files: list[Path]) -> bool:
    """Whether most of its files are views: DICOM, or numbered TIFF images that are not stacks themselves."""
    if len(projection_files(folder)) > len(files):
        return True
    images = tiff_files(folder)
    numbered = any(len(group) > 1 for group in kinds(images).values())
    if not numbered or 2 * len(set(images) & set(files)) <= len(files):
        return False
    for file in images:
        with suppress(InputError):  # a damaged one is reported when it is read
            return len(open_tiff(file).shape) == 2
    return True


def files_of(scan: Path) -> list[Path]:
    """Return every file on which a scan's values depend, apart from those that its options name."""
    if is_header(scan):
        return [scan, *files_beside(scan)]
    if scan.is_file():
        return [scan, *linked_files(scan)]
    files = tiff_files(scan)
    if scan.is_dir():
        files += projection_files(scan) + [file for header in headers_in(scan) for file in files_of(header)]
    return [file for file in dict.fromkeys(files) if file.exists()]


def numbered_stacks(scans: list[Path]) -> Path | None:
    """Return the pattern of some scans that may be the parts of one, if there are any."""
    for kind, group in kinds([scan for scan in scans if scan.suffix.lower() in TIFF]).items():
        if len(group) > 1 and len({file.parent for file in group}) == 1:
            return group[0].with_name(kind)
    return None

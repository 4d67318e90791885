"""Images as one TIFF stack, as several, or as one TIFF file each."""

import logging
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ctlearn.errors import InputError, about, dims
from ctlearn.io.checks import check_link, decoding, notice
from ctlearn.io.scans.names import image_sequence
from ctlearn.io.scans.stored import Index, Stored, check_size, fetch_mapped

_POLYNOMIALS, _UNCALIBRATED = range(4), 20  # ImageJ's numbers for its calibration functions

# With no handler, its remarks on a damaged file would be printed before our one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def open_tiff(path: Path, alone: bool = False) -> Stored:
    """Open one file. With `alone`, the other files that an OME header lists are not part of it."""
    flags: dict[str, Any] = {"is_ome": False, "is_mmstack": False} if alone else {}

    def fetch(index: Index) -> np.ndarray:
        if offset is not None and len(shape) == 2:  # to map a small file costs more than to read it
            rows = range(shape[0])[index[0]]
            start = offset + rows[0] * shape[1] * layout.itemsize
            values = np.fromfile(path, layout, (rows[-1] + 1 - rows[0]) * shape[1], offset=start)
            return calibrate(values.reshape(-1, shape[1])[:: rows.step, index[1]])
        if offset is not None:
            return calibrate(fetch_mapped(lambda: np.memmap(path, layout, "r", offset or 0, shape), index))
        with tifffile.TiffFile(path, **flags) as file:
            pages = _pages(file)
            if len(shape) == 3 and len(pages) == shape[0]:
                images = (_grey(_decode(page), samples).reshape(shape[1:]) for page in pages[index[0]])
                return calibrate(np.stack([image[index[1:]].copy() for image in images]))
            check_size(shape)
            images = (_grey(_decode(page), samples) for page in pages)
            return calibrate(np.stack(list(images)).reshape(shape)[index])

    check_link(path)
    with decoding(path, "TIFF"), tifffile.TiffFile(path, **flags) as file:
        # Pages that were appended one by one are a series each.
        first, *others = (series for series in file.series if not series.keyframe.is_reduced)
        if any(series.shape != first.shape for series in others):
            raise InputError("Its pages are of several sizes, but the views of a scan are of one.")
        if first.keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError("Its compression cannot be decoded. Export it uncompressed.")
        for page in _pages(file):
            _check_page(page)
        samples = _colour_axis(first.keyframe)
        sizes = [n for n, axis in zip(first.shape, first.axes, strict=True) if axis != "S" or not samples]
        shape = (*(n for n in (1 + len(others), *sizes[:-2]) if n != 1), *sizes[-2:])
        _check_whole(file, shape)
        plain = not (others or samples or first.is_multifile or first.keyframe.is_tiled)
        offset, layout = first.dataoffset if plain else None, first.dtype.newbyteorder(file.byteorder)
        if offset is not None and offset + first.nbytes > file.filehandle.size:
            raise EOFError
        calibrate = _calibration(file)
        converted = calibrate is not np.asarray or "GDAL_NODATA" in first.keyframe.tags
        dtype = np.dtype(np.float32) if converted else first.dtype
        return Stored(path, shape, dtype, fetch, images=True, packed=offset is None)


def open_tiffs(path: Path, role: str = "views") -> Stored:
    """Open the images in a folder, or those whose names match a pattern with *, as one array."""
    check_link(path)
    with about(path):
        files, gap = image_sequence(path, role)
        if not files:
            empty = path.is_dir()
            raise InputError(
                "It holds no TIFF or DICOM-CT-PD files." if empty else "There is no such file or folder."
            )
        if gap and role == "slices":
            raise InputError(f"{gap} Copy the missing slices.")
    if len(files) == 1:
        return open_tiff(files[0])
    joined = join_tiffs(path, files)._replace(gap=gap)
    if joined.shape[0] > len(files) and path.is_dir():
        notice(path, f"Its {len(files)} stacks were joined into one of {joined.shape[0]} images.")
    return joined


def join_tiffs(path: Path, files: list[Path]) -> Stored:
    """Open files that hold one image each, or that are the parts of one stack, as one array."""

    @cache
    def part(k: int) -> Stored:
        stored = open_tiff(files[k], alone=True)
        if stored.shape[-2:] != first.shape[-2:] or len(stored.shape) > 2 + stacks:
            sizes = f"{files[k].name} is {dims(stored.shape)}, but {files[0].name} is {dims(first.shape)}"
            raise InputError(f"{sizes}. All images must be of one size: move the others away.")
        if not np.can_cast(stored.dtype, first.unpacked_type) and first.unpacked_type.kind != "f":
            types = f"{files[k].name} holds {stored.dtype}, but {files[0].name} holds {first.dtype}"
            raise InputError(f"{types}. All images must be of one type: move the others away.")
        return stored

    def fetch(index: Index) -> np.ndarray:
        wanted = np.arange(starts[-1])[index[0]]
        owners = np.searchsorted(starts, wanted, "right") - 1
        size = [len(range(n)[kept]) for n, kept in zip(first.shape[-2:], index[1:], strict=True)]
        images = np.empty((len(wanted), *size), first.unpacked_type)
        for k in np.unique(owners).tolist():
            own = wanted[owners == k] - starts[k]
            pages = (slice(own[0], own[-1] + 1, index[0].step),) * (len(part(k).shape) - 2)
            with decoding(files[k], "TIFF"):
                images[owners == k] = part(k).fetch((*pages, *index[1:]))
        return images

    first = open_tiff(files[0], alone=True)
    stacks = len(first.shape) > 2
    with about(path):
        starts = np.cumsum([0, *(math.prod(part(k).shape[:-2]) if stacks else 1 for k in range(len(files)))])
    return first._replace(path=path, shape=(int(starts[-1]), *first.shape[-2:]), fetch=fetch, packed=True)


def _pages(file: tifffile.TiffFile) -> list[Any]:
    return [page for series in file.series if not series.keyframe.is_reduced for page in series.pages]


def _decode(page: Any) -> np.ndarray:
    """Return a page's pixels, with NaN where GDAL's tag marks them as absent."""
    closed = page.parent.filehandle.closed
    if closed:  # another file of an OME set
        page.parent.filehandle.open()
    try:
        image: np.ndarray = page.asarray()
    finally:
        if closed:
            page.parent.filehandle.close()
    if "GDAL_NODATA" in page.keyframe.tags:
        return np.where(image == page.keyframe.nodata, np.float32("nan"), image)
    return image


def _check_page(page: Any) -> None:
    """Refuse a page that tifffile would fill with zeros."""
    if page is None:
        raise InputError("Its header lists images that are not there. Copy all the files of its set.")
    parts = [offset and size for offset, size in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if not all(parts) or (len(parts) < math.prod(page.keyframe.chunked) and not page.keyframe.is_contiguous):
        raise InputError("Some of its strips or tiles were never written. Export it again.")


def _check_whole(file: tifffile.TiffFile, shape: tuple[int, ...]) -> None:
    """Look for the zero that ends the chain of pages, since tifffile keeps those before a cut."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    claimed = (file.imagej_metadata or {}).get("images", 1)
    if file.filehandle.read(4) != bytes(4) or claimed > math.prod(shape[:-2]):
        raise EOFError
    described = (file.shaped_metadata or [{}])[0].get("shape", ())
    if math.prod(described) > sum(series.size for series in file.series):
        raise EOFError


def _colour_axis(page: Any) -> int:
    """Return the axis of a page that holds red, green and blue, counted from the end, or else zero."""
    if page.axes.endswith("S") and page.shape[-1] <= 4:
        return -1
    # tifffile stores a stack of three or four images as the planes of one colour picture.
    if page.axes.startswith("S") and page.shape[0] in (3, 4) and page.dtype.kind == "u":
        check_size(page.shape)
        planes = page.asarray()
        return -3 if (planes[1:3] == planes[0]).all() else 0
    return 0


def _grey(image: np.ndarray, axis: int) -> np.ndarray:
    if not axis:
        return image
    planes = np.moveaxis(image, axis, 0)
    if len(planes) > 2 and (planes[1:3] != planes[0]).any():  # a second or a fourth plane is opacity
        raise InputError("It is a colour picture, but CT has one value per pixel. Export it in grey.")
    return planes[0]


def _calibration(file: tifffile.TiffFile) -> Callable[[np.ndarray], np.ndarray]:
    """Return ImageJ's function from stored to true values. It stores signed ones with 32768 added."""
    header = file.imagej_metadata or {}
    function = header.get("cf", _UNCALIBRATED)
    if function == _UNCALIBRATED:
        return np.asarray
    if function not in _POLYNOMIALS:
        raise InputError("Its ImageJ calibration is no polynomial. Convert it to 32-bit there, and save it.")
    terms = [float(header[f"c{k}"]) for k in range(function + 2)]
    return lambda values: np.polyval(terms[::-1], values.astype(np.float32))

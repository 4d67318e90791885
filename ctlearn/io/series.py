"""What the readers of volumes share: a series known from its headers, and the checks on its voxels."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy

from ctlearn.errors import InputError, about, dims
from ctlearn.memory import check_memory, out_of_memory
from ctlearn.physics import Volume

LONGEST_STEP = 10.1  # mm, with room for rounding; slices that lie further apart are lone images
AIR = -1000.0


class Series(ABC):
    """A DICOM series or a file's volume, whose voxels are read on request. Its length counts the images."""

    description: str  # never holds a patient's name
    files: tuple[Path, ...]
    contiguous: bool  # three or more evenly stepped slices, rather than lone ones
    axial: bool  # its images lie across the patient, rather than being coronal or sagittal reformats
    centers: np.ndarray  # (image, 3): the middle of each image in LPS millimetres, in the order of `slices`
    protocol: str = ""  # its slice thickness and kernel, where the headers tell
    number: int | None = None  # DICOM's SeriesNumber
    uid: str | None = None
    sized: bool = True  # whether its headers give the pixel size

    def __len__(self) -> int:
        return len(self.centers)

    @abstractmethod
    def read(self) -> Volume:
        """All of it on one rectangular grid, in LPS order."""

    @abstractmethod
    def slices(self) -> Iterator[Volume]:
        """Each image as a volume of one slice, where it lies in the patient. Nothing is resampled."""

    def __repr__(self) -> str:
        return f"Series({self.description})"


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn the many ways in which a library fails on damaged bytes into one line that names the file."""
    with about(path):
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise
        except PermissionError as error:
            raise InputError("There is no permission to read it.") from error
        except Exception as error:
            if out_of_memory(error):
                raise InputError(
                    "It does not fit in the memory that is free, or its header is damaged."
                ) from error
            raise InputError(f"It is cut short, damaged or not {kind}. Copy it again.") from error


def check_link(path: Path) -> None:
    """Refuse a symbolic link that leads nowhere, as a data set that was not fully fetched leaves them."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path}: It is a link to {path.readlink()}, which is missing. Fetch that file.")


def check_voxels(shape: Sequence[int], dtype: np.dtype | type = np.float32) -> None:
    """Refuse what a header claims, before any memory is set aside for it."""
    if np.dtype(dtype).kind not in "iuf":
        raise InputError(f"It holds values of type {np.dtype(dtype)}, but a volume holds real numbers.")
    if min(shape, default=0) < 1:
        raise InputError(f"Its header gives the size {dims(shape)}, which holds no image.")
    # The stored values, their float32 form, and one copy to reorder it.
    size = np.prod(shape, dtype=float) * (np.dtype(dtype).itemsize + 8)
    check_memory(
        size, f"A volume of {dims(shape)} voxels", "Read a part of it, or check that it is undamaged."
    )


def notice(subject: object, message: str) -> None:
    warnings.warn(f"{subject}: {message}", stacklevel=3)


def clear_bright_padding(hu: np.ndarray) -> str | None:
    """Make air, in place, of a value denser than bone that fills the corners of (z, y, x) slices.

    Writers leave it where they store negative padding as unsigned. Returns the warning that is due, if any.
    """
    corners = hu[:, [0, 0, -1, -1], [0, -1, 0, -1]]
    bright = np.flatnonzero((corners[:, 0] > 3000) & (corners == corners[:, :1]).all(1))
    padded = [z for z in bright if min(hu.shape[1:]) > 2 and hu[z].min() < -500]
    for z in padded:
        regions = scipy.ndimage.label(hu[z] == corners[z, 0])[0]
        hu[z][np.isin(regions, regions[[0, 0, -1, -1], [0, -1, 0, -1]])] = AIR
    if not padded:
        return None
    return f"Its corners hold {corners[padded[0], 0]:g} HU, which was taken as padding and made air."


def check_hu(subject: object, hu: np.ndarray) -> None:
    """Warn of values that cannot be Hounsfield units, and say what they look like. Padding becomes air."""
    if cleared := clear_bright_padding(hu := hu.reshape(-1, *hu.shape[-2:])):
        notice(subject, cleared)
    if hu.min() < -500 and len(blank := np.flatnonzero(~hu.any((1, 2)))) and min(hu.shape[1:]) > 2:
        notice(
            subject,
            f"{len(blank)} slices, from slice {blank[0]} on, are all zero. They may never have been written.",
        )
    low, high, sample = float(hu.min()), float(hu.max()), hu.flat[:: 1 + hu.size // 99991]
    if low == high:  # blank, in any unit
        return
    if low > -20 and high < 20:
        cause = "They look like attenuation, labels or normalised values"
    elif low >= 0 and high <= 255:
        cause = "They look like a windowed 8-bit picture"
    elif low >= 0:
        cause = "None is negative, so an offset such as 1024 may still be in them"
    elif low < -1e5 or high > 1e5:
        cause = "No material reaches that, so their scale may be wrong"
    elif np.mean(sample > 32767) > 0.01:
        cause = "Many lie above 32767, so negative values may have been stored as unsigned"
    elif low < np.quantile(sample, 0.5, method="lower") < -1500:  # padding is one value, the lowest
        cause = "Most lie far below air, so an offset may have been taken off twice"
    else:
        return
    notice(subject, f"Values from {low:.4g} to {high:.4g} are unlike HU (air -1000, water 0). {cause}.")

"""A series of CT images that is known from its headers, before its voxels are read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ctlearn.physics import Volume

LONGEST_STEP = 10.1  # mm, with room for rounding; slices that lie further apart are lone images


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
        """Return all images on one rectangular grid, in LPS order."""

    @abstractmethod
    def slices(self) -> Iterator[Volume]:
        """Yield each image as a volume of one slice, where it lies in the patient. Nothing is resampled."""

    def __repr__(self) -> str:
        return f"Series({self.description})"

"""How the readers and writers report what is wrong with a file: in one line that names it."""

import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, dims
from ctlearn.memory import check_memory, out_of_memory


def notice(subject: object, message: str) -> None:
    """Warn of something in a file or an option, which the message starts with."""
    warnings.warn(f"{subject}: {message}", stacklevel=3)


@contextmanager
def reading(subject: object) -> Iterator[None]:
    """Name a file in its errors, and turn the system's, as for a name that is too long, into such errors."""
    with about(subject):
        try:
            yield
        except OSError as error:
            raise InputError(f"It cannot be read: {error.strerror or error}.") from error


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn the many ways in which a library fails on damaged bytes into one line that names the file."""
    with about(path):
        try:
            # Libraries remark on what we check ourselves. The filter is the whole process's, so a thread that
            # reads ahead leaves it alone.
            alone = threading.current_thread() is threading.main_thread()
            with warnings.catch_warnings(action="ignore") if alone else nullcontext():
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


@contextmanager
def writing() -> Iterator[None]:
    """Turn the failure to write a file into one line with its cause."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "the disk may be full"
        raise InputError(f"It could not be written ({cause}). Make room, or choose another place.") from error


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

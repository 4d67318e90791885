"""Writing that leaves a whole result under the final name, or nothing."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


def partial_prefix(path: Path) -> str:
    """Return how the names of the hidden folders begin that hold unfinished work for a path, beside it."""
    return f".partial-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]}-"


@contextmanager
def atomic(path: str | os.PathLike[str], replace_folder: bool = False) -> Iterator[Path]:
    """Yield a path to write a file or a folder to, which replaces `path` if the block succeeds.

    It has the same name, inside a hidden folder beside `path`, since some writers go by the extension.
    A folder gives way only if it is empty, or if the caller has seen what it holds and sets `replace_folder`.
    """
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory("", partial_prefix(path), path.parent, ignore_cleanup_errors=True) as staging:
        written = Path(staging, path.name)
        yield written
        for file in filter(Path.is_file, Path(staging).rglob("*")):
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        if written.is_dir() and path.is_dir():
            if replace_folder:
                path.rename(Path(staging, Path(staging).name))
            else:
                path.rmdir()
        written.replace(path)

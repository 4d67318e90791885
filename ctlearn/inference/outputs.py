"""Where an image is stored, with the volumes that go with it and its report."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from ctlearn.errors import InputError, about, choice, flag
from ctlearn.inference.spool import remove_leftovers
from ctlearn.io import check_output
from ctlearn.io.atomic import atomic
from ctlearn.io.checks import writing
from ctlearn.io.results import Slabs, Storage, staged
from ctlearn.io.volumes import FORMATS
from ctlearn.physics import Reconstruction, Volume

_FORMATS = [ending.removeprefix(".") for ending in FORMATS]


class Inputs:
    """The files and folders that a run reads, by their identity on disk, whatever link leads to them."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._known = {_identity(path) for path in paths} - {None}

    def hold(self, path: Path) -> bool:
        """Return whether a path is an input, a folder with one in it, or a TIFF view in a folder that is."""
        if _identity(path) in self._known:
            return True
        if path.is_dir():
            return any(_identity(entry) in self._known for entry in path.iterdir())
        return (
            path.is_file()
            and path.suffix.lower() in (".tif", ".tiff")
            and _identity(path.parent) in self._known
        )

    def protect(self, output: Path) -> None:
        if self.hold(output):
            raise InputError(
                f"{output}: It is an input of this run, so it is never replaced. Choose another name."
            )


class Outputs:
    """The names of a run's files. It replaces no file unasked, and none of its `inputs` even when asked."""

    def __init__(self, storage: Storage, stages: bool, report: object, inputs: Inputs) -> None:
        format = storage.format and str(storage.format).lower().lstrip(".")
        self.storage = Storage(
            str(storage.units).lower(),
            str(storage.dtype).lower(),
            format and choice("format", format, (*_FORMATS, "dicom")),
            flag("overwrite", storage.overwrite),
        )
        self.stages, self.inputs = flag("stages", stages), inputs
        self.report = report is not False
        self.page = None if isinstance(report, bool) else Path(str(report)).expanduser()

    def names(self, root: Path, scans: list[Path], folder: Path) -> dict[Path, Path]:
        """Return each scan's output, at the same place under `folder` as the scan has under `root`.

        Scans that differ only in their endings, such as a.npy and a.mat, keep those in their outputs' names.
        """
        if not scans:
            raise InputError(f"{root}: It holds no scans. --help lists the formats.")
        if _ending(folder) or folder.is_file() or folder.resolve() == root.resolve() or self.page:
            raise InputError(
                f"{root} is a folder of scans, so output is another folder, format= gives the kind of file, "
                "and report is true or false."
            )
        stems = {scan: scan.with_suffix("") if scan.is_file() else scan for scan in scans}
        uses = Counter(str(stem).lower() for stem in stems.values())
        outputs, format = {}, self.storage.format or "nii.gz"
        for scan, stem in stems.items():
            name = stem.name if uses[str(stem).lower()] == 1 else scan.name
            # A dot in a folder's name would be taken for a file's ending.
            name = name.replace(".", "_") if format == "dicom" else f"{name}.{format}"
            outputs[scan] = folder / scan.parent.relative_to(root) / name
        for output, count in Counter(outputs.values()).items():
            if count > 1:
                raise InputError(f"Two scans would both be stored as {output}. Rename one.")
        return outputs

    def check(self, output: Path) -> None:
        """Raise now, before the work, what would stop the results from being stored."""
        self.inputs.protect(output)
        units, dtype, format, overwrite = self.storage
        check_output(output, overwrite, units, dtype, format)
        if self.page:
            if self.page.suffix.lower() not in (".html", ".htm") or self.page.is_dir():
                raise InputError(f"report is true, false or a name that ends in .html, but is {self.page}.")
            if self.page.exists() and not overwrite:
                raise InputError(
                    f"{self.page}: It exists already. Choose another name, or set overwrite=true."
                )
            above = next(folder for folder in self.page.resolve().parents if folder.exists())
            if not above.is_dir() or not os.access(above, os.W_OK):
                raise InputError(f"{above} is not a folder that can be written to. Put the report elsewhere.")

    def volumes(self, result: Reconstruction) -> dict[str, Volume]:
        """Return the volumes to store, by the suffix of their names. The image's is empty."""
        stages = {name: result.volume(name) for name in result.image_stages()} if self.stages else {}
        return {"": result.volume()} | stages | result.companions()

    def free(self, stem: str, ending: str) -> Path:
        """Return a path for a file beside the output. A taken name gets a number, so that no work is lost."""
        numbered = (Path(f"{stem}-{n}{ending}") for n in itertools.count(2))
        return next(
            path
            for path in itertools.chain([Path(stem + ending)], numbered)
            if not path.exists() or (self.storage.overwrite and not self.inputs.hold(path))
        )


class Delivery:
    """The files of one result, which wait under hidden names until `finish` gives them their own.

    So a run that is stopped leaves no part of a result that would stand in the way of the next.
    """

    def __init__(self, outputs: Outputs, output: Path) -> None:
        self._outputs = outputs
        output = output.resolve() if output.name in ("", "..") else output
        self._ending = _ending(output)
        self._stem = str(output).removesuffix(self._ending)
        self._staged = ExitStack()
        self._paths: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._staged.__exit__(*error)

    def add_volumes(
        self,
        volumes: Mapping[str, Slabs],
        method: str,
        water: float,
        in_hu: Collection[str] = (),
        labels: Mapping[str, str] = {},
    ) -> None:
        """Write the image, whose name is empty, and the volumes beside it.

        Those `in_hu` may each have a water of their own. `labels` has the unit of those that are not images.
        """
        for name, slabs in volumes.items():
            path, storage = Path(self._stem + self._ending), self._outputs.storage
            if name:
                path = self._outputs.free(self._stem + re.sub(r"[^\w-]+", "_", f"_{name}"), self._ending)
            if name in in_hu:
                storage = storage._replace(units="hu")
            description = f"{method} {name}".strip()
            self._staged.enter_context(
                staged(slabs, path, storage, description, water, labels.get(name, "HU"))
            )
            self._paths.append(path)

    def add_file(self, name: str, content: bytes) -> None:
        path = self._outputs.free(f"{self._stem}_{Path(name).stem}", Path(name).suffix)
        with about(path), writing():
            self._staged.enter_context(atomic(path)).write_bytes(content)
        self._paths.append(path)

    def finish(self, conclude: Callable[[Path | None], None]) -> list[Path]:
        """Give every file its name, and return the names.

        First `conclude` audits the result, and writes the report if given a name. Its failure loses nothing.
        """
        page, failure = self._outputs.page, None
        if self._outputs.report and page is None:
            page = self._outputs.free(self._stem + self._ending, ".html")
        try:
            conclude(page)
            self._paths += [page] if page else []
        except Exception as error:
            failure = error
        self._staged.close()
        for path in self._paths:
            remove_leftovers(path)
            print(f"Wrote {path}", flush=True)
        if failure:
            raise failure
        return self._paths


def _identity(path: Path) -> tuple[int, int] | str | None:
    """Return what is the same for all names of one file, or None if there is no such file."""
    with suppress(OSError):
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
    return None


def _ending(path: Path) -> str:
    """Return a volume file's ending in the case in which it is written, or nothing for a folder of slices."""
    return next(
        (path.name[-len(kind) - 1 :] for kind in _FORMATS if path.name.lower().endswith(f".{kind}")), ""
    )

"""Where ctlearn-infer stores an image, the volumes that go with it, and its report."""

import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, choice, flag
from ctlearn.evaluation.report import write_reconstruction_report
from ctlearn.evaluation.report.scenes import Streamed
from ctlearn.io import check_output
from ctlearn.io.atomic import atomic
from ctlearn.io.results import Slabs, Storage, as_slabs, staged
from ctlearn.io.volumes import FORMATS
from ctlearn.physics import Reconstruction, Volume

_FORMATS = [ending.removeprefix(".") for ending in FORMATS]


class Results:
    """Writes a run's files. It replaces no file unasked, and none of the run's `inputs` even when asked."""

    def __init__(self, config: Mapping[str, Any], inputs: Iterable[Path]) -> None:
        self.overwrite, self.stages = flag("overwrite", config["overwrite"]), flag("stages", config["stages"])
        self.report = config["report"] is not False
        self.page = None if isinstance(config["report"], bool) else Path(str(config["report"])).expanduser()
        self.units = choice("units", str(config["units"]).lower(), ("hu", "attenuation"))
        self.format = choice("format", str(config["format"]).lower().lstrip("."), (*_FORMATS, "dicom"))
        self.inputs = {path.resolve() for path in inputs}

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
        outputs = {}
        for scan, stem in stems.items():
            name = stem.name if uses[str(stem).lower()] == 1 else scan.name
            # A dot in a folder's name would be taken for a file's ending.
            name = name.replace(".", "_") if self.format == "dicom" else f"{name}.{self.format}"
            outputs[scan] = folder / scan.parent.relative_to(root) / name
        if (commonest := Counter(outputs.values()).most_common(1)[0])[1] > 1:
            raise InputError(f"Two scans would both be stored as {commonest[0]}. Rename one.")
        return outputs

    def check(self, output: Path) -> None:
        """Raise now, before the work, what would stop `store`."""
        if self._is_input(output):
            raise InputError(
                f"{output}: It is an input of this run, so it is never replaced. Choose another name."
            )
        check_output(output, self.overwrite, self.units)
        if self.page:
            if self.page.suffix.lower() not in (".html", ".htm") or self.page.is_dir():
                raise InputError(f"report is true, false or a name that ends in .html, but is {self.page}.")
            if self.page.exists() and not self.overwrite:
                raise InputError(
                    f"{self.page}: It exists already. Choose another name, or set overwrite=true."
                )
            above = next(folder for folder in self.page.resolve().parents if folder.exists())
            if not above.is_dir() or not os.access(above, os.W_OK):
                raise InputError(f"{above} is not a folder that can be written to. Put the report elsewhere.")

    def store(self, result: Reconstruction, output: Path, method: str, title: str) -> None:
        volumes = {name: as_slabs(volume) for name, volume in self.volumes(result).items()}
        self.store_volumes(volumes, output, method, result.scan.water, result.companions(), result.overlays())
        del volumes  # the report makes its own
        attachments = result.attachments()
        if self.stages and "sinogram" in result.stages:
            np.save(buffer := io.BytesIO(), result.stages["sinogram"].cpu().numpy())
            attachments["sinogram.npy"] = buffer.getvalue()
        for name, content in attachments.items():
            path = self._free(f"{_split(output)[0]}_{Path(name).stem}", Path(name).suffix)
            with atomic(path) as partial:
                partial.write_bytes(content)
            print(f"Wrote {path}", flush=True)
        if self.report:
            self.store_report(result, output, title)

    def volumes(self, result: Reconstruction) -> dict[str, Volume]:
        """Return the volumes to store, by the suffix of their names. The image's is empty."""
        stages = {name: result.volume(name) for name in result.image_stages()} if self.stages else {}
        return {"": result.volume()} | stages | result.companions()

    def store_volumes(
        self,
        volumes: Mapping[str, Slabs],
        output: Path,
        method: str,
        water: float,
        in_hu: Collection[str] = (),
        labels: Mapping[str, str] = {},
    ) -> None:
        """Write the image and the volumes beside it. Those `in_hu` may each have a water of their own.

        `labels` holds the unit of those that are not images.
        """
        stem, ending = _split(output)
        for name, slabs in volumes.items():
            suffix = re.sub(r"[^\w-]+", "_", f"_{name}")
            path = self._free(stem + suffix, ending) if name else Path(stem + ending)
            units = "hu" if name in in_hu else self.units
            storage = Storage(units, overwrite=self.overwrite)
            with staged(slabs, path, storage, f"{method} {name}".strip(), water, labels.get(name, "HU")):
                pass
            print(f"Wrote {path}", flush=True)

    def store_report(
        self, result: Reconstruction, output: Path, title: str, streamed: Streamed | None = None
    ) -> None:
        page = self.page or self._free("".join(_split(output)), ".html")
        write_reconstruction_report(page, result, title, streamed)
        print(f"Wrote {page}", flush=True)

    def _free(self, stem: str, ending: str) -> Path:
        """Return a path for a file beside the output. A taken name gets a number, so that no work is lost."""
        paths = (Path(f"{stem}-{n}{ending}" if n > 1 else f"{stem}{ending}") for n in itertools.count(1))
        return next(
            path for path in paths if not path.exists() or (self.overwrite and not self._is_input(path))
        )

    def _is_input(self, path: Path) -> bool:
        """Return whether a path is an input, or a TIFF view in a folder that is one."""
        path = path.resolve()
        return path in self.inputs or (
            path.parent in self.inputs and path.is_file() and path.suffix.lower() in (".tif", ".tiff")
        )


def _split(output: Path) -> tuple[str, str]:
    """Return an output's path without its ending, and that ending."""
    output = output if output.name not in ("", "..") else output.resolve()
    return str(output).removesuffix(ending := _ending(output)), ending


def _ending(path: Path) -> str:
    """Return a volume file's ending in the case in which it is written, or nothing for a folder of DICOM."""
    return next(
        (path.name[-len(kind) - 1 :] for kind in _FORMATS if path.name.lower().endswith(f".{kind}")), ""
    )

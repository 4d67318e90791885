"""Reconstructs a scan, or a folder of scans, from disk to disk."""

import math
import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ctlearn.devices import synchronize
from ctlearn.errors import InputError, about, count, dims
from ctlearn.geometry import Grid
from ctlearn.inference.outputs import Results
from ctlearn.inference.processes import choose_device, rank
from ctlearn.inference.slabs import LARGE, Slab, obstacle, plan, size_of
from ctlearn.inference.spool import Spool, check_room
from ctlearn.inference.streaming import Stream, recorded
from ctlearn.io.checks import writing
from ctlearn.io.scans import open_scan
from ctlearn.io.scans.folders import files_of, find_scans, numbered_stacks
from ctlearn.io.scans.options import MissingGeometry, collect, named_files
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.memory import SLICE_BATCH, check_memory, out_of_memory
from ctlearn.methods import Method, load
from ctlearn.physics import Reconstruction, Scan


def reconstruct_file(
    path: str | os.PathLike[str],
    method: Method | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    geometry: Any = None,
    slab: int | bool | str = "auto",
    device: str = "auto",
    units: str = "hu",
    format: str = "nii.gz",
    stages: bool = False,
    report: bool | str | os.PathLike[str] = True,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Reconstruct a scan, or a folder of scans, from disk to disk, as `ctlearn-infer` does.

    Args:
        path: A scan, as for `read_scan`, or a folder of scans.
        method: A method, its name, or a checkpoint's path.
        output: A volume's name, as for `write_volume`. For a folder of scans, it is a folder.
        geometry: For a file that has none, as for `read_scan`.
        slab: The number of slices to work on at a time. False keeps the job in memory.
        device: "cpu", "cuda", "cuda:1" or "mps". "auto" is a GPU where there is one.
        units: "hu", or "attenuation" to store 1/mm.
        format: The kind of file for the results of a folder of scans.
        stages: Whether to store the method's intermediate images too.
        report: Whether to write an HTML report beside the output, or its name.
        overwrite: Whether an earlier result may be replaced. An input never is.
        options: The options of `read_scan`.

    >>> import ctlearn as ct
    >>> ct.write_scan(ct.data.example_scan(), "scan.h5")
    >>> ct.reconstruct_file("scan.h5", "fbp", "image.nii", report=False)
    scan.h5: 1 × 60 × 64 rays of a FanBeam, ...
    Wrote image.nii
    """
    settings = {"units": units, "format": format, "stages": stages, "report": report, "overwrite": overwrite}
    settings |= {"input": path, "output": output, "geometry": geometry, "slab": slab, "device": device}
    Inference(method if isinstance(method, Method) else load(method), settings, options).run()


class Inference:
    """One run. Mistakes that concern every scan are found before the first is read."""

    def __init__(self, method: Method, config: dict[str, Any], options: dict[str, Any]) -> None:
        self.input, self.output = (Path(config[name]).expanduser() for name in ("input", "output"))
        self.config, self.geometry, self.options = config, config["geometry"], options
        self.slab = _slab(config["slab"])
        self.side_files = named_files(collect(self.geometry, self.options))  # flats, angles and the like
        self.scans = find_scans(self.input, exclude=[*self.side_files, self.output])
        views = [file for scan in self.scans for file in files_of(scan)]
        self.results = Results(config, inputs=[*self.side_files, *self.scans, *views])
        self.device = choose_device(str(config["device"]))
        self.method = method.to(self.device)

    def run(self) -> None:
        index, processes = rank()
        if self.scans == [self.input]:
            # Only a scan that is read in parts can be shared, and a folder of DICOM is not.
            if index == 0 or not self.input.is_dir() or files_of(self.input):
                self.reconstruct(self.input, self.output, index, processes)
            return
        if pattern := numbered_stacks(self.scans):
            message = (
                f"Each of {pattern.name} is taken as a scan. To join their views, set input='{pattern}'."
            )
            warnings.warn(f"{self.input}: {message}", stacklevel=1)
        share = list(self.results.names(self.input, self.scans, self.output).items())[index::processes]
        failed = []
        for scan, output in share:
            try:
                self.reconstruct(scan, output)
            except Exception as error:  # whatever it is, the other scans are still wanted
                unexpected = f"{scan}: {out_of_memory(error) or repr(error)}"
                print(f"Failed: {error if isinstance(error, InputError) else unexpected}", file=sys.stderr)
                failed.append(str(scan.relative_to(self.input)))
        summary = f"Reconstructed {len(share) - len(failed)} of {len(share)} scans into {self.output}."
        summary += f" They are the share of process {index + 1} of {processes}." if processes > 1 else ""
        if failed:
            raise InputError(f"{summary} These failed: {', '.join(failed)}.")
        print(summary)

    def reconstruct(self, path: Path, output: Path, index: int = 0, processes: int = 1) -> None:
        """Reconstruct one scan, or the share of its slabs that falls to process `index`."""
        if index == 0:  # another process may have nothing to do, and find the finished output
            self.results.check(output)
        notices: list[str] = []
        with recorded(notices), about(path):
            file = self._open(path)
            slabs = self._plan(file, output, processes)
            _check_size(file, slabs, self.method)
        processes = min(processes, len(slabs) if slabs else 1)
        if index >= processes:
            return
        if slabs is None:
            self._in_memory(file, output, notices)
        else:
            self.results.check(output)
            self._in_slabs(file, output, notices, index, processes)

    def _open(self, path: Path) -> ScanFile:
        """Open a scan. One without a geometry gets that of a model that was trained for one scanner."""
        try:
            return open_scan(path, collect(self.geometry, self.options))
        except MissingGeometry:
            trained = getattr(self.method, "acquisition", None) and not self.method.any_scanner
            if self.geometry is not None or not trained:
                raise
        warnings.warn(
            f"{path}: It has no geometry, so it gets the one that the model was trained for.", stacklevel=1
        )
        return open_scan(path, collect(self.method.acquisition, self.options))

    def _plan(self, file: ScanFile, output: Path, processes: int) -> list[Slab] | None:
        """Return the slabs, or None for a scan that is reconstructed whole."""
        if self.slab is False or (self.slab is None and size_of(file) <= LARGE and processes == 1):
            return None
        if (reason := obstacle(file, self.method)) and self.slab:
            raise InputError(f"It cannot be reconstructed in slabs: {reason}. Leave slab out.")
        if reason:
            return None
        check_room(output, (*file.leading, *file.grid.shape))
        return plan(file, self.slab, processes)

    def _in_memory(self, file: ScanFile, output: Path, notices: list[str]) -> None:
        with recorded(notices), about(file.path):
            scan = file.load()
        print(f"{file.path}: {_describe(file)}", flush=True)
        path, start = file.path, time.perf_counter()
        with about(path):
            result = self._solve(scan)
        if result.scan.grid != scan.grid:
            print(f"{path}: {self.method.name} used its own grid, {_voxels(result.scan.grid)}")
        result.info = self._facts(path, notices, time.perf_counter() - start) | result.info
        self.results.store(result, output, self.method.name, f"{path.name} by {self.method.name}")

    def _in_slabs(self, file: ScanFile, output: Path, notices: list[str], index: int, processes: int) -> None:
        others = [
            Path(name) for name in (self.geometry, *self.method.options.values()) if isinstance(name, str)
        ]
        inputs = [path for path in (*files_of(file.path), *self.side_files, *others) if path.is_file()]
        job = self.config | {"output": output.name, "overwrite": None, "scan": file.path}
        weights = [float(values.double().sum()) for values in self.method.state_dict().values()]
        job |= {"options": self.options, "method": [self.method.name, self.method.options, weights]}
        with about(output), writing():
            spool = Spool(output, job, inputs)
        try:
            with recorded(notices), about(file.path):
                file.prepare(spool.folder / "unpacked.npy")
                slabs = plan(file, self.slab, processes)  # again, since the axis sets the grid
            if index == 0:
                print(f"{file.path}: {_describe(file)}, in {len(slabs)} slabs", flush=True)
            stream = Stream(file, slabs, spool, self.results, output, notices)
            finishes = stream.reconstruct(self._solve, index, processes)
        except InputError:
            if processes == 1:
                spool.remove()
            raise
        if finishes:
            stream.finish(self.method.name, partial(self._facts, file.path, notices))

    def _solve(self, scan: Scan) -> Reconstruction:
        if scan.sinogram.dtype != torch.float32:
            scan = scan.replace(sinogram=scan.sinogram.float())
        try:
            result = self.method.reconstruct(scan.to(self.device))
            synchronize(result.image)  # so that its time is not that of queueing the work
            return result
        except torch.OutOfMemoryError as error:
            raise InputError(
                f"{self.device} ran out of memory. Use a smaller grid or slab, or device=cpu."
            ) from error

    def _facts(self, path: Path, notices: list[str], seconds: float) -> dict[str, Any]:
        """Return the report's details of the run, without the options that are not set."""
        options = {name: value for name, value in self.method.options.items() if not _unset(value)}
        facts = {"method": self.method.name, **options, "seconds": round(seconds, 1)}
        if notices:  # without the path, whose folders may be named after a patient
            facts["notices"] = " ".join(notice.removeprefix(f"{path}: ") for notice in notices)
        return facts


def _unset(value: Any) -> bool:
    return value is None or (isinstance(value, dict) and not value)


def _slab(value: Any) -> Any:
    """Return the slabs' thickness, None for auto, or False."""
    if value is True or value in ("auto", None):
        return None
    return value if value is False else count("slab, unless auto or false,", value)


def _check_size(file: ScanFile, slabs: list[Slab] | None, method: Method) -> None:
    """Refuse a scan, or its largest slab, if it cannot be reconstructed and stored in the memory."""
    leading, grid, rays = file.leading, file.grid.shape, math.prod(file.geometry.shape)
    if slabs and len(grid) == 2:
        leading = (len(slabs[0].slices),)
    elif slabs:
        grid = (len(slabs[0].slices), *grid[1:])
        rays = 3 * rays * max(len(slab.rows) for slab in slabs) // file.rows  # as read, and as corrected
    images, voxels = math.prod(leading), math.prod(grid)
    per_voxel, per_ray = method.working_copies
    at_once = min(images, SLICE_BATCH) if len(grid) == 2 else 1
    working = max(at_once * (per_voxel * voxels + per_ray * rays), 2 * images * voxels)  # solving, or storing
    what = f"{'A slab' if slabs else 'An image'} of {dims((*leading, *grid))} values by {method.name}"
    advice = "Choose a smaller grid.shape, binning, or a part of the scan."
    check_memory(4 * (images * (voxels + rays) + working), what, advice)


def _describe(file: ScanFile) -> str:
    beam = file.geometry
    rays = f"{dims((*file.leading, *beam.shape))} rays of a {type(beam).__name__}"
    if beam.detector_offset:
        rays += f", axis at bin {file.stored_axis():.2f}"
    return f"{rays}, onto {_voxels(file.grid)}"


def _voxels(grid: Grid) -> str:
    return f"{dims(grid.shape)} of {' × '.join(f'{step:.4g}' for step in grid.spacing)} mm"

"""The work of ctlearn-infer."""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch

from ctlearn.cli.common import Config
from ctlearn.cli.devices import choose_device, rank
from ctlearn.cli.results import Results
from ctlearn.cli.targets import register_targets
from ctlearn.errors import InputError, about, dims
from ctlearn.geometry import Grid
from ctlearn.io import read_scan
from ctlearn.io.scans.folders import find_scans
from ctlearn.io.scans.options import KNOWN, MissingGeometry, collect, named_files
from ctlearn.memory import check_memory
from ctlearn.methods import LearnedMethod, Method, load
from ctlearn.physics import Acquisition, Scan


class Inference:
    """One run of the command. Mistakes that concern every scan are found before the first is read."""

    def __init__(self, config: Config) -> None:
        self.input, self.output = Path(config["input"]), Path(config["output"])
        self.geometry = _geometry(config)
        self.options = {name: value for name, value in config.items() if name in KNOWN}
        helpers = named_files(collect(self.geometry, self.options))
        self.scans = find_scans(self.input, exclude=[*helpers, self.output])
        self.results = Results(config, inputs=[*helpers, *self.scans])
        self.device = choose_device(str(config["device"]))
        self.method = _method(config).to(self.device)

    def run(self) -> None:
        index, processes = rank()
        if self.scans == [self.input]:
            if index == 0:
                self.reconstruct(self.input, self.output)
            return
        share = list(self.results.names(self.input, self.scans, self.output).items())[index::processes]
        failed = []
        for scan, output in share:
            try:
                self.reconstruct(scan, output)
            except Exception as error:  # whatever it is, the other scans are still wanted
                cause = str(error) if isinstance(error, InputError) else f"{scan}: {error!r}"
                print(f"Failed: {cause}", file=sys.stderr)
                failed.append(str(scan.relative_to(self.input)))
        summary = f"Reconstructed {len(share) - len(failed)} of {len(share)} scans into {self.output}."
        summary += f" They are the share of process {index + 1} of {processes}." if processes > 1 else ""
        if failed:
            raise InputError(f"{summary} These failed: {', '.join(failed)}.")
        print(summary)

    def reconstruct(self, path: Path, output: Path) -> None:
        self.results.check(output)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices:
            scan = self.read(path)
        for notice in notices:
            warnings.warn(notice.message, stacklevel=1)
        print(f"{path}: {_describe(scan)}", flush=True)
        start = time.perf_counter()
        with about(path):
            _check_size(scan, self.method)
            try:
                scan = scan.replace(sinogram=scan.sinogram.to(self.device, torch.float32))
                result = self.method.reconstruct(scan)
            except torch.OutOfMemoryError as error:
                raise InputError(
                    f"{self.device} ran out of memory. Use a smaller grid, or device=cpu."
                ) from error
        if result.scan.grid != scan.grid:
            print(f"{path}: {self.method.name} used its own grid, {_voxels(result.scan.grid)}")
        facts = {
            "method": self.method.name,
            **self.method.options,
            "seconds": round(time.perf_counter() - start, 1),
        }
        if notices:  # without the path, whose folders may be named after a patient
            facts["notices"] = " ".join(str(notice.message).removeprefix(f"{path}: ") for notice in notices)
        result.info = facts | result.info
        self.results.store(result, output, self.method.name, f"{path.name} by {self.method.name}")

    def read(self, path: Path) -> Scan:
        try:
            return read_scan(path, self.geometry, **self.options)
        except MissingGeometry:
            if self.geometry is not None or not isinstance(self.method, LearnedMethod):
                raise
        warnings.warn(
            f"{path}: It has no geometry, so it gets the one that the model was trained for.", stacklevel=1
        )
        return read_scan(path, self.method.acquisition, **self.options)


def _check_size(scan: Scan, method: Method) -> None:
    """Refuse a scan that cannot be reconstructed and stored in this machine's memory."""
    images, voxels, rays = (
        math.prod(shape) for shape in (scan.leading, scan.grid.shape, scan.geometry.shape)
    )
    per_voxel, per_ray = method.working_copies
    at_once = min(images, 8) if scan.grid.ndim == 2 else 1
    working = max(at_once * (per_voxel * voxels + per_ray * rays), 2 * images * voxels)  # solving, or storing
    what = f"An image of {dims((*scan.leading, *scan.grid.shape))} values by {method.name}"
    advice = "Choose a smaller grid.shape, or a part of the scan."
    check_memory(4 * (images * (voxels + rays) + working), what, advice)


def _method(config: Config) -> Method:
    options = register_targets(config.get("method") or {}, stored=True)
    name = options.pop("name", None)
    if name is None and config["ckpt"] is None:
        raise InputError("Give method=NAME or ckpt=FILE. --help lists the methods.")
    method = load(name if config["ckpt"] is None else Path(config["ckpt"]), **options)
    if name not in (None, method.name):
        raise InputError(f"{config['ckpt']} holds {method.name}, not {name}. Leave method= out.")
    return method


def _geometry(config: Config) -> Any:
    if not config.get("acquisition"):
        return config["geometry"]
    if config["geometry"] is not None:
        raise InputError("Give either geometry= or acquisition=, not both.")
    with about("acquisition"):
        return Acquisition.from_dict(config["acquisition"])


def _describe(scan: Scan) -> str:
    beam = scan.geometry
    rays = f"{dims(scan.sinogram.shape)} rays of a {type(beam).__name__}"
    if offset := beam.detector_offset:
        rays += f", axis at bin {(beam.bins - 1) / 2 - offset:.2f}"
    return f"{rays}, onto {_voxels(scan.grid)}"


def _voxels(grid: Grid) -> str:
    return f"{dims(grid.shape)} of {' × '.join(f'{step:.4g}' for step in grid.spacing)} mm"

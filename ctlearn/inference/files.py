"""Reconstructs a scan, or a folder of scans, from disk to disk."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ctlearn.errors import InputError, count, positive
from ctlearn.inference.images import denoise_series, holds_images
from ctlearn.inference.job import Job, Settings
from ctlearn.inference.outputs import Inputs, Outputs
from ctlearn.inference.processes import Rank, choose_device, rank
from ctlearn.inference.record import Record
from ctlearn.io.results import Storage
from ctlearn.io.scans import open_scan
from ctlearn.io.scans.folders import files_of, find_scans, numbered_stacks
from ctlearn.io.scans.options import MissingGeometry, collect, named_files
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.memory import out_of_memory
from ctlearn.methods import LearnedMethod, Method, load
from ctlearn.methods.common.loading import checkpoint_path
from ctlearn.methods.red_cnn import Denoiser
from ctlearn.methods.universal import Universal


def reconstruct_file(
    path: str | os.PathLike[str],
    method: Method | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    geometry: Any = None,
    series: int | str | None = None,
    memory: float | None = None,
    slab: int | bool | str = "auto",
    adapt: float | None = None,
    device: str | torch.device = "auto",
    units: str = "hu",
    dtype: str = "float32",
    format: str | None = None,
    stages: bool = False,
    report: bool | str | os.PathLike[str] = True,
    overwrite: bool = False,
    **options: Any,
) -> list[Path]:
    """Reconstruct a scan of any size from disk to disk, as `ctlearn-infer` does, and list the new files.

    A large scan is done in slabs. A run that was stopped goes on from its finished slabs, and the processes
    that `torchrun` or `srun` starts share the work.

    Args:
        path: A scan, as for `read_scan`, or a folder of scans. An image-to-image model also takes a series
            of images, as for `read_volume`.
        method: A method, which is moved to the device, or its name or checkpoint.
        output: A volume's name, as for `write_volume`. For a folder of scans, it is a folder.
        geometry: For a file that has none, as for `read_scan`.
        series: Which of a folder's series of images, as for `read_volume`.
        memory: The most that the whole process may take, in GB, on the host and on a GPU. By default, what
            is free.
        slab: The most slices in a slab. False keeps the job in memory.
        adapt: The minutes for which `universal` first learns from each scan, by its own held-out views.
        device: "cpu", "cuda", "cuda:1" or "mps". "auto" is a GPU where there is one.
        units: "hu", or "attenuation" to store 1/mm.
        dtype: "float32", or "uint16", which spans the volume's range and records the scale.
        format: "tif" makes the output a folder of TIFF slices, in place of DICOM. For a folder of scans it
            is the results' ending, "nii.gz" by default, or "dicom".
        stages: Whether to store the method's intermediate images too.
        report: Whether to write an HTML report beside the output, or its name.
        overwrite: Whether an earlier result may be replaced. An input never is.
        options: The options of `read_scan`.

    >>> import ctlearn as ct
    >>> ct.write_scan(ct.data.example_scan(), "scan.h5")
    >>> files = ct.reconstruct_file("scan.h5", "fbp", "image.nii", memory=8, report=False)
    scan.h5: 1 × 60 × 64 rays of a FanBeam, ...
    Wrote image.nii
    """
    path, output = Path(path).expanduser(), Path(output).expanduser()
    side_files = [*named_files(collect(geometry, options)), *_existing([geometry])]  # flats, angles and so on
    if not isinstance(method, Method):
        side_files += _existing([checkpoint_path(method)])
        method = load(method)
    side_files += _existing(list(method.options.values()))  # a prior, a support
    scans = find_scans(path, exclude=[*side_files, output])
    side_files = _with_contents(side_files)
    storage = Storage(units, dtype, format, overwrite)
    if isinstance(method, Denoiser) and holds_images(path, scans):
        outputs = Outputs(storage, False, False, Inputs([*_with_contents([path]), *side_files]))
        unused = {"geometry": geometry, "memory": memory, "slab": _slab(slab), "stages": stages or None}
        unused["adapt"] = adapt
        unused["report"] = None if isinstance(report, bool) else report
        method = method.to(choose_device(str(device)))
        return denoise_series(path, series, method, outputs, output, unused | options)
    if series is not None:
        raise InputError("series chooses among images, for an image-to-image model. Leave it out.")
    inputs = {scan: [scan, *files_of(scan), *side_files] for scan in scans}
    protected = Inputs(file for files in inputs.values() for file in files)
    outputs = Outputs(storage, stages, report, protected)
    memory = None if memory is None else positive("memory, in GB,", memory)
    settings = Settings(choose_device(str(device)), memory, _slab(slab), _minutes(adapt, method))
    method = method.to(settings.device)

    def reconstruct(scan: Path, result: Path, sharing: Rank) -> list[Path]:
        if sharing.number == 0:  # another process may have nothing to do, and find the finished output
            outputs.check(result)
        record = Record(scan, method)
        with record.noting():
            file = _open(scan, geometry, options, method)
        job = Job(file, method, outputs, result, settings, record)
        try:
            return job.run(sharing, collect(geometry, options), inputs[scan])
        except torch.OutOfMemoryError as error:
            raise InputError(
                f"{scan}: {settings.device} ran out of memory. Set memory= lower, or use device=cpu."
            ) from error

    if scans == [path]:
        return reconstruct(path, output, rank())
    pattern = numbered_stacks(scans)
    if pattern:
        message = f"Each of {pattern.name} is taken as a scan. To join their views, set input='{pattern}'."
        warnings.warn(f"{path}: {message}", stacklevel=2)
    return _one_by_one(reconstruct, outputs.names(path, scans, output), path, output)


def _one_by_one(
    reconstruct: Callable[[Path, Path, Rank], list[Path]], results: dict[Path, Path], root: Path, folder: Path
) -> list[Path]:
    """Reconstruct this process's share of a folder's scans. One that fails does not stop the others."""
    number, processes, local = rank()
    share = list(results.items())[number::processes]
    written, failed = [], []
    for scan, result in share:
        try:
            written += reconstruct(scan, result, Rank(local=local))
        except Exception as error:
            unexpected = f"{scan}: {out_of_memory(error) or repr(error)}"
            print(f"Failed: {error if isinstance(error, InputError) else unexpected}", file=sys.stderr)
            failed.append(str(scan.relative_to(root)))
    summary = f"Reconstructed {len(share) - len(failed)} of {len(share)} scans into {folder}."
    if processes > 1:
        summary += f" They are the share of process {number + 1} of {processes}."
    if failed:
        raise InputError(f"{summary} These failed: {', '.join(failed)}.")
    print(summary)
    return written


def _open(path: Path, geometry: Any, options: dict[str, Any], method: Method) -> ScanFile:
    """Open a scan. One without a geometry gets that of a model that was trained for one scanner."""
    try:
        return open_scan(path, collect(geometry, options))
    except MissingGeometry:
        if geometry is not None or not isinstance(method, LearnedMethod):
            raise
        if method.any_scanner or not method.acquisition:
            raise
    message = "It has no geometry, so it gets the one that the model was trained for."
    warnings.warn(f"{path}: {message}", stacklevel=1)
    return open_scan(path, collect(method.acquisition, options))


def _existing(values: list[object]) -> list[Path]:
    """Return those values that are the names of files or folders."""
    paths = (Path(value).expanduser() for value in values if isinstance(value, str | os.PathLike) and value)
    return [path for path in paths if os.path.lexists(path)]


def _with_contents(paths: list[Path]) -> list[Path]:
    """Return the paths, the files in those that are folders, and the voxels of any that are headers."""
    contents = [file for path in paths for file in path.rglob("[!.]*") if file.is_file()]
    voxels = [path.with_suffix(".raw") for path in paths if path.suffix.lower() in (".mhd", ".nhdr")]
    return [*paths, *contents, *voxels]


def _minutes(adapt: float | None, method: Method) -> float | None:
    if not adapt:
        return None
    if not isinstance(method, Universal):
        raise InputError("adapt is for universal. Other methods learn by experiment=self_supervised.")
    return positive("adapt, in minutes,", adapt)


def _slab(value: object) -> int | None:
    """Return the slabs' thickness, None for auto, or False."""
    if value is True or value in ("auto", None):
        return None
    return False if value is False else count("slab, unless auto or false,", value)

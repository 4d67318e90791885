"""Applies an image-to-image model to a series of CT images, from disk to disk."""

from collections.abc import Mapping
from pathlib import Path

from ctlearn.errors import InputError, dims, listing
from ctlearn.inference.outputs import Delivery, Outputs
from ctlearn.io.results import as_slabs
from ctlearn.io.scans.arrays import SUFFIXES
from ctlearn.io.scans.names import tiff_files
from ctlearn.io.volumes import list_series, read_volume
from ctlearn.methods.red_cnn import Denoiser
from ctlearn.physics import WATER


def holds_images(path: Path, scans: list[Path]) -> bool:
    """Return whether an input, in which these scans were found, holds reconstructed images instead."""
    has_sinograms = any(scan.name.lower().endswith(SUFFIXES) or tiff_files(scan) for scan in scans)
    return not has_sinograms and bool(list_series(path))


def denoise_series(
    path: Path,
    series: int | str | None,
    method: Denoiser,
    outputs: Outputs,
    output: Path,
    scan_options: Mapping[str, object],
) -> list[Path]:
    """Write the denoised series. There is no sinogram to audit it by, and so no report."""
    given = [name for name, value in scan_options.items() if _is_set(value)]
    if given:
        raise InputError(f"{path} holds images, and {listing(given)} only applies to scans. Leave it out.")
    outputs.check(output)
    volume = read_volume(path, series=series)
    print(f"{path}: {dims(volume.hu.shape)} voxels, to be denoised by {method.name}", flush=True)
    with Delivery(outputs, output) as delivery:
        delivery.add_volumes({"": as_slabs(method.denoise(volume))}, method.name, WATER)
        return delivery.finish(lambda page: None)


def _is_set(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_is_set, value.values()))
    return value is not None

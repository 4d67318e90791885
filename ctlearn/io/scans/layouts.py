"""The layouts that bring their own geometry. Each gives the options that a user would otherwise write."""

from pathlib import Path
from typing import Any

from ctlearn.io.checks import notice
from ctlearn.io.scans.arrays import open_arrays
from ctlearn.io.scans.laboratory import headers_in, is_header, scanner_options
from ctlearn.io.scans.nexus import nexus_options
from ctlearn.io.scans.stored import Stored

_EXCHANGE_AXES = {"theta": "view", "y": "row", "x": "bin"}


def open_layout(path: Path, given: dict[str, Any]) -> tuple[dict[str, Stored], dict[str, Any]]:
    """Return a scan's arrays by name, and the options that its layout stands for, if it is a known one."""
    if path.is_dir() and not given.keys() & {"type", "preset"} and (headers := headers_in(path)):
        if len(headers) > 1:
            notice(path, f"Of its {len(headers)} headers, {headers[0].name} was read. Name one to choose.")
        path = headers[0]
    if is_header(path):
        return {}, scanner_options(path, given)
    arrays = open_arrays(path)
    return arrays, _own_options(arrays) or nexus_options(path, arrays, given)


def _own_options(arrays: dict[str, Stored]) -> dict[str, Any]:
    if "exchange/data" in arrays:
        return _data_exchange(arrays)
    for name in arrays:
        struct = name.removesuffix("sinogram")
        if struct != name and f"{struct}parameters/distanceSourceOrigin" in arrays:
            return _helsinki(arrays, struct)
    return {}


def _data_exchange(arrays: dict[str, Stored]) -> dict[str, Any]:
    """De Carlo et al., J. Synchrotron Rad. 21:1224 (2014): parallel rays, with flats and darks."""
    data = arrays["exchange/data"]
    axes = [_EXCHANGE_AXES.get(axis.strip()) for axis in data.attributes.get("axes", "").split(":")]
    if None in axes or len(axes) != len(data.shape):
        axes = ["view", "row", "bin"] if len(data.shape) > 2 else ["view", "bin"]
    options: dict[str, Any] = {
        "type": "parallel",
        "dataset": "exchange/data",
        "axes": axes,
        "rotation_axis": "auto",
    }
    for option, name in {"flats": "data_white", "darks": "data_dark", "angles": "theta"}.items():
        options[option] = arrays.get(f"exchange/{name}")
    if (theta := options["angles"]) is not None and "units" not in theta.attributes:
        options["angles"] = theta.with_unit("degrees")  # the standard's default
    for option, axis in {"bin_size": "x", "slice_spacing": "y"}.items():
        size = arrays.get(f"measurement/instrument/detector/actual_pixel_size_{axis}")
        # Beamlines differ in their unit, so a size without one is of no use.
        options[option] = size.millimetres() if size else None
    return options


def _helsinki(arrays: dict[str, Stored], struct: str) -> dict[str, Any]:
    """The CtData struct of the University of Helsinki's open data, for one slice of a flat fan."""

    def parameter(*names: str) -> Stored | None:
        return next((found for name in names if (found := arrays.get(f"{struct}parameters/{name}"))), None)

    lengths = {
        "source_to_center": parameter("distanceSourceOrigin"),
        "source_to_detector": parameter("distanceSourceDetector"),
        "bin_size": parameter("pixelSizePost", "pixelSize"),
    }
    options: dict[str, Any] = {name: stored.first() for name, stored in lengths.items() if stored}
    if angles := parameter("angles"):
        options["angles"] = angles.with_unit("degrees")
    if len(arrays[f"{struct}sinogram"].shape) > 2:
        options |= {"type": "cone", "row_size": options.get("bin_size")}
    return {"type": "fan", "dataset": f"{struct}sinogram"} | options

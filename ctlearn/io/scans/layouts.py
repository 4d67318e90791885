"""The layouts that bring their own geometry. Each gives the options that a user would otherwise write."""

from pathlib import Path

import h5py
import numpy as np

from ctlearn.errors import InputError
from ctlearn.io.checks import decoding
from ctlearn.io.scans.arrays import as_text, open_arrays
from ctlearn.io.scans.laboratory import headers_in, is_header, scanner_layout
from ctlearn.io.scans.nexus import nexus_layout
from ctlearn.io.scans.options import Layout, Options
from ctlearn.io.scans.stored import Stored

_EXCHANGE_AXES = {"theta": "view", "y": "row", "x": "bin"}
_TOMOSCAN = "process/acquisition"


def open_layout(path: Path, given: Options) -> tuple[dict[str, Stored], Layout]:
    """Return a scan's arrays by name, and what its layout says of them, if it is a known one."""
    headers = headers_in(path) if path.is_dir() and not given.keys() & {"type", "preset"} else []
    if len(headers) > 1:
        raise InputError(f"It holds the headers of {len(headers)} scans. Name one, as in '{headers[0]}'.")
    if headers or is_header(path):
        return {}, scanner_layout(headers[0] if headers else path, given)
    arrays = open_arrays(path)
    if "exchange/data" in arrays:
        return arrays, _data_exchange(arrays)
    for name in arrays:
        struct = name.removesuffix("sinogram")
        if struct != name and f"{struct}parameters/distanceSourceOrigin" in arrays:
            return arrays, _helsinki(arrays, struct)
    return arrays, nexus_layout(path, arrays, given) or Layout({})


def _data_exchange(arrays: dict[str, Stored]) -> Layout:
    """De Carlo et al., J. Synchrotron Rad. 21:1224 (2014): parallel rays, with flats and darks."""
    data = arrays["exchange/data"].present()
    axes = [_EXCHANGE_AXES.get(axis.strip()) for axis in data.attributes.get("axes", "").split(":")]
    if None in axes or len(axes) != len(data.shape):
        axes = ["view", "row", "bin"] if len(data.shape) > 2 else ["view", "bin"]
    layout = Layout({"type": "parallel", "dataset": data, "axes": axes})
    theta = arrays.get("exchange/theta")
    if theta:
        layout.options["angles"] = theta if "units" in theta.attributes else theta.with_unit("degrees")
    for option, axis in {"bin_size": "x", "slice_spacing": "y"}.items():
        names = (
            f"detector/actual_pixel_size_{axis}",
            "objective/resolution",
            "detection_system/objective/resolution",
        )
        sizes = filter(None, (arrays.get(f"measurement/instrument/{name}") for name in names))
        # Beamlines differ in their unit, so a size without one is of no use.
        layout.options[option] = next(filter(None, map(Stored.millimetres, sizes)), None)
    for role, name in {"flat": "white", "dark": "dark"}.items():
        frames = arrays.get(f"exchange/data_{name}")
        constant = arrays.get(f"{_TOMOSCAN}/{role}_fields/{role}_field_value")
        layout.options[f"{role}s"] = frames
        if constant and (frames is None or _is_placeholder(frames, role)):
            layout.options[f"{role}s"] = constant.first()
            layout.findings.append(
                f"It has no {role} frames, so its {role}_field_value, {constant.first():g}, was used."
            )
    if isinstance(layout.options["flats"], Stored) and layout.options["flats"].shape and axes[0] == "view":
        _describe_flats(layout, arrays)
    return layout


def _is_placeholder(frames: Stored, role: str) -> bool:
    """Tell the one empty frame that APS's TomoScan leaves where it took no flats or darks."""
    if _setting(frames, f"{role}_fields/{role}_field_mode") == "None":
        return True
    try:
        return frames.shape[:1] == (1,) and not frames.read().any()
    except InputError:  # it was never written
        return True


def _describe_flats(layout: Layout, arrays: dict[str, Stored]) -> None:
    """Add when TomoScan took the flats, and their exposure if it was not the views'."""
    views, flats = layout.options["dataset"], layout.options["flats"]
    total = flats.shape[0]
    facts = {}
    before = {"Start": total, "Both": total // 2, "End": 0}.get(
        _setting(flats, "flat_fields/flat_field_mode")
    )
    if before is not None:
        facts["position"] = np.where(np.arange(total) < before, 0, views.shape[0]) - 0.5
    usual = arrays.get("measurement/instrument/detector/exposure_time")
    own = arrays.get(f"{_TOMOSCAN}/flat_fields/flat_exposure_time")
    if usual and own and _setting(flats, "flat_fields/different_flat_exposure") == "Different":
        facts["exposure"] = np.full(total, own.first())
        layout.options["dataset"] = views._replace(facts={"exposure": np.full(views.shape[0], usual.first())})
    layout.options["flats"] = flats._replace(facts=facts)


def _setting(beside: Stored, name: str) -> str:
    """Return the text of one of TomoScan's settings, or none."""
    if not h5py.is_hdf5(beside.path):
        return ""
    with decoding(beside.path, "HDF5"), h5py.File(beside.path) as file:
        return as_text(file[f"{_TOMOSCAN}/{name}"][()]) if f"{_TOMOSCAN}/{name}" in file else ""


def _helsinki(arrays: dict[str, Stored], struct: str) -> Layout:
    """The CtData struct of the University of Helsinki's open data, for one slice of a flat fan."""

    def parameter(*names: str) -> Stored | None:
        return next(filter(None, (arrays.get(f"{struct}parameters/{name}") for name in names)), None)

    lengths = {
        "source_to_center": parameter("distanceSourceOrigin"),
        "source_to_detector": parameter("distanceSourceDetector"),
        "bin_size": parameter("pixelSizePost", "pixelSize"),
    }
    options: Options = {"type": "fan", "dataset": f"{struct}sinogram"}
    options |= {name: stored.first() for name, stored in lengths.items() if stored}
    angles = parameter("angles")
    if angles:
        options["angles"] = angles.with_unit("degrees")
    if len(arrays[f"{struct}sinogram"].shape) > 2:
        options |= {"type": "cone", "row_size": options.get("bin_size")}
    return Layout(options)

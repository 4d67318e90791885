"""How a scan differs from those that an acquisition gives."""

import math

from ctlearn.geometry import Beam
from ctlearn.physics.scan import Scan
from ctlearn.physics.simulation.acquisition import Acquisition
from ctlearn.physics.simulation.ranges import ParameterRange, fixed

_SLACK = 1.2  # the factor by which a figure may leave its trained range unremarked


def differences(scan: Scan, acquisition: Acquisition) -> list[str]:
    """Return a phrase for each figure of the scan that lies outside the acquisition's range."""
    found = []
    if type(scan.geometry) is not type(acquisition.scanner):
        found.append(f"it is a {type(scan.geometry).__name__}, not a {type(acquisition.scanner).__name__}")
    spans = {name: getattr(acquisition, name) for name in ("views", "arc_degrees", "truncation")}
    ends = [
        _figures(acquisition.replace(**{k: fixed(s[end]) for k, s in spans.items() if s}).measured)
        for end in (0, -1)
    ]
    figures = {
        name: ([value], ParameterRange(min(e[name] for e in ends), math.nan, max(e[name] for e in ends)))
        for name, value in _figures(scan.geometry).items()
    }
    if acquisition.voxel_size:  # the field of view was scaled along with it
        del figures["mm field of view"]
    pixel = acquisition.voxel_size or acquisition.pixel_size or fixed(acquisition.grid.spacing[-1])
    figures["mm pixels"] = (list(scan.grid.spacing[-2:]), pixel)
    if scan.photons is not None:
        if acquisition.photons:
            figures["photons"] = ([float(scan.photons.mean())], acquisition.photons)
        else:
            found.append("it is noisy, not noise-free")
    for name, (values, trained) in figures.items():
        found += [f"{v:.4g} {name}, not {trained}" for v in values if not trained.holds(v, _SLACK)][:1]
    return found


def _figures(beam: Beam) -> dict[str, float]:
    return {
        "views": len(beam),
        "mm field of view": round(2 * beam.field_radius, 1),
        "degrees scanned": round(math.degrees(beam.arc)),
    }

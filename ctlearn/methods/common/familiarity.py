"""Whether a scan is too far from a model's training for its result to be trusted."""

import math

from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.simulation.ranges import fixed

_FEWER_VIEWS = 0.75  # of the sparsest trained scan's views, for each pixel across the field of view
_NARROWER_ARC = 0.8  # of the narrowest trained arc, or of half a turn
_LOWER_DOSE = 0.1  # of the lowest trained dose


def large_differences(scan: Scan, acquisition: Acquisition) -> list[str]:
    """Return a phrase for each way in which a scan is far harder than those of an acquisition.

    An easier scan costs a network little, and neither the unit of length nor the kind of beam matters much.
    """
    spans = {name: getattr(acquisition, name) for name in ("views", "arc_degrees")}
    hardest = acquisition.replace(**{name: fixed(span.low) for name, span in spans.items() if span}).measured
    beam, found = scan.geometry, []
    pixels, trained_pixels = (max(grid.shape[-2:]) for grid in (scan.grid, acquisition.grid))
    needed = len(hardest) * min(1.0, pixels / trained_pixels) * min(1.0, beam.arc / hardest.arc)
    if len(beam) < _FEWER_VIEWS * needed:
        found.append(f"it has {len(beam)} views, where about {needed:.0f} or more are needed")
    if beam.arc < _NARROWER_ARC * min(hardest.arc, math.pi):
        found.append(f"it spans {math.degrees(beam.arc):.0f}°, not {math.degrees(hardest.arc):.0f}°")
    if scan.photons is not None and acquisition.photons:
        photons = float(scan.photons.mean())
        if photons < _LOWER_DOSE * acquisition.photons.low:
            found.append(f"it has {photons:.3g} photons, not {acquisition.photons}")
    return found

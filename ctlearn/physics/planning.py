"""What a micro-CT scan can deliver, after Li et al., IEEE Access (2020). Lengths are in mm."""

import math

from ctlearn.errors import number, positive


def resolution(focal_spot: float, pixel: float, magnification: float) -> float:
    """Return the blur at the object: r² = (spot (M - 1) / M)² + (pixel / M)².

    The paper's Equation 1 swaps the two factors, which makes no difference at M = 2.
    """
    M = number("magnification", magnification, low=1)
    return math.hypot(number("focal_spot", focal_spot, low=0) * (M - 1) / M, positive("pixel", pixel) / M)


def field_of_view(detector_width: float, magnification: float) -> float:
    """Return the detector's width at the centre. A beam's `field_radius` also allows for the fan's slant."""
    return positive("detector_width", detector_width) / number("magnification", magnification, low=1)


def source_intensity(count_rate: float, pixel: float, distance: float) -> float:
    """Return the counts per second and steradian, from a pixel's count rate at `distance` from the source."""
    return (
        positive("count_rate", count_rate) * (positive("distance", distance) / positive("pixel", pixel)) ** 2
    )


def photon_budget(
    intensity: float,
    pixel: float,
    distance: float,
    seconds: float = 1.0,
    *,
    current_ratio: float = 1.0,
    spot_ratio: float = 1.0,
    transmission: float = 1.0,
) -> float:
    """Return the counts in one pixel of one view: the paper's Equation 5.

    The ratios are those of the tube's current and focal-spot width to the ones at which `intensity` was
    measured. With all of the beam transmitted, the result is an Acquisition's `photons`.
    """
    solid_angle = (positive("pixel", pixel) / positive("distance", distance)) ** 2
    tube = positive("current_ratio", current_ratio) * positive("spot_ratio", spot_ratio) ** 2
    counts = positive("intensity", intensity) * positive("seconds", seconds) * solid_angle * tube
    return counts * number("transmission", transmission, 0, 1)

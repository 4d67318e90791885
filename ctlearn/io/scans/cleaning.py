"""The options that correct a scan's flaws, and the warnings that name them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from ctlearn.errors import InputError, number
from ctlearn.io.checks import notice
from ctlearn.io.scans.options import Options
from ctlearn.physics import Scan
from ctlearn.preprocessing import diagnosis
from ctlearn.preprocessing.hardening import find_hardening
from ctlearn.preprocessing.tilt import find_tilt

_UNEVEN = 0.1  # a material that varies by more than this after its correction is hardly one material
_REMEDIES: dict[str, tuple[Callable[[Scan], str | None], str]] = {
    "zingers": (diagnosis.describe_zingers, "true"),
    "rings": (diagnosis.describe_rings, "true"),
    "tilt": (diagnosis.describe_tilt, "auto"),
    "hardening": (diagnosis.describe_hardening, "auto"),
}


def warn_of_flaws(path: Path, scan: Scan, options: Options) -> None:
    """Name the option for each flaw that the scan has, unless that option is set, even to false."""
    for name, (describe, value) in _REMEDIES.items():
        if name not in options and (found := describe(scan)):
            notice(path, f"{found} Set {name}={value} to correct that, or {name}=false to keep it.")


def tilt_of(path: Path, images: Callable[[], tuple[Tensor, float]], options: Options) -> float:
    """Return the tilt in degrees, as given, or as found in a scan's opposite images with their aspect."""
    tilt = options.get("tilt", False)
    if not _is_auto(tilt):
        return 0.0 if tilt is False else number("tilt, in degrees unless auto,", tilt, -45, 45)
    degrees = find_tilt(*images()).degrees
    notice(path, f"Its rotation axis leans by {degrees:.3f}°, and was set upright.")
    return degrees


def hardening_of(path: Path, scan: Scan, options: Options) -> list[float]:
    """Return the coefficients of y, y² and so on, as given or as found, or none."""
    if (given := options.get("hardening", False)) is False:
        return []
    if scan.spectrum is not None:
        raise InputError("A scan with a spectrum is corrected from that spectrum. Leave hardening out.")
    if not _is_auto(given):
        return _coefficients(given)
    found = find_hardening(scan)
    listed = ",".join(f"{c:.5g}" for c in found.coefficients)
    doubt = " It may hold more than one material: check the image." if found.after > _UNEVEN else ""
    effect = f"takes the object's unevenness from {found.before:.1%} to {found.after:.1%}"
    notice(path, f"It was linearised by the polynomial [{listed}], which {effect}.{doubt}")
    return list(found.coefficients)


def _is_auto(value: Any) -> bool:
    return value is True or (isinstance(value, str) and value.lower() == "auto")


def _coefficients(given: Any) -> list[float]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    values = (
        [number("A hardening coefficient", c) for c in listed] if isinstance(listed, list | tuple) else []
    )
    values = values[1:] if values[:1] == [0] else values  # a constant term
    if not values or values[0] <= 0:
        raise InputError(
            f"hardening is auto, or [c1,c2,...] for c1·y + c2·y² + ... with c1 above zero, but is {given!r}."
        )
    return values

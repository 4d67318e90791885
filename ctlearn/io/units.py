"""Units of length, as headers spell them."""

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("inch", "inche"), 25.4),
}


def millimetres(unit: object) -> float | None:
    """Return how many millimetres a unit has, or None if it is no known length."""
    return _MILLIMETRES.get(str(unit).strip().lower().removesuffix("s"))

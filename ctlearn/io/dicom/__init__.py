"""DICOM CT images: their headers, their pixels, the series that they form, and derived series."""

import sys
from contextlib import suppress
from importlib import import_module


def _import_gdcm() -> None:
    """Import GDCM before pydicom does, since it takes a user's folder or module `dl` for Python 2's."""
    own = sys.modules.get("dl")
    sys.modules["dl"] = None  # type: ignore[assignment]  # importing it then fails
    try:
        with suppress(ImportError):  # pydicom names the missing decoder once a file needs it
            import_module("gdcm")
    finally:
        del sys.modules["dl"]
        if own is not None:
            sys.modules["dl"] = own


_import_gdcm()

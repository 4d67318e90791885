"""Text files in the encodings and with the line ends that editors, Windows and spreadsheets give them."""

import math
import os
import re
from pathlib import Path

import charset_normalizer

from ctlearn.errors import InputError
from ctlearn.io.checks import decoding

_LARGEST = 64 << 20  # bytes
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# No-break spaces, the typeset minus, stray byte-order marks, zero-width spaces and DOS's end of file.
_PLAIN = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line end as \\n."""
    path = Path(path)
    with decoding(path, "a text file"):
        if not path.is_file():
            raise InputError("It is a folder." if path.is_dir() else "There is no such file.")
        if path.stat().st_size > _LARGEST:
            raise InputError(f"It is larger than a text file may be, {_LARGEST >> 20} MB.")
        match = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf).best()
        if match is None or "\0" in str(match):
            raise InputError("It is damaged or not a text file. Save it as plain text or CSV, in UTF-8.")
    return re.sub("\r*\n|\r", "\n", str(match).translate(_PLAIN))

"""Text files in the encodings and with the line ends that editors, Windows and spreadsheets give them."""

import codecs
import os
import re
from pathlib import Path

from ctlearn.errors import InputError, about

_LARGEST = 64 << 20  # bytes
_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# No-break spaces, the typeset minus, stray byte-order marks, zero-width spaces and DOS's end of file.
_PLAIN = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, from UTF-8, UTF-16, UTF-32 or else Windows-1252, with every line end as \\n."""
    path = Path(path)
    with about(path):
        if not path.is_file():
            raise InputError(
                "It is a folder, not a text file." if path.is_dir() else "There is no such file."
            )
        if (size := path.stat().st_size) > _LARGEST:
            raise InputError(f"It has {size >> 20} MB, and a text file may have {_LARGEST >> 20} MB.")
        data = path.read_bytes()
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and b"\0" in data[:2]:
            encoding = "utf-16-le" if data[0] else "utf-16-be"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
        text = re.sub("\r*\n|\r", "\n", text.translate(_PLAIN))
        text = re.sub(r"(?m)^```\w*$", "", text)  # around what was pasted from Markdown
        if re.search("[\0-\x08]", text):
            raise InputError("It is damaged or not a text file. Save it as plain text or CSV.")
        return text

"""Decodes JPEG pixels in a second process, which runs this file.

GDCM aborts its process on some damaged streams. On others it returns garbage, and only prints a complaint.
"""

import atexit
import os
import pickle
import re
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pydicom
from pydicom import Dataset, uid

# A few bytes too many are an encoder's padding.
_CORRUPT = re.compile(rb"premature end|bad Huffman code|\d{3,} extraneous bytes")


def decode(dataset: Dataset, index: int) -> np.ndarray | None:
    """Return one frame's stored values, or None if they are compressed and cannot be decoded."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        return pydicom.pixels.pixel_array(dataset, index=index)
    # Only this frame travels, with the attributes that describe its pixels.
    single, count = dataset.group_dataset(0x0028), int(dataset.get("NumberOfFrames") or 1)
    single.file_meta = dataset.file_meta
    frame = pydicom.encaps.get_frame(dataset.PixelData, index, number_of_frames=count)
    return _decoder(os.getpid()).decode(single, frame)


class _Decoder:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self._stop)

    def decode(self, header: Dataset, frame: bytes) -> np.ndarray | None:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._stop()
                pipe = subprocess.PIPE
                self._process = subprocess.Popen(
                    [sys.executable, "-P", __file__], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
                )
            assert self._process.stdin
            assert self._process.stdout
            try:
                pickle.dump((header, frame), self._process.stdin)
                self._process.stdin.flush()
                return pickle.load(self._process.stdout)
            except BaseException as error:  # it has crashed, or an interrupt has left its answer half read
                self._stop()
                if isinstance(error, Exception):
                    return None
                raise

    def _stop(self) -> None:
        process = self._process
        if process:
            self._process = None
            with suppress(OSError), process:
                process.kill()


@cache
def _decoder(pid: int) -> _Decoder:
    """One for each process, so that a forked child does not talk to its parent's."""
    return _Decoder()


def _serve() -> None:
    warnings.simplefilter("ignore")
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    while questions.peek(1):
        image, frame = pickle.load(questions)
        image.NumberOfFrames, image.PixelData = 1, pydicom.encaps.encapsulate([frame])
        with tempfile.TemporaryFile() as printed:
            for stream in (1, 2):
                os.dup2(printed.fileno(), stream)
            try:
                pixels = pydicom.pixels.pixel_array(image)
            except Exception:
                pixels = None
            printed.seek(0)
            pickle.dump(None if _CORRUPT.search(printed.read()) else pixels, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()

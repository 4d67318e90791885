"""What a run tells of one scan: its warnings, its audit's verdict and its report."""

import math
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctlearn.errors import about
from ctlearn.evaluation.report import write_reconstruction_report
from ctlearn.evaluation.report.scenes import Streamed
from ctlearn.inference.auditing import Audited
from ctlearn.io.checks import writing
from ctlearn.methods import Method
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.misfit import Verdict

_SAMPLES = 5  # slices, from which the report chooses its window


class Stopwatch:
    """Counts the time that has passed, without any in which this process had to wait."""

    def __init__(self) -> None:
        self._wall, self._processor = time.perf_counter(), time.process_time()

    def seconds(self) -> float:
        return min(time.perf_counter() - self._wall, time.process_time() - self._processor)


class Record:
    """`seconds` is the time that the reconstruction took, and `info` holds further details for the report."""

    def __init__(self, path: Path, method: Method) -> None:
        self.path = path
        self.method = getattr(method, "name", type(method).__name__)
        self._options = {name: value for name, value in method.options.items() if not _unset(value)}
        self.notices: list[str] = []
        self.findings: list[str] = []
        self.info: dict[str, Any] = {}
        self.seconds = 0.0

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Keep the warnings that are raised inside, show those that are new, and name the scan in errors."""
        caught: list[warnings.WarningMessage] = []
        try:
            with (
                warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught,
                about(self.path),
            ):
                yield
        finally:
            for warning in caught:
                if str(warning.message) not in self.notices:
                    self.notices.append(str(warning.message))
                    warnings.warn(warning.message, stacklevel=1)

    def add_notices(self, notices: Iterable[str]) -> None:
        self.notices = list(dict.fromkeys([*self.notices, *notices]))

    def tell(self, verdict: Verdict, judged: int, depth: int) -> None:
        """Print the verdict on so many of the slices. An unsound one is a warning, atop the report."""
        covered = f" That goes by {judged} of {depth} slices." if judged < depth else ""
        print(f"Audit: {verdict.text}{covered}", flush=True)
        if not verdict.sound:
            self.notices.insert(0, verdict.text)
            warnings.warn(f"{self.path}: {verdict.text}", stacklevel=1)

    def write_report(self, result: Reconstruction, page: Path, whole: Streamed | None = None) -> None:
        facts = {"method": self.method, **self._options, "seconds": round(self.seconds, 1)}
        if self.findings:
            facts["findings"] = " ".join(self.findings)
        if self.notices:  # without the path, whose folders may be named after a patient
            facts["notices"] = " ".join(notice.removeprefix(f"{self.path}: ") for notice in self.notices)
        result.info = facts | self.info | result.info
        with about(page), writing():
            write_reconstruction_report(page, result, f"{self.path.name} by {self.method}", whole)

    def write_sampled_report(self, whole: Streamed, found: Audited, scan: Scan, page: Path) -> None:
        """Write the report of volumes that are read slice by slice. Any part of their `scan` will do."""
        depth, images = whole.shape[0], {}
        slices = range(depth // 10, depth, math.ceil(depth / _SAMPLES))
        for name, read in whole.volumes.items():
            hu = torch.from_numpy(np.stack([np.asarray(read(z)) for z in slices]))
            images[name] = (hu + 1000) * (scan.water / 1000)
        sample = Reconstruction(images.pop(""), scan, images)
        sample.audit = found.audit
        self.write_report(sample, page, whole._replace(sampled=found.slices))


def _unset(value: object) -> bool:
    return value is None or (isinstance(value, dict) and not value)

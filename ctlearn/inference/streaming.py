"""Reconstructs a scan from disk to disk, slab by slab, in one process or several.

No process waits for another. Each stores its share of the slabs, and the last to finish joins them.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from ctlearn.errors import about
from ctlearn.evaluation.report.scenes import Streamed
from ctlearn.inference.outputs import Results
from ctlearn.inference.slabs import Slab, middle_slab, read_slab
from ctlearn.inference.spool import Spool
from ctlearn.io.checks import writing
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.physics import Reconstruction, Scan

_AUDITED = 16  # slices at most, which the report audits


@contextmanager
def recorded(notices: list[str]) -> Iterator[None]:
    """Add the warnings that are raised inside to `notices`, and show those that are new to it."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
    finally:
        for warning in caught:
            if str(warning.message) not in notices:
                notices.append(str(warning.message))
                warnings.warn(warning.message, stacklevel=1)


class Stream:
    """One scan's slabs on their way to `output`. `notices` gathers the warnings for the report."""

    def __init__(
        self,
        file: ScanFile,
        slabs: list[Slab],
        spool: Spool,
        results: Results,
        output: Path,
        notices: list[str],
    ) -> None:
        self.file, self.slabs, self.spool = file, slabs, spool
        self.results, self.output, self.notices = results, output, notices

    def reconstruct(self, solve: Callable[[Scan], Reconstruction], index: int, processes: int) -> bool:
        """Work through this process's share. Return whether it is the one that is to `finish`."""
        if self._complete():  # a run was stopped while it joined them
            return index == 0
        share = self.slabs[index::processes]
        left = [slab for slab in share if not self.spool.has(slab.name)]
        if len(left) < len(share):
            print(f"Resuming: {len(share) - len(left)} of {len(share)} slabs are in {self.spool.folder}.")
        total = sum(len(slab.slices) for slab in left)
        with tqdm(total=total, unit="slice", delay=2, disable=True if index else None) as bar:
            for slab in left:
                start = time.perf_counter()
                with recorded(self.notices), about(self.file.path):
                    result = solve(read_slab(self.file, slab))
                facts = {
                    "seconds": time.perf_counter() - start,
                    "info": result.info,
                    "notices": self.notices,
                    "companions": list(result.companions()),
                    "overlays": result.overlays(),
                }
                with about(self.output), writing():
                    self.spool.put(slab.name, self.results.volumes(result), facts)
                del result
                bar.update(len(slab.slices))
        return self._complete() and self.spool.claim()

    def finish(self, method: str, facts: Callable[[float], dict[str, Any]]) -> None:
        """Join the slabs into the results, and write the report. `facts` takes the seconds of all slabs."""
        names = [slab.name for slab in self.slabs]
        stored, volumes = [self.spool.facts(name) for name in names], self.spool.volumes(names)
        self.notices[:] = dict.fromkeys([*self.notices, *(text for one in stored for text in one["notices"])])
        overlays, water = stored[0]["overlays"], self.file.read(range(1)).water
        self.results.store_volumes(volumes, self.output, method, water, stored[0]["companions"], overlays)
        try:
            if self.results.report:
                readers = {name: partial(self._slice, k) for k, name in enumerate(volumes)}
                sample, slices = self._sample(readers)
                last = {f"{name} (last slab)": value for name, value in stored[-1]["info"].items()}
                sample.info = facts(sum(one["seconds"] for one in stored)) | sample.info | last
                whole = Streamed(volumes[""].shape, volumes[""].affine, readers, overlays, slices)
                self.results.store_report(sample, self.output, f"{self.file.path.name} by {method}", whole)
        finally:
            self.spool.remove()

    def _complete(self) -> bool:
        return all(self.spool.has(slab.name) for slab in self.slabs)

    def _slice(self, volume: int, z: int) -> np.ndarray:
        slab = next(slab for slab in self.slabs if z in slab.slices)
        return self.spool.slice(slab.name, volume, z - slab.slices.start)

    def _sample(self, readers: Mapping[str, Callable[[int], np.ndarray]]) -> tuple[Reconstruction, range]:
        """Return the slices to audit, and their indices: spread over a stack, or a cone's middle."""
        total = self.slabs[-1].slices.stop
        with warnings.catch_warnings(action="ignore"):  # each was given when its slab was read
            if self.file.geometry.ndim == 2:
                step = -(-total // _AUDITED)
                scan = self.file.sample(slices := range((total - 1) % step // 2, total, step))
            else:
                slices = (slab := middle_slab(self.file, _AUDITED)).slices
                scan = read_slab(self.file, slab)
        images = {}
        for name, read in readers.items():
            hu = torch.from_numpy(np.stack([read(z) for z in slices]))
            images[name] = (hu + 1000) * (scan.water / 1000)
        audited = f"{len(slices)} of {total}, from {slices[0]} to {slices[-1]} in steps of {slices.step}"
        info = {"slabs": len(self.slabs), "slices audited": audited}
        return Reconstruction(images.pop(""), scan, images, info), slices

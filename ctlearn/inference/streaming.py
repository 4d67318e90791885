"""Reconstructs a scan from disk to disk, slab by slab, in one process or several.

While a slab is reconstructed, one thread reads the next, one sends the last to the disk, and one joins the
finished slabs into the result. Each process stores its share of the slabs, and the last to finish joins them.
"""

import dataclasses
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ctlearn.devices import synchronize
from ctlearn.errors import about
from ctlearn.evaluation.report.scenes import Streamed
from ctlearn.inference import auditing
from ctlearn.inference.outputs import Delivery, Outputs
from ctlearn.inference.processes import Rank
from ctlearn.inference.record import Record, Stopwatch
from ctlearn.inference.spool import Spool, remove_leftovers
from ctlearn.io.checks import writing
from ctlearn.io.results import Slabs
from ctlearn.methods.common.sweep import Sweep
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.misfit import Verdict
from ctlearn.progress import progress

_MOST_AUDITED = 1 << 24  # voxels, whose audit the report holds in memory
_EMPTY = 0.25  # of the fullest slab's mean line integral


class Stream:
    """One scan's slabs on their way to `output`. `cores` are those of all processes and restarts."""

    def __init__(
        self, sweep: Sweep, cores: list[range], spool: Spool, outputs: Outputs, output: Path, record: Record
    ) -> None:
        self.sweep, self.cores, self.spool = sweep, cores, spool
        self.outputs, self.output, self.record = outputs, output, record
        self._stored = {core: threading.Event() for core in cores}
        self._stopped = False
        self._credit = 0.0  # the slices that there has been time to audit, and that have not been

    def run(self, rank: Rank, delivery: Delivery) -> bool:
        """Work through this process's share. Return whether it has joined all slabs into the `delivery`."""
        finished = self._notice_stored()
        share = self.sweep.planner.share(self.cores, rank.number, rank.processes)
        left = [core for core in share if core not in finished]
        if len(left) < len(share):
            print(f"Resuming: {len(share) - len(left)} of {len(share)} slabs are in {self.spool.folder}.")
        with ThreadPoolExecutor(3, "ctlearn-stream") as pool:
            try:
                if rank.processes == 1:
                    joining = pool.submit(self._join, delivery)
                    self._reconstruct(left, pool, joining, quiet=False)
                    joining.result()
                    return True
                self._reconstruct(left, pool, None, quiet=rank.number > 0)
            except BaseException:
                self._stopped = True
                for event in self._stored.values():
                    event.set()
                raise
        if not self.spool.claim(self.cores):
            return False
        self._notice_stored()
        self._join(delivery)
        return True

    def conclude(self, page: Path | None) -> None:
        """Tell the verdict on the finished slabs, and write any report."""
        stored = [self.spool.facts(core) for core in self.cores]
        self.record.seconds = sum(facts["seconds"] for facts in stored)
        self.record.add_notices(text for facts in stored for text in facts["notices"])
        self.record.info |= {
            "scan": self.sweep.planner.geometry,
            "grid": self.sweep.grid,
            "slabs": len(stored),
        }
        self.record.info |= {f"{name} (last slab)": value for name, value in stored[-1]["info"].items()}
        audits = [
            {name: self.spool.array(core, name) for name in facts["audit"]}
            for core, facts in zip(self.cores, stored, strict=True)
            if facts["audit"]
        ]
        found = auditing.joined(audits)
        self._tell(stored, found)
        if page:
            volumes = self._volumes()
            readers = {name: partial(self._slice, k) for k, name in enumerate(volumes)}
            whole = Streamed(volumes[""].shape, volumes[""].affine, readers, stored[0]["overlays"])
            with self.record.noting():
                part = self.sweep.read_row()
            self.record.write_sampled_report(whole, found, part, page)

    def _tell(self, stored: list[dict[str, Any]], found: auditing.Audited) -> None:
        """Tell the audit's verdict, unless a slab has a worse one."""
        verdicts = [(found.slices, found.audit.verdict())]
        for core, facts in zip(self.cores, stored, strict=True):
            if facts["verdict"]:
                sound, text = facts["verdict"]
                verdicts.append(
                    (core, Verdict(sound, text if sound else f"Slices {core[0]} to {core[-1]}: {text}"))
                )
        if self.sweep.planner.subtracts:  # an empty slab's rays hold nothing but the errors of its outside
            signals = {
                z: facts["signal"] for core, facts in zip(self.cores, stored, strict=True) for z in core
            }
            least = _EMPTY * max(signals.values())
            verdicts = [entry for entry in verdicts if signals[entry[0][0]] >= least] or verdicts[:1]
        worst = min((verdict for _, verdict in verdicts), key=lambda verdict: verdict.sound)
        judged = {z for slices, _ in verdicts for z in slices}
        self.record.tell(worst, len(judged), self.sweep.planner.depth)

    def _reconstruct(
        self, cores: list[range], pool: ThreadPoolExecutor, joining: Future[None] | None, quiet: bool
    ) -> None:
        if not cores:
            return
        with self.record.noting():
            self.sweep.prepare()
        read, storing = partial(next, _read_ahead(self.sweep.read, cores, pool)), None
        with progress(total=sum(map(len, cores)), unit="slice", disable=quiet or None) as bar:
            for core in cores:
                watch = Stopwatch()
                if storing and self.sweep.planner.subtracts:  # the last slab is a part of this one's outside
                    storing.result()
                with self.record.noting():
                    result = self.sweep.solve(core, self._finished, read)
                    synchronize(result.image)
                    seconds = watch.seconds()
                    verdict = auditing.verdict_if_cheap(result, seconds, least=0)
                    audit = self._audit(result, core, seconds)
                    result = self.sweep.cropped(result, core)
                if storing:
                    storing.result()
                storing = pool.submit(self._store(core, result, audit, verdict, seconds))
                del result
                if joining and joining.done():
                    joining.result()  # which raises its error
                bar.update(len(core))
        assert storing is not None
        storing.result()

    def _audit(self, result: Reconstruction, core: range, seconds: float) -> dict[str, Tensor]:
        """Audit the middle slab, and as many slices of a stack's others as there is time for."""
        planner, most = self.sweep.planner, _MOST_AUDITED / math.prod(result.image.shape[-2:])
        if planner.crossings is None:
            self._credit += min(auditing.affordable(result, seconds, 0), most * len(core) / planner.depth)
        count = self._credit
        if planner.middle() in core:
            in_all = auditing.affordable(result, seconds * len(self.cores))
            if planner.crossings is None:  # the other slabs take most of that
                in_all = max(auditing.affordable(result, 0), min(in_all, 1))
            count = max(count, min(in_all, most))
        elif count < 1:
            return {}
        first = planner.slab(core).slices.start
        part, slices = auditing.part_to_audit(result, range(core.start - first, core.stop - first), count)
        self._credit = min(max(self._credit - len(slices), 0), 1)
        if part.audit.misfit is None:  # a result's class has an audit of its own
            part = Reconstruction(part.image, part.scan, outside=part.outside)
        audit = dataclasses.replace(part.audit, map=self.sweep.regridded(part.audit.map))
        return auditing.as_arrays(auditing.Audited(audit, [first + z for z in slices]))

    def _store(
        self,
        core: range,
        result: Reconstruction,
        audit: dict[str, Tensor],
        verdict: Verdict | None,
        seconds: float,
    ) -> Callable[[], None]:
        """Write a slab, and return the task that waits for the disk."""
        volumes = self.outputs.volumes(result)
        facts = {
            "volumes": {name: (v.hu.shape, v.affine.tolist(), v.source) for name, v in volumes.items()},
            "companions": list(result.companions()),
            "overlays": result.overlays(),
            "water": result.scan.water,
            "audit": list(audit),
            "verdict": verdict,
            "signal": float(result.scan.sinogram.mean()),
            "info": result.info,
            "notices": self.record.notices,
            "seconds": seconds,
        }
        arrays = {str(k): volume.hu for k, volume in enumerate(volumes.values())}
        with about(self.output), writing():
            commit = self.spool.put(core, arrays | audit, facts)

        def finish() -> None:
            with about(self.output), writing():
                commit()
            self._stored[core].set()

        return finish

    def _notice_stored(self) -> list[range]:
        finished = [core for core in self.spool.cores() if core in self._stored]
        for core in finished:
            self._stored[core].set()
        return finished

    def _join(self, delivery: Delivery) -> None:
        remove_leftovers(self.output, spools=False)
        facts = self._facts(self.cores[0])
        method = self.record.method
        delivery.add_volumes(self._volumes(), method, facts["water"], facts["companions"], facts["overlays"])

    def _volumes(self) -> dict[str, Slabs]:
        """Return each volume that the slabs make up, by name. Reading one waits for those that it needs."""
        depth = self.cores[-1].stop

        def read(volume: int) -> Iterator[np.ndarray]:
            return (self._slice(volume, z)[None] for z in range(depth))

        return {
            name: Slabs(partial(read, k), (depth, *shape[1:]), np.array(affine), source)
            for k, (name, (shape, affine, source)) in enumerate(self._facts(self.cores[0])["volumes"].items())
        }

    def _facts(self, core: range) -> dict[str, Any]:
        self._wait_for(core)
        return self.spool.facts(core)

    def _slice(self, volume: int, z: int) -> np.ndarray:
        core = next(core for core in self.cores if z in core)
        self._wait_for(core)
        return self.spool.array(core, str(volume))[z - core.start].numpy()

    def _finished(self, z: int) -> Tensor | None:
        """Return a slice of the image in 1/mm, if this process knows it to be finished."""
        for core, stored in self._stored.items():
            if z in core and stored.is_set():
                hu = self.spool.array(core, "0")[z - core.start]
                return (hu + 1000) * (self.spool.facts(core)["water"] / 1000)
        return None

    def _wait_for(self, core: range) -> None:
        self._stored[core].wait()
        if self._stopped:
            raise CancelledError


def _read_ahead(
    read: Callable[[range], Scan], cores: list[range], pool: ThreadPoolExecutor
) -> Iterator[Scan]:
    """Yield each slab's rays, and keep no hold of them. The next are read while the caller works."""
    futures = deque([pool.submit(read, cores[0])])
    for following in cores[1:]:
        futures[0].result()
        futures.append(pool.submit(read, following))
        yield futures.popleft().result()
    yield futures.popleft().result()

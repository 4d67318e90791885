"""One scan on its way from its file to its results: in memory if it is small, and else in slabs."""

import copy
import io
import math
import os
import uuid
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ctlearn.devices import synchronize
from ctlearn.errors import InputError, about, dims
from ctlearn.evaluation.report.scenes import Streamed
from ctlearn.geometry import Grid
from ctlearn.inference import auditing
from ctlearn.inference.outputs import Delivery, Outputs
from ctlearn.inference.processes import Rank
from ctlearn.inference.rays import Rays
from ctlearn.inference.record import Record, Stopwatch
from ctlearn.inference.spool import Spool, fingerprint
from ctlearn.inference.streaming import Stream
from ctlearn.io.checks import writing
from ctlearn.io.results import as_slabs
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.memory import amount, check_memory, held_memory
from ctlearn.methods import Method
from ctlearn.methods.common.overview import Read
from ctlearn.methods.common.slabs import Budget, Need, Planner, gaps
from ctlearn.methods.common.sweep import Sharing, Sweep
from ctlearn.methods.universal import Universal
from ctlearn.physics import Reconstruction, Scan, to_hu
from ctlearn.physics.long_object import as_slice

LARGE = 1 << 26  # rays and voxels, beyond which a job is done in slabs
_RESERVE = 0.3e9  # bytes, for the libraries and kernels that load later, and for the allocator's waste
_SMALLER = "Choose a smaller grid.shape, binning, or a part of the scan."


class Settings(NamedTuple):
    """How a run may use its machine. `slab` is a thickness, None for any, or False for no slabs."""

    device: torch.device
    memory: float | None = None  # in GB
    slab: int | None = None
    adapt: float | None = None  # the minutes for which `universal` first learns from the scan


class Job:
    """The reconstruction of an opened scan into `output`."""

    def __init__(
        self,
        file: ScanFile,
        method: Method,
        outputs: Outputs,
        output: Path,
        settings: Settings,
        record: Record,
    ) -> None:
        self.file, self.method, self.settings = file, method, settings
        self.outputs, self.output, self.record = outputs, output, record
        record.findings = file.findings

    def run(self, rank: Rank, options: Mapping[str, Any], inputs: list[Path]) -> list[Path]:
        """Reconstruct the scan, or this process's share of its slabs. Return the files that were written.

        Finished slabs are reused only while the `options` of the scan and all `inputs` are unchanged.
        """
        with about(self.file.path):
            planner = self._planner()
            streams = self._streams(planner, rank)
        slabs = planner.plan(Budget(math.inf), self.settings.slab, rank.processes) if streams else [None]
        rank = rank._replace(processes=min(rank.processes, len(slabs)))
        if rank.number >= rank.processes:
            return []
        if not streams:
            return self._in_memory()
        self.outputs.check(self.output)
        with about(self.output), writing():
            job = {
                "options": options,
                "stages": self.outputs.stages,
                "adapt": self.settings.adapt,
                "scan": os.path.realpath(self.file.path),
            }
            spool = Spool(self.output, fingerprint(self.method, job, inputs))
        written: list[Path] = []
        try:
            written = self._in_slabs(spool, rank)
        finally:
            spool.close(keep=not written and (rank.processes > 1 or bool(spool.cores())))
        return written

    def _planner(self) -> Planner:
        file = self.file
        adjacent = file.slice_spacing is not None
        return Planner(self.method, file.geometry, file.grid, file.leading, adjacent)

    def _streams(self, planner: Planner, rank: Rank) -> bool:
        """Return whether the job is done in slabs. Refuse one that fits neither way."""
        file, slab = self.file, self.settings.slab
        obstacle = self._obstacle(planner)
        if obstacle and slab:
            raise InputError(f"It cannot be reconstructed in slabs: {obstacle}. Leave slab out.")
        if obstacle or slab is False:
            what = f"An image of {dims((*file.leading, *file.grid.shape))} values by {self.record.method}"
            self._check(planner.need_at_once(lengthened=False), what)
            return False
        size = file.readings + math.prod((*file.leading, *file.grid.shape))
        best_whole = size <= LARGE or planner.subtracts  # a 3D solver's slabs cost more than one piece
        if not slab and rank.processes == 1 and best_whole and planner.fits_at_once(self._budget(rank)):
            return False
        what = f"The thinnest slab of {dims(file.grid.shape[-2:])} pixels by {self.record.method}"
        self._check(planner.least_need(), what)
        return True

    def _obstacle(self, planner: Planner) -> str | None:
        file = self.file
        if file.spectral or len(file.leading) != 3 - file.geometry.ndim:
            return "it is neither one stack of 2D scans nor one 3D scan without a spectrum"
        if planner.context is None:
            context = "slice_context" if file.geometry.ndim == 2 else "cone_context"
            return f"{self.record.method} needs all slices at once, since its {context} is None"
        return None

    def _check(self, need: Need, what: str) -> None:
        on_host = sum(need) if self.settings.device.type == "cpu" else need.host
        check_memory(on_host, what, _SMALLER)
        memory, total = self.settings.memory, on_host + held_memory()
        if memory is not None and total > 1e9 * memory:
            raise InputError(
                f"{what} needs about {amount(total)}, of which this process holds {amount(held_memory())} "
                f"already, but memory is {memory:g} GB. Raise it. Or {_SMALLER[0].lower()}{_SMALLER[1:]}"
            )

    def _budget(self, rank: Rank) -> Budget:
        """Return the memory that is left for the work."""
        budget, memory = Budget.free(self.settings.device, rank.local), self.settings.memory
        if memory is not None:
            left = 1e9 * memory - held_memory() - _RESERVE
            budget = budget.at_most(1e9 * memory)._replace(host=min(budget.host, left))
        return budget

    def _in_memory(self) -> list[Path]:
        watch, record = Stopwatch(), self.record
        with record.noting():
            scan = _in_float32(self.file.load())
            self.method.require_familiar(scan)
        self._announce("")
        if self.settings.adapt:
            self._take_adapted(self._adapted(scan))
            watch = Stopwatch()
        with record.noting():
            result = self.method.reconstruct(scan.to(self.settings.device))
            synchronize(result.image)  # so that its time is not that of queueing the work
            record.seconds = watch.seconds()
        if result.scan.grid != scan.grid:
            print(f"{self.file.path}: {record.method} used its own grid, {_voxels(result.scan.grid)}")
        del scan
        volumes = self.outputs.volumes(result)
        attachments = result.attachments()
        if self.outputs.stages and "sinogram" in result.stages:
            buffer = io.BytesIO()
            np.save(buffer, result.stages["sinogram"].cpu().numpy())
            attachments["sinogram.npy"] = buffer.getvalue()
        with Delivery(self.outputs, self.output) as delivery:
            slabs = {name: as_slabs(volume) for name, volume in volumes.items()}
            delivery.add_volumes(
                slabs, record.method, result.scan.water, result.companions(), result.overlays()
            )
            for name, content in attachments.items():
                delivery.add_file(name, content)
            del volumes, slabs  # the report makes its own
            return delivery.finish(partial(self._conclude, result))

    def _conclude(self, result: Reconstruction, page: Path | None) -> None:
        """Tell the verdict and write any report, from some slices if an audit of all would take too long."""
        record, depth = self.record, math.prod(result.image.shape[:-2])
        part, slices, verdict = result, range(depth), None
        if type(result) is Reconstruction and result.image.ndim == 3 and result.scan.spectrum is None:
            part, slices = auditing.part_to_audit(result, slices, auditing.affordable(result, record.seconds))
            if part is not result or page is None:
                verdict = auditing.verdict_if_cheap(result, record.seconds)
        if verdict:
            record.tell(verdict, depth, depth)
        elif part.audit.misfit is not None:
            record.tell(part.audit.verdict(), len(slices), depth)
        if page and part is result:
            record.write_report(result, page)
        elif page:
            images = {"": result.image, **result.image_stages()}
            readers = {name: partial(_in_hu, image, result.scan.water) for name, image in images.items()}
            whole = Streamed(tuple(result.image.shape), result.scan.affine().numpy(), readers, {})
            record.info |= result.info
            record.write_sampled_report(whole, auditing.Audited(part.audit, slices), result.scan, page)

    def _in_slabs(self, spool: Spool, rank: Rank) -> list[Path]:
        file, record, planner = self.file, self.record, self._planner()
        # A solver reads its rays twice, and each slab of a helix needs a part of every row.
        keeps_rays = planner.subtracts or len(planner.slab(range(1)).views) < len(file.geometry)
        shape = (*file.leading, *file.grid.shape)
        needed = 8 * math.prod(shape) + file.scratch_bytes + 4 * file.readings * keeps_rays
        with about(file.path):
            spool.check_room(needed, f"An image of {dims(shape)} values")
        with record.noting(), writing():
            file.prepare(spool.folder / "unpacked.npy")
            planner = self._planner()  # again, since the corrections settle the geometry and the grid
            budget, finished = self._agree(spool, rank)
            read = self._reader(spool if keeps_rays else None, rank)
            self.method.require_familiar(file.read(range(1)))
            if self.settings.adapt:
                self._take_adapted(spool.remember("adapted", lambda: self._adapted(_sample(planner, read))))
            sharing = Sharing(spool.remember, rank.number, rank.processes)
            sweep = Sweep(self.method, planner, read, budget, self.settings.device, sharing)
        left = gaps(finished, planner.depth)
        cores = finished + sweep.planner.plan(sweep.budget, self.settings.slab, rank.processes, left)
        if rank.number == 0:
            self._announce(f", in {len(cores)} slabs" if len(cores) > 1 else "")
        stream = Stream(sweep, sorted(cores, key=min), spool, self.outputs, self.output, record)
        with Delivery(self.outputs, self.output) as delivery:
            return delivery.finish(stream.conclude) if stream.run(rank, delivery) else []

    def _adapted(self, scan: Scan) -> dict[str, torch.Tensor]:
        """Return the weights that the method learns from a scan, and the `gain` of that."""
        from ctlearn.training.adaptation import adapt  # Lightning is slow to import

        assert isinstance(self.method, Universal)
        assert self.settings.adapt is not None
        with about(self.file.path):
            method, gain = adapt(self.method, scan, self.settings.adapt)
        return {**method.state_dict(), "gain": torch.tensor(gain)}

    def _take_adapted(self, adapted: dict[str, torch.Tensor]) -> None:
        from ctlearn.training.adaptation import Gain

        gain = str(Gain(*adapted.pop("gain").tolist()))
        print(f"  {gain}", flush=True)
        self.record.info["adaptation"] = gain
        self.method = copy.deepcopy(self.method)  # the next scan of a folder starts from the user's weights
        self.method.load_state_dict(adapted)

    def _agree(self, spool: Spool, rank: Rank) -> tuple[Budget, list[range]]:
        """Return the budget and the finished slabs, which are the same for all processes."""

        def propose() -> list[Any]:
            budget, own_limit = self._budget(rank), self.method.options.get("memory")
            if self.file.geometry.ndim == 3:
                budget = budget.less(Rays.working_bytes(self.file))
                if own_limit is not None:
                    budget = budget.at_most(1e9 * own_limit)
            return [budget, [[core.start, core.stop] for core in spool.cores()]]

        # A process that is alone plans anew each time, which also outdates any plan that several had.
        sharers = rank.processes if rank.processes > 1 else uuid.uuid4()
        budget, finished = spool.agree((self.settings.memory, self.settings.slab, sharers), propose)
        return Budget(*budget), [range(*ends) for ends in finished]

    def _reader(self, spool: Spool | None, rank: Rank) -> Read:
        if self.file.geometry.ndim == 2:
            return lambda _, rows: _in_float32(self.file.read(rows))
        rays = Rays(self.file, spool)
        if spool is not None:
            rays.correct(rank.number, rank.processes)
        return rays.read

    def _announce(self, ending: str) -> None:
        file, beam = self.file, self.file.geometry
        rays = f"{dims((*file.leading, *beam.shape))} rays of a {type(beam).__name__}"
        print(f"{file.path}: {rays}, onto {_voxels(file.grid)}{ending}", flush=True)
        for finding in file.findings:
            print(f"  {finding}", flush=True)


def _sample(planner: Planner, read: Read) -> Scan:
    """Return a slab near the middle of a scan."""
    slab = planner.slab(planner.sample(read))
    scan = read(slab.views, slab.rows)
    return scan if scan.grid.ndim == 2 else scan.replace(grid=planner.grid.part([as_slice(slab.slices)]))


def _in_float32(scan: Scan) -> Scan:
    return scan if scan.sinogram.dtype == torch.float32 else scan.with_sinogram(scan.sinogram.float())


def _in_hu(image: torch.Tensor, water: float, z: int) -> np.ndarray:
    return to_hu(image[z].cpu(), water).numpy()


def _voxels(grid: Grid) -> str:
    return f"{dims(grid.shape)} of {' × '.join(f'{step:.4g}' for step in grid.spacing)} mm"

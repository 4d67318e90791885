"""Measured scans, with or without references: which objects a folder holds, their split and their samples."""

import json
import math
import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctlearn.data import public_sets
from ctlearn.data.cache import cache_entry, digest, files_below
from ctlearn.data.patients import spread
from ctlearn.data.public_sets import Collection, Sample
from ctlearn.data.references import UNITS, read_reference
from ctlearn.data.simulated import Batch
from ctlearn.data.split import Names, Split, linked, listed_parts, split_patients, without_excluded
from ctlearn.errors import InputError, about, choice, count, listing
from ctlearn.geometry import beam_to_dict, grid_to_dict
from ctlearn.io.checks import notice
from ctlearn.io.scans import open_scan, write_scan
from ctlearn.io.scans.arrays import SUFFIXES
from ctlearn.io.scans.folders import files_of, find_scans
from ctlearn.io.scans.laboratory import is_header
from ctlearn.io.scans.names import tiff_files
from ctlearn.io.scans.native import Native, is_native
from ctlearn.io.scans.options import Options, collect, named_files
from ctlearn.io.scans.scan_file import BLOCK
from ctlearn.io.volumes import FORMATS
from ctlearn.operators import FBP
from ctlearn.physics import Scan
from ctlearn.progress import progress

_ENDING = re.compile("(" + "|".join(map(re.escape, {*FORMATS, *SUFFIXES, ".dcm"})) + ")$", re.IGNORECASE)
_BLOCKS, _BLOCK = 8, 1 << 16  # how many blocks of a file are hashed, and their bytes
_SMALL = 1 << 20  # bytes
_PROBES = 3  # slices of a stack on which its reference is checked


@dataclass(frozen=True)
class MeasuredScans:
    """The options of the `data` config for measured scans, which conf/data/default.yaml explains.

    An object is a scan, or a subfolder of scans. Each is decoded and corrected once, into the cache, from
    which single slices are read. The public sets are read where they lie.
    """

    scans: str | None = None
    references: str | None = None
    read: Mapping[str, Any] = field(default_factory=dict)
    slices: int | None = None
    units: str = "auto"
    reference_axes: Sequence[str] | None = None
    mode: int = 1
    train: Names | None = None
    val: Names | None = None
    test: Names | None = None
    split: str | None = None
    seed: int | None = None
    exclude: Names | None = None
    cache: str | None = None

    def __post_init__(self) -> None:
        if self.scans is None and self.references is None:
            raise InputError("Give your measured scans as data.scans: a file or a folder.")
        for path in filter(None, (self.scans, self.references)):
            if not Path(path).exists() and not tiff_files(Path(path)):
                raise InputError(f"{path}: There is no such file or folder.")
        if not isinstance(self.read, Mapping):
            raise InputError(
                f"data.read holds read_scan's options, such as {{rings:true}}, but is {self.read!r}."
            )
        choice("data.units", self.units, UNITS)
        choice("data.mode", str(self.mode), "123")
        if self.slices is not None:
            count("data.slices", self.slices)

    @cached_property
    def collection(self) -> Collection:
        scans = Path(self.scans or self.references or "")
        references = Path(self.references) if self.references else None
        found = public_sets.lodopab(scans, references) or public_sets.detect(scans, references, self.mode)
        if found and self.read:
            raise InputError(f"{scans} holds a public set, whose geometry is known. Leave data.read out.")
        found = found or self._own(scans, references)
        return found._replace(objects=without_excluded(found.objects, self.exclude, "object"))

    @property
    def names(self) -> list[str]:
        return list(self.collection.objects)

    @cached_property
    def listed(self) -> dict[str, Names]:
        """The parts of the split that the user has spelled out."""
        return listed_parts(self, self.names)

    @cached_property
    def parts(self) -> Split:
        """The split by object: as it is listed, or a public set's own, or else drawn."""
        own = self.collection.split
        if own and not self.listed and self.seed is None:
            return {part: [n for n in names if n in self.collection.objects] for part, names in own.items()}
        copies = linked({name: [self.digest([name])] for name in self.names})
        return split_patients(self.names, count("data.seed", self.seed or 0, low=0), self.listed, copies)

    def digest(self, names: Iterable[str]) -> str:
        """Return a hash that tells these objects' files from others, wherever they lie."""
        paths = [path for name in names for path in self.collection.files[name]]
        return digest([_checksum(file) for path in paths for file in files_below(path)])

    def samples(self, names: Iterable[str]) -> dict[str, Sequence[Sample]]:
        """Return the slices of these objects, or their volumes."""
        listed = progress(list(names), "Reading scans", unit="object")
        return {name: self.collection.objects[name]() for name in listed}

    def _options(self) -> Options:
        return collect(self.read.get("geometry"), {k: v for k, v in self.read.items() if k != "geometry"})

    def _own(self, root: Path, references: Path | None) -> Collection:
        same = references is not None and references.resolve() == root.resolve()
        apart = [references] if references and not same else []
        paths = find_scans(root, exclude=[*named_files(self._options()), *apart])
        files = tiff_files(root) if paths == [root] and apart else []
        if files and _named(apart[0], _stem(files[0].name)):
            paths = files  # numbered sinograms, and not the views of one scan
        if not paths:
            raise InputError(f"{root} holds no scans.")
        names = [_stem(path.name if path == root else path.relative_to(root).as_posix()) for path in paths]
        twice = sorted({name for name in names if names.count(name) > 1})
        if twice:
            raise InputError(f"{root} holds several scans named {listing(twice)}. Keep one of each.")
        partners = (
            _match(names, apart[0], paths == [root]) if apart else [path if same else None for path in paths]
        )
        objects: dict[str, list[tuple[Path, Path | None]]] = {}
        for name, pair in zip(names, zip(paths, partners, strict=True), strict=True):
            objects.setdefault(name.split("/")[0], []).append(pair)
        own = {name: [one for pair in pairs for one in _files(*pair)] for name, pairs in objects.items()}
        return Collection({name: partial(self._decoded, pairs) for name, pairs in objects.items()}, own)

    def _decoded(self, pairs: list[tuple[Path, Path | None]]) -> list[Sample]:
        options, samples = self._options(), []
        how = [options, self.slices, self.units, self.reference_axes]
        for scan, reference in pairs:
            sources = [*_files(scan, reference), *sorted(named_files(options))]
            entry = cache_entry(self.cache, sources, how, partial(self._write, scan, reference))
            kinds = json.loads((entry / "index.json").read_text())
            samples += [Sample(partial(_read, entry, k), kind) for k, kind in enumerate(kinds)]
        return samples

    def _write(self, path: Path, reference: Path | None, entry: Path) -> None:
        """Store each slice of a scan, or its volume, in files of its own."""
        entry.mkdir()
        total, scan_of = _open(path, self._options(), entry / "scratch")
        images = full_of = None
        if reference == path:
            full_of = scan_of
        elif reference and (is_native(reference) or is_header(reference) or reference.suffix == ".nxs"):
            options = {} if is_native(reference) else self._options()
            size, full_of = _open(reference, options, entry / "scratch2")
            if size != total:
                raise InputError(f"{reference} has {size} slices, but {path} has {total}.")
        elif reference:
            probes = {k: scan_of(k) for k in spread(range(total), _PROBES)}
            with about(reference):
                images = read_reference(reference, probes, total, self.units, self.reference_axes)
        kinds = []
        for k, index in enumerate(spread(range(total), self.slices)):
            scan = scan_of(index)
            write_scan(scan, entry / f"{k}.h5")
            kinds.append(_kind(scan))
            if full_of:
                full = full_of(index)
                with about(reference):
                    np.save(entry / f"{k}.npy", FBP(full.geometry, scan.grid)(full.sinogram).numpy())
                write_scan(full, entry / f"{k}.reference.h5")
                kinds[-1] += _kind(full)
            elif images is not None:
                np.save(entry / f"{k}.npy", images[index : index + 1].numpy())
        for scratch in entry.glob("scratch*"):
            scratch.unlink()
        (entry / "index.json").write_text(json.dumps(kinds))


def stack(batches: Sequence[Batch]) -> Batch:
    """Return samples of one kind as one batch."""

    def join(scans: list[Any]) -> Scan:
        arrays = {
            name: torch.cat([getattr(scan.map_rays(lambda values: values), name) for scan in scans])
            for name in ("sinogram", "photons", "mask")
            if getattr(scans[0], name) is not None
        }
        return scans[0].replace(**arrays, validate=False)  # type: ignore[no-any-return]

    if len(batches) == 1:
        return batches[0]
    truth = None if batches[0].truth is None else torch.cat([batch.truth for batch in batches])
    reference = batches[0].reference and join([batch.reference for batch in batches])
    return Batch(join([batch.scan for batch in batches]), truth, reference)


def _open(path: Path, options: Options, scratch: Path) -> tuple[int, Callable[[int], Scan]]:
    """Return the number of a scan's slices or volumes, and a function that gives each."""
    with about(path):
        file = open_scan(path, options)
        if file.geometry.ndim == 3 or file.leading != (file.rows,) or file.readings <= BLOCK:
            samples = list(file.load().batches(1))
            return len(samples), samples.__getitem__
        file.prepare(scratch)
    return math.prod(file.leading), lambda k: file.read(range(k, k + 1))


def _read(entry: Path, k: int) -> Batch:
    """Return a stored sample. Small ones are kept in memory, since opening them takes longer than a step."""
    if (entry / f"{k}.h5").stat().st_size > _SMALL:
        return _load(entry, k)
    return _load_once(entry, k).map(torch.clone)


def _load(entry: Path, k: int) -> Batch:
    image, full = entry / f"{k}.npy", entry / f"{k}.reference.h5"
    truth = torch.from_numpy(np.load(image)).float() if image.exists() else None
    scan = Native(entry / f"{k}.h5").read()
    return Batch(
        scan.replace(sinogram=scan.sinogram.float()), truth, Native(full).read() if full.exists() else None
    )


_load_once = lru_cache(maxsize=128)(_load)


def _kind(scan: Scan) -> str:
    shapes = [None if values is None else values.shape for values in (scan.photons, scan.mask)]
    return digest(
        [beam_to_dict(scan.geometry), grid_to_dict(scan.grid), shapes, scan.water, scan.electronic_noise]
    )


def _files(scan: Path, reference: Path | None) -> list[Path]:
    return [scan, *files_of(scan), *filter(None, [reference])]


def _checksum(file: Path) -> int:
    """Return the checksum of a small file, or of a few blocks from all over a large one."""
    size = file.stat().st_size
    checksum = size % 2**32
    with file.open("rb") as stream:
        for offset in range(0, size, max(size // _BLOCKS, _BLOCK)):
            stream.seek(offset)
            checksum = zlib.crc32(stream.read(_BLOCK), checksum)
    return checksum


def _match(names: list[str], references: Path, single: bool) -> list[Path | None]:
    """Return the file or folder of each name. A single scan may be given its reference directly."""
    found = {name: _named(references, name) for name in names}
    if single and not found[names[0]]:
        return [references]
    if not references.is_dir():
        raise InputError(f"data.scans holds {len(names)} scans, so data.references must be a folder.")
    missing = [name for name, own in found.items() if not own]
    if missing:
        held = sorted(path.name for path in references.iterdir() if not path.name.startswith("."))
        raise InputError(
            f"{references} has no reference for {listing(missing)}. It holds {listing(held) or 'nothing'}. "
            "Give each reference its scan's name, with any ending."
        )
    twice = [path.name for own in found.values() if len(own) > 1 for path in own]
    if twice:
        raise InputError(f"{references} holds several references for one scan: {listing(twice)}.")
    used = {name.split("/")[0] for name in names}
    images = [path.name for path in references.iterdir() if path.name[0] != "." and _ENDING.search(path.name)]
    spare = sorted(name for name in images if _stem(name) not in used)
    if spare:
        notice(references, f"There is no scan for {listing(spare)}.")
    return [own[0] for own in found.values()]


def _named(folder: Path, name: str) -> list[Path]:
    endings = {"", ".dcm", *FORMATS, *SUFFIXES}
    paths = [
        folder / f"{name}{case(ending)}" for ending in sorted(endings) for case in (str.lower, str.upper)
    ]
    return list({path.stat().st_ino or path: path for path in paths if path.exists()}.values())


def _stem(name: str) -> str:
    return _ENDING.sub("", name)

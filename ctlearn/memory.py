"""How much memory there is, the refusal of a job that cannot fit, and the words for one that did not."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ctlearn.errors import InputError

SLICE_BATCH = 8  # slices that are worked on at a time, which fill the CPU projector's vector lanes

_SMALLER = "Choose a smaller grid, scan, batch or network"
_EXHAUSTED = re.compile(
    "DefaultCPUAllocator|bad_alloc|out of memory|ALLOC_FAILED|Cannot allocate memory|array is too big"
    "|[sS]ize calculation overflowed|Maximum allowed (size|dimension) exceeded|Overflow when unpacking long"
    "|integer multiplication overflow|Invalid buffer size"
)


def check_memory(size: float, what: str, advice: str = "") -> None:
    """Raise an InputError if `size` bytes cannot fit. `what` starts the sentence, and `advice` follows it."""
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{what} needs about {amount(size)} of memory, but there are {amount(limit)}. "
            + (advice or "Make it smaller, or use a machine with more memory.")
        )


def memory_limit() -> int:
    """Return the machine's memory in bytes, or what a container, a scheduler or `ulimit` allows of it."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(Path("/")), *_process_limits()])


def held_memory() -> int:
    """Return the bytes that this process holds now."""
    return int(psutil.Process().memory_info().rss)


def free_memory() -> int:
    """Return the bytes that this process can still take without swapping or passing a limit."""
    left = (max(0, limit - held_memory()) for limit in _cgroup_limits(Path("/")))
    return int(min(psutil.virtual_memory().available, memory_limit(), *left))


def out_of_memory(error: BaseException) -> str | None:
    """Return one line for the user if an exception means that memory ran out, or else None.

    Torch's CPU allocator raises a plain RuntimeError, and sizes beyond 64 bits fail in yet other ways.
    """
    text, on_gpu = str(error), type(error).__name__ == "OutOfMemoryError"
    if not (on_gpu or isinstance(error, MemoryError)):
        if not isinstance(error, RuntimeError | ValueError | TypeError | OverflowError):
            return None
        if isinstance(error, InputError) or not _EXHAUSTED.search(text):
            return None
    on_gpu = on_gpu or bool(re.search("CUDA|HIP|MPS", text))
    asked = re.search(r"allocate ([\d.]+) (bytes|[KMGTPE]i?B)", text)
    request = ""
    if asked:
        size = amount(float(asked[1])) if asked[2] == "bytes" else f"{asked[1]} {asked[2]}"
        request = f", asking for {size}"
    if on_gpu:
        return f"The GPU ran out of memory{request}. {_SMALLER}, or use the CPU."
    return f"Out of memory{request}. {_SMALLER}."


def _process_limits() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave to this process."""
    if sys.platform == "linux":
        process = psutil.Process()
        for kind, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                yield max(0, limit - getattr(process.memory_info(), used))


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, in cgroups 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # not Linux
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such level, or "max"
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def amount(size: float) -> str:
    """Return a number of bytes as messages show it."""
    unit, scale = ("TB", 10**12) if size >= 1e12 else ("GB", 10**9) if size >= 1e9 else ("MB", 10**6)
    return f"{size / scale:,.1f} {unit}"

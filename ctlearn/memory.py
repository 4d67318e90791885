"""Refuses a job that cannot fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ctlearn.errors import InputError

SLICE_BATCH = 8  # slices that are worked on at a time, which fill the CPU projector's vector lanes


def check_memory(size: float, what: str, advice: str = "") -> None:
    """Raise an InputError if `size` bytes cannot fit. `what` starts the sentence, and `advice` follows it."""
    if size > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {_amount(size)} of memory, but there are {_amount(limit)}. "
            + (advice or "Make it smaller, or use a machine with more memory.")
        )


def memory_limit() -> int:
    """The machine's memory in bytes, or what a container or a cluster's scheduler allows of it."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(Path("/"))])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control group and of those above it, in either version of cgroups."""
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


def _amount(size: float) -> str:
    unit, scale = ("TB", 10**12) if size >= 1e12 else ("GB", 10**9) if size >= 1e9 else ("MB", 10**6)
    return f"{size / scale:,.1f} {unit}"

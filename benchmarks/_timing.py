"""What the benchmarks share: a clock that waits for a GPU, and a line that names the machine."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch


def devices() -> list[str]:
    """The CPU, and a GPU if there is one."""
    return ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def seconds(function: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """The shortest wall time of a call. The warm-up call keeps compilation out of it."""
    if warm_up:
        function()
    times = []
    for _ in range(repeats):
        start = now()
        function()
        times.append(now() - start)
    return min(times)


def usage(command: list[str], folder: str) -> tuple[float, float]:
    """Run a command, and return its CPU seconds and its peak memory in GB."""
    _, status, used = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def machine(threads: int | None = None) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    vectors, threads = torch.backends.cpu.get_cpu_capability(), threads or torch.get_num_threads()
    gpu = f", {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    return f"{cpu} ({vectors}), {threads} of {os.cpu_count()} cores{gpu}, torch {torch.__version__}"


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()

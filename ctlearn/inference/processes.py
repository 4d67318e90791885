"""Which device a process uses, and which of several processes it is."""

import os

import torch

from ctlearn.errors import InputError


def choose_device(name: str) -> torch.device:
    """`auto` is a CUDA or ROCm GPU if there is one. Any other name is torch's: cpu, cuda:1, mps."""
    if name == "auto":
        local = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
        return torch.device(
            f"cuda:{local % torch.cuda.device_count()}" if torch.cuda.is_available() else "cpu"
        )
    try:
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:  # which, depends on how torch was built
        raise InputError(f"There is no device {name!r} here. Use cpu, or auto.") from error
    return torch.device(name)


def rank() -> tuple[int, int]:
    """Return this process's index, and the number of processes that torchrun or srun has started."""
    for index, total in (("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")):
        if index in os.environ and total in os.environ:
            return int(os.environ[index]), int(os.environ[total])
    return 0, 1

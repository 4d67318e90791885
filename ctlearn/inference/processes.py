"""Which device a process uses, and which of several processes it is."""

import os
import re
from typing import NamedTuple

import torch

from ctlearn.errors import InputError


def choose_device(name: str) -> torch.device:
    """Return torch's device of that name. `auto` is a CUDA or ROCm GPU if there is one.

    With `auto` or `cuda`, each of a machine's processes takes a GPU of its own.
    """
    local = os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID")
    if torch.cuda.is_available() and (name == "auto" or (name == "cuda" and local)):
        return torch.device("cuda", int(local or 0) % torch.cuda.device_count())
    if name == "auto":
        return torch.device("cpu")
    try:
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:  # which, depends on how torch was built
        raise InputError(f"There is no device {name!r} here. Use cpu, or auto.") from error
    return torch.device(name)


class Rank(NamedTuple):
    """This process among those that torchrun or srun has started, of which `local` share its machine."""

    number: int = 0
    processes: int = 1
    local: int = 1


def rank() -> Rank:
    for number, total, local in (
        ("RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"),
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_TASKS_PER_NODE"),
    ):
        if number in os.environ and total in os.environ:
            # Slurm lists each node's tasks, as in 4(x2),3.
            on_nodes = re.findall(r"(?:^|,)(\d+)", os.environ.get(local, os.environ[total]))
            return Rank(int(os.environ[number]), int(os.environ[total]), max(map(int, on_nodes)))
    return Rank()

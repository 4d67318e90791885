import numpy as np
import psutil
import pytest
import torch

from ctlearn import InputError
from ctlearn.memory import _cgroup_limits, check_memory, memory_limit, out_of_memory


def test_a_job_that_cannot_fit_is_refused_with_the_estimate():
    check_memory(1e6, "A slice")
    with pytest.raises(InputError, match=r"^The scan needs about 4,000\.0 TB of memory.* Use fewer views\.$"):
        check_memory(4e15, "The scan", "Use fewer views.")


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "2000\n"}, [2000]),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": "3000\n"}, [3000]),
        ("2:memory:/host/path", {"memory/memory.limit_in_bytes": "4000\n"}, [4000]),
        (None, {}, []),
    ],
    ids=["scheduler", "version 1", "container", "no Linux"],
)
def test_the_limits_of_control_groups_are_found(tmp_path, membership, files, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_cgroup_limits(tmp_path)) == limits


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs Linux's limits")
def test_what_ulimit_leaves_is_the_limit():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**9, before[1]))
    try:
        assert memory_limit() == pytest.approx(1e9, rel=0.1)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


def gpu_failure():
    raise torch.OutOfMemoryError(
        "CUDA out of memory. Tried to allocate 20.00 GiB. GPU 0 has …\nSee the docs."
    )


@pytest.mark.parametrize(
    ("allocate", "start"),
    [
        (lambda: torch.empty(10**15), "Out of memory, asking for 4,000.0 TB."),
        (lambda: torch.empty(10**12, 10**12), "Out of memory."),
        (lambda: torch.empty(10**30), "Out of memory."),
        (lambda: np.empty(10**15), "Out of memory, asking for 7.11 PiB."),
        (lambda: np.empty((10**12, 10**12)), "Out of memory."),
        (gpu_failure, "The GPU ran out of memory, asking for 20.00 GiB."),
    ],
)
def test_every_failure_to_allocate_is_one_line(allocate, start):
    with pytest.raises((MemoryError, RuntimeError, TypeError, ValueError)) as failure:
        allocate()
    assert out_of_memory(failure.value).startswith(start)
    assert "\n" not in out_of_memory(failure.value)
    assert out_of_memory(RuntimeError("shapes differ")) is None

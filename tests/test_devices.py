"""Sending tables to a GPU, and the stand-in that the other tests rely on."""

import gc

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from ctlearn.devices import resident
from tests.fake_gpu import FakeGPU


def test_a_table_is_sent_once_without_waiting_and_is_freed_with_its_original(gpu):
    table = torch.rand(5, 3, dtype=torch.float64)
    with gpu:
        with torch.inference_mode():
            copy = resident(table, gpu.device, torch.float32)
        assert not copy.is_inference()
        assert resident(table.detach(), gpu.device, torch.float32) is copy
        rest = resident(table[1:], gpu.device, torch.float32)
        assert (gpu.copies.total(), gpu.waits.total()) == (2, 0)
        assert rest.cpu().equal(table[1:].float())
        del table, copy, rest
    gc.collect()
    assert gpu.held == 0


@pytest.mark.parametrize(
    ("kind", "mistake", "message"),
    [
        ("cuda", lambda x: x + torch.ones(3), "and on the CPU"),
        ("cuda", lambda x: torch.cat([x[1:].exp(), torch.ones(3)]), "and on the CPU"),
        ("cuda", np.asarray, "NumPy"),
        ("cuda", lambda x: torch.ones(3)[x > 0], "indices"),
        ("cuda", lambda x: x.normal_(generator=torch.Generator()), "generator"),
        ("mps", lambda x: x.double(), "float64"),
        ("mps", torch.poisson, "no kernel"),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_does(kind, mistake, message):
    with FakeGPU(kind), pytest.raises((RuntimeError, TypeError), match=message):
        mistake(torch.ones(3, device=kind))


@pytest.mark.parametrize(
    "wait",
    [
        lambda x: float(x[0]),
        lambda x: x[x > 0],
        lambda x: x[[0, 1]],
        lambda x: x.new_tensor([1]),
        torch.Tensor.cpu,
        lambda x: torch.ones(3).to(x.device, non_blocking=True),
        lambda x: x.copy_(torch.ones(3), non_blocking=True),
        lambda x: torch.ones(3).pin_memory().to(x.device),
        lambda x: torch.ones(3).pin_memory().double().to(x.device, non_blocking=True),
    ],
)
def test_the_stand_in_counts_waits(wait):
    with FakeGPU() as gpu:
        wait(torch.ones(3, device="cuda") * 2)
    assert gpu.waits.total() == 1


def test_only_a_queued_copy_from_pinned_memory_is_free():
    with FakeGPU() as gpu:
        (batch,) = DataLoader(torch.ones(2, 3), batch_size=2, pin_memory=True)
        on_gpu = batch.to("cuda", non_blocking=True)
        on_gpu.copy_(torch.zeros(2, 3, pin_memory=True), non_blocking=True)
    assert (gpu.copies.total(), gpu.waits.total()) == (2, 0)

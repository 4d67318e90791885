import pytest
import torch

from ctlearn.training.optimizers import Muon, orthogonalise, schedule


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_muon_keeps_the_singular_vectors_and_levels_the_values(shape):
    matrices = torch.randn(3, *shape) * torch.logspace(-1, 1, shape[1])
    u, _, vh = torch.linalg.svd(matrices, full_matrices=False)
    torch.testing.assert_close(
        u.mT @ orthogonalise(matrices) @ vh.mT, torch.eye(8).expand(3, 8, 8), atol=0.35, rtol=0
    )


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon to compare with")
def test_muon_steps_as_torch_s_own_does():
    start, target = torch.randn(2, 2, 12, 30)
    ours, theirs = ([w.clone().requires_grad_() for w in start] for _ in "ab")
    options = {"lr": 0.05, "weight_decay": 0.1}
    optimizers = (
        Muon(ours, **options),
        torch.optim.Muon(theirs, momentum=0.9, adjust_lr_fn="match_rms_adamw", **options),
    )
    for weights, optimizer in zip((ours, theirs), optimizers, strict=True):
        for _ in range(3):
            optimizer.zero_grad()
            (torch.stack(weights) - target).square().sum().backward()
            optimizer.step()
    moved = torch.stack(theirs) - start
    assert (torch.stack(ours) - start - moved).norm() < 0.03 * moved.norm()


def test_the_plateau_schedule_drops_after_five_validations_without_gain():
    optimizer, rates = torch.optim.Adam([torch.zeros(1, requires_grad=True)], 1e-4), []
    scheduler = schedule("plateau", optimizer, lambda: 0.5)
    for loss in [3, 2, 2, 2, 2, 2, 2, 1, 2]:
        scheduler.step(loss)
        rates.append(optimizer.param_groups[0]["lr"])
    assert rates == pytest.approx([1e-4] * 6 + [1e-5] * 3)

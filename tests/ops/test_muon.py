import pytest
import torch

from ebmt_torch.ops.muon import ADAM_BETAS, Muon, orthogonal


@pytest.mark.parametrize("shape", [(3, 8, 24), (3, 24, 8)])
def test_all_directions_of_a_step_become_about_as_long(device, shape):
    matrices = torch.randn(shape, device=device) * torch.logspace(0, -1, shape[2], device=device)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    values = left.mT @ orthogonal(matrices) @ right.mT
    torch.testing.assert_close(values, torch.eye(8).to(values).expand(3, 8, 8), atol=0.35, rtol=0)
    assert not orthogonal(torch.zeros_like(matrices)).any()


def test_the_faded_momentum_of_an_idle_unit_is_dropped(device):
    matrices = torch.randn(1, 8, 24, device=device)
    matrices[0, 2] *= 1e-20
    assert orthogonal(matrices)[0].any(1).tolist() == [row != 2 for row in range(8)]


def test_it_steps_as_torchs_muon_and_adam_do(device):
    ours = [torch.randn(x, device=device) for x in ((8, 24), (24, 8), (8, 24), (5, 3), (4,))]
    theirs, before = [x.clone() for x in ours], [x.clone() for x in ours]
    optimizers = [
        Muon(ours[:3], ours[3:], 0.1, 0.1),
        torch.optim.Muon(theirs[:3], 0.1, 0.1, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(theirs[3:], 0.1, ADAM_BETAS),
    ]
    for _ in range(4):
        for one, other in zip(ours, theirs, strict=True):
            one.grad = torch.randn_like(one)
            other.grad = one.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    for one, other, start in zip(ours, theirs, before, strict=True):
        assert (one - other).norm() < 0.03 * (other - start).norm()

import pytest
import torch
from torch.nn.functional import cross_entropy

from ebmt_torch.ops import losses


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_it_is_torchs_cross_entropy_of_the_chosen_rows(device, monkeypatch, smoothing):
    monkeypatch.setattr(losses, "_LOGITS_PER_STEP", 10)
    logits = torch.randn(8, 5, dtype=torch.double, device=device, requires_grad=True)
    rows, wanted = torch.tensor([[0, 1, 3, 6, 7], [4, 0, 0, 2, 1]], device=device)

    def loss(logits):
        return losses.mean_cross_entropy(logits, rows, wanted, smoothing)

    expected = cross_entropy(logits[rows], wanted, label_smoothing=smoothing)
    torch.testing.assert_close(loss(logits), expected)
    assert torch.autograd.gradcheck(loss, logits)

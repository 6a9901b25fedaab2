import torch
from torch import nn

from ebmt_torch.models.tagging.reader import read_both_ways


def test_lstms_keep_their_own_precision_under_autocast():
    lstms = nn.ModuleList(nn.LSTM(4, 2, batch_first=True) for _ in range(4))
    table = torch.randn(3, 5, 4).bfloat16()  # as a linear layer gives it under autocast
    lengths = torch.tensor([5, 2, 1])
    expected = read_both_ways(lstms, table.float(), lengths, nn.Identity())
    with torch.autocast("cpu"):
        states = read_both_ways(lstms, table, lengths, nn.Identity())
    torch.testing.assert_close(states, expected, rtol=0, atol=0)

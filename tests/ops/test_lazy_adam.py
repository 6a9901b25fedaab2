import torch

from ebmt_torch.ops.lazy_adam import LazyAdam


def test_it_ends_where_dense_adamw_without_momentum_does():
    lazy, target = torch.randn(5, 3).requires_grad_(), torch.randn(3)
    dense = lazy.detach().clone().requires_grad_()
    ours, peer = (
        LazyAdam([lazy], 0.1),
        torch.optim.AdamW([dense], 0.01, (0.0, 0.999), weight_decay=0.1),
    )
    for rows in ([0, 0, 1], [2], [2, 3], [0], [0, 1, 2, 3, 4]):
        for table in (lazy, dense):
            found = torch.nn.functional.embedding(torch.tensor(rows), table, sparse=table is lazy)
            (found * target).sum().backward()
        ours.step(0.01)
        peer.step()
        peer.zero_grad()
    torch.testing.assert_close(lazy, dense, atol=1e-4, rtol=0)

from itertools import product

import pytest
import torch
import torchcrf

from ebmt_torch import CRF, EbmtError

MASK = [[1, 1, 1, 1], [1, 1, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0]]


def randomized(crf, device="cpu"):
    for parameter in crf.parameters():
        torch.nn.init.normal_(parameter)
    return crf.double().to(device)


def all_paths(crf, emissions):
    """The score of each allowed tag sequence of one unpadded row."""
    scores, edge = {}, len(crf.transitions)
    for path in product(range(edge), repeat=len(emissions)):
        if not path:
            scores[path] = emissions.new_zeros(())
        elif crf.allowed[[edge, *path], [*path, edge]].all():
            scores[path] = (
                emissions[range(len(path)), path].sum()
                + crf.transitions[path[:-1], path[1:]].sum()
                + crf.start_transitions[path[0]]
                + crf.end_transitions[path[-1]]
            )
    return scores


@pytest.mark.parametrize("labels", [None, "OBI", "OBIES"])
@torch.no_grad()
def test_everything_equals_enumeration_whatever_the_padding_holds(labels, device):
    crf = randomized(CRF.for_spans(labels) if labels else CRF(3), device)
    mask, count = torch.tensor(MASK, device=device).bool(), len(crf.transitions)
    emissions = torch.randn(5, 4, count, dtype=torch.double, device=device)
    emissions[~mask] = torch.nan
    best, marginals = crf.decode(emissions, mask), crf.marginals(emissions, mask)
    paths, probs = crf.kbest(emissions, 6, mask)
    losses = crf(emissions, best, reduction="none")
    assert (best[~mask] == -100).all()
    assert not marginals[~mask].any()
    for row, real in enumerate(mask):
        scores = all_paths(crf, emissions[row, real])
        total = float(torch.stack(list(scores.values())).logsumexp(0))
        ranked = sorted(scores, key=scores.get, reverse=True)[:6]
        assert float(crf.log_partition(emissions, mask)[row]) == pytest.approx(total)
        assert tuple(best[row, real].tolist()) == ranked[0]
        assert float(losses[row]) == pytest.approx(total - float(scores[ranked[0]]))
        assert list(map(tuple, paths[row, : len(ranked)][:, real].tolist())) == ranked
        wanted = [float(scores[path]) - total for path in ranked]
        assert probs[row].tolist() == pytest.approx(wanted + [-torch.inf] * (6 - len(ranked)))
        expected = torch.zeros_like(marginals[row, real])
        for path, score in scores.items():
            expected[range(len(path)), path] += (score - total).exp()
        torch.testing.assert_close(marginals[row, real], expected)


def test_equals_pytorch_crf_and_loads_its_weights():
    crf, peer = CRF(5).double(), randomized(torchcrf.CRF(5, batch_first=True))
    crf.load_state_dict(peer.state_dict(), strict=False)
    emissions, tags = torch.randn(8, 9, 5, dtype=torch.double), torch.randint(5, (8, 9))
    mask = torch.arange(9) < torch.randint(1, 10, (8, 1))
    for reduction in ("none", "sum", "mean", "token_mean"):
        wanted = -peer(emissions, tags, mask, reduction)
        torch.testing.assert_close(crf(emissions, tags, mask, reduction), wanted)
    ours = [row[row >= 0].tolist() for row in crf.decode(emissions, mask)]
    assert ours == peer.decode(emissions, mask)


@pytest.mark.parametrize("method", ["forward", "marginals", "kbest"])
def test_gradients(method):
    crf, mask = randomized(CRF.for_spans("OBI")), torch.tensor(MASK[:4])
    emissions = torch.randn(4, 4, 3, dtype=torch.double, requires_grad=True)
    call = {
        "forward": lambda x: crf(x, torch.ones(4, 4, dtype=torch.long), mask),
        "marginals": lambda x: crf.marginals(x, mask),
        "kbest": lambda x: crf.kbest(x, 2, mask)[1],
    }[method]
    assert torch.autograd.gradcheck(lambda x, *_: call(x), (emissions, *crf.parameters()))


def test_empty_batches_and_half_precision():
    crf = CRF(3)
    for shape in ((0, 4, 3), (2, 0, 3)):
        assert crf.decode(torch.zeros(shape)).shape == shape[:2]
        assert crf(torch.zeros(shape), torch.zeros(shape[:2], dtype=torch.long)) == 0
    emissions, tags = torch.randn(2, 300, 3).bfloat16(), torch.randint(3, (2, 300))
    with torch.autocast("cpu"):
        loss = crf(emissions, tags)
    torch.testing.assert_close(loss, crf(emissions.float(), tags))


@pytest.mark.parametrize(
    ("shape", "tags", "message"),
    [
        ((1, 2, 4), [[0, 0]], r"must be \[batch, time, 3\]"),
        ((1, 2, 3), [[0]], r"tags are \[1, 1\]"),
        ((1, 2, 3), [[0, 7]], "tag 7 is not in 0..2"),
        ((1, 2, 3), [[0, 2]], r"tags\[0, 1\] is ruled out"),
    ],
)
def test_bad_input_is_named(shape, tags, message):
    with pytest.raises(EbmtError, match=message):
        CRF.for_spans("OBI")(torch.zeros(shape), torch.tensor(tags))

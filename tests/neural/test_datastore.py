import pytest
import torch

from ebmt_torch.neural.evidence import datastore, related
from ebmt_torch.neural.evidence.datastore import FAR, NEIGHBOURS, Datastore
from ebmt_torch.neural.evidence.related import RelatedPairs
from tests.networks import FAMILIES
from tests.neural.test_backbone import opened
from tests.toy import ragged, toy_pairs

SOURCES, TARGETS = map(list, zip(*toy_pairs()[::9], strict=True))


@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_each_state_of_the_memory_finds_itself_as_a_full_scan_would(networks, family, monkeypatch):
    monkeypatch.setattr(datastore, "_FITTED_STATES", 100)  # so that the rest is read apart
    network, store = opened(networks(family)), Datastore()
    inputs, outputs = network.inputs(SOURCES), network.outputs(TARGETS)
    store.fit(network, inputs, outputs)
    network.logits(inputs, outputs)
    subwords, states = ragged(outputs), network.states
    torch.testing.assert_close(
        store.keys.float(), store.project(states).clamp(-127, 127), atol=0.6, rtol=0
    )

    rows = torch.randperm(len(states))[:50]
    near = store(inputs)(subwords.owner[rows], states[rows])
    scan = torch.cdist(store.project(states[rows]), store.keys.float()).square() / store.spread
    expected = scan.topk(NEIGHBOURS, largest=False).values.clamp(max=FAR)
    torch.testing.assert_close(near.distances, expected, atol=1e-3, rtol=0)
    assert (near.subwords == subwords.values[rows, None]).any(1).all()


@torch.no_grad()
def test_keys_in_bfloat16_give_the_nearest_their_exact_distances(networks):
    network, store = opened(networks("marian")), Datastore()
    inputs, outputs = network.inputs(SOURCES), network.outputs(TARGETS)
    store.fit(network, inputs, outputs)
    network.logits(inputs, outputs)
    exact, rounded = (
        store(inputs, dtype)(ragged(outputs).owner, network.states).distances
        for dtype in (torch.float32, torch.bfloat16)
    )
    torch.testing.assert_close(rounded[:, 0], exact[:, 0], atol=1e-6, rtol=0)
    torch.testing.assert_close(rounded, exact, atol=0.02, rtol=0)


@torch.no_grad()
def test_an_input_that_shares_nothing_has_no_neighbours(networks):
    network, store = opened(networks("marian")), Datastore()
    store.fit(network, [[5, 6]], [[7, 8]])
    near = store([[9], [5]])(torch.tensor([0, 1]), torch.randn(2, 16))
    assert (near.subwords >= 0).sum(1).tolist() == [0, 2]
    assert (near.distances[0] == FAR).all()


def test_a_pair_with_a_rare_word_comes_before_many_copies_of_the_nearest(monkeypatch):
    monkeypatch.setattr(related, "_MOST", 10)
    index = RelatedPairs()
    index.fit(ragged([*[[1, 2, 3, 4]] * 20, [7, 9, 8], [5, 6]]))
    together = index(ragged([[1, 2, 3, 4, 9], [0], [6]])).tolist()
    assert 20 in together[0]
    assert together[1:] == [[], [21]]
    assert index(ragged([[1, 2, 3, 4, 9]])).tolist() == together[:1]

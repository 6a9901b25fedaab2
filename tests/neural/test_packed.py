"""The plain network's training on packed rows."""

import random

import pytest
import torch
from torch.nn.functional import cross_entropy

from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.backbone.scratch import ScratchConfig, ScratchNetwork
from ebmt_torch.neural.training.packed_network import PackedNetwork
from ebmt_torch.neural.training.packing import pack, packed_groups, row_count
from ebmt_torch.neural.training.sampled_softmax import sampled_candidates, smoothed_loss
from ebmt_torch.neural.training.stream import PairStream, selected
from ebmt_torch.neural.training.subword_dropout import SubwordDropout
from ebmt_torch.neural.training.trainer import FinetuneConfig, finetune_network
from tests.toy import toy_pairs

SOURCES, TARGETS = map(list, zip(*toy_pairs(), strict=True))
TOKENS = 512


@pytest.fixture
def scratch():
    scratch = ScratchNetwork(ScratchConfig(width=64, layers=2, dropout=0.1))
    scratch.fit(SOURCES + TARGETS, seed=0)
    return scratch


def opened(scratch):
    network = Network(*scratch.open(), "en", "zh")
    return network, (network.inputs(SOURCES), network.outputs(TARGETS))


def shaken(network, scratch, may_compile=False):
    """With no weight at 0, so that every part counts."""
    packed = PackedNetwork(network.model, scratch, TOKENS, torch.float32, may_compile)
    for weight in (each for each in packed.parameters() if each.requires_grad):
        weight.data += 0.1 * torch.randn_like(weight)
    return packed


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_its_loss_is_that_of_the_model_that_is_exported(scratch, smoothing):
    network, pairs = opened(scratch)
    packed = shaken(network, scratch).eval()
    loss = packed(pairs, smoothing)
    packed.finish()
    wanted = torch.tensor([subword for row in pairs[1] for subword in row])
    expected = cross_entropy(network.logits(*pairs), wanted, label_smoothing=smoothing)
    torch.testing.assert_close(loss, expected)


def test_the_gradient_of_the_loss():
    states = torch.randn(4, 3, dtype=torch.double, requires_grad=True)
    table = torch.randn(5, 3, dtype=torch.double, requires_grad=True)
    stands_for = torch.tensor([1.0, 1.0, 3.0, 3.0, 1.0], dtype=torch.double)
    wanted = torch.tensor([1, 0, 4, 4])
    assert torch.autograd.gradcheck(smoothed_loss, (states, table, stands_for, wanted, 0.1))


def test_a_sample_of_the_subwords_estimates_the_loss_over_all_of_them():
    states, table = torch.randn(50, 8), 0.3 * torch.randn(400, 8)
    wanted = torch.randint(1, 400, (50,))
    losses = []
    for _ in range(30):
        candidates = sampled_candidates(set(wanted.tolist()), 400, 120, torch.device("cpu"))
        places = candidates.places_of(wanted)
        assert len(candidates.ids) == 120
        assert torch.equal(candidates.ids[places], wanted)
        sample = table[candidates.ids]
        losses.append(smoothed_loss(states, sample, candidates.stands_for, places, 0.1))
    expected = cross_entropy(states @ table.T, wanted, label_smoothing=0.1)
    torch.testing.assert_close(torch.stack(losses).mean(), expected, atol=0.02, rtol=0)


def test_a_batch_that_wants_more_subwords_than_the_sample_has_is_scored_on_all():
    candidates = sampled_candidates({1, 2, 3, 4}, 10, 5, torch.device("cpu"))
    assert candidates.ids.tolist() == list(range(10))
    assert candidates.stands_for.tolist() == [1] * 10


@pytest.mark.parametrize("seed", range(3))
def test_batches_hold_each_pair_once_and_have_few_shapes(seed):
    chance = random.Random(seed)
    lengths = [chance.choice([200, 70, *range(1, 30)]) for _ in range(600)]
    rows = [[number + 1] * length for number, length in enumerate(lengths)]
    pairs = rows[:300], rows[300:]
    groups = packed_groups(pairs, 2048, seed)
    assert sorted(pair for group in groups for pair in group) == list(range(300))
    for group in groups:
        batch = selected(pairs, group)
        for side, sentences in zip(pack(batch, 2048, "cpu"), batch, strict=True):
            count, width = side.ids.shape
            assert width in (64, 128, 256)
            assert count == row_count(width, 2048)
            for number, sentence in enumerate(sentences, 1):
                assert side.ids[side.pair == number].tolist() == sentence
                assert side.position[side.pair == number].tolist()[-1] == len(sentence)


def test_subword_dropout_changes_the_cuts_and_not_the_text(scratch):
    network, _ = opened(scratch)
    rows = network.inputs([*SOURCES, "Ünseen 🙂"])
    dropout = SubwordDropout(scratch.pieces, 0.5)
    cut = dropout(rows, seed=0)
    assert rows != cut != dropout(rows, seed=1)
    assert list(map(network.source_text, cut)) == list(map(network.source_text, rows))
    assert dropout(rows, seed=0, longest=1) == rows


def test_compiled_layers_give_the_same_gradients(scratch, caplog):
    gradients = []
    for may_compile in (False, True):
        torch.manual_seed(0)
        network, pairs = opened(scratch)
        packed = shaken(network, scratch, may_compile).train()
        batch = packed.batches(pairs, seed=0)[0]
        torch.manual_seed(0)
        packed(batch, 0.1).backward()
        gradients.append([each.grad for each in packed.parameters() if each.requires_grad])
    if "not compiled" in caplog.text:
        pytest.skip("needs a C++ compiler")
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_it_trains_where_the_compiler_fails(scratch, monkeypatch, caplog):
    def no_compiler(*_):
        raise RuntimeError("no working C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: no_compiler)
    network, pairs = opened(scratch)
    packed = shaken(network, scratch, may_compile=True).train()
    assert packed(packed.batches(pairs, seed=0)[0]).isfinite()
    assert caplog.text.count("not compiled") == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_learns_the_toy_corpus(scratch, dtype):
    network, pairs = opened(scratch)
    config = FinetuneConfig(steps=150, optimizer="muon", learning_rate=0.01, batch_tokens=TOKENS)
    finetune_network(network, PairStream.of_rows(pairs), config, dtype, 0, scratch=scratch)
    wanted = torch.tensor([subword for row in pairs[1] for subword in row])
    assert (network.logits(*pairs).argmax(1) == wanted).float().mean() > 0.9


def test_its_size_follows_the_corpus_unless_it_is_given():
    sizes = []
    for words in (1000, 10**6):
        scratch = ScratchNetwork(ScratchConfig(width=32))
        scratch.fit(SOURCES, 0, words)
        again = ScratchNetwork(ScratchConfig(width=32))
        again.load_state_dict(scratch.state_dict())
        sizes.append(again.open()[0].config)
    small, large = sizes
    assert small.d_model == large.d_model == 32
    assert small.encoder_layers < large.encoder_layers
    assert small.dropout > large.dropout

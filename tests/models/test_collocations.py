import random
from collections import Counter
from itertools import combinations, product

import pytest
import torch

from ebmt_torch import CollocationModel
from ebmt_torch.models.collocations.mwa import other_words
from ebmt_torch.models.collocations.self_alignment import FORBIDDEN, hill_climb
from ebmt_torch.ops.ragged import length_mask
from tests.toy import parameter_gradcheck, ragged

PARTNERS = {1: 2, 3: 4, 5: 6}
SIZE = 60


@pytest.fixture
def trained(device):
    """Each sentence has a planted pair, some way apart, among random words."""
    rows = []
    for _ in range(300):
        word, noise = random.choice(list(PARTNERS)), random.sample(range(7, SIZE - 1), 4)
        rows.append([noise[0], word, *noise[1 : random.randint(2, 4)], PARTNERS[word]])
    model, sentences = CollocationModel().to(device), ragged(rows, device)
    model.fit(sentences, SIZE)
    return model, sentences


def test_each_words_strongest_collocates_equal_sorting_its_sentence(trained, device):
    model, sentences = trained
    sentences = sentences[torch.arange(40, device=device)]
    collocates, strengths = model.strongest(sentences, 6)
    wanted = []
    for row in sentences.tolist():
        words = torch.tensor([row], device=device)
        for line in model(words, words.new_tensor([len(row)]))[0].tolist():
            ranked = sorted(zip(line, row, strict=True), key=lambda x: -x[0]) + [(0, 0)] * 6
            wanted.append([(r, word * (r > 0)) for r, word in ranked[:6]])
    assert collocates.tolist() == [[word for _, word in row] for row in wanted]
    assert strengths.tolist() == [pytest.approx([r for r, _ in row]) for row in wanted]


def test_finds_planted_distant_pairs(trained, device):
    words = torch.arange(SIZE, device=device)
    strengths = trained[0].strength(words[:, None], words)
    assert torch.equal(strengths, strengths.T)
    assert {word: int(strengths[word].argmax()) for word in PARTNERS} == PARTNERS
    assert not strengths[SIZE - 1].any()


def test_strength_is_the_mean_of_the_two_conditionals(trained, device):
    model, words = trained[0], torch.arange(SIZE, device=device)
    counts = torch.zeros(SIZE, SIZE, device=device)
    counts[model.pairs.keys >> 32, model.pairs.keys & 0xFFFFFFFF] = model.counts
    assert counts[counts > 0].min() >= 2
    given = counts / counts.sum(1, keepdim=True).clamp(min=1)
    torch.testing.assert_close(model.strength(words[:, None], words), (given + given.T) / 2)


def test_similarity_is_the_cosine_of_cut_vectors(trained, device):
    model, words = trained[0], torch.arange(SIZE, device=device)
    vectors = model.strength(words[:, None], words)
    vectors = torch.nn.functional.normalize(vectors * (vectors > 0.001))
    torch.testing.assert_close(model.similarity(words, words[::3]), vectors @ vectors[::3].T)


def test_gradients(trained):
    model, sentences = trained
    batch = sentences[torch.arange(4, device=sentences.values.device)]

    def outputs():
        risk = model.risk(batch.padded(), batch.lengths)
        return model.sentence_features(batch), risk, model.similarity(batch.values, batch.values)

    assert parameter_gradcheck(model, outputs)


def test_short_sentences_score_zero(trained, device):
    assert not trained[0].sentence_features(ragged([[], [1]], device)).any()


def test_hill_climbing_ends_at_a_legal_local_optimum_that_is_usually_global(device):
    lengths = torch.randint(2, 6, (80,), device=device)
    links = torch.randn(80, 5, 5, device=device) + 2 * torch.randn(80, 5, 1, device=device)
    links = links.masked_fill(~other_words(length_mask(lengths, 5)), FORBIDDEN)
    fertility = torch.randn(80, 5, 3, device=device).log_softmax(2) / 2
    columns, exact = (hill_climb(links, fertility, lengths), links, fertility, lengths), 0
    for heads, table, prior, n in zip(*(column.tolist() for column in columns), strict=True):

        def score(heads, table=table, prior=prior):
            counts = Counter(heads)
            if max(counts.values()) > 2 or any(i == j for j, i in enumerate(heads)):
                return -torch.inf
            return sum(table[i][j] + prior[j][counts[j]] for j, i in enumerate(heads))

        heads = heads[:n]
        neighbours = [[*heads[:j], i, *heads[j + 1 :]] for i, j in product(range(n), repeat=2)]
        for j, k in combinations(range(n), 2):
            neighbours.append([heads[{j: k, k: j}.get(at, at)] for at in range(n)])
        assert score(heads) > max(map(score, neighbours)) - 2e-3
        exact += score(heads) > max(map(score, product(range(n), repeat=n))) - 2e-3
    assert exact >= 64

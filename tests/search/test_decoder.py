import random
from dataclasses import replace
from itertools import product

import pytest
import torch

from ebmt_torch import NgramModel
from ebmt_torch.models.lm.states import LmScorer
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.search.beams import Beams
from ebmt_torch.search.decoder import decode
from ebmt_torch.search.forest import Forest, Hypergraph, Labels
from ebmt_torch.search.intersect import SearchConfig
from ebmt_torch.search.levels import BASE_STEP, NEVER
from ebmt_torch.text.vocabulary import BOS, EOS, NONTERMINAL
from tests.search.exhaustive import NO_PRUNING, best_strings, derivations
from tests.toy import ragged, random_rows

WORDS = range(20, 23)


def random_forest(device, most_tails=2, sentences=6):
    """Five nodes a sentence, and a sixth that nothing derives."""
    edges, outputs = [], []
    for base, level in product(range(0, 6 * sentences, 6), range(5)):
        for _ in range(2 if level > 2 else 3):
            size = random.randint(level == 4, most_tails if 0 < level < 4 else level // 4)
            tails = [base + random.randrange(max(0, level - 2), level) for _ in range(size)]
            output = random.choices(WORDS, k=random.randint(0, 3)) + [NONTERMINAL] * size
            random.shuffle(output)
            output = (
                [NONTERMINAL] if size == 1 and random.random() < 0.4 else output
            )  # these take no level
            outputs.append([BOS, *output, EOS] if level == 4 else output)
            edges.append([base + level, *tails, -1, -1][:3])
        if level == 2:
            outputs.append([NONTERMINAL])
            edges.append([base + level, base + 5, -1])
    table, nodes = torch.tensor(edges, device=device).T, torch.arange(6 * sentences, device=device)
    graph = Hypergraph(nodes % 6 % 5, nodes // 6, nodes[4::6], table[0], table[1:])
    labels = Labels(ragged(outputs, device), torch.randn(len(edges), 2, device=device), ("a", "b"))
    return Forest(graph, torch.arange(len(edges), device=device), labels)


def scorers_and_weights(device):
    text = ragged(random_rows(60, 8, WORDS), device)
    spellings = ragged([[w] if w < 20 else [20, w, 21][: w - 19] for w in range(23)], device)
    words, characters = NgramModel().to(device), NgramModel().to(device)
    words.fit(text, 3, 23)
    characters.fit(text.substitute(spellings), 5, 23)
    weights = LogLinear({"b": -0.7, "lm": 0.8, "a": 1.0, "words": 1.1, "characters": 0.3})
    return {"lm": LmScorer(words), "characters": LmScorer(characters, spellings)}, weights.to(
        device
    )


@pytest.mark.parametrize("most_tails", [1, 2], ids=["lattice", "forest"])
@pytest.mark.parametrize("k", [1, 7, 5000])
@pytest.mark.parametrize("exact", [True, False])
def test_kbest_equals_exhaustive_search(most_tails, k, exact, device):
    forest, (lms, weights) = random_forest(device, most_tails), scorers_and_weights(device)
    with torch.inference_mode():
        found = decode(forest, weights, lms, replace(NO_PRUNING, exact_kbest=exact), k)
    for number, expected in enumerate(best_strings(forest, weights, lms)):
        ours = found[(found.sentence == number).nonzero()[:, 0]]
        assert len(ours) == len(expected[:k])
        scores = weights(ours.features).tolist()
        assert scores == pytest.approx([score for _, score in expected[:k]], abs=1e-3)
        outputs = list(map(tuple, ours.outputs.tolist()))
        assert len(set(outputs)) == len(outputs)
        assert scores == pytest.approx(list(map(dict(expected).get, outputs)), abs=1e-3)


def test_nodes_are_not_confused_with_the_words_of_their_numbers():
    outputs = ragged([[21], [20], [BOS, NONTERMINAL, EOS], [BOS, NONTERMINAL, EOS]])
    head, tails = torch.tensor([20, 21, 0, 1]), torch.tensor([[-1, -1, 20, 21], [-1] * 4])
    nodes, (lms, weights) = torch.arange(22), scorers_and_weights("cpu")
    graph = Hypergraph((nodes < 2).long(), nodes % 2, nodes[:2], head, tails)
    forest = Forest(graph, nodes[:4], Labels(outputs, torch.zeros(4, 2), ("a", "b")))
    assert decode(forest, weights, lms, SearchConfig(), 2).outputs.tolist() == [[21], [20]]


def test_the_narrowest_search_still_reports_true_features(device):
    forest, (lms, weights) = random_forest(device), scorers_and_weights(device)
    found = decode(forest, weights, lms, SearchConfig(pop_limit=1, beam=1), 3)
    assert found.sentence.tolist() == list(range(6))
    torch.testing.assert_close(found.features[:, 1], lms["lm"].model(found.outputs))
    assert found.features[:, 3].tolist() == found.outputs.lengths.tolist()


def test_gradients_reach_the_features_of_the_forest():
    forest, (lms, weights) = random_forest("cpu", sentences=2), scorers_and_weights("cpu")

    def features(table):
        changed = replace(forest, labels=replace(forest.labels, features=table))
        return decode(changed, weights, lms, NO_PRUNING, 2).features

    table = forest.labels.features.double().requires_grad_()
    assert torch.autograd.gradcheck(features, table, fast_mode=True)


def test_the_log_partition_equals_enumeration(device):
    forest = random_forest(device)
    graph, scores = forest.graph, forest.labels.features[:, 0].double().requires_grad_()
    listed = [
        scores.new_tensor([s for _, s in each]) for each in derivations(forest, scores.tolist())
    ]
    expected = torch.stack([each.logsumexp(0) for each in listed])
    torch.testing.assert_close(graph.log_partition(scores), expected)
    assert torch.autograd.gradcheck(graph.log_partition, scores, fast_mode=True)


def test_marginals_equal_enumeration(device):
    forest = random_forest(device)
    scores = forest.labels.features[:, 0].double().requires_grad_()
    totals = [
        torch.stack([s for _, s in each]).logsumexp(0) for each in derivations(forest, scores)
    ]
    (expected,) = torch.autograd.grad(sum(totals), scores)
    torch.testing.assert_close(forest.graph.marginals(scores), expected)
    assert torch.autograd.gradcheck(forest.graph.marginals, scores, fast_mode=True)


@pytest.mark.parametrize("limit", [1, 4, 25])
def test_the_cube_gives_exactly_the_best_combinations(limit):
    items, scores = torch.randint(10**4, (3, 6)), torch.randint(10**4, (12,))
    beams, node = Beams(5, 6, scores), torch.arange(18) // 6
    beams.recombine(node, node * BASE_STEP, items.flatten(), torch.arange(18))
    start, tails = torch.arange(12) // 6 * 6, torch.randint(3, (12, 2))
    every = scores[:, None, None] + items[tails[:, 0], :, None] + items[tails[:, 1], None]
    expected = [part.flatten().topk(limit).values for part in every.split(6)]
    base, budget = start * BASE_STEP - NEVER, limit - (torch.arange(12) % 6).clamp(max=limit)
    edge, _, costs = beams.cube(
        limit, tails, base - scores, start, budget, torch.full((12,), 10**6)
    )
    assert torch.equal(base[edge] - costs, torch.cat(expected))

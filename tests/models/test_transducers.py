from collections import defaultdict
from functools import cache
from itertools import product

import pytest
import torch

from ebmt_torch.models.transducers.biparse import HEAD, MOVES, Biparse
from ebmt_torch.models.transducers.head_transducer import HeadTransducer
from ebmt_torch.models.transducers.phi import Phi
from tests.toy import parameter_gradcheck, ragged, random_rows


def best_alignment(gains, distance_cost):
    @cache
    def item(i, j, k, m):
        """The score, the head's own score, and the head's place on each side."""
        options = []
        if j - i + m - k == 1 or (j - i == 1 and m - k <= 3):
            score = float(gains[i, k:m].sum()) if j > i and m > k else 0.1
            options.append((score, (i + j) / 2, (k + m) / 2))
        for a, b, inverted in product(range(i, j + 1), range(k, m + 1), (False, True)):
            halves = [(i, a, b, m), (a, j, k, b)] if inverted else [(i, a, k, b), (a, j, b, m)]
            sizes = [(x[1] - x[0], x[3] - x[2]) for x in halves]
            if j - i + m - k > 2 and all(r + c == 1 or r * c for r, c in sizes):
                one, two = (item(*half) for half in halves)
                distance = abs(one[1] - two[1]) + abs(one[2] - two[2])
                leads = not all(sizes[1]) or (all(sizes[0]) and one[0] >= two[0])
                score = one[0] + two[0] - distance_cost * distance
                options.append((score, *(one if leads else two)[1:]))
        return max(options)

    return item(0, gains.shape[0], 0, gains.shape[1])[0]


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 2), (4, 4)])
@pytest.mark.parametrize("distance_cost", [0.0, 0.05])
def test_hierarchical_alignment_equals_plain_recursion(shape, distance_cost, device):
    gains = torch.randn(6, *shape, dtype=torch.double, device=device)
    parse = Biparse(gains, distance_cost)
    expected = [best_alignment(each, distance_cost) for each in gains]
    assert parse.score[parse.roots].tolist() == pytest.approx(expected)


def run_tapes(events, sentence):
    """Alshawi's tapes: each move takes the next free square outward from its head."""
    moves, dependents = defaultdict(list), set()
    rows = events.sentence == sentence
    for head, move, other in zip(
        *(x[rows].tolist() for x in (events.head, events.move, events.dependent)), strict=True
    ):
        own = moves[tuple(head)]
        if move != HEAD:
            own.insert(0, (move // 3 - 1, move % 3 - 1, tuple(other)))  # listed outermost first
            dependents.add(tuple(other))

    def tapes(head):
        read, written = list(range(*head[:2])), list(range(*head[2:]))
        for alpha, beta, other in moves[head]:
            source, target = tapes(other)
            assert (bool(source), bool(target)) == (alpha != 0, beta != 0)
            read = source + read if alpha < 0 else read + source
            written = target + written if beta < 0 else written + target
        return read, written

    (root,) = set(moves) - dependents
    return tapes(root)


def test_the_transitions_read_the_source_and_write_the_target():
    events = Biparse(torch.randn(30, 5, 6)).events()
    for sentence in range(30):
        assert run_tapes(events, sentence) == ([*range(5)], [*range(6)])


def test_transition_probabilities_sum_to_one_and_have_gradients():
    machine, (head, state, move, dependent) = HeadTransducer(), torch.randint(MOVES, (4, 300))
    machine.fit(head, state, move, dependent)
    prob = 1 / MOVES
    contexts = machine._contexts(head[:1].expand(MOVES), state[:1].expand(MOVES), move[:1])[0]
    for table, context in zip(machine.moves, contexts, strict=True):
        prob = table(context, torch.arange(MOVES), prob)
    assert prob.sum().item() == pytest.approx(1)
    assert parameter_gradcheck(machine, lambda: machine(head, state, move, dependent + 1))


def test_phi_is_the_correlation_of_occurrence():
    source, target = (random_rows(40, 4, range(5), 1, seed) for seed in (1, 2))
    phi = Phi()
    phi.fit(ragged(source), ragged(target))
    present = [[source[0][0] in row for row in source], [target[0][0] in row for row in target]]
    expected = torch.tensor(present).double().corrcoef()[0, 1].item()
    assert float(phi(ragged(source), ragged(target))[0, 0, 0]) == pytest.approx(expected, abs=1e-6)

import random
from itertools import product

import pytest
import torch

from ebmt_torch import Aligner, AlignerConfig
from ebmt_torch.models.alignment.symmetrize import grow_diag_final_and
from tests.toy import parameter_gradcheck, ragged

CONFIGS = {
    "ibm1": AlignerConfig(5, 0, 0, agreement=False, links="viterbi"),
    "ibm2": AlignerConfig(3, 3, 0, agreement=False),
    "hmm": AlignerConfig(),
    "hmm viterbi": AlignerConfig(links="viterbi"),
}


def swapped_corpus(device, size=200):
    """The target is the source with its first two words swapped."""
    rows = [random.sample(range(1, 15), random.randint(2, 6)) for _ in range(size)]
    return ragged(rows, device), ragged([[row[1], row[0], *row[2:]] for row in rows], device)


@pytest.mark.parametrize("name", CONFIGS)
def test_recovers_a_known_alignment(name, device):
    source, target = swapped_corpus(device)
    aligner = Aligner(CONFIGS[name]).to(device)
    aligner.fit(source, target)
    for row, length in zip(aligner.align(source, target).tolist(), source.lengths, strict=True):
        expected = [(0, 1), (1, 0), *((i, i) for i in range(2, length))]
        assert [divmod(key, 1 << 32) for key in row] == expected


@pytest.mark.parametrize("agreement", [True, False])
def test_a_pass_over_the_corpus_learns_the_words_that_the_sample_lacks(agreement):
    rows = [random.sample(range(1, 15), 4) for _ in range(400)]
    for row in rows[1::2]:
        row[random.randrange(4)] = random.randrange(20, 30)
    source, target = ragged(rows), ragged([[word + 30 for word in row] for row in rows])
    scores = []
    for passes in (0, 1):
        aligner = Aligner(
            AlignerConfig(agreement=agreement, sample_words=799, corpus_passes=passes)
        )
        aligner.fit(source, target)
        right, wrong = aligner(ragged([[25], [25]]), ragged([[55], [56]])).sum(1).tolist()
        scores.append(right - wrong)
    assert scores[0] < 1 < 5 < scores[1]


@torch.no_grad()
def test_any_write_to_the_tables_is_seen():
    aligner, corpus = Aligner(), swapped_corpus("cpu", 20)
    aligner.fit(*corpus)
    before = aligner(*corpus)
    aligner.log_jumps.data.zero_()
    assert aligner(*corpus).sum() < before.sum() - 10


def test_em_raises_the_likelihood():
    corpus, scores = swapped_corpus("cpu"), []
    for iterations in (1, 2, 4):
        aligner = Aligner(AlignerConfig(iterations, 0, 0, agreement=False))
        aligner.fit(*corpus)
        scores.append(aligner(*corpus).sum().item())
    assert scores[0] < scores[1] < scores[2]


@pytest.mark.parametrize("name", ["ibm1", "ibm2", "hmm"])
def test_likelihood_has_right_gradients_and_ignores_padding(name):
    source, target = swapped_corpus("cpu", 6)
    aligner = Aligner(CONFIGS[name])
    aligner.fit(source, target)
    alone = [aligner(source[row], target[row]) for row in torch.arange(6)[:, None]]
    torch.testing.assert_close(aligner(source, target), torch.cat(alone))
    assert parameter_gradcheck(aligner, lambda: aligner(source, target))


def test_a_hint_settles_two_equal_words():
    aligner, pair = Aligner(AlignerConfig(threshold=0.4)), (ragged([[1, 1]]), ragged([[2, 2]]))
    aligner.fit(*pair)
    assert aligner.align(*pair).tolist() == [[0, 1 << 32 | 1]]
    assert aligner.align(*pair, hints=ragged([[1, 0]])).tolist() == [[1, 1 << 32]]


def grow_one_by_one(forward, backward, priority):
    links = forward & backward
    for final in (False, True):
        while True:
            eligible = []
            for i, j in (forward | backward) - links:
                free = all(a != i for a, _ in links), all(b != j for _, b in links)
                near = any(abs(a - i) <= 1 and abs(b - j) <= 1 for a, b in links)
                if all(free) if final else any(free) and near:
                    eligible.append((i, j))
            if not eligible:
                break
            links.add(max(eligible, key=lambda cell: priority[cell]))
    return links


def test_symmetrisation_equals_the_sequential_algorithm():
    forward, backward = torch.rand(2, 50, 5, 6) < 0.25
    priority = torch.rand(50, 5, 6)

    def cells(matrix):
        return {cell for cell in product(range(5), range(6)) if matrix[cell]}

    for row, links in enumerate(grow_diag_final_and(forward, backward, priority)):
        assert cells(links) == grow_one_by_one(
            cells(forward[row]), cells(backward[row]), priority[row]
        )


def test_gradient_steps_raise_the_likelihood_of_new_data_but_never_above_one():
    aligner, (source, _) = Aligner(), swapped_corpus("cpu", 20)
    aligner.fit(*swapped_corpus("cpu", 30))
    optimizer, scores = torch.optim.Adam(aligner.parameters(), lr=0.5), []
    for _ in range(30):
        optimizer.zero_grad()
        scores.append(aligner(source, source).mean())
        (-scores[-1]).backward()
        optimizer.step()
    assert scores[0] + 2 < scores[-1] < 0

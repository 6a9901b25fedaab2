import copy
import math
import pickle
import random

import pytest
import torch

from ebmt_torch import EbmtError, Lattice, NgramModel
from ebmt_torch.models.lattice import rescoring
from tests.devices import FAKE_GPU, FakeGpu, Racy
from tests.toy import UNSEEN, config_of, toy_pairs, train

COUNT = 40  # lattices


def random_arcs(seed=0, count=COUNT, spread=1):
    """Rows of lattice, source, target, label and score, in no order and with shuffled states."""
    generator, arcs = random.Random(seed), []
    for lattice in range(count):
        size = generator.randint(2, 7)
        names = [0, *(spread * x for x in generator.sample(range(1, size + 2), size - 1))]
        for _ in range(generator.randint(1, 14)):
            source, target = sorted(generator.sample(range(size), 2))
            score = generator.gauss(0, 2) if generator.random() > 0.05 else -math.inf
            arcs.append((lattice, names[source], names[target], generator.randint(-1, 3), score))
    generator.shuffle(arcs)
    return arcs


def lattice_of(arcs, device="cpu", **options):
    *numbers, scores = zip(*arcs, strict=True)
    columns = [torch.tensor(column, device=device) for column in numbers]
    scores = torch.tensor(scores, dtype=torch.double, device=device, requires_grad=True)
    return Lattice.from_arcs(*columns, scores, **options)


def all_paths(arcs, lattice):
    """Best first: the score, the labels and the arcs of each possible path."""

    def onward(state):
        leaving = [at for at, arc in enumerate(arcs) if arc[:2] == (lattice, state)]
        if not leaving and state:
            yield []
        for at in leaving:
            yield from ([at, *rest] for rest in onward(arcs[at][2]))

    paths = [
        (sum(arcs[at][4] for at in path), [arcs[at][3] for at in path if arcs[at][3] >= 0], path)
        for path in onward(0)
    ]
    return sorted((path for path in paths if path[0] > -math.inf), reverse=True)


def listed(scores, labels):
    """One lattice's part of the result of `kbest`."""
    rows = zip(scores.tolist(), labels.tolist(), strict=True)
    return [(score, [x for x in row if x != -100]) for score, row in rows if score > -math.inf]


def assert_same_paths(found, expected):
    assert [score for score, *_ in found] == pytest.approx([x[0] for x in expected], abs=1e-4)
    assert [labels for _, labels in found] == [x[1] for x in expected]


@pytest.mark.parametrize("spread", [1, 100_000_000], ids=["dense states", "sparse states"])
def test_every_result_equals_enumeration(spread, device):
    arcs = random_arcs(spread=spread)
    lattice = lattice_of(arcs, device)
    best, five, distinct = lattice.viterbi(), lattice.kbest(5), lattice.kbest(3, distinct=True)
    totals, marginals, without_a_path = lattice.log_partition(), [0.0] * len(arcs), 0
    for number in range(COUNT):
        paths = all_paths(arcs, number)
        without_a_path += not paths
        assert_same_paths(listed(*(x[number, None] for x in best)), paths[:1])
        assert_same_paths(listed(*(x[number] for x in five)), paths[:5])
        firsts = [x for at, x in enumerate(paths) if x[1] not in [y[1] for y in paths[:at]]]
        assert_same_paths(listed(*(x[number] for x in distinct)), firsts[:3])
        total = torch.tensor([x[0] for x in paths], dtype=torch.double).logsumexp(0).item()
        assert totals[number].item() == pytest.approx(total)
        for score, _, path in paths:
            for at in path:
                marginals[at] += math.exp(score - total)
    assert lattice.marginals().tolist() == pytest.approx(marginals)
    assert 0 < without_a_path < COUNT / 2


def finite(scores):
    return scores.masked_fill(scores.isneginf(), 0)


RESULTS = {
    "viterbi": lambda lattice: finite(lattice.viterbi()[0]),
    "kbest": lambda lattice: finite(lattice.kbest(3)[0]),
    "log_partition": lambda lattice: finite(lattice.log_partition()),
    "marginals": lambda lattice: lattice.marginals(),
}


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
def test_first_and_second_gradients(result):
    lattice = lattice_of(random_arcs(count=6))
    barred = lattice.scores.detach().clamp(max=0).masked_fill(lattice.scores.isfinite(), 0)
    scores = finite(lattice.scores).detach().requires_grad_()

    def function(scores):
        return result(lattice.with_scores(scores + barred))

    assert torch.autograd.gradcheck(function, scores)
    assert torch.autograd.gradgradcheck(function, scores, fast_mode=True)


def test_a_lattice_with_no_path_has_minus_infinity_no_labels_and_no_gradient():
    arcs = [(0, 1, 2, 5, 0.0), (1, 0, 1, 5, -math.inf), (2, 0, 1, 6, 1.0)]
    lattice = lattice_of(arcs, size=4)
    scores, labels = lattice.viterbi()
    assert scores.tolist() == lattice.log_partition().tolist() == [-math.inf] * 2 + [1, -math.inf]
    assert labels.tolist() == [[-100], [-100], [6], [-100]]
    assert lattice.marginals().tolist() == [0, 0, 1]
    (lattice.log_partition().sum() + scores.sum()).backward()
    assert lattice.scores.grad.tolist() == [0, 0, 2]


def test_an_empty_batch():
    nothing = torch.zeros(0, dtype=torch.long)
    lattice = Lattice.from_arcs(nothing, nothing, nothing, nothing, nothing.float())
    assert len(lattice) == len(lattice.log_partition()) == len(lattice.marginals()) == 0
    assert [x.shape for x in lattice.viterbi()] == [(0,), (0, 0)]
    assert [x.shape for x in lattice.kbest(2)] == [(0, 2), (0, 2, 0)]


def test_final_states_may_be_given_with_scores():
    final_scores = torch.tensor([-1.0, -3.0], dtype=torch.double, requires_grad=True)
    finals = torch.tensor([0, 0]), torch.tensor([0, 1]), final_scores
    lattice = lattice_of([(0, 0, 1, 7, 0.5), (0, 1, 2, 8, 9.0)], finals=finals)
    assert listed(*(x[0] for x in lattice.kbest(3))) == [(-1, []), (-2.5, [7])]
    lattice.log_partition().backward()
    torch.testing.assert_close(final_scores.grad, torch.tensor([-1, -2.5]).double().softmax(0))


def test_a_tie_goes_to_the_earlier_arc_on_any_device():
    arcs = [(0, state, state + 1, label, 0.0) for state in range(3) for label in (9, 4, 6)]
    for seed in range(3):
        with Racy(seed):
            lattice = lattice_of(arcs)
            assert lattice.viterbi()[1].tolist() == [[9, 9, 9]]
            assert lattice.kbest(2)[1].tolist() == [[[9, 9, 9], [9, 9, 4]]]


def test_half_precision_scores_are_summed_in_float32():
    lattice = lattice_of([(0, state, state + 1, 1, 1.0) for state in range(301)]).to(torch.bfloat16)
    assert lattice.log_partition().item() == lattice.viterbi()[0].item() == 301


def test_copies_and_other_devices_give_the_same():
    lattice = lattice_of(random_arcs())
    expected = lattice.log_partition().tolist()
    assert copy.deepcopy(lattice).log_partition().tolist() == expected
    assert pickle.loads(pickle.dumps(lattice)).log_partition().tolist() == expected
    with FakeGpu(), torch.no_grad():
        moved, lm = lattice_of(random_arcs()).to(FAKE_GPU), small_lm(3).to(FAKE_GPU)
        results = [*moved.viterbi(), *moved.kbest(2, distinct=True), moved.marginals()]
        results.append(moved.rescore(lm).log_partition())
        assert {x.device for x in results} == {FAKE_GPU}


@pytest.mark.parametrize(
    ("arcs", "message"),
    [
        ([(0, 0, 1, 1, 0.0), (1, 0, 1, 1, 0.0), (1, 1, 0, 1, 0.0)], "lattice 1 has a cycle"),
        ([(0, 0, 1, 1, 0.0), (0, 1, 1, 1, 0.0)], "lattice 0 has a cycle"),
        ([(0, -1, 1, 1, 0.0)], "source has -1"),
        ([(0, 0, 1, -100, 0.0)], "label has -100"),
        ([(0, 0, 1.0, 1, 0.0)], "target must be a vector of integers"),
        ([(0, 0, 1, 1, math.nan)], "NaN"),
        ([(0, 0, 1, 1, math.inf)], r"\+inf"),
    ],
)
def test_bad_arcs_are_refused(arcs, message):
    with pytest.raises(EbmtError, match=message):
        lattice_of(arcs)


def test_sizes_that_disagree_are_refused():
    zero, one = torch.tensor([0, 0]), torch.tensor([1, 1])
    with pytest.raises(EbmtError, match="batch has 2 entries, but scores has 3"):
        Lattice.from_arcs(zero, zero, one, one, torch.zeros(3))
    with pytest.raises(EbmtError, match=r"batch has 1, which is not in 0\.\.0"):
        Lattice.from_arcs(one, zero, one, one, torch.zeros(2), size=1)
    with pytest.raises(EbmtError, match="listed twice"):
        Lattice.from_arcs(zero, zero, one, one, torch.zeros(2), finals=(zero, one, torch.zeros(2)))
    with pytest.raises(EbmtError, match="k must be"):
        lattice_of(random_arcs()).kbest(0)


def test_a_confusion_network_is_a_softmax_in_each_real_slot():
    scores = torch.randn(3, 4, 5)
    mask = torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
    lattice = Lattice.from_confusion_network(
        scores.masked_fill(mask[..., None] == 0, math.nan), mask=mask
    )
    torch.testing.assert_close(lattice.log_partition(), (scores.logsumexp(2) * mask).sum(1))
    expected = scores.softmax(2) * mask[:, :, None]
    torch.testing.assert_close(lattice.marginals().view_as(scores), expected)
    best = scores.argmax(2).tolist()
    assert lattice.viterbi()[1].tolist() == [best[0], [*best[1][1::2], -100, -100], [-100] * 4]
    values, words = scores.topk(2)
    assert Lattice.from_confusion_network(values, words).viterbi()[1].tolist() == best


def test_an_nbest_list_gives_its_entries_back():
    scores, labels = lattice_of(random_arcs()).kbest(4)
    again = Lattice.from_nbest(labels, scores).kbest(4)
    assert torch.equal(again[0], scores)
    assert torch.equal(again[1], labels)
    masked = Lattice.from_nbest(labels.clamp(min=0), scores, (labels >= 0).long())
    assert torch.equal(masked.kbest(4)[1], labels)


def small_lm(order, lowest=0):
    lm = NgramModel()
    lm.fit(torch.randint(lowest, lowest + 3, (30, 5)), order=order)
    return lm


@pytest.mark.parametrize(("order", "lowest"), [(1, 0), (2, 0), (3, 0), (5, 0), (3, 4)])
def test_rescoring_adds_the_language_model_to_every_path(order, lowest):
    arcs, lm = random_arcs(1), small_lm(order, lowest)
    scores, labels = lattice_of(arcs).rescore(lm, 0.7).kbest(200)
    for number in range(COUNT):
        paths = [
            (score + 0.7 * lm(torch.tensor([words], dtype=torch.long)).item(), words)
            for score, words, _ in all_paths(arcs, number)
        ]
        assert_same_paths(listed(scores[number], labels[number]), sorted(paths, reverse=True))


def test_gradients_pass_through_rescoring():
    lattice, lm = lattice_of([x for x in random_arcs(count=4) if x[4] > -math.inf]), small_lm(3)
    weight = torch.tensor(0.5, dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, y: finite(lattice.with_scores(x).rescore(lm, y).log_partition()),
        (lattice.scores, weight),
    )


def test_rescoring_refuses_an_unfitted_model_and_too_many_arcs(monkeypatch):
    lattice = Lattice.from_confusion_network(torch.zeros(1, 9, 3))
    with pytest.raises(EbmtError, match="call fit"):
        lattice.rescore(NgramModel())
    monkeypatch.setattr(rescoring, "MAX_ARCS", 100)
    with pytest.raises(EbmtError, match="over 100 arcs"):
        lattice.rescore(small_lm(3))


def test_openfst_reads_our_text_and_finds_the_same_best_paths():
    peer = pytest.importorskip("kaldifst")
    lattice = lattice_of(random_arcs())
    scores, labels = lattice.viterbi()
    for number, text in enumerate(lattice.to_openfst(offset=1)):
        path = peer.shortest_path(peer.compile(text))
        has_path, _, words, weight = peer.get_linear_symbol_sequence(path)
        theirs = [(-weight.value, [x - 1 for x in words])] if has_path and path.num_states else []
        assert_same_paths(listed(scores[number, None], labels[number, None]), theirs)
        again = Lattice.from_openfst([str(peer.compile(text))], offset=1)
        assert_same_paths(listed(*again.viterbi()), theirs)


@pytest.mark.parametrize("options", [{"offset": 1}, {"symbols": ["a", "0", "é", "1.5"]}])
def test_the_text_form_gives_the_same_lattices_back(options):
    lattice = lattice_of(random_arcs()).to(torch.float)
    again = Lattice.from_openfst(lattice.to_openfst(**options), **options)
    for ours, theirs in zip(lattice.kbest(9), again.kbest(9), strict=True):
        assert torch.equal(ours, theirs)


@pytest.mark.parametrize(
    "text",
    [
        "3 0 le the 0.5\n0 2 <eps> <eps>\n2 1 chat cat 1\n1 0.25\n",
        "3 0 the 0.5\n0 2 <eps>\n\n2 1 cat 1\n1  0.25",
        "\ufeff3\t0\tthe\t0.5\r\n0\t2\t<eps>\t0\r\n2\t1\tcat\t1\r\n1\t0.25\r\n",
    ],
)
def test_transducers_and_acceptors_are_read_from_files(text, tmp_path):
    (tmp_path / "a.txt").write_bytes(text.encode())
    lattice = Lattice.from_openfst([tmp_path / "a.txt", ""])
    scores, labels = lattice.viterbi()
    assert scores.tolist() == [-1.75, -math.inf]
    assert [lattice.symbols[x] for x in labels[0]] == ["the", "cat"]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["0 1 5 2\n1"], "line 1: the fourth column may be a weight"),
        (["0 1 5 5 1\n1 heavy"], "text 0, line 2: expected one number"),
        (["0 1 5 5 nan\n1"], "expected one number"),
        (["lattice.txt"], "give a file as a Path"),
        ("0 1 5\n1", "pass a list"),
        (["0 1 5\n1 0 6\n1"], "cycle"),
    ],
)
def test_bad_text_is_refused(texts, message):
    with pytest.raises(EbmtError, match=message):
        Lattice.from_openfst(texts)


def test_what_openfst_would_misread_is_not_written():
    lattice = lattice_of([(0, 0, 1, 0, 0.0)])
    with pytest.raises(EbmtError, match="offset=1"):
        lattice.to_openfst()
    with pytest.raises(EbmtError, match="cannot hold the symbol 'ice cream'"):
        lattice.to_openfst(["ice cream"])


@pytest.mark.parametrize("name", ["word", "hiero"])
def test_a_translators_lattice_holds_its_best_translations_with_their_scores(name):
    changes = {"translation_selection": False} if name == "word" else {"search.exact_kbest": True}
    model = train(toy_pairs(), config_of(name, changes))
    lines = [UNSEEN[1][0], "We need Xanadu today.", UNSEEN[0][0], "I want 71 apples."]
    lattice = model.lattice(lines, edges=5000)
    scores, labels = lattice.kbest(3, distinct=True)
    found = model([line[0] for line in model.engine.segment(lines)], 3)
    expected = model.search_weights(found.features)
    assert scores[scores.isfinite()].tolist() == pytest.approx(expected.tolist(), abs=1e-2)
    texts = ["".join(lattice.symbols[x] for x in row if x >= 0) for row in labels[:, 0]]
    assert texts == model.translate(lines)
    small = model.lattice(lines, edges=1)
    assert len(small.scores) < len(lattice.scores)
    torch.testing.assert_close(small.viterbi()[0], scores[:, 0])
    lattice.log_partition().sum().backward()
    assert model.search_weights.weight.grad[model.search_weights.names.index("lm")] < 0


def test_labels_in_place_of_scores_are_refused():
    with pytest.raises(EbmtError, match="scores must be floats"):
        Lattice.from_confusion_network(torch.ones(1, 2, 3).long(), torch.ones(1, 2, 3))

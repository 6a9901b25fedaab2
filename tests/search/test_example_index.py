import math

import pytest
import torch

from ebmt_torch import CollocationModel, EbmtError, ExampleIndex, ExampleMemory, neural
from ebmt_torch.retrieval.example_index import METHODS
from tests.devices import Racy
from tests.toy import UNSEEN, config_of, ragged, random_rows, toy_pairs, train

ZIPF = [word for word in range(200) for _ in range(200 // (word + 1))]


def index_of(rows, device="cpu", targets=None):
    index = ExampleIndex().to(device)
    index.fit(ragged(rows), targets=targets and ragged(targets))
    return index


def test_edit_scores_are_those_of_a_full_scan_with_any_id_as_a_word(device):
    peer = pytest.importorskip("rapidfuzz.distance").Levenshtein
    stored, inputs = random_rows(300, 9, range(6)), random_rows(30, 9, range(7), 1, seed=1)
    scores, rows = index_of(stored, device).search(ragged(inputs), k=4)
    for words, own_scores, own_rows in zip(inputs, scores.tolist(), rows.tolist(), strict=True):
        similarities = [peer.normalized_similarity(words, row) for row in stored] + [0]
        assert own_scores == pytest.approx(sorted(similarities, reverse=True)[:4])
        assert own_scores == pytest.approx([similarities[row] for row in own_rows])


@pytest.mark.parametrize("k", [1, 10, 300])
def test_bm25_ranks_as_bm25s_does(k, device):
    bm25s = pytest.importorskip("bm25s")
    stored, inputs = random_rows(1000, 15, ZIPF, 1), random_rows(40, 8, ZIPF, 1, seed=1)
    peer = bm25s.BM25()
    peer.index([list(map(str, row)) for row in stored], show_progress=False)
    scores, rows = index_of(stored, device).search(ragged(inputs), k=k, method="bm25")
    for words, own_scores, own_rows in zip(inputs, scores.tolist(), rows.tolist(), strict=True):
        theirs = [*peer.get_scores(list(map(str, words))).tolist(), 0]
        assert own_scores == pytest.approx(sorted(theirs, reverse=True)[:k], abs=1e-4)
        assert own_scores == pytest.approx([theirs[row] for row in own_rows], abs=1e-4)
        ranked = [(-score, row) for score, row in zip(own_scores, own_rows, strict=True)]
        assert ranked == sorted(ranked)


def ngrams(words, lengths):
    return {tuple(words[at : at + n]) for n in lengths for at in range(len(words) - n + 1)}


def covering(words, stored, targets):
    """The method in plain Python, for a pool that is the whole memory. It gives that pool,
    and functions for what a row would gain, and for choosing one.
    """
    pool = [row for row, source in enumerate(stored) if set(source) & set(words)]
    shows = {row: ngrams(stored[row], (1, 2, 3)) & ngrams(words, (1, 2, 3)) for row in pool}

    def rarity(word):
        having = sum(word in source for source in stored)
        return math.log1p((len(stored) - having + 0.5) / (having + 0.5))

    worth = {x: sum(map(rarity, x)) / len(x) for x in set().union(*shows.values())}
    worth = {ngram: value / sum(worth.values()) for ngram, value in worth.items()}
    bigrams = {row: ngrams(targets[row], [2]) if targets else set() for row in pool}
    likely = {}
    for ngram in worth:
        having = [row for row in pool if ngram in shows[row]]
        for bigram in set().union(*(bigrams[row] for row in having)):
            share = (sum(bigram in bigrams[row] for row in having) - 1) / (len(having) + 2)
            likely[bigram] = max(likely.get(bigram, 0), 2 * share**2 / len(words))

    def gain(row):
        total = sum(map(worth.get, shows[row])) + sum(map(likely.get, bigrams[row]))
        return total / len(stored[row]) ** 0.1

    def choose(row):
        pool.remove(row)
        worth.update({ngram: 0.2 * worth[ngram] for ngram in shows[row]})
        likely.update(dict.fromkeys(bigrams[row], 0))

    return pool, gain, choose


@pytest.mark.parametrize("has_targets", [False, True])
def test_coverage_takes_the_example_that_gains_most_each_time(has_targets, device):
    stored, inputs = random_rows(120, 8, range(14), 1), random_rows(40, 7, range(15), 1, seed=1)
    targets = [[word // 2 for word in row[::-1]] for row in stored] if has_targets else None
    scores, rows = index_of(stored, device, targets).search(ragged(inputs), 4, method="coverage")
    for words, own_scores, own_rows in zip(inputs, scores.tolist(), rows.tolist(), strict=True):
        pool, gain, choose = covering(words, stored, targets)
        for score, row in zip(own_scores, own_rows, strict=True):
            assert score == pytest.approx(max(map(gain, pool), default=0), abs=1e-4)
            if pool:
                assert score == pytest.approx(gain(row), abs=1e-4)
                choose(row)


def test_coverage_shows_both_halves_where_the_others_show_one_twice():
    index = index_of([[1, 2, 3, 4], [1, 2, 3, 4, 0], [5, 6, 9, 9], *([x] for x in range(10, 50))])
    chosen = {x: index.search(ragged([[1, 2, 3, 4, 5, 6]]), 2, method=x)[1] for x in METHODS}
    assert chosen["edit"].tolist() == chosen["bm25"].tolist() == [[0, 1]]
    assert chosen["coverage"].tolist() == [[0, 2]]


def test_collocations_prefer_to_replace_a_word_that_has_none():
    """Both examples are one edit away. In the first, that edit breaks the collocation 1 2."""
    text = [[1, 2]] * 9 + [[x, 1, 2, x + 1] for x in range(20, 60, 2)]
    stored = ragged([[1, 2, 7, 8], [1, 9, 7, 6]])
    collocations = CollocationModel()
    collocations.fit(ragged(text))
    index = ExampleIndex(collocations)
    index.fit(stored)
    inputs = ragged([[1, 9, 7, 8]])
    assert index.search(inputs, 2)[0].tolist() == [[0.75, 0.75]]
    scores, rows = index.search(inputs, 2, method="collocations")
    assert rows.tolist() == [[1, 0]]
    scores[0, 1].backward()
    assert collocations.log_strength.grad.min() < 0
    assert index.edit_costs.scale.grad < 0


@pytest.mark.parametrize("method", METHODS)
def test_each_method_on_odd_input(method):
    index = index_of([[], [1, 2, 3, 4], [1, 9, 9, 9], [1], list(range(100, 400))])
    inputs = ragged([[], [77], [1, 2, 3, 5], list(range(100, 390))])
    rows = index.search(inputs, 9, method=method)[1]
    assert (rows >= 0).sum(1).tolist() == [0, 0, 3, 1]
    above = index.search(inputs, 2, method=method, threshold=0.75)[1]
    assert above.tolist() == [[-1, -1], [-1, -1], [1, -1], [4, -1]]
    assert index.search(ragged([]), 2, method=method)[0].shape == (0, 2)
    assert index.search(ragged([[]]), 1, method=method)[1].tolist() == [[-1]]


@pytest.mark.parametrize("method", METHODS)
def test_a_search_follows_a_new_fit_and_a_loaded_state(method):
    first, second = [[1, 2], [3, 4]], [[3, 4], [1, 2]]
    index, inputs = index_of(first), ragged([[1, 2]])
    assert index.search(inputs, method=method)[1].item() == 0
    index.fit(ragged(second))
    assert index.search(inputs, method=method)[1].item() == 1
    index.load_state_dict(index_of(first).state_dict())
    assert index.search(inputs, method=method)[1].item() == 0


@pytest.mark.parametrize("method", ["edit", "bm25", "coverage"])
def test_the_order_of_adding_changes_no_choice(method):
    stored = random_rows(400, 9, range(12), 1)
    index, inputs = index_of(stored, targets=stored), ragged(random_rows(200, 9, range(12), seed=1))
    expected = index.search(inputs, 5, method=method)[1]
    with Racy(0):
        assert torch.equal(index.search(inputs, 5, method=method)[1], expected)


@pytest.mark.parametrize("method", METHODS)
def test_the_memory_gives_each_methods_score_beside_the_match(method):
    memory = ExampleMemory(toy_pairs(), src="en")
    found = memory.search(["We need coffee.", "cocoa"], 3, method=method)
    assert [len(matches) for matches in found] == [3, 0]
    matches = {x.source: x.match for x in memory.search(["We need coffee."], len(memory))[0]}
    assert [x.match for x in found[0]] == [matches[x.source] for x in found[0]]
    assert [x.score for x in found[0]] == sorted((x.score for x in found[0]), reverse=True)
    assert all((x.score == x.match) == (method == "edit") for x in found[0])
    memory.add([("Hot cocoa", "热可可")])
    assert memory.search(["cocoa"], 3, method=method)[0][0].match == 0.5
    with pytest.raises(EbmtError, match="choose from edit, collocations, bm25, coverage"):
        memory.search(["cocoa"], method="tfidf")


@pytest.mark.parametrize("method", METHODS)
def test_a_translator_and_augment_take_the_method(method):
    model = train(toy_pairs(), config_of("hybrid", minus=["joint"], example_method=method))
    sources, targets = map(list, zip(*UNSEEN, strict=True))
    assert model.translate(sources) == targets
    options = {"matches": 3, "threshold": 0.3}
    own = neural.augment(model, sources, **options)
    by_method = {x: neural.augment(model, sources, method=x, **options) for x in METHODS}
    assert own == by_method[method]
    assert by_method["edit"] != by_method["coverage"]

    model.add(["We need coffee today."], ["今天我们要咖啡。"])
    shown = neural.augment(model, ["We need coffee today!"], matches=9, threshold=0.3)[0]
    assert "今天我们要咖啡。" in shown
    assert "我们今天需要咖啡。" not in shown
    in_training = neural.augment(model, ["I like tea."], ["我喜欢茶。"], **options)[0]
    assert in_training.count("@@@") == 3
    assert "我喜欢茶。" not in in_training

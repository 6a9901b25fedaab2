"""Features that ask for each word once, and those that judge a word by its letters."""

from collections import defaultdict
from itertools import product

import pytest
import torch

from ebmt_torch.components.word_parts import lexicon
from ebmt_torch.systems.ranking import as_candidates
from tests.toy import PEOPLE, THINGS, batch_of, config_of, ragged, random_rows, toy_pairs, train

HYBRID = {"minus": ["joint"]}


@pytest.fixture(scope="module")
def model():
    pairs = toy_pairs()
    for person, thing in product(PEOPLE, list(THINGS)[:3]):
        who, what = PEOPLE[person], THINGS[thing]
        pairs.append((f"{person} do not like {thing}.", f"{who}不喜欢{what}。"))
        pairs.append((f"{person} almost found {thing}.", f"{who}几乎找到{what}。"))
    pairs += [
        (f"{person} hardly like tea.", f"{who}几乎不喜欢茶。") for person, who in PEOPLE.items()
    ]
    return train(pairs, config_of("hybrid", HYBRID), src="en", tgt="zh")


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        ("我们需要咖啡。", set()),
        ("我们需要。", {"untranslated"}),
        ("我们今天需要咖啡。", {"uncaused"}),
        ("我们需要咖啡咖啡。", {"translated_twice", "repeated"}),
        ("。我们需要咖啡", {"clitic_first"}),
    ],
)
def test_each_fault_has_its_feature(model, text, faults):
    batch = batch_of(model, ["We need coffee."])
    candidates = as_candidates(model.foundation, [0], [text])
    features = model.components.accounting.score_candidates(batch, candidates)
    assert {name for name, value in features.items() if value > 0.5} == faults


def test_a_word_that_the_source_has_twice_may_come_twice(model):
    batch = batch_of(model, ["We need tea, they need tea."])
    candidates = as_candidates(model.foundation, [0], ["我们需要茶，他们需要茶。"])
    features = model.components.accounting.score_candidates(batch, candidates)
    assert features["translated_twice"] + features["repeated"] < 0.1


def test_both_parts_of_a_translation_that_negates_are_written():
    """The links are given, as an aligner makes them in a real corpus."""
    pairs = [(f"{x} hardly like tea.", f"{y}几乎不喜欢茶。") for x, y in PEOPLE.items()]
    model = train(toy_pairs() + pairs, config_of("hybrid", HYBRID), src="en", tgt="zh")
    foundation, negations = model.foundation, model.components.accounting.negations
    corpus = foundation.examples[torch.arange(len(toy_pairs()), len(toy_pairs()) + len(pairs))]
    links = [[i << 32 | j for i, j in ((0, 0), (1, 1), (2, 2), (2, 3), (3, 4), (4, 5))]] * len(
        pairs
    )
    negations.fit(type(corpus)(corpus.source, corpus.target, ragged(links)))
    assert negations.words.tolist() == foundation.source_language.vocabulary.encode(["hardly"])

    batch = batch_of(model, ["We hardly need coffee."])
    options = negations.mended(batch, batch.phrases([(0, 1, 2, "几乎"), (0, 2, 3, "需要")]))
    words, names = batch.target_vocabulary, options.labels.names
    marks = options.labels.features[options.label, names.index("half_negations")].tolist()
    texts = ["".join(words[x] for x in row) for row in options.ids.tolist()]
    assert dict(zip(texts, marks, strict=True)) == {"需要": 0, "几乎": 1, "几乎不": 0}
    assert model.translate(batch.texts) == ["我们几乎不需要咖啡。"]


def test_a_negation_needs_a_cause(model):
    batch = batch_of(model, ["We like tea.", "We do not like tea.", "We disfavour tea."])
    words = torch.tensor(model.foundation.target_language.vocabulary.encode(["不", "茶"] * 3))
    features = model.components.accounting.score_words(batch, torch.arange(6) // 2, words)
    assert features["uncaused_negations"].tolist() == [1, 0, 0, 0, 0, 0]


def test_the_lexicon_of_pieces_is_ibm_model_1():
    stems, pieces = (random_rows(12, 4, range(5), 1, seed) for seed in (0, 1))
    wanted = defaultdict(lambda: 1.0)
    for _ in range(lexicon._ITERATIONS):
        counts, totals = defaultdict(float), defaultdict(lambda: lexicon._PRIOR)
        for source, target in zip(stems, pieces, strict=True):
            causes = [5, *source, 5]
            for piece, stem in product(target, causes):
                share = wanted[stem, piece] / sum(wanted[other, piece] for other in causes)
                counts[stem, piece] += share
                totals[stem] += share
        wanted = {key: count / totals[key[0]] for key, count in counts.items()}
    (table := lexicon.PieceLexicon()).fit(ragged(stems), ragged(pieces), 5, 5)
    entries = zip(*(x.tolist() for x in table.entries(torch.arange(6))), strict=True)
    assert {(stem, piece): prob for stem, piece, prob in entries} == pytest.approx(wanted, rel=1e-4)


def test_an_unseen_form_speaks_for_every_form_of_its_translation():
    stems = {"garden": "yapu", "mountain": "qullu", "market": "qhatu"}
    endings = {"in": "na", "to": "ru", "from": "ta", "with": "mpi"}
    pairs = [(f"{x} {y}", stems[y] + endings[x]) for x, y in product(endings, stems)] * 3
    model = train(pairs, config_of("hybrid", HYBRID))
    model.add(["far"], ["qullupana"])
    forms = ["qulluru", "qullupana", "yapuru"]
    words = torch.tensor(model.foundation.target_language.vocabulary.encode(forms))
    batch = batch_of(model, ["mountainous"])
    lift = model.components.word_parts.score_words(batch, words * 0, words)["expected_pieces"]
    assert min(lift[:2]) > 2 * lift[2]

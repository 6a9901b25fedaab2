"""Rules cut on demand, against the table of all rules, which is checked against the definition."""

import random
from dataclasses import replace

import pytest
import torch

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import GrammarConfig
from ebmt_torch.models.grammar.on_demand import Grammar
from ebmt_torch.models.grammar.rules import RuleTable
from ebmt_torch.search.rule_options import rule_options
from ebmt_torch.text.vocabulary import SPECIALS
from tests.models.test_rules import CONFIG, as_corpus, random_pairs
from tests.toy import ragged, random_rows

WORDS = range(20, 24)
EVERY_PLACE = GrammarConfig(**vars(CONFIG), sample=10**6)


def fitted(pairs, config, lexicon=None, device="cpu"):
    corpus = as_corpus(pairs, device)
    with torch.device(device):
        grammar, own = Grammar(config), Lexicon()
    own.fit(corpus, 40, 40)
    grammar.corpus.fit(corpus, lexicon or own)
    grammar.frequent.fit(grammar.corpus, ())
    return grammar, own


def listed(table, inputs, columns=(0, 2, 3, 4, 5)):
    """The options, and their features but for the one that is only estimated on demand."""
    found = rule_options(inputs, table.match(inputs, 7), table)
    labels = found.labels[found.label]
    columns = found.sentence, found.spans, labels.outputs, labels.features[:, columns]
    rows = sorted(zip(*(column.tolist() for column in columns), strict=True))
    return [row[:3] for row in rows], torch.tensor([row[3] for row in rows])


def assert_same(ours, expected):
    assert len(expected[0]) > 20
    assert ours[0] == expected[0]
    torch.testing.assert_close(ours[1], expected[1], atol=0.02, rtol=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"max_gaps": 1},
        {"max_gaps": 0},
        {"max_symbols": 7, "max_phrase": 2},
        {"rare_gaps": 0},
        {"max_phrase": 8, "max_span": 4},
    ],
)
@pytest.mark.parametrize("words", [WORDS, [*WORDS, SPECIALS.index("<number>")]])
def test_with_every_place_sampled_they_are_the_rules_of_the_table(
    changes, words, device, monkeypatch
):
    monkeypatch.setattr("ebmt_torch.ops.suffixes._SUFFIXES_PER_SHARD", 150)
    monkeypatch.setattr("ebmt_torch.models.alignment.aligned._TOKENS_PER_CHUNK", 200)
    config = replace(EVERY_PLACE, **changes)
    pairs = [([random.choice(words) for _ in x], *rest) for x, *rest in random_pairs(150)]
    grammar, lexicon = fitted(pairs, config, device=device)
    table = RuleTable(config).to(device)
    table.fit(as_corpus(pairs, device), lexicon)
    inputs = ragged(random_rows(8, 9, [*words, 39], shortest=1), device)
    assert len(grammar.frequent.pieces)
    assert_same(listed(grammar.table_for(inputs, 7), inputs), listed(table, inputs))


def test_few_shapes_are_those_of_all_that_glue_cannot_make():
    pairs, inputs = random_pairs(60), ragged(random_rows(8, 7, WORDS, shortest=3))
    found = []
    for shapes in ("all", "few"):
        table = fitted(pairs, replace(EVERY_PLACE, shapes=shapes))[0].table_for(inputs, 7)
        options = rule_options(inputs, table.match(inputs, 7), table)
        columns = options.sentence.tolist(), options.spans.tolist(), options.ids.tolist()
        found.append(sorted(zip(*columns, strict=True)))

    def is_kept(spans, words):
        (start, end), *gaps = (span for span in spans if span[1])
        inner = [gap for gap in gaps if start < gap[0] and gap[1] < end]
        stays = gaps and (
            (gaps[0][0], words[0]) == (start, -1) or (gaps[-1][1], words[-1]) == (end, -1)
        )
        return len(gaps) == 1 if inner else not stays

    assert found[1] == [each for each in found[0] if is_kept(*each[1:])]
    assert any(spans[2][1] for _, spans, _ in found[1])


def test_added_pairs_count_like_those_of_the_corpus():
    pairs, inputs = random_pairs(120), ragged(random_rows(8, 9, WORDS, shortest=1))
    whole, lexicon = fitted(pairs, EVERY_PLACE)
    old, new = (fitted(part, EVERY_PLACE, lexicon)[0] for part in (pairs[:100], pairs[100:]))
    ours = old.table_for(inputs, 7, added=new.corpus)
    assert_same(listed(ours, inputs), listed(whole.table_for(inputs, 7), inputs))


@pytest.mark.parametrize("sample", [300, 10**6])
def test_a_frequent_word_outweighs_added_pairs_whatever_its_sample(sample):
    config, inputs = replace(EVERY_PLACE, sample=sample), ragged([[20]])
    old, new = (
        fitted([([20], [y], [(0, 0)])] * n, config)[0] for y, n in ((30, 69_300), (31, 700))
    )
    features = listed(old.table_for(inputs, 7, added=new.corpus), inputs, (0,))[1]
    assert features.exp().flatten().tolist() == pytest.approx([0.99, 0.01], abs=0.003)


def test_a_sample_is_bounded_and_does_not_depend_on_the_batch():
    grammar = fitted(random_pairs(300), replace(EVERY_PLACE, sample=6))[0]
    rows = random_rows(6, 9, WORDS, shortest=5)
    first, together = ragged(rows[:1]), grammar.table_for(ragged(rows), 7)
    assert_same(
        listed(together, first, range(6)), listed(grammar.table_for(first, 7), first, range(6))
    )
    is_phrase = together.outputs.rows.with_values((together.outputs.values < 0).long()).sum() == 0
    assert (1 / together.features[is_phrase, 5]).max() <= 6 * 9  # a place has up to 9 targets


def test_the_backward_probability_follows_from_the_counts_of_both_sides():
    pairs = [([20], [30], [(0, 0)])] * 3 + [([20], [31], [(0, 0)])] + [([21], [30], [(0, 0)])] * 9
    inputs = ragged([[20]])
    rules, features = listed(fitted(pairs, EVERY_PLACE)[0].table_for(inputs, 7), inputs, (0, 1))
    assert [output for *_, output in rules] == [[30], [31]]
    torch.testing.assert_close(
        features.exp(), torch.tensor([[3 / 4, 3 / 12], [1 / 4, 1]]), atol=0.02, rtol=0
    )


def test_a_search_to_the_left_of_the_corpus_start_finds_nothing_on_the_right():
    rows = [[30, 31, 32, 33], [32, 34, 35], [32, 36, 37]]
    pairs = [(row, row, {(place, place) for place in range(len(row))}) for row in rows]
    grammar, lexicon = fitted(pairs, EVERY_PLACE)
    table = RuleTable(EVERY_PLACE)
    table.fit(as_corpus(pairs), lexicon)
    inputs = ragged([[32, 39, 30]])
    assert listed(grammar.table_for(inputs, 7), inputs)[0] == listed(table, inputs)[0]

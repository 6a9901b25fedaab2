import math
import random
from collections import Counter
from itertools import combinations, product

import pytest
import torch

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import RuleConfig, extract, rule_sides
from ebmt_torch.models.grammar.rules import RuleTable
from ebmt_torch.search.rule_options import rule_options
from ebmt_torch.text.vocabulary import NONTERMINAL, SPECIALS
from tests.toy import config_of, ragged, random_rows, toy_pairs, train

CONFIG = RuleConfig(max_span=6, max_phrase=4, max_target=5, per_source=1000, discount=0)


def random_pairs(count):
    pairs = []
    for source in random_rows(count, 8, range(20, 24), shortest=1):
        target = random.choices(range(30, 34), k=random.randint(1, 8))
        links = {
            (i, min(len(target) - 1, max(0, i + random.choice([-2, -1, 0, 0, 0, 1]))))
            for i in range(len(source))
            if random.random() < 0.75
        }
        pairs.append((source, target, sorted(links)))
    return pairs


def as_corpus(pairs, device="cpu"):
    source, target, links = zip(*pairs, strict=True)
    keys = [[i << 32 | j for i, j in row] for row in links]
    return AlignedCorpus(*(ragged(rows, device) for rows in (source, target, keys)))


def rules_by_definition(source, target, links):
    phrases, tight = [], []
    spans = (combinations(range(len(side) + 1), 2) for side in (source, target))
    for (a, b), (c, d) in product(*spans):
        inside = [(i, j) for i, j in links if a <= i < b]
        if inside and inside == [(i, j) for i, j in links if c <= j < d]:
            rows, columns = zip(*inside, strict=True)
            if min(columns) - c <= 2 and d - max(columns) - 1 <= 2:
                phrases.append((a, b, c, d))
            if (min(rows), max(rows) + 1, min(columns), max(columns) + 1) == (a, b, c, d):
                tight.append((a, b, c, d))
    for a, b, c, d in phrases:
        inner = [(gap,) for gap in tight if a <= gap[0] and gap[1] <= b]
        double = [x + y for x, y in product(inner, inner) if x[0][1] < y[0][0]]
        for gaps in [(), *inner, *double]:
            left = [i for i in range(a, b) if not any(g[0] < i < g[1] for g in gaps)]
            right = [j for j in range(c, d) if not any(g[2] < j < g[3] for g in gaps)]
            nonterminals = {gap[2]: -1 - left.index(gap[0]) for gap in gaps}
            words = [j for j in right if j not in nonterminals]
            fits = b - a <= 6 and len(left) <= 5 if gaps else b - a <= 4
            if fits and len(words) <= 5 and any(j in words for _, j in links):
                pattern = [NONTERMINAL if any(g[0] == i for g in gaps) else source[i] for i in left]
                yield tuple(pattern), tuple(nonterminals.get(j, target[j]) for j in right)


def table_of(corpus, config=CONFIG):
    lexicon, table = (m.to(corpus.source.values.device) for m in (Lexicon(), RuleTable(config)))
    lexicon.fit(corpus, 40, 40)
    table.fit(corpus, lexicon)
    return table


def test_extraction_equals_the_definition(device):
    pairs = random_pairs(60)
    corpus = as_corpus(pairs, device)
    source, _, output = rule_sides(corpus, extract(corpus, CONFIG))
    ours = Counter(zip(map(tuple, source.tolist()), map(tuple, output.tolist()), strict=True))
    assert ours == Counter(rule for pair in pairs for rule in rules_by_definition(*pair))
    assert any(pattern.count(NONTERMINAL) == 2 for pattern, _ in ours)


def placements(pattern, words, start):
    """Each way to lay a pattern on the words from `start`: the bounds of its symbols."""
    if not pattern:
        yield (start,)
        return
    ends = range(start + 1, len(words) + 1)
    if pattern[0] != NONTERMINAL:
        ends = ends[:1] if words[start : start + 1] == [pattern[0]] else []
    for end in ends:
        yield from ((start, *rest) for rest in placements(pattern[1:], words, end))


def test_options_are_every_placement_of_every_rule_with_its_relative_frequency(device):
    pairs, inputs = random_pairs(30), random_rows(5, 7, range(20, 24), shortest=1, seed=5)
    counts = Counter(rule for pair in pairs for rule in rules_by_definition(*pair))
    totals = Counter(pattern for pattern, _ in counts.elements())
    expected = []
    for (pattern, output), (number, words) in product(counts, enumerate(inputs)):
        for bounds in (b for at in range(len(words)) for b in placements(pattern, words, at)):
            gaps = [[bounds[-1 - symbol], bounds[-symbol]] for symbol in output if symbol < 0]
            spans = [[bounds[0], bounds[-1]], *gaps, [0, 0], [0, 0]][:3]
            prob = math.log(counts[pattern, output] / totals[pattern])
            if bounds[-1] - bounds[0] <= 6:
                expected.append(
                    (number, spans, [max(symbol, NONTERMINAL) for symbol in output], prob)
                )

    table, batch = table_of(as_corpus(pairs, device)), ragged(inputs, device)
    found = rule_options(batch, table.match(batch, 6), table)
    columns = found.sentence, found.spans, found.labels.outputs[found.label]
    columns += (found.labels.features[found.label, 0],)
    ours = sorted(zip(*(column.tolist() for column in columns), strict=True))
    assert [row[:3] for row in ours] == [row[:3] for row in sorted(expected)]
    assert [row[3] for row in ours] == pytest.approx([r[3] for r in sorted(expected)], abs=5e-3)


def test_a_rule_copies_each_literal_from_its_own_place():
    number = SPECIALS.index("<number>")
    table = table_of(
        as_corpus([([number, 20, number], [number, 30, number], [(0, 2), (1, 1), (2, 0)])])
    )
    inputs = ragged([[21, number, 20, number]])
    found = rule_options(inputs, table.match(inputs, 6), table)
    assert [4 << 32 | number, 30, 2 << 32 | number] in found.labels.outputs.tolist()


def test_the_budget_drops_rare_gapped_rules_first():
    corpus = as_corpus(random_pairs(30))
    small = table_of(corpus, RuleConfig(max_rules=1, per_source=1000))
    rarity = small.features[:, 4]
    gapped = small.outputs.rows.with_values((small.outputs.values < 0).long()).sum() > 0
    assert (rarity[gapped] < 1).all()
    assert torch.any(rarity[~gapped] == 1)
    assert gapped.any()


def test_shards_and_batches_change_no_rule(monkeypatch):
    def table():
        rules = train(
            toy_pairs(), config_of("hiero", {"rules.on_demand": False})
        ).components.rules.table
        pattern = rules.patterns.keys.repeat_interleave(rules.offsets.diff()).tolist()
        return sorted(
            zip(pattern, rules.outputs.rows.tolist(), rules.features.tolist(), strict=True)
        )

    whole = table()
    monkeypatch.setattr("ebmt_torch.models.grammar.rule_counts._TOKENS_PER_SHARD", 200)
    monkeypatch.setattr("ebmt_torch.models.grammar.rule_counts._TOKENS_PER_BATCH", 300)
    assert table() == whole
